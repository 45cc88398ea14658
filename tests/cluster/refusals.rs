//! Bad resources are refused, and a job that cannot run says why and rents nothing.

use crate::support::manifests::{asking, behaving};
use crate::support::*;

#[tokio::test]
async fn the_api_server_refuses_bad_resources_and_says_how_to_mend_them() {
    let cluster = Cluster::with(&[
        job("live", 1, "1.5h", "1d12h", asking(0.5)),
        vm_type("half", json!({"allocatable": {"cpu": 1.5}})),
    ])
    .await;
    let with = |spec: Value| job("bad", 1, "1s", "1h", spec);
    let pod = |spec: Value| with(json!({"template": {"spec": spec}}));
    let typed = |spec: Value| vm_type("bad", spec);
    for (collection, object, advice) in [
        (JOBS, job("bad", 0, "1s", "1h", json!({})), "must be at least 1"),
        (JOBS, job("bad", 1, "10 minutes", "1h", json!({})), "such as 90s"),
        (JOBS, job("bad", 1, "0s", "1h", json!({})), "positive duration"),
        (JOBS, job("bad", 1, "99999d", "1h", json!({})), "at most 10 years"),
        (JOBS, job("bad", 1, "1s", "-1h", json!({})), "RFC 3339"),
        (JOBS, job("bad", 1, "1s", "2030-02-30T00:00:00Z", json!({})), "RFC 3339"),
        (JOBS, job(&"n".repeat(64), 1, "1s", "1h", json!({})), "63 characters"),
        (JOBS, with(json!({"tasks": []})), "must have a group"),
        (JOBS, with(json!({"tasks": [{"count": 1_000_000, "runtime": "1s"}, {"runtime": "1s"}]})), "split the job"),
        (JOBS, with(json!({"maxCost": -1})), "0 or more"),
        (JOBS, with(json!({"whenLate": "Panic"})), "Continue"),
        (JOBS, pod(json!({"restartPolicy": "Always"})), "backoffLimitPerTask"),
        (JOBS, pod(json!({"nodeName": "own"})), "nodeSelector"),
        (
            JOBS,
            pod(json!({"containers": [{"name": "task", "resources": {"requests": {"memory": "4GB"}}}]})),
            "requests.memory",
        ),
        (TYPES, typed(json!({"maxVms": null})), "maxVms: Required"),
        (TYPES, typed(json!({"namespaceSelector": null})), "namespaceSelector: Required"),
        (TYPES, typed(json!({"provider": {}})), "exactly one"),
        (TYPES, typed(json!({"speed": 0})), "ordinary core"),
        (TYPES, typed(json!({"billing": {"increment": "0s"}})), "positive duration"),
    ] {
        let refusal = cluster.call("POST", collection, object.clone()).await.expect_err(advice).to_string();
        assert!(refusal.contains(advice), "{object}: {refusal}");
    }
    let edit = cluster.call("PATCH", &format!("{JOBS}/live"), json!({"spec": {"tasks": [{"runtime": "1s"}]}})).await;
    assert!(edit.unwrap_err().to_string().contains("make a new job"));
    let spec = cluster.get(&format!("{JOBS}/live")).await["spec"].take();
    assert_eq!(
        json!([spec["backoffLimitPerTask"], spec["whenLate"], spec["template"]["spec"]["restartPolicy"]]),
        json!([3, "Continue", "Never"])
    );
    eventually("the docs", async || {
        cluster.run("kubectl", &["explain", "bot.spec.maxCost"], "").await.status.success()
    })
    .await;
    assert!(cluster.kubectl(&["explain", "bot.spec.maxCost"]).await.contains("own nodes"));
}

