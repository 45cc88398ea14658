//! The jobs that have been taken in, by ID, UID and the names of their pods.
//!
//! Whoever gets a job to change wakes it, so no part has to say that it has changed one.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use kube::{Resource, ResourceExt};

use super::any_job::AnyJob;
use super::intake::{Intake, Usage};
use super::job::Job;
use super::patience::{patience_among, rounded_up};
use super::rota::Rota;
use crate::api::job::{BagOfTasksJob, JobSpec};
use crate::controller::change::Change;
use crate::controller::effects::PodKey;
use crate::controller::pod::Pod;
use crate::controller::step::Step;
use crate::planner::{Millis, NEVER};
use crate::policy::JobId;

#[derive(Default)]
pub struct Registry {
    /// The oldest comes first. Each has what its namespace is counted as using for it.
    by_id: BTreeMap<JobId, (Job, Usage)>,
    rota: Rota,
    /// These are all but the jobs that have ended and sleep.
    current: BTreeSet<JobId>,
    ids: HashMap<String, JobId>,
    /// The key is a namespace, and what a job's pods' names begin with.
    by_stem: HashMap<(String, String), JobId>,
    next_id: JobId,
    intake: Intake,
    has_store: bool,
    /// The bags with these UIDs, in these namespaces, cannot be used.
    invalid: HashMap<String, String>,
}

fn stems_of(job: &Job) -> [(String, String); 2] {
    [job.facts().job.pod_stem(), job.facts().job.stem()].map(|stem| (job.namespace().into(), stem))
}

fn usage_of(job: &Job) -> Usage {
    Usage::of(job.facts().job.spec(), job.has_ended())
}

impl Registry {
    pub fn new(has_store: bool) -> Self {
        Self { has_store, ..Self::default() }
    }

    pub fn next_id(&self) -> JobId {
        self.next_id
    }

    pub fn iter(&self) -> impl Iterator<Item = (JobId, &Job)> {
        self.by_id.iter().map(|(id, (job, _))| (*id, job))
    }

    pub fn jobs(&self) -> impl Iterator<Item = &Job> {
        self.by_id.values().map(|(job, _)| job)
    }

    /// It leaves out most jobs that have ended, and no other.
    pub fn current(&self) -> impl Iterator<Item = (JobId, &Job)> {
        self.current.iter().filter_map(|id| Some((*id, self.get(*id)?)))
    }

    pub fn awake(&self) -> impl Iterator<Item = &Job> {
        self.rota.awake().filter_map(|id| self.get(id))
    }

    /// It wakes them all, so it is for what seldom happens.
    pub fn jobs_mut(&mut self) -> impl Iterator<Item = &mut Job> {
        self.wake_all();
        self.by_id.values_mut().map(|(job, _)| job)
    }

    /// It is for a step of a pass that needs no alarm.
    pub fn each_awake(&mut self, mut look: impl FnMut(&mut Job)) {
        for id in self.rota.awake() {
            self.by_id.get_mut(&id).into_iter().for_each(|(job, _)| look(job));
        }
    }

    /// It takes the jobs that are awake through a step of a pass, and notes when each wants the next. Each comes with
    /// the number of unfinished jobs in its namespace.
    pub fn visit(&mut self, step: &mut Step, mut look: impl FnMut(&mut Job, usize, &mut Step)) {
        let patience = self.patience();
        for (id, alarm) in self.rota.awake_with_alarms() {
            let Some((job, _)) = self.by_id.get_mut(&id) else { continue };
            let others = std::mem::replace(&mut step.wake_at, NEVER);
            look(job, self.intake.unfinished_in(job.namespace()), step);
            let asked = std::mem::replace(&mut step.wake_at, others);
            *alarm = asked.min(*alarm);
            step.wake_by(if job.has_live_pods() { asked } else { rounded_up(asked, patience) });
        }
    }

    pub fn get(&self, id: JobId) -> Option<&Job> {
        self.by_id.get(&id).map(|(job, _)| job)
    }

    pub fn get_mut(&mut self, id: JobId) -> Option<&mut Job> {
        let (job, _) = self.by_id.get_mut(&id)?;
        self.rota.wake(id);
        self.current.insert(id);
        Some(job)
    }

    /// It wakes the job only if `change` says that it has made one.
    pub fn revise(&mut self, id: JobId, change: impl FnOnce(&mut Job) -> bool) {
        if self.by_id.get_mut(&id).is_some_and(|(job, _)| change(job)) {
            self.wake(id);
        }
    }

    /// It does the same for all current jobs. Each comes with the number of unfinished jobs in its namespace.
    pub fn revise_current(&mut self, mut change: impl FnMut(&mut Job, usize) -> bool) {
        for id in &self.current {
            let Some((job, _)) = self.by_id.get_mut(id) else { continue };
            if change(job, self.intake.unfinished_in(job.namespace())) {
                self.rota.wake(*id);
            }
        }
    }

    fn wake(&mut self, id: JobId) {
        self.rota.wake(id);
        self.current.insert(id);
    }

    pub fn wake_all(&mut self) {
        self.by_id.keys().for_each(|id| self.rota.wake(*id));
        self.current.extend(self.by_id.keys());
    }

    /// It begins a pass.
    pub fn wake_due(&mut self, step: &mut Step) {
        self.rota.due(step.now).into_iter().for_each(|id| self.wake(id));
        step.wake_by(rounded_up(self.rota.next_alarm(), self.patience()));
    }

