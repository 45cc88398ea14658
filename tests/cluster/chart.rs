//! The chart, `deploy/` and the examples, on the API server. tests/kubelet runs the chart's pods.

use crate::chart_pods::{keep_once, with_pods};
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
    keep_once(&cluster, "default").await;
    assert_eq!(catalog().await, json!([["dropped", 1], ["kept", 1]]));
    let deployment = cluster.get("/apis/apps/v1/namespaces/default/deployments/burstline").await;
    assert!(deployment["spec"]["replicas"] == 2 && deployment.to_string().contains("--max-rent-per-hour=0"));

    // A field that an older release's CRD would lack.
    let crd = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/bagoftasksjobs.burstline.dev";
    cluster.call("PATCH", crd, json!({"spec": {"names": {"shortNames": null}}})).await.unwrap();
    stdout(helm(json!({"vmTypes": {"kept": spec(2)}})).await);
    keep_once(&cluster, "default").await;
    assert_eq!(catalog().await, json!([["kept", 2]]));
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

    with_pods(&cluster, async { drop(stdout(cluster.run("helm", &["uninstall", "burstline"], "").await)) }).await;
    eventually("the catalog to go", async || catalog().await == json!([])).await;
    assert!(cluster.get(crd).await.is_object());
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
    // The folders are whole clusters, with namesakes of the others' nodes and jobs. The budget is meant to be too low.
    let apart = ["examples/overnight", "examples/budget.yaml", "examples/slurm"];
    cluster.kubectl(&["apply", "--dry-run=server", "-f", apart[0], "-f", apart[1], "-f", apart[2]]).await;
    let entries = std::fs::read_dir(format!("{ROOT}/examples")).unwrap().map(|entry| entry.unwrap().path());
    let manifests = entries.filter(|path| path.is_dir() || path.extension().is_some_and(|found| found == "yaml"));
    let others = manifests.filter(|path| !apart.iter().any(|name| path.ends_with(name)));
    let examples = Vec::from_iter(others.map(|path| format!("-f={}", path.display())));
    let with_examples = |verb| Vec::from_iter([verb].into_iter().chain(examples.iter().map(String::as_str)));
    cluster.kubectl(&with_examples("apply")).await;
    let quote = cluster.burstline_json(&with_examples("plan")).await;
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
    let values = "image.repository=none,serviceMonitor.enabled=true,serviceMonitor.labels.release=prom,prometheusRule.enabled=true,prometheusRule.rentPerHourThreshold=2.5,prometheusRule.budgetUsedThreshold=0.75,dashboard.enabled=true,clusterLabel=site";
    let rendered = stdout(
        cluster
            .run(
                "helm",
                &["template", "charts/burstline", "-s", "templates/monitoring.yaml", "-n", "rent", "--set", values],
                "",
            )
            .await,
    );
    let objects: Vec<Value> = serde_saphyr::from_multiple(&rendered).unwrap();
    let [monitor, rules] =
        ["ServiceMonitor", "PrometheusRule"].map(|kind| objects.iter().find(|object| object["kind"] == kind).unwrap());
    assert_eq!(monitor["metadata"]["labels"]["release"], "prom");
    assert!(text(&rules["spec"]["groups"][0]["rules"][1]["expr"]).ends_with("> 2.5"));
    assert!(text(&rules["spec"]["groups"][0]["rules"][5]["expr"]).ends_with(">= 0.75"));
    for rule in rules["spec"]["groups"][0]["rules"].as_array().unwrap() {
        assert!(rule["labels"]["namespace"] == "rent" && text(&rule["expr"]).contains("by (site"), "{rule}");
    }
    assert!(rendered.contains("{{site}}") && !rendered.contains("(cluster") && !rendered.contains("{{cluster}}"));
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
    keep_once(&cluster, "default").await;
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
        (controller, "create rentbudgets"),
        (controller, "update rentbudgets"),
        (controller, "patch rentbudgets"),
        (controller, "delete rentbudgets"),
        (controller, "update configmaps/burstline-caps"),
        (controller, "patch configmaps/burstline-caps"),
    ] {
        assert!(!can(who, what).await, "{who} can {what}");
    }

    let quoter = json!({"apiGroup": "rbac.authorization.k8s.io", "kind": "User", "name": "quoter"});
    let values = json!({"rentBudgets": {"kept": spec(2.5)}, "rbac": {"budgetViewers": [], "planners": [quoter]}});
    stdout(helm(values).await);
    keep_once(&cluster, "default").await;
    assert_eq!(budgets().await, json!([["kept", 2.5]]));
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
    let args = ["plan", "--local", "-f", "-", "--kubeconfig", path.to_str().unwrap()];
    let quote = cluster.run("burstline", &args, &job("job", 1, "1s", "1h", json!({})).to_string()).await;
    assert_eq!(String::from_utf8_lossy(&quote.stderr), "");
    assert!(stdout(quote).contains("kept"));
}

