//! The real Karpenter on its KWOK cloud, and a watch that sees every NodeClaim.

use std::sync::{Arc, LazyLock};

use futures::StreamExt;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, ResourceExt};

use super::cluster::from_lib;
use super::*;

pub const CLAIMS: &str = "/apis/karpenter.sh/v1/nodeclaims";
/// It has 3900m for pods.
pub const SMALL: &str = "c-4x-amd64-linux";
/// It has more than the tests' types say.
pub const ROOMY: &str = "s-8x-amd64-linux";

static BUILT: LazyLock<String> = LazyLock::new(|| from_lib("need_karpenter", "PATH"));

pub fn settings(instance_type: &str) -> Value {
    json!({
        "nodeClassRef": {"group": "karpenter.kwok.sh", "kind": "KWOKNodeClass", "name": "default"},
        "requirements": [{"key": "node.kubernetes.io/instance-type", "operator": "In", "values": [instance_type]}],
    })
}

/// It releases a node as soon as Karpenter can.
pub fn node_pool(instance_type: &str) -> Value {
    let disruption = json!({"consolidateAfter": "0s", "budgets": [{"nodes": "100%"}]});
    let spec = json!({"template": {"spec": settings(instance_type)}, "disruption": disruption});
    json!({"apiVersion": "karpenter.sh/v1", "kind": "NodePool", "metadata": {"name": "default"}, "spec": spec})
}

/// Its node class is another cloud's, so it never has a VM.
pub fn ignored_claim(metadata: Value) -> Value {
    let spec = manifests::merged(settings(SMALL), json!({"nodeClassRef": {"group": "example.com"}}));
    json!({"apiVersion": "karpenter.sh/v1", "kind": "NodeClaim", "metadata": metadata, "spec": spec})
}

/// A NodeClaim has it only as an annotation until it has launched.
pub fn record_uid(vm: &Value) -> &str {
    let found = |kind: &str| vm["metadata"][kind]["burstline.dev/vm-uid"].as_str();
    found("labels").or(found("annotations")).unwrap_or_default()
}

#[derive(Clone)]
pub struct Claim {
    /// Its last state.
    pub object: Value,
    pub created: Instant,
    pub gone: Option<Instant>,
}

pub struct Karpenter {
    /// By UID.
    claims: Arc<Mutex<BTreeMap<String, Claim>>>,
    log: std::path::PathBuf,
    _process: Process,
}

impl Karpenter {
    pub async fn start(cluster: &Cluster) -> Self {
        LazyLock::force(&BUILT);
        let log = cluster.folder.path().join("karpenter.log");
        let (file, mut command) = (std::fs::File::create(&log).unwrap(), cluster.command("hack/karpenter"));
        command.env("BURSTLINE_CLUSTER", cluster.kubeconfig.parent().unwrap().file_name().unwrap());
        let mut process = Process(command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap());
        eventually("Karpenter", async || {
            let said = std::fs::read_to_string(&log).unwrap();
            assert_eq!(process.0.try_wait().unwrap(), None, "{said}");
            said.lines().any(|line| line.contains("Starting workers") && line.contains("nodeclaim.lifecycle"))
        })
        .await;
        let karpenter = Self { claims: Arc::default(), log, _process: process };
        karpenter.watch(cluster);
        karpenter
    }

    fn watch(&self, cluster: &Cluster) {
        let resource = ApiResource::from_gvk(&GroupVersionKind::gvk("karpenter.sh", "v1", "NodeClaim"));
        let api = Api::<DynamicObject>::all_with(cluster.client.clone(), &resource);
        let claims = self.claims.clone();
        tokio::spawn(watcher(api, watcher::Config::default()).default_backoff().for_each(move |event| {
            let gone = matches!(event, Ok(watcher::Event::Delete(_))).then(Instant::now);
            if let Ok(watcher::Event::Apply(found) | watcher::Event::InitApply(found) | watcher::Event::Delete(found)) =
                event
            {
                let (mut claims, uid) = (claims.lock().unwrap(), found.uid().unwrap());
                let created = claims.get(&uid).map_or_else(Instant::now, |known| known.created);
                claims.insert(uid, Claim { object: json!(found), created, gone });
            }
            async {}
        }));
    }

    /// All that there have been.
    pub fn claims(&self) -> Vec<Claim> {
        self.claims.lock().unwrap().values().cloned().collect()
    }

    pub async fn await_no_claims(&self) {
        eventually("the last NodeClaim to go", async || self.claims().iter().all(|claim| claim.gone.is_some())).await;
    }

    /// There has never been a second claim for a record, nor one for a NodePool.
    #[track_caller]
    pub fn assert_one_claim_for_each_vm(&self, cluster: &Cluster) {
        let mut records: BTreeSet<String> =
            cluster.seen.vms().iter().map(|vm| text(&vm["metadata"]["uid"]).to_owned()).collect();
        for Claim { object, .. } in self.claims() {
            let record = record_uid(&object);
            assert!(record == "foreign" || records.remove(record), "{object:#}");
        }
    }
}

impl Drop for Karpenter {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = std::fs::read_to_string(&self.log).unwrap_or_default();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("Karpenter's log ends:\n{}", lines[lines.len().saturating_sub(20)..].join("\n"));
        }
    }
}
