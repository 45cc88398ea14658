//! A resource that the planner's vectors have no place for, as a limit on each host.

use super::job::Placement;
use super::snapshot::Snapshot;
use crate::planner::{Limit, Scope};

impl Placement {
    /// Each task takes `each` of the resource. The hosts and offers in `stock` have it in the place of CPU.
    pub fn limit_by_resource(&mut self, resource: &str, each: i64, stock: &Snapshot) {
        let hosts: Vec<_> = stock.hosts.iter().map(|(id, host)| (*id, host.capacity.milli_cpus())).collect();
        let types: Vec<_> = stock.offers.iter().map(|offer| offer.terms.capacity.milli_cpus()).collect();
        self.barred_hosts.extend(hosts.iter().filter(|(_, has)| *has < each).map(|(host, _)| *host));
        self.barred_types.extend((0..types.len()).filter(|position| types[*position] < each));
        // A new VM is planned to have the most that any type has. Once it is rented, its own amount counts.
        let most = types.iter().copied().max().unwrap_or(0);
        let others = hosts.iter().map(|(host, has)| (*host, most - has)).collect();
        let name = format!("{} {resource}", Limit::RESOURCE);
        self.limits.push(Limit { most, each, others, ..Limit::one_in(Scope::Host, name) });
    }
}
