//! Deadlines by the clock, sweeps, and cancelling and waiting.

use crate::plain_jobs::{PLAIN, holds, ours};
use crate::support::manifests::merged;
use crate::support::*;

fn words(command: &str) -> Vec<&str> {
    command.split(' ').collect()
}

#[tokio::test]
async fn a_time_of_day_counts_from_a_cron_jobs_schedule_and_needs_its_zone() {
    let cluster = Cluster::with(&[node("own", 4)]).await;
    let _controller = cluster.controller(&[]).await;
    for unclear in ["08:00", "08:00 Mon", "25:00 UTC"] {
        let refusal = cluster.call("POST", JOBS, job("bad", 1, "1s", unclear, json!({}))).await.unwrap_err();
        assert!(refusal.to_string().contains("08:00 Europe/London"), "{unclear}: {refusal}");
    }
    let scheduled = "batch.kubernetes.io/cronjob-scheduled-timestamp";
    let terms = json!({"burstline.dev/deadline": "Mon 08:00 Europe/London", scheduled: "2030-03-29T22:00:00Z"});
    cluster
        .apply(&[
            ours("nightly", terms, json!({})),
            job("bag", 1, "1ms", "08:00 Sat America/Port-au-Prince", json!({})),
        ])
        .await;
    cluster.burstline(&["wait", "nightly"]).await;
    assert_eq!(cluster.burstline_json(&["status", "nightly"]).await["jobs"][0]["deadline"], "2030-04-01T07:00:00Z");
    assert_eq!(cluster.finished("bag").await["state"], "Completed");

    let mut submit = cluster.command("burstline");
    submit.args(words("submit mine --image none --count 1 --deadline 8:30")).env("TZ", "Asia/Kolkata");
    stdout(output(submit, String::new()).await);
    let status = cluster.finished("mine").await;
    assert!(text(&status["deadline"]).ends_with("T03:00:00Z"), "{status:#}");
    assert!(time(&status["deadline"]) - time(&status["finishTime"]) <= 86_400.0, "{status:#}");
}

#[tokio::test]
async fn a_sweep_is_cancelled_and_exactly_its_rest_is_run_again() {
    let cluster = Cluster::with(&[merged(node("own", 2), json!({"metadata": {"labels": {"disk": "ssd"}}}))]).await;
    let _controller = cluster.controller(&[]).await;
    let submit = "submit sweep --table - --image none --deadline 9h --runtime 1h -l project=atlas --workload tuning \
        --node-selector disk=ssd --service-account default --env-from-secret keys -- train --rate={rate} {model}";
    stdout(cluster.run("burstline", &words(submit), "Rate;Model\r\n0.10;$(HOME)\r\n;\r\n2;\"a;b\"\r\n3;c\r\n").await);
    let pods = cluster.running_pods(2).await;
    let (spec, container) = (&pods[0]["spec"], &pods[0]["spec"]["containers"][0]);
    assert_eq!((&container["command"], &container["args"]), (&json!(["train"]), &json!(["--rate=0.10", "$$(HOME)"])));
    assert_eq!(
        (&container["envFrom"][0]["secretRef"]["name"], &spec["nodeSelector"]["disk"]),
        (&json!("keys"), &json!("ssd"))
    );
    cluster
        .patch(
            PODS,
            &format!("{}/status", text(&pods[0]["metadata"]["name"])),
            json!({"status": {"phase": "Succeeded"}}),
        )
        .await;
    cluster.status_when("sweep", |status| status["succeeded"] == 1).await;

    let (waited, said) =
        tokio::join!(cluster.run("burstline", &["wait", "sweep"], ""), cluster.burstline(&["cancel", "sweep"]));
    assert_eq!((waited.status.code(), &*said), (Some(1), "sweep is cancelled, with 1 of 3 tasks done.\n"));
    assert_eq!(cluster.status("sweep").await["outcome"], "Cancelled");
    assert!(cluster.call("PATCH", &format!("{JOBS}/sweep"), json!({"spec": {"cancel": null}})).await.is_err());
    cluster.burstline(&["retry", "sweep", "--unfinished"]).await;
    let again = cluster.get(&format!("{JOBS}/sweep-retry-1")).await;
    let rest = again["spec"]["tasks"].as_array().unwrap().iter().map(|group| json!([group["indexes"], group["args"]]));
    assert_eq!(Value::from_iter(rest), json!([["1", ["--rate=2", "a;b"]], ["2", ["--rate=3", "c"]]]));
    assert_eq!(again["metadata"]["labels"], json!({"project": "atlas", "burstline.dev/workload": "tuning"}));
    cluster.status_when("sweep-retry-1", |status| status["active"] == 2).await;

    cluster.apply(&[ours("plain", json!({"burstline.dev/runtime": "1h"}), json!({}))]).await;
    assert!(cluster.burstline(&["cancel", "plain"]).await.contains("is cancelled"));
    eventually("the Job to fail", async || holds(&cluster.get(&format!("{PLAIN}/plain")).await["status"], "Failed"))
        .await;
    let refusal = cluster.run("burstline", &["retry", "plain"], "").await;
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("is a plain Job"), "{refusal:?}");
}

#[tokio::test]
async fn wait_and_watch_see_the_end_of_jobs_that_are_deleted_at_once() {
    let cluster = Cluster::with(&[node("own", 16)]).await;
    let _controller = cluster.controller(&[]).await;
    let (expiring, names) = (json!({"ttlSecondsAfterFinished": 0}), ["a", "b", "c", "d", "e", "f"]);
    let jobs = names.map(|name| match name {
        "a" | "b" => job(name, 1, "1h", "9h", expiring.clone()),
        _ => ours(name, json!({"burstline.dev/runtime": "1h"}), expiring.clone()),
    });
    cluster.apply(&jobs).await;
    let pods = cluster.running_pods(6).await;
    let follow = async |name: &str| {
        let (watch, wait) = (["status", name, "--watch"], ["wait", name]);
        let (watched, waited) = tokio::join!(cluster.burstline(&watch), cluster.burstline(&wait));
        assert!(watched.contains("Completed") && waited.contains("succeeded"), "{watched}{waited}");
    };
    let end = async {
        // Each command must have found its job before that ends.
        let watches = async || cluster.kubectl(&["get", "--raw", "/metrics"]).await;
        let is_ours = |line: &&str| {
            line.starts_with("apiserver_longrunning_requests")
                && line.contains("burstline.dev")
                && line.contains("scope=\"resource\"")
        };
        let count = |metrics: String| {
            metrics
                .lines()
                .filter(is_ours)
                .map(|line| line.rsplit(' ').next().unwrap().parse::<u32>().unwrap())
                .sum::<u32>()
        };
        eventually("the commands to watch", async || count(watches().await) >= 12).await;
        for pod in &pods {
            cluster
                .patch(
                    PODS,
                    &format!("{}/status", text(&pod["metadata"]["name"])),
                    json!({"status": {"phase": "Succeeded"}}),
                )
                .await;
        }
    };
    tokio::join!(futures::future::join_all(names.map(follow)), end);
    eventually("the jobs to go", async || cluster.list(JOBS).await.is_empty() && cluster.list(PLAIN).await.is_empty())
        .await;
}
