//! What the cloud has made of the order for a VM.

use crate::api::burst_vm::VmStatus;
use crate::cloud::{ErrorKind, Instance};
use crate::controller::step::Step;
use crate::planner::Millis;

/// These are about a minute of tries. After so many that got no answer, another type is a better bet. After so many
/// that were throttled, the plan that asked for the VM is stale.
const MOST_TRIES: u32 = 8;

pub struct Launch {
    /// The VM's tags hold this, once the cloud has taken the order.
    uid: Option<String>,
    provider_id: Option<String>,
    /// The cloud took the order then, as far as this leader knows.
    accepted: Millis,
    /// A launch may last have taken effect then, without an answer.
    unanswered: Option<Millis>,
    /// This many tries were throttled.
    throttled: u32,
}

impl Launch {
    pub fn new(requested: Millis) -> Self {
        Self { uid: None, provider_id: None, accepted: requested, unanswered: None, throttled: 0 }
    }

    pub fn restore(&mut self, status: &VmStatus) {
        (self.uid, self.provider_id) = (status.launch_uid.clone(), status.provider_id.clone());
    }

    pub fn show(&self, status: &mut VmStatus) {
        (status.launch_uid, status.provider_id) = (self.uid.clone(), self.provider_id.clone());
    }

    pub fn uid(&self) -> Option<&str> {
        self.uid.as_deref()
    }

    pub fn provider_id(&self) -> Option<&str> {
        self.provider_id.as_deref()
    }

    pub fn unanswered(&self) -> Option<Millis> {
        self.unanswered
    }

    pub fn note_unanswered(&mut self, at: Millis) {
        self.unanswered = Some(at);
    }

    pub fn note_acceptance(&mut self, instance: &Instance, record_uid: Option<&str>, now: Millis) {
        self.provider_id.clone_from(&instance.provider_id);
        self.uid = self.uid.take().or(record_uid.map(String::from));
        (self.unanswered, self.accepted) = (None, now);
    }

    /// The try is the last of `failures` in a row. Says whether to try again.
    pub fn note_failure(&mut self, kind: ErrorKind, failures: u32, now: Millis) -> bool {
        let tries = match kind {
            ErrorKind::Throttled => {
                self.throttled += 1;
                self.throttled
            }
            ErrorKind::Unavailable => {
                self.note_unanswered(now);
                failures.saturating_sub(self.throttled)
            }
            _ => MOST_TRIES,
        };
        tries < MOST_TRIES
    }

    /// Says whether the cloud has held the order for too long with no VM.
    pub fn is_overdue(&self, timeout: Millis, not_before: Millis, step: &mut Step) -> bool {
        step.is_due(not_before.max(self.accepted + timeout))
    }

    /// Finds this VM, or its order, among what a poll has listed.
    pub fn pick(&self, instances: Vec<Instance>) -> Option<Instance> {
        let ours = &self.provider_id;
        let is_this = |instance: &Instance| ours.is_none() || instance.provider_id == *ours || !instance.is_launched();
        instances.into_iter().filter(is_this).min_by_key(|instance| instance.state)
    }

    /// A listing has shown the VM, so there is no doubt left that it was launched.
    pub fn note_listed(&mut self) {
        self.unanswered = None;
    }

    pub fn set_provider_id(&mut self, provider_id: Option<String>) {
        self.provider_id = provider_id;
    }
}
