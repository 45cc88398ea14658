//! Nodes and admission that misbehave, with the real node controller and the real admission chain.

use std::time::Instant;

use crate::plain_jobs::{PLAIN, holds, ours};
use crate::support::manifests::{behaving, merged};
use crate::support::*;

const NODES: &str = "/api/v1/nodes";
const WEBHOOKS: &str = "/apis/admissionregistration.k8s.io/v1/validatingwebhookconfigurations";

fn admission(kind: &str, rest: Value) -> Value {
    merged(json!({"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": {"name": "test"}}), rest)
}

fn new_pods() -> Value {
    json!([{"apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": ["pods"]}])
}

async fn set_ready(cluster: &Cluster, node: &str, is_ready: bool) {
    let ready = json!({"type": "Ready", "status": if is_ready { "True" } else { "False" }, "reason": "Test"});
    cluster.patch(NODES, &format!("{node}/status"), json!({"status": {"conditions": [ready]}})).await;
}

/// The containers other than the task's end well.
pub async fn end(cluster: &Cluster, pod: &Value, exit_code: i32, reason: &str) {
    let status = |container: &Value| {
        let ended = if container["name"] == "task" {
            json!({"exitCode": exit_code, "reason": reason})
        } else {
            json!({"exitCode": 0})
        };
        json!({"name": container["name"], "image": "none", "imageID": "", "ready": false, "restartCount": 0, "state": {"terminated": ended}})
    };
    let statuses: Vec<Value> = pod["spec"]["containers"].as_array().unwrap().iter().map(status).collect();
    let status = json!({"phase": if exit_code == 0 { "Succeeded" } else { "Failed" }, "containerStatuses": statuses});
    cluster.patch(PODS, &format!("{}/status", text(&pod["metadata"]["name"])), json!({"status": status})).await;
}

#[tokio::test]
async fn a_node_that_is_not_ready_for_forty_seconds_fails_no_job_and_buys_no_vm() {
    let hourly = vm_type("small", json!({"billing": {"increment": "1h"}}));
    let cluster = Cluster::with(&[node("own", 17), hourly]).await;
    let _controller = cluster.controller(&[]).await;
    let strict = merged(behaving("outcome", "manual"), json!({"backoffLimit": 0}));
    cluster
        .apply(&[ours("strict", json!({"burstline.dev/deadline": "1h", "burstline.dev/runtime": "10m"}), strict)])
        .await;
    let first = cluster.running_pods(1).await.remove(0);
    cluster.apply(&[job("bag", 160, "10m", "150m", json!({}))]).await;
    cluster.running_pods(17).await;

    set_ready(&cluster, "own", false).await;
    let is_tainted = async || cluster.get(&format!("{NODES}/own")).await["spec"]["taints"].is_array();
    eventually("the node controller's taint", is_tainted).await;
    pause(40.0).await;
    set_ready(&cluster, "own", true).await;
    eventually("the taint to go", async || !is_tainted().await).await;

    end(&cluster, &first, 0, "Completed").await;
    let status = async || cluster.get(&format!("{PLAIN}/strict")).await["status"].take();
    eventually("the Job's end", async || holds(&status().await, "Complete") || holds(&status().await, "Failed")).await;
    assert!(holds(&status().await, "Complete"));
    assert_eq!((cluster.seen.pods("strict").len(), cluster.seen.vms().len()), (1, 0));
    assert!(cluster.seen.pods("bag").iter().all(|pod| pod["metadata"]["deletionTimestamp"].is_null()));
}

#[tokio::test]
async fn a_node_that_fails_every_pod_gets_no_retry_and_is_named() {
    let cluster = Cluster::with(&[node("bad", 4), node("good", 4)]).await;
    let _controller = cluster.controller(&[]).await;
    let spec = merged(behaving("outcome", "manual"), json!({"backoffLimitPerTask": 1}));
    cluster.apply(&[job("bag", 24, "2m", "1h", spec)]).await;
    let status = until("the job's end", async || {
        for pod in cluster.list(&format!("{PODS}?fieldSelector=status.phase%3DRunning")).await {
            let is_bad = pod["spec"]["nodeName"] == "bad";
            end(&cluster, &pod, i32::from(is_bad), if is_bad { "Error" } else { "Completed" }).await;
        }
        Some(cluster.status("bag").await).filter(|status| status["finishTime"].is_string())
    })
    .await;
    assert_eq!(status["succeeded"], 24, "{status:#}");
    cluster.await_event("BadNode").await;
}

