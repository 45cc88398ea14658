//! What the policy is told of the cluster, with the controller's own unfinished writes counted as done.

use std::collections::{BTreeMap, HashMap};

use super::budgets::Budgets;
use super::catalog::Catalog;
use super::cluster::{Cluster, KnownNode};
use super::jobs::{Circumstances, HostsView, Jobs};
use super::vms::{Vm, Vms};
use crate::api::burst_vm::Charge;
use crate::api::placement::Surroundings;
use crate::planner::Millis;
use crate::policy::{HostId, JobId, Snapshot};
use crate::snapshot::{Places, SeenType, SeenVm, VmTypes};

/// Every place that a task might run: own nodes, VMs, and types to rent.
pub struct Hosts<'a> {
    pub cluster: &'a Cluster,
    pub catalog: &'a Catalog,
    pub vms: &'a Vms,
}

struct Around<'a> {
    cluster: &'a Cluster,
    unstored: HashMap<&'a str, f64>,
}

impl Circumstances for Around<'_> {
    fn unstored_cost(&self, job: &str) -> f64 {
        self.unstored.get(job).copied().unwrap_or(0.0)
    }

    fn is_preemptible(&self, namespace: &str) -> bool {
        self.cluster.is_preemptible(namespace)
    }
}

impl<'a> Hosts<'a> {
    /// It adds the offers, the hosts, the jobs and the budgets.
    pub fn fill(&self, mut snapshot: Snapshot, jobs: &mut Jobs, budgets: &Budgets, now: Millis) -> Snapshot {
        jobs.place(self.cluster, self);
        let (places, requests) = (self.places(), Vec::from_iter(jobs.to_plan().map(|(_, job)| job.request())));
        let fits = places.fill(&mut snapshot, &requests, now);
        let payers = self.add_rents(&mut snapshot, jobs);
        let (ids, around) = (places.host_ids(), Around { cluster: self.cluster, unstored: self.vms.unstored_costs() });
        for ((id, job), fit) in jobs.to_plan().zip(fits) {
            for (node, run) in job.runs(fit.demand, now) {
                if let Some(host) = ids.get(node).and_then(|host| snapshot.hosts.get_mut(host)) {
                    host.runs.push(run);
                }
            }
            snapshot.jobs.insert(id, job.for_policy(fit, &around, now));
        }
        snapshot.weights = self.cluster.weights().clone();
        budgets.fill(&mut snapshot, payers.into_iter());
        jobs.share_caps(&mut snapshot, &around);
        snapshot
    }

    /// It returns the name and the speed of a host's node.
    pub fn node_of(&self, host: HostId) -> Option<(&'a str, f64)> {
        let rented = self.vms.get(host).and_then(|vm| Some((vm.node_name()?, vm.terms().spec.speed)));
        let own = || self.cluster.nodes().find(|node| node.id == host).map(|node| (&*node.view.name, node.speed));
        rented.or_else(own)
    }

    /// An own node has its own name, and a VM its type's.
    pub fn names(&self) -> BTreeMap<HostId, String> {
        let rented = self.vms.iter().map(|vm| (vm.id(), vm.terms().name.clone()));
        self.cluster.nodes().map(|node| (node.id, node.view.name.clone())).chain(rented).collect()
    }

    pub fn types(&self) -> VmTypes<'a> {
        let types = self.catalog.offered().map(|(vm_type, terms)| SeenType { terms, status: vm_type.status() });
        VmTypes::new(types, self.cluster.daemon_sets())
    }

    fn places(&self) -> Places<'a> {
        let vms = self.vms.iter().filter(|vm| !vm.is_released()).map(|vm| SeenVm {
            id: vm.id(),
            terms: vm.terms(),
            node: vm.node_name().and_then(|name| self.cluster.node(name)).map(KnownNode::seen),
            is_ready: vm.is_ready(),
            is_leaving: vm.is_leaving(),
        });

        Places::new(
            self.cluster.nodes().map(KnownNode::seen).collect(),
            vms.collect(),
            self.types(),
            self.cluster.workloads(),
        )
    }

    /// It gives each VM's host its bill. It returns the payers, with their namespaces.
    fn add_rents(&self, snapshot: &mut Snapshot, jobs: &Jobs) -> Vec<(JobId, &'a str)> {
        let positions: BTreeMap<&str, usize> = self.type_names().zip(0..).collect();
        let mut payers = Vec::new();
        for vm in self.vms.iter() {
            let Some(host) = snapshot.hosts.get_mut(&vm.id()) else { continue };
            let position = positions.get(vm.terms().name.as_str()).copied();
            let boot = position.map_or(vm.terms().boot, |position| snapshot.offers[position].terms.boot);
            // A payer whose job is gone gets an ID that no job has, and still counts against its budgets.
            let id_of = |payer: &'a Charge| {
                let id = jobs.payer_on(&payer.uid, vm.node_name()).unwrap_or(JobId::MAX - payers.len() as JobId);
                payers.push((id, payer.namespace.as_str()));
                id
            };
            host.vm = Some(vm.for_policy(position, boot, id_of));
        }
        payers
    }
}

impl HostsView for Hosts<'_> {
    fn revision(&self) -> u64 {
        self.cluster.revision() + self.catalog.revision() + self.vms.revision()
    }

    fn surroundings(&self) -> Surroundings<'_> {
        Surroundings {
            sites: self.places().sites(),
            namespaces: self
                .cluster
                .namespaces()
                .filter_map(|name| Some((name, self.cluster.labels_of(name)?)))
                .collect(),
            quotas: self.cluster.quotas().collect(),
            storage: self.cluster.storage(),
        }
    }

    fn host_of(&self, node: &str) -> Option<HostId> {
        let rented = self.vms.iter().find(|vm| vm.node_name() == Some(node)).map(Vm::id);
        rented.or(self.cluster.node(node).map(|node| node.id))
    }

    fn type_names(&self) -> impl Iterator<Item = &str> {
        self.catalog.offered().map(|(_, terms)| terms.name.as_str())
    }

    fn are_interruptible(&self) -> impl Iterator<Item = bool> {
        self.catalog.offered().map(|(_, terms)| terms.is_interruptible())
    }
}
