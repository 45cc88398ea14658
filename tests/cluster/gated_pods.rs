//! Pods that set our gate themselves, as their users see them. This needs no admission policy.

use crate::support::lab::{self, GATE};
use crate::support::*;

fn step(name: &str, deadline: &str) -> Value {
    let annotations = json!({"burstline.dev/deadline": deadline, "kwok.burstline.dev/runtime": "8s"});
    let metadata = json!({"labels": {"burstline.dev/run": "Tonight", "team": "red"}, "annotations": annotations});
    lab::pod(name, json!({"metadata": metadata, "spec": {"schedulingGates": [{"name": GATE}]}}))
}

#[tokio::test]
async fn a_run_shows_in_status_wait_cost_and_the_metrics_and_a_bad_pod_is_let_go() {
    let cluster = Cluster::with(&[node("own", 1), vm_type("small", json!({}))]).await;
    lab::create(&cluster).await;
    let controller = cluster.controller(&[]).await;
    cluster.apply(&Vec::from_iter((0..8).map(|number| step(&format!("step-{number}"), "70s")))).await;
    let is_planned = |record: &Value| record["status"]["projectedFinish"].is_string();
    eventually("its plan", async || cluster.list(lab::RECORDS).await.iter().any(is_planned)).await;

    let shown = cluster.burstline_json(&["status", "-n", "lab"]).await["jobs"][0].take();
    assert_eq!((text(&shown["kind"]), text(&shown["name"])), ("Run", "tonight"));
    eventually("gated pods", async || controller.metric(r#"burstline_gated_pods{job_namespace="lab"}"#).await > 0.0)
        .await;
    for command in ["cancel", "tasks"] {
        let refusal = cluster.run("burstline", &[command, "-n", "lab", "tonight"], "").await.stderr;
        assert!(String::from_utf8(refusal).unwrap().contains("belong to its workflow tool"), "{command}");
    }

    assert!(cluster.burstline(&["wait", "-n", "lab", "tonight"]).await.contains("8 of its pods succeeded"));
    cluster.assert_all_released().await;
    let by_team = cluster.burstline_json(&["cost", "-n", "lab", "--by", "label=team"]).await;
    assert!(cluster.seen.bill() > 0.0 && by_team.to_string().contains("red"), "{by_team}");
    assert_close(number(&by_team["total"]), cluster.seen.bill());

    cluster.apply(&[step("bad", "soon")]).await;
    let path = format!("{}/bad", lab::PODS);
    eventually("the scheduler", async || cluster.get(&path).await["spec"]["nodeName"] == "own").await;
    let events = async || json!(cluster.list("/api/v1/namespaces/lab/events").await).to_string();
    eventually("its Event", async || events().await.contains("InvalidAnnotation")).await;
}
