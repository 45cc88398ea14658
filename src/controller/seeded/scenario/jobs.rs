//! Draws the jobs, and decides how long their tasks really take.

use std::ops::Range;

use super::dice::Dice;
use super::fleet::{self, ZONES};
use super::ingredient::Ingredient::{self, *};
use super::ingredient::Ingredients;
use crate::controller::seeded::time::{HOUR, MINUTE, SECOND, Time};

pub const TEAMS: [&str; 2] = ["red", "blue"];
/// What each task asks for, in MiB.
pub const MEMORY: i64 = 512;

const OF_ANY_JOB: &[(Ingredient, f64)] = &[
    (Workflow, 0.2),
    (PlainJob, 0.3),
    (NoRetries, 0.12),
    (MaxCost, 0.15),
    (OwnNodesOnly, 0.08),
    (MaxParallel, 0.08),
    (FailurePolicy, 0.1),
    (Ttl, 0.1),
    (OutOfReach, 0.04),
    (UnevenTimes, 0.12),
    (TimeUnknown, 0.08),
    (TimeTooLong, 0.08),
    (TimeTooShort, 0.06),
    (WideTasks, 0.15),
    (NoCpuRequest, 0.05),
    (Gpus, 0.04),
    (DiskRequest, 0.1),
    (ZoneSelector, 0.04),
    (NodeAffinity, 0.04),
    (ZonalVolume, 0.03),
    (Toleration, 0.2),
    (AntiAffinity, 0.03),
    (HostPort, 0.03),
    (TopologySpread, 0.02),
    (LongGrace, 0.2),
    (TaskTimeout, 0.1),
    (ClockDeadline, 0.08),
    (Preemptible, 0.08),
    (Backlog, 0.06),
    (AfterAnother, 0.12),
    (FlakyTasks, 0.08),
    (BrokenTask, 0.04),
    (AllTasksFail, 0.015),
    (Straggler, 0.04),
    (NeverStarts, 0.01),
];
const OF_A_BAG: &[(Ingredient, f64)] = &[
    (FailWhenLate, 0.08),
    (MaxFailedTasks, 0.08),
    (TasksPerPod, 0.12),
    (SeveralGroups, 0.25),
    (Items, 0.1),
    (MemoryHogs, 0.04),
    (EndlessMemory, 0.02),
];
const OF_A_PLAIN_JOB: &[(Ingredient, f64)] =
    &[(NoDeadline, 0.1), (NonIndexed, 0.2), (LimitPerIndex, 0.25), (ActiveDeadline, 0.1)];
const OF_A_RUN: &[(Ingredient, f64)] =
    &[(Stages, 0.6), (ToolDeletesPods, 0.4), (RunsAgain, 0.4), (BadAnnotation, 0.04)];
/// No annotation of a pod asks for these.
const NOT_OF_A_RUN: &[Ingredient] = &[PlainJob, FailurePolicy, Ttl, Preemptible, Backlog, AfterAnother];
/// Where a job has both of a pair, the second is dropped.
const EXCLUSIVE: &[(Ingredient, Ingredient)] = &[
    (OwnNodesOnly, MaxCost),
    (TimeUnknown, TimeTooLong),
    (TimeUnknown, TimeTooShort),
    (TimeTooLong, TimeTooShort),
    (WideTasks, NoCpuRequest),
    (NonIndexed, LimitPerIndex),
    (NoDeadline, ActiveDeadline),
    (ActiveDeadline, ClockDeadline),
];

#[derive(Clone, Debug)]
pub struct Group {
    pub count: u32,
    pub declared: Option<Time>,
}

#[derive(Clone)]
pub struct Job {
    pub name: String,
    pub namespace: &'static str,
    pub features: Ingredients,
    pub arrives: Time,
    /// A Job with no deadline is still wanted within this time.
    pub window: Time,
    pub groups: Vec<Group>,
    /// These are its tasks, by stage. Only a run has more than one stage.
    pub stages: Vec<Range<u32>>,
    /// It is the name of the first run of its workflow, or else its own.
    pub workflow: String,
    /// What each task really takes at speed 1, if nothing goes wrong.
    pub times: Vec<Time>,
    /// In thousandths of a CPU.
    pub cpu: i64,
    pub zone: Option<&'static str>,
    pub max_cost: Option<f64>,
    pub max_parallel: Option<usize>,
    pub retries: u32,
    /// It comes after the job at this position, which has this name.
    pub after: Option<(usize, String)>,
    /// The task that is broken, straggles or needs endless memory, if the job has such a one.
    pub odd_task: u32,
    pub dice: Dice,
}

