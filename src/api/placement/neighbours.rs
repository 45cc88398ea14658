//! The rules between pods: host ports, affinity, anti-affinity and topology spread.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{PodAffinityTerm, TopologySpreadConstraint};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::core::Selector;

use super::site::{Draft, HOSTNAME, Neighbour, Site};
use crate::api::JOB_LABEL;
use crate::api::profile::Profile;
use crate::api::selectors::{Labels, selects};
use crate::policy::{Limit, Scope};

fn words(selector: &Option<LabelSelector>) -> String {
    Selector::try_from(selector.clone().unwrap_or_default()).map(|selector| selector.to_string()).unwrap_or_default()
}

/// Whether a term of `owner`'s is about the pod.
pub fn term_selects(term: &PodAffinityTerm, owner: &Profile, pod: &Profile, labels: &BTreeMap<&str, &Labels>) -> bool {
    let is_in_scope = match (term.namespaces.as_deref().unwrap_or_default(), &term.namespace_selector) {
        ([], None) => pod.namespace == owner.namespace,
        (names, selector) => {
            let is_selected =
                |selector| selects(selector, labels.get(pod.namespace.as_str()).copied().unwrap_or(&Labels::new()));
            names.contains(&pod.namespace) || selector.as_ref().is_some_and(is_selected)
        }
    };
    is_in_scope && term.label_selector.as_ref().is_some_and(|selector| selects(selector, &pod.labels))
}

/// Bars the domains of the sites at these positions.
fn avoid(draft: &mut Draft, cause: &str, key: &str, positions: Vec<usize>) {
    let taken = draft.values_at(key, positions.into_iter());
    draft.require(cause, |site| site.value_of(key).is_none_or(|value| !taken.contains(&value)));
}

fn positions(draft: &Draft, is_wanted: impl Fn(&Neighbour) -> bool) -> Vec<usize> {
    draft.placed.iter().filter(|(neighbour, _)| is_wanted(neighbour)).map(|(_, at)| *at).collect()
}

pub fn keep_ports_apart(draft: &mut Draft) {
    for port in &draft.task.pod.ports {
        let name = format!("the host port {}", port.name);
        let holds_it =
            |other: &Neighbour| other.task.is_none() && other.pod.ports.iter().any(|its| its.clashes_with(port));
        avoid(draft, &name, HOSTNAME, positions(draft, holds_it));
        draft.limits.push(Limit::one_in(Scope::Host, name));
    }
}

/// Anti-affinity binds both ways: the task avoids the pods that it names, and those that name it.
pub fn keep_apart(draft: &mut Draft) {
    let (pod, namespaces) = (&draft.task.pod, draft.namespaces);
    let is_limit_of = |term: &PodAffinityTerm, owner: &Profile| {
        owner.anti_affinity.contains(term) && term_selects(term, owner, owner, namespaces)
    };
    let is_shared = |term: &PodAffinityTerm, other: &Neighbour| {
        other.task.is_some()
            && other.pod.namespace == pod.namespace
            && is_limit_of(term, pod)
            && is_limit_of(term, other.pod)
    };
    for term in &pod.anti_affinity {
        let (key, selector) = (&term.topology_key, words(&term.label_selector));
        let name = format!("the anti-affinity by {key} to pods with {{{selector}}} in {}", pod.namespace);
        let is_named = |other: &Neighbour| term_selects(term, pod, other.pod, namespaces) && !is_shared(term, other);
        avoid(draft, &name, key, positions(draft, is_named));
        if is_limit_of(term, pod) {
            draft.limits.push(Limit::one_in(draft.scope(key).0, name));
        }
    }
    let mut repelling: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
    for (other, at) in &draft.placed {
        for term in &other.pod.anti_affinity {
            if term_selects(term, other.pod, pod, namespaces) && !is_shared(term, other) {
                repelling.entry(&term.topology_key).or_default().push(*at);
            }
        }
    }
    repelling.into_iter().for_each(|(key, positions)| avoid(draft, "other pods' anti-affinity", key, positions));
}

