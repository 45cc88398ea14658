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
use crate::controller::change::Change;
use crate::controller::effects::{Effect, Event};
use crate::controller::step::Step;

pub fn observe(
    change: Change<BagOfTasksJob>,
    jobs: &mut Registry,
    launcher_image: Option<&Arc<LauncherImage>>,
    step: &mut Step,
) {
    let object = match change {
        Change::Applied(object) if object.metadata.deletion_timestamp.is_none() => object,
        gone => return jobs.remove(&gone, "BagOfTasksJob", step),
    };
    if let Some(job) = jobs.by_uid_mut(&object.uid().unwrap_or_default()) {
        return update(job, &object, step);
    }
    match Job::new(jobs.next_id(), (&object, object.resource_version()), Box::new(Bag), launcher_image) {
        Ok(job) => _ = jobs.admit(job, &object, step),
        Err(invalid) => {
            jobs.note_invalid(&object);
            reject(&object, &invalid, step);
        }
    }
}

fn update(job: &mut Job, object: &BagOfTasksJob, step: &mut Step) {
    if !job.observe_status(object.resource_version(), object.status.as_ref()) {
        return;
    }
    job.take_labels(object);
    if job.facts().job.generation() != object.metadata.generation
        && let Err(invalid) = job.take_edit(object, step)
    {
        let message = format!("The edit is ignored: {invalid}");
        step.emit(Effect::Event(Event::warning(object.object_ref(&()), "InvalidSpec", &message)));
    }
}

/// The API server's rules catch all but a few faults.
fn reject(object: &BagOfTasksJob, invalid: &Invalid, step: &mut Step) {
    warn!(namespace = object.namespace(), job = object.name_any(), %invalid, "cannot run the job");
    if object.status.as_ref().is_none_or(|status| status.state.as_deref() != Some("InvalidSpec")) {
        step.emit(Effect::Event(Event::warning(object.reference(), "InvalidSpec", &invalid.to_string())));
        tell(&object.reference(), "InvalidSpec", &invalid.to_string(), step);
    }
}
