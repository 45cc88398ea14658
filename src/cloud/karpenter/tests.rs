//! What Karpenter's KWOK cloud never does. tests/cluster has the rest.

use std::sync::Arc;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::claim;
use crate::api::Invalid;
use crate::api::vm_type::{Catalogued, VmTypeSpec};
use crate::cloud::{ErrorKind, Order, State};

const CAPACITY: &str = "karpenter.sh/capacity-type";
const ZONE: &str = "topology.kubernetes.io/zone";

fn among(key: &str, values: &[&str]) -> Value {
    json!({"key": key, "operator": "In", "values": values})
}

fn large() -> Value {
    among("node.kubernetes.io/instance-type", &["large"])
}

fn terms(requirements: Value, mut spec: Value) -> Result<Catalogued, Invalid> {
    let class = json!({"group": "example.com", "kind": "NodeClass", "name": "default"});
    spec["provider"] = json!({"karpenter": {"nodeClassRef": class, "requirements": requirements}});
    (spec["allocatable"], spec["namespaceSelector"]) = (json!({"cpu": 4}), json!({}));
    (spec["pricePerHour"], spec["maxVms"]) = (1.into(), 1.into());
    serde_json::from_value::<VmTypeSpec>(spec).unwrap().check("large")
}

fn claimed(terms: Catalogued) -> Value {
    let spec = terms.spec.provider.karpenter.clone().unwrap();
    let order = Order { name: "vm".into(), uid: "1".into(), install: "a".into(), subnet: 0, terms: Arc::new(terms) };
    claim::manifest(&spec, &order).data["spec"].take()
}

#[test]
fn a_vm_is_spot_only_if_plans_take_it_to_be_interruptible() {
    let not = |value: &str| json!({"key": CAPACITY, "operator": "NotIn", "values": [value]});
    let both = among(CAPACITY, &["on-demand", "spot"]);
    for (given, spec, asked, is_interruptible) in [
        (json!([large()]), json!({}), among(CAPACITY, &["on-demand"]), false),
        (json!([large()]), json!({"interruptible": true}), among(CAPACITY, &["spot"]), true),
        (json!([large()]), json!({"nodeLabels": {CAPACITY: "spot"}}), among(CAPACITY, &["spot"]), true),
        (json!([large(), both]), json!({}), both.clone(), true),
        (json!([large(), not("reserved")]), json!({}), not("reserved"), true),
        (json!([large(), not("spot")]), json!({}), not("spot"), false),
    ] {
        let terms = terms(given, spec).unwrap();
        assert_eq!(terms.is_interruptible(), is_interruptible, "{asked}");
        assert_eq!(claimed(terms)["requirements"], json!([large(), asked]));
    }
}

#[test]
fn a_label_that_karpenter_chooses_by_is_required_of_the_vm_and_a_requirement_of_one_value_is_a_label() {
    let arch = among("kubernetes.io/arch", &["amd64", "arm64"]);
    let given = json!({ZONE: "a", "example.com/family": "c", "node-role.kubernetes.io/batch": "", "team": "ml"});
    let terms = terms(json!([large(), arch]), json!({"nodeLabels": given})).unwrap();
    let labels = terms.expected_labels();
    assert!(labels["node.kubernetes.io/instance-type"] == "large" && !labels.contains_key("kubernetes.io/arch"));
    let chosen = [among("example.com/family", &["c"]), among(ZONE, &["a"]), among(CAPACITY, &["on-demand"])];
    assert_eq!(claimed(terms)["requirements"].as_array().unwrap()[2..], chosen);
}

#[test]
fn a_release_begins_earlier_on_a_cloud_where_it_takes_longer() {
    for (group, seconds) in [("karpenter.k8s.aws", 45), ("karpenter.azure.com", 120), ("karpenter.kwok.sh", 15)] {
        let mut spec = terms(json!([large()]), json!({"billing": {"increment": "1s"}})).unwrap().spec;
        spec.provider.karpenter.as_mut().unwrap().node_class_ref.group = group.into();
        assert_eq!(spec.check("large").unwrap().billing.release, seconds * 1000, "{group}");
    }
}

#[test]
fn a_claim_of_an_earlier_release_is_known_by_its_label() {
    let found = serde_json::from_value(json!({"metadata": {"labels": {"burstline.dev/vm-uid": "1"}}})).unwrap();
    assert_eq!(claim::instance(&found, Timestamp::UNIX_EPOCH).record_uid, "1");
}

#[test]
fn requirements_that_cannot_work_are_named() {
    for (given, spec, problem) in [
        (json!([]), json!({}), "must list the instance types"),
        (json!([large(), among("karpenter.sh/nodepool", &["a"])]), json!({}), "must not name karpenter.sh/nodepool"),
        (
            json!([large()]),
            json!({"nodeLabels": {"karpenter.sh/nodepool": "a"}}),
            "must not name karpenter.sh/nodepool",
        ),
        (json!([large(), among(ZONE, &["b"])]), json!({"nodeLabels": {ZONE: "a"}}), "rule out topology"),
    ] {
        assert!(terms(given, spec).unwrap_err().to_string().contains(problem), "{problem}");
    }
}

#[test]
fn a_claim_expires_with_its_lifetime_in_whole_seconds_or_never() {
    for (lifetime, expiry) in [(json!(null), "Never"), (json!("1d0.5s"), "86401s")] {
        assert_eq!(claimed(terms(json!([large()]), json!({"maxLifetime": lifetime})).unwrap())["expireAfter"], expiry);
    }
}

#[test]
fn a_launch_that_still_fails_after_ten_seconds_is_refused_by_its_reason() {
    let state = |reason: &str, age: i64| {
        let metadata = json!({"creationTimestamp": Timestamp::UNIX_EPOCH, "finalizers": ["karpenter.sh/termination"]});
        let conditions = json!([{"type": "Launched", "status": "Unknown", "reason": reason}]);
        let found = serde_json::from_value(json!({"metadata": metadata, "status": {"conditions": conditions}}));
        claim::instance(&found.unwrap(), Timestamp::from_second(age).unwrap()).state
    };
    for (reason, kind) in [
        ("RequestLimitExceeded", ErrorKind::Throttled),
        ("VCPULimitExceeded", ErrorKind::Quota),
        ("InsufficientFreeAddressesInSubnet", ErrorKind::NoCapacity),
        ("Unauthorized", ErrorKind::Denied),
        ("LaunchFailed", ErrorKind::Misconfigured),
    ] {
        assert_eq!((state(reason, 9), state(reason, 10)), (State::Alive, State::Refused(kind)));
    }
    assert_eq!(state("AwaitingReconciliation", 60), State::Alive);
}
