//! Runs: the pods that workflow tools make. The tool owns them, and the controller only says when and where they start.

mod cohort;
mod following;
mod hidden;
mod intake;
mod live;
mod names;
mod outline;
mod patch;
mod pod;
mod registry;
mod results;
mod run;
mod starts;
mod status;
mod stored;
mod strays;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use k8s_openapi::api::core::v1::Namespace;
use kube::Resource;

pub use cohort::Cohort;
pub use registry::is_of_a_run;
pub use run::WorkflowRun;

use super::any_job::{AnyJob, Circumstances};
use crate::api::plain_job::record::JobRecord;
use crate::api::run::{is_own_task, pin_of};
use crate::controller::accounting::at_once::AtOnce;
use crate::controller::change::Change;
use crate::controller::cluster::Cluster;
use crate::controller::pod::Pod;
use crate::controller::step::Step;
use crate::policy::{BudgetName, JobId, RentBudget, Snapshot};
use following::Seat;
use intake::Intake;
use registry::Registry;
use strays::Strays;

#[derive(Default)]
pub struct Runs {
    registry: Registry,
    intake: Intake,
    strays: Strays,
    /// These are the live pods of all runs, by their UIDs.
    seats: BTreeMap<String, Seat>,
    /// From then on, a pod that says it has been pinned is believed only if it was seen behind the gate.
    has_listed: bool,
}

impl Runs {
    pub fn new(has_store: bool) -> Self {
        Self { intake: Intake::new(has_store), ..Self::default() }
    }

