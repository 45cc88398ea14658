//! A VM's way out: cordon, let its pods stop, delete, and wait for the cloud to confirm.

use jiff::Timestamp;
use serde_json::json;

use super::JobsView;
use super::grace::Patience;
use crate::api::burst_vm::VmStatus;
use crate::api::timestamp;
use crate::cloud::{ErrorKind, State};
use crate::controller::cluster::KnownNode;
use crate::controller::effects::VmCall;
use crate::controller::replies::Found;
use crate::controller::reports::{LaunchFailure, Report};
use crate::controller::step::Step;
use crate::planner::{MINUTE, Millis, NEVER, SECOND};

/// A Node that cannot be cordoned or cleared must not keep its VM billing.
const PATIENCE: Millis = 20 * SECOND;

/// An administrator who wants a VM gone must not wait for whatever grace period a job has asked for.
const GRACE_ON_DEMAND: Millis = 5 * MINUTE;

/// This says why a VM is released. The names are those that its record shows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    NotNeeded,
    Drained,
    Deleted,
    Lost,
    /// The cloud was too busy to take the launch, which says nothing of the type.
    Throttled,
    Failed(LaunchFailure),
}

impl Reason {
    pub fn of_refusal(kind: ErrorKind) -> Self {
        Self::Failed(match kind {
            ErrorKind::Throttled => return Self::Throttled,
            ErrorKind::Unavailable => LaunchFailure::CloudUnavailable,
            ErrorKind::NoCapacity => LaunchFailure::NoCapacity,
            ErrorKind::Quota => LaunchFailure::QuotaExceeded,
            ErrorKind::Misconfigured => LaunchFailure::Misconfigured,
            ErrorKind::Denied => LaunchFailure::Denied,
        })
    }

    pub fn word(self) -> String {
        if let Self::Failed(failure) = self { format!("{failure:?}") } else { format!("{self:?}") }
    }

    /// Says whether nothing was wrong with the VM.
    pub fn is_by_choice(self) -> bool {
        matches!(self, Self::NotNeeded | Self::Drained | Self::Deleted)
    }
}

#[derive(Default)]
pub struct Release {
    reason: Option<String>,
    since: Option<Timestamp>,
    /// The cloud has confirmed that the VM is gone.
    is_gone: bool,
    /// It no longer waits for pods to stop, and never will again.
    is_grace_over: bool,
}

impl Release {
    pub fn restore(&mut self, status: &VmStatus) {
        (self.reason, self.since) = (status.reason.clone(), status.release_time);
    }

    pub fn show(&self, status: &mut VmStatus) {
        (status.reason, status.release_time) = (self.reason.clone(), self.since);
    }

    pub fn since(&self) -> Option<Millis> {
        self.since.map(|time| time.as_millisecond())
    }

    pub fn is_gone(&self) -> bool {
        self.is_gone
    }

    pub fn begin(&mut self, reason: Reason, now: Millis) {
        (self.reason, self.since) = (Some(reason.word()), Some(timestamp(now)));
    }

    /// The cloud refused the launch outright. A Machine is the one thing that may then be half made.
    pub fn note_refusal(&mut self, may_be_half_made: bool) {
        self.is_gone = !may_be_half_made;
    }

    /// Says how long the VM may wait for its pods, unless it is past that or there is something wrong with it. It must
    /// be on its way out by `latest`.
    pub fn patience(&self, latest: Millis) -> Option<Patience> {
        let since = self.since().filter(|_| !self.is_grace_over)?;
        let is_for = |reason: Reason| self.reason == Some(reason.word());
        let for_stopping = if is_for(Reason::NotNeeded) {
            NEVER
        } else if is_for(Reason::Drained) || is_for(Reason::Deleted) {
            since + GRACE_ON_DEMAND
        } else {
            return None;
        };
        let for_stopping = for_stopping.min(latest);
        let for_runs = if is_for(Reason::Deleted) { for_stopping } else { latest };
        Some(Patience { for_running: since + PATIENCE, for_stopping, for_runs })
    }

    pub fn end_grace(&mut self) {
        self.is_grace_over = true;
    }

    /// Asks the jobs to clear the Node, and says whether its VM may be deleted now.
    pub fn clear(&self, node: &KnownNode, jobs: &impl JobsView, step: &mut Step) -> bool {
        let is_clear = jobs.is_clear(&node.view.name, step);
        if !is_clear {
            step.report(Report::NodeLeaving(node.view.name.clone()));
        }
        self.is_grace_over && ((is_clear && node.view.is_cordoned) || step.is_due(self.since().unwrap_or(0) + PATIENCE))
    }

    /// Takes in what a deletion found of a VM that may have been launched at `launched`. Says whether it still bills.
    /// However late the answer came, the listing may be as old as the question, which was `asked` then.
    pub fn note_deletion(&mut self, found: &Found, launched: Option<Millis>, asked: Millis) -> bool {
        let state = match found.instances.iter().map(|instance| instance.state).min() {
            Some(state) => state,
            // Not to be listed so soon after a launch does not mean gone.
            None if launched.is_some_and(|launched| asked < launched + found.visibility_lag) => return true,
            None => State::Gone,
        };
        self.is_gone = state == State::Gone;
        state < State::Unbilled
    }
}

/// There is no call to make if the Node is cordoned already.
pub fn cordoning(node: &KnownNode) -> Option<VmCall> {
    let patch = (!node.view.is_cordoned).then(|| json!({"spec": {"unschedulable": true}}))?;
    Some(VmCall::PatchNode { name: node.view.name.clone(), patch })
}
