//! From a VM to a Node that takes tasks, and noticing when it is that no longer.

use k8s_openapi::api::core::v1::Taint;
use serde_json::{Value, json};
use tracing::info;

use super::release::Reason;
use super::vm::Vm;
use crate::api::burst_vm::Phase;
use crate::api::nodes::NodeView;
use crate::api::quantity::combine;
use crate::cloud::{Instance, State};
use crate::controller::cluster::{Cluster, KnownNode};
use crate::controller::effects::CloudCall;
use crate::controller::replies::Found;
use crate::controller::reports::{LaunchFailure, TypeNews};
use crate::controller::step::Step;
use crate::duration;
use crate::planner::{MINUTE, Millis, SECOND};

/// A firm VM that is lost this soon after its boot counts against its type.
const INFANCY: Millis = 2 * MINUTE;
/// A VM may have joined while no controller ran, and need a moment to be found and labelled.
const ADOPTION_GRACE: Millis = 20 * SECOND;

fn is_same(a: &Taint, b: &Taint) -> bool {
    (&a.key, &a.effect) == (&b.key, &b.effect)
}

impl Vm {
    /// The cloud is asked when the boot should be over, often from then until the Node joins, and seldom after.
    pub(super) fn schedule_poll(&mut self, now: Millis) {
        let booted = self.launched() + self.terms.boot;
        self.next_poll = match self.status.phase {
            Phase::Ready => now + MINUTE,
            _ if now < booted => booted.min(now + 30 * SECOND),
            _ => now + (self.terms.boot / 10).clamp(SECOND, 15 * SECOND),
        };
    }

    /// The patch that gives its Node the type's labels and taints, if it lacks any.
    fn node_patch(&self, node: &KnownNode) -> Option<Value> {
        let (labels, view) = (self.terms.labels(), &node.view);
        let missing: Vec<Taint> = self
            .terms
            .taints()
            .into_iter()
            .filter(|taint| !view.taints.iter().any(|has| is_same(has, taint)))
            .collect();
        let is_complete = missing.is_empty() && labels.iter().all(|(key, value)| view.labels.get(key) == Some(value));
        let taints: Vec<&Taint> = view.taints.iter().chain(&missing).collect();
        (!is_complete).then(
            || json!({"metadata": {"resourceVersion": node.version, "labels": labels}, "spec": {"taints": taints}}),
        )
    }

    /// What its Node still waits for. Start-up taints go, and devices appear, some time after it is Ready.
    fn awaited(&self, node: &NodeView) -> Option<String> {
        let expected = self.terms.taints();
        let taint = node
            .taints
            .iter()
            .find(|taint| taint.effect != "PreferNoSchedule" && !expected.iter().any(|known| is_same(known, taint)));
        let is_absent =
            |name: &String| name.contains('/') && node.allocatable.get(name).is_none_or(|amount| *amount == 0);
        let device = self.terms.allocatable.iter().find(|(name, amount)| **amount > 0 && is_absent(name));
        match (node.is_ready, taint, device) {
            (Some(true), Some(taint), _) => {
                Some(format!("its Node kept the taint {}, which is not in nodeTaints", taint.key))
            }
            (Some(true), _, Some((name, _))) => Some(format!("its Node reported no {name}")),
            (Some(true), ..) => None,
            _ => Some("its Node was not Ready".into()),
        }
    }

    pub(super) fn await_node(&mut self, cluster: &Cluster, led_since: Millis, step: &mut Step) {
        let awaited = match self.node(cluster) {
            None => Some("no Node with its provider ID appeared".into()),
            Some(node) => {
                self.status.node_name = Some(node.view.name.clone());
                let unlabelled = || self.node_patch(node).map(|_| "its Node could not be labelled".into());
                self.awaited(&node.view).or_else(unlabelled)
            }
        };
        let Some(awaited) = awaited else { return self.note_join(step) };
        let (least, timeout) =
            (if self.may_be_recorded { 0 } else { led_since + ADOPTION_GRACE }, self.terms.join_timeout);
        if step.is_due(least.max(self.launched() + timeout)) {
            let cause = format!("a VM did not join within {}: {awaited}", duration::format(timeout));
            self.give_up(LaunchFailure::NeverJoined, cause, step);
        }
    }

    fn note_join(&mut self, step: &mut Step) {
        info!(vm = self.name, node = self.status.node_name, "joined");
        self.status.phase = Phase::Ready;
        self.schedule_poll(step.now);
        // A VM that joined while no one was watching says nothing of boot times.
        if self.may_be_recorded {
            self.tell_catalog(TypeNews::Joined { took: step.now - self.launched() }, step);
        }
    }

    fn has_lasted(&self, now: Millis) -> bool {
        now > self.launched() + self.terms.boot + INFANCY
    }

    pub(super) fn check_node(&mut self, cluster: &Cluster, step: &mut Step) {
        let Some(node) = self.node(cluster).filter(|node| !node.is_lost(step)) else {
            return self.note_loss("its Node went away", step);
        };
        // Devices vanish for a while when their plugin restarts, which says nothing of the type.
        combine(&mut self.largest, &node.view.allocatable, i64::max);
        let actual = cluster.after_daemons(&node.view.name, self.largest.clone());
        let expected = cluster.expected_after_daemons(&self.terms);
        let proven = self.has_lasted(step.now).then_some(self.requested);
        self.tell_catalog(TypeNews::Running { actual, expected, proven }, step);
    }

    fn note_loss(&mut self, cause: &str, step: &mut Step) {
        if self.status.phase == Phase::Booting {
            self.give_up(LaunchFailure::NeverJoined, format!("a VM did not join: {cause}"), step);
        } else if self.terms.is_interruptible() || self.has_lasted(step.now) {
            self.release(Reason::Lost, step);
        } else {
            self.give_up(LaunchFailure::LostEarly, format!("a VM was lost soon after it joined: {cause}"), step);
        }
    }

    pub(super) fn poll_and_label(&mut self, cluster: &Cluster, is_free: bool, step: &mut Step) {
        if step.is_due(self.next_poll) {
            self.ask_cloud(CloudCall::Poll, step);
        }
        if is_free
            && self.status.phase == Phase::Booting
            && let Some(node) = self.node(cluster)
            && let Some(patch) = self.node_patch(node)
        {
            self.patch_node(node, patch, step);
        }
    }

    pub(super) fn note_poll(&mut self, found: Found, step: &mut Step) {
        self.cloud_backoff.succeed(0);
        if self.is_leaving() {
            return;
        }
        self.schedule_poll(step.now);
        self.status.message = None;
        let ours = &self.status.provider_id;
        let is_this = |instance: &Instance| ours.is_none() || instance.provider_id == *ours;
        match found.instances.into_iter().filter(is_this).min_by_key(|instance| instance.state) {
            Some(instance) if instance.state == State::Alive => {
                self.status.provider_id = instance.provider_id;
                self.status.node_name = instance.node_name.or(self.status.node_name.take());
            }
            None if step.now < self.launched() + found.visibility_lag => {}
            _ => self.note_loss("the cloud stopped it", step),
        }
    }
}
