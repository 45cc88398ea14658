//! A model of plain Jobs under a node autoscaler: any task without a core gets a VM at once.

use std::collections::BTreeMap;

use crate::planner::{Millis, NEVER, Resources};
use crate::policy::{Action, Decision, Host, HostId, Snapshot};

pub struct Eager {
    /// Rented wherever it fits and its cap allows.
    favourite: usize,
    idle_timeout: Millis,
    idle_since: BTreeMap<HostId, Millis>,
}

impl Eager {
    pub fn new(favourite: usize, idle_timeout: Millis) -> Self {
        Self { favourite, idle_timeout, idle_since: BTreeMap::new() }
    }

    pub fn decide(&mut self, snapshot: &Snapshot, now: Millis) -> Decision {
        let mut decision = Decision { wake_at: NEVER, ..Decision::default() };
        let usable = snapshot.hosts.iter().filter(|(_, host)| host.is_usable());
        let mut rooms: Vec<(HostId, &Host, Resources)> = usable.map(|(id, host)| (*id, host, host.free())).collect();
        rooms.retain(|(.., free)| free.milli_cpus() > 0);
        rooms.sort_by_key(|(_, host, _)| !host.open);
        let (mut types, mut rent_left) = snapshot.headroom();
        let mut launched: Vec<(usize, Resources)> = Vec::new();
        for (id, job) in &snapshot.jobs {
            let (mut room, mut fresh) = (0, 0);
            for group in job.waiting_groups().flat_map(|(group, count)| std::iter::repeat_n(group, count as usize)) {
                room += rooms[room..]
                    .iter()
                    .take_while(|(id, host, free)| !(free.holds(&job.demand) && job.fits_host(*id, host)))
                    .count();
                if let Some((host_id, host, free)) = rooms.get_mut(room) {
                    *free -= job.demand;
                    decision.actions.extend(host.open.then_some(Action::Start { job: *id, group, host: *host_id }));
                    continue;
                }
                let fits = |vm_type: usize| job.fits_type(vm_type, &snapshot.offers[vm_type]);
                fresh += launched[fresh..]
                    .iter()
                    .take_while(|(vm_type, free)| !(free.holds(&job.demand) && fits(*vm_type)))
                    .count();
                if fresh == launched.len() {
                    let is_allowed = |&index: &usize| {
                        fits(index) && types[index].available > 0 && types[index].billing.price_per_hour <= rent_left
                    };
                    let Some(vm_type) = (self.favourite..types.len()).chain(0..self.favourite).find(is_allowed) else {
                        break;
                    };
                    types[vm_type].available -= 1;
                    rent_left -= types[vm_type].billing.price_per_hour;
                    let host = snapshot.next_host + launched.len() as HostId;
                    decision.actions.push(Action::Launch { host, vm_type, until: now, payers: vec![(*id, 1.0)] });
                    launched.push((vm_type, types[vm_type].capacity));
                }
                launched[fresh].1 -= job.demand;
            }
        }
        let idle = rooms.iter().filter(|(_, host, free)| host.vm.is_some() && host.open && *free == host.capacity);
        self.idle_since = idle.map(|(id, ..)| (*id, self.idle_since.get(id).copied().unwrap_or(now))).collect();
        for (host, since) in &self.idle_since {
            if since + self.idle_timeout <= now {
                decision.actions.push(Action::Release { host: *host });
            } else {
                decision.wake_at = decision.wake_at.min(since + self.idle_timeout);
            }
        }
        decision
    }
}
