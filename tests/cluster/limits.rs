//! Jobs that may run only a few tasks at once, and so can never make up for waiting.

use crate::support::manifests::{asking, merged};
use crate::support::*;

fn indexed(name: &str) -> Value {
    let annotations = json!({"burstline.dev/deadline": "130s", "burstline.dev/runtime": "20s"});
    let spec = json!({
        "managedBy": "burstline.dev/controller", "completionMode": "Indexed", "completions": 12, "parallelism": 3,
        "template": {"spec": {"restartPolicy": "Never"}},
    });
    let metadata = json!({"name": name, "annotations": annotations});
    json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": merged(asking(1.0), spec)})
}

/// Each job needs four rounds of 20 s, and the own node has room for only one job at a time.
#[tokio::test]
async fn jobs_under_parallelism_max_parallel_and_a_quota_are_all_on_time() {
    let in_team = json!({"metadata": {"namespace": "team"}});
    let team = json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "team"}});
    let quota = json!({
        "apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "few", "namespace": "team"},
        "spec": {"hard": {"requests.cpu": "3"}},
    });
    let cluster = Cluster::with(&[node("own", 4), vm_type("small", json!({})), team, quota]).await;
    let quotas = "/api/v1/namespaces/team/resourcequotas";
    eventually("the quota", async || cluster.list(quotas).await[0]["status"]["used"].is_object()).await;
    let _controller = cluster.controller(&[]).await;
    let bag = |name: &str, spec: Value| job(name, 12, "20s", "130s", spec);
    let (narrow, shared) = (bag("narrow", json!({"maxParallel": 3})), merged(bag("shared", json!({})), in_team));
    cluster.apply(&[indexed("first"), indexed("second"), narrow, shared]).await;

    let has_ended = |job: &Value| job["finishTime"].is_string();
    let jobs = until("the jobs' ends", async || {
        pause(2.0).await;
        let jobs = cluster.burstline_json(&["status", "-A"]).await["jobs"].as_array()?.clone();
        (jobs.len() == 4 && jobs.iter().all(has_ended)).then_some(jobs)
    });
    for job in jobs.await {
        assert_eq!(job["conditions"][0]["reason"], "FinishedOnTime", "{job:#}");
    }
    ["first", "second", "narrow", "shared"].into_iter().for_each(|job| cluster.seen.assert_each_ran_once(job, 12));
    cluster.assert_all_released().await;
    // Three VMs for the whole window would cost 0.39.
    assert!((0.1..0.39).contains(&cluster.seen.bill()), "{:#?}", cluster.seen.vms());
}
