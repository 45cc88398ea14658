//! One job: its parts, and the order in which they act.

use std::sync::Arc;

use kube::ResourceExt;

use super::any_job::{AnyJob, Circumstances, Plannable};
use super::gate::{Blocker, Gate, Refusals};
use super::kind::{Ending, Kind, Progress, Shown};
use super::outbox::{Milestones, Outbox, checksum};
use super::pods::preempting::{self, Beneficiary};
use super::pods::results::{self, Source};
use super::pods::starting::{self, Target};
use super::pods::{
    Backlog, Batches, Parts, Pods, StartQueue, TaskPod, archiving, cleanup, evidence, pending, silence, stopping,
};
use super::prospects::Prospects;
use super::shape::Shape;
use super::status::{self, Facts, ForRent, StatusWriter};
use super::submission::{Submission, creation_of};
use super::tasks::{TaskList, Tasks};
use super::turn::Turn;
use super::{LauncherImage, for_policy, story};
use crate::api::job::{BagOfTasksJob, Checked, JobStatus};
use crate::api::plain_job::status::PlainStatus;
use crate::api::profile::Profile;
use crate::api::quantity::Layout;
use crate::api::record::Usage;
use crate::api::selectors::Labels;
use crate::api::vm_type::Catalogued;
use crate::api::{Condition, Invalid, money, timestamp};
use crate::controller::accounting::at_once::{AtOnce, Outset};
use crate::controller::catalog::Catalog;
use crate::controller::cluster::Cluster;
use crate::controller::effects::{AsSeen, JobCall, PodKey};
use crate::controller::pod::{AWAITS_VOLUME, CANNOT_PULL, CANNOT_START, GATED, Pod, UNSCHEDULABLE};
use crate::controller::replies::JobReply;
use crate::controller::reports::{Loss, Measurement, Report};
use crate::controller::step::Step;
use crate::controller::vms::Admission;
use crate::planner::{Millis, Resources};
use crate::policy::{self, Bounds, Eviction, ExtraStartup, Hope, JobId, Judge, Outlook, Run, Snapshot, TaskSet};
use crate::snapshot::Request;

pub struct Job {
    submission: Submission,
    tasks: Tasks,
    pods: Pods,
    batches: Option<Box<Batches>>,
    starts: StartQueue,
    extra_startup: ExtraStartup,
    gate: Gate,
    turn: Turn,
    shape: Shape,
    prospects: Prospects,
    status: StatusWriter,
    /// It is kept from when its tasks could first start until its usage is closed.
    outset: Option<Box<Outset>>,
    /// There is none without a store, or once that has all of the job.
    outbox: Option<Box<Outbox>>,
}

/// A job whose pods could not start under an earlier leader says so in its status.
fn blocker_in(status: &JobStatus) -> Option<Blocker> {
    let Condition { reason, message, last_transition_time, .. } = Condition::find(&status.conditions, "OnTrack")?;
    let reason =
        [CANNOT_PULL, CANNOT_START, UNSCHEDULABLE, GATED, AWAITS_VOLUME].into_iter().find(|it| it == reason)?;
    let since = last_transition_time.as_millisecond();
    Some(Blocker { reason, message: message.clone(), task: None, most_pods: 1, since })
}

fn refusals_of(object: &BagOfTasksJob) -> Refusals {
    Refusals::new(object.spec.tasks.iter().map(|group| (&group.args, &group.env)))
}

