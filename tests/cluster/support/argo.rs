//! The real controller of Argo Workflows, and workflows for it. They are in the namespace `lab`.

use std::sync::LazyLock;

use super::cluster::from_lib;
use super::*;

const WORKFLOWS: &str = "/apis/argoproj.io/v1alpha1/namespaces/lab/workflows";

static BUILT: LazyLock<String> = LazyLock::new(|| from_lib("need_argo", "PATH"));

pub struct Argo<'a> {
    cluster: &'a Cluster,
    log: std::path::PathBuf,
    _process: Process,
}

impl<'a> Argo<'a> {
    pub async fn start(cluster: &'a Cluster) -> Self {
        LazyLock::force(&BUILT);
        let log = cluster.folder.path().join("argo.log");
        let (file, mut command) = (std::fs::File::create(&log).unwrap(), cluster.command("hack/argo"));
        command.env("BURSTLINE_CLUSTER", cluster.kubeconfig.parent().unwrap().file_name().unwrap());
        let mut process = Process(command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap());
        eventually("Argo", async || {
            let said = std::fs::read_to_string(&log).unwrap();
            assert_eq!(process.0.try_wait().unwrap(), None, "{said}");
            said.contains("Current Worker Numbers")
        })
        .await;
        Self { cluster, log, _process: process }
    }

    /// Each stage is so many steps of one CPU that take so long. The deadline is all that Burstline is told.
    /// It returns the workflow's name.
    pub async fn submit(&self, deadline: &str, stages: &[(u32, &str)]) -> String {
        let (mut steps, mut templates) = (Vec::new(), Vec::new());
        for (number, (count, runtime)) in stages.iter().enumerate() {
            let name = format!("stage-{number}");
            steps.push(json!([{"name": name, "template": name, "withSequence": {"count": count.to_string()}}]));
            templates.push(json!({
                "name": name, "metadata": {"annotations": {"kwok.burstline.dev/runtime": runtime}},
                "container": {"image": "none", "command": ["true"], "resources": {"requests": {"cpu": "1"}}},
            }));
        }
        templates.push(json!({"name": "main", "steps": steps}));
        let pods = json!({"annotations": {"burstline.dev/deadline": deadline}});
        let workflow = json!({
            "apiVersion": "argoproj.io/v1alpha1", "kind": "Workflow", "metadata": {"generateName": "nightly-"},
            "spec": {"entrypoint": "main", "podMetadata": pods, "templates": templates},
        });
        text(&self.cluster.call("POST", WORKFLOWS, workflow).await.unwrap()["metadata"]["name"]).to_owned()
    }

    /// It waits for the workflow to succeed, and returns the seconds from its creation to its end, as Argo saw them.
    pub async fn succeeded(&self, name: &str) -> f64 {
        let mut progress = Value::Null;
        loop {
            // The limit is on the wait for each step.
            let workflow = until("the workflow to move on", async || {
                pause(1.0).await;
                let workflow = self.cluster.get(&format!("{WORKFLOWS}/{name}")).await;
                let status = &workflow["status"];
                (status["progress"] != progress || status["finishedAt"].is_string()).then_some(workflow)
            })
            .await;
            let status = &workflow["status"];
            if status["finishedAt"].is_string() {
                assert_eq!(status["phase"], "Succeeded", "{}", status["message"]);
                return time(&status["finishedAt"]) - time(&workflow["metadata"]["creationTimestamp"]);
            }
            progress = status["progress"].clone();
        }
    }
}

impl Drop for Argo<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = std::fs::read_to_string(&self.log).unwrap_or_default();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("Argo's log ends:\n{}", lines[lines.len().saturating_sub(10)..].join("\n"));
        }
    }
}
