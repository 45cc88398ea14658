//! Every number that shapes the policy's choices, with why it has its value.
//!
//! Those that are marked as fitted were chosen on the replays in `docs/benchmarks.md`, as the middle of a range in
//! which cost and punctuality barely change.

use crate::planner::{HOUR, MINUTE, Millis, SECOND};

// The score.

/// The share of missed deadlines at which [`PRICE_OF_MISS`] holds.
pub const USUAL_RISK: f64 = 0.003;
/// What a job's miss costs, in multiples of the rent for its finished and waiting tasks. Fitted.
pub const PRICE_OF_MISS: f64 = 5.0;
/// Those count as at most this many times the waiting ones, or a bag's last task would always rent at once. Fitted.
pub const MOST_AT_STAKE: f64 = 8.0;
/// A hopeless job's lateness is priced under its rent, so that it never makes another job rent.
pub const PRICE_OF_LATENESS: f64 = 0.5;
/// That price follows this power of the risk, since misses fall more slowly than their price rises. Fitted.
pub const PRICE_BY_RISK: f64 = -0.7;
/// It follows this power of a task's length in hours, since the same margin costs more on a long task. Fitted.
pub const PRICE_BY_LENGTH: f64 = -0.3;
/// It does so between these lengths, on the scale of run times: from 20 minutes, where boots begin to decide, to 2 days.
pub const PRICED_LENGTHS: (f64, f64) = (-1.0, 4.0);
/// A job's tasks run long together, so its chances to be late grow only by this power of their number. Fitted.
pub const CHANCES_BY_TASKS: f64 = 0.25;
/// Past this many tasks the chances grow no more, since no more than these end near the deadline.
pub const MOST_TASKS_AT_RISK: u32 = 256;
/// A straggler is charged this share of the time that it holds its VM, since other tasks fill the rest. Fitted.
pub const COST_OF_STRAGGLING: f64 = 0.3;
/// Rent that is put off for long turns out needless with this chance, for each unit of spread in run times. Fitted.
pub const NEEDLESS_BY_SPREAD: f64 = 0.5;
/// That chance is never above even, since tasks can as well turn out longer.
pub const MOST_NEEDLESS: f64 = 0.5;

// Margins.

/// A wait for an own core that is under this share of the window is taken to save nothing.
pub const SHORTEST_USEFUL_WAIT: f64 = 0.02;
/// With no own core to hope for, waiting only lets tasks share VMs, which saves about this share of their rent.
pub const WORTH_OF_WAITING_FOR_VMS: f64 = 0.1;
/// To beat a free own core, a VM must save this many rents in misses, so that it pays for most of itself.
pub const MATERIAL_GAIN: f64 = 0.6;
/// It must also add this share to the chance of being on time, however dear a miss is.
pub const LEAST_GAIN: f64 = 0.05;
/// The controller notices trouble within this time, so every deadline keeps it beside a boot.
pub const TIME_TO_NOTICE: Millis = 5 * SECOND;
/// A deadline also keeps this share of its window for a slow control plane,
pub const CUSHION_SHARE: f64 = 0.05;
/// but no more than this, which covers a change of leader and a failed launch.
pub const LONGEST_CUSHION: Millis = 2 * MINUTE;
/// With its boot, a cushion takes at most this share of the window. More would cost a tight job many times its rent.
pub const MOST_CUSHION: f64 = 0.25;
/// A thinner cushion can only spare a VM that would live no longer than this.
pub const LONGEST_AVOIDABLE_VM: Millis = 15 * MINUTE;
/// The margin, as a share of their time, that tasks keep while the job's first ones are being timed. That covers an
/// estimate that is a little short, and the measurement says in time if more is needed.
pub const MARGIN_WHILE_TIMED: f64 = 0.2;
/// They give up this share of their full margin to wait for that measurement, which often shows a VM to be needless.
pub const WORTH_OF_A_MEASUREMENT: f64 = 0.1;
/// A task that has lost its full margin waits this share of what is left for a core, rather than rent to gain seconds.
pub const WAIT_IN_A_HURRY: f64 = 0.1;
/// A chain that nothing has timed keeps this share of its length, which is a third of the time that it then needs.
pub const UNTIMED_SLOWDOWN: f64 = 0.5;
/// A chain always keeps this share, since its later tasks may be unlike its first and it cannot catch up.
pub const LEAST_SLOWDOWN: f64 = 0.1;
/// Even a chain of known times keeps this share, since later plans and dispatch may order its tasks otherwise.
pub const SLOWDOWN_FOR_NEW_PLANS: f64 = 0.04;
/// Under a skew, any VM that comes or stays can hold a task back until another ends, on average for this share of a task.
pub const WAIT_UNDER_A_SKEW: f64 = 0.5;
/// A job with no run time waits this share of its window for an own core before a VM takes its first measurement.
pub const WAIT_FOR_FIRST_CORE: f64 = 0.1;
/// A job that goes ahead aims this share beyond its even turn, since no plan packs perfectly.
pub const SLACK_OF_A_TURN: f64 = 0.1;
/// A job that keeps time in hand for hidden work may use this share of it, which leaves that work most of its time.
pub const SLIP_OF_A_HANDOVER: f64 = 0.25;
/// A late job aims this share of its window ahead. Aiming at now would rent a VM for every task.
pub const OVERDUE_STEP: f64 = 0.1;

