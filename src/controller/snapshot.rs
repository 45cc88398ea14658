//! What the policy is told of the cluster, with the controller's own unfinished writes counted as done.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::cluster::KnownNode;
use super::jobs::Job;
use super::pass::Controller;
use super::vms::Vm;
use crate::api::burst_vm::Phase;
use crate::api::nodes::barred_types;
use crate::api::quantity::Layout;
use crate::api::selectors::{Labels, selects};
use crate::api::vm_type::Catalogued;
use crate::api::{VM_TYPE_LABEL, timestamp};
use crate::planner::{Millis, Resources};
use crate::policy::{self, Host, HostId, JobId, Offer, Placement, Snapshot, Verdict, assess, has_regained_hope};

impl Controller {
    pub fn snapshot(&mut self, now: Millis) -> Snapshot {
        let mut layout = Layout::default();
        let types =
            self.catalog.values().filter_map(|vm_type| vm_type.terms.as_ref().ok()).map(|terms| &terms.allocatable);
        let offered = self.cluster.nodes.values().map(|node| &node.view.allocatable).chain(types);
        let demands = self.jobs.admit_to(&mut layout, |name| offered.clone().any(|amounts| amounts.contains_key(name)));
        self.place_jobs();
        let mut snapshot = Snapshot {
            next_host: self.cluster.next_host,
            experience: self.accounting.ledger.experience,
            max_rent_per_hour: self.context.options.max_rent_per_hour,
            draining: self.draining.is_some(),
            ..Snapshot::default()
        };
        let mut wake = self.wake;
        for (vm_type, terms) in self.offered() {
            let mut offer = Offer { open: vm_type.is_open(now, &mut wake), ..terms.offer(&layout) };
            offer.terms.capacity = self.expected_capacity(terms, &layout);
            offer.terms.boot = vm_type.boot_time().unwrap_or(terms.boot);
            if vm_type.is_on_probation() {
                offer.terms.available = offer.terms.available.min(1);
            }
            snapshot.offers.push(offer);
        }
        self.wake = wake;
        let ids = self.add_hosts(&mut snapshot, &layout);
        let mut unstored: HashMap<&str, f64> = HashMap::new();
        for vm in self.vms.values().filter(|vm| vm.status.cost != vm.stored.cost) {
            vm.status.charges.iter().for_each(|charge| *unstored.entry(&charge.uid).or_default() += charge.cost);
            vm.stored.charges.iter().for_each(|charge| *unstored.entry(&charge.uid).or_default() -= charge.cost);
        }
        for (id, demand) in demands {
            let job = &self.jobs.by_id[&id];
            for (node, run) in job.runs(id, demand) {
                if let Some(host) = ids.get(node).and_then(|host| snapshot.hosts.get_mut(host)) {
                    host.runs.push(run);
                }
            }
            snapshot
                .jobs
                .insert(id, job.for_policy(demand, unstored.get(job.uid.as_str()).copied().unwrap_or(0.0), now));
        }
        self.judge(&mut snapshot, now);
        snapshot
    }

    /// Less the DaemonSets that will land there, and no more than such a Node has been seen to have.
    fn expected_capacity(&self, terms: &Catalogued, layout: &Layout) -> Resources {
        let mut expected = self.cluster.expected_after_daemons(terms);
        let vm_type = self.catalog.get(&terms.name).filter(|vm_type| vm_type.terms.as_ref() == Ok(terms));
        for (name, observed) in vm_type.map(|vm_type| vm_type.observed_allocatable()).unwrap_or_default() {
            expected.entry(name).and_modify(|amount| *amount = observed.min(*amount));
        }
        layout.vector(&expected)
    }

