//! Whether a job could be on time at all: on its declared run times, with no margin, no caps and no other job.

use super::{Job, JobId, Snapshot};
use crate::planner::{Millis, NEVER, run_time};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Possible,
    Hopeless {
        earliest_finish: Millis,
    },
    /// No node or VM type can run its tasks.
    NothingFits,
}

/// Judges the job's waiting tasks as of `at`. It errs towards hope.
pub fn assess(job: &Job, snapshot: &Snapshot, at: Millis) -> Verdict {
    let nodes = snapshot.own_nodes().filter(|(id, host)| job.fits_host(*id, host));
    let lanes: Vec<(f64, usize)> = nodes.map(|(_, host)| (host.speed, host.capacity.copies_of(&job.demand))).collect();
    let types = || snapshot.offers.iter().enumerate().filter(|(index, offer)| job.fits_type(*index, offer));
    // Each group's tasks, run time, and the time that they take on VMs of their own.
    let groups: Vec<(u32, Millis, Millis)> = (job.waiting_groups())
        .map(|(group, count)| {
            let runtime = job.groups[group].runtime;
            let lives = types()
                .map(|(_, offer)| (offer.terms.boot + run_time(runtime, offer.terms.speed), offer.terms.lifetime));
            (count, runtime, lives.filter(|(life, most)| life <= most).map(|(life, _)| life).min().unwrap_or(NEVER))
        })
        .collect();
    let suffices = |window: Millis| {
        let own = || groups.iter().filter(|(.., rented)| *rented > window);
        let Some((shortest, longest)) = own().map(|group| group.1).min().zip(own().map(|group| group.1).max()) else {
            return true;
        };
        let tasks: f64 = own().map(|(count, ..)| f64::from(*count)).sum();
        let work: f64 = own().map(|(count, runtime, _)| f64::from(*count) * *runtime as f64).sum();
        let turns = |(speed, lanes): &(f64, usize)| (window / run_time(shortest, *speed).max(1)) as f64 * *lanes as f64;
        lanes.iter().any(|(speed, _)| run_time(longest, *speed) <= window)
            && lanes.iter().map(turns).sum::<f64>() >= tasks
            && lanes.iter().map(|(speed, lanes)| speed * *lanes as f64 * window as f64).sum::<f64>()
                >= work * (1.0 - 1e-9)
    };
    let (mut too_short, mut enough) = ((job.deadline - at).max(0), NEVER / 2);
    if suffices(too_short) {
        return Verdict::Possible;
    }
    if !suffices(enough) {
        return Verdict::NothingFits;
    }
    while enough - too_short > 1 {
        let middle = too_short + (enough - too_short) / 2;
        if suffices(middle) { enough = middle } else { too_short = middle }
    }
    Verdict::Hopeless { earliest_finish: at + enough }
}

/// Whether the cluster has changed so that a hopeless job could be on time. Its running tasks count in full, since
/// the one that made it hopeless may be among them.
pub fn has_regained_hope(id: JobId, job: &Job, snapshot: &Snapshot, now: Millis) -> bool {
    let mut unfinished = job.clone();
    for run in snapshot.hosts.values().flat_map(|host| &host.runs).filter(|run| run.job == id) {
        unfinished.waiting[run.group] += 1;
    }
    job.waiting_tasks() > 0 && assess(&unfinished, snapshot, now) == Verdict::Possible
}