#[tokio::test]
async fn jobs_that_cannot_run_say_why_rent_nothing_and_hold_up_no_other() {
    let policy = json!({
        "matchConstraints": {"resourceRules": [{"apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE", "UPDATE"], "resources": ["pods"]}]},
        "validations": [
            {"expression": "object.metadata.labels['burstline.dev/job'] != 'refused'", "message": "no such pods here"},
            {"expression": "object.metadata.labels['burstline.dev/job'] != 'unpinnable' || oldObject == null", "message": "no patches here"},
        ],
    });
    let admission = |kind: &str, spec: Value| json!({"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": {"name": "no"}, "spec": spec});
    let binding =
        admission("ValidatingAdmissionPolicyBinding", json!({"policyName": "no", "validationActions": ["Deny"]}));
    let cluster = Cluster::with(&[
        admission("ValidatingAdmissionPolicy", policy),
        binding,
        node("own", 8),
        vm_type("small", json!({})),
    ])
    .await;
    let _controller = cluster.controller(&[]).await;
    let mut refused = asking(1.0)["template"].take();
    refused["metadata"] = json!({"name": "trial", "labels": {"burstline.dev/job": "refused"}});
    eventually("the policy to take effect", async || {
        let answer = cluster.call("POST", &format!("{PODS}?dryRun=All"), refused.clone()).await;
        answer.is_err_and(|refusal| refusal.to_string().contains("no such pods here"))
    })
    .await;
    let no_volume = json!({"template": {"spec": {"volumes": [{"name": "data", "persistentVolumeClaim": {"claimName": "absent"}}]}}});
    cluster
        .apply(&[
            job("refused", 500, "10s", "40s", json!({})),
            job("wide", 500, "10s", "40s", asking(16.0)),
            job("unpinnable", 1, "1s", "1h", json!({})),
            job("unpullable", 1, "1s", "1h", behaving("outcome", "unpullable")),
            job("unschedulable", 1, "1s", "1h", no_volume),
            job("fine", 4, "1s", "1h", json!({})),
        ])
        .await;
    for (job, reason, cause) in [
        ("refused", "PodRefused", "no such pods here"),
        ("wide", "NothingFits", "check their requests"),
        ("unpinnable", "PodRefused", "no patches here"),
        ("unpullable", "ImagePullFailed", "no such image"),
        ("unschedulable", "Unschedulable", "absent"),
    ] {
        let message = cluster.await_state(job, reason).await;
        assert!(message.contains(cause), "{job}: {message}");
        cluster.await_event(reason).await;
    }
    cluster.assert_on_time("fine").await;
    assert!(cluster.seen.vms().is_empty());
    assert!(cluster.burstline(&["status"]).await.contains("wide: No node or VM type can run its tasks"));
}

#[tokio::test]
async fn a_quota_stops_the_renting_until_it_is_lifted() {
    let quota = json!({"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "few"}, "spec": {"hard": {"pods": "2"}}});
    let (cluster, quotas) = (
        Cluster::with(&[node("own", 2), vm_type("small", json!({})), quota]).await,
        "/api/v1/namespaces/default/resourcequotas",
    );
    eventually("the quota", async || cluster.list(quotas).await[0]["status"]["used"].is_object()).await;
    let _controller = cluster.controller(&[]).await;
    cluster.apply(&[job("held", 6, "1h", "62m", json!({}))]).await;
    assert!(cluster.await_state("held", "QuotaExceeded").await.contains("few"));
    pause(6.0).await;
    assert_eq!(cluster.seen.vms().len(), 0);
    cluster.delete(quotas, "few").await;
    cluster.running_pods(6).await;
}

#[tokio::test]
async fn pods_that_every_kubelet_turns_down_stop_the_renting() {
    let cluster = Cluster::with(&[vm_type("small", json!({"maxVms": 1}))]).await;
    let _controller = cluster.controller(&[]).await;
    cluster.apply(&[job("forbidden", 4, "1h", "62m", behaving("outcome", "rejected"))]).await;
    assert!(cluster.await_state("forbidden", "PodCannotStart").await.contains("SysctlForbidden"));
    cluster.assert_all_released().await;
    pause(3.0).await;
    assert_eq!(cluster.seen.vms().len(), 1);
}
