//! What each job's tasks are expected to take, and how much time is kept for them in case they take longer.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use super::Settings;
use super::hosts::{Host, JobId, Run};
use super::job::Job;
use super::runtimes::{Basis, Distribution, Evidence, Prediction, Workload, from_scale, predict, to_scale};
use super::snapshot::Snapshot;
use super::tuning::*;
use crate::planner::{HOUR, Millis, SECOND, run_time};

/// All times are for a core of speed 1.
#[derive(Clone, Debug)]
pub struct Forecast {
    pub basis: Basis,
    /// None where declared times are trusted.
    errors: Option<Distribution>,
    mean_error: f64,
    /// The typical declared time on the scale, and how far a task follows its own instead.
    typical: f64,
    say: f64,
    /// The mean time by which a task outlasts the expected one, as a share of that.
    straggle: f64,
    spread: f64,
    /// How long the oldest running task has run, if any runs.
    longest_so_far: Option<Millis>,
    /// In multiples of the rent for the job's waiting tasks.
    price_of_miss: f64,
    /// How many independent chances to run long those tasks amount to.
    chances: f64,
    made: Millis,
    /// The job's finished tasks, and its namespace's history, when it was made.
    seen: (u32, u64),
}

fn seen(snapshot: &Snapshot, job: &Job) -> (u32, u64) {
    (job.measured(), snapshot.history.of(&job.workload.namespace).map_or(0, |namespace| namespace.runs.updated))
}

impl Forecast {
    const EXACT: Self = Self {
        basis: Basis::Declared,
        errors: None,
        mean_error: 0.0,
        typical: 0.0,
        say: 1.0,
        longest_so_far: None,
        straggle: 0.0,
        spread: 0.0,
        price_of_miss: PRICE_OF_MISS,
        chances: 1.0,
        made: 0,
        seen: (0, 0),
    };

    /// `id` need not be in the snapshot.
    pub fn of(snapshot: &Snapshot, id: JobId, job: &Job, settings: &Settings, now: Millis) -> Self {
        let is_related = |other: &Job| other.workload == job.workload;
        Forecaster::new(snapshot, settings.risk, is_related, now).forecast(id, job)
    }

    /// What the errors of a task that declares this are measured from.
    fn origin(&self, declared: Millis) -> f64 {
        self.typical + self.say * (to_scale(declared) - self.typical)
    }

    fn error_of(&self, declared: Millis, time: Millis) -> f64 {
        to_scale(time) - self.origin(declared)
    }

    pub fn is_exact(&self) -> bool {
        self.errors.is_none()
    }

    pub fn is_running(&self) -> bool {
        self.longest_so_far.is_some()
    }

    pub fn longest_so_far(&self) -> Millis {
        self.longest_so_far.unwrap_or(0)
    }

    /// Nothing in the job's namespace has been measured.
    pub fn lacks_evidence(&self) -> bool {
        self.basis > Basis::Namespace
    }

    /// With nothing else to go by, tasks are taken to be half done. A wrong guess then doubles until it is right.
    pub fn guess(&self) -> Millis {
        FIRST_GUESS.max(self.longest_so_far().saturating_mul(2))
    }

    pub fn expected(&self, declared: Millis) -> Millis {
        match self.basis {
            Basis::Guess => self.guess(),
            _ if self.mean_error == 0.0 && self.say == 1.0 => declared,
            _ => from_scale(self.origin(declared) + self.mean_error),
        }
    }

    /// The time that a task passes with this chance.
    pub fn passed_with(&self, declared: Millis, chance: f64) -> Millis {
        self.errors.as_ref().map_or(declared, |errors| from_scale(self.origin(declared) + errors.passed_with(chance)))
    }

    pub fn price_of_miss(&self) -> f64 {
        self.price_of_miss
    }

    /// The chance that a task takes longer than `time`.
    pub fn chance_of_more(&self, declared: Millis, time: Millis) -> f64 {
        self.errors
            .as_ref()
            .map_or(f64::from(u8::from(declared > time)), |errors| errors.chance_above(self.error_of(declared, time)))
    }

