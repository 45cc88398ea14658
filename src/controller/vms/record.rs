//! The `BurstVm`: made before the cloud is called, and deleted once the VM is gone and its bill is counted.

use kube::ResourceExt;
use tracing::info;

use super::rental::Rental;
use crate::api::burst_vm::{BurstVm, Phase, VmStatus};
use crate::api::timestamp;
use crate::controller::change::{Change, is_newer};
use crate::controller::effects::VmCall;
use crate::planner::{Millis, SECOND};

/// A VM may have launched or joined while no controller ran, and need a moment to be found and labelled.
const ADOPTION_GRACE: Millis = 20 * SECOND;

/// Some backup tools drop the status. No one pays for such a record, so it must not launch; the sweep finds its VM.
pub fn status_to_resume(record: &BurstVm, now: Millis) -> VmStatus {
    record.status.clone().unwrap_or_else(|| {
        let (reason, release_time) = (Some("Restored".into()), Some(timestamp(now)));
        VmStatus { phase: Phase::Releasing, reason, release_time, ..VmStatus::default() }
    })
}

#[derive(Default)]
pub struct Record {
    /// There is none until the record exists.
    uid: Option<String>,
    version: Option<String>,
    /// The API server has this.
    stored: VmStatus,
    /// The watch has shown the record, and so will show its deletion.
    is_seen: bool,
    /// This leader has asked for the record, which may exist though no call has confirmed it.
    is_ours: bool,
}

impl Record {
    pub fn uid(&self) -> Option<&str> {
        self.uid.as_deref()
    }

    pub fn stored(&self) -> &VmStatus {
        &self.stored
    }

    pub fn is_seen(&self) -> bool {
        self.is_seen
    }

    pub fn is_ours(&self) -> bool {
        self.is_ours
    }

    pub fn is_removed_by(&self, change: &Change<BurstVm>) -> bool {
        self.is_seen && self.uid().is_some_and(|uid| change.removes(uid))
    }

    /// No timeout of the VM's ends before this.
    pub fn adopted_by(&self, led_since: Millis) -> Millis {
        if self.is_ours { 0 } else { led_since + ADOPTION_GRACE }
    }

    pub fn note_seen(&mut self) {
        self.is_seen = true;
    }

    /// Takes in the record as found, and says whether that was news.
    pub fn update(&mut self, found: BurstVm) -> bool {
        let is_news = is_newer(&found.metadata.resource_version, &self.version);
        if is_news {
            (self.uid, self.version) = (found.uid(), found.resource_version());
            self.stored = found.status.unwrap_or_default();
        }
        is_news
    }

    pub fn create(&mut self, rental: &Rental, status: VmStatus) -> VmCall {
        self.is_ours = true;
        let payers: Vec<&String> = status.charges.iter().map(|charge| &charge.job).collect();
        info!(vm = rental.name, ?payers, "renting");
        VmCall::CreateRecord { name: rental.name.clone(), spec: Box::new(rental.spec()), status }
    }

    pub fn write(&self, rental: &Rental, status: VmStatus) -> VmCall {
        VmCall::WriteRecord { name: rental.name.clone(), version: self.version.clone(), status }
    }
}
