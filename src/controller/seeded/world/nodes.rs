//! What Kubernetes' own controllers do about nodes that stop answering or go away, and about orphans.

use serde_json::{Value, json};

use super::agenda::{Event, NodeEvent};
use super::context::Context;
use super::pod_status::mark_disrupted;
use crate::controller::seeded::api::store::{JOB_RECORDS, Key, NODES, PODS};
use crate::controller::seeded::history::Victim;
use crate::controller::seeded::json::{has_ended, list, merge, set_condition, text};
use crate::controller::seeded::scenario::ingredient::Ingredient::*;
use crate::controller::seeded::time::{SECOND, Time};

/// How long the node controller waits for a heartbeat.
const MONITOR_GRACE: Time = 50 * SECOND;
/// How long a pod tolerates a node that is not ready, by default.
pub const TOLERATION: Time = 300 * SECOND;
/// How long the pods of a deleted Node stay.
pub const QUARANTINE: Time = 45 * SECOND;
const UNREACHABLE: &str = "node.kubernetes.io/unreachable";

pub fn key(node: &str) -> Key {
    Key::new(NODES, "", node)
}

pub fn has_died(node: &str, cx: &Context) -> bool {
    let vm = cx.history.vm_named(node).map(|vm| &cx.history.vms[vm]);
    vm.is_some_and(|vm| vm.released.is_some() || vm.ended <= cx.now)
        || cx.history.suffers(&Victim::Node(node.into()), &[NodeVanishes], cx.now)
}

pub fn is_silent(node: &str, cx: &Context) -> bool {
    cx.history.suffers(&Victim::Node(node.into()), &[NodeBlip, NodeDown], cx.now) || has_died(node, cx)
}

pub fn handle(node: &str, event: NodeEvent, cx: &mut Context) {
    match event {
        NodeEvent::Die => {
            cx.agenda.add(cx.now + MONITOR_GRACE, Event::Node(node.into(), NodeEvent::Refresh));
            cx.agenda.add(cx.now + 2 * MONITOR_GRACE, Event::Node(node.into(), NodeEvent::Remove));
        }
        NodeEvent::Refresh => refresh(node, cx),
        NodeEvent::EvictPods => {
            let since = cx.now - TOLERATION;
            if cx.history.suffers(&Victim::Node(node.into()), &[NodeDown], since) && is_silent(node, cx) {
                evict_pods(node, "DeletionByTaintManager", cx);
            }
        }
        NodeEvent::Remove => drop(cx.store.delete(&key(node), &Value::Null, cx.now)),
        NodeEvent::CollectPods => {
            for (key, _) in pods_on(node, cx) {
                cx.store.edit(&key, |pod| {
                    if !has_ended(pod) {
                        mark_disrupted(pod, "DeletionByPodGC");
                        pod["status"]["phase"] = "Failed".into();
                    }
                });
                let _ = cx.store.delete(&key, &json!({"gracePeriodSeconds": 0}), cx.now);
            }
        }
    }
}

fn refresh(node: &str, cx: &mut Context) {
    let is_silent = is_silent(node, cx);
    cx.store.edit(&key(node), |object| {
        set_condition(object, json!({"type": "Ready", "status": if is_silent { "Unknown" } else { "True" }}));
        let others = list(&object["spec"]["taints"]).iter().filter(|taint| taint["key"] != UNREACHABLE).cloned();
        let ours = ["NoSchedule", "NoExecute"].map(|effect| json!({"key": UNREACHABLE, "effect": effect}));
        let taints: Vec<Value> = others.chain(ours.into_iter().filter(|_| is_silent)).collect();
        merge(object, json!({"spec": {"taints": (!taints.is_empty()).then_some(taints)}}));
    });
    if is_silent {
        cx.agenda.add(cx.now + TOLERATION, Event::Node(node.into(), NodeEvent::EvictPods));
    }
}

/// Says of each whether it is a live pod of a job.
fn pods_on(node: &str, cx: &Context) -> Vec<(Key, bool)> {
    let here = cx.store.all(PODS).filter(|(_, pod)| text(&pod["spec"]["nodeName"]) == node);
    here.map(|(key, pod)| (key.clone(), key.namespace != "kube-system" && !has_ended(pod))).collect()
}

/// Other workloads' pods stay, as if each were replaced on the same node.
pub fn evict_pods(node: &str, reason: &str, cx: &mut Context) {
    for (key, _) in pods_on(node, cx).into_iter().filter(|(_, is_task)| *is_task) {
        cx.store.edit(&key, |pod| mark_disrupted(pod, reason));
        let _ = cx.store.delete(&key, &Value::Null, cx.now);
    }
}

pub fn collect_orphans(owner: &str, cx: &mut Context) {
    let is_owned = |object: &Value| list(&object["metadata"]["ownerReferences"]).iter().any(|it| it["uid"] == owner);
    let all = cx.store.all(PODS).chain(cx.store.all(JOB_RECORDS));
    for key in all.filter(|(_, object)| is_owned(object)).map(|(key, _)| key.clone()).collect::<Vec<_>>() {
        let _ = cx.store.delete(&key, &Value::Null, cx.now);
    }
}
