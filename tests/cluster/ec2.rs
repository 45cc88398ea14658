//! EC2's own ways of failing, through the real SDK.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::support::*;

#[tokio::test]
async fn throttling_a_full_subnet_a_lost_reply_and_late_visibility_make_one_vm() {
    let cloud = Cloud::new(Provider::Ec2).await;
    let (cluster, moto) = (&cloud.cluster, cloud.moto.as_ref().unwrap());
    {
        let mut script = moto.script.lock().unwrap();
        script.launches = ["RequestLimitExceeded", "InsufficientInstanceCapacity", "lost"].into();
        script.invisible_for = Duration::from_secs(20);
    }
    let settings = json!({"ec2": {"market": "Spot", "visibilityLag": null, "tags": {"team": "a&b"}}});
    cluster
        .apply(&[cloud.vm_type("spot", json!({"provider": settings, "maxVms": 1, "billing": {"minimum": "1s"}}))])
        .await;
    cloud.revive();
    cluster.apply(&[job("short", 1, "1s", "10s", json!({}))]).await;
    cluster.finished("short").await;
    // The release begins while the instance is not listed, which must not be taken for gone.
    cluster.assert_all_released().await;
    assert_eq!((moto.instances_ever().await.len(), moto.instances().await.len()), (1, 0));

    let script = moto.script.lock().unwrap();
    let uses = |subnet: &String| script.requests.iter().filter(|request| request.contains(subnet)).count();
    assert_eq!(moto.subnets.iter().map(uses).collect::<Vec<_>>(), [2, 2]);
    assert_eq!(script.requests[2], script.requests[3], "a retry must repeat the token and every parameter");
    for part in [
        "SpotInstanceType=one-time",
        "InstanceInitiatedShutdownBehavior=terminate",
        "Value=a%26b",
        "ResourceType=volume",
    ] {
        assert!(script.requests[3].contains(part), "{part}: {}", script.requests[3]);
    }
    for part in ["DisableApi", "MetadataOptions"] {
        assert!(!script.requests[3].contains(part), "{part}: {}", script.requests[3]);
    }
    assert!(script.later_pages > 0);
}

#[tokio::test]
async fn a_refused_launch_costs_nothing_and_its_type_says_why() {
    let cloud = Cloud::new(Provider::Ec2).await;
    let (cluster, moto) = (&cloud.cluster, cloud.moto.as_ref().unwrap());
    moto.script.lock().unwrap().launches =
        ["VcpuLimitExceeded", "UnauthorizedOperation", "EncryptedVolumesNotSupported"].into();
    moto.script.lock().unwrap().full_subnets = moto.subnets.clone();
    let types = [("a", "QuotaExceeded"), ("b", "Denied"), ("c", "Misconfigured"), ("d", "NoCapacity")];
    let priced = (1..).zip(types).map(|(price, (name, _))| cloud.vm_type(name, json!({"pricePerHour": price})));
    cluster.apply(&priced.collect::<Vec<_>>()).await;
    cloud.revive();
    cluster.apply(&[job("unlucky", 1, "1h", "70m", json!({}))]).await;
    for (name, reason) in types {
        eventually(reason, async || {
            cluster.get(&format!("{TYPES}/{name}")).await["status"]["conditions"][0]["reason"] == reason
        })
        .await;
    }
    cluster.assert_all_released().await;
    assert_eq!((cluster.seen.bill(), moto.instances_ever().await.len()), (0.0, 0));
}

#[tokio::test]
async fn an_awkward_template_works_under_the_least_policy_and_leaves_no_volume_under_the_full_one() {
    let cloud = Cloud::new(Provider::Ec2).await;
    let (cluster, moto) = (&cloud.cluster, cloud.moto.as_ref().unwrap());
    let awkward = json!({"ec2": {"launchTemplate": {"name": "awkward"}}});
    cluster.apply(&[cloud.vm_type("awkward", json!({"provider": awkward, "billing": {"minimum": "1s"}}))]).await;
    // Returns the last launch's parameters.
    let burst = async |name: &str| {
        cloud.revive();
        cluster.apply(&[job(name, 1, "1s", "10s", json!({}))]).await;
        cluster.finished(name).await;
        cluster.assert_all_released().await;
        cloud.saboteur.hold(None);
        assert_eq!(moto.instances().await.len(), 0);
        moto.script.lock().unwrap().requests.pop().unwrap()
    };

    moto.script.lock().unwrap().allowed = Some(vec!["DescribeInstances", "RunInstances", "TerminateInstances"]);
    let launch = burst("least").await;
    assert!(launch.contains("MetadataOptions.HttpTokens=required"), "{launch}");
    assert!(!moto.unattached_volumes().await.is_empty());

    let [_, install, record] = moto.instances_ever().await.remove(0);
    let mut others = BTreeSet::new();
    for tags in [
        json!({"Name": "a persistent volume"}),
        json!({"burstline.dev/install": "another", "burstline.dev/vm-uid": record}),
        json!({"burstline.dev/install": install, "burstline.dev/vm-uid": "restored-from-a-backup"}),
    ] {
        others.insert(moto.plant_volume(&tags).await);
    }
    moto.script.lock().unwrap().allowed = None;
    let launch = burst("full").await;
    assert!(launch.contains("HttpTokens=optional") && launch.contains("HttpPutResponseHopLimit=3"), "{launch}");
    // A new leader sweeps at once.
    cloud.revive();
    eventually("the sweep", async || moto.unattached_volumes().await.is_subset(&others)).await;
    assert_eq!(moto.unattached_volumes().await, others);
}

