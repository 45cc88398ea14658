mod command;
mod items;
mod shell;
mod sweep;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::ensure;
use clap::Args;
use serde_json::{Value, json};

use super::connection::{self, Connection};
use super::send::Sending;
use super::values;
use crate::api::own_nodes::OwnNodes;
use crate::api::tasks::literal;
use crate::api::{API_VERSION, WORKLOAD_LABEL};

#[derive(Args)]
#[command(
    after_help = "Example: find /data -name '*.csv' | burstline submit count --image busybox --deadline 2h -- wc -l"
)]
pub struct Submit {
    /// The job's name; by default, one is made up
    #[arg(value_parser = connection::name)]
    name: Option<String>,
    /// The tasks' image
    #[arg(long, value_name = "IMAGE")]
    image: String,
    /// When the last task must have finished: a duration such as 6h, a time of day such as 08:00, or an RFC 3339 time
    #[arg(long, value_name = "WHEN", value_parser = values::deadline)]
    deadline: String,
    /// This many tasks, which have no item and find their number in JOB_COMPLETION_INDEX
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..), conflicts_with_all = ["items", "null"])]
    count: Option<u32>,
    /// One task for each line of this file; by default, of standard input
    #[arg(short = 'a', long, value_name = "FILE")]
    items: Option<PathBuf>,
    /// One task for each row of this table, whose cells replace {COLUMN} in the command
    #[arg(long, value_name = "FILE", conflicts_with_all = ["count", "items", "null"], requires = "command")]
    table: Option<PathBuf>,
    /// Items end with NUL and not with a line break, as from find -print0
    #[arg(short = '0', long)]
    null: bool,
    /// An estimate of one task's run time, or a time that it stays under
    #[arg(long, value_name = "DURATION", value_parser = values::positive_time)]
    runtime: Option<i64>,
    /// The CPU that each task asks for
    #[arg(long, value_name = "QUANTITY", default_value = "1", value_parser = values::quantity)]
    cpu: String,
    /// The memory that each task asks for, and may use
    #[arg(long, value_name = "QUANTITY", value_parser = values::quantity)]
    memory: Option<String>,
    /// Try a task that is killed for memory again with more, up to this
    #[arg(long, value_name = "QUANTITY", value_parser = values::quantity, requires = "memory")]
    max_memory: Option<String>,
    /// Another resource for each task, such as nvidia.com/gpu=1
    #[arg(long, value_name = "NAME=QUANTITY", value_parser = pair)]
    resource: Vec<(String, String)>,
    /// A variable for each task
    #[arg(short, long, value_name = "NAME=VALUE", value_parser = pair)]
    env: Vec<(String, String)>,
    /// A Secret whose keys become variables for each task
    #[arg(long, value_name = "NAME", value_parser = connection::name)]
    env_from_secret: Vec<String>,
    /// The service account that the tasks run as
    #[arg(long, value_name = "NAME", value_parser = connection::name)]
    service_account: Option<String>,
    /// A label that the tasks' nodes must have
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair, value_delimiter = ',')]
    node_selector: Vec<(String, String)>,
    /// A label for the job, such as project=atlas, by which to sum costs
    #[arg(short, long, value_name = "KEY=VALUE", value_parser = pair, value_delimiter = ',')]
    label: Vec<(String, String)>,
    /// Jobs of one workload learn their run times from each other
    #[arg(long, value_name = "NAME")]
    workload: Option<String>,
    /// A PersistentVolumeClaim to mount
    #[arg(long, value_name = "CLAIM=PATH", value_parser = pair)]
    volume: Vec<(String, String)>,
    /// The most that the job may spend on VMs
    #[arg(long, value_name = "N", value_parser = values::amount)]
    max_cost: Option<f64>,
    /// Start no task until this job has succeeded
    #[arg(long, value_name = "JOB", value_parser = connection::name, value_delimiter = ',')]
    after: Vec<String>,
    /// Let tasks be stopped when that saves another job's deadline or rent
    #[arg(long)]
    preemptible: bool,
    /// The most tasks that may run at once
    #[arg(short = 'P', long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_parallel: Option<u32>,
    /// How many tasks one pod runs, one after another: a number, or Auto
    #[arg(long, value_name = "N")]
    tasks_per_pod: Option<String>,
    /// How often a failed task is tried again; by default 3
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..=1000))]
    retries: Option<u32>,
    /// For a quote without the controller: its selector for the nodes that are free to use
    #[arg(long, value_name = "SELECTOR")]
    own_nodes: Option<OwnNodes>,
    #[command(flatten)]
    sending: Sending,
    /// What each task runs; its item replaces {}, or comes last unless TASK_ITEM is mentioned
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<String>,
}

