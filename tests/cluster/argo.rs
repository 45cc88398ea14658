//! Workflows under the real controller of Argo Workflows. The chart's policy gates their pods.

use crate::chart_pods::with_pods;
use crate::support::argo::Argo;
use crate::support::*;

/// It has 4 CPUs, boots in 3 s and costs 0.1 for each 10 s. Ten may run at once.
fn small() -> Value {
    vm_type("small", json!({"pricePerHour": 36, "billing": {"increment": "10s", "minimum": "10s"}, "bootTime": "3s"}))
}

async fn await_a_step_on_a_vm(cluster: &Cluster) {
    let running = format!("{}?fieldSelector=status.phase%3DRunning,spec.nodeName!%3Down", lab::PODS);
    eventually("a step on a VM", async || !cluster.list(&running).await.is_empty()).await;
}

#[tokio::test]
async fn a_workflow_with_hidden_stages_is_on_time_for_little_on_its_first_run_and_its_second() {
    let Some(cluster) = lab::cluster_with(&[node("own", 4), small()]).await else { return };
    let (argo, mut controller) = (Argo::start(&cluster).await, cluster.controller(&[]).await);
    let mut figures = Vec::new();
    for run in 1..=2 {
        let billed_before = cluster.seen.bill();
        let name = argo.submit("240s", &[(60, "10s"), (1, "20s"), (60, "10s")]).await;
        if run == 1 {
            await_a_step_on_a_vm(&cluster).await;
            drop(controller);
            controller = cluster.controller(&[]).await;
        }
        let seconds = argo.succeeded(&name).await;
        let status = lab::ended_run(&cluster, run).await["status"].take();
        cluster.assert_all_released().await;
        let bill = cluster.seen.bill() - billed_before;
        println!("Run {run} took {seconds} s, and cost {bill:.1}.");
        assert_eq!(status["succeeded"], 121, "{status:#}");
        assert_close(number(&status["cost"]), bill);
        figures.push((seconds, bill));
    }
    assert!(figures.iter().all(|(seconds, bill)| *seconds <= 240.0 && *bill < 3.0 + 1e-6), "{figures:?}");
    assert!(cluster.seen.most_vms_at_once() <= 10);
    assert_close(number(&cluster.burstline_json(&["cost", "-n", "lab"]).await["total"]), cluster.seen.bill());
}

#[tokio::test]
async fn after_an_uninstall_in_the_middle_of_a_run_the_workflow_finishes_on_the_own_node() {
    let Some(cluster) = lab::bare_cluster().await else { return };
    with_pods(&cluster, async {
        cluster.apply(&[node("own", 4)]).await;
        // With more VMs, every step could have its turn before the uninstall.
        let only_one = manifests::merged(small()["spec"].take(), json!({"maxVms": 1}));
        lab::install(&cluster, "default", json!({"providers": ["simulated"], "vmTypes": {"small": only_one}})).await;
        let argo = Argo::start(&cluster).await;
        let name = argo.submit("50s", &[(32, "5s"), (4, "1s")]).await;
        await_a_step_on_a_vm(&cluster).await;
        let waiting = lab::gated(&cluster).await;
        assert!(!waiting.is_empty());

        stdout(cluster.run("helm", &["uninstall", "burstline"], "").await);
        assert_eq!((lab::gated(&cluster).await, cluster.list(VMS).await), (vec![], vec![]));
        assert_eq!(cluster.list("/api/v1/nodes").await.len(), 1);
        let unfinished = cluster.list(&format!("{}?fieldSelector=status.phase!%3DSucceeded", lab::PODS)).await;
        assert!(!unfinished.is_empty(), "the workflow was over before the uninstall");
        argo.succeeded(&name).await;
    })
    .await;
}
