//! How much of each limit the running tasks take.

use std::collections::{BTreeMap, BTreeSet};

use crate::policy::snapshot::{Domain, Host, HostId, Job, JobId, Limit, Snapshot};

pub struct Occupancy<'a> {
    snapshot: &'a Snapshot,
    /// By the limit's name.
    taken: BTreeMap<(&'a str, Domain), i64>,
    /// For each job's limits on skew: what the emptiest domain holds.
    floors: BTreeMap<(JobId, &'a str), i64>,
}

impl<'a> Occupancy<'a> {
    pub fn new(snapshot: &'a Snapshot) -> Self {
        let mut occupancy = Self { snapshot, taken: BTreeMap::new(), floors: BTreeMap::new() };
        if snapshot.jobs.values().any(|job| !job.placement.limits.is_empty()) {
            for (id, host) in &snapshot.hosts {
                host.runs.iter().for_each(|run| occupancy.count(run.job, *id, host));
            }
            occupancy.find_floors();
        }
        occupancy
    }

    /// Starting a task may then let another start that could not.
    pub fn has_skews(&self) -> bool {
        !self.floors.is_empty()
    }

    pub fn admits(&self, job: JobId, id: HostId, host: &Host) -> bool {
        self.limits_of(job).iter().all(|limit| {
            let floor = self.floors.get(&(job, limit.name.as_str())).unwrap_or(&0);
            let has_room = |domain| self.held(limit, domain).saturating_add(limit.each) - floor <= limit.most;
            limit.domain_of(id, host).is_none_or(has_room)
        })
    }

    pub fn add(&mut self, job: JobId, id: HostId, host: &Host) {
        self.count(job, id, host);
        if self.limits_of(job).iter().any(|limit| limit.least_domains.is_some()) {
            self.find_floors();
        }
    }

    fn limits_of(&self, job: JobId) -> &'a [Limit] {
        self.snapshot.jobs.get(&job).map_or(&[], |job| &job.placement.limits)
    }

    fn held(&self, limit: &Limit, domain: Domain) -> i64 {
        limit.others_in(domain).saturating_add(*self.taken.get(&(limit.name.as_str(), domain)).unwrap_or(&0))
    }

    fn count(&mut self, job: JobId, id: HostId, host: &Host) {
        for limit in self.limits_of(job) {
            if let Some(domain) = limit.domain_of(id, host) {
                let taken = self.taken.entry((&limit.name, domain)).or_default();
                *taken = taken.saturating_add(limit.each);
            }
        }
    }

    fn find_floors(&mut self) {
        for (id, job) in &self.snapshot.jobs {
            for limit in job.placement.limits.iter().filter(|limit| limit.least_domains.is_some()) {
                let held = self.domains(job, limit).into_iter().map(|domain| self.held(limit, domain));
                self.floors.insert((*id, &limit.name), limit.floor(held));
            }
        }
    }

    /// A VM that the job may not use does not count, or another job's rent would hold this one back.
    fn domains(&self, job: &Job, limit: &Limit) -> BTreeSet<Domain> {
        let vms =
            self.snapshot.vms().filter(|(id, host, _)| host.open && job.may_use_vms() && job.fits_host(*id, host));
        vms.filter_map(|(id, host, _)| limit.domain_of(id, host)).chain(limit.others.keys().copied()).collect()
    }
}
