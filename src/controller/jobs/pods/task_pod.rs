//! What the controller knows of one pod, and the stages of its life.

use std::ops::Range;

use kube::ResourceExt;

use crate::api::VM_TYPE_LABEL;
use crate::api::nodes::NodeView;
use crate::controller::backoff::Backoff;
use crate::controller::change::is_newer;
use crate::controller::effects::AsSeen;
use crate::controller::jobs::gate::Site;
use crate::controller::jobs::kind::Conventions;
use crate::controller::jobs::tasks::BadEnd;
use crate::controller::pod::{AWAITS_VOLUME, CANNOT_PULL, CANNOT_START, GATED, Outcome, Pod, Progress};
use crate::controller::step::Step;
use crate::planner::Millis;
use crate::policy::Eviction;

pub struct TaskPod {
    existence: Existence,
    stage: Stage,
    progress: Progress,
    node: Option<String>,
    /// Its node is a VM of this type.
    vm_type: Option<String>,
    /// Its node has been silent, so its end may be heard of late.
    was_cut_off: bool,
    /// Others began to delete its node while it was wanted, as Karpenter does on a spot VM's notice.
    is_displaced: bool,
    /// The scheduler chooses its node, so `node` is a guess until it is bound.
    is_unpinned: bool,
    kept: Option<Kept>,
    /// It runs these tasks after the one that it is named for, and all of them declare `work` together.
    later_tasks: Vec<Range<u32>>,
    work: Millis,
    /// It was decided on at `started`, and its progress last changed at `since`.
    started: Millis,
    since: Millis,
    /// This leader saw it begin to run at this time.
    running_at: Option<Millis>,
    is_ready: bool,
    restarts: u32,
    /// The call in flight deletes it or looks for it.
    awaits_cleanup: bool,
    backoff: Backoff,
}

enum Existence {
    /// No answer has shown that it was created.
    Unconfirmed,
    Confirmed {
        name: Option<String>,
        uid: Option<String>,
        version: Option<String>,
        /// The watch has shown it, and so will show its deletion.
        is_watched: bool,
    },
}

/// This is what is to become of a pod, whatever its containers do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    Wanted,
    /// The controller is about to delete it.
    Stopping(Stop),
    /// It has no reason if others have deleted it.
    Deleting(Option<Stop>),
}

/// The controller stops a pod for one of these reasons.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    JobStopped,
    /// The record has moved on to another try.
    Superseded,
    Surplus,
    NeverStarted,
    /// Admission has changed its size, so it may not fit where it was sent.
    Resized,
    Evicted(Eviction),
    Preempted {
        at: Millis,
    },
    NodeLeaving,
    /// It was being deleted when this leader first saw it.
    Unknown,
}

/// One pod that does not start is kept past its grace, to show when the cause is gone.
#[derive(Clone, Copy, PartialEq)]
pub enum Kept {
    OnItsNode,
    /// It is not bound, and holds neither a core nor a VM.
    Unbound,
}

/// A pod's progress has changed.
pub struct Transition {
    pub before: Progress,
    /// A gate, a volume or a scheduler has let it go on after so long.
    pub waited: Option<Millis>,
    /// It was kept unbound, and has been let through.
    pub is_let_through: bool,
    /// It had been seen to run since then.
    pub running_at: Option<Millis>,
}

impl TaskPod {
    /// Its creation is about to be asked for.
    pub fn planned(node: &str, vm_type: Option<&str>, is_unpinned: bool, now: Millis) -> Self {
        let mut pod =
            Self { node: Some(node.into()), vm_type: vm_type.map(String::from), is_unpinned, ..Self::found(now, now) };
        pod.backoff.begin();
        pod
    }

    pub fn found(created: Millis, now: Millis) -> Self {
        Self {
            existence: Existence::Unconfirmed,
            stage: Stage::Wanted,
            progress: Progress::Gated,
            node: None,
            vm_type: None,
            was_cut_off: false,
            is_displaced: false,
            is_unpinned: false,
            kept: None,
            later_tasks: Vec::new(),
            work: 0,
            started: created,
            since: now,
            running_at: None,
            is_ready: false,
            restarts: 0,
            awaits_cleanup: false,
            backoff: Backoff::default(),
        }
    }

    pub fn uid(&self) -> Option<&String> {
        if let Existence::Confirmed { uid, .. } = &self.existence { uid.as_ref() } else { None }
    }

    /// An earlier release may have given it another name than the one that is `planned` for its task.
    pub fn name_or(&self, planned: String) -> String {
        if let Existence::Confirmed { name: Some(name), .. } = &self.existence { name.clone() } else { planned }
    }

    fn version(&self) -> &Option<String> {
        if let Existence::Confirmed { version, .. } = &self.existence { version } else { &None }
    }

    pub fn is_watched(&self) -> bool {
        matches!(self.existence, Existence::Confirmed { is_watched: true, .. })
    }

