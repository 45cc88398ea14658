//! All that the other parts may ask of a job. They never ask whether it is a bag, a Job or a run.

use crate::api::record::Usage;
use crate::controller::vms::Admission;
use crate::planner::{Millis, Resources};
use crate::policy::{self, Outlook, Run, TaskSet};
use crate::snapshot::Request;

pub trait AnyJob {
    /// VMs' charges and the store's rows know the job by this.
    fn uid(&self) -> &str;

    fn name(&self) -> &str;

    fn namespace(&self) -> &str;

    fn deadline(&self) -> Option<Millis>;

    fn outlook(&self) -> Option<&Outlook>;

    fn has_ended(&self) -> bool;

    /// The job has so many tasks that are waiting, active, succeeded and failed.
    fn counts(&self) -> [u32; 4];

    /// The job has no answer while that is unknown, or no one is waiting for it.
    fn is_on_track(&self, now: Millis) -> Option<bool>;

    /// The job is invalid for this reason, or cannot go on although no deadline is there to be at risk.
    fn blocked_by(&self, now: Millis) -> Option<String>;

    /// The job leaves out what VMs have charged and not stored, and the time that they hold.
    fn left_of_max_cost(&self) -> f64;

    /// The job says whether a VM that was asked for at this time may be launched for it.
    fn admission(&self, since: Millis) -> Admission;

    /// The job's stored record has this much of the charge of the VM with this UID.
    fn stored_charge(&self, vm: &str) -> f64;

    fn usage(&self) -> Option<&Usage>;

    fn is_being_archived(&self) -> bool;
}

/// The policy plans this as one job. A run has one for each of its steps.
pub trait Plannable {
    /// Each of its tasks asks for this.
    fn request(&self) -> Request<'_>;

    /// Its pods hold room on these nodes.
    fn runs(&self, demand: Resources, now: Millis) -> Vec<(&str, Run)>;

    fn for_policy(&self, set: TaskSet, around: &dyn Circumstances, now: Millis) -> policy::Job;
}

/// Other parts know this much that bears on a job's plan.
pub trait Circumstances {
    /// VMs have charged the job with this UID so much that is in no record yet.
    fn unstored_cost(&self, job: &str) -> f64;

    fn is_preemptible(&self, namespace: &str) -> bool;
}
