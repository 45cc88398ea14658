use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output};
use std::sync::LazyLock;

use axum::http::Request;
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Client, Config};

use super::witness::Witness;
use super::*;

pub const JOBS: &str = "/apis/burstline.dev/v1alpha1/namespaces/default/bagoftasksjobs";
pub const TYPES: &str = "/apis/burstline.dev/v1alpha1/cloudvmtypes";
pub const VMS: &str = "/apis/burstline.dev/v1alpha1/burstvms";
pub const PODS: &str = "/api/v1/namespaces/default/pods";

/// Runs a function of hack/lib.sh, and returns a variable that it has set.
pub fn from_lib(function: &str, variable: &str) -> String {
    let script = format!("set -e; source hack/lib.sh; {function}; printenv {variable}");
    stdout(Command::new("bash").args(["-c", &script]).current_dir(ROOT).output().unwrap()).trim().to_owned()
}

static PATH: LazyLock<String> = LazyLock::new(|| from_lib("need_control_plane; need_helm", "PATH"));
/// A control plane is busiest as it starts, and several at once would starve the tests that are running.
static STARTING: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

pub struct Cluster {
    pub client: Client,
    pub kubeconfig: PathBuf,
    /// The controller's, with the chart's RBAC.
    pub controller_kubeconfig: PathBuf,
    /// Only the controller has these variables, such as a store's key.
    pub controller_env: Vec<(&'static str, String)>,
    /// What runs as `burstline`.
    pub binary: PathBuf,
    pub seen: Witness,
    pub folder: tempfile::TempDir,
    _plane: ControlPlane,
}

struct ControlPlane(String);

impl ControlPlane {
    fn command(&self, verb: &str) -> Command {
        let mut command = Command::new(format!("{ROOT}/hack/cluster"));
        command.arg(verb).env("BURSTLINE_CLUSTER", &self.0);
        command
    }
}

impl Drop for ControlPlane {
    fn drop(&mut self) {
        let _ = self.command("down").output();
    }
}

/// Shown if the wait for something better fails.
struct LastSeen(Value);

impl Drop for LastSeen {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("Last seen: {:#}", self.0);
        }
    }
}

pub async fn client_for(kubeconfig: &std::path::Path) -> Client {
    Config::from_custom_kubeconfig(Kubeconfig::read_from(kubeconfig).unwrap(), &KubeConfigOptions::default())
        .await
        .unwrap()
        .try_into()
        .unwrap()
}

impl Cluster {
    pub async fn bare() -> Self {
        Self::started(&[]).await
    }

    /// `settings` are variables for hack/cluster.
    pub async fn started(settings: &[(&str, &str)]) -> Self {
        let _turn = STARTING.lock().await;
        LazyLock::force(&PATH);
        let plane = ControlPlane(format!("test-{}-{:x}", std::process::id(), fastrand::u32(..)));
        let mut up = plane.command("up");
        up.envs(settings.iter().copied());
        let kubeconfig = PathBuf::from(stdout(output(up, String::new()).await).lines().last().unwrap());
        let (client, folder) = (client_for(&kubeconfig).await, tempfile::tempdir().unwrap());
        Self {
            client,
            kubeconfig,
            controller_kubeconfig: folder.path().join("controller"),
            controller_env: Vec::new(),
            binary: BINARY.into(),
            seen: Witness::default(),
            folder,
            _plane: plane,
        }
    }

    /// With the CRDs, the chart's RBAC for the simulated provider, and these objects.
    pub async fn with(objects: &[Value]) -> Self {
        Self::bare().await.prepared("simulated", objects).await
    }

    pub async fn prepared(self, provider: &str, objects: &[Value]) -> Self {
        let cluster = self;
        let values = format!(
            "image.repository=none,providers={{{provider}}},clusterApi.namespaces={{default}},clusterApi.kubeconfigSecrets={{manager}}"
        );
        let chart = [
            "template",
            "burstline",
            "charts/burstline",
            "-n",
            "burstline-system",
            "-s",
            "templates/rbac.yaml",
            "--set",
            &values,
        ];
        let rbac = stdout(cluster.run("helm", &chart, "").await);
        let namespace = "apiVersion: v1\nkind: Namespace\nmetadata: {name: burstline-system}\n";
        stdout(cluster.run("kubectl", &["apply", "-f", "crds", "-f", "-"], &format!("{namespace}{rbac}")).await);
        cluster.admit_controller(objects).await
    }

