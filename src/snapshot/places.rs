//! Every place that a task might run, and the room that each has for the jobs at hand.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use super::nodes::{SeenNode, SeenVm};
use super::type_sizes::TypeSizes;
use super::vm_types::VmTypes;
use super::workloads::Workloads;
use crate::api::placement::Site;
use crate::api::quantity::{Amounts, Layout};
use crate::planner::{Millis, Resources};
use crate::policy::{Host, HostId, Placement, Snapshot, TaskSet};

const ONE_CPU: i64 = 1000;

/// What each of a job's tasks asks for.
pub struct Request<'a> {
    pub namespace: &'a str,
    pub amounts: &'a Amounts,
    /// It is planned at one CPU, but the scheduler would put it on a node with less.
    pub asks_for_no_cpu: bool,
    pub placement: Arc<Placement>,
    /// Its pods evict those of a priority below this. None for a job that neither has nor wants pods.
    pub preempts_below: Option<i32>,
}

pub struct Places<'a> {
    /// Own or rented.
    nodes: Vec<SeenNode<'a>>,
    vms: Vec<SeenVm<'a>>,
    types: VmTypes<'a>,
    workloads: &'a Workloads,
}

/// Gives one CPU to each own node that has less, if a job which asks for none may use it. Returns what each really has,
/// since that would mislead the other jobs.
fn round_up_cpus(hosts: &mut BTreeMap<HostId, Host>, requests: &[Request]) -> Vec<(HostId, i64)> {
    let modest =
        Vec::from_iter(requests.iter().filter(|request| request.asks_for_no_cpu && request.preempts_below.is_some()));
    let is_wanted = |id: &HostId| modest.iter().any(|request| !request.placement.barred_hosts.contains(id));
    let is_short = |host: &Host| host.is_usable() && !host.capacity.is_zero() && host.capacity.milli_cpus() < ONE_CPU;
    let short = hosts.iter_mut().filter(|(id, host)| is_short(host) && is_wanted(id));
    short.map(|(id, host)| (*id, std::mem::replace(&mut host.capacity.0[0], ONE_CPU))).collect()
}

impl<'a> Places<'a> {
    pub fn new(nodes: Vec<SeenNode<'a>>, vms: Vec<SeenVm<'a>>, types: VmTypes<'a>, workloads: &'a Workloads) -> Self {
        Self { nodes, vms, types, workloads }
    }

