//! VMs that misbehave, and a catalog that changes.

use crate::support::manifests::{asking, behaving, merged};
use crate::support::*;

fn faulty(fault: &str, spec: Value) -> Value {
    merged(json!({"provider": {"simulated": {"fault": fault}}}), spec)
}

/// Needs one VM at once, and keeps it.
fn long_job(name: &str, spec: Value) -> Value {
    job(name, 1, "1h", "70m", spec)
}

async fn complaint(cluster: &Cluster, vm_type: &str, part: &str) -> Value {
    let ready = async || cluster.get(&format!("{TYPES}/{vm_type}")).await["status"]["conditions"][0].take();
    until(part, async || Some(ready().await).filter(|ready| text(&ready["message"]).contains(part))).await
}

#[tokio::test]
async fn vms_that_never_join_are_deleted_and_then_their_type_is_paused() {
    let cluster = Cluster::with(&[vm_type("mute", faulty("NeverJoins", json!({"joinTimeout": "3s"})))]).await;
    let controller = cluster.controller(&[]).await;
    cluster.apply(&[long_job("stuck", json!({}))]).await;
    assert_eq!(complaint(&cluster, "mute", "Paused").await["reason"], "NeverJoined");
    cluster.assert_bill_adds_up(&controller).await;
    drop(controller);
    let _controller = cluster.controller(&[]).await;
    pause(6.0).await;
    assert_eq!(cluster.seen.vms().len(), 3);
    assert!(
        text(&cluster.status("stuck").await["conditions"][0]["message"]).contains("mute is unavailable: NeverJoined")
    );
    cluster
        .patch(TYPES, "mute", json!({"spec": {"joinTimeout": "5m", "provider": {"simulated": {"fault": null}}}}))
        .await;
    cluster.running_pods(1).await;
}

#[tokio::test]
async fn the_plan_moves_on_from_types_that_are_out_of_capacity_refused_or_disabled() {
    let ec2 = json!({"ec2": {"region": "none", "instanceType": "none", "launchTemplate": {"name": "none"}, "endpoint": "http://127.0.0.1:9"}});
    let cluster = Cluster::with(&[
        vm_type("disabled", json!({"pricePerHour": 0.5, "provider": ec2})),
        vm_type("full", faulty("NoCapacity", json!({"pricePerHour": 1}))),
        vm_type("denied", faulty("Denied", json!({"pricePerHour": 2}))),
        vm_type("dear", json!({})),
    ])
    .await;
    let controller = cluster.controller(&[]).await;
    cluster.apply(&[long_job("moved", json!({}))]).await;
    assert!(text(&cluster.running_pods(1).await[0]["spec"]["nodeName"]).starts_with("dear-"));
    assert_eq!(complaint(&cluster, "full", "Cooling off").await["reason"], "NoCapacity");
    assert_eq!(complaint(&cluster, "denied", "Cooling off").await["reason"], "Denied");
    complaint(&cluster, "disabled", if cfg!(feature = "ec2") { "--providers" } else { "--features ec2" }).await;
    assert!(
        cluster.seen.vms().iter().all(|vm| (vm["spec"]["vmType"] == "dear") == (number(&vm["status"]["cost"]) > 0.0))
    );
    assert!(controller.metric("burstline_provider_errors_total{kind=\"NoCapacity\"").await >= 1.0);
}

#[tokio::test]
async fn a_node_too_small_for_its_task_is_not_rented_again_and_again() {
    let pod = merged(
        asking(1.0)["template"]["spec"].take(),
        json!({"tolerations": [{"operator": "Exists"}], "nodeSelector": {"agent": "yes"}}),
    );
    let daemons = json!({"selector": {"matchLabels": {"app": "agent"}}, "template": {"metadata": {"labels": {"app": "agent"}}, "spec": pod}});
    let cluster = Cluster::with(&[
        json!({"apiVersion": "apps/v1", "kind": "DaemonSet", "metadata": {"name": "agent"}, "spec": daemons}),
        vm_type("crowded", json!({"pricePerHour": 1, "nodeLabels": {"agent": "yes"}})),
        vm_type("overstated", faulty("HalfSize", json!({}))),
    ])
    .await;
    let _controller = cluster.controller(&[]).await;
    cluster.apply(&[long_job("wide", asking(4.0))]).await;
    cluster.await_state("wide", "NothingFits").await;
    cluster.assert_all_released().await;
    let rented: Vec<Value> = cluster.seen.vms().iter().map(|vm| vm["spec"]["vmType"].clone()).collect();
    assert_eq!(rented, ["overstated"]);
    assert_eq!(cluster.get(&format!("{TYPES}/overstated")).await["status"]["observedAllocatable"], json!({"cpu": "2"}));
}

