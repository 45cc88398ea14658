//! Follows pods, and enters their results in the record.

use kube::ResourceExt;

use super::batches::batch_of;
use super::task_pod::{TaskPod, Transition};
use super::{Parts, archiving, batch_results, evidence};
use crate::controller::cluster::KnownNode;
use crate::controller::effects::PodKey;
use crate::controller::jobs::gate::{Blocker, Culprit};
use crate::controller::pod::{CANNOT_START, Outcome, Pod, Progress};
use crate::controller::reports::{Measurement, Report, RunStage};
use crate::controller::step::Step;
use crate::planner::Millis;

/// News of a pod comes from one of these.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// Only this is prompt enough to time a task by. It has the pod's node, if that is known, and what
    /// pods usually take to begin.
    Watch {
        node: Option<&'a KnownNode>,
        startup: Millis,
    },
    Lookup,
    OwnWrite,
}

/// The task moves on to its next attempt, and so to another name.
pub fn give_up_name(parts: &mut Parts, key: PodKey, now: Millis) {
    parts.pods.forget(key, parts.tasks);
    parts.tasks.enter(parts.job, key, Outcome::Lost, now);
}

pub fn observe(parts: &mut Parts, key: PodKey, pod: &Pod, source: Source, step: &mut Step) {
    let now = step.now;
    if parts.pods.get(key).is_some_and(|known| known.is_replaced_by(pod)) {
        parts.pods.forget(key, parts.tasks);
    }
    let is_new = parts.pods.get(key).is_none();
    if is_new {
        parts
            .pods
            .insert(key, TaskPod::found(pod.creation_timestamp().map_or(now, |time| time.0.as_millisecond()), now));
    }
    let Some(known) = parts.pods.get_mut(key) else { return };
    if let Source::Watch { node: Some(node), .. } = source
        && is_new
    {
        known.note_type_of(&node.view);
    }
    if let Some(batches) = parts.batches.as_mut().filter(|_| known.uid().is_none()) {
        batches.adopt(known, key.0, pod, parts.tasks.list());
    } else if is_new && parts.tasks.has_ended() && parts.outbox.is_some() {
        // A job that had ended when this leader found it has no batches, and yet the store needs all of a pod's tasks.
        known.assign(&batch_of(key.0, pod, parts.tasks.list())[1..], 0);
    }
    let progress = known.observe(pod, !matches!(source, Source::OwnWrite), is_new, parts.job.conventions());
    let Some(transition) = progress.and_then(|progress| known.advance(progress, is_new, now)) else { return };
    let outcome = if let Progress::Ended(outcome) = known.progress() { Some(*outcome) } else { None };
    tell_gate(parts, key, &transition, is_new, now);
    let timing = if is_new { None } else { time(parts, (key, pod), transition.running_at, source, step) };
    if let Some(outcome) = outcome {
        let has_run = transition.before == Progress::Running || pod.has_run(parts.job.task_container());
        if has_run || matches!(outcome, Outcome::Succeeded | Outcome::Failed) {
            archiving::note_end(
                parts,
                key,
                Ok(pod),
                RunStage::Ended,
                is_new,
                timing.map_or(1.0, |(_, speed)| speed),
                step,
            );
        }
        let memory = parts.tasks.record().memory;
        let at = pod.finished_at().filter(|_| is_new).unwrap_or(now);
        note_rejection(parts, key, pod, outcome, now);
        match blame(parts, key, pod, outcome, timing, now) {
            Culprit::Task => enter(parts, key, pod, outcome, timing, at),
            Culprit::Node | Culprit::VmType => parts.tasks.enter(parts.job, key, Outcome::Lost, at),
        }
        follow_growth(parts, memory, at);
    }
}

fn tell_gate(Parts { pods, gate, .. }: &mut Parts, key: PodKey, transition: &Transition, is_new: bool, now: Millis) {
    let Some(known) = pods.get(key) else { return };
    transition.waited.into_iter().for_each(|took| gate.proof_mut().note_wait(took));
    // Its VM may be gone, so that it is let through is all that it can show.
    if transition.is_let_through {
        gate.note_cause_gone();
    }
    let has_run = matches!(known.progress(), Progress::Running | Progress::Ended(Outcome::Succeeded | Outcome::Failed));
    if has_run && transition.before != Progress::Running && !is_new {
        gate.note_pod_ran(known.node().unwrap_or_default(), known.is_on_vm(), now);
    }
}

