//! A part's only link to the outside: the time and chance go in, and effects, reports and an alarm come out.

use super::effects::Effect;
use super::reports::Report;
use crate::planner::{Millis, NEVER};

pub struct Step {
    pub now: Millis,
    pub rng: fastrand::Rng,
    pub effects: Vec<Effect>,
    pub reports: Vec<Report>,
    /// The next pass is due then, whatever happens.
    pub wake_at: Millis,
}

impl Step {
    pub fn new(now: Millis, seed: u64) -> Self {
        Self { now, rng: fastrand::Rng::with_seed(seed), effects: Vec::new(), reports: Vec::new(), wake_at: NEVER }
    }

    pub fn emit(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    pub fn report(&mut self, report: Report) {
        self.reports.push(report);
    }

    /// It asks for a pass no later than this.
    pub fn wake_by(&mut self, time: Millis) {
        self.wake_at = self.wake_at.min(time);
    }

    pub fn wake_now(&mut self) {
        self.wake_by(self.now);
    }

    /// It says whether the time has come. If not, there will be a pass when it does.
    pub fn is_due(&mut self, time: Millis) -> bool {
        if time > self.now {
            self.wake_by(time);
        }
        time <= self.now
    }
}