    /// Another pod has taken its name.
    pub fn is_replaced_by(&self, pod: &Pod) -> bool {
        self.uid().is_some_and(|uid| Some(uid) != pod.metadata.uid.as_ref())
            && is_newer(&pod.metadata.resource_version, self.version())
    }

    /// A live pod is deleted only as it was last seen: it may have been pinned, or have succeeded, since.
    pub fn as_seen(&self, planned: String) -> AsSeen {
        AsSeen {
            name: self.name_or(planned),
            uid: self.uid().cloned(),
            version: self.version().clone().filter(|_| self.is_live()),
        }
    }

    pub fn stage(&self) -> Stage {
        self.stage
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    pub fn node(&self) -> Option<&str> {
        self.node.as_deref()
    }

    /// It takes room on this node.
    pub fn place(&self) -> Option<&str> {
        self.node().filter(|_| self.kept != Some(Kept::Unbound))
    }

    pub fn site(&self) -> Site<'_> {
        Site { node: self.node().unwrap_or_default(), vm_type: self.vm_type.as_deref() }
    }

    /// It has been running since then. One that this leader found running is taken to have begun promptly.
    pub fn running_since(&self) -> Option<Millis> {
        (self.progress == Progress::Running).then(|| self.began())
    }

    /// It began to run then, if it has.
    pub fn began(&self) -> Millis {
        self.running_at.unwrap_or(self.started)
    }

    pub fn is_on_vm(&self) -> bool {
        self.vm_type.is_some()
    }

    pub fn was_cut_off(&self) -> bool {
        self.was_cut_off
    }

    pub fn is_unpinned(&self) -> bool {
        self.is_unpinned
    }

    pub fn is_kept(&self) -> bool {
        self.kept.is_some()
    }

    pub fn started(&self) -> Millis {
        self.started
    }

    pub fn since(&self) -> Millis {
        self.since
    }

    pub fn is_ready(&self) -> bool {
        self.is_ready
    }

    pub fn restarts(&self) -> u32 {
        self.restarts
    }

    pub fn later_tasks(&self) -> &[Range<u32>] {
        &self.later_tasks
    }

    pub fn work(&self) -> Millis {
        self.work
    }

    pub fn is_live(&self) -> bool {
        !matches!(self.progress, Progress::Ended(_))
    }

    /// It is live, and no one is stopping it.
    pub fn is_wanted(&self) -> bool {
        self.is_live() && self.stage == Stage::Wanted
    }

    pub fn preempted_at(&self) -> Option<Millis> {
        match self.stage {
            Stage::Stopping(Stop::Preempted { at }) | Stage::Deleting(Some(Stop::Preempted { at })) => Some(at),
            _ => None,
        }
    }

    pub fn is_deleting(&self) -> bool {
        matches!(self.stage, Stage::Deleting(_))
    }

    /// To clear a node that others are deleting only hastens what they have begun.
    pub fn is_stopped_by_us(&self) -> bool {
        match self.stage {
            Stage::Stopping(reason) | Stage::Deleting(Some(reason)) => {
                !self.is_displaced || reason != Stop::NodeLeaving
            }
            Stage::Wanted | Stage::Deleting(None) => false,
        }
    }

    /// It says how `pod`, which is this one, has ended. Karpenter deletes a task where a drain would evict it, so the
    /// condition that an eviction sets is supplied here.
    pub fn bad_end(&self, pod: &Pod, container: &str, outcome: Outcome) -> BadEnd {
        let end = BadEnd::of(pod, container, outcome, self.is_stopped_by_us());
        if self.is_displaced && outcome == Outcome::Lost { end.by_disruption() } else { end }
    }

    /// The first reason stands.
    pub fn stop(&mut self, reason: Stop) {
        self.stage = match self.stage {
            Stage::Wanted => Stage::Stopping(reason),
            Stage::Deleting(None) => Stage::Deleting(Some(reason)),
            stopped => stopped,
        };
    }

    fn note_deleting(&mut self) {
        self.stage = match self.stage {
            Stage::Wanted => Stage::Deleting(None),
            Stage::Stopping(reason) => Stage::Deleting(Some(reason)),
            deleting => deleting,
        };
    }

    pub fn keep(&mut self, kept: Kept) {
        self.kept = Some(kept);
    }

    pub fn note_node(&mut self, node: &NodeView, is_silent: bool) {
        self.was_cut_off |= is_silent;
        if node.is_deleted {
            self.note_node_deleted();
        }
        self.note_type_of(node);
    }

    pub fn note_type_of(&mut self, node: &NodeView) {
        if self.is_on_vm() == node.is_own() {
            self.vm_type = (!node.is_own()).then(|| node.labels.get(VM_TYPE_LABEL).cloned().unwrap_or_default());
        }
    }

    pub fn note_node_deleted(&mut self) {
        self.is_displaced |= !self.is_stopped_by_us();
    }

