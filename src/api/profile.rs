//! All of a pod that bears on where it may run, and on where others may.

use k8s_openapi::api::core::v1::{PodAffinityTerm, TopologySpreadConstraint};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, LabelSelectorRequirement};

use super::needs::{HostPort, PodNeeds};
use super::quantity::Amounts;
use super::selectors::{Labels, Rules};
use super::{ATTEMPT_LABEL, INDEX_LABEL, TASK_LABEL};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Profile {
    pub namespace: String,
    pub labels: Labels,
    pub requests: Amounts,
    pub limits: Amounts,
    pub priority: i32,
    pub priority_class: Option<String>,
    pub has_deadline: bool,
    /// One of its affinity terms, required or not, names other namespaces.
    pub crosses_namespaces: bool,
    pub anti_affinity: Vec<PodAffinityTerm>,
    pub ports: Vec<HostPort>,
    pub claims: Vec<String>,
}

/// What a job's pods have in common, with the rules that matter only to a pod that has yet to be placed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TaskProfile {
    pub pod: Profile,
    pub rules: Rules,
    pub affinity: Vec<PodAffinityTerm>,
    /// Only those that the scheduler enforces.
    pub spread: Vec<TopologySpreadConstraint>,
    /// The name of each generic ephemeral volume, and its storage class if it names one.
    pub ephemeral: Vec<(String, Option<String>)>,
    pub has_device_claims: bool,
    pub may_preempt: bool,
}

/// Adds the pod's own value of each key to a selector, unless admission has.
fn narrow(selector: &mut Option<LabelSelector>, keys: Option<Vec<String>>, operator: &str, labels: &Labels) {
    let Some(selector) = selector else { return };
    for key in keys.into_iter().flatten() {
        let Some(value) = labels.get(&key) else { continue };
        let rule = LabelSelectorRequirement { key, operator: operator.into(), values: Some(vec![value.clone()]) };
        let rules = selector.match_expressions.get_or_insert_default();
        if !rules.contains(&rule) {
            rules.push(rule);
        }
    }
}

fn narrowed(terms: Option<&Vec<PodAffinityTerm>>, labels: &Labels) -> Vec<PodAffinityTerm> {
    let mut terms = terms.cloned().unwrap_or_default();
    for term in &mut terms {
        narrow(&mut term.label_selector, term.match_label_keys.take(), "In", labels);
        narrow(&mut term.label_selector, term.mismatch_label_keys.take(), "NotIn", labels);
    }
    terms
}

impl Profile {
    pub fn new(namespace: &str, labels: &Labels, spec: &PodNeeds) -> Self {
        let affinity = spec.affinity.as_ref();
        let (near, far) = (
            affinity.and_then(|affinity| affinity.pod_affinity.as_ref()),
            affinity.and_then(|affinity| affinity.pod_anti_affinity.as_ref()),
        );
        let repelling = far.and_then(|far| far.required_during_scheduling_ignored_during_execution.as_ref());
        let required =
            [near.and_then(|near| near.required_during_scheduling_ignored_during_execution.as_ref()), repelling];
        let preferred = [
            near.and_then(|near| near.preferred_during_scheduling_ignored_during_execution.as_ref()),
            far.and_then(|far| far.preferred_during_scheduling_ignored_during_execution.as_ref()),
        ];
        let preferred = preferred.into_iter().flatten().flatten().map(|weighted| &weighted.pod_affinity_term);
        let crosses = |term: &PodAffinityTerm| {
            term.namespace_selector.is_some() || term.namespaces.as_ref().is_some_and(|names| !names.is_empty())
        };
        let claims = spec.volumes.iter().flatten().filter_map(|volume| volume.persistent_volume_claim.as_ref());
        Self {
            namespace: namespace.into(),
            labels: labels.clone(),
            requests: spec.requests().unwrap_or_default(),
            limits: spec.limits().unwrap_or_default(),
            priority: spec.priority.unwrap_or(0),
            priority_class: spec.priority_class_name.clone().filter(|name| !name.is_empty()),
            has_deadline: spec.active_deadline_seconds.is_some(),
            crosses_namespaces: required.into_iter().flatten().flatten().chain(preferred).any(crosses),
            anti_affinity: narrowed(repelling, labels),
            ports: spec.host_ports(),
            claims: claims.map(|claim| claim.claim_name.clone()).collect(),
        }
    }
}

impl TaskProfile {
    pub fn new(namespace: &str, labels: &Labels, spec: &PodNeeds) -> Self {
        let mut pod = Profile::new(namespace, labels, spec);
        pod.labels.retain(|key, _| ![TASK_LABEL, ATTEMPT_LABEL, INDEX_LABEL].contains(&key.as_str()));
        let near = spec.affinity.as_ref().and_then(|affinity| affinity.pod_affinity.as_ref());
        let mut spread = spec.topology_spread_constraints.clone().unwrap_or_default();
        spread.retain(|constraint| constraint.when_unsatisfiable == "DoNotSchedule");
        for constraint in &mut spread {
            narrow(&mut constraint.label_selector, constraint.match_label_keys.take(), "In", labels);
        }
        let ephemeral = spec.volumes.iter().flatten().filter_map(|volume| {
            let class = volume.ephemeral.as_ref()?["volumeClaimTemplate"]["spec"]["storageClassName"].as_str();
            Some((volume.name.clone(), class.map(String::from)))
        });
        Self {
            pod,
            rules: spec.task_rules(),
            affinity: narrowed(
                near.and_then(|near| near.required_during_scheduling_ignored_during_execution.as_ref()),
                labels,
            ),
            spread,
            ephemeral: ephemeral.collect(),
            has_device_claims: spec.resource_claims.as_ref().is_some_and(|claims| !claims.is_empty()),
            may_preempt: spec.preemption_policy.as_deref() != Some("Never"),
        }
    }

    /// Where it may run depends on other pods, or on volumes.
    pub fn minds_neighbours(&self) -> bool {
        let Profile { anti_affinity, ports, claims, .. } = &self.pod;
        !(self.affinity.is_empty()
            && self.spread.is_empty()
            && anti_affinity.is_empty()
            && self.ephemeral.is_empty()
            && ports.is_empty()
            && claims.is_empty())
    }

    pub fn has_rules_of(&self, other: &Self) -> bool {
        self.pod.namespace == other.pod.namespace && self.rules == other.rules
    }

    /// The scheduler would evict pods of a priority below this to make room for it.
    pub fn preempts_below(&self) -> i32 {
        if self.may_preempt { self.pod.priority } else { i32::MIN }
    }
}
