//! What `plan` and `simulate` read: manifests, a trace, and the cluster if the manifests have no Node.

mod asked;
mod budgets;
mod fleet;
mod history;
mod inventory;
mod manifests;
pub mod quoted;
mod relations;
mod setting;
pub mod strict;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use clap::Args;
use serde_json::Value;

use super::connection::{self, Connection, block_on};
use super::output::{note, price};
use super::values::{self, Algorithm, DEFAULT_RISK};
use crate::api::own_nodes::OwnNodes;
use crate::duration::roughly;
use crate::planner::Millis;
use crate::policy::{Basis, Experience, Settings};
use crate::simulator::{Scenario, Tasks};
use crate::trace::{self, Deadlines, Size, Trace, TraceTasks};
use asked::{Asked, Both};
pub use history::History;
use inventory::Inventory;
pub use manifests::{Reader, read_path};
use quoted::Quoted;

const LARGEST_TRACE: u64 = 512 << 20;
/// A comparison tries these, unless others are given.
const USUAL_FACTORS: [f64; 3] = [2.0, 4.0, 8.0];

#[derive(Args)]
pub struct Input {
    /// Manifests, as kubectl takes them: a file, a folder or -; with no Node among them, nodes and VM types come from the cluster
    #[arg(short = 'f', long = "filename", value_name = "PATH", required_unless_present = "trace")]
    files: Vec<PathBuf>,
    /// Read folders' subfolders too
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Past jobs: what sacct -P or kubectl get jobs,pods -o json prints, an SWF trace or a CSV task table, gzipped or not
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    trace_args: TraceArgs,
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
    /// A label selector for the nodes that are free to use, such as '!karpenter.sh/nodepool'; by default all
    #[arg(long, value_name = "SELECTOR")]
    own_nodes: Option<OwnNodes>,
    /// For a local quote against a cluster: where the controller keeps what it has learned; by default, where its Lease is
    #[arg(long, value_name = "NAME", value_parser = connection::name)]
    controller_namespace: Option<String>,
}

#[derive(Args, Default)]
pub struct TraceArgs {
    /// SWF and exports: a job's deadline is F times its run time; the paper's α is 2F. --compare takes several, by default 2,4,8
    #[arg(long, value_name = "F", value_parser = values::positive, value_delimiter = ',', requires = "trace")]
    deadline_factor: Vec<f64>,
    /// SWF and Slurm: one task per allocated processor, not one per record
    #[arg(long, requires = "trace")]
    per_processor: bool,
    /// SWF: the time limit that the user requested is the estimate, not the true run time
    #[arg(long, requires = "trace")]
    requested_time: bool,
    /// SWF: each user is a namespace, with a history of its own
    #[arg(long, requires = "trace")]
    user_namespaces: bool,
    /// SWF and exports: a user's records submitted at most this far apart are one job, due by F times its longest
    #[arg(long, value_name = "DURATION", value_parser = values::time, requires = "trace")]
    bag_gap: Option<Millis>,
    /// SWF and exports: no deadline is shorter than this
    #[arg(long, value_name = "DURATION", value_parser = values::time, requires = "trace")]
    min_deadline: Option<Millis>,
}

/// What a scenario is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    /// Every job is submitted at time zero, and what the cluster has learned counts.
    Quote,
    Replay,
}

pub fn read(path: &Path, limit: u64) -> Result<Vec<u8>, trace::TraceError> {
    if path == Path::new("-") { trace::read(std::io::stdin(), limit) } else { trace::read_file(path, limit) }
}

pub fn label(path: &Path) -> String {
    if path == Path::new("-") { "standard input".into() } else { path.display().to_string() }
}

impl TraceArgs {
    /// There is at least one.
    fn deadlines_to_compare(&self) -> Vec<Deadlines> {
        let factors = if self.deadline_factor.is_empty() { &USUAL_FACTORS[..] } else { &self.deadline_factor };
        factors.iter().map(|&factor| Deadlines { factor, least: self.min_deadline.unwrap_or(0) }).collect()
    }

    pub fn read(&self, path: &Path) -> anyhow::Result<Trace> {
        ensure!(self.deadline_factor.len() <= 1, "only simulate --compare takes several deadline factors");
        self.read_with(path, self.deadline_factor.first().copied())
    }

