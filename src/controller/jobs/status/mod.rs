//! A job's status: what it says, and when it is written.

mod content;
mod verdict;
mod waiting;
mod writer;

use std::collections::BTreeMap;

pub use writer::StatusWriter;

use super::gate::Gate;
use super::pods::{Batches, Pods};
use super::shape::cores_in;
use super::submission::Submission;
use super::tasks::Tasks;
use super::turn::Turn;
use crate::api::job::Outcome;
use crate::api::quantity::Amounts;
use crate::planner::Millis;
use crate::policy::{JobId, Outlook, Placement};
use crate::snapshot::TypeSizes;

/// This is what every job's status may say of the catalog, and of other jobs.
#[derive(Default)]
pub struct ForRent {
    pub sizes: TypeSizes,
    /// These sentences tell of what no one can rent now.
    pub stoppages: String,
    /// These are the names of the jobs that others of their namespace wait behind.
    pub jobs_ahead: BTreeMap<JobId, String>,
}

/// A status follows from these alone, so no part has to say when it has changed.
pub struct Facts<'a> {
    pub job: &'a Submission,
    pub tasks: &'a Tasks,
    pub pods: &'a Pods,
    pub batches: Option<&'a Batches>,
    pub gate: &'a Gate,
    pub turn: &'a Turn,
    pub demand: &'a Amounts,
    pub placement: &'a Placement,
    pub outlook: Option<Outlook>,
}

impl Facts<'_> {
    pub fn cores(&self) -> f64 {
        cores_in(self.demand)
    }
}

pub fn outcome_of(Facts { job, tasks, .. }: &Facts) -> Option<Outcome> {
    tasks.ending().map(|ending| match ending.at > job.deadline() {
        _ if ending.is_cancellation() => Outcome::Cancelled,
        _ if !ending.is_complete => Outcome::Failed,
        _ if !job.spec().has_deadline() => Outcome::Completed,
        true => Outcome::Late,
        false => Outcome::OnTime,
    })
}

/// Advice on a cap is of no use once the deadline has passed, but still explains the miss.
fn in_hindsight(advice: String) -> String {
    advice.replace("would meet the deadline", "would have met the deadline")
}

/// `said` is what was said while the job ran.
pub fn late_cause(outcome: Option<Outcome>, said: Option<String>) -> Option<String> {
    let unforeseen = "Behind: Its last tasks took longer than was planned for, or no controller was running.";
    match outcome {
        Some(Outcome::OnTime | Outcome::Completed) => None,
        Some(Outcome::Late) => said.map(in_hindsight).or(Some(unforeseen.into())),
        Some(_) => said.map(in_hindsight),
        None => said,
    }
}

/// There is no answer while that is unknown, or no one is waiting for the job.
pub fn is_on_track(facts: &Facts, now: Millis) -> Option<bool> {
    let spec = facts.job.spec();
    verdict::of(facts, &ForRent::default(), now)
        .filter(|_| !spec.suspend && spec.has_deadline())
        .map(|(is_on_track, ..)| is_on_track)
}

/// It gives the reason why a job is invalid, or cannot go on although no deadline is there to be at risk.
pub fn blocked_by(facts: &Facts, now: Millis) -> Option<String> {
    if facts.job.kind().complaint().is_none() && (facts.job.spec().has_deadline() || facts.job.is_held()) {
        return None;
    }
    verdict::of(facts, &ForRent::default(), now).filter(|(is_on_track, ..)| !is_on_track).map(|(_, reason, _)| reason)
}
