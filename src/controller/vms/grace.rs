//! Keeps a VM that is being released until its pods have stopped, for as long as their jobs' caps allow.
//!
//! It goes by the watch alone, so it knows the pods of a job that has been deleted too.

use std::collections::BTreeMap;

use kube::ResourceExt;

use super::bill::{Bill, Payer};
use crate::api::burst_vm::Charge;
use crate::api::run::is_result_seen;
use crate::controller::change::Change;
use crate::controller::cluster::Cluster;
use crate::controller::pod::Pod;
use crate::controller::step::Step;
use crate::planner::{MINUTE, Millis, NEVER, SECOND};

/// A pod's deletion time is rounded down to the second, and the kubelet gives its containers two more at the least.
const KILL_TIME: Millis = 3 * SECOND;
/// A tool gets so long to see that a pod has succeeded, and so long to read the log of one that has failed.
const LINGER: (Millis, Millis) = (15 * SECOND, MINUTE);
/// Time is held in stretches of at most this, since most pods stop long before they must.
const STRETCH: Millis = MINUTE;
/// Sums of money that differ by less are the same.
const ROUNDING: f64 = 1e-9;

/// This says what jobs may still spend.
pub trait Caps {
    /// Gives the `maxCost` of the job with this UID, less the cost in its record. There is none if the job is gone.
    fn left_of_max_cost(&self, job: &str) -> Option<f64>;

    /// Gives what the tightest budget of the namespace has neither spent nor held.
    fn left_in_budgets(&self, namespace: &str) -> f64;
}

/// A release waits no longer than this for the pods that have not been told to stop, and for those that have.
pub struct Patience {
    pub for_running: Millis,
    pub for_stopping: Millis,
    /// No one tells a run's pods to stop, so they are left to end.
    pub for_runs: Millis,
}

/// It is a job's pod on a rented Node, and has not ended, or else its tool may not have seen that.
struct LivePod {
    node: String,
    namespace: String,
    job: String,
    job_uid: String,
    /// Its grace period ends then, if it has been deleted.
    killed_at: Option<Millis>,
    is_of_a_run: bool,
}

impl LivePod {
    fn of(pod: &Pod, cluster: &Cluster) -> Option<Self> {
        let node = pod.spec.node_name.as_ref().filter(|name| cluster.node(name).is_some_and(|node| !node.is_own()))?;
        let owner = pod.owner().filter(|_| !pod.has_ended())?;
        let owner = pod.owner_references().iter().find(|found| found.uid == owner)?;
        Some(Self {
            node: node.clone(),
            namespace: pod.namespace().unwrap_or_default(),
            job: owner.name.clone(),
            job_uid: owner.uid.clone(),
            killed_at: pod.metadata.deletion_timestamp.as_ref().map(|time| time.0.as_millisecond()),
            is_of_a_run: false,
        })
    }

    /// It counts from its pin on, since it can go nowhere else.
    fn of_run(pod: &Pod, (name, uid): (&str, &str), cluster: &Cluster, now: Millis) -> Option<Self> {
        let node = pod.node().filter(|name| cluster.node(name).is_some_and(|node| !node.is_own()))?;
        let linger = if pod.has_succeeded() { LINGER.0 } else { LINGER.1 };
        let killed_at = match pod.has_ended() {
            true if is_result_seen(&pod.metadata) => return None,
            true => Some(pod.finished_at().map_or(now, |end| end.min(now)) + linger - KILL_TIME),
            false => pod.metadata.deletion_timestamp.as_ref().map(|time| time.0.as_millisecond()),
        };
        let namespace = pod.namespace().unwrap_or_default();
        Some(Self {
            node: node.clone(),
            namespace,
            job: name.into(),
            job_uid: uid.into(),
            killed_at,
            is_of_a_run: true,
        })
    }

    fn awaited_until(&self, patience: &Patience) -> Millis {
        match self.killed_at {
            _ if self.is_of_a_run => self.killed_at.map_or(NEVER, |time| time + KILL_TIME).min(patience.for_runs),
            Some(time) => (time + KILL_TIME).min(patience.for_stopping),
            None => patience.for_running.min(patience.for_stopping),
        }
    }
}

#[derive(Default)]
pub struct Grace {
    /// These are by UID.
    pods: BTreeMap<String, LivePod>,
    /// Each of their jobs may still commit to this much under its `maxCost`. One that is deleted keeps what it had.
    left_to_jobs: BTreeMap<String, f64>,
    /// This much has been held since the budgets were last added up.
    just_held: f64,
}

