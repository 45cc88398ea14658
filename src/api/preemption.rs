//! Who offers to give way to other jobs, and what they have lost by it.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Invalid;

pub const PREEMPTIBLE: &str = "burstline.dev/preemptible";
/// A status tells so many losses apart.
const MOST_LOSSES: usize = 10;

/// Whether these annotations, of a job or a namespace, opt in.
pub fn is_offered_in(annotations: &BTreeMap<String, String>) -> Result<bool, Invalid> {
    let wrong = |_| Invalid::new(format!("the annotation {PREEMPTIBLE}"), "must be true or false");
    annotations.get(PREEMPTIBLE).map_or(Ok(false), |text| text.trim().parse().map_err(wrong))
}

/// The work that a job has lost to another.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct LostWork {
    /// The other job's name; or "another namespace", whose jobs are not named; or "other jobs", past ten entries.
    pub to: String,
    /// What that saved: its deadline, or rent.
    pub saved: String,
    /// How many tasks were stopped.
    pub tasks: u32,
    /// The CPU that they asked for, times the seconds that they had run.
    pub core_seconds: f64,
}

pub fn add(losses: &mut Vec<LostWork>, mut loss: LostWork) {
    let position = |losses: &[LostWork], loss: &LostWork| {
        losses.iter().position(|known| (&known.to, &known.saved) == (&loss.to, &loss.saved))
    };
    if losses.len() >= MOST_LOSSES && position(losses, &loss).is_none() {
        loss.to = "other jobs".into();
    }
    match position(losses, &loss).map(|at| &mut losses[at]) {
        Some(known) => {
            known.tasks = known.tasks.saturating_add(loss.tasks);
            known.core_seconds = (known.core_seconds + loss.core_seconds).min(f64::MAX);
        }
        None => losses.push(loss),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn losses_to_many_jobs_add_up_in_a_short_list() {
        let mut losses = Vec::new();
        for job in (0..50).chain(0..50) {
            add(&mut losses, LostWork { to: format!("job-{job}"), saved: "rent".into(), tasks: 1, core_seconds: 2.0 });
        }
        assert_eq!((losses.len(), losses[0].tasks, losses[0].core_seconds), (11, 2, 4.0));
        assert_eq!((&*losses[10].to, losses[10].tasks), ("other jobs", 80));
    }
}
