//! Starts task pods, and asks admission beforehand whether it would take them.

use kube::ResourceExt;
use tracing::warn;

use super::blockers::{QUOTA, REFUSED};
use super::job::{Job, TaskPod};
use super::manifest;
use super::results::Source;
use crate::api::profile::TaskProfile;
use crate::controller::effects::{JobCall, PodKey, PodStart};
use crate::controller::pod::{Pod, Progress};
use crate::controller::replies::Failure;
use crate::controller::step::Step;
use crate::planner::{Millis, SECOND, run_time};

/// No real pod gets this far, so a dry run's name is never taken.
const DRY_RUN_ATTEMPT: u32 = u32::MAX >> 12;

/// Where the policy has sent a task.
pub struct Target<'a> {
    pub node: &'a str,
    pub speed: f64,
    pub is_vm: bool,
}

impl Job {
    pub(super) fn start_task(&mut self, group: usize, target: Target, is_loose: bool, step: &mut Step) {
        let Target { node, speed, is_vm } = target;
        let Some(index) = self.next_task(group, step.now) else { return };
        let key = (index, self.record.attempt(index));
        let mut pod = TaskPod { is_on_vm: is_vm, is_loose, ..TaskPod::new(Some(node.into()), step.now) };
        pod.backoff.begin();
        self.pods.insert(key, pod);
        // In time for the VMs that the same decision asks for.
        self.proof.is_awaited = self.proof.is_awaited || !self.has_run();
        self.is_dirty = true;
        let manifest = manifest::pod(self, key);
        let start = PodStart {
            manifest: if is_loose { manifest } else { manifest::for_one_node(manifest) },
            is_loose,
            node: node.into(),
            expected: self.groups[group].declared().map(|declared| run_time(declared, speed)),
            demand: self.demand.clone(),
        };
        self.call(JobCall::StartPod(key, start), step);
    }

    pub(super) fn note_start(&mut self, key: PodKey, pod: Option<&Pod>, failure: Option<Failure>, step: &mut Step) {
        if let Some(known) = self.pods.get_mut(&key) {
            known.backoff.succeed(0);
        }
        if let Some(failure) = &failure {
            if failure.is_refusal() {
                self.note_refusal(failure, key.0, step.now);
                // A pin that is refused passes the dry run, so only a pause keeps this from spinning.
                if !self.blockers.dry_run.is_busy() && pod.is_some() {
                    self.blockers.dry_run.succeed(step.now + 10 * SECOND);
                }
            } else {
                warn!(namespace = self.namespace, job = self.name, task = key.0, %failure, "cannot start a task");
            }
        }
        match (pod, self.pods.get_mut(&key)) {
            (Some(pod), Some(_)) if pod.owner() != Some(&self.uid) => self.give_up_name(key, step.now),
            (Some(pod), Some(_)) => {
                self.adopt_shape(pod, false);
                self.observe_pod(key, pod, Source::OwnWrite, step);
            }
            // If it was made after all, the watch will show it. Until it is looked for, its core stays taken.
            (None, Some(known)) if !failure.is_some_and(|failure| failure.is_refusal()) => known.backoff.fail(step),
            (None, Some(known)) if !known.is_seen => self.forget_pod(key),
            _ => {}
        }
    }

    /// A dry run shows a pod's admitted size, or why it would be refused, before a core or money is set aside.
    pub(super) fn dry_run_if_due(&mut self, step: &mut Step) {
        // It would not count the pods that are still being created against a quota.
        let is_settling =
            || self.live_pods().any(|(_, pod)| pod.uid.is_none() && pod.started <= self.blockers.wanted_after);
        if self.is_stopped() || !self.blockers.wants_dry_run() || is_settling() || !self.blockers.dry_run.is_free(step)
        {
            return;
        }
        let refused = self.blockers.current.as_ref().and_then(|blocker| blocker.index);
        let Some(index) = refused.or_else(|| self.any_unsettled()) else {
            return self.blockers.note_admitted(step.now);
        };
        self.blockers.dry_run.begin();
        self.sent_dry_run = Some((index, step.now));
        self.call(JobCall::DryRun(manifest::pod(self, (index, DRY_RUN_ATTEMPT))), step);
    }

    pub(super) fn note_dry_run(&mut self, admitted: Result<Box<Pod>, Failure>, step: &mut Step) {
        let Some((index, sent)) = self.sent_dry_run.take() else { return };
        match admitted {
            Ok(pod) => {
                self.adopt_shape(&pod, true);
                self.blockers.note_admitted(sent);
                self.blockers.dry_run.succeed(if self.blockers.current.is_some() { sent + 2 * SECOND } else { 0 });
                self.is_dirty = true;
            }
            Err(failure) => {
                self.blockers.dry_run.fail(step);
                if failure.is_refusal() {
                    self.note_refusal(&failure, index, step.now);
                }
            }
        }
    }

    /// Plans from now on for the pod as admission left it.
    fn adopt_shape(&mut self, admitted: &Pod, is_dry_run: bool) {
        let mut profile = TaskProfile::new(&self.namespace, admitted.labels(), &admitted.spec);
        if !is_dry_run {
            // Pinning has changed these.
            (profile.rules, profile.spread) = (self.profile.rules.clone(), self.profile.spread.clone());
        }
        if profile != self.profile {
            (self.profile, self.placed_at) = (profile, None);
        }
        if let Ok(demand) = admitted.spec.demand() {
            self.demand = demand;
        }
    }

    fn note_refusal(&mut self, failure: &Failure, index: u32, now: Millis) {
        let reason = if failure.message.contains("exceeded quota") { QUOTA } else { REFUSED };
        let admitted = self.live_pods().filter(|(_, pod)| pod.progress != Progress::Gated).count() as u32;
        let has_spent = self.record.cost() > 0.0;
        self.blockers.block(reason, failure.message.clone(), admitted, has_spent, now);
        self.blockers.current.iter_mut().for_each(|blocker| blocker.index = Some(index));
        self.is_dirty = true;
    }
}
