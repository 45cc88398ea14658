//! A namespace with nodes and a VM type that only its pods select, so that many cases can share a control plane.

use super::manifests::{asking, merged};
use super::*;

pub const HOST: &str = "kubernetes.io/hostname";
pub const ZONE: &str = "topology.kubernetes.io/zone";

/// Its name is also that of its namespace, its VM type and its job.
pub struct Pool<'a> {
    pub cluster: &'a Cluster,
    pub name: String,
}

pub fn own_pods() -> Value {
    json!({"matchLabels": {"app": "task"}})
}

pub fn required(kind: &str, key: &str, selector: Value) -> Value {
    let term = json!({"topologyKey": key, "labelSelector": selector});
    json!({"affinity": {kind: {"requiredDuringSchedulingIgnoredDuringExecution": [term]}}})
}

pub fn anti_affinity(key: &str) -> Value {
    required("podAntiAffinity", key, own_pods())
}

pub fn spread(key: &str) -> Value {
    let constraint =
        json!({"topologyKey": key, "maxSkew": 1, "whenUnsatisfiable": "DoNotSchedule", "labelSelector": own_pods()});
    json!({"topologySpreadConstraints": [constraint]})
}

impl<'a> Pool<'a> {
    /// A node for each number of CPUs. They take turns in three zones.
    pub async fn new(cluster: &'a Cluster, name: &str, cpus: &[u32]) -> Self {
        let pool = Self { cluster, name: name.into() };
        pool.create("/api/v1/namespaces", json!({"metadata": {"name": name}})).await;
        for (at, cpus) in cpus.iter().enumerate() {
            let labels = json!({"pool": name, ZONE: pool.zone(at)});
            pool.create("/api/v1/nodes", merged(node(&pool.node(at), *cpus), json!({"metadata": {"labels": labels}})))
                .await;
        }
        eventually("the pool", async || {
            let nodes = cluster.list(&format!("/api/v1/nodes?labelSelector=pool%3D{name}")).await;
            nodes.iter().all(|node| node["spec"]["taints"].is_null())
                && !cluster.list(&pool.path("serviceaccounts")).await.is_empty()
        })
        .await;
        pool
    }

    pub async fn create(&self, collection: &str, object: Value) {
        self.cluster.call("POST", collection, object).await.unwrap();
    }

    pub fn path(&self, kind: &str) -> String {
        let group = match kind {
            "bagoftasksjobs" => "apis/burstline.dev/v1alpha1",
            "jobs" => "apis/batch/v1",
            _ => "api/v1",
        };
        format!("/{group}/namespaces/{}/{kind}", self.name)
    }

    pub fn node(&self, at: usize) -> String {
        format!("{}-{at}", self.name)
    }

    pub fn zone(&self, node: usize) -> String {
        format!("{}-zone-{}", self.name, node % 3)
    }

    /// It has 4 CPUs at 0.01 a second, is billed by 10 s, and boots in 3 s.
    pub fn vm_type(&self) -> Value {
        let (billing, labels) = (json!({"increment": "10s"}), json!({"pool": self.name, ZONE: self.zone(0)}));
        vm_type(&self.name, json!({"pricePerHour": 36, "billing": billing, "bootTime": "3s", "nodeLabels": labels}))
    }

    pub async fn with_vms(self) -> Self {
        self.create(TYPES, self.vm_type()).await;
        self
    }

    pub async fn limit(&self, hard: Value) {
        let quotas = self.path("resourcequotas");
        self.create(&quotas, json!({"metadata": {"name": "few"}, "spec": {"hard": hard}})).await;
        eventually("the quota", async || self.cluster.list(&quotas).await[0]["status"]["used"].is_object()).await;
    }

    /// It asks for one CPU, and runs for ever.
    pub async fn add_pod(&self, name: &str, node: usize, patch: Value) {
        let pod = json!({"metadata": {"name": name}, "spec": {"nodeName": self.node(node)}});
        let pod = merged(merged(asking(1.0)["template"].take(), pod), patch);
        // A priority class takes a moment to reach admission.
        eventually("a pod", async || self.cluster.call("POST", &self.path("pods"), pod.clone()).await.is_ok()).await;
    }

    pub fn claim_spec(&self) -> Value {
        json!({"accessModes": ["ReadWriteMany"], "storageClassName": self.name, "resources": {"requests": {"storage": "1Gi"}}})
    }

    pub async fn claim(&self, name: &str) {
        self.create(
            &self.path("persistentvolumeclaims"),
            json!({"metadata": {"name": name}, "spec": self.claim_spec()}),
        )
        .await;
    }