    /// The chance that something befalls any of the job's waiting tasks, given its chance for `each`.
    pub fn chance_of_any(&self, each: f64) -> f64 {
        self.chances * each / (1.0 + (self.chances - 1.0) * each)
    }

    /// How long a task is expected to run past `time`, with the chance that it ends before.
    pub fn overrun(&self, declared: Millis, time: Millis) -> Millis {
        match &self.errors {
            Some(errors) => (errors.excess_over(self.error_of(declared, time)) * time as f64) as Millis,
            None => (declared - time).max(0),
        }
    }

    /// What a task is expected to add to the life of its VM by running long.
    pub fn straggle(&self, declared: Millis) -> Millis {
        if self.straggle == 0.0 { 0 } else { (self.expected(declared) as f64 * self.straggle) as Millis }
    }

    /// That a group declares more than the job's others may only mean that its limit is looser.
    pub fn at_best(&self, declared: Millis) -> Millis {
        let Some(errors) = &self.errors else { return declared };
        from_scale(self.origin(declared).min(self.typical) + errors.passed_with(1.0 - LEAST_HOPE))
    }

    /// How long a task should take in all, given that it is still running after `elapsed`.
    fn expected_after(&self, declared: Millis, elapsed: Millis) -> Millis {
        let Some(errors) = &self.errors else { return if elapsed < declared { declared } else { elapsed + SECOND } };
        let total = match self.basis {
            Basis::Guess => self.guess(),
            Basis::Declared | Basis::Cluster if elapsed < self.expected(declared) => self.expected(declared),
            _ => self.passed_with(declared, errors.chance_above(self.error_of(declared, elapsed)) * 0.5),
        };
        total.max(elapsed + elapsed / 50 + 1)
    }

    /// Roughly the deviation of the logarithm of a task's time.
    pub fn spread(&self) -> f64 {
        self.spread
    }

    /// The time to keep for a task, out of a `window` in which it could have run. Keeping more lowers the chance of
    /// a miss, but shortens the wait for an own core, whose first minutes are worth the most. A task that would
    /// outlast the whole window is late whenever it starts, so it has no bearing on the choice.
    pub fn allowance(&self, declared: Millis, window: Millis, has_own_nodes: bool) -> Millis {
        let Some(errors) = &self.errors else { return declared };
        let whole = self.error_of(declared, window);
        let lost_anyway = errors.chance_above(whole);
        let worth_of_waiting = if has_own_nodes { 1.0 } else { WORTH_OF_WAITING_FOR_VMS };
        let (price, in_reach) = (self.price_of_miss / worth_of_waiting, (1.0 - lost_anyway).max(1e-12));
        // The score of each choice, in rents of the job. The rent is that of a wait which is shorter by this share.
        let rent = |share: f64| -(1.0 + SHORTEST_USEFUL_WAIT - share).ln();
        let mut best = (rent(1.0), whole);
        for (error, above, share) in errors.edges_below(whole) {
            let risk = price * self.chance_of_any((above - lost_anyway) / in_reach);
            // The first term of the rent is close enough for a small share, and far quicker.
            let rent = if share < 0.1 { rent(0.0) + share } else { rent(share) };
            if rent > best.0 {
                break;
            }
            best = if risk + rent < best.0 { (risk + rent, error) } else { best };
        }
        from_scale(self.origin(declared) + best.1)
    }

    /// Whether having `more` time for a task, and not `less`, makes it materially more likely to be on time.
    pub fn is_worth_rent(&self, declared: Millis, less: Millis, more: Millis) -> bool {
        let Some(errors) = &self.errors else { return less < declared };
        let on_time = |time: Millis| 1.0 - errors.chance_above(self.error_of(declared, time));
        on_time(more) - on_time(less) > on_time(more) * (MATERIAL_GAIN / self.price_of_miss).max(LEAST_GAIN)
    }
}

/// A job's running tasks, and on the scale, what each declares and how long it has run.
type Runs<'a> = (Vec<(&'a Host, &'a Run)>, OnceCell<Vec<(f64, f64)>>);

