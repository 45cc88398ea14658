//! The first way in: a `BagOfTasksJob`, which holds its own status.

use std::sync::Arc;

use kube::{Resource, ResourceExt};
use tracing::warn;

use super::LauncherImage;
use super::intake::tell;
use super::job::Job;
use super::kind::Bag;
use super::registry::Registry;
use crate::api::Invalid;
use crate::api::job::BagOfTasksJob;
use crate::api::tasks::drop_faulty;
use crate::controller::change::Change;
use crate::controller::effects::{Effect, Event};
use crate::controller::step::Step;
use crate::policy::JobId;

pub fn observe(
    change: Change<BagOfTasksJob>,
    jobs: &mut Registry,
    launcher_image: Option<&Arc<LauncherImage>>,
    step: &mut Step,
) {
    let mut object = match change {
        Change::Applied(object) if object.metadata.deletion_timestamp.is_none() => object,
        gone => return jobs.remove(&gone, "BagOfTasksJob", step),
    };
    if let Some(id) = jobs.id_of(&object.uid().unwrap_or_default()) {
        return update(id, jobs, &mut object, step);
    }
    if object.status.as_ref().is_some_and(|status| status.record.is_some()) {
        drop_faulty(&mut object.spec.tasks);
    }
    match Job::new(jobs.next_id(), (&object, object.resource_version()), Box::new(Bag), launcher_image) {
        Ok(job) => _ = jobs.admit(job, &object, step),
        Err(invalid) => {
            jobs.note_invalid(&object);
            reject(&object, &invalid, step);
        }
    }
}

fn warn_of(object: &BagOfTasksJob, reason: &str, message: &str, step: &mut Step) {
    step.emit(Effect::Event(Event::warning(object.object_ref(&()), reason, message)));
}

fn update(id: JobId, jobs: &mut Registry, object: &mut BagOfTasksJob, step: &mut Step) {
    let Some(job) = jobs.get_mut(id) else { return };
    if !job.observe_status(object.resource_version(), object.status.as_ref()) {
        return;
    }
    job.take_labels(object);
    if job.facts().job.generation() == object.metadata.generation {
        return;
    }
    let (known, is_over) = (job.facts().tasks.list().groups().len(), job.facts().tasks.stored_ending().is_some());
    if is_over {
        object.spec.tasks.truncate(known);
    }
    if let Some(fault) = drop_faulty(&mut object.spec.tasks) {
        let message = format!("The groups from spec.tasks[{}] on are left out: {fault}", object.spec.tasks.len());
        warn_of(object, "InvalidSpec", &message, step);
    }
    if let Some(limit) = jobs.limit_passed_by(id, &object.spec).filter(|_| object.spec.tasks.len() > known) {
        object.spec.tasks.truncate(known);
        let message =
            format!("The groups from spec.tasks[{known}] on are left out, since a namespace may have {limit}.");
        warn_of(object, "NamespaceLimit", &message, step);
    }
    if let Some(Err(invalid)) = jobs.get_mut(id).map(|job| job.take_edit(object, step)) {
        warn_of(object, "InvalidSpec", &format!("The edit is ignored: {invalid}"), step);
    }
    jobs.recount(id);
}

/// The API server's rules catch all but a few faults.
fn reject(object: &BagOfTasksJob, invalid: &Invalid, step: &mut Step) {
    warn!(namespace = object.namespace(), job = object.name_any(), %invalid, "cannot run the job");
    if object.status.as_ref().is_none_or(|status| status.state.as_deref() != Some("InvalidSpec")) {
        step.emit(Effect::Event(Event::warning(object.reference(), "InvalidSpec", &invalid.to_string())));
        tell(&object.reference(), "InvalidSpec", &invalid.to_string(), step);
    }
}