#[tokio::test]
async fn a_task_on_a_vm_that_is_taken_away_runs_again_at_no_cost_to_its_retries() {
    let cluster = Cluster::with(&[vm_type("small", json!({}))]).await;
    let _controller = cluster.controller(&[]).await;
    cluster.apply(&[long_job("moved", json!({"backoffLimitPerTask": 0}))]).await;
    let running = async || cluster.running_pods(1).await.remove(0);
    let taken = running().await["spec"]["nodeName"].take();
    // The release finds a pod on the Node when it checks again.
    cluster.delete(VMS, text(&taken)).await;
    let pod = until("another VM", async || Some(running().await).filter(|pod| pod["spec"]["nodeName"] != taken)).await;
    let status = format!("{}/status", text(&pod["metadata"]["name"]));
    cluster.patch(PODS, &status, json!({"status": {"phase": "Succeeded"}})).await;
    assert_eq!(cluster.finished("moved").await["state"], "Completed");
    assert_eq!(cluster.seen.pods("moved").len(), 2);
    cluster.assert_all_released().await;
}

#[tokio::test]
async fn deleting_a_job_releases_only_its_vms_and_a_drain_releases_the_rest() {
    let cluster = Cluster::with(&[vm_type("small", json!({}))]).await;
    let _controller = cluster.controller(&["--leader-elect", "true"]).await;
    // One after the other, or either might get the VM that is booting for the other.
    cluster.apply(&[long_job("kept", asking(4.0))]).await;
    cluster.running_pods(1).await;
    cluster.apply(&[long_job("deleted", asking(4.0))]).await;
    cluster.running_pods(2).await;
    cluster.delete(JOBS, "deleted").await;
    eventually("one VM", async || cluster.list(VMS).await.len() == 1).await;
    assert_eq!(cluster.list(VMS).await[0]["status"]["charges"][0]["job"], "kept");

    assert!(cluster.burstline(&["drain"]).await.contains("No VM is left"));
    cluster.assert_all_released().await;
    assert!(cluster.await_state("kept", "NotEnoughCapacity").await.contains("drain"));
    // The totals outlive the job and the VMs.
    let totals = cluster.burstline_json(&["cost", "--by", "namespace"]).await;
    assert_eq!(totals["items"][0]["namespace"], "default");
    assert_close(number(&totals["total"]), cluster.seen.bill());
    assert!(number(&cluster.burstline_json(&["cost"]).await["total"]) < cluster.seen.bill());
    cluster.burstline(&["drain", "--undo"]).await;
    eventually("a new VM", async || cluster.seen.vms().len() == 3).await;
}

#[tokio::test]
async fn the_vm_of_a_suspended_job_stays_while_its_pod_stops_unless_max_cost_forbids_that() {
    let cluster = Cluster::with(&[vm_type("small", json!({}))]).await;
    let _controller = cluster.controller(&[]).await;
    for (name, stops_in, max_cost) in [("patient", "30s", 9.0), ("capped", "10m", 0.06)] {
        let grace = json!({"maxCost": max_cost, "template": {"spec": {"terminationGracePeriodSeconds": 900}}});
        let spec = merged(merged(behaving("stops-in", stops_in), behaving("outcome", "manual")), grace);
        cluster.apply(&[job(name, 1, "5s", "15s", spec)]).await;
        let node = cluster.running_pods(1).await.remove(0)["spec"]["nodeName"].take();
        let suspended = jiff::Timestamp::now().as_second() as f64;
        cluster.patch(JOBS, name, json!({"spec": {"suspend": true}})).await;
        cluster.assert_all_released().await;
        let vm = cluster.seen.vms().into_iter().find(|vm| vm["status"]["nodeName"] == node).unwrap()["status"].take();
        let (stayed, cost) = (time(&vm["endTime"]) - suspended, number(&cluster.status(name).await["cost"]));
        // The cap pays for a minute. On a busy machine, the release can take a few seconds longer than it keeps in hand.
        assert!((30.0..90.0).contains(&stayed) && cost <= max_cost + 0.005, "{name}: {stayed} s for {cost}");
    }
}