impl Grace {
    pub fn observe_pod(&mut self, change: &Change<Pod>, run: Option<(&str, &str)>, cluster: &Cluster, now: Millis) {
        match change {
            Change::Applied(pod) => {
                let uid = pod.metadata.uid.as_deref().unwrap_or_default();
                self.pods.remove(uid);
                let live = run.map_or_else(|| LivePod::of(pod, cluster), |run| LivePod::of_run(pod, run, cluster, now));
                self.pods.extend(live.map(|live| (uid.to_owned(), live)));
            }
            Change::Deleted { uid, .. } => drop(self.pods.remove(uid)),
            Change::Listed(_) => self.pods.retain(|uid, _| !change.removes(uid)),
        }
    }

    /// `owed` are the charges that are in no job's record yet, and the time that is held.
    pub fn note_caps<'a>(&mut self, owed: impl Iterator<Item = (&'a Charge, f64)>, caps: &impl Caps) {
        let mut left: BTreeMap<&str, Option<f64>> = BTreeMap::new();
        for pod in self.pods.values() {
            left.entry(&pod.job_uid).or_insert_with(|| caps.left_of_max_cost(&pod.job_uid));
        }
        for (charge, amount) in owed {
            left.get_mut(charge.uid.as_str()).into_iter().flatten().for_each(|left| *left -= amount);
        }
        let left = left.into_iter().map(|(job, left)| (job.to_owned(), left.unwrap_or_else(|| self.left_to(job))));
        (self.left_to_jobs, self.just_held) = (left.collect(), 0.0);
    }

    fn left_to(&self, job: &str) -> f64 {
        self.left_to_jobs.get(job).copied().unwrap_or(0.0)
    }

    /// Says whether the VM of this Node must stay for now. If that takes more time, the pods' jobs pay for it.
    pub fn keeps(
        &mut self,
        node: &str,
        patience: &Patience,
        bill: &mut Bill,
        caps: &impl Caps,
        step: &mut Step,
    ) -> bool {
        let (now, lead) = (step.now, bill.billing().release);
        let is_awaited = |pod: &&LivePod| pod.node == node && pod.awaited_until(patience) > now;
        let mut pods = Vec::from_iter(self.pods.values().filter(is_awaited));
        let Some(end) = pods.iter().map(|pod| pod.awaited_until(patience)).max() else { return false };
        step.wake_by(end);
        let paid_until = |time: Millis| bill.billing().paid_until(bill.launched(), time);
        let is_fair = |payer: &Charge| {
            pods.iter().any(|pod| pod.job_uid == payer.uid)
                && self.left_to(&payer.uid).min(caps.left_in_budgets(&payer.namespace)) >= -ROUNDING
        };
        let held_until = if bill.payers().all(is_fair) { bill.held_until() } else { 0 };
        if !step.is_due(paid_until(now).max(held_until) - lead) {
            return true;
        }

        let shortest = paid_until(paid_until(now).max(now + 2 * lead) + 1);
        let longest = paid_until(end.min(now + STRETCH) + lead).max(shortest);
        let cost_of = |until| bill.billing().cost(bill.launched(), until) - bill.billing().cost(bill.launched(), now);
        pods.sort_by_key(|pod| &pod.job_uid);
        pods.dedup_by_key(|pod| &pod.job_uid);
        // Each that stays could pay for the stretch alone, so it does not matter how many share a budget.
        let can_pay = |pod: &LivePod, until| {
            cost_of(until) <= self.left_to(&pod.job_uid).min(caps.left_in_budgets(&pod.namespace)) + ROUNDING
        };
        pods.retain(|pod| can_pay(pod, shortest));
        if pods.is_empty() {
            return false;
        }
        let until = if pods.iter().all(|pod| can_pay(pod, longest)) { longest } else { shortest };
        let (cost, share) = (cost_of(until), 1.0 / pods.len() as f64);
        if pods.iter().any(|pod| cost + self.just_held > caps.left_in_budgets(&pod.namespace) + ROUNDING) {
            // The next pass knows whether another VM has just taken that money.
            step.wake_now();
            return true;
        }
        let payers =
            pods.iter().map(|pod| Payer { namespace: &pod.namespace, name: &pod.job, uid: &pod.job_uid, share });
        bill.hold(until, payers, now);
        for pod in pods {
            self.left_to_jobs.entry(pod.job_uid.clone()).and_modify(|left| *left -= cost * share);
        }
        self.just_held += cost;
        step.wake_by(until - lead);
        true
    }
}
