use std::io::IsTerminal;
use std::time::Duration;

use clap::Args;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::connection::{self, Connection};
use super::follow::Follower;
use super::jobs::{self, Listed};
use super::output::{Table, or_dash, plain, price, print};
use super::values::Format;
use crate::api::Condition;
use crate::api::job::{JobStatus, Outcome, WaitingFor};
use crate::api::preemption::LostWork;
use crate::duration::roughly;

const BAR: usize = 20;

#[derive(Args)]
pub struct Status {
    /// One job, instead of all
    #[arg(value_parser = connection::name, conflicts_with = "all_namespaces")]
    job: Option<String>,
    /// Jobs in all namespaces
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    /// Keep showing them; with a job's name, until it has ended
    #[arg(short, long)]
    watch: bool,
    /// The form of the output; with --watch, JSON is one line per change
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value = "text")]
    output: Format,
}

impl Status {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let (client, namespace) = connection.open().await?;
        let redraws = self.watch && self.output == Format::Text && std::io::stdout().is_terminal();
        let (mut shown, mut follower) = (None, None);
        if let Some(name) = self.job.as_ref().filter(|_| self.watch) {
            follower = Some(Follower::named(client.clone(), &namespace, name).await?);
        }
        loop {
            let jobs = match (&follower, &self.job) {
                (Some(follower), _) => vec![follower.job().clone()],
                (_, Some(name)) => vec![jobs::named(&client, &namespace, name).await?],
                _ => jobs::all(&client, (!self.all_namespaces).then_some(&namespace)).await?,
            };
            let facts = json!({"jobs": jobs.iter().map(facts).collect::<Vec<_>>()});
            if redraws || shown.as_ref() != Some(&facts) {
                print(&match self.output {
                    Format::Json if self.watch => format!("{facts}\n"),
                    Format::Json => format!("{facts:#}\n"),
                    Format::Text if jobs.is_empty() && !self.watch => {
                        format!("No jobs in {}.\n", if self.all_namespaces { "any namespace" } else { &namespace })
                    }
                    Format::Text => format!("{}{}", if redraws { "\x1b[H\x1b[2J" } else { "" }, self.table(&jobs)),
                })?;
            }
            let has_ended = |job: &Listed| job.status.finish_time.is_some();
            if !self.watch || (self.job.is_some() && jobs.iter().all(has_ended)) {
                return Ok(());
            }
            shown = Some(facts);
            match &mut follower {
                Some(follower) => follower.advance().await?,
                None => tokio::time::sleep(Duration::from_secs(1)).await,
            }
        }
    }

    fn table(&self, jobs: &[Listed]) -> String {
        let relative = |time: Option<Timestamp>| match time
            .map(|time| time.as_millisecond() - Timestamp::now().as_millisecond())
        {
            Some(-999..1000) => "now".into(),
            Some(ahead) if ahead >= 0 => format!("in {}", roughly(ahead)),
            Some(ahead) => format!("{} ago", roughly(-ahead)),
            None => "-".into(),
        };
        let mut table = Table::new(&[
            "JOB",
            "PROGRESS",
            "DONE",
            "ACTIVE",
            "FAILED",
            "DEADLINE",
            "FINISH",
            "COST",
            "PROJECTED",
            "STATE",
            "DECLARED",
            "EXPECTED",
            "BASIS",
        ]);
        let mut risks = String::new();
        for job in jobs {
            let status = job.status.clone();
            let name = if self.all_namespaces { format!("{}/{}", job.namespace, job.name) } else { job.name.clone() };
            let is_news = |on_track: &&Condition| !on_track.holds() || !status.failures.is_empty();
            if let Some(on_track) = Condition::find(&status.conditions, "OnTrack").filter(is_news) {
                let cause = status.late_cause.as_ref().filter(|_| status.outcome == Some(Outcome::Late));
                let cause = cause.map(|cause| format!(" The cause was {cause}")).unwrap_or_default();
                risks += &format!(
                    "\n{name}: {}\n{}",
                    plain(&format!("{}{cause}", on_track.message)),
                    jobs::failures(&status)
                );
            }
            // In a list, the many jobs that only work through their own tasks would bury the rest.
            let is_told = |wait: &&WaitingFor| self.job.is_some() || wait.reason != "OwnTasks";
            let wait = status.waiting_for.as_ref().filter(is_told);
            risks.extend(wait.map(|wait| format!("\n{name}: {}{}\n", plain(&wait.message), until(wait))));
            risks.extend(status.preempted.iter().map(|loss| format!("\n{name}: {}\n", plain(&lost(loss)))));
            table.push(vec![
                name,
                bar(&status),
                or_dash(status.progress),
                status.active.to_string(),
                status.failed.to_string(),
                relative(status.deadline),
                relative(status.projected_finish),
                price(status.cost),
                status.projected_cost.map_or("-".into(), price),
                status.state.unwrap_or_else(|| "NotSeenYet".into()),
                or_dash(status.declared_runtime),
                or_dash(status.expected_runtime),
                or_dash(status.runtime_basis),
            ]);
        }
        table.to_string() + &risks
    }
}

/// A time that has passed is left out, since tasks have started on the plan that gave it.
fn until(WaitingFor { next_start, last_start, .. }: &WaitingFor) -> String {
    let now = Timestamp::now().as_millisecond();
    let ahead = |time: &Timestamp| Some(time.as_millisecond() - now).filter(|ahead| *ahead >= 1000).map(roughly);
    match (ahead(next_start), ahead(last_start)) {
        (Some(next), Some(last)) if next != last => {
            format!(" The next should start in {next}, and the last in {last}.")
        }
        (Some(next), _) => format!(" They should start in {next}."),
        (None, Some(last)) => format!(" The last should start in {last}."),
        (None, None) => String::new(),
    }
}

fn lost(LostWork { to, saved, tasks, core_seconds }: &LostWork) -> String {
    let (plural, time) = (if *tasks == 1 { "" } else { "s" }, roughly((core_seconds * 1000.0).clamp(0.0, 1e15) as i64));
    format!("{tasks} task{plural} gave way to {to} and saved its {saved}, for {time} of lost CPU time.")
}

fn bar(status: &JobStatus) -> String {
    let cells = |tasks: u32| (tasks as usize * BAR).checked_div(status.total as usize).unwrap_or(0).min(BAR);
    let done = cells(status.succeeded.saturating_add(status.failed));
    let active = cells(status.active).max(usize::from(status.active > 0)).min(BAR - done);
    format!("[{}{}{}]", "#".repeat(done), ">".repeat(active), ".".repeat(BAR - done - active))
}

fn facts(job: &Listed) -> Value {
    let mut facts = json!(job.status);
    if let Some(facts) = facts.as_object_mut() {
        facts.remove("record");
        facts.extend(
            [("kind", job.kind), ("name", &job.name), ("namespace", &job.namespace)]
                .map(|(key, text)| (key.into(), text.into())),
        );
    }
    facts
}
