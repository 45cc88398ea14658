//! One call at a time for an object, and ever longer pauses after failures.

use super::step::Step;
use crate::planner::Millis;

#[derive(Clone, Copy, Debug, Default)]
pub struct Backoff {
    is_busy: bool,
    failures: u32,
    not_before: Millis,
}

impl Backoff {
    /// If it is only too early, there will be a pass at the right time.
    pub fn is_free(&self, step: &mut Step) -> bool {
        !self.is_busy && step.is_due(self.not_before)
    }

    pub fn is_busy(&self) -> bool {
        self.is_busy
    }

    pub fn failures(&self) -> u32 {
        self.failures
    }

    pub fn begin(&mut self) {
        self.is_busy = true;
    }

    pub fn succeed(&mut self, not_before: Millis) {
        *self = Self { is_busy: false, failures: 0, not_before };
    }

    pub fn fail(&mut self, step: &mut Step) {
        let pause = (250_i64 << self.failures.min(7)).min(30_000);
        let not_before = step.now + pause + step.rng.i64(0..pause / 4);
        *self = Self { is_busy: false, failures: self.failures + 1, not_before };
    }

    pub fn hurry(&mut self) {
        if self.failures == 0 {
            self.not_before = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_with_each_failure_up_to_half_a_minute() {
        let mut backoff = Backoff::default();
        for least in [250, 500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000] {
            let mut step = Step::new(0, least as u64);
            backoff.fail(&mut step);
            assert!(!backoff.is_free(&mut step) && (least..least * 5 / 4).contains(&step.wake_at), "{}", step.wake_at);
        }
    }
}
