//! Whether a job could be on time at all: with no margin, no caps and no other job.

use super::Settings;
use super::forecast::Forecast;
use super::runtimes::Basis;
use super::snapshot::{Hope, Job, JobId, Snapshot};
use crate::planner::{Millis, NEVER, run_time};

/// Judges the job's waiting tasks as of `at`. None if no node or VM type can run them.
pub fn judge(forecast: &Forecast, snapshot: &Snapshot, job: &Job, at: Millis) -> Option<Hope> {
    let is_too_late = |finish: &Millis| *finish > job.deadline;
    let expected = earliest_finish(snapshot, job, at, |declared| forecast.expected(declared));
    if expected.is_some_and(|finish| !is_too_late(&finish)) {
        return Some(if forecast.basis == Basis::Guess { Hope::Unproven(None) } else { Hope::Possible });
    }
    let at_best = earliest_finish(snapshot, job, at, |declared| forecast.at_best(declared))?;
    let finish = expected.unwrap_or(at_best);
    Some(if is_too_late(&at_best) { Hope::Hopeless(finish) } else { Hope::Unproven(Some(finish).filter(is_too_late)) })
}

/// A new verdict on a job whose hope was in doubt or lost, as evidence comes and the cluster changes. A job that was
/// possible stays so, however far it falls behind.
pub fn judge_again(snapshot: &Snapshot, id: JobId, settings: &Settings, now: Millis) -> Option<Hope> {
    let job = snapshot.jobs.get(&id).filter(|job| job.hope != Hope::Possible && job.waiting_tasks() > 0)?;
    // Running tasks count in full, since the one that made the job hopeless may be among them.
    let mut unfinished = job.clone();
    for run in snapshot.hosts.values().flat_map(|host| &host.runs).filter(|run| run.job == id && job.is_hopeless()) {
        unfinished.waiting[run.group] += 1;
    }
    let hope = judge(&Forecast::of(snapshot, id, job, settings, now), snapshot, &unfinished, now)?;
    let has_changed = match (job.hope, hope) {
        (Hope::Hopeless(_), Hope::Hopeless(_)) => false,
        (Hope::Unproven(was), Hope::Unproven(is)) => was.is_some() != is.is_some(),
        _ => true,
    };
    has_changed.then_some(hope)
}

/// The deadline itself if that can be met. It errs towards hope.
fn earliest_finish(snapshot: &Snapshot, job: &Job, at: Millis, work: impl Fn(Millis) -> Millis) -> Option<Millis> {
    let nodes = snapshot.own_nodes().filter(|(id, host)| job.fits_host(*id, host));
    let lanes: Vec<(f64, usize)> = nodes.map(|(_, host)| (host.speed, host.capacity.copies_of(&job.demand))).collect();
    let types = || snapshot.offers.iter().enumerate().filter(|(index, offer)| job.fits_type(*index, offer));
    // Each group's tasks, run time, and the time that they take on VMs of their own.
    let groups: Vec<(u32, Millis, Millis)> = (job.waiting_groups())
        .map(|(group, count)| {
            let runtime = work(job.groups[group].runtime);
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
        return Some(job.deadline);
    }
    if !suffices(enough) {
        return None;
    }
    while enough - too_short > 1 {
        let middle = too_short + (enough - too_short) / 2;
        if suffices(middle) { enough = middle } else { too_short = middle }
    }
    Some(at + enough)
}
