//! Which types a job may rent, and what it says of the others.

use serde_json::{Value, json};

use super::api_server::TYPE;
use super::manifests::{merged, node, vm_type};
use super::mishaps::{assert_says, bag, by_the_second, started};
use crate::planner::{DAY, HOUR, MINUTE, SECOND};

const ARCH: &str = "kubernetes.io/arch";

fn asking_for(requests: Value) -> Value {
    json!({"template": {"spec": {"containers": [{"name": "task", "resources": {"requests": requests}}]}}})
}

#[test]
fn a_type_that_is_silent_on_its_disk_is_rented_and_learns_it_from_its_first_node() {
    // The smaller disk holds two tasks where the CPUs would hold four.
    for (disk, bytes) in [("100G", "100000000000"), ("2G", "2000000000")] {
        let job = bag(200, "1m", "10m", asking_for(json!({"cpu": 1, "ephemeral-storage": "1G"})));
        let mut world = started([node("a", 4), by_the_second(json!({})), job]);
        world.joins_with = Some(json!({"status": {"allocatable": {"ephemeral-storage": disk}}}));
        world.run_for(11 * MINUTE);
        assert_says(&world, "FinishedOnTime", "");
        let learned = world.outside.api.get(TYPE, "small").unwrap()["status"].take();
        assert_eq!((&learned["observedDisk"], &learned["observedAllocatable"]), (&json!(bytes), &Value::Null));
    }
}

#[test]
fn a_disk_that_proves_too_small_is_not_rented_again_for_days() {
    let job = bag(4, "1m", "5m", asking_for(json!({"cpu": 1, "ephemeral-storage": "500G"})));
    let mut world = started([by_the_second(json!({})), job]);
    world.joins_with = Some(json!({"status": {"allocatable": {"ephemeral-storage": "20G"}}}));
    world.run_for(10 * MINUTE);
    for pause in [2 * HOUR, 5 * DAY] {
        world.outside.now += pause;
        world.run_for(MINUTE);
    }
    assert_eq!(world.launches(), 1);
    assert_says(&world, "NothingFits", "it has 20G of ephemeral-storage for tasks, and each asks for 500G");
}

#[test]
fn a_job_says_why_each_type_is_ruled_out() {
    let fitting =
        json!({"allocatable": {"cpu": 4, "example.com/fpga": 1}, "nodeLabels": {"pool": "fast", "zone": "a"}});
    let types = [
        ("plain", json!({"allocatable": {"example.com/fpga": null}}), "it has no example.com/fpga"),
        ("tiny", json!({"allocatable": {"cpu": 1.5}}), "it has 1.5 of cpu for tasks, and each asks for 2"),
        (
            "slow",
            json!({"nodeLabels": {"pool": "slow"}}),
            "it has the label pool=slow, and the job's nodeSelector asks for \"fast\"",
        ),
        (
            "bare",
            json!({"nodeLabels": {"zone": null}}),
            "it has no label zone, which the job's node affinity does not allow",
        ),
        (
            "kept",
            json!({"nodeTaints": [{"key": "gpu", "effect": "NoSchedule"}]}),
            "it has the taint gpu, which the job does not tolerate",
        ),
        (
            "theirs",
            json!({"namespaceSelector": {"matchLabels": {"taem": "a"}}}),
            "its namespaceSelector does not select the job's namespace",
        ),
    ];
    let terms = json!({"nodeSelectorTerms": [{"matchExpressions": [{"key": "zone", "operator": "Exists"}]}]});
    let rules = json!({"nodeSelector": {"pool": "fast"}, "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": terms}}});
    let spec = merged(asking_for(json!({"cpu": 2, "example.com/fpga": 1})), json!({"template": {"spec": rules}}));
    let catalog = types.iter().map(|(name, patch, _)| vm_type(name, merged(fitting.clone(), patch.clone())));
    let mut world = started(catalog.chain([bag(4, "1m", "1h", spec)]));
    world.run_for(MINUTE);
    for (name, _, cause) in types {
        assert_says(&world, "NothingFits", &format!(" The VM type {name} is ruled out: {cause}."));
    }
}

