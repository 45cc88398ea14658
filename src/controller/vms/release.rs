//! Cordon, check again, delete, and wait for the cloud to confirm.

use std::sync::Arc;

use kube::Api;
use kube::api::{DeleteParams, Preconditions};
use serde_json::json;
use tracing::info;

use crate::api::burst_vm::Phase;
use crate::api::nodes::Node;
use crate::api::timestamp;
use crate::cloud::{CloudError, Instance, Order, Provider, State};
use crate::controller::now;
use crate::controller::pass::Controller;
use crate::controller::writer::{Queue, is_due};
use crate::planner::{Millis, SECOND};
use crate::policy::HostId;

/// A Node that cannot be cordoned or cleared must not keep its VM billing.
const PATIENCE: Millis = 20 * SECOND;

/// Deletes all that the record has launched, and returns each as it then stands.
async fn delete_all(cloud: Arc<dyn Provider>, order: Order) -> Result<(Vec<Instance>, Millis), CloudError> {
    let mut found = cloud.list(&order.install, Some(&order.uid)).await?;
    for instance in found.iter_mut().filter(|instance| instance.state < State::Deleting) {
        instance.state = cloud.delete(instance).await?;
    }
    Ok((found, cloud.visibility_lag()))
}

impl Controller {
    pub fn release_vm(&mut self, id: HostId, reason: &str, now: Millis) {
        let Some(vm) = self.vms.get_mut(&id).filter(|vm| vm.status.phase < Phase::Releasing) else { return };
        info!(vm = vm.name, reason, "releasing");
        let (terms, was_useful) = (vm.terms.clone(), vm.status.phase == Phase::Ready && reason == "NotNeeded");
        if terms.is_interruptible() && vm.is_billing() {
            self.accounting.ledger.experience.learn_from_spot(now - vm.launched(), reason == "Lost");
        }
        (vm.status.phase, vm.status.reason, vm.status.release_time) =
            (Phase::Releasing, Some(reason.into()), Some(timestamp(now)));
        vm.next_look = 0;
        let requested = vm.requested;
        self.type_of(&terms).into_iter().filter(|_| was_useful).for_each(|vm_type| vm_type.note_success(requested));
    }

    pub(super) fn carry_out_release(&mut self, id: HostId, is_free: bool, now: Millis) {
        let Some(vm) = self.vms.get(&id).filter(|vm| !vm.cloud_backoff.is_busy()) else { return };
        let node = vm.node(&self.cluster).map(|node| (node.view.name.clone(), node.uid.clone(), node.view.is_cordoned));
        if vm.is_gone {
            return self.finish_release(id, node.map(|(name, uid, _)| (name, uid)), is_free, now);
        }
        let (since, next_look) = (vm.status.release_time.map_or(0, |time| time.as_millisecond()), vm.next_look);
        if let Some((name, _, is_cordoned)) = node {
            if !is_cordoned && is_free {
                self.patch_node(id, json!({"spec": {"unschedulable": true}}));
            }
            let is_clear = self.clear_node(&name) && is_cordoned;
            if !is_clear && !is_due(since + PATIENCE, now, &mut self.wake) {
                return;
            }
        }
        if is_due(next_look, now, &mut self.wake) {
            self.ask_cloud(id, now, delete_all, move |controller, found| {
                found.into_iter().for_each(|(found, lag)| controller.note_deletion(id, &found, lag, since));
            });
        }
    }

    fn note_deletion(&mut self, id: HostId, found: &[Instance], lag: Millis, since: Millis) {
        let Some(vm) = self.vms.get_mut(&id) else { return };
        let now = now();
        vm.next_look = now + ((now - since) / 10).clamp(SECOND / 2, 15 * SECOND);
        if let Some(instance) = found.first() {
            if vm.unanswered_launch.take().is_some() {
                vm.begin_billing(instance.launched.unwrap_or(now), now);
            }
            vm.status.provider_id = vm.status.provider_id.take().or(instance.provider_id.clone());
        }
        let launched = vm.unanswered_launch.or(vm.is_billing().then(|| vm.launched()));
        let state = match found.iter().map(|instance| instance.state).min() {
            Some(state) => state,
            // Not to be listed so soon after a launch does not mean gone.
            None if launched.is_some_and(|launched| now < launched + lag) => return,
            None => State::Gone,
        };
        if state >= State::Unbilled {
            vm.end_billing(now);
        }
        vm.is_gone = state == State::Gone;
    }

    /// Not every cluster removes the Node of a VM that is gone.
    fn finish_release(&mut self, id: HostId, node: Option<(String, String)>, is_free: bool, now: Millis) {
        let Some(vm) = self.vms.get_mut(&id).filter(|_| is_free) else { return };
        let Some((name, uid)) = node else {
            info!(vm = vm.name, cost = vm.status.cost, "released");
            vm.status.phase = Phase::Released;
            self.wake = now;
            return;
        };
        vm.backoff.begin();
        let context = self.context.clone();
        let params = DeleteParams::default().preconditions(Preconditions { uid: Some(uid), resource_version: None });
        let delete = async move {
            context
                .writer
                .call(Queue::Vm, Api::<Node>::all(context.client.clone()).delete(&name, &params))
                .await
                .is_ok()
        };
        self.spawn(delete, move |controller, is_deleted| {
            let Some(vm) = controller.vms.get_mut(&id) else { return };
            if is_deleted { vm.backoff.succeed(now + SECOND / 4) } else { vm.backoff.fail(now) }
        });
    }
}
