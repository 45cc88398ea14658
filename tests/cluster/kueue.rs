//! Beside the real Kueue. Its webhooks are left out, so the test makes queued Jobs suspended, as they would.

use std::process::Stdio;

use base64::Engine;

use crate::plain_jobs::{PLAIN, holds, ours};
use crate::support::manifests::merged;
use crate::support::*;

const SECRET: &str = "/api/v1/namespaces/kueue-system/secrets/kueue-webhook-server-cert";

async fn start_kueue(cluster: &Cluster) -> Process {
    let build = "go_tools kueue sigs.k8s.io/kueue/cmd/kueue";
    let module = "go -C hack/tools/kueue mod download sigs.k8s.io/kueue; \
                  export MODULE=$(go -C hack/tools/kueue list -m -f '{{.Dir}}' sigs.k8s.io/kueue)";
    let crds = format!("{}/config/components/crd/bases", from_lib(module, "MODULE"));
    cluster.kubectl(&["apply", "--server-side", "-f", &crds]).await;
    cluster.await_crds().await;
    // Kueue starts only once it has put its certificate into these. With one version in use, nothing is converted.
    let port = free_port();
    let webhook =
        json!({"conversionReviewVersions": ["v1"], "clientConfig": {"url": format!("https://127.0.0.1:{port}")}});
    let conversion = json!({"spec": {"conversion": {"strategy": "Webhook", "webhook": webhook}}}).to_string();
    cluster.kubectl(&["patch", "--type=merge", "-f", &crds, "-p", &conversion]).await;
    cluster.kubectl(&["create", "namespace", "kueue-system"]).await;
    cluster.kubectl(&["create", "secret", "generic", "kueue-webhook-server-cert", "-n", "kueue-system"]).await;

    let (folder, config) = (cluster.folder.path(), cluster.folder.path().join("kueue.json"));
    let settings = json!({
        "apiVersion": "config.kueue.x-k8s.io/v1beta2", "kind": "Configuration",
        "health": {"healthProbeBindAddress": format!("127.0.0.1:{}", free_port())}, "metrics": {"bindAddress": "0"},
        "webhook": {"host": "127.0.0.1", "port": port, "certDir": folder}, "leaderElection": {"leaderElect": false},
        "integrations": {"frameworks": ["batch/job"]}, "waitForPodsReady": {"timeout": "20s"},
        "featureGates": {"VisibilityOnDemand": false, "MultiKueue": false},
    });
    std::fs::write(&config, settings.to_string()).unwrap();
    let mut command = cluster.command("kueue");
    command.env("PATH", from_lib(build, "PATH")).arg("--config").arg(config).stderr(Stdio::null());
    let kueue = Process(command.spawn().unwrap());
    // A kubelet would mount the certificate that Kueue makes for itself.
    let made = until("Kueue's certificate", async || cluster.get(SECRET).await["data"].as_object().cloned()).await;
    for (name, data) in made {
        let bytes = base64::engine::general_purpose::STANDARD.decode(text(&data)).unwrap();
        std::fs::write(folder.join(name), bytes).unwrap();
    }
    kueue
}

fn queues() -> [Value; 3] {
    let flavors = json!([{"name": "any", "resources": [{"name": "cpu", "nominalQuota": 100}]}]);
    let quota = json!({"namespaceSelector": {}, "resourceGroups": [{"coveredResources": ["cpu"], "flavors": flavors}]});
    [("ResourceFlavor", "any", json!({})), ("ClusterQueue", "all", quota), ("LocalQueue", "team", json!({"clusterQueue": "all"}))]
        .map(|(kind, name, spec)| json!({"apiVersion": "kueue.x-k8s.io/v1beta2", "kind": kind, "metadata": {"name": name}, "spec": spec}))
}

fn queued(job: Value) -> Value {
    merged(job, json!({"metadata": {"labels": {"kueue.x-k8s.io/queue-name": "team"}}, "spec": {"suspend": true}}))
}

#[tokio::test]
#[ignore = "it builds Kueue; run hack/test --ignored kueue"]
async fn kueue_leaves_our_jobs_alone_unless_they_are_queued_and_those_are_warned() {
    let cluster = Cluster::with(&[node("own", 4)]).await;
    let (_kueue, _controller) = (start_kueue(&cluster).await, cluster.controller(&[]).await);
    cluster.apply(&queues()).await;
    let spec = json!({"completions": 8, "parallelism": 8});
    let terms = |runtime: &str| json!({"burstline.dev/deadline": "1h", "burstline.dev/runtime": runtime});
    let status = async |name: &str| cluster.get(&format!("{PLAIN}/{name}")).await["status"].take();

    let mut theirs = queued(ours("theirs", json!({}), json!({})));
    theirs["spec"].as_object_mut().unwrap().remove("managedBy");
    cluster.apply(&[theirs, ours("plain", terms("30s"), spec.clone()), job("bag", 4, "2s", "1h", json!({}))]).await;
    cluster.assert_on_time("bag").await;
    for name in ["theirs", "plain"] {
        eventually(name, async || holds(&status(name).await, "Complete")).await;
    }
    assert_eq!(cluster.list("/apis/kueue.x-k8s.io/v1beta2/workloads").await.len(), 1);

    // Half of its pods wait for a core, so Kueue stops the other half.
    cluster.apply(&[queued(ours("both", terms("10m"), spec))]).await;
    cluster.await_event("ManagedByKueue").await;
    cluster.running_pods(4).await;
    eventually("Kueue to stop the Job", async || holds(&status("both").await, "Suspended")).await;
}
