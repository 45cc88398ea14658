//! The Standard Workload Format of the Parallel Workloads Archive.

use std::collections::HashMap;

use super::{SwfOptions, Trace, TraceError, TraceJob, TraceTasks, count_tasks};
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

pub fn parse(text: &str, options: SwfOptions) -> Result<Trace, TraceError> {
    let no_factor = || TraceError::File("is an SWF trace, which has no deadlines; give --deadline-factor".into());
    let factor = options.deadline_factor.ok_or_else(no_factor)?;
    let (mut trace, mut skipped, mut tasks) = (Trace::default(), 0, 0);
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
        trace.jobs.push(TraceJob {
            name: fields[0].to_owned(),
            namespace: user.map(|user| format!("user-{user}")).unwrap_or_default(),
            workload: None,
            submit: millis(number(2, "submit time")?.max(0.0), "submit time")?,
            window: millis(seconds * factor, "deadline")?.max(options.min_deadline),
            tasks: vec![TraceTasks { count: count as u32, runtime, estimate, milli_cpus: 1000 }],
        });
    }
    numbers.sort();
    if let Some(pair) = numbers.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        return Err(TraceError::Line(pair[1].1, format!("repeats the job number of line {}", pair[0].1)));
    }
    if skipped > 0 {
        trace.notes.push(format!("skipped {skipped} records that have no run time or are parts of other jobs"));
    }
    if let Some(gap) = options.bag_gap {
        trace.jobs = bags(trace.jobs, gap);
    }
    if !options.user_namespaces {
        trace.jobs.iter_mut().for_each(|job| job.namespace = String::new());
    }
    Ok(trace)
}

/// A bag has its first record's name and submit time, and its longest record's deadline.
fn bags(mut records: Vec<TraceJob>, gap: Millis) -> Vec<TraceJob> {
    records.sort_by_key(|record| record.submit);
    let mut bags: Vec<TraceJob> = Vec::new();
    // For each user: the last bag, and the last submission.
    let mut latest: HashMap<String, (usize, Millis)> = HashMap::new();
    for record in records {
        match latest.get_mut(&record.namespace).filter(|(_, last)| record.submit - *last <= gap) {
            Some((bag, last)) => {
                (*last, bags[*bag].window) = (record.submit, record.window.max(bags[*bag].window));
                record.tasks.into_iter().for_each(|tasks| bags[*bag].push(tasks));
            }
            None => {
                // Records of unknown users may be anyone's.
                if !record.namespace.is_empty() {
                    latest.insert(record.namespace.clone(), (bags.len(), record.submit));
                }
                bags.push(record);
            }
        }
    }
    bags
}
