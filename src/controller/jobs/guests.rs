//! Jobs that are only being quoted. They are among the others while one snapshot is taken, and are never reviewed.

use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use kube::api::ObjectMeta;

use super::LauncherImage;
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

/// It takes the guests out again. In the snapshot, all their tasks wait as if admission had accepted them, and each
/// stands in for the job of its name.
pub fn dismiss(jobs: &mut Registry, mut snapshot: Option<&mut Snapshot>, sizes: &TypeSizes, now: Millis) -> Vec<Guest> {
    let guests = jobs.take_guests();
    let admitted = |mut job: Job| {
        let (snapshot, facts) = (snapshot.as_deref_mut()?, job.facts());
        let id = facts.job.id();
        if let Some((namesake, _)) = unfinished(jobs, job.namespace(), job.name()) {
            snapshot.jobs.remove(&namesake);
            snapshot.hosts.values_mut().for_each(|host| host.runs.retain(|run| run.job != namesake));
        }
        let planned = snapshot.jobs.get_mut(&id)?;
        planned.groups = facts.tasks.list().groups().clone();
        planned.waiting = Waiting::all(&planned.groups);
        planned.deadline = facts.job.spec().due(planned.deadline, now);
        (planned.start_limit, planned.awaits_proof) = (None, false);
        let ruled_out = sizes.ruled_out(facts.demand, facts.placement);
        job.pack(snapshot, now);
        let batches = job.facts().batches;
        let pod_sizes = batches.map(|batches| batches.sizes().to_vec()).unwrap_or_default();
        Some(Guest { id, ruled_out, pod_sizes, mean_pod_size: batches.map_or(1.0, Batches::mean_size) })
    };
    guests.into_iter().filter_map(admitted).collect()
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
