//! Tasks' logs and results, in a folder and in a real S3 server. KWOK's tasks all print one line.

use std::path::Path;

use crate::plain_jobs::{PLAIN, ours};
use crate::support::manifests::{behaving, merged};
use crate::support::s3::S3;
use crate::support::*;

const LINE: &str = "No container ran: this task was simulated.\n";

async fn tasks(cluster: &Cluster, job: &str) -> Vec<Value> {
    serde_json::from_value(cluster.burstline_json(&["tasks", job]).await).unwrap()
}

/// Nothing but the store knows of the job afterwards.
async fn forget(cluster: &Cluster, job: &str) {
    cluster.kubectl(&["delete", "bot", job]).await;
    cluster.kubectl(&["delete", "pods", "-l", &format!("burstline.dev/job={job}")]).await;
}

async fn assert_all_kept(cluster: &Cluster, job: &str, count: usize) -> Vec<Value> {
    let all = tasks(cluster, job).await;
    assert_eq!(Vec::from_iter(all.iter().map(|it| number(&it["task"]) as usize)), Vec::from_iter(0..count));
    assert!(
        all.iter().all(|it| it["state"] == "Succeeded"
            && it["exitCode"] == 0
            && time(&it["finished"]) >= time(&it["started"]))
    );
    assert_eq!(cluster.burstline(&["logs", job]).await, LINE.repeat(count));
    all
}

#[tokio::test]
async fn all_results_of_a_bag_that_burst_outlive_its_vms_its_pods_and_a_kill() {
    let cluster = Cluster::with(&[node("own", 4), vm_type("small", json!({}))]).await;
    let flags = ["--store", &cluster.allow_store().await];
    let controller = cluster.controller(&flags).await;
    let items = Vec::from_iter((0..60).map(|at| format!("=cmd|'{at}', \"x\"")));
    cluster.apply(&[job("bag", 0, "", "45s", json!({"tasks": [{"items": items, "runtime": "4s"}]}))]).await;
    cluster.status_when("bag", |status| number(&status["succeeded"]) >= 20.0).await;
    drop(controller);
    let _controller = cluster.controller(&flags).await;
    cluster.finished("bag").await;
    cluster.assert_all_released().await;
    forget(&cluster, "bag").await;

    let all = assert_all_kept(&cluster, "bag", 60).await;
    assert_eq!(Vec::from_iter(all.iter().map(|it| text(&it["item"]))), items);
    let on_vms = all.iter().filter(|it| it["vmType"] == "small" && text(&it["host"]).starts_with("small-")).count();
    assert!(on_vms > 0 && on_vms + all.iter().filter(|it| it["host"] == "own").count() == 60, "{all:#?}");
    let sheet = cluster.burstline(&["tasks", "bag", "-o", "csv"]).await;
    let row = csv::Reader::from_reader(sheet.as_bytes()).records().nth(7).unwrap().unwrap();
    assert_eq!((&row[0], &row[1], &row[2]), ("7", "'=cmd|'7', \"x\"", "Succeeded"));
    assert_eq!(cluster.burstline(&["logs", "bag", "59", "--prefix"]).await, format!("[59] {LINE}"));
    assert_eq!(cluster.list("/apis/burstline.dev/v1alpha1/storerequests").await, [Value::Null; 0]);
}

