//! Jobs: from their arrival to their deletion.

#[allow(dead_code, unused_imports)]
mod kind;

#[allow(dead_code, unused_imports)]
mod submission;

#[allow(dead_code, unused_imports)]
mod tasks;

#[allow(dead_code, unused_imports)]
mod gate;

#[allow(dead_code, unused_imports)]
mod shape;

#[allow(dead_code, unused_imports)]
mod pods;

mod admission;
mod arrival;
mod blockers;
mod cleanup;
mod edits;
mod faults;
mod for_policy;
mod intake;
mod job;
mod job_rules;
mod launching;
mod manifest;
mod mirror;
mod pending;
mod per_pod;
mod placing;
mod plain;
mod plain_status;
mod planning;
mod proof;
mod refusals;
mod results;
mod review;
mod run_results;
mod runs;
mod start_queue;
mod starting;
mod status;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use kube::{Resource, ResourceExt};
use tracing::warn;

pub use job::Job;
pub use placing::HostsView;
pub use starting::Target;

use super::change::{Change, is_newer};
use super::cluster::Cluster;
use super::effects::{Effect, Event, PodKey};
use super::pod::Pod;
use super::replies::JobReply;
use super::reports::Report;
use super::step::Step;
use crate::api::burst_vm::Charge;
use crate::api::job::BagOfTasksJob;
use crate::api::plain_job::record::JobRecord;
use crate::api::profile::Profile;
use crate::api::vm_type::Catalogued;
use crate::planner::{Millis, SECOND};
use crate::policy::JobId;
use intake::{Intake, Usage};

/// Statuses of busy jobs are written about once a second, and less often when their namespace has many.
const PAUSE_PER_JOB: Millis = 25;

#[derive(Default)]
pub struct Jobs {
    /// Oldest first.
    by_id: BTreeMap<JobId, Job>,
    ids: HashMap<String, JobId>,
    /// By namespace, and by what their pods' names begin with.
    by_stem: HashMap<(String, String), JobId>,
    next_id: JobId,
    intake: Intake,
    launcher_image: Option<Arc<str>>,
    /// The records of plain Jobs that have not been taken in, by the Job's UID.
    unclaimed: HashMap<String, JobRecord>,
}

