//! Task tables: delimited text with one row per task.

use std::collections::HashMap;

use csv::StringRecord;
use icu_normalizer::ComposingNormalizerBorrowed;

use super::numbers::Notation;
use super::sheet::{HEADER_WITHIN, Sheet, clean, folded};
use super::{LONGEST_LINE, Size, Trace, TraceError, TraceJob, TraceTasks, count_tasks};
use crate::duration;

const COLUMNS: [&str; 10] =
    ["job", "runtime", "deadline", "submit", "estimate", "cpus", "namespace", "workload", "memory", "gpus"];
const JOB: usize = 0;
const RUNTIME: usize = 1;
const DEADLINE: usize = 2;
const SUBMIT: usize = 3;
const ESTIMATE: usize = 4;
const CPUS: usize = 5;
const NAMESPACE: usize = 6;
const WORKLOAD: usize = 7;
const MEMORY: usize = 8;
const GPUS: usize = 9;
const REQUIRED: usize = 3;
const MOST_CPUS: f64 = 1e6;

struct Header {
    sheet: Sheet,
    /// Where each of [`COLUMNS`] is.
    positions: [Option<usize>; COLUMNS.len()],
}

fn column_of(cell: &str) -> Option<usize> {
    let name = folded(cell);
    COLUMNS.iter().position(|column| *column == name)
}

/// It has a header with all the columns that a task table needs.
pub fn looks_like(text: &str) -> bool {
    if text.lines().take(HEADER_WITHIN).any(|line| line.len() > LONGEST_LINE) {
        return false;
    }
    let has = |sheet: &Sheet, column| sheet.names().any(|cell| column_of(cell) == Some(column));
    Sheet::find(text, |sheet| (0..REQUIRED).all(|column| has(sheet, column)).then_some(())).is_some()
}

fn find_header(text: &str) -> Result<Header, TraceError> {
    let positions =
        |sheet: &Sheet| std::array::from_fn(|column| sheet.names().position(|cell| column_of(cell) == Some(column)));
    let known = |sheet: &Sheet| Some(positions(sheet).iter().flatten().count()).filter(|known| *known > 0);
    let neither = "is no SWF trace or Kubernetes export, and no header names a task table's job, runtime and deadline \
                   or sacct's JobID, Submit and Elapsed";
    let sheet = Sheet::find(text, known).ok_or_else(|| TraceError::File(neither.into()))?;
    let header = Header { positions: positions(&sheet), sheet };
    for (column, name) in COLUMNS.iter().enumerate() {
        match header.sheet.names().filter(|cell| column_of(cell) == Some(column)).count() {
            0 if column < REQUIRED => {
                return Err(TraceError::Line(header.sheet.line(), format!("the header has no column {name:?}")));
            }
            2.. => {
                return Err(TraceError::Line(header.sheet.line(), format!("the header has the column {name:?} twice")));
            }
            _ => {}
        }
    }
    Ok(header)
}

impl Header {
    fn cell<'r>(&self, row: &'r StringRecord, column: usize) -> Option<&'r str> {
        self.positions[column].and_then(|position| row.get(position)).map(clean).filter(|cell| !cell.is_empty())
    }
}

pub fn parse(text: &str) -> Result<Trace, TraceError> {
    let header = find_header(text)?;
    let (mut notation, mut tasks) = (Notation::new(header.sheet.delimiter()), 0);
    header.sheet.each_row(text, |line, row| {
        (RUNTIME..=CPUS).filter_map(|column| header.cell(row, column)).for_each(|cell| notation.observe(cell));
        count_tasks(&mut tasks, 1, line)
    })?;

    let mut trace = Trace::default();
    // Each job's place by its namespace and name, and each one's first line.
    let (mut places, mut lines) = (HashMap::new(), Vec::new());
    header.sheet.each_row(text, |line, row| {
        let row = read_row(&header, &notation, row).map_err(|cause| TraceError::Line(line, cause))?;
        let index = *places.entry((row.namespace.clone(), row.name.clone())).or_insert(trace.jobs.len());
        let Some(job) = trace.jobs.get_mut(index) else {
            trace.jobs.push(row);
            lines.push(line);
            return Ok(());
        };
        if let Some((name, here, there)) = disagreement(&row, job) {
            let (job, first) = (&job.name, lines[index]);
            let cause =
                format!("job {job:?} has the {name} {here} here and {there} on line {first}; a job has only one");
            return Err(TraceError::Line(line, cause));
        }
        row.tasks.into_iter().for_each(|tasks| job.push(tasks));
        Ok(())
    })?;
    for (job, line) in trace.jobs.iter().zip(&lines).filter(|(job, _)| !job.namespace.is_empty()) {
        if let Some(&without) = places.get(&(String::new(), job.name.clone())) {
            let cause = format!("job {:?} has no namespace here and {:?} on line {line}", job.name, job.namespace);
            return Err(TraceError::Line(lines[without], cause));
        }
    }
    let unknown: Vec<&str> =
        header.sheet.names().filter(|cell| !cell.is_empty() && column_of(cell).is_none()).collect();
    if !unknown.is_empty() {
        trace.notes.push(format!("ignored the columns {unknown:?}; the known ones are {}", COLUMNS.join(", ")));
    }
    if let Some((job, line)) = trace.jobs.last().zip(lines.last()).filter(|(job, _)| folded(&job.name) == "total") {
        trace.notes.push(format!("line {line}: took {:?} for a job; remove the row if it is a sum", job.name));
    }
    trace.notes.extend(lookalikes(&trace.jobs, &lines));
    Ok(trace)
}

