//! Files and the controller's watches must tell the policy the same.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::inventory::Inventory;
use crate::api::API_VERSION;
use crate::controller::tests::manifests::{
    job, merged, misshapen_templates, node, plain_job, readiness, text, vm_type,
};
use crate::controller::tests::snapshot_of;
use crate::planner::Resources;
use crate::policy::{Groups, HostId, Job, Limit, Placement, Scope, Snapshot};
use crate::simulator::Scenario;
use crate::trace::Trace;

const ZONE: &str = "topology.kubernetes.io/zone";
const OWN_NODES: &str = "!reserved";
/// These are own nodes that take no pods. The controller keeps them with no room, and a scenario has no row for them.
const CLOSED: [&str; 3] = ["cordoned", "reserved", "unready"];

fn object(kind: &str, name: &str, rest: Value) -> Value {
    merged(json!({"kind": kind, "metadata": {"name": name}}), rest)
}

/// One more kind than a layout could hold, even if it held nothing else.
fn devices(amount: u32) -> Value {
    (0..=Resources::KINDS).map(|kind| (format!("example.com/device-{kind}"), json!(amount))).collect()
}

fn asking(requests: Value) -> Value {
    json!({"containers": [{"name": "task", "resources": {"requests": requests}}]})
}

fn avoiding(app: &str, key: &str) -> Value {
    let terms = json!([{"topologyKey": key, "labelSelector": {"matchLabels": {"app": app}}}]);
    json!({"affinity": {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": terms}}})
}

fn nodes() -> Vec<Value> {
    let in_zone = |name: &str, zone: &str, rest| {
        merged(merged(node(name, 8), json!({"metadata": {"labels": {ZONE: zone}}})), rest)
    };
    let labelled = |labels: Value| json!({"metadata": {"labels": labels}});
    let taints = json!([{"key": "gpu", "effect": "NoSchedule"}]);
    let with_devices = merged(devices(2), json!({"nvidia.com/gpu": 2}));
    vec![
        in_zone("plain", "a", json!({})),
        in_zone("cordoned", "b", json!({"spec": {"unschedulable": true}})),
        in_zone("fast", "b", labelled(json!({"burstline.dev/speed": "2.5"}))),
        in_zone("unready", "c", readiness(false)),
        in_zone("tainted", "d", json!({"spec": {"taints": taints}, "status": {"allocatable": with_devices}})),
        in_zone("reserved", "d", labelled(json!({"reserved": "yes"}))),
        in_zone("joining", "a", labelled(json!({"burstline.dev/vm-type": "small"}))),
    ]
}

fn others() -> Vec<Value> {
    let pod = |name: &str, node: &str, priority: i32| {
        let metadata = json!({"namespace": "lab", "labels": {"app": name}});
        let spec = merged(asking(json!({"cpu": 1})), json!({"nodeName": node, "priority": priority}));
        object("Pod", name, json!({"metadata": metadata, "spec": spec}))
    };
    let agent = merged(asking(json!({"cpu": "500m"})), json!({"tolerations": [{"operator": "Exists"}]}));
    let namespace = |name: &str, share: &str| {
        let labels = json!({"kubernetes.io/metadata.name": name, "team": name});
        object(
            "Namespace",
            name,
            json!({"metadata": {"labels": labels, "annotations": {"burstline.dev/share": share}}}),
        )
    };
    let budget = json!({"perMonth": 50, "namespaceSelector": {"matchLabels": {"team": "lab"}}});
    vec![
        pod("filler", "plain", -10),
        pod("batch", "plain", 50),
        pod("notebook", "tainted", 50),
        pod("serving", "tainted", 500),
        pod("database", "cordoned", 0),
        pod("cache", "reserved", 0),
        object("DaemonSet", "agent", json!({"spec": {"template": {"spec": agent}}})),
        object("ResourceQuota", "few", json!({"metadata": {"namespace": "lab"}, "spec": {"hard": {"cpu": 16}}})),
        namespace("lab", "3"),
        namespace("studio", "0.5"),
        object("RentBudget", "lab", json!({"spec": budget})),
    ]
}

fn types() -> Vec<Value> {
    let seen = |name: &str, status: Value| {
        merged(vm_type(name, json!({})), json!({"status": merged(json!({"observedGeneration": 1}), status)}))
    };
    let for_the_lab = json!({"matchLabels": {"team": "lab"}});
    let disabled = json!({
        "type": "Ready", "status": "False", "reason": "ProviderDisabled", "message": "",
        "lastTransitionTime": "2020-01-01T00:00:00Z",
    });
    let ec2 = json!({"simulated": null, "ec2": {"region": "r", "instanceType": "t", "launchTemplate": {"name": "t"}}});
    vec![
        vm_type("small", json!({"nodeLabels": {ZONE: "a"}, "interruptible": true})),
        vm_type("devices", json!({"allocatable": devices(4), "speed": 2, "namespaceSelector": for_the_lab})),
        seen("slow", json!({"observedBootTime": "45s", "observedAllocatable": {"cpu": 3}})),
        seen("paused", json!({"failures": 3, "pausedUntil": "2999-01-01T00:00:00Z"})),
        seen("edited", json!({"observedGeneration": 0, "observedBootTime": "45s", "failures": 3})),
        merged(seen("disabled", json!({"conditions": [disabled]})), json!({"spec": {"provider": ec2}})),
    ]
}

fn jobs() -> Vec<Value> {
    let bag = |namespace: &str, name: &str, spec: Value, pod: Value| {
        let template = json!({"template": {"metadata": {"labels": {"app": name}}, "spec": pod}});
        merged(job(20, merged(template, spec)), json!({"metadata": {"name": name, "namespace": namespace}}))
    };
    let urgent = |requests| merged(asking(requests), json!({"priority": 100, "tolerations": [{"operator": "Exists"}]}));
    let groups = json!([{"count": 3, "runtime": "2m"}, {"count": 5, "runtime": "10s"}]);
    let ports = json!({"containers": [{"name": "task", "ports": [{"containerPort": 80, "hostPort": 8080}]}]});
    let spread = json!([{
        "topologyKey": ZONE, "maxSkew": 1, "whenUnsatisfiable": "DoNotSchedule",
        "labelSelector": {"matchLabels": {"app": "spread"}},
    }]);
    let annotations = json!({"burstline.dev/deadline": "2h", "burstline.dev/runtime": "5m"});
    let indexed = json!({
        "managedBy": "burstline.dev/controller", "completionMode": "Indexed", "completions": 30, "parallelism": 4,
        "template": {"spec": merged(asking(json!({"cpu": 2})), json!({"restartPolicy": "Never"}))},
    });
    let metadata = json!({"namespace": "studio", "generation": 1, "annotations": annotations});
    vec![
        bag(
            "studio",
            "limited",
            json!({"maxParallel": 2, "maxCost": 3, "deadline": "30m", "tasks": groups}),
            json!({}),
        ),
        object("Job", "indexed", json!({"metadata": metadata, "spec": indexed})),
        bag("studio", "apart", json!({}), avoiding("apart", "kubernetes.io/hostname")),
        bag("lab", "wary", json!({}), avoiding("database", ZONE)),
        bag("lab", "shy", json!({}), merged(urgent(json!({"cpu": 1})), avoiding("cache", ZONE))),
        bag("studio", "ports", json!({}), ports),
        bag("studio", "spread", json!({}), json!({"topologySpreadConstraints": spread})),
        bag("studio", "gpu", json!({}), urgent(json!({"cpu": 1, "nvidia.com/gpu": 1}))),
        bag("lab", "devices", json!({}), urgent(devices(1))),
        bag("studio", "impossible", json!({}), asking(json!({"example.com/absent": 1}))),
    ]
}

fn objects() -> Vec<Value> {
    let versioned = |object: Value| match text(&object["kind"]) {
        "BagOfTasksJob" | "CloudVmType" | "RentBudget" => merged(object, json!({"apiVersion": API_VERSION})),
        _ => object,
    };
    [nodes(), others(), types(), jobs()].concat().into_iter().map(versioned).collect()
}

fn scenario_of(objects: Vec<Value>, is_replay: bool) -> Scenario {
    let mut inventory = Inventory::new(None);
    objects.into_iter().for_each(|object| inventory.add(text(&object["kind"]), object.clone()).unwrap());
    inventory.keep_to(&OWN_NODES.parse().unwrap());
    inventory.scenario(Trace::default(), is_replay, true).unwrap()
}

fn names_of(objects: &[Value]) -> Vec<String> {
    objects.iter().map(|object| text(&object["metadata"]["name"]).to_owned()).collect()
}

/// The two sides number things differently, so each is put in words, by name.
struct Names {
    hosts: BTreeMap<HostId, String>,
    types: Vec<String>,
}

impl Names {
    fn cluster(&self, snapshot: &Snapshot) -> BTreeMap<String, String> {
        let hosts = snapshot.hosts.iter().map(|(id, host)| (format!("host {}", self.hosts[id]), format!("{host:?}")));
        let offers = snapshot
            .offers
            .iter()
            .enumerate()
            .map(|(at, offer)| (format!("type {}", self.types[at]), format!("{offer:?}")));
        let rest = [("weights", format!("{:?}", snapshot.weights)), ("budgets", format!("{:?}", snapshot.budgets.all))];
        hosts.chain(offers).chain(rest.map(|(key, words)| (key.to_owned(), words))).collect()
    }

    fn limit(&self, limit: &Limit) -> String {
        let domain =
            |domain: &u64| if limit.scope == Scope::Host { self.hosts[domain].clone() } else { domain.to_string() };
        let others: BTreeMap<_, _> = limit.others.iter().map(|(key, held)| (domain(key), held)).collect();
        let scope = match &limit.scope {
            Scope::Zone { hosts, types } => {
                let hosts = hosts.iter().map(|(id, zone)| (&self.hosts[id], zone));
                format!(
                    "{:?}",
                    BTreeMap::from_iter(hosts.chain(types.iter().map(|(at, zone)| (&self.types[*at], zone))))
                )
            }
            other => format!("{other:?}"),
        };
        let Limit { name, most, each, least_domains, .. } = limit;
        format!("{name}: {each} of {most} in {scope}, {least_domains:?}, {others:?}")
    }

    fn placement(&self, placement: &Placement) -> String {
        let Placement {
            barred_hosts,
            barred_types,
            kept_vms,
            limits,
            obstacles,
            type_causes,
            fallback_types,
            preferred_types,
        } = placement;
        let hosts: BTreeSet<_> = barred_hosts.iter().map(|id| &self.hosts[id]).collect();
        let types: BTreeMap<_, _> = barred_types.iter().map(|at| (&self.types[*at], type_causes.get(at))).collect();
        let order =
            [preferred_types, fallback_types].map(|types| BTreeSet::from_iter(types.iter().map(|at| &self.types[*at])));
        let limits: Vec<_> = limits.iter().map(|limit| self.limit(limit)).collect();
        format!(
            "barred {hosts:?} {types:?} for {obstacles:?}, kept {kept_vms:?}, in the order {order:?}, within {}",
            limits.join("; ")
        )
    }

    fn job(&self, job: &Job, budgets: &[usize]) -> String {
        let (window, placement) = (job.deadline - job.submitted, self.placement(&job.sets[0].placement));
        format!("{placement}; {:?}", (job.sets[0].demand, &job.groups, &job.workload, window, job.max_cost, budgets))
    }
}

fn in_files() -> BTreeMap<String, String> {
    let scenario = scenario_of(objects(), false);
    let closed = (0..).zip(names_of(&nodes())).filter(|(_, name)| CLOSED.contains(&name.as_str()));
    let hosts = (0..).zip(scenario.node_names.clone()).chain(closed.map(|(at, name)| (HostId::MAX - at, name)));
    let names = Names { hosts: hosts.collect(), types: scenario.type_names.clone() };
    let jobs = scenario.bags.iter().map(|bag| {
        let job = bag.as_job(Groups::new(bag.tasks.iter().map(|tasks| (tasks.count, tasks.estimate))), 0);
        let budgets = scenario.budgets_of(bag).map_or(&[][..], |budgets| budgets);
        (format!("job {}", scenario.job_names[bag.job]), names.job(&job, budgets))
    });
    names.cluster(&scenario.cluster).into_iter().chain(jobs).collect()
}

/// The watches list each kind by name, bags before plain Jobs, and the controller numbers what it is shown in turn.
fn in_the_controller() -> BTreeMap<String, String> {
    let mut snapshot = snapshot_of(objects(), OWN_NODES.parse().unwrap());
    let sorted = |objects: &[Value]| BTreeSet::from_iter(names_of(objects)).into_iter();
    let types = sorted(&types()).filter(|name| name != "disabled").collect();
    let names = Names { hosts: (0..).zip(sorted(&nodes())).collect(), types };
    let closed = snapshot.hosts.extract_if(.., |id, _| CLOSED.contains(&names.hosts[id].as_str()));
    assert_eq!(Vec::from_iter(closed.map(|(_, host)| host.capacity)), CLOSED.map(|_| Resources::default()));
    let mut listed = jobs();
    listed.sort_by_key(|job| (job["kind"] == "Job", text(&job["metadata"]["name"]).to_owned()));
    let jobs = snapshot.jobs.iter().zip(names_of(&listed)).map(|((id, job), name)| {
        (format!("job {}/{name}", job.workload.namespace), names.job(job, snapshot.budgets.of(*id)))
    });
    names.cluster(&snapshot).into_iter().chain(jobs).collect()
}

#[test]
fn the_same_objects_give_the_same_snapshot_from_files_and_in_the_controller() {
    let (files, controller) = (in_files(), in_the_controller());
    assert_eq!(Vec::from_iter(files.keys()), Vec::from_iter(controller.keys()));
    let differing = files.iter().filter(|(key, words)| controller[*key] != **words);
    let faults: Vec<_> = differing
        .map(|(key, words)| format!("{key}\n  files:      {words}\n  controller: {}", controller[key]))
        .collect();
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

/// Two sides that share code would also agree on a mistake, or on objects that neither reads.
#[test]
fn each_of_those_objects_leaves_its_mark() {
    let files = in_files();
    for (key, mark) in [
        ("weights", r#"{"lab": 3.0, "studio": 0.5}"#),
        ("budgets", "per_month: Some(50.0)"),
        ("host fast", "speed: 2.5"),
        // Only jobs of priority 100 tolerate the second node, so a pod of priority 50 is room there alone.
        ("host plain", "capacity: Resources([7000,"),
        ("host tainted", "capacity: Resources([7000,"),
        ("host tainted", "preemptible: Resources([1000,"),
        ("type small", "capacity: Resources([3500,"),
        ("type slow", "capacity: Resources([3000,"),
        ("type slow", "boot: 45000, available: 10,"),
        ("type edited", "boot: 10000, available: 10,"),
        ("type paused", "available: 1,"),
        ("type paused", "open: false"),
        ("job studio/limited", "the maxParallel of studio/limited: 1 of 2"),
        ("job studio/indexed", "the parallelism of studio/indexed: 1 of 4"),
        ("job studio/apart", "{app=apart} in studio: 1 of 1 in Host"),
        ("job studio/ports", "the host port 8080/TCP: 1 of 1 in Host"),
        ("job studio/spread", "Some(1), {\"0\": 0, \"1\": 0, \"2\": 0, \"3\": 0}"),
        ("job lab/wary", "barred {\"cordoned\", \"fast\", \"reserved\", \"tainted\"}"),
        ("job lab/shy", "barred {\"reserved\", \"tainted\"}"),
        ("job lab/wary", "the ResourceQuota lab/few on cpu: 1000 of 10000"),
        ("job lab/devices", &format!("the resource example.com/device-{}: 1000 of 4000", Resources::KINDS)),
    ] {
        assert!(files[key].contains(mark), "{key} lacks {mark}: {}", files[key]);
    }
}

#[test]
fn a_replay_starts_with_every_type_open_and_keeps_what_was_measured() {
    let replay = scenario_of(objects(), true);
    assert_eq!(replay.type_names, names_of(&types()));
    assert!(replay.cluster.offers.iter().all(|offer| offer.open && offer.terms.available == 10));
    assert_eq!((replay.type_names[2].as_str(), replay.cluster.offers[2].terms.boot), ("slow", 45_000));
}

#[test]
fn the_nodes_that_take_pods_are_numbered_from_zero_and_need_not_say_that_they_are_ready() {
    let bare = merged(node("bare", 2), json!({"status": {"conditions": null}}));
    let scenario = scenario_of([objects(), vec![bare]].concat(), false);
    assert_eq!(scenario.node_names, ["plain", "fast", "tainted", "bare"]);
    let cpus = scenario.cluster.hosts.iter().map(|(id, host)| (*id, host.capacity.milli_cpus()));
    assert_eq!(Vec::from_iter(cpus), [(0, 7000), (1, 8000), (2, 7000), (3, 2000)]);
}

#[test]
fn a_template_of_a_wrong_shape_is_refused_with_the_name_of_its_field() {
    let scalars = [
        (json!({"metadata": {"labels": {"size": 1}}}), "spec.template.metadata.labels.size"),
        (json!({"spec": {"containers": [{"args": ["a", 2]}]}}), "spec.template.spec.containers[0].args[1]"),
        (json!({"spec": {"hostNetwork": "yes"}}), "spec.template.spec.hostNetwork"),
    ];
    for (template, field) in misshapen_templates().into_iter().chain(scalars) {
        let spec = json!({"template": template});
        let bag = merged(job(1, spec.clone()), json!({"apiVersion": API_VERSION}));
        let plain = plain_job(spec);
        let cron = object("CronJob", "job", json!({"spec": {"jobTemplate": {"spec": plain["spec"]}}}));
        for object in [bag, plain, cron] {
            let error = Inventory::new(None).add(text(&object["kind"]), object.clone()).unwrap_err().to_string();
            assert!(error.starts_with(&format!("{field} must be")), "{error} for {object}");
        }
    }
}
