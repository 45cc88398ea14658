//! Quotes by the controller. Their tasks take minutes, so nothing changes while a test looks.

use futures::future::join_all;

use crate::plain_jobs::ours;
use crate::store::user;
use crate::support::manifests::merged;
use crate::support::*;

const MINUTE: f64 = 60.0;

fn of(namespace: &str, object: Value) -> Value {
    merged(object, json!({"metadata": {"namespace": namespace}}))
}

struct Editor<'a> {
    cluster: &'a Cluster,
    kubeconfig: String,
}

impl<'a> Editor<'a> {
    /// It has only the role `edit` in the new namespace `red`, on an install that has no store.
    async fn of(cluster: &'a Cluster) -> Self {
        let chart =
            ["template", "burstline", "charts/burstline", "-n", "burstline-system", "--set=image.repository=none"];
        let parts = ["--show-only=templates/user-roles.yaml", "--show-only=templates/port.yaml"];
        let roles = stdout(cluster.run("helm", &[&chart[..], &parts].concat(), "").await);
        stdout(cluster.run("kubectl", &["apply", "-f", "-"], &roles).await);
        cluster.kubectl(&["create", "namespace", "red"]).await;
        let editor = Self { cluster, kubeconfig: user(cluster, "red", "edit").await };
        eventually("the roles to be joined", async || editor.can(&["create", "quoterequests"]).await).await;
        editor
    }

    async fn can(&self, what: &[&str]) -> bool {
        let args = [&["auth", "can-i", "--kubeconfig", &self.kubeconfig], what].concat();
        self.cluster.run("kubectl", &args, "").await.status.success()
    }

    /// It gives the exit status, standard output and standard error.
    async fn run(&self, args: &[&str], input: &Value) -> (i32, String, String) {
        let args = [&["--kubeconfig", &self.kubeconfig], args].concat();
        let output = self.cluster.run("burstline", &args, &input.to_string()).await;
        let [out, error] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        (output.status.code().unwrap(), out, error)
    }

    async fn json(&self, args: &[&str], input: &Value, status: i32) -> Value {
        let said = self.run(&[args, &["-o", "json"]].concat(), input).await;
        assert!(said.0 == status && said.2.is_empty(), "{said:?}");
        serde_json::from_str(&said.1).unwrap()
    }

    async fn quote(&self, job: &Value, status: i32) -> Value {
        self.json(&["plan", "-f", "-"], job, status).await
    }
}

/// It gives the task numbers of a schedule, sorted.
fn tasks_in(schedule: &str) -> Vec<u32> {
    let rows = schedule.lines().filter(|row| row.starts_with("task,"));
    let mut tasks = Vec::from_iter(rows.map(|row| row.split(',').nth(2).unwrap().parse().unwrap()));
    tasks.sort_unstable();
    tasks
}