    fn read_with(&self, path: &Path, deadline_factor: Option<f64>) -> anyhow::Result<Trace> {
        let &Self { per_processor, requested_time, user_namespaces, bag_gap, min_deadline, .. } = self;
        let options = trace::Options {
            deadline_factor,
            per_processor,
            requested_time,
            user_namespaces,
            bag_gap,
            min_deadline: min_deadline.unwrap_or(0),
            is_factor_implied: self.deadline_factor.is_empty(),
        };
        let trace =
            read(path, LARGEST_TRACE).and_then(|bytes| trace::parse(bytes, options)).with_context(|| label(path))?;
        trace.notes.iter().for_each(|text| note(&format!("{}: {text}", label(path))));
        Ok(trace)
    }
}

/// A job's tasks by what they ask for.
pub fn split_by_size(tasks: &[TraceTasks]) -> Vec<(Size, Vec<Tasks>)> {
    let mut first = 0;
    let numbered = tasks.iter().map(|&TraceTasks { count, runtime, estimate, size }| {
        first += count;
        (size, Tasks { first: first - count, count, runtime, estimate })
    });
    if let Some(one) = tasks.first().filter(|one| tasks.iter().all(|other| other.size == one.size)) {
        return vec![(one.size, numbered.map(|(_, tasks)| tasks).collect())];
    }
    let mut parts: BTreeMap<Size, Vec<Tasks>> = BTreeMap::new();
    numbered.for_each(|(size, tasks)| parts.entry(size).or_default().push(tasks));
    parts.into_iter().collect()
}

/// The quote for one job against the cluster, in a sentence or two.
pub fn quote_for(connection: &Connection, job: Value, own_nodes: &OwnNodes) -> anyhow::Result<String> {
    let (mut asked, mut inventory) = (Asked::default(), Inventory::new(connection.namespace.clone()));
    Both(&mut asked, &mut inventory).take("BagOfTasksJob", job)?;
    let local = || {
        block_on(inventory.add_cluster(connection, true, None))?;
        inventory.keep_to(own_nodes);
        quoted::locally(inventory.scenario(Trace::default(), false, true)?, Input::of_files(Vec::new()).settings())
    };
    let Quoted { scenario, summary, risks, .. } =
        asked.answer(|| quoted::by_the_controller(&asked, connection), local)?;
    let job = summary.by_job.first().context("there is no job")?;
    let finish = if job.unfinished > 0 { "never done".into() } else { format!("done in {}", roughly(job.finish)) };
    let is_guess = job.runtime.is_some_and(|runtime| runtime.basis == Basis::Guess);
    let guess = if is_guess { " That is a guess: give --runtime for a better one." } else { "" };
    let risks = risks.values().map(|risk| format!(" {}", risk.explain(&|time| format!("in {}", roughly(time)))));
    let (tasks, cost, vms, risks) = (summary.tasks, price(summary.cost), summary.vms, risks.collect::<String>());
    let (plural, types) = (if vms == 1 { "" } else { "s" }, scenario.ruled_out.get(&0).map_or("", |words| words));
    Ok(format!("Quote: {tasks} tasks, {finish}, for {cost} on {vms} rented VM{plural}.{guess}{risks}{types}\n"))
}

/// The fuzzer does to these manifests what `plan` does, but for large jobs. Says whether they were accepted.
#[cfg(test)]
pub fn quote_manifests(bytes: &[u8]) -> bool {
    let mut inventory = Inventory::new(None);
    let read = manifests::read_bytes(bytes.to_vec(), &mut inventory);
    let Ok(scenario) = read.and_then(|()| inventory.scenario(Trace::default(), false, true)) else { return false };
    let tasks: u64 = scenario.bags.iter().flat_map(|bag| &bag.tasks).map(|tasks| u64::from(tasks.count)).sum();
    let settings = Settings { algorithm: Algorithm::Best.into(), risk: DEFAULT_RISK.parse().ok() };
    (1..=300).contains(&tasks) && quoted::locally(scenario, settings).is_ok()
}

impl Input {
    /// With every flag at its default.
    pub fn of_files(files: Vec<PathBuf>) -> Self {
        Self {
            files,
            recursive: false,
            trace: None,
            trace_args: TraceArgs::default(),
            algorithm: Algorithm::Best,
            exact: false,
            risk: DEFAULT_RISK.parse().unwrap_or_default(),
            max_rent_per_hour: None,
            own_nodes: None,
            controller_namespace: None,
        }
    }

