//! Jobs that come after others.

use crate::plain_jobs::ours;
use crate::support::manifests::{behaving, merged};
use crate::support::*;

#[tokio::test]
async fn map_leaves_reduce_its_time_and_both_are_on_time() {
    let cluster = Cluster::with(&[node("own", 4), vm_type("small", json!({"bootTime": "3s"}))]).await;
    let controller = cluster.controller(&[]).await;
    cluster
        .apply(&[job("map", 52, "10s", "150s", json!({})), job("reduce", 1, "40s", "150s", json!({"after": ["map"]}))])
        .await;
    let waiting = cluster.await_state("reduce", "OnTrack").await;
    assert!(waiting.contains("It waits for map to succeed."), "{waiting}");
    for name in ["map", "reduce"] {
        cluster.assert_on_time(name).await;
    }
    // The one time is rounded down to a second, and the other up.
    let began = time(&cluster.seen.pods("reduce")[0]["metadata"]["creationTimestamp"]);
    assert!(began + 1.0 >= time(&cluster.status("map").await["finishTime"]));
    // Twelve tasks are too many for the own node, and VMs for all 52 would cost 0.16.
    let bill = cluster.assert_bill_adds_up(&controller).await;
    assert!((0.02..0.16).contains(&bill), "{bill}");
}

#[tokio::test]
async fn a_job_says_what_keeps_it_from_its_turn_and_remembers_a_predecessor_that_is_gone() {
    let cluster = Cluster::with(&[node("own", 1), vm_type("small", json!({}))]).await;
    let controller = cluster.controller(&[]).await;
    let after = |name: &str, others: &[&str]| job(name, 40, "10s", "60s", json!({"after": others}));
    let broken = merged(behaving("outcome", "fail"), json!({"backoffLimitPerTask": 0}));
    let plain = ours("plain", json!({"burstline.dev/after": "brief, last", "burstline.dev/runtime": "1ms"}), json!({}));
    cluster
        .apply(&[
            job("broken", 1, "1ms", "1h", broken),
            after("second", &["broken"]),
            after("third", &["second"]),
            after("hen", &["egg"]),
            after("egg", &["hen"]),
            after("lonely", &["nobody"]),
            plain,
        ])
        .await;
    for (name, state, words) in [
        ("second", "PredecessorFailed", "broken, which ended with TasksFailed"),
        ("third", "PredecessorFailed", "broken"),
        ("hen", "PredecessorCycle", "egg"),
        ("egg", "PredecessorCycle", "hen"),
        ("lonely", "PredecessorMissing", "nobody"),
    ] {
        let message = cluster.await_state(name, state).await;
        assert!(message.contains(words) && cluster.status(name).await["waiting"] == 40, "{name}: {message}");
    }
    let refusal = cluster.call("POST", JOBS, after("bad", &["other/map"])).await.unwrap_err();
    assert!(refusal.to_string().contains("spec.after[0]"), "{refusal}");

    cluster.apply(&[job("brief", 1, "1ms", "1h", json!({"ttlSecondsAfterFinished": 0}))]).await;
    eventually("brief to go", async || cluster.list(JOBS).await.iter().all(|job| job["metadata"]["name"] != "brief"))
        .await;
    drop(controller);
    let _controller = cluster.controller(&[]).await;
    let plain = async || cluster.burstline_json(&["status", "plain"]).await["jobs"][0].take();
    eventually("it to wait for last", async || {
        plain().await["conditions"][0]["message"].to_string().contains("after last")
    })
    .await;
    let submit = "submit last --image none --count 1 --runtime 1ms --deadline 1h";
    cluster.burstline(&Vec::from_iter(submit.split(' '))).await;
    cluster.burstline(&["wait", "plain"]).await;
    assert_eq!(cluster.seen.vms(), [Value::Null; 0]);
}
