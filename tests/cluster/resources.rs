//! What tasks ask for beyond CPUs, and what other pods hold, with the real scheduler and the real validation.

use crate::mishaps::end;
use crate::support::manifests::{behaving, merged};
use crate::support::*;

fn with_resources(resources: Value) -> Value {
    json!({"template": {"spec": {"containers": [{"name": "task", "image": "none", "resources": resources}]}}})
}

#[tokio::test]
async fn tasks_that_ask_for_a_disk_are_quoted_and_run_on_types_that_state_none() {
    let cluster = Cluster::with(&[vm_type("large", json!({"allocatable": {"cpu": 25}}))]).await;
    let _controller = cluster.controller(&[]).await;
    let bag =
        job("bag", 200, "10s", "150s", with_resources(json!({"requests": {"cpu": 1, "ephemeral-storage": "1G"}})));
    stdout(cluster.run("burstline", &["plan", "-f", "-"], &bag.to_string()).await);
    cluster.apply(&[bag]).await;
    cluster.assert_on_time("bag").await;
    assert_eq!(cluster.get(&format!("{TYPES}/large")).await["status"]["observedDisk"], (100_u64 << 30).to_string());
}

fn slice(node: &str) -> Value {
    let device = |name: &str| json!({"name": name, "attributes": {"type": {"string": "gpu"}}});
    let pool = json!({"name": node, "generation": 1, "resourceSliceCount": 1});
    let spec =
        json!({"driver": "gpu.example.com", "nodeName": node, "pool": pool, "devices": [device("a"), device("b")]});
    json!({"apiVersion": "resource.k8s.io/v1", "kind": "ResourceSlice", "metadata": {"name": node}, "spec": spec})
}

#[tokio::test]
async fn gpus_that_a_driver_publishes_count_on_own_nodes() {
    let cluster = Cluster::with(&[node("own", 8), vm_type("gpu", json!({"allocatable": {"nvidia.com/gpu": 2}}))]).await;
    if cluster.lacks(36, "requests that are met from a DeviceClass").await {
        return;
    }
    let expression = "device.driver == 'gpu.example.com' && device.attributes['gpu.example.com'].type == 'gpu'";
    let spec = json!({"extendedResourceName": "nvidia.com/gpu", "selectors": [{"cel": {"expression": expression}}]});
    let class =
        json!({"apiVersion": "resource.k8s.io/v1", "kind": "DeviceClass", "metadata": {"name": "gpu"}, "spec": spec});
    cluster.apply(&[class, slice("own")]).await;
    let _controller = cluster.controller(&[]).await;
    let bag = job("bag", 6, "2s", "10m", with_resources(json!({"limits": {"cpu": 1, "nvidia.com/gpu": 1}})));
    let quote = stdout(cluster.run("burstline", &["plan", "-f", "-", "-o", "json"], &bag.to_string()).await);
    assert_eq!(serde_json::from_str::<Value>(&quote).unwrap()["vms"], 0);
    cluster.apply(&[bag]).await;
    cluster.assert_on_time("bag").await;
    assert_eq!(cluster.seen.vms(), [Value::Null; 0]);
}

#[tokio::test]
async fn a_task_gets_more_memory_than_its_pods_own_figures_allowed() {
    let cluster = Cluster::with(&[node("own", 4)]).await;
    if cluster.lacks(34, "resources for a whole pod").await {
        return;
    }
    let _controller = cluster.controller(&[]).await;
    let figures = json!({"requests": {"cpu": 1, "memory": "1Gi"}, "limits": {"memory": "1Gi"}});
    let spec = merged(
        with_resources(figures.clone()),
        json!({"maxMemory": "4Gi", "template": {"spec": {"resources": figures}}}),
    );
    cluster.apply(&[job("bag", 1, "1m", "1h", merged(spec, behaving("outcome", "manual")))]).await;
    end(&cluster, &cluster.running_pods(1).await[0], 137, "OOMKilled").await;
    let again = cluster.running_pods(1).await.remove(0);
    assert_eq!(again["spec"]["resources"]["limits"]["memory"], (2_u64 << 30).to_string());
    end(&cluster, &again, 0, "Completed").await;
    cluster.assert_on_time("bag").await;
}

#[tokio::test]
async fn a_pod_that_has_yet_to_shrink_holds_its_old_size() {
    let cluster = Cluster::with(&[node("own", 4)]).await;
    if cluster.lacks(33, "resizing in place").await {
        return;
    }
    let other =
        merged(behaving("outcome", "manual"), with_resources(json!({"requests": {"cpu": 1}})))["template"].take();
    cluster.apply(&[merged(other, json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "other"}}))]).await;
    let mut statuses = cluster.running_pods(1).await[0]["status"]["containerStatuses"].take();
    (statuses[0]["resources"], statuses[0]["allocatedResources"]) =
        (json!({"requests": {"cpu": 3}}), json!({"cpu": 3}));
    cluster.patch(PODS, "other/status", json!({"status": {"containerStatuses": statuses}})).await;
    let _controller = cluster.controller(&[]).await;
    cluster.apply(&[job("bag", 4, "10m", "2h", json!({}))]).await;
    cluster.running_pods(2).await;
    let status = cluster.status_when("bag", |status| status["active"] != 0 && status["state"] == "OnTrack").await;
    assert_eq!((&status["active"], cluster.list(PODS).await.len()), (&json!(1), 2));
}

#[tokio::test]
async fn a_submission_that_no_type_can_take_is_told_why_and_when_it_would_end() {
    let cluster = Cluster::with(&[
        node("own", 1),
        vm_type("theirs", json!({"namespaceSelector": {"matchLabels": {"taem": "a"}}})),
    ])
    .await;
    let flags = ["submit", "bag", "--count", "6", "--image", "none", "--deadline", "15m", "--runtime", "10m"];
    let said = cluster.burstline(&flags).await;
    for words in
        ["nothing is rented", "could finish is in 1h", "The VM type theirs is ruled out: its namespaceSelector"]
    {
        assert!(said.contains(words), "{said}");
    }
}