    /// For working out placements. A node that takes no pods is among them, since those that it has are neighbours.
    pub fn sites(&self) -> Vec<Site<'a>> {
        let own = self.own_nodes().map(|node| Site::own(node.id, node.view).off_limits_if(node.is_off_limits));
        let staying = self.vms.iter().filter(|vm| !vm.is_leaving);
        let vms = staying.map(|vm| Site::vm(vm.id, vm.terms, vm.node.filter(|_| vm.is_ready).map(|node| node.view)));
        own.chain(vms).chain(self.types.sites()).collect()
    }

    pub fn type_sizes(&self) -> TypeSizes {
        self.types.sizes()
    }

    /// By their nodes' names.
    pub fn host_ids(&self) -> HashMap<&'a str, HostId> {
        let name = |node: &SeenNode<'a>| node.view.name.as_str();
        let rented = self.vms.iter().filter_map(|vm| Some((name(&vm.node?), vm.id)));
        self.own_hosts().map(|node| (name(node), node.id)).chain(rented).collect()
    }

    /// Sets the hosts and the offers, and answers each request in turn. The caller adds runs, and each VM's rent.
    /// A placement gains a limit for each resource that the demand has no position for.
    pub fn fill(&self, snapshot: &mut Snapshot, requests: &[Request], now: Millis) -> Vec<TaskSet> {
        let is_offered = |resource: &str| {
            self.nodes.iter().any(|node| node.view.allocatable.contains_key(resource)) || self.types.have(resource)
        };
        let layout = Layout::for_jobs(requests.iter().map(|request| (request.namespace, request.amounts)), is_offered);
        let mut preemptors = Vec::from_iter(requests.iter().filter(|request| request.preempts_below.is_some()));
        preemptors.sort_by_key(|request| request.preempts_below);
        let room = |layout: &Layout| (self.hosts(&preemptors, layout), self.types.offers(layout, now));
        (snapshot.hosts, snapshot.offers) = room(&layout);
        let rounded = round_up_cpus(&mut snapshot.hosts, requests);

        let (mut fits, mut stocks) = (Vec::with_capacity(requests.len()), BTreeMap::new());
        for request in requests {
            let mut placement = request.placement.clone();
            for (name, each) in layout.beyond(request.amounts).filter(|(name, _)| is_offered(name)) {
                let stock = stocks.entry(name).or_insert_with(|| {
                    let (hosts, offers) = room(&Layout::of_only(name));
                    Snapshot { hosts, offers, ..Snapshot::default() }
                });
                Arc::make_mut(&mut placement).limit_by_resource(name, each, stock);
            }
            let demand = layout.demand(request.amounts, is_offered);
            let each = demand.milli_cpus().max(1);
            for (host, _) in rounded.iter().filter(|(_, has)| !request.asks_for_no_cpu && has / each < ONE_CPU / each) {
                Arc::make_mut(&mut placement).barred_hosts.insert(*host);
            }
            fits.push(TaskSet { demand, placement });
        }
        fits
    }

    fn own_nodes(&self) -> impl Iterator<Item = &SeenNode<'a>> {
        self.nodes.iter().filter(|node| node.view.is_own())
    }

    /// A VM's Node may join before it is marked as rented, and must not count twice.
    fn own_hosts(&self) -> impl Iterator<Item = &SeenNode<'a>> {
        let rented: HashSet<HostId> = self.vms.iter().filter_map(|vm| Some(vm.node?.id)).collect();
        self.own_nodes().filter(move |node| !rented.contains(&node.id))
    }

    /// `preemptors` are in the order of their priorities.
    fn hosts(&self, preemptors: &[&Request], layout: &Layout) -> BTreeMap<HostId, Host> {
        let own = self.own_hosts().map(|node| {
            // The scheduler evicts the lowest priorities first, so below every job's, it never picks a task.
            let lowest = preemptors.iter().find(|request| !request.placement.barred_hosts.contains(&node.id));
            (node.id, self.host_on(node, lowest.and_then(|request| request.preempts_below).unwrap_or(i32::MIN), layout))
        });
        own.chain(self.vms.iter().map(|vm| (vm.id, self.rented_host(vm, layout)))).collect()
    }

    /// A node that takes no new pods stays, with no room, for the sake of those that it has.
    fn host_on(&self, node: &SeenNode, preempts_below: i32, layout: &Layout) -> Host {
        let host = self.workloads.host_on(node.view, node.speed, preempts_below, layout);
        if node.takes_pods() {
            host
        } else if node.silent_since.is_some() && (SeenNode { is_ready: true, ..*node }).takes_pods() {
            Host { open: false, silent_since: node.silent_since, ..host }
        } else {
            Host { capacity: Resources::default(), preemptible: Resources::default(), ..host }
        }
    }

    fn rented_host(&self, vm: &SeenVm, layout: &Layout) -> Host {
        let capacity = if vm.is_ready {
            let room = |node: SeenNode| {
                let kept = self.types.kept_for_daemons(node.view, self.workloads.daemons_on(&node.view.name), layout);
                self.host_on(&node, i32::MIN, layout).capacity.combine(&kept, |has, kept| (has - kept).max(0))
            };
            vm.node.map(room).unwrap_or_default()
        } else {
            self.types.expected_capacity(vm.terms, layout)
        };
        let silent_since = vm.node.filter(|_| vm.is_ready).and_then(|node| node.silent_since);
        let (speed, open) = (vm.terms.spec.speed, vm.is_ready && silent_since.is_none());
        Host { capacity, preemptible: Resources::default(), speed, open, silent_since, runs: Vec::new(), vm: None }
    }
}
