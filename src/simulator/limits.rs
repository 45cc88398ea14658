//! What the API server and the scheduler would let start. It shares no bookkeeping with the policy that it checks.

use std::collections::{BTreeMap, BTreeSet};

use crate::planner::Place;
use crate::policy::{Domain, Host, HostId, Job, Limit, Snapshot, TaskSet};

/// What tasks take of each limit, by its name, in each domain.
#[derive(Default)]
pub struct Taken(BTreeMap<String, BTreeMap<Domain, i64>>);

impl Taken {
    pub fn in_snapshot(snapshot: &Snapshot) -> Self {
        let mut taken = Self::default();
        if snapshot.jobs.values().flat_map(|job| &job.sets).any(|set| !set.placement.limits.is_empty()) {
            for (id, host) in &snapshot.hosts {
                let sets = host.runs.iter().filter_map(|run| Some(snapshot.jobs.get(&run.job)?.set_of(run.group)));
                sets.for_each(|set| taken.count(set, host.place(*id), 1));
            }
        }
        taken
    }

    /// Counts a task that starts, or with a `sign` of -1, one that ends.
    pub fn count(&mut self, set: &TaskSet, place: Place, sign: i64) {
        for limit in &set.placement.limits {
            if let Some(domain) = limit.domain_of(place) {
                let taken = self.0.entry(limit.name.clone()).or_default().entry(domain).or_default();
                *taken = taken.saturating_add(sign * limit.each);
            }
        }
    }

    /// The first limit that one more task there would break.
    pub fn in_the_way<'a>(&self, snapshot: &Snapshot, job: &Job, set: &'a TaskSet, place: Place) -> Option<&'a Limit> {
        set.placement.limits.iter().find(|limit| {
            let Some(domain) = limit.domain_of(place) else { return false };
            let floor = limit.least_domains.map_or(0, |_| {
                limit.floor(domains(snapshot, job, set, limit).into_iter().map(|domain| self.held(limit, domain)))
            });
            self.held(limit, domain).saturating_add(limit.each) - floor > limit.most
        })
    }

    fn held(&self, limit: &Limit, domain: Domain) -> i64 {
        let taken = self.0.get(&limit.name).and_then(|domains| domains.get(&domain));
        limit.others_in(domain).saturating_add(*taken.unwrap_or(&0))
    }
}

/// A VM that the job may not use does not count towards a skew, or another job's rent would hold this one back.
fn domains(snapshot: &Snapshot, job: &Job, set: &TaskSet, limit: &Limit) -> BTreeSet<Domain> {
    let is_usable = |id: HostId, host: &Host| host.open && job.may_use_vms() && set.fits_host(id, host);
    let vms = snapshot.vms().filter(|(id, host, _)| is_usable(*id, host));
    vms.filter_map(|(id, host, _)| limit.domain_of(host.place(id))).chain(limit.others.keys().copied()).collect()
}
