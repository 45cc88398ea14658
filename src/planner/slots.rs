use super::{Host, Millis, Resources};

/// When a host's resources come free for good, earliest first.
///
/// For one-core tasks these are the paper's cores and their finish times. A wider task takes from several.
#[derive(Clone, Debug, Default)]
pub struct Slots(Vec<(Millis, Resources)>);

impl Slots {
    pub fn empty_host(ready: Millis, capacity: Resources) -> Self {
        Self(vec![(ready, capacity)])
    }

    pub fn of(host: &Host, now: Millis) -> Self {
        let ready = host.ready.max(now);
        let taken = host.running.iter().fold(Resources::default(), |sum, run| sum + run.demand);
        let mut ends: Vec<(Millis, &Resources)> =
            host.running.iter().map(|run| (run.end.max(ready), &run.demand)).collect();
        ends.sort_unstable_by_key(|(end, _)| *end);
        let mut slots = Self(Vec::with_capacity(ends.len() + 1));
        slots.give(ready, host.capacity - taken);
        ends.into_iter().for_each(|(end, demand)| slots.give(end, *demand));
        slots
    }

    /// The times at which a task of this demand could start, earliest first.
    pub fn starts<'a>(&'a self, demand: &'a Resources) -> impl Iterator<Item = Millis> + 'a {
        let mut free = Resources::default();
        let first = self.0.iter().position(|(_, freed)| {
            free += *freed;
            free.holds(demand)
        });
        self.0[first.unwrap_or(self.0.len())..].iter().map(|(time, _)| *time)
    }

    pub fn earliest(&self, demand: &Resources) -> Option<Millis> {
        self.starts(demand).next()
    }

    /// Takes what came free last before `start`, which leaves the earliest slots for other tasks.
    pub fn take(&mut self, start: Millis, demand: Resources) {
        let mut needed = demand;
        let mut index = self.0.partition_point(|(time, _)| *time <= start);
        while index > 0 && !needed.is_zero() {
            index -= 1;
            let taken = needed.combine(&self.0[index].1, |need, have| need.min(have.max(0)));
            needed -= taken;
            self.0[index].1 -= taken;
            if self.0[index].1.is_zero() {
                self.0.remove(index);
            }
        }
        // Nothing can start without CPU, so spare memory waits for the next core.
        while self.0.len() > 1 && self.0[0].1.milli_cpus() <= 0 {
            let (_, spare) = self.0.remove(0);
            self.0[0].1 += spare;
        }
    }

    /// Takes room for up to `most` tasks of this demand, earliest first, and says when each comes free.
    pub fn take_lanes(&mut self, demand: &Resources, most: usize) -> Vec<Millis> {
        let (mut lanes, mut free, mut used) = (Vec::new(), Resources::default(), 0);
        for (time, freed) in &self.0 {
            if lanes.len() == most {
                break;
            }
            (free, used) = (free + *freed, used + 1);
            while lanes.len() < most && free.holds(demand) {
                free -= *demand;
                lanes.push(*time);
            }
        }
        if let Some(last) = usize::checked_sub(used, 1) {
            self.0[last].1 = free;
            self.0.drain(..last + usize::from(free.is_zero()));
        }
        lanes
    }

    pub fn give(&mut self, time: Millis, freed: Resources) {
        if self.0.last().is_none_or(|(last, _)| *last < time) {
            return self.0.push((time, freed));
        }
        match self.0.binary_search_by_key(&time, |(time, _)| *time) {
            Ok(index) => self.0[index].1 += freed,
            Err(index) => self.0.insert(index, (time, freed)),
        }
    }
}
