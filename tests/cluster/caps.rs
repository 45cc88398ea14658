//! No cap is passed.

use crate::support::*;

#[tokio::test]
async fn a_job_over_budget_says_what_would_do_and_rents_once_it_has_that() {
    let cluster = Cluster::with(&[node("own", 4), vm_type("small", json!({"billing": {"increment": "1h"}}))]).await;
    let _controller = cluster.controller(&[]).await;
    // With more time, the VM would not be due yet.
    cluster.apply(&[job("poor", 8, "30m", "31m30s", json!({"maxCost": 0}))]).await;
    assert!(cluster.await_state("poor", "OverBudget").await.contains("3.6 would meet the deadline"));
    assert_eq!(cluster.seen.vms().len(), 0);
    cluster.patch(JOBS, "poor", json!({"spec": {"maxCost": 3.6}})).await;
    cluster.running_pods(8).await;
    cluster.status_when("poor", |status| status["state"] == "OnTrack" && status["cost"] == 3.6).await;
}

#[tokio::test]
async fn jobs_that_share_a_vm_split_its_bill_by_cpu_time() {
    let cluster = Cluster::with(&[
        vm_type("small", json!({"billing": {"increment": "1h"}})),
        job("three", 3, "30m", "40m", json!({"maxCost": 3.6})),
        job("one", 1, "30m", "40m", json!({"maxCost": 3.6})),
    ])
    .await;
    // No VM at first, so that both jobs are known when the VM is planned.
    cluster.patch(TYPES, "small", json!({"spec": {"maxVms": 0}})).await;
    let _controller = cluster.controller(&[]).await;
    for job in ["three", "one"] {
        cluster.await_state(job, "NotEnoughCapacity").await;
    }
    cluster.patch(TYPES, "small", json!({"spec": {"maxVms": 5}})).await;
    for (job, share) in [("three", 2.7), ("one", 0.9)] {
        assert_close(number(&cluster.status_when(job, |status| number(&status["cost"]) > 0.0).await["cost"]), share);
    }
}

#[tokio::test]
async fn max_vms_the_ceiling_and_the_namespace_selector_hold_across_a_restart() {
    let cluster = Cluster::with(&[
        vm_type("cheap", json!({"pricePerHour": 1, "maxVms": 2})),
        vm_type("dear", json!({"pricePerHour": 3})),
        vm_type("not-theirs", json!({"pricePerHour": 0.1, "namespaceSelector": {"matchLabels": {"team": "other"}}})),
    ])
    .await;
    let flags = ["--max-rent-per-hour", "7.5"];
    let controller = cluster.controller(&flags).await;
    cluster.apply(&[job("greedy", 100, "1h", "70m", json!({}))]).await;
    eventually("a VM", async || !cluster.seen.vms().is_empty()).await;
    drop(controller);
    let _controller = cluster.controller(&flags).await;
    cluster.running_pods(12).await;
    cluster.await_state("greedy", "NotEnoughCapacity").await;
    let mut rented: Vec<String> = cluster.seen.vms().iter().map(|vm| text(&vm["spec"]["vmType"]).to_owned()).collect();
    rented.sort();
    assert_eq!(rented, ["cheap", "cheap", "dear"]);
}
