//! A job's pods on their way to the API server, and whether each needs the scheduling gate.

use std::collections::VecDeque;

use crate::controller::effects::{PodKey, PodStart};

/// Once admission has left this many in a row as they were planned, a pod is created pinned, which saves a call.
const GATED_PODS: u32 = 20;

#[derive(Default)]
pub struct StartQueue {
    /// Admission has left so many pods in a row as they were planned.
    as_planned: u32,
    in_flight: u32,
    /// These are neither gated nor pinned yet: they wait for the answers that decide which.
    held: VecDeque<(PodKey, PodStart)>,
}

impl StartQueue {
    pub fn push(&mut self, key: PodKey, start: PodStart) {
        self.held.push_back((key, start));
    }

    pub fn peek(&self) -> Option<&(PodKey, PodStart)> {
        self.held.front()
    }

    pub fn pop(&mut self) -> Option<(PodKey, PodStart)> {
        self.held.pop_front()
    }

    pub fn may_skip_gate(&self) -> bool {
        self.as_planned >= GATED_PODS
    }

    /// The answers that are on their way could spare the next pod the gate.
    pub fn is_worth_waiting(&self) -> bool {
        !self.may_skip_gate() && self.as_planned + self.in_flight >= GATED_PODS
    }

    pub fn note_sent(&mut self) {
        self.in_flight += 1;
    }

    pub fn note_answer(&mut self, is_as_planned: bool) {
        self.in_flight = self.in_flight.saturating_sub(1);
        self.as_planned = if is_as_planned { self.as_planned.saturating_add(1) } else { 0 };
    }

    pub fn distrust(&mut self) {
        self.as_planned = 0;
    }
}
