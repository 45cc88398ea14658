//! A job's life on own nodes.

use crate::support::manifests::{behaving, merged};
use crate::support::*;

fn name(object: &Value) -> &str {
    text(&object["metadata"]["name"])
}

#[tokio::test]
async fn eviction_rejection_and_deletion_use_up_no_retries() {
    let cluster = Cluster::with(&[node("own-1", 2), node("own-2", 2)]).await;
    let _controller = cluster.controller(&[]).await;
    cluster
        .apply(&[job("hardy", 3, "1s", "1h", merged(behaving("outcome", "manual"), json!({"backoffLimitPerTask": 0})))])
        .await;
    let pods = cluster.running_pods(3).await;
    let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name(&pods[0])}});
    cluster.call("POST", &format!("{PODS}/{}/eviction", name(&pods[0])), eviction).await.unwrap();
    cluster
        .patch(
            PODS,
            &format!("{}/status", name(&pods[1])),
            json!({"status": {"phase": "Failed", "reason": "OutOfcpu"}}),
        )
        .await;
    cluster.delete(PODS, name(&pods[2])).await;
    eventually("three more pods", async || cluster.seen.pods("hardy").len() == 6).await;
    for pod in cluster.running_pods(3).await {
        cluster.patch(PODS, &format!("{}/status", name(&pod)), json!({"status": {"phase": "Succeeded"}})).await;
    }
    cluster.assert_on_time("hardy").await;
}

#[tokio::test]
async fn a_live_job_can_be_suspended_resumed_cut_short_and_expire() {
    let cluster = Cluster::with(&[node("own", 2)]).await;
    let _controller = cluster.controller(&[]).await;
    cluster.apply(&[job("edited", 4, "10m", "2h", json!({"backoffLimitPerTask": 0}))]).await;
    cluster.running_pods(2).await;
    cluster.patch(JOBS, "edited", json!({"spec": {"suspend": true}})).await;
    cluster
        .status_when("edited", |status| {
            status["state"] == "Suspended" && status["active"] == 0 && status["failed"] == 0
        })
        .await;
    cluster.patch(JOBS, "edited", json!({"spec": {"suspend": false}})).await;
    cluster.status_when("edited", |status| status["state"] == "OnTrack" && status["active"] == 2).await;
    cluster.patch(JOBS, "edited", json!({"spec": {"deadline": "2020-01-01T00:00:00Z", "whenLate": "Fail"}})).await;
    cluster.await_state("edited", "DeadlineExceeded").await;
    eventually("its pods to stop", async || cluster.list(PODS).await.is_empty()).await;
    cluster.patch(JOBS, "edited", json!({"spec": {"ttlSecondsAfterFinished": 1}})).await;
    eventually("the job to expire", async || cluster.list(JOBS).await.is_empty()).await;
}

#[tokio::test]
async fn a_pod_keeps_its_template_and_gets_its_task() {
    let labelled = |name: &str, labels: Value| merged(node(name, 4), json!({"metadata": {"labels": labels}}));
    let tainted = merged(
        labelled("tainted", json!({"zone": "a"})),
        json!({"spec": {"taints": [{"key": "other", "effect": "NoSchedule"}]}}),
    );
    let cluster = Cluster::with(&[
        node("plain", 64),
        tainted,
        labelled("fast", json!({"zone": "b", "burstline.dev/speed": "2"})),
    ])
    .await;
    let _controller = cluster.controller(&[]).await;
    let term = |zone: &str| json!({"matchExpressions": [{"key": "zone", "operator": "In", "values": [zone]}]});
    let affinity = json!({"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [term("a"), term("b")]}}});
    let container =
        json!({"name": "task", "image": "none", "args": ["old"], "env": [{"name": "MODE", "value": "old"}]});
    let pod = json!({"affinity": affinity, "hostname": "kept", "containers": [container], "initContainers": [{"name": "init", "image": "none"}]});
    let tasks =
        json!([{"runtime": "3s"}, {"runtime": "3s", "args": ["$(MODE)"], "env": [{"name": "MODE", "value": "new"}]}]);
    cluster.apply(&[job("shaped", 0, "", "1h", json!({"tasks": tasks, "template": {"spec": pod}}))]).await;
    cluster.assert_on_time("shaped").await;

    let pods = cluster.seen.pods("shaped");
    let pod = pods.iter().find(|pod| pod["metadata"]["labels"]["burstline.dev/task"] == "1").unwrap();
    let (spec, index) = (&pod["spec"], json!({"name": "JOB_COMPLETION_INDEX", "value": "1"}));
    assert_eq!((text(&spec["nodeName"]), text(&spec["hostname"])), ("fast", "kept"));
    assert_eq!(pod["metadata"]["annotations"]["burstline.dev/expected-runtime"], "1.5s");
    assert_eq!(spec["containers"][0]["env"], json!([index, {"name": "MODE", "value": "new"}]));
    assert_eq!(
        (&spec["containers"][0]["args"], &spec["initContainers"][0]["env"]),
        (&json!(["$(MODE)"]), &json!([index]))
    );
    let terms = spec["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]["nodeSelectorTerms"]
        .as_array()
        .unwrap();
    assert!(
        terms.len() == 2
            && terms
                .iter()
                .all(|term| term["matchFields"][0]["values"] == json!(["fast"]) && term["matchExpressions"].is_array())
    );
}

#[tokio::test]
async fn tasks_are_planned_at_their_admitted_size_around_other_workloads() {
    let limits = json!({"limits": [{"type": "Container", "defaultRequest": {"cpu": "1"}}]});
    let other = json!({"nodeName": "own", "containers": [{"name": "other", "image": "none", "resources": {"requests": {"cpu": "3"}}}]});
    let cluster = Cluster::with(&[
        node("own", 8),
        json!({"apiVersion": "v1", "kind": "LimitRange", "metadata": {"name": "defaults"}, "spec": limits}),
        json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "other"}, "spec": other}),
    ])
    .await;
    let _controller = cluster.controller(&[]).await;
    let pod = json!({"containers": [{"name": "task", "image": "none"}], "initContainers": [{"name": "sidecar", "image": "none", "restartPolicy": "Always"}]});
    cluster.apply(&[job("sized", 6, "10m", "2h", json!({"template": {"spec": pod}}))]).await;
    let status = cluster.status_when("sized", |status| number(&status["active"]) > 0.0).await;
    assert_eq!((status["active"].as_u64(), status["waiting"].as_u64()), (Some(2), Some(4)));
    cluster.delete(PODS, "other").await;
    cluster.status_when("sized", |status| status["active"] == 4).await;
}