    /// Its node will not say how it ends.
    pub fn give_up(&mut self) {
        self.progress = Progress::Ended(Outcome::Lost);
    }

    /// `later_tasks` are in order.
    pub fn assign(&mut self, later_tasks: &[u32], work: Millis) {
        let ranges = later_tasks.chunk_by(|a, b| a + 1 == *b).map(|range| range[0]..range[range.len() - 1] + 1);
        (self.later_tasks, self.work) = (ranges.collect(), work);
    }

    /// It takes in what the API server says, and returns the progress in that, unless it is old news.
    pub fn observe(&mut self, pod: &Pod, is_from_watch: bool, is_new: bool, rules: Conventions) -> Option<Progress> {
        let is_watched = self.is_watched() || is_from_watch;
        if !is_newer(&pod.metadata.resource_version, self.version()) {
            if let Existence::Confirmed { is_watched: known, .. } = &mut self.existence {
                *known = is_watched;
            }
            return None;
        }
        let (name, version) = (pod.metadata.name.clone(), pod.resource_version());
        self.existence = Existence::Confirmed { name, uid: pod.uid(), version, is_watched };
        if pod.metadata.deletion_timestamp.is_some() {
            if is_new {
                self.stop(Stop::Unknown);
            }
            self.note_deleting();
        }
        (self.is_ready, self.restarts) = (pod.is_ready(), pod.restarts());
        self.node = pod.node().cloned().or(self.node.take());
        let is_believed = match self.stage {
            Stage::Wanted => rules.believes_evicted_pods,
            Stage::Deleting(None) => rules.believes_deleted_pods,
            Stage::Deleting(Some(Stop::NodeLeaving)) if self.is_displaced => rules.believes_deleted_pods,
            _ => false,
        };
        Some(if is_believed && pod.has_succeeded() { Progress::Ended(Outcome::Succeeded) } else { pod.progress() })
    }

    /// An ending stands, except that a task given up with its node may turn out to have succeeded.
    pub fn advance(&mut self, progress: Progress, is_new: bool, now: Millis) -> Option<Transition> {
        if progress == self.progress || (!self.is_live() && progress != Progress::Ended(Outcome::Succeeded)) {
            return None;
        }
        let before = std::mem::replace(&mut self.progress, progress);
        let is_same_wait = match (&before, &self.progress) {
            (Progress::Stuck(CANNOT_PULL | CANNOT_START, _), Progress::Stuck(CANNOT_PULL | CANNOT_START, _)) => true,
            (Progress::Stuck(was, _), Progress::Stuck(is, _)) => was == is,
            _ => false,
        };
        let mut transition = Transition { before, waited: None, is_let_through: false, running_at: self.running_at };
        if !is_same_wait {
            let was_for_others =
                matches!(transition.before, Progress::Queued | Progress::Stuck(GATED | AWAITS_VOLUME, _));
            transition.waited = (was_for_others && self.is_live()).then_some(now - self.since);
            transition.is_let_through = self.kept.take() == Some(Kept::Unbound) && self.is_live();
            self.since = now;
        }
        if self.progress == Progress::Running && !is_new {
            self.running_at = Some(now);
        }
        Some(transition)
    }

    pub fn is_in_a_call(&self) -> bool {
        self.backoff.is_busy()
    }

    pub fn may_be_called(&self, step: &mut Step) -> bool {
        self.backoff.is_free(step)
    }

    pub fn note_answer(&mut self) {
        self.backoff.succeed(0);
    }

    pub fn back_off(&mut self, step: &mut Step) {
        self.backoff.fail(step);
    }

    pub fn begin_cleanup(&mut self) {
        self.backoff.begin();
        self.awaits_cleanup = true;
    }

    /// It says whether that call was about this pod. By the time of the answer, a new one may have the name.
    pub fn end_cleanup(&mut self) -> bool {
        std::mem::take(&mut self.awaits_cleanup)
    }

    pub fn note_deleted(&mut self) {
        self.note_answer();
        self.note_deleting();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pod_keeps_the_first_reason_for_its_stop_through_its_deletion() {
        let mut pod = TaskPod::planned("a", None, false, 0);
        pod.stop(Stop::Surplus);
        pod.stop(Stop::NodeLeaving);
        assert_eq!(pod.stage(), Stage::Stopping(Stop::Surplus));
        pod.note_deleted();
        assert_eq!((pod.stage(), pod.is_stopped_by_us()), (Stage::Deleting(Some(Stop::Surplus)), true));
    }

    #[test]
    fn only_a_success_replaces_an_ending() {
        let mut pod = TaskPod::planned("a", None, false, 0);
        pod.give_up();
        assert!(pod.advance(Progress::Running, false, 1).is_none());
        assert!(pod.advance(Progress::Ended(Outcome::Failed), false, 1).is_none());
        assert!(pod.advance(Progress::Ended(Outcome::Succeeded), false, 1).is_some());
    }
}
