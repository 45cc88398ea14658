//! The caps in force are those in the values, under Helm 3 and 4. Flux embeds Helm, and waits as these commands do.

use std::process::Output;

use crate::budgets::{BUDGETS, budget};
use crate::chart_pods::{self, with_pods};
use crate::support::*;

pub const CHART: &str = "charts/burstline";

struct Helm<'a> {
    cluster: &'a Cluster,
    program: String,
    /// The flag that rolls a failed upgrade back.
    atomic: &'static str,
}

impl<'a> Helm<'a> {
    fn three(cluster: &'a Cluster) -> Self {
        Self { cluster, program: from_lib("need_helm3", "HELM3"), atomic: "--atomic" }
    }

    fn four(cluster: &'a Cluster) -> Self {
        Self { cluster, program: "helm".into(), atomic: "--rollback-on-failure" }
    }

    async fn run(&self, args: &str) -> Output {
        self.cluster.run(&self.program, &Vec::from_iter(args.split(' ')), "").await
    }

    async fn upgrade(&self, chart: &str, flags: &[&str], values: &Value) -> Output {
        let args = [&["upgrade", "--install", "burstline", chart, "-f", "-"], flags].concat();
        self.cluster.run(&self.program, &args, &values.to_string()).await
    }
}

/// The chart as it was released at this commit, packaged by Helm.
pub fn released(commit: &str) -> String {
    format!("tests/fixtures/0.1.0-{commit}/chart.tgz")
}

/// Each type has its `maxVms`, and each budget its `perMonth`.
pub fn values(types: Value, budgets: Value) -> Value {
    let mut values = json!({"image": {"repository": "none"}, "replicas": 1});
    for (name, most) in types.as_object().unwrap() {
        values["vmTypes"][name] = vm_type("", json!({"maxVms": most}))["spec"].take();
    }
    for (name, amount) in budgets.as_object().unwrap() {
        values["rentBudgets"][name] = json!({"namespaceSelector": {}, "perMonth": amount});
    }
    values
}

async fn objects(cluster: &Cluster) -> Vec<Value> {
    let lists = [cluster.get(TYPES).await, cluster.get(BUDGETS).await];
    lists.iter().flat_map(|list| list["items"].as_array().cloned().unwrap_or_default()).collect()
}

/// Gives each type's `maxVms` and each budget's `perMonth`, by name.
pub async fn caps(cluster: &Cluster) -> Value {
    let cap = |spec: &Value| spec.get("maxVms").unwrap_or(&spec["perMonth"]).clone();
    objects(cluster).await.iter().map(|it| (text(&it["metadata"]["name"]).to_owned(), cap(&it["spec"]))).collect()
}

pub async fn uids(cluster: &Cluster, names: &[&str]) -> Vec<Value> {
    let named = objects(cluster).await.into_iter().filter(|it| names.contains(&text(&it["metadata"]["name"])));
    named.map(|mut it| it["metadata"]["uid"].take()).collect()
}

async fn await_caps(cluster: &Cluster, expected: &Value) {
    eventually(&format!("the caps {expected}"), async || caps(cluster).await == *expected).await;
}

