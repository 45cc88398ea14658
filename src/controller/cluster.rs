//! The cluster's view: nodes, namespaces, other workloads, quotas, volumes, devices and the drain switch.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use k8s_openapi::api::core::v1::Namespace;
use k8s_openapi::api::storage::v1::StorageClass;
use kube::ResourceExt;
use tracing::warn;

use super::change::{Change, is_newer};
use super::devices::{DeviceChange, DeviceStock};
use super::pod::Pod;
use super::step::Step;
use crate::api::nodes::{Node, NodeView, marks_silence};
use crate::api::own_nodes::{OwnNodes, weight_of};
use crate::api::placement::quotas::Quota;
use crate::api::placement::volumes::{Claim, Storage, Volume};
use crate::api::preemption;
use crate::api::quantity::{Amounts, less};
use crate::api::selectors::Labels;
use crate::api::vm_type::Catalogued;
use crate::planner::{MINUTE, Millis, SECOND};
use crate::policy::HostId;
use crate::snapshot::{DaemonSet, Other, SeenNode, Workloads};

/// A kubelet that restarts is unready for a moment while its containers run on.
pub const NODE_GRACE: Millis = 15 * SECOND;
/// Kubernetes gives the pods of a silent node this long by default. No plan counts on its return after that.
pub const LONGEST_SILENCE: Millis = 5 * MINUTE;

/// Nodes and VMs are numbered from one series.
#[derive(Default)]
pub struct HostIds(HostId);

impl HostIds {
    /// This and all higher IDs are free.
    pub fn next(&self) -> HostId {
        self.0
    }

    pub fn take(&mut self) -> HostId {
        self.0 += 1;
        self.0 - 1
    }

    pub fn reserve(&mut self, id: HostId) {
        self.0 = self.0.max(id + 1);
    }
}

#[derive(Default)]
pub struct Cluster {
    /// The controller runs in this namespace.
    namespace: String,
    own_nodes: OwnNodes,
    /// It has warned of an autoscaler's node that counts as free.
    has_warned: bool,
    /// The key is the name.
    nodes: BTreeMap<String, KnownNode>,
    /// These nodes may be silent.
    silent: BTreeSet<String>,
    /// Each name has its UID and labels.
    namespaces: BTreeMap<String, (String, Labels)>,
    weights: BTreeMap<Arc<str>, f64>,
    /// All jobs of these namespaces give way.
    preemptible: HashSet<String>,
    daemon_sets: BTreeMap<String, DaemonSet>,
    workloads: Workloads,
    /// The key is the namespace and the name.
    quotas: BTreeMap<(String, String), Quota>,
    quota_revisions: BTreeMap<String, u64>,
    storage: Storage,
    devices: DeviceStock,
    revision: u64,
}

pub struct KnownNode {
    pub id: HostId,
    pub uid: String,
    pub version: Option<String>,
    pub view: NodeView,
    pub speed: f64,
    pub unready_since: Option<Millis>,
    /// It was ready before that, and may well be back soon.
    pub is_silent: bool,
    /// Burstline did not rent it, and `--own-nodes` leaves it out.
    pub is_off_limits: bool,
}

impl KnownNode {
    pub fn is_own(&self) -> bool {
        self.view.is_own()
    }

    pub fn seen(&self) -> SeenNode<'_> {
        let &Self { id, ref view, speed, is_off_limits, .. } = self;
        let silent_since = self.unready_since.filter(|_| self.is_silent);
        SeenNode { id, view, speed, is_ready: self.unready_since.is_none(), silent_since, is_off_limits }
    }

    /// It has been unready for too long to wait for.
    pub fn is_lost(&self, step: &mut Step) -> bool {
        self.unready_since.is_some_and(|since| step.is_due(since + NODE_GRACE))
    }
}

impl Cluster {
    pub fn new(namespace: &str, own_nodes: OwnNodes) -> Self {
        Self { namespace: namespace.into(), own_nodes, ..Self::default() }
    }

    pub fn own_nodes(&self) -> &OwnNodes {
        &self.own_nodes
    }

    /// Only the namespaces that state a weight have one.
    pub fn is_preemptible(&self, namespace: &str) -> bool {
        self.preemptible.contains(namespace)
    }

    pub fn weights(&self) -> &BTreeMap<Arc<str>, f64> {
        &self.weights
    }