impl Jobs {
    pub fn new(launcher_image: Option<&str>) -> Self {
        Self { launcher_image: launcher_image.map(Into::into), ..Self::default() }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Job> {
        self.by_id.values()
    }

    pub fn get(&self, id: JobId) -> Option<&Job> {
        self.by_id.get(&id)
    }

    pub fn id_of(&self, uid: &str) -> Option<JobId> {
        self.ids.get(uid).copied()
    }

    pub fn by_uid(&self, uid: &str) -> Option<&Job> {
        self.get(self.id_of(uid)?)
    }

    fn by_uid_mut(&mut self, uid: &str) -> Option<&mut Job> {
        self.by_id.get_mut(self.ids.get(uid)?)
    }

    /// Whether admission has had its say on every job that wants to run.
    pub fn have_answers(&self) -> bool {
        self.iter().all(|job| job.is_stopped() || job.blockers.has_answer())
    }

    /// Whether all pods on the node are deleted or recorded.
    pub fn is_clear(&self, node: &str) -> bool {
        self.iter().all(|job| job.is_clear_of(node))
    }

    /// A job that is gone has nowhere to store its charge; the ledger still does.
    pub fn have_stored(&self, vm: &str, charges: &[Charge]) -> bool {
        let stored = |job: &Job| job.stored_record.open_costs.get(vm).copied().unwrap_or(0.0);
        charges.iter().all(|charge| self.by_uid(&charge.uid).is_none_or(|job| stored(job) >= charge.cost))
    }

    pub fn observe(&mut self, change: Change<BagOfTasksJob>, step: &mut Step) {
        match change {
            Change::Applied(object) if object.metadata.deletion_timestamp.is_none() => self.apply(&object, step),
            gone => self.remove(&gone, "BagOfTasksJob", step),
        }
    }

    /// `change` is from the watch of this kind, and says that jobs are gone or going.
    fn remove<K: Resource>(&mut self, change: &Change<K>, kind: &str, step: &mut Step) {
        let gone: Vec<String> = match change {
            Change::Applied(object) => object.uid().into_iter().collect(),
            Change::Deleted { uid, .. } => vec![uid.clone()],
            listed => {
                self.intake.forget(kind, |uid| listed.removes(uid));
                let of_kind = self.iter().filter(|job| job.reference.kind.as_deref() == Some(kind));
                of_kind.map(|job| job.uid.clone()).filter(|uid| listed.removes(uid)).collect()
            }
        };
        for uid in gone.iter().filter(|uid| !self.ids.contains_key(*uid)) {
            self.intake.forget(kind, |held| held == uid);
        }
        for job in gone.iter().filter_map(|uid| self.by_id.remove(&self.ids.remove(uid)?)) {
            self.intake.recount(&job.namespace, job.usage, Usage::default());
            self.by_stem.remove(&(job.namespace.clone(), manifest::stem(&job)));
            // The garbage collector deletes its pods. Until then they are another workload.
            for (uid, node) in job.live_pods().filter_map(|(_, pod)| pod.uid.clone().zip(pod.node.clone())) {
                step.report(Report::PodDisowned {
                    uid,
                    node,
                    pod: Box::new(Profile { requests: job.demand.clone(), ..job.profile.pod.clone() }),
                });
            }
        }
    }

    fn apply(&mut self, object: &BagOfTasksJob, step: &mut Step) {
        let uid = object.uid().unwrap_or_default();
        if let Some(job) = self.by_uid_mut(&uid) {
            if is_newer(&object.metadata.resource_version, &job.version)
                && let Err(invalid) = job.update(object, step)
            {
                let message = format!("The edit is ignored: {invalid}");
                step.emit(Effect::Event(Event::warning(object.object_ref(&()), "InvalidSpec", &message)));
            }
            return;
        }
        match Job::new(self.next_id, object, self.launcher_image.as_ref()) {
            Ok(_) if !self.intake.admits(object, step) => {}
            Ok(job) => self.insert(job),
            Err(invalid) => {
                warn!(namespace = object.namespace(), job = object.name_any(), %invalid, "cannot run the job");
                status::reject(object, &invalid, step);
            }
        }
    }

    fn insert(&mut self, mut job: Job) {
        job.shed();
        self.intake.recount(&job.namespace, Usage::default(), job.usage);
        self.ids.insert(job.uid.clone(), self.next_id);
        self.by_stem.insert((job.namespace.clone(), manifest::stem(&job)), self.next_id);
        self.by_id.insert(self.next_id, job);
        self.next_id += 1;
    }

    /// The job and the task that a pod is named for.
    fn named_by(&mut self, pod: &Pod) -> Option<(&mut Job, PodKey)> {
        let (stem, key) = pod.task()?;
        let job = self.by_id.get_mut(self.by_stem.get(&(pod.namespace()?, stem.to_owned()))?)?;
        (key.0 < job.total()).then_some((job, key))
    }

    /// Says whether the change concerns only a job's task. `startup` is what pods usually take to begin.
    pub fn observe_pod(&mut self, change: &Change<Pod>, cluster: &Cluster, startup: Millis, step: &mut Step) -> bool {
        match change {
            Change::Applied(pod) => {
                if let Some((job, key)) = self.named_by(pod).filter(|(job, key)| job.owns(*key, pod)) {
                    let speed = pod.node().and_then(|node| cluster.node(node)).map(|node| node.speed);
                    job.observe_pod(key, pod, results::Source::Watch { speed, startup }, step);
                    return true;
                }
            }
            Change::Deleted { uid, last } => {
                if let Some(last) = last
                    && let Some((job, key)) = self.named_by(last)
                    && job.pods.get(&key).is_some_and(|known| known.uid.as_ref() == Some(uid))
                {
                    job.note_deleted_pod(key, last, step.now);
                }
            }
            Change::Listed(_) => self.by_id.values_mut().for_each(|job| job.forget_pods(|uid| change.removes(uid))),
        }
        false
    }

    pub fn take_reply(&mut self, id: JobId, reply: JobReply, step: &mut Step) {
        let Some(job) = self.by_id.get_mut(&id) else { return };
        match reply {
            JobReply::DryRun(admitted) => job.note_dry_run(admitted, step),
            JobReply::PodStarted(key, pod, failure) => job.note_start(key, pod.as_deref(), failure, step),
            JobReply::PodRead(key, found) => job.note_cleanup(key, found.map(Some), step),
            JobReply::PodDeleted(key, deleted) => job.note_cleanup(key, deleted.map(|()| None), step),
            JobReply::StatusWritten(version) => job.note_status_written(version, step),
            JobReply::StatusNotWritten(failure, found) => {
                job.note_status_failure(&failure, step);
                found.into_iter().for_each(|found| self.observe(Change::Applied(*found), step));
            }
            JobReply::PlainStatusWritten(written) => {
                if let Some(mirror) = &mut job.mirror {
                    mirror.note_written(written, step);
                }
            }
            JobReply::Deleted(deleted) => job.note_deletion(deleted.is_ok(), step),
        }
    }

    /// Ends jobs, gives up pods that will not run, deletes those that are done with, and asks admission.
    pub fn review(&mut self, cluster: &Cluster, boot_of: impl Fn(&str) -> Option<Millis>, step: &mut Step) {
        for job in self.by_id.values_mut() {
            job.follow_job_rules(step);
            job.end_if_due(step);
            job.review_live_pods(cluster, step);
            job.review_pending_pods(cluster, &boot_of, step);
            job.wake_for_retries(step);
            job.clean_up_pods(cluster, step);
            job.mark_taken();
            job.dry_run_if_due(step);
            job.delete_if_expired(step);
            job.shed().into_iter().for_each(|before| self.intake.recount(&job.namespace, before, job.usage));
        }
        let awaited = self.by_id.values_mut().filter_map(|job| job.awaited_deadline(step)).min();
        self.by_id.values_mut().for_each(|job| job.take_turn(awaited, step));
        self.intake.call_next(step);
    }

    /// Takes in the stored charges of all VMs that have a record, by its UID.
    pub fn take_charges(&mut self, vms: &BTreeMap<&str, &[Charge]>) {
        for (vm, charge) in vms.iter().flat_map(|(vm, charges)| charges.iter().map(move |charge| (*vm, charge))) {
            if let Some(job) = self.by_uid_mut(&charge.uid)
                && charge.cost > job.record.open_costs.get(vm).copied().unwrap_or(0.0)
            {
                job.record.open_costs.insert(vm.to_owned(), charge.cost);
            }
        }
        for job in self.by_id.values_mut() {
            for (_, cost) in job.record.open_costs.extract_if(.., |vm, _| !vms.contains_key(vm.as_str())) {
                job.record.closed_cost += cost;
            }
        }
    }

    pub fn start_task(&mut self, id: JobId, group: usize, target: Target, step: &mut Step) {
        let Some(job) = self.get(id) else { return };
        let is_unpinned = !target.is_vm
            && (job.profile.has_device_claims || job.blockers.is_unpinned(step.now))
            // Wherever it lands, it must not evict another job's task.
            && self.iter().all(|other| other.has_ended() || other.profile.pod.priority >= job.profile.preempts_below());
        self.by_id.entry(id).and_modify(|job| job.start_task(group, target, is_unpinned, step));
    }

    /// A VM is rented only on an answer from admission that is newer than the decision to rent it.
    pub fn repeat_dry_run(&mut self, id: JobId, now: Millis) {
        if let Some(job) = self.by_id.get_mut(&id) {
            job.blockers.wanted_after = now;
        }
    }

    /// Stops the job's tasks on the node of a VM with these terms.
    pub fn evict(&mut self, id: JobId, node: Option<&str>, terms: &Catalogued, step: &mut Step) {
        if let Some(job) = self.by_id.get_mut(&id) {
            job.evict(node, terms, step);
        }
    }

    pub fn forgive_type(&mut self, vm_type: &str) {
        self.by_id.values_mut().for_each(|job| job.blockers.forgive_type(vm_type));
    }

    /// Stops whatever has landed on a node that is leaving, and hurries the results of what has run there.
    pub fn clear_node(&mut self, node: &str, step: &mut Step) {
        self.by_id.values_mut().for_each(|job| job.clear(node, step));
    }

    /// `no_rent` tells of what cannot be rented now.
    pub fn write_statuses(&mut self, no_rent: &str, step: &mut Step) {
        let pause = |namespace: &str| SECOND.max(self.intake.unfinished_in(namespace) as Millis * PAUSE_PER_JOB);
        for job in self.by_id.values_mut() {
            job.write_status(no_rent, pause(&job.namespace), step);
            job.write_mirror(pause(&job.namespace), step);
        }
    }
}
