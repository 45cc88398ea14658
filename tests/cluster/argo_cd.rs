//! The chart under a stand-in for Argo CD 3.2, which keeps to these of its rules:
//!
//! - It renders with the cluster's list of APIs, and with no way to look anything up.
//! - It syncs wave by wave, pruning first, and waits for each wave's Deployments.
//! - It runs `post-install` hooks last, and ignores `pre-delete`. It never prunes what is a hook in the cluster.
//! - It deletes in the reverse order of waves, and waits until each is gone.

use std::collections::BTreeSet;

use crate::chart_pods::with_pods;
use crate::gates::strands_nothing;
use crate::helm::{CHART, caps, released, uids, values};
use crate::support::*;

const TRACKING: &str = "argocd.argoproj.io/tracking-id";

fn annotation<'a>(object: &'a Value, key: &str) -> &'a str {
    text(&object["metadata"]["annotations"][key])
}

fn wave(object: &Value) -> i32 {
    match annotation(object, "helm.sh/hook") {
        "" => annotation(object, "argocd.argoproj.io/sync-wave").parse().unwrap_or(0),
        _ => i32::MAX,
    }
}

fn id(object: &Value) -> String {
    format!("{}/{}", text(&object["kind"]), text(&object["metadata"]["name"]))
}

/// Gives the application's live objects, but for its CRDs, which are kept, and its hooks.
async fn tracked(cluster: &Cluster) -> Vec<Value> {
    let kinds = "burstline,cm,deploy,svc,sa,role,rolebinding,clusterrole,clusterrolebinding,priorityclass";
    let mut objects = Vec::new();
    for kinds in kinds.splitn(2, ',') {
        let found = cluster.run("kubectl", &["get", kinds, "-o", "json"], "").await.stdout;
        objects.extend(
            serde_json::from_slice::<Value>(&found).unwrap_or_default()["items"]
                .as_array()
                .cloned()
                .unwrap_or_default(),
        );
    }
    objects
        .retain(|object| annotation(object, TRACKING) == id(object) && annotation(object, "helm.sh/hook").is_empty());
    objects
}

async fn delete(cluster: &Cluster, objects: impl Iterator<Item = &Value>) {
    let ids = Vec::from_iter(objects.map(id));
    if !ids.is_empty() {
        cluster
            .kubectl(&[&["delete", "--timeout=4m"][..], &Vec::from_iter(ids.iter().map(String::as_str))].concat())
            .await;
    }
}

async fn sync(cluster: &Cluster, chart: &str, values: Value) {
    let mut apis = Vec::new();
    let mut args =
        vec!["template", "burstline", chart, "-n", "default", "-f", "-", "-a", "argoproj.io/v1alpha1/Application"];
    if cluster.get(TYPES).await.is_object() {
        args.extend(["-a", "burstline.dev/v1alpha1/CloudVmType", "-a", "burstline.dev/v1alpha1/RentBudget"]);
    }
    for version in ["v1", "v1beta1"] {
        let path = format!("/apis/admissionregistration.k8s.io/{version}/mutatingadmissionpolicies");
        if cluster.get(&path).await.is_object() {
            apis.push(format!("--api-versions=admissionregistration.k8s.io/{version}/MutatingAdmissionPolicy"));
        }
    }
    args.extend(apis.iter().map(String::as_str));
    let mut wanted: Vec<Value> =
        serde_saphyr::from_multiple(&stdout(cluster.run("helm", &args, &values.to_string()).await)).unwrap();
    wanted.retain(|object| object.is_object() && annotation(object, "helm.sh/hook") != "pre-delete");
    wanted.iter_mut().for_each(|object| object["metadata"]["annotations"][TRACKING] = id(object).into());
    for number in BTreeSet::from_iter(wanted.iter().map(wave)) {
        let is_extra = |live: &&Value| wave(live) == number && !wanted.iter().any(|object| id(object) == id(live));
        delete(cluster, tracked(cluster).await.iter().filter(is_extra)).await;
        let objects = Vec::from_iter(wanted.iter().filter(|object| wave(object) == number).cloned());
        let stream = String::from_iter(objects.iter().map(|object| format!("{object}\n")));
        stdout(cluster.run("kubectl", &["apply", "-f", "-"], &stream).await);
        cluster.await_crds().await;
        // The pods of an earlier release are not run.
        for deployment in objects.iter().filter(|object| object["kind"] == "Deployment" && chart == CHART) {
            cluster.kubectl(&["rollout", "status", &id(deployment), "--timeout=4m"]).await;
        }
    }
}

async fn delete_application(cluster: &Cluster) {
    let all = tracked(cluster).await;
    for number in BTreeSet::from_iter(all.iter().map(wave)).into_iter().rev() {
        delete(cluster, all.iter().filter(|object| wave(object) == number)).await;
    }
}

#[tokio::test]
async fn a_sync_lowers_the_caps_of_an_earlier_release_and_a_deletion_drains() {
    let cluster = Cluster::bare().await;
    with_pods(&cluster, async {
        // The first sync makes hooks, and the second objects that could be pruned.
        sync(&cluster, &released("d7b981f"), values(json!({"small": 20}), json!({"hooked": 5}))).await;
        sync(&cluster, &released("d7b981f"), values(json!({"small": 20}), json!({"lab": 2000}))).await;
        let made = uids(&cluster, &["small", "lab"]).await;
        for (most, amount) in [(2, 100), (1, 50)] {
            let lower = values(json!({"small": most}), json!({"lab": amount}));
            sync(&cluster, CHART, manifests::merged(lower, json!({"providers": ["simulated"]}))).await;
            assert_eq!(caps(&cluster).await, json!({"small": most, "lab": amount}));
        }
        assert_eq!((made.len(), uids(&cluster, &["small", "lab"]).await), (2, made));

        cluster.apply(&[job("job", 1, "1h", "61m", json!({}))]).await;
        let vms = "/api/v1/configmaps?labelSelector=burstline.dev/vm-type";
        eventually("a VM", async || cluster.list(vms).await.len() == 1).await;
        delete_application(&cluster).await;
        assert_eq!((cluster.list(VMS).await, cluster.list(vms).await), (vec![], vec![]));
    })
    .await;
}

/// The stand-in does not delete the policy, so only the keeper can have stopped it.
#[tokio::test]
async fn a_deletion_lifts_the_gates_of_a_busy_tool_with_no_provider_and_no_controller() {
    let Some(cluster) = lab::bare_cluster().await else { return };
    with_pods(&cluster, async {
        lab::create(&cluster).await;
        sync(&cluster, CHART, lab::values(json!({}))).await;
        cluster.kubectl(&["scale", "deployment", "burstline", "--replicas=0"]).await;
        let controllers = format!("{PODS}?labelSelector=app.kubernetes.io/component%3Dcontroller");
        eventually("the controller to go", async || cluster.list(&controllers).await.is_empty()).await;
        lab::await_gating(&cluster, true).await;
        strands_nothing(&cluster, delete_application(&cluster)).await;
    })
    .await;
}
