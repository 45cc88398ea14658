//! Reads jobs from SWF traces and task tables.

mod numbers;
mod sheet;
mod swf;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::collections::HashSet;

pub use sheet::Sheet;
pub use text::{decode, read};

use crate::planner::Millis;

/// In one trace. Planning this many one-task jobs takes about 2.6 GiB.
pub const MOST_TASKS: u64 = 5_000_000;
const LONGEST_LINE: usize = 64 * 1024;

#[derive(Debug, Default, PartialEq)]
pub struct Trace {
    pub jobs: Vec<TraceJob>,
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

#[derive(Debug, PartialEq)]
pub struct TraceJob {
    pub name: String,
    /// Empty where none is given.
    pub namespace: String,
    pub workload: Option<String>,
    pub submit: Millis,
    /// From submission to deadline.
    pub window: Millis,
    /// In the order of their numbers.
    pub tasks: Vec<TraceTasks>,
}

impl TraceJob {
    /// Equal neighbours share a group.
    fn push(&mut self, tasks: TraceTasks) {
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
    pub milli_cpus: i64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SwfOptions {
    pub deadline_factor: Option<f64>,
    pub per_processor: bool,
    /// The requested time is the estimate.
    pub requested_time: bool,
    pub user_namespaces: bool,
    /// A user's records that are at most this far apart make one job.
    pub bag_gap: Option<Millis>,
    pub min_deadline: Millis,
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

/// Tells the two formats apart by their content, whatever the file is called.
pub fn parse(bytes: Vec<u8>, options: SwfOptions) -> Result<Trace, TraceError> {
    let (text, undecodable) = text::decode_lossy(bytes);
    if let Some(line) = text.split('\n').position(|line| line.len() > LONGEST_LINE) {
        return Err(TraceError::Line(line + 1, "is longer than the limit of 64 KiB".into()));
    }
    // An SWF header may be in any code page: only its numbers are read.
    let trace = if swf::looks_like(&text) {
        swf::parse(&text, options)?
    } else if let Some(error) = undecodable {
        return Err(error);
    } else {
        let mut trace = table::parse(&text)?;
        if options != SwfOptions::default() {
            trace.notes.push(
                "--deadline-factor and the other SWF options apply to SWF traces only, and this is a task table".into(),
            );
        }
        trace
    };
    if trace.jobs.is_empty() { Err(TraceError::File("holds no task".into())) } else { Ok(trace) }
}

fn count_tasks(total: &mut u64, more: u64, line: usize) -> Result<(), TraceError> {
    *total = total.saturating_add(more);
    if *total > MOST_TASKS {
        Err(TraceError::Line(line, format!("passes the limit of {MOST_TASKS} tasks")))
    } else {
        Ok(())
    }
}
