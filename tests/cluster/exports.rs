//! What kubectl exports of Jobs that Kubernetes' own controller has run, as a history to replay.

use crate::plain_jobs::{PLAIN, holds};
use crate::support::manifests::{asking, behaving, merged};
use crate::support::*;

#[tokio::test]
async fn an_export_of_jobs_and_pods_replays_with_the_api_servers_own_counts() {
    let cluster = Cluster::with(&[node("own", 16)]).await;
    let specs = [
        ("indexed", json!({"completionMode": "Indexed", "completions": 5, "parallelism": 3})),
        ("single", json!({})),
        ("swept", json!({"completions": 4, "parallelism": 4})),
    ];
    for (name, spec) in &specs {
        let pods = merged(asking(2.0), json!({"template": {"spec": {"restartPolicy": "Never"}}}));
        let spec = merged(merged(pods, behaving("runtime", "1s")), spec.clone());
        let job = json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": name}, "spec": spec});
        cluster.call("POST", PLAIN, job).await.unwrap();
    }
    let have_ended = async || cluster.list(PLAIN).await.iter().all(|job| holds(&job["status"], "Complete"));
    eventually("the Jobs' ends", have_ended).await;
    cluster.kubectl(&["delete", "pods", "-l", "job-name=swept"]).await;
    let succeeded = |job: &Value| (job["metadata"]["name"].clone(), job["status"]["succeeded"].clone());
    let counted = Vec::from_iter(cluster.list(PLAIN).await.iter().map(succeeded));

    let mut replays = Vec::new();
    for format in ["json", "yaml"] {
        let export = cluster.kubectl(&["get", "jobs,pods", "-A", "-o", format]).await;
        let args =
            ["simulate", "--trace", "-", "--deadline-factor", "4", "-f", "examples/slurm/fleet.yaml", "-o", "json"];
        let output = cluster.run(BINARY, &args, &export).await;
        let notes = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(notes.contains("whose pods are all gone: 4") && notes.lines().count() == 1, "{notes}");
        replays.push(serde_json::from_str::<Value>(&stdout(output)).unwrap());
    }
    let jobs = replays[0]["byJob"].as_array().unwrap().iter();
    assert_eq!(Vec::from_iter(jobs.map(|job| (job["name"].clone(), job["tasks"].clone()))), counted);
    assert_eq!((&replays[0]["tasks"], &replays[0]), (&json!(10), &replays[1]));
}
