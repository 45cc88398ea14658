//! All that the controller knows of one job.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use k8s_openapi::api::core::v1::ObjectReference;
use kube::ResourceExt;

use super::arrival::Arrival;
use super::blockers::{Blockers, Exclusions};
use super::intake::Usage;
use super::mirror::Mirror;
use super::per_pod::Runs;
use super::proof::Proof;
use super::refusals::Refusals;
use super::start_queue::StartQueue;
use crate::api::WORKLOAD_LABEL;
use crate::api::failures::FailureGroup;
use crate::api::indexes::Numbering;
use crate::api::job::{BagOfTasksJob, JobSpec, JobStatus};
use crate::api::profile::TaskProfile;
use crate::api::quantity::Amounts;
use crate::api::record::Record;
use crate::api::selectors::pod_labels;
use crate::api::{Condition, Invalid};
use crate::controller::backoff::Backoff;
use crate::controller::effects::{AsSeen, Effect, JobCall, PodKey};
use crate::controller::pod::Progress;
use crate::controller::step::Step;
use crate::planner::Millis;
use crate::policy::{ExtraStartup, Groups, JobId, Outlook, Placement, Workload};

/// With this many tasks awaiting another try, no fresh task starts. That bounds the status when everything fails.
pub const MOST_RETRIES: usize = 2_000;

pub struct Job {
    pub(super) id: JobId,
    pub(super) uid: String,
    pub(super) name: String,
    pub(super) namespace: String,
    pub(super) reference: ObjectReference,
    pub(super) generation: Option<i64>,
    pub(super) is_edited: bool,
    /// Of the object that holds its status. None for a plain Job whose `JobRecord` is yet to be made.
    pub(super) version: Option<String>,
    pub(super) spec: JobSpec,
    /// For a plain Job.
    pub(super) mirror: Option<Box<Mirror>>,
    pub(super) record_uid: Option<String>,
    /// A plain Job's back-off, during which it starts no pod.
    pub(super) held_until: Millis,
    pub(super) created: Millis,
    pub(super) deadline: Millis,
    pub(super) max_memory: Option<i64>,
    pub(super) workload: Workload,
    pub(super) workload_label: Option<String>,
    /// What its namespace is counted as using for it.
    pub(super) usage: Usage,
    pub(super) groups: Groups,
    /// Each group's first task, and last the number of tasks.
    pub(super) offsets: Vec<u32>,
    pub(super) numbering: Numbering,
    /// In each group, the tasks before this have all had a pod.
    pub(super) cursors: Vec<u32>,
    /// As admitted, once a pod has been.
    pub(super) profile: Arc<TaskProfile>,
    pub(super) demand: Amounts,
    pub(super) placement: Arc<Placement>,
    /// None if the placement depends on pods that come and go.
    pub(super) placed_on: Option<Basis>,
    pub(super) arrival: Arrival,
    pub(super) blockers: Blockers,
    pub(super) proof: Proof,
    /// How much longer than the cluster's its pods take to begin.
    pub(super) extra_startup: ExtraStartup,
    /// For a job with several tasks to a pod.
    pub(super) runs: Option<Box<Runs>>,
    pub(super) starts: StartQueue,
    pub(super) pods: BTreeMap<PodKey, TaskPod>,
    pub(super) record: Record,
    /// The part of the record that is known to be in the API server. Only this lets a pod or a VM go.
    pub(super) stored_record: Record,
    pub(super) failures: Vec<FailureGroup>,
    /// Why its `podFailurePolicy` ends it.
    pub(super) fatal: Option<String>,
    pub(super) last_result: Option<Millis>,
    /// How many of its tasks had been measured when it was last judged, and when that was.
    pub(super) judged_at: (u32, Millis),
    pub(super) outlook: Option<Outlook>,
    pub(super) ending: Option<Ending>,
    /// Without its record.
    pub(super) stored: JobStatus,
    /// The pause after the last write has been shortened for what was urgent by then.
    pub(super) is_hurried: bool,
    pub(super) backoff: Backoff,
    pub(super) sent_status: Option<Box<SentStatus>>,
    /// The task that the dry run in flight is about, and when it was sent.
    pub(super) sent_dry_run: Option<(u32, Millis)>,
}