#[test]
fn a_job_that_no_type_selects_does_not_speak_of_rent() {
    let mistyped = by_the_second(json!({"namespaceSelector": {"matchLabels": {"taem": "a"}}}));
    for (deadline, reason, words) in
        [("20m", "Unproven", "no VM type can run its tasks"), ("9h", "OnTrack", "on own nodes")]
    {
        let mut world = started([node("a", 4), mistyped.clone(), bag(40, "10m", deadline, json!({}))]);
        world.run_for(10 * SECOND);
        assert_says(&world, reason, words);
        assert_says(&world, reason, "The VM type small is ruled out: its namespaceSelector");
    }
}

/// Runs a job that needs about five VMs beside an amd64 node, and gives how many it rented of each of the two types.
fn rented(dear: Value, cheap: Value, rules: Value) -> [usize; 2] {
    let typed = |name: &str, price: f64, spec| {
        vm_type(name, merged(json!({"pricePerHour": price, "billing": {"increment": "1s"}, "maxVms": 100}), spec))
    };
    let own = merged(node("a", 4), json!({"metadata": {"labels": {ARCH: "amd64"}}}));
    let job = bag(200, "1m", "10m", json!({"template": {"spec": rules}}));
    let mut world = started([own, typed("dear", 2.0, dear), typed("cheap", 1.0, cheap), job]);
    world.run_for(11 * MINUTE);
    assert_says(&world, "FinishedOnTime", "");
    ["dear", "cheap"]
        .map(|name| world.outside.cloud.vms.iter().filter(|(_, vm)| vm.record_name.starts_with(name)).count())
}

#[test]
fn types_of_the_own_nodes_architecture_go_first_unless_the_job_names_one() {
    let on = |arch: &str| json!({"nodeLabels": {ARCH: arch}});
    let both = json!({"nodeSelectorTerms": [{"matchExpressions": [{"key": ARCH, "operator": "In", "values": ["amd64", "arm64"]}]}]});
    let both = json!({"affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": both}}});
    let barring = |arch: &str| {
        let terms = json!({"nodeSelectorTerms": [{"matchExpressions": [{"key": ARCH, "operator": "NotIn", "values": [arch]}]}]});
        json!({"affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": terms}}})
    };
    for (dear, cheap, rules, rents_dear) in [
        (on("amd64"), on("arm64"), barring("s390x"), true),
        (on("amd64"), on("arm64"), barring("amd64"), false),
        (on("amd64"), on("arm64"), json!({}), true),
        (on("amd64"), on("arm64"), both, false),
        (on("amd64"), json!({}), json!({}), false),
        (json!({}), on("arm64"), json!({}), false),
    ] {
        let counts = rented(dear.clone(), cheap.clone(), rules.clone());
        assert_eq!(counts.map(|count| count > 0), [rents_dear, !rents_dear], "{dear} {cheap} {rules}");
    }
    let [dear, cheap] = rented(merged(on("amd64"), json!({"maxVms": 2})), on("arm64"), json!({}));
    assert!(dear >= 2 && cheap > 0, "{dear} {cheap}");
}

#[test]
fn a_vm_whose_gpus_are_published_by_a_driver_joins_once_they_are() {
    let gpus = by_the_second(json!({"allocatable": {"nvidia.com/gpu": 2}, "maxVms": 1}));
    let mut world = started([gpus, bag(2, "5m", "7m", asking_for(json!({"cpu": 1, "nvidia.com/gpu": 1})))]);
    let spec = json!({"extendedResourceName": "nvidia.com/gpu"});
    world.create(
        json!({"apiVersion": "resource.k8s.io/v1", "kind": "DeviceClass", "metadata": {"name": "gpu"}, "spec": spec}),
    );
    world.run_for(40 * SECOND);
    assert_eq!((world.launches(), world.count("start")), (1, 0));
    let node = &world.outside.cloud.vms[0].1.record_name;
    let spec = json!({"driver": "example.com", "nodeName": node, "pool": {"name": node}, "devices": [{"name": "a"}, {"name": "b"}]});
    world.create(json!({"kind": "ResourceSlice", "metadata": {"name": "gpus"}, "spec": spec}));
    world.run_for(7 * MINUTE);
    assert_says(&world, "FinishedOnTime", "");
    assert_eq!(world.launches(), 1);
}
