//! What a job's pods have shown of their ability to start. Rent follows that proof.

use crate::planner::{MINUTE, Millis};

/// Large images take minutes.
pub const START_GRACE: Millis = 15 * MINUTE;

#[derive(Default)]
pub struct Proof {
    /// Pods do not start on what the job has, so it gets no more.
    is_awaited: bool,
    waits_for: Option<Stall>,
    last_start: Option<Millis>,
    last_start_on_vm: Option<Millis>,
    /// A gate, a volume or a scheduler has taken at most this long to let a pod go on.
    longest_wait: Millis,
}

/// A job's oldest pending pod waits for this, and no other has started since.
pub struct Stall {
    pub reason: &'static str,
    pub message: String,
    /// No sound pod takes as long.
    pub is_long: bool,
}

impl Proof {
    pub fn is_awaited(&self) -> bool {
        self.is_awaited
    }

    pub fn waits_for(&self) -> Option<&Stall> {
        self.waits_for.as_ref()
    }

    /// A job that has never run has sent off a pod.
    pub fn begin_waiting(&mut self) {
        self.is_awaited = true;
    }

    /// `is_untried` says that pods are pending and none has ever run.
    pub fn review(&mut self, is_untried: bool, waits_for: Option<Stall>) {
        self.is_awaited = is_untried || waits_for.is_some();
        // Messages name the pod, so the first one stays.
        let gist = |stall: &Stall| (stall.reason, stall.is_long);
        if waits_for.as_ref().map(gist) != self.waits_for.as_ref().map(gist) {
            self.waits_for = waits_for;
        }
    }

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