/// All that a placement was worked out from.
#[derive(PartialEq)]
pub struct Basis {
    pub revision: u64,
    pub profile: Arc<TaskProfile>,
    pub most_at_once: Option<u32>,
    pub exclusions: Exclusions,
}

/// What the write in flight holds, and the pause that follows it.
pub struct SentStatus {
    pub status: JobStatus,
    pub record: Record,
    pub pause: Millis,
}

pub struct TaskPod {
    /// None until the API server has named it.
    pub uid: Option<String>,
    pub version: Option<String>,
    pub node: Option<String>,
    /// The tasks that it runs after the one that it is named for.
    pub later_tasks: Vec<Range<u32>>,
    /// What all its tasks declare together, for a job with several to a pod.
    pub work: Millis,
    pub progress: Progress,
    /// When it was decided on, and when its progress last changed.
    pub started: Millis,
    pub since: Millis,
    /// When this leader saw it begin to run.
    pub running_at: Option<Millis>,
    /// The watch has shown it, and so will show its deletion.
    pub is_seen: bool,
    pub is_unwanted: bool,
    pub is_deleting: bool,
    /// A call to delete it or to look for it is in flight.
    pub awaits_cleanup: bool,
    pub is_ready: bool,
    pub restarts: u32,
    pub is_on_vm: bool,
    /// It is not pinned, so `node` is a guess until it is bound.
    pub is_unpinned: bool,
    /// Set on the one pod that is kept past its grace, to show when the cause is gone.
    pub witness: Option<Witness>,
    pub backoff: Backoff,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Witness {
    OnItsNode,
    /// It is not bound, and holds neither a core nor a VM.
    Parked,
}

#[derive(Clone, Debug)]
pub struct Ending {
    pub is_complete: bool,
    pub reason: String,
    pub message: String,
    pub at: Millis,
}

impl TaskPod {
    pub fn new(node: Option<String>, started: Millis) -> Self {
        Self {
            uid: None,
            version: None,
            node,
            later_tasks: Vec::new(),
            work: 0,
            progress: Progress::Gated,
            started,
            since: started,
            running_at: None,
            is_seen: false,
            is_unwanted: false,
            is_deleting: false,
            awaits_cleanup: false,
            is_ready: false,
            restarts: 0,
            is_on_vm: false,
            is_unpinned: false,
            witness: None,
            backoff: Backoff::default(),
        }
    }

    /// Where it takes room.
    pub fn place(&self) -> Option<&str> {
        self.node.as_deref().filter(|_| self.witness != Some(Witness::Parked))
    }

    pub fn is_live(&self) -> bool {
        !matches!(self.progress, Progress::Ended(_))
    }