async fn the_caps_follow_the_values(helm: Helm<'_>) {
    let cluster = helm.cluster;
    let first = values(json!({"small": 20, "large": 1}), json!({"lab": 2000, "dropped": 5, "spent": 0}));
    stdout(helm.upgrade(CHART, &["--wait"], &first).await);
    cluster.apply(&[budget("by-hand", 7.5, json!({}))]).await;
    let first_caps = json!({"small": 20, "large": 1, "lab": 2000, "dropped": 5, "spent": 0, "by-hand": 7.5});
    assert_eq!(caps(cluster).await, first_caps);
    let made = uids(cluster, &["small", "lab"]).await;
    for (path, reason) in [(format!("{BUDGETS}/spent"), "Exhausted"), (format!("{TYPES}/small"), "ProviderDisabled")] {
        eventually(reason, async || {
            let ready = cluster.get(&path).await["status"]["conditions"][0].take();
            ready["type"] == "Ready" && ready["status"] == "False" && ready["reason"] == reason
        })
        .await;
    }

    let lower = values(json!({"small": 2}), json!({"lab": 100, "spent": 0}));
    stdout(helm.upgrade(CHART, &["--wait"], &lower).await);
    assert_eq!(caps(cluster).await, json!({"small": 2, "lab": 100, "spent": 0, "by-hand": 7.5}));
    stdout(helm.run("rollback burstline 1 --wait").await);
    assert_eq!(caps(cluster).await, first_caps);

    // No new pod starts, so the old ones have to follow.
    let broken = manifests::merged(lower.clone(), json!({"image": {"tag": "missing"}}));
    assert!(!helm.upgrade(CHART, &["--wait", "--timeout=3s"], &broken).await.status.success());
    await_caps(cluster, &json!({"small": 2, "lab": 100, "spent": 0, "by-hand": 7.5})).await;
    let broken = manifests::merged(broken, json!({"rentBudgets": {"lab": {"perMonth": 9000}}}));
    assert!(!helm.upgrade(CHART, &[helm.atomic, "--timeout=5s"], &broken).await.status.success());
    await_caps(cluster, &first_caps).await;

    let edit = ["patch", "rentbudget", "lab", "--type=merge", "-p", r#"{"spec": {"perMonth": 1}}"#];
    assert!(String::from_utf8_lossy(&cluster.run("kubectl", &edit, "").await.stderr).contains("will be put back"));
    await_caps(cluster, &first_caps).await;
    assert_eq!(uids(cluster, &["small", "lab"]).await, made);

    // Only the API server finds this mistake. The other caps are lowered all the same, and renting stops.
    let refused = manifests::merged(lower, json!({"vmTypes": {"small": {"bootTime": "soon"}}}));
    assert!(!helm.upgrade(CHART, &["--wait", "--timeout=5s"], &refused).await.status.success());
    await_caps(cluster, &manifests::merged(first_caps, json!({"lab": 100}))).await;
    eventually("the keeper to say why", async || {
        let control = cluster.get("/api/v1/namespaces/default/configmaps/burstline-control").await;
        control["data"]["capsInForce"] == "" && chart_pods::log(cluster).contains("spec.bootTime")
    })
    .await;
    let report = cluster.run("burstline", &["check"], "").await.stdout;
    assert!(String::from_utf8_lossy(&report).contains("component=keeper"), "{}", String::from_utf8_lossy(&report));

    stdout(helm.run("uninstall burstline").await);
    await_caps(cluster, &json!({"by-hand": 7.5})).await;
}

#[tokio::test]
async fn under_helm_3_the_caps_follow_upgrades_rollbacks_and_failures() {
    let cluster = Cluster::bare().await;
    with_pods(&cluster, the_caps_follow_the_values(Helm::three(&cluster))).await;
}

#[tokio::test]
async fn under_helm_4_the_caps_follow_upgrades_rollbacks_and_failures() {
    let cluster = Cluster::bare().await;
    with_pods(&cluster, the_caps_follow_the_values(Helm::four(&cluster))).await;
}

/// An earlier chart's first revision has its caps as hooks, and its later ones as objects that Helm would delete.
async fn earlier_installs_come_up(helm: Helm<'_>) {
    let cluster = helm.cluster;
    for (commit, revisions, reuses_values) in [("fa515d3", 2, true), ("d7b981f", 1, false), ("d7b981f", 2, false)] {
        let budgets = if commit == "fa515d3" { json!({}) } else { json!({"lab": 2000, "dropped": 5, "spent": 0}) };
        for _ in 0..revisions {
            let earlier = values(json!({"small": 20, "large": 1}), budgets.clone());
            stdout(helm.upgrade(&released(commit), &[], &earlier).await);
        }
        let names: &[&str] = if commit == "fa515d3" { &["small"] } else { &["small", "lab", "spent"] };
        let made = uids(cluster, names).await;
        assert_eq!(made.len(), names.len());

        let flags: &[&str] = if reuses_values { &["--wait", "--reuse-values"] } else { &["--wait"] };
        stdout(helm.upgrade(CHART, flags, &values(json!({"small": 2}), json!({"lab": 100, "spent": 0}))).await);
        let mut expected = json!({"small": 2, "lab": 100, "spent": 0});
        if reuses_values {
            expected["large"] = 1.into();
        }
        assert_eq!((caps(cluster).await, uids(cluster, names).await), (expected.clone(), made), "{commit} {revisions}");

        // That revision lists no caps, so it cannot bring back its own. But it must take none away.
        stdout(helm.run("rollback burstline 1").await);
        let [role, kept] = ["/apis/rbac.authorization.k8s.io/v1/clusterroles/burstline", &format!("{BUDGETS}/lab")];
        let owner = cluster.get(kept).await["metadata"]["ownerReferences"][0]["uid"].take();
        assert_eq!((caps(cluster).await, owner), (expected, cluster.get(role).await["metadata"]["uid"].take()));

        stdout(helm.run("uninstall burstline --wait").await);
        cluster.kubectl(&["delete", "-f", "crds", "--ignore-not-found"]).await;
        cluster.kubectl(&["delete", "lease", "burstline", "--ignore-not-found"]).await;
    }
}

#[tokio::test]
async fn under_helm_3_an_upgrade_from_either_release_lowers_its_caps_and_deletes_none_that_stay() {
    let cluster = Cluster::bare().await;
    with_pods(&cluster, earlier_installs_come_up(Helm::three(&cluster))).await;
}

#[tokio::test]
async fn under_helm_4_an_upgrade_from_either_release_lowers_its_caps_and_deletes_none_that_stay() {
    let cluster = Cluster::bare().await;
    with_pods(&cluster, earlier_installs_come_up(Helm::four(&cluster))).await;
}
