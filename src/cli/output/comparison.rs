//! The same jobs under an autoscaler and under Burstline, side by side.

use std::path::Path;

use anyhow::Context;
use serde_json::json;

use super::{Outputs, Results, Table, picture, price, print};
use crate::api::money;
use crate::cli::values::Format;
use crate::duration::roughly;

pub struct Comparison<'a> {
    pub autoscaler: Results<'a>,
    pub burstline: Results<'a>,
}

impl Comparison<'_> {
    pub fn write(&self, outputs: &Outputs, picture: Option<&Path>) -> anyhow::Result<()> {
        if let Some(path) = picture {
            std::fs::write(path, picture::render(&self.sides()))
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        if outputs.output == Format::Json {
            let (autoscaler, burstline) = (self.autoscaler.json(false)?, self.burstline.json(false)?);
            return print(&format!("{:#}\n", json!({"autoscaler": autoscaler, "burstline": burstline})));
        }
        let mut table = Table::new(&["UNDER", "ON TIME", "LAST FINISH", "VMS", "COST"]);
        for (name, Results { summary, .. }) in self.sides() {
            let on_time = format!("{} of {} jobs", summary.jobs_on_time, summary.jobs);
            let finish = roughly((summary.makespan_seconds * 1000.0) as i64);
            table.push(vec![name.into(), on_time, finish, summary.vms.to_string(), price(summary.cost)]);
        }
        print(&format!("{table}\n{}\n", self.verdict()))
    }

    fn sides(&self) -> [(&'static str, &Results<'_>); 2] {
        [("Autoscaler", &self.autoscaler), ("Burstline", &self.burstline)]
    }

    /// A saving that comes with more late jobs says so.
    fn verdict(&self) -> String {
        let (theirs, ours) = (self.autoscaler.summary, self.burstline.summary);
        let (before, after) = (money(theirs.cost), money(ours.cost));
        let percent = ((after / before - 1.0).abs() * 100.0).round();
        let pays = match after < before {
            _ if before == 0.0 && after > 0.0 => "more".into(),
            _ if before == after => "the same".into(),
            _ if percent == 0.0 => "about the same".into(),
            true => format!("{percent}% less"),
            false => format!("{percent}% more"),
        };
        let jobs = |count: usize| if count == 1 { "1 more job".into() } else { format!("{count} more jobs") };
        match ours.jobs_on_time.abs_diff(theirs.jobs_on_time) {
            0 => format!("Burstline pays {pays}."),
            more if ours.jobs_on_time > theirs.jobs_on_time => {
                format!("Burstline pays {pays}, with {} on time.", jobs(more))
            }
            more => format!("Burstline pays {pays}, with {} late.", jobs(more)),
        }
    }
}
