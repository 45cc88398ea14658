//! `burstline logs`.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail};
use bytes::Bytes;
use clap::Args;
use kube::Api;

use super::live::LiveJob;
use super::pod_logs::PodLogs;
use super::source::{Seen, Source, Task, TaskState, Which};
use crate::cli::connection::Connection;
use crate::cli::output::{note, plain, print_bytes};
use crate::store::attempt::State;
use crate::store::query;

/// So many missing logs are explained one by one.
const MOST_NOTES: u32 = 5;

#[derive(Args)]
pub struct Logs {
    #[command(flatten)]
    which: Which,
    /// The task's number, from 0; by default, all tasks in order
    #[arg(value_parser = task_number)]
    task: Option<u32>,
    /// Wait for the task to begin, and print its lines as they come
    #[arg(short, long, requires = "task", conflicts_with_all = ["attempt", "previous", "all_attempts"])]
    follow: bool,
    /// Only the tasks that have failed, each under a heading
    #[arg(long, conflicts_with = "task")]
    failed: bool,
    /// This attempt, from 1; by default, the one that succeeded or else the last
    #[arg(long, value_name = "N", requires = "task", group = "attempts", value_parser = clap::value_parser!(u32).range(1..))]
    attempt: Option<u32>,
    /// The attempt before the last
    #[arg(short, long, requires = "task", group = "attempts")]
    previous: bool,
    /// Every attempt, each under a heading
    #[arg(long, group = "attempts")]
    all_attempts: bool,
    /// Begin each line with its task's number
    #[arg(long)]
    prefix: bool,
}

fn task_number(text: &str) -> Result<u32, &'static str> {
    text.parse()
        .ok()
        .filter(|number| *number < u32::MAX)
        .ok_or("must be a task's number, as `burstline tasks JOB` shows")
}

/// It keeps each task's lines apart from the next one's.
struct Printer {
    has_prefixes: bool,
    is_in_a_line: bool,
    missing: u32,
}

impl Printer {
    fn begin(&mut self, heading: Option<String>) -> anyhow::Result<()> {
        let end = if std::mem::take(&mut self.is_in_a_line) { "\n" } else { "" };
        print_bytes(format!("{end}{}", heading.unwrap_or_default()).as_bytes())
    }

    fn write(&mut self, task: u32, log: &[u8]) -> anyhow::Result<()> {
        let mut text = Vec::with_capacity(log.len());
        for line in log.split_inclusive(|byte| *byte == b'\n') {
            if !std::mem::replace(&mut self.is_in_a_line, !line.ends_with(b"\n")) && self.has_prefixes {
                text.extend(format!("[{task}] ").bytes());
            }
            text.extend(line);
        }
        print_bytes(&text)
    }

    fn miss(&mut self, task: u32, cause: &str) {
        self.missing += 1;
        if self.missing <= MOST_NOTES {
            note(&format!("task {task} has no log: {cause}"));
        }
    }

    fn finish(self) -> ExitCode {
        if self.missing > MOST_NOTES {
            note(&format!("{} logs are missing in all", self.missing));
        }
        ExitCode::from(u8::from(self.missing > 0))
    }
}

fn heading(task: &Task, at: usize) -> String {
    let attempt = &task.attempts[at].found.attempt;
    let item = task.item.as_ref().map(|item| format!(" {item:?}")).unwrap_or_default();
    let how = attempt.reason.clone().unwrap_or_else(|| format!("{:?}", attempt.state));
    let code = attempt.exit_code.map(|code| format!(", exit code {code}")).unwrap_or_default();
    plain(&format!("==> task {}{item}, attempt {} of {}: {how}{code} <==", task.number, at + 1, task.attempts.len()))
        + "\n"
}

/// The error says why there is no log.
async fn log_of(seen: &Seen, source: &mut Source, pods: &mut PodLogs) -> anyhow::Result<Result<Bytes, String>> {
    let (attempt, lost) = (&seen.found.attempt, &seen.found.log_lost);
    let stored = match (&seen.found.log, seen.stored_as) {
        (None, Some(at)) if lost.is_none() => source.stored_log(attempt.task, at).await?,
        (log, _) => log.clone(),
    };
    let log = match (stored, source.live().and_then(|live| live.pod(&attempt.pod_uid))) {
        (Some(log), _) => Ok(log),
        (None, Some(pod)) => pods.read(attempt, pod).await.map_err(|error| format!("{error:#}")),
        (None, None) => {
            Err(lost.as_ref().map_or_else(|| source.why_missing(), |cause| format!("it was lost: {cause}")))
        }
    };
    let last_words =
        attempt.message.as_ref().map(|words| format!("; its last words were {words:?}")).unwrap_or_default();
    Ok(log.map_err(|cause| cause + &last_words))
}