async fn render(values: Value) -> std::process::Output {
    let mut helm = std::process::Command::new("helm");
    helm.args(["template", "burstline", "charts/burstline", "--kube-version", "1.36.0", "-f", "-"]);
    helm.current_dir(ROOT).env("PATH", from_lib("need_helm", "PATH"));
    output(helm, manifests::merged(json!({"image": {"repository": "none"}}), values).to_string()).await
}

#[tokio::test]
async fn types_share_defaults_and_a_mistake_in_one_is_named_before_anything_is_installed() {
    let ec2 = json!({"region": "eu-west-1", "launchTemplate": {"name": "worker"}});
    let defaults = json!({
        "maxVms": 5, "maxLifetime": "1d", "namespaceSelector": {"matchLabels": {"team": "a"}}, "provider": {"ec2": ec2},
        "allocatable": {"cpu": 2}, "pricePerHour": 1,
    });
    let with = async |own: Value| render(json!({"vmTypeDefaults": defaults, "vmTypes": {"it": own}})).await;
    let spec_of = async |own: Value| {
        let objects: Vec<Value> = serde_saphyr::from_multiple(&stdout(with(own).await)).unwrap();
        let caps = objects.iter().find(|object| object["metadata"]["name"] == "burstline-caps").unwrap();
        serde_json::from_str::<Value>(text(&caps["data"]["caps.json"])).unwrap()["items"][0]["spec"].take()
    };
    let own = json!({"maxVms": 0, "provider": {"ec2": {"instanceType": "c7i.large"}}});
    assert_eq!(spec_of(own.clone()).await, manifests::merged(defaults.clone(), own));
    let simulated = json!({"provider": {"simulated": {}}});
    let own =
        json!({"namespaceSelector": {}, "provider": {"simulated": {}}, "pricePerHour": "0.5", "maxLifetime": null});
    let expected = json!({"maxVms": 5, "namespaceSelector": {}, "provider": {"simulated": {}}, "allocatable": {"cpu": 2}, "pricePerHour": 0.5});
    assert_eq!(spec_of(own).await, expected);

    for (mistake, complaint) in [
        (json!({"maxVM": 1}), "vmTypes.it.maxVM is not a field"),
        (json!({"maxVms": 1.5}), "vmTypes.it.maxVms must be of type integer"),
        (json!({"maxVms": -1}), "vmTypes.it.maxVms must be at least 0"),
        (json!({"billing": {"alignment": "Noon"}}), "vmTypes.it.billing.alignment must be one of"),
        (json!({"nodeTaints": [{"key": "gpu"}]}), "vmTypes.it.nodeTaints[0].effect is required"),
    ] {
        let refusal = with(manifests::merged(simulated.clone(), mistake)).await.stderr;
        assert!(String::from_utf8_lossy(&refusal).contains(complaint), "{}", String::from_utf8_lossy(&refusal));
    }

    // A quote reads the types in what the chart renders.
    let rendered = stdout(with(manifests::merged(simulated, json!({"namespaceSelector": {}}))).await);
    let mut plan = std::process::Command::new(BINARY);
    plan.args(["plan", "-f", "-", "-o", "json"]).env("KUBECONFIG", "/dev/null");
    let input = format!("{rendered}\n---\n{}\n---\n{}", node("own", 1), job("job", 4, "30m", "1h", json!({})));
    assert!(number(&serde_json::from_str::<Value>(&stdout(output(plan, input).await)).unwrap()["cost"]) > 0.0);
}

#[tokio::test]
async fn the_charts_pods_name_no_user_and_no_job_can_preempt_them() {
    let rendered = stdout(render(json!({"providers": ["simulated"]})).await);
    let objects: Vec<Value> = serde_saphyr::from_multiple(&rendered).unwrap();
    let pods =
        Vec::from_iter(objects.iter().map(|object| &object["spec"]["template"]["spec"]).filter(|pod| pod.is_object()));
    assert_eq!(pods.len(), 3);
    for pod in pods {
        let names_no_one = !["runAsUser", "runAsGroup", "fsGroup"].iter().any(|field| pod.to_string().contains(field));
        assert!(pod["securityContext"]["runAsNonRoot"] == true && names_no_one, "{pod}");
    }

    let cluster = Cluster::bare().await;
    let highest = json!({"apiVersion": "scheduling.k8s.io/v1", "kind": "PriorityClass", "metadata": {"name": "highest"}, "value": 1_000_000_000});
    cluster.apply(&[node("only", 1), highest]).await;
    stdout(
        cluster.run("helm", &["install", "burstline", "charts/burstline", "--set", "image.repository=none"], "").await,
    );
    let before = cluster.running_pods(3).await;
    let spec =
        manifests::merged(manifests::asking(1.0)["template"]["spec"].take(), json!({"priorityClassName": "highest"}));
    cluster.apply(&[json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "task"}, "spec": spec})]).await;
    let task = until("the scheduler's answer", async || {
        Some(cluster.get(&format!("{PODS}/task")).await).filter(|pod| pod["status"]["conditions"][0].is_object())
    })
    .await;
    assert!(task["status"]["nominatedNodeName"].is_null() && task["spec"]["nodeName"].is_null(), "{task:#}");
    assert_eq!(cluster.running_pods(0).await, before);
}
