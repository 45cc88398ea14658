//! A run that is being judged, and how long its mishaps excuse the controller.

use std::ops::Range;

use crate::controller::seeded::history::{Attempt, History, JobLife, Outcome, PodLife, Struck, Victim, VmLife};
use crate::controller::seeded::scenario::Scenario;
use crate::controller::seeded::scenario::fleet::VmType;
use crate::controller::seeded::scenario::ingredient::Ingredient::{self, *};
use crate::controller::seeded::scenario::ingredient::{JOB_MISHAPS, STORE_MISHAPS};
use crate::controller::seeded::scenario::jobs::Job;
use crate::controller::seeded::time::{MINUTE, NEVER, SECOND, Time, span};

/// While one of these lasts, the controller cannot see or cannot act.
const HINDRANCES: &[Ingredient] = &[
    ControllerKilled,
    ControllerAway,
    LedgerDamaged,
    ApiDown,
    SlowCalls,
    LostAnswers,
    WatchLag,
    WatchesExpire,
    CloudDown,
    CloudThrottles,
    SlowRelease,
];

/// These tasks are shown together from one time, and should end by the other.
pub struct Stage {
    pub tasks: Range<u32>,
    pub from: Time,
    pub due: Time,
}

#[derive(Clone, Copy)]
pub struct Case<'a> {
    pub scenario: &'a Scenario,
    pub history: &'a History,
}

impl<'a> Case<'a> {
    /// The jobs that have arrived, with their positions.
    pub fn jobs(self) -> impl Iterator<Item = (usize, &'a Job, &'a JobLife)> {
        let jobs = self.scenario.jobs.iter().zip(&self.history.jobs).enumerate();
        jobs.filter(|(_, (_, life))| life.created.is_some()).map(|(at, (job, life))| (at, job, life))
    }

    pub fn vms(self) -> impl Iterator<Item = (&'a VmLife, &'a VmType)> {
        self.history.vms.iter().map(|vm| (vm, &self.scenario.vm_types[vm.vm_type]))
    }

    pub fn clock(self, time: Time) -> String {
        span(time - self.scenario.dawn)
    }

    /// What the cloud has charged for the VM.
    pub fn bill(self, vm: &VmLife) -> f64 {
        self.scenario.vm_types[vm.vm_type].bill(vm.launched, vm.ended.min(self.history.end))
    }

    /// What the VMs' records have charged the job.
    pub fn charged(self, job: usize) -> f64 {
        self.history.records.values().filter_map(|record| record.charges.get(&job)).sum()
    }

