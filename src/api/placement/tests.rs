use serde_json::{Value, from_value, json};

use super::*;
use crate::api::nodes::{Node, NodeView};
use crate::api::vm_type::VmTypeSpec;

const ZONE: &str = "topology.kubernetes.io/zone";
const HOST: &str = "kubernetes.io/hostname";

fn task(app: &str, mut spec: Value) -> TaskProfile {
    spec["containers"] = spec.get("containers").cloned().unwrap_or(json!([{}]));
    spec["containers"][0]["resources"] = json!({"requests": {"cpu": 1}, "limits": {"cpu": 2}});
    TaskProfile::new("default", &[("app".into(), app.into())].into(), &from_value(spec).unwrap())
}

fn affinity(kind: &str, key: &str, app: &str) -> Value {
    let term = json!({"topologyKey": key, "labelSelector": {"matchLabels": {"app": app}}});
    json!({"affinity": {kind: {"requiredDuringSchedulingIgnoredDuringExecution": [term]}}})
}

/// For a pod of the app `own`, among the nodes `a0`, `a1` and `b0` and the type `b`, whose zones are their letters.
/// A pod of the app `other` runs on `a0`. Returns the allowed sites, and then each limit's room.
fn place(spec: Value, other: Value, objects: &[Value]) -> String {
    let node = |name: &str| {
        let metadata = json!({"name": name, "labels": {ZONE: name[..1], HOST: name}});
        from_value::<Node>(json!({"metadata": metadata, "status": {"allocatable": {"cpu": 4}}}))
            .unwrap()
            .view()
            .unwrap()
    };
    let nodes: [NodeView; 3] = ["a0", "a1", "b0"].map(node);
    let terms = json!({
        "allocatable": {"cpu": 4}, "pricePerHour": 1, "maxVms": 9, "namespaceSelector": {}, "nodeLabels": {ZONE: "b"},
        "provider": {"simulated": {}},
    });
    let terms = from_value::<VmTypeSpec>(terms).unwrap().check("b").unwrap();
    let (mut storage, mut quotas) = (Storage::default(), Vec::new());
    for mut object in objects.iter().cloned() {
        object["metadata"] = json!({"name": "it", "namespace": "default"});
        match object["kind"].as_str().unwrap() {
            "Claim" => drop(storage.claims.insert(("default".into(), "it".into()), from_value(object).unwrap())),
            "Volume" => drop(storage.volumes.insert("it".into(), from_value(object).unwrap())),
            "StorageClass" => drop(storage.classes.insert("it".into(), from_value(object).unwrap())),
            _ => quotas.push(from_value(object).unwrap()),
        }
    }
    let sites = (0..).zip(&nodes).map(|(id, node)| Site::own(id, node)).chain([Site::of_type(0, &terms)]).collect();
    let around =
        Surroundings { sites, namespaces: BTreeMap::new(), quotas: quotas.iter().collect(), storage: &storage };
    let other = task("other", other);
    let neighbours = [Neighbour { pod: &other.pod, node: Some("a0"), task: None, has_ended: false }];
    let placement = around.placement(&task("own", spec), &neighbours);
    let hosts =
        (0..).zip(&nodes).filter(|(id, _)| !placement.barred_hosts.contains(id)).map(|(_, node)| node.name.clone());
    let limits = placement.limits.iter().map(|limit| match limit.least_domains {
        Some(_) => format!("skew {} over {:?}", limit.most, Vec::from_iter(limit.others.values())),
        None => (limit.most / limit.each).to_string(),
    });
    hosts.chain(placement.barred_types.is_empty().then(|| "b".into())).chain(limits).collect::<Vec<_>>().join(" ")
}

