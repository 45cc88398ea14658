//! Learns how far run times stray from their estimates.
//!
//! A task's error is ln(actual / declared). It is modelled as its job's error plus its own, both normal.

use super::Job;
use crate::planner::{HOUR, Millis, SECOND};

/// Added to both times in an error, since a second of jitter says nothing of an estimate of half a second.
const JITTER: f64 = SECOND as f64;
/// A cluster's first guesses count for this many observations.
const PRIOR_WEIGHT: f64 = 4.0;
/// What was learned fades over about this many observations.
const MEMORY: f64 = 500.0;
/// However exact past jobs were, the next may not be.
const LEAST_JOB_SPREAD: f64 = 0.1;
const LEAST_TASK_SPREAD: f64 = 0.04;

/// What one missed deadline adds to every margin, in standard deviations.
const BOLDNESS_STEP: f64 = 0.2;
/// The range that a run of misses, or of easy jobs, can move margins through.
const BOLDNESS: (f64, f64) = (-0.7, 1.7);
const LEAST_CAUTION: f64 = 0.7;
/// Standard deviations given up for each factor of e by which a job is larger than the usual one.
const CAUTION_PER_SIZE: f64 = 0.2;

/// The errors of one job's finished tasks.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Errors {
    pub count: u32,
    pub sum: f64,
    pub squares: f64,
}

impl Errors {
    pub fn of(declared: Millis, actual: Millis) -> f64 {
        ((actual.max(0) as f64 + JITTER) / (declared as f64 + JITTER)).ln()
    }

    pub fn add(&mut self, error: f64) {
        self.count += 1;
        self.sum += error;
        self.squares += error * error;
    }

    fn scatter(&self) -> f64 {
        (self.squares - self.sum * self.sum / f64::from(self.count.max(1))).max(0.0)
    }
}

/// A mean that forgets.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
struct Average {
    mean: f64,
    weight: f64,
}

impl Average {
    fn guess(mean: f64) -> Self {
        Self { mean, weight: PRIOR_WEIGHT }
    }

    fn add(&mut self, value: f64, weight: f64, memory: f64) {
        self.weight = (self.weight + weight).min(memory);
        self.mean += (value - self.mean) * weight / self.weight;
    }
}

/// What the cluster has learned from all its jobs.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Experience {
    job_variance: Average,
    task_variance: Average,
    startup: Average,
    /// Standard deviations taken off every margin, because few enough deadlines have been missed.
    boldness: f64,
    /// Of the logarithm of a job's work.
    job_size: Average,
    spot_time: f64,
    interruptions: f64,
}

impl Default for Experience {
    fn default() -> Self {
        Self {
            job_variance: Average::guess(0.3 * 0.3),
            task_variance: Average::guess(0.15 * 0.15),
            startup: Average::guess(2.0 * SECOND as f64),
            boldness: 0.0,
            job_size: Average { mean: 0.0, weight: 0.0 },
            spot_time: 8.0 * HOUR as f64,
            interruptions: 1.0,
        }
    }
}

impl Experience {
    pub fn with_startup(startup: Millis) -> Self {
        Self { startup: Average::guess(startup as f64), ..Self::default() }
    }

    /// From a pod's creation to the start of its work.
    pub fn startup(&self) -> Millis {
        self.startup.mean.round() as Millis
    }

    pub fn learn_startup(&mut self, took: Millis) {
        // One stalled image pull should not skew every plan.
        let took = (took.max(0) as f64).min(self.startup.mean * 4.0 + 10.0 * SECOND as f64);
        self.startup.add(took, 1.0, 50.0);
    }

    pub fn learn_from_job(&mut self, errors: &Errors) {
        if errors.count == 0 {
            return;
        }
        let count = f64::from(errors.count);
        // An estimate that is off a hundredfold is a slip, and says little of other jobs.
        let mean = (errors.sum / count).clamp(-2.0, 2.0);
        self.job_variance.add(mean * mean - self.task_variance.mean / count, 1.0, MEMORY);
        if errors.count > 1 {
            self.task_variance.add(
                (errors.scatter() / (count - 1.0)).min(4.0),
                (count - 1.0).min(PRIOR_WEIGHT),
                MEMORY,
            );
        }
    }

