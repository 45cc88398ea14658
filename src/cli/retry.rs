use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use clap::Args;
use jiff::Timestamp;
use kube::{Api, ResourceExt};
use serde_json::{Value, json};

use super::connection::{self, Connection, ask, block_on};
use super::output::note;
use super::send::Sending;
use super::values;
use crate::api::deadline::TimeOfDay;
use crate::api::job::{BagOfTasksJob, JobSpec};
use crate::api::needs::give_memory;
use crate::api::plain_job::PlainJob;
use crate::api::record::Record;
use crate::api::tasks::{self, Tasks};
use crate::api::{API_VERSION, WORKLOAD_LABEL, indexes};
use crate::duration;

/// The UID of the job whose failed tasks it runs.
const RETRY_OF: &str = "burstline.dev/retry-of";

#[derive(Args)]
pub struct Retry {
    /// A BagOfTasksJob that has ended; if it has been retried, the last retry's failures count
    #[arg(value_parser = connection::name)]
    name: String,
    /// A duration from now, a time of day, or an RFC 3339 time; by default, as long as the job had
    #[arg(long, value_name = "WHEN", value_parser = values::deadline)]
    deadline: Option<String>,
    /// The memory of the first container
    #[arg(long, value_name = "QUANTITY", value_parser = values::quantity)]
    memory: Option<String>,
    /// The most that the retry may spend on VMs; by default, as much as the job might
    #[arg(long, value_name = "N", value_parser = values::amount)]
    max_cost: Option<f64>,
    /// Also run the tasks that were unfinished when the job was stopped
    #[arg(long)]
    unfinished: bool,
    #[command(flatten)]
    sending: Sending,
}

/// `frames` is followed by `frames-retry-1`, and that by `frames-retry-2`.
fn successor(name: &str) -> String {
    let numbered = name.rsplit_once("-retry-").and_then(|(stem, number)| Some((stem, number.parse::<u32>().ok()?)));
    let (stem, number) = numbered.unwrap_or((name, 0));
    let suffix = format!("-retry-{}", u64::from(number) + 1);
    format!("{}{suffix}", stem[..stem.floor_char_boundary(63 - suffix.len())].trim_end_matches(['-', '.']))
}

impl Retry {
    pub fn run(self, connection: &Connection) -> anyhow::Result<ExitCode> {
        let (last, name) = block_on(self.last_of_its_line(connection))?;
        self.sending.send(connection, self.manifest(&last, &name)?, None)
    }

    /// With a free name for the next.
    async fn last_of_its_line(&self, connection: &Connection) -> anyhow::Result<(BagOfTasksJob, String)> {
        let (client, namespace) = connection.open().await?;
        let api = Api::<BagOfTasksJob>::namespaced(client.clone(), &namespace);
        let found = ask(&format!("get the BagOfTasksJob in the namespace {namespace}"), api.get(&self.name)).await;
        if found.is_err()
            && ask("get the Job", Api::<PlainJob>::namespaced(client, &namespace).get(&self.name)).await.is_ok()
        {
            bail!(
                "{} is a plain Job, and only a BagOfTasksJob can be retried; delete the Job and apply it again",
                self.name
            );
        }
        let mut last = found?;
        let mut name = successor(&self.name);
        while let Some(next) = ask("look for earlier retries", api.get_opt(&name)).await? {
            if next.annotations().get(RETRY_OF) == last.metadata.uid.as_ref() {
                last = next;
            }
            name = successor(&name);
        }
        Ok((last, name))
    }

    fn manifest(&self, last: &BagOfTasksJob, name: &str) -> anyhow::Result<Value> {
        let (earlier, created) = (last.name_any(), last.creation_timestamp().map_or(0, |time| time.0.as_millisecond()));
        let status = last.status.as_ref().filter(|status| status.finish_time.is_some());
        let status = status.with_context(|| format!("the job {earlier} has not ended; wait for it, or delete it"))?;
        let mut last = last.clone();
        tasks::drop_faulty(&mut last.spec.tasks);
        let (checked, total) = (last.check(created)?, last.spec.tasks.iter().map(Tasks::size).sum());
        let record = Record::read(&status.record.clone().unwrap_or_default(), total)?;
        let is_wanted = |at: &u32| record.failed.contains(*at as usize) || (self.unfinished && !record.is_settled(*at));
        let unfinished = (0..total).filter(|at| !record.is_settled(*at)).count();
        if unfinished > 0 && !self.unfinished {
            note(&format!("{unfinished} tasks of {earlier} never finished; --unfinished runs those too"));
        }
        let (mut tasks, mut first) = (Vec::new(), 0);
        for group in &last.spec.tasks {
            let wanted: Vec<u32> = (first..first + group.size()).filter(is_wanted).collect();
            let items = |all: &[String]| wanted.iter().map(|at| all[(at - first) as usize].clone()).collect();
            let indexes = indexes::format(wanted.iter().map(|at| checked.numbering.of(*at)), usize::MAX);
            let again = Tasks {
                count: wanted.len() as u32,
                items: group.items.as_deref().map(items),
                indexes,
                ..group.clone()
            };
            tasks.extend((again.count > 0).then_some(again));
            first += group.size();
        }
        ensure!(!tasks.is_empty(), "no task of {earlier} has failed");
        let deadline = match &last.spec.deadline {
            daily if TimeOfDay::parse(daily).is_some() => daily.clone(),
            time if time.contains(':') && checked.deadline > Timestamp::now().as_millisecond() => time.clone(),
            time if time.contains(':') => duration::format((checked.deadline - created).max(1000)),
            window => window.clone(),
        };
        let (deadline, max_cost) = (self.deadline.clone().unwrap_or(deadline), self.max_cost.or(last.spec.max_cost));
        // The jobs that have succeeded before it may be gone.
        let after = checked.relations.after.difference(&record.predecessors).cloned().collect();
        let (preemptible, earlier) = (checked.relations.is_preemptible, last.spec.clone());
        let mut spec =
            json!(JobSpec { deadline, max_cost, tasks, after, preemptible, suspend: false, cancel: false, ..earlier });
        if let Some(size) = self.memory.clone().or(record.memory.map(|bytes| bytes.to_string())) {
            give_memory(&mut spec["template"]["spec"], &size);
        }
        // It is billed like the job. Labels with a prefix could have Helm or Argo CD take it for theirs.
        let kept = last.labels().iter().filter(|(key, _)| *key == WORKLOAD_LABEL || !key.contains('/'));
        let labels = Value::from_iter(kept.map(|(key, value)| (key, value.clone())));
        let metadata = json!({"name": name, "namespace": last.namespace(), "labels": labels, "annotations": {RETRY_OF: last.uid()}});
        Ok(json!({"apiVersion": API_VERSION, "kind": "BagOfTasksJob", "metadata": metadata, "spec": spec}))
    }
}
