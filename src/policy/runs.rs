//! How many tasks a pod runs, one after another. To the rest of the policy, such a run is one task.

use std::collections::BTreeMap;

use super::groups::Groups;
use super::job::Job;
use super::snapshot::Snapshot;
use crate::planner::{MINUTE, Millis, SECOND};

pub const MOST_PER_POD: u32 = 10_000;
/// What a pod costs on a real kubelet, with its end, however soon it is seen to run.
const LEAST_OVERHEAD: Millis = 3 * SECOND;
/// Keeps that to 5% of its life.
const OVERHEADS_PER_RUN: Millis = 20;
const LONGEST: Millis = 10 * MINUTE;
const LONGEST_ON_SPOT: Millis = 2 * MINUTE;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PerPod {
    Exactly(u32),
    Auto,
}

/// A job's groups, merged where their run times are within a factor of two. A run has tasks of one class.
#[derive(Clone, Debug)]
pub struct Classes {
    pub of_group: Vec<usize>,
    /// Each with its tasks' mean time.
    pub all: Groups,
}

impl Classes {
    pub fn new(groups: &Groups) -> Self {
        let (mut positions, mut sums) = (BTreeMap::new(), Vec::<(u32, Option<f64>)>::new());
        let of_group = groups.iter().map(|group| {
            let class = *positions.entry(group.declared().map(|time| time.max(1).ilog2())).or_insert(sums.len());
            sums.resize(positions.len(), (0, None));
            let (count, sum) = sums[class];
            let time = group.declared().map(|time| time as f64 * f64::from(group.count));
            sums[class] = (count + group.count, time.map(|time| time + sum.unwrap_or(0.0)));
            class
        });
        let of_group = of_group.collect();
        let mean =
            |(count, sum): &(u32, Option<f64>)| (*count, sum.map(|sum| (sum / f64::from(*count)).round() as Millis));
        Self { of_group, all: Groups::new(sums.iter().map(mean)) }
    }
}

/// What `Auto` keeps to, for one job at one moment.
pub struct Bounds {
    /// How many of its pods own nodes can run at once.
    lanes: u32,
    /// The length of a run that it aims for.
    pub target: Millis,
}

impl Bounds {
    pub fn of(snapshot: &Snapshot, job: &Job, now: Millis) -> Self {
        let set = &job.sets[0];
        let usable = snapshot.own_nodes().filter(|(id, host)| set.fits_host(*id, host));
        let lanes: usize = usable.map(|(_, host)| host.capacity.copies_of(&set.demand)).fold(0, usize::saturating_add);
        let lanes = set.most_at_once(|_| true).min(lanes.min(1 << 20) as i64);
        let overhead = (snapshot.experience.startup() + job.extra_startup).max(LEAST_OVERHEAD);
        let mut target = (OVERHEADS_PER_RUN * overhead).min(LONGEST);
        let offers =
            snapshot.offers.iter().enumerate().filter(|(at, offer)| job.may_use_vms() && set.fits_type(*at, offer));
        for (_, offer) in offers {
            target =
                target.min(offer.terms.lifetime / 4).min(if offer.interruptible { LONGEST_ON_SPOT } else { LONGEST });
        }
        // Leaves time to rent, and to redo a run. Runs that are mostly overhead would help no deadline.
        if now < job.deadline {
            target = target.min(((job.deadline - now) / 4).max(overhead));
        }
        Self { lanes: lanes.max(1) as u32, target }
    }

    /// For a class of `count` tasks that take this many milliseconds each.
    pub fn size(&self, per_pod: PerPod, each: f64, count: u32, unfinished: u32) -> u32 {
        let size = match per_pod {
            PerPod::Exactly(size) => size,
            PerPod::Auto => {
                let full = (self.target as f64 / each.max(0.001)) as u32;
                // The last runs are shorter, so that all cores end together.
                full.min(count.div_ceil(self.lanes)).min(unfinished.div_ceil(self.lanes).max(full / 4))
            }
        };
        size.min(count).clamp(1, MOST_PER_POD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_of_about_the_same_time_are_one_class() {
        let given = [(1, Some(100)), (5, None), (3, Some(120)), (1, Some(9000)), (1, None)];
        let Classes { of_group, all } = Classes::new(&Groups::new(given.into_iter()));
        let all: Vec<_> = all.iter().map(|class| (class.count, class.declared())).collect();
        assert_eq!((of_group, all), (vec![0, 1, 0, 2, 1], vec![(4, Some(115)), (6, None), (1, Some(9000))]));
    }

    #[test]
    fn auto_fills_its_target_unless_cores_would_idle() {
        let size = |each, count, left| Bounds { lanes: 16, target: MINUTE }.size(PerPod::Auto, each, count, left);
        assert_eq!([size(1e3, 1_000_000, 500_000), size(1e3, 160, 160), size(1e3, 1_000_000, 9)], [60, 10, 15]);
        assert_eq!([size(1e6, 100, 100), size(0.0, 1_000_000, 1_000_000)], [1, MOST_PER_POD]);
    }
}
