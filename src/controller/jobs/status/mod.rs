//! A job's status: what it says, and when it is written.

mod content;
mod verdict;
mod writer;

pub use writer::StatusWriter;

use super::gate::Gate;
use super::pods::{Batches, Pods};
use super::submission::Submission;
use super::tasks::Tasks;
use crate::planner::Millis;
use crate::policy::{Outlook, Placement};

/// A status follows from these alone, so no part has to say when it has changed.
pub struct Facts<'a> {
    pub job: &'a Submission,
    pub tasks: &'a Tasks,
    pub pods: &'a Pods,
    pub batches: Option<&'a Batches>,
    pub gate: &'a Gate,
    pub placement: &'a Placement,
    pub outlook: Option<Outlook>,
}

/// There is no answer while that is unknown, or no one is waiting for the job.
pub fn is_on_track(facts: &Facts, now: Millis) -> Option<bool> {
    let spec = facts.job.spec();
    verdict::of(facts, "", now).filter(|_| !spec.suspend && spec.has_deadline()).map(|(is_on_track, ..)| is_on_track)
}