#[tokio::test]
async fn with_nothing_to_do_it_writes_nothing_and_finished_jobs_leave_the_metrics() {
    let cluster = Cluster::with(&[node("own", 2), vm_type("small", json!({}))]).await;
    let controller = cluster.controller(&[]).await;
    let unfit = manifests::asking(64.0);
    cluster.apply(&[job("done", 2, "0.2s", "5m", json!({}))]).await;
    cluster.finished("done").await;
    cluster.apply(&[job("long", 8, "1h", "3d", json!({})), job("unfit", 1, "1s", "1h", unfit)]).await;
    cluster.running_pods(2).await;
    cluster.await_state("unfit", "NothingFits").await;
    let versions = async || {
        let mut versions = Vec::new();
        for collection in [JOBS, TYPES, PODS, "/api/v1/namespaces/burstline-system/configmaps"] {
            versions.extend(
                cluster.list(collection).await.iter().map(|object| object["metadata"]["resourceVersion"].clone()),
            );
        }
        versions
    };
    // A busy machine may still be writing what has just happened. After the first lull there is no second chance.
    let settled = until("5 s with no write", async || {
        let before = versions().await;
        pause(5.0).await;
        (versions().await == before).then_some(before)
    })
    .await;
    pause(30.0).await;
    assert_eq!(versions().await, settled);
    let metrics = controller.metrics().await;
    assert!(metrics.contains("job_name=\"long\"") && !metrics.contains("job_name=\"done\""), "{metrics}");
    cluster.delete(JOBS, "long").await;
    eventually("its series to leave", async || !controller.metrics().await.contains("job_name=\"long\"")).await;
}

#[tokio::test]
async fn a_million_tasks_in_ten_thousand_groups_make_few_pods_and_what_was_learned_survives() {
    let cluster = Cluster::with(&[node("own", 4)]).await;
    let controller = cluster.controller(&[]).await;
    let tasks: Vec<Value> =
        (0..10_000).map(|group| json!({"count": 100, "runtime": format!("{}ms", 1000 + group % 7)})).collect();
    cluster
        .call("POST", JOBS, job("huge", 0, "", "30d", merged(behaving("runtime", "3s"), json!({"tasks": tasks}))))
        .await
        .unwrap();
    let status = cluster.status_when("huge", |status| number(&status["succeeded"]) >= 8.0).await;
    assert!(cluster.list(PODS).await.len() < 50 && status.to_string().len() < 20_000);
    drop(controller);
    let _controller = cluster.controller(&[]).await;
    let measured = |status: &Value| number(&status["record"]["measured"]);
    let next = cluster.status_when("huge", |next| number(&next["succeeded"]) > number(&status["succeeded"])).await;
    assert!(measured(&status) > 0.0 && measured(&next) >= measured(&status), "{next}");
    // Tasks that ended while no controller ran are counted, but not timed.
    let later = cluster.status_when("huge", |later| measured(later) > measured(&status) + 12.0).await;
    // At their estimate the tasks would take about three days, and at three seconds each about nine.
    assert!(time(&later["projectedFinish"]) - time(&later["deadline"]) > -23.0 * 86_400.0, "{later}");
}
