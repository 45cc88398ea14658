//! Jobs that declare a limit far too long, or nothing.

use crate::support::manifests::behaving;
use crate::support::*;

/// Own nodes alone would take 100 s, and one VM for one increment is enough.
async fn bursts_and_learns(runtime: Option<&str>, first_verdict: &str) {
    let vm = vm_type("wide", json!({"allocatable": {"cpu": 16}, "billing": {"increment": "1m", "minimum": "1m"}}));
    let cluster = Cluster::with(&[node("own", 2), vm]).await;
    let run = |name: &str| {
        let mut job = job(name, 25, "", "75s", behaving("runtime", "8s"));
        job["spec"]["tasks"] = json!([{"count": 25, "runtime": runtime}]);
        job
    };
    let controller = cluster.controller(&[]).await;
    cluster.apply(&[run("first")]).await;
    let status = cluster.status_when("first", |status| status["state"].is_string()).await;
    assert!(text(&status["conditions"][0]["message"]).contains(first_verdict), "{status:#}");
    let pod = cluster.running_pods(1).await.remove(0);
    assert_eq!(pod["metadata"]["annotations"]["burstline.dev/expected-runtime"].as_str(), runtime);
    cluster.assert_on_time("first").await;
    cluster.assert_bill_adds_up(&controller).await;
    drop(controller);

    let quote = ["plan", "-f", "-", "-o", "json", "--controller-namespace", "burstline-system"];
    let quote = stdout(cluster.run("burstline", &quote, &run("second").to_string()).await);
    let quoted = serde_json::from_str::<Value>(&quote).unwrap()["byJob"][0].take();
    assert_eq!((text(&quoted["runtimeBasis"]), &quoted["onTime"]), ("Workload", &json!(true)), "{quoted}");
    assert!((6.0..13.0).contains(&number(&quoted["expectedRuntimeSeconds"])), "{quoted}");

    let controller = cluster.controller(&[]).await;
    cluster.apply(&[run("second")]).await;
    let status = cluster.status_when("second", |status| status["state"].is_string()).await;
    assert_eq!([text(&status["state"]), text(&status["runtimeBasis"])], ["OnTrack", "Workload"], "{status:#}");
    assert_eq!(status["declaredRuntime"].as_str(), runtime);
    cluster.assert_on_time("second").await;
    cluster.assert_bill_adds_up(&controller).await;
    let [first, second] =
        [cluster.status("first").await, cluster.status("second").await].map(|job| number(&job["cost"]));
    assert!(0.0 < second && second <= first, "{first}, then {second}");
    let table = cluster.burstline(&["status", "second"]).await;
    assert!(table.contains("EXPECTED") && table.trim_end().ends_with("Job"), "{table}");
}

#[tokio::test]
async fn a_job_that_declares_a_hundred_times_its_run_time_bursts_and_is_known_after_a_restart() {
    bursts_and_learns(Some("13m20s"), "Only its declared run time rules the deadline out").await;
}

#[tokio::test]
async fn a_job_that_declares_no_run_time_bursts_and_is_known_after_a_restart() {
    bursts_and_learns(None, "That is a guess").await;
}
