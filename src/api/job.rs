use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::{ObjectReference, PodTemplateSpec};
use kube::{CustomResource, Resource, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::after::{self, AFTER};
use super::compact::Compact;
use super::failure_policy::PodFailurePolicy;
use super::failures::FailureGroup;
use super::indexes::Numbering;
use super::job_rules::JobRules;
use super::needs::PodNeeds;
use super::per_pod::{TasksPerPod, check_template};
use super::preemption::{self, LostWork};
use super::quantity::Quantity;
use super::record::StoredRecord;
use super::tasks::{self, Tasks};
use super::{Condition, Invalid, WORKLOAD_LABEL, deadline};
use crate::planner::{DAY, Millis, SECOND};
use crate::policy::{Groups, Limit, PerPod, Scope, Workload, time_to_stop};

/// Each pod carries a copy of the template, and of its group's overrides.
const LARGEST_POD_KIB: usize = 256;

/// Many independent tasks and one deadline. They run on the cluster's own nodes, and on rented VMs only where they
/// would otherwise be late.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "burstline.dev",
    version = "v1alpha1",
    kind = "BagOfTasksJob",
    namespaced,
    shortname = "bot",
    category = "burstline"
)]
#[kube(status = "JobStatus", doc = "Many independent tasks and one deadline.")]
#[kube(printcolumn(name = "Done", type_ = "string", json_path = ".status.progress"))]
#[kube(printcolumn(name = "State", type_ = "string", json_path = ".status.state"))]
#[kube(printcolumn(name = "Deadline", type_ = "string", json_path = ".status.deadline"))]
#[kube(printcolumn(name = "Finish", type_ = "string", json_path = ".status.projectedFinish"))]
#[kube(printcolumn(name = "Cost", type_ = "number", json_path = ".status.cost"))]
#[kube(printcolumn(name = "Projected", type_ = "number", json_path = ".status.projectedCost", priority = 1))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[kube(printcolumn(name = "Outcome", type_ = "string", json_path = ".status.outcome"))]
#[serde(rename_all = "camelCase")]
pub struct JobSpec {
    /// When the last task must have finished: a duration after the job's creation, such as 6h or 1d12h; an RFC 3339
    /// time; or the next time of day, such as 08:00 Europe/London or Mon 08:00 UTC. It can be edited.
    pub deadline: String,
    /// The most that the job may spend on VMs. 0 keeps it on own nodes. It can be edited.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_cost: Option<f64>,
    /// Groups of equal tasks: up to 10,000 groups and 1,000,000 tasks, numbered from 0 in this order. Each container
    /// finds its task's number in JOB_COMPLETION_INDEX. Groups can be added at the end until the job has ended.
    pub tasks: Vec<Tasks>,
    /// The pod that runs each task. Its restartPolicy is Never, and it may not set nodeName. As JSON, it may take
    /// 256 KiB.
    #[schemars(with = "PodTemplateSpec")]
    pub template: Compact,
    /// How many tasks one pod runs, one after another: a number up to 10,000, or Auto. The default is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tasks_per_pod: Option<TasksPerPod>,
    /// The most tasks that may run at once, as for a database or a licence. It can be edited, and stops none that run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub max_parallel: Option<u32>,
    /// How often a failed task is tried again. Evictions and lost nodes do not count, unless one task keeps
    /// causing them.
    #[serde(default = "three")]
    #[schemars(range(max = 1000))]
    pub backoff_limit_per_task: u32,
    /// The job stops once more than this many tasks have failed for good. Without it, all tasks run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_failed_tasks: Option<u32>,
    /// As in a Job: which failures stop the job, fail a task at once, or use up no retry.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod_failure_policy: Option<PodFailurePolicy>,
    /// A task whose first container is killed for memory is tried again with twice as much, up to this, and the job's
    /// later pods get that too. It can be edited.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_memory: Option<Quantity>,
    /// What happens at the deadline: Continue finishes the job late, and Fail stops it. It can be edited.
    #[serde(default)]
    pub when_late: WhenLate,
    /// No task starts until these jobs of the same namespace have succeeded. It can be edited.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub after: Vec<String>,
    /// Lets a task on an own node be stopped, at no cost to its retries, when that saves another job's deadline or
    /// rent. It can be edited.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub preemptible: bool,
    /// Stops the running tasks, at no cost to their retries, and starts none. The deadline does not move.
    #[serde(default)]
    pub suspend: bool,
    /// Stops the job for good. Its results and its cost are kept.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub cancel: bool,
    /// Deletes the job this long after it has finished. Without it, the job stays.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ttl_seconds_after_finished: Option<u32>,
    /// Set if this stands for a `batch/v1` Job.
    #[serde(skip)]
    pub plain: Option<Arc<JobRules>>,
}