    /// It grows whenever something changes that decides where a task may run.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn nodes(&self) -> impl Iterator<Item = &KnownNode> {
        self.nodes.values()
    }

    pub fn node(&self, name: &str) -> Option<&KnownNode> {
        self.nodes.get(name)
    }

    /// Each comes with the time at which it fell silent.
    pub fn silent_nodes(&self) -> impl Iterator<Item = (&str, Millis)> {
        let silent = self.silent.iter().filter_map(|name| self.nodes.get(name)).filter(|node| node.is_silent);
        silent.filter_map(|node| Some((node.view.name.as_str(), node.unready_since?)))
    }

    /// It gives nodes their devices, and gives up those that have been silent for too long.
    pub fn review(&mut self, step: &mut Step) {
        if self.devices.recount() {
            self.revision += 1;
            self.nodes.iter_mut().for_each(|(name, node)| node.view.set_devices(self.devices.on(name)));
        }
        self.silent.retain(|name| {
            self.nodes.get_mut(name).is_some_and(|node| {
                node.is_silent &= node.unready_since.is_some_and(|since| !step.is_due(since + LONGEST_SILENCE));
                node.is_silent
            })
        });
    }

    pub fn namespaces(&self) -> impl Iterator<Item = &str> {
        self.namespaces.keys().map(String::as_str)
    }

    pub fn labels_of(&self, namespace: &str) -> Option<&Labels> {
        self.namespaces.get(namespace).map(|(_, labels)| labels)
    }

    /// It names this install in the tags of its VMs. No other cluster shares kube-system's UID.
    pub fn install(&self) -> Option<String> {
        let (uid, _) = self.namespaces.get("kube-system")?;
        let name: String = uid
            .chars()
            .filter(char::is_ascii_alphanumeric)
            .take(12)
            .chain(['-'])
            .chain(self.namespace.chars())
            .take(63)
            .collect();
        Some(name.trim_end_matches('-').to_owned())
    }

    pub fn workloads(&self) -> &Workloads {
        &self.workloads
    }

    pub fn daemon_sets(&self) -> impl Iterator<Item = &DaemonSet> {
        self.daemon_sets.values()
    }

    pub fn quotas(&self) -> impl Iterator<Item = &Quota> {
        self.quotas.values()
    }

    pub fn storage(&self) -> &Storage {
        &self.storage
    }

    /// It grows whenever other pods take more or less of the namespace's quotas. One with no quota has none.
    pub fn quota_revision(&self, namespace: &str) -> Option<u64> {
        self.quota_revisions.get(namespace).copied()
    }

    pub fn set_other(&mut self, uid: &str, other: Option<Other>) {
        let known = self.workloads.get(uid);
        if known != other.as_ref() {
            for Other { pod, .. } in known.into_iter().chain(&other) {
                self.revision += u64::from(!pod.anti_affinity.is_empty());
                self.quota_revisions.get_mut(&pod.namespace).into_iter().for_each(|revision| *revision += 1);
            }
            self.workloads.set(uid, other);
        }
    }

    /// It returns what a Node has left once the pods that come with it are there.
    pub fn after_daemons(&self, node: &str, allocatable: Amounts) -> Amounts {
        less(allocatable, self.workloads.daemons_on(node).unwrap_or(&Amounts::new()))
    }

    /// It does the same for a VM that is not rented yet.
    pub fn expected_after_daemons(&self, vm_type: &Catalogued) -> Amounts {
        DaemonSet::left_by(self.daemon_sets(), vm_type)
    }

    /// It takes in the pods that are no job's tasks.
    pub fn observe_pod(&mut self, change: &Change<Pod>) {
        match change {
            Change::Applied(pod) => self.set_other(&pod.uid().unwrap_or_default(), Some(pod.as_other())),
            Change::Deleted { uid, .. } => self.set_other(uid, None),
            Change::Listed(_) => {
                let gone: Vec<String> = self.workloads.uids().filter(|uid| change.removes(uid)).cloned().collect();
                gone.iter().for_each(|uid| self.set_other(uid, None));
            }
        }
    }

    pub fn observe_quota(&mut self, change: Change<Quota>) {
        // Its status changes with every pod, and is not read.
        let name = |quota: &Quota| (quota.namespace().to_owned(), quota.name_any());
        let is_same = |quota: &Quota| self.quotas.get(&name(quota)).is_some_and(|known| known.has_terms_of(quota));
        let is_same = matches!(&change, Change::Applied(quota) if is_same(quota));
        change.apply_to(&mut self.quotas, name);
        if !is_same {
            // The sum of the two revisions must never repeat.
            self.revision += 1 + self.quota_revisions.values().sum::<u64>();
            self.quota_revisions = self.quotas.keys().map(|(namespace, _)| (namespace.clone(), 0)).collect();
        }
    }

    pub fn observe_claim(&mut self, change: Change<Claim>) {
        change.apply_to(&mut self.storage.claims, Claim::key);
    }

    pub fn observe_volume(&mut self, change: Change<Volume>) {
        change.apply_to(&mut self.storage.volumes, ResourceExt::name_any);
    }

    pub fn observe_storage_class(&mut self, change: Change<StorageClass>) {
        change.apply_to(&mut self.storage.classes, ResourceExt::name_any);
    }

    pub fn observe_devices(&mut self, change: DeviceChange) {
        self.devices.observe(change);
    }

    pub fn observe_node(&mut self, change: Change<Node>, ids: &mut HostIds, now: Millis) {
        let Change::Applied(node) = change else {
            self.revision += 1;
            return self.nodes.retain(|_, node| !change.removes(&node.uid));
        };
        let (name, uid, version) = (node.name_any(), node.uid().unwrap_or_default(), node.resource_version());
        if self.nodes.get(&name).is_some_and(|known| !is_newer(&version, &known.version)) {
            return;
        }
        let mut view = match node.view() {
            Ok(view) => view,
            Err(error) => return warn!(node = name, %error, "skipped a node"),
        };
        view.set_devices(self.devices.on(&name));
        let known = self.nodes.remove(&name).filter(|known| known.uid == uid);
        // The taints follow the condition by some seconds, both ways, and would rule the node out of every placement.
        let took_pods =
            |known: &KnownNode| known.unready_since.is_none() && !known.view.taints.iter().any(marks_silence);
        let was_there = known.as_ref().is_some_and(|known| known.is_silent || took_pods(known));
        let is_ready = view.is_ready == Some(true) && !(was_there && view.taints.iter().any(marks_silence));
        let is_silent = was_there && !is_ready;
        if is_silent {
            view.taints.retain(|taint| !marks_silence(taint));
            self.silent.insert(name.clone());
        }
        let is_same = known
            .as_ref()
            .is_some_and(|known| (&known.view.labels, &known.view.taints) == (&view.labels, &view.taints));
        self.revision += u64::from(!is_same);
        let speed = view.speed().unwrap_or_else(|error| {
            if !is_same {
                warn!(node = name, %error, "taking the node's speed as 1");
            }
            1.0
        });
        let unready_since = (!is_ready).then(|| known.as_ref().and_then(|known| known.unready_since).unwrap_or(now));
        let id = known.map_or_else(|| ids.take(), |known| known.id);
        let mut node = KnownNode { id, uid, version, view, speed, unready_since, is_silent, is_off_limits: false };
        node.is_off_limits = node.is_own() && !self.own_nodes.include(&node.view.labels);
        if let Some(warning) = self.own_nodes.warning(&node.view).filter(|_| node.is_own() && !self.has_warned) {
            warn!("{warning}");
            self.has_warned = true;
        }
        self.nodes.insert(name, node);
    }

    /// It takes in what a patch returned, unless the watch has reported the Node's deletion meanwhile.
    pub fn refresh_node(&mut self, node: Node, ids: &mut HostIds, now: Millis) {
        if self.nodes.contains_key(&node.name_any()) {
            self.observe_node(Change::Applied(node), ids, now);
        }
    }

    pub fn observe_namespace(&mut self, change: Change<Namespace>) {
        self.revision += 1;
        self.namespaces.retain(|_, (uid, _)| !change.removes(uid));
        self.weights.retain(|name, _| self.namespaces.contains_key(&**name));
        self.preemptible.retain(|name| self.namespaces.contains_key(name));
        if let Change::Applied(namespace) = change {
            let name: Arc<str> = namespace.name_any().into();
            let is_offered = preemption::is_offered_in(namespace.annotations())
                .inspect_err(|error| warn!(%name, %error, "taking the namespace as not preemptible"));
            self.preemptible.remove(&*name);
            self.preemptible.extend((is_offered == Ok(true)).then(|| namespace.name_any()));
            self.weights.remove(&name);
            let weight =
                weight_of(&namespace).inspect_err(|error| warn!(%name, %error, "taking the namespace's share as 1"));
            self.weights.extend(weight.ok().flatten().map(|weight| (name, weight)));
            self.namespaces
                .insert(namespace.name_any(), (namespace.uid().unwrap_or_default(), namespace.labels().clone()));
        }
    }

    pub fn observe_daemon_set(&mut self, change: Change<DaemonSet>) {
        self.daemon_sets.retain(|uid, _| !change.removes(uid));
        if let Change::Applied(set) = change {
            self.daemon_sets.insert(set.uid().unwrap_or_default(), set);
        }
    }
}
