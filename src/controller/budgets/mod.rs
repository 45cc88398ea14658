//! RentBudgets: whom each covers, and what it has left.
//!
//! A budget keeps no sum of its own. Each pass adds it up from the ledger and the VMs, so it is as safe from a crash
//! as they are, and making it again changes nothing.

mod budget;
mod selection;
mod usage;

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use k8s_openapi::api::core::v1::Namespace;
use kube::ResourceExt;

use super::accounting::ledger::Ledger;
use super::accounting::members::{Members, Standing};
use super::accounting::savings::OTHERS;
use super::change::Change;
use super::cluster::Cluster;
use super::jobs::Jobs;
use super::replies::Failure;
use super::reports::Measurement;
use super::step::Step;
use super::vms::Vms;
use crate::api::rent_budget::{BudgetStatus, RentBudget};
use crate::month;
use crate::planner::{Millis, SECOND};
use crate::policy::{Applying, JobId, Outlook, RentBudgets, Risk, Snapshot};
use budget::Budget;
use selection::Selection;
use usage::Usage;

/// Statuses of busy budgets are written about once a second, and less often when there are many.
const PAUSE_PER_BUDGET: Millis = 25;

#[derive(Default)]
pub struct Budgets {
    /// Their order gives their positions.
    by_name: BTreeMap<String, Budget>,
    selection: Selection,
    /// These budgets still cover namespaces which are gone.
    of_deleted: HashMap<String, Applying>,
    /// A budget last held back a job of each namespace at this time.
    held_back: HashMap<String, Millis>,
}

struct StandingWith<'a> {
    budget: usize,
    selection: &'a Selection,
    usage: &'a BTreeMap<&'a str, Usage>,
}

impl Standing for StandingWith<'_> {
    fn is_selected(&self, namespace: &str) -> Option<bool> {
        self.selection.of(namespace).map(|applying| applying.binary_search(&self.budget).is_ok())
    }

    fn spent(&self, namespace: &str) -> Option<f64> {
        self.usage.get(namespace).map(|usage| usage.spent)
    }
}

impl Budgets {
    pub fn iter(&self) -> impl Iterator<Item = &Budget> {
        self.by_name.values()
    }

    pub fn observe(&mut self, change: Change<RentBudget>) {
        let Change::Applied(object) = change else {
            self.by_name.retain(|_, budget| !change.removes(budget.uid()));
            return self.selection.forget_all();
        };
        let (name, uid) = (object.name_any(), object.uid().unwrap_or_default());
        let is_reselected = match self.by_name.get_mut(&name).filter(|known| known.uid() == uid) {
            Some(known) => known.update(object),
            None => {
                self.by_name.insert(name, Budget::new(object));
                true
            }
        };
        if is_reselected {
            self.selection.forget_all();
        }
    }

    pub fn observe_namespace(&mut self, change: &Change<Namespace>) {
        match change {
            Change::Applied(namespace) => self.selection.forget(namespace.name_any()),
            Change::Deleted { last: Some(namespace), .. } => {
                self.held_back.remove(&namespace.name_any());
                self.selection.forget(namespace.name_any());
            }
            _ => self.selection.forget_all(),
        }
    }

    /// Adds up each budget. Returns the members that have changed, by their budgets' names, for the ledger.
    /// There is no `ledger` while it is damaged, and then nothing is known to be left of any budget.
    pub fn review(
        &mut self,
        cluster: &Cluster,
        jobs: &Jobs,
        vms: &Vms,
        ledger: Option<&Ledger>,
        step: &mut Step,
    ) -> Vec<(String, Members)> {
        if self.by_name.is_empty() {
            return Vec::new();
        }
        step.wake_by(month::end(step.now));
        self.selection.refresh(&Vec::from_iter(self.by_name.values().map(Budget::terms)), cluster);
        let Some(ledger) = ledger else {
            self.by_name.values_mut().for_each(|budget| budget.set_usage(None));
            return Vec::new();
        };
        let month = month::name(step.now);
        let usage = usage::by_namespace(&month, ledger, jobs, vms);
        let (mut active, mut deleted) = (vec![Vec::new(); self.by_name.len()], Vec::new());
        for namespace in usage.keys().copied() {
            match self.selection.of(namespace) {
                Some(applying) => applying.iter().for_each(|budget| active[*budget].push(namespace)),
                None => deleted.push((namespace, Vec::new())),
            }
        }
        let (mut changed, no_members) = (Vec::new(), Members::default());
        for ((position, budget), mut covered) in self.by_name.values_mut().enumerate().zip(active) {
            let stored = ledger.members(budget.name()).unwrap_or(&no_members);
            let standing = StandingWith { budget: position, selection: &self.selection, usage: &usage };
            let members = stored.updated(&month, budget.selector_digest(), &covered, &standing);
            for (namespace, applying) in &mut deleted {
                if members.has(namespace) || budget.terms().selects_name(namespace) {
                    applying.push(position);
                    covered.push(namespace);
                }
            }
            let former = members.former().filter(|(namespace, _)| !covered.contains(namespace));
            let mut used = Usage { spent: former.fold(0.0, |sum, (_, spent)| sum + spent), held: 0.0 };
            for Usage { spent, held } in covered.iter().filter_map(|namespace| usage.get(namespace)) {
                used = Usage { spent: used.spent + spent, held: used.held + held };
            }
            budget.set_usage(Some(used));
            // An invalid selector covers more than was meant, which must not outlast it.
            if let Cow::Owned(members) = members
                && budget.is_valid()
            {
                changed.push((budget.name().to_owned(), members));
            }
        }
        self.of_deleted = deleted.into_iter().map(|(name, applying)| (name.to_owned(), applying.into())).collect();
        changed
    }