    /// Returns the hosts by their nodes' names.
    fn add_hosts<'a>(&'a self, snapshot: &mut Snapshot, layout: &Layout) -> HashMap<&'a str, HostId> {
        // A node that takes no new pods stays, with no room, for the sake of those that it has.
        let room = |node: &KnownNode| {
            let used = self.cluster.used_on(&node.view.name).map(|used| layout.vector(used)).unwrap_or_default();
            let is_open = node.unready_since.is_none() && !node.view.is_cordoned;
            if is_open {
                (layout.vector(&node.view.allocatable) - used).combine(&used, |left, _| left.max(0))
            } else {
                Resources::default()
            }
        };
        let positions: BTreeMap<&str, usize> =
            self.offered().enumerate().map(|(index, (_, terms))| (terms.name.as_str(), index)).collect();
        let mut ids = HashMap::new();
        for (id, vm) in self.vms.iter().filter(|(_, vm)| vm.status.phase != Phase::Released) {
            let node = vm.status.node_name.as_ref().and_then(|name| self.cluster.nodes.get(name));
            ids.extend(node.map(|node| (node.view.name.as_str(), *id)));
            let open = vm.status.phase == Phase::Ready;
            let capacity =
                if open { node.map(room).unwrap_or_default() } else { self.expected_capacity(&vm.terms, layout) };
            let vm_type = positions.get(vm.terms.name.as_str()).copied();
            let boot = vm_type.map_or(vm.terms.boot, |index| snapshot.offers[index].terms.boot);
            snapshot.hosts.insert(
                *id,
                Host {
                    capacity,
                    speed: vm.terms.spec.speed,
                    open,
                    runs: Vec::new(),
                    vm: Some(self.for_policy(vm, vm_type, boot)),
                },
            );
        }
        for (name, node) in self.cluster.nodes.iter().filter(|(_, node)| is_own(node)) {
            ids.entry(name).or_insert_with(|| {
                snapshot.hosts.insert(
                    node.id,
                    Host { capacity: room(node), speed: node.speed, open: true, runs: Vec::new(), vm: None },
                );
                node.id
            });
        }
        ids
    }

    fn for_policy(&self, vm: &Vm, vm_type: Option<usize>, boot: Millis) -> policy::Vm {
        let payers = vm.status.charges.iter().filter(|charge| charge.share > 0.0);
        policy::Vm {
            vm_type,
            billing: vm.terms.billing,
            launched: vm.launched(),
            boot,
            expires: vm.launched() + vm.terms.lifetime,
            interruptible: vm.terms.is_interruptible(),
            held_until: vm.held_until(),
            settled: vm.settled(),
            payers: payers.map(|charge| (self.jobs.id_of(&charge.uid).unwrap_or(JobId::MAX), charge.share)).collect(),
            leaving: vm.status.phase >= Phase::Releasing,
        }
    }

    /// Works out where each job may run, for those whose answer may have changed. Jobs with the same rules share it.
    fn place_jobs(&mut self) {
        let mut shared: Vec<(&Job, Arc<Placement>)> = Vec::new();
        let mut placed = Vec::new();
        for (id, job) in
            self.jobs.by_id.iter().filter(|(_, job)| job.ending.is_none() && job.placed_at != Some(self.cluster.epoch))
        {
            let known = shared.iter().find(|(other, _)| other.namespace == job.namespace && other.rules == job.rules);
            let mut placement = known.map(|(_, placement)| placement.clone()).unwrap_or_else(|| {
                let placement = Arc::new(self.placement(job));
                shared.push((job, placement.clone()));
                placement
            });
            for node in job.blockers.avoided_nodes() {
                let vm = self.vms.iter().find(|(_, vm)| vm.status.node_name.as_ref() == Some(node)).map(|(id, _)| *id);
                Arc::make_mut(&mut placement)
                    .barred_hosts
                    .extend(vm.or(self.cluster.nodes.get(node).map(|node| node.id)));
            }
            for (index, _) in self.offered().enumerate().filter(|(_, (_, terms))| job.blockers.avoids_type(&terms.name))
            {
                Arc::make_mut(&mut placement).barred_types.insert(index);
            }
            placed.push((*id, placement));
        }
        for (id, placement) in placed {
            self.jobs
                .by_id
                .entry(id)
                .and_modify(|job| (job.placement, job.placed_at) = (placement, Some(self.cluster.epoch)));
        }
    }

    fn placement(&self, job: &Job) -> Placement {
        let no_labels = Labels::new();
        let namespace = self.cluster.namespaces.get(&job.namespace).map_or(&no_labels, |(_, labels)| labels);
        let own = self
            .cluster
            .nodes
            .values()
            .filter(|node| is_own(node) && !node.view.admits(&job.rules))
            .map(|node| node.id);
        let is_barred = |vm: &Vm| {
            let node = vm
                .status
                .node_name
                .as_ref()
                .filter(|_| vm.status.phase == Phase::Ready)
                .and_then(|name| self.cluster.nodes.get(name));
            !selects(&vm.terms.spec.namespace_selector, namespace)
                || !vm.terms.admits(&job.rules)
                || node.is_some_and(|node| !node.view.admits(&job.rules))
        };
        let barred_hosts: BTreeSet<HostId> =
            own.chain(self.vms.iter().filter(|(_, vm)| is_barred(vm)).map(|(id, _)| *id)).collect();
        Placement {
            barred_hosts,
            barred_types: barred_types(self.offered().map(|(_, terms)| terms), &job.rules, namespace),
        }
    }

    /// A job is judged when it arrives and after each edit. A hopeless one is judged again as the cluster changes.
    fn judge(&mut self, snapshot: &mut Snapshot, now: Millis) {
        let mut verdicts = Vec::new();
        for (id, job) in snapshot.jobs.iter().filter(|(_, job)| job.waiting_tasks() > 0) {
            let tracked = &self.jobs.by_id[id];
            if tracked.record.judged_generation != tracked.generation {
                match assess(job, snapshot, if tracked.generation == Some(1) { job.submitted } else { now }) {
                    Verdict::Possible => verdicts.push((*id, None)),
                    Verdict::Hopeless { earliest_finish } => verdicts.push((*id, Some(earliest_finish))),
                    Verdict::NothingFits => {}
                }
            } else if job.hopeless.is_some() && has_regained_hope(*id, job, snapshot, now) {
                verdicts.push((*id, None));
            }
        }
        for (id, hopeless) in verdicts {
            snapshot.jobs.entry(id).and_modify(|job| job.hopeless = hopeless);
            self.jobs.by_id.entry(id).and_modify(|job| {
                (job.record.judged_generation, job.record.earliest_finish) = (job.generation, hopeless.map(timestamp));
                job.is_dirty = true;
            });
        }
    }
}

fn is_own(node: &KnownNode) -> bool {
    !node.view.is_rented() && !node.view.labels.contains_key(VM_TYPE_LABEL)
}
