//! What one part has to tell another. No part changes another itself.

use std::sync::Arc;

use super::effects::{LogSource, PodKey};
use crate::api::nodes::Node;
use crate::api::profile::Profile;
use crate::api::providers::ProviderSpec;
use crate::api::quantity::Amounts;
use crate::api::vm_type::Catalogued;
use crate::cloud::ErrorKind;
use crate::planner::Millis;
use crate::policy;
use crate::store::JobKey;
use crate::store::attempt::Attempt;
use crate::store::row::Story;

#[derive(Debug)]
pub enum Report {
    /// Accounting learns from this.
    Measured(Measurement),
    /// The catalog is told what a VM on these terms has shown of its type.
    OfType(Arc<Catalogued>, TypeNews),
    /// The jobs are told that this Node is leaving, so its pods must stop and their results be stored.
    NodeLeaving(String),
    /// The cluster's view is told what a patch returned.
    NodePatched(Box<Node>),
    /// The cluster's view is told of a live pod whose job is gone, and which is now another workload.
    PodDisowned { uid: String, node: String, pod: Box<Profile> },
    /// The jobs are told that what they hold against the type of this name is out of date.
    TypeEdited(String),
    /// The VMs are told of a place to sweep.
    ProviderSeen(Box<ProviderSpec>),
    /// The archive is told of a pod that has run.
    PodRan(Box<PodRun>),
    /// The archive is told what a job's row says. A job that `is_settled` has no more to tell.
    JobTold { job: JobKey, story: Box<Story>, is_settled: bool },
    /// The job with this UID is told that a pod's results are stored, as far as they can be.
    PodArchived { job: String, key: PodKey, loss: Option<Loss> },
    /// It is told that its row has its end, and perhaps all of its bill.
    EndArchived { job: String, is_closed: bool },
    /// The metrics count this.
    Counted(Count),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RunStage {
    /// It is still running. How it ends will be told later, if its job is not gone.
    Stopping {
        is_job_gone: bool,
    },
    Ended,
    /// It has ended, and its log is out of reach for this cause.
    Gone(&'static str),
}

/// A pod has run these attempts.
#[derive(Debug)]
pub struct PodRun {
    pub job: JobKey,
    pub key: PodKey,
    pub uid: String,
    pub node: String,
    pub source: LogSource,
    pub attempts: Vec<Attempt>,
    pub stage: RunStage,
}

/// So many attempts' logs, and results, are not in the store.
#[derive(Debug)]
pub struct Loss {
    pub logs: u32,
    pub results: u32,
    pub cause: String,
}

/// The cluster learns from these alone.
#[derive(Debug)]
pub enum Measurement {
    PodStarted {
        took: Millis,
    },
    /// `completed_at` is None for a job that failed, or was edited or suspended, which says nothing of margins.
    JobEnded {
        job: Box<policy::Job>,
        completed_at: Option<Millis>,
    },
    SpotVmEnded {
        life: Millis,
        was_interrupted: bool,
    },
}

/// `requested` is when the VM was asked for.
#[derive(Debug, PartialEq)]
pub enum TypeNews {
    Joined {
        took: Millis,
        requested: Millis,
    },
    /// Its Node has `actual` left for tasks. `proven` is `requested`, once it has lasted long enough to count.
    Running {
        actual: Amounts,
        expected: Amounts,
        proven: Option<Millis>,
    },
    /// It was released in good order.
    Served {
        requested: Millis,
    },
    Failed {
        failure: LaunchFailure,
        cause: String,
        subnet: u32,
        requested: Millis,
    },
    /// The cloud has since said more of the failure whose cause was `earlier`.
    Explained {
        earlier: String,
        cause: String,
    },
}

/// A VM was of no use for one of these causes. The names are the reasons that users see.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LaunchFailure {
    NoCapacity,
    QuotaExceeded,
    Misconfigured,
    Denied,
    CloudUnavailable,
    NeverJoined,
    /// A firm VM that was lost soon after it joined.
    LostEarly,
}

#[derive(Debug, PartialEq)]
pub enum Count {
    JobFinished { namespace: String, outcome: &'static str },
    JobFailed { namespace: String, name: String },
    Preempted { namespaces: [String; 2], saved: &'static str, core_seconds: f64 },
    LaunchFailed { vm_type: String },
    ProviderError { provider: &'static str, kind: ErrorKind },
    OrphansDeleted(u32),
    NotStored(&'static str, u32),
}
