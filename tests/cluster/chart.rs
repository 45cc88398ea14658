//! The chart, `deploy/` and the examples, on the API server. tests/kubelet runs the chart's pods.

use crate::support::*;

#[tokio::test]
async fn the_packaged_chart_installs_upgrades_its_crds_and_catalog_and_leaves_the_crds() {
    let cluster = Cluster::bare().await;
    let folder = cluster.folder.path().to_str().unwrap();
    stdout(cluster.run("helm", &["package", "charts/burstline", "-d", folder], "").await);
    let archive = format!("{folder}/burstline-{}.tgz", env!("CARGO_PKG_VERSION"));
    let helm = async |values: Value| {
        let values =
            manifests::merged(json!({"image": {"repository": "none"}, "dashboard": {"enabled": true}}), values);
        cluster
            .run(
                "helm",
                &["upgrade", "--install", "burstline", &archive, "-n", "default", "-f", "-"],
                &values.to_string(),
            )
            .await
    };
    let catalog = async || {
        cluster
            .list(TYPES)
            .await
            .iter()
            .map(|found| json!([found["metadata"]["name"], found["spec"]["maxVms"]]))
            .collect::<Value>()
    };
    let spec = |most: u32| vm_type("", json!({"maxVms": most}))["spec"].take();
    assert!(String::from_utf8_lossy(&helm(json!({"providers": ["gcp"]})).await.stderr).contains("providers"));

    stdout(helm(json!({"maxRentPerHour": 0, "vmTypes": {"kept": spec(1), "dropped": spec(1)}})).await);
    assert_eq!(catalog().await, json!([["dropped", 1], ["kept", 1]]));
    let deployment = cluster.get("/apis/apps/v1/namespaces/default/deployments/burstline").await;
    assert!(deployment["spec"]["replicas"] == 2 && deployment.to_string().contains("--max-rent-per-hour=0"));

    // A field that an older release's CRD would lack.
    let crd = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/bagoftasksjobs.burstline.dev";
    cluster.call("PATCH", crd, json!({"spec": {"names": {"shortNames": null}}})).await.unwrap();
    for expected in [json!([["dropped", 0], ["kept", 2]]), json!([["kept", 2]])] {
        stdout(helm(json!({"vmTypes": {"kept": spec(2)}})).await);
        assert_eq!(catalog().await, expected);
    }
    assert_eq!(cluster.get(crd).await["spec"]["names"]["shortNames"], json!(["bot"]));

    cluster.kubectl(&["create", "rolebinding", "editor", "--clusterrole", "edit", "--user", "editor"]).await;
    let can = async |who: &str, what: &str| {
        let args = [&["auth", "can-i", "--as", who][..], &what.split(' ').collect::<Vec<_>>()].concat();
        cluster.run("kubectl", &args, "").await.status.success()
    };
    eventually("the aggregated role", async || can("editor", "create bagoftasksjobs").await).await;
    let controller = "system:serviceaccount:default:burstline";
    for (who, what) in [
        ("editor", "patch cloudvmtypes"),
        ("editor", "patch bagoftasksjobs --subresource=status"),
        (controller, "delete nodes"),
        (controller, "get secrets"),
        (controller, "patch cloudvmtypes"),
    ] {
        assert!(!can(who, what).await, "{who} can {what}");
    }

    stdout(cluster.run("helm", &["uninstall", "burstline"], "").await);
    assert!(cluster.get(crd).await.is_object() && catalog().await == json!([]));
}

#[tokio::test]
async fn deploy_installs_and_every_example_applies_and_can_be_planned() {
    let cluster = Cluster::bare().await;
    assert!(String::from_utf8_lossy(&cluster.run("burstline", &["drain"], "").await.stderr).contains("no controller"));
    let applied = cluster.run("kubectl", &["apply", "-k", "deploy"], "").await;
    assert_eq!(String::from_utf8_lossy(&applied.stderr), "", "not even a warning, such as one of Pod Security's");
    cluster.await_crds().await;
    // No pod runs here, so there has been no leader.
    assert!(cluster.burstline(&["drain"]).await.contains("in burstline-system"));
    cluster.kubectl(&["apply", "--recursive", "-f", "examples"]).await;
    let quote = cluster.burstline_json(&["plan", "--recursive", "-f", "examples"]).await;
    assert_eq!(quote["jobsOnTime"], cluster.kubectl(&["get", "bot,jobs", "-o", "name"]).await.lines().count());

    let imported = cluster.burstline(&["import", "examples/history.csv"]).await;
    stdout(cluster.run("kubectl", &["apply", "-f", "-"], &imported).await);
    let plugin = cluster.folder.path().join("kubectl-burstline");
    std::os::unix::fs::symlink(BINARY, &plugin).unwrap();
    let script =
        format!("PATH={}:$PATH kubectl burstline status -A --context local -o json", cluster.folder.path().display());
    let listed: Value = serde_json::from_str(&stdout(cluster.run("sh", &["-c", &script], "").await)).unwrap();
    assert_eq!(listed["jobs"].as_array().unwrap().len(), cluster.list(JOBS).await.len());
}

