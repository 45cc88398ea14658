//! The pods that a tool has yet to show, as an earlier run of the workflow foretells them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::cohort::Cohort;
use super::outline;
use crate::api::quantity::Amounts;
use crate::api::run::{RunSpec, StepRecord};
use crate::controller::jobs::any_job::{Circumstances, Plannable};
use crate::planner::{Millis, Resources};
use crate::policy::{self, Groups, Histogram, Hope, JobId, Limit, Placement, Run, Scope, TaskSet, Waiting, Workload};
use crate::snapshot::Request;

/// A time that an earlier run has measured is believed as much as so many tasks of the job's own.
const TRUST: f64 = 8.0;

/// The policy is shown this as a job that comes after others. So nothing starts or is rented for it, but the pods
/// before it are due early enough to leave it time.
pub struct Hidden {
    /// It has an empty set, which each snapshot replaces.
    job: policy::Job,
    requests: Amounts,
    placement: Arc<Placement>,
}

fn place(step: &StepRecord, like: &Cohort, limit: Option<Limit>) -> Placement {
    // A step that asks for another kind of resource, such as a GPU, is likely to have other rules too.
    let is_alike = step.requests.keys().all(|name| like.shape().demand().contains_key(name));
    let rules = if is_alike { Placement::clone(like.shape().placement()) } else { Placement::default() };
    Placement { limits: limit.into_iter().collect(), ..rules }
}

impl Hidden {
    fn new(
        step: &StepRecord,
        pods: u32,
        earlier: &RunSpec,
        like: &Cohort,
        after: Vec<JobId>,
        handover: Millis,
    ) -> Self {
        let set = TaskSet { demand: Resources::default(), placement: Arc::default() };
        let like_job = like.as_job(set, 0);
        let groups = Groups::new([(pods, Some((step.runtime + earlier.lag).max(1)))].into_iter());
        let (mut errors, namespace) = (Histogram::default(), like_job.workload.namespace.clone());
        errors.add(0.0, TRUST);
        let name = format!("the limit of {namespace}/{} on the pods of {}", earlier.key, step.name);
        let limit = (pods > earlier.most_at_once)
            .then(|| Limit { most: earlier.most_at_once.max(1).into(), ..Limit::one_in(Scope::Cluster, name.clone()) });
        let job = policy::Job {
            handover,
            workload: Workload::new(namespace, Some(&name), "", None),
            waiting: Waiting::all(&groups),
            groups,
            hope: Hope::Possible,
            start_limit: None,
            is_paused: false,
            awaits_proof: false,
            most_vms: None,
            after,
            errors,
            ..like_job
        };
        Self { job, requests: step.requests.clone(), placement: Arc::new(place(step, like, limit)) }
    }

    pub fn pods(&self) -> u32 {
        self.job.waiting_tasks()
    }
}

/// A step follows each step that had ended when its last pod came, and its own pods that are there now. One that
/// follows nothing live is about to come or is left out this time. Each step's ID is `first_id` plus its position.
pub fn foretell(
    earlier: &RunSpec,
    run: &RunSpec,
    cohorts: &BTreeMap<JobId, Cohort>,
    first_id: JobId,
    handover: Millis,
) -> BTreeMap<JobId, Hidden> {
    let mut live: BTreeMap<&str, (u32, Vec<JobId>)> = BTreeMap::new();
    for cohort in cohorts.values() {
        let (pods, ids) = live.entry(cohort.step()).or_default();
        *pods += cohort.live();
        ids.push(cohort.id());
    }
    let mut steps = Vec::from_iter(earlier.steps.iter().zip(first_id..));
    steps.sort_by_key(|(step, _)| (step.last_end, step.last_arrival));
    let mut hidden = BTreeMap::new();
    for (at, &(step, id)) in steps.iter().enumerate() {
        let done = outline::step(run, &step.name).map_or(0, |so_far| so_far.succeeded);
        let pods = step.succeeded.saturating_sub(done).saturating_sub(live.get(&*step.name).map_or(0, |it| it.0));
        let before = || steps[..at].iter().filter(|(other, _)| other.last_end <= step.last_arrival);
        let names = before().map(|(other, _)| &other.name).chain([&step.name]);
        let mut after = Vec::from_iter(names.filter_map(|name| live.get(&**name)).flat_map(|(_, ids)| ids).copied());
        let like = after.first().and_then(|id| cohorts.get(id)).or(cohorts.values().next());
        after.extend(before().map(|(_, id)| id).filter(|id| hidden.contains_key(*id)));
        if let Some(like) = like.filter(|_| pods > 0 && !after.is_empty()) {
            hidden.insert(id, Hidden::new(step, pods, earlier, like, after, handover));
        }
    }
    hidden
}

impl Plannable for Hidden {
    fn request(&self) -> Request<'_> {
        Request {
            namespace: &self.job.workload.namespace,
            amounts: &self.requests,
            asks_for_no_cpu: false,
            placement: self.placement.clone(),
            preempts_below: None,
        }
    }

    fn runs(&self, _: Resources, _: Millis) -> Vec<(&str, Run)> {
        Vec::new()
    }

    fn for_policy(&self, set: TaskSet, _: &dyn Circumstances, _: Millis) -> policy::Job {
        policy::Job { sets: vec![set], ..self.job.clone() }
    }
}