/// What two rows of one job differ in, and must not.
fn disagreement(here: &TraceJob, there: &TraceJob) -> Option<(&'static str, String, String)> {
    let times = [("deadline", here.window, there.window), ("submit time", here.submit, there.submit)];
    let time = times.into_iter().find(|(_, here, there)| here != there);
    let workload = |job: &TraceJob| format!("{:?}", job.workload.as_deref().unwrap_or_default());
    time.map(|(name, here, there)| (name, duration::format(here), duration::format(there)))
        .or_else(|| (here.workload != there.workload).then(|| ("workload", workload(here), workload(there))))
}

/// A slip in one row's name would split a job in two without a word.
fn lookalikes(jobs: &[TraceJob], lines: &[usize]) -> Option<String> {
    let likeness = |name: &str| {
        let name = ComposingNormalizerBorrowed::new_nfkc().normalize(name);
        let digits: Vec<&str> = name.split(|c: char| !c.is_numeric()).filter(|run| !run.is_empty()).collect();
        format!("{} {}", folded(&name), digits.join(" "))
    };
    let mut seen = HashMap::new();
    let (later, earlier) = (jobs.iter().enumerate())
        .find_map(|(index, job)| Some((index, seen.insert((likeness(&job.namespace), likeness(&job.name)), index)?)))?;
    let name = |job: &TraceJob| match jobs[later].namespace == jobs[earlier].namespace {
        true => job.name.clone(),
        false => format!("{}/{}", job.namespace, job.name),
    };
    let (name, other) = (name(&jobs[later]), name(&jobs[earlier]));
    Some(format!("line {}: took {name:?} for another job than {other:?} on line {}", lines[later], lines[earlier]))
}

fn read_row(header: &Header, notation: &Notation, row: &StringRecord) -> Result<TraceJob, String> {
    header.sheet.check(row)?;
    let blame = |column: usize, cell: &str, cause: &str| {
        format!("{} {:?} {cause}", COLUMNS[column], cell.chars().take(40).collect::<String>())
    };
    let time = |column: usize| {
        let read = |cell| match notation.time(cell) {
            Ok(0) if column != SUBMIT => Err(blame(column, cell, "is not positive")),
            read => read.map_err(|cause| blame(column, cell, &cause)),
        };
        header.cell(row, column).map(read).transpose()
    };
    let missing = |column: usize| format!("has no {}", COLUMNS[column]);
    let name = header.cell(row, JOB).ok_or_else(|| missing(JOB))?.to_owned();
    let runtime = time(RUNTIME)?.ok_or_else(|| missing(RUNTIME))?;
    let cpus = |cell| match notation.number(cell) {
        Ok(cpus) if (0.001..=MOST_CPUS).contains(&cpus) => Ok((cpus * 1000.0).round() as i64),
        Ok(_) => Err(blame(CPUS, cell, "is not between 0.001 and 1000000")),
        Err(cause) => Err(blame(CPUS, cell, &cause)),
    };
    let milli_cpus = header.cell(row, CPUS).map_or(Ok(1000), cpus)?;
    let bytes = |cell| notation.bytes(cell).map_err(|cause| blame(MEMORY, cell, &cause));
    let gpus = |cell| match notation.number(cell) {
        Ok(gpus) if gpus.fract() == 0.0 && gpus <= MOST_CPUS => Ok(gpus as u32),
        Ok(_) => Err(blame(GPUS, cell, "is not a whole number up to 1000000")),
        Err(cause) => Err(blame(GPUS, cell, &cause)),
    };
    let (memory, gpus) =
        (header.cell(row, MEMORY).map_or(Ok(0.0), bytes)?, header.cell(row, GPUS).map_or(Ok(0), gpus)?);
    let size = Size::new(milli_cpus, memory, gpus);
    let label = |column| Some(ComposingNormalizerBorrowed::new_nfc().normalize(header.cell(row, column)?).into_owned());
    Ok(TraceJob {
        name,
        namespace: label(NAMESPACE).unwrap_or_default(),
        workload: label(WORKLOAD),
        window: time(DEADLINE)?.ok_or_else(|| missing(DEADLINE))?,
        submit: time(SUBMIT)?.unwrap_or(0),
        tasks: vec![TraceTasks { count: 1, runtime, estimate: time(ESTIMATE)?.or(Some(runtime)), size }],
        at_once: None,
    })
}
