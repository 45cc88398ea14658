//! The chart's policy puts our gate on tools' pods, and every way out takes it off. No controller runs here.

use crate::chart_pods::{log, with_pods_but};
use crate::support::lab::{self, GATE, admitted, await_gating, gated, gates, pod};
use crate::support::manifests::merged;
use crate::support::*;

fn gated_by(names: &[&str]) -> Value {
    json!({"spec": {"schedulingGates": Vec::from_iter(names.iter().map(|name| json!({"name": name})))}})
}

fn as_a_task() -> Value {
    json!({"metadata": {"labels": {"burstline.dev/job": "a", "burstline.dev/task": "0", "burstline.dev/attempt": "0"}}})
}

/// Two pods of a tool's, of which one has another gate too, and a task of our own.
async fn make_waiting_pods(cluster: &Cluster) {
    let task = pod("task", merged(as_a_task(), gated_by(&[GATE])));
    cluster.apply(&[pod("step", json!({})), pod("queued", gated_by(&["example.com/queue"])), task]).await;
    assert_eq!(gated(cluster).await, ["queued", "step", "task"]);
}

async fn assert_only_the_task_waits(cluster: &Cluster) {
    assert_eq!(gated(cluster).await, ["task"]);
    assert_eq!(gates(&cluster.get(&format!("{}/queued", lab::PODS)).await), ["example.com/queue"]);
}

/// It runs `way_out` while a tool makes pod after pod, and checks what is left.
pub async fn strands_nothing(cluster: &Cluster, way_out: impl Future<Output = ()>) {
    make_waiting_pods(cluster).await;
    let tool = async {
        for number in 0.. {
            cluster.call("POST", lab::PODS, pod(&format!("later-{number}"), json!({}))).await.unwrap();
            pause(0.1).await;
        }
    };
    tokio::select! {
        () = way_out => {}
        () = tool => {}
    }
    assert_only_the_task_waits(cluster).await;
    cluster.call("DELETE", lab::PODS, Value::Null).await.unwrap();
}

#[tokio::test]
async fn the_policy_gates_the_pods_that_ask_and_passes_over_the_rest() {
    let Some(cluster) = lab::bare_cluster().await else { return };
    lab::install(&cluster, "lab", json!({})).await;
    let owned_by = |kind: &str| json!({"metadata": {"ownerReferences": [{"apiVersion": "example.com/v1", "kind": kind, "name": "a", "uid": "1"}]}});
    let silent = json!({"metadata": {"annotations": null}});
    let service = json!({"spec": {"restartPolicy": "Always"}});
    let twice = json!([{"name": "A", "value": "1"}, {"name": "A", "value": "2"}]);
    // Each row has a pod, and its gates in a namespace with no default deadline and in one that has it.
    let rows: [(Value, &[&str], &[&str]); 14] = [
        (json!({}), &[GATE], &[GATE]),
        (owned_by("Workflow"), &[GATE], &[GATE]),
        (service.clone(), &[GATE], &[GATE]),
        (json!({"metadata": {"labels": {"burstline.dev/job": "a"}}}), &[GATE], &[GATE]),
        (json!({"spec": {"containers": [{"name": "a", "image": "none", "env": twice}]}}), &[GATE], &[GATE]),
        (gated_by(&[GATE]), &[GATE], &[GATE]),
        (gated_by(&["example.com/queue"]), &["example.com/queue", GATE], &["example.com/queue", GATE]),
        (silent.clone(), &[], &[GATE]),
        (merged(silent.clone(), service), &[], &[]),
        (as_a_task(), &[], &[]),
        (owned_by("BagOfTasksJob"), &[], &[]),
        (owned_by("DaemonSet"), &[], &[]),
        (json!({"spec": {"nodeName": "own"}}), &[], &[]),
        (json!({"spec": {"serviceAccountName": "burstline"}}), &[], &[]),
    ];
    for (patch, expected, _) in &rows {
        assert_eq!(gates(&admitted(&cluster, pod("it", patch.clone())).await), *expected, "{patch}");
    }
    cluster.kubectl(&["annotate", "namespace", "lab", "burstline.dev/deadline=2h"]).await;
    eventually("the default", async || gates(&admitted(&cluster, pod("it", silent.clone())).await) == [GATE]).await;
    for (patch, _, expected) in &rows {
        assert_eq!(gates(&admitted(&cluster, pod("it", patch.clone())).await), *expected, "{patch}");
    }
    let elsewhere = admitted(&cluster, pod("it", json!({"metadata": {"namespace": "default"}}))).await;
    assert_eq!(gates(&elsewhere), [""; 0]);
}

#[tokio::test]
async fn a_drain_turning_runs_off_and_an_uninstall_each_lift_the_gates_of_a_busy_tool() {
    let Some(cluster) = lab::bare_cluster().await else { return };
    let cluster = &cluster;
    with_pods_but(cluster, "run", async {
        lab::install(cluster, "default", json!({})).await;
        strands_nothing(cluster, async { assert!(cluster.burstline(&["drain"]).await.contains("Lifted the gate")) })
            .await;
        stdout(lab::upgrade(cluster, "default", json!({"risk": 0.01})).await);
        pause(2.0).await;
        await_gating(cluster, false).await;
        cluster.burstline(&["drain", "--undo"]).await;
        await_gating(cluster, true).await;

        let off = json!({"runs": {"enabled": false}});
        strands_nothing(cluster, async { drop(stdout(lab::upgrade(cluster, "default", off).await)) }).await;

        // The API server has now seen the policy go and come back.
        lab::install(cluster, "default", json!({})).await;
        let uninstall = async { drop(stdout(cluster.run("helm", &["uninstall", "burstline"], "").await)) };
        strands_nothing(cluster, uninstall).await;
        assert!(!log(cluster).contains("you may not"), "{}", log(cluster));
        lab::install(cluster, "default", json!({})).await;
    })
    .await;
}

#[tokio::test]
async fn where_the_api_server_lacks_the_policy_the_install_says_what_to_do() {
    let render = async |flags: &[&str]| {
        let mut helm = std::process::Command::new("helm");
        helm.args(["template", "charts/burstline", "-s", "templates/runs.yaml", "-f", "-"]).args(flags);
        helm.current_dir(ROOT).env("PATH", from_lib("need_helm", "PATH"));
        output(helm, lab::values(json!({})).to_string()).await
    };
    let beta = "--api-versions=admissionregistration.k8s.io/v1beta1/MutatingAdmissionPolicy";
    assert!(stdout(render(&["--kube-version=1.34.1", beta]).await).contains("admissionregistration.k8s.io/v1beta1\n"));
    assert!(stdout(render(&["--kube-version=1.36.0"]).await).contains("admissionregistration.k8s.io/v1\n"));
    for flags in [&["--kube-version=1.35.0"][..], &["--kube-version=1.36.0", "--api-versions=v1/Pod"]] {
        let refusal = String::from_utf8(render(flags).await.stderr).unwrap();
        assert!(refusal.contains("--feature-gates=MutatingAdmissionPolicy=true"), "{refusal}");
    }
}