fn pair(text: &str) -> Result<(String, String), String> {
    let found = text.split_once('=').filter(|(name, _)| !name.is_empty());
    found.map(|(name, value)| (name.into(), value.into())).ok_or_else(|| "must be a name, = and a value".into())
}

/// Leaves out the fields that say nothing.
fn tidy(mut object: Value) -> Value {
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|_, value| !(value.is_null() || *value == json!([]) || *value == json!({})));
    }
    object
}

impl Submit {
    /// It gives the groups of tasks, and the container's command.
    fn tasks(&self) -> anyhow::Result<(Vec<Value>, Vec<String>)> {
        if let Some(table) = &self.table {
            let program = self.command.iter().take(1).map(|word| command::unexpanded(word));
            return Ok((sweep::read_groups(table, &self.command)?, program.collect()));
        }
        let has_input = self.count.is_some() || self.items.is_some() || !std::io::stdin().is_terminal();
        ensure!(has_input, "give the tasks: --count N, --items FILE, --table FILE, or a list on standard input");
        let path = self.items.clone().unwrap_or("-".into());
        let items = self.count.is_none().then(|| items::read_items(&path, self.null)).transpose()?;
        let command = command::for_the_kubelet(&self.command, items.is_some())?;
        Ok((vec![json!({"count": self.count, "items": items})], command))
    }

    pub fn run(self, connection: &Connection) -> anyhow::Result<ExitCode> {
        let (mut tasks, command) = self.tasks()?;
        for group in &mut tasks {
            group["runtime"] = self.runtime.map(crate::duration::format).into();
            *group = tidy(group.take());
        }
        let name = self.name.clone().unwrap_or_else(|| format!("tasks-{:06x}", fastrand::u32(..1 << 24)));
        let per_pod = self.tasks_per_pod.as_ref().map(|text| text.parse::<u32>().map_or(json!(text), Value::from));
        let spec = json!({
            "deadline": self.deadline, "maxCost": self.max_cost, "maxParallel": self.max_parallel,
            "backoffLimitPerTask": self.retries, "maxMemory": self.max_memory, "tasksPerPod": per_pod,
            "after": self.after, "preemptible": self.preemptible.then_some(true), "tasks": tasks, "template": {"spec": self.pod(command)},
        });
        let workload = self.workload.iter().map(|name| (WORKLOAD_LABEL.to_owned(), name.clone()));
        let labels = Value::from_iter(self.label.iter().cloned().chain(workload));
        let metadata = tidy(json!({"name": name, "namespace": connection.namespace, "labels": labels}));
        let job = json!({"apiVersion": API_VERSION, "kind": "BagOfTasksJob", "metadata": metadata, "spec": tidy(spec)});
        self.sending.send(connection, job, Some(self.own_nodes.unwrap_or_default()))
    }

    fn pod(&self, command: Vec<String>) -> Value {
        let memory = self.memory.iter().map(|size| ("memory".to_owned(), size.clone()));
        let limits = Value::from_iter(memory.chain(self.resource.iter().cloned()));
        let mut requests = limits.clone();
        requests["cpu"] = self.cpu.as_str().into();
        let env = self.env.iter().map(|(name, value)| json!({"name": name, "value": literal(value)}));
        let (mut volumes, mut mounts) = (Vec::new(), Vec::new());
        for (at, (claim, path)) in self.volume.iter().enumerate() {
            volumes.push(json!({"name": format!("volume-{at}"), "persistentVolumeClaim": {"claimName": claim}}));
            mounts.push(json!({"name": format!("volume-{at}"), "mountPath": path}));
        }
        let container = json!({
            "name": "task", "image": self.image, "command": command,
            "envFrom": Value::from_iter(self.env_from_secret.iter().map(|name| json!({"secretRef": {"name": name}}))),
            "env": Value::from_iter(env), "resources": tidy(json!({"requests": requests, "limits": limits})),
            "volumeMounts": mounts,
        });
        tidy(json!({
            "containers": [tidy(container)], "volumes": volumes, "serviceAccountName": self.service_account,
            "nodeSelector": Value::from_iter(self.node_selector.iter().cloned()),
        }))
    }
}
