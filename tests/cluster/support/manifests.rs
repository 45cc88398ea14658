//! Small manifests, which tests adjust with merge patches.

use serde_json::{Value, json};

pub fn merged(mut base: Value, patch: Value) -> Value {
    let Value::Object(fields) = patch else { return patch };
    for (key, value) in fields {
        if !base.is_object() {
            base = json!({});
        }
        base[&key] = merged(base[&key].take(), value);
    }
    if base.is_null() { json!({}) } else { base }
}

pub fn node(name: &str, cpus: u32) -> Value {
    json!({
        "apiVersion": "v1", "kind": "Node",
        "metadata": {"name": name, "annotations": {"kwok.x-k8s.io/node": "fake"}, "labels": {"kubernetes.io/hostname": name}},
        "status": {"allocatable": {"cpu": cpus.to_string(), "memory": "64Gi", "pods": "110"}},
    })
}

/// By default it costs 0.001 a second, with a minimum of ten.
pub fn vm_type(name: &str, spec: Value) -> Value {
    let defaults = json!({
        "allocatable": {"cpu": 4, "memory": "16Gi"}, "pricePerHour": 3.6, "billing": {"increment": "1s", "minimum": "10s"},
        "bootTime": "2s", "maxVms": 10, "namespaceSelector": {},
    });
    let mut spec = merged(defaults, spec);
    if spec["provider"].is_null() {
        spec["provider"] = json!({"simulated": {}});
    }
    json!({"apiVersion": "burstline.dev/v1alpha1", "kind": "CloudVmType", "metadata": {"name": name}, "spec": spec})
}

pub fn job(name: &str, count: u32, runtime: &str, deadline: &str, spec: Value) -> Value {
    let defaults = json!({"deadline": deadline, "tasks": [{"count": count, "runtime": runtime}], "template": asking(1.0)["template"]});
    json!({"apiVersion": "burstline.dev/v1alpha1", "kind": "BagOfTasksJob", "metadata": {"name": name}, "spec": merged(defaults, spec)})
}

pub fn asking(cpus: f64) -> Value {
    json!({"template": {"spec": {"containers": [{"name": "task", "image": "none", "resources": {"requests": {"cpu": cpus}}}]}}})
}

/// A job's spec that tells KWOK how its pods behave: see hack/kwok/stages.yaml.
pub fn behaving(key: &str, value: &str) -> Value {
    json!({"template": {"metadata": {"annotations": {format!("kwok.burstline.dev/{key}"): value}}}})
}

/// As a VM's kubelet registers it.
pub fn rented(node: Value) -> Value {
    merged(node, json!({"spec": {"taints": [{"key": "burstline.dev/rented", "effect": "NoSchedule"}]}}))
}
