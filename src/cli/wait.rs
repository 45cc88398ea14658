//! `burstline wait`, and the same for `submit --wait` and `retry --wait`.

use std::process::ExitCode;

use anyhow::bail;
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};

use super::connection::{self, Connection};
use super::follow::Follower;
use super::jobs::{BAG, Listed, failures};
use super::output::{note, plain, price, print};
use crate::api::Condition;

#[derive(Args)]
#[command(after_help = "The exit status is 1 if the job fails or is cancelled, and 3 if it is late.")]
pub struct Wait {
    /// A BagOfTasksJob, a plain Job or a run
    #[arg(value_parser = connection::name)]
    job: String,
}

impl Wait {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<ExitCode> {
        let (client, namespace) = connection.open().await?;
        for_end(Follower::named(client, &namespace, &self.job).await?).await
    }
}

pub async fn for_end(mut follower: Follower) -> anyhow::Result<ExitCode> {
    let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template("{bar:30} {pos}/{len} {msg}")?);
    let mut told = None;
    loop {
        let (job, status) = (follower.job(), &follower.job().status);
        let state = status.state.as_deref().unwrap_or("NotSeenYet");
        let message = status.conditions.last().map(|condition| plain(&condition.message)).unwrap_or_default();
        let is_on_track = Condition::find(&status.conditions, "OnTrack").is_none_or(Condition::holds);
        if status.finish_time.is_some() {
            bar.finish_and_clear();
            return report(job, &message, is_on_track);
        } else if state == "InvalidSpec" {
            bail!("the job cannot run: {message}");
        } else if !is_on_track && told.replace(state.to_owned()).as_deref() != Some(state) {
            bar.suspend(|| note(&message));
        }
        bar.set_length(status.total.into());
        bar.set_position(u64::from(status.succeeded) + u64::from(status.failed));
        bar.set_message(plain(&format!("{state}, {} failed, cost {}", status.failed, price(status.cost))));
        follower.advance().await?;
    }
}

fn report(Listed { name, kind, status, .. }: &Listed, message: &str, is_on_time: bool) -> anyhow::Result<ExitCode> {
    print(&format!("{message} Cost so far: {}.\n{}", price(status.cost), failures(status)))?;
    if status.failed > 0 && *kind == BAG {
        note(&format!("to run the failed tasks again: burstline retry {name}"));
    }
    Ok(match Condition::find(&status.conditions, "Complete") {
        None => ExitCode::FAILURE,
        Some(_) if is_on_time => ExitCode::SUCCESS,
        Some(_) => ExitCode::from(3),
    })
}
