//! The live pods of a run, in cohorts, and those that are still to come.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::cohort::{Cohort, Likeness, Orders};
use super::hidden::{self, Hidden};
use super::outline;
use crate::api::run::{MOST_STEPS, RunSpec};
use crate::controller::jobs::any_job::Plannable;
use crate::controller::jobs::shape::Shape;
use crate::controller::reports::{Measurement, Report};
use crate::controller::step::Step;
use crate::planner::{Millis, Resources};
use crate::policy::{JobId, TaskSet, Workload};

/// A run's ID has so many low bits clear. They number its hidden steps, and then its cohorts.
pub const ID_BITS: u32 = 32;
/// Each is a job to the policy, so this bounds the time of a plan.
pub const MOST_COHORTS: usize = 500;
/// A cohort begins with the evidence of up to so many earlier pods of its step: the longest, and others of the mean.
const EARLIER_PODS: u32 = 12;
/// A run that is planned whole keeps this share of its window in hand, for its tool's pauses and for what differs.
const IN_HAND: Millis = 10;

pub struct Live {
    run_id: JobId,
    cohorts: BTreeMap<JobId, Cohort>,
    opened: u32,
    /// This earlier run foretells the hidden pods.
    model: Option<Arc<RunSpec>>,
    hidden: BTreeMap<JobId, Hidden>,
}

fn own_handover(run: &RunSpec) -> Millis {
    let deadline = run.deadline.as_millisecond();
    deadline - (deadline - run.started.as_millisecond()).max(0) / IN_HAND
}

impl Live {
    pub fn new(run_id: JobId) -> Self {
        Self { run_id, cohorts: BTreeMap::new(), opened: 0, model: None, hidden: BTreeMap::new() }
    }

    pub fn cohorts(&self) -> impl Iterator<Item = &Cohort> {
        self.cohorts.values()
    }

    pub fn cohorts_mut(&mut self) -> impl Iterator<Item = &mut Cohort> {
        self.cohorts.values_mut()
    }

    pub fn get_mut(&mut self, id: JobId) -> Option<&mut Cohort> {
        self.cohorts.get_mut(&id)
    }

    pub fn pods(&self) -> u32 {
        self.cohorts().map(Cohort::live).sum()
    }

    pub fn waiting(&self) -> u32 {
        self.cohorts().map(Cohort::waiting).sum()
    }

    pub fn to_plan(&self) -> impl Iterator<Item = (JobId, &dyn Plannable)> {
        let hidden = self.hidden.iter().map(|(id, hidden)| (*id, hidden as &dyn Plannable));
        hidden.chain(self.cohorts.iter().map(|(id, cohort)| (*id, cohort as &dyn Plannable)))
    }

    pub fn model(&self) -> Option<&RunSpec> {
        self.model.as_deref()
    }

    pub fn take_model(&mut self, model: Option<Arc<RunSpec>>) {
        self.model = model;
    }

    /// There is no number on a first run.
    pub fn foretold(&self) -> Option<u32> {
        self.model.as_ref().map(|_| self.hidden.values().map(Hidden::pods).sum())
    }

    /// It finds or opens the cohort for a pod that was `created` then. There is none if the run has too many.
    pub fn cohort_for(
        &mut self,
        likeness: Likeness,
        shape: Shape,
        created: Millis,
        run: &RunSpec,
    ) -> Option<&mut Cohort> {
        if let Some(id) = self.cohorts.values().rfind(|cohort| *cohort.likeness() == likeness).map(Cohort::id) {
            return self.get_mut(id);
        } else if self.cohorts.len() >= MOST_COHORTS {
            return None;
        }
        self.opened = self.opened.wrapping_add(1) % (u32::MAX >> 1);
        let id = self.run_id + MOST_STEPS as JobId + 1 + JobId::from(self.opened);
        let name = format!("{}/{}/{:?}", run.workflow, likeness.step(), likeness.declared());
        let workload = Workload::new(shape.profile().pod.namespace.as_str().into(), Some(&name), "", None);
        // Pods that come while others still wait are of their stage.
        let waiting = self.cohorts().filter(|cohort| cohort.waiting() > 0);
        let stage_began = waiting.map(Cohort::stage_began).fold(created, Millis::min);
        let mut cohort = Cohort::new(id, likeness, workload, shape, (created, stage_began));
        if let Some(so_far) = outline::step(run, cohort.step()) {
            cohort.measure(so_far.runtime, so_far.succeeded.min(EARLIER_PODS).saturating_sub(1));
            cohort.measure(so_far.longest, so_far.succeeded.min(1));
        }
        Some(self.cohorts.entry(id).or_insert(cohort))
    }

    /// A cohort with no pod left teaches the history its run times.
    pub fn close_empty(&mut self, step: &mut Step) {
        for (_, cohort) in self.cohorts.extract_if(.., |_, cohort| cohort.live() == 0) {
            let job = cohort.as_job(TaskSet { demand: Resources::default(), placement: Arc::default() }, step.now);
            if job.measured() > 0 {
                step.report(Report::Measured(Measurement::JobEnded { job: Box::new(job), completed_at: None }));
            }
        }
    }

    /// It says by when each cohort must end, and works out what is hidden.
    pub fn give_orders(&mut self, run: &RunSpec, may_start: bool) {
        let deadline = run.deadline.as_millisecond();
        for cohort in self.cohorts.values_mut() {
            let is_foretold = self.model.as_ref().is_some_and(|model| outline::step(model, cohort.step()).is_some());
            // Whatever follows an unknown stage gets as much time as that, so any number of them have some.
            let half_way = cohort.stage_began() + (deadline - cohort.stage_began()) / 2;
            let handover = if is_foretold { own_handover(run) } else { half_way.min(deadline) };
            cohort.take_orders(Orders { deadline, handover, may_start, is_for_own_nodes: run.max_cost == Some(0.0) });
        }
        let foretell =
            |model: &RunSpec| hidden::foretell(model, run, &self.cohorts, self.run_id + 1, own_handover(run));
        self.hidden = self.model.as_deref().filter(|_| !self.cohorts.is_empty()).map(foretell).unwrap_or_default();
    }
}