#[tokio::test]
async fn failed_and_waiting_tasks_are_shown_and_without_a_store_the_commands_say_how_to_get_one() {
    let cluster = Cluster::with(&[node("own", 4)]).await;
    let controller = cluster.controller(&[]).await;
    cluster.apply(&[job("before", 12, "1ms", "1h", json!({}))]).await;
    cluster.finished("before").await;
    eventually("its pods to go", async || cluster.list(PODS).await.len() == 3).await;
    for (args, code) in
        [(&["logs", "before", "0"][..], 1), (&["tasks", "before"], 0), (&["history"], 1), (&["logs", "none"], 1)]
    {
        let output = cluster.run("burstline", args, "").await;
        assert!(
            output.status.code() == Some(code) && String::from_utf8_lossy(&output.stderr).contains("--store URL"),
            "{output:?}"
        );
    }
    let kept = cluster.list(PODS).await.remove(0);
    assert_eq!(
        cluster.burstline(&["logs", "before", text(&kept["metadata"]["labels"]["burstline.dev/task"])]).await,
        LINE
    );
    drop(controller);

    let _controller = cluster.controller(&["--store", &cluster.allow_store().await]).await;
    let failing = |spec| merged(behaving("outcome", "fail"), spec);
    let plain = ours("plain", json!({}), json!({"completions": 3, "parallelism": 3, "ttlSecondsAfterFinished": 0}));
    let slow = job("slow", 3, "1h", "9h", json!({"maxParallel": 1}));
    cluster.apply(&[job("bad", 2, "1ms", "1h", failing(json!({"backoffLimitPerTask": 1}))), plain, slow]).await;
    cluster.finished("bad").await;
    assert!(
        tasks(&cluster, "bad")
            .await
            .iter()
            .all(|it| it["state"] == "Failed" && it["exitCode"] == 1 && it["attempts"] == 2)
    );
    let heading =
        |task: u32, attempt: u32| format!("==> task {task}, attempt {attempt} of 2: Error, exit code 1 <==\n{LINE}");
    assert_eq!(cluster.burstline(&["logs", "bad", "--failed"]).await, heading(0, 2) + &heading(1, 2));
    assert_eq!(cluster.burstline(&["logs", "bad", "1", "--all-attempts"]).await, heading(1, 1) + &heading(1, 2));
    assert!(!cluster.run("burstline", &["logs", "bad", "1", "--attempt", "3"], "").await.status.success());
    assert!(!cluster.run("burstline", &["logs", "bad", "2"], "").await.status.success());

    eventually("the Job to expire", async || cluster.list(PLAIN).await.is_empty()).await;
    eventually("its record to go", async || cluster.kubectl(&["get", "jobrecords", "-o", "name"]).await.is_empty())
        .await;
    assert_all_kept(&cluster, "plain", 3).await;
    assert_eq!(
        Vec::from_iter(tasks(&cluster, "slow").await.iter().map(|it| text(&it["state"]))),
        ["Running", "Waiting", "Waiting"]
    );
    assert_eq!(cluster.burstline_json(&["tasks", "slow", "--state", "running"]).await.as_array().unwrap().len(), 1);
    assert_eq!(cluster.burstline(&["logs", "slow", "0"]).await, LINE);
    let follower = cluster.run("burstline", &["logs", "slow", "0", "-f"], "");
    let (followed, _) = tokio::join!(follower, async {
        pause(3.0).await;
        cluster.delete(JOBS, "slow").await
    });
    assert_eq!(stdout(followed), LINE);
    eventually("the stopped task", async || {
        cluster.run("burstline", &["logs", "slow", "0"], "").await.status.success()
    })
    .await;
    assert_eq!(tasks(&cluster, "slow").await[0]["state"], "Stopped");
    // A job from before the store gets its row, and the results of the pods that it had left.
    assert_eq!(cluster.burstline_json(&["history", "before"]).await[0]["outcome"], "OnTime");
}

/// A job that needs a VM runs to its end while the store is spoiled. Once that is mended, nothing is missing.
async fn ride_out(cluster: &Cluster, controller: &Controller, name: &str, mend: impl AsyncFnOnce()) {
    let rented = json!({"template": {"spec": {"nodeSelector": {"burstline.dev/vm-type": "small"}}}});
    let (on_vm, on_own) = (format!("{name}-rented"), format!("{name}-own"));
    cluster.apply(&[job(&on_vm, 4, "1s", "25s", rented), job(&on_own, 12, "1ms", "1h", json!({}))]).await;
    for job in [&on_vm, &on_own] {
        assert_eq!(cluster.finished(job).await["state"], "Completed");
    }
    eventually("the VM's release", async || {
        cluster.list(VMS).await.iter().all(|vm| vm["status"]["phase"] == "Released")
    })
    .await;
    eventually("the store to count as down", async || controller.metrics().await.contains("burstline_store_up 0"))
        .await;
    assert_eq!(controller.metric("burstline_store_backlog").await, 16.0);
    mend().await;
    for (job, count) in [(&on_vm, 4), (&on_own, 12)] {
        cluster.status_when(job, |status| status["record"]["archive"]["isComplete"] == true).await;
        forget(cluster, job).await;
        assert_all_kept(cluster, job, count).await;
    }
    assert_eq!(controller.metric("burstline_store_losses_total").await, 0.0);
    assert_close(number(&cluster.burstline_json(&["cost"]).await["total"]), cluster.seen.bill());
}

#[tokio::test]
async fn a_folder_that_cannot_be_written_holds_up_no_task_and_no_vm() {
    let cluster = Cluster::with(&[node("own", 4), vm_type("small", json!({}))]).await;
    let store = cluster.allow_store().await;
    let (controller, folder) = (cluster.controller(&["--store", &store]).await, Path::new(&store["file://".len()..]));
    std::fs::write(folder.join("v1"), "in the way").unwrap();
    ride_out(&cluster, &controller, "blocked", async || std::fs::remove_file(folder.join("v1")).unwrap()).await;
}

#[tokio::test]
async fn an_s3_server_that_is_down_slow_or_full_holds_up_no_task_and_no_vm() {
    let Some(s3) = S3::start().await else { return };
    let mut cluster = Cluster::with(&[node("own", 4), vm_type("small", json!({}))]).await;
    let port = free_port();
    cluster.allow_store().await;
    cluster.controller_env = S3::variables(port);
    let controller = cluster.controller(&["--store", "s3://logs/a prefix"]).await;

    // Nothing listens at the controller's endpoint until this relays it to the server.
    let upstream = s3.port;
    let relay = async move {
        let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await.unwrap();
        while let Ok((mut near, _)) = listener.accept().await {
            let mut far = tokio::net::TcpStream::connect(("127.0.0.1", upstream)).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut near, &mut far).await });
        }
    };
    ride_out(&cluster, &controller, "down", async || drop(tokio::spawn(relay))).await;
    s3.signal("-STOP");
    ride_out(&cluster, &controller, "slow", async || s3.signal("-CONT")).await;
    // This is what the server does to a bucket that is over its quota.
    let quota = "fs.configure -locationPrefix=/buckets/logs/ -apply";
    s3.shell(&format!("{quota} -readOnly")).await;
    ride_out(&cluster, &controller, "full", async || drop(s3.shell(&format!("{quota} -delete")).await)).await;
}