impl Logs {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<ExitCode> {
        let (client, namespace) = connection.open().await?;
        let is_yet_to_begin = |live: LiveJob, task: u32| {
            let has_begun =
                live.attempts_of(task).iter().any(|it| it.state == State::Running) || live.result_of(task).is_some();
            !has_begun && !live.has_ended() && live.numbers(task..task + 1).next().is_some()
        };
        while let Some(task) = self.task.filter(|_| self.follow)
            && LiveJob::find(&client, &namespace, &self.which.job)
                .await?
                .is_some_and(|live| is_yet_to_begin(live, task))
        {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        let mut source = Source::open(&client, &namespace, &self.which).await?;
        let outcome = self.print(&mut source, &mut PodLogs::new(Api::namespaced(client, &namespace))).await;
        source.close().await;
        outcome
    }

    /// It gives the positions of the attempts to show.
    fn chosen(&self, task: &Task) -> anyhow::Result<Vec<usize>> {
        let count = task.attempts.len();
        let no_such = || format!("task {} has no such attempt; it has had {count}", task.number);
        Ok(match self.attempt {
            _ if self.all_attempts => (0..count).collect(),
            _ if self.previous => vec![count.checked_sub(2).with_context(no_such)?],
            Some(number) => vec![Some(number as usize - 1).filter(|at| *at < count).with_context(no_such)?],
            None => task.result().into_iter().collect(),
        })
    }

    async fn print(&self, source: &mut Source, pods: &mut PodLogs) -> anyhow::Result<ExitCode> {
        let mut printer = Printer { has_prefixes: self.prefix, is_in_a_line: false, missing: 0 };
        let mut left = self.task.map_or(0..u32::MAX, |task| task..task + 1);
        let wanted = if self.failed { query::Logs::OfFailure } else { query::Logs::OfResult };
        let (mut shown, mut unfinished) = (0, 0);
        while let Some(tasks) = source.next(&mut left, wanted).await? {
            for task in tasks.iter().filter(|task| !self.failed || task.state == TaskState::Failed) {
                (shown, unfinished) = (shown + 1, unfinished + u32::from(!task.has_ended()));
                if task.attempts.is_empty() && task.has_ended() {
                    printer.miss(task.number, &source.why_missing());
                } else if task.attempts.is_empty() && self.task.is_some() {
                    bail!(
                        "task {} has not begun{}",
                        task.number,
                        if task.state == TaskState::Waiting { "; -f waits for it" } else { "" }
                    );
                } else {
                    self.print_task(task, source, pods, &mut printer).await?;
                }
            }
        }
        match self.task {
            Some(task) if shown == 0 => {
                bail!("{0} has no task {task}; `burstline tasks {0}` lists those that are known", self.which.job)
            }
            None if shown == 0 && self.failed => note("no task has failed for good"),
            None if unfinished > 0 => note(&format!("{unfinished} of {shown} tasks have not finished")),
            _ => {}
        }
        Ok(printer.finish())
    }

    async fn print_task(
        &self,
        task: &Task,
        source: &mut Source,
        pods: &mut PodLogs,
        printer: &mut Printer,
    ) -> anyhow::Result<()> {
        for at in self.chosen(task)? {
            let (seen, number) = (&task.attempts[at], task.number);
            printer.begin((self.failed || self.all_attempts).then(|| heading(task, at)))?;
            let is_followed = self.follow && seen.found.attempt.state == State::Running;
            if let Some(pod) =
                source.live().and_then(|live| live.pod(&seen.found.attempt.pod_uid)).filter(|_| is_followed)
            {
                return pods.follow(&seen.found.attempt, pod, |lines| printer.write(number, lines)).await;
            }
            match log_of(seen, source, pods).await? {
                Ok(log) => printer.write(number, &log)?,
                Err(cause) => printer.miss(number, &cause),
            }
        }
        Ok(())
    }
}
