//! Jobs: from their arrival to their deletion.

mod any_job;
mod backdrop;
mod bags;
mod for_policy;
mod gate;
mod guests;
mod intake;
mod job;
mod kind;
mod order;
mod orphans;
mod outbox;
mod patience;
mod placing;
mod plain_jobs;
mod pods;
mod prospects;
mod registry;
mod rota;
mod runs;
mod shape;
mod status;
mod story;
mod submission;
mod tasks;
mod turn;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use k8s_openapi::api::core::v1::Namespace;

pub use any_job::{AnyJob, Circumstances};
pub use guests::Guest;
pub use placing::HostsView;
pub use pods::launcher_image::{ARCHITECTURES, LauncherImage};
pub use pods::starting::Target;

use super::accounting::at_once::AtOnce;
use super::catalog::Catalog;
use super::change::Change;
use super::cluster::Cluster;
use super::effects::PodKey;
use super::pod::Pod;
use super::replies::JobReply;
use super::reports::Loss;
use super::step::Step;
use crate::api::burst_vm::Charge;
use crate::api::job::BagOfTasksJob;
use crate::api::plain_job::PlainJob;
use crate::api::plain_job::record::JobRecord;
use crate::api::vm_type::Catalogued;
use crate::planner::{Millis, NEVER, SECOND};
use crate::policy::{Eviction, JobId, Judge, Outlook, Preemption, Settings, Snapshot, WaitCause};
use crate::snapshot::TypeSizes;
use any_job::Plannable;
use backdrop::Backdrop;
use job::Job;
use order::Order;
use patience::{patience_among, rounded_up};
use plain_jobs::PlainJobs;
use pods::TaskPod;
use pods::preempting::Beneficiary;
use pods::results::Source;
use registry::Registry;
use runs::{Runs, WorkflowRun, is_of_a_run};
use status::ForRent;

/// Statuses of busy jobs are written about once a second, and less often when their namespace has many.
const PAUSE_PER_JOB: Millis = 25;

fn pause_among(crowd: usize) -> Millis {
    SECOND.max(crowd as Millis * PAUSE_PER_JOB)
}

#[derive(Default)]
pub struct Jobs {
    registry: Registry,
    plain_jobs: PlainJobs,
    runs: Runs,
    order: Order,
    backdrop: Backdrop,
    launcher_image: Option<Arc<LauncherImage>>,
    at_once: AtOnce,
}