/// It learns how long the pod took to begin or to succeed. It returns how long it has run, and at what speed.
fn time(
    parts: &mut Parts,
    (key, pod): (PodKey, &Pod),
    running_at: Option<Millis>,
    source: Source,
    step: &mut Step,
) -> Option<(Millis, f64)> {
    let (Source::Watch { node: Some(&KnownNode { speed, .. }), startup }, known) = (source, parts.pods.get(key)?)
    else {
        return None;
    };
    let ended = pod.finished_at().filter(|_| known.was_cut_off()).map_or(step.now, |time| time.min(step.now));
    let took = ended - running_at.unwrap_or(known.started() + startup);
    match known.progress() {
        Progress::Running if running_at.is_none() => {
            parts.extra_startup.learn(step.now - known.started());
            step.report(Report::Measured(Measurement::PodStarted { took: step.now - known.started() }));
        }
        Progress::Ended(Outcome::Succeeded) if !parts.tasks.record().is_settled(key.0) && parts.batches.is_none() => {
            parts.tasks.measure(key.0, took, speed);
        }
        _ => {}
    }
    Some((took.max(0), speed))
}

fn note_rejection(Parts { tasks, pods, gate, .. }: &mut Parts, key: PodKey, pod: &Pod, outcome: Outcome, now: Millis) {
    let is_news = outcome == Outcome::Rejected && !tasks.record().covers(key.0, key.1);
    if let Some(known) = pods.get(key).filter(|known| is_news && known.node().is_some()) {
        let blocker =
            Blocker { reason: CANNOT_START, message: pod.cause(), task: None, most_pods: u32::MAX, since: now };
        gate.note_rejection(known.site(), blocker, tasks.has_spent());
    }
}

/// It tells the gate how a pod that has ended by itself has fared on its node.
fn blame(
    parts: &mut Parts,
    key: PodKey,
    pod: &Pod,
    outcome: Outcome,
    timing: Option<(Millis, f64)>,
    now: Millis,
) -> Culprit {
    let container = parts.job.task_container();
    let has_success = outcome == Outcome::Succeeded
        || pod.report(container).is_some_and(|report| report.ended as usize > report.failed.len());
    match parts.pods.get(key) {
        Some(known) if has_success => parts.gate.note_sound(known.site(), known.started(), None),
        // A container's memory is the same on every node.
        _ if outcome != Outcome::Failed || pod.lacked_memory(container).is_some() => {}
        _ => return evidence::note_failure(parts, key, timing.map(|(took, _)| took), now),
    }
    Culprit::Task
}

fn enter(parts: &mut Parts, key: PodKey, pod: &Pod, outcome: Outcome, timing: Option<(Millis, f64)>, at: Millis) {
    let Parts { job, tasks, pods, batches, .. } = parts;
    let Some(known) = pods.get(key) else { return };
    match outcome {
        _ if batches.is_some() => batch_results::enter(job, tasks, (key, known), pod, timing, at),
        Outcome::Succeeded => tasks.enter(job, key, outcome, at),
        _ => tasks.enter_bad_end(job, key, known.bad_end(pod, job.task_container(), outcome), at),
    }
}

/// Pods that get more memory than `before` have a size that admission has not seen.
fn follow_growth(parts: &mut Parts, before: Option<i64>, at: Millis) {
    if parts.tasks.record().memory != before {
        parts.gate.note_resized(at);
        parts.starts.distrust();
    }
}

/// To a Job, a pod that others take away has failed.
pub fn note_deleted(parts: &mut Parts, key: PodKey, last: &Pod, step: &mut Step) {
    if parts.pods.get(key).is_some_and(|known| *known.progress() == Progress::Running) {
        archiving::note_end(parts, key, Ok(last), RunStage::Gone("its pod was deleted first"), false, 1.0, step);
    }
    let (Parts { job, tasks, pods, .. }, now) = (parts, step.now);
    let was_taken = |pod: &&TaskPod| pod.is_live() && !pod.is_stopped_by_us() && *pod.progress() != Progress::Gated;
    if let Some(known) = pods.get(key).filter(was_taken).filter(|_| job.conventions().counts_lost_pods) {
        tasks.enter_bad_end(job, key, known.bad_end(last, job.task_container(), Outcome::Lost), now);
    }
    pods.forget(key, tasks);
}
