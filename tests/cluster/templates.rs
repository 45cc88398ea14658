//! Templates that lean on the scheduler, on admission and on other controllers. The cases share one control plane, each
//! in a namespace of its own, with nodes and a VM type that only it selects.

use futures::future::join_all;
use futures::join;

use crate::support::manifests::{behaving, merged};
use crate::support::pool::{HOST, Pool, ZONE, anti_affinity, spread};
use crate::support::*;

async fn pods_spread_over_zones(cluster: &Cluster) {
    let pool = Pool::new(cluster, "spread", &[8, 8, 8]).await;
    pool.submit(6, "1h", "9h", json!({"spec": spread(ZONE)})).await;
    let pods = pool.running(6).await;
    let on = |at: usize| pods.iter().filter(|pod| pod["spec"]["nodeName"] == pool.node(at)).count();
    assert_eq!([0, 1, 2].map(on), [2, 2, 2]);
    for pod in &pods {
        let index = text(&pod["metadata"]["labels"]["batch.kubernetes.io/job-completion-index"]);
        assert_eq!(pod["spec"]["hostname"], format!("spread-{index}"));
    }
}

async fn pods_kept_apart_take_turns(cluster: &Cluster) {
    let pool = Pool::new(cluster, "turns", &[8, 8]).await;
    pool.submit(8, "3s", "1h", json!({"spec": anti_affinity(HOST)})).await;
    pool.assert_completes_with_no_pod_withdrawn().await;
}

async fn pods_kept_apart_get_a_vm_each(cluster: &Cluster) {
    let pool = Pool::new(cluster, "apart", &[16]).await.with_vms().await;
    pool.submit(16, "10s", "90s", json!({"spec": anti_affinity(HOST)})).await;
    let status = pool.assert_completes_with_no_pod_withdrawn().await;
    assert_eq!(status["conditions"][0]["reason"], "FinishedOnTime");
}

async fn pods_go_where_their_volume_is(cluster: &Cluster) {
    let pool = Pool::new(cluster, "volume", &[4; 5]).await;
    pool.provide_volume("data", Some(3)).await;
    pool.claim("data").await;
    let volumes = json!([{"name": "data", "persistentVolumeClaim": {"claimName": "data"}}]);
    pool.submit(6, "2s", "1h", json!({"spec": {"volumes": volumes}})).await;
    pool.assert_completes_with_no_pod_withdrawn().await;
}

async fn a_quota_bounds_the_vms(cluster: &Cluster) {
    let pool = Pool::new(cluster, "quota", &[4]).await.with_vms().await;
    pool.limit(json!({"pods": "5"})).await;
    pool.submit(60, "10s", "90s", json!({})).await;
    let status = pool.status_when(|status| status["state"] == "QuotaExceeded").await;
    assert!(status["conditions"].to_string().contains("ResourceQuota quota/few"), "{status:#}");
    pool.status_when(|status| number(&status["succeeded"]) >= 25.0).await;
    assert!(pool.most_vms_at_once() <= 1, "{:#?}", pool.vms());
    let bag = pool.bag(60, "10s", "90s", json!({})).to_string();
    let quote = cluster.run("burstline", &["plan", "-f", "-", "-o", "json"], &bag);
    assert!(String::from_utf8_lossy(&quote.await.stdout).contains("room for 5 under the ResourceQuota quota/few"));
}

async fn placeholders_are_preempted_and_only_where_there_is_no_room(cluster: &Cluster) {
    let class = json!({"apiVersion": "scheduling.k8s.io/v1", "kind": "PriorityClass", "metadata": {"name": "filler"}, "value": -10});
    cluster.apply(&[class]).await;
    let case = async |(name, cpus, left): (&'static str, &[u32], usize)| {
        let pool = Pool::new(cluster, name, cpus).await.with_vms().await;
        for at in 0..4 {
            pool.add_pod(&format!("filler-{at}"), 0, json!({"spec": {"priorityClassName": "filler"}})).await;
        }
        pool.submit(4, "5s", "60s", json!({})).await;
        pool.assert_completes_with_no_pod_withdrawn().await;
        let fillers = cluster.list(&pool.path("pods")).await.into_iter().filter(|pod| pod["spec"]["priority"] == -10);
        assert_eq!((pool.vms().len(), fillers.count()), (0, left), "{name}");
    };
    join_all([("full", &[4][..], 0), ("roomy", &[4, 4], 4)].map(case)).await;
}

async fn a_gate_stops_the_rent_until_it_is_lifted(cluster: &Cluster) {
    let case = async |(name, cpus): (&'static str, &[u32])| {
        let pool = Pool::new(cluster, name, cpus).await.with_vms().await;
        pool.submit(60, "10s", "90s", json!({"spec": {"schedulingGates": [{"name": "example.com/ok"}]}})).await;
        pool.assert_stuck_cheaply("example.com/ok").await;
        let before = pool.vms().len();
        eventually("pods to run on new VMs", async || {
            for pod in cluster.list(&pool.path("pods")).await {
                if pod["spec"]["schedulingGates"] == json!([{"name": "example.com/ok"}]) {
                    let path = format!("{}/{}", pool.path("pods"), text(&pod["metadata"]["name"]));
                    let _ = cluster.call("PATCH", &path, json!({"spec": {"schedulingGates": null}})).await;
                }
            }
            pool.vms().len() > before && !cluster.seen.pods(name).is_empty()
        })
        .await;
        pool.withdraw().await;
    };
    join_all([("gated", &[4][..]), ("gated-vms", &[])].map(case)).await;
}

