//! EC2's own ways of failing, through the real SDK.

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
    assert!(script.later_pages > 0);
}

#[tokio::test]
async fn a_refused_launch_costs_nothing_and_its_type_says_why() {
    let cloud = Cloud::new(Provider::Ec2).await;
    let (cluster, moto) = (&cloud.cluster, cloud.moto.as_ref().unwrap());
    moto.script.lock().unwrap().launches = ["VcpuLimitExceeded", "UnauthorizedOperation"].into();
    moto.script.lock().unwrap().full_subnets = moto.subnets.clone();
    let types = [("a", "QuotaExceeded"), ("b", "Denied"), ("c", "NoCapacity")];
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