#[tokio::test]
async fn an_editors_quote_counts_an_hour_of_another_teams_work_and_names_none_of_it() {
    let cluster = Cluster::with(&[node("own", 4)]).await;
    let (editor, port) = (Editor::of(&cluster).await, free_port());
    let flags = ["--store-listen", &format!("127.0.0.1:{port}"), "--launcher-image", "launcher"];
    let controller = cluster.controller(&flags).await;
    let mine = job("mine", 4, "10m", "6h", json!({}));
    let finish = |quote: &Value| number(&quote["byJob"][0]["finishSeconds"]) / MINUTE;
    let alone = editor.quote(&mine, 0).await;
    assert!((10.0..12.0).contains(&finish(&alone)) && alone["countsOtherJobs"] == true, "{alone:#}");

    cluster.kubectl(&["create", "namespace", "hidden-team"]).await;
    cluster.kubectl(&["wait", "--for=create", "--timeout=4m", "-n", "hidden-team", "serviceaccount/default"]).await;
    cluster.apply(&[of("hidden-team", job("hidden-job", 24, "10m", "2h", json!({})))]).await;
    cluster
        .kubectl(&["wait", "--for=jsonpath={.status.active}=4", "--timeout=4m", "-n", "hidden-team", "bot/hidden-job"])
        .await;
    let plain = ours(
        "mine",
        json!({"burstline.dev/deadline": "6h", "burstline.dev/runtime": "10m"}),
        json!({"completions": 4, "parallelism": 4}),
    );
    for manifest in [&mine, &plain] {
        let quote = editor.quote(manifest, 0).await;
        assert!((60.0..90.0).contains(&finish(&quote)) && quote["cost"] == 0.0 && quote["tasks"] == 4, "{quote:#}");
    }
    let files = ["plan.csv", "plan.html"].map(|name| cluster.folder.path().join(name).display().to_string());
    let with_files = ["plan", "-f", "-", "--schedule", &files[0], "--report", &files[1]];
    let said = editor.run(&with_files, &mine).await;
    let [schedule, report] = files.each_ref().map(|path| std::fs::read_to_string(path).unwrap());
    assert_eq!(tasks_in(&schedule), [0, 1, 2, 3]);
    assert!(said.0 == 0 && !format!("{said:?}{schedule}{report}").contains("hidden"), "{said:?}");

    // Tasks that are planned in chains, in bands or in pods are still listed once each.
    let varied = Vec::from_iter((0..100).map(|at| json!({"count": 300, "runtime": format!("{}ms", 1000 + at)})));
    for spec in [json!({"tasks": varied}), json!({"tasks": varied, "tasksPerPod": 70})] {
        let container = json!({"name": "task", "image": "none", "command": ["true"]});
        let spec = merged(spec, json!({"template": {"spec": {"containers": [container]}}}));
        let said = editor.run(&with_files[..5], &job("many", 0, "", "2d", spec)).await;
        assert!(said.0 == 0 && said.2.is_empty(), "{said:?}");
        assert!(tasks_in(&std::fs::read_to_string(&files[0]).unwrap()) == Vec::from_iter(0..30_000));
    }

    // Those who ask at once take turns, and the quote is what the job's status then says.
    let quotes = join_all((0..4).map(|_| editor.quote(&mine, 0))).await;
    let quoted_at = jiff::Timestamp::now().as_second() as f64;
    let submit = ["submit", "mine", "--count=4", "--image=none", "--deadline=6h", "--runtime=10m"];
    let said = editor.run(&submit, &Value::Null).await;
    assert!(said.1.starts_with("Quote: 4 tasks, done in 1h") && said.2.is_empty(), "{said:?}");
    let path = "/apis/burstline.dev/v1alpha1/namespaces/red/bagoftasksjobs/mine";
    let projected = until("a plan", async || {
        Some(cluster.get(path).await["status"]["projectedFinish"].take()).filter(Value::is_string)
    })
    .await;
    assert!(
        quotes.iter().all(|quote| (finish(quote) - (time(&projected) - quoted_at) / MINUTE).abs() < 5.0),
        "{projected} {quotes:#?}"
    );
    let said = editor.run(&["status", "mine"], &Value::Null).await.1;
    assert!(said.contains("behind the work of another namespace") && said.contains("should start in"), "{said}");
    assert!(!said.contains("hidden"), "{said}");
    // A job that is there already is not counted twice.
    assert!(finish(&editor.quote(&mine, 0).await) < finish(&quotes[0]) + 5.0);

    for args in [&["plan", "-f", "-", "-n", "hidden-team"][..], &["deadlines", "hidden-job", "-n", "hidden-team"]] {
        let said = editor.run(args, &mine).await;
        assert!(said.0 == 1 && said.1.is_empty() && said.2.contains("takes the role edit"), "{said:?}");
    }
    assert!(editor.run(&["deadlines", "hidden-job"], &Value::Null).await.2.contains("red has no unfinished job"));
    assert!(
        editor.can(&["create", "services/burstline-store:http", "--subresource=proxy", "-n", "burstline-system"]).await
    );
    assert!(!editor.can(&["list", "nodes"]).await);
    assert_eq!(cluster.list("/apis/burstline.dev/v1alpha1/quoterequests").await, [Value::Null; 0]);

    // This is the SHA-256 of `abc`.
    let hash = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    let request = |kind: &str, name: &str| {
        of(
            "red",
            json!({"apiVersion": "burstline.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": {"secretHash": hash}}),
        )
    };
    cluster.apply(&[request("QuoteRequest", "quotes"), request("StoreRequest", "logs")]).await;
    let too_many = job("mine", 600_000, "1s", "1h", json!({}));
    for (namespace, name, secret, jobs, outcome) in [
        ("red", "quotes", "abc", vec![&mine], 200),
        ("red", "quotes", hash, vec![&mine], 403),
        ("red", "logs", "abc", vec![&mine], 403),
        ("hidden-team", "quotes", "abc", vec![&mine], 403),
        ("red", "quotes", "abc", vec![&mine; 101], 400),
        ("red", "quotes", "abc", vec![&too_many; 2], 400),
        ("red", "quotes", "abc", vec![&job("mine", 1, "soon", "1h", json!({}))], 400),
    ] {
        let ticket = json!({"namespace": namespace, "name": name, "secret": secret}).to_string();
        let body = Value::from_iter(jobs.into_iter().map(|job| json!({"Bag": job}))).to_string().into_bytes();
        let post = axum::http::Request::post("/v1/quote").header("burstline-ticket", ticket).body(body).unwrap();
        match http_client(port).request_text(post).await {
            Ok(answer) => assert!(outcome == 200 && !answer.contains("hidden"), "{answer}"),
            Err(kube::Error::Api(status)) => assert_eq!(status.code, outcome, "{status:?}"),
            Err(error) => panic!("{error}"),
        }
    }

    drop(controller);
    let local = cluster.run("burstline", &["plan", "-f", "-", "-o", "json"], &mine.to_string()).await;
    assert!(String::from_utf8_lossy(&local.stderr).contains("does not count the cluster's other jobs"), "{local:?}");
    let local: Value = serde_json::from_str(&stdout(local)).unwrap();
    assert!(finish(&local) < 12.0 && local["countsOtherJobs"] == false, "{local:#}");
}

