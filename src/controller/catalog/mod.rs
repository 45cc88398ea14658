//! The VM types, and what their launches have shown of them.

mod failures;

use std::collections::BTreeMap;
use std::sync::Arc;

use kube::{Resource, ResourceExt};
use tracing::warn;

use super::backoff::Backoff;
use super::change::Change;
use super::effects::{Effect, Event};
use super::replies::Failure;
use super::reports::{LaunchFailure, Report, TypeNews};
use super::step::Step;
use crate::api::quantity::{Amounts, DISK, Quantity, is_absent_device, to_quantities};
use crate::api::vm_type::{Catalogued, CloudVmType, PROVIDER_DISABLED, VmTypeStatus};
use crate::api::{Condition, whole_seconds};
use crate::planner::{DAY, HOUR, Millis, SECOND};
use crate::{cloud, duration};
use failures::{Failures, pause_after};

/// Each time that a size is forgotten may cost a VM, so the next is kept four times as long.
const SIZE_MEMORY: Millis = HOUR;
/// A slow boot, and the size of a disk that the spec does not state, are kept this long.
const LONG_MEMORY: Millis = 7 * DAY;

#[derive(Default)]
pub struct Catalog {
    types: BTreeMap<String, VmType>,
    /// These providers are enabled.
    providers: Vec<String>,
    revision: u64,
}

pub struct VmType {
    object: CloudVmType,
    /// An error holds the reason and the cause of its being of no use.
    terms: Result<Arc<Catalogued>, (&'static str, String)>,
    status: VmTypeStatus,
    failures: Failures,
    /// The Nodes that reported in this pass, if there are any, have less of these than expected.
    lacking_now: Option<Amounts>,
    /// One of its Nodes was last seen then, or else the type itself first was.
    last_seen: Millis,
    sizes_forgotten: u32,
    backoff: Backoff,
}

impl VmType {
    pub fn status(&self) -> &VmTypeStatus {
        &self.status
    }

    fn is_open(&self, step: &mut Step) -> bool {
        self.status.paused_until.is_none_or(|until| step.is_due(until.as_millisecond()))
    }

    pub fn next_subnet(&self) -> u32 {
        self.failures.next_subnet()
    }

    pub fn boot_time(&self) -> Option<Millis> {
        self.status.boot_time()
    }

    fn note_join(&mut self, took: Millis, requested: Millis) {
        self.failures.note_join(requested);
        let Ok(terms) = &self.terms else { return };
        let before = self.boot_time().unwrap_or(terms.boot);
        // A slow boot can cost a deadline, so it counts for more than a quick one.
        let learned = before + (took - before) / if took > before { 2 } else { 8 };
        if (learned - before).abs() > before / 20 + 200 {
            self.status.observed_boot_time = Some(duration::format(learned / 100 * 100));
        }
    }

    fn note_success(&mut self, requested: Millis) {
        if self.status.paused_until.is_none() && self.failures.is_news(requested) {
            self.status.forget_failures();
        }
    }

    /// A Node that is smaller than its type says must not be rented again and again for a task that it cannot hold.
    fn note_size(&mut self, actual: &Amounts, expected: &Amounts, now: Millis) {
        let lacking = self.lacking_now.get_or_insert_default();
        for (name, expected) in expected {
            let actual = actual.get(name).copied().unwrap_or(0);
            if actual < *expected && !is_absent_device(name, actual) {
                lacking.entry(name.clone()).and_modify(|least| *least = actual.min(*least)).or_insert(actual);
            }
        }
        self.last_seen = now;
    }

