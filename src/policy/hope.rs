//! Whether a job could be on time at all: within its own limit, but with no margin, caps or other jobs.

use std::cell::OnceCell;

use super::Settings;
use super::forecast::{Forecast, Forecaster};
use super::hosts::JobId;
use super::job::{Hope, Job, TaskSet};
use super::runtimes::Basis;
use super::snapshot::Snapshot;
use crate::planner::{Millis, NEVER, run_time};

/// Judges many jobs of one snapshot. Each forecast looks at the job's siblings, which are found only once.
pub struct Judge<'a> {
    snapshot: &'a Snapshot,
    risk: Option<f64>,
    now: Millis,
    forecaster: OnceCell<Forecaster<'a>>,
}

impl<'a> Judge<'a> {
    pub fn new(snapshot: &'a Snapshot, settings: &Settings, now: Millis) -> Self {
        Self { snapshot, risk: settings.risk, now, forecaster: OnceCell::new() }
    }

    pub fn job(&self, id: JobId) -> Option<&'a Job> {
        self.snapshot.jobs.get(&id)
    }

    /// As [`judge`] does.
    pub fn afresh(&self, id: JobId, at: Millis) -> Option<Hope> {
        self.job(id).and_then(|job| judge(&self.forecast(id, job), self.snapshot, job, at))
    }

    /// As [`judge_again`] does.
    pub fn again(&self, id: JobId) -> Option<Hope> {
        new_verdict(self.snapshot, id, |job| self.forecast(id, job), self.now)
    }

    fn forecast(&self, id: JobId, job: &Job) -> Forecast {
        self.forecaster.get_or_init(|| Forecaster::new(self.snapshot, self.risk, |_| true, self.now)).forecast(id, job)
    }
}

/// Judges the job's waiting tasks as of `at`. None if no node or VM type can run them.
pub fn judge(forecast: &Forecast, snapshot: &Snapshot, job: &Job, at: Millis) -> Option<Hope> {
    judge_tasks(forecast, snapshot, job, &Vec::from_iter(job.waiting.bands()), true, at)
}

/// Whether the job could be on time, were it not for its own limit.
pub fn is_possible_unlimited(forecast: &Forecast, snapshot: &Snapshot, job: &Job, at: Millis) -> bool {
    job.sets.iter().any(|set| set.most_at_once(|limit| limit.is_own) < job.waiting_tasks().into())
        && judge_tasks(forecast, snapshot, job, &Vec::from_iter(job.waiting.bands()), false, at) == Some(Hope::Possible)
}

/// A new verdict on a job whose hope was in doubt or lost, as evidence comes and the cluster changes. A job that was
/// possible stays so, however far it falls behind.
pub fn judge_again(snapshot: &Snapshot, id: JobId, settings: &Settings, now: Millis) -> Option<Hope> {
    new_verdict(snapshot, id, |job| Forecast::of(snapshot, id, job, settings, now), now)
}

fn new_verdict(snapshot: &Snapshot, id: JobId, forecast: impl FnOnce(&Job) -> Forecast, now: Millis) -> Option<Hope> {
    let job = snapshot.jobs.get(&id).filter(|job| job.hope != Hope::Possible && job.waiting_tasks() > 0)?;
    // Running tasks count in full, since the one that made the job hopeless may be among them.
    let runs = snapshot.hosts.values().take_while(|_| job.is_hopeless()).flat_map(|host| &host.runs);
    let running = runs.filter(|run| run.job == id && run.group < job.groups.len()).map(|run| (run.group, 1));
    let tasks: Vec<_> = job.waiting.bands().chain(running).collect();
    let hope = judge_tasks(&forecast(job), snapshot, job, &tasks, true, now)?;
    let has_changed = match (job.hope, hope) {
        (Hope::Hopeless(_), Hope::Hopeless(_)) => false,
        (Hope::Unproven(was), Hope::Unproven(is)) => was.is_some() != is.is_some(),
        _ => true,
    };
    has_changed.then_some(hope)
}

/// `tasks` has how many there are of some groups' bands.
fn judge_tasks(
    forecast: &Forecast,
    snapshot: &Snapshot,
    job: &Job,
    tasks: &[(usize, u32)],
    with_limit: bool,
    at: Millis,
) -> Option<Hope> {
    let finish_with = |work: &dyn Fn(Millis) -> Millis| {
        job.sets.iter().enumerate().try_fold(job.deadline, |last, (index, set)| {
            let of_set = tasks.iter().filter(|(group, _)| job.groups[*group].set == index);
            let works = of_set.map(|(group, count)| (*count, work(job.groups.shortest_like(*group))));
            let most_at_once = set.most_at_once(|limit| with_limit && limit.is_own).max(1);
            Some(last.max(at + least_time(snapshot, set, works, most_at_once, job.deadline - at)?))
        })
    };
    let is_too_late = |finish: &Millis| *finish > job.deadline;
    let expected = finish_with(&|declared| forecast.expected(declared));
    if expected.is_some_and(|finish| !is_too_late(&finish)) {
        return Some(if forecast.basis == Basis::Guess { Hope::Unproven(None) } else { Hope::Possible });
    }
    let at_best = finish_with(&|declared| forecast.at_best(declared))?;
    let finish = expected.unwrap_or(at_best);
    Some(if is_too_late(&at_best) { Hope::Hopeless(finish) } else { Hope::Unproven(Some(finish).filter(is_too_late)) })
}

/// The `window` itself if that is enough for so many tasks of each work. It errs towards hope.
fn least_time(
    snapshot: &Snapshot,
    set: &TaskSet,
    works: impl Iterator<Item = (u32, Millis)>,
    most_at_once: i64,
    window: Millis,
) -> Option<Millis> {
    let nodes = snapshot.own_nodes().filter(|(id, host)| set.fits_host(*id, host));
    let lanes: Vec<(f64, usize)> = nodes.map(|(_, host)| (host.speed, host.capacity.copies_of(&set.demand))).collect();
    let types = || snapshot.offers.iter().enumerate().filter(|(index, offer)| set.fits_type(*index, offer));
    // Each group's tasks, run time, and the time that they take on VMs of their own.
    let groups: Vec<(u32, Millis, Millis)> = works
        .map(|(count, runtime)| {
            let lives = types()
                .map(|(_, offer)| (offer.terms.boot + run_time(runtime, offer.terms.speed), offer.terms.lifetime));
            (count, runtime, lives.filter(|(life, most)| life <= most).map(|(life, _)| life).min().unwrap_or(NEVER))
        })
        .collect();
    let speeds = lanes.iter().map(|(speed, _)| *speed).chain(types().map(|(_, offer)| offer.terms.speed));
    let at_the_limit = [(speeds.fold(f64::MIN_POSITIVE, f64::max), most_at_once as usize)];
    let fit = |lanes: &[(f64, usize)], is_for_all: bool, window: Millis| {
        let own = || groups.iter().filter(|(.., rented)| is_for_all || *rented > window);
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
    let suffices =
        |window| fit(&lanes, false, window) && (most_at_once == i64::MAX || fit(&at_the_limit, true, window));
    let (mut too_short, mut enough) = (window.max(0), NEVER / 2);
    if suffices(too_short) {
        return Some(window);
    }
    suffices(enough).then_some(())?;
    while enough - too_short > 1 {
        let middle = too_short + (enough - too_short) / 2;
        if suffices(middle) { enough = middle } else { too_short = middle }
    }
    Some(enough)
}
