//! Reads jobs from SWF traces and task tables.

mod numbers;
mod swf;
mod table;
#[cfg(test)]
mod tests;
mod text;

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

#[derive(Debug, PartialEq)]
pub struct TraceJob {
    pub name: String,
    pub submit: Millis,
    /// From submission to deadline.
    pub window: Millis,
    /// In the order of their numbers.
    pub tasks: Vec<TraceTasks>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TraceTasks {
    pub count: u32,
    pub runtime: Millis,
    pub estimate: Millis,
    pub milli_cpus: i64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct SwfOptions {
    pub deadline_factor: Option<f64>,
    pub per_processor: bool,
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
        if options.deadline_factor.is_some() || options.per_processor {
            trace.notes.push(
                "--deadline-factor and --per-processor apply to SWF traces only, and this is a task table".into(),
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