impl Job {
    /// `version` is that of the object which holds its status.
    pub(super) fn new(
        id: JobId,
        (object, version): (&BagOfTasksJob, Option<String>),
        kind: Box<dyn Kind>,
        launcher_image: Option<&Arc<LauncherImage>>,
    ) -> Result<Self, Invalid> {
        let (checked, stored) = (object.check(creation_of(object))?, object.status.clone().unwrap_or_default());
        let submission = Submission::new(id, object, &checked, kind);
        let list = TaskList::new(checked.groups, checked.numbering);
        let tasks = Tasks::resume(list, &stored, submission.conventions().retries)?;
        let no_image = || Invalid::new("spec.tasksPerPod", "needs the controller to be run with --launcher-image");
        let batches =
            |per_pod| Ok(Box::new(Batches::new(per_pod, launcher_image.ok_or_else(no_image)?.clone(), tasks.list())));
        Ok(Self {
            batches: checked.per_pod.filter(|_| !tasks.has_ended()).map(batches).transpose()?,
            pods: Pods::new(tasks.list()),
            starts: StartQueue::default(),
            extra_startup: ExtraStartup::default(),
            gate: Gate::resume(blocker_in(&stored), refusals_of(object)),
            turn: Turn::default(),
            shape: Shape::of(&submission, &checked.needs, tasks.record().memory)?,
            prospects: Prospects::default(),
            status: StatusWriter::new(version, stored),
            submission,
            tasks,
            outset: None,
            outbox: None,
        })
    }

    /// There is a store.
    pub(super) fn begin_archiving(&mut self, labels: &Labels) {
        let is_current =
            self.tasks.record().archive.is_some_and(|tally| tally.is_complete && tally.labels == checksum(labels));
        self.outbox = (!is_current).then(|| Box::new(Outbox::new(labels)));
    }

    /// People label a job after it has ended too, and its bill must follow.
    pub(super) fn label_row(&mut self, labels: &Labels) {
        match &mut self.outbox {
            Some(outbox) => outbox.take_labels(labels),
            None if self.tasks.record().archive.is_some_and(|tally| tally.is_complete) => self.begin_archiving(labels),
            None => {}
        }
    }

