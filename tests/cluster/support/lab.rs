//! The namespace `lab`, which opts in to the chart's policy for the pods of workflow tools.

use super::manifests::merged;
use super::*;

pub const GATE: &str = "burstline.dev/planned";
pub const PODS: &str = "/api/v1/namespaces/lab/pods";
pub const RECORDS: &str = "/apis/burstline.dev/v1alpha1/namespaces/lab/jobrecords";

/// It is a pod of one CPU that has a deadline, and runs until it is deleted.
pub fn pod(name: &str, patch: Value) -> Value {
    let metadata = json!({"name": name, "namespace": "lab", "annotations": {"burstline.dev/deadline": "1h"}});
    let pod = json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": {"restartPolicy": "Never"}});
    merged(merged(manifests::asking(1.0)["template"].take(), pod), patch)
}

pub fn gates(pod: &Value) -> Vec<&str> {
    pod["spec"]["schedulingGates"].as_array().into_iter().flatten().map(|gate| text(&gate["name"])).collect()
}

/// It gives the names of the pods that have our gate.
pub async fn gated(cluster: &Cluster) -> Vec<String> {
    let pods = cluster.list(PODS).await;
    pods.iter().filter(|pod| gates(pod).contains(&GATE)).map(|pod| text(&pod["metadata"]["name"]).to_owned()).collect()
}

/// It gives the pod as it would be stored.
pub async fn admitted(cluster: &Cluster, pod: Value) -> Value {
    let path = format!("/api/v1/namespaces/{}/pods?dryRun=All", text(&pod["metadata"]["namespace"]));
    cluster.call("POST", &path, pod).await.unwrap()
}

pub async fn await_gating(cluster: &Cluster, is_on: bool) {
    let is_gated = async || gates(&admitted(cluster, pod("probe", json!({}))).await) == [GATE];
    eventually("the policy", async || is_gated().await == is_on).await;
}

pub async fn create(cluster: &Cluster) {
    let metadata = json!({"name": "lab", "labels": {"burstline.dev/runs": "true"}});
    cluster.apply(&[json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})]).await;
    let account = "/api/v1/namespaces/lab/serviceaccounts/default";
    eventually("the service account", async || cluster.get(account).await.is_object()).await;
}

/// The chart's pods fit no node, so they leave the own nodes whole.
pub fn values(patch: Value) -> Value {
    let values = json!({
        "image": {"repository": "none"}, "replicas": 1, "nodeSelector": {"pool": "none"}, "runs": {"admissionPolicy": true},
    });
    merged(values, patch)
}

pub async fn upgrade(cluster: &Cluster, namespace: &str, patch: Value) -> Output {
    let args =
        ["upgrade", "--install", "burstline", "charts/burstline", "--create-namespace", "-f", "-", "-n", namespace];
    cluster.run("helm", &args, &values(patch).to_string()).await
}

/// It makes `lab`, and installs the chart with its policy.
pub async fn install(cluster: &Cluster, namespace: &str, patch: Value) {
    create(cluster).await;
    stdout(upgrade(cluster, namespace, patch).await);
    await_gating(cluster, true).await;
}

/// It has the chart's policy and roles, for a controller that the test starts. There is none if Kubernetes is too old.
pub async fn cluster_with(objects: &[Value]) -> Option<Cluster> {
    let cluster = bare_cluster().await?;
    install(&cluster, "burstline-system", json!({"providers": ["simulated"], "keeper": {"enabled": false}})).await;
    Some(cluster.admit_controller(objects).await)
}

pub async fn bare_cluster() -> Option<Cluster> {
    let cluster = Cluster::bare().await;
    (!cluster.lacks(34, "MutatingAdmissionPolicy").await).then_some(cluster)
}

/// It waits until so many runs have ended, and gives the record of the newest.
pub async fn ended_run(cluster: &Cluster, count: usize) -> Value {
    until("the run's end", async || {
        let mut records = cluster.list(RECORDS).await;
        assert!(records.len() <= count, "{:#}", json!(records));
        records.retain(|record| record["status"]["finishTime"].is_string());
        records.sort_by_key(|record| text(&record["metadata"]["creationTimestamp"]).to_owned());
        (records.len() == count).then(|| records.pop())?
    })
    .await
}
