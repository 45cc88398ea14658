//! The real Snakemake and Airflow, from PyPI. The chart's policy gates their pods.
//!
//! They take minutes to install, so run these with `hack/test --no-ec2 --ignored workflow_tools`. They run in a network
//! namespace with only loopback, where they can report to no one.

use crate::support::*;

/// `tool` names a list in hack/tools. The script runs in the cluster's folder.
async fn run(cluster: &Cluster, tool: &str, script: &str) -> String {
    let start =
        format!("set -e; source hack/lib.sh; need_isolation; python_tools {tool}; exec_isolated bash -ec \"$0\"");
    let (mut command, folder) = (cluster.command("bash"), cluster.folder.path());
    command.args(["-c", &start, &format!("cd \"$FOLDER\"; export HOME=$FOLDER; {script}")]).env("FOLDER", folder);
    stdout(output(command, String::new()).await)
}

fn with_disk(node: Value) -> Value {
    manifests::merged(node, json!({"status": {"allocatable": {"ephemeral-storage": "500Gi"}}}))
}

fn small() -> Value {
    vm_type("small", json!({"allocatable": {"ephemeral-storage": "500Gi"}}))
}

async fn assert_one_run_on_time(cluster: &Cluster, pods: u32) {
    let status = until("the run's record", async || {
        let mut records = cluster.list(lab::RECORDS).await;
        assert_eq!(records.len(), 1, "{:#}", json!(records));
        Some(records[0]["status"].take()).filter(|status| status["succeeded"] == pods)
    })
    .await;
    assert!(jiff::Timestamp::now().as_second() as f64 <= time(&status["deadline"]), "{status:#}");
    cluster.assert_all_released().await;
    assert!(cluster.seen.bill() > 0.0);
    println!("{}", cluster.burstline(&["status", "-n", "lab"]).await);
}

const SNAKEFILE: &str = r#"
rule merge:
    input: expand("part-{n}", n=range(40))
    output: "merged"
    shell: "cat {input} >{output}"

rule part:
    output: "part-{n}"
    shell: "echo {wildcards.n} >{output}"
"#;

/// Snakemake cannot annotate its pods, so this tells KWOK how long they take.
fn ten_seconds_each() -> [Value; 2] {
    let (version, metadata) = ("admissionregistration.k8s.io/v1", json!({"name": "runtime"}));
    let change = "Object{metadata: Object.metadata{annotations: {'kwok.burstline.dev/runtime': '10s'}}}";
    let spec = json!({
        "reinvocationPolicy": "Never",
        "matchConstraints": {"resourceRules": [{"apiGroups": [""], "apiVersions": ["v1"], "resources": ["pods"], "operations": ["CREATE"]}]},
        "mutations": [{"patchType": "ApplyConfiguration", "applyConfiguration": {"expression": change}}],
    });
    [("MutatingAdmissionPolicy", spec), ("MutatingAdmissionPolicyBinding", json!({"policyName": "runtime"}))]
        .map(|(kind, spec)| json!({"apiVersion": version, "kind": kind, "metadata": metadata, "spec": spec}))
}

/// No container runs, so this writes the file that each pod should, once it has started.
async fn write_outputs(cluster: &Cluster) {
    loop {
        for pod in cluster.list(&format!("{}?fieldSelector=status.phase%3DRunning", lab::PODS)).await {
            let part = text(&pod["spec"]["containers"][0]["args"][1]).split_once("part:n=");
            let name = part.map_or("merged".into(), |(_, rest)| {
                format!("part-{}", String::from_iter(rest.chars().take_while(char::is_ascii_digit)))
            });
            let path = cluster.folder.path().join("storage").join(name);
            if !path.exists() {
                std::fs::write(path, "done").unwrap();
            }
        }
        pause(1.0).await;
    }
}

#[tokio::test]
#[ignore = "installs Snakemake"]
async fn snakemakes_jobs_are_one_run_by_their_namespaces_defaults() {
    from_lib("need rsync:rsync", "PATH");
    let cluster = lab::cluster_with(&[with_disk(node("own", 4)), small()]).await.unwrap();
    cluster.apply(&ten_seconds_each()).await;
    cluster
        .kubectl(&["annotate", "namespace", "lab", "burstline.dev/deadline=150s", "burstline.dev/run=pipeline"])
        .await;
    std::fs::write(cluster.folder.path().join("Snakefile"), SNAKEFILE).unwrap();
    let _controller = cluster.controller(&[]).await;
    let script = "mkdir storage; snakemake --executor kubernetes --kubernetes-namespace lab --jobs 100 \
                  --default-storage-provider fs --default-storage-prefix $FOLDER/storage";
    tokio::select! {
        _ = run(&cluster, "snakemake", script) => {}
        () = write_outputs(&cluster) => {}
    }
    assert_one_run_on_time(&cluster, 41).await;
}

const DAG: &str = r#"
import os
from airflow.providers.cncf.kubernetes.operators.pod import KubernetesPodOperator
from airflow.sdk import DAG, chain
from kubernetes.client import V1ResourceRequirements

settings = {
    "namespace": "lab",
    "annotations": {"burstline.dev/deadline": "3m", "kwok.burstline.dev/runtime": "5s"},
    "schedule_timeout_seconds": 180,
    "container_resources": V1ResourceRequirements(requests={"cpu": "1"}),
    "kubernetes_conn_id": None,
    "config_file": os.environ["KUBECONFIG"],
}
with DAG("nightly", default_args=settings):
    chain(*[KubernetesPodOperator(task_id=name, image="none", get_logs=False) for name in ["extract", "clean", "load"]])
"#;

/// `airflow dags test` runs one task at a time. The own node is full, so that each has to wait for a VM.
#[tokio::test]
#[ignore = "installs Airflow"]
async fn the_pods_of_an_airflow_dag_are_one_run() {
    let cluster = lab::cluster_with(&[node("own", 1), small()]).await.unwrap();
    cluster.apply(&[lab::pod("service", json!({"metadata": {"namespace": "default"}}))]).await;
    std::fs::write(cluster.folder.path().join("nightly.py"), DAG).unwrap();
    let _controller = cluster.controller(&[]).await;
    let script = "export AIRFLOW__CORE__LOAD_EXAMPLES=false; mkdir -p airflow/dags; mv nightly.py airflow/dags; \
                  airflow db migrate; airflow dags test nightly";
    run(&cluster, "airflow", script).await;
    assert_one_run_on_time(&cluster, 3).await;
}
