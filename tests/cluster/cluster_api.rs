//! What is particular to the provider `clusterApi`.

use crate::support::*;

const MACHINES: &str = "/apis/cluster.x-k8s.io/v1beta2/namespaces/default/machines";

/// Starts a task that outlasts the test, on a type with these settings.
async fn rent(settings: Value, terms: Value) -> Cloud {
    let cloud = Cloud::new(Provider::ClusterApi).await;
    let spec = manifests::merged(terms, json!({"maxVms": 1, "provider": {"clusterApi": settings}}));
    cloud.cluster.apply(&[cloud.vm_type("small", spec), job("stays", 1, "1h", "70m", json!({}))]).await;
    cloud.revive();
    cloud
}

#[tokio::test]
async fn a_kubeadm_machine_with_no_version_gets_the_clusters() {
    let cloud = rent(json!({"version": null, "bootstrapTemplate": {"kind": "KubeadmConfigTemplate"}}), json!({})).await;
    let cluster = &cloud.cluster;
    cluster.running_pods(1).await;
    let machine = cluster.get(&format!("{MACHINES}/{}", cloud.our_vms().await[0][0])).await;
    assert_eq!(machine["spec"]["version"], cluster.get("/version").await["gitVersion"]);
}

#[tokio::test]
async fn a_machine_that_gets_no_vm_gives_its_type_the_reason() {
    let cloud = rent(json!({"infrastructureTemplate": {"name": "faulty"}}), json!({"joinTimeout": "8s"})).await;
    // On a slow machine, the first may time out before Cluster API has said anything.
    eventually("the reason", async || {
        let ready = cloud.cluster.get(&format!("{TYPES}/small")).await["status"]["conditions"][0].clone();
        text(&ready["message"]).contains("InfrastructureReady is False (CreateFailed): the image is gone")
    })
    .await;
}

#[tokio::test]
async fn a_machine_that_fails_a_health_check_is_deleted_by_the_controller() {
    let cloud = rent(json!({"version": null}), json!({})).await;
    let cluster = &cloud.cluster;
    cluster.running_pods(1).await;
    cloud.saboteur.hold(None);
    let name = cloud.our_vms().await[0][0].clone();
    let machine = async || cluster.get(&format!("{MACHINES}/{name}")).await;
    assert_eq!(machine().await["spec"]["version"], Value::Null, "only kubeadm is given a version");

    let spec = json!({"clusterName": "local", "selector": {"matchLabels": {"burstline.dev/vm": name}}});
    let metadata = json!({"name": "rented", "labels": {"cluster.x-k8s.io/cluster-name": "local"}});
    let check = json!({"apiVersion": "cluster.x-k8s.io/v1beta2", "kind": "MachineHealthCheck", "metadata": metadata, "spec": spec});
    cluster
        .patch(MACHINES, &name, json!({"metadata": {"annotations": {"cluster.x-k8s.io/remediate-machine": ""}}}))
        .await;
    cluster.apply(&[check]).await;
    eventually("the health check", async || machine().await["status"].to_string().contains("OwnerRemediated")).await;
    assert_eq!(machine().await["metadata"]["deletionTimestamp"], Value::Null);
    // A new leader looks at each VM at once.
    cloud.revive();
    eventually("the deletion", async || cloud.our_vms().await.iter().all(|vm| vm[0] != name)).await;
}

#[tokio::test]
async fn the_manuals_backstop_deletes_only_old_machines_of_this_install() {
    let cloud = rent(json!({}), json!({})).await;
    let cluster = &cloud.cluster;
    cloud.plant_foreign_vm().await;
    cluster.running_pods(1).await;
    cloud.saboteur.hold(None);
    let [name, install, _] = cloud.our_vms().await.remove(0);
    let mut blocks = include_str!("../../docs/catalog.md").split("```").filter_map(|block| block.strip_prefix("sh"));
    let script = blocks.find(|block| block.contains("kubectl delete machines")).unwrap();
    let script = script.replace("NAMESPACE", "default").replace("INSTALL", &install);
    assert_eq!(stdout(cluster.run("sh", &["-e"], &script).await), "");
    // As if a day had passed.
    let deleted = stdout(cluster.run("sh", &["-e"], &script.replace("- 1445 * 60", "+ 60")).await);
    assert!(deleted.lines().count() == 1 && deleted.contains(&name), "{deleted}");
}

#[tokio::test]
async fn a_cluster_api_from_before_v1beta2_is_named_by_the_check_and_by_the_type() {
    let cluster = Cluster::bare().await.prepared("clusterApi", &[]).await;
    let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
    let spec = json!({
        "group": "cluster.x-k8s.io", "scope": "Namespaced", "names": {"kind": "Machine", "plural": "machines"},
        "versions": [{"name": "v1beta1", "served": true, "storage": true, "schema": schema}],
    });
    let crd = json!({"apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition", "metadata": {"name": "machines.cluster.x-k8s.io"}, "spec": spec});
    cluster.apply(&[crd]).await;
    cluster.kubectl(&["apply", "-f", "examples/catalog/cluster-api.yaml"]).await;
    cluster.patch(TYPES, "hourly-8", json!({"spec": {"provider": {"clusterApi": {"namespace": "default"}}}})).await;
    let checked = cluster.run("burstline", &["check"], "").await;
    let said = String::from_utf8_lossy(&checked.stdout);
    assert!(!checked.status.success() && said.contains("Install Cluster API 1.11 or later."), "{said}");

    let _controller = cluster.controller(&["--providers", "clusterApi"]).await;
    cluster.apply(&[job("stays", 1, "1h", "65m", json!({}))]).await;
    eventually("the cause", async || {
        let ready = cluster.get(&format!("{TYPES}/hourly-8")).await["status"]["conditions"][0].clone();
        ready["reason"] == "Misconfigured" && text(&ready["message"]).contains("Cluster API 1.11 or later")
    })
    .await;
    assert_eq!(cluster.seen.bill(), 0.0);
}