impl Job {
    pub fn has(&self, feature: Ingredient) -> bool {
        self.features.has(feature)
    }

    pub fn is_rerun(&self) -> bool {
        self.workflow != self.name
    }

    /// It gives a run's deadline, if its first pod is created at this time.
    pub fn due_if_begun(&self, time: Time) -> Time {
        if self.has(ClockDeadline) { self.arrives + self.window } else { time / SECOND * SECOND + self.window }
    }

    pub fn longest(&self) -> Time {
        self.times.iter().copied().max().unwrap()
    }

    /// No task of a sound job takes this long, on any node.
    pub fn timeout(&self) -> Time {
        (15 * self.longest() / SECOND + 30) * SECOND
    }

    pub fn active_deadline(&self) -> Option<Time> {
        self.has(ActiveDeadline).then_some(self.window)
    }

    /// The time from its creation that the job states as its deadline.
    pub fn stated_window(&self) -> Time {
        if self.has(ActiveDeadline) && self.dice.of("later").chance(0.7) { 4 * self.window } else { self.window }
    }

    /// Its `tasksPerPod`, if that is a number.
    pub fn fixed_per_pod(&self) -> Option<usize> {
        (self.has(TasksPerPod) && self.dice.of("per pod").chance(0.3)).then_some(2)
    }

    /// Whether the job says truly how long its tasks take.
    pub fn is_well_declared(&self) -> bool {
        !self.features.has_any(&[UnevenTimes, TimeUnknown, TimeTooLong, TimeTooShort])
    }

    pub fn can_succeed(&self, task: u32) -> bool {
        let is_doomed = task == self.odd_task && self.features.has_any(&[BrokenTask, EndlessMemory]);
        !is_doomed && !self.features.has_any(&[AllTasksFail, NeverStarts])
    }
}

fn features(dice: Dice) -> Ingredients {
    let common = dice.draw(OF_ANY_JOB);
    let all = match common.has(Workflow) {
        true => dice.draw(OF_A_RUN).with(common.iter().filter(|one| !NOT_OF_A_RUN.contains(one))),
        false => common.with(dice.draw(if common.has(PlainJob) { OF_A_PLAIN_JOB } else { OF_A_BAG }).iter()),
    };
    all.iter().filter(|one| !EXCLUSIVE.iter().any(|(first, second)| second == one && all.has(*first))).collect()
}

/// The number of tasks, their usual run time, and the window that the job would have without its features.
pub fn size(world: Dice, at: usize) -> (u32, Time, Time) {
    let dice = world.of("job").nth(at as u64);
    let count = dice.of("count").pick(&[1, 4, 10, 16, 24, 32, 32, 48, 48, 64, 96]);
    let runtime = fleet::usual_runtime(world) * dice.of("runtime").pick(&[1, 1, 2, 4]) / 2;
    let waves = (f64::from(count) / fleet::cpus(world).iter().sum::<i64>() as f64).ceil();
    let on_own_nodes = waves * (runtime + 3 * SECOND) as f64;
    let least = 1.7 * (fleet::boot(world) + 2 * runtime + 10 * SECOND) as f64;
    let window = (on_own_nodes * dice.of("pressure").pick(&[0.2, 0.3, 0.5, 0.7, 1.0, 2.0, 4.0])).max(least);
    (count, runtime, window as Time / SECOND * SECOND)
}

