//! The job that makes the controller rent one VM of a type at once.

use serde_json::{Value, json};

use crate::api::vm_type::Catalogued;
use crate::api::{API_VERSION, VM_TYPE_LABEL};
use crate::duration;
use crate::planner::{Millis, SECOND};

pub enum Image<'a> {
    /// It needs no other registry, and has a user that is not root.
    Controllers {
        name: &'a str,
        pull_secrets: &'a Value,
    },
    Given(&'a str),
}

pub fn manifest(terms: &Catalogued, boot: Millis, max_cost: f64, image: &Image) -> Value {
    let security = json!({"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}, "seccompProfile": {"type": "RuntimeDefault"}});
    let mut size = json!({"cpu": "100m"});
    if terms.allocatable.contains_key("memory") {
        size["memory"] = "64Mi".into();
    }
    let mut container =
        json!({"name": "check", "resources": {"requests": size, "limits": size}, "securityContext": security});
    let tolerations: Vec<Value> =
        terms.spec.node_taints.iter().map(|taint| json!({"key": taint.key, "operator": "Exists"})).collect();
    let mut pod = json!({"nodeSelector": {VM_TYPE_LABEL: terms.name}, "tolerations": tolerations, "automountServiceAccountToken": false});
    match *image {
        Image::Controllers { name, pull_secrets } => {
            (container["image"], container["args"]) = (name.into(), json!(["--version"]));
            container["securityContext"]["runAsNonRoot"] = true.into();
            pod["imagePullSecrets"] = pull_secrets.as_array().cloned().unwrap_or_default().into();
        }
        Image::Given(name) => (container["image"], container["command"]) = (name.into(), json!(["true"])),
    }
    pod["containers"] = json!([container]);
    // A VM is launched as late as the deadline allows, and this leaves no more than the cushion.
    let deadline = duration::format(boot + boot / 4 + 12 * SECOND);
    json!({
        "apiVersion": API_VERSION, "kind": "BagOfTasksJob", "metadata": {"generateName": "burstline-check-"},
        "spec": {
            "deadline": deadline, "maxCost": max_cost, "tasks": [{"count": 1, "runtime": "1s"}], "template": {"spec": pod},
            "backoffLimitPerTask": 0, "ttlSecondsAfterFinished": 60,
        },
    })
}
