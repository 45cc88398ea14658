//! Keeps each job's placement up to date.

use std::cell::LazyCell;
use std::sync::Arc;

use super::Jobs;
use super::job::{Basis, Job};
use crate::api::placement::{Neighbour, Surroundings};
use crate::controller::cluster::Cluster;
use crate::policy::{HostId, JobId, Limit, Placement, Scope};
use crate::snapshot::Placer;

/// What jobs may know of own nodes, VMs and their types.
pub trait HostsView {
    /// Changes whenever a placement may have, for a job that does not mind its neighbours.
    fn revision(&self) -> u64;

    fn surroundings(&self) -> Surroundings<'_>;

    fn host_of(&self, node: &str) -> Option<HostId>;

    /// In the order of the offers.
    fn type_names(&self) -> impl Iterator<Item = &str>;
}

impl Job {
    fn tasks_as_neighbours(&self) -> impl Iterator<Item = Neighbour<'_>> {
        let (pod, task) = (&self.profile.pod, Some(&*self.profile));
        self.live_pods().map(move |(_, known)| Neighbour { pod, node: known.place(), task, has_ended: false })
    }

    /// Adds what experience has shown to what the rules say.
    fn narrow(&self, placement: &mut Arc<Placement>, cluster: &Cluster, hosts: &impl HostsView) {
        if self.blockers.on_trial.is_some() {
            let name = format!("the trial of {}/{}", self.namespace, self.name);
            Arc::make_mut(placement).limits.push(Limit::one_in(Scope::Cluster, name));
        }
        if self.blockers.avoids_own_nodes() {
            Arc::make_mut(placement)
                .barred_hosts
                .extend(cluster.nodes().filter(|node| node.is_own()).map(|node| node.id));
        }
        for node in self.blockers.avoided_nodes() {
            Arc::make_mut(placement).barred_hosts.extend(hosts.host_of(node));
        }
        for (position, _) in hosts.type_names().enumerate().filter(|(_, name)| self.blockers.avoids_type(name)) {
            Arc::make_mut(placement).barred_types.insert(position);
        }
    }
}

impl Jobs {
    /// Works out where each job may run, for those whose answer may have changed.
    pub fn place(&mut self, cluster: &Cluster, hosts: &impl HostsView) {
        for (id, placement, basis) in self.new_placements(cluster, hosts) {
            self.by_id.entry(id).and_modify(|job| {
                job.placed_on = basis;
                if job.placement != placement {
                    job.placement = placement;
                }
            });
        }
    }

    /// Each with its basis, unless it depends on pods that come and go.
    fn new_placements(&self, cluster: &Cluster, hosts: &impl HostsView) -> Vec<(JobId, Arc<Placement>, Option<Basis>)> {
        let (revision, around) = (hosts.revision(), LazyCell::new(|| hosts.surroundings()));
        let everyone = || cluster.workloads().neighbours().chain(self.iter().flat_map(Job::tasks_as_neighbours));
        let namespaces = || self.iter().filter(|job| !job.has_ended()).map(|job| job.namespace.as_str());
        let wary: Vec<&Job> = self
            .iter()
            .filter(|job| !job.profile.pod.anti_affinity.is_empty() && job.live_pods().next().is_some())
            .collect();
        let (mut placements, mut placer) = (Vec::new(), None);
        for (id, job) in self.by_id.iter().filter(|(_, job)| !job.has_ended()) {
            let (profile, minds) = (&job.profile, job.profile.minds_neighbours());
            let is_fluid = minds || wary.iter().any(|other| around.repels(&other.profile.pod, &profile.pod));
            let basis = Some(Basis {
                revision: revision + cluster.quota_revision(&job.namespace).unwrap_or(0),
                profile: profile.clone(),
                most_at_once: job.spec.max_parallel.filter(|most| *most < job.total()),
                exclusions: job.blockers.exclusions(),
            });
            if !is_fluid && job.placed_on == basis {
                continue;
            }
            let placer = placer.get_or_insert_with(|| Placer::new(&around, namespaces(), everyone));
            let mut placement = placer.place(profile, job.spec.parallel_limit(&job.namespace, &job.name));
            job.narrow(&mut placement, cluster, hosts);
            placements.push((*id, placement, basis.filter(|_| !is_fluid)));
        }
        placements
    }
}
