//! A backlog that gives way.

use crate::support::manifests::merged;
use crate::support::*;

#[tokio::test]
async fn urgent_jobs_rent_nothing_beside_a_preemptible_namespace_whose_backlog_still_ends() {
    let annotations = json!({"burstline.dev/share": "0", "burstline.dev/preemptible": "true"});
    let idle =
        json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "idle", "annotations": annotations}});
    let cluster = Cluster::with(&[node("own", 4), vm_type("small", json!({})), idle]).await;
    let controller = cluster.controller(&[]).await;
    let backlog = job("backlog", 4, "6h", "30d", json!({"backoffLimitPerTask": 0}));
    cluster.apply(&[merged(backlog, json!({"metadata": {"namespace": "idle"}}))]).await;
    let pods = "/api/v1/namespaces/idle/pods";
    let running = async || {
        let all = cluster.list(&format!("{pods}?fieldSelector=status.phase%3DRunning")).await;
        Some(all).filter(|all| all.len() == 4 && all.iter().all(|pod| pod["metadata"]["deletionTimestamp"].is_null()))
    };
    for name in ["first", "second"] {
        until("the backlog to fill the node", running).await;
        pause(2.0).await;
        cluster.apply(&[job(name, 4, "4s", "70s", json!({}))]).await;
        cluster.assert_on_time(name).await;
    }
    for pod in until("the backlog to fill the node", running).await {
        let status = format!("{}/status", text(&pod["metadata"]["name"]));
        cluster.patch(pods, &status, json!({"status": {"phase": "Succeeded"}})).await;
    }
    cluster.burstline(&["wait", "-n", "idle", "backlog"]).await;
    assert_eq!(cluster.seen.vms(), [Value::Null; 0]);

    let status = cluster.burstline_json(&["status", "-n", "idle", "backlog"]).await["jobs"][0].take();
    let losses = status["preempted"].as_array().unwrap();
    let sum = |field: &str| losses.iter().map(|loss| number(&loss[field])).sum::<f64>();
    assert!(losses.iter().all(|loss| loss["to"] == "another namespace") && status["failed"] == 0, "{status:#}");
    assert!((2.0..=8.0).contains(&sum("tasks")) && sum("coreSeconds") >= sum("tasks"), "{status:#}");
    assert!(cluster.burstline(&["status", "-n", "idle"]).await.contains("gave way to another namespace"));
    eventually("the metrics", async || {
        controller.metric("burstline_preemptions_total").await == sum("tasks")
            && controller.metric("burstline_preempted_core_seconds_total").await == sum("coreSeconds")
    })
    .await;
}
