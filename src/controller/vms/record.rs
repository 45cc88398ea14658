//! The `BurstVm`: made before the cloud is called, and deleted once the VM is gone and its bill is counted.

use std::sync::Arc;

use kube::ResourceExt;
use tracing::{info, warn};

use super::vm::Vm;
use super::{Admission, JobsView};
use crate::api::burst_vm::{BurstVm, Phase, VmSpec, VmStatus};
use crate::api::{Invalid, timestamp};
use crate::controller::change::is_newer;
use crate::controller::cluster::HostIds;
use crate::controller::effects::VmCall;
use crate::controller::replies::Failure;
use crate::controller::step::Step;
use crate::planner::{MINUTE, Millis};

/// Some backup tools drop the status. No one pays for such a record, so it must not launch; the sweep finds its VM.
fn without_a_past(now: Millis) -> VmStatus {
    let (reason, release_time) = (Some("Restored".into()), Some(timestamp(now)));
    VmStatus { phase: Phase::Releasing, reason, release_time, ..VmStatus::default() }
}

impl Vm {
    /// From a record that an earlier leader made.
    pub(super) fn resume(record: &BurstVm, ids: &mut HostIds, now: Millis) -> Result<Self, Invalid> {
        let (spec, status) = (&record.spec, record.status.clone().unwrap_or_else(|| without_a_past(now)));
        let terms = Arc::new(spec.terms.check(&spec.vm_type)?);
        let requested = status.launch_time.map_or(now, |time| time.as_millisecond());
        let vm = Self::new(ids.take(), record.name_any(), terms, spec.install.clone(), spec.subnet, requested);
        // That leader may have died in the middle of the launch.
        let unanswered_launch = (status.paid_until.is_none() && status.end_time.is_none()).then_some(now);
        Ok(Self { status, unanswered_launch, ..vm })
    }

    /// Takes in the record as found. Its status wins only if an earlier leader got further with it.
    pub(super) fn adopt(&mut self, record: BurstVm) {
        if !is_newer(&record.metadata.resource_version, &self.version) {
            return;
        }
        (self.uid, self.version) = (record.uid(), record.resource_version());
        self.stored = record.status.unwrap_or_default();
        let progress = |status: &VmStatus| (status.phase, status.billed_seconds);
        if progress(&self.stored) > progress(&self.status) {
            self.status = self.stored.clone();
        }
    }

    /// A record waits for admission to say that it would take another pod of each payer's. One that may exist already
    /// must be seen through.
    pub(super) fn admission(&self, jobs: &impl JobsView) -> Admission {
        if self.may_be_recorded {
            return Admission::Granted;
        }
        if self.status.phase != Phase::Requested {
            return Admission::Unwanted;
        }
        self.payers().map(|payer| jobs.admission(&payer.uid, self.requested)).min().unwrap_or(Admission::Granted)
    }

    pub(super) fn create_record(&mut self, step: &mut Step) {
        self.may_be_recorded = true;
        let spec = Box::new(VmSpec {
            vm_type: self.terms.name.clone(),
            terms: self.terms.spec.clone(),
            install: self.install.clone(),
            subnet: self.subnet,
        });
        let payers: Vec<&String> = self.status.charges.iter().map(|charge| &charge.job).collect();
        info!(vm = self.name, ?payers, "renting");
        self.call(VmCall::CreateRecord { name: self.name.clone(), spec, status: self.status.clone() }, step);
    }

    pub(super) fn write_record(&mut self, step: &mut Step) {
        let (name, version, status) = (self.name.clone(), self.version.clone(), self.status.clone());
        self.call(VmCall::WriteRecord { name, version, status }, step);
    }

    pub(super) fn note_record(&mut self, record: Option<BurstVm>, failure: Option<Failure>, step: &mut Step) {
        match failure {
            Some(failure) => {
                if !failure.is_conflict() {
                    warn!(vm = self.name, %failure, "cannot write the record");
                }
                self.backoff.fail(step);
            }
            None => self.backoff.succeed(0),
        }
        record.into_iter().for_each(|record| self.adopt(record));
    }

    pub(super) fn delete_record(&mut self, jobs: &impl JobsView, step: &mut Step) {
        if jobs.are_stored(self.launch_uid().unwrap_or_default(), &self.stored.charges) {
            self.call(VmCall::DeleteRecord { name: self.name.clone() }, step);
        }
    }

    /// The watch reports the deletion, after any events that would bring the record back to mind.
    pub(super) fn note_record_deletion(&mut self, is_deleted: bool, step: &mut Step) {
        if is_deleted { self.backoff.succeed(step.now + MINUTE) } else { self.backoff.fail(step) }
    }
}