/// Returns a kubeconfig for a new account in the namespace, which has this role there.
pub async fn user(cluster: &Cluster, namespace: &str, role: &str) -> String {
    let (account, path) =
        (format!("--serviceaccount={namespace}:{role}"), cluster.folder.path().join(format!("{namespace}-{role}")));
    cluster.kubectl(&["create", "serviceaccount", role, "-n", namespace]).await;
    cluster.kubectl(&["create", "rolebinding", role, "-n", namespace, "--clusterrole", role, &account]).await;
    std::fs::write(&path, cluster.kubeconfig_of(namespace, role).await).unwrap();
    path.display().to_string()
}

#[tokio::test]
async fn neither_of_two_users_can_read_the_others_logs_results_or_rows() {
    let (cluster, port) = (Cluster::with(&[node("own", 4)]).await, free_port());
    let flags = ["--store", &cluster.allow_store().await, "--store-listen", &format!("127.0.0.1:{port}")];
    let _controller = cluster.controller(&flags).await;
    let mut users = Vec::new();
    for (team, role) in [("red", "edit"), ("blue", "view")] {
        cluster.kubectl(&["create", "namespace", team]).await;
        users.push(user(&cluster, team, role).await);
        cluster.apply(&[merged(job(team, 2, "1ms", "1h", json!({})), json!({"metadata": {"namespace": team}}))]).await;
        cluster.kubectl(&["wait", "--for", "condition=Complete", "--timeout", "4m", "-n", team, "bot", team]).await;
        cluster.kubectl(&["delete", "bot,pods", "--all", "-n", team]).await;
    }
    let run =
        async |user: &str, args: &[&str]| cluster.run("burstline", &[&["--kubeconfig", user], args].concat(), "").await;
    for (user, own, other) in [(&users[0], "red", "blue"), (&users[1], "blue", "red")] {
        assert_eq!(stdout(run(user, &["logs", own]).await), LINE.repeat(2));
        let rows = stdout(run(user, &["history"]).await);
        assert!(rows.contains(own) && !rows.contains(other), "{rows}");
        let cost = run(user, &["cost", "-o", "json"]).await;
        assert!(String::from_utf8_lossy(&cost.stderr).contains("ledger") && !stdout(cost).contains("unattributed"));
        for args in [
            &["logs", other, "-n", other][..],
            &["tasks", other, "-n", other],
            &["history", "-n", other],
            &["history", "-A"],
            &["logs", other],
        ] {
            let output = run(user, args).await;
            assert!(!output.status.success() && output.stdout.is_empty(), "{args:?}: {output:?}");
        }
    }
    assert_eq!(cluster.burstline_json(&["history", "-A"]).await.as_array().unwrap().len(), 2);

    // Every right on Burstline's resources is not the right to read logs.
    let rule = json!({"apiGroups": ["burstline.dev"], "resources": ["*"], "verbs": ["*"]});
    cluster.apply(&[json!({"apiVersion": "rbac.authorization.k8s.io/v1", "kind": "ClusterRole", "metadata": {"name": "wide"}, "rules": [rule]})]).await;
    let output = run(&user(&cluster, "red", "wide").await, &["logs", "red"]).await;
    assert!(String::from_utf8_lossy(&output.stderr).contains("only those who may get pods/log"), "{output:?}");

    // This is the SHA-256 of `abc`.
    let hash = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    let metadata = json!({"name": "mine", "namespace": "red"});
    cluster.apply(&[json!({"apiVersion": "burstline.dev/v1alpha1", "kind": "StoreRequest", "metadata": metadata, "spec": {"secretHash": hash}})]).await;
    let ask = async |namespace: Value, name: &str, secret: &str, job: &str| {
        let ticket = json!({"namespace": namespace, "name": name, "secret": secret});
        let query = json!({"job": job, "tasks": {"start": 0, "end": 9}, "logs": "OfResult"});
        let page = call(&http_client(port), "POST", "/v1/tasks", json!({"ticket": ticket, "query": query})).await;
        page.map_or(0, |page| page["attempts"].as_array().unwrap().len())
    };
    assert_eq!(ask("red".into(), "mine", "abc", "red").await, 2);
    for (namespace, name, secret, job) in [
        (json!("red"), "mine", hash, "red"),
        (json!("blue"), "mine", "abc", "blue"),
        (json!("blue"), "../../red/storerequests/mine", "abc", "blue"),
        (json!("red"), "mine", "abc", "../blue/blue"),
        (Value::Null, "mine", "abc", "blue"),
    ] {
        assert_eq!(ask(namespace, name, secret, job).await, 0, "{name} {secret} {job}");
    }
}
