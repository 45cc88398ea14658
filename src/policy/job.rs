//! A job, as the policy knows it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::groups::Groups;
use super::hosts::{Host, JobId, Offer};
use super::runtimes::{Evidence, Histogram, History, Workload};
use super::waiting::Waiting;
use crate::planner::{HostId, Limit, Millis, Resources, Scope, VmType};

#[derive(Clone, Debug)]
pub struct Job {
    pub submitted: Millis,
    pub deadline: Millis,
    /// It aims to end by this time, as far as it can, for the sake of work that the policy is not shown.
    pub handover: Millis,
    /// The job is stopped at this time, so no VM is rented for tasks that would end later.
    pub cut_off: Millis,
    pub workload: Workload,
    /// Each group is in one of these.
    pub sets: Vec<TaskSet>,
    pub groups: Groups,
    pub waiting: Waiting,
    pub max_cost: Option<f64>,
    /// Charged so far.
    pub cost: f64,
    pub hope: Hope,
    /// Set while the cluster refuses the job's pods: no more than this many may start, and nothing is rented.
    pub start_limit: Option<u32>,
    /// Its pods cannot be made for a moment. It is planned as usual, but no task starts.
    pub is_paused: bool,
    /// Its pods have yet to show that they start on what it has. It is planned as usual, but no VM is launched for it.
    pub awaits_proof: bool,
    /// Its tasks only fail, so it gets a VM only while it pays for fewer than this.
    pub most_vms: Option<u32>,
    /// None of its tasks starts, and nothing is rented for it, until these jobs have succeeded.
    pub after: Vec<JobId>,
    /// Set if its tasks may be stopped for other jobs. They then take this long to go.
    pub stops_within: Option<Millis>,
    /// How much longer than the cluster's usual its pods take to start.
    pub extra_startup: Millis,
    /// Of its finished tasks.
    pub errors: Histogram,
    /// The same tasks' times on the scale, if its groups declare different ones.
    pub times: Histogram,
}

/// What some of a job's tasks each take, and where they may run.
#[derive(Clone, Debug, PartialEq)]
pub struct TaskSet {
    pub demand: Resources,
    pub placement: Arc<Placement>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Placement {
    pub barred_hosts: BTreeSet<HostId>,
    /// By position in the offers.
    pub barred_types: BTreeSet<usize>,
    /// VMs that the job may use although it may rent no more of their type.
    pub kept_vms: BTreeSet<HostId>,
    /// The job rents these only when no more can be had of the `preferred_types` that fit it.
    pub fallback_types: BTreeSet<usize>,
    pub preferred_types: BTreeSet<usize>,
    pub limits: Vec<Limit>,
    /// What has barred hosts or types, in words, selectors and tolerations aside.
    pub obstacles: BTreeSet<String>,
    /// Why each of the barred types is barred, as a clause about the type.
    pub type_causes: BTreeMap<usize, String>,
}

/// Sets with the same key fit the same hosts and types.
pub type PlacesKey<'a> = (Resources, &'a BTreeSet<HostId>, &'a BTreeSet<usize>, &'a BTreeSet<HostId>);

/// Whether the deadline could be met at all. Where there is a time, it is the earliest that the job should finish.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Hope {
    #[default]
    Possible,
    /// Its run time is unknown, or seems too long but may not be. It rents for a few tasks, which will show.
    Unproven(Option<Millis>),
    /// Even the shortest run times that the evidence allows are too long. It rents nothing.
    Hopeless(Millis),
}

impl Hope {
    pub fn earliest_finish(self) -> Option<Millis> {
        match self {
            Self::Possible => None,
            Self::Unproven(finish) => finish,
            Self::Hopeless(finish) => Some(finish),
        }
    }
}

impl TaskSet {
    pub fn fits_host(&self, id: HostId, host: &Host) -> bool {
        let vm_type = host.vm.as_ref().and_then(|vm| vm.vm_type);
        host.capacity.holds(&self.demand)
            && !self.placement.barred_hosts.contains(&id)
            && vm_type.is_none_or(|vm_type| {
                !self.placement.barred_types.contains(&vm_type) || self.placement.kept_vms.contains(&id)
            })
    }

    pub fn fits_type(&self, index: usize, offer: &Offer) -> bool {
        offer.terms.capacity.holds(&self.demand) && !self.placement.barred_types.contains(&index)
    }

    /// Gives the types that it keeps off for now. `types` has what is left to rent of each.
    pub fn shunned_types(&self, offers: &[Offer], types: &[VmType], rent_left: f64) -> Option<&BTreeSet<usize>> {
        let is_left = |at: &usize| types[*at].available > 0 && types[*at].billing.price_per_hour <= rent_left;
        let Placement { preferred_types, fallback_types, .. } = &*self.placement;
        preferred_types.iter().any(|at| is_left(at) && self.fits_type(*at, &offers[*at])).then_some(fallback_types)
    }

    pub fn places_key(&self) -> PlacesKey<'_> {
        (self.demand, &self.placement.barred_hosts, &self.placement.barred_types, &self.placement.kept_vms)
    }

    /// How many of its tasks a host of this size can run at once.
    pub fn most_on(&self, capacity: &Resources) -> usize {
        let limits = self.placement.limits.iter().filter(|limit| limit.scope == Scope::Host && limit.each > 0);
        limits.map(|limit| (limit.most / limit.each).max(1) as usize).fold(capacity.copies_of(&self.demand), usize::min)
    }

    /// How many tasks the chosen limits on the whole cluster let run at once.
    pub fn most_at_once(&self, is_chosen: impl Fn(&Limit) -> bool) -> i64 {
        let pooled = self.placement.limits.iter().filter(|limit| limit.scope == Scope::Cluster && limit.each > 0);
        pooled.filter(|limit| is_chosen(limit)).map(|limit| limit.most / limit.each).min().unwrap_or(i64::MAX)
    }
}

impl Job {
    pub fn set_of(&self, group: usize) -> &TaskSet {
        &self.sets[self.groups[group].set]
    }

    pub fn waiting_tasks(&self) -> u32 {
        self.waiting.total()
    }

    pub fn measured(&self) -> u32 {
        self.errors.weight().round() as u32
    }

    pub fn is_hopeless(&self) -> bool {
        matches!(self.hope, Hope::Hopeless(_))
    }

    pub fn is_unproven(&self) -> bool {
        matches!(self.hope, Hope::Unproven(_))
    }

    pub fn may_use_vms(&self) -> bool {
        !self.is_hopeless() && self.start_limit.is_none() && self.max_cost != Some(0.0)
    }

    pub fn evidence<'a>(&'a self, running: &'a [(f64, f64)]) -> Evidence<'a> {
        let (typical, is_declared, is_varied) =
            (self.groups.typical(), self.groups.are_declared(), self.groups.are_varied());
        Evidence { typical, is_declared, is_varied, errors: &self.errors, times: &self.times, running }
    }

    /// Enters a job that has ended. `finish` is None if its end says nothing of margins.
    pub fn teach(&self, history: &mut History, finish: Option<Millis>, risk: f64) {
        history.learn_runs(&self.workload, &self.evidence(&[]));
        // No margin would have saved a job that could not rent freely.
        let was_free = self.may_use_vms() && self.max_cost.is_none() && !self.is_unproven();
        if let Some(was_met) = finish.map(|finish| finish <= self.deadline).filter(|was_met| *was_met || was_free) {
            history.learn_deadline(&self.workload.namespace, was_met, risk);
        }
    }
}
