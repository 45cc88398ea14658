//! From a VM to a Node that takes tasks, and noticing when it is that no longer.

use k8s_openapi::api::core::v1::Taint;
use kube::Api;
use kube::api::{Patch, PatchParams};
use serde_json::{Value, json};
use tracing::{info, warn};

use super::Vm;
use crate::api::burst_vm::Phase;
use crate::api::nodes::{Node, NodeView};
use crate::cloud::{Instance, State};
use crate::controller::catalog::LaunchFailure;
use crate::controller::cluster::{Cluster, KnownNode};
use crate::controller::jobs::NODE_GRACE;
use crate::controller::now;
use crate::controller::pass::Controller;
use crate::controller::writer::{Queue, is_due};
use crate::duration;
use crate::planner::{MINUTE, Millis, SECOND};
use crate::policy::HostId;

/// A firm VM that is lost this soon after its boot counts against its type.
const INFANCY: Millis = 2 * MINUTE;

fn is_same(a: &Taint, b: &Taint) -> bool {
    (&a.key, &a.effect) == (&b.key, &b.effect)
}

impl Vm {
    /// The cloud is asked when the boot should be over, often from then until the Node joins, and seldom after.
    pub(super) fn schedule_look(&mut self, now: Millis) {
        let booted = self.launched() + self.terms.boot;
        self.next_look = match self.status.phase {
            Phase::Ready => now + MINUTE,
            _ if now < booted => booted.min(now + 30 * SECOND),
            _ => now + (self.terms.boot / 10).clamp(SECOND, 15 * SECOND),
        };
    }

    /// Names are reused, so a Node with another provider ID is not this VM's, whatever it is called.
    pub(super) fn node<'a>(&self, cluster: &'a Cluster) -> Option<&'a KnownNode> {
        let (ours, is_ours) =
            (&self.status.provider_id, |node: &&KnownNode| node.view.provider_id == self.status.provider_id);
        match &self.status.node_name {
            Some(name) => cluster
                .nodes
                .get(name)
                .filter(|node| is_ours(node) || ours.is_none() || node.view.provider_id.is_none()),
            None => cluster.nodes.values().find(is_ours).filter(|_| ours.is_some()),
        }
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
}

impl Controller {
    /// Brings each VM's phase and bill up to date, before the policy sees them.
    pub fn observe_vms(&mut self, now: Millis) {
        for id in self.vms.keys().copied().collect::<Vec<_>>() {
            let Some(vm) = self.vms.get_mut(&id) else { continue };
            vm.settle_if_due(now, &mut self.wake);
            if vm.status.phase == Phase::Booting {
                self.await_node(id, now);
            }
            self.watch_over(id, now);
        }
    }

    fn await_node(&mut self, id: HostId, now: Millis) {
        let Some(vm) = self.vms.get_mut(&id) else { return };
        let node = vm.node(&self.cluster);
        if let Some(node) = node {
            vm.status.node_name = Some(node.view.name.clone());
        }
        let awaited = match node {
            None => Some("no Node with its provider ID appeared".into()),
            Some(node) => {
                vm.awaited(&node.view).or_else(|| vm.node_patch(node).map(|_| "its Node could not be labelled".into()))
            }
        };
        let (terms, took) = (vm.terms.clone(), now - vm.launched());
        let Some(awaited) = awaited else {
            info!(vm = vm.name, node = vm.status.node_name, "joined");
            vm.status.phase = Phase::Ready;
            vm.schedule_look(now);
            // A VM that joined while no one was watching says nothing of boot times.
            let was_watched = vm.may_be_recorded;
            return self
                .type_of(&terms)
                .into_iter()
                .filter(|_| was_watched)
                .for_each(|vm_type| vm_type.note_join(took));
        };
        // It may have joined while no controller ran, and need a moment to be found and labelled.
        let least = if vm.may_be_recorded { 0 } else { self.led_since + 20 * SECOND };
        if is_due(least.max(vm.launched() + terms.join_timeout), now, &mut self.wake) {
            self.give_up(
                id,
                LaunchFailure::NeverJoined,
                &format!("a VM did not join within {}: {awaited}", duration::format(terms.join_timeout)),
            );
        }
    }

