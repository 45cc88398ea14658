//! Jobs that are only being quoted. They are among the others while one snapshot is taken, and are never reviewed.

use std::collections::BTreeSet;
use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use kube::api::ObjectMeta;

use super::LauncherImage;
use super::any_job::AnyJob;
use super::job::Job;
use super::kind::Bag;
use super::pods::Batches;
use super::registry::Registry;
use crate::api::job::BagOfTasksJob;
use crate::api::timestamp;
use crate::planner::Millis;
use crate::policy::{JobId, Snapshot, Waiting};
use crate::snapshot::TypeSizes;

/// An answer needs this of a job, besides what the snapshot has.
#[derive(Default)]
pub struct Guest {
    pub id: JobId,
    /// These sentences tell of the VM types that it cannot use.
    pub ruled_out: String,
    pub remarks: Vec<String>,
    /// With `tasksPerPod`, a pod of each class has so many tasks.
    pub pod_sizes: Vec<u32>,
    pub mean_pod_size: f64,
}

/// It takes all of them in as if they had just been created in the namespace, or none.
pub fn receive(
    jobs: &mut Registry,
    (namespace, objects): (&str, Vec<BagOfTasksJob>),
    launcher_image: Option<&Arc<LauncherImage>>,
    now: Millis,
) -> Result<(), String> {
    let as_job = |(id, mut object): (JobId, BagOfTasksJob)| {
        object.metadata = ObjectMeta {
            namespace: Some(namespace.into()),
            uid: Some(format!("quote-{id}")),
            creation_timestamp: Some(Time(timestamp(now))),
            generation: Some(1),
            ..object.metadata
        };
        (object.status, object.spec.suspend, object.spec.cancel) = (None, false, false);
        let job = Job::new(id, (&object, None), Box::new(Bag), launcher_image);
        job.map_err(|invalid| format!("the job {} is invalid: {invalid}", object.name_any()))
    };
    let guests = (jobs.next_id()..).zip(objects).map(as_job).collect::<Result<Vec<_>, _>>()?;
    guests.into_iter().for_each(|guest| jobs.seat_guest(guest));
    Ok(())
}

fn unfinished<'a>(jobs: &'a Registry, namespace: &str, name: &str) -> Option<(JobId, &'a Job)> {
    jobs.iter().find(|(_, job)| job.name() == name && job.namespace() == namespace && !job.has_ended())
}

/// It finds the jobs that a guest would wait for. With them come remarks on those that will not succeed as things stand.
fn predecessors(guest: &Job, guests: &[Job], jobs: &Registry) -> (Vec<JobId>, Vec<String>) {
    let (mut awaited, mut remarks) = (Vec::new(), Vec::new());
    for name in guest.facts().job.after() {
        let is_named = |job: &&Job| job.name() == name && job.namespace() == guest.namespace();
        let trouble = match guests.iter().find(is_named).or_else(|| jobs.jobs().find(is_named)).map(Job::facts) {
            None => "has not been submitted",
            Some(other) => match other.tasks.ending() {
                Some(ending) if ending.is_complete => continue,
                Some(_) => "has failed",
                None if other.job.is_held() || other.turn.obstacle().is_some() => "cannot go on",
                None => {
                    awaited.push(other.job.id());
                    continue;
                }
            },
        };
        remarks.push(format!(
            "{} comes after {name}, which {trouble}; the quote takes it to have succeeded",
            guest.name()
        ));
    }
    (awaited, remarks)
}

/// The guest takes the place of the unfinished job that has its name, if there is one.
fn stand_in(guest: &Job, jobs: &Registry, snapshot: &mut Snapshot) {
    let Some((namesake, _)) = unfinished(jobs, guest.namespace(), guest.name()) else { return };
    snapshot.jobs.remove(&namesake);
    snapshot.hosts.values_mut().for_each(|host| host.runs.retain(|run| run.job != namesake));
    let awaited = snapshot.jobs.values_mut().flat_map(|job| &mut job.after);
    awaited.filter(|id| **id == namesake).for_each(|id| *id = guest.facts().job.id());
}

fn awaits_itself(id: JobId, snapshot: &Snapshot) -> bool {
    let (mut seen, mut next) = (BTreeSet::new(), vec![id]);
    while let Some(job) = next.pop() {
        next.extend(
            snapshot.jobs.get(&job).into_iter().flat_map(|job| &job.after).filter(|other| seen.insert(**other)),
        );
    }
    seen.contains(&id)
}

/// It takes the guests out again. In the snapshot, all their tasks wait as if admission had accepted them.
pub fn dismiss(
    jobs: &mut Registry,
    snapshot: Option<Snapshot>,
    sizes: &TypeSizes,
    now: Millis,
) -> Result<(Snapshot, Vec<Guest>), String> {
    let (taken, mut guests) = (jobs.take_guests(), Vec::new());
    let mut snapshot = snapshot.ok_or("the controller has only just started")?;
    let awaited = Vec::from_iter(taken.iter().map(|guest| predecessors(guest, &taken, jobs)));
    for (mut job, (after, remarks)) in taken.into_iter().zip(awaited) {
        let (facts, id) = (job.facts(), job.facts().job.id());
        stand_in(&job, jobs, &mut snapshot);
        let Some(planned) = snapshot.jobs.get_mut(&id) else { continue };
        planned.groups = facts.tasks.list().groups().clone();
        planned.waiting = Waiting::all(&planned.groups);
        planned.deadline = facts.job.spec().due(planned.deadline, now);
        (planned.start_limit, planned.awaits_proof, planned.after) = (None, false, after);
        if awaits_itself(id, &snapshot) {
            return Err(format!("the job {} comes after itself, by way of the jobs that it comes after", job.name()));
        }
        let ruled_out = sizes.ruled_out(facts.demand, facts.placement);
        job.pack(&mut snapshot, now);
        let batches = job.facts().batches;
        let pod_sizes = batches.map(|batches| batches.sizes().to_vec()).unwrap_or_default();
        guests.push(Guest {
            id,
            ruled_out,
            remarks,
            pod_sizes,
            mean_pod_size: batches.map_or(1.0, Batches::mean_size),
        });
    }
    Ok((snapshot, guests))
}

/// It finds a job for which another deadline could make a difference.
pub fn named(jobs: &Registry, namespace: &str, name: &str, snapshot: &Snapshot) -> Result<Guest, String> {
    let (id, job) =
        unfinished(jobs, namespace, name).ok_or_else(|| format!("{namespace} has no unfinished job named {name}"))?;
    let [waiting, ..] = job.counts();
    match snapshot.jobs.get(&id) {
        Some(planned) if planned.start_limit.is_none() && (waiting == 0 || planned.waiting_tasks() > 0) => {
            Ok(Guest { id, ..Guest::default() })
        }
        _ => Err(format!("{name} can start no task now, whatever its deadline; burstline status says why")),
    }
}