#[tokio::test]
async fn the_monitoring_objects_render_with_their_labels_and_threshold() {
    let cluster = Cluster::bare().await;
    let values = "image.repository=none,serviceMonitor.enabled=true,serviceMonitor.labels.release=prom,prometheusRule.enabled=true,prometheusRule.rentPerHourThreshold=2.5,prometheusRule.budgetUsedThreshold=0.75";
    let rendered = stdout(
        cluster
            .run("helm", &["template", "charts/burstline", "-s", "templates/monitoring.yaml", "--set", values], "")
            .await,
    );
    let objects: Vec<Value> = serde_saphyr::from_multiple(&rendered).unwrap();
    let [monitor, rules] =
        ["ServiceMonitor", "PrometheusRule"].map(|kind| objects.iter().find(|object| object["kind"] == kind).unwrap());
    assert_eq!(monitor["metadata"]["labels"]["release"], "prom");
    assert!(text(&rules["spec"]["groups"][0]["rules"][1]["expr"]).ends_with("> 2.5"));
    assert!(text(&rules["spec"]["groups"][0]["rules"][5]["expr"]).ends_with(">= 0.75"));
    stdout(cluster.run("promtool", &["check", "rules", "/dev/stdin"], &rules["spec"].to_string()).await);
}

#[tokio::test]
async fn the_chart_makes_budgets_that_teams_can_read_and_only_administrators_write() {
    let cluster = Cluster::bare().await;
    let helm = async |values: Value| {
        let values = manifests::merged(json!({"image": {"repository": "none"}}), values);
        let args = ["upgrade", "--install", "burstline", "charts/burstline", "-n", "default", "-f", "-"];
        cluster.run("helm", &args, &values.to_string()).await
    };
    let budgets = async || {
        let line = |found: &Value| json!([found["metadata"]["name"], found["spec"]["perMonth"]]);
        cluster.list(crate::budgets::BUDGETS).await.iter().map(line).collect::<Value>()
    };
    let can = async |who: &str, what: &str| {
        let args = [&["auth", "can-i", "--as", who][..], &what.split(' ').collect::<Vec<_>>()].concat();
        cluster.run("kubectl", &args, "").await.status.success()
    };
    let spec = |per_month: f64| json!({"namespaceSelector": {}, "perMonth": per_month});
    let refused = helm(json!({"rentBudgets": {"lab": {"perMonth": 1}}})).await;
    assert!(String::from_utf8_lossy(&refused.stderr).contains("namespaceSelector"));
    stdout(helm(json!({"rentBudgets": {"kept": spec(0.5), "dropped": spec(1.5)}})).await);
    assert_eq!(budgets().await, json!([["dropped", 1.5], ["kept", 0.5]]));

    cluster.kubectl(&["create", "rolebinding", "owner", "--clusterrole", "admin", "--user", "team"]).await;
    eventually("the roles", async || {
        can("team", "create bagoftasksjobs").await && can("team", "list rentbudgets").await
    })
    .await;
    let controller = "system:serviceaccount:default:burstline";
    for (who, what) in [
        ("team", "create rentbudgets"),
        ("team", "patch rentbudgets"),
        ("team", "delete rentbudgets"),
        ("team", "patch rentbudgets --subresource=status"),
        ("quoter", "get configmaps/burstline-ledger"),
        ("quoter", "get configmaps/burstline-history"),
        (controller, "patch rentbudgets"),
    ] {
        assert!(!can(who, what).await, "{who} can {what}");
    }

    let quoter = json!({"apiGroup": "rbac.authorization.k8s.io", "kind": "User", "name": "quoter"});
    let values = json!({"rentBudgets": {"kept": spec(2.5)}, "rbac": {"budgetViewers": [], "planners": [quoter]}});
    for expected in [json!([["dropped", 1.5], ["kept", 2.5]]), json!([["kept", 2.5]])] {
        stdout(helm(values.clone()).await);
        assert_eq!(budgets().await, expected);
    }
    eventually("the binding to go", async || !can("team", "list rentbudgets").await).await;
    assert!(!can("quoter", "get configmaps/burstline-control").await);

    // With those rights alone, a quote finds the ledger and leaves nothing out.
    cluster.kubectl(&["create", "configmap", "burstline-ledger"]).await;
    let lease = json!({"apiVersion": "coordination.k8s.io/v1", "kind": "Lease", "metadata": {"name": "burstline"}});
    cluster.apply(&[lease, node("own", 16), vm_type("small", json!({}))]).await;
    let mut config = json!(kube::config::Kubeconfig::read_from(&cluster.kubeconfig).unwrap());
    config["users"][0]["user"]["as"] = "quoter".into();
    config["contexts"][0]["context"]["namespace"] = "kube-public".into();
    let path = cluster.folder.path().join("quoter");
    std::fs::write(&path, config.to_string()).unwrap();
    let args = ["plan", "-f", "-", "--kubeconfig", path.to_str().unwrap()];
    let quote = cluster.run("burstline", &args, &job("job", 1, "1s", "1h", json!({})).to_string()).await;
    assert_eq!(String::from_utf8_lossy(&quote.stderr), "");
    assert!(stdout(quote).contains("kept"));
}
