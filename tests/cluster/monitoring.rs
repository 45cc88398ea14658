//! The quickstart under a real Prometheus.

use std::collections::BTreeSet;
use std::process::Stdio;

use crate::support::*;

fn panels() -> Vec<Value> {
    let dashboard: Value = serde_json::from_str(include_str!("../../charts/burstline/files/dashboard.json")).unwrap();
    dashboard["panels"].as_array().unwrap().clone()
}

async fn query(port: u16, expression: &str) -> Vec<f64> {
    let filled = expression.replace("$__range", "1h").replace("$__rate_interval", "1m");
    let encoded: String = filled.bytes().map(|byte| format!("%{byte:02X}")).collect();
    let answer: Value =
        serde_json::from_str(&http_get(port, &format!("/api/v1/query?query={encoded}")).await.unwrap_or_default())
            .unwrap_or_default();
    let values = answer["data"]["result"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|series| text(&series["value"][1]).parse::<f64>().unwrap());
    values.filter(|value| value.is_finite()).collect()
}

#[test]
fn the_dashboards_panels_are_whole_and_do_not_overlap() {
    let (mut ids, mut cells) = (BTreeSet::new(), BTreeSet::new());
    for panel in panels() {
        assert!(
            ids.insert(panel["id"].as_u64().unwrap()) && panel["title"].is_string() && panel["description"].is_string()
        );
        assert_eq!(panel["datasource"]["uid"], "${datasource}");
        let [x, y, width, height] = ["x", "y", "w", "h"].map(|field| panel["gridPos"][field].as_u64().unwrap());
        assert!(
            x + width <= 24 && (x..x + width).all(|x| (y..y + height).all(|y| cells.insert((x, y)))),
            "{}",
            panel["title"]
        );
    }
}

#[tokio::test]
async fn the_panels_add_up_two_clusters_and_count_each_once_across_a_change_of_leader() {
    let (kind, namespace) = ("vm_type='a'", "job_namespace='lab'");
    let mut series = Vec::new();
    for (metric, labels, in_x, in_y) in [
        ("rent_cost_total", kind, "5000+1x10", "10x10"),
        ("namespace_cost_total", namespace, "5000+1x10", "10x10"),
        ("modelled_cost_at_once_total", namespace, "7000+3x10", "10+1x10"),
        ("used_core_seconds_total", "job_namespace='lab',pool='own'", "0+3600x10", "7200x10"),
        ("deadlines_total", "job_namespace='lab',outcome='kept'", "9+1x10", "0+2x10"),
        ("rent_per_hour", kind, "3x10", "4x10"),
        ("vms", "vm_type='a',phase='Running'", "1x10", "2x10"),
        ("tasks", "job_namespace='lab',state='active'", "5x10", "6x10"),
        ("job_on_track", "job_namespace='lab',job_name='nightly'", "0x10", "1x10"),
        ("budget_per_month", "budget='lab'", "100x10", "1000x10"),
        ("budget_spent", "budget='lab'", "50x10", "250x10"),
        ("budget_held", "budget='lab'", "0x10", "0x10"),
        ("budget_left", "budget='lab'", "50x10", "750x10"),
    ] {
        for (cluster, pod, values) in [("x", "old", in_x), ("x", "new", in_x), ("y", "only", in_y)] {
            let name = format!("burstline_{metric}{{cluster='{cluster}',pod='{pod}',{labels}}}");
            series.push(json!({"series": name, "values": values}));
        }
    }
    let checks = [
        ("Rent per hour", 7.0),
        ("Rent per hour by VM type", 7.0),
        ("Spend in range", 10.0),
        ("Spend in range by VM type", 10.0),
        ("Spend in range by namespace", 10.0),
        ("Total spend by namespace", 5020.0),
        ("Saved in range (model)", 40.0 - 10.0),
        ("Core-hours in range", 10.0),
        ("Deadlines in range", 30.0),
        ("Deadlines at risk", 1.0),
        ("VMs", 3.0),
        ("VMs by phase", 3.0),
        ("Tasks", 11.0),
        ("Budget used", 0.5 + 0.25),
        ("Budget left", 800.0),
    ]
    .map(|(title, sum)| {
        let panel = panels().into_iter().find(|panel| panel["title"] == title).unwrap();
        let query = format!("sum({})", text(&panel["targets"][0]["expr"]).replace("$__range", "1h"));
        json!({"expr": query, "eval_time": "10m", "exp_samples": [{"labels": "{}", "value": sum}]})
    });
    let test = json!({"tests": [{"interval": "1m", "input_series": series, "promql_expr_test": checks}]});
    let mut promtool = std::process::Command::new("promtool");
    promtool.args(["test", "rules", "/dev/stdin"]);
    stdout(output(promtool, test.to_string()).await);
}

