//! Lifts our gate from the pods that are left to the scheduler.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::ObjectReference;

use crate::controller::effects::{Effect, Event};
use crate::controller::step::Step;
use crate::planner::{Millis, SECOND};

/// A gate is lifted again if the watch still shows it after this, and a little for each call that may be ahead.
const PATIENCE: (Millis, Millis) = (5 * SECOND, 20);

/// A pod is not planned for this reason, which its user should know.
#[derive(Clone)]
pub struct Refusal {
    reason: &'static str,
    cause: String,
}

impl Refusal {
    pub fn new(reason: &'static str, cause: impl Into<String>) -> Self {
        Self { reason, cause: cause.into() }
    }
}

#[derive(Default)]
pub struct Strays {
    /// By its UID, each pod that still has the gate, and when the next call is due.
    pods: BTreeMap<String, (ObjectReference, Millis)>,
}

impl Strays {
    /// There is nothing to tell a pod's user of a drain.
    pub fn add(&mut self, pod: ObjectReference, refusal: Option<&Refusal>, step: &mut Step) {
        if let Some(Refusal { reason, cause }) = refusal {
            let message = format!("Burstline leaves this pod to the scheduler, with no deadline. {cause}");
            step.emit(Effect::Event(Event::warning(pod.clone(), reason, &message)));
        }
        self.pods.insert(pod.uid.clone().unwrap_or_default(), (pod, step.now));
        step.wake_now();
    }

    pub fn has(&self, uid: &str) -> bool {
        self.pods.contains_key(uid)
    }

    pub fn forget(&mut self, uid: &str) {
        self.pods.remove(uid);
    }

    pub fn forget_all(&mut self, is_gone: impl Fn(&str) -> bool) {
        self.pods.retain(|uid, _| !is_gone(uid));
    }

    pub fn namespaces(&self) -> impl Iterator<Item = &str> {
        self.pods.values().filter_map(|(pod, _)| pod.namespace.as_deref())
    }

    pub fn review(&mut self, step: &mut Step) {
        let again = step.now + PATIENCE.0 + PATIENCE.1 * self.pods.len() as Millis;
        for (pod, due) in self.pods.values_mut() {
            if step.is_due(*due) {
                step.emit(Effect::LiftGate(pod.clone()));
                *due = again;
                step.wake_by(again);
            }
        }
    }
}
