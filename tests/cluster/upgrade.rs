//! Other releases' objects on a real API server. src/controller/tests/upgrade.rs runs their jobs to the end.

use crate::support::*;

const CONFIG_MAPS: &str = "/api/v1/namespaces/burstline-system/configmaps";

#[tokio::test]
async fn todays_crds_keep_all_that_the_release_stored_and_a_later_ledger_stops_the_controller() {
    let cluster = Cluster::with(&[]).await;
    for (file, collection, status) in [("jobs", JOBS, "/status"), ("types", TYPES, "/status"), ("vms", VMS, "")] {
        let stored = std::fs::read_to_string(format!("{ROOT}/tests/fixtures/0.1.0-fa515d3/{file}.json")).unwrap();
        for mut object in serde_json::from_str::<Vec<Value>>(&stored).unwrap() {
            let name = object["metadata"]["name"].take();
            object["metadata"] = json!({"name": name});
            cluster.call("POST", collection, object.clone()).await.unwrap();
            // The API server would drop an unknown field with no more than a warning.
            let path = format!("{collection}/{}{status}?fieldValidation=Strict", text(&name));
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