pub struct Forecaster<'a> {
    snapshot: &'a Snapshot,
    risk: Option<f64>,
    now: Millis,
    running: BTreeMap<JobId, Runs<'a>>,
    /// The jobs that have begun.
    by_workload: BTreeMap<&'a Workload, Vec<(JobId, &'a Job)>>,
}

impl<'a> Forecaster<'a> {
    /// Looks only at the jobs that are of concern.
    pub fn new(snapshot: &'a Snapshot, risk: Option<f64>, is_of_concern: impl Fn(&Job) -> bool, now: Millis) -> Self {
        let (running, by_workload) = Default::default();
        let mut forecaster = Self { snapshot, risk, now, running, by_workload };
        for host in snapshot.hosts.values().take_while(|_| risk.is_some()) {
            for runs in host.runs.chunk_by(|a, b| a.job == b.job) {
                if snapshot.jobs.get(&runs[0].job).is_some_and(&is_of_concern) {
                    forecaster.running.entry(runs[0].job).or_default().0.extend(runs.iter().map(|run| (host, run)));
                }
            }
        }
        for (id, job) in snapshot.jobs.iter().take_while(|_| risk.is_some()).filter(|(_, job)| is_of_concern(job)) {
            if job.errors.bins() > 0 || forecaster.running.contains_key(id) {
                forecaster.by_workload.entry(&job.workload).or_default().push((*id, job));
            }
        }
        forecaster
    }

    fn done_by(&self, host: &Host, run: &Run) -> Millis {
        // A task on a silent host may have ended unheard.
        host.work_in(host.silent_since.unwrap_or(self.now) - self.snapshot.begin_of(run))
    }

    fn evidence<'e>(&'e self, id: JobId, job: &'e Job) -> Evidence<'e> {
        let times = |(host, run): &(&Host, &Run)| {
            Some((to_scale(self.snapshot.declared(run)?), to_scale(self.done_by(host, run))))
        };
        let times = |(runs, known): &'e Runs| known.get_or_init(|| runs.iter().filter_map(times).collect());
        job.evidence(self.running.get(&id).map_or(&[][..], |runs| times(runs)))
    }

    pub fn forecast(&self, id: JobId, job: &Job) -> Forecast {
        let Some(risk) = self.risk else {
            return Forecast {
                basis: if job.groups.are_declared() { Basis::Declared } else { Basis::Guess },
                ..Forecast::EXACT
            };
        };
        let (history, evidence) = (&self.snapshot.history, self.evidence(id, job));
        let siblings = self.by_workload.get(&job.workload).into_iter().flatten().filter(|(other, _)| *other != id);
        let siblings = siblings.rev().take(MOST_SIBLINGS).map(|(id, job)| self.evidence(*id, job));
        let Prediction { errors, basis, say } = predict(history, &job.workload, &evidence, siblings);
        let has_overrun = evidence.running.iter().any(|(declared, time)| time > declared);
        let mean = || {
            errors.mean(DOUBTED_TAIL / (1.0 + f64::from(job.measured()) / TASKS_TO_TRUST_TAIL).min(TASKS_TO_TRUST_TAIL))
        };
        let mean_error = match basis {
            Basis::Declared if !has_overrun => 0.0,
            Basis::Cluster if !has_overrun => errors.passed_with(CLUSTER_QUANTILE).min(0.0),
            // Other work may say that a declared time is too long, but the mere chance of that does not.
            Basis::Namespace if job.groups.are_declared() => mean().max(errors.passed_with(0.5).min(0.0)),
            _ => mean(),
        };
        let caution = history.of(&job.workload.namespace).map_or(0.0, |namespace| namespace.caution);
        let size = (evidence.typical + mean_error - to_scale(HOUR)).clamp(PRICED_LENGTHS.0, PRICED_LENGTHS.1);
        let by_risk = (risk / USUAL_RISK).powf(PRICE_BY_RISK);
        let by_progress = (1.0 + f64::from(job.measured()) / f64::from(job.waiting_tasks().max(1))).min(MOST_AT_STAKE);
        let runs = self.running.get(&id).into_iter().flat_map(|(runs, _)| runs);
        Forecast {
            basis,
            straggle: errors.excess_over(mean_error) * COST_OF_STRAGGLING,
            spread: ((errors.passed_with(0.05) - errors.passed_with(0.95)) / 3.3).min(2.0),
            errors: Some(errors),
            mean_error,
            typical: evidence.typical,
            say,
            longest_so_far: runs.map(|(host, run)| self.done_by(host, run).max(0)).max(),
            price_of_miss: PRICE_OF_MISS * by_progress * by_risk * (caution + PRICE_BY_LENGTH * size).exp(),
            chances: f64::from(job.waiting_tasks().clamp(1, MOST_TASKS_AT_RISK)).powf(CHANCES_BY_TASKS),
            made: self.now,
            seen: seen(self.snapshot, job),
        }
    }

