//! The VM types, and what their launches have shown of them.

use kube::api::{Patch, PatchParams};
use kube::{Api, Resource, ResourceExt};
use serde_json::json;
use tracing::warn;

use super::pass::Controller;
use super::watches::Change;
use super::writer::{Backoff, Queue, is_due};
use crate::api::burst_vm::Phase;
use crate::api::quantity::{Amounts, amounts, to_quantities};
use crate::api::vm_type::{Catalogued, CloudVmType, VmTypeStatus};
use crate::api::{Condition, whole_seconds};
use crate::duration;
use crate::planner::{DAY, HOUR, MINUTE, Millis, SECOND};

/// Rounds of failures after which a type counts as paused, not just cooling off.
const STRIKES: u32 = 3;

/// Why launches of a type fail.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LaunchFailure {
    NoCapacity,
    QuotaExceeded,
    Misconfigured,
    Denied,
    CloudUnavailable,
    NeverJoined,
    /// A firm VM that was lost soon after it joined.
    LostEarly,
}

impl LaunchFailure {
    /// Waiting costs nothing, but each VM that is of no use costs its shortest bill.
    fn pause(self, failures: u32) -> Millis {
        let doubled = |first: Millis, from: u32| first << failures.saturating_sub(from).min(10);
        match self {
            Self::NoCapacity | Self::CloudUnavailable => doubled(30 * SECOND, 1).min(5 * MINUTE),
            Self::QuotaExceeded | Self::Misconfigured | Self::Denied => doubled(MINUTE, 1).min(15 * MINUTE),
            Self::NeverJoined | Self::LostEarly if failures < STRIKES => 5 * SECOND,
            Self::NeverJoined | Self::LostEarly => doubled(HOUR, STRIKES).min(DAY),
        }
    }
}

pub struct VmType {
    object: CloudVmType,
    /// Or the reason and the cause of its being of no use.
    pub terms: Result<Catalogued, (&'static str, String)>,
    status: VmTypeStatus,
    /// Subnets that have had no capacity since the last cool-off; the next launch tries the one after them.
    pub subnet: u32,
    subnets_tried: u32,
    /// Launches asked for before this belong to a round that has been counted.
    last_failure: Millis,
    backoff: Backoff,
}

impl VmType {
    pub fn is_open(&self, now: Millis, wake: &mut Millis) -> bool {
        self.status.paused_until.is_none_or(|until| is_due(until.as_millisecond(), now, wake))
    }

    /// After failures that cost money, one VM must prove the type before more are rented.
    pub fn is_on_probation(&self) -> bool {
        self.status.failures >= STRIKES
    }

    pub fn boot_time(&self) -> Option<Millis> {
        duration::parse(self.status.observed_boot_time.as_ref()?).ok()
    }

    pub fn observed_allocatable(&self) -> Amounts {
        self.status.observed_allocatable.as_ref().and_then(|observed| amounts("", observed).ok()).unwrap_or_default()
    }

    pub fn note_join(&mut self, took: Millis) {
        let Ok(terms) = &self.terms else { return };
        let before = self.boot_time().unwrap_or(terms.boot);
        // A slow boot can cost a deadline, so it counts for more than a quick one.
        let learned = before + (took - before) / if took > before { 2 } else { 8 };
        if (learned - before).abs() > before / 20 + 200 {
            self.status.observed_boot_time = Some(duration::format(learned / 100 * 100));
        }
        self.subnets_tried = 0;
    }

    /// A VM from before the last failure says nothing of whether new ones work.
    pub fn note_success(&mut self, requested: Millis) {
        if self.status.paused_until.is_none() && requested >= self.last_failure {
            self.status.failures = 0;
        }
    }

    /// So that a Node that is smaller than its type says is not rented again and again for a task that it cannot hold.
    pub fn note_size(&mut self, actual: &Amounts, expected: &Amounts) {
        let mut observed = self.observed_allocatable();
        for (name, expected) in expected {
            let actual = actual.get(name).copied().unwrap_or(0);
            if actual < *expected && observed.get(name).is_none_or(|observed| actual < *observed) {
                observed.insert(name.clone(), actual);
                self.status.observed_allocatable = Some(to_quantities(&observed));
            }
        }
    }

    pub fn note_failure(&mut self, failure: LaunchFailure, cause: &str, subnet: u32, requested: Millis, now: Millis) {
        if requested < self.last_failure {
            return;
        }
        let subnets = self.object.spec.provider.subnets();
        if subnet == self.subnet {
            (self.subnet, self.subnets_tried) = ((subnet + 1) % subnets, self.subnets_tried + 1);
        }
        if failure == LaunchFailure::NoCapacity && self.subnets_tried < subnets {
            return;
        }
        (self.subnets_tried, self.last_failure) = (0, now);
        self.status.failures += 1;
        let until = whole_seconds(now + failure.pause(self.status.failures));
        self.status.paused_until = Some(until);
        let state = if self.is_on_probation() {
            format!("Paused after {} failures", self.status.failures)
        } else {
            "Cooling off".into()
        };
        let message = format!("{state} until {until}, or until the spec is edited: {cause}");
        self.set_ready(false, &format!("{failure:?}"), &message, now);
    }