    /// The Nodes that run now replace what earlier ones showed. With none, what was seen is in time forgotten, or a
    /// type that seems too small or too slow would never get the chance to show otherwise.
    fn review_observations(&mut self, step: &mut Step) {
        if let Some(mut lacking) = self.lacking_now.take() {
            if !self.object.spec.allocatable.contains_key(DISK) {
                self.status.observed_disk = lacking.remove(DISK).map(Quantity::of_millis);
            }
            self.status.observed_allocatable = (!lacking.is_empty()).then(|| to_quantities(&lacking));
            return;
        }
        let memory = SIZE_MEMORY << (2 * self.sizes_forgotten).min(8);
        if self.status.observed_allocatable.is_some() && step.is_due(self.last_seen + memory) {
            (self.status.observed_allocatable, self.sizes_forgotten) = (None, self.sizes_forgotten + 1);
        }
        if self.status.observed_disk.is_some() && step.is_due(self.last_seen + LONG_MEMORY) {
            self.status.observed_disk = None;
        }
        let is_slow = self.boot_time().zip(self.terms.as_ref().ok()).is_some_and(|(seen, terms)| seen > terms.boot);
        if is_slow && step.is_due(self.last_seen + LONG_MEMORY) {
            self.status.observed_boot_time = None;
        }
    }

    fn note_failure(&mut self, failure: LaunchFailure, cause: &str, subnet: u32, requested: Millis, now: Millis) {
        if !self.failures.note(failure, subnet, self.object.spec.provider.subnets(), requested, now) {
            return;
        }
        let rounds = self.status.count_failure(&format!("{failure:?}"));
        let pause = pause_after(failure, rounds);
        let until = whole_seconds(now + pause);
        self.status.paused_until = Some(until);
        let state = if pause >= HOUR { format!("Paused after {rounds} failures") } else { "Cooling off".into() };
        let message = format!("{state} until {until}, or until the spec is edited: {cause}");
        self.set_ready(false, &format!("{failure:?}"), &message, now);
    }

    fn note_explanation(&mut self, earlier: &str, cause: &str, now: Millis) {
        let Some(ready) = self.complaint().cloned() else { return };
        if let Some(state) = ready.message.strip_suffix(earlier) {
            self.set_ready(false, &ready.reason, &format!("{state}{cause}"), now);
        }
    }

    fn set_ready(&mut self, is_ready: bool, reason: &str, message: &str, now: Millis) {
        let condition = Condition::new("Ready", is_ready, reason, message, now);
        self.status.conditions = vec![condition.following(&self.status.conditions, self.object.metadata.generation)];
    }

    /// Says why it cannot be rented now, if it cannot.
    fn complaint(&self) -> Option<&Condition> {
        self.status.conditions.first().filter(|ready| !ready.holds())
    }

    fn write_status(&mut self, vms: u32, step: &mut Step) {
        self.status.vms = vms;
        if let Err((reason, cause)) = self.terms.clone() {
            self.set_ready(false, reason, &cause, step.now);
        } else if self.is_open(step) {
            self.status.paused_until = None;
            self.set_ready(true, "Available", "VMs of this type can be rented.", step.now);
        }
        if self.object.status.as_ref() == Some(&self.status) || !self.backoff.is_free(step) {
            return;
        }
        self.backoff.begin();
        let before = self.object.status.clone().unwrap_or_default();
        if let Some(ready) = self.complaint().filter(|ready| before.conditions.first() != Some(ready)) {
            step.emit(Effect::Event(Event::warning(self.object.object_ref(&()), &ready.reason, &ready.message)));
        }
        step.emit(Effect::WriteTypeStatus {
            name: self.object.name_any(),
            uid: self.object.uid(),
            status: self.status.clone(),
            stale: before.observed_allocatable.unwrap_or_default().into_keys().collect(),
        });
    }
}

impl Catalog {
    pub fn new(providers: &[String]) -> Self {
        Self { providers: providers.to_vec(), ..Self::default() }
    }

    /// This grows whenever a type comes, goes or is edited.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The policy is offered these types, in this order.
    pub fn offered(&self) -> impl Iterator<Item = (&VmType, &Arc<Catalogued>)> {
        self.types.values().filter_map(|vm_type| Some((vm_type, vm_type.terms.as_ref().ok()?)))
    }

    pub fn boot_time(&self, name: &str) -> Option<Millis> {
        let vm_type = self.types.get(name)?;
        vm_type.boot_time().or(Some(vm_type.terms.as_ref().ok()?.boot))
    }

