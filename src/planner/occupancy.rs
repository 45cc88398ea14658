//! How much of each limit is taken at one moment. Plans and dispatch both start tasks by it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Claim, Domain, Limit, Millis, Place, Scope};

pub struct Occupancy {
    limits: Arc<[Limit]>,
    counts: Vec<Count>,
    /// For limits on the whole cluster: from when room is kept for an urgent task that has no host yet, and how much.
    reserved: BTreeMap<usize, Vec<(Millis, i64)>>,
}

#[derive(Default)]
struct Count {
    taken: BTreeMap<Domain, i64>,
    /// For a skew: the domains that VMs add, and what the emptiest domain holds.
    rented: BTreeSet<Domain>,
    floor: i64,
}

impl Occupancy {
    pub fn new(limits: Arc<[Limit]>) -> Self {
        let counts = limits.iter().map(|_| Count::default()).collect();
        let mut occupancy = Self { limits, counts, reserved: BTreeMap::new() };
        (0..occupancy.limits.len()).for_each(|limit| occupancy.find_floor(limit));
        occupancy
    }

    /// Counts a task that starts, or with a `sign` of -1, one that ends.
    pub fn count(&mut self, claims: &[Claim], place: Place, sign: i64) {
        for claim in claims {
            let Some(domain) = self.limits[claim.limit].domain_of(place) else { continue };
            let taken = self.counts[claim.limit].taken.entry(domain).or_default();
            *taken = taken.saturating_add(sign * claim.each);
            self.find_floor(claim.limit);
        }
    }

    /// Names the VMs that count towards a skew.
    pub fn spread_over(&mut self, limit: usize, vms: impl Iterator<Item = Place>) {
        self.counts[limit].rented = vms.filter_map(|vm| self.limits[limit].domain_of(vm)).collect();
        self.find_floor(limit);
    }

    /// Whether a task that would end at `finish` may start there.
    pub fn admits(&self, claims: &[Claim], place: Place, finish: Millis) -> bool {
        claims.iter().all(|claim| {
            let reserved = self.reserved.get(&claim.limit).into_iter().flatten().filter(|(from, _)| *from < finish);
            let wanted = reserved.fold(claim.each, |sum, (_, amount)| sum.saturating_add(*amount));
            self.limits[claim.limit].domain_of(place).is_none_or(|domain| wanted <= self.room(claim.limit, domain))
        })
    }

    /// How many more such tasks the limits on the whole cluster allow.
    pub fn tasks_left(&self, claims: &[Claim]) -> i64 {
        let left = self.pooled(claims).map(|claim| self.room(claim.limit, 0) / claim.each);
        left.min().unwrap_or(i64::MAX).max(0)
    }

    /// Keeps room for tasks that must start by a time, so that less urgent ones do not take it past then.
    pub fn reserve(&mut self, claims: &[Claim], from: Millis, tasks: u32) {
        let is_shared = |claim: &&Claim| !self.limits[claim.limit].is_own;
        // Tasks that their own limit holds back need no room under the others.
        let own = self.pooled(claims).filter(|claim| !is_shared(claim));
        let tasks = own.map(|claim| self.room(claim.limit, 0) / claim.each).fold(tasks.into(), i64::min);
        for claim in Vec::from_iter(self.pooled(claims).filter(is_shared).filter(|_| tasks > 0)) {
            self.reserved.entry(claim.limit).or_default().push((from, claim.each.saturating_mul(tasks)));
        }
    }

    pub fn clear_reservations(&mut self) {
        self.reserved.clear();
    }

    fn pooled<'a>(&self, claims: &'a [Claim]) -> impl Iterator<Item = &'a Claim> {
        claims.iter().filter(|claim| claim.each > 0 && self.limits[claim.limit].scope == Scope::Cluster)
    }

    fn held(&self, limit: usize, domain: Domain) -> i64 {
        self.limits[limit].others_in(domain).saturating_add(*self.counts[limit].taken.get(&domain).unwrap_or(&0))
    }

    fn room(&self, limit: usize, domain: Domain) -> i64 {
        self.limits[limit].most.saturating_add(self.counts[limit].floor).saturating_sub(self.held(limit, domain))
    }

    fn find_floor(&mut self, at: usize) {
        let limit = &self.limits[at];
        if limit.least_domains.is_some() {
            let rented = self.counts[at].rented.iter().filter(|domain| !limit.others.contains_key(domain));
            self.counts[at].floor = limit.floor(limit.others.keys().chain(rented).map(|domain| self.held(at, *domain)));
        }
    }
}