    /// Most plans follow news of one job, and the others' forecasts would come out as they were.
    fn still_holds(&self, forecast: &Forecast, id: JobId, job: &Job) -> bool {
        let (measured, history) = seen(self.snapshot, job);
        let age = forecast.longest_so_far.unwrap_or(forecast.made - job.submitted);
        f64::from(measured) <= f64::from(forecast.seen.0) * (1.0 + STALE_FORECAST)
            && (history == forecast.seen.1 || forecast.basis <= Basis::Workload)
            && forecast.is_running() == self.running.contains_key(&id)
            && (self.now - forecast.made) as f64 <= age as f64 * STALE_FORECAST
    }
}

/// Every job's forecast, as of the last plan.
pub struct Forecasts {
    risk: Option<f64>,
    /// With how many of the job's tasks were running.
    by_job: BTreeMap<JobId, (Box<Forecast>, u32)>,
}

impl Forecasts {
    pub fn new(settings: &Settings) -> Self {
        Self { risk: settings.risk, by_job: BTreeMap::new() }
    }

    pub fn update(&mut self, snapshot: &Snapshot, now: Millis) {
        let forecaster = Forecaster::new(snapshot, self.risk, |_| true, now);
        self.by_job.retain(|id, _| snapshot.jobs.contains_key(id));
        for (id, job) in snapshot.jobs.iter().filter(|(_, job)| self.risk.is_some() || !job.groups.are_declared()) {
            let running = forecaster.running.get(id).map_or(0, |(runs, _)| runs.len() as u32);
            match self.by_job.get_mut(id) {
                Some(known) if forecaster.still_holds(&known.0, *id, job) => known.1 = running,
                _ => _ = self.by_job.insert(*id, (Box::new(forecaster.forecast(*id, job)), running)),
            }
        }
    }

    /// Declared times are trusted.
    pub fn is_exact(&self) -> bool {
        self.risk.is_none()
    }

    pub fn of(&self, job: JobId) -> &Forecast {
        self.by_job.get(&job).map_or(&Forecast::EXACT, |(forecast, _)| forecast)
    }

    pub fn running(&self, job: JobId) -> u32 {
        self.by_job.get(&job).map_or(0, |(_, running)| *running)
    }

    /// When the run has likely not ended yet. VM time up to here is as good as spent.
    pub fn early_end(&self, snapshot: &Snapshot, host: &Host, run: &Run, now: Millis) -> Millis {
        let (end, begun) = (self.end(snapshot, host, run, now), snapshot.begin_of(run));
        let Some((declared, errors)) = snapshot.declared(run).zip(self.of(run.job).errors.as_ref()) else { return end };
        let still_running = errors.chance_above(self.of(run.job).error_of(declared, host.work_in(now - begun)));
        let work = self.of(run.job).passed_with(declared, still_running * CHANCE_TO_LAST);
        (begun + run_time(work, host.speed)).clamp(now, end)
    }

    /// A run that belongs to no job is being stopped.
    pub fn end(&self, snapshot: &Snapshot, host: &Host, run: &Run, now: Millis) -> Millis {
        let Some(declared) = snapshot.declared(run) else {
            return run.runtime.map(|time| run.started + time).filter(|end| *end > now).unwrap_or(now + PROMPT_STOP);
        };
        let begun = snapshot.begin_of(run);
        let work = self.of(run.job).expected_after(declared, host.work_in(now - begun));
        (begun + run_time(work, host.speed)).max(now + 1)
    }
}