    /// Adds the chart's roles and policy for a store, and returns the URL of a folder that can be one.
    pub async fn allow_store(&self) -> String {
        let values = "image.repository=none,providers={simulated},store=s3://bucket";
        let parts = ["rbac", "store", "user-roles"].map(|part| format!("--show-only=templates/{part}.yaml"));
        let chart = ["template", "burstline", "charts/burstline", "-n", "burstline-system", "--set", values];
        let objects = stdout(self.run("helm", &[&chart[..], &parts.each_ref().map(String::as_str)].concat(), "").await);
        stdout(self.run("kubectl", &["apply", "-f", "-"], &objects).await);
        format!("file://{}/store", self.folder.path().display())
    }

    /// Returns a kubeconfig for the service account, whose namespace is its default.
    pub async fn kubeconfig_of(&self, namespace: &str, account: &str) -> String {
        let token = self.kubectl(&["create", "token", account, "-n", namespace, "--duration", "3h"]).await;
        let mut config = json!(Kubeconfig::read_from(&self.kubeconfig).unwrap());
        config["users"][0]["user"] = json!({"token": token.trim()});
        config["contexts"][0]["context"]["namespace"] = namespace.into();
        config.to_string()
    }

    /// Gives the controller the token of the chart's service account, starts the witness, and applies the objects.
    pub async fn admit_controller(self, objects: &[Value]) -> Self {
        let cluster = self;
        std::fs::write(&cluster.controller_kubeconfig, cluster.kubeconfig_of("burstline-system", "burstline").await)
            .unwrap();
        for path in [JOBS, TYPES, VMS] {
            eventually("the CRDs", async || !cluster.get(path).await.is_null()).await;
        }
        cluster.seen.watch(&cluster.client);
        cluster.apply(objects).await;
        for node in objects.iter().filter(|object| object["kind"] == "Node") {
            let path = format!("/api/v1/nodes/{}", text(&node["metadata"]["name"]));
            eventually("a node", async || !cluster.get(&path).await["spec"].to_string().contains("not-ready")).await;
        }
        cluster
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(if program == "burstline" { self.binary.as_os_str() } else { program.as_ref() });
        command
            .current_dir(ROOT)
            .env("PATH", &*PATH)
            .env("KUBECONFIG", &self.kubeconfig)
            .env("KUBECACHEDIR", self.folder.path());
        // Nothing may reach the metadata service, or a real account.
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("AWS_")) {
            command.env_remove(name);
        }
        command.envs([
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("AWS_ACCESS_KEY_ID", "made-up"),
            ("AWS_SECRET_ACCESS_KEY", "made-up"),
        ]);
        command.envs([
            ("AWS_ENDPOINT_URL", "http://127.0.0.1:9"),
            ("AWS_CONFIG_FILE", "/dev/null"),
            ("AWS_SHARED_CREDENTIALS_FILE", "/dev/null"),
        ]);
        command
    }

    pub async fn run(&self, program: &str, args: &[&str], input: &str) -> Output {
        let mut command = self.command(program);
        command.args(args);
        output(command, input.to_owned()).await
    }

    pub async fn kubectl(&self, args: &[&str]) -> String {
        stdout(self.run("kubectl", args, "").await)
    }

    pub async fn burstline(&self, args: &[&str]) -> String {
        stdout(self.run("burstline", args, "").await)
    }

    pub async fn burstline_json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.burstline(&[args, &["-o", "json"]].concat()).await).unwrap()
    }

    pub async fn apply(&self, objects: &[Value]) {
        if !objects.is_empty() {
            stdout(
                self.run(
                    "kubectl",
                    &["apply", "-f", "-"],
                    &json!({"apiVersion": "v1", "kind": "List", "items": objects}).to_string(),
                )
                .await,
            );
        }
    }

    pub async fn call(&self, method: &str, path: &str, body: Value) -> kube::Result<Value> {
        call(&self.client, method, path, body).await
    }

    /// Null if there is none.
    pub async fn get(&self, path: &str) -> Value {
        self.call("GET", path, Value::Null).await.unwrap_or_default()
    }

    /// Says whether this Kubernetes is older than 1.`minor`, which first has the feature. If it is, that is said aloud.
    pub async fn lacks(&self, minor: u32, feature: &str) -> bool {
        let version = self.get("/version").await["gitVersion"].take();
        let lacks = text(&version).split('.').nth(1).unwrap().parse::<u32>().unwrap() < minor;
        if lacks {
            // The test harness would swallow eprintln!.
            std::io::stderr()
                .write_all(format!("SKIPPED: Kubernetes {version} has no {feature}.\n").as_bytes())
                .unwrap();
        }
        lacks
    }

    pub async fn list(&self, path: &str) -> Vec<Value> {
        self.call("GET", path, Value::Null).await.unwrap()["items"].as_array().unwrap().clone()
    }

    pub async fn patch(&self, collection: &str, name: &str, patch: Value) {
        self.call("PATCH", &format!("{collection}/{name}"), patch).await.unwrap();
    }

    pub async fn delete(&self, collection: &str, name: &str) {
        self.call("DELETE", &format!("{collection}/{name}"), Value::Null).await.unwrap();
    }

    pub async fn status(&self, job: &str) -> Value {
        self.get(&format!("{JOBS}/{job}")).await["status"].take()
    }

    pub async fn status_when(&self, job: &str, holds: impl Fn(&Value) -> bool) -> Value {
        let mut last = LastSeen(Value::Null);
        until(&format!("the job {job}"), async || {
            last.0 = self.status(job).await;
            holds(&last.0).then(|| last.0.take())
        })
        .await
    }

    /// Returns the condition's message.
    pub async fn await_state(&self, job: &str, state: &str) -> String {
        let status = self.status_when(job, |status| status["state"] == state).await;
        text(&status["conditions"].as_array().unwrap().last().unwrap()["message"]).to_owned()
    }

    pub async fn finished(&self, job: &str) -> Value {
        self.status_when(job, |status| !status["finishTime"].is_null()).await
    }

    pub async fn assert_on_time(&self, job: &str) {
        let status = self.finished(job).await;
        assert_eq!(status["conditions"][0]["reason"], "FinishedOnTime", "{status:#}");
        assert_eq!(status["succeeded"], status["total"]);
    }

    pub async fn running_pods(&self, at_least: usize) -> Vec<Value> {
        let running = format!("{PODS}?fieldSelector=status.phase%3DRunning");
        until("running pods", async || Some(self.list(&running).await).filter(|pods| pods.len() >= at_least)).await
    }

    /// `kubectl wait` can fail on a CRD so new that it has no conditions.
    pub async fn await_crds(&self) {
        let wait = ["wait", "--for", "condition=Established", "crd", "--all"];
        eventually("the CRDs", async || self.run("kubectl", &wait, "").await.status.success()).await;
    }

    pub async fn await_event(&self, reason: &str) {
        let path = format!("/api/v1/events?fieldSelector=reason%3D{reason}");
        eventually(&format!("an event {reason}"), async || !self.list(&path).await.is_empty()).await;
    }

    /// Waits until no VM's record is left, and checks that nothing else is.
    pub async fn assert_all_released(&self) {
        eventually("the last VM's release", async || self.list(VMS).await.is_empty()).await;
        assert_eq!(self.list("/api/v1/nodes?labelSelector=burstline.dev/vm-type").await, [Value::Null; 0]);
        assert_eq!(self.list("/api/v1/configmaps?labelSelector=burstline.dev/vm-type").await, [Value::Null; 0]);
        assert!(self.list(PODS).await.iter().all(|pod| pod["spec"]["schedulingGates"].is_null()));
        eventually("the watch to catch up", async || {
            self.seen.vms().iter().all(|vm| vm["status"]["phase"] == "Released")
        })
        .await;
    }

    /// The jobs' costs, the VMs' bills, the ledger and the metric must all agree. Returns the sum.
    pub async fn assert_bill_adds_up(&self, controller: &Controller) -> f64 {
        self.assert_all_released().await;
        let bills = self.seen.bill();
        assert_close(self.list(JOBS).await.iter().map(|job| number(&job["status"]["cost"])).sum(), bills);
        assert_close(
            number(
                &self
                    .burstline_json(&["cost", "--by", "vm-type", "-A", "--controller-namespace", "burstline-system"])
                    .await["total"],
            ),
            bills,
        );
        eventually("the metric to match the bill", async || {
            (controller.metric("burstline_rent_cost_total").await - bills).abs() < 1e-6
        })
        .await;
        bills
    }
}

pub async fn call(client: &Client, method: &str, path: &str, body: Value) -> kube::Result<Value> {
    let kind = if method == "PATCH" { "application/merge-patch+json" } else { "application/json" };
    let body = if body.is_null() { Vec::new() } else { body.to_string().into_bytes() };
    client.request(Request::builder().method(method).uri(path).header("content-type", kind).body(body).unwrap()).await
}