    /// A margin is sized as if its task started at the last moment, and most start sooner. So margins shrink with
    /// each deadline met and grow with each one missed, and settle where the share missed is `risk`.
    pub fn learn_from_deadline(&mut self, job: &Job, finish: Millis, risk: f64) {
        let was_met = finish <= job.deadline;
        // No margin would have saved a job that could not rent.
        if was_met || (job.may_use_vms() && job.max_cost.is_none()) {
            let surprise = if was_met { risk } else { risk - 1.0 };
            self.boldness = (self.boldness + BOLDNESS_STEP * surprise).clamp(BOLDNESS.0, BOLDNESS.1);
        }
        self.job_size.add(job.work().max(1.0).ln(), 1.0, MEMORY);
    }

    /// How many standard deviations a job of this much work keeps in hand. Margin is cheap for a small job and dear
    /// for a large one, so the same number of missed deadlines costs least if small jobs get more of it.
    fn caution(&self, work: f64, risk: f64) -> f64 {
        let size = (work.max(1.0).ln() - self.job_size.mean) * (self.job_size.weight / 50.0).min(1.0);
        let nominal = quantile(1.0 - risk);
        (nominal - self.boldness - (CAUTION_PER_SIZE * size).clamp(-1.0, 1.5)).max(nominal.min(LEAST_CAUTION))
    }

    /// Notes the end of an interruptible VM.
    pub fn learn_from_spot(&mut self, life: Millis, interrupted: bool) {
        let fade = if self.interruptions > 50.0 { 0.5 } else { 1.0 };
        self.spot_time = self.spot_time * fade + life as f64;
        self.interruptions = self.interruptions * fade + f64::from(u8::from(interrupted));
    }

    pub fn time_between_interruptions(&self) -> f64 {
        self.spot_time / self.interruptions
    }

    pub fn task_spread(&self) -> f64 {
        self.task_variance.mean.max(0.0).sqrt().max(LEAST_TASK_SPREAD)
    }

    fn job_spread(&self) -> f64 {
        self.job_variance.mean.max(0.0).sqrt().max(LEAST_JOB_SPREAD)
    }
}

/// What is believed of one job's run times.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Margin {
    error: f64,
    /// The deviation of one task's error, as far as it is known.
    spread: f64,
    /// A task should take this many times its declared run time.
    pub factor: f64,
    /// The slowest of the job's tasks takes at most this many times longer again, but for the accepted risk.
    pub safety: f64,
}

impl Margin {
    pub const NONE: Self = Self { error: 0.0, spread: 0.0, factor: 1.0, safety: 1.0 };

    /// `so_far` holds the errors that running tasks would have if they ended now. Without them, the first tasks
    /// to finish would make a job look faster than it is, and overruns would teach nothing.
    pub fn new(
        experience: &Experience,
        errors: &Errors,
        so_far: &[f64],
        unfinished: u32,
        work: f64,
        risk: f64,
    ) -> Self {
        let count = f64::from(errors.count);
        let task_variance = (experience.task_spread().powi(2) * PRIOR_WEIGHT + errors.scatter())
            / (PRIOR_WEIGHT + (count - 1.0).max(0.0));
        let task_spread = task_variance.sqrt().max(LEAST_TASK_SPREAD);
        let known = experience.job_spread().powi(-2) + count / task_spread.powi(2);
        let pull = errors.sum / task_spread.powi(2);
        let (mut error, mut precision) = (pull / known, known);
        // Newton's method on the posterior, which is concave.
        for _ in 0..8 {
            let mut slope = pull - known * error;
            precision = known;
            for z in so_far.iter().map(|so_far| (so_far - error) / task_spread).filter(|z| *z > -4.0) {
                let hazard = hazard(z);
                slope += hazard / task_spread;
                precision += hazard * (hazard - z) / task_spread.powi(2);
            }
            error += slope / precision;
            if (slope / precision).abs() < 0.005 {
                break;
            }
        }
        let spread = (1.0 / precision + task_spread.powi(2)).sqrt();
        // The largest of n normal values, as a normal value: higher, and narrower.
        let worst = quantile(0.5_f64.powf(1.0 / f64::from(unfinished.clamp(1, 256))));
        let worst_spread = task_spread / (1.0 + 0.4 * worst);
        let bad_case =
            task_spread * worst + experience.caution(work, risk) * (1.0 / precision + worst_spread.powi(2)).sqrt();
        Self { error, spread, factor: error.exp(), safety: bad_case.exp().max(1.0) }
    }

