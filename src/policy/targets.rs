//! The time by which each task is planned to finish: its deadline, less a margin.

use super::{Job, Margin, Offer, Snapshot};
use crate::planner::{MINUTE, Millis, SECOND, VmType, run_time};

/// A cheaper place is good enough if it keeps this power of the wanted safety factor.
const GOOD_ENOUGH: f64 = 0.6;

/// Time kept back from every deadline, to notice trouble and boot a VM for it.
fn cushion(window: Millis, boot: Millis) -> Millis {
    boot + 5 * SECOND + (window / 20).clamp(0, 2 * MINUTE)
}

/// Time kept back in case a task of this expected duration runs long.
fn reserve(duration: Millis, margin: &Margin) -> Millis {
    (duration as f64 * (margin.safety - 1.0)).min(1e15) as Millis
}

/// The target for each group of a job that has not started.
pub fn first_targets(snapshot: &Snapshot, job: &Job, risk: f64, now: Millis) -> Vec<Millis> {
    let margin = Margin::new(&snapshot.experience, &job.errors, &[], job.waiting_tasks(), job.work(), risk);
    let own = snapshot.own_nodes().filter(|(id, host)| job.fits_host(*id, host));
    let targets = Targets::new(snapshot, job, own.map(|(_, host)| host.speed).reduce(f64::max), margin, now);
    job.groups.iter().map(|group| targets.safe(group.runtime)).collect()
}

pub struct Targets<'a> {
    job: &'a Job,
    margin: Margin,
    now: Millis,
    startup: Millis,
    cushion: Millis,
    own_speed: Option<f64>,
    /// The types to count on, best value first.
    firm: Vec<&'a VmType>,
    spot: Option<&'a VmType>,
    time_between_interruptions: f64,
}

impl<'a> Targets<'a> {
    pub fn new(snapshot: &'a Snapshot, job: &'a Job, own_speed: Option<f64>, margin: Margin, now: Millis) -> Self {
        let usable = |(index, offer): &(usize, &Offer)| job.may_use_vms() && offer.open && job.fits_type(*index, offer);
        let mut offers: Vec<&Offer> =
            snapshot.offers.iter().enumerate().filter(usable).map(|(_, offer)| offer).collect();
        offers.sort_by(|a, b| price_of_work(job, &a.terms).total_cmp(&price_of_work(job, &b.terms)));
        let has_firm = offers.iter().any(|offer| !offer.interruptible);
        let (spot, firm): (Vec<&Offer>, Vec<&Offer>) =
            offers.into_iter().partition(|offer| offer.interruptible && has_firm);
        let boot = firm.first().map_or(0, |offer| offer.terms.boot);
        Self {
            job,
            margin,
            now,
            startup: snapshot.experience.startup(),
            cushion: if margin == Margin::NONE { boot } else { cushion(job.deadline - job.submitted, boot) },
            own_speed,
            firm: firm.into_iter().map(|offer| &offer.terms).collect(),
            spot: spot.first().map(|offer| &offer.terms),
            time_between_interruptions: snapshot.experience.time_between_interruptions(),
        }
    }

    /// With nothing else to rent, interruptible VMs are better than none.
    pub fn avoids_spot(&self) -> bool {
        self.spot.is_some()
    }

    fn finish(&self, boot: Millis, work: Millis, speed: f64) -> Millis {
        self.now + boot + self.startup + run_time(work, speed)
    }

    fn speed(&self) -> f64 {
        self.firm.first().map(|terms| terms.speed).or(self.own_speed).unwrap_or(1.0)
    }

    /// With the whole margin.
    pub fn wanted(&self, work: Millis) -> Millis {
        self.job.deadline - self.cushion - reserve(run_time(work, self.speed()), &self.margin)
    }

    /// With the margin, or as much of it as can still be had.
    pub fn safe(&self, work: Millis) -> Millis {
        let wanted = self.wanted(work);
        let is_good_enough = |boot: Millis, speed: f64| {
            self.finish(boot, work, speed / self.margin.safety.powf(GOOD_ENOUGH)) <= self.job.deadline
        };
        let own = self.own_speed.map(|speed| self.finish(0, work, speed));
        let rented = self.firm.iter().map(|terms| self.finish(terms.boot, work, terms.speed));
        let Some(soonest_rented) = rented.clone().min() else { return wanted.max(own.unwrap_or(wanted)) };
        if rented.clone().chain(own).all(|finish| finish <= wanted) {
            return wanted;
        }
        let cheapest = self.firm.iter().zip(rented).find(|(terms, _)| is_good_enough(terms.boot, terms.speed));
        let mut floor = cheapest.map_or(soonest_rented, |(_, finish)| finish);
        if let Some(own) = own.filter(|_| self.own_speed.is_some_and(|speed| is_good_enough(0, speed))) {
            floor = floor.max(own);
        }
        // Too late for a new VM, but a core that is free now could still do it.
        let at_once = self.finish(0, work, self.own_speed.unwrap_or(0.0).max(self.speed()));
        if floor > self.job.deadline && at_once <= self.job.deadline {
            return self.job.deadline;
        }
        wanted.max(floor).max(self.overdue())
    }

    /// With no margin.
    pub fn bare(&self, work: Millis) -> Millis {
        self.safe(work).max(self.job.deadline)
    }

    /// A job that is surely late aims at the next tenth of its window. Aiming at now would rent a VM for every task.
    fn overdue(&self) -> Millis {
        let soonest = self.finish(self.firm.first().map_or(0, |terms| terms.boot), 0, 1.0);
        if soonest < self.job.deadline {
            return Millis::MIN;
        }
        let step = ((self.job.deadline - self.job.submitted) / 10).max(10 * SECOND);
        self.job.deadline + ((soonest - self.job.deadline) / step + 2) * step
    }

    /// The earlier target for a try on an interruptible VM, if one is worth it and leaves time to redo the task.
    pub fn on_spot(&self, work: Millis) -> Option<Millis> {
        let (spot, firm) = (self.spot?, self.firm.first()?);
        let exposure = run_time(work, spot.speed).max(1) as f64 / self.time_between_interruptions;
        let with_lost_work = price_of_work(self.job, spot) * exposure.exp_m1() / exposure;
        let last_chance = self.safe(work) - (self.finish(firm.boot, work, firm.speed) - self.now);
        let soonest = self.finish(spot.boot, work, spot.speed);
        // Aiming earlier still keeps the task eligible while its VM boots.
        (with_lost_work < price_of_work(self.job, firm) && soonest <= last_chance)
            .then(|| soonest.max(last_chance - 2 * spot.boot - MINUTE))
    }
}

fn price_of_work(job: &Job, terms: &VmType) -> f64 {
    terms.billing.price_per_hour / (terms.capacity.copies_of(&job.demand) as f64 * terms.speed)
}
