use std::cell::Cell;
use std::path::PathBuf;

use clap::{Args, ValueEnum};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::connection::Connection;
use super::input::{Input, Use};
use super::output::{Comparison, Outputs, Results};
use super::values;
use crate::planner::Millis;
use crate::simulator::{Faults, Scenario, Schedule, Summary, simulate, simulate_eager};

const STEPS: f64 = 1000.0;

#[derive(Args)]
pub struct Simulate {
    #[command(flatten)]
    input: Input,
    /// Who decides
    #[arg(long, value_enum, default_value = "burstline")]
    policy: Policy,
    /// Replay under both policies, and show what each pays
    #[arg(long, conflicts_with_all = ["policy", "per_job", "schedule", "report"])]
    compare: bool,
    /// With --compare: draw own and rented cores over time into this file
    #[arg(long, value_name = "FILE.svg", requires = "compare", conflicts_with_all = ["policy", "per_job", "schedule", "report"])]
    picture: Option<PathBuf>,
    /// Treat every task as declaring no run time
    #[arg(long, conflicts_with = "exact")]
    no_estimates: bool,
    /// The time from a pod's creation to the start of its work [default: 2s, or 0s with --exact]
    #[arg(long, value_name = "DURATION", value_parser = values::time)]
    pod_startup: Option<Millis>,
    /// The mean time between failures of each own node, which is then down for ten minutes
    #[arg(long, value_name = "DURATION", value_parser = values::positive_time)]
    node_loss_every: Option<Millis>,
    /// The mean time until an interruptible VM is taken back
    #[arg(long, value_name = "DURATION", value_parser = values::positive_time)]
    interruption_every: Option<Millis>,
    /// The share of launches that fail, after which the type cools off for 30 seconds
    #[arg(long, value_name = "P", default_value = "0", value_parser = values::rate)]
    launch_failure_rate: f64,
    /// The seed of those faults
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    outputs: Outputs,
}

#[derive(Clone, Copy, ValueEnum)]
enum Policy {
    /// The controller's own policy
    Burstline,
    /// A model of plain Jobs under a node autoscaler, with its cheapest VM type and idle time
    Eager,
}

struct Replay {
    title: &'static str,
    schedule: Schedule,
    summary: Summary,
}

impl Simulate {
    pub fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let scenario = self.input.scenario(connection, Use::Replay, !self.no_estimates, self.pod_startup)?;
        if !self.compare {
            return self.outputs.write(&self.replay(self.policy, &scenario)?.results(&scenario));
        }
        let (eager, ours) = (self.replay(Policy::Eager, &scenario)?, self.replay(Policy::Burstline, &scenario)?);
        let comparison = Comparison { autoscaler: eager.results(&scenario), burstline: ours.results(&scenario) };
        comparison.write(&self.outputs, self.picture.as_deref())
    }

    fn replay(&self, policy: Policy, scenario: &Scenario) -> anyhow::Result<Replay> {
        let &Self { seed, node_loss_every, interruption_every, launch_failure_rate, .. } = self;
        let faults = Faults { seed, node_loss_every, interruption_every, launch_failure_rate, lag: 0 };
        let bar = ProgressBar::new(STEPS as u64)
            .with_style(ProgressStyle::with_template("Replaying {wide_bar} {percent}% {elapsed}")?);
        let shown = Cell::new(0);
        let progress = |done: f64| {
            if shown.replace((done * STEPS) as u64) != shown.get() {
                bar.set_position(shown.get());
            }
        };
        let (title, schedule) = match policy {
            Policy::Burstline => ("Replay", simulate(scenario, self.input.settings(), faults, &progress)),
            Policy::Eager => ("Replay under an eager autoscaler", simulate_eager(scenario, faults, &progress)),
        };
        bar.finish_and_clear();
        Ok(Replay { title, summary: schedule.summary(scenario), schedule })
    }
}

impl Replay {
    fn results<'a>(&'a self, scenario: &'a Scenario) -> Results<'a> {
        let Self { title, schedule, summary } = self;
        let lost = schedule.tasks.iter().filter(|row| row.lost).count();
        let quality = if lost > 0 { format!("runs cut short: {lost}") } else { String::new() };
        let held_back = schedule.held_back.iter().map(|(bag, risk)| (scenario.bags[*bag].job, *risk));
        let risks = held_back.filter(|(job, _)| !summary.by_job[*job].is_on_time()).collect();
        Results { title, scenario, schedule, summary, risks, quality, extra: json!({"lostRuns": lost}) }
    }
}
