//! What one job still waits for, of the jobs that it comes after.

use crate::policy::JobId;

/// Messages name so many of them.
const MOST_NAMED: usize = 5;

#[derive(Default, PartialEq)]
pub struct Turn {
    /// These have yet to succeed.
    awaited: Vec<(JobId, String)>,
    obstacle: Option<Obstacle>,
}

/// The turn will not come until someone acts. The job that is named may be further up the line. The worst is last.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    Stopped(String),
    Missing(String),
    /// It has the reason of that job's end.
    Failed(String, String),
    Circle,
}

impl Turn {
    pub fn wait_for(&mut self, job: JobId, name: &str) {
        self.awaited.push((job, name.into()));
    }

    pub fn block(&mut self, obstacle: Obstacle) {
        self.obstacle = self.obstacle.take().max(Some(obstacle));
    }

    pub fn has_come(&self) -> bool {
        self.awaited.is_empty() && self.obstacle.is_none()
    }

    pub fn awaited(&self) -> impl Iterator<Item = JobId> {
        self.awaited.iter().map(|(job, _)| *job)
    }

    pub fn obstacle(&self) -> Option<&Obstacle> {
        self.obstacle.as_ref()
    }

    fn names(&self) -> String {
        let names = Vec::from_iter(self.awaited.iter().take(MOST_NAMED).map(|(_, name)| name.as_str())).join(", ");
        match self.awaited.len().saturating_sub(MOST_NAMED) {
            0 => names,
            more => format!("{names} and {more} more"),
        }
    }

    /// It is empty if the turn has come.
    pub fn sentence(&self) -> String {
        if self.awaited.is_empty() { String::new() } else { format!(" It waits for {} to succeed.", self.names()) }
    }

    /// It gives the reason and the message of a condition.
    pub fn complaint(&self) -> Option<(&'static str, String)> {
        Some(match self.obstacle.as_ref()? {
            Obstacle::Stopped(job) => {
                ("PredecessorSuspended", format!("It comes after {job}, which is suspended or cannot begin."))
            }
            Obstacle::Missing(job) => (
                "PredecessorMissing",
                format!(
                    "It comes after {job}, and Burstline runs no job of that name in this namespace. Submit that job, or stop waiting for it."
                ),
            ),
            Obstacle::Failed(job, reason) => (
                "PredecessorFailed",
                format!(
                    "It comes after {job}, which ended with {reason}. Submit that job again under its name, or wait for its retry instead."
                ),
            ),
            Obstacle::Circle => (
                "PredecessorCycle",
                format!("It comes after {}, and that leads in a circle, in which no job can begin.", self.names()),
            ),
        })
    }
}
