mod assumptions;
mod compare;
mod progress;

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use serde_json::json;

use super::connection::Connection;
use super::input::{Input, Use};
use super::output::{Comparison, Outputs, Results, note};
use super::values;
use crate::planner::Millis;
use crate::simulator::{Faults, Scenario, Schedule, Summary, simulate, simulate_eager};

use progress::Progress;

#[derive(Args)]
pub struct Simulate {
    #[command(flatten)]
    input: Input,
    /// Who decides
    #[arg(long, value_enum, default_value = "burstline")]
    policy: Policy,
    /// Replay on own nodes only, under the autoscaler model and under Burstline, and show what each pays
    #[arg(long, conflicts_with_all = ["policy", "per_job", "schedule"])]
    compare: bool,
    /// With --compare: draw own and rented cores over time into this file
    #[arg(long, value_name = "FILE.svg", requires = "compare", conflicts_with_all = ["policy", "per_job", "schedule"])]
    picture: Option<PathBuf>,
    /// With --compare: try these numbers of own nodes, such as 4,8,16, made like those that are given
    #[arg(long, value_name = "N", value_delimiter = ',', requires = "compare", conflicts_with_all = ["policy", "per_job", "schedule"],
        value_parser = clap::value_parser!(u16).range(..=10_000))]
    nodes: Vec<u16>,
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
        if self.compare {
            return self.compare(connection);
        }
        let scenario = self.input.scenario(connection, Use::Replay, !self.no_estimates, self.pod_startup)?;
        let progress = Progress::new(1)?;
        let schedule = match self.policy {
            Policy::Burstline => simulate(&scenario, self.input.settings(), self.faults(), &progress.next()),
            Policy::Eager => simulate_eager(&scenario, self.faults(), &progress.next()),
        };
        drop(progress);
        self.outputs.write(&Replay::new(self.policy, &scenario, schedule).results(&scenario))
    }

    fn faults(&self) -> Faults {
        let &Self { seed, node_loss_every, interruption_every, launch_failure_rate, .. } = self;
        Faults { seed, node_loss_every, interruption_every, launch_failure_rate, lag: 0 }
    }

    fn compare(&self, connection: &Connection) -> anyhow::Result<()> {
        let mut history = self.input.history(connection, !self.no_estimates, self.pod_startup)?;
        let (settings, faults) = (self.input.settings(), self.faults());
        let mut scenario = history.scenario(self.nodes.first().map(|count| usize::from(*count)))?;
        let progress = Progress::new(compare::count_replays(&history, &scenario) * self.nodes.len().max(1))?;
        let first = compare::compare(&history, &mut scenario, settings, faults, &progress)?;
        let mut cases = first.cases;
        for count in self.nodes.iter().skip(1) {
            let mut scenario = history.scenario(Some((*count).into()))?;
            cases.extend(compare::compare(&history, &mut scenario, settings, faults, &progress)?.cases);
        }
        drop(progress);
        let mut assumptions = assumptions::of(&scenario, history.deadlines()[0], faults, history.notes());
        if let Some(jobs) = cases.iter().map(|case| case.autoscaler.jobs_unfinished).max().filter(|jobs| *jobs > 0) {
            let warning = format!(
                "{jobs} of the jobs never finish, even under the autoscaler, most likely since a task fits no node or \
                 VM type. They count as late, and the rent leaves out what never ran."
            );
            note(&warning);
            assumptions.insert(1, warning);
        }
        let eager = Replay::new(Policy::Eager, &scenario, first.autoscaler);
        let ours = Replay::new(Policy::Burstline, &scenario, first.burstline);
        let (autoscaler, burstline) = (eager.results(&scenario), ours.results(&scenario));
        Comparison { autoscaler, burstline, cases: &cases, assumptions }.write(&self.outputs, self.picture.as_deref())
    }
}

impl Replay {
    fn new(policy: Policy, scenario: &Scenario, schedule: Schedule) -> Self {
        let title = match policy {
            Policy::Burstline => "Replay",
            Policy::Eager => "Replay under an eager autoscaler",
        };
        Self { title, summary: schedule.summary(scenario), schedule }
    }

    fn results<'a>(&'a self, scenario: &'a Scenario) -> Results<'a> {
        let Self { title, schedule, summary } = self;
        let lost = schedule.tasks.iter().filter(|row| row.lost).count();
        let quality = if lost > 0 { format!("runs cut short: {lost}") } else { String::new() };
        let held_back = schedule.held_back.iter().map(|(bag, risk)| (scenario.bags[*bag].job, *risk));
        let risks = held_back.filter(|(job, _)| !summary.by_job[*job].is_on_time()).collect();
        Results { title, scenario, schedule, summary, risks, quality, extra: json!({"lostRuns": lost}) }
    }
}
