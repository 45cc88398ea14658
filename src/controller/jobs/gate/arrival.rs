//! Admission answers in any order. Of jobs that arrive together, the most urgent still gets the free cores first.

use crate::controller::step::Step;
use crate::planner::{Millis, SECOND};

/// No job waits longer than this for another's answer, or is waited for longer.
const GRACE: Millis = 3 * SECOND;

#[derive(Default)]
pub struct Arrival {
    at: Option<Millis>,
    has_turn: bool,
}

impl Arrival {
    pub fn is_recent(&mut self, step: &mut Step) -> bool {
        !step.is_due(*self.at.get_or_insert(step.now) + GRACE)
    }

    /// A turn, once taken, is kept: the VMs of a job that paused would look idle.
    pub fn take_turn(&mut self, is_behind: bool, step: &mut Step) {
        self.has_turn = self.has_turn || !(is_behind && self.is_recent(step));
    }

    pub fn has_turn(&self) -> bool {
        self.has_turn
    }
}