async fn a_slow_ephemeral_volume_is_waited_for(cluster: &Cluster) {
    let pool = Pool::new(cluster, "ephemeral", &[4]).await;
    let claim = json!({"volumeClaimTemplate": {"metadata": {"creationTimestamp": null}, "spec": pool.claim_spec()}});
    pool.submit(1, "1s", "1h", json!({"spec": {"volumes": [{"name": "scratch", "ephemeral": claim}]}})).await;
    pool.status_when(|status| status["state"] == "VolumePending").await;
    pause(15.0).await;
    pool.provide_volume("scratch", None).await;
    pool.assert_completes_with_no_pod_withdrawn().await;
}

async fn a_pod_is_known_without_its_labels_and_a_copy_is_not(cluster: &Cluster) {
    let (pool, other) = join!(Pool::new(cluster, "known", &[4]), Pool::new(cluster, "copied", &[4]));
    pool.submit(1, "1s", "1h", behaving("outcome", "manual")["template"].take()).await;
    let pod = pool.running(1).await.remove(0);
    let (name, succeeded) = (text(&pod["metadata"]["name"]), json!({"status": {"phase": "Succeeded"}}));
    // The finalizer keeps the garbage collector from taking the copy before it has succeeded.
    let metadata = json!({
        "labels": pod["metadata"]["labels"], "ownerReferences": pod["metadata"]["ownerReferences"],
        "finalizers": ["example.com/keep"],
    });
    other.add_pod(name, 0, json!({"metadata": metadata})).await;
    cluster.patch(&other.path("pods"), &format!("{name}/status"), succeeded.clone()).await;
    cluster.patch(&pool.path("pods"), name, json!({"metadata": {"labels": null}})).await;
    pause(3.0).await;
    let status = pool.status_when(|status| status["active"] == 1 || status["state"] == "Completed").await;
    assert_eq!(status["succeeded"], 0);
    cluster.patch(&pool.path("pods"), &format!("{name}/status"), succeeded).await;
    pool.status_when(|status| status["state"] == "Completed").await;
}

async fn a_task_that_causes_its_eviction_fails(cluster: &Cluster) {
    let pool = Pool::new(cluster, "greedy", &[4]).await;
    let bag = pool.bag(1, "1s", "1h", behaving("outcome", "manual")["template"].take());
    cluster.apply(&[merged(bag, json!({"spec": {"backoffLimitPerTask": 1}}))]).await;
    let message = "The node was low on resource: memory. Container task was using 9Gi, request is 0, has larger consumption of memory. ";
    for _ in 0..5 {
        let path = format!("{}/status", text(&pool.running(1).await[0]["metadata"]["name"]));
        cluster
            .patch(
                &pool.path("pods"),
                &path,
                json!({"status": {"phase": "Failed", "reason": "Evicted", "message": message}}),
            )
            .await;
    }
    let status = pool.status_when(|status| status["state"] == "TasksFailed").await;
    assert!(status["conditions"].to_string().contains("was using 9Gi"), "{status:#}");
}

async fn a_gpu_that_vanishes_for_a_moment_is_forgiven(cluster: &Cluster) {
    let (pool, gpus) =
        (Pool::new(cluster, "gpu", &[]).await, |count: &str| json!({"allocatable": {"example.com/gpu": count}}));
    cluster.apply(&[merged(pool.vm_type(), json!({"spec": gpus("1")}))]).await;
    let container = json!({"name": "task", "image": "none", "resources": {"limits": {"example.com/gpu": 1}}});
    let template = json!({"spec": {"containers": [container]}});
    pool.submit(1, "10s", "30s", template.clone()).await;
    let node = format!("{}/status", text(&pool.running(1).await[0]["spec"]["nodeName"]));
    cluster.patch("/api/v1/nodes", &node, json!({"status": gpus("0")})).await;
    pause(4.0).await;
    let _ = cluster.call("PATCH", &format!("/api/v1/nodes/{node}"), json!({"status": gpus("1")})).await;
    pool.status_when(|status| status["state"] == "Completed").await;
    pool.withdraw().await;
    pool.submit(1, "1s", "30s", template).await;
    pool.status_when(|status| status["state"] == "Completed").await;
}

#[tokio::test]
async fn templates_run_as_in_a_job_and_pods_that_cannot_are_not_paid_for() {
    let cluster = Cluster::with(&[]).await;
    let _controller = cluster.controller(&[]).await;
    let first = async {
        join!(
            pods_kept_apart_get_a_vm_each(&cluster),
            a_quota_bounds_the_vms(&cluster),
            a_gate_stops_the_rent_until_it_is_lifted(&cluster),
        )
    };
    // One after another, so that the timed cases beside them are not starved.
    let second = async {
        pods_spread_over_zones(&cluster).await;
        placeholders_are_preempted_and_only_where_there_is_no_room(&cluster).await;
        a_gpu_that_vanishes_for_a_moment_is_forgiven(&cluster).await;
    };
    let third = async {
        pods_kept_apart_take_turns(&cluster).await;
        pods_go_where_their_volume_is(&cluster).await;
        a_pod_is_known_without_its_labels_and_a_copy_is_not(&cluster).await;
    };
    let fourth = async {
        a_slow_ephemeral_volume_is_waited_for(&cluster).await;
        a_task_that_causes_its_eviction_fails(&cluster).await;
    };
    join!(first, second, third, fourth);
}
