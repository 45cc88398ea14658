//! From a record to a VM.

use crate::api::burst_vm::Phase;
use crate::cloud::{CloudError, ErrorKind, Instance};
use crate::controller::catalog::LaunchFailure;
use crate::controller::now;
use crate::controller::pass::Controller;
use crate::planner::Millis;
use crate::policy::HostId;

/// About a minute of tries, after which another type is a better bet.
const MOST_TRIES: u32 = 8;

impl Controller {
    pub(super) fn launch(&mut self, id: HostId, now: Millis) {
        self.ask_cloud(
            id,
            now,
            |cloud, order| async move { cloud.launch(&order).await },
            move |controller, launched| match launched {
                Ok(instance) => controller.note_launch(id, &instance),
                Err(error) => controller.note_launch_failure(id, &error, now),
            },
        );
    }

    fn note_launch(&mut self, id: HostId, instance: &Instance) {
        let Some(vm) = self.vms.get_mut(&id) else { return };
        let now = now();
        vm.begin_billing(instance.launched.unwrap_or(now), now);
        (vm.status.provider_id, vm.status.message, vm.unanswered_launch) = (instance.provider_id.clone(), None, None);
        vm.status.phase = vm.status.phase.max(Phase::Booting);
        vm.schedule_look(now);
    }

    fn note_launch_failure(&mut self, id: HostId, error: &CloudError, sent: Millis) {
        let Some(vm) = self.vms.get_mut(&id) else { return };
        if error.kind == ErrorKind::Unavailable {
            vm.unanswered_launch = Some(sent);
        }
        let failure = match error.kind {
            ErrorKind::Throttled | ErrorKind::Unavailable if vm.cloud_backoff.failures() < MOST_TRIES => return,
            ErrorKind::Throttled | ErrorKind::Unavailable => LaunchFailure::CloudUnavailable,
            ErrorKind::NoCapacity => LaunchFailure::NoCapacity,
            ErrorKind::Quota => LaunchFailure::QuotaExceeded,
            ErrorKind::Misconfigured => LaunchFailure::Misconfigured,
            ErrorKind::Denied => LaunchFailure::Denied,
        };
        vm.cloud_backoff.succeed(0);
        if vm.unanswered_launch.is_none() {
            // Refused outright, so there is no bill. A Machine is the one thing that may be half made.
            vm.end_billing(now());
            vm.is_gone = vm.terms.spec.provider.cluster_api.is_none();
        }
        self.give_up(id, failure, &error.message);
    }

    /// Releases a VM that is of no use, and holds that against its type.
    pub(super) fn give_up(&mut self, id: HostId, failure: LaunchFailure, cause: &str) {
        let Some(vm) = self.vms.get(&id).filter(|vm| vm.status.phase < Phase::Releasing) else { return };
        let (terms, subnet, requested, now) = (vm.terms.clone(), vm.subnet, vm.requested, now());
        self.context.metrics.count("launch_failures_total", &[&terms.name]);
        if let Some(vm_type) = self.type_of(&terms) {
            vm_type.note_failure(failure, cause, subnet, requested, now);
        }
        self.release_vm(id, &format!("{failure:?}"), now);
    }
}