#[tokio::test]
async fn the_leader_tells_an_editor_what_caps_and_other_deadlines_come_to() {
    let budget = |name: &str, team: &str| {
        let spec = json!({"perMonth": 20, "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": team}}});
        json!({"apiVersion": "burstline.dev/v1alpha1", "kind": "RentBudget", "metadata": {"name": name}, "spec": spec})
    };
    let objects = [node("own", 4), vm_type("small", json!({})), budget("ours", "red"), budget("hidden", "blue")];
    let cluster = Cluster::with(&objects).await;
    let (editor, standby) = (Editor::of(&cluster).await, free_port());
    let _leader = cluster.controller(&["--leader-elect", "true"]).await;
    let _standby =
        cluster.controller(&["--leader-elect", "true", "--store-listen", &format!("127.0.0.1:{standby}")]).await;
    let refusal = call(&http_client(standby), "POST", "/v1/quote", json!([])).await;
    assert!(matches!(&refusal, Err(kube::Error::Api(status)) if status.code == 409), "{refusal:?}");

    // The own cores would need four hours.
    let bag = |deadline: &str, spec: Value| job("bag", 96, "10m", deadline, spec);
    let free = editor.quote(&bag("2h", json!({})), 0).await;
    let local = stdout(
        cluster
            .run("burstline", &["plan", "--local", "-f", "-", "-o", "json"], &bag("2h", json!({})).to_string())
            .await,
    );
    assert_eq!(free["cost"], serde_json::from_str::<Value>(&local).unwrap()["cost"]);
    assert!(number(&free["cost"]) > 7.0 && free["byJob"][0]["cappedCost"] == free["cost"], "{free:#}");
    assert!(free["byBudget"][0]["name"] == "ours" && !free.to_string().contains("hidden"), "{free:#}");
    let capped = editor.quote(&bag("2h", json!({"maxCost": 2})), 3).await["byJob"][0].take();
    assert!(
        capped["reason"] == "OverBudget" && capped["cost"] == free["cost"] && capped["onTime"] == true,
        "{capped:#}"
    );
    assert!(
        number(&capped["cappedCost"]) <= 2.0 && number(&capped["cappedFinishSeconds"]) > 180.0 * MINUTE,
        "{capped:#}"
    );
    let larger = editor.quote(&job("bag", 300, "10m", "2h", json!({})), 3).await["byJob"][0].take();
    assert!(
        text(&larger["message"]).contains("The RentBudget ours") && number(&larger["cappedCost"]) <= 20.0,
        "{larger:#}"
    );

    let check = |mut listed: Value| {
        let rows: Vec<Value> = serde_json::from_value(listed["deadlines"].take()).unwrap();
        let others = Vec::from_iter(rows.iter().filter(|row| row["given"] == false));
        let hours = |row: &Value| number(&row["deadlineSeconds"]) / 60.0 / MINUTE;
        let (first, last) = (others[0], others[others.len() - 1]);
        assert!(
            others.len() >= 3 && others.len() + 1 == rows.len() && rows.iter().all(|row| row["onTime"] == true),
            "{rows:#?}"
        );
        assert!(
            others.is_sorted_by(|a, b| hours(a) < hours(b) && number(&a["cost"]) > number(&b["cost"])),
            "{rows:#?}"
        );
        assert!(hours(first) < 1.0 && (4.0..=6.0).contains(&hours(last)) && last["cost"] == 0.0, "{rows:#?}");
        assert!(first["overCap"] == true && last["overCap"] == false, "{rows:#?}");
    };
    let patient = bag("9h", json!({"maxCost": 2}));
    check(editor.json(&["deadlines", "-f", "-"], &patient, 0).await);
    cluster.apply(&[of("red", patient)]).await;
    cluster.kubectl(&["wait", "--for=jsonpath={.status.active}=4", "--timeout=4m", "-n", "red", "bot/bag"]).await;
    check(editor.json(&["deadlines", "bag"], &Value::Null, 0).await);
    let table = editor.run(&["deadlines", "bag"], &Value::Null).await.1;
    assert!(["as soon as possible", "free", "the job's deadline"].iter().all(|words| table.contains(words)), "{table}");

    // Both cannot be on the own cores by then, so this is not free, whichever of them pays.
    let second = job("second", 160, "10m", "8h", json!({}));
    cluster
        .patch("/apis/burstline.dev/v1alpha1/namespaces/red/bagoftasksjobs", "bag", json!({"spec": {"maxCost": null}}))
        .await;
    cluster
        .kubectl(&["wait", "--for=jsonpath={.status.observedGeneration}=2", "--timeout=4m", "-n", "red", "bot/bag"])
        .await;
    let rows = editor.json(&["deadlines", "-f", "-"], &second, 0).await["deadlines"].take();
    let whole = |row: &Value| number(&row["cost"]) + number(&row["costToOtherJobs"]);
    let is_right = |row: &Value| (whole(row) == 0.0) == (number(&row["deadlineSeconds"]) > 600.0 * MINUTE);
    assert!(rows.as_array().unwrap().iter().all(is_right), "{rows:#}");
    assert_eq!(cluster.seen.vms(), [Value::Null; 0]);
}