    /// Gives what the tightest budget of the namespace has left, as last reviewed.
    pub fn left_for(&self, namespace: &str) -> f64 {
        let applying = self.selection.of(namespace).or_else(|| self.of_deleted.get(namespace));
        let applies = |position: &usize| applying.is_none_or(|applying| applying.contains(position));
        let budgets = self.iter().enumerate().filter(|(position, _)| applies(position));
        budgets.map(|(_, budget)| budget.left()).fold(f64::INFINITY, f64::min)
    }

    /// Says whether a budget's selector tells this namespace by its name from those that the ledger has summed.
    pub fn single_out(&self, namespace: &str) -> bool {
        self.iter().any(|budget| budget.terms().selects_name(namespace) != budget.terms().selects_name(OTHERS))
    }

    /// Adds the budgets, as last reviewed. `payers` are those of the snapshot's VMs, with their namespaces.
    pub fn fill<'a>(&self, snapshot: &mut Snapshot, payers: impl Iterator<Item = (JobId, &'a str)>) {
        if self.by_name.is_empty() {
            return;
        }
        let mut by_job = BTreeMap::new();
        let mut enter = |job: JobId, namespace: &str| {
            let applying = self.selection.of(namespace).or_else(|| self.of_deleted.get(namespace));
            by_job.extend(applying.filter(|applying| !applying.is_empty()).map(|applying| (job, applying.clone())));
        };
        payers.for_each(|(job, namespace)| enter(job, namespace));
        for (id, job) in &mut snapshot.jobs {
            enter(*id, &job.workload.namespace);
            // The watch has yet to show its namespace, and so which budgets apply.
            if self.selection.of(&job.workload.namespace).is_none() {
                job.start_limit = Some(0);
            }
        }
        let all = self.iter().map(Budget::for_policy).collect();
        snapshot.budgets = RentBudgets { all, by_job: Arc::new(by_job) };
    }

    pub fn note_outlooks(&mut self, outlooks: &BTreeMap<JobId, Outlook>, jobs: &Jobs, now: Millis) {
        let stopped = outlooks.iter().filter(|(_, outlook)| matches!(outlook.risk, Some(Risk::RentBudget { .. })));
        self.held_back.extend(stopped.filter_map(|(id, _)| Some((jobs.get(*id)?.namespace().to_owned(), now))));
    }

    /// No margin would have saved a job that a budget made late, so its end must not widen them.
    pub fn excuse(&self, mut measurement: Measurement) -> Measurement {
        if let Measurement::JobEnded { job, completed_at } = &mut measurement
            && self.held_back.get(&*job.workload.namespace).is_some_and(|when| *when >= job.submitted)
        {
            completed_at.take_if(|finish| *finish > job.deadline);
        }
        measurement
    }

    pub fn write_statuses(&mut self, step: &mut Step) {
        if self.by_name.is_empty() {
            return;
        }
        let month = month::name(step.now);
        for (position, budget) in self.by_name.values_mut().enumerate() {
            budget.write_status(&month, self.selection.count(position), step);
        }
    }

    pub fn take_reply(&mut self, name: &str, uid: &str, written: Result<BudgetStatus, Failure>, step: &mut Step) {
        let pause = SECOND.max(self.by_name.len() as Millis * PAUSE_PER_BUDGET);
        if let Some(budget) = self.by_name.get_mut(name).filter(|budget| budget.uid() == uid) {
            budget.note_status(written, pause, step);
        }
    }
}
