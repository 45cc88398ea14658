//! Scenarios that hold the pretend API server and scheduler to the real ones. Both must answer as the tables say.

use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::{AsyncBufReadExt, StreamExt};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Client, Config};
use serde_json::{Value, json};

use super::api::admission::Webhook;
use super::api::request::Request;
use super::api::store::Store;
use super::api::watches::Watches;
use super::json::{list, merge, text};
use super::manifests::object;
use super::scheduler::Scheduler;
use super::{api, time};

const MAPS: &str = "/api/v1/namespaces/default/configmaps";
const PODS: &str = "/api/v1/namespaces/default/pods";

/// A method, a path, a body, and the answer in a few words.
type Row = (&'static str, String, Value, &'static str);

fn at(collection: &str, rest: &str) -> String {
    format!("{collection}/{rest}")
}

fn config_map(name: &str, metadata: Value) -> Value {
    object("v1", "ConfigMap", None, name, json!({"metadata": metadata}))
}

/// It tolerates every taint, since no kubelet keeps its Node ready.
fn pod(name: &str, cpu: &str, spec: Value) -> Value {
    let container = json!({"name": "task", "image": "task", "resources": {"requests": {"cpu": cpu}}});
    let mut whole = json!({"containers": [container], "tolerations": [{"operator": "Exists"}]});
    merge(&mut whole, spec);
    object("v1", "Pod", None, name, json!({"spec": whole}))
}

fn names_and_versions() -> Vec<Row> {
    let (new, none) = (|| config_map("a", json!({})), Value::Null);
    vec![
        ("POST", "/api/v1/namespaces/absent/configmaps".into(), new(), "NotFound"),
        ("POST", format!("{MAPS}?dryRun=All"), new(), "ok"),
        ("GET", at(MAPS, "a"), none.clone(), "NotFound"),
        ("POST", MAPS.into(), new(), "ok"),
        ("POST", MAPS.into(), new(), "AlreadyExists"),
        ("POST", "/api/v1/namespaces/kube-system/configmaps".into(), new(), "ok"),
        ("PATCH", at(MAPS, "a"), json!({"metadata": {"resourceVersion": "1"}, "data": {"k": "v"}}), "Conflict"),
        ("PATCH", at(MAPS, "a"), json!({"metadata": {"uid": "other"}, "data": {"k": "v"}}), "Invalid"),
        ("PUT", at(MAPS, "a"), config_map("a", json!({"resourceVersion": "1"})), "Conflict"),
        ("DELETE", at(MAPS, "a"), json!({"preconditions": {"uid": "other"}}), "Conflict"),
        ("PATCH", at(MAPS, "a"), json!({"data": {"k": "v"}}), "ok"),
        ("PATCH", at(MAPS, "a"), json!({"data": {"k": "v"}}), "ok"),
        ("DELETE", at(MAPS, "a"), none.clone(), "ok"),
        ("WATCH", at(MAPS, "a"), none, "MODIFIED DELETED"),
    ]
}

fn finalizers() -> Vec<Row> {
    vec![
        ("POST", MAPS.into(), config_map("held", json!({"finalizers": ["example.com/hold"]})), "ok"),
        ("DELETE", at(MAPS, "held"), Value::Null, "ok, grace 0"),
        ("GET", at(MAPS, "held"), Value::Null, "ok, grace 0"),
        ("PATCH", at(MAPS, "held"), json!({"metadata": {"finalizers": []}}), "ok, grace 0"),
        ("GET", at(MAPS, "held"), Value::Null, "NotFound"),
        ("WATCH", at(MAPS, "held"), Value::Null, "MODIFIED DELETED"),
    ]
}