// Run times.

/// Stands in for the declared time of a job that has none. Stored errors are measured from it, so it cannot change.
pub const FIRST_GUESS: Millis = 10 * SECOND;
/// Hope counts on a run time that only this share of tasks would beat. It is below the usual risk, since a job that is
/// wrongly given up is late.
pub const LEAST_HOPE: f64 = 0.002;
/// The share of the longest times that an expected time leaves out, until the job's own tasks show them. Fitted.
pub const DOUBTED_TAIL: f64 = 0.35;
/// That share is halved after this many of the job's tasks, and ends at one over this number, to leave out freaks.
pub const TASKS_TO_TRUST_TAIL: f64 = 10.0;
/// A newcomer expects the time that this share of other teams' first jobs passed, so only a clear habit shortens it.
pub const CLUSTER_QUANTILE: f64 = 0.3;
/// A forecast's time grows with a workload's other jobs, and this many of the latest say the most.
pub const MOST_SIBLINGS: usize = 32;
/// A forecast is made again once its job has run, or has been measured, this share more.
pub const STALE_FORECAST: f64 = 0.3;

/// How one level of evidence weighs its measurements.
pub struct Trust {
    /// The prediction of the level above counts as this many measurements.
    pub in_above: f64,
    /// The next task is about this near one that was measured, on the scale of run times,
    pub near: f64,
    /// but for this many measurements' worth of tasks, which are [`FAR`] from it.
    pub strays: f64,
}

/// About a factor of two, on the scale of run times.
pub const FAR: f64 = 0.7;
/// Other teams say little of a newcomer, and must not be able to make its plans dear.
pub const CLUSTER: Trust = Trust { in_above: 15.0, near: 0.08, strays: 0.0 };
/// A team's habits show within a few jobs. Fitted, as are the next two.
pub const NAMESPACE: Trust = Trust { in_above: 3.0, near: 0.1, strays: 1.0 };
pub const WORKLOAD: Trust = Trust { in_above: 0.8, near: 0.07, strays: 0.5 };
pub const JOB: Trust = Trust { in_above: 1.0, near: 0.02, strays: 0.3 };
/// The levels above a job fade by this power of its finished tasks, which are more alike than any two jobs. Fitted.
pub const FADING_OF_OTHER_JOBS: f64 = 0.3;
/// With no evidence, the chance that a declared time is only a limit, as it is for people who come from Slurm.
pub const CHANCE_OF_LIMIT: f64 = 0.3;
/// An honest estimate is off by about this much, on the scale of run times.
pub const ESTIMATE_WIDTH: f64 = 0.18;
/// The chance that it is off by far more, which keeps every run time possible.
pub const CHANCE_OF_SLIP: f64 = 0.02;
/// Tasks that are this near their declared times on average, on the scale, show those to be right.
pub const RIGHT_ESTIMATE: f64 = 0.03;
/// So do this many tasks, the fewest that show a pattern, if their errors have no more than this variance.
pub const AGREEMENT: (f64, f64) = (3.0, 0.005);
/// A rough estimate is that near by luck about this often, so other times keep only this share of their chance.
pub const DOUBT_OF_RIGHT_ESTIMATES: f64 = 0.1;
/// The times of jobs that declared something else count as this much more varied, for each square of the distance
/// on the scale. At ten times the declared time, they then have next to no say against exact estimates.
pub const UNLIKE_WORK: f64 = 0.05;
/// Measurements count as having at least this variance, so that two which agree by luck do not settle anything.
pub const LEAST_VARIANCE: f64 = 0.02;
/// In whether a job's declared times tell its tasks apart, its namespace and its own tasks count as at most so many
/// measurements. Its own must be able to outvote the others.
pub const VOTES_ON_DECLARED_TIMES: (f64, f64) = (3.0, 8.0);
/// Votes of this weight against declared times silence them, so one odd task does not. Fitted.
pub const VOTES_TO_SILENCE: f64 = 2.0;
/// One namespace can make a newcomer's tasks seem at most a quarter longer than declared, on the scale.
pub const WORST_SHARED_ERROR: f64 = 0.22;
/// What a workload has shown fades over this many jobs, so a nightly job adapts within a month.
pub const WORKLOAD_MEMORY: f64 = 20.0;
/// A namespace mixes several workloads, so it remembers more jobs.
pub const NAMESPACE_MEMORY: f64 = 100.0;
/// The cluster remembers this many namespaces' first jobs, twice what its prior counts for.
pub const CLUSTER_MEMORY: f64 = 30.0;
/// Each miss raises the logarithm of a namespace's price of a miss by this much, so two nearly triple it.
pub const CAUTION_PER_MISS: f64 = 0.5;
/// A run of misses, or of easy jobs, moves that logarithm no further than this.
pub const CAUTION: (f64, f64) = (-1.5, 2.0);

// VMs.

