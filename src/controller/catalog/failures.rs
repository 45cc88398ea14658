//! Which of its VMs' failures count against a type, and for how long each cause pauses it.

use std::collections::VecDeque;

use crate::api::vm_type::FAILURES_BEFORE_PAUSE;
use crate::controller::reports::LaunchFailure;
use crate::planner::{DAY, HOUR, MINUTE, Millis, SECOND};

/// VMs that were asked for this close together met the same image, network and cloud.
const SAME_BATCH: Millis = 30 * SECOND;
/// This bounds the memory. A failure whose batch is forgotten counts against the type.
const MOST_OUTCOMES: usize = 1024;

/// Waiting costs nothing, but each VM that is of no use costs its shortest bill. `rounds` are of this cause alone.
pub fn pause_after(failure: LaunchFailure, rounds: u32) -> Millis {
    use LaunchFailure::{CloudUnavailable, Denied, LostEarly, Misconfigured, NeverJoined, NoCapacity, QuotaExceeded};
    let doubled = |first: Millis, from: u32| first << rounds.saturating_sub(from).min(10);
    match failure {
        NoCapacity | CloudUnavailable => doubled(30 * SECOND, 1).min(5 * MINUTE),
        QuotaExceeded | Misconfigured | Denied => doubled(MINUTE, 1).min(15 * MINUTE),
        NeverJoined | LostEarly if rounds < FAILURES_BEFORE_PAUSE => 5 * SECOND,
        NeverJoined | LostEarly => doubled(HOUR, FAILURES_BEFORE_PAUSE).min(DAY),
    }
}

#[derive(Default)]
pub struct Failures {
    /// The next launch tries this subnet.
    subnet: u32,
    /// This many subnets have had no capacity since the last cool-off.
    subnets_tried: u32,
    /// Launches asked for before this belong to a round that has been counted.
    last_counted: Millis,
    /// Each has the time that a VM was asked for, and what it adds to its batch's good VMs less its bad ones.
    outcomes: VecDeque<(Millis, i32)>,
}

impl Failures {
    pub fn counted_until(last_counted: Millis) -> Self {
        Self { last_counted, ..Self::default() }
    }

    pub fn next_subnet(&self) -> u32 {
        self.subnet
    }

    /// A VM from before the last failure says nothing of whether new ones work.
    pub fn is_news(&self, requested: Millis) -> bool {
        requested >= self.last_counted
    }

    pub fn note_join(&mut self, requested: Millis) {
        self.subnets_tried = 0;
        self.note_outcome(requested, 1);
    }

    fn note_outcome(&mut self, requested: Millis, change: i32) {
        if self.outcomes.len() == MOST_OUTCOMES {
            self.outcomes.pop_front();
        }
        self.outcomes.push_back((requested, change));
    }

    /// A bad VM has only itself to blame while at least half of those that were asked for with it, or since, are good.
    fn is_the_vms_own(&mut self, failure: LaunchFailure, requested: Millis) -> bool {
        match failure {
            LaunchFailure::NeverJoined => self.note_outcome(requested, -1),
            // It was counted as good when it joined.
            LaunchFailure::LostEarly => self.note_outcome(requested, -2),
            _ => return false,
        }
        let peers = self.outcomes.iter().filter(|(asked, _)| *asked >= requested - SAME_BATCH);
        peers.map(|(_, change)| change).sum::<i32>() >= 0
    }

    /// Takes in the failure of a VM in one of so many `subnets`. Says whether it makes a round that counts.
    pub fn note(&mut self, failure: LaunchFailure, subnet: u32, subnets: u32, requested: Millis, now: Millis) -> bool {
        if self.is_the_vms_own(failure, requested) || !self.is_news(requested) {
            return false;
        }
        if subnet == self.subnet {
            (self.subnet, self.subnets_tried) = ((subnet + 1) % subnets, self.subnets_tried + 1);
        }
        if failure == LaunchFailure::NoCapacity && self.subnets_tried < subnets {
            return false;
        }
        (self.subnets_tried, self.last_counted) = (0, now);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_counts_once_most_of_its_batch_is_bad() {
        for (failure, joined, first_to_count) in [
            (LaunchFailure::NeverJoined, 0, 1),
            (LaunchFailure::NeverJoined, 3, 4),
            (LaunchFailure::LostEarly, 1, 1),
            (LaunchFailure::LostEarly, 6, 4),
            (LaunchFailure::Denied, 6, 1),
        ] {
            let mut failures = Failures::default();
            // VMs that joined long before say nothing of the new ones.
            (0..10).for_each(|_| failures.note_join(0));
            (0..joined).for_each(|_| failures.note_join(HOUR));
            let counted = (1..10).find(|_| failures.note(failure, 0, 1, HOUR + SECOND, 2 * HOUR));
            assert_eq!(counted, Some(first_to_count), "{failure:?} beside {joined}");
        }
    }
}