#[test]
fn rules_between_pods_bar_places_or_limit_tasks() {
    let port = |address: &str| json!({"containers": [{"ports": [{"hostPort": 80, "hostIP": address}]}]});
    let spread = |key: &str, selector: Value| {
        let constraint =
            json!({"topologyKey": key, "maxSkew": 1, "whenUnsatisfiable": "DoNotSchedule", "labelSelector": selector});
        json!({"topologySpreadConstraints": [constraint]})
    };
    let any_app = json!({"matchExpressions": [{"key": "app", "operator": "Exists"}]});
    for (spec, other, expected) in [
        (json!({}), json!({}), "a0 a1 b0 b"),
        (affinity("podAntiAffinity", HOST, "own"), json!({}), "a0 a1 b0 b 1"),
        (affinity("podAntiAffinity", HOST, "other"), json!({}), "a1 b0 b"),
        (affinity("podAntiAffinity", ZONE, "other"), json!({}), "b0 b"),
        (json!({}), affinity("podAntiAffinity", ZONE, "own"), "b0 b"),
        (affinity("podAffinity", ZONE, "other"), json!({}), "a0 a1"),
        (affinity("podAffinity", HOST, "absent"), json!({}), ""),
        (affinity("podAffinity", ZONE, "own"), json!({}), "a0 a1"),
        (affinity("podAffinity", HOST, "own"), json!({}), "b0"),
        (port(""), port("10.0.0.1"), "a1 b0 b 1"),
        (port("10.0.0.2"), port("10.0.0.1"), "a0 a1 b0 b 1"),
        (json!({"hostNetwork": true, "containers": [{"ports": [{"containerPort": 80}]}]}), port(""), "a1 b0 b 1"),
        (spread(ZONE, any_app.clone()), json!({}), "a0 a1 b0 b skew 1 over [1, 0]"),
        (spread(HOST, json!({"matchLabels": {"app": "own"}})), json!({}), "a0 a1 b0 b skew 1 over [0, 0, 0]"),
        (spread("rack", any_app), json!({}), "skew 1 over []"),
    ] {
        assert_eq!(place(spec.clone(), other, &[]), expected, "{spec}");
    }
}

#[test]
fn a_quota_has_room_for_what_other_pods_in_its_scope_leave() {
    let high = json!({"matchExpressions": [{"scopeName": "PriorityClass", "operator": "In", "values": ["high"]}]});
    for (quota, room) in [
        (json!({"hard": {"pods": 5}}), " 4"),
        (json!({"hard": {"count/pods": 5, "services": 0}}), " 4"),
        (json!({"hard": {"requests.cpu": "3500m"}}), " 2"),
        (json!({"hard": {"limits.cpu": 8}}), " 3"),
        (json!({"hard": {"cpu": 0}}), " 0"),
        (json!({"hard": {"pods": 5}, "scopes": ["Terminating"]}), ""),
        (json!({"hard": {"pods": 5}, "scopeSelector": high}), " 5"),
    ] {
        let placed = place(json!({"priorityClassName": "high"}), json!({}), &[json!({"kind": "Quota", "spec": quota})]);
        assert_eq!(placed, format!("a0 a1 b0 b{room}"), "{quota}");
    }
}

#[test]
fn a_pod_goes_only_where_its_volumes_are_or_can_be() {
    let claiming = || json!({"volumes": [{"name": "data", "persistentVolumeClaim": {"claimName": "it"}}]});
    let claim = |spec: Value| json!({"kind": "Claim", "spec": spec});
    let (bound, unbound) = (claim(json!({"volumeName": "it"})), claim(json!({"storageClassName": "it"})));
    let on_a1 = json!({"required": {"nodeSelectorTerms": [{"matchExpressions": [{"key": HOST, "operator": "In", "values": ["a1"]}]}]}});
    let local = json!({"kind": "Volume", "spec": {"nodeAffinity": on_a1, "storageClassName": "it"}});
    let disk = json!({"kind": "Volume", "spec": {"csi": {}, "accessModes": ["ReadWriteOnce"]}});
    let class = |provisioner: &str| {
        let in_b = json!([{"matchLabelExpressions": [{"key": ZONE, "values": ["b"]}]}]);
        json!({"kind": "StorageClass", "provisioner": provisioner, "volumeBindingMode": "WaitForFirstConsumer", "allowedTopologies": in_b})
    };
    for (objects, expected) in [
        (vec![], ""),
        (vec![unbound.clone()], ""),
        (vec![bound.clone(), local.clone()], "a1"),
        (vec![claim(json!({"volumeName": "it", "accessModes": ["ReadWriteOncePod"]}))], "a0 a1 b0 b 1"),
        (vec![unbound.clone(), class("disks")], "b0 b 1"),
        (vec![unbound, class("kubernetes.io/no-provisioner"), local], "a1 1"),
    ] {
        assert_eq!(place(claiming(), json!({}), &objects), expected, "{objects:?}");
    }
    assert_eq!(place(claiming(), claiming(), &[bound, disk]), "a0");
    let ephemeral =
        json!({"name": "scratch", "ephemeral": {"volumeClaimTemplate": {"spec": {"storageClassName": "it"}}}});
    assert_eq!(place(json!({"volumes": [ephemeral]}), json!({}), &[class("disks")]), "b0 b");
}