    pub fn longest_boot(&self) -> Millis {
        self.types.keys().filter_map(|name| self.boot_time(name)).max().unwrap_or(0)
    }

    /// Gives each type, and whether it can be rented.
    pub fn availability(&self) -> impl Iterator<Item = (&str, bool)> {
        self.types.iter().map(|(name, vm_type)| (name.as_str(), vm_type.complaint().is_none()))
    }

    /// Gives a sentence for each type that cannot be rented now.
    pub fn complaints(&self) -> String {
        let complaint = |(name, vm_type): (&String, &VmType)| {
            Some(format!(" The VM type {name} is unavailable: {}.", vm_type.complaint()?.reason))
        };
        self.types.iter().filter_map(complaint).collect()
    }

    pub fn observe(&mut self, change: Change<CloudVmType>, step: &mut Step) {
        let Change::Applied(mut object) = change else {
            self.revision += 1;
            return self.types.retain(|_, vm_type| !change.removes(&vm_type.object.uid().unwrap_or_default()));
        };
        let name = object.name_any();
        let identity = |object: &CloudVmType| (object.uid(), object.metadata.generation);
        if self.types.get(&name).is_some_and(|known| identity(&known.object) == identity(&object)) {
            return;
        }
        self.revision += 1;
        object.metadata.managed_fields = None;
        let terms = match cloud::refusal(&self.providers, &object.spec.provider) {
            Some(refusal) => Err((PROVIDER_DISABLED, refusal)),
            None => object.spec.check(&name).map(Arc::new).map_err(|invalid| ("InvalidSpec", invalid.to_string())),
        };
        let status = object.current_status();
        let failures = Failures::counted_until(if status.failures > 0 { step.now } else { 0 });
        step.report(Report::TypeEdited(name.clone()));
        step.report(Report::ProviderSeen(Box::new(object.spec.provider.clone())));
        self.types.insert(
            name,
            VmType {
                object,
                terms,
                status,
                failures,
                lacking_now: None,
                last_seen: step.now,
                sizes_forgotten: 0,
                backoff: Backoff::default(),
            },
        );
    }

    /// What a VM does says nothing of a spec that has been edited since it was rented.
    pub fn note(&mut self, terms: &Catalogued, news: TypeNews, now: Millis) {
        let Some(vm_type) = self.types.get_mut(&terms.name).filter(|known| known.object.spec == terms.spec) else {
            return;
        };
        match news {
            TypeNews::Joined { took, requested } => vm_type.note_join(took, requested),
            TypeNews::Running { .. } if vm_type.terms.is_err() => {}
            TypeNews::Running { actual, expected, proven } => {
                vm_type.note_size(&actual, &expected, now);
                proven.into_iter().for_each(|requested| vm_type.note_success(requested));
            }
            TypeNews::Served { requested } => vm_type.note_success(requested),
            TypeNews::Failed { failure, cause, subnet, requested } => {
                vm_type.note_failure(failure, &cause, subnet, requested, now);
            }
            TypeNews::Explained { earlier, cause } => vm_type.note_explanation(&earlier, &cause, now),
        }
    }

    /// This comes after the VMs have reported, and before the policy is told.
    pub fn review(&mut self, step: &mut Step) {
        self.types.values_mut().for_each(|vm_type| vm_type.review_observations(step));
    }

    pub fn write_statuses(&mut self, vms_of: impl Fn(&str) -> u32, step: &mut Step) {
        self.types.iter_mut().for_each(|(name, vm_type)| vm_type.write_status(vms_of(name), step));
    }

    pub fn take_reply(&mut self, name: &str, written: Result<VmTypeStatus, Failure>, step: &mut Step) {
        let Some(vm_type) = self.types.get_mut(name) else { return };
        match written {
            Ok(status) => {
                vm_type.object.status = Some(status);
                vm_type.backoff.succeed(step.now + SECOND / 2);
            }
            Err(error) => {
                warn!(vm_type = name, %error, "cannot write the status");
                vm_type.backoff.fail(step);
            }
        }
    }
}
