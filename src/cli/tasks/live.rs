//! What the API server knows of the tasks of a job that still exists.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use k8s_openapi::api::batch::v1::Job;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};

use crate::api::JOB_LABEL;
use crate::api::indexes::Numbering;
use crate::api::job::{BagOfTasksJob, JobStatus};
use crate::api::record::Record;
use crate::api::tasks::{self, MOST_TASKS};
use crate::cli::connection::{ask, if_allowed};
use crate::cli::jobs;
use crate::controller::{Pod, attempts};
use crate::store::attempt::{Attempt, State};

/// This is how to read a pod's log.
pub struct LivePod {
    pub container: String,
    pub tasks: Vec<u32>,
    pub is_marked: bool,
}

#[derive(Default)]
pub struct LiveJob {
    uid: String,
    total: u32,
    numbering: Numbering,
    /// The key is the position of a group's first task.
    items: BTreeMap<u32, Arc<[String]>>,
    record: Record,
    has_ended: bool,
    container: Option<String>,
    attempts: BTreeMap<u32, Vec<Attempt>>,
    /// The key is the pod's UID.
    pods: HashMap<String, LivePod>,
}

impl LiveJob {
    /// It is the bag of this name, or else the Job, with its pods. Someone who may read only the store sees neither.
    pub async fn find(client: &Client, namespace: &str, name: &str) -> anyhow::Result<Option<Self>> {
        let bags = Api::<BagOfTasksJob>::namespaced(client.clone(), namespace);
        let mut job = if let Some(bag) = ask("get the job", if_allowed(bags.get_opt(name))).await?.flatten() {
            Self::of_bag(bag)?
        } else if let Some(record) = jobs::record_of(client, namespace, name).await? {
            if record.spec.run.is_some() {
                return Err(jobs::left_to_its_tool(name, "read their logs and results"));
            }
            let plain =
                ask("get the Job", if_allowed(Api::<Job>::namespaced(client.clone(), namespace).get_opt(name))).await?;
            let container =
                plain.flatten().and_then(|job| Some(job.spec?.template.spec?.containers.first()?.name.clone()));
            let status = record.status.unwrap_or_default();
            let (total, mut numbering) = (status.total.min(MOST_TASKS), Numbering::default());
            numbering.add(0..total);
            Self { container, numbering, ..Self::new(record.spec.uid, total, &status)? }
        } else {
            return Ok(None);
        };
        let (pods, of_job) = (Api::<Pod>::namespaced(client.clone(), namespace), format!("{JOB_LABEL}={name}"));
        let listed = ask("list its pods", if_allowed(pods.list(&ListParams::default().labels(&of_job)))).await?;
        listed.into_iter().flatten().for_each(|pod| job.add(&pod));
        Ok(Some(job))
    }

    fn new(uid: String, total: u32, status: &JobStatus) -> anyhow::Result<Self> {
        let record = Record::read(&status.record.clone().unwrap_or_default(), total)?;
        Ok(Self { uid, total, record, has_ended: status.finish_time.is_some(), ..Self::default() })
    }

    fn of_bag(mut bag: BagOfTasksJob) -> anyhow::Result<Self> {
        tasks::drop_faulty(&mut bag.spec.tasks);
        let (mut total, mut items, (_, numbering)) = (0, BTreeMap::new(), tasks::check(&bag.spec.tasks)?);
        for group in &bag.spec.tasks {
            items.insert(total, group.items.clone().unwrap_or_default());
            total += group.size();
        }
        let container = bag.spec.template.value()["spec"]["containers"][0]["name"].as_str().map(String::from);
        Ok(Self {
            numbering,
            items,
            container,
            ..Self::new(bag.uid().unwrap_or_default(), total, &bag.status.unwrap_or_default())?
        })
    }

    fn add(&mut self, pod: &Pod) {
        let first = pod.spec.containers.first().map(|first| &first.name);
        let (Some(container), Some(state)) = (self.container.as_ref().or(first), attempts::state_if_begun(pod)) else {
            return;
        };
        let tasks = attempts::tasks_in(pod);
        if pod.owner() == Some(&self.uid) {
            for attempt in attempts::of(pod, container, &tasks, state) {
                self.attempts.entry(attempt.task).or_default().push(attempt);
            }
            let (container, is_marked) = (pod.container_with_log(container).into(), pod.tasks().is_some());
            self.pods.insert(pod.uid().unwrap_or_default(), LivePod { container, tasks, is_marked });
        }
    }

    pub fn uid(&self) -> &str {
        &self.uid
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub fn pod(&self, uid: &str) -> Option<&LivePod> {
        self.pods.get(uid)
    }

    /// It gives the numbers of its tasks within these, in order.
    pub fn numbers(&self, within: Range<u32>) -> impl Iterator<Item = u32> {
        let end = within.end.min(self.total.checked_sub(1).map_or(0, |last| self.numbering.of(last) + 1));
        (within.start..end).filter(|number| self.numbering.position_of(*number).is_some())
    }

    pub fn item_of(&self, number: u32) -> Option<&String> {
        let position = self.numbering.position_of(number)?;
        let (first, items) = self.items.range(..=position).next_back()?;
        items.get((position - first) as usize)
    }

    /// It says how the task has ended, if the job's record has that.
    pub fn result_of(&self, number: u32) -> Option<State> {
        let position = self.numbering.position_of(number)?;
        let state = if self.record.succeeded.contains(position as usize) { State::Succeeded } else { State::Failed };
        self.record.is_settled(position).then_some(state)
    }

    pub fn attempts_of(&self, number: u32) -> &[Attempt] {
        self.attempts.get(&number).map_or(&[], Vec::as_slice)
    }
}