    pub fn iter(&self) -> impl Iterator<Item = &WorkflowRun> {
        self.registry.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut WorkflowRun> {
        self.registry.iter_mut()
    }

    pub fn cohorts(&self) -> impl Iterator<Item = &Cohort> {
        self.iter().flat_map(|run| run.live().cohorts())
    }

    pub fn get(&self, id: JobId) -> Option<&WorkflowRun> {
        self.registry.get(id)
    }

    pub fn get_mut(&mut self, id: JobId) -> Option<&mut WorkflowRun> {
        self.registry.get_mut(id)
    }

    pub fn cohort_mut(&mut self, id: JobId) -> Option<&mut Cohort> {
        self.get_mut(id)?.live_mut().get_mut(id)
    }

    pub fn id_of(&self, uid: &str) -> Option<JobId> {
        self.registry.id_of(uid)
    }

    /// A VM's bill names a run. The policy must find there one of the run's cohorts that it is for.
    pub fn payer_on(&self, uid: &str, node: Option<&str>) -> Option<JobId> {
        let run = self.get(self.id_of(uid)?)?;
        let there = run.live().cohorts().find(|cohort| cohort.pinned().any(|pod| Some(pod.node()) == node));
        Some(there.or(run.live().cohorts().max_by_key(|cohort| cohort.waiting())).map_or(run.id(), Cohort::id))
    }

    /// It finds the run that has pinned the pod.
    pub fn of_pod(&self, pod: &Pod) -> Option<&WorkflowRun> {
        let (record, number) = pin_of(&pod.metadata).filter(|_| !pod.has_our_gate())?;
        let run = self.get(self.registry.with_record(pod.metadata.namespace.as_ref()?, record)?)?;
        let is_seated = pod.metadata.uid.as_ref().is_some_and(|uid| self.seats.contains_key(uid));
        (is_seated || (pod.has_ended() && run.results().record().is_settled(number))).then_some(run)
    }

    pub fn has_arrivals(&self) -> bool {
        self.intake.has_arrivals()
    }

    /// It counts the pods behind our gate that are no tasks of ours, by namespace.
    pub fn gated(&self) -> HashMap<&str, u32> {
        let mut gated: HashMap<&str, u32> = HashMap::new();
        let loose = self.intake.namespaces().chain(self.strays.namespaces()).map(|namespace| (namespace, 1));
        for (namespace, pods) in self.iter().map(|run| (run.namespace(), run.live().waiting())).chain(loose) {
            *gated.entry(namespace).or_default() += pods;
        }
        gated
    }

    pub fn observe_namespace(&mut self, change: &Change<Namespace>) {
        self.intake.observe_namespace(change);
    }

    pub fn observe_record(&mut self, change: &Change<JobRecord>) {
        if let Some(run) = self.registry.observe_record(change).filter(|_| self.intake.has_store()) {
            run.begin_archiving();
        }
    }

    /// It says whether the change concerns only a run's live pod.
    pub fn observe_pod(&mut self, change: &Change<Pod>, cluster: &Cluster, step: &mut Step) -> bool {
        let gone = match change {
            Change::Applied(pod) => return self.observe_applied(pod, cluster, step),
            Change::Deleted { uid, last } => {
                last.iter()
                    .filter(|last| last.has_ended())
                    .for_each(|last| _ = self.observe_applied(last, cluster, step));
                self.intake.forget(uid);
                self.strays.forget(uid);
                Vec::from_iter(self.seats.remove(uid))
            }
            Change::Listed(_) => {
                self.has_listed = true;
                self.intake.forget_all(|uid| change.removes(uid));
                self.strays.forget_all(|uid| change.removes(uid));
                self.seats.extract_if(.., |uid, _| change.removes(uid)).map(|(_, seat)| seat).collect()
            }
        };
        for seat in gone {
            self.get_mut(seat.0).into_iter().for_each(|run| following::note_gone(run.parts(), seat, step.now));
        }
        false
    }

    fn observe_applied(&mut self, pod: &Pod, cluster: &Cluster, step: &mut Step) -> bool {
        let uid = pod.metadata.uid.as_deref().unwrap_or_default();
        if let Some(&seat) = self.seats.get(uid) {
            let run = self.registry.get_mut(seat.0);
            if run.is_some_and(|run| following::observe(run.parts(), seat, pod, cluster, step)) {
                return true;
            }
            self.seats.remove(uid);
        }
        let is_waiting = pod.has_our_gate() && pod.metadata.deletion_timestamp.is_none() && !pod.has_ended();
        if is_waiting && !is_own_task(&pod.metadata) {
            let is_new = !self.strays.has(uid);
            is_new.then(|| self.intake.add(uid, pod));
            return is_new;
        }
        self.intake.forget(uid);
        self.strays.forget(uid);
        let may_be_ours = !self.has_listed && !pod.has_our_gate();
        let seat = may_be_ours.then(|| self.intake.adopt(pod, &mut self.registry, cluster, step.now)).flatten();
        self.seats.extend(seat.map(|seat| (uid.to_owned(), seat)));
        seat.is_some()
    }

    /// Unless runs are wanted, every pod that waits is left to the scheduler.
    pub fn review(&mut self, cluster: &Cluster, is_wanted: bool, at_once: &mut AtOnce, step: &mut Step) {
        for (uid, pod) in self.intake.take_arrivals(!is_wanted) {
            match is_wanted.then(|| self.intake.admit(&pod, &mut self.registry, step.now)) {
                Some(Ok(seat)) => _ = self.seats.insert(uid, seat),
                refused => self.strays.add(pod.object_ref(&()), refused.and_then(Result::err).as_ref(), step),
            }
        }
        self.registry.find_models();
        for run in self.registry.iter_mut().filter(|run| !run.has_ended() || run.is_being_archived()) {
            for (pod, refusal) in run.review(cluster, (is_wanted, at_once), step) {
                pod.uid.iter().for_each(|uid| _ = self.seats.remove(uid));
                self.strays.add(pod, refusal.as_ref(), step);
            }
        }
        self.strays.review(step);
        self.registry.tidy(step);
    }

    /// The parts of a run share its `max-cost`, as the jobs of a team share a budget.
    pub fn share_caps(&self, snapshot: &mut Snapshot, around: &impl Circumstances) {
        for run in self.iter().filter(|run| run.live().pods() > 0) {
            let Some(cap) = run.spec().max_cost.filter(|cap| *cap > 0.0) else { continue };
            let (position, by_job) = (snapshot.budgets.all.len(), Arc::make_mut(&mut snapshot.budgets.by_job));
            for (id, _) in run.live().to_plan() {
                let applying = by_job.entry(id).or_default();
                *applying = applying.iter().copied().chain([position]).collect();
            }
            let spent = run.results().record().cost() + around.unstored_cost(run.uid());
            snapshot.budgets.all.push(RentBudget { name: BudgetName::OF_A_RUN, per_month: Some(cap), spent });
        }
    }
}
