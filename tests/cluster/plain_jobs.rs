//! `batch/v1` Jobs with our `managedBy`, beside the same Jobs under Kubernetes' own controller.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::manifests::{asking, behaving, merged};
use crate::support::*;

pub const PLAIN: &str = "/apis/batch/v1/namespaces/default/jobs";
const OURS: &str = "burstline.dev/controller";

fn plain(name: &str, spec: Value) -> Value {
    let spec = merged(merged(asking(1.0), json!({"template": {"spec": {"restartPolicy": "Never"}}})), spec);
    json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": name}, "spec": spec})
}

pub fn ours(name: &str, annotations: Value, spec: Value) -> Value {
    merged(plain(name, spec), json!({"metadata": {"annotations": annotations}, "spec": {"managedBy": OURS}}))
}

pub fn holds(status: &Value, kind: &str) -> bool {
    status["conditions"]
        .as_array()
        .into_iter()
        .flatten()
        .any(|found| found["type"] == kind && found["status"] == "True")
}

/// What the test does with a running pod, in the kubelet's place or an administrator's.
#[derive(Clone, Copy)]
enum Play {
    Exit(i32),
    Stay,
    Evict,
    Delete,
    Restarts(u32),
}
use Play::*;

/// By the pod's index, and by how many pods that index has had before.
type Script = fn(u32, usize) -> Play;

async fn play(cluster: &Cluster, pod: &Value, play: Play) {
    let name = text(&pod["metadata"]["name"]);
    let container = |restarts: u32, state: Value| json!([{"name": "task", "image": "none", "imageID": "", "ready": false, "restartCount": restarts, "state": state}]);
    let ended = |code: i32| container(0, json!({"terminated": {"exitCode": code}}));
    let status = match play {
        Stay => return,
        Delete => return cluster.delete(PODS, name).await,
        Exit(code) => {
            json!({"phase": if code == 0 { "Succeeded" } else { "Failed" }, "containerStatuses": ended(code)})
        }
        Evict => {
            let conditions = json!([{"type": "DisruptionTarget", "status": "True"}]);
            json!({"phase": "Failed", "reason": "Evicted", "conditions": conditions, "containerStatuses": ended(137)})
        }
        Restarts(times) => json!({"containerStatuses": container(times, json!({"running": {}}))}),
    };
    cluster.patch(PODS, &format!("{name}/status"), json!({"status": status})).await;
}

/// Runs the Job to its end, and returns all of that which must not depend on its controller.
async fn outcome(cluster: &Cluster, name: &str, spec: Value, script: Script) -> Value {
    let created = cluster.call("POST", PLAIN, plain(name, merged(behaving("outcome", "manual"), spec))).await.unwrap();
    let status = async || cluster.get(&format!("{PLAIN}/{name}")).await["status"].take();
    let selector = format!("labelSelector=job-name%3D{name}&fieldSelector=status.phase%3DRunning");
    let running = async || cluster.list(&format!("{PODS}?{selector}")).await;
    let width = number(&created["spec"]["parallelism"]).min(created["spec"]["completions"].as_f64().unwrap_or(9.0));
    let suspend = async |to: bool| cluster.patch(PLAIN, name, json!({"spec": {"suspend": to}})).await;
    let is_theirs = created["spec"]["managedBy"].is_null() && created["spec"]["suspend"] == true;
    let times = if is_theirs && cluster.lacks(32, "way to resume its own Jobs twice beside JobManagedBy").await {
        1
    } else {
        2
    };
    for _ in (0..times).filter(|_| created["spec"]["suspend"] == true) {
        suspend(true).await;
        let has_no_pods = async || cluster.list(&format!("{PODS}?labelSelector=job-name%3D{name}")).await.is_empty();
        eventually("the suspension", async || holds(&status().await, "Suspended") && has_no_pods().await).await;
        // Unlike a kubelet, KWOK deletes by name alone, and more than once. That could hit the next pod of the name.
        pause(3.0).await;
        suspend(false).await;
        eventually("the resumption", async || number(&status().await["active"]) == width).await;
    }
    // So that the same pods are cut short, whichever controller is quicker.
    let has_begun = async || running().await.len() >= width as usize || holds(&status().await, "Failed");
    eventually("the first pods", has_begun).await;
    let (mut tries, mut played, mut shape) = (BTreeMap::<u32, usize>::new(), BTreeSet::new(), Value::Null);
    let mut status = until(name, async || {
        for pod in running().await.iter().filter(|pod| played.insert(pod["metadata"]["uid"].to_string())) {
            let index = text(&pod["metadata"]["annotations"]["batch.kubernetes.io/job-completion-index"]).parse();
            let (index, labels) = (index.unwrap_or(0), pod["metadata"]["labels"].as_object().unwrap());
            let labels: Vec<_> = labels.keys().filter(|key| !key.starts_with("burstline.dev/")).collect();
            let (spec, owner) = (&pod["spec"], &pod["metadata"]["ownerReferences"][0]);
            let variable = &spec["containers"][0]["env"][0]["name"];
            shape = json!([labels, owner["kind"], spec["restartPolicy"], spec["hostname"].is_string(), variable]);
            let tried = tries.entry(index).or_default();
            play(cluster, pod, script(index, std::mem::replace(tried, *tried + 1))).await;
        }
        pause(0.5).await;
        Some(status().await).filter(|status| holds(status, "Complete") || holds(status, "Failed"))
    })
    .await;
    let conditions = status["conditions"].as_array().unwrap().iter();
    let conditions: BTreeSet<_> =
        conditions.map(|it| format!("{} {} {}", it["type"], it["status"], it["reason"])).collect();
    let counts = ["active", "ready", "terminating", "succeeded", "failed"].map(|count| number(&status[count]));
    let times = ["startTime", "completionTime"].map(|time| status[time].is_string());
    let lists = ["completedIndexes", "failedIndexes"].map(|list| status[list].take());
    // On a slow machine the timer may end a Job before any pod has run.
    let shape = created["spec"]["activeDeadlineSeconds"].is_null().then_some(shape);
    json!({"conditions": conditions, "counts": counts, "times": times, "lists": lists, "pods": shape})
}

