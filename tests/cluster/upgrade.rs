//! Other releases' objects on a real API server. src/controller/tests/upgrade.rs runs their jobs to the end.

use crate::budgets::BUDGETS;
use crate::ledger::{CONFIG_MAPS, stored};
use crate::support::*;

const RECORDS: &str = "/apis/burstline.dev/v1alpha1/namespaces/default/jobrecords";
const RELEASES: [&str; 2] = ["0.1.0-fa515d3", "0.1.0-d7b981f"];

fn fixtures(release: &str, file: &str) -> Vec<Value> {
    let stored = std::fs::read_to_string(format!("{ROOT}/tests/fixtures/{release}/{file}.json"));
    serde_json::from_str(&stored.unwrap()).unwrap()
}

#[tokio::test]
async fn what_each_release_learned_moves_out_of_its_ledger_and_the_totals_stay() {
    let cluster = Cluster::with(&[node("own", 4)]).await;
    let home = ["--controller-namespace", "burstline-system"];
    let totals = async || cluster.burstline_json(&[&["cost", "--by", "vm-type", "-A"], &home[..]].concat()).await;
    let quote = async || {
        let args = [&["plan", "--local", "-f", "-"], &home[..]].concat();
        let quote = cluster.run("burstline", &args, &job("job", 9, "1s", "1h", json!({})).to_string()).await;
        assert_eq!(String::from_utf8_lossy(&quote.stderr), "");
        stdout(quote)
    };
    for release in RELEASES {
        let data = fixtures(release, "ledger").remove(0)["data"].take();
        cluster
            .call("POST", CONFIG_MAPS, json!({"metadata": {"name": "burstline-ledger"}, "data": data}))
            .await
            .unwrap();
        let (before, controller) = ((totals().await, quote().await), cluster.controller(&[]).await);
        eventually("the move", async || !stored(&cluster, "burstline-ledger").await.contains("experience")).await;
        let [found, moved] = [text(&data["ledger.json"]), &stored(&cluster, "burstline-history").await]
            .map(|text| serde_json::from_str::<Value>(text).unwrap());
        assert_eq!(moved["experience"]["startup"], found["experience"]["startup"]);
        assert!(found["history"].is_null() || moved["history"] == found["history"], "{moved}");
        assert_eq!((totals().await, quote().await), before);
        drop(controller);
        for name in ["burstline-ledger", "burstline-history"] {
            cluster.delete(CONFIG_MAPS, name).await;
        }
    }
}

#[tokio::test]
async fn todays_crds_keep_all_that_the_releases_stored_and_a_later_ledger_stops_the_controller() {
    let cluster = Cluster::with(&[]).await;
    cluster.await_crds().await;
    let files = RELEASES.into_iter().flat_map(|release| ["jobs", "types", "vms"].map(|file| (release, file)));
    for (at, (release, file)) in files.chain([(RELEASES[1], "budgets")]).enumerate() {
        for mut object in fixtures(release, file) {
            let (collection, status) = match text(&object["kind"]) {
                "BagOfTasksJob" => (JOBS, "/status"),
                "CloudVmType" => (TYPES, "/status"),
                "RentBudget" => (BUDGETS, "/status"),
                "BurstVm" => (VMS, ""),
                "JobRecord" => (RECORDS, ""),
                _ => continue,
            };
            let name = format!("{}-{at}", text(&object["metadata"]["name"]));
            object["metadata"] = json!({"name": name});
            cluster.call("POST", collection, object.clone()).await.unwrap();
            // The API server would drop an unknown field with no more than a warning.
            let path = format!("{collection}/{name}{status}?fieldValidation=Strict");
            let kept = cluster.call("PATCH", &path, object.clone()).await.unwrap();
            assert_eq!(manifests::merged(kept.clone(), object), kept);
        }
    }

    let later =
        json!({"metadata": {"name": "burstline-ledger"}, "data": {"ledger.json": r#"{"version":99,"months":[]}"#}});
    let ledger = cluster.call("POST", CONFIG_MAPS, later).await.unwrap();
    let records = cluster.list(VMS).await;
    let mut controller = cluster.spawn_controller(&cluster.controller_kubeconfig, &[], free_port());
    let exit = until("the controller to stop", async || controller.process.0.try_wait().unwrap()).await;
    assert!(!exit.success() && controller.log().contains("format 99, from a later release"), "{}", controller.log());
    assert_eq!(
        (cluster.get(&format!("{CONFIG_MAPS}/burstline-ledger")).await, cluster.list(VMS).await),
        (ledger, records)
    );
}
