//! Stands in for the kubelet of the chart's pods: each runs as a process, with its arguments and its service account.

use std::collections::BTreeMap;

use kube::config::Kubeconfig;

use crate::support::*;

struct Container {
    process: Process,
    port: u16,
    is_ready: bool,
}

impl Container {
    async fn start(cluster: &Cluster, namespace: &str, pod: &Value) -> Option<Self> {
        let account = text(&pod["serviceAccountName"]);
        let token = cluster.run("kubectl", &["create", "token", account, "-n", namespace], "").await;
        let mut config = json!(Kubeconfig::read_from(&cluster.kubeconfig).unwrap());
        config["users"][0]["user"] = json!({"token": token.status.success().then(|| stdout(token))?.trim()});
        config["contexts"][0]["context"]["namespace"] = namespace.into();
        let port = free_port();
        let path = cluster.folder.path().join(format!("kubeconfig-{port}"));
        std::fs::write(&path, config.to_string()).unwrap();
        let args = pod["containers"][0]["args"].as_array().unwrap().iter().map(text);
        let mut command = cluster.command("burstline");
        command.args(args.map(|arg| match arg {
            "--listen=:8080" => format!("--listen=127.0.0.1:{port}"),
            "--store-listen=:8081" => format!("--store-listen=127.0.0.1:{}", free_port()),
            other => other.to_owned(),
        }));
        let log =
            std::fs::File::options().create(true).append(true).open(cluster.folder.path().join("pods.log")).unwrap();
        command.env("KUBECONFIG", path).stdout(log.try_clone().unwrap()).stderr(log);
        Some(Self { process: Process(command.spawn().unwrap()), port, is_ready: false })
    }

    /// Gives the pod's status, if that has changed.
    async fn probe(&mut self) -> Option<Value> {
        if let Some(exit) = self.process.0.try_wait().unwrap() {
            return Some(json!({"phase": if exit.success() { "Succeeded" } else { "Failed" }}));
        }
        let is_ready = http_get(self.port, "/readyz").await.is_some();
        let ready = json!({"type": "Ready", "status": if is_ready { "True" } else { "False" }});
        (std::mem::replace(&mut self.is_ready, is_ready) != is_ready)
            .then(|| json!({"phase": "Running", "conditions": [ready]}))
    }
}

struct LogOnFailure<'a>(&'a Cluster);

impl Drop for LogOnFailure<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The pods' log:\n{}", log(self.0));
        }
    }
}

pub fn log(cluster: &Cluster) -> String {
    std::fs::read_to_string(cluster.folder.path().join("pods.log")).unwrap_or_default()
}

/// Runs the chart's pods in the namespace `default` while `test` lasts. Only this release's image can be pulled.
pub async fn with_pods(cluster: &Cluster, test: impl Future<Output = ()>) {
    with_pods_but(cluster, "", test).await;
}

/// The pods that have this subcommand never start.
pub async fn with_pods_but(cluster: &Cluster, subcommand: &str, test: impl Future<Output = ()>) {
    let _log = LogOnFailure(cluster);
    let kubelet = async {
        let (mut running, mut stopping) = (BTreeMap::<String, Container>::new(), Vec::new());
        loop {
            let mut pods = cluster.list(PODS).await;
            pods.retain(|pod| {
                pod["spec"]["containers"][0]["image"] == concat!("none:", env!("CARGO_PKG_VERSION"))
                    && pod["spec"]["containers"][0]["args"][0] != subcommand
                    && ["Pending", "Running"].contains(&text(&pod["status"]["phase"]))
                    && pod["metadata"]["deletionTimestamp"].is_null()
            });
            let is_gone = |name: &String, _: &mut Container| !pods.iter().any(|pod| pod["metadata"]["name"] == *name);
            for (_, mut container) in running.extract_if(.., is_gone) {
                // A leader that is asked to stop hands over at once.
                if container.process.0.try_wait().unwrap().is_none() {
                    stdout(
                        std::process::Command::new("kill").arg(container.process.0.id().to_string()).output().unwrap(),
                    );
                    stopping.push(container);
                }
            }
            for pod in &pods {
                let name = text(&pod["metadata"]["name"]);
                match running.get_mut(name) {
                    None => running
                        .extend(Container::start(cluster, "default", &pod["spec"]).await.map(|it| (name.into(), it))),
                    Some(container) => {
                        if let Some(status) = container.probe().await {
                            let _ = cluster
                                .call("PATCH", &format!("{PODS}/{name}/status"), json!({"status": status}))
                                .await;
                        }
                    }
                }
            }
            pause(0.3).await;
        }
    };
    tokio::select! {
        () = test => {}
        _ = kubelet => {}
    }
}

/// Runs only the keeper, until the values are in force.
pub async fn keep_once(cluster: &Cluster, namespace: &str) {
    let _log = LogOnFailure(cluster);
    let deployment = cluster.get(&format!("/apis/apps/v1/namespaces/{namespace}/deployments/burstline-keeper")).await;
    let keeper = Container::start(cluster, namespace, &deployment["spec"]["template"]["spec"]).await.unwrap();
    eventually("the keeper", async || http_get(keeper.port, "/readyz").await.is_some()).await;
}
