use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use anyhow::ensure;
use clap::Args;
use serde_json::{Value, json};

use super::connection::Connection;
use super::input::{TraceArgs, split_by_size};
use super::output::{note, print};
use crate::api::tasks::{MOST_GROUPS, MOST_TASKS};
use crate::api::{API_VERSION, WORKLOAD_LABEL};
use crate::duration;
use crate::simulator::Tasks;
use crate::trace::{Size, TraceJob, USUAL_GPU};

/// `kubectl apply` keeps a copy of each object in an annotation of at most 256 KiB.
const LARGEST_APPLY: usize = 250 * 1024;

#[derive(Args)]
pub struct Import {
    /// A Slurm or Kubernetes export, an SWF trace or a CSV task table, gzipped or not; - is standard input
    trace: PathBuf,
    #[command(flatten)]
    trace_args: TraceArgs,
    /// The tasks' image, which must have sleep; each task sleeps for its run time
    #[arg(long, value_name = "IMAGE", default_value = "busybox:1.37")]
    image: String,
}

/// A valid, unused object name that is as close to `wanted` as can be.
fn object_name(wanted: &str, taken: &mut HashSet<String>) -> String {
    let letters: String =
        wanted.to_lowercase().chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '-' }).collect();
    let base = Some(letters.trim_matches('-')).filter(|base| !base.is_empty()).unwrap_or("job");
    let mut name = base[..base.len().min(63)].trim_end_matches('-').to_owned();
    while !taken.insert(name.clone()) {
        name = format!("{}-{}", base[..base.len().min(50)].trim_end_matches('-'), taken.len() + name.len());
    }
    name
}

fn group(tasks: &Tasks) -> Value {
    let mut group = json!({"count": tasks.count, "args": [(tasks.runtime as f64 / 1000.0).to_string()]});
    if let Some(estimate) = tasks.estimate {
        group["runtime"] = duration::format(estimate).into();
    }
    group
}

impl Import {
    pub fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let (mut taken, mut text, mut largest) = (HashSet::new(), String::new(), 0);
        let trace = self.trace_args.read(&self.trace)?;
        let (mut workloads, mut labels) = (HashMap::new(), HashSet::new());
        for job in &trace.jobs {
            let parts = split_by_size(&job.tasks);
            if parts.len() > 1 {
                note(&format!(
                    "job {:?} becomes {} jobs, since a job's tasks all ask for the same resources",
                    job.name,
                    parts.len()
                ));
            }
            for (size, tasks) in parts {
                let count: u32 = tasks.iter().map(|tasks| tasks.count).sum();
                ensure!(
                    tasks.len() <= MOST_GROUPS && count <= MOST_TASKS,
                    "job {:?} has {count} tasks in {} groups, past the limit of {MOST_TASKS} tasks in {MOST_GROUPS} groups; split it",
                    job.name,
                    tasks.len()
                );
                let mut metadata = json!({"name": object_name(&job.name, &mut taken)});
                if metadata["name"] != job.name.as_str() {
                    metadata["annotations"] = json!({"burstline.dev/trace-job": job.name});
                }
                if let Some(workload) = &job.workload {
                    let label = workloads.entry(workload).or_insert_with(|| object_name(workload, &mut labels));
                    metadata["labels"] = json!({WORKLOAD_LABEL: label});
                }
                if let Some(namespace) = &connection.namespace {
                    metadata["namespace"] = namespace.as_str().into();
                }
                let manifest = self.manifest(metadata, job, size, &tasks);
                largest = largest.max(manifest.to_string().len());
                text = text + "---\n" + &serde_saphyr::to_string(&manifest)?;
            }
        }
        if trace.jobs.iter().any(|job| job.submit > 0) {
            note("submit times are dropped: each deadline counts from when its job is applied");
        }
        if trace.jobs.iter().any(|job| !job.namespace.is_empty()) {
            note("namespaces are dropped: the jobs go where they are applied, or where -n says");
        }
        if largest > LARGEST_APPLY {
            note("a job has too many groups for plain kubectl apply; use kubectl apply --server-side");
        }
        print(&text)
    }

    fn manifest(&self, metadata: Value, job: &TraceJob, size: Size, tasks: &[Tasks]) -> Value {
        let mut resources = json!({"requests": {"cpu": format!("{}m", size.milli_cpus)}});
        if size.memory > 0 {
            resources["requests"]["memory"] = size.memory.to_string().into();
        }
        if size.gpus > 0 {
            resources["limits"] = json!({USUAL_GPU: size.gpus.to_string()});
        }
        let container = json!({"name": "task", "image": self.image, "command": ["sleep"], "resources": resources});
        let tasks: Vec<Value> = tasks.iter().map(group).collect();
        let mut spec = json!({"deadline": duration::format(job.window), "tasks": tasks, "template": {"spec": {"containers": [container]}}});
        job.at_once.into_iter().for_each(|most| spec["maxParallel"] = most.into());
        json!({"apiVersion": API_VERSION, "kind": "BagOfTasksJob", "metadata": metadata, "spec": spec})
    }
}