    fn set_ready(&mut self, is_ready: bool, reason: &str, message: &str, now: Millis) {
        let condition = Condition::new("Ready", is_ready, reason, message, now);
        self.status.conditions = vec![condition.following(&self.status.conditions, self.object.metadata.generation)];
    }

    /// Why it cannot be rented now, if it cannot.
    pub fn complaint(&self) -> Option<&Condition> {
        self.status.conditions.first().filter(|ready| !ready.holds())
    }
}

impl Controller {
    pub fn observe_type(&mut self, change: Change<CloudVmType>) {
        let Change::Applied(mut object) = change else {
            self.cluster.epoch += 1;
            return self.catalog.retain(|_, vm_type| !change.removes(&vm_type.object.uid().unwrap_or_default()));
        };
        let name = object.name_any();
        let identity = |object: &CloudVmType| (object.uid(), object.metadata.generation);
        if self.catalog.get(&name).is_some_and(|known| identity(&known.object) == identity(&object)) {
            return;
        }
        self.cluster.epoch += 1;
        object.metadata.managed_fields = None;
        let terms = match self.context.clouds.refusal(&object.spec.provider) {
            Some(refusal) => Err(("ProviderDisabled", refusal)),
            None => object.spec.check(&name).map_err(|invalid| ("InvalidSpec", invalid.to_string())),
        };
        let observed_generation = object.metadata.generation;
        let status = object.status.clone().filter(|status| status.observed_generation == observed_generation);
        let status = status.unwrap_or(VmTypeStatus { observed_generation, ..VmTypeStatus::default() });
        let last_failure = if status.failures > 0 { super::now() } else { 0 };
        self.sweeper.remember(&object.spec.provider);
        self.catalog.insert(
            name,
            VmType { object, terms, status, subnet: 0, subnets_tried: 0, last_failure, backoff: Backoff::default() },
        );
    }

    /// The types that the policy is offered, in order.
    pub fn offered(&self) -> impl Iterator<Item = (&VmType, &Catalogued)> {
        self.catalog.values().filter_map(|vm_type| Some((vm_type, vm_type.terms.as_ref().ok()?)))
    }

    /// The VM's type, unless that has been edited since: what an older VM does says nothing of the new spec.
    pub fn type_of(&mut self, terms: &Catalogued) -> Option<&mut VmType> {
        self.catalog.get_mut(&terms.name).filter(|vm_type| vm_type.object.spec == terms.spec)
    }

    pub fn write_type_statuses(&mut self, now: Millis) {
        let mut writes = Vec::new();
        for (name, vm_type) in &mut self.catalog {
            let vms = self.vms.values().filter(|vm| vm.terms.name == *name && vm.status.phase != Phase::Released);
            vm_type.status.vms = vms.count() as u32;
            if let Err((reason, cause)) = vm_type.terms.clone() {
                vm_type.set_ready(false, reason, &cause, now);
            } else if vm_type.is_open(now, &mut self.wake) {
                vm_type.status.paused_until = None;
                vm_type.set_ready(true, "Available", "VMs of this type can be rented.", now);
            }
            if vm_type.object.status.as_ref() != Some(&vm_type.status) && vm_type.backoff.is_free(now, &mut self.wake) {
                vm_type.backoff.begin();
                writes.push((
                    vm_type.object.object_ref(&()),
                    vm_type.object.status.clone().unwrap_or_default(),
                    vm_type.status.clone(),
                ));
            }
        }
        for (about, before, status) in writes {
            if let Some(ready) =
                status.conditions.first().filter(|ready| !ready.holds() && before.conditions.first() != Some(ready))
            {
                self.announce(about.clone(), false, &ready.reason, &ready.message);
            }
            let (context, name) = (self.context.clone(), about.name.unwrap_or_default());
            let mut patch = json!({"metadata": {"uid": about.uid}, "status": status});
            // A merge patch keeps the keys of a map that it does not name.
            for stale in before
                .observed_allocatable
                .iter()
                .flatten()
                .map(|(name, _)| name)
                .filter(|_| status.observed_allocatable.is_some())
            {
                let _ = &mut patch["status"]["observedAllocatable"][stale];
            }
            let write = async move {
                let (api, patch, params) =
                    (Api::<CloudVmType>::all(context.client.clone()), Patch::Merge(patch), PatchParams::default());
                (context.writer.call(Queue::Record, api.patch_status(&name, &params, &patch)).await, name)
            };
            self.spawn(write, move |controller, (written, name)| {
                let Some(vm_type) = controller.catalog.get_mut(&name) else { return };
                match written {
                    Ok(_) => {
                        vm_type.object.status = Some(status);
                        vm_type.backoff.succeed(super::now() + SECOND / 2);
                    }
                    Err(error) => {
                        warn!(vm_type = name, %error, "cannot write the status");
                        vm_type.backoff.fail(super::now());
                    }
                }
            });
        }
    }
}