    fn parts(&mut self) -> Parts<'_> {
        let Self { submission: job, tasks, pods, batches, starts, extra_startup, gate, shape, outbox, .. } = self;
        let (batches, outbox) = (batches.as_deref_mut(), outbox.as_deref_mut());
        Parts { job, tasks, pods, batches, starts, extra_startup, gate, shape, outbox }
    }

    /// All its parts can be read through this.
    pub(super) fn facts(&self) -> Facts<'_> {
        let Self { submission: job, tasks, pods, gate, turn, .. } = self;
        let (batches, outlook) = (self.batches.as_deref(), self.outlook().copied());
        Facts {
            job,
            tasks,
            pods,
            batches,
            gate,
            turn,
            demand: self.shape.demand(),
            placement: self.shape.placement(),
            outlook,
        }
    }

    pub(super) fn shape(&self) -> &Shape {
        &self.shape
    }

    pub(super) fn shape_mut(&mut self) -> &mut Shape {
        &mut self.shape
    }

    pub(super) fn gate_mut(&mut self) -> &mut Gate {
        &mut self.gate
    }

    pub(super) fn tasks_mut(&mut self) -> &mut Tasks {
        &mut self.tasks
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.tasks.are_stopped(&self.submission)
    }

    pub(super) fn has_live_pods(&self) -> bool {
        self.pods.any_live(|_| true)
    }

    /// A pass would do nothing with it, until it is changed, a time comes that it has asked for, or the backdrop moves.
    pub(super) fn may_sleep(&self) -> bool {
        let is_quiet = match self.has_ended() {
            // Its end may wait for the jobs that come after it.
            true => self.tasks.stored_ending().is_some(),
            // Batches follow the hosts, doubts follow the nodes, and its turn follows other jobs' answers.
            false => {
                self.batches.is_none()
                    && !self.gate.doubts().has_doubts()
                    && (self.gate.may_be_planned() || self.is_stopped())
            }
        };
        is_quiet && !self.has_live_pods() && self.tasks.record().open_costs.is_empty()
    }

    pub(super) fn has_pod_on(&self, node: &str) -> bool {
        self.pods.iter().any(|(_, pod)| pod.place() == Some(node))
    }

    /// It says whether this version of the object that holds the status is news.
    pub(super) fn observe_status(&mut self, version: Option<String>, status: Option<&JobStatus>) -> bool {
        let is_news = self.status.is_news(&version);
        if is_news {
            self.status.observe(version, status, &mut self.tasks);
        }
        is_news
    }

    pub(super) fn note_record_gone(&mut self) {
        self.status.note_object_gone();
    }

    /// It says whether this version of an object that only shows the status is news.
    pub(super) fn observe_shown(&mut self, version: Option<String>, shown: &PlainStatus) -> bool {
        self.submission.kind_mut().observe_shown(version, shown)
    }

    pub(super) fn take_labels(&mut self, object: &BagOfTasksJob) {
        self.label_row(object.labels());
        self.submission.take_labels(object, self.tasks.list().groups().longest_declared());
    }

    pub(super) fn take_edit(&mut self, object: &BagOfTasksJob, step: &mut Step) -> Result<(), Invalid> {
        self.submission.note_generation(object.metadata.generation);
        let (checked, before) = (object.check(self.submission.created())?, self.submission.spec());
        let is_reshaped = self.submission.conventions().can_be_reshaped
            && (object.spec.tasks != before.tasks || object.spec.template != before.template);
        self.submission.take_edit(&object.spec, &checked);
        if is_reshaped {
            self.reshape(object, checked, step)?;
        } else if checked.groups.len() > self.tasks.list().groups().len() {
            self.grow(object, TaskList::new(checked.groups, checked.numbering));
        }
        self.gate.forgive();
        self.starts.distrust();
        self.prospects.forget_outlook();
        Ok(())
    }

    /// Groups have been added to a bag. That was allowed, so any end that it has come to is not stored.
    fn grow(&mut self, object: &BagOfTasksJob, list: TaskList) {
        self.submission.name_workload(object, list.groups().longest_declared());
        self.pods.reshape(&list);
        self.status.note_reshaped(list.total());
        self.batches.iter_mut().for_each(|batches| batches.grow(&list));
        self.gate.note_groups(refusals_of(object));
        let was_archived = self.tasks.record().archive.is_some_and(|tally| tally.is_complete);
        if self.tasks.grow(list) {
            self.outbox.iter_mut().for_each(|outbox| outbox.forget_end());
            if was_archived {
                self.begin_archiving(object.labels());
            }
        }
    }

    /// A Job can change its count and its run time, and while it is suspended its template.
    fn reshape(&mut self, object: &BagOfTasksJob, checked: Checked, step: &mut Step) -> Result<(), Invalid> {
        self.shape.change_to(Shape::of(&self.submission, &checked.needs, None)?);
        let (longest, list) = (checked.groups.longest_declared(), TaskList::new(checked.groups, checked.numbering));
        if longest != self.tasks.list().groups().longest_declared() {
            self.submission.name_workload(object, longest);
        }
        for (key, pod) in self.pods.reshape(&list) {
            self.disown(&pod, step);
            let pod = AsSeen { version: None, ..pod.as_seen(self.submission.pod_name(key)) };
            self.submission.call(JobCall::DeletePod { key, pod, is_live: true }, step);
        }
        self.status.note_reshaped(list.total());
        self.tasks.reshape(list);
        self.gate.note_reshaped(step.now);
        Ok(())
    }

    /// Of the jobs that it comes after, these have newly `succeeded`. It says whether any of this is news.
    pub(super) fn take_turn(&mut self, turn: Turn, succeeded: Vec<String>) -> bool {
        let is_news = turn != self.turn || !succeeded.is_empty();
        if turn.obstacle().is_some() {
            self.prospects.forget_outlook();
        }
        self.tasks.note_predecessors(succeeded, self.submission.after());
        self.turn = turn;
        is_news
    }

    pub(super) fn observe_pod(&mut self, key: PodKey, pod: &Pod, source: Source, step: &mut Step) {
        self.change_pod(key, step, |parts, step| results::observe(parts, key, pod, source, step));
    }

    /// A core that comes free is worth a pass at once.
    fn change_pod(&mut self, key: PodKey, step: &mut Step, change: impl FnOnce(&mut Parts, &mut Step)) {
        let is_live = |job: &Self| job.pods.get(key).is_some_and(TaskPod::is_live);
        let was_live = is_live(self);
        change(&mut self.parts(), step);
        if was_live && !is_live(self) {
            step.wake_now();
        }
    }

    /// A pod's end can come in the same pass as its node's deletion, before the review has seen that.
    pub(super) fn note_node_of(&mut self, key: PodKey, pod: &Pod, cluster: &Cluster) {
        if pod.node().and_then(|node| cluster.node(node)).is_some_and(|node| node.view.is_deleted) {
            self.pods.get_mut(key).into_iter().for_each(|known| known.note_node_deleted());
        }
    }

    pub(super) fn note_deleted_pod(&mut self, key: PodKey, last: &Pod, step: &mut Step) {
        self.change_pod(key, step, |parts, step| results::note_deleted(parts, key, last, step));
    }

    pub(super) fn forget_unlisted_pods(&mut self, is_gone: impl Fn(&str) -> bool) {
        self.pods.forget_unlisted(is_gone, &self.tasks);
    }

    pub(super) fn take_reply(&mut self, reply: JobReply, step: &mut Step) {
        match reply {
            JobReply::DryRun(admitted) => starting::note_dry_run(&mut self.parts(), &admitted, step),
            JobReply::PodStarted(key, pod, failure) => {
                starting::note_start(&mut self.parts(), key, pod.as_deref(), failure, step);
            }
            JobReply::PodRead(key, found) => cleanup::note_outcome(&mut self.parts(), key, found.map(Some), step),
            JobReply::PodDeleted(key, done) => cleanup::note_outcome(&mut self.parts(), key, done.map(|()| None), step),
            JobReply::StatusWritten(version) => {
                self.status.note_written(version, &self.submission, &mut self.tasks, step)
            }
            JobReply::StatusNotWritten(failure, _) => self.status.note_failure(&failure, &self.submission, step),
            JobReply::PlainStatusWritten(written) => self.submission.kind_mut().note_shown(written, step),
            JobReply::PodPinned(..) => {}
            JobReply::Deleted(deleted) => self.status.note_deletion(deleted.is_ok(), step),
        }
    }

    /// It ends the job if that is due, gives up pods that will not run, deletes those that are done with, and asks
    /// admission.
    pub(super) fn review(&mut self, cluster: &Cluster, catalog: &Catalog, at_once: &mut AtOnce, step: &mut Step) {
        if !self.has_ended() {
            self.follow_rules(step);
            self.end_if_due(step);
        }
        let expected = self.outlook().map(|outlook| outlook.runtime.expected);
        stopping::review(&mut self.parts());
        silence::review(&mut self.parts(), cluster, catalog, expected, step);
        pending::review(&mut self.parts(), cluster, catalog, step);
        for retry in self.tasks.record().retries.values().filter(|_| !self.is_stopped()) {
            step.is_due(retry.not_before.as_millisecond());
        }
        archiving::follow_stopping_pods(&mut self.parts(), false, step);
        cleanup::review(&mut self.parts(), cluster, step);
        if let Some(batches) = self.batches.as_mut().filter(|_| !self.tasks.has_ended()) {
            batches.mark_taken(&Backlog { tasks: &self.tasks, pods: &self.pods });
        }
        evidence::review(&mut self.parts(), cluster, step);
        starting::dry_run_if_due(&mut self.parts(), step);
        self.status.delete_if_expired(&self.submission, step);
        self.close_usage(at_once, step.now);
        self.tell_story(false, step);
    }

    /// Its usage is final once it has ended and its pods have stopped. A job that an earlier release ended has none.
    fn close_usage(&mut self, at_once: &mut AtOnce, now: Millis) {
        if !self.has_ended() || self.usage().is_none_or(|usage| usage.closed.is_some()) || self.has_live_pods() {
            return;
        }
        let kept_deadline =
            status::outcome_of(&self.facts()).and_then(|it| it.kept_deadline(self.deadline().is_some()));
        let (outset, usage) = (self.outset.take(), self.tasks.usage_mut());
        let rent_at_once = outset.map(|outset| money(at_once.enter(&outset, usage)));
        *usage = Usage { rent_at_once, kept_deadline, closed: Some(timestamp(now)), ..*usage };
    }

    pub(super) fn note_outset(&mut self, snapshot: &Snapshot, now: Millis) {
        if self.outset.is_none() && !self.has_ended() && self.turn.has_come() {
            let planned = snapshot.jobs.get(&self.submission.id());
            let has_begun = |job: &&policy::Job| job.waiting_tasks() > 0 || self.has_live_pods();
            let set = planned.filter(has_begun).and_then(|job| job.sets.first());
            self.outset = set.map(|set| Box::new(Outset::new(snapshot, set, now)));
        }
    }

    /// It tells the archive what its row says, if that is due or the job `is_gone`.
    fn tell_story(&mut self, is_gone: bool, step: &mut Step) {
        let Some(mut outbox) = self.outbox.take() else { return };
        let (has_ended, facts) = (self.has_ended(), self.facts());
        let is_settled = has_ended && outbox.is_empty() && !self.has_live_pods();
        outbox.explain_rent(|| story::why_rented(&facts, step.now));
        if outbox.take_turn(Milestones { deadline: facts.job.deadline(), has_ended, is_settled }, step.now) || is_gone {
            let story = Box::new(story::of(&facts, &outbox, self.status.late_cause(), step.now));
            step.report(Report::JobTold { job: facts.job.key(), story, is_settled });
        }
        self.outbox = Some(outbox);
    }

    /// Until it has stopped, the pod is another workload.
    fn disown(&self, pod: &TaskPod, step: &mut Step) {
        if let Some((uid, node)) = pod.uid().zip(pod.node()).filter(|_| pod.is_live()) {
            let pod = Profile { requests: self.shape.demand().clone(), ..self.shape.profile().pod.clone() };
            step.report(Report::PodDisowned { uid: uid.clone(), node: node.into(), pod: Box::new(pod) });
        }
    }

    /// The garbage collector deletes its pods.
    pub(super) fn note_gone(&mut self, step: &mut Step) {
        self.pods.iter().for_each(|(_, pod)| self.disown(pod, step));
        archiving::follow_stopping_pods(&mut self.parts(), true, step);
        self.tell_story(true, step);
    }

    pub(super) fn note_rent(&mut self) {
        self.outbox.iter_mut().for_each(|outbox| outbox.note_rent());
    }

    pub(super) fn note_pod_archived(&mut self, key: PodKey, loss: Option<Loss>, step: &mut Step) {
        archiving::note_archived(&mut self.parts(), key, loss, step);
    }

    pub(super) fn note_end_archived(&mut self, is_closed: bool) {
        self.outbox.iter_mut().for_each(|outbox| outbox.note_end_stored());
        if let Some(outbox) = self.outbox.take_if(|outbox| is_closed && !outbox.has_news()) {
            self.tasks.note_archived(checksum(outbox.labels()));
        }
    }

    /// All its pods on the node are being deleted, or are recorded and have had their time to reach the store.
    pub(super) fn is_clear(&self, node: &str, step: &mut Step) -> bool {
        let mut there = self.pods.iter().filter(|(_, pod)| pod.place() == Some(node));
        stopping::is_clear(node, &self.pods, &self.tasks)
            && self.outbox.as_ref().is_none_or(|outbox| !there.any(|(key, _)| outbox.holds(key, step)))
    }

    fn follow_rules(&mut self, step: &mut Step) {
        let (is_suspended, most) = (self.submission.spec().suspend, self.submission.spec().max_parallel);
        self.submission.kind_mut().review(is_suspended, step.now);
        step.is_due(self.tasks.held_until());
        if let Some(most) = most.filter(|_| self.submission.conventions().stops_surplus_pods) {
            stopping::stop_all_but(most, &mut self.pods);
        }
    }

    fn end_if_due(&mut self, step: &mut Step) {
        let Self { submission: job, tasks, pods, .. } = &*self;
        let progress = Progress {
            spec: job.spec(),
            deadline: job.deadline(),
            record: tasks.record(),
            total: tasks.list().total(),
            counts: self.counts(),
            restarts: pods.live().map(|(_, pod)| pod.restarts()).fold(0, u32::saturating_add),
            fatal: tasks.fatal(),
            last_result: tasks.last_result(),
        };
        let ending = job.kind().ending(&progress, step).or_else(|| Ending::of_cancellation(&progress, step.now));
        let Some(ending) = ending else { return };
        let are_failed = job.conventions().counts_lost_pods && !ending.is_complete;
        let cut_short = pods.iter().filter(|(_, pod)| are_failed && pod.is_wanted()).count() as u32;
        let completed_at = (ending.is_complete && !job.is_edited() && job.spec().has_deadline()).then_some(ending.at);
        self.tasks.end(ending, cut_short);
        // Even a job that ran no pod has kept or missed its deadline.
        self.tasks.usage_mut();
        let (demand, placement) = (Layout::default().vector(self.shape.demand()), self.shape.placement().clone());
        let mut job = self.as_job(TaskSet { demand, placement }, step.now);
        if self.batches.is_some() {
            // They are the errors of batches, and say nothing of what tasks declare.
            job.errors = Default::default();
        }
        step.report(Report::Measured(Measurement::JobEnded { job: Box::new(job), completed_at }));
    }

    /// A job that has ended drops what only new pods need. It says whether it still had that.
    pub(super) fn shed(&mut self) -> bool {
        self.has_ended() && self.submission.drop_template()
    }

    fn as_job(&self, set: TaskSet, now: Millis) -> policy::Job {
        let may_start = !self.is_stopped()
            && self.gate.may_be_planned()
            && self.turn.obstacle().is_none()
            && self.status.has_object()
            && now >= self.tasks.held_until()
            && !self.submission.kind().has_enough(self.tasks.record());
        let job = for_policy::job(&self.facts(), set, may_start, now);
        policy::Job { extra_startup: self.extra_startup.mean(), ..job }
    }

    /// A job with batches shows the policy those in place of its tasks, once the snapshot has its hosts.
    pub(super) fn pack(&mut self, snapshot: &mut Snapshot, now: Millis) {
        let (id, Some(batches)) = (self.submission.id(), &mut self.batches) else { return };
        let Some(bounds) = snapshot.jobs.get(&id).map(|planned| Bounds::of(snapshot, planned, now)) else { return };
        snapshot.jobs.entry(id).and_modify(|planned| batches.pack(planned, &bounds, &self.tasks));
    }

    pub(super) fn judge(&mut self, judge: &Judge, pause: Millis, now: Millis) -> Option<Hope> {
        self.prospects.judge((&self.submission, &mut self.tasks), judge, pause, now)
    }

    /// It says whether that is news.
    pub(super) fn note_outlook(&mut self, outlook: &Outlook, now: Millis) -> bool {
        let known = self.outlook().copied();
        // A job that backs off as a whole shows the policy no waiting task, and would seem about to end.
        if !self.has_ended()
            && self.turn.obstacle().is_none()
            && self.gate.may_be_planned()
            && now >= self.tasks.held_until()
        {
            self.prospects.note_outlook(outlook, now);
        }
        self.outlook() != known.as_ref()
    }

    pub(super) fn start_task(&mut self, group: usize, target: Target, is_unpinned: bool, step: &mut Step) {
        starting::start(&mut self.parts(), group, target, is_unpinned, step);
    }

    pub(super) fn evict(&mut self, node: Option<&str>, terms: &Catalogued, cause: Eviction, step: &mut Step) {
        stopping::evict(&mut self.parts(), node, terms, cause, step);
    }

    pub(super) fn preempt(&mut self, node: &str, other: &Beneficiary, step: &mut Step) {
        preempting::preempt(&mut self.parts(), node, other, step);
    }

    pub(super) fn clear(&mut self, node: &str, step: &mut Step) {
        if stopping::clear(node, &mut self.pods, &self.tasks, step) {
            self.status.hurry();
        }
    }

    pub(super) fn write_status(&mut self, for_rent: &ForRent, pause: Millis, step: &mut Step) {
        let Self { submission: job, tasks, pods, batches, gate, turn, shape, prospects, status, outbox, .. } = self;
        let is_ending = tasks.has_ended() && tasks.stored_ending().is_none();
        if is_ending && outbox.as_mut().is_some_and(|outbox| outbox.holds_end(step)) {
            return;
        }
        let (batches, outlook) = (batches.as_deref(), prospects.outlook().copied());
        status.write(
            &Facts {
                job,
                tasks,
                pods,
                batches,
                gate,
                turn,
                demand: shape.demand(),
                placement: shape.placement(),
                outlook,
            },
            for_rent,
            pause,
            step,
        );
        let shown = Shown {
            is_suspended: job.spec().suspend,
            record: tasks.stored(),
            ending: tasks.stored_ending(),
            pods: pods.count(tasks.has_ended()),
        };
        if let Some((version, status)) = job.kind_mut().show(&shown, pause, step) {
            job.call(JobCall::WritePlainStatus(job.as_seen(version), Box::new(status)), step);
        }
    }
}

