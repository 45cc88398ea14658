//! What `kubectl get jobs,pods -A` prints as JSON or YAML. Each completion of a Job is a task.

mod seen;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use anyhow::Context;
use serde_json::Value;

use self::seen::{Key, SeenJob, SeenPod};
use super::history::{self, Deadlines, Record, Remarks};
use super::objects::each_object;
use super::sheet::HEADER_WITHIN;
use super::{MOST_TASKS, Options, Trace, TraceError, TraceJob, TraceTasks};
use crate::planner::{Millis, SECOND};

const FROM_OTHERS: &str = "the median of their Job's other pods for completions whose pods are gone or unfinished";
const FROM_JOB: &str = "their Job's own time, split over its waves, for completions whose pods are all gone";
const FROM_FAILURES: &str = "the median of their Job's failed pods for completions that never succeeded";

pub fn looks_like(text: &str) -> bool {
    let is_top_field = |line: &str| ["apiVersion:", "kind:", "items:"].iter().any(|field| line.starts_with(field));
    text.trim_start().starts_with('{') || text.lines().take(HEADER_WITHIN).any(is_top_field)
}

#[derive(Default)]
struct Export {
    /// A Job may be gone, and so may its pods.
    jobs: BTreeMap<Key, Option<SeenJob>>,
    /// Each with its Job.
    pods: BTreeMap<Key, (Key, SeenPod)>,
    remarks: Remarks,
}

impl Export {
    fn take(&mut self, object: &Value) -> anyhow::Result<()> {
        let kind =
            object["kind"].as_str().context("is not a Kubernetes object; for Slurm, give what sacct -P prints")?;
        let is_job = kind == "Job" && object["apiVersion"].as_str().is_none_or(|it| it.starts_with("batch/"));
        let key = Key::of(object);
        let place = || format!("{kind} {:?}", key.name);
        // Where exports follow each other, the later copy of an object knows more.
        let is_repeated = match Key::of_owner(object) {
            _ if is_job => {
                self.jobs.insert(key.clone(), Some(SeenJob::of(object).with_context(place)?)).flatten().is_some()
            }
            Some(owner) if kind == "Pod" => {
                self.jobs.entry(owner.clone()).or_default();
                self.pods.insert(key.clone(), (owner, SeenPod::of(object).with_context(place)?)).is_some()
            }
            _ => {
                self.remarks.skip(if kind == "Pod" {
                    "pods that belong to no Job"
                } else {
                    "objects that are neither Jobs nor pods"
                });
                false
            }
        };
        self.remarks.add("skipped", "earlier copies of objects", is_repeated.into());
        Ok(())
    }
}

fn median(mut times: Vec<Millis>) -> Option<Millis> {
    times.sort_unstable();
    times.get(times.len() / 2).copied()
}

/// None if nothing says how long its tasks take.
fn record(key: Key, job: Option<SeenJob>, mut pods: Vec<SeenPod>, remarks: &mut Remarks) -> Option<Record> {
    pods.sort_by_key(|pod| (pod.index, pod.created, pod.took));
    let ended = |has_succeeded| {
        let ended = pods.iter().filter(move |pod| pod.has_succeeded == has_succeeded);
        Vec::from_iter(ended.filter_map(|pod| Some((pod, pod.took?))))
    };
    let (mut done, failed) = (ended(true), ended(false));
    remarks.add("skipped", "pods that have not run to an end", (pods.len() - done.len() - failed.len()) as u64);
    remarks.add("skipped", "pods that failed", failed.len() as u64);
    let successes = done.len();
    done.dedup_by(|(a, _), (b, _)| a.index.is_some() && a.index == b.index);
    // A work queue has no number of completions. Each of its workers is a task.
    let wanted = |job: &SeenJob| job.completions.unwrap_or(job.succeeded.max(job.parallelism));
    let total = job.as_ref().map_or(done.len() as u32, wanted);
    done.truncate(total as usize);
    remarks.add("skipped", "pods that repeat a completion", (successes - done.len()) as u64);

    let at_once = job.as_ref().map(|job| job.parallelism).filter(|most| *most < total);
    let waves = Millis::from(at_once.map_or(1, |most| total.div_ceil(most)));
    let typical = |pods: &[(&SeenPod, Millis)]| median(pods.iter().map(|(_, took)| *took).collect());
    let of_job = job.as_ref().and_then(|job| job.took).map(|took| (took / waves).max(SECOND));
    let has_succeeded = job.as_ref().is_some_and(|job| job.succeeded >= total);
    let of_failures = typical(&failed).filter(|_| !(has_succeeded && of_job.is_some()));
    let guesses = [(typical(&done), FROM_OTHERS), (of_failures, FROM_FAILURES), (of_job, FROM_JOB)];
    let (guess, basis) = guesses.into_iter().find_map(|(time, basis)| Some((time?, basis))).filter(|_| total > 0)?;
    let gone = total - done.len() as u32;
    remarks.add("took", basis, gone.into());
    remarks.add("took", "the pods that are left for all the tasks of Jobs that are gone", job.is_none().into());

    let submit = job.as_ref().map(|job| job.created).or(pods.iter().map(|pod| pod.created).min())?;
    // A pod has the requests that admission gave it, which its template may lack.
    let size = pods.first().map(|pod| pod.size).or(job.as_ref().map(|job| job.size))?;
    let (estimate, workload) = job.map_or((None, None), |job| (job.estimate, job.workload));
    let mut job =
        TraceJob { name: key.name, namespace: key.namespace, workload, submit, at_once, ..TraceJob::default() };
    done.iter().for_each(|(pod, took)| job.push(TraceTasks { count: 1, runtime: *took, estimate, size: pod.size }));
    if gone > 0 {
        job.push(TraceTasks { count: gone, runtime: guess, estimate, size });
    }
    let longest = job.tasks.iter().map(|tasks| tasks.runtime).max()? as f64;
    let work: f64 = job.tasks.iter().map(|tasks| tasks.runtime as f64 * f64::from(tasks.count)).sum();
    Some(Record { job, span: longest.max(work / f64::from(total) * waves as f64) / 1000.0 })
}

pub fn parse(text: &str, options: Options) -> Result<Trace, TraceError> {
    let mut export = Export::default();
    each_object(text, |object| if object.is_null() { Ok(()) } else { export.take(&object) })
        .map_err(|error| TraceError::File(format!("{error:#}")))?;
    let deadlines = Deadlines::from(options, "a Kubernetes export")?;
    let (Export { jobs, pods, mut remarks }, mut records) = (export, Vec::new());
    let mut by_job = BTreeMap::<Key, Vec<SeenPod>>::new();
    pods.into_values().for_each(|(owner, pod)| by_job.entry(owner).or_default().push(pod));
    for (key, job) in jobs {
        let pods = by_job.remove(&key).unwrap_or_default();
        match record(key, job, pods, &mut remarks) {
            Some(record) => records.push(record),
            None => remarks.skip("Jobs of which nothing has run to an end"),
        }
    }
    if records.iter().map(|record| record.job.task_count()).sum::<u64>() > MOST_TASKS {
        return Err(TraceError::File(format!("passes the limit of {MOST_TASKS} tasks")));
    }
    history::from_export(records, deadlines, options, remarks.notes().collect())
}