    /// It ends a pass.
    pub fn let_sleep(&mut self) {
        self.rota.retire(|id| {
            let job = self.by_id.get(&id).map(|(job, _)| job).filter(|job| job.may_sleep());
            if job.is_some_and(Job::has_ended) {
                self.current.remove(&id);
            }
            job.is_some()
        });
    }

    pub fn current_count(&self) -> usize {
        self.current.len()
    }

    fn patience(&self) -> Millis {
        patience_among(self.current_count())
    }

    pub fn id_of(&self, uid: &str) -> Option<JobId> {
        self.ids.get(uid).copied()
    }

    pub fn by_uid_mut(&mut self, uid: &str) -> Option<&mut Job> {
        self.get_mut(self.id_of(uid)?)
    }

    /// It returns the job and the task that a pod is named for.
    pub fn named_by(&mut self, pod: &Pod) -> Option<(&mut Job, PodKey)> {
        let (stem, key) = pod.task()?;
        let job = self.get_mut(*self.by_stem.get(&(pod.namespace()?, stem.to_owned()))?)?;
        (key.0 < job.facts().tasks.list().total()).then_some((job, key))
    }

    /// It says whether the job's namespace has room for it now. The job must have the next ID.
    pub fn admit(&mut self, mut job: Job, object: &BagOfTasksJob, step: &mut Step) -> bool {
        self.invalid.remove(job.uid());
        if !self.intake.admits(object, step) {
            return false;
        }
        if self.has_store {
            job.begin_archiving(object.labels());
        }
        job.shed();
        let usage = usage_of(&job);
        self.intake.recount(job.namespace(), Usage::default(), usage);
        self.ids.insert(job.uid().into(), self.next_id);
        self.by_stem.extend(stems_of(&job).map(|stem| (stem, self.next_id)));
        self.by_id.insert(self.next_id, (job, usage));
        self.wake(self.next_id);
        self.next_id += 1;
        true
    }

    /// It names the limit that the job's namespace would pass if the job had this spec.
    pub fn limit_passed_by(&self, id: JobId, spec: &JobSpec) -> Option<String> {
        let (job, usage) = self.by_id.get(&id)?;
        self.intake.limit_passed_by(job.namespace(), *usage, Usage::of(spec, false))
    }

    /// The job has been edited.
    pub fn recount(&mut self, id: JobId) {
        if let Some((job, usage)) = self.by_id.get_mut(&id) {
            self.intake.recount(job.namespace(), std::mem::replace(usage, usage_of(job)), *usage);
        }
    }

    /// A guest has an ID that no job has been given yet, and counts against no limit.
    pub fn seat_guest(&mut self, job: Job) {
        self.wake(job.facts().job.id());
        self.by_id.insert(job.facts().job.id(), (job, Usage::default()));
    }

    pub fn take_guests(&mut self) -> Vec<Job> {
        self.current.split_off(&self.next_id).into_iter().for_each(|id| self.rota.forget(id));
        self.by_id.split_off(&self.next_id).into_values().map(|(job, _)| job).collect()
    }

    pub fn note_invalid(&mut self, bag: &BagOfTasksJob) {
        self.invalid.insert(bag.uid().unwrap_or_default(), bag.namespace().unwrap_or_default());
    }

    /// It gives the namespace and the reason of each job that has not been taken in.
    pub fn left_out(&self) -> impl Iterator<Item = (&str, &'static str)> {
        self.invalid.values().map(|namespace| (namespace.as_str(), "InvalidSpec")).chain(self.intake.waiting())
    }

    /// Jobs that have ended make room for those that wait.
    pub fn make_room(&mut self, step: &mut Step) {
        for id in self.rota.awake() {
            if let Some((job, usage)) = self.by_id.get_mut(&id)
                && job.shed()
            {
                self.intake.recount(job.namespace(), std::mem::replace(usage, usage_of(job)), *usage);
            }
        }
        self.intake.call_next(step);
    }

    /// `change` is from the watch of this kind of object, and says that jobs are gone or going.
    pub fn remove<K: Resource>(&mut self, change: &Change<K>, kind: &str, step: &mut Step) {
        let gone: Vec<String> = match change {
            Change::Applied(object) => object.uid().into_iter().collect(),
            Change::Deleted { uid, .. } => vec![uid.clone()],
            listed => {
                self.intake.forget(kind, |uid| listed.removes(uid));
                self.invalid.retain(|uid, _| kind != "BagOfTasksJob" || !listed.removes(uid));
                let of_kind = self.jobs().filter(|job| job.facts().job.reference().kind.as_deref() == Some(kind));
                of_kind.map(|job| job.uid().to_owned()).filter(|uid| listed.removes(uid)).collect()
            }
        };
        for uid in gone.iter().filter(|uid| !self.ids.contains_key(*uid)) {
            self.intake.forget(kind, |held| held == uid);
            self.invalid.remove(uid);
        }
        for (mut job, usage) in gone.iter().filter_map(|uid| self.by_id.remove(&self.ids.remove(uid)?)) {
            self.rota.forget(job.facts().job.id());
            self.current.remove(&job.facts().job.id());
            job.note_gone(step);
            self.intake.recount(job.namespace(), usage, Usage::default());
            stems_of(&job).iter().for_each(|stem| _ = self.by_stem.remove(stem));
        }
    }
}
