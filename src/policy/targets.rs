//! The time by which each task is planned to finish: its deadline, less a margin.

use super::forecast::Forecast;
use super::job::Job;
use super::market::Market;
use super::snapshot::Snapshot;
use super::tuning::*;
use crate::planner::{MINUTE, Millis, NEVER, SECOND, run_time};

/// One task's times, on a core of speed 1.
#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    pub declared: Millis,
    /// What it is planned to take.
    pub work: Millis,
    /// What is kept for it, in case it takes longer.
    pub allowance: Millis,
}

/// How much time is kept back from every deadline, to notice trouble and boot a VM for it.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Cushion {
    #[default]
    Full,
    /// Half of it, but all the time for a boot.
    Thin,
    None,
}

/// The part of the full cushion that is not for a boot.
pub fn cushion_for(job: &Job) -> Millis {
    TIME_TO_NOTICE + (((job.deadline - job.submitted) as f64 * CUSHION_SHARE) as Millis).clamp(0, LONGEST_CUSHION)
}

pub struct Targets<'a> {
    snapshot: &'a Snapshot,
    job: &'a Job,
    market: &'a Market,
    forecast: &'a Forecast,
    now: Millis,
    startup: Millis,
    cushion: Millis,
}

impl<'a> Targets<'a> {
    pub fn new(snapshot: &'a Snapshot, job: &'a Job, market: &'a Market, forecast: &'a Forecast, now: Millis) -> Self {
        let to_notice = if forecast.is_exact() { 0 } else { cushion_for(job) };
        let most =
            if forecast.is_exact() { NEVER } else { ((job.deadline - job.submitted) as f64 * MOST_CUSHION) as Millis };
        let (startup, cushion) =
            (snapshot.experience.startup(), (market.quickest_boot() + to_notice).min(most.max(to_notice)));
        Self { snapshot, job, market, forecast, now, startup, cushion }
    }

    pub fn with(self, cushion: Cushion) -> Self {
        let cushion = match cushion {
            Cushion::Full => self.cushion,
            Cushion::Thin => self.market.quickest_boot().midpoint(self.cushion).min(self.cushion),
            Cushion::None => 0,
        };
        Self { cushion, ..self }
    }

    fn finish(&self, boot: Millis, work: Millis, speed: f64) -> Millis {
        self.now + boot + self.startup + run_time(work, speed)
    }

    /// The work that fits between `start` and the deadline.
    fn work_from(&self, start: Millis, speed: f64) -> Millis {
        ((self.job.deadline - start - self.startup) as f64 * speed) as Millis
    }

    /// Its declared time is missing or rules the deadline out, and nothing has been measured.
    pub fn is_guessing(&self) -> bool {
        self.job.is_unproven() && self.forecast.lacks_evidence()
    }

    fn is_being_timed(&self) -> bool {
        self.job.errors.bins() == 0 && (self.forecast.is_running() || self.market.own_free.is_some())
    }

    /// The share by which a chain of the job's tasks may well take longer than planned.
    pub fn slowdown(&self) -> f64 {
        match self.job.measured() {
            _ if self.forecast.is_exact() => 0.0,
            0 if self.is_being_timed() => MARGIN_WHILE_TIMED,
            0 => UNTIMED_SLOWDOWN,
            measured => (LEAST_SLOWDOWN + self.forecast.spread() / f64::from(measured).sqrt()).min(UNTIMED_SLOWDOWN),
        }
    }

    /// A slow start holds the core as work does.
    pub fn estimate(&self, declared: Millis) -> Estimate {
        let ((work, allowance), extra) = (self.work_and_allowance(declared), self.job.extra_startup);
        Estimate { declared, work: work.saturating_add(extra), allowance: allowance.saturating_add(extra) }
    }

    fn work_and_allowance(&self, declared: Millis) -> (Millis, Millis) {
        if self.is_guessing() {
            return (self.forecast.guess(), self.forecast.guess());
        }
        let first_start = self.job.submitted + self.market.quickest_boot() + self.cushion;
        let window = self.work_from(first_start, self.market.speed());
        let allowance = self.forecast.allowance(declared, window, self.market.own.is_some());
        let expected = self.forecast.expected(declared);
        if self.job.is_unproven() {
            // It rents only on the chance that its tasks are short, so its caps are weighed against that.
            return (expected.min(allowance), allowance);
        }
        // A first belief is so wide that a tight window would trade the declared time itself for a short wait.
        (expected, allowance.max(if self.forecast.lacks_evidence() { expected } else { 0 }))
    }

    /// While a job's first tasks are being timed, it rents for only the least margin: they will say if more is needed,
    /// and VMs can still be had then. Also returns when that would cease to be so.
    pub fn until_measured(&self, task: Estimate) -> (Estimate, Millis) {
        let once_measured = (task.work as f64 * (1.0 + MARGIN_WHILE_TIMED)) as Millis;
        let last_launch = || {
            let on_a_vm = self.finish(self.market.quickest_boot(), task.work, self.market.speed()) - self.now;
            let margin = run_time(task.allowance - task.work, self.market.speed());
            self.wanted(&task) - on_a_vm + (margin as f64 * WORTH_OF_A_MEASUREMENT) as Millis
        };
        if task.allowance > once_measured && self.is_being_timed() && self.first_measurement(&task) < last_launch() {
            (Estimate { allowance: once_measured, ..task }, last_launch())
        } else {
            (task, NEVER)
        }
    }

