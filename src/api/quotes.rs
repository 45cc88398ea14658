//! What the command line asks the controller of a quote, and what it gets back. Times count from the answer's `now`.

use serde::{Deserialize, Serialize};

use super::compact::Compact;
use crate::planner::Millis;
use crate::policy::{Risk, Runtime};

/// This takes a list of `Manifest`, and gives a `Quote`.
pub const QUOTE_PATH: &str = "/v1/quote";
/// This takes a `Subject`, and gives the policy's `Choices`.
pub const DEADLINES_PATH: &str = "/v1/deadlines";
/// Any replica answers this at once, so that a port which cannot be reached costs no long wait.
pub const PING_PATH: &str = "/v1/ping";
/// The ticket is not in the body, so that nothing large is kept for a stranger.
pub const TICKET_HEADER: &str = "burstline-ticket";
/// This replica does not lead, or is busy. Another try may do.
pub const TRY_AGAIN: u16 = 409;
/// It holds the largest job that the API server would store.
pub const LARGEST_QUESTION: usize = 2 << 20;
pub const MOST_JOBS: usize = 100;

/// The job's namespace is the ticket's, whatever this says.
#[derive(Clone, Serialize, Deserialize)]
pub enum Manifest {
    Bag(Compact),
    Job(Compact),
}

#[derive(Serialize, Deserialize)]
pub enum Subject {
    New(Manifest),
    Named(String),
}

/// It tells only of the jobs that were asked about, and names only what they may use.
#[derive(Serialize, Deserialize)]
pub struct Quote {
    pub now: Millis,
    pub jobs: Vec<QuotedJob>,
    pub nodes: Vec<OwnNode>,
    pub vms: Vec<RentedVm>,
    pub budgets: Vec<Budget>,
    /// There is none if the cluster has other work.
    pub lower_bound: Option<f64>,
    /// The namespace's other jobs would pay so much more.
    pub cost_to_others: f64,
    pub remarks: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct QuotedJob {
    pub deadline: Millis,
    pub needed: Projection,
    pub under_caps: Projection,
    pub risk: Option<Risk>,
    /// These sentences follow the risk's explanation.
    pub rules: String,
    pub runtime: Runtime,
    pub stretches: Vec<Stretch>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Projection {
    /// None if some task has nowhere to run.
    pub finish: Option<Millis>,
    pub cost: f64,
}

/// Up to so many tasks run one after another. They are of this group or its band, or with `tasksPerPod`, of this class.
#[derive(Serialize, Deserialize)]
pub struct Stretch {
    pub group: usize,
    pub tasks: u32,
    /// The nodes come first, and then the VMs.
    pub host: usize,
    pub start: Millis,
    pub finish: Millis,
}

#[derive(Serialize, Deserialize)]
pub struct OwnNode {
    /// There is none if the jobs may not use it.
    pub name: Option<String>,
    pub milli_cpus: i64,
}

#[derive(Serialize, Deserialize)]
pub struct RentedVm {
    pub vm_type: String,
    pub milli_cpus: i64,
    pub price_per_hour: f64,
    pub increment: Millis,
    pub minimum: Millis,
    pub on_the_clock: bool,
    pub launch: Millis,
    pub release: Millis,
}

#[derive(Serialize, Deserialize)]
pub struct Budget {
    pub name: String,
    pub per_month: Option<f64>,
    pub used: f64,
}