fn binding_and_grace() -> Vec<Row> {
    let size = json!({"cpu": "2", "pods": "110"});
    let node = object("v1", "Node", None, "node", json!({"status": {"allocatable": size, "capacity": size}}));
    let gate = json!({"schedulingGates": [{"name": "example.com/gate"}]});
    let lift = json!({"spec": {"schedulingGates": [{"name": "example.com/gate", "$patch": "delete"}]}});
    let (success, none) = (json!({"status": {"phase": "Succeeded"}}), Value::Null);
    vec![
        ("POST", "/api/v1/nodes".into(), node, "ok"),
        ("POST", PODS.into(), pod("first", "1500m", gate.clone()), "ok, Pending, SchedulingGated"),
        ("STRATEGIC", at(PODS, "first"), lift, "ok, Pending, SchedulingGated"),
        ("GET", at(PODS, "first"), none.clone(), "ok, Pending, on node"),
        ("POST", PODS.into(), pod("second", "1", json!({})), "ok, Pending"),
        ("GET", at(PODS, "second"), none.clone(), "ok, Pending, Unschedulable"),
        ("POST", PODS.into(), pod("choosy", "100m", json!({"nodeSelector": {"disk": "ssd"}})), "ok, Pending"),
        ("GET", at(PODS, "choosy"), none.clone(), "ok, Pending, Unschedulable"),
        ("DELETE", at(PODS, "first"), none.clone(), "ok, Pending, on node, grace 30"),
        ("PATCH", at(PODS, "first"), success.clone(), "ok, Pending, on node, grace 30"),
        ("GET", at(PODS, "second"), none.clone(), "ok, Pending, Unschedulable"),
        ("DELETE", at(PODS, "first"), json!({"gracePeriodSeconds": 0}), "ok, Pending, on node, grace 0"),
        ("GET", at(PODS, "second"), none.clone(), "ok, Pending, on node"),
        ("PATCH", at(PODS, "second/status"), success, "ok, Succeeded, on node"),
        ("DELETE", at(PODS, "second"), none.clone(), "ok, Succeeded, on node, grace 0"),
        ("GET", at(PODS, "second"), none.clone(), "NotFound"),
        ("POST", PODS.into(), pod("unbound", "1", gate), "ok, Pending, SchedulingGated"),
        ("DELETE", at(PODS, "unbound"), none.clone(), "ok, Pending, SchedulingGated, grace 0"),
        ("WATCH", at(PODS, "unbound"), none, "MODIFIED DELETED"),
    ]
}

/// One pod is left from the scenario before.
fn quota() -> Vec<Row> {
    let quota = object("v1", "ResourceQuota", None, "few", json!({"spec": {"hard": {"pods": "1"}}}));
    let refusal = "Forbidden: exceeded quota: few, requested: pods=1, used: pods=1, limited: pods=1";
    vec![
        ("POST", "/api/v1/namespaces/default/resourcequotas".into(), quota, "ok"),
        ("POST", format!("{PODS}?dryRun=All"), pod("extra", "1", json!({})), refusal),
    ]
}

fn describe(answer: &kube::Result<Value>) -> String {
    let object = match answer {
        Ok(object) => object,
        Err(kube::Error::Api(status)) => {
            let cause = status.message.split_once("is forbidden").map_or("", |(_, cause)| cause);
            return format!("{}{cause}", status.reason);
        }
        Err(error) => panic!("{error}"),
    };
    let scheduled = list(&object["status"]["conditions"]).iter().find(|it| it["type"] == "PodScheduled");
    let words = [
        Some("ok".into()),
        object["status"]["phase"].as_str().map(String::from),
        scheduled.and_then(|condition| condition["reason"].as_str()).map(String::from),
        object["spec"]["nodeName"].as_str().map(|node| format!("on {node}")),
        object["metadata"]["deletionGracePeriodSeconds"].as_i64().map(|grace| format!("grace {grace}")),
    ];
    words.into_iter().flatten().collect::<Vec<String>>().join(", ")
}

async fn send(client: &Client, method: &str, path: &str, body: &Value) -> kube::Result<Value> {
    let (method, kind) = match method {
        "STRATEGIC" => ("PATCH", "application/strategic-merge-patch+json"),
        "PATCH" => ("PATCH", "application/merge-patch+json"),
        other => (other, "application/json"),
    };
    let body = if body.is_null() { Vec::new() } else { body.to_string().into_bytes() };
    let request = http::Request::builder().method(method).uri(path).header("content-type", kind).body(body);
    client.request(request.unwrap()).await
}