#[tokio::test]
async fn the_dashboard_agrees_with_the_quickstarts_bill() {
    let cluster = Cluster::with(&[]).await;
    for manifest in ["nodes", "vm-type"] {
        cluster.kubectl(&["apply", "-f", &format!("examples/quickstart/{manifest}.yaml")]).await;
    }
    cluster.apply(&[crate::budgets::budget("all", 100.0, json!({}))]).await;
    let elect = ["--leader-elect", "true"];
    let (first, second) = (cluster.controller(&elect).await, cluster.controller(&elect).await);
    let targets = [first.port, second.port].map(|port| format!("127.0.0.1:{port}"));
    let scrape = json!({"job_name": "burstline", "scrape_interval": "1s", "static_configs": [{"targets": targets}]});
    let rules = format!("{ROOT}/charts/burstline/files/alerts.yaml");
    let settings = json!({"scrape_configs": [scrape], "rule_files": [rules], "global": {"evaluation_interval": "1s"}});
    let (config, port) = (cluster.folder.path().join("prometheus.json"), free_port());
    std::fs::write(&config, settings.to_string()).unwrap();
    let mut prometheus = cluster.command("prometheus");
    prometheus.arg("--config.file").arg(&config).arg("--storage.tsdb.path").arg(cluster.folder.path().join("tsdb"));
    let _prometheus = Process(
        prometheus.arg(format!("--web.listen-address=127.0.0.1:{port}")).stderr(Stdio::null()).spawn().unwrap(),
    );
    eventually("a scrape", async || query(port, "burstline_rent_cost_total").await == [0.0]).await;

    let quote = cluster.burstline_json(&["plan", "-f", "examples/quickstart/job.yaml"]).await;
    assert_eq!(quote["cost"], cluster.burstline_json(&["plan", "-f", "examples/quickstart"]).await["cost"]);
    cluster.kubectl(&["apply", "-f", "examples/quickstart/job.yaml"]).await;
    let panels_fill = async {
        let rented = "burstline_utilization_ratio{pool='rented'} > 0";
        eventually("the burst", async || query(port, rented).await.len() == 1).await;
        for panel in panels() {
            let expression = text(&panel["targets"][0]["expr"]);
            eventually(text(&panel["title"]), async || !query(port, expression).await.is_empty()).await;
        }
        stdout(cluster.run("promtool", &["check", "metrics"], &first.metrics().await).await);
    };
    let (watched, ()) = tokio::join!(cluster.burstline(&["status", "frames", "--watch"]), panels_fill);
    assert!(watched.contains("[####################]  72/72") && watched.contains("OnTrack"), "{watched}");
    cluster.assert_on_time("frames").await;
    first.signal("-TERM");
    let bill = cluster.assert_bill_adds_up(&second).await;
    for panel in panels().iter().filter(|panel| text(&panel["title"]).to_lowercase().contains("spend")) {
        let matches =
            async || (query(port, text(&panel["targets"][0]["expr"])).await.iter().sum::<f64>() - bill).abs() < 1e-6;
        eventually(text(&panel["title"]), matches).await;
    }
    let savings = async |by: &str| {
        let args = ["cost", "--savings", "--by", by, "--controller-namespace", "burstline-system"];
        cluster.burstline_json(&args).await["total"].take()
    };
    eventually("the job's usage", async || {
        let by_job = savings("job").await;
        by_job["deadlinesKept"] == 1 && savings("month").await["modelledCostAtOnce"] == by_job["modelledCostAtOnce"]
    })
    .await;
    let total = savings("namespace").await;
    assert_close(number(&total["modelledSaving"]), number(&total["modelledCostAtOnce"]) - bill);
    assert!(
        ["ownCoreHours", "rentedCoreHours", "modelledCostAtOnce"].iter().all(|it| number(&total[it]) > 0.0),
        "{total}"
    );
    let left = panels().into_iter().find(|panel| panel["title"] == "Budget left").unwrap();
    eventually("the budget's panel", async || {
        (query(port, text(&left["targets"][0]["expr"])).await.iter().sum::<f64>() + bill - 100.0).abs() < 1e-6
    })
    .await;
    let simulated = number(&cluster.burstline_json(&["simulate", "-f", "examples/quickstart"]).await["cost"]);
    // Pods that start slowly on a busy machine call for more VMs, so the bill is bounded on the stepped clock.
    assert!(0.0 < simulated && simulated <= bill + 1e-6, "simulated {simulated}, billed {bill}");

    // The first cannot begin, and the second has failed.
    let mut template = manifests::asking(1.0);
    template["template"]["spec"]["restartPolicy"] = "Never".into();
    let nightly = json!({
        "metadata": {"annotations": {"burstline.dev/deadline": "six hours"}},
        "spec": manifests::merged(template, json!({"managedBy": "burstline.dev/controller"})),
    });
    let spec = json!({"schedule": "0 2 * * *", "jobTemplate": nightly});
    let cron_job = json!({"apiVersion": "batch/v1", "kind": "CronJob", "metadata": {"name": "nightly"}, "spec": spec});
    cluster.apply(&[cron_job, job("doomed", 1, "1h", "1s", json!({"whenLate": "Fail"}))]).await;
    cluster.kubectl(&["create", "job", "tonight", "--from=cronjob/nightly"]).await;
    for alert in ["BurstlineJobCannotBegin',reason='InvalidSpec", "BurstlineJobFailed',job_name='doomed"] {
        let series = format!("ALERTS{{namespace='burstline-system',alertname='{alert}'}}");
        eventually(&series, async || query(port, &series).await == [1.0]).await;
    }
}