impl AnyJob for Job {
    fn uid(&self) -> &str {
        self.submission.uid()
    }

    fn name(&self) -> &str {
        self.submission.name()
    }

    fn namespace(&self) -> &str {
        self.submission.namespace()
    }

    fn deadline(&self) -> Option<Millis> {
        self.submission.spec().has_deadline().then_some(self.submission.deadline())
    }

    fn outlook(&self) -> Option<&Outlook> {
        self.prospects.outlook()
    }

    fn has_ended(&self) -> bool {
        self.tasks.has_ended()
    }

    fn counts(&self) -> [u32; 4] {
        self.pods.count_tasks(&self.tasks)
    }

    fn is_on_track(&self, now: Millis) -> Option<bool> {
        status::is_on_track(&self.facts(), now)
    }

    fn blocked_by(&self, now: Millis) -> Option<String> {
        status::blocked_by(&self.facts(), now)
    }

    fn left_of_max_cost(&self) -> f64 {
        self.submission.spec().max_cost.map_or(f64::INFINITY, |cap| cap - self.tasks.record().cost())
    }

    /// Admission must have accepted a dry run that was sent at that time or later.
    fn admission(&self, since: Millis) -> Admission {
        if self.is_stopped() || !self.turn.has_come() || self.gate.most_pods().is_some() {
            Admission::Unwanted
        } else if self.gate.holds_up_launches() {
            Admission::Unproven
        } else if self.gate.was_admitted_since(since) {
            Admission::Granted
        } else {
            Admission::Awaited
        }
    }

    fn stored_charge(&self, vm: &str) -> f64 {
        self.tasks.stored().open_costs.get(vm).copied().unwrap_or(0.0)
    }

    fn usage(&self) -> Option<&Usage> {
        self.tasks.record().usage.as_ref()
    }

    fn is_being_archived(&self) -> bool {
        self.outbox.is_some()
    }
}

impl Plannable for Job {
    fn request(&self) -> Request<'_> {
        self.shape.request(!self.is_stopped() || self.has_live_pods())
    }

    fn runs(&self, demand: Resources, now: Millis) -> Vec<(&str, Run)> {
        for_policy::runs(self.facts(), demand, now).collect()
    }

    fn for_policy(&self, set: TaskSet, around: &dyn Circumstances, now: Millis) -> policy::Job {
        let mut job = self.as_job(set, now);
        job.cost += around.unstored_cost(self.uid());
        if around.is_preemptible(self.namespace()) {
            job.stops_within = Some(self.submission.time_to_stop());
        }
        job
    }
}