#[tokio::test]
async fn a_quote_counts_on_a_backlog_that_gives_way_and_waits_for_a_predecessor() {
    let cluster = Cluster::with(&[node("own", 4)]).await;
    let _controller = cluster.controller(&[]).await;
    cluster.apply(&[job("backlog", 4, "6h", "9d", json!({}))]).await;
    cluster.status_when("backlog", |status| status["active"] == 4).await;
    let quote = async |job: Value| {
        let output = cluster.run("burstline", &["plan", "-f", "-", "-o", "json"], &job.to_string()).await;
        let quote: Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
        (
            number(&quote["byJob"][0]["finishSeconds"]) / MINUTE,
            output.status.code(),
            String::from_utf8(output.stderr).unwrap(),
        )
    };
    let urgent = |spec: Value| job("urgent", 4, "10m", "1h", spec);
    let said = quote(urgent(json!({}))).await;
    assert!(said.0 > 300.0 && said.1 == Some(3), "{said:?}");

    cluster.patch(JOBS, "backlog", json!({"spec": {"preemptible": true}})).await;
    cluster.status_when("backlog", |status| status["observedGeneration"] == 2).await;
    let said = quote(urgent(json!({}))).await;
    assert!((10.0..60.0).contains(&said.0) && said.1 == Some(0) && said.2.is_empty(), "{said:?}");
    let said = quote(job("next", 4, "10m", "9d", json!({"after": ["backlog"]}))).await;
    assert!((360.0..400.0).contains(&said.0) && said.1 == Some(0) && said.2.is_empty(), "{said:?}");
    let said = quote(urgent(json!({"after": ["nobody"]}))).await;
    assert!(
        said.0 < 60.0 && said.2.lines().count() == 1 && said.2.contains("nobody, which has not been submitted"),
        "{said:?}"
    );
    let said = quote(urgent(json!({"after": ["urgent"]}))).await;
    assert!(said.1 == Some(1) && said.2.contains("comes after itself"), "{said:?}");
    // A quote stops nothing.
    assert_eq!(cluster.seen.pods("backlog").len(), 4);
    assert_eq!(cluster.status("backlog").await["preempted"], Value::Null);
}