#[tokio::test]
async fn a_burst_goes_on_at_once_each_time_that_a_webhook_is_back_and_is_on_time() {
    // It hangs up on every call, as a webhook that restarts would.
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let hook = json!({
        "name": "down.example.com", "clientConfig": {"url": format!("https://{}", listener.local_addr().unwrap())},
        "rules": new_pods(), "sideEffects": "None", "admissionReviewVersions": ["v1"],
    });
    tokio::spawn(async move { while listener.accept().await.is_ok() {} });
    let cluster = Cluster::with(&[vm_type("small", json!({"maxVms": 20}))]).await;
    let _controller = cluster.controller(&[]).await;
    cluster.apply(&[job("burst", 100, "10s", "150s", json!({}))]).await;
    cluster.status_when("burst", |status| number(&status["cost"]) > 0.0 && number(&status["active"]) > 0.0).await;
    for _ in 0..2 {
        cluster.apply(&[admission("ValidatingWebhookConfiguration", json!({"webhooks": [hook]}))]).await;
        assert!(cluster.await_state("burst", "PodRefused").await.contains("failed calling webhook"));
        pause(12.0).await;
        cluster.delete(WEBHOOKS, "test").await;
        let back = Instant::now();
        cluster.status_when("burst", |status| status["state"] != "PodRefused" && number(&status["active"]) > 0.0).await;
        assert!(back.elapsed().as_secs() < 30, "{:?}", back.elapsed());
    }
    cluster.assert_on_time("burst").await;
}

#[tokio::test]
async fn a_task_gets_more_memory_although_admission_puts_a_proxy_before_it() {
    let proxy = r#"[JSONPatch{op: "add", path: "/spec/containers/0", value: Object.spec.containers{name: "proxy", image: "none"}}]"#;
    let policy = json!({"spec": {
        "matchConstraints": {"resourceRules": new_pods()}, "reinvocationPolicy": "Never",
        "mutations": [{"patchType": "JSONPatch", "jsonPatch": {"expression": proxy}}],
    }});
    let binding = admission("MutatingAdmissionPolicyBinding", json!({"spec": {"policyName": "test"}}));
    let cluster = Cluster::with(&[node("own", 4)]).await;
    if cluster.lacks(36, "MutatingAdmissionPolicy").await {
        return;
    }
    cluster.apply(&[admission("MutatingAdmissionPolicy", policy), binding]).await;
    let _controller = cluster.controller(&[]).await;
    let task = json!({"name": "task", "image": "none", "resources": {"requests": {"memory": "1Gi"}}});
    let trial = json!({"metadata": {"name": "trial"}, "spec": {"containers": [task]}});
    eventually("the policy to take effect", async || {
        let answer = cluster.call("POST", &format!("{PODS}?dryRun=All"), trial.clone()).await;
        answer.is_ok_and(|pod| pod["spec"]["containers"][0]["name"] == "proxy")
    })
    .await;
    let spec = json!({"maxMemory": "4Gi", "backoffLimitPerTask": 0, "template": {"spec": {"containers": [task]}}});
    cluster.apply(&[job("hungry", 1, "1m", "1h", merged(behaving("outcome", "manual"), spec))]).await;
    end(&cluster, &cluster.running_pods(1).await[0], 137, "OOMKilled").await;
    let second = cluster.running_pods(1).await.remove(0);
    assert_eq!(second["spec"]["containers"][1]["resources"]["requests"]["memory"], (2_u64 << 30).to_string());
    end(&cluster, &second, 0, "Completed").await;
    cluster.assert_on_time("hungry").await;
}