fn three() -> u32 {
    3
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum WhenLate {
    #[default]
    Continue,
    Fail,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Outcome {
    OnTime,
    Late,
    /// It had no deadline.
    Completed,
    Failed,
    Cancelled,
    /// Only a job's row can say this.
    Deleted,
}

impl Outcome {
    /// A job that fails has missed its deadline. One that is withdrawn has neither kept nor missed it.
    pub fn kept_deadline(self, has_deadline: bool) -> Option<bool> {
        (has_deadline && matches!(self, Self::OnTime | Self::Late | Self::Failed)).then_some(self == Self::OnTime)
    }
}

/// How the job stands. Written by the controller.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct JobStatus {
    /// The generation of the spec that this describes.
    pub observed_generation: Option<i64>,
    /// The reason of the condition that matters most now.
    pub state: Option<String>,
    /// Succeeded tasks out of all, such as 12/120.
    pub progress: Option<String>,
    /// How many tasks the job has.
    #[serde(default)]
    pub total: u32,
    /// Tasks that have no pod yet.
    #[serde(default)]
    pub waiting: u32,
    /// Tasks whose pod is starting or running. With tasksPerPod, that is all of the pod's.
    #[serde(default)]
    pub active: u32,
    /// Tasks that have succeeded.
    #[serde(default)]
    pub succeeded: u32,
    /// Tasks that have used up their retries.
    #[serde(default)]
    pub failed: u32,
    /// The succeeded tasks as ranges, such as 0-3,7. A long list is cut short, and ends in "...".
    pub completed_indexes: Option<String>,
    /// The failed tasks, in the same form.
    pub failed_indexes: Option<String>,
    /// The failed tasks by cause.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub failures: Vec<FailureGroup>,
    /// Why its waiting tasks have not started, as of the last plan.
    pub waiting_for: Option<WaitingFor>,
    /// The work that it has lost by giving way, and to what.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub preempted: Vec<LostWork>,
    /// The deadline as a time.
    pub deadline: Option<Timestamp>,
    /// When the last task should finish, or when it did.
    pub projected_finish: Option<Timestamp>,
    /// What the job should cost in all.
    pub projected_cost: Option<f64>,
    /// The mean run time that its tasks declare, if any does.
    pub declared_runtime: Option<String>,
    /// The mean run time that the projections expect, on a core of speed 1.
    pub expected_runtime: Option<String>,
    /// What that rests on: measurements of the Job, its Workload, its Namespace or the Cluster; the Declared time
    /// alone; or a Guess.
    pub runtime_basis: Option<String>,
    /// With spec.tasksPerPod: the most tasks that a pod now gets.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tasks_per_pod: Option<u32>,
    /// What the job has been charged. It only grows, and is final once the job's VMs are released.
    #[serde(default)]
    pub cost: f64,
    /// When the job ended.
    pub finish_time: Option<Timestamp>,
    /// How it ended: OnTime, Late, Failed, Cancelled, or Completed if it had no deadline.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>")]
    pub outcome: Option<Outcome>,
    /// Why it is expected to miss its deadline, or did: the first reason that was given since it was last on track.
    pub late_cause: Option<String>,
    /// OnTrack says whether the deadline will be met, and if not, why. Complete or Failed says how the job ended.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The controller's own record of the job, from which it resumes after a restart.
    pub record: Option<StoredRecord>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WaitingFor {
    /// OwnTasks, OtherWork, Predecessors, Limit, Host, LaterRent or BackOff.
    pub reason: String,
    /// The same in words. It names no other namespace, and none of its jobs.
    pub message: String,
    /// A VM could start them sooner, but the deadline allows the wait.
    pub on_purpose: bool,
    /// When the first of them should start. It may have passed, if that task has started since.
    pub next_start: Timestamp,
    /// When the last of them should start.
    pub last_start: Timestamp,
}

/// A spec that has been checked and read.
#[derive(Clone, Debug)]
pub struct Checked {
    pub deadline: Millis,
    pub groups: Groups,
    pub numbering: Numbering,
    /// None for a pod for each task.
    pub per_pod: Option<PerPod>,
    pub needs: PodNeeds,
    /// In thousandths of a byte.
    pub max_memory: Option<i64>,
    pub relations: Relations,
}

/// What a job says of other jobs, in its spec and in its annotations.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Relations {
    pub after: BTreeSet<String>,
    pub is_preemptible: bool,
}

impl Checked {
    /// How long its pods are expected to take to stop.
    pub fn time_to_stop(&self) -> Millis {
        let grace = self.needs.termination_grace_period_seconds;
        time_to_stop(grace.map(|seconds| seconds.saturating_mul(SECOND).clamp(0, 365 * DAY)))
    }
}

impl JobSpec {
    pub fn has_deadline(&self) -> bool {
        self.plain.as_ref().is_none_or(|rules| rules.has_deadline)
    }

    /// A job that begins at this time must end by the earlier of its deadline and its `activeDeadlineSeconds`.
    pub fn due(&self, deadline: Millis, begins: Millis) -> Millis {
        self.plain.as_ref().and_then(|rules| rules.active_deadline).map_or(deadline, |most| deadline.min(begins + most))
    }

    /// Its `maxParallel`, if it has more tasks than that.
    pub fn parallel_limit(&self, namespace: &str, name: &str) -> Option<Limit> {
        let most = self.max_parallel.filter(|most| *most < self.tasks.iter().map(Tasks::size).sum())?;
        let field = if self.plain.is_some() { "parallelism" } else { "maxParallel" };
        Some(Limit {
            most: most.into(),
            is_own: true,
            ..Limit::one_in(Scope::Cluster, format!("the {field} of {namespace}/{name}"))
        })
    }
}

impl BagOfTasksJob {
    /// To the object that its user knows.
    pub fn reference(&self) -> ObjectReference {
        let ours = self.object_ref(&());
        match self.spec.plain {
            Some(_) => ObjectReference { api_version: Some("batch/v1".into()), kind: Some("Job".into()), ..ours },
            None => ours,
        }
    }

    /// Named by a label on the job or its template, or else known by what its containers run.
    pub fn workload(&self, namespace: &str, longest_declared: Option<Millis>) -> Workload {
        let template = self.spec.template.value();
        let label = self.labels().get(WORKLOAD_LABEL).map(String::as_str);
        let label = label.or(template["metadata"]["labels"][WORKLOAD_LABEL].as_str()).filter(|name| !name.is_empty());
        let containers = template["spec"]["containers"].as_array().into_iter().flatten();
        let traits =
            containers.flat_map(|container| ["image", "command", "args"].map(|field| container[field].to_string()));
        Workload::new(namespace.into(), label, &traits.collect::<String>(), longest_declared)
    }

    pub fn relations(&self) -> Result<Relations, Invalid> {
        let mut relations = Relations {
            after: after::check("spec.after", self.spec.after.iter().map(String::as_str))?,
            is_preemptible: self.spec.preemptible,
        };
        // A plain Job's annotations are in its spec already.
        if self.spec.plain.is_none() {
            let annotated = self.annotations().get(AFTER).into_iter().flat_map(|text| after::names_in(text));
            relations.after.extend(after::check(&format!("the annotation {AFTER}"), annotated)?);
            relations.is_preemptible |= preemption::is_offered_in(self.annotations())?;
        }
        Ok(relations)
    }

    /// Repeats the API server's checks, since `plan` reads files that never met one.
    pub fn check(&self, created: Millis) -> Result<Checked, Invalid> {
        let spec = &self.spec;
        Invalid::unless(self.name_any().len() <= 63, "metadata.name", "may have at most 63 characters")?;
        Invalid::unless(spec.max_cost.is_none_or(|cap| cap >= 0.0), "spec.maxCost", "may not be negative")?;
        let (is_plain, (groups, numbering)) = (spec.plain.is_some(), tasks::check(&spec.tasks)?);
        Invalid::unless(is_plain || spec.max_parallel != Some(0), "spec.maxParallel", "must be at least 1")?;
        // A job that an earlier release has begun runs on, whatever its size.
        let has_begun = self.status.as_ref().is_some_and(|status| status.record.is_some());
        let check_size = |field: &str, bytes: usize| {
            let problem =
                format!("takes {} KiB, and the limit is {LARGEST_POD_KIB}; move data to a volume", bytes >> 10);
            Invalid::unless(has_begun || bytes <= LARGEST_POD_KIB << 10, field, &problem)
        };
        check_size("spec.template", spec.template.text().len())?;
        for (at, tasks) in spec.tasks.iter().enumerate() {
            check_size(&format!("spec.tasks[{at}]"), tasks.override_bytes())?;
            let field = format!("spec.tasks[{at}].{}", if tasks.items.is_some() { "items" } else { "count" });
            Invalid::unless(is_plain || tasks.size() > 0, &field, "must be at least 1")?;
        }
        let relations = self.relations().or_else(|invalid| has_begun.then(Relations::default).ok_or(invalid))?;
        let scheduled = self.annotations().get(deadline::SCHEDULED).and_then(|time| time.parse::<Timestamp>().ok());
        let deadline =
            deadline::read("spec.deadline", &spec.deadline, created, scheduled.map(Timestamp::as_millisecond))?;
        let not_a_size = || Invalid::new("spec.maxMemory", "is not a quantity; write it like 16Gi");
        let max_memory = spec.max_memory.as_ref().map(|size| size.millis().ok_or_else(not_a_size)).transpose()?;
        let (pod, template) = ("spec.template.spec", spec.template.value());
        super::template::check_shape(&template)?;
        let needs: PodNeeds =
            serde_path_to_error::deserialize(&template["spec"]).map_err(|error| Invalid::unreadable(pod, &error))?;
        Invalid::unless(!needs.containers.is_empty(), pod, "needs a container")?;
        Invalid::unless(
            needs.node_name.as_deref().is_none_or(str::is_empty),
            pod,
            "may not set nodeName; use a nodeSelector",
        )?;
        Invalid::unless(
            is_plain || needs.restart_policy.as_deref().is_none_or(|policy| policy == "Never"),
            pod,
            "may only have the restartPolicy Never",
        )?;
        needs.demand()?;
        let per_pod = spec.tasks_per_pod.as_ref().map_or(Ok(None), TasksPerPod::read)?;
        if per_pod.is_some() {
            check_template(template["spec"].clone())?;
        }
        Ok(Checked { deadline, groups, numbering, per_pod, needs, max_memory, relations })
    }
}
