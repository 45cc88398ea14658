use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Args;
use serde_json::{Value, json};

use super::connection::{self, Connection, block_on};
use super::input::{Input, Use};
use super::output::{Table, note, price, print};
use super::quoter;
use super::values::Format;
use crate::api::quotes::{DEADLINES_PATH, Subject};
use crate::api::{money, whole_seconds};
use crate::duration::roughly;
use crate::planner::Millis;
use crate::policy::{Choice, Choices};
use crate::simulator;

const ONE_JOB: &str = "other deadlines are shown for one job at a time, so the manifests must have exactly one";

#[derive(Args)]
pub struct Deadlines {
    /// A job that has not ended
    #[arg(value_parser = connection::name, required_unless_present = "files", conflicts_with_all = ["files", "local"])]
    job: Option<String>,
    /// Manifests with one new job, as for plan
    #[arg(short = 'f', long = "filename", value_name = "PATH")]
    files: Vec<PathBuf>,
    /// Do not ask the controller, and so leave out the cluster's other jobs
    #[arg(long)]
    local: bool,
    /// The form of the output
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value = "text")]
    output: Format,
}

impl Deadlines {
    pub fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let choices = match self.job {
            Some(name) => block_on(async {
                let (client, namespace) = connection.open().await?;
                quoter::ask(&client, &namespace, DEADLINES_PATH, Subject::Named(name)).await
            })?,
            None => of_new_job(&Input::of_files(self.files), self.local, connection)?,
        };
        choices.remarks.iter().for_each(|remark| note(remark));
        for (holds, text) in [
            (choices.is_guess, "the job declares no run time and has no history, so these figures are only a guess"),
            (choices.is_cut_short, "the search ran out of time, so sooner deadlines may do as well"),
            (choices.others.is_empty(), "no deadline within a year can be met; plan or status says why"),
        ] {
            if holds {
                note(text);
            }
        }
        print(&if self.output == Format::Json { format!("{:#}\n", as_json(&choices)) } else { table(&choices) })
    }
}

fn of_new_job(input: &Input, is_local: bool, connection: &Connection) -> anyhow::Result<Choices> {
    let (asked, inventory) = input.read(connection, is_local)?;
    ensure!(inventory.job_count() == 1, ONE_JOB);
    let live = || {
        block_on(async {
            let (client, namespace) = asked.connect(connection).await?;
            let job = asked.manifests().pop().context(ONE_JOB)?;
            quoter::ask(&client, &namespace, DEADLINES_PATH, Subject::New(job)).await
        })
    };
    asked.answer(live, || {
        let scenario = input.scenario_of(inventory, connection, Use::Quote, true, None)?;
        simulator::deadlines(&scenario, input.settings()).context(ONE_JOB)
    })
}

/// They are in the order of their deadlines, and each says whether it is the job's own.
fn rows(Choices { others, given, .. }: &Choices) -> Vec<(&Choice, bool)> {
    let mut rows = Vec::from_iter(others.iter().map(|choice| (choice, choice.deadline == given.deadline)));
    if rows.iter().all(|(_, is_given)| !is_given) {
        rows.insert(rows.partition_point(|(choice, _)| choice.deadline < given.deadline), (given, true));
    }
    rows
}

fn table(choices: &Choices) -> String {
    let mut table = Table::new(&["DEADLINE", "AT", "FINISH", "COST", "REMARKS"]);
    for (choice, is_given) in rows(choices) {
        let is_last = choices.others.last() == Some(choice);
        let others = format!("the namespace's other jobs pay {} more", price(choice.cost_to_others));
        let remarks = [
            (choices.others.first() == Some(choice) && !choices.is_cut_short, "as soon as possible"),
            (is_last && choice.is_free, if choice.cost > 0.0 { "no more rent" } else { "free" }),
            (is_last && !choice.is_free, "cheapest"),
            (is_given, "the job's deadline"),
            (!choice.is_on_time, "late"),
            (choice.is_over_cap, "over its maxCost or a budget"),
            (choice.cost_to_others > 0.0, &others),
        ];
        table.push(vec![
            if choice.deadline < 0 { "past".into() } else { roughly(choice.deadline) },
            whole_seconds(choices.now + choice.deadline).to_string(),
            choice.finish.map_or("never".into(), roughly),
            price(choice.cost),
            Vec::from_iter(remarks.into_iter().filter_map(|(holds, text)| holds.then_some(text))).join(", "),
        ]);
    }
    table.to_string()
}

fn as_json(choices: &Choices) -> Value {
    let seconds = |time: Millis| time as f64 / 1000.0;
    let row = |(choice, is_given): (&Choice, bool)| {
        json!({
            "deadline": whole_seconds(choices.now + choice.deadline), "deadlineSeconds": seconds(choice.deadline),
            "finishSeconds": choice.finish.map(seconds), "cost": money(choice.cost), "onTime": choice.is_on_time,
            "overCap": choice.is_over_cap, "given": is_given, "costToOtherJobs": money(choice.cost_to_others),
        })
    };
    json!({"deadlines": Value::from_iter(rows(choices).into_iter().map(row))})
}
