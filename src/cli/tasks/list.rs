//! `burstline tasks`.

use clap::Args;
use serde_json::{Value, json};

use super::source::{Source, Task, TaskState, Which};
use crate::cli::connection::Connection;
use crate::cli::output::{ListFormat, Listing, note, or_dash};
use crate::duration::roughly;
use crate::store::query::{Found, Logs};

const HEADERS: &[&str] = &["TASK", "ITEM", "STATE", "EXIT", "ATTEMPTS", "HOST", "TOOK", "MESSAGE"];
const FIELDS: &[&str] = &[
    "task", "item", "state", "exitCode", "reason", "attempts", "host", "vmType", "started", "finished", "message",
    "logLost", "pod",
];
const LONGEST_CELL: usize = 60;

#[derive(Args)]
pub struct List {
    #[command(flatten)]
    which: Which,
    /// Only tasks in these states, separated by commas
    #[arg(long, value_enum, value_name = "LIST", value_delimiter = ',', ignore_case = true)]
    state: Vec<TaskState>,
    /// The same as --state failed
    #[arg(long, conflicts_with = "state")]
    failed: bool,
    /// The form of the output
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value = "text")]
    output: ListFormat,
}

fn result_of(task: &Task) -> Option<&Found> {
    task.result().map(|at| &task.attempts[at].found)
}

fn object(task: &Task) -> Value {
    let found = result_of(task);
    let attempt = json!(found.map(|found| &found.attempt));
    let mut object = json!({
        "task": task.number, "item": task.item, "state": task.state, "attempts": task.attempts.len(),
        "logLost": found.and_then(|found| found.log_lost.as_ref()),
    });
    for field in ["exitCode", "reason", "host", "vmType", "pod", "started", "finished", "message"] {
        object[field] = attempt[field].clone();
    }
    object
}

fn cells(task: &Task) -> Vec<String> {
    let short = |text: &str| match text.char_indices().nth(LONGEST_CELL) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    };
    let attempt = result_of(task).map(|found| &found.attempt);
    let took = attempt.and_then(|it| Some(roughly(it.finished?.as_millisecond() - it.started?.as_millisecond())));
    let last_line = attempt.and_then(|it| it.message.as_deref()?.trim_end().lines().next_back());
    let words =
        attempt.and_then(|it| it.reason.as_deref()).filter(|reason| *reason != "Error").into_iter().chain(last_line);
    vec![
        task.number.to_string(),
        or_dash(task.item.as_deref().map(short)),
        format!("{:?}", task.state),
        or_dash(attempt.and_then(|it| it.exit_code).map(|code| code.to_string())),
        task.attempts.len().to_string(),
        or_dash(attempt.and_then(|it| it.host.clone())),
        or_dash(took),
        short(&Vec::from_iter(words).join(": ")),
    ]
}

impl List {
    pub async fn run(mut self, connection: &Connection) -> anyhow::Result<()> {
        let (client, namespace) = connection.open().await?;
        self.state.extend(self.failed.then_some(TaskState::Failed));
        let mut source = Source::open(&client, &namespace, &self.which).await?;
        let outcome = self.list(&mut source).await;
        source.close().await;
        outcome
    }

    async fn list(&self, source: &mut Source) -> anyhow::Result<()> {
        let (mut listing, mut left) = (Listing::new(self.output, HEADERS, FIELDS), 0..u32::MAX);
        let (mut missing, mut lost_logs) = (0, 0);
        while let Some(tasks) = source.next(&mut left, Logs::None).await? {
            for task in tasks.iter().filter(|task| self.state.is_empty() || self.state.contains(&task.state)) {
                missing += u32::from(task.has_ended() && task.attempts.is_empty());
                lost_logs += u32::from(result_of(task).is_some_and(|found| found.log_lost.is_some()));
                listing.push(|| cells(task), || object(task))?;
            }
        }
        listing.finish()?;
        if missing > 0 {
            note(&format!("{missing} tasks have ended and show no result: {}", source.why_missing()));
        } else if !source.has_store() {
            note(&format!("this shows only what the job and its pods still say: {}", source.why_missing()));
        }
        if lost_logs > 0 {
            note(&format!("the logs of {lost_logs} tasks were lost; with -o json, logLost says why"));
        }
        Ok(())
    }
}
