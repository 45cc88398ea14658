//! All that the policy is told. It holds no true run time and no future arrival.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::budget_name::BudgetName;
use super::experience::Experience;
use super::hosts::{Host, JobId, Offer, Run, Vm};
use super::job::Job;
use super::runtimes::History;
use crate::planner::{HostId, Millis, VmType};

#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub jobs: BTreeMap<JobId, Job>,
    pub hosts: BTreeMap<HostId, Host>,
    pub offers: Vec<Offer>,
    /// This and all higher IDs are free for new VMs.
    pub next_host: HostId,
    pub experience: Experience,
    pub history: Arc<History>,
    /// The weights of the namespaces whose share of the own nodes is not 1.
    pub weights: BTreeMap<Arc<str>, f64>,
    pub max_rent_per_hour: Option<f64>,
    pub budgets: RentBudgets,
    /// Rent nothing, and give everything back.
    pub draining: bool,
    /// Spares the policy a look at everything, where the driver knows that nothing else has changed.
    pub news: Option<News>,
}

/// The hosts and the jobs that have come, gone or changed since the last decision.
#[derive(Clone, Debug, Default)]
pub struct News {
    pub hosts: BTreeSet<HostId>,
    pub jobs: BTreeSet<JobId>,
}

/// The IDs that the `news` names, or with none, all that there are `now` or were `before`.
pub fn changed<A, B>(news: Option<&BTreeSet<u64>>, now: &BTreeMap<u64, A>, before: &BTreeMap<u64, B>) -> BTreeSet<u64> {
    news.cloned().unwrap_or_else(|| now.keys().chain(before.keys()).copied().collect())
}

/// A cap that many jobs share. The driver knows the calendar and the namespaces, and tells only the sums.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RentBudget {
    pub name: BudgetName,
    /// None if its spec cannot be used. It then allows nothing.
    pub per_month: Option<f64>,
    /// Charged so far this month.
    pub spent: f64,
}

impl RentBudget {
    pub fn cap(&self) -> f64 {
        self.per_month.unwrap_or(0.0)
    }
}

/// The budgets that apply to something, by their positions.
pub type Applying = Arc<[usize]>;

#[derive(Clone, Debug, Default)]
pub struct RentBudgets {
    pub all: Vec<RentBudget>,
    /// Also for the payers of VMs whose jobs have ended or are gone.
    pub by_job: Arc<BTreeMap<JobId, Applying>>,
}

impl RentBudgets {
    pub fn of(&self, job: JobId) -> &[usize] {
        self.by_job.get(&job).map_or(&[], |budgets| budgets)
    }

    /// Whether a plan for `jobs` that was made under the `earlier` budgets still stands. Spending is as it planned.
    pub(super) fn follow_from(&self, earlier: &Self, mut jobs: impl Iterator<Item = JobId>) -> bool {
        let follows = |(is, was): (&RentBudget, &RentBudget)| {
            (is.name, is.per_month) == (was.name, was.per_month) && is.spent >= was.spent - 1e-9
        };
        self.all.len() == earlier.all.len()
            && self.all.iter().zip(&earlier.all).all(follows)
            && (self.all.is_empty() || jobs.all(|job| self.of(job) == earlier.of(job)))
    }
}

impl Snapshot {
    pub fn running(&self, job: JobId) -> u32 {
        self.hosts.values().flat_map(|host| &host.runs).filter(|run| run.job == job).count() as u32
    }

    /// When the run's work should begin.
    pub fn begin_of(&self, run: &Run) -> Millis {
        run.started + self.experience.startup() + self.jobs.get(&run.job).map_or(0, |job| job.extra_startup)
    }

    /// None for a run that belongs to no job.
    pub fn declared(&self, run: &Run) -> Option<Millis> {
        self.jobs.get(&run.job)?.groups.get(run.group).map(|group| run.runtime.unwrap_or(group.runtime))
    }

    /// By position in its job.
    pub fn set_of(&self, run: &Run) -> Option<usize> {
        Some(self.jobs.get(&run.job)?.groups.get(run.group)?.set)
    }

    pub fn vms(&self) -> impl Iterator<Item = (HostId, &Host, &Vm)> {
        self.hosts.iter().filter_map(|(id, host)| Some((*id, host, host.vm.as_ref()?)))
    }

    pub fn own_nodes(&self) -> impl Iterator<Item = (HostId, &Host)> {
        self.hosts.iter().filter(|(_, host)| host.vm.is_none() && host.is_usable()).map(|(id, host)| (*id, host))
    }

    /// The catalog with only what may still be rented, and what is left under the cluster's ceiling.
    pub fn headroom(&self) -> (Vec<VmType>, f64) {
        let mut types: Vec<VmType> = self.offers.iter().map(|offer| offer.terms.clone()).collect();
        let mut rent_left = self.max_rent_per_hour.unwrap_or(f64::INFINITY);
        for (_, _, vm) in self.vms() {
            rent_left -= vm.billing.price_per_hour;
            if let Some(terms) = vm.vm_type.and_then(|index| types.get_mut(index)) {
                terms.available = terms.available.saturating_sub(1);
            }
        }
        for (terms, _) in types.iter_mut().zip(&self.offers).filter(|(_, offer)| !offer.open || self.draining) {
            terms.available = 0;
        }
        (types, rent_left)
    }
}