/// An unproven job rents for this many tasks at a time, which bounds what a deadline out of reach can cost.
pub const TRIAL_TASKS: u32 = 16;
/// What a job may rent before it has a pod. With two, one VM that never joins does not hold it up.
pub const FIRST_VMS: u32 = 2;
/// A VM that is due within this share of its life is launched now, to spare a plan for each.
pub const HEAD_START: f64 = 0.04;
/// A VM that lives at most this long, within its smallest charge, goes this share of its life early. A delay of a
/// second can cost its tasks a whole round, and so brief a wait would teach little.
pub const BRIEF_VM: (Millis, f64) = (MINUTE, 0.5);
/// Paid time is counted on only as far as a running task has this chance to last. Tasks that are added on more hope
/// keep VMs alive for one another, while own cores could have run them for nothing.
pub const CHANCE_TO_LAST: f64 = 0.9;
/// A task that overruns paid time is paid for, so one that only fills it must fit but for this chance. Fitted.
pub const FILLER_RISK: f64 = 0.15;
/// Its expected overrun may cost these shares of its own rent: if own cores are short, and if they are not. Fitted.
pub const WORTH_OF_FILLER: (f64, f64) = (0.5, 0.1);
/// This much of that overrun is not counted, since a VM that is kept is soon filled again. Fitted.
pub const FREE_OVERRUN: Millis = 20 * MINUTE;
/// Fillers are sought within these shares of the paid time in turn, since the longest are often too uncertain.
pub const FILLER_LENGTHS: [f64; 4] = [1.0, 0.8, 0.6, 0.3];
/// The cap that a job is advised has this share to spare, since later plans seldom match the first.
pub const ADVICE_TO_SPARE: f64 = 0.25;
/// Under a cap, a task starts on a VM only if there is money for this share more, since most run a little long.
pub const OVERRUN_UNDER_A_CAP: f64 = 0.05;
/// Pods start within this time unless they are known not to. One namespace's slow pods must cost no other.
pub const USUAL_STARTUP: Millis = 2 * SECOND;
/// An interruptible VM is taken to last this long until some have ended, which errs short of what clouds publish.
pub const FIRST_TIME_TO_INTERRUPTION: Millis = 8 * HOUR;

// Preemption.

/// A task is stopped for other jobs at most this often, so that every backlog ends.
pub const MOST_STOPS: u32 = 2;
/// Lost work is worth this share of its rent. Its job has offered it, but a day of it should not go for a minute's rent.
pub const WORTH_OF_LOST_WORK: f64 = 0.01;
/// Kubernetes gives every pod this grace period unless it asks for another.
pub const USUAL_GRACE: Millis = 30 * SECOND;
/// Most pods need no more of it than this.
pub const PROMPT_STOP: Millis = 5 * SECOND;
/// One plan looks for room for this many jobs, since each takes several more plans.
pub const JOBS_TO_MAKE_ROOM_FOR: usize = 4;

// The effort of planning.

/// Past this many waiting tasks, equal ones are planned in chains, which bounds a plan's time and memory.
pub const MOST_ITEMS: u64 = 20_000;
/// A chain takes at most this share of the time left, so the job can still spread out.
pub const LONGEST_CHAIN: f64 = 0.125;
/// Past this many groups, a job's are planned in bands, so that a plan's time does not grow with them.
pub const MOST_PLAIN_GROUPS: usize = 64;
/// A band's tasks are planned as its longest, which is at most this share too long.
pub const BAND_WIDTH: f64 = 0.02;
/// A plan always stands for a millisecond for this many of its items, so that planning leaves time for the rest.
pub const ITEMS_PER_REST: Millis = 40;
/// It stands this long for each item if the news can wait, so that the time spent on plans grows only with the work.
pub const REST_PER_ITEM: Millis = 20;
/// The same where tasks only take other times than expected, which some always do. Fitted.
pub const REST_PER_ITEM_IN_NOISE: Millis = 1500;
/// No rest takes more than this share of the time that the most urgent task has to spare.
pub const LONGEST_REST: f64 = 0.25;
/// However much time there is to spare, a small plan shows an overrun in its outlooks within this time.
pub const LONGEST_STALENESS: Millis = 5 * MINUTE;
/// Outlooks are made again after this time, or this share of a job's age or of the time that it has left.
pub const FRESH_OUTLOOK: (Millis, f64) = (15 * SECOND, 0.1);
/// A job's arrival is news several times over, so this many plans for news may follow each other with no rest.
pub const FREE_PLANS: Millis = 4;
/// A job's news waits for at most this share of the time that the job has to spare.
pub const NEWS_CAN_WAIT: f64 = 0.02;
/// Hopeless jobs are moved in the queue only this often, since each try costs a plan and they are late anyway.
pub const TURN_OF_THE_HOPELESS: Millis = HOUR;
/// Less delay than this is never a surprise, since pods take about that long to start.
pub const PATIENCE: Millis = 2 * SECOND;
/// A task is looked at again whenever it has run this share longer than was last expected.
pub const OVERRUN: f64 = 1.0 / 3.0;
/// Dispatch looks at this many entries in vain for one purpose, which bounds a pass.
pub const TRIES: usize = 8;