    /// It is live, and no one is stopping it.
    pub fn is_wanted(&self) -> bool {
        self.is_live() && !self.is_unwanted && !self.is_deleting
    }
}

pub fn offsets_of(groups: &Groups) -> Vec<u32> {
    let ends = groups.iter().scan(0, |end, group| {
        *end += group.count;
        Some(*end)
    });
    std::iter::once(0).chain(ends).collect()
}

impl Job {
    pub(super) fn new(id: JobId, object: &BagOfTasksJob, launcher_image: Option<&Arc<str>>) -> Result<Self, Invalid> {
        let created = object.creation_timestamp().map_or(0, |time| time.0.as_millisecond());
        let checked = object.check(created)?;
        let offsets = offsets_of(&checked.groups);
        let mut stored = object.status.clone().unwrap_or_default();
        let record = Record::read(&stored.record.take().unwrap_or_default(), offsets[checked.groups.len()])?;
        let ended = ["Complete", "Failed"]
            .into_iter()
            .find_map(|kind| Condition::find(&stored.conditions, kind).filter(|found| found.holds()));
        let ending = ended.map(|condition| Ending {
            is_complete: condition.kind == "Complete",
            reason: condition.reason.clone(),
            message: condition.message.clone(),
            at: stored.finish_time.unwrap_or(condition.last_transition_time).as_millisecond(),
        });
        let labels = pod_labels(&object.spec.template.value(), &object.name_any(), &object.uid().unwrap_or_default());
        let no_image = || Invalid::new("spec.tasksPerPod", "needs the controller to be run with --launcher-image");
        let runs =
            |per_pod| Ok(Box::new(Runs::new(per_pod, launcher_image.ok_or_else(no_image)?.clone(), &checked.groups)));
        let runs = checked.per_pod.filter(|_| ending.is_none()).map(runs).transpose()?;
        let mut demand = checked.needs.demand()?;
        let grown = record.memory.map(|bytes| bytes.saturating_mul(1000) - checked.needs.memory_of_first());
        if let Some(more @ 1..) = grown {
            *demand.entry("memory".into()).or_default() += more;
        }
        let as_a_whole = object.spec.plain.as_ref().is_some_and(|rules| !rules.has_limit_per_index);
        let pauses = record.retries.values().filter(|retry| as_a_whole && retry.failures > 0);
        let held_until = pauses.map(|retry| retry.not_before.as_millisecond()).max().unwrap_or(0);
        Ok(Self {
            id,
            uid: object.uid().unwrap_or_default(),
            name: object.name_any(),
            namespace: object.namespace().unwrap_or_default(),
            reference: object.reference(),
            is_edited: object.metadata.generation != Some(1),
            mirror: None,
            record_uid: None,
            held_until,
            max_memory: checked.max_memory,
            numbering: checked.numbering,
            failures: stored.failures.clone(),
            fatal: None,
            generation: object.metadata.generation,
            version: object.resource_version(),
            spec: object.spec.clone(),
            created,
            deadline: checked.deadline,
            workload: object.workload(&object.namespace().unwrap_or_default(), checked.groups.longest_declared()),
            workload_label: object.labels().get(WORKLOAD_LABEL).cloned(),
            usage: Usage::of(&object.spec, false),
            groups: checked.groups,
            cursors: offsets.clone(),
            offsets,
            profile: Arc::new(TaskProfile::new(&object.namespace().unwrap_or_default(), &labels, &checked.needs)),
            demand,
            placement: Arc::default(),
            placed_on: None,
            arrival: Arrival::default(),
            blockers: Blockers::resume(
                Condition::find(&stored.conditions, "OnTrack"),
                Refusals::new(&object.spec.tasks),
            ),
            proof: Proof::default(),
            extra_startup: ExtraStartup::default(),
            runs,
            starts: StartQueue::default(),
            pods: BTreeMap::new(),
            stored_record: record.clone(),
            record,
            last_result: None,
            judged_at: (0, 0),
            outlook: None,
            is_hurried: false,
            ending,
            stored,
            sent_status: None,
            sent_dry_run: None,
            backoff: Backoff::default(),
        })
    }

    /// Drops what only new pods need, once the job has ended. Returns its usage before, if that may have changed.
    pub(super) fn shed(&mut self) -> Option<Usage> {
        if !self.has_ended() || self.spec.template.text() == "null" {
            return None;
        }
        self.spec.template = serde_json::Value::Null.into();
        self.spec.tasks.iter_mut().for_each(|group| (group.args, group.env, group.items) = (None, None, None));
        Some(std::mem::replace(&mut self.usage, Usage::of(&self.spec, true)))
    }

