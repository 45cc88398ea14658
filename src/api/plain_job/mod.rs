//! A `batch/v1` Job with our `managedBy`, as the bag that the engine runs for it.

pub mod record;
pub mod status;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use kube::ResourceExt;
use kube::api::ObjectMeta;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::after::{self, AFTER};
use super::annotations::{DEADLINE, MAX_COST, RUNTIME, read_max_cost};
use super::compact::Compact;
use super::failure_policy::PodFailurePolicy;
use super::job::{BagOfTasksJob, JobSpec, WhenLate};
use super::job_rules::{Completion, JobRules};
use super::preemption::PREEMPTIBLE;
use super::run::RUN;
use super::tasks::{MOST_TASKS, Tasks};
use super::{GATE, Invalid, deadline, indexes, positive_duration};
use crate::planner::SECOND;
use status::PlainStatus;

pub const MANAGED_BY: &str = "burstline.dev/controller";
pub const CANCEL: &str = "burstline.dev/cancel";
const KUEUE_QUEUE: &str = "kueue.x-k8s.io/queue-name";
/// Puts a Job with no deadline behind every other.
const FAR_OFF: &str = "3650d";
/// Kubernetes' own controller gives these no meaning that Burstline lacks, or leaves them to others.
const KNOWN_FIELDS: [&str; 16] = [
    "activeDeadlineSeconds",
    "backoffLimit",
    "backoffLimitPerIndex",
    "completionMode",
    "completions",
    "managedBy",
    "manualSelector",
    "maxFailedIndexes",
    "parallelism",
    "podFailurePolicy",
    "podReplacementPolicy",
    "selector",
    "successPolicy",
    "suspend",
    "template",
    "ttlSecondsAfterFinished",
];

#[derive(Clone, Debug, Deserialize, kube::Resource)]
#[resource(inherit = k8s_openapi::api::batch::v1::Job)]
pub struct PlainJob {
    pub metadata: ObjectMeta,
    spec: Compact,
    #[serde(default)]
    pub status: PlainStatus,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Spec {
    parallelism: Option<u32>,
    completions: Option<u32>,
    completion_mode: Option<String>,
    active_deadline_seconds: Option<i64>,
    backoff_limit: Option<u32>,
    backoff_limit_per_index: Option<u32>,
    max_failed_indexes: Option<u32>,
    pod_failure_policy: Option<PodFailurePolicy>,
    pod_replacement_policy: Option<String>,
    success_policy: Option<SuccessPolicy>,
    suspend: Option<bool>,
    template: Compact,
}

#[derive(Deserialize)]
struct SuccessPolicy {
    rules: Vec<SuccessRule>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct SuccessRule {
    succeeded_indexes: Option<String>,
    succeeded_count: Option<usize>,
}

impl SuccessRule {
    fn within(&self, total: u32) -> Option<(usize, Vec<Range<u32>>)> {
        let listed = self.succeeded_indexes.as_ref().map(|text| indexes::parse(text, u32::MAX).unwrap_or_default());
        let tasks = listed.unwrap_or_else(|| std::iter::once(0..total).collect());
        let tasks: Vec<_> = tasks.into_iter().map(|tasks| tasks.start.min(total)..tasks.end.min(total)).collect();
        let needed = self.succeeded_count.unwrap_or(tasks.iter().map(ExactSizeIterator::len).sum());
        (needed > 0).then_some((needed, tasks))
    }
}

/// What the annotations give, as far as they can be read.
#[derive(Default)]
struct Terms {
    deadline: Option<String>,
    runtime: Option<String>,
    max_cost: Option<f64>,
    cancel: bool,
    after: Vec<String>,
    preemptible: bool,
}

impl Terms {
    fn read(&mut self, key: &str, text: &str) -> Result<(), Invalid> {
        let field = format!("the annotation {key}");
        match key {
            DEADLINE => self.deadline = deadline::read(&field, text, 0, None).map(|_| Some(text.into()))?,
            RUNTIME => self.runtime = positive_duration(&field, text).map(|_| Some(text.into()))?,
            MAX_COST => self.max_cost = Some(read_max_cost(&field, text)?),
            CANCEL => self.cancel = text.parse().map_err(|_| Invalid::new(field, "must be true or false"))?,
            PREEMPTIBLE => self.preemptible = text.parse().map_err(|_| Invalid::new(field, "must be true or false"))?,
            AFTER => self.after = Vec::from_iter(after::check(&field, after::names_in(text))?),
            // A misspelt cap would be no cap.
            _ if key.starts_with("burstline.dev/") => {
                let known = format!("{DEADLINE}, {RUNTIME}, {MAX_COST}, {AFTER}, {PREEMPTIBLE} and {CANCEL}");
                return Err(Invalid::new(field, format!("is none of {known}")));
            }
            _ => {}
        }
        Ok(())
    }
}

impl PlainJob {
    pub fn is_ours(&self) -> bool {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Managed {
            managed_by: String,
        }
        self.spec.parse::<Managed>().is_ok_and(|spec| spec.managed_by == MANAGED_BY)
    }

    /// Its owner means it for Burstline, although it may lack our `managedBy`.
    pub fn concerns_us(&self) -> bool {
        self.is_ours() || [DEADLINE, MAX_COST, AFTER].iter().any(|key| self.annotations().contains_key(*key))
    }

    /// Its pods will be taken as a run's. The admission policy gates them if its namespace `has_opted_in`.
    pub fn makes_a_run(&self, has_opted_in: bool) -> bool {
        let template = self.spec.value()["template"].take();
        let is_gated =
            template["spec"]["schedulingGates"].as_array().into_iter().flatten().any(|it| it["name"] == GATE);
        !self.is_ours() && template["metadata"]["annotations"].get(DEADLINE).is_some() && (is_gated || has_opted_in)
    }

