//! What a job's pods have shown of their ability to start. Rent follows that proof.

use crate::planner::{MINUTE, Millis, SECOND};

/// Large images take minutes.
pub const START_GRACE: Millis = 15 * MINUTE;
/// A pod that has not started by then holds up its job's renting, and is told of.
pub const STALL: Millis = 5 * SECOND;
/// By then it is told of even where that holds up nothing else.
pub const LONG_STALL: Millis = MINUTE;
/// A job's first pods must run for this long, or for a fortieth of its window, before VMs follow.
pub const LONGEST_MOMENT: Millis = 2 * SECOND;

/// So many failures, and no success, show that a job only fails.
const ENOUGH_FAILURES: u32 = 8;
/// Tasks that fail within this time cost little, so they may use up their tries on VMs that are there.
const CHEAP_FAILURE: Millis = 10 * SECOND;

#[derive(Default)]
pub struct Proof {
    /// Pods do not start on what the job has, so it gets no more.
    is_awaited: bool,
    waits_for: Option<Stall>,
    last_start: Option<Millis>,
    last_start_on_vm: Option<Millis>,
    /// A gate, a volume or a scheduler has taken at most this long to let a pod go on.
    longest_wait: Millis,
    /// A pod has run for more than a moment, or has succeeded.
    has_lasted: bool,
    /// This leader has seen so many pods fail, after so long in all.
    failures: (u32, Millis),
    /// So many pods have failed, and they are all that there is to go by.
    only_fails: Option<u32>,
    /// The first failure was on this node, which may be a VM, and another has been on a second.
    first_failure: Option<(String, bool)>,
    has_failed_twice: bool,
    /// An edit has forgiven so many.
    forgiven: u32,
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

    /// No pod has shown yet whether the job works.
    pub fn is_untried(&self) -> bool {
        !self.has_lasted && !self.only_fails()
    }

    pub fn note_lasted(&mut self) {
        self.has_lasted = true;
    }

    pub fn note_failure(&mut self, node: &str, is_vm: bool, took: Millis) {
        match &self.first_failure {
            None => self.first_failure = Some((node.into(), is_vm)),
            Some((first, _)) => self.has_failed_twice |= first != node,
        }
        self.failures = (self.failures.0.saturating_add(1), self.failures.1.saturating_add(took));
    }

    fn usual_failure(&self) -> Millis {
        self.failures.1 / Millis::from(self.failures.0.max(1))
    }

    /// A pod that has run for this long has got past what the others failed at.
    pub fn survival(&self) -> Millis {
        self.usual_failure() * 3 / 2 + SECOND
    }

    /// So many pods have failed and none has succeeded, and so many run that have survived.
    pub fn review_failures(&mut self, failures: u32, survivors: u32) {
        // The record forgets how often a task has failed once it has failed for good.
        let failures = failures.max(self.failures.0);
        let is_telling = failures >= self.forgiven.saturating_add(ENOUGH_FAILURES) && survivors * 4 < failures;
        self.only_fails = is_telling.then_some(failures);
    }

    pub fn note_success(&mut self) {
        self.only_fails = None;
    }

    pub fn only_fails(&self) -> bool {
        self.only_fails.is_some()
    }

    pub fn fails_dearly(&self) -> bool {
        self.only_fails() && self.has_failed_twice && self.usual_failure() > CHEAP_FAILURE
    }

    /// All failures have been on one node, so the node may be at fault.
    pub fn lacks_second_opinion(&self) -> bool {
        !self.has_failed_twice
    }

    /// A job that only fails gets one VM for a second opinion, and then none.
    pub fn most_vms(&self) -> Option<u32> {
        let has_one = self.first_failure.as_ref().is_some_and(|(_, is_vm)| *is_vm);
        self.only_fails().then_some(if self.has_failed_twice { 0 } else { 1 + u32::from(has_one) })
    }

    pub fn forgive(&mut self) {
        if let Some(failures) = self.only_fails.take() {
            (self.forgiven, self.first_failure, self.has_failed_twice) = (failures, None, false);
        }
    }

    pub fn waits_for(&self) -> Option<&Stall> {
        self.waits_for.as_ref()
    }

    /// A job of which no pod has lasted has sent off another.
    pub fn begin_waiting(&mut self) {
        self.is_awaited = true;
    }

    /// `is_untried` says that the job has pods, and none has ever lasted.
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
