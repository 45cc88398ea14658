//! What the jobs give the policy, and what they keep of its answers.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Jobs;
use crate::api::quantity::Layout;
use crate::api::selectors::Rules;
use crate::api::timestamp;
use crate::planner::{Millis, Resources, SECOND};
use crate::policy::{HostId, JobId, Outlook, Placement, Snapshot, Verdict, assess, has_regained_hope};

/// What jobs may know of own nodes, VMs and their types.
pub trait HostsView {
    /// Changes whenever an answer below may have.
    fn revision(&self) -> u64;

    fn placement(&self, namespace: &str, rules: &Rules) -> Placement;

    fn host_of(&self, node: &str) -> Option<HostId>;

    /// In the order of the offers.
    fn type_names(&self) -> impl Iterator<Item = &str>;
}

impl Jobs {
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

    /// Works out where each job may run, for those whose answer may have changed. Jobs with the same rules share it.
    pub fn place(&mut self, hosts: &impl HostsView) {
        let revision = Some(hosts.revision());
        let mut shared: Vec<(&str, &Rules, Arc<Placement>)> = Vec::new();
        for job in self.by_id.values_mut().filter(|job| job.ending.is_none() && job.placed_at != revision) {
            let known = shared.iter().find(|(namespace, rules, _)| *namespace == job.namespace && **rules == job.rules);
            let mut placement = known.map(|(.., placement)| placement.clone()).unwrap_or_else(|| {
                let placement = Arc::new(hosts.placement(&job.namespace, &job.rules));
                shared.push((&job.namespace, &job.rules, placement.clone()));
                placement
            });
            for node in job.blockers.avoided_nodes() {
                Arc::make_mut(&mut placement).barred_hosts.extend(hosts.host_of(node));
            }
            for (position, _) in hosts.type_names().enumerate().filter(|(_, name)| job.blockers.avoids_type(name)) {
                Arc::make_mut(&mut placement).barred_types.insert(position);
            }
            (job.placement, job.placed_at) = (placement, revision);
        }
    }

    /// A job is judged when it arrives and after each edit. A hopeless one is judged again as the cluster changes.
    pub fn judge(&mut self, snapshot: &mut Snapshot, now: Millis) {
        let mut verdicts = Vec::new();
        for (id, job) in snapshot.jobs.iter().filter(|(_, job)| job.waiting_tasks() > 0) {
            let Some(known) = self.get(*id) else { continue };
            if known.record.judged_generation != known.generation {
                match assess(job, snapshot, if known.generation == Some(1) { job.submitted } else { now }) {
                    Verdict::Possible => verdicts.push((*id, None)),
                    Verdict::Hopeless { earliest_finish } => verdicts.push((*id, Some(earliest_finish))),
                    Verdict::NothingFits => {}
                }
            } else if job.hopeless.is_some() && has_regained_hope(*id, job, snapshot, now) {
                verdicts.push((*id, None));
            }
        }
        for (id, hopeless) in verdicts {
            snapshot.jobs.entry(id).and_modify(|job| job.hopeless = hopeless);
            self.by_id.entry(id).and_modify(|job| {
                (job.record.judged_generation, job.record.earliest_finish) = (job.generation, hopeless.map(timestamp));
                job.is_dirty = true;
            });
        }
    }
}
