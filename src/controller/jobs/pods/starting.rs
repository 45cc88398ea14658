//! Asks admission about pods, and starts them.

use serde_json::Value;
use tracing::warn;

use super::backlog::Backlog;
use super::results::{self, Source};
use super::task_pod::{Stop, TaskPod};
use super::{Parts, evidence, manifest};
use crate::api::own_nodes::OwnNodes;
use crate::controller::effects::{AsSeen, JobCall, PodKey, PodStart};
use crate::controller::jobs::gate::{Cause, Site};
use crate::controller::pod::{Pod, Progress};
use crate::controller::replies::Failure;
use crate::controller::step::Step;
use crate::planner::run_time;

/// No real pod gets this far, so a dry run's name is never taken.
const DRY_RUN_ATTEMPT: u32 = u32::MAX >> 12;

/// The policy has sent a task here.
pub struct Target<'a> {
    pub node: &'a str,
    pub speed: f64,
    /// An own node has none.
    pub vm_type: Option<&'a str>,
    /// The scheduler may put it on any of these instead, if it is let choose.
    pub own_nodes: &'a OwnNodes,
}

fn pod_for(parts: &Parts, key: PodKey, batch: &[u32]) -> Value {
    manifest::pod(parts.job, parts.tasks, parts.batches.as_deref(), key, batch)
}

pub fn dry_run_if_due(parts: &mut Parts, step: &mut Step) {
    let backlog = Backlog { tasks: parts.tasks, pods: parts.pods };
    if let Some(task) = parts.gate.begin_dry_run(&backlog, parts.tasks.are_stopped(parts.job), step) {
        parts.job.call(JobCall::DryRun(manifest::gated(pod_for(parts, (task, DRY_RUN_ATTEMPT), &[task])).into()), step);
    }
}

pub fn note_dry_run(parts: &mut Parts, admitted: &Result<Box<Pod>, Failure>, step: &mut Step) {
    admitted.iter().for_each(|pod| parts.shape.adopt(pod, true));
    let denial = admitted.as_ref().err().map(|failure| parts.shape.denial(failure));
    parts.gate.note_dry_run(denial, &Backlog { tasks: parts.tasks, pods: parts.pods }, step);
}

/// For a job with batches, `group` is their class.
pub fn start(parts: &mut Parts, group: usize, target: Target, is_unpinned: bool, step: &mut Step) {
    let (Target { node, speed, vm_type, own_nodes }, job, list) = (target, parts.job, parts.tasks.list());
    let is_fit = evidence::fitness(parts.tasks, parts.gate, parts.shape, Site { node, vm_type });
    let batch = match &parts.batches {
        Some(batches) => {
            let backlog = Backlog { tasks: parts.tasks, pods: parts.pods };
            batches.next(group, job.spec(), &backlog, parts.gate.refusals(), is_fit, step.now)
        }
        None => Vec::from_iter(parts.pods.next_task(group, parts.tasks, is_fit, step.now)),
    };
    let Some(&first) = batch.first() else { return };
    let (key, mut pod) =
        ((first, parts.tasks.record().attempt(first)), TaskPod::planned(node, vm_type, is_unpinned, step.now));
    parts.batches.iter_mut().for_each(|batches| batches.assign(&mut pod, &batch, list));
    parts.pods.insert(key, pod);
    let declared = list.groups()[list.group_of(first)].declared().map(|_| list.work_of(&batch));
    // This is in time for the VMs that the same decision asks for.
    if parts.gate.proof().is_untried() {
        parts.gate.proof_mut().begin_waiting();
    }
    let pod = pod_for(parts, key, &batch);
    let start = PodStart {
        manifest: if is_unpinned { pod } else { manifest::for_one_node(pod) }.into(),
        name: job.pod_name(key),
        owner: job.uid().into(),
        is_unpinned,
        own_nodes: own_nodes.clone(),
        node: node.into(),
        expected: declared.map(|declared| run_time(declared, speed)),
        demand: parts.shape.demand().clone(),
    };
    parts.starts.push(key, start);
    send_held(parts, step);
}

