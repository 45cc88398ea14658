//! Counts the time of the pods that have run, and hands them to the archive if there is one.

use super::Parts;
use super::task_pod::{Stage, TaskPod};
use crate::api::timestamp;
use crate::controller::attempts;
use crate::controller::effects::{Effect, Event, LogSource, PodKey};
use crate::controller::jobs::shape::cores_in;
use crate::controller::pod::{Pod, Progress};
use crate::controller::reports::{Loss, PodRun, Report, RunStage};
use crate::controller::step::Step;
use crate::planner::Millis;
use crate::store::attempt::{Attempt, State};

/// With no `pod`, the controller has stopped it or given it up for this cause, and no kubelet has said how it ended.
fn run_of(
    parts: &Parts,
    (key, known): (PodKey, &TaskPod),
    pod: Result<&Pod, &str>,
    stage: RunStage,
    now: Millis,
) -> PodRun {
    let (job, list, container) = (parts.job, parts.tasks.list(), parts.job.task_container());
    let positions = std::iter::once(key.0).chain(known.later_tasks().iter().cloned().flatten());
    let tasks: Vec<u32> = positions.map(|task| list.numbering().of(task)).collect();
    let (name, uid) = (known.name_or(job.pod_name(key)), known.uid().cloned().unwrap_or_default());
    let mut attempts = match pod {
        Ok(pod) => attempts::of(pod, container, &tasks, attempts::state_of(known.progress()).max(State::Stopped)),
        Err(cause) => vec![Attempt {
            task: list.numbering().of(key.0),
            pod: name.clone(),
            pod_uid: uid.clone(),
            state: State::Stopped,
            reason: Some(cause.into()),
            host: known.node().map(String::from),
            created: timestamp(known.started() / 1000 * 1000),
            ..Attempt::default()
        }],
    };
    for attempt in &mut attempts {
        let item = list.numbering().position_of(attempt.task).and_then(|task| list.item_of(job.spec(), task));
        (attempt.item, attempt.vm_type) = (item.map(String::from), known.site().vm_type.map(String::from));
        attempt.started.get_or_insert(timestamp(known.began() / 1000 * 1000));
        attempt.finished.get_or_insert(timestamp(now / 1000 * 1000));
    }
    let container = pod.map_or(container, |pod| pod.container_with_log(container)).into();
    let is_marked = job.spec().tasks_per_pod.as_ref().is_some_and(|per_pod| matches!(per_pod.read(), Ok(Some(_))));
    let source = LogSource { namespace: job.namespace().into(), pod: name, container, tasks, is_marked };
    PodRun { job: job.key(), key, uid, node: known.node().unwrap_or_default().into(), source, attempts, stage }
}

/// The pod has run and ended, on a node of this `speed`. This comes before its result is entered, so that its time counts
/// once. `is_new` says that it was found so.
pub fn note_end(
    parts: &mut Parts,
    key: PodKey,
    pod: Result<&Pod, &str>,
    stage: RunStage,
    is_new: bool,
    speed: f64,
    step: &mut Step,
) {
    let Some(known) = parts.pods.get(key) else { return };
    let is_counted = parts.tasks.record().covers(key.0, key.1) || (is_new && parts.tasks.has_ended());
    if !is_counted && parts.tasks.record().usage.is_none_or(|usage| usage.closed.is_none()) {
        let ran = pod.map(|pod| pod.run_of(parts.job.task_container())).unwrap_or_default();
        let [started, finished] = [(ran.started, known.began()), (ran.finished, step.now)]
            .map(|(told, seen)| told.map_or(seen, |time| time.as_millisecond()));
        let (seconds, cores) = ((finished - started).max(0) as f64 / 1000.0, cores_in(parts.shape.demand()));
        parts.tasks.usage_mut().count_run(seconds, speed, cores, known.is_on_vm());
    }
    if parts.outbox.is_none() {
        return;
    }
    let run = run_of(parts, (key, known), pod, stage, step.now);
    if let Some((started, finished)) =
        run.attempts.first().and_then(|it| it.started.zip(it.finished)).filter(|_| !is_counted)
    {
        let seconds = finished.duration_since(started).as_secs_f64().max(0.0);
        parts.tasks.count_core_seconds(seconds * cores_in(parts.shape.demand()), known.is_on_vm());
    }
    parts.outbox.iter_mut().for_each(|outbox| outbox.note_end(key, step.now));
    step.report(Report::PodRan(Box::new(run)));
}

pub fn note_archived(parts: &mut Parts, key: PodKey, loss: Option<Loss>, step: &mut Step) {
    parts.outbox.iter_mut().for_each(|outbox| outbox.note_archived(key));
    if let Some(Loss { logs, results, cause }) = loss
        && parts.tasks.count_losses(logs, results)
    {
        let what = if results > 0 { "result and log" } else { "log" };
        let message = format!("The {what} of the pod {} could not be stored: {cause}", parts.job.pod_name(key));
        step.emit(Effect::Event(Event::warning(parts.job.reference().clone(), "NotStored", &message)));
    }
}

/// A pod that is deleted takes its log with it as soon as it has stopped, so the log is read while it stops. When the
/// job `is_gone`, all its pods are about to be.
pub fn follow_stopping_pods(parts: &mut Parts, is_gone: bool, step: &mut Step) {
    let Some(outbox) = &mut parts.outbox else { return };
    outbox.keep_following(|key| parts.pods.get(key).is_some_and(TaskPod::is_live));
    let is_stopping = |pod: &TaskPod| *pod.progress() == Progress::Running && (is_gone || pod.stage() != Stage::Wanted);
    let stopping: Vec<_> = parts.pods.iter().filter(|(key, pod)| is_stopping(pod) && outbox.follow(*key)).collect();
    for pod in stopping {
        step.report(Report::PodRan(Box::new(run_of(
            parts,
            pod,
            Err("Deleted"),
            RunStage::Stopping { is_job_gone: is_gone },
            step.now,
        ))));
    }
}
