//! The ledger and the history through mishaps.

use crate::budgets::{BUDGETS, budget};
use crate::support::*;

pub const CONFIG_MAPS: &str = "/api/v1/namespaces/burstline-system/configmaps";
const LEDGER: &str = "burstline-ledger";

/// It needs one VM at once, and keeps it.
fn long_job(name: &str) -> Value {
    job(name, 1, "30m", "31m", manifests::asking(4.0))
}

pub async fn stored(cluster: &Cluster, name: &str) -> String {
    let data = cluster.get(&format!("{CONFIG_MAPS}/{name}")).await["data"].take();
    data.as_object().and_then(|data| data.values().next()).map(text).unwrap_or_default().into()
}

async fn total(cluster: &Cluster) -> f64 {
    let args = ["cost", "--by", "month", "-A", "--controller-namespace", "burstline-system"];
    number(&cluster.burstline_json(&args).await["total"])
}

async fn await_spent(cluster: &Cluster, name: &str, spent: f64) {
    let said = async || number(&cluster.get(&format!("{BUDGETS}/{name}")).await["status"]["spent"]);
    eventually(&format!("{name} to have spent {spent}"), async || (said().await - spent).abs() < 1e-6).await;
}

#[tokio::test]
async fn a_ledger_that_is_emptied_is_written_back_and_its_budget_holds() {
    let hourly = vm_type("small", json!({"pricePerHour": 0.3, "billing": {"increment": "1h"}}));
    let cluster = Cluster::with(&[hourly, budget("team", 0.5, json!({}))]).await;
    let controller = cluster.controller(&[]).await;
    cluster.apply(&[long_job("first")]).await;
    cluster.running_pods(1).await;
    cluster.delete(JOBS, "first").await;
    cluster.kubectl(&["delete", "burstvms", "--all", "--wait=false"]).await;
    cluster.assert_all_released().await;

    cluster.patch(CONFIG_MAPS, LEDGER, json!({"data": null})).await;
    eventually("the totals", async || !stored(&cluster, LEDGER).await.is_empty()).await;
    assert_close(total(&cluster).await, 0.3);
    drop(controller);
    let _controller = cluster.controller(&[]).await;
    cluster.apply(&[long_job("second")]).await;
    cluster.await_state("second", "OverBudget").await;
    assert_eq!(cluster.seen.vms().len(), 1);
}

#[tokio::test]
async fn on_a_damaged_ledger_nothing_is_rented_and_idle_vms_go_until_it_is_restored() {
    let cluster = Cluster::with(&[vm_type("small", json!({}))]).await;
    let controller = cluster.controller(&[]).await;
    cluster.apply(&[long_job("first")]).await;
    cluster.running_pods(1).await;
    let whole = until("the ledger", async || Some(stored(&cluster, LEDGER).await).filter(|it| !it.is_empty())).await;
    drop(controller);
    cluster.delete(JOBS, "first").await;
    cluster.patch(CONFIG_MAPS, LEDGER, json!({"data": {"ledger.json": "{"}})).await;

    let controller = cluster.controller(&[]).await;
    eventually("the release", async || cluster.list(VMS).await[0]["status"]["phase"] == "Released").await;
    assert_eq!(controller.metric("burstline_ledger_damaged").await, 1.0);
    cluster.apply(&[long_job("second")]).await;
    cluster.status_when("second", |status| status["conditions"].to_string().contains("the ledger is damaged")).await;
    assert_eq!((cluster.seen.vms().len(), stored(&cluster, LEDGER).await), (1, "{".into()));

    cluster.patch(CONFIG_MAPS, LEDGER, json!({"data": {"ledger.json": whole}})).await;
    eventually("another VM", async || cluster.seen.vms().iter().any(|vm| vm["status"]["phase"] == "Ready")).await;
    assert_eq!(controller.metric("burstline_ledger_damaged").await, 0.0);
    cluster.delete(JOBS, "second").await;
    cluster.assert_all_released().await;
    assert_close(total(&cluster).await, cluster.seen.bill());
}

/// Making so many namespaces would take the API server far too long, so records charge some that are already gone.
#[tokio::test]
async fn the_ledger_takes_the_rent_of_fifteen_thousand_namespaces_that_are_gone() {
    let cluster = Cluster::with(&[budget("all", 1e6, json!({}))]).await;
    let _controller = cluster.controller(&[]).await;
    let spec = json!({"vmType": "small", "install": "earlier", "terms": vm_type("small", json!({}))["spec"]});
    for first in (0..15_000).step_by(1000) {
        let charge =
            |run: u32| json!({"namespace": format!("{run:063}"), "job": "ci", "uid": "gone", "share": 0, "cost": 0.5});
        let status = json!({"phase": "Released", "charges": Value::from_iter((first..first + 1000).map(charge))});
        let (kind, metadata) = ("BurstVm", json!({"name": format!("vm-{first}")}));
        let record = json!({"apiVersion": "burstline.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec, "status": status});
        cluster.call("POST", VMS, record).await.unwrap();
        eventually("its bill to be stored", async || cluster.list(VMS).await.is_empty()).await;
    }
    assert!(stored(&cluster, LEDGER).await.len() < 700_000);
    assert_close(total(&cluster).await, 7500.0);
    await_spent(&cluster, "all", 7500.0).await;
}