/// The kinds of event that a watch shows of an object, from a version until its deletion.
async fn watch(client: &Client, path: &str, version: &str) -> String {
    let (collection, name) = path.rsplit_once('/').unwrap();
    let uri = format!("{collection}?watch=true&fieldSelector=metadata.name%3D{name}&resourceVersion={version}");
    let stream = client.request_stream(http::Request::get(uri).body(Vec::new()).unwrap()).await.unwrap();
    let (mut lines, mut kinds) = (std::pin::pin!(stream.lines()), Vec::<String>::new());
    while kinds.last().is_none_or(|kind| kind != "DELETED") {
        let event: Value = serde_json::from_str(&lines.next().await.unwrap().unwrap()).unwrap();
        kinds.push(text(&event["type"]).into());
    }
    kinds.join(" ")
}

async fn hold_to_the_tables(client: Client) {
    let (mut faults, mut created) = (Vec::new(), String::new());
    for (method, path, body, expected) in [names_and_versions(), finalizers(), binding_and_grace(), quota()].concat() {
        // Other controllers take their time, so a call that changes nothing is made again for a while.
        let tries = if method == "GET" || path.contains("dryRun") { 150 } else { 1 };
        let mut actual = String::new();
        for _ in 0..tries {
            if method == "WATCH" {
                actual = watch(&client, &path, &created).await;
            } else {
                let answer = send(&client, method, &path, &body).await;
                actual = describe(&answer);
                if let Some(object) =
                    answer.ok().filter(|it| method == "POST" && it["metadata"]["namespace"] == "default")
                {
                    created = text(&object["metadata"]["resourceVersion"]).into();
                }
            }
            if actual == expected {
                break;
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        faults.extend((actual != expected).then(|| format!("{method} {path}: {actual}, and not {expected}")));
    }
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[tokio::test(start_paused = true)]
async fn the_pretend_control_plane_answers_as_the_tables_say() {
    time::begin_at(0);
    let mut store = Store::default();
    for name in ["default", "kube-system"] {
        store.create(object("v1", "Namespace", None, name, json!({})), false, 0).unwrap();
    }
    let parts = Arc::new(Mutex::new((store, Watches::default(), Scheduler::default())));
    let serve = move |request| {
        let parts = parts.clone();
        async move {
            let (request, now) = (Request::read(request).await, time::now());
            let (store, watches, scheduler) = &mut *parts.lock().unwrap();
            let answer = api::serve(&request, store, watches, Webhook::Allows, now);
            for change in store.take_changes() {
                watches.announce(&change, now);
                scheduler.observe(&change, now);
            }
            scheduler.run_round(store, now);
            Ok::<_, std::io::Error>(answer.into_response())
        }
    };
    hold_to_the_tables(Client::new(tower::service_fn(serve), "default")).await;
}

/// A control plane from `hack/cluster`, which is stopped when this is dropped.
struct ControlPlane;

impl ControlPlane {
    fn run(&self, verb: &str) -> std::process::Output {
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/hack/cluster"));
        command.arg(verb).env("BURSTLINE_CLUSTER", format!("conformance-{}", std::process::id())).output().unwrap()
    }
}

impl Drop for ControlPlane {
    fn drop(&mut self) {
        self.run("down");
    }
}

#[tokio::test]
#[ignore = "it needs a control plane, so hack/test runs it"]
async fn the_real_control_plane_answers_as_the_tables_say() {
    let plane = ControlPlane;
    let output = plane.run("up");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let kubeconfig = Kubeconfig::read_from(String::from_utf8(output.stdout).unwrap().lines().last().unwrap()).unwrap();
    let config = Config::from_custom_kubeconfig(kubeconfig, &KubeConfigOptions::default()).await.unwrap();
    hold_to_the_tables(config.try_into().unwrap()).await;
}
