//! The Standard Workload Format of the Parallel Workloads Archive.

use super::{SwfOptions, Trace, TraceError, TraceJob, TraceTasks, count_tasks};
use crate::duration::whole_millis;
use crate::planner::Millis;

/// The format has 18 fields. The last one used here is the status.
const FIELDS_USED: usize = 11;

fn records(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.split('\n').map(str::trim_ascii)).filter(|(_, line)| !line.is_empty() && !line.starts_with(';'))
}

pub fn looks_like(text: &str) -> bool {
    records(text).next().is_some_and(|(_, line)| {
        line.split_ascii_whitespace().take(5).filter(|field| field.parse::<f64>().is_ok()).count() == 5
    })
}

pub fn parse(text: &str, options: SwfOptions) -> Result<Trace, TraceError> {
    let no_factor = || TraceError::File("is an SWF trace, which has no deadlines; give --deadline-factor".into());
    let factor = options.deadline_factor.ok_or_else(no_factor)?;
    let (mut trace, mut skipped, mut tasks) = (Trace::default(), 0, 0);
    let mut numbers = Vec::new();
    for (line, record) in records(text) {
        let mut fields = [""; FIELDS_USED];
        fields.iter_mut().zip(record.split_ascii_whitespace()).for_each(|(slot, field)| *slot = field);
        if fields[FIELDS_USED - 1].is_empty() {
            let found = fields.iter().filter(|field| !field.is_empty()).count();
            return Err(TraceError::Line(line, format!("has {found} fields, and an SWF record has 18")));
        }
        let number = |field: usize, name: &str| {
            let text = fields[field - 1];
            let value = text
                .parse::<i32>()
                .map(f64::from)
                .or_else(|_| text.parse::<f64>())
                .ok()
                .filter(|value| value.is_finite());
            value.ok_or_else(|| {
                TraceError::Line(line, format!("field {field}, the {name}, is {text:?} and not a number"))
            })
        };
        let millis = |seconds: f64, name: &str| -> Result<Millis, TraceError> {
            whole_millis(seconds * 1000.0).map_err(|error| TraceError::Line(line, format!("the {name} {error}")))
        };
        let seconds = number(4, "run time")?;
        // Statuses 2 to 4 mark the parts of a job that is also recorded whole.
        if seconds <= 0.0 || (2.0..=4.0).contains(&number(11, "status")?) {
            skipped += 1;
            continue;
        }
        let count = if options.per_processor { number(5, "processor count")?.max(1.0) as u64 } else { 1 };
        count_tasks(&mut tasks, count, line)?;
        numbers.push((number(1, "job number")?.to_bits(), line));
        let runtime = millis(seconds, "run time")?;
        trace.jobs.push(TraceJob {
            name: fields[0].to_owned(),
            submit: millis(number(2, "submit time")?.max(0.0), "submit time")?,
            window: millis(seconds * factor, "deadline")?,
            tasks: vec![TraceTasks { count: count as u32, runtime, estimate: runtime, milli_cpus: 1000 }],
        });
    }
    numbers.sort();
    if let Some(pair) = numbers.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        return Err(TraceError::Line(pair[1].1, format!("repeats the job number of line {}", pair[0].1)));
    }
    if skipped > 0 {
        trace.notes.push(format!("skipped {skipped} records that have no run time or are parts of other jobs"));
    }
    Ok(trace)
}