    /// Gives the reason and the message of a warning, for each way in which the Job will not run as it seems to.
    pub fn misunderstandings(&self) -> Vec<(&'static str, String)> {
        if !self.is_ours() {
            return Vec::from_iter(self.concerns_us().then(|| {
                let message = format!(
                    "Its deadline and cap are not kept, since its spec.managedBy is not {MANAGED_BY}. \
                     Kubernetes 1.31 drops that field, unless the feature gate JobManagedBy is on."
                );
                ("NotManaged", message)
            }));
        }
        let mut warnings = Vec::new();
        if self.labels().contains_key(RUN) || self.spec.value()["template"]["metadata"]["labels"].get(RUN).is_some() {
            let message = format!(
                "It joins no run, and has a deadline and a cap of its own, since its spec.managedBy is {MANAGED_BY}. \
                 To group Jobs by the label {RUN}, leave that field out and put the annotations on their pods."
            );
            warnings.push(("NotGrouped", message));
        }
        if self.labels().contains_key(KUEUE_QUEUE) {
            let message = format!(
                "Kueue manages this Job too. It reserves quota for all of its parallelism, and with waitForPodsReady \
                 it stops the Job while Burstline holds pods back. Remove the label {KUEUE_QUEUE}, or use a BagOfTasksJob."
            );
            warnings.push(("ManagedByKueue", message));
        }
        warnings
    }

    /// Of its spec. A later Kubernetes may have added them.
    pub fn unknown_fields(&self) -> Vec<String> {
        let fields = self.spec.parse::<BTreeMap<String, IgnoredAny>>().unwrap_or_default().into_keys();
        fields.filter(|field| !KNOWN_FIELDS.contains(&field.as_str())).collect()
    }

    fn terms(&self, template: &Compact) -> (Terms, Option<Invalid>) {
        let (mut terms, template) = (Terms::default(), template.value());
        let on_pods = &template["metadata"]["annotations"];
        // Workflow tools write annotations in both places. Only the Job's can be edited, so those count.
        let is_misplaced = |key: &&str| on_pods.get(key).is_some() && !self.annotations().contains_key(*key);
        let misplaced = [DEADLINE, RUNTIME, MAX_COST, AFTER, PREEMPTIBLE].into_iter().find(is_misplaced);
        let mut complaint = misplaced.map(|key| {
            Invalid::new(format!("the annotation {key}"), "is on the pod template; move it to the Job's own metadata")
        });
        for (key, text) in self.annotations() {
            complaint = complaint.or(terms.read(key, text.trim()).err());
        }
        (terms, complaint)
    }

    /// With no status. It applies the API server's defaults, since `plan` reads files that never met one.
    pub fn as_bag(&self) -> Result<BagOfTasksJob, Invalid> {
        let spec: Spec = serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(self.spec.text()))
            .map_err(|error| Invalid::unreadable("spec", &error))?;
        let (completion, total) = match (spec.completion_mode.as_deref(), spec.completions, spec.parallelism) {
            (None | Some("NonIndexed"), None, Some(workers)) => (Completion::WorkQueue, workers.max(1)),
            (None | Some("NonIndexed"), total, _) => (Completion::Counted, total.unwrap_or(1)),
            (Some("Indexed"), total, _) => (Completion::Indexed, total.unwrap_or(1)),
            _ => return Err(Invalid::new("spec.completionMode", "must be Indexed or NonIndexed")),
        };
        Invalid::unless(total <= MOST_TASKS, "spec.completions", "may be at most 1000000; split the Job")?;
        let ((terms, complaint), per_index) = (self.terms(&spec.template), spec.backoff_limit_per_index);
        let success_rules = spec.success_policy.iter().flat_map(|policy| &policy.rules);
        let rules = JobRules {
            completion,
            backoff_limit: spec.backoff_limit.unwrap_or(if per_index.is_some() { u32::MAX } else { 6 }),
            has_limit_per_index: per_index.is_some(),
            active_deadline: spec.active_deadline_seconds.map(|seconds| seconds.clamp(0, 1 << 40) * SECOND),
            counts_deletions: spec.pod_replacement_policy.as_deref() != Some("Failed"),
            success_rules: success_rules.filter_map(|rule| rule.within(total)).collect(),
            has_deadline: terms.deadline.is_some(),
            complaint,
        };
        let spec = JobSpec {
            max_cost: if rules.has_deadline && rules.complaint.is_none() { terms.max_cost } else { Some(0.0) },
            deadline: terms.deadline.unwrap_or(FAR_OFF.into()),
            tasks: vec![Tasks::counting(total, terms.runtime)],
            template: spec.template,
            max_parallel: Some(spec.parallelism.unwrap_or(1)),
            backoff_limit_per_task: per_index.unwrap_or(u32::MAX),
            max_failed_tasks: spec.max_failed_indexes,
            pod_failure_policy: spec.pod_failure_policy,
            max_memory: None,
            tasks_per_pod: None,
            when_late: WhenLate::Continue,
            suspend: spec.suspend.unwrap_or(false),
            after: terms.after,
            preemptible: terms.preemptible,
            cancel: terms.cancel,
            ttl_seconds_after_finished: None,
            plain: Some(Arc::new(rules)),
        };
        Ok(BagOfTasksJob { metadata: self.metadata.clone(), spec, status: None })
    }
}