    fn watch_over(&mut self, id: HostId, now: Millis) {
        let Some(vm) = self.vms.get(&id).filter(|vm| vm.status.phase == Phase::Ready) else { return };
        let is_up = |node: &&KnownNode| {
            !node.unready_since.is_some_and(|since| is_due(since + NODE_GRACE, now, &mut self.wake))
        };
        let Some(node) = vm.node(&self.cluster).filter(is_up) else {
            return self.note_loss(id, "its Node went away", now);
        };
        let (actual, expected) =
            (self.cluster.after_daemons(&node.view), self.cluster.expected_after_daemons(&vm.terms));
        if let Some(vm_type) =
            self.catalog.get_mut(&vm.terms.name).filter(|vm_type| vm_type.terms.as_ref() == Ok(&vm.terms))
        {
            vm_type.note_size(&actual, &expected);
            if now > vm.launched() + vm.terms.boot + INFANCY {
                vm_type.note_success(vm.requested);
            }
        }
    }

    fn note_loss(&mut self, id: HostId, cause: &str, now: Millis) {
        let Some(vm) = self.vms.get(&id) else { return };
        if vm.status.phase == Phase::Booting {
            self.give_up(id, LaunchFailure::NeverJoined, &format!("a VM did not join: {cause}"));
        } else if vm.terms.is_interruptible() || now > vm.launched() + vm.terms.boot + INFANCY {
            self.release_vm(id, "Lost", now);
        } else {
            self.give_up(id, LaunchFailure::LostEarly, &format!("a VM was lost soon after it joined: {cause}"));
        }
    }

    pub(super) fn look_after(&mut self, id: HostId, is_free: bool, now: Millis) {
        let Some(vm) = self.vms.get(&id) else { return };
        let patch = vm
            .node(&self.cluster)
            .filter(|_| is_free && vm.status.phase == Phase::Booting)
            .and_then(|node| vm.node_patch(node));
        if is_due(vm.next_look, now, &mut self.wake) {
            let look = |cloud: std::sync::Arc<dyn crate::cloud::Provider>, order: crate::cloud::Order| async move {
                Ok((cloud.list(&order.install, Some(&order.uid)).await?, cloud.visibility_lag()))
            };
            self.ask_cloud(id, now, look, move |controller, found| {
                found.into_iter().for_each(|(found, lag)| controller.note_look(id, found, lag))
            });
        }
        patch.into_iter().for_each(|patch| self.patch_node(id, patch));
    }

    fn note_look(&mut self, id: HostId, found: Vec<Instance>, lag: Millis) {
        let now = now();
        let Some(vm) = self.vms.get_mut(&id).filter(|vm| vm.status.phase < Phase::Releasing) else { return };
        vm.schedule_look(now);
        vm.status.message = None;
        let is_this =
            |instance: &Instance| vm.status.provider_id.is_none() || instance.provider_id == vm.status.provider_id;
        match found.into_iter().filter(is_this).min_by_key(|instance| instance.state) {
            Some(instance) if instance.state == State::Alive => {
                vm.status.provider_id = instance.provider_id;
                vm.status.node_name = instance.node_name.or(vm.status.node_name.take());
            }
            None if now < vm.launched() + lag => {}
            _ => self.note_loss(id, "the cloud stopped it", now),
        }
    }

    pub(super) fn patch_node(&mut self, id: HostId, patch: Value) {
        let Some((name, vm)) =
            self.vms.get_mut(&id).and_then(|vm| Some((vm.node(&self.cluster)?.view.name.clone(), vm)))
        else {
            return;
        };
        vm.backoff.begin();
        let context = self.context.clone();
        let call = async move {
            let api = Api::<Node>::all(context.client.clone());
            context.writer.call(Queue::Vm, api.patch(&name, &PatchParams::default(), &Patch::Merge(patch))).await
        };
        self.spawn(call, move |controller, patched| {
            let Some(vm) = controller.vms.get_mut(&id) else { return };
            match patched {
                Ok(node) => {
                    vm.backoff.succeed(0);
                    controller.refresh_node(node);
                }
                Err(failure) => {
                    if !failure.is_conflict() && !failure.is_not_found() {
                        warn!(vm = vm.name, %failure, "cannot patch its Node");
                    }
                    vm.backoff.fail(now());
                }
            }
        });
    }
}
