//! Starts task pods.

use std::sync::Arc;

use kube::ResourceExt;
use tracing::warn;

use super::job::{Job, TaskPod};
use super::manifest;
use super::results::Source;
use crate::api::own_nodes::OwnNodes;
use crate::api::profile::TaskProfile;
use crate::controller::effects::{JobCall, PodKey, PodStart};
use crate::controller::pod::{Pod, Progress};
use crate::controller::replies::Failure;
use crate::controller::step::Step;
use crate::planner::{SECOND, run_time};

/// Where the policy has sent a task.
pub struct Target<'a> {
    pub node: &'a str,
    pub speed: f64,
    pub is_vm: bool,
    /// Where else the scheduler may put it, if it is let choose.
    pub own_nodes: &'a OwnNodes,
}

impl Job {
    pub(super) fn start_task(&mut self, group: usize, target: Target, is_unpinned: bool, step: &mut Step) {
        let Target { node, speed, is_vm, own_nodes } = target;
        let tasks = match &self.runs {
            Some(runs) => self.next_run(runs, group, step.now),
            None => Vec::from_iter(self.next_task(group, step.now)),
        };
        let Some(&index) = tasks.first() else { return };
        let key = (index, self.record.attempt(index));
        let mut pod = TaskPod { is_on_vm: is_vm, is_unpinned, ..TaskPod::new(Some(node.into()), step.now) };
        pod.backoff.begin();
        self.pods.insert(key, pod);
        self.assign(key, &tasks);
        // In time for the VMs that the same decision asks for.
        self.proof.is_awaited = self.proof.is_awaited || !self.has_run();
        let declared = self.groups[self.group_of(index)].declared().map(|_| self.work_of(tasks.iter().copied()));
        let pod = manifest::pod(self, key, &tasks);
        let start = PodStart {
            manifest: if is_unpinned { pod } else { manifest::for_one_node(pod) }.into(),
            name: manifest::pod_name(self, key),
            owner: self.uid.clone(),
            is_unpinned,
            own_nodes: own_nodes.clone(),
            node: node.into(),
            expected: declared.map(|declared| run_time(declared, speed)),
            demand: self.demand.clone(),
        };
        self.starts.held.push_back((key, start));
        self.send_starts(step);
    }

    fn send_starts(&mut self, step: &mut Step) {
        while let Some((key, mut start)) = self.starts.held.pop_front() {
            let could_be_direct = self.profile.rules.affinity.is_none() && !start.is_unpinned;
            let is_direct = could_be_direct && self.starts.may_skip_gate();
            if self.is_stopped() || !self.pods.contains_key(&key) {
                self.forget_pod(key);
            } else if could_be_direct && self.starts.is_worth_waiting() {
                return self.starts.held.push_front((key, start));
            } else {
                let pod = start.manifest.value();
                start.manifest = if is_direct { manifest::pinned(pod, &start) } else { manifest::gated(pod) }.into();
                self.starts.note_sent();
                self.call(JobCall::StartPod(key, start), step);
            }
        }
    }

    pub(super) fn note_start(&mut self, key: PodKey, pod: Option<&Pod>, failure: Option<Failure>, step: &mut Step) {
        if let Some(known) = self.pods.get_mut(&key) {
            known.backoff.succeed(0);
        }
        let is_lag = failure.as_ref().is_some_and(|failure| pod.is_none() && self.is_quota_lag(failure, step.now));
        let is_refused = !is_lag && failure.as_ref().is_some_and(Failure::is_refusal);
        match &failure {
            None => self.blockers.quota_lag = None,
            Some(_) if is_lag => {}
            Some(failure) if is_refused && pod.is_none() => self.note_refusal(failure, key.0, step.now),
            Some(failure) if is_refused => {
                self.block_for(failure, Some(key.0), step.now);
                // A pin that is refused passes the dry run, so only a pause keeps this from spinning.
                if !self.blockers.dry_run.is_busy() {
                    self.blockers.dry_run.succeed(step.now + 10 * SECOND);
                }
            }
            Some(failure) => {
                warn!(namespace = self.namespace, job = self.name, task = key.0, %failure, "cannot start a task");
            }
        }
        let is_resized = pod.is_some_and(|pod| pod.spec.demand().as_ref() != Ok(&self.demand));
        self.starts.note_answer(!is_resized && failure.is_none());
        match (pod, self.pods.get_mut(&key)) {
            (Some(pod), Some(_)) if pod.owner() != Some(&self.uid) => self.give_up_name(key, step.now),
            (Some(pod), Some(known)) => {
                // It may not fit where it was sent.
                known.is_unwanted |= is_resized && pod.progress() == Progress::Queued;
                self.adopt_shape(pod, false);
                self.observe_pod(key, pod, Source::OwnWrite, step);
            }
            // If it was made after all, the watch will show it. Until it is looked for, its core stays taken.
            (None, Some(known)) if !is_refused => known.backoff.fail(step),
            (None, Some(known)) if !known.is_seen => self.forget_pod(key),
            _ => {}
        }
        self.send_starts(step);
    }

    /// Plans from now on for the pod as admission left it.
    pub(super) fn adopt_shape(&mut self, admitted: &Pod, is_dry_run: bool) {
        let mut profile = TaskProfile::new(&self.namespace, admitted.labels(), &admitted.spec);
        if !is_dry_run {
            // Pinning has changed these.
            (profile.rules, profile.spread) = (self.profile.rules.clone(), self.profile.spread.clone());
        }
        if profile != *self.profile {
            self.profile = Arc::new(profile);
        }
        if let Ok(demand) = admitted.spec.demand() {
            self.demand = demand;
        }
    }
}
