use std::process::ExitCode;

use clap::Args;
use serde_json::json;

use super::connection::Connection;
use super::input::quoted::{self, Quoted};
use super::input::{Input, Use};
use super::output::{Outputs, Results, note, price};
use crate::api::money;
use crate::policy::Basis;

#[derive(Args)]
pub struct Plan {
    #[command(flatten)]
    input: Input,
    /// Do not ask the controller, and so leave out the cluster's other jobs
    #[arg(long)]
    local: bool,
    #[command(flatten)]
    outputs: Outputs,
}

impl Plan {
    pub fn run(self, connection: &Connection) -> anyhow::Result<ExitCode> {
        let (asked, inventory) = self.input.read(connection, self.local)?;
        let local = || {
            let scenario = self.input.scenario_of(inventory, connection, Use::Quote, true, None)?;
            quoted::locally(scenario, self.input.settings())
        };
        let Quoted { scenario, schedule, summary, risks, lower_bound, counts_other_jobs } =
            asked.answer(|| quoted::by_the_controller(&asked, connection), local)?;
        let bound = lower_bound.unwrap_or(0.0).min(summary.cost);
        let gap = (summary.cost == 0.0).then_some(0.0).or((bound > 0.0).then(|| (summary.cost / bound - 1.0) * 100.0));
        let quality = match gap {
            _ if lower_bound.is_none() => "beside the work that is already there".to_owned(),
            Some(gap) if gap < 1e-6 => "optimal".to_owned(),
            Some(gap) => format!(
                "at most {:.1}% above optimal; no plan costs less than {}",
                (money(gap) * 10.0).ceil() / 10.0,
                price(bound)
            ),
            None => "at most its own cost above optimal; no better bound was found".to_owned(),
        };
        if summary.by_job.iter().any(|job| job.runtime.is_some_and(|runtime| runtime.basis == Basis::Guess)) {
            note("a job declares no run time and its namespace has no history, so its quote is only a guess");
        }
        let is_in_reach = risks.is_empty();
        let extra = json!({"lowerBound": money(bound), "percentAboveOptimal": gap.map(money), "countsOtherJobs": counts_other_jobs});
        self.outputs.write(&Results {
            title: "Plan",
            scenario: &scenario,
            schedule: &schedule,
            summary: &summary,
            risks,
            quality,
            extra,
        })?;
        // Freeing millions of small allocations takes longer than the exit that follows.
        std::mem::forget(scenario);
        Ok(if is_in_reach { ExitCode::SUCCESS } else { ExitCode::from(3) })
    }
}
