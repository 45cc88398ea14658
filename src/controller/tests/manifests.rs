//! Small objects, which tests adjust with merge patches.

use serde_json::{Value, json};

/// What the controller calls itself in a cluster made of [`namespaces`].
pub const INSTALL: &str = "cluster-default";

pub fn merged(mut base: Value, patch: Value) -> Value {
    let Value::Object(fields) = patch else { return patch };
    if !base.is_object() {
        base = json!({});
    }
    for (key, value) in fields {
        let before = base.as_object_mut().unwrap().remove(&key).unwrap_or_default();
        if !value.is_null() {
            base[key] = merged(before, value);
        }
    }
    base
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn namespaces() -> [Value; 2] {
    [("kube-system", "cluster"), ("default", "default")]
        .map(|(name, uid)| json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "uid": uid}}))
}

pub fn readiness(is_ready: bool) -> Value {
    json!({"status": {"conditions": [{"type": "Ready", "status": if is_ready { "True" } else { "False" }}]}})
}

pub fn node(name: &str, cpus: u32) -> Value {
    merged(
        json!({"kind": "Node", "metadata": {"name": name}, "status": {"allocatable": {"cpu": cpus}}}),
        readiness(true),
    )
}

/// By default it has 4 CPUs, boots in 10 s, has a minute to join, and costs 1 for each started hour.
pub fn vm_type(name: &str, spec: Value) -> Value {
    let defaults = json!({
        "allocatable": {"cpu": 4}, "pricePerHour": 1, "bootTime": "10s", "joinTimeout": "1m", "maxVms": 10,
        "namespaceSelector": {}, "provider": {"simulated": {}},
    });
    json!({"kind": "CloudVmType", "metadata": {"name": name, "generation": 1}, "spec": merged(defaults, spec)})
}

/// By default its tasks take a minute and one CPU, and it is due in an hour.
pub fn job(tasks: u32, spec: Value) -> Value {
    let defaults = merged(json!({"deadline": "1h", "tasks": [{"count": tasks, "runtime": "1m"}]}), asking(1));
    let metadata = json!({"name": "job", "namespace": "default", "generation": 1});
    json!({"kind": "BagOfTasksJob", "metadata": metadata, "spec": merged(defaults, spec)})
}

pub fn asking(cpus: u32) -> Value {
    json!({"template": {"spec": {"containers": [{"name": "task", "resources": {"requests": {"cpu": cpus}}}]}}})
}

/// A pod's status.
pub fn unschedulable(message: &str) -> Value {
    json!({"conditions": [{"type": "PodScheduled", "status": "False", "reason": "Unschedulable", "message": message}]})
}

/// It is Burstline's, has one task that asks for one CPU, and is due in an hour.
pub fn plain_job(spec: Value) -> Value {
    let annotations = json!({"burstline.dev/deadline": "1h", "burstline.dev/runtime": "1m"});
    let metadata = json!({"name": "job", "namespace": "default", "generation": 1, "annotations": annotations});
    let defaults = merged(json!({"managedBy": "burstline.dev/controller"}), asking(1));
    json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": merged(defaults, spec)})
}

/// Gives patches that each spoil the shape of a template, with the field that they spoil.
pub fn misshapen_templates() -> Vec<(Value, &'static str)> {
    let container = |fields: Value| json!({"spec": {"containers": [fields]}});
    vec![
        (json!("oops"), "spec.template"),
        (json!({"metadata": "oops"}), "spec.template.metadata"),
        (json!({"metadata": {"annotations": [1]}}), "spec.template.metadata.annotations"),
        (json!({"spec": [[{"name": "task"}]]}), "spec.template.spec"),
        (json!({"spec": {"affinity": []}}), "spec.template.spec.affinity"),
        (json!({"spec": {"containers": {"name": "task"}}}), "spec.template.spec.containers"),
        (json!({"spec": {"initContainers": [7]}}), "spec.template.spec.initContainers[0]"),
        (container(json!(["task", null, null, null])), "spec.template.spec.containers[0]"),
        (container(json!({"resources": [null, null]})), "spec.template.spec.containers[0].resources"),
        (container(json!({"env": {"A": "b"}})), "spec.template.spec.containers[0].env"),
    ]
}
