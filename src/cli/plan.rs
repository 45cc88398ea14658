use std::process::ExitCode;

use anyhow::Context;
use clap::Args;
use serde_json::json;

use super::connection::Connection;
use super::input::{Input, Use};
use super::output::{Outputs, Results, note, price};
use crate::api::money;
use crate::policy::Basis;
use crate::simulator::quote;

#[derive(Args)]
pub struct Plan {
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    outputs: Outputs,
}

impl Plan {
    pub fn run(self, connection: &Connection) -> anyhow::Result<ExitCode> {
        let scenario = self.input.scenario(connection, Use::Quote, true, None)?;
        let quote = quote(&scenario, self.input.settings())
            .context("the planner made a plan that cannot run; please report this")?;
        let summary = quote.schedule.summary(&scenario);
        let bound = quote.lower_bound.min(summary.cost);
        let gap = (summary.cost == 0.0).then_some(0.0).or((bound > 0.0).then(|| (summary.cost / bound - 1.0) * 100.0));
        let quality = match gap {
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
        let risks = quote.risks.iter().map(|(bag, risk)| (scenario.bags[*bag].job, *risk)).collect();
        let extra = json!({"lowerBound": money(bound), "percentAboveOptimal": gap.map(money)});
        self.outputs.write(&Results {
            title: "Plan",
            scenario: &scenario,
            schedule: &quote.schedule,
            summary: &summary,
            risks,
            quality,
            extra,
        })?;
        // Freeing millions of small allocations takes longer than the exit that follows.
        let is_in_reach = quote.risks.is_empty();
        std::mem::forget(scenario);
        Ok(if is_in_reach { ExitCode::SUCCESS } else { ExitCode::from(3) })
    }
}
