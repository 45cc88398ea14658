//! Keeps each job's placement up to date.

use std::cell::LazyCell;
use std::sync::Arc;

use super::any_job::AnyJob;
use super::gate::Exclusions;
use super::job::Job;
use super::registry::Registry;
use super::runs::{Cohort, Runs};
use super::shape::Basis;
use super::status::Facts;
use crate::api::placement::{Neighbour, Surroundings};
use crate::api::profile::TaskProfile;
use crate::controller::cluster::Cluster;
use crate::policy::{HostId, JobId, Limit, Placement, Scope};
use crate::snapshot::Placer;

/// Jobs may know this much of own nodes, VMs and their types.
pub trait HostsView {
    /// It changes whenever a placement may have, for a job that does not mind its neighbours.
    fn revision(&self) -> u64;

    fn surroundings(&self) -> Surroundings<'_>;

    fn host_of(&self, node: &str) -> Option<HostId>;

    /// They come in the order of the offers.
    fn type_names(&self) -> impl Iterator<Item = &str>;

    /// It says of each type, in that order, whether the cloud may take its VMs back.
    fn are_interruptible(&self) -> impl Iterator<Item = bool>;
}

fn as_neighbours(job: &Job) -> impl Iterator<Item = Neighbour<'_>> {
    let (pod, task) = (&job.shape().profile().pod, Some(&**job.shape().profile()));
    job.facts().pods.live().map(move |(_, known)| Neighbour { pod, node: known.place(), task, has_ended: false })
}

fn pinned_neighbours(cohort: &Cohort) -> impl Iterator<Item = Neighbour<'_>> {
    let (pod, task) = (&cohort.shape().profile().pod, Some(&**cohort.shape().profile()));
    cohort.pinned().map(move |known| Neighbour { pod, node: Some(known.node()), task, has_ended: false })
}

/// A tool may fail its whole run for one lost pod, so spot types come last.
fn prefer_firm_types(placement: &mut Arc<Placement>, hosts: &impl HostsView) {
    let allowed = hosts.are_interruptible().zip(0..).filter(|(_, at)| !placement.barred_types.contains(at));
    let (spot, firm): (Vec<_>, Vec<_>) = allowed.partition(|(is_interruptible, _)| *is_interruptible);
    if !spot.is_empty() && !firm.is_empty() && placement.preferred_types.is_empty() {
        let placement = Arc::make_mut(placement);
        [placement.fallback_types, placement.preferred_types] =
            [spot, firm].map(|types| types.iter().map(|it| it.1).collect());
    }
}

/// It adds what experience has shown to what the rules say.
fn narrow(placement: &mut Placement, exclusions: &Exclusions, cluster: &Cluster, hosts: &impl HostsView) {
    let own = cluster.nodes().take_while(|_| exclusions.own_nodes).filter(|node| node.is_own()).map(|node| node.id);
    placement.barred_hosts.extend(own.chain(exclusions.nodes.iter().filter_map(|node| hosts.host_of(node))));
    let avoided =
        hosts.type_names().zip(0..).filter(|(name, _)| exclusions.types.iter().any(|avoided| avoided == name));
    for (_, position) in avoided {
        placement.barred_types.insert(position);
        placement.type_causes.entry(position).or_insert_with(|| "the job's pods have not run well on it".into());
    }
}

/// It works out where each job may run, for those whose answer may have changed.
pub fn place(jobs: &mut Registry, runs: &mut Runs, cluster: &Cluster, hosts: &impl HostsView) {
    for (id, placement, basis) in new_placements(jobs, runs, cluster, hosts) {
        match runs.cohort_mut(id) {
            Some(cohort) => _ = cohort.shape_mut().place(placement, basis),
            None => jobs.revise(id, |job| job.shape_mut().place(placement, basis)),
        }
    }
}

/// Each comes with its basis, unless it depends on pods that come and go.
fn new_placements(
    jobs: &Registry,
    runs: &Runs,
    cluster: &Cluster,
    hosts: &impl HostsView,
) -> Vec<(JobId, Arc<Placement>, Option<Basis>)> {
    let (revision, around) = (hosts.revision(), LazyCell::new(|| hosts.surroundings()));
    let current = || jobs.current().map(|(_, job)| job);
    let everyone = || {
        cluster
            .workloads()
            .neighbours()
            .chain(jobs.awake().flat_map(as_neighbours))
            .chain(runs.cohorts().flat_map(pinned_neighbours))
    };
    let cohorts = || runs.cohorts().map(|cohort| &cohort.shape().profile().pod);
    let namespaces =
        || current().filter(|job| !job.has_ended()).map(Job::namespace).chain(cohorts().map(|pod| &*pod.namespace));
    let is_wary = |job: &&Job| !job.shape().profile().pod.anti_affinity.is_empty() && job.has_live_pods();
    let wary: Vec<_> = jobs
        .awake()
        .filter(is_wary)
        .map(|job| &job.shape().profile().pod)
        .chain(cohorts().filter(|pod| !pod.anti_affinity.is_empty()))
        .collect();
    let is_fluid =
        |task: &TaskProfile| task.minds_neighbours() || wary.iter().any(|other| around.repels(other, &task.pod));
    let revision_in = |namespace: &str| revision + cluster.quota_revision(namespace).unwrap_or(0);
    let finish = |id: JobId, mut placement: Arc<Placement>, basis: Basis, is_fluid: bool| {
        if basis.exclusions != Exclusions::default() {
            narrow(Arc::make_mut(&mut placement), &basis.exclusions, cluster, hosts);
        }
        (id, placement, (!is_fluid).then_some(basis))
    };
    let (mut placements, mut placer) = (Vec::new(), None);
    for (id, job) in jobs.current().filter(|(_, job)| !job.has_ended()) {
        let (profile, Facts { job: submission, tasks, gate, .. }) = (job.shape().profile(), job.facts());
        let is_fluid = is_fluid(profile);
        let basis = Basis {
            revision: revision_in(job.namespace()),
            profile: profile.clone(),
            most_at_once: submission.spec().max_parallel.filter(|most| *most < tasks.list().total()),
            exclusions: gate.exclusions(),
        };
        if !is_fluid && job.shape().is_placed_on(&basis) {
            continue;
        }
        let placer = placer.get_or_insert_with(|| Placer::new(&around, namespaces(), everyone));
        let mut placement = placer.place(profile, submission.spec().parallel_limit(job.namespace(), job.name()));
        if basis.exclusions.is_on_trial {
            let name = format!("the trial of {}/{}", job.namespace(), job.name());
            Arc::make_mut(&mut placement).limits.push(Limit::one_in(Scope::Cluster, name));
        }
        placements.push(finish(id, placement, basis, is_fluid));
    }
    for cohort in runs.cohorts() {
        let (profile, exclusions) = (cohort.shape().profile(), cohort.exclusions());
        let (is_fluid, revision) = (is_fluid(profile), revision_in(&profile.pod.namespace));
        let basis = Basis { revision, profile: profile.clone(), most_at_once: None, exclusions };
        if is_fluid || !cohort.shape().is_placed_on(&basis) {
            let mut placement =
                placer.get_or_insert_with(|| Placer::new(&around, namespaces(), everyone)).place(profile, None);
            prefer_firm_types(&mut placement, hosts);
            placements.push(finish(cohort.id(), placement, basis, is_fluid));
        }
    }
    placements
}
