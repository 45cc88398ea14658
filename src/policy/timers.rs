//! A time for each host, of which the earliest are found at once.

use std::collections::{BTreeMap, BTreeSet};

use crate::planner::{HostId, Millis, NEVER};

#[derive(Default)]
pub struct Timers {
    by_host: BTreeMap<HostId, Millis>,
    by_time: BTreeSet<(Millis, HostId)>,
}

impl Timers {
    pub fn set(&mut self, host: HostId, time: Millis) {
        let earlier = if time < NEVER { self.by_host.insert(host, time) } else { self.by_host.remove(&host) };
        if earlier != Some(time) {
            earlier.into_iter().for_each(|earlier| _ = self.by_time.remove(&(earlier, host)));
            self.by_time.extend((time < NEVER).then_some((time, host)));
        }
    }

    pub fn next(&self) -> Millis {
        self.by_time.first().map_or(NEVER, |(time, _)| *time)
    }

    pub fn due(&self, now: Millis) -> impl Iterator<Item = HostId> {
        self.by_time.range(..=(now, HostId::MAX)).map(|(_, host)| *host)
    }
}
