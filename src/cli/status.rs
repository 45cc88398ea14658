use std::io::IsTerminal;
use std::time::Duration;

use clap::Args;
use jiff::Timestamp;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};
use serde_json::{Value, json};

use super::connection::{self, Connection, ask, list};
use super::output::{Table, or_dash, plain, price, print};
use super::values::Format;
use crate::api::Condition;
use crate::api::job::{BagOfTasksJob, JobStatus};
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

pub fn jobs_api(client: Client, namespace: &str, all_namespaces: bool) -> Api<BagOfTasksJob> {
    if all_namespaces { Api::all(client) } else { Api::namespaced(client, namespace) }
}

impl Status {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let (client, namespace) = connection.open().await?;
        let api = jobs_api(client, &namespace, self.all_namespaces);
        let redraws = self.watch && self.output == Format::Text && std::io::stdout().is_terminal();
        let mut shown = None;
        loop {
            let jobs = match &self.job {
                Some(name) => vec![ask(&format!("get the job in the namespace {namespace}"), api.get(name)).await?],
                None => list(&api, &ListParams::default()).await?,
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
            let has_ended =
                |job: &BagOfTasksJob| job.status.as_ref().is_some_and(|status| status.finish_time.is_some());
            if !self.watch || (self.job.is_some() && jobs.iter().all(has_ended)) {
                return Ok(());
            }
            shown = Some(facts);
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    fn table(&self, jobs: &[BagOfTasksJob]) -> String {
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
            let status = job.status.clone().unwrap_or_default();
            let name = if self.all_namespaces {
                format!("{}/{}", job.namespace().unwrap_or_default(), job.name_any())
            } else {
                job.name_any()
            };
            if let Some(at_risk) = Condition::find(&status.conditions, "OnTrack").filter(|on_track| !on_track.holds()) {
                risks += &format!("\n{name}: {}\n", plain(&at_risk.message));
            }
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

fn bar(status: &JobStatus) -> String {
    let cells = |tasks: u32| (tasks as usize * BAR).checked_div(status.total as usize).unwrap_or(0).min(BAR);
    let done = cells(status.succeeded.saturating_add(status.failed));
    let active = cells(status.active).max(usize::from(status.active > 0)).min(BAR - done);
    format!("[{}{}{}]", "#".repeat(done), ">".repeat(active), ".".repeat(BAR - done - active))
}

fn facts(job: &BagOfTasksJob) -> Value {
    let mut facts = json!(job.status.clone().unwrap_or_default());
    if let Some(facts) = facts.as_object_mut() {
        facts.remove("record");
        facts.extend([("name".into(), job.name_any().into()), ("namespace".into(), job.namespace().into())]);
    }
    facts
}
