//! A VM's Node: finding it, labelling it, and telling whether it takes tasks.

use k8s_openapi::api::core::v1::Taint;
use serde_json::json;

use crate::api::burst_vm::VmStatus;
use crate::api::nodes::{NO_SCALE_DOWN, NodeView};
use crate::api::quantity::{Amounts, combine};
use crate::api::vm_type::Catalogued;
use crate::controller::cluster::{Cluster, KnownNode};
use crate::controller::effects::VmCall;
use crate::controller::step::Step;
use crate::planner::{Millis, SECOND};

/// A VM that is being taken away is idle too. This much later, the cloud will have said why.
const WAIT_FOR_CAUSE: Millis = 5 * SECOND;

#[derive(Default)]
pub struct Registration {
    node_name: Option<String>,
    /// This is the most of each resource that the Node has reported.
    largest: Amounts,
    /// Someone else was first seen to be deleting the Node then.
    taken_since: Option<Millis>,
}

impl Registration {
    pub fn restore(&mut self, status: &VmStatus) {
        self.node_name.clone_from(&status.node_name);
    }

    pub fn show(&self, status: &mut VmStatus) {
        status.node_name.clone_from(&self.node_name);
    }

    pub fn node_name(&self) -> Option<&str> {
        self.node_name.as_deref()
    }

    /// Some clouds know the Node's name.
    pub fn note_name(&mut self, name: Option<String>) {
        self.node_name = name.or(self.node_name.take());
    }

    /// Names are reused, so a Node with another provider ID is not this VM's, whatever it is called.
    pub fn find<'a>(&self, provider_id: Option<&str>, cluster: &'a Cluster) -> Option<&'a KnownNode> {
        let is_ours = |node: &&KnownNode| node.view.provider_id.as_deref() == provider_id;
        let may_be_ours = |node: &&KnownNode| is_ours(node) || provider_id.is_none() || node.view.provider_id.is_none();
        match &self.node_name {
            Some(name) => cluster.node(name).filter(may_be_ours),
            None => cluster.nodes().find(is_ours).filter(|_| provider_id.is_some()),
        }
    }

    /// Says what a booting VM still lacks, if anything.
    pub fn await_node(&mut self, node: Option<&KnownNode>, terms: &Catalogued) -> Option<String> {
        let Some(node) = node else { return Some("no Node with its provider ID appeared".into()) };
        self.node_name = Some(node.view.name.clone());
        let unlabelled = || labelling(node, terms).map(|_| "its Node could not be labelled".into());
        awaited(&node.view, terms).or_else(unlabelled)
    }

    /// Notes how the Node of a VM that has joined stands. Returns what it has left for tasks.
    pub fn measure(&mut self, node: &KnownNode, cluster: &Cluster, now: Millis) -> Amounts {
        if node.view.is_deleted {
            self.taken_since.get_or_insert(now);
        }
        // Devices vanish for a while when their plugin restarts, which says nothing of the type.
        combine(&mut self.largest, &node.view.allocatable, i64::max);
        cluster.after_daemons(&node.view.name, self.largest.clone())
    }

    /// Says whether someone else began to delete the Node only a moment ago.
    pub fn was_just_taken(&self, step: &mut Step) -> bool {
        self.taken_since.is_some_and(|since| !step.is_due(since + WAIT_FOR_CAUSE))
    }
}

fn is_same(a: &Taint, b: &Taint) -> bool {
    (&a.key, &a.effect) == (&b.key, &b.effect)
}

/// The call gives the Node its type's labels and taints, and keeps autoscalers off it. There is none if it lacks nothing.
pub fn labelling(node: &KnownNode, terms: &Catalogued) -> Option<VmCall> {
    let (labels, view) = (terms.labels(), &node.view);
    let missing: Vec<Taint> =
        terms.taints().into_iter().filter(|taint| !view.taints.iter().any(|has| is_same(has, taint))).collect();
    let is_complete = missing.is_empty()
        && view.is_kept_from_scale_down
        && labels.iter().all(|(key, value)| view.labels.get(key) == Some(value));
    let taints: Vec<&Taint> = view.taints.iter().chain(&missing).collect();
    let metadata = json!({"resourceVersion": node.version, "labels": labels, "annotations": {NO_SCALE_DOWN: "true"}});
    let patch = (!is_complete).then(|| json!({"metadata": metadata, "spec": {"taints": taints}}))?;
    Some(VmCall::PatchNode { name: view.name.clone(), patch })
}

/// Says what the Node still waits for. Start-up taints go, and devices appear, some time after it is Ready.
fn awaited(node: &NodeView, terms: &Catalogued) -> Option<String> {
    let expected = terms.taints();
    let taint = node
        .taints
        .iter()
        .find(|taint| taint.effect != "PreferNoSchedule" && !expected.iter().any(|known| is_same(known, taint)));
    let is_absent = |name: &String| name.contains('/') && node.allocatable.get(name).is_none_or(|amount| *amount == 0);
    let device = terms.allocatable.iter().find(|(name, amount)| **amount > 0 && is_absent(name));
    match (node.is_ready, taint, device) {
        (Some(true), Some(taint), _) => {
            Some(format!("its Node kept the taint {}, which is not in nodeTaints", taint.key))
        }
        (Some(true), _, Some((name, _))) => Some(format!("its Node reported no {name}")),
        (Some(true), ..) => None,
        _ => Some("its Node was not Ready".into()),
    }
}
