//! Keeps each job's placement up to date.

use std::cell::LazyCell;
use std::sync::Arc;

use super::gate::Exclusions;
use super::job::Job;
use super::registry::Registry;
use super::shape::Basis;
use super::status::Facts;
use crate::api::placement::{Neighbour, Surroundings};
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
}

fn as_neighbours(job: &Job) -> impl Iterator<Item = Neighbour<'_>> {
    let (pod, task) = (&job.shape().profile().pod, Some(&**job.shape().profile()));
    job.facts().pods.live().map(move |(_, known)| Neighbour { pod, node: known.place(), task, has_ended: false })
}

/// It adds what experience has shown to what the rules say.
fn narrow(placement: &mut Placement, job: &Job, exclusions: &Exclusions, cluster: &Cluster, hosts: &impl HostsView) {
    if exclusions.is_on_trial {
        let name = format!("the trial of {}/{}", job.namespace(), job.name());
        placement.limits.push(Limit::one_in(Scope::Cluster, name));
    }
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
pub fn place(jobs: &mut Registry, cluster: &Cluster, hosts: &impl HostsView) {
    for (id, placement, basis) in new_placements(jobs, cluster, hosts) {
        if let Some(job) = jobs.get_mut(id) {
            job.shape_mut().place(placement, basis);
        }
    }
}

/// Each comes with its basis, unless it depends on pods that come and go.
fn new_placements(
    jobs: &Registry,
    cluster: &Cluster,
    hosts: &impl HostsView,
) -> Vec<(JobId, Arc<Placement>, Option<Basis>)> {
    let (revision, around) = (hosts.revision(), LazyCell::new(|| hosts.surroundings()));
    let everyone = || cluster.workloads().neighbours().chain(jobs.jobs().flat_map(as_neighbours));
    let namespaces = || jobs.jobs().filter(|job| !job.has_ended()).map(Job::namespace);
    let is_wary = |job: &&Job| !job.shape().profile().pod.anti_affinity.is_empty() && job.has_live_pods();
    let wary: Vec<_> = jobs.jobs().filter(is_wary).map(|job| &job.shape().profile().pod).collect();
    let (mut placements, mut placer) = (Vec::new(), None);
    for (id, job) in jobs.iter().filter(|(_, job)| !job.has_ended()) {
        let (profile, Facts { job: submission, tasks, gate, .. }) = (job.shape().profile(), job.facts());
        let is_fluid = profile.minds_neighbours() || wary.iter().any(|other| around.repels(other, &profile.pod));
        let basis = Basis {
            revision: revision + cluster.quota_revision(job.namespace()).unwrap_or(0),
            profile: profile.clone(),
            most_at_once: submission.spec().max_parallel.filter(|most| *most < tasks.list().total()),
            exclusions: gate.exclusions(),
        };
        if !is_fluid && job.shape().is_placed_on(&basis) {
            continue;
        }
        let placer = placer.get_or_insert_with(|| Placer::new(&around, namespaces(), everyone));
        let mut placement = placer.place(profile, submission.spec().parallel_limit(job.namespace(), job.name()));
        if basis.exclusions != Exclusions::default() {
            narrow(Arc::make_mut(&mut placement), job, &basis.exclusions, cluster, hosts);
        }
        placements.push((id, placement, (!is_fluid).then_some(basis)));
    }
    placements
}
