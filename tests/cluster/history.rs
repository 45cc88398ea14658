//! Jobs' rows, and the bills that are made from them.

use crate::plain_jobs::ours;
use crate::support::manifests::{behaving, merged};
use crate::support::*;

fn labelled(job: Value, project: &str) -> Value {
    merged(job, json!({"metadata": {"labels": {"project": project}}}))
}

fn sums(answer: &Value, key: &str) -> Vec<(String, f64)> {
    answer["items"].as_array().unwrap().iter().map(|item| (text(&item[key]).into(), number(&item["cost"]))).collect()
}

#[tokio::test]
async fn costs_by_label_add_up_to_the_ledger_through_a_deletion_a_ttl_and_a_kill() {
    let cluster = Cluster::with(&[vm_type("small", json!({"allocatable": {"cpu": 1}}))]).await;
    let flags = ["--store", &cluster.allow_store().await];
    let controller = cluster.controller(&flags).await;
    let terms = json!({"burstline.dev/deadline": "35s", "burstline.dev/runtime": "15s"});
    cluster
        .apply(&[
            labelled(job("deleted", 1, "15s", "35s", behaving("runtime", "1h")), "atlas"),
            labelled(ours("expired", terms, json!({"ttlSecondsAfterFinished": 0})), "atlas"),
            labelled(job("kept", 1, "15s", "35s", json!({})), "borealis"),
        ])
        .await;
    cluster.status_when("deleted", |status| number(&status["cost"]) > 0.0 && status["active"] == 1).await;
    // A pod that was still gated at the kill would stay so until the garbage collector has discovered its job's kind.
    let running = format!("{PODS}?labelSelector=burstline.dev/job%3Ddeleted&fieldSelector=status.phase%3DRunning");
    eventually("its pod to run", async || !cluster.list(&running).await.is_empty()).await;
    drop(controller);
    cluster.delete(JOBS, "deleted").await;
    let controller = cluster.controller(&flags).await;
    cluster.finished("kept").await;
    eventually("the Job to expire", async || {
        cluster.kubectl(&["get", "jobs,jobrecords", "-o", "name"]).await.is_empty()
    })
    .await;
    cluster.assert_all_released().await;
    drop(controller);
    let controller = cluster.controller(&flags).await;

    let charges = Vec::from_iter(
        cluster.seen.vms().into_iter().flat_map(|vm| vm["status"]["charges"].as_array().unwrap().clone()),
    );
    let charged = |job: &str| charges.iter().filter(|it| it["job"] == job).map(|it| number(&it["cost"])).sum::<f64>();
    let (ledger, month) = {
        let by_month = cluster.burstline_json(&["cost", "--by", "month"]).await;
        (number(&by_month["total"]), sums(&by_month, "month").remove(0))
    };
    assert!(["deleted", "expired", "kept"].iter().all(|job| charged(job) > 0.0), "{charges:?}");
    let by_label = cluster.burstline_json(&["cost", "--by", "label=project"]).await;
    let [(atlas, first), (borealis, second)] = &sums(&by_label, "label")[..] else { panic!("{by_label}") };
    assert_eq!((&**atlas, &**borealis, &by_label["unattributed"]), ("atlas", "borealis", &json!(0.0)));
    assert_close(*first, charged("deleted") + charged("expired"));
    assert_close(first + second, ledger);
    assert_close(number(&cluster.burstline_json(&["cost", "--month", &month.0]).await["total"]), month.1);
    assert_close(
        number(&cluster.burstline_json(&["cost", "--by", "vm-type", "-l", "project=atlas"]).await["total"]),
        *first,
    );
    assert_eq!(cluster.burstline_json(&["cost", "--month", "2001-01"]).await["items"], json!([]));

    let rows = cluster.burstline_json(&["history", "-l", "project=atlas", "--since", "1h"]).await;
    let row = |name: &str| rows.as_array().unwrap().iter().find(|row| row["name"] == name).unwrap();
    assert_eq!(
        (&row("deleted")["outcome"], &row("expired")["kind"], &row("expired")["succeeded"]),
        (&json!("Deleted"), &json!("Job"), &json!(1))
    );
    assert_close(number(&row("expired")["vmHours"]) * 3.6, charged("expired"));
    assert!(
        (14.0..30.0).contains(&(number(&row("expired")["rentedCoreHours"]) * 3600.0))
            && row("expired")["ownCoreHours"] == 0.0,
        "{rows:#}"
    );
    let bill = cluster.burstline(&["history", "deleted"]).await;
    assert!(
        bill.contains("it had 1 tasks left") && bill.contains("Own nodes were running 0") && bill.contains("small"),
        "{bill}"
    );

    // A label that comes after a job's end still reaches its row, which keeps its rent.
    cluster.kubectl(&["label", "bot", "kept", "late=yes"]).await;
    let relabelled = until("the label", async || {
        Some(cluster.burstline_json(&["history", "-l", "late"]).await[0].take()).filter(Value::is_object)
    })
    .await;
    assert_close(number(&relabelled["rent"][0]["cost"]), charged("kept"));

    // Without the store, what the deleted jobs cost is a line of its own.
    drop(controller);
    let _controller = cluster.controller(&[]).await;
    let bare = cluster.burstline_json(&["cost"]).await;
    assert_close(number(&bare["total"]), charged("kept"));
    assert_close(number(&bare["unattributed"]), *first);
    let sheet = cluster.burstline(&["cost", "--by", "label=project", "-o", "csv"]).await;
    assert!(sheet.starts_with("label,cost\nborealis,0.") && sheet.contains("\n(no known job),0."), "{sheet}");
    assert!(cluster.burstline(&["cost"]).await.ends_with(&format!("Total: {ledger:.4}\n")));
}

#[tokio::test]
async fn a_job_that_ended_late_says_so_and_keeps_the_cause() {
    let cluster = Cluster::with(&[node("own", 1), vm_type("small", json!({}))]).await;
    let _controller = cluster.controller(&["--store", &cluster.allow_store().await]).await;
    let broken = job("broken", 1, "1ms", "1h", merged(behaving("outcome", "fail"), json!({"backoffLimitPerTask": 0})));
    cluster
        .apply(&[
            job("poor", 8, "4s", "25s", json!({"maxCost": 0.0001})),
            job("easy", 1, "1ms", "1h", json!({})),
            broken,
        ])
        .await;
    let status = cluster.finished("poor").await;
    assert!(
        status["state"] == "Completed" && text(&status["lateCause"]).starts_with("OverBudget: Its maxCost"),
        "{status:#}"
    );
    for job in ["easy", "broken"] {
        cluster.finished(job).await;
    }
    let table = cluster.kubectl(&["get", "bot"]).await;
    assert_eq!(
        Vec::from_iter(table.lines().filter_map(|line| line.split_whitespace().last())),
        ["OUTCOME", "Failed", "OnTime", "Late"]
    );
    assert!(cluster.burstline(&["status", "poor"]).await.contains("The cause was OverBudget"));
    for (flag, name) in [("--late", "poor"), ("--failed", "broken")] {
        let rows = cluster.burstline_json(&["history", flag]).await;
        assert!(rows.as_array().unwrap().len() == 1 && rows[0]["name"] == name, "{rows:#}");
    }
    assert!(cluster.burstline(&["history", "poor"]).await.contains("Why late    OverBudget"));
    assert_eq!(cluster.burstline_json(&["history", "--since", "2999-01-01"]).await, json!([]));
}