fn send_held(Parts { job, tasks, pods, starts, shape, .. }: &mut Parts, step: &mut Step) {
    while let Some((key, start)) = starts.peek() {
        let could_be_direct = shape.profile().rules.affinity.is_none() && !start.is_unpinned;
        let is_wanted = !tasks.are_stopped(job) && pods.get(*key).is_some();
        if is_wanted && could_be_direct && starts.is_worth_waiting() {
            return;
        }
        let Some((key, mut start)) = starts.pop() else { return };
        if is_wanted {
            let (pod, is_direct) = (start.manifest.value(), could_be_direct && starts.may_skip_gate());
            start.manifest = if is_direct { manifest::pinned(pod, &start) } else { manifest::gated(pod) }.into();
            starts.note_sent();
            job.call(JobCall::StartPod(key, start), step);
        } else {
            pods.forget(key, tasks);
        }
    }
}

/// It tells the gate, and says whether the start was refused.
fn note_failure(parts: &mut Parts, task: u32, is_created: bool, failure: &Failure, step: &Step) -> bool {
    let (denial, backlog) = (parts.shape.denial(failure), Backlog { tasks: parts.tasks, pods: parts.pods });
    if denial.cause == Cause::Error {
        warn!(namespace = parts.job.namespace(), job = parts.job.name(), task, %failure, "cannot start a task");
        return false;
    }
    if is_created {
        parts.gate.note_pin_refused(denial, task, &backlog, step.now);
    }
    is_created || parts.gate.note_pod_denied(denial, task, &backlog, step.now)
}

/// The job has shrunk while the pod was being created, perhaps after the call that was to delete it.
fn note_surplus_start(parts: &mut Parts, key: PodKey, pod: Option<&Pod>, step: &mut Step) {
    if let Some(pod) = pod.filter(|pod| pod.owner() == Some(parts.job.uid())) {
        let pod = AsSeen { name: parts.job.pod_name(key), uid: pod.metadata.uid.clone(), version: None };
        parts.job.call(JobCall::DeletePod { key, pod, is_live: true }, step);
    }
    parts.starts.note_answer(false);
    send_held(parts, step);
}

/// The pod got this far, and then met this failure.
pub fn note_start(parts: &mut Parts, key: PodKey, pod: Option<&Pod>, failure: Option<Failure>, step: &mut Step) {
    if key.0 >= parts.tasks.list().total() {
        return note_surplus_start(parts, key, pod, step);
    }
    parts.pods.get_mut(key).into_iter().for_each(TaskPod::note_answer);
    let is_refused = failure.as_ref().is_some_and(|failure| note_failure(parts, key.0, pod.is_some(), failure, step));
    if failure.is_none() {
        parts.gate.note_pod_created();
    }
    let is_resized = pod.is_some_and(|pod| pod.spec.demand().as_ref() != Ok(parts.shape.demand()));
    parts.starts.note_answer(!is_resized && failure.is_none());
    match (pod, parts.pods.get_mut(key)) {
        (Some(pod), Some(_)) if pod.owner() != Some(parts.job.uid()) => results::give_up_name(parts, key, step.now),
        (Some(pod), Some(known)) => {
            if is_resized && pod.progress() == Progress::Queued {
                known.stop(Stop::Resized);
            }
            parts.shape.adopt(pod, false);
            results::observe(parts, key, pod, Source::OwnWrite, step);
        }
        // If it was made after all, the watch will show it. Until it is looked for, its core stays taken.
        (None, Some(known)) if !is_refused => known.back_off(step),
        (None, Some(known)) if !known.is_watched() => parts.pods.forget(key, parts.tasks),
        _ => {}
    }
    send_held(parts, step);
}