    /// A volume for the pool's claims, which only this node can reach, if one is given.
    pub async fn provide_volume(&self, name: &str, node: Option<usize>) {
        let only = |at| json!([{"matchExpressions": [{"key": HOST, "operator": "In", "values": [self.node(at)]}]}]);
        let spec = json!({
            "accessModes": ["ReadWriteMany"], "storageClassName": self.name, "capacity": {"storage": "1Gi"},
            "hostPath": {"path": "/data"}, "nodeAffinity": node.map(|at| json!({"required": {"nodeSelectorTerms": only(at)}})),
        });
        let metadata = json!({"name": format!("{}-{name}", self.name)});
        self.create("/api/v1/persistentvolumes", json!({"metadata": metadata, "spec": spec})).await;
    }

    /// With the null that kubectl long printed.
    pub fn template(&self, patch: Value) -> Value {
        let metadata = json!({"creationTimestamp": null, "labels": {"app": "task"}});
        let own = json!({"spec": {"nodeSelector": {"pool": self.name}, "restartPolicy": "Never"}});
        let mut template = merged(asking(1.0)["template"].take(), own);
        template["metadata"] = metadata;
        merged(template, patch)
    }

    pub fn bag(&self, count: u32, runtime: &str, deadline: &str, template: Value) -> Value {
        let mut bag = job(&self.name, count, runtime, deadline, json!({}));
        (bag["metadata"]["namespace"], bag["spec"]["template"]) = (self.name.clone().into(), self.template(template));
        bag
    }

    pub async fn submit(&self, count: u32, runtime: &str, deadline: &str, template: Value) {
        let bag = self.bag(count, runtime, deadline, template).to_string();
        stdout(self.cluster.run("kubectl", &["apply", "--server-side", "-f", "-"], &bag).await);
    }

    /// Deletes the job, and waits for its VMs to go.
    pub async fn withdraw(&self) {
        self.cluster.delete(&self.path("bagoftasksjobs"), &self.name).await;
        self.await_release().await;
    }

    async fn await_release(&self) {
        eventually("the VMs' release", async || self.vms().iter().all(|vm| vm["status"]["phase"] == "Released")).await;
    }

    pub async fn status_when(&self, holds: impl Fn(&Value) -> bool) -> Value {
        let path = format!("{}/{}", self.path("bagoftasksjobs"), self.name);
        let status = async || Some(self.cluster.get(&path).await["status"].take()).filter(&holds);
        until(&format!("the job {}", self.name), status).await
    }

    pub async fn running(&self, at_least: usize) -> Vec<Value> {
        let running = format!("{}?fieldSelector=status.phase%3DRunning", self.path("pods"));
        let pods = async || Some(self.cluster.list(&running).await).filter(|pods| pods.len() >= at_least);
        until(&format!("running pods in {}", self.name), pods).await
    }

    pub fn vms(&self) -> Vec<Value> {
        self.cluster.seen.vms().into_iter().filter(|vm| vm["spec"]["vmType"] == self.name).collect()
    }

    /// Of those that were not yet being released.
    pub fn most_vms_at_once(&self) -> usize {
        let life = |vm: &Value| {
            let end = &vm["status"]["releaseTime"];
            time(&vm["status"]["launchTime"])..if end.is_null() { f64::MAX } else { time(end) }
        };
        let lives: Vec<_> = self.vms().iter().map(life).collect();
        lives.iter().map(|life| lives.iter().filter(|other| other.contains(&life.start)).count()).max().unwrap_or(0)
    }

    /// A pod that the scheduler turned down would have been made again, as a later attempt.
    pub async fn assert_completes_with_no_pod_withdrawn(&self) -> Value {
        let status = self.status_when(|status| status["state"] == "Completed").await;
        let is_first = |pod: &Value| pod["metadata"]["labels"]["burstline.dev/attempt"] == "0";
        assert!(self.cluster.seen.pods(&self.name).iter().all(is_first), "{}", self.name);
        println!("{}: {} It cost {}.", self.name, text(&status["conditions"][0]["message"]), status["cost"]);
        status
    }

    /// The job says what it waits for, and soon has no VMs, which have cost it at most one round.
    pub async fn assert_stuck_cheaply(&self, cause: &str) {
        self.status_when(|status| status["conditions"].to_string().contains(cause)).await;
        pause(35.0).await;
        self.await_release().await;
        let cost: f64 = self.vms().iter().map(|vm| number(&vm["status"]["cost"])).sum();
        // By the manual, a release that takes longer than the type's 3 s bills on. A busy machine can make it do so.
        let overrun = |vm: &Value| (time(&vm["status"]["endTime"]) - time(&vm["status"]["releaseTime"]) - 3.0).max(0.0);
        let billed = self.vms().into_iter().filter(|vm| number(&vm["status"]["cost"]) > 0.0);
        let excused: f64 = billed.map(|vm| (overrun(&vm) / 10.0).ceil() / 10.0).sum();
        println!("{}: stuck on {cause}, at a cost of {cost}.", self.name);
        assert!(cost <= 0.5 + excused + 1e-9, "{} cost {cost}, of which {excused} for slow releases", self.name);
    }
}
