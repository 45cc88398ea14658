//! The Standard Workload Format of the Parallel Workloads Archive.

use super::history::{self, Deadlines, Record};
use super::{Options, Size, Trace, TraceError, TraceJob, TraceTasks, count_tasks};
use crate::duration::whole_millis;
use crate::planner::Millis;

/// The format has 18 fields. The last one that is always used here is the status, and the user follows it.
const STATUS: usize = 11;
const USER: usize = 12;

fn records(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.split('\n').map(str::trim_ascii)).filter(|(_, line)| !line.is_empty() && !line.starts_with(';'))
}

pub fn looks_like(text: &str) -> bool {
    records(text).next().is_some_and(|(_, line)| {
        line.split_ascii_whitespace().take(5).filter(|field| field.parse::<f64>().is_ok()).count() == 5
    })
}

pub fn parse(text: &str, options: Options) -> Result<Trace, TraceError> {
    let deadlines = Deadlines::from(options, "an SWF trace")?;
    let (mut found, mut skipped, mut tasks) = (Vec::new(), 0, 0);
    let (mut numbers, needs_user) = (Vec::new(), options.user_namespaces || options.bag_gap.is_some());
    for (line, record) in records(text) {
        let mut fields = [""; USER];
        fields.iter_mut().zip(record.split_ascii_whitespace()).for_each(|(slot, field)| *slot = field);
        if fields[if needs_user { USER } else { STATUS } - 1].is_empty() {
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
        if seconds <= 0.0 || (2.0..=4.0).contains(&number(STATUS, "status")?) {
            skipped += 1;
            continue;
        }
        let count = if options.per_processor { number(5, "processor count")?.max(1.0) as u64 } else { 1 };
        count_tasks(&mut tasks, count, line)?;
        numbers.push((number(1, "job number")?.to_bits(), line));
        let runtime = millis(seconds, "run time")?;
        // The format writes -1 for what is not known.
        let estimate = match options.requested_time.then(|| number(9, "requested time")).transpose()? {
            Some(requested) => (requested > 0.0).then(|| millis(requested, "requested time")).transpose()?,
            None => Some(runtime),
        };
        let user = needs_user.then(|| number(USER, "user")).transpose()?.filter(|user| *user >= 0.0);
        let too_late = |error| TraceError::Line(line, format!("the deadline {error}"));
        let job = TraceJob {
            name: fields[0].to_owned(),
            namespace: user.map(|user| format!("user-{user}")).unwrap_or_default(),
            submit: millis(number(2, "submit time")?.max(0.0), "submit time")?,
            window: deadlines.window(seconds).map_err(too_late)?,
            tasks: vec![TraceTasks { count: count as u32, runtime, estimate, size: Size::new(1000, 0.0, 0) }],
            ..TraceJob::default()
        };
        found.push(Record { job, span: seconds });
    }
    numbers.sort();
    if let Some(pair) = numbers.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        return Err(TraceError::Line(pair[1].1, format!("repeats the job number of line {}", pair[0].1)));
    }
    let note =
        (skipped > 0).then(|| format!("skipped {skipped} records that have no run time or are parts of other jobs"));
    let mut trace = history::finish(found, options, note.into_iter().collect());
    if !options.user_namespaces {
        trace.jobs.iter_mut().for_each(|job| job.namespace = String::new());
    }
    Ok(trace)
}