/// From Kubernetes' page on Jobs, and the behaviours that its end-to-end tests check.
fn cases() -> Vec<(&'static str, Value, Script, &'static str)> {
    let indexed = |spec| merged(json!({"completionMode": "Indexed", "completions": 3, "parallelism": 3}), spec);
    let on = |rule: Value| json!({"podFailurePolicy": {"rules": [rule]}});
    let on_42 = |action| on(json!({"action": action, "onExitCodes": {"operator": "In", "values": [42]}}));
    let per_index = |limit: u32, spec| indexed(merged(json!({"backoffLimitPerIndex": limit}), spec));
    let succeeding = |rule: Value| indexed(json!({"successPolicy": {"rules": [rule]}}));
    let on_failure = json!({"backoffLimit": 2, "template": {"spec": {"restartPolicy": "OnFailure"}}});
    let ignoring = on(json!({"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]}));
    let evicted_once: Script = |_, tried| if tried == 0 { Evict } else { Exit(0) };
    let second_fails: Script = |index, _| Exit(if index == 1 { 42 } else { 0 });
    let second_ends: Script = |index, _| if index == 1 { Exit(0) } else { Stay };
    let first_fails: Script = |index, _| if index == 0 { Exit(42) } else { Stay };
    vec![
        ("one", json!({}), |_, _| Exit(0), "CompletionsReached"),
        ("none", json!({"completions": 0}), |_, _| Stay, "CompletionsReached"),
        ("counted", json!({"completions": 5, "parallelism": 2}), |_, _| Exit(0), "CompletionsReached"),
        ("flaky", json!({"completions": 2}), |_, tried| Exit(i32::from(tried == 1)), "CompletionsReached"),
        ("queue", json!({"parallelism": 3}), |_, _| Exit(0), "CompletionsReached"),
        ("indexed", indexed(json!({"completions": 5})), |_, _| Exit(0), "CompletionsReached"),
        ("limit", json!({"backoffLimit": 1}), |_, _| Exit(1), "BackoffLimitExceeded"),
        ("in-order", indexed(json!({"parallelism": 1, "backoffLimit": 1})), second_fails, "BackoffLimitExceeded"),
        ("restarts", on_failure, |_, _| Restarts(2), "BackoffLimitExceeded"),
        ("evicted", json!({"backoffLimit": 0}), evicted_once, "BackoffLimitExceeded"),
        ("deleted", json!({}), |_, tried| if tried == 0 { Delete } else { Exit(0) }, "CompletionsReached"),
        ("ignored", merged(json!({"backoffLimit": 0}), ignoring), evicted_once, "CompletionsReached"),
        ("per-index", per_index(1, json!({})), second_fails, "FailedIndexes"),
        ("most", per_index(0, json!({"maxFailedIndexes": 0})), first_fails, "MaxFailedIndexesExceeded"),
        ("fail-job", indexed(on_42("FailJob")), first_fails, "PodFailurePolicy"),
        ("fail-index", per_index(5, on_42("FailIndex")), second_fails, "FailedIndexes"),
        ("leader", succeeding(json!({"succeededIndexes": "1"})), second_ends, "SuccessPolicy"),
        ("any", succeeding(json!({"succeededCount": 1})), second_ends, "SuccessPolicy"),
        ("timer", indexed(json!({"activeDeadlineSeconds": 20})), |_, _| Stay, "DeadlineExceeded"),
        ("suspended", indexed(json!({"suspend": true})), |_, _| Exit(0), "JobResumed"),
    ]
}

#[tokio::test]
async fn a_job_ends_under_burstline_as_it_does_under_kubernetes() {
    let cluster = Cluster::with(&[node("a", 64), node("b", 64)]).await;
    let controller = cluster.controller(&[]).await;
    let compare = async |(name, spec, script, reason): (&str, Value, Script, &str)| {
        let (their_name, our_spec) = (format!("their-{name}"), merged(spec.clone(), json!({"managedBy": OURS})));
        let (theirs, ours) =
            tokio::join!(outcome(&cluster, &their_name, spec, script), outcome(&cluster, name, our_spec, script));
        if ours == theirs && ours.to_string().contains(reason) {
            return None;
        }
        Some(format!("{theirs}\n{ours}\n{}\n", cluster.burstline(&["status", name]).await))
    };
    let differences: String =
        futures::future::join_all(cases().into_iter().map(compare)).await.into_iter().flatten().collect();
    assert!(differences.is_empty(), "{differences}");
    assert!(!controller.log().contains("cannot write the status"), "{}", controller.log());
    let records = cluster.kubectl(&["get", "jobrecords"]).await;
    assert!(records.lines().count() == cases().len() + 1 && !records.contains("their-"), "{records}");
}

#[tokio::test]
async fn an_indexed_job_bursts_and_is_on_time_through_a_kill() {
    let cluster = Cluster::with(&[node("own", 4), vm_type("small", json!({}))]).await;
    let controller = cluster.controller(&[]).await;
    let terms =
        json!({"burstline.dev/deadline": "120s", "burstline.dev/runtime": "10s", "burstline.dev/max-cost": "5"});
    let job = ours("wide", terms, json!({"completionMode": "Indexed", "completions": 80, "parallelism": 80}));
    let quote = stdout(cluster.run("burstline", &["plan", "-f", "-"], &job.to_string()).await);
    assert!(quote.contains("80 tasks"), "{quote}");
    cluster.apply(&[job]).await;
    cluster.running_pods(5).await;
    assert!(controller.metrics().await.contains("job_name=\"wide\""));
    drop(controller);
    let controller = cluster.controller(&[]).await;
    cluster.kubectl(&["wait", "--for", "condition=Complete", "--timeout", "4m", "job/wide"]).await;

    let job = cluster.get(&format!("{PLAIN}/wide")).await;
    let status = &job["status"];
    assert!(time(&status["completionTime"]) - time(&job["metadata"]["creationTimestamp"]) <= 120.0, "{status:#}");
    assert_eq!((&status["succeeded"], &status["completedIndexes"]), (&json!(80), &json!("0-79")));
    cluster.seen.assert_each_ran_once("wide", 80);
    cluster.assert_all_released().await;
    let (bill, shown) = (cluster.seen.bill(), cluster.burstline_json(&["status", "wide"]).await["jobs"][0].take());
    assert!(bill > 0.0 && shown["kind"] == "Job" && shown["conditions"][0]["reason"] == "FinishedOnTime", "{shown:#}");
    assert_close(number(&cluster.burstline_json(&["cost"]).await["total"]), bill);
    eventually("the metric", async || (controller.metric("burstline_rent_cost_total").await - bill).abs() < 1e-6).await;
}

#[tokio::test]
async fn a_cron_job_records_its_success_and_a_job_that_cannot_run_says_why() {
    let cluster = Cluster::with(&[node("own", 4)]).await;
    let _controller = cluster.controller(&[]).await;
    let next = ours("", json!({"burstline.dev/deadline": "1m"}), json!({"ttlSecondsAfterFinished": 5}));
    let template = json!({"metadata": {"annotations": next["metadata"]["annotations"]}, "spec": next["spec"]});
    let spec = json!({"schedule": "* * * * *", "jobTemplate": template});
    let cron = json!({"apiVersion": "batch/v1", "kind": "CronJob", "metadata": {"name": "often"}, "spec": spec});
    let typo = ours("typo", json!({"burstline.dev/deadline": "soon"}), json!({}));
    let pinned = ours("pinned", json!({}), json!({"template": {"spec": {"nodeName": "own"}}}));
    cluster.apply(&[cron, typo, pinned]).await;

    cluster.kubectl(&["wait", "--for", "condition=Failed", "--timeout", "4m", "job/pinned"]).await;
    assert!(cluster.get(&format!("{PLAIN}/pinned")).await["status"].to_string().contains("nodeName"));
    cluster.await_event("InvalidAnnotation").await;
    assert!(cluster.kubectl(&["describe", "job/typo"]).await.contains("burstline.dev/deadline \"soon\""));
    assert_eq!(cluster.seen.pods("typo").len(), 0);
    cluster.kubectl(&["annotate", "--overwrite", "job/typo", "burstline.dev/deadline=1h"]).await;
    cluster.kubectl(&["wait", "--for", "condition=Complete", "--timeout", "4m", "job/typo"]).await;

    let path = "/apis/batch/v1/namespaces/default/cronjobs/often";
    eventually("a success", async || cluster.get(path).await["status"]["lastSuccessfulTime"].is_string()).await;
    eventually("the TTL", async || !cluster.kubectl(&["get", "jobs,jobrecords"]).await.contains("often")).await;
}

#[tokio::test]
async fn a_job_that_orphans_its_dependents_leaves_no_record_even_while_the_controller_is_away() {
    let cluster = Cluster::with(&[node("own", 4)]).await;
    let controller = cluster.controller(&[]).await;
    let records = async || cluster.list("/apis/burstline.dev/v1alpha1/jobrecords").await;
    cluster.apply(&["first", "second", "third"].map(|name| ours(name, json!({}), json!({})))).await;
    eventually("the records", async || records().await.len() == 3).await;
    // This is how a client library deletes a Job by default.
    cluster.delete(PLAIN, "first").await;
    eventually("the first record to go", async || records().await.len() == 2).await;
    drop(controller);
    cluster.kubectl(&["delete", "job", "second", "--cascade=orphan"]).await;
    let _controller = cluster.controller(&[]).await;
    eventually("the second record to go", async || records().await.len() == 1).await;
    assert_eq!(records().await[0]["spec"]["job"], "third");
}

#[tokio::test]
async fn a_job_whose_managed_by_is_dropped_is_warned_of_and_on_old_clusters_refused() {
    let cluster = Cluster::with(&[node("own", 4)]).await;
    let _controller = cluster.controller(&[]).await;
    let terms = json!({"burstline.dev/deadline": "1h"});
    let dropped = merged(plain("dropped", json!({})), json!({"metadata": {"annotations": terms}}));
    cluster.apply(std::slice::from_ref(&dropped)).await;
    cluster.await_event("NotManaged").await;

    let chart =
        ["template", "burstline", "charts/burstline", "--set", "image.repository=none", "--kube-version", "1.31.4"];
    let policy = stdout(cluster.run("helm", &[&chart[..], &["-s", "templates/managed-by.yaml"]].concat(), "").await);
    stdout(cluster.run("kubectl", &["apply", "-f", "-"], &policy).await);
    let (path, again) = (format!("{PLAIN}?dryRun=All"), merged(dropped, json!({"metadata": {"name": "again"}})));
    let refusal = until("the policy", async || cluster.call("POST", &path, again.clone()).await.err()).await;
    assert!(refusal.to_string().contains("feature gate JobManagedBy"), "{refusal}");
    let gate = json!({"template": {"spec": {"schedulingGates": [{"name": "burstline.dev/planned"}]}}});
    let of_a_tool = merged(plain("tool", json!({})), json!({"metadata": {"annotations": terms}, "spec": gate}));
    cluster.apply(&[ours("kept", terms, json!({})), plain("other", json!({})), of_a_tool]).await;
}
