//! What every provider must do, shown through the controller.

use crate::support::*;

async fn conforms(provider: Provider) {
    let cloud = Cloud::new(provider).await;
    let cluster = &cloud.cluster;
    cloud.plant_foreign_vm().await;
    // The providers are programs on this machine, which can take half a minute over a VM when it is busy.
    let terms = json!({"maxVms": 1, "bootTime": "35s", "billing": {"minimum": "1s"}});
    cluster.apply(&[node("own", 1), cloud.vm_type("small", terms)]).await;

    // The controller dies just after the cloud has accepted a launch: one VM, adopted, and the job bursts through it.
    cloud.saboteur.kill_at(provider.launch_step(), 0, true);
    cloud.revive();
    cluster.apply(&[job("bursts", 5, "18s", "85s", json!({}))]).await;
    eventually("the kill", async || !cloud.saboteur.is_victim_alive()).await;
    assert_eq!(cloud.our_vms().await.len(), 1);
    cloud.revive();
    cluster.assert_on_time("bursts").await;
    cluster.assert_all_released().await;
    cluster.seen.assert_each_ran_once("bursts", 5);
    assert_eq!((cluster.seen.vms().len(), cloud.our_vms().await.len()), (1, 0));
    cloud.karpenter.iter().for_each(|karpenter| karpenter.assert_one_claim_for_each_vm(cluster));
    assert_close(number(&cluster.status("bursts").await["cost"]), cluster.seen.bill());

    // The cloud takes a VM back: its record goes, and its task moves to another.
    cluster.patch(TYPES, "small", json!({"spec": {"bootTime": "1s"}})).await;
    cluster.apply(&[job("stays", 1, "1h", "70m", manifests::asking(4.0))]).await;
    let pod = cluster.running_pods(1).await.remove(0);
    let rented = cluster.get(&format!("/api/v1/nodes/{}", text(&pod["spec"]["nodeName"]))).await["metadata"].take();
    assert_eq!(rented["annotations"]["cluster-autoscaler.kubernetes.io/scale-down-disabled"], "true");
    assert_eq!(rented["labels"]["node.kubernetes.io/exclude-from-external-load-balancers"], "true");
    assert_eq!(pod["metadata"]["annotations"]["karpenter.sh/do-not-disrupt"], "true");
    cloud.destroy(&cloud.our_vms().await[0][0]).await;
    cloud.saboteur.hold(None);
    cloud.revive();
    eventually("another VM", async || {
        cluster.seen.vms().iter().filter(|vm| vm["status"]["phase"] == "Ready").count() == 1
            && cluster.seen.vms().len() == 3
    })
    .await;

    // A VM loses its record: it is found by its tag and deleted, with its Node.
    cloud.saboteur.hold(None);
    cluster.delete(JOBS, "stays").await;
    for record in cluster.list(VMS).await {
        cluster.patch(VMS, text(&record["metadata"]["name"]), json!({"metadata": {"finalizers": null}})).await;
    }
    cluster.call("DELETE", VMS, Value::Null).await.unwrap();
    assert_eq!(cloud.our_vms().await.len(), 1);
    cloud.revive();
    eventually("the sweep", async || {
        cloud.our_vms().await.is_empty() && cluster.list("/api/v1/nodes").await.len() == 1
    })
    .await;
    assert_eq!(cloud.vms().await.len(), 1, "another install's VM is never touched");
}

#[tokio::test]
async fn simulated_conforms() {
    conforms(Provider::Simulated).await;
}

#[tokio::test]
async fn karpenter_conforms() {
    conforms(Provider::Karpenter).await;
}

#[tokio::test]
async fn cluster_api_conforms() {
    conforms(Provider::ClusterApi).await;
}

#[cfg(feature = "ec2")]
#[tokio::test]
async fn ec2_conforms() {
    conforms(Provider::Ec2).await;
}

#[tokio::test]
async fn cluster_api_works_through_a_management_cluster_and_names_a_missing_template() {
    let cloud = Cloud::new(Provider::ClusterApi).await;
    let (cluster, with) = (&cloud.cluster, |settings: Value| json!({"clusterApi": settings}));
    // Only the Secret's credentials can make Machines now.
    cluster.kubectl(&["delete", "rolebinding", "burstline-machines"]).await;
    let typo = with(json!({"kubeconfigSecret": "manager", "bootstrapTemplate": {"name": "absent"}}));
    let types = [
        cloud.vm_type("typo", json!({"pricePerHour": 1, "provider": typo})),
        cloud.vm_type("good", json!({"provider": with(json!({"kubeconfigSecret": "manager"}))})),
    ];
    cluster.apply(&types).await;
    cloud.revive();
    cluster.apply(&[job("remote", 2, "2s", "15s", json!({}))]).await;
    assert_eq!(cluster.finished("remote").await["state"], "Completed");
    let ready = cluster.get(&format!("{TYPES}/typo")).await["status"]["conditions"][0].take();
    assert!(ready["reason"] == "Misconfigured" && text(&ready["message"]).contains("\"absent\" not found"), "{ready}");
    cluster.assert_all_released().await;
    assert_eq!(cluster.kubectl(&["get", "testmachines,testconfigs", "-o", "name"]).await, "");
}