pub fn draw(world: Dice, at: usize, dawn: Time, has_two_teams: bool) -> Job {
    let dice = world.of("job").nth(at as u64);
    let (features, (count, runtime, window)) = (features(dice), size(world, at));
    // Even a backlog must be due well before the world's run is cut off.
    let backlog = (count.min(16), 5 * runtime, (10 * window).min(10 * HOUR));
    let (count, runtime, window) = if features.has(Backlog) { backlog } else { (count, runtime, window) };
    let shares: &[(u32, Time)] = match count {
        3.. if features.has(SeveralGroups) => &[(count / 3, runtime * 2), (count - count / 3, runtime / 2)],
        _ => &[(count, runtime)],
    };
    let cuts =
        if features.has(Stages) && count >= 4 { vec![0, count / 2, count / 2 + 1, count] } else { vec![0, count] };
    let window =
        (window * cuts.len() as Time / 2 / SECOND * SECOND).min(if features.has(Stages) { 20 * HOUR } else { window });
    let declare = |time: Time| match () {
        () if features.has(TimeUnknown) => None,
        () if features.has(TimeTooLong) => Some(time * dice.of("error").pick(&[2, 5, 20])),
        () if features.has(TimeTooShort) => Some(time / dice.of("error").pick(&[2, 4])),
        () => Some(time),
    };
    let spread = if features.has(UnevenTimes) { 0.5..1.5 } else { 0.97..1.03 };
    let usual = shares.iter().flat_map(|(count, time)| std::iter::repeat_n(*time, *count as usize));
    let vary = |(task, time): (u64, Time)| (time as f64 * dice.of("time").nth(task).between(spread.clone())) as Time;
    let delay = (size(world, 0).2 as f64 * dice.of("arrives").between(-0.2..1.2)).max(0.0) as Time;
    let cap = features.has(MaxCost).then(|| dice.of("cap").pick(&[0.01, 0.03, 0.1, 0.5, 2.0]));
    Job {
        name: format!("job{at}"),
        workflow: format!("job{at}"),
        stages: cuts.windows(2).map(|ends| ends[0]..ends[1]).collect(),
        namespace: if has_two_teams { dice.of("team").pick(&TEAMS) } else { TEAMS[0] },
        features,
        arrives: dawn + 5 * SECOND + if at == 0 { 0 } else { delay / SECOND * SECOND },
        window: if features.has(OutOfReach) { (runtime / SECOND / 2 + 1) * SECOND } else { window },
        groups: shares.iter().map(|(count, time)| Group { count: *count, declared: declare(*time) }).collect(),
        times: (0..).zip(usual).map(vary).collect(),
        cpu: match () {
            () if features.has(WideTasks) => dice.of("cpu").pick(&[1500, 2000, 3000]),
            () if features.has(NoCpuRequest) => 0,
            () => 1000,
        },
        zone: features.has_any(&[ZoneSelector, NodeAffinity, ZonalVolume]).then(|| dice.of("zone").pick(&ZONES)),
        max_cost: if features.has(OwnNodesOnly) { Some(0.0) } else { cap },
        max_parallel: features.has(MaxParallel).then(|| dice.of("parallel").pick(&[1, 3, 6, 12])),
        retries: if features.has(NoRetries) { 0 } else { 3 },
        after: None,
        odd_task: dice.of("odd").within(0..count.into()) as u32,
        dice,
    }
}

/// A job that comes after another is due its own window after that one, or at the same time if that is later.
pub fn relate(jobs: &mut [Job]) {
    for at in 0..jobs.len() {
        let (earlier, [job, ..]) = jobs.split_at_mut(at) else { continue };
        if let Some(first) = earlier.last().filter(|first| first.has(RunsAgain) && !first.is_rerun()) {
            let arrives = first.arrives + first.window + 2 * MINUTE;
            *job = Job { name: job.name.clone(), arrives, ..first.clone() };
        }
        let before = earlier.iter().rposition(|other| other.namespace == job.namespace && !other.has(Workflow));
        if let Some(other) = before.filter(|_| job.has(AfterAnother)) {
            let wait = (earlier[other].arrives + earlier[other].window - job.arrives).max(0);
            job.window = if job.dice.of("due with it").chance(0.5) { job.window.max(wait) } else { job.window + wait };
            job.after = Some((other, earlier[other].name.clone()));
        }
        if job.has(ClockDeadline) {
            // A time of day has no seconds, and lies within a day.
            job.window = (job.arrives + job.window.min(23 * HOUR) + MINUTE - 1) / MINUTE * MINUTE - job.arrives;
        }
    }
}