    /// It reads the manifests. The controller plans on its own settings, so it is not asked if a flag gives others.
    pub fn read(&self, connection: &Connection, is_local: bool) -> anyhow::Result<(Asked, Inventory)> {
        let (mut asked, mut inventory) = (Asked::default(), Inventory::new(connection.namespace.clone()));
        let (given, usual) = (self.settings(), Self::of_files(Vec::new()).settings());
        let has_settings = (given.algorithm, given.risk) != (usual.algorithm, usual.risk)
            || self.max_rent_per_hour.is_some()
            || self.own_nodes.is_some();
        if is_local || has_settings || self.trace.is_some() {
            asked.keep_local();
        }
        for path in &self.files {
            manifests::read_path(path, self.recursive, &mut Both(&mut asked, &mut inventory))?;
        }
        Ok((asked, inventory))
    }

    pub fn settings(&self) -> Settings {
        Settings { algorithm: self.algorithm.into(), risk: (!self.exact).then_some(self.risk) }
    }

    pub fn scenario(
        &self,
        connection: &Connection,
        purpose: Use,
        has_estimates: bool,
        startup: Option<Millis>,
    ) -> anyhow::Result<Scenario> {
        self.scenario_of(self.read(connection, true)?.1, connection, purpose, has_estimates, startup)
    }

    /// The `inventory` has the manifests.
    pub fn scenario_of(
        &self,
        inventory: Inventory,
        connection: &Connection,
        purpose: Use,
        has_estimates: bool,
        startup: Option<Millis>,
    ) -> anyhow::Result<Scenario> {
        let (inventory, trace) = self.complete(inventory, connection, purpose, |path| self.trace_args.read(path))?;
        self.adjust(inventory.scenario(trace, purpose == Use::Replay, has_estimates)?, startup)
    }

    /// Reads the input once, for replays on several terms.
    pub fn history(
        &self,
        connection: &Connection,
        has_estimates: bool,
        startup: Option<Millis>,
    ) -> anyhow::Result<History<'_>> {
        let deadlines = self.trace_args.deadlines_to_compare();
        let read = |path: &Path| self.trace_args.read_with(path, deadlines.first().map(|it| it.factor));
        let (inventory, trace) = self.complete(self.read(connection, true)?.1, connection, Use::Replay, read)?;
        Ok(History::new(self, inventory, trace, deadlines, has_estimates, startup))
    }

    /// Adds the trace to the manifests, and the cluster if they have no Node.
    fn complete(
        &self,
        mut inventory: Inventory,
        connection: &Connection,
        purpose: Use,
        read_trace: impl Fn(&Path) -> anyhow::Result<Trace>,
    ) -> anyhow::Result<(Inventory, Trace)> {
        let mut trace = self.trace.as_deref().map(read_trace).transpose()?.unwrap_or_default();
        if let Some(job) = inventory.job_without_runtime().filter(|_| self.exact || purpose == Use::Replay) {
            let need = if self.exact { "--exact has none to trust" } else { "a replay cannot know how long it takes" };
            bail!("job {job:?} has a group with no runtime, so {need}; give one");
        }
        if !inventory.has_nodes() {
            block_on(inventory.add_cluster(
                connection,
                purpose == Use::Quote && !self.exact,
                self.controller_namespace.clone(),
            ))
            .context("the manifests have no Node, so nodes must come from a cluster")?;
        }
        inventory.keep_to(&self.own_nodes.clone().unwrap_or_default());
        inventory.drop_unstated_memory(&mut trace);
        Ok((inventory, trace))
    }

    fn adjust(&self, mut scenario: Scenario, startup: Option<Millis>) -> anyhow::Result<Scenario> {
        ensure!(!scenario.bags.is_empty(), "there is no job; give a BagOfTasksJob or a Job with -f, or a --trace");
        scenario.cluster.max_rent_per_hour = self.max_rent_per_hour;
        if let Some(startup) = startup.or(self.exact.then_some(0)) {
            scenario.cluster.experience = Experience::with_startup(startup);
        }
        Ok(scenario)
    }
}