/// A pod counts only if it meets every term. Tasks that are drawn only to each other may begin anywhere.
pub fn keep_together(draft: &mut Draft) {
    let (task, namespaces, cause) = (draft.task, draft.namespaces, "the pod affinity");
    if task.affinity.is_empty() {
        return;
    }
    let attracts = |other: &Profile| task.affinity.iter().all(|term| term_selects(term, &task.pod, other, namespaces));
    let keys: Vec<&str> = task.affinity.iter().map(|term| term.topology_key.as_str()).collect();
    let found = positions(draft, |other| attracts(other.pod));
    draft.require(cause, |site| keys.iter().all(|key| site.has_key(key)));
    if found.is_empty() && attracts(&task.pod) {
        gather(draft, cause, &keys);
    } else {
        keys.iter().for_each(|key| join(draft, cause, key, &found));
    }
}

/// Allows only the domains of the sites at these positions.
pub fn join(draft: &mut Draft, cause: &str, key: &str, positions: &[usize]) {
    draft.is_tied_to_hosts |= key == HOSTNAME;
    let wanted = draft.values_at(key, positions.iter().copied());
    draft.require(cause, |site| site.value_of(key).is_some_and(|value| wanted.contains(&value)));
}

/// Chooses one domain for tasks that must share one: that with the most room on hosts that exist, or else on a VM.
pub fn gather(draft: &mut Draft, cause: &str, keys: &[&str]) {
    let mut rooms = BTreeMap::new();
    for (at, lanes) in draft.lanes().into_iter().filter(|(_, lanes)| *lanes > 0) {
        let site = &draft.sites[at];
        let (on_hosts, on_a_vm, _) =
            rooms.entry(keys.iter().map(|key| site.value_of(key)).collect::<Vec<_>>()).or_insert((0, 0, at));
        if site.is_type() { *on_a_vm = lanes.max(*on_a_vm) } else { *on_hosts += lanes }
    }
    let Some((_, on_a_vm, at)) = rooms.into_values().max() else { return };
    draft.is_tied_to_hosts |= keys.contains(&HOSTNAME);
    let chosen = &draft.sites[at];
    draft.require(cause, |site| keys.iter().all(|key| site.value_of(key) == chosen.value_of(key)));
    if chosen.is_type() && keys.contains(&HOSTNAME) {
        let name = format!("{cause} of {}", draft.task.pod.labels.get(JOB_LABEL).map_or("", String::as_str));
        draft.limits.push(Limit { most: on_a_vm, ..Limit::one_in(Scope::Cluster, name) });
    }
}

/// The scheduler counts only the nodes that a pod may use, which for a pinned pod is one. So the skew is kept here.
pub fn spread(draft: &mut Draft) {
    let task = draft.task;
    let has_keys = |site: &Site| task.spread.iter().all(|constraint| site.has_key(&constraint.topology_key));
    for constraint in &task.spread {
        let (key, selector) = (&constraint.topology_key, words(&constraint.label_selector));
        let name = format!("the spread by {key} of pods with {{{selector}}} in {}", task.pod.namespace);
        draft.require(&name, has_keys);
        let is_counted = |site: &Site| {
            has_keys(site)
                && (constraint.node_affinity_policy.as_deref() == Some("Ignore")
                    || task.rules.select(site.name(), &site.labels))
                && (constraint.node_taints_policy.as_deref() != Some("Honor") || task.rules.tolerate(&site.taints))
        };
        let (scope, domains) = draft.scope(key);
        let own = draft.sites.iter().zip(&domains).filter(|(site, _)| site.is_own() && is_counted(site));
        let mut others: BTreeMap<_, i64> = own.filter_map(|(_, domain)| Some(((*domain)?, 0))).collect();
        let is_selected = |pod: &Profile| pod.namespace == task.pod.namespace && counts(constraint, pod);
        let is_shared = |other: &Neighbour| {
            is_selected(&task.pod) && other.task.is_some_and(|other| other.spread.contains(constraint))
        };
        for at in positions(draft, |other| is_selected(other.pod) && !is_shared(other)) {
            if let Some(domain) = domains[at].filter(|_| is_counted(&draft.sites[at])) {
                *others.entry(domain).or_default() += 1;
            }
        }
        draft.limits.push(Limit {
            name,
            scope,
            most: constraint.max_skew.into(),
            each: is_selected(&task.pod).into(),
            least_domains: Some(constraint.min_domains.unwrap_or(1).max(1) as usize),
            others,
            is_own: false,
        });
    }
}

/// The scheduler counts no pod for an empty selector.
fn counts(constraint: &TopologySpreadConstraint, pod: &Profile) -> bool {
    let selector = constraint.label_selector.as_ref().filter(|selector| **selector != LabelSelector::default());
    selector.is_some_and(|selector| selects(selector, &pod.labels))
}
