//! `burstline history`: the jobs' rows, and the explanation of one job's bill.

use anyhow::ensure;
use clap::Args;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::connection::{self, Connection};
use super::output::{ListFormat, Listing, Table, note, or_dash, plain, price, print};
use super::reader::Reader;
use super::values;
use crate::api::job::Outcome;
use crate::api::label_selector::Selector;
use crate::duration::roughly;
use crate::store::row::{Row, Story};

const HEADERS: &[&str] =
    &["JOB", "CREATED", "DEADLINE", "FINISH", "OUTCOME", "DONE", "OWN CORE-H", "RENTED CORE-H", "COST", "LATE BY"];
const FIELDS: &[&str] = &[
    "namespace",
    "name",
    "kind",
    "uid",
    "labels",
    "created",
    "deadline",
    "finish",
    "outcome",
    "tasks",
    "succeeded",
    "failed",
    "ownCoreHours",
    "rentedCoreHours",
    "vmHours",
    "cost",
    "whyRented",
    "whyLate",
    "lostLogs",
    "lostResults",
    "message",
    "rent",
];

#[derive(Args)]
pub struct History {
    /// Explain the bill of each job that has had this name
    #[arg(value_parser = connection::name)]
    job: Option<String>,
    /// Jobs in all namespaces
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    /// Only jobs that were still running then: a time ago such as 7d, a date (UTC), or an RFC 3339 time
    #[arg(long, value_name = "WHEN", value_parser = values::past_time)]
    since: Option<Timestamp>,
    /// Only jobs that had not succeeded by their deadline, and were still running then
    #[arg(long)]
    late: bool,
    /// Only jobs that failed; with --late, those of either kind
    #[arg(long)]
    failed: bool,
    /// Only jobs with these labels, such as project=atlas
    #[arg(short = 'l', long, value_name = "SELECTOR")]
    selector: Option<Selector>,
    /// The form of the output
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value = "text")]
    output: ListFormat,
}

fn outcome_of(story: &Story) -> String {
    story.outcome.map_or("Running".into(), |outcome| format!("{outcome:?}"))
}

/// The job ran for so many milliseconds past its deadline. A row's times are whole seconds.
fn lateness(story: &Story) -> Option<i64> {
    let late = story.finish.unwrap_or_else(Timestamp::now).as_millisecond() - story.deadline?.as_millisecond();
    (story.outcome != Some(Outcome::OnTime) && late >= 0).then_some(late)
}

fn vm_hours(row: &Row) -> f64 {
    crate::api::money(row.rent.iter().map(|rent| rent.vm_seconds / 3600.0).sum())
}

fn object(row: &Row) -> Value {
    let mut object = json!(row);
    (object["outcome"], object["vmHours"]) = (outcome_of(&row.story).into(), vm_hours(row).into());
    object
}

fn explanation(row: &Row) -> String {
    let (Row { job, story, rent, .. }, mut text) = (row, String::new());
    let mut line =
        |name: &str, value: Option<String>| text.extend(value.map(|value| format!("{name:<12}{}\n", plain(&value))));
    line("Job", Some(format!("{}/{}, a {} with the UID {}", job.namespace, job.name, story.kind, job.uid)));
    let labels = Vec::from_iter(story.labels.iter().map(|(key, value)| format!("{key}={value}")));
    line("Labels", Some(labels.join(", ")).filter(|labels| !labels.is_empty()));
    line("Created", Some(job.created.to_string()));
    line("Deadline", story.deadline.map(|time| time.to_string()));
    let late_by = lateness(story).map(|late| format!(", {} after the deadline", roughly(late))).unwrap_or_default();
    line("Finish", story.finish.map(|time| format!("{time}{late_by}")));
    line(
        "Outcome",
        Some(format!("{}. {}", outcome_of(story), story.message.as_deref().unwrap_or_default()).trim().into()),
    );
    line("Why late", story.why_late.clone().filter(|_| lateness(story).is_some()));
    line("Tasks", Some(format!("{} of {} succeeded, and {} failed", story.succeeded, story.tasks, story.failed)));
    line(
        "Core-hours",
        Some(format!("{:.2} on own nodes, and {:.2} on VMs", story.own_core_hours, story.rented_core_hours)),
    );
    let losses = format!("the logs of {} attempts, and the results of {}", story.lost_logs, story.lost_results);
    line("Not stored", (story.lost_logs > 0).then_some(losses));
    line("Why rented", story.why_rented.clone());
    line("Cost", Some(price(row.cost())));
    let mut table = Table::new(&["MONTH", "VM TYPE", "VM TIME", "COST"]);
    for rent in rent {
        table.push(vec![
            rent.month.clone(),
            rent.vm_type.clone(),
            roughly((rent.vm_seconds * 1000.0) as i64),
            price(rent.cost),
        ]);
    }
    if rent.is_empty() { text } else { format!("{text}\n{table}") }
}

impl History {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let (client, namespace) = connection.open().await?;
        let mut reader = Reader::open(&client, (!self.all_namespaces).then_some(&namespace)).await?;
        let outcome = self.list(&mut reader).await;
        reader.close().await;
        outcome
    }

    fn wants(&self, story: &Story) -> bool {
        let (is_late, has_failed) = (lateness(story).is_some(), story.outcome == Some(Outcome::Failed));
        (self.late && is_late || self.failed && has_failed || !self.late && !self.failed)
            && self.since.zip(story.finish).is_none_or(|(since, finish)| finish >= since)
            && self.selector.as_ref().is_none_or(|selector| selector.matches(&story.labels))
    }

    fn cells(&self, row: &Row) -> Vec<String> {
        let Row { job, story, .. } = row;
        let time = |time: Option<Timestamp>| or_dash(time.map(|time| time.strftime("%F %TZ").to_string()));
        let reason =
            story.why_late.as_ref().and_then(|why| why.split_once(':')).map(|(reason, _)| format!(" ({reason})"));
        vec![
            if self.all_namespaces { format!("{}/{}", job.namespace, job.name) } else { job.name.clone() },
            time(Some(job.created)),
            time(story.deadline),
            time(story.finish),
            outcome_of(story),
            format!("{}/{}", story.succeeded, story.tasks),
            format!("{:.2}", story.own_core_hours),
            format!("{:.2}", story.rented_core_hours),
            price(row.cost()),
            or_dash(lateness(story).map(|late| roughly(late) + &reason.unwrap_or_default())),
        ]
    }

    async fn list(&self, reader: &mut Reader) -> anyhow::Result<()> {
        let (mut listing, mut count) = (Listing::new(self.output, HEADERS, FIELDS), 0);
        let explains = self.job.is_some() && self.output == ListFormat::Text;
        let take = |row: Row| {
            if !self.wants(&row.story) {
                return Ok(());
            }
            count += 1;
            match explains {
                true => print(&format!("{}{}", if count > 1 { "\n" } else { "" }, explanation(&row))),
                false => listing.push(|| self.cells(&row), || object(&row)),
            }
        };
        reader.rows(self.job.clone(), self.since, take).await?;
        ensure!(
            count > 0 || self.job.is_none(),
            "the history has no such job; `burstline history` lists those that it has"
        );
        if count == 0 && self.output == ListFormat::Text {
            note("no job matches");
        }
        if explains { Ok(()) } else { listing.finish() }
    }
}
