//! What Slurm's `sacct -P` prints. Each allocation that ran is a task.

mod cells;
mod columns;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::collections::hash_map::Entry;

pub use columns::Columns;

use self::cells::Id;
use self::columns::Column::{self, *};
use self::columns::Row;
use super::history::{self, Deadlines, Record, Remarks};
use super::sheet::{HEADER_WITHIN, folded};
use super::{Options, Size, Trace, TraceError, TraceJob, TraceTasks, count_tasks};
use crate::duration::LONGEST;
use crate::planner::{MINUTE, Millis, SECOND};

const IDS: &[Column] = &[JobID, JobIDRaw];
const SUBMITS: &[Column] = &[Submit, Eligible, Start];
/// Slurm leaves these empty for a step.
const OF_JOBS_ONLY: [Column; 4] = [User, Partition, Timelimit, TimelimitRaw];
const STEPS: &str = "steps, such as .batch and .extern";
const UNSTARTED: &str = "rows of jobs that never started";

#[derive(PartialEq)]
enum Reading {
    Skipped(&'static str),
    Ran(Allocation),
}

#[derive(PartialEq)]
struct Allocation {
    cluster: String,
    id: String,
    job: String,
    namespace: String,
    submit: Millis,
    start: Option<Millis>,
    /// It is 0 for less than a second.
    elapsed: Millis,
    limit: Option<Millis>,
    size: Size,
    nodes: u32,
    is_running: bool,
    /// Its state is one after which a job can run again under the same ID.
    may_run_again: bool,
    /// It fills in one of [`OF_JOBS_ONLY`].
    is_surely_a_job: bool,
}

/// This is a quick look. Only [`Columns::find`] can tell.
pub fn looks_like(text: &str) -> bool {
    let mut head = text.lines().take(HEADER_WITHIN).map(folded);
    head.any(|line| ["jobid", "elapsed", "start"].iter().any(|name| line.contains(name)))
}

/// A state may be followed by a cause, as in `CANCELLED by 1000`, or cut short with a plus.
fn is_in(row: Row, states: &[&str]) -> bool {
    let state = row.cell(State).and_then(|state| state.split([' ', '+']).next());
    state.is_some_and(|state| states.iter().any(|known| known.eq_ignore_ascii_case(state)))
}

/// Gives the number of nodes too. What was allocated comes before what was asked for.
fn size_of(row: Row) -> Result<(Size, u32), String> {
    let tres = |column| row.read(&[column], cells::tres).map(Option::unwrap_or_default);
    let count = |columns| row.read(columns, cells::count).map(|count| count.filter(|count| *count > 0));
    let (given, asked) = (tres(AllocTRES)?, tres(ReqTRES)?);
    let cpus = given.cpus.or(count(&[AllocCPUS, Ncpus])?).or(count(&[ReqCPUS])?).or(asked.cpus).unwrap_or(1).max(1);
    let nodes = given.nodes.or(count(&[AllocNodes, NNodes])?).or(asked.nodes).unwrap_or(1).max(1);
    let memory = match given.memory {
        None => row.read(&[ReqMem], |cell| cells::requested_memory(cell, cpus, nodes))?.or(asked.memory),
        memory => memory,
    };
    let gres = |column| row.read(&[column], cells::gres).map(|gpus| gpus.filter(|gpus| *gpus > 0));
    let gpus = given.gpus.or(gres(AllocGRES)?).or(asked.gpus).or(gres(ReqGRES)?.map(|each| each.saturating_mul(nodes)));
    Ok((Size::new(i64::from(cpus) * 1000, memory.unwrap_or(0.0), gpus.unwrap_or(0)), nodes))
}

fn read_row(columns: &Columns, row: Row) -> Result<Reading, String> {
    let job = match row.read(IDS, cells::id)?.ok_or("has no JobID")? {
        Id::Allocation { job } => job,
        Id::Step => return Ok(Reading::Skipped(STEPS)),
        Id::Unstarted => return Ok(Reading::Skipped(UNSTARTED)),
    };
    let length = |raw, unit, written| match row.read(&[raw], |cell| cells::raw_length(cell, unit))? {
        None => row.read(&[written], |cell| cells::length(cell, columns.is_as_written())).map(Option::flatten),
        Some(length) => Ok::<_, String>(length),
    };
    let start = row.read(&[Start], cells::moment)?;
    if start == Some(None) || is_in(row, &["PENDING", "PD"]) {
        return Ok(Reading::Skipped(UNSTARTED));
    }
    let (start, end) = (start.flatten(), row.read(&[End], cells::moment)?.flatten());
    let between = start.zip(end).map(|(start, end)| end - start).filter(|time| (0..=LONGEST).contains(time));
    let Some(elapsed) = length(ElapsedRaw, SECOND, Elapsed)?.or(between) else {
        return Ok(Reading::Skipped("allocations whose run time is not known"));
    };
    // Some releases give a job that is cancelled in the queue a start.
    if elapsed == 0 && !is_in(row, &["COMPLETED", "CD", "FAILED", "F", "OUT_OF_MEMORY", "OUT_OF_ME", "OOM"]) {
        return Ok(Reading::Skipped(UNSTARTED));
    }
    let (size, nodes) = size_of(row)?;
    let first_of = |columns: &[Column]| columns.iter().find_map(|it| row.cell(*it)).unwrap_or_default().to_owned();
    Ok(Reading::Ran(Allocation {
        cluster: first_of(&[Cluster]),
        id: first_of(IDS),
        job: job.into(),
        namespace: first_of(&[User, Account]),
        submit: row.read(SUBMITS, cells::moment)?.flatten().or(start).ok_or("has no Submit")?,
        start,
        elapsed,
        limit: length(TimelimitRaw, MINUTE, Timelimit)?.filter(|limit| *limit > 0),
        size,
        nodes,
        is_running: is_in(row, &["RUNNING", "R", "SUSPENDED", "S"]),
        may_run_again: is_in(row, &["REQUEUED", "RQ", "PREEMPTED", "PR", "NODE_FAIL", "NF", "RESIZING", "RS"]),
        is_surely_a_job: OF_JOBS_ONLY.iter().any(|column| row.cell(*column).is_some()),
    }))
}

/// Refuses an export that lacks what a replay needs, and says what stands in for the rest.
fn check(columns: &Columns) -> Result<Vec<String>, TraceError> {
    let has = |any: &[Column]| columns.has_any(any);
    let has_runtime = has(&[Elapsed, ElapsedRaw]) || (has(&[Start]) && has(&[End]));
    let needs = [(has(IDS), "JobID"), (has(SUBMITS), "Submit"), (has_runtime, "Elapsed")];
    let missing = Vec::from_iter(needs.into_iter().filter(|(is_there, _)| !is_there).map(|(_, name)| name));
    if !missing.is_empty() {
        let cause = format!("the header has no {}; add that to sacct's --format", missing.join(" or "));
        return Err(TraceError::Line(columns.line(), cause));
    }
    let wishes: [(&[Column], &str); 7] = [
        (&[JobID], "each task of an array is a job"),
        (&[Submit], "jobs arrive when they were eligible, or when they started"),
        (&[Timelimit, TimelimitRaw], "no task has an estimate"),
        (&[User, Account], "all jobs are in one namespace"),
        (&[AllocCPUS, Ncpus, ReqCPUS, AllocTRES, ReqTRES], "each task takes one CPU"),
        (&[ReqMem, AllocTRES, ReqTRES], "no task takes memory"),
        (&[AllocTRES, ReqTRES, AllocGRES, ReqGRES], "no task takes a GPU"),
    ];
    let unmet = wishes.into_iter().filter(|(any, _)| !has(any));
    Ok(unmet.map(|(any, outcome)| format!("has no column {:?}, so {outcome}", any[0])).collect())
}

/// Each run once, in the order of the rows.
fn allocations(text: &str, columns: &Columns, remarks: &mut Remarks) -> Result<Vec<(usize, Allocation)>, TraceError> {
    let (mut found, mut places, mut total) = (Vec::<(usize, Allocation)>::new(), HashMap::new(), 0);
    let visit = |line, reading| {
        let run = match reading {
            Reading::Ran(run) => run,
            Reading::Skipped(cause) => {
                remarks.skip(cause);
                return Ok(());
            }
        };
        // A spreadsheet makes 123 of the step 123.0.
        let namesake = found.last().filter(|(_, last)| (&last.id, &last.cluster) == (&run.id, &run.cluster));
        if namesake.is_some_and(|(_, last)| last.is_surely_a_job && !run.is_surely_a_job) {
            remarks.skip(STEPS);
            return Ok(());
        }
        match places.entry((run.cluster.clone(), run.id.clone(), run.submit, run.start)) {
            // Exports of one month after another both have a job that spans them.
            Entry::Occupied(place) => {
                remarks.skip("rows that repeat an earlier one");
                let (_, earlier): &mut (usize, Allocation) = &mut found[*place.get()];
                if run.elapsed > earlier.elapsed {
                    *earlier = run;
                }
            }
            Entry::Vacant(place) => {
                if let Some((first, _)) = namesake.filter(|(_, last)| !last.is_surely_a_job && !last.may_run_again) {
                    let cause = format!("repeats the JobID of line {first}, so it may be a step; give sacct -X");
                    return Err(TraceError::Line(line, cause));
                }
                count_tasks(&mut total, 1, line)?;
                place.insert(found.len());
                found.push((line, run));
            }
        }
        Ok(())
    };
    columns.each_row(text, |row| read_row(columns, row), visit)?;
    Ok(found)
}

impl Allocation {
    fn tasks(&self, per_processor: bool) -> TraceTasks {
        let Size { milli_cpus, memory, gpus } = self.size;
        let count = match gpus {
            _ if !per_processor => 1,
            0 => milli_cpus / 1000,
            gpus => gpus.into(),
        };
        let size = Size { milli_cpus: (milli_cpus / count).max(1), memory: memory / count, gpus: gpus / count as u32 };
        TraceTasks { count: count as u32, runtime: self.elapsed.max(SECOND), estimate: self.limit, size }
    }
}

pub fn parse(text: &str, columns: &Columns, options: Options) -> Result<Trace, TraceError> {
    let (mut notes, mut remarks) = (check(columns)?, Remarks::default());
    let deadlines = Deadlines::from(options, "a Slurm export")?;
    let runs = allocations(text, columns, &mut remarks)?;
    let is_one_cluster = runs.windows(2).all(|pair| pair[0].1.cluster == pair[1].1.cluster);
    let (mut records, mut places, mut total) = (Vec::<Record>::new(), HashMap::new(), 0);
    for (line, run) in &runs {
        let tasks = run.tasks(options.per_processor);
        count_tasks(&mut total, tasks.count.into(), *line)?;
        remarks.add("took", "one second for allocations that ran for less", (run.elapsed == 0).into());
        remarks.add("took", "the time so far for allocations that were still running", run.is_running.into());
        let is_whole = run.nodes > 1 && !options.per_processor;
        remarks.add("made", "one task, for want of --per-processor, of allocations on several nodes", is_whole.into());
        let place = places.entry((&run.cluster, &run.job)).or_insert(records.len());
        // Slurm's IDs wrap around, so another user's job may have this one later.
        let is_another = |Record { job, .. }: &Record| job.namespace != run.namespace && job.submit != run.submit;
        if records.get(*place).is_none_or(is_another) {
            *place = records.len();
            let name = if is_one_cluster { run.job.clone() } else { format!("{}:{}", run.cluster, run.job) };
            let job = TraceJob { name, namespace: run.namespace.clone(), submit: run.submit, ..TraceJob::default() };
            records.push(Record { job, span: 0.0 });
        }
        let Record { job, span } = &mut records[*place];
        (job.submit, *span) = (job.submit.min(run.submit), span.max(tasks.runtime as f64 / 1000.0));
        job.push(tasks);
    }
    notes.extend(remarks.notes());
    history::from_export(records, deadlines, options, notes)
}
