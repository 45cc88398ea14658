//! How long a task, or a whole job, waits after a pod has ended badly.

use crate::api::record::Record;
use crate::controller::jobs::kind::Retries;
use crate::planner::{MINUTE, Millis, SECOND};

#[derive(Default)]
pub struct Pauses {
    /// A job that backs off as a whole starts no pod until then.
    held_until: Millis,
    failures_in_a_row: u32,
}

fn doubled(times: u32) -> Millis {
    (SECOND << times.min(10)).min(5 * MINUTE)
}

/// Only a task that keeps being lost waits, so that it cannot spin.
pub fn after_losses(losses: u32) -> Millis {
    losses.checked_sub(3).map_or(0, doubled)
}

impl Pauses {
    pub fn resume(record: &Record, rule: Retries) -> Self {
        let failed = record.retries.values().filter(|retry| rule == Retries::WholeJob && retry.failures > 0);
        let held_until = failed.map(|retry| retry.not_before.as_millisecond()).max().unwrap_or(0);
        Self { held_until, failures_in_a_row: 0 }
    }

    pub fn held_until(&self) -> Millis {
        self.held_until
    }

    /// It returns the pause before the next pod of a task that has failed this often.
    pub fn note_failure(&mut self, rule: Retries, failures: u32, at: Millis) -> Millis {
        if rule == Retries::Task {
            return doubled(failures);
        }
        self.failures_in_a_row = failures.max(self.failures_in_a_row.saturating_add(1));
        let times = if rule == Retries::WholeJob { self.failures_in_a_row } else { failures };
        let pause = ((5 * SECOND) << times.min(7)).min(10 * MINUTE);
        self.held_until = if rule == Retries::WholeJob { at + pause } else { 0 };
        pause
    }

    /// Any success ends the back-off of a whole job. It says whether there was one.
    pub fn note_success(&mut self) -> bool {
        let was_held = self.held_until > 0;
        if was_held {
            *self = Self::default();
        }
        was_held
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_jobs_pause_doubles_with_any_tasks_failure_and_ends_with_any_success() {
        let mut pauses = Pauses::default();
        assert_eq!([0, 1, 2].map(|at| pauses.note_failure(Retries::WholeJob, 1, at)), [10_000, 20_000, 40_000]);
        assert_eq!((pauses.held_until(), pauses.note_success(), pauses.held_until()), (40_002, true, 0));
        assert_eq!(pauses.note_failure(Retries::WholeJob, 1, 0), 10_000);
    }

    #[test]
    fn a_task_that_backs_off_by_itself_holds_up_no_other() {
        let mut pauses = Pauses::default();
        assert_eq!([Retries::Task, Retries::Index].map(|rule| pauses.note_failure(rule, 2, 0)), [4_000, 20_000]);
        assert_eq!(pauses.held_until(), 0);
    }
}