    pub fn uid(&self) -> &str {
        &self.uid
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    pub fn deadline(&self) -> Option<Millis> {
        self.spec.has_deadline().then_some(self.deadline)
    }

    pub fn outlook(&self) -> Option<&Outlook> {
        self.outlook.as_ref()
    }

    pub fn has_ended(&self) -> bool {
        self.ending.is_some()
    }

    /// It has ended, or may have no pod for now.
    pub(super) fn is_stopped(&self) -> bool {
        self.has_ended() || self.spec.suspend || self.spec.max_parallel == Some(0) || self.is_refused()
    }

    pub fn may_rent(&self) -> bool {
        !self.is_stopped() && self.blockers.current.is_none()
    }

    pub fn awaits_proof(&self) -> bool {
        self.proof.is_awaited
    }

    /// Whether admission has accepted a dry run that was sent at this time or later.
    pub fn was_admitted_since(&self, time: Millis) -> bool {
        self.blockers.admitted_at >= Some(time)
    }

    /// Whether the API server has all that this pod can tell.
    pub(super) fn is_recorded(&self, (index, attempt): PodKey) -> bool {
        self.stored_record.covers(index, attempt) || self.stored.finish_time.is_some()
    }

    pub(super) fn as_seen(&self) -> AsSeen {
        AsSeen { name: self.name.clone(), uid: Some(self.uid.clone()), version: self.version.clone() }
    }

    pub(super) fn call(&self, call: JobCall, step: &mut Step) {
        step.emit(Effect::Job { id: self.id, namespace: self.namespace.clone(), call });
    }

    pub(super) fn total(&self) -> u32 {
        self.offsets[self.groups.len()]
    }

    pub(super) fn group_of(&self, index: u32) -> usize {
        self.offsets.partition_point(|first| *first <= index) - 1
    }

    pub(super) fn item_of(&self, index: u32) -> Option<&str> {
        let group = self.group_of(index);
        self.spec.tasks[group].items().get((index - self.offsets[group]) as usize).map(String::as_str)
    }

    pub(super) fn live_pods(&self) -> impl Iterator<Item = (&PodKey, &TaskPod)> {
        self.pods.iter().filter(|(_, pod)| pod.is_live())
    }

    /// Waiting, active, succeeded and failed.
    pub fn counts(&self) -> [u32; 4] {
        let (succeeded, failed) =
            (self.record.succeeded.count_ones(..) as u32, self.record.failed.count_ones(..) as u32);
        let unsettled =
            |tasks: &Range<u32>| self.record.succeeded.count_zeroes(tasks.start as usize..tasks.end as usize);
        let tasks = |((first, _), pod): (&PodKey, &TaskPod)| {
            usize::from(!self.record.is_settled(*first)) + pod.later_tasks.iter().map(unsettled).sum::<usize>()
        };
        let active = self.live_pods().map(tasks).sum::<usize>() as u32;
        [self.total().saturating_sub(succeeded + failed + active), active, succeeded, failed]
    }

    /// A retry waits for its back-off, and for the record of the last try, so that no failure can go uncounted.
    pub(super) fn can_start(&self, index: u32, now: Millis) -> bool {
        let attempt = self.record.attempt(index);
        let is_due = match self.record.retries.get(&index) {
            Some(retry) => retry.not_before.as_millisecond() <= now && self.stored_record.attempt(index) == attempt,
            None => self.record.retries.len() < MOST_RETRIES,
        };
        let is_in_the_way = |((_, tried), pod): (&PodKey, &TaskPod)| pod.is_live() || *tried >= attempt;
        is_due && !self.record.is_settled(index) && !self.pods.range((index, 0)..=(index, u32::MAX)).any(is_in_the_way)
    }

    pub(super) fn next_task(&mut self, group: usize, now: Millis) -> Option<u32> {
        let (first, end) = (*self.offsets.get(group)?, *self.offsets.get(group + 1)?);
        if let Some(retry) =
            self.record.retries.range(first..end).map(|(index, _)| *index).find(|index| self.can_start(*index, now))
        {
            return Some(retry);
        }
        let fresh = (self.cursors[group]..end).find(|index| self.can_start(*index, now))?;
        self.cursors[group] = fresh;
        Some(fresh)
    }

    /// Some task of the wanted groups that has yet to run, for asking admission about.
    pub(super) fn any_unsettled(&self, is_wanted: impl Fn(usize) -> bool) -> Option<u32> {
        let groups = (0..self.groups.len()).filter(|group| is_wanted(*group));
        groups.flat_map(|group| self.offsets[group]..self.offsets[group + 1]).rev().find(|index| {
            !self.record.is_settled(*index) && !self.pods.contains_key(&(*index, self.record.attempt(*index)))
        })
    }

    pub(super) fn forget_pod(&mut self, key: PodKey) {
        if self.pods.remove(&key).is_some() && !self.record.is_settled(key.0) {
            let group = self.group_of(key.0);
            self.cursors[group] = self.cursors[group].min(key.0);
        }
    }

    /// A pod that the watch has never shown may be newer than the list that lacks it.
    pub(super) fn forget_pods(&mut self, is_gone: impl Fn(&str) -> bool) {
        let gone = self.pods.iter().filter(|(_, pod)| pod.is_seen && pod.uid.as_deref().is_some_and(&is_gone));
        gone.map(|(key, _)| *key).collect::<Vec<_>>().into_iter().for_each(|key| self.forget_pod(key));
    }
}
