//! What a pod's fields say about its task, and the patch that pins it.

use jiff::Timestamp;
use k8s_openapi::api::core::v1::NodeSelectorTerm;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use serde::Deserialize;
use serde_json::{Value, json};

use super::effects::PodStart;
use crate::api::failure_policy::Fault;
use crate::api::needs::{Granted, PodNeeds, Requirements};
use crate::api::own_nodes::OwnNodes;
use crate::api::profile::Profile;
use crate::api::quantity::Quantities;
use crate::api::{API_VERSION, EXPECTED_RUNTIME, GATE, JOB_LABEL, NODE_ANNOTATION, TASKS_ANNOTATION, VM_TYPE_LABEL};
use crate::duration;
use crate::planner::Millis;
use crate::protocol::{Report, TIMED_OUT};
use crate::snapshot::Other;

const NO_NODE: &str = "none.burstline.invalid";
pub const KILLED: i32 = 128 + 9;

/// This is only read. Pods are changed by patches, so fields that this lacks survive.
#[derive(Clone, Debug, Deserialize, kube::Resource)]
#[resource(inherit = k8s_openapi::api::core::v1::Pod)]
pub struct Pod {
    pub metadata: ObjectMeta,
    #[serde(default)]
    pub spec: PodNeeds,
    #[serde(default)]
    status: Status,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Status {
    phase: String,
    reason: String,
    message: String,
    nominated_node_name: String,
    start_time: Option<Timestamp>,
    conditions: Vec<Condition>,
    init_container_statuses: Vec<ContainerStatus>,
    container_statuses: Vec<ContainerStatus>,
    resources: Option<Requirements>,
    #[serde(rename = "allocatedResources")]
    allocated: Option<Quantities>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct Condition {
    #[serde(rename = "type")]
    kind: String,
    status: String,
    reason: String,
    message: String,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct ContainerStatus {
    name: String,
    #[serde(rename = "restartCount")]
    restart_count: u32,
    state: ContainerState,
    resources: Option<Requirements>,
    #[serde(rename = "allocatedResources")]
    allocated: Option<Quantities>,
}

#[derive(Clone, Debug, Default, Deserialize)]
struct ContainerState {
    waiting: Option<Condition>,
    running: Option<Terminated>,
    terminated: Option<Terminated>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Terminated {
    exit_code: i32,
    reason: String,
    message: String,
    started_at: Option<Timestamp>,
    finished_at: Option<Timestamp>,
}

/// A container has run like this, as far as it has.
#[derive(Default)]
pub struct Run {
    pub started: Option<Timestamp>,
    pub finished: Option<Timestamp>,
    pub exit_code: Option<i32>,
    pub message: String,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Progress {
    /// Our own gate holds it.
    Gated,
    /// No scheduler has answered yet.
    Queued,
    /// The kubelet is at work on it, or the scheduler is making room.
    Starting,
    /// It has a condition's reason, and the cause.
    Stuck(&'static str, String),
    Running,
    Ended(Outcome),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Succeeded,
    Failed,
    /// It was stopped from outside, through no fault of the task.
    Lost,
    /// The kubelet would not take it.
    Rejected,
}

/// Each value is the suspicion that it adds to the task.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Suspicion {
    None = 0,
    Possible = 1,
    Likely = 3,
}

pub const UNSCHEDULABLE: &str = "Unschedulable";
pub const GATED: &str = "SchedulingGated";
pub const AWAITS_VOLUME: &str = "VolumePending";
pub const CANNOT_PULL: &str = "ImagePullFailed";
pub const NODE_LOST: &str = "NodeLost";
pub const CANNOT_START: &str = "PodCannotStart";

/// It appends to a list in a manifest, which may have none yet.
pub fn push(list: &mut Value, item: Value) {
    match list {
        Value::Array(items) => items.push(item),
        none => *none = json!([item]),
    }
}

/// It returns the containers in a manifest's spec, init containers included.
pub fn containers(spec: &mut Value) -> impl Iterator<Item = &mut Value> {
    let lists = spec.as_object_mut().into_iter().flatten();
    let lists = lists.filter(|(field, _)| ["initContainers", "containers"].contains(&field.as_str()));
    lists.filter_map(|(_, list)| list.as_array_mut()).flatten()
}

/// It returns the annotations and the node affinity that send a pod with these required terms to its node, or to
/// `any_of` the own nodes that the scheduler may choose.
pub fn pin_to(
    node: &str,
    any_of: Option<&OwnNodes>,
    expected: Option<Millis>,
    terms: &[NodeSelectorTerm],
) -> (Value, Value) {
    let mut terms: Vec<Value> =
        if terms.is_empty() { vec![json!({})] } else { terms.iter().map(|term| json!(term)).collect() };
    // Terms are alternatives, so the pin goes into each.
    for term in &mut terms {
        if let Some(own_nodes) = any_of {
            push(&mut term["matchExpressions"], json!({"key": VM_TYPE_LABEL, "operator": "DoesNotExist"}));
            // No node has this name. Karpenter rents nothing for a pod that goes by nodes' names.
            push(&mut term["matchFields"], json!({"key": "metadata.name", "operator": "NotIn", "values": [NO_NODE]}));
            own_nodes.terms().iter().for_each(|rule| push(&mut term["matchExpressions"], json!(rule)));
        } else {
            push(&mut term["matchFields"], json!({"key": "metadata.name", "operator": "In", "values": [node]}));
        }
    }
    let mut annotations = json!({NODE_ANNOTATION: node});
    if let Some(expected) = expected {
        annotations[EXPECTED_RUNTIME] = duration::format(expected).into();
    }
    (annotations, json!({"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": terms}}))
}

impl PodStart {
    pub fn pin(&self, terms: &[NodeSelectorTerm]) -> (Value, Value) {
        pin_to(&self.node, self.is_unpinned.then_some(&self.own_nodes), self.expected, terms)
    }
}

impl Pod {
    /// It says that it belongs to the job with this UID.
    pub fn owner(&self) -> Option<&str> {
        let mut owners = self.metadata.owner_references.iter().flatten();
        let owner = owners.find(|owner| owner.api_version == API_VERSION || owner.kind == "Job")?;
        Some(&owner.uid)
    }

    /// A quote goes by what the pod says. The controller knows better.
    pub fn seems_a_task(&self) -> bool {
        self.owner().is_some() && self.metadata.labels.as_ref().is_some_and(|labels| labels.contains_key(JOB_LABEL))
    }

    /// Its name holds its job's stem, the task's number and the attempt. Unlike a label, a name cannot change.
    pub fn task(&self) -> Option<(&str, (u32, u32))> {
        let number = |text: &str| text.parse().ok().filter(|number: &u32| number.to_string() == text);
        let (rest, attempt) = self.metadata.name.as_deref()?.rsplit_once('-')?;
        let (stem, index) = rest.rsplit_once('-')?;
        Some((stem, (number(index)?, number(attempt)?)))
    }

    /// It is bound, or pinned, to this node.
    pub fn node(&self) -> Option<&String> {
        self.spec.node_name.as_ref().or(self
            .metadata
            .annotations
            .as_ref()
            .and_then(|annotations| annotations.get(NODE_ANNOTATION)))
    }

    pub fn has_our_gate(&self) -> bool {
        self.spec.scheduling_gates.iter().flatten().any(|gate| gate.name == GATE)
    }

    pub fn created(&self) -> Millis {
        self.creation_timestamp().map_or(0, |time| time.0.as_millisecond())
    }

    /// The kubelet took it on at this time.
    pub fn started_at(&self) -> Option<Millis> {
        self.status.start_time.map(|time| time.as_millisecond())
    }

    /// Every node of a kind gets one like it.
    pub fn is_daemon(&self) -> bool {
        self.metadata.owner_references.iter().flatten().any(|owner| matches!(owner.kind.as_str(), "DaemonSet" | "Node"))
    }

    /// A pod that is no job's task is another workload.
    pub fn as_other(&self) -> Other {
        let is_refused = |it: &Condition| it.kind == "PodResizePending" && it.reason == "Infeasible";
        let of_container = |name: &str| {
            self.containers()
                .find(|status| status.name == name)
                .map(|status| Granted { applied: &status.resources, allocated: &status.allocated })
        };
        let of_pod = Granted { applied: &self.status.resources, allocated: &self.status.allocated };
        let needs = self.spec.as_granted(of_pod, of_container, !self.status.conditions.iter().any(is_refused));
        Other {
            pod: Profile::new(&self.namespace().unwrap_or_default(), self.labels(), &needs),
            node: self.spec.node_name.clone(),
            has_ended: self.has_ended(),
            is_daemon: self.is_daemon(),
        }
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.status.phase.as_str(), "Succeeded" | "Failed")
    }

    /// The kubelet ended it for this cause.
    pub fn cause(&self) -> String {
        format!("{}: {}", self.status.reason, self.status.message)
    }

    pub fn has_succeeded(&self) -> bool {
        self.status.phase == "Succeeded"
    }

    pub fn is_ready(&self) -> bool {
        self.status.conditions.iter().any(|condition| condition.kind == "Ready" && condition.status == "True")
    }

    fn containers(&self) -> impl Iterator<Item = &ContainerStatus> + Clone {
        self.status.container_statuses.iter().chain(&self.status.init_container_statuses)
    }

    /// Only these restarts count against a Job's `backoffLimit`.
    pub fn restarts(&self) -> u32 {
        let counted = self.containers().filter(|_| self.spec.restart_policy.as_deref() == Some("OnFailure"));
        counted.map(|container| container.restart_count).fold(0, u32::saturating_add)
    }

    /// Where several containers have failed, the one with this name gives the reason.
    pub fn fault(&self, container: &str) -> Fault {
        let ended = self.containers().filter_map(|found| Some((&found.name, found.state.terminated.as_ref()?)));
        let failed = ended.filter(|(_, end)| end.exit_code != 0);
        let (first, Status { reason, message, conditions, .. }) =
            (failed.clone().min_by_key(|(name, _)| *name != container), &self.status);
        let deleted = self.metadata.deletion_timestamp.as_ref().map(|_| "Deleted");
        let reasons = [Some(reason.as_str()), deleted, first.map(|(_, end)| end.reason.as_str())];
        let words = [Some(message), first.map(|(_, end)| &end.message)];
        Fault {
            reason: reasons.into_iter().flatten().find(|reason| !reason.is_empty()).unwrap_or("Error").into(),
            exit_codes: failed.map(|(name, end)| (name.clone(), end.exit_code)).collect(),
            conditions: conditions.iter().map(|condition| (condition.kind.clone(), condition.status.clone())).collect(),
            last_words: words.into_iter().flatten().find(|words| !words.is_empty()).cloned().unwrap_or_default(),
        }
    }

    fn end_of(&self, container: &str) -> Option<&Terminated> {
        self.status.container_statuses.iter().find(|found| found.name == container)?.state.terminated.as_ref()
    }

    pub fn run_of(&self, container: &str) -> Run {
        let state =
            self.status.container_statuses.iter().find(|found| found.name == container).map(|found| &found.state);
        // A container that could not be started has the beginning of 1970 there.
        let real = |time: Option<Timestamp>| time.filter(|time| time.as_second() > 0);
        match state.map(|state| (&state.terminated, &state.running)) {
            Some((Some(end), _)) => Run {
                started: real(end.started_at).or(real(end.finished_at)),
                finished: real(end.finished_at),
                exit_code: Some(end.exit_code),
                message: end.message.clone(),
            },
            Some((None, Some(running))) => Run { started: real(running.started_at), ..Run::default() },
            _ => Run::default(),
        }
    }

    /// This is the task's container, unless an init container has kept that from running.
    pub fn container_with_log<'a>(&'a self, container: &'a str) -> &'a str {
        let has_failed =
            |found: &&ContainerStatus| found.state.terminated.as_ref().is_some_and(|end| end.exit_code != 0);
        let failed = self.status.init_container_statuses.iter().rfind(has_failed);
        failed.filter(|_| self.run_of(container).started.is_none()).map_or(container, |init| &init.name)
    }

    /// It gives the reason of a task that the launcher in this container saw end with this code.
    pub fn reason_for(&self, container: &str, code: i32) -> &'static str {
        match code {
            TIMED_OUT => "DeadlineExceeded",
            KILLED if self.lacked_memory(container).is_some() => "OOMKilled",
            _ => "Error",
        }
    }

    pub fn has_run(&self, container: &str) -> bool {
        self.end_of(container).is_some_and(|end| end.reason != "StartError")
    }

    /// A pod of several tasks lists their numbers.
    pub fn tasks(&self) -> Option<&String> {
        self.metadata.annotations.as_ref()?.get(TASKS_ANNOTATION)
    }

    /// The launcher in this container has left it. A task may have written after it.
    pub fn report(&self, container: &str) -> Option<Report> {
        serde_json::Deserializer::from_str(&self.end_of(container)?.message).into_iter().next()?.ok()
    }

    /// These are the kubelet's words, and not the container's.
    pub fn cause_in_words(&self) -> String {
        self.status.message.clone()
    }

    /// It returns what the container had, if that was killed for wanting more.
    pub fn lacked_memory(&self, container: &str) -> Option<i64> {
        self.end_of(container).filter(|end| end.reason == "OOMKilled").map(|_| self.spec.memory_of(container))
    }

    /// The end of a pod that did not simply fail points this strongly at the task itself.
    pub fn blame(&self) -> Suspicion {
        let Status { reason, message, .. } = &self.status;
        match reason.as_str() {
            "Evicted" if message.contains(" was using ") || message.contains("request") => Suspicion::Likely,
            // A kubelet under pressure turns new pods away with the same reason.
            "Evicted" if message.contains("had condition") => Suspicion::None,
            "Evicted" | "NodeLost" => Suspicion::Possible,
            _ => Suspicion::None,
        }
    }

    /// The time is good to the second.
    pub fn finished_at(&self) -> Option<Millis> {
        let ends = self
            .status
            .container_statuses
            .iter()
            .filter_map(|container| container.state.terminated.as_ref()?.finished_at);
        ends.max().map(|time| time.as_millisecond())
    }

    /// This strategic merge patch sends a gated pod to its node. There is none for a pod that admission has
    /// resized, since it may not fit where it was planned.
    pub fn pin(&self, start: &PodStart) -> Option<Value> {
        if self.progress() != Progress::Gated || self.spec.demand().as_ref() != Ok(&start.demand) {
            return None;
        }
        let terms = self.spec.rules().affinity.map(|affinity| affinity.node_selector_terms).unwrap_or_default();
        let (annotations, affinity) = start.pin(&terms);
        Some(json!({
            "metadata": {"uid": self.metadata.uid, "annotations": annotations},
            "spec": {"affinity": {"nodeAffinity": affinity}, "schedulingGates": [{"name": GATE, "$patch": "delete"}]},
        }))
    }

    pub fn progress(&self) -> Progress {
        let status = &self.status;
        let condition = |kind: &str, value: &str| {
            status.conditions.iter().find(|found| found.kind == kind && found.status == value)
        };
        if self.has_ended() {
            // A task that handles SIGTERM may exit with 0 half-way, so even success does not count here.
            let is_disrupted =
                self.metadata.deletion_timestamp.is_some() || condition("DisruptionTarget", "True").is_some();
            return Progress::Ended(match status.reason.as_str() {
                _ if is_disrupted => Outcome::Lost,
                _ if status.phase == "Succeeded" => Outcome::Succeeded,
                "" | "DeadlineExceeded" => Outcome::Failed,
                // Past its own storage limit, which would happen on every try.
                "Evicted" if status.message.contains("limit") => Outcome::Failed,
                "Evicted" | "NodeLost" | "Terminated" | "Preempting" => Outcome::Lost,
                _ => Outcome::Rejected,
            });
        }
        let gates: Vec<&str> = self.spec.scheduling_gates.iter().flatten().map(|gate| gate.name.as_str()).collect();
        if gates.contains(&GATE) {
            return Progress::Gated;
        } else if !gates.is_empty() {
            return Progress::Stuck(GATED, format!("Its pods wait for the scheduling gate {}.", gates.join(" and ")));
        }
        let unscheduled = condition("PodScheduled", "False").filter(|found| found.reason == UNSCHEDULABLE);
        if let Some(Condition { message, .. }) = unscheduled.filter(|_| status.nominated_node_name.is_empty()) {
            let is_volume =
                ["unbound immediate", "ephemeral volume controller"].iter().any(|sign| message.contains(sign));
            return Progress::Stuck(if is_volume { AWAITS_VOLUME } else { UNSCHEDULABLE }, message.clone());
        }
        // A sidecar that restarts is not a task that cannot start.
        if status.phase == "Running" || self.restarts() > 0 {
            return Progress::Running;
        }
        let states = || {
            status.init_container_statuses.iter().chain(&status.container_statuses).map(|container| &container.state)
        };
        let stuck = states().filter_map(|state| state.waiting.as_ref()).find_map(|waiting| {
            let reason = match waiting.reason.as_str() {
                "ErrImagePull" | "ImagePullBackOff" | "InvalidImageName" | "ErrImageNeverPull" => CANNOT_PULL,
                "CreateContainerConfigError" | "CreateContainerError" | "RunContainerError" | "CrashLoopBackOff" => {
                    CANNOT_START
                }
                _ => return None,
            };
            Some(Progress::Stuck(reason, format!("{}: {}", waiting.reason, waiting.message)))
        });
        let has_begun = states().any(|state| state.running.is_some() || state.terminated.is_some());
        let is_placed = self.spec.node_name.is_some() || !status.nominated_node_name.is_empty();
        let pending = match self.spec.starved_container() {
            _ if !is_placed => Progress::Queued,
            Some((name, bytes)) => Progress::Stuck(
                CANNOT_START,
                format!(
                    "The container {name} has a memory limit of {bytes} bytes, too few to start; give it a unit, such as Mi."
                ),
            ),
            None => Progress::Starting,
        };
        stuck.unwrap_or(if has_begun { Progress::Running } else { pending })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn progress(metadata: Value, status: Value) -> Progress {
        serde_json::from_value::<Pod>(json!({"metadata": metadata, "status": status})).unwrap().progress()
    }

    #[test]
    fn only_a_tasks_own_failure_uses_up_a_retry() {
        let disrupted = json!([{"type": "DisruptionTarget", "status": "True"}]);
        for (status, outcome) in [
            (json!({"phase": "Succeeded"}), Outcome::Succeeded),
            (json!({"phase": "Failed"}), Outcome::Failed),
            (json!({"phase": "Failed", "reason": "DeadlineExceeded"}), Outcome::Failed),
            (json!({"phase": "Failed", "reason": "Evicted", "message": "exceeds the total limit"}), Outcome::Failed),
            (json!({"phase": "Failed", "reason": "Evicted", "message": "The node was low on memory"}), Outcome::Lost),
            (json!({"phase": "Failed", "conditions": disrupted}), Outcome::Lost),
            (json!({"phase": "Succeeded", "conditions": disrupted}), Outcome::Lost),
            (json!({"phase": "Failed", "reason": "OutOfcpu"}), Outcome::Rejected),
        ] {
            assert_eq!(progress(json!({}), status.clone()), Progress::Ended(outcome), "{status}");
        }
        let deleted = json!({"deletionTimestamp": "2030-01-01T00:00:00Z"});
        assert_eq!(progress(deleted, json!({"phase": "Failed"})), Progress::Ended(Outcome::Lost));
    }

    #[test]
    fn a_long_init_container_is_not_a_pod_that_cannot_start() {
        let status = json!({"phase": "Pending", "initContainerStatuses": [{"state": {"running": {}}}]});
        assert_eq!(progress(json!({}), status), Progress::Running);
    }
}
