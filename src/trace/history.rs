//! What SWF traces and exports share: their jobs have no deadlines, and some of their rows are not work.

use std::collections::{BTreeMap, HashMap};

use super::{Options, Trace, TraceError, TraceJob};
use crate::duration::{DurationError, whole_millis};
use crate::planner::Millis;

/// Gives deadlines to jobs that had none.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Deadlines {
    pub factor: f64,
    pub least: Millis,
}

impl Deadlines {
    /// `what` is the kind of file, with its article.
    pub(super) fn from(options: Options, what: &str) -> Result<Self, TraceError> {
        let no_factor = || TraceError::File(format!("is {what}, which has no deadlines; give --deadline-factor"));
        Ok(Self { factor: options.deadline_factor.ok_or_else(no_factor)?, least: options.min_deadline })
    }

    /// From submission to deadline, for a job of this span.
    pub fn window(self, span: f64) -> Result<Millis, DurationError> {
        Ok(whole_millis(span * self.factor * 1000.0)?.max(self.least))
    }
}

/// A job as it is recorded.
pub(super) struct Record {
    pub job: TraceJob,
    /// The seconds that it takes if it never waits for a core.
    pub span: f64,
}

/// Counts rows by what is to be said of them.
#[derive(Default)]
pub(super) struct Remarks(BTreeMap<(&'static str, &'static str), u64>);

impl Remarks {
    pub fn skip(&mut self, what: &'static str) {
        self.add("skipped", what, 1);
    }

    pub fn add(&mut self, verb: &'static str, what: &'static str, count: u64) {
        if count > 0 {
            *self.0.entry((verb, what)).or_default() += count;
        }
    }

    pub fn notes(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|((verb, what), count)| format!("{verb} {what}: {count}"))
    }
}

/// An export counts its times from its first job.
pub(super) fn from_export(
    mut records: Vec<Record>,
    deadlines: Deadlines,
    options: Options,
    notes: Vec<String>,
) -> Result<Trace, TraceError> {
    records.sort_by_key(|record| record.job.submit);
    let first = records.first().map_or(0, |record| record.job.submit);
    for Record { job, span } in &mut records {
        let fault = |what: &str, error| TraceError::File(format!("the {what} of job {:?} {error}", job.name));
        job.submit = whole_millis((job.submit - first) as f64).map_err(|error| fault("time after the first", error))?;
        job.window = deadlines.window(*span).map_err(|error| fault("deadline", error))?;
    }
    Ok(finish(records, options, notes))
}

pub(super) fn finish(mut records: Vec<Record>, options: Options, notes: Vec<String>) -> Trace {
    if let Some(gap) = options.bag_gap {
        records = bags(records, gap);
    }
    let spans = records.iter().map(|record| record.span).collect();
    Trace { jobs: records.into_iter().map(|record| record.job).collect(), spans, notes }
}

/// A bag has its first record's name and submit time, and its longest record's deadline.
fn bags(mut records: Vec<Record>, gap: Millis) -> Vec<Record> {
    records.sort_by_key(|record| record.job.submit);
    let mut bags: Vec<Record> = Vec::new();
    // For each user: the last bag, and the last submission.
    let mut latest: HashMap<String, (usize, Millis)> = HashMap::new();
    for Record { job, span } in records {
        match latest.get_mut(&job.namespace).filter(|(_, last)| job.submit - *last <= gap) {
            Some((bag, last)) => {
                (*last, bags[*bag].span) = (job.submit, span.max(bags[*bag].span));
                bags[*bag].job.absorb(job);
            }
            None => {
                // Records of unknown users may be anyone's.
                if !job.namespace.is_empty() {
                    latest.insert(job.namespace.clone(), (bags.len(), job.submit));
                }
                bags.push(Record { job, span });
            }
        }
    }
    bags
}
