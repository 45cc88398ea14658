//! Reads jobs from SWF traces, task tables, and the exports of Slurm and Kubernetes.

mod history;
mod kubernetes;
mod numbers;
mod objects;
mod sheet;
mod slurm;
mod swf;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::collections::HashSet;

pub use history::Deadlines;
pub use objects::{as_item, each_object};
pub use sheet::Sheet;
pub use text::{decode, read, read_file};

use crate::planner::Millis;

/// In one trace. Planning this many one-task jobs takes about 2.6 GiB.
pub const MOST_TASKS: u64 = 5_000_000;
const LONGEST_LINE: usize = 64 * 1024;

/// In bytes. In thousandths, sums of this still fit the planner's numbers.
const MOST_MEMORY: f64 = 1e15;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trace {
    pub jobs: Vec<TraceJob>,
    /// For each job, the seconds that a deadline factor multiplies. There are none if the file gives the deadlines.
    pub spans: Vec<f64>,
    /// For standard error: what was skipped or ignored.
    pub notes: Vec<String>,
}

impl Trace {
    /// The names that jobs of several namespaces have.
    pub fn namesakes(&self) -> HashSet<String> {
        let (mut seen, named) = (HashSet::new(), self.jobs.iter().filter(|job| !job.namespace.is_empty()));
        named.filter(|job| !seen.insert(&job.name)).map(|job| job.name.clone()).collect()
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TraceJob {
    pub name: String,
    /// Empty where none is given.
    pub namespace: String,
    pub workload: Option<String>,
    pub submit: Millis,
    /// From submission to deadline.
    pub window: Millis,
    /// A bound on the tasks that run at once.
    pub at_once: Option<u32>,
    /// In the order of their numbers.
    pub tasks: Vec<TraceTasks>,
}

impl TraceJob {
    fn task_count(&self) -> u64 {
        self.tasks.iter().map(|tasks| u64::from(tasks.count)).sum()
    }

    /// Takes in another job's tasks. As many may run at once as in the two together.
    fn absorb(&mut self, other: Self) {
        if self.at_once.or(other.at_once).is_some() {
            let width = |job: &Self| job.at_once.unwrap_or_else(|| job.task_count() as u32);
            self.at_once = Some(width(self).saturating_add(width(&other)));
        }
        self.window = self.window.max(other.window);
        other.tasks.into_iter().for_each(|tasks| self.push(tasks));
    }

    /// Equal neighbours share a group.
    fn push(&mut self, tasks: TraceTasks) {
        // Most jobs have one group, and a first push would make room for four.
        self.tasks.reserve_exact(usize::from(self.tasks.is_empty()));
        match self.tasks.last_mut().filter(|last| TraceTasks { count: tasks.count, ..**last } == tasks) {
            Some(last) => last.count += tasks.count,
            None => self.tasks.push(tasks),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TraceTasks {
    pub count: u32,
    pub runtime: Millis,
    pub estimate: Option<Millis>,
    pub size: Size,
}

/// What one task asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Size {
    pub milli_cpus: i64,
    /// In bytes.
    pub memory: i64,
    pub gpus: u32,
}

impl Size {
    fn new(milli_cpus: i64, memory: f64, gpus: u32) -> Self {
        Self { milli_cpus, memory: memory.min(MOST_MEMORY).round() as i64, gpus }
    }
}

/// The resource that a task's GPUs stand for, unless the cluster has only another maker's.
pub const USUAL_GPU: &str = "nvidia.com/gpu";

pub fn is_gpu(resource: &str) -> bool {
    resource.ends_with("/gpu")
}

/// For files that have no deadlines.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Options {
    pub deadline_factor: Option<f64>,
    pub per_processor: bool,
    /// In an SWF trace, the requested time is the estimate.
    pub requested_time: bool,
    /// In an SWF trace, each user is a namespace.
    pub user_namespaces: bool,
    /// A user's records that are at most this far apart make one job.
    pub bag_gap: Option<Millis>,
    pub min_deadline: Millis,
    /// The factor is only a default, so a task table need not say that it has no use for it.
    pub is_factor_implied: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum TraceError {
    #[error("line {0}: {1}")]
    Line(usize, String),
    #[error("{0}")]
    File(String),
    #[error(transparent)]
    Read(#[from] std::io::Error),
}

/// Tells the formats apart by their content, whatever the file is called.
pub fn parse(bytes: Vec<u8>, options: Options) -> Result<Trace, TraceError> {
    let (text, undecodable) = text::decode_lossy(bytes);
    let is_like = |looks_like: fn(&str) -> bool| looks_like(&text) && !table::looks_like(&text);
    // An SWF header, or a job's name in an export, may be in any code page, since neither is read.
    let trace = if is_like(kubernetes::looks_like) {
        kubernetes::parse(&text, options)?
    } else if let Some(line) = text.split('\n').position(|line| line.len() > LONGEST_LINE) {
        return Err(TraceError::Line(line + 1, "is longer than the limit of 64 KiB".into()));
    } else if swf::looks_like(&text) {
        swf::parse(&text, options)?
    } else if let Some(columns) = if is_like(slurm::looks_like) { slurm::Columns::find(&text)? } else { None } {
        slurm::parse(&text, &columns, options)?
    } else if let Some(error) = undecodable {
        return Err(error);
    } else {
        let mut trace = table::parse(&text)?;
        let deadline_factor = options.deadline_factor.filter(|_| !options.is_factor_implied);
        if (Options { deadline_factor, is_factor_implied: false, ..options }) != Options::default() {
            let note = "--deadline-factor and the options beside it do not apply to a task table, which this is";
            trace.notes.push(note.into());
        }
        trace
    };
    if trace.jobs.is_empty() {
        let causes = trace.notes.iter().filter(|note| note.starts_with("skipped")).map(|note| format!("; {note}"));
        return Err(TraceError::File(format!("holds no task{}", String::from_iter(causes))));
    }
    Ok(trace)
}

fn count_tasks(total: &mut u64, more: u64, line: usize) -> Result<(), TraceError> {
    *total = total.saturating_add(more);
    if *total > MOST_TASKS {
        Err(TraceError::Line(line, format!("passes the limit of {MOST_TASKS} tasks")))
    } else {
        Ok(())
    }
}
