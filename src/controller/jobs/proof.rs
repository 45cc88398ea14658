//! What a job's pods have shown of their ability to start. Rent follows that proof.

use crate::planner::{MINUTE, Millis};

/// Large images take minutes.
pub const START_GRACE: Millis = 15 * MINUTE;

#[derive(Default)]
pub struct Proof {
    /// Pods do not start on what the job has, so it gets no more.
    pub is_awaited: bool,
    /// The reason and the message of what they wait for, once that has lasted.
    pub waits_for: Option<(&'static str, String)>,
    last_start: Option<Millis>,
    last_start_on_vm: Option<Millis>,
    /// The longest that a gate, a volume or a scheduler has taken to let a pod go on.
    longest_wait: Millis,
}

impl Proof {
    pub fn note_start(&mut self, is_on_vm: bool, now: Millis) {
        self.last_start = Some(now);
        self.last_start_on_vm = is_on_vm.then_some(now).or(self.last_start_on_vm);
    }

    pub fn note_wait(&mut self, took: Millis) {
        self.longest_wait = self.longest_wait.max(took);
    }

    /// A wait that has ended before is given twice as long.
    pub fn patience(&self) -> Millis {
        self.longest_wait.saturating_mul(2).min(START_GRACE)
    }

    pub fn exists(&self) -> bool {
        self.last_start.is_some()
    }

    /// A start on an own node says nothing of VMs.
    pub fn has_start_since(&self, time: Millis, on_vm: bool) -> bool {
        (if on_vm { self.last_start_on_vm } else { self.last_start }) > Some(time)
    }
}