#[tokio::test]
async fn a_spot_template_is_refused_for_an_on_demand_type_even_if_it_may_not_be_read() {
    let cloud = Cloud::new(Provider::Ec2).await;
    let (cluster, moto) = (&cloud.cluster, cloud.moto.as_ref().unwrap());
    let least = vec!["DescribeInstances", "RunInstances", "TerminateInstances"];
    for (name, allowed) in [("read", None), ("unread", Some(least))] {
        moto.script.lock().unwrap().allowed = allowed.clone();
        let spec = json!({"maxVms": 1, "provider": {"ec2": {"launchTemplate": {"name": "spot"}}}});
        cluster.apply(&[cloud.vm_type(name, spec), job(name, 1, "1h", "65m", json!({}))]).await;
        cloud.revive();
        eventually("the refusal", async || {
            let ready = cluster.get(&format!("{TYPES}/{name}")).await["status"]["conditions"][0].clone();
            text(&ready["message"]).contains("the launch template asks for spot")
        })
        .await;
        cluster.delete(JOBS, name).await;
        cluster.delete(TYPES, name).await;
        cluster.assert_all_released().await;
        cloud.saboteur.hold(None);
        assert_eq!((moto.instances_ever().await.is_empty(), moto.instances().await.len()), (allowed.is_none(), 0));
    }
}

#[tokio::test]
async fn an_instance_that_goes_straight_to_terminated_gives_its_type_the_reason() {
    let cloud = Cloud::new(Provider::Ec2).await;
    let (cluster, moto) = (&cloud.cluster, cloud.moto.as_ref().unwrap());
    moto.script.lock().unwrap().launches = ["dies"; 9].into();
    moto.script.lock().unwrap().state_reason = Some(["Client.VolumeLimitExceeded", "Volume limit exceeded"]);
    cluster.apply(&[cloud.vm_type("doomed", json!({})), job("unlucky", 1, "1h", "70m", json!({}))]).await;
    cloud.revive();
    let ready = until("a failure", async || {
        let ready = cluster.get(&format!("{TYPES}/doomed")).await["status"]["conditions"][0].clone();
        (ready["status"] == "False").then_some(ready)
    });
    let ready = ready.await;
    assert!(text(&ready["message"]).contains("Client.VolumeLimitExceeded: Volume limit exceeded"), "{ready}");
}

#[tokio::test]
async fn the_manuals_policy_keeps_another_clouds_controller_from_deleting_rented_nodes() {
    let cluster = Cluster::bare().await;
    let mut blocks = include_str!("../../docs/catalog.md").split("```").filter_map(|block| block.strip_prefix("yaml"));
    let policy = blocks.find(|block| block.contains("ValidatingAdmissionPolicy")).unwrap();
    stdout(cluster.run("kubectl", &["apply", "-f", "-"], policy).await);
    let (theirs, ours) = (
        "system:serviceaccount:kube-system:cloud-controller-manager",
        "system:serviceaccount:burstline-system:burstline",
    );
    let grant =
        ["create", "clusterrolebinding", "both", "--clusterrole=cluster-admin", "--user", theirs, "--user", ours];
    cluster.kubectl(&grant).await;
    cluster.apply(&[node("own", 1), manifests::rented(node("rented", 1))]).await;
    let delete = async |user: &str, node: &str| {
        cluster.run("kubectl", &["delete", "node", node, "--dry-run=server", "--as", user], "").await
    };
    eventually("the policy", async || {
        String::from_utf8_lossy(&delete(theirs, "rented").await.stderr).contains("Burstline rents this Node")
    })
    .await;
    stdout(delete(theirs, "own").await);
    stdout(delete(ours, "rented").await);
}
