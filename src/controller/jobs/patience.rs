//! How long news that frees no core may wait for a pass. Each pass tells the policy of every job, so many make it dear.

use crate::planner::{Millis, NEVER, SECOND};

const MOST: Millis = 2 * SECOND;

/// It grows faster than the number of jobs, so that passes take no larger a share of the time among more.
pub fn patience_among(jobs: usize) -> Millis {
    let hundreds = jobs as Millis / 100;
    (hundreds * (19 + 3 * hundreds)).min(MOST)
}

/// Many jobs' alarms ring together.
pub fn rounded_up(alarm: Millis, patience: Millis) -> Millis {
    if patience == 0 || alarm >= NEVER { alarm } else { alarm + (-alarm).rem_euclid(patience) }
}
