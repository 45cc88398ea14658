//! Jobs: from their arrival to their deletion.

mod blockers;
mod job;
mod manifest;
mod results;
mod review;
mod starting;
mod status;

use std::collections::{BTreeMap, HashMap};

use kube::{Resource, ResourceExt};
use tracing::warn;

pub use job::Job;
pub use review::NODE_GRACE;

use super::cluster::Usage;
use super::pass::Controller;
use super::watches::Change;
use super::writer::is_newer;
use crate::api::burst_vm::Charge;
use crate::api::job::BagOfTasksJob;
use crate::api::quantity::Layout;
use crate::planner::{Millis, Resources, SECOND};
use crate::policy::{JobId, Outlook};

#[derive(Default)]
pub struct Jobs {
    pub by_id: BTreeMap<JobId, Job>,
    by_uid: HashMap<String, JobId>,
    next_id: JobId,
}

impl Jobs {
    pub fn id_of(&self, uid: &str) -> Option<JobId> {
        self.by_uid.get(uid).copied()
    }

    pub fn by_uid(&mut self, uid: &str) -> Option<&mut Job> {
        self.by_id.get_mut(self.by_uid.get(uid)?)
    }

    pub fn have_answers(&self) -> bool {
        self.by_id.values().all(|job| job.ending.is_some() || job.spec.suspend || job.blockers.has_answer())
    }

    /// The jobs that the policy must know of, oldest first, with their tasks' demands.
    pub fn admit_to(&mut self, layout: &mut Layout, is_offered: impl Fn(&str) -> bool) -> Vec<(JobId, Resources)> {
        let mut admitted = Vec::new();
        // A job that has ended still holds cores until its pods have stopped.
        for (id, job) in
            self.by_id.iter_mut().filter(|(_, job)| job.ending.is_none() || job.live_pods().next().is_some())
        {
            let demand = layout.admit(&job.demand, &is_offered);
            let invalid = demand.as_ref().err().map(ToString::to_string);
            job.is_dirty |= job.unplannable != invalid;
            job.unplannable = invalid;
            admitted.extend(demand.ok().map(|demand| (*id, demand)));
        }
        admitted
    }

    /// Small changes in a projection are not worth a write.
    pub fn note_outlooks(&mut self, outlooks: &BTreeMap<JobId, Outlook>, now: Millis) {
        for (id, outlook) in outlooks {
            let Some(job) = self.by_id.get_mut(id).filter(|job| job.ending.is_none() && job.blockers.has_answer())
            else {
                continue;
            };
            let is_alike = |known: &Outlook| {
                let finishes = known.finish.zip(outlook.finish);
                known.risk == outlook.risk
                    && (known.cost - outlook.cost).abs() <= known.cost * 0.01
                    && finishes.map_or(known.finish == outlook.finish, |(was, is)| {
                        (was - is).abs() <= 2 * SECOND + (is - now) / 100
                    })
            };
            if !job.outlook.as_ref().is_some_and(is_alike) {
                (job.outlook, job.is_dirty) = (Some(*outlook), true);
            }
        }
    }

    pub fn note_charge(&mut self, vm: &str, charge: &Charge) {
        let Some(job) = self.by_uid(&charge.uid) else { return };
        if charge.cost > job.record.open_costs.get(vm).copied().unwrap_or(0.0) {
            job.record.open_costs.insert(vm.to_owned(), charge.cost);
            job.is_dirty = true;
        }
    }

    /// A job that is gone has nowhere to store it; the ledger still does.
    pub fn has_stored(&mut self, vm: &str, charge: &Charge) -> bool {
        self.by_uid(&charge.uid)
            .is_none_or(|job| job.stored_record.open_costs.get(vm).copied().unwrap_or(0.0) >= charge.cost)
    }

    pub fn close_charges(&mut self, is_gone: impl Fn(&str) -> bool) {
        for job in self.by_id.values_mut() {
            for (_, cost) in job.record.open_costs.extract_if(.., |vm, _| is_gone(vm)) {
                job.record.closed_cost += cost;
                job.is_dirty = true;
            }
        }
    }
}

impl Controller {
    pub fn observe_job(&mut self, change: Change<BagOfTasksJob>) {
        let gone: Vec<String> = match change {
            Change::Applied(object) if object.metadata.deletion_timestamp.is_none() => return self.apply_job(object),
            Change::Applied(object) => object.uid().into_iter().collect(),
            Change::Deleted { uid, .. } => vec![uid],
            listed => self.jobs.by_uid.keys().filter(|uid| listed.removes(uid)).cloned().collect(),
        };
        for uid in gone {
            let Some(job) = self.jobs.by_uid.remove(&uid).and_then(|id| self.jobs.by_id.remove(&id)) else {
                continue;
            };
            // The garbage collector deletes its pods. Until then they are another workload.
            for (uid, node) in job.live_pods().filter_map(|(_, pod)| pod.uid.as_ref().zip(pod.node.clone())) {
                self.cluster.set_usage(uid, Some(Usage { node, requests: job.demand.clone(), is_daemon: false }));
            }
        }
    }

    fn apply_job(&mut self, object: BagOfTasksJob) {
        let uid = object.uid().unwrap_or_default();
        if let Some(job) = self.jobs.by_uid(&uid) {
            if is_newer(&object.metadata.resource_version, &job.version)
                && let Err(invalid) = job.update(&object)
            {
                self.announce(object.object_ref(&()), false, "InvalidSpec", &format!("The edit is ignored: {invalid}"));
            }
            return;
        }
        match Job::new(&object) {
            Ok(job) => {
                self.jobs.by_uid.insert(uid, self.jobs.next_id);
                self.jobs.by_id.insert(self.jobs.next_id, job);
                self.jobs.next_id += 1;
            }
            Err(invalid) => {
                warn!(namespace = object.namespace(), job = object.name_any(), %invalid, "cannot run the job");
                self.report_invalid(&object, &invalid);
            }
        }
    }
}
