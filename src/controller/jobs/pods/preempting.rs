//! Stops a task to make room for another job, and notes what that has cost.

use super::Parts;
use super::task_pod::{Stop, TaskPod};
use crate::api::preemption::LostWork;
use crate::controller::effects::{Effect, Event};
use crate::controller::jobs::shape::cores_in;
use crate::controller::reports::{Count, Report};
use crate::controller::step::Step;
use crate::policy::Saving;

/// The job that gets the room.
pub struct Beneficiary {
    pub namespace: String,
    pub name: String,
    pub saves: Saving,
}

/// It stops the newest task on the node, of those that have not been stopped too often.
pub fn preempt(Parts { job, tasks, pods, shape, .. }: &mut Parts, node: &str, other: &Beneficiary, step: &mut Step) {
    let is_willing =
        |task: u32, pod: &TaskPod| pod.is_wanted() && pod.place() == Some(node) && !tasks.is_protected(task);
    let willing = pods.iter_mut().filter(|((task, _), pod)| is_willing(*task, pod));
    let Some(((task, _), pod)) = willing.max_by_key(|(_, pod)| pod.started()) else { return };
    pod.stop(Stop::Preempted { at: step.now });
    // A pod of several tasks keeps those that it has finished.
    let others: usize = pod.later_tasks().iter().map(ExactSizeIterator::len).sum();
    let one_task = if others > 0 { pod.work() / (others as i64 + 1) } else { i64::MAX };
    let lost = pod.running_since().map_or(0, |since| (step.now - since).clamp(0, one_task.max(0)));
    let core_seconds = (lost as f64 * cores_in(shape.demand()) / 1000.0).round();
    let saved = if other.saves == Saving::Deadline { "deadline" } else { "rent" };
    let to = if other.namespace == job.namespace() { &other.name } else { "another namespace" };
    if tasks.lost_work().iter().all(|known| known.to != to) {
        let (about, message) = (job.reference().clone(), format!("Tasks are stopped for {to}, to save its {saved}."));
        step.emit(Effect::Event(Event { about, is_warning: false, reason: "Preempted".into(), message }));
    }
    tasks.note_preemption(task, LostWork { to: to.into(), saved: saved.into(), tasks: 1, core_seconds });
    let namespaces = [job.namespace().to_owned(), other.namespace.clone()];
    step.report(Report::Counted(Count::Preempted { namespaces, saved, core_seconds }));
    step.wake_now();
}
