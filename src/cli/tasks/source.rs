//! Joins what the store and the API server know of each task.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::bail;
use bytes::Bytes;
use clap::{Args, ValueEnum};
use kube::Client;
use serde::Serialize;

use super::live::LiveJob;
use crate::cli::connection;
use crate::cli::reader::{Reader, Unavailable};
use crate::store::attempt::{Attempt, State};
use crate::store::query::{Found, Logs, TaskPage, TaskQuery};

#[derive(Args)]
pub struct Which {
    /// A BagOfTasksJob or a plain Job, which may have been deleted
    #[arg(value_parser = connection::name)]
    pub job: String,
    /// An earlier job of that name, by the UID that `burstline history JOB` shows
    #[arg(long, value_name = "UID")]
    uid: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, ValueEnum)]
pub enum TaskState {
    Waiting,
    Running,
    Succeeded,
    Failed,
    Stopped,
    NotRun,
}

pub struct Seen {
    pub found: Found,
    /// It is this attempt, from 1, of those that the store has. One that only a pod shows has none.
    pub stored_as: Option<usize>,
}

pub struct Task {
    pub number: u32,
    pub item: Option<String>,
    pub state: TaskState,
    /// The oldest comes first.
    pub attempts: Vec<Seen>,
}

impl Task {
    /// This is the position of the attempt that succeeded, or else of the last.
    pub fn result(&self) -> Option<usize> {
        let success = self.attempts.iter().position(|seen| seen.found.attempt.state == State::Succeeded);
        success.or(self.attempts.len().checked_sub(1))
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.state, TaskState::Succeeded | TaskState::Failed)
    }
}

pub struct Source {
    live: Option<LiveJob>,
    store: Result<Reader, Unavailable>,
    job: String,
    uid: Option<String>,
}

impl Source {
    /// The pods are listed before the store is read, so a result that moves from one to the other is not missed.
    pub async fn open(client: &Client, namespace: &str, which: &Which) -> anyhow::Result<Self> {
        let live = LiveJob::find(client, namespace, &which.job).await?;
        let live = live.filter(|live| which.uid.as_ref().is_none_or(|uid| uid == live.uid()));
        let store = Reader::open(client, Some(namespace)).await;
        match &store {
            Err(cause @ Unavailable::Forbidden(_)) if live.is_none() => bail!("{cause}"),
            Err(cause) if live.is_none() => bail!("{namespace} has no job {} now, and {cause}", which.job),
            _ => {}
        }
        let uid = live.as_ref().map(|live| live.uid().to_owned()).or(which.uid.clone());
        Ok(Self { live, store, job: which.job.clone(), uid })
    }

    pub async fn close(self) {
        if let Ok(reader) = self.store {
            reader.close().await;
        }
    }

    pub fn live(&self) -> Option<&LiveJob> {
        self.live.as_ref()
    }

    /// It says why a task that has ended can have no result here.
    pub fn why_missing(&self) -> String {
        let lost =
            || "the store does not have it: it has expired, is from before the store, or was lost in an outage".into();
        self.store.as_ref().err().map_or_else(lost, Unavailable::to_string)
    }

    pub fn has_store(&self) -> bool {
        self.store.is_ok()
    }

    async fn stored(&mut self, tasks: Range<u32>, logs: Logs) -> anyhow::Result<TaskPage> {
        let Ok(reader) = &mut self.store else { return Ok(TaskPage::default()) };
        match reader.tasks(&TaskQuery { job: self.job.clone(), uid: self.uid.clone(), tasks, logs }).await {
            Ok(TaskPage { uid: None, .. }) if self.live.is_none() => {
                let uid = self.uid.as_ref().map(|uid| format!(" with the UID {uid}")).unwrap_or_default();
                bail!("there is no job {}{uid} in this namespace, and the store has no results of one", self.job)
            }
            Ok(page) => {
                // A namesake that begins meanwhile must not take over.
                self.uid = self.uid.take().or(page.uid.clone());
                Ok(page)
            }
            Err(error) if self.live.is_none() => Err(error),
            // The pods still have their part.
            Err(error) => {
                let failed = std::mem::replace(&mut self.store, Err(Unavailable::Failed(format!("{error:#}"))));
                if let Ok(reader) = failed {
                    reader.close().await;
                }
                Ok(TaskPage::default())
            }
        }
    }

    /// It gives the log of this attempt, from 1, of those that the store has of the task.
    pub async fn stored_log(&mut self, task: u32, attempt: usize) -> anyhow::Result<Option<Bytes>> {
        let page = self.stored(task..task + 1, Logs::OfAttempt(attempt)).await?;
        Ok(page.attempts.into_iter().find_map(|found| found.log))
    }

    /// It takes the first of the tasks that are `left`, in order. It gives none once there are no more.
    pub async fn next(&mut self, left: &mut Range<u32>, logs: Logs) -> anyhow::Result<Option<Vec<Task>>> {
        /// A job that has only waiting tasks from here on is not held in memory at once.
        const MOST_AT_ONCE: u32 = 20_000;
        if Range::is_empty(left) {
            return Ok(None);
        }
        let page = self.stored(left.clone(), logs).await?;
        let beyond =
            left.start.saturating_add(MOST_AT_ONCE).max(page.attempts.last().map_or(0, |last| last.attempt.task + 1));
        let has_more = self.live.as_ref().is_some_and(|live| live.numbers(beyond..left.end).next().is_some());
        let end = page.next.unwrap_or(left.end).min(if has_more { beyond } else { left.end }).max(left.start + 1);
        let numbers = self.live.iter().flat_map(|live| live.numbers(left.start..end));
        let mut tasks: BTreeMap<u32, Vec<Found>> = numbers.map(|number| (number, Vec::new())).collect();
        page.attempts.into_iter().for_each(|found| tasks.entry(found.attempt.task).or_default().push(found));
        left.start = end;
        Ok(Some(tasks.into_iter().map(|(number, stored)| self.join(number, stored)).collect()))
    }

    fn join(&self, number: u32, stored: Vec<Found>) -> Task {
        let (live, is_new) =
            (self.live.as_ref(), |it: &&Attempt| stored.iter().all(|found| found.attempt.pod_uid != it.pod_uid));
        let of_pods = live.into_iter().flat_map(|live| live.attempts_of(number)).filter(is_new);
        let of_pods =
            of_pods.map(|it| Seen { found: Found { attempt: it.clone(), log: None, log_lost: None }, stored_as: None });
        let mut attempts: Vec<Seen> = of_pods.collect();
        attempts.extend(stored.into_iter().zip(1..).map(|(found, at)| Seen { found, stored_as: Some(at) }));
        attempts.sort_by(|a, b| a.found.attempt.order().cmp(&b.found.attempt.order()));
        let item = live
            .and_then(|live| live.item_of(number))
            .or(attempts.iter().find_map(|it| it.found.attempt.item.as_ref()));
        let mut task = Task { number, item: item.cloned(), state: TaskState::Waiting, attempts };
        let (recorded, last) = (live.and_then(|live| live.result_of(number)), task.result());
        let goes_on = recorded.is_none() && live.is_some_and(|live| !live.has_ended());
        task.state = match recorded.or(last.map(|at| task.attempts[at].found.attempt.state)) {
            Some(State::Succeeded) => TaskState::Succeeded,
            Some(State::Running) => TaskState::Running,
            _ if goes_on => TaskState::Waiting,
            Some(State::Failed) => TaskState::Failed,
            Some(State::Stopped) => TaskState::Stopped,
            None => TaskState::NotRun,
        };
        task
    }
}
