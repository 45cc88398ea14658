//! What admission makes of a new pod: defaults, a webhook and quotas on the number of pods.

use serde_json::{Value, json};

use super::store::{PODS, QUOTAS, Refusal, Store};
use crate::controller::seeded::json::{has_ended, list, name, push, quantity, text};

/// What the webhook's container asks for, in thousandths of a CPU and in MiB.
pub const PROXY: (i64, i64) = (100, 64);

#[derive(Clone, Copy, PartialEq)]
pub enum Webhook {
    Allows,
    /// It puts its container before the pod's own, as service meshes do.
    AddsProxy,
    Down,
}

pub fn admit(pod: &mut Value, webhook: Webhook, store: &Store) -> Result<(), Refusal> {
    let spec = &mut pod["spec"];
    if spec["terminationGracePeriodSeconds"].is_null() {
        spec["terminationGracePeriodSeconds"] = 30.into();
    }
    for key in ["node.kubernetes.io/not-ready", "node.kubernetes.io/unreachable"] {
        let toleration = json!({"key": key, "operator": "Exists", "effect": "NoExecute", "tolerationSeconds": 300});
        push(&mut spec["tolerations"], toleration);
    }
    match webhook {
        Webhook::Allows => {}
        Webhook::AddsProxy => {
            let size = json!({"cpu": format!("{}m", PROXY.0), "memory": format!("{}Mi", PROXY.1)});
            let proxy = json!({"name": "proxy", "image": "proxy", "resources": {"requests": size, "limits": size}});
            spec["containers"].as_array_mut().unwrap().insert(0, proxy);
        }
        Webhook::Down => {
            let message = "Internal error occurred: failed calling webhook \"pods.example.com\": connection refused";
            return Err(Refusal { code: 500, reason: "InternalError", message: message.into() });
        }
    }
    pod["status"] = json!({"phase": "Pending"});
    if !list(&pod["spec"]["schedulingGates"]).is_empty() {
        pod["status"]["conditions"] = json!([{"type": "PodScheduled", "status": "False", "reason": "SchedulingGated"}]);
    }
    check_quotas(pod, store)
}

fn check_quotas(pod: &Value, store: &Store) -> Result<(), Refusal> {
    let namespace = text(&pod["metadata"]["namespace"]);
    for (key, quota) in store.all(QUOTAS).filter(|(key, _)| key.namespace == namespace) {
        let most = quantity(&quota["spec"]["hard"]["pods"]) / 1000;
        let used = store.all(PODS).filter(|(key, pod)| key.namespace == namespace && !has_ended(pod)).count() as i64;
        if used >= most {
            let figures = format!("requested: pods=1, used: pods={used}, limited: pods={most}");
            let message = format!("pods \"{}\" is forbidden: exceeded quota: {}, {figures}", name(pod), key.name);
            return Err(Refusal { code: 403, reason: "Forbidden", message });
        }
    }
    Ok(())
}
