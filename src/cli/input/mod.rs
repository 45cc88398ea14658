//! What `plan` and `simulate` read: manifests, a trace, and the cluster if the manifests have no Node.

mod inventory;
mod manifests;
mod strict;

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::Args;

use super::connection::{Connection, block_on};
use super::output::note;
use super::values::{self, Algorithm, DEFAULT_RISK};
use crate::planner::Millis;
use crate::policy::{Experience, Settings};
use crate::simulator::{Scenario, Tasks};
use crate::trace::{self, SwfOptions, Trace, TraceTasks};
use inventory::Inventory;

const LARGEST_TRACE: u64 = 256 << 20;

#[derive(Args)]
pub struct Input {
    /// Manifests, as kubectl takes them: a file, a folder or -; with no Node among them, nodes and VM types come from the cluster
    #[arg(short = 'f', long = "filename", value_name = "PATH", required_unless_present = "trace")]
    files: Vec<PathBuf>,
    /// Read folders' subfolders too
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Jobs from an SWF trace or a CSV task table, gzipped or not
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    swf: SwfArgs,
    /// The planner
    #[arg(long, value_enum, default_value = "best")]
    algorithm: Algorithm,
    /// Trust the estimates: no safety margin and no pod start-up time
    #[arg(long)]
    exact: bool,
    /// The share of missed deadlines that margins aim for; less is safer and costs more
    #[arg(long, value_name = "P", default_value = DEFAULT_RISK, value_parser = values::risk, conflicts_with = "exact")]
    risk: f64,
    /// A ceiling on the summed hourly price of all VMs
    #[arg(long, value_name = "N", value_parser = values::amount)]
    max_rent_per_hour: Option<f64>,
}

#[derive(Args)]
pub struct SwfArgs {
    /// SWF: a job's deadline is F times its run time; the paper's α is 2F
    #[arg(long, value_name = "F", value_parser = values::positive, requires = "trace")]
    deadline_factor: Option<f64>,
    /// SWF: one task per allocated processor, not one per record
    #[arg(long, requires = "trace")]
    per_processor: bool,
}

fn read(path: &Path, limit: u64) -> Result<Vec<u8>, trace::TraceError> {
    if path == Path::new("-") { trace::read(std::io::stdin(), limit) } else { trace::read(File::open(path)?, limit) }
}

fn label(path: &Path) -> String {
    if path == Path::new("-") { "standard input".into() } else { path.display().to_string() }
}

pub fn read_trace(path: &Path, swf: &SwfArgs) -> anyhow::Result<Trace> {
    let options = SwfOptions { deadline_factor: swf.deadline_factor, per_processor: swf.per_processor };
    let trace =
        read(path, LARGEST_TRACE).and_then(|bytes| trace::parse(bytes, options)).with_context(|| label(path))?;
    trace.notes.iter().for_each(|text| note(&format!("{}: {text}", label(path))));
    Ok(trace)
}

/// A job's tasks by the CPU that they ask for, in thousandths.
pub fn split_by_size(tasks: &[TraceTasks]) -> Vec<(i64, Vec<Tasks>)> {
    let mut first = 0;
    let numbered = tasks.iter().map(|tasks| {
        first += tasks.count;
        (
            tasks.milli_cpus,
            Tasks { first: first - tasks.count, count: tasks.count, runtime: tasks.runtime, estimate: tasks.estimate },
        )
    });
    if tasks.iter().all(|other| other.milli_cpus == tasks[0].milli_cpus) {
        return vec![(tasks.first().map_or(0, |tasks| tasks.milli_cpus), numbered.map(|(_, tasks)| tasks).collect())];
    }
    let mut parts: BTreeMap<i64, Vec<Tasks>> = BTreeMap::new();
    numbered.for_each(|(size, tasks)| parts.entry(size).or_default().push(tasks));
    parts.into_iter().collect()
}

impl Input {
    pub fn settings(&self) -> Settings {
        Settings { algorithm: self.algorithm.into(), risk: (!self.exact).then_some(self.risk) }
    }

    /// Unless `follows_submit_times`, every job is submitted at time zero.
    pub fn scenario(
        &self,
        connection: &Connection,
        follows_submit_times: bool,
        startup: Option<Millis>,
    ) -> anyhow::Result<Scenario> {
        let mut inventory = Inventory::new(connection.namespace.clone());
        for path in &self.files {
            manifests::read_path(path, self.recursive, &mut inventory)?;
        }
        let trace = self.trace.as_ref().map(|path| read_trace(path, &self.swf)).transpose()?.unwrap_or_default();
        if !inventory.has_nodes() {
            block_on(inventory.add_cluster(connection))
                .context("the manifests have no Node, so nodes must come from a cluster")?;
        }
        let mut scenario = inventory.scenario(trace, follows_submit_times)?;
        ensure!(!scenario.bags.is_empty(), "there is no job; give a BagOfTasksJob with -f, or a --trace");
        scenario.cluster.max_rent_per_hour = self.max_rent_per_hour;
        if let Some(startup) = startup.or(self.exact.then_some(0)) {
            scenario.cluster.experience = Experience::with_startup(startup);
        }
        Ok(scenario)
    }
}