    pub fn rented_for(self, vm: &VmLife) -> &'a [usize] {
        self.history.records.get(&vm.name).map_or(&[], |record| &record.rented_for)
    }

    /// When the controller decided to rent the VM.
    pub fn ordered(self, vm: &VmLife) -> Time {
        self.history.records.get(&vm.name).map_or(vm.launched, |record| record.created)
    }

    pub fn has_struck(self, kinds: &[Ingredient], victim: &Victim) -> bool {
        self.history.struck(kinds).any(|struck| struck.victim == *victim)
    }

    /// These are all the mishaps but the store's, which are no excuse for being late or for renting.
    pub fn setbacks(self) -> impl Iterator<Item = &'a Struck> {
        self.history.mishaps.iter().filter(|struck| !STORE_MISHAPS.contains(&struck.kind))
    }

    /// Whether all has gone as the jobs declared until this time.
    pub fn is_uneventful(self, until: Time) -> bool {
        self.setbacks().all(|struck| struck.from > until)
            && self.scenario.jobs.iter().all(|job| job.is_well_declared() && !job.features.has_any(JOB_MISHAPS))
    }

    /// When a controller that backs off as the manual says has got over the mishap.
    pub fn settles(self, struck: &Struck) -> Time {
        let (end, length) = (struck.until, struck.until - struck.from);
        let longest_task = || self.scenario.jobs.iter().map(Job::longest).max().unwrap_or(0);
        match struck.kind {
            ApiDown | LostAnswers | CloudDown | CloudThrottles | AdmissionDown => end + length.min(MINUTE) + 5 * SECOND,
            NoCapacity => end + (length + 30 * SECOND).min(5 * MINUTE),
            CloudQuota => end + (length + MINUTE).min(15 * MINUTE),
            RegistryDown => end + length + 2 * MINUTE,
            LedgerDamaged | VmNeverJoins | SlowCalls | WatchLag | WatchesExpire => end + 25 * SECOND,
            // No one hears of it until the node controller misses its heartbeats.
            VmLost => end + 70 * SECOND,
            BadNode | BadVm => struck.from + MINUTE,
            // The other tasks need not wait for the one that hangs.
            TaskHangs => struck.from + 2 * longest_task(),
            // It takes a round of tasks to tell, on the slowest node.
            TasksSlowDown | TasksSpeedUp => struck.from + 6 * longest_task(),
            _ if end == NEVER => struck.from + 5 * SECOND,
            _ => end + 5 * SECOND,
        }
    }

    /// When the controller was hindered during this time.
    pub fn hindrances(self, from: Time, until: Time) -> impl Iterator<Item = (Time, Time)> {
        // A damaged ledger stops the renting, but only the restart that comes with it stops the controller.
        let end = move |it: &Struck| if it.kind == LedgerDamaged { it.from + 25 * SECOND } else { self.settles(it) };
        let spans = self.history.struck(HINDRANCES).map(move |it| (it.from.max(from), end(it).min(until)));
        spans.filter(|(from, until)| from < until)
    }

    /// For how long in all. Mishaps that overlap count twice.
    pub fn hindrance(self, from: Time, until: Time) -> Time {
        self.hindrances(from, until).map(|(from, until)| until - from).sum()
    }

    /// A bag or a Job is one stage. By the manual, a first run gives each of its own half of the time that is left.
    pub fn stages(self, at: usize) -> Vec<Stage> {
        let (job, life) = (&self.scenario.jobs[at], &self.history.jobs[at]);
        let Some(tool) = &life.tool else {
            return vec![Stage { tasks: 0..job.times.len() as u32, from: job.arrives, due: job.arrives + job.window }];
        };
        let shown = job.stages.iter().cloned().zip(tool.stages.iter().copied());
        shown.map(|(tasks, from)| Stage { tasks, from, due: from + (life.deadline - from) / 2 }).collect()
    }

    /// Some of the run's pods were left to the scheduler.
    pub fn is_let_go(self, at: usize) -> bool {
        self.history.pods_of(at).any(|pod| pod.is_let_go)
    }

    /// From when the job may begin. A job that is deleted may be gone before a later one has seen it succeed.
    pub fn turn_of(self, at: usize) -> Time {
        let job = &self.scenario.jobs[at];
        let Some(other) = job.after.as_ref().map(|(other, _)| &self.history.jobs[*other]) else { return job.arrives };
        let success = other.ending().filter(|ending| ending.state == "Completed").map(|ending| ending.at);
        let is_seen =
            |time: &Time| other.deleted.is_none() || job.arrives + MINUTE + self.hindrance(job.arrives, *time) < *time;
        success.filter(is_seen).map_or(NEVER, |time| time.max(job.arrives))
    }

    /// The job's pods that the controller has stopped on own nodes, with the times.
    pub fn stops_on_own_nodes(self, at: usize) -> impl Iterator<Item = (&'a PodLife, Time)> {
        self.history.pods_of(at).filter(|pod| pod.vm.is_none()).filter_map(|pod| Some((pod, pod.stopped?)))
    }

    /// When each surprise in the job's own tasks began, and when it was over.
    pub fn surprises(self, at: usize) -> Vec<(Time, Time)> {
        let (job, history) = (&self.scenario.jobs[at], self.history);
        let mut surprises = Vec::new();
        let ended = |attempt: &Attempt| history.pods[attempt.pod].reported.unwrap_or(NEVER);
        for Stage { tasks, from, .. } in self.stages(at) {
            if !job.is_well_declared() {
                let successes = history.attempts_of(at).filter(|it| it.outcome == Outcome::Succeeded);
                let first = successes.filter(|attempt| tasks.contains(&attempt.task)).map(ended).min();
                surprises.push((from, first.unwrap_or(NEVER)));
            }
        }
        surprises.extend(job.after.as_ref().map(|_| (job.arrives, self.turn_of(at) + 5 * SECOND)));
        // A task that has given way is back in line once its pod has gone.
        let stops = self.stops_on_own_nodes(at).filter(|_| self.scenario.is_preemptible(job));
        surprises.extend(stops.map(|(pod, time)| (time, pod.reported.unwrap_or(NEVER) + 8 * SECOND)));
        let is_failure = |attempt: &Attempt| match attempt.outcome {
            Outcome::Failed | Outcome::TimedOut | Outcome::OutOfMemory => true,
            Outcome::FailedByNode => job.features.has_any(&[PlainJob, Workflow]),
            _ => false,
        };
        let lost = history.pods_of(at).filter_map(|pod| Some((pod.disrupted?, pod.reported.unwrap_or(NEVER))));
        let failed = history.attempts_of(at).filter(|it| is_failure(it)).map(|attempt| (attempt.until, ended(attempt)));
        let mut setbacks: Vec<(Time, Time)> = failed.chain(lost).collect();
        setbacks.sort_unstable();
        for (count, (from, until)) in setbacks.into_iter().enumerate() {
            // A Job backs off as Kubernetes does. No task of a bag fails so often that it waits longer.
            let pause = if job.has(PlainJob) { ((10 * SECOND) << count.min(6)).min(10 * MINUTE) } else { 8 * SECOND };
            surprises.push((from, until + pause + if job.has(Workflow) { 10 * SECOND } else { 0 }));
        }
        // A group that declares no time is taken to be like the others, and the first of several is the slower.
        let has_slow_group = job.has(TimeUnknown) && job.groups.len() > 1;
        let straggles =
            |task| (job.has(Straggler) && task == job.odd_task) || (has_slow_group && task < job.groups[0].count);
        let stragglers = history.attempts_of(at).filter(|attempt| straggles(attempt.task));
        surprises.extend(stragglers.map(|attempt| (attempt.from, attempt.until)));
        surprises
    }

    /// The same for the mishaps of the whole world.
    pub fn troubles(self) -> impl Iterator<Item = (Time, Time)> {
        self.setbacks().map(move |struck| (struck.from, self.settles(struck)))
    }

    /// When the task last succeeded. An earlier success that no one heard of is worth nothing.
    pub fn done_at(self, job: usize, task: u32) -> Time {
        let last = self.history.attempts_of(job).filter(|attempt| attempt.task == task).last();
        last.filter(|attempt| attempt.outcome == Outcome::Succeeded).map_or(NEVER, |attempt| attempt.until)
    }
}
