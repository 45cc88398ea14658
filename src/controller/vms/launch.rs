//! From a record to a VM.

use super::vm::Vm;
use crate::api::burst_vm::Phase;
use crate::cloud::{CloudError, ErrorKind, Instance};
use crate::controller::effects::CloudCall;
use crate::controller::reports::LaunchFailure;
use crate::controller::step::Step;

/// About a minute of tries, after which another type is a better bet.
const MOST_TRIES: u32 = 8;

impl Vm {
    pub(super) fn launch(&mut self, step: &mut Step) {
        self.ask_cloud(CloudCall::Launch, step);
    }

    pub(super) fn note_launch(&mut self, instance: &Instance, step: &Step) {
        self.cloud_backoff.succeed(0);
        self.begin_billing(instance.launched.unwrap_or(step.now), step.now);
        (self.status.provider_id, self.status.message) = (instance.provider_id.clone(), None);
        self.status.launch_uid = self.launch_uid().map(String::from);
        self.unanswered_launch = None;
        self.status.phase = self.status.phase.max(Phase::Booting);
        self.schedule_poll(step.now);
    }

    pub(super) fn note_launch_failure(&mut self, error: &CloudError, step: &mut Step) {
        self.note_cloud_error(error, step);
        if error.kind == ErrorKind::Unavailable {
            self.unanswered_launch = Some(self.last_asked);
        }
        let failure = match error.kind {
            ErrorKind::Throttled | ErrorKind::Unavailable if self.cloud_backoff.failures() < MOST_TRIES => return,
            ErrorKind::Throttled | ErrorKind::Unavailable => LaunchFailure::CloudUnavailable,
            ErrorKind::NoCapacity => LaunchFailure::NoCapacity,
            ErrorKind::Quota => LaunchFailure::QuotaExceeded,
            ErrorKind::Misconfigured => LaunchFailure::Misconfigured,
            ErrorKind::Denied => LaunchFailure::Denied,
        };
        self.cloud_backoff.succeed(0);
        if self.unanswered_launch.is_none() {
            // Refused outright, so there is no bill. A Machine is the one thing that may be half made.
            self.end_billing(step.now);
            self.is_gone = self.terms.spec.provider.cluster_api.is_none();
        }
        self.give_up(failure, error.message.clone(), step);
    }
}