impl Jobs {
    pub fn new(launcher_image: Option<LauncherImage>, has_store: bool) -> Self {
        Self {
            registry: Registry::new(has_store),
            runs: Runs::new(has_store),
            launcher_image: launcher_image.map(Into::into),
            ..Self::default()
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &dyn AnyJob> {
        self.registry.jobs().map(|job| job as &dyn AnyJob).chain(self.runs.iter().map(|run| run as &dyn AnyJob))
    }

    pub fn get(&self, id: JobId) -> Option<&dyn AnyJob> {
        if is_of_a_run(id) { Some(self.runs.get(id)?) } else { Some(self.registry.get(id)?) }
    }

    /// The policy knows by this ID the job with this UID, which pays for the VM with this Node.
    pub fn payer_on(&self, uid: &str, node: Option<&str>) -> Option<JobId> {
        self.registry.id_of(uid).or_else(|| self.runs.payer_on(uid, node))
    }

    pub fn by_uid(&self, uid: &str) -> Option<&dyn AnyJob> {
        self.get(self.registry.id_of(uid).or_else(|| self.runs.id_of(uid))?)
    }

    /// It finds the run whose pod this is, and which has pinned it.
    pub fn run_of(&self, pod: &Pod) -> Option<&dyn AnyJob> {
        Some(self.runs.of_pod(pod)?)
    }

    pub fn is_idle(&self) -> bool {
        self.to_plan().next().is_none() && !self.runs.has_arrivals()
    }

    /// It counts the pods of tools that are behind our gate, by namespace.
    pub fn gated(&self) -> HashMap<&str, u32> {
        self.runs.gated()
    }

    /// The policy must know of these. A job that has ended still holds cores until its pods have stopped.
    pub fn to_plan(&self) -> impl Iterator<Item = (JobId, &dyn Plannable)> {
        let jobs = self.registry.current().filter(|(_, job)| !job.has_ended() || job.has_live_pods());
        jobs.map(|(id, job)| (id, job as &dyn Plannable)).chain(self.runs.iter().flat_map(|run| run.live().to_plan()))
    }

    /// News that frees no core may wait this long after a pass.
    pub fn patience(&self) -> Millis {
        patience_among(self.registry.current_count() + self.runs.cohorts().count())
    }

    /// It gives the namespace and the reason of each job that has not been taken in.
    pub fn left_out(&self) -> impl Iterator<Item = (&str, &'static str)> {
        self.registry.left_out()
    }

    /// Admission has had its say on every job that wants to run.
    pub fn have_answers(&self) -> bool {
        self.registry.current().all(|(_, job)| job.is_stopped() || job.facts().gate.has_answer())
    }

    /// All pods on the node are deleted or recorded.
    pub fn is_clear(&self, node: &str, step: &mut Step) -> bool {
        self.registry.jobs().all(|job| job.is_clear(node, step))
    }

    /// A job that is gone has nowhere to store its charge; the ledger still does.
    pub fn have_stored(&self, vm: &str, charges: &[Charge]) -> bool {
        charges.iter().all(|charge| self.by_uid(&charge.uid).is_none_or(|job| job.stored_charge(vm) >= charge.cost))
    }

    pub fn observe(&mut self, change: Change<BagOfTasksJob>, step: &mut Step) {
        bags::observe(change, &mut self.registry, self.launcher_image.as_ref(), step);
    }

    pub fn observe_plain(&mut self, change: Change<PlainJob>, cluster: &Cluster, step: &mut Step) {
        self.plain_jobs.observe(change, &mut self.registry, cluster, step);
    }

    pub fn observe_record(&mut self, change: Change<JobRecord>) {
        self.runs.observe_record(&change);
        if !matches!(&change, Change::Applied(record) if record.spec.run.is_some()) {
            self.plain_jobs.observe_record(change, &mut self.registry);
        }
    }

    pub fn observe_namespace(&mut self, change: &Change<Namespace>) {
        self.runs.observe_namespace(change);
    }

    /// It says whether the change concerns only a job's task. `startup` is what pods usually take to begin.
    pub fn observe_pod(&mut self, change: &Change<Pod>, cluster: &Cluster, startup: Millis, step: &mut Step) -> bool {
        match change {
            Change::Applied(pod) => {
                if let Some((job, key)) = self.registry.named_by(pod)
                    && job.facts().pods.include(key, pod, job.uid())
                {
                    let node = pod.node().and_then(|node| cluster.node(node));
                    job.note_node_of(key, pod, cluster);
                    job.observe_pod(key, pod, Source::Watch { node, startup }, step);
                    return true;
                }
            }
            Change::Deleted { uid, last } => {
                if let Some(last) = last
                    && let Some((job, key)) = self.registry.named_by(last)
                    && job.facts().pods.get(key).and_then(TaskPod::uid) == Some(uid)
                {
                    job.note_node_of(key, last, cluster);
                    job.note_deleted_pod(key, last, step);
                }
            }
            Change::Listed(_) => {
                self.registry.jobs_mut().for_each(|job| job.forget_unlisted_pods(|uid| change.removes(uid)))
            }
        }
        self.runs.observe_pod(change, cluster, step)
    }

    pub fn take_reply(&mut self, id: JobId, mut reply: JobReply, step: &mut Step) {
        if let Some(run) = self.runs.get_mut(id) {
            return run.take_reply(id, reply, step);
        }
        let Some(job) = self.registry.get_mut(id) else { return };
        let found = if let JobReply::StatusNotWritten(_, found) = &mut reply { found.take() } else { None };
        job.take_reply(reply, step);
        found.into_iter().for_each(|found| self.observe(Change::Applied(*found), step));
    }

    /// Unless it `takes_runs`, the pods of tools are left to the scheduler.
    pub fn review(&mut self, cluster: &Cluster, catalog: &Catalog, takes_runs: bool, step: &mut Step) {
        self.runs.review(cluster, takes_runs, &mut self.at_once, step);
        if self.backdrop.note_cluster(cluster, catalog, step.now) {
            self.registry.wake_all();
        }
        self.registry.wake_due(step);
        self.registry.visit(step, |job, _, step| job.review(cluster, catalog, &mut self.at_once, step));
        self.order.review(&mut self.registry, step.now);
        let deadline_of = |job: &Job| job.facts().job.deadline();
        let mut most_urgent = NEVER;
        self.registry.visit(step, |job, _, step| {
            if !job.is_stopped() && job.gate_mut().is_awaited(step) {
                most_urgent = most_urgent.min(deadline_of(job));
            }
        });
        self.registry.visit(step, |job, _, step| {
            let is_behind = most_urgent < deadline_of(job);
            job.gate_mut().take_turn(is_behind, step);
        });
        self.registry.make_room(step);
        self.plain_jobs.review(step);
    }

    /// It takes in the stored charges of all VMs that have a record, by its UID.
    pub fn take_charges(&mut self, vms: &BTreeMap<&str, &[Charge]>) {
        for (vm, charge) in vms.iter().flat_map(|(vm, charges)| charges.iter().map(move |charge| (*vm, charge))) {
            if let Some(job) = self.registry.by_uid_mut(&charge.uid) {
                job.tasks_mut().take_charge(vm, charge.cost);
            } else if let Some(run) = self.run_mut(&charge.uid) {
                run.record_mut().take_charge(vm, charge.cost);
            }
        }
        self.runs.iter_mut().for_each(|run| run.record_mut().close_charges(|vm| !vms.contains_key(vm)));
        self.registry.each_awake(|job| job.tasks_mut().close_charges(|vm| !vms.contains_key(vm)));
    }

    pub fn place(&mut self, cluster: &Cluster, hosts: &impl HostsView) {
        placing::place(&mut self.registry, &mut self.runs, cluster, hosts);
    }

    /// It adds the caps that several of the snapshot's jobs share, after the budgets.
    pub fn share_caps(&self, snapshot: &mut Snapshot, around: &impl Circumstances) {
        self.runs.share_caps(snapshot, around);
    }

    fn run_mut(&mut self, uid: &str) -> Option<&mut WorkflowRun> {
        self.runs.get_mut(self.runs.id_of(uid)?)
    }

    /// It adds what can be said of the jobs only once the snapshot has its hosts: their batches and their hopes.
    pub fn complete(&mut self, snapshot: &mut Snapshot, settings: &Settings, now: Millis) {
        self.registry.each_awake(|job| job.pack(snapshot, now));
        self.registry.each_awake(|job| job.note_outset(snapshot, now));
        self.runs.iter_mut().for_each(|run| run.complete(snapshot, settings, now));
        let (judge, mut hopes) = (Judge::new(snapshot, settings, now), Vec::new());
        self.registry.revise_current(|job, crowd| {
            let hope = job.judge(&judge, pause_among(crowd), now);
            hopes.extend(hope.map(|hope| (job.facts().job.id(), hope)));
            hope.is_some()
        });
        for (id, hope) in hopes {
            snapshot.jobs.entry(id).and_modify(|job| job.hope = hope);
        }
    }

    /// They must be dismissed before anything but a snapshot is made.
    pub fn receive_guests(&mut self, namespace: &str, objects: Vec<BagOfTasksJob>, now: Millis) -> Result<(), String> {
        guests::receive(&mut self.registry, (namespace, objects), self.launcher_image.as_ref(), now)
    }

    pub fn dismiss_guests(
        &mut self,
        snapshot: Option<Snapshot>,
        sizes: &TypeSizes,
        now: Millis,
    ) -> Result<(Snapshot, Vec<Guest>), String> {
        guests::dismiss(&mut self.registry, snapshot, sizes, now)
    }

    pub fn as_guest(&self, namespace: &str, name: &str, snapshot: &Snapshot) -> Result<Guest, String> {
        guests::named(&self.registry, namespace, name, snapshot)
    }

    pub fn note_outlooks(&mut self, outlooks: &BTreeMap<JobId, Outlook>, now: Millis) {
        self.runs.iter_mut().for_each(|run| run.note_outlooks(outlooks, now));
        for (id, outlook) in outlooks {
            self.registry.revise(*id, |job| job.note_outlook(outlook, now));
        }
    }

    pub fn start_task(&mut self, id: JobId, group: usize, target: Target, step: &mut Step) {
        if let Some(run) = self.runs.get_mut(id) {
            return run.start_pod(id, &target, step);
        }
        let Some((job, profile)) = self.registry.get(id).map(|job| (job, job.shape().profile())) else { return };
        let is_unpinned = target.vm_type.is_none()
            && (profile.has_device_claims || job.facts().gate.avoided().is_unpinned(step.now))
            // Wherever it lands, it must not evict another job's task.
            && self.registry.current().all(|(_, other)| other.has_ended() || other.shape().profile().pod.priority >= profile.preempts_below());
        if let Some(job) = self.registry.get_mut(id) {
            job.start_task(group, target, is_unpinned, step);
        }
    }

    /// A VM is rented only on an answer from admission that is newer than the decision to rent it.
    pub fn repeat_dry_run(&mut self, id: JobId, now: Millis) {
        self.registry.get_mut(id).into_iter().for_each(|job| job.gate_mut().ask_again(now));
    }

    /// It stops the job's tasks on the node of a VM with these terms.
    pub fn evict(&mut self, id: JobId, node: Option<&str>, terms: &Catalogued, cause: Eviction, step: &mut Step) {
        self.registry.get_mut(id).into_iter().for_each(|job| job.evict(node, terms, cause, step));
        self.runs.cohort_mut(id).into_iter().zip(node).for_each(|(cohort, node)| cohort.evict(node, cause, step));
    }

    pub fn preempt(&mut self, Preemption { job, for_job, saves, .. }: Preemption, node: &str, step: &mut Step) {
        let Some(other) = self.get(for_job) else { return };
        let other = Beneficiary { namespace: other.namespace().into(), name: other.name().into(), saves };
        self.registry.get_mut(job).into_iter().for_each(|job| job.preempt(node, &other, step));
    }

    pub fn note_rent(&mut self, id: JobId) {
        self.registry.get_mut(id).into_iter().for_each(Job::note_rent);
        self.runs.get_mut(id).into_iter().for_each(WorkflowRun::note_rent);
    }

    pub fn note_pod_archived(&mut self, uid: &str, key: PodKey, loss: Option<Loss>, step: &mut Step) {
        if let Some(job) = self.registry.by_uid_mut(uid) {
            job.note_pod_archived(key, loss, step);
        }
    }

    pub fn note_end_archived(&mut self, uid: &str, is_closed: bool) {
        self.registry.by_uid_mut(uid).into_iter().for_each(|job| job.note_end_archived(is_closed));
        self.run_mut(uid).into_iter().for_each(|run| run.note_end_archived(is_closed));
    }

    pub fn forgive_type(&mut self, vm_type: &str) {
        self.registry.jobs_mut().for_each(|job| job.gate_mut().forgive_type(vm_type));
    }

    /// It stops whatever has landed on a node that is leaving, and hurries the results of what has run there.
    pub fn clear_node(&mut self, node: &str, step: &mut Step) {
        let there = Vec::from_iter(self.registry.iter().filter(|(_, job)| job.has_pod_on(node)).map(|(id, _)| id));
        for id in there {
            self.registry.get_mut(id).into_iter().for_each(|job| job.clear(node, step));
        }
    }

    /// It names the jobs that others of their namespace wait behind.
    fn names_ahead(&self) -> BTreeMap<JobId, String> {
        let ahead = |job: &Job| match job.outlook()?.wait?.cause {
            WaitCause::Job(id) => Some((id, self.get(id)?.name().into())),
            _ => None,
        };
        self.registry.awake().filter_map(ahead).collect()
    }

    /// It is the last step of a pass.
    pub fn write_statuses(&mut self, sizes: TypeSizes, stoppages: String, step: &mut Step) {
        let mut for_rent = ForRent { sizes, stoppages, ..ForRent::default() };
        let pause = pause_among(self.runs.iter().filter(|run| !run.has_ended()).count());
        let others = std::mem::replace(&mut step.wake_at, NEVER);
        self.runs.iter_mut().for_each(|run| run.write_status(&for_rent.stoppages, pause, step));
        step.wake_at = others.min(rounded_up(step.wake_at, self.patience()));
        if self.backdrop.note_rent(&for_rent) {
            self.registry.wake_all();
        }
        for_rent.jobs_ahead = self.names_ahead();
        self.registry.visit(step, |job, crowd, step| {
            if !self.order.delays(job.facts().job.id(), step) {
                job.write_status(&for_rent, pause_among(crowd), step);
            }
        });
        self.registry.let_sleep();
    }
}
