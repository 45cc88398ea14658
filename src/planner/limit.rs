//! Bounds on what runs at once, which any number of tasks may share.

use std::collections::BTreeMap;

pub type HostId = u64;
/// Hosts that count together under a limit.
pub type Domain = u64;

/// A host, as limits know it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    pub id: HostId,
    pub vm_type: Option<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Cluster,
    /// A host's domain is its ID.
    Host,
    /// A VM that is not listed is in its type's domain. The limit does not bind where there is none.
    Zone {
        hosts: BTreeMap<HostId, Domain>,
        types: BTreeMap<usize, Domain>,
    },
}

/// A bound on the tasks that run at once in each domain.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Limit {
    /// For people to read. The tasks of all jobs with a limit of this name count together.
    pub name: String,
    pub scope: Scope,
    pub most: i64,
    /// What one of this job's tasks takes.
    pub each: i64,
    /// Makes `most` a skew: a bound on the lead over the emptiest domain, once there are this many.
    pub least_domains: Option<usize>,
    /// What other pods take. Each domain of own nodes that counts towards a skew is listed.
    pub others: BTreeMap<Domain, i64>,
    /// The job states it for itself, so nothing that happens in the cluster lifts it.
    pub is_own: bool,
}

/// What one task takes of the limit at this position in a problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub limit: usize,
    pub each: i64,
}

impl Limit {
    /// How the name of a quota's limit begins.
    pub const QUOTA: &str = "the ResourceQuota";
    /// The same for a resource that hosts have.
    pub const RESOURCE: &str = "the resource";

    pub fn one_in(scope: Scope, name: String) -> Self {
        Self { name, scope, most: 1, each: 1, least_domains: None, others: BTreeMap::new(), is_own: false }
    }

    pub fn domain_of(&self, place: Place) -> Option<Domain> {
        match &self.scope {
            Scope::Cluster => Some(0),
            Scope::Host => Some(place.id),
            Scope::Zone { hosts, types } => hosts.get(&place.id).or_else(|| types.get(&place.vm_type?)).copied(),
        }
    }

    pub fn others_in(&self, domain: Domain) -> i64 {
        self.others.get(&domain).copied().unwrap_or(0)
    }

    /// What `most` counts from, given what each domain holds.
    pub fn floor(&self, held: impl Iterator<Item = i64>) -> i64 {
        let (domains, least) = held.fold((0, i64::MAX), |(domains, least), held| (domains + 1, least.min(held)));
        if self.least_domains.is_some_and(|needed| domains >= needed.max(1)) { least } else { 0 }
    }
}