    /// When the job's first task should end. A guess is too long more often than not, so that may be at any moment.
    fn first_measurement(&self, task: &Estimate) -> Millis {
        let left = if self.job.is_unproven() { 0 } else { (task.work - self.forecast.longest_so_far()).max(0) };
        self.now + run_time(left, self.market.own.unwrap_or(1.0))
    }

    /// A job's first task goes ahead of the others by its whole allowance, so that they are planned on a measurement.
    pub fn first_task(&self, task: Estimate) -> Estimate {
        let patience =
            self.market.own.map_or(0.0, |_| (self.job.deadline - self.job.submitted) as f64 * WAIT_FOR_FIRST_CORE);
        let at_once = self.work_from(self.job.submitted + patience as Millis + self.cushion, self.market.speed());
        let at_once = at_once.max(task.allowance);
        let ahead = task.allowance.saturating_mul(2).min(at_once);
        Estimate { allowance: if self.is_guessing() { at_once } else { ahead }, ..task }
    }

    /// With the whole margin.
    pub fn wanted(&self, task: &Estimate) -> Millis {
        // The margin must also hold on an own core.
        let is_slower = |own: &f64| task.allowance > task.work && *own < self.market.speed();
        let speed = self.market.own.filter(is_slower).unwrap_or(self.market.speed());
        self.job.deadline - self.cushion - run_time(task.allowance, speed) + run_time(task.work, speed)
    }

    /// Whether a place that is ready after `boot` is nearly as likely to be on time as any VM rented now.
    pub fn is_good_enough(&self, declared: Millis, boot: Millis, speed: f64) -> bool {
        let on_vms = self.market.firm.iter().map(|rate| self.work_from(self.now + rate.boot, rate.speed));
        !self.forecast.is_worth_rent(declared, self.work_from(self.now + boot, speed), on_vms.max().unwrap_or(0))
    }

    /// With the margin, or as much of it as can still be had.
    pub fn safe(&self, task: &Estimate) -> Millis {
        let (wanted, work, market) = (self.wanted(task), task.work, self.market);
        let is_good_enough = |boot: Millis, speed: f64| self.is_good_enough(task.declared, boot, speed);
        let own = market.own.map(|speed| self.finish(0, work, speed));
        let rented = market.firm.iter().map(|rate| self.finish(rate.boot, work, rate.speed));
        let Some(soonest_rented) = rented.clone().min() else { return wanted.max(own.unwrap_or(wanted)) };
        if rented.clone().chain(own).all(|finish| finish <= wanted) {
            return wanted;
        }
        // A type that is only slow to boot gets no part of the margin, since others can be had in time.
        let is_fit = |(rate, _): &(&super::market::Rate, Millis)| {
            (rate.boot == market.quickest_boot() || soonest_rented > wanted) && is_good_enough(rate.boot, rate.speed)
        };
        let mut floor = market.firm.iter().zip(rented).find(is_fit).map_or(soonest_rented, |(_, finish)| finish);
        let own_speed = if self.forecast.is_exact() { market.own } else { market.own_free };
        if let Some(speed) = own_speed.filter(|speed| is_good_enough(0, *speed)) {
            floor = floor.max(self.finish(0, work, speed));
        }
        // Too late for a new VM, but a core that is free now could still do it.
        let at_once = self.finish(0, work, market.own.unwrap_or(0.0).max(market.speed()));
        if floor > self.job.deadline.max(wanted) && at_once <= self.job.deadline {
            return self.job.deadline;
        }
        let patience =
            if self.forecast.is_exact() { 0.0 } else { (self.job.deadline - floor).max(0) as f64 * WAIT_IN_A_HURRY };
        wanted.max(floor + patience as Millis).max(self.overdue())
    }

    /// With no margin.
    pub fn bare(&self, task: &Estimate) -> Millis {
        self.safe(task).max(self.job.deadline)
    }

    /// What a job aims at once it is surely late.
    fn overdue(&self) -> Millis {
        let soonest = self.finish(self.market.quickest_boot(), 0, 1.0);
        if soonest < self.job.deadline {
            return Millis::MIN;
        }
        let step = (((self.job.deadline - self.job.submitted) as f64 * OVERDUE_STEP) as Millis).max(10 * SECOND);
        self.job.deadline + ((soonest - self.job.deadline) / step + 2) * step
    }

    /// The earlier target for a try on an interruptible VM, if one is worth it and leaves time to redo the task.
    pub fn on_spot(&self, task: &Estimate) -> Option<Millis> {
        let (spot, firm, work) = (self.market.spot?, self.market.firm.first()?, task.work);
        let exposure = run_time(work, spot.speed).max(1) as f64 / self.snapshot.experience.time_between_interruptions();
        let with_lost_work = spot.price * exposure.exp_m1() / exposure;
        let last_chance = self.safe(task) - (self.finish(firm.boot, work, firm.speed) - self.now);
        let soonest = self.finish(spot.boot, work, spot.speed);
        // Aiming earlier still keeps the task eligible while its VM boots.
        (with_lost_work < firm.price && soonest <= last_chance)
            .then(|| soonest.max(last_chance - 2 * spot.boot - MINUTE))
    }
}
