//! Why a job's pods are refused or cannot start, and when to try again. While it has a blocker, it rents nothing.

use crate::controller::step::Step;
use crate::planner::{HOUR, MINUTE, Millis, SECOND};

pub const QUOTA: &str = "QuotaExceeded";
pub const REFUSED: &str = "PodRefused";

#[derive(Default)]
pub struct Blockers {
    current: Option<Blocker>,
    /// This blocker expired before any pod had run. One task at a time may try again, on a VM if need be.
    on_trial: Option<Blocker>,
    /// So many blockers came after money had been spent. Each makes the job wait longer before it rents again.
    costly: u32,
}

#[derive(Clone, Debug)]
pub struct Blocker {
    pub reason: &'static str,
    pub message: String,
    /// Admission is asked about this task again.
    pub task: Option<u32>,
    /// The job may have so many pods meanwhile.
    pub most_pods: u32,
    pub since: Millis,
}

impl Blocker {
    /// A dry run can tell when it is over.
    pub fn is_at_admission(&self) -> bool {
        matches!(self.reason, QUOTA | REFUSED)
    }
}

impl Blockers {
    pub fn resume(current: Option<Blocker>) -> Self {
        Self { current, ..Self::default() }
    }

    pub fn current(&self) -> Option<&Blocker> {
        self.current.as_ref()
    }

    pub fn on_trial(&self) -> Option<&Blocker> {
        self.on_trial.as_ref()
    }

    pub fn block(&mut self, blocker: Blocker, has_spent: bool) {
        self.costly += u32::from(has_spent && self.current.is_none());
        self.on_trial = None;
        // Messages name the pod, so the first one stays, or each try would mean a write.
        let earlier = self.current.take().filter(|earlier| earlier.reason == blocker.reason);
        self.current = Some(Blocker { message: earlier.map_or(blocker.message, |earlier| earlier.message), ..blocker });
    }

    /// The task that was refused may no longer exist.
    pub fn forget_task(&mut self) {
        self.current.iter_mut().for_each(|blocker| blocker.task = None);
    }

    /// A job whose pods have run before is more likely to have met a passing fault, so its pauses grow more slowly.
    fn hold_off(&self, has_run: bool) -> Millis {
        let Some(earlier) = self.costly.checked_sub(1) else { return 2 * SECOND };
        (MINUTE << (earlier * if has_run { 1 } else { 2 }).min(12)).min(6 * HOUR)
    }

    /// One admitted pod does not show that a quota has room for many. So pods may start at once, and VMs may be
    /// rented once none has been refused for a while.
    pub fn note_admitted(&mut self, sent: Millis) {
        let hold_off = self.hold_off(false);
        self.current.take_if(|blocker| {
            blocker.is_at_admission() && blocker.most_pods == u32::MAX && blocker.since + hold_off <= sent
        });
        if let Some(blocker) = self.current.as_mut().filter(|blocker| blocker.is_at_admission()) {
            blocker.most_pods = u32::MAX;
        }
    }

    /// A pod has got past what held the others up.
    pub fn note_cause_gone(&mut self) {
        self.current.take_if(|blocker| !blocker.is_at_admission());
        self.on_trial = None;
    }

    /// An edit is the user's way of asking for another try.
    pub fn forgive(&mut self) {
        self.note_cause_gone();
        self.costly = 0;
    }

    /// A blocker of a pod's start ends soon if only VMs are left to try, and later for each time that money was lost.
    pub fn expire(&mut self, has_run: bool, is_left_to_vms: bool, step: &mut Step) {
        let hold_off = self.hold_off(has_run) * if has_run { 1 } else { 2 };
        let hold_off = if is_left_to_vms { hold_off } else { hold_off.max(MINUTE) };
        let is_over = |blocker: &mut Blocker| !blocker.is_at_admission() && step.is_due(blocker.since + hold_off);
        if let Some(expired) = self.current.take_if(is_over) {
            self.on_trial = (!has_run).then_some(expired);
        }
    }
}