    pub fn expected(&self, declared: Millis) -> Millis {
        if self.factor == 1.0 {
            declared
        } else {
            (((declared as f64 + JITTER) * self.factor - JITTER) as Millis).max(1)
        }
    }

    /// How long a task should take in all, given that it is still running after `elapsed`.
    pub fn expected_after(&self, declared: Millis, elapsed: Millis) -> Millis {
        if self.spread == 0.0 {
            return if elapsed < declared { declared } else { elapsed + SECOND };
        }
        let z = (Errors::of(declared, elapsed) - self.error) / self.spread;
        if z < -3.0 {
            return self.expected(declared);
        }
        let median_z = if z < 5.0 { -quantile(survival(z) / 2.0) } else { z + 0.7 / z };
        let total = (declared as f64 + JITTER) * (self.error + self.spread * median_z).exp() - JITTER;
        (total as Millis).max(elapsed + elapsed / 50 + 1)
    }
}

fn survival(z: f64) -> f64 {
    libm::erfc(z / std::f64::consts::SQRT_2) / 2.0
}

fn hazard(z: f64) -> f64 {
    if z > 8.0 { z + 1.0 / z } else { (-z * z / 2.0).exp() / std::f64::consts::TAU.sqrt() / survival(z) }
}

/// The normal quantile, to within 0.003 (Abramowitz and Stegun, 26.2.22).
fn quantile(probability: f64) -> f64 {
    let t = (-2.0 * probability.min(1.0 - probability).max(1e-300).ln()).sqrt();
    (t - (2.30753 + 0.27061 * t) / (1.0 + 0.99229 * t + 0.04481 * t * t)).copysign(probability - 0.5)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::planner::MINUTE;

    fn margin(finished: &[f64], so_far: &[f64], risk: f64) -> Margin {
        let mut errors = Errors::default();
        finished.iter().for_each(|error| errors.add(*error));
        Margin::new(&Experience::default(), &errors, so_far, 10, 1.0, risk)
    }

    #[test]
    fn finished_tasks_correct_the_estimate_and_shrink_the_margin() {
        let (before, after) = (margin(&[], &[], 0.01), margin(&[2.0_f64.ln(); 20], &[], 0.01));
        assert_eq!(before.factor, 1.0);
        assert!((after.factor - 2.0).abs() < 0.02, "{after:?}");
        assert!(after.safety < 1.3 && before.safety > 2.0, "{before:?} {after:?}");
    }

    #[test]
    fn overrunning_tasks_correct_it_before_any_has_finished() {
        assert!(margin(&[], &[Errors::of(MINUTE, 2 * MINUTE); 4], 0.01).factor > 2.0);
    }

    #[test]
    fn the_first_of_many_to_finish_does_not_make_the_job_look_fast() {
        assert!(margin(&[-0.35], &[-0.35; 100], 0.01).factor > 0.95);
    }

    #[test]
    fn less_risk_means_more_margin() {
        assert!(margin(&[], &[], 0.001).safety > margin(&[], &[], 0.1).safety * 1.3);
    }

    #[test]
    fn margins_follow_the_errors_that_other_jobs_had() {
        let after = |error: f64| {
            let mut experience = Experience::default();
            (0..100).for_each(|_| experience.learn_from_job(&Errors { count: 1, sum: error, squares: error * error }));
            Margin::new(&experience, &Errors::default(), &[], 1, 1.0, 0.01).safety
        };
        assert!(after(0.0) < 1.6 && after(0.8) > 5.0);
    }

    #[test]
    fn a_running_task_always_has_time_left() {
        for elapsed in [0, MINUTE, 2 * MINUTE, 1000 * HOUR] {
            assert!(margin(&[], &[], 0.01).expected_after(MINUTE, elapsed) > elapsed);
            assert!(Margin::NONE.expected_after(MINUTE, elapsed) > elapsed);
        }
    }
}
