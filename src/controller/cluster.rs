//! Nodes, namespaces and other workloads: what Burstline works around.

use std::collections::{BTreeMap, HashMap};

use k8s_openapi::api::core::v1::Namespace;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use serde::Deserialize;
use tracing::warn;

use super::now;
use super::pass::Controller;
use super::watches::Change;
use super::writer::is_newer;
use crate::api::needs::PodNeeds;
use crate::api::nodes::{Node, NodeView};
use crate::api::quantity::{Amounts, combine};
use crate::api::selectors::Labels;
use crate::api::vm_type::Catalogued;
use crate::planner::Millis;
use crate::policy::HostId;

#[derive(Default)]
pub struct Cluster {
    /// By name.
    pub nodes: BTreeMap<String, KnownNode>,
    /// UID and labels, by name.
    pub namespaces: BTreeMap<String, (String, Labels)>,
    daemon_sets: BTreeMap<String, DaemonSet>,
    /// Pods that are not tasks, by UID, and their requests summed by node.
    others: HashMap<String, Usage>,
    used: HashMap<String, Used>,
    /// Grows whenever something changes that decides where a task may run.
    pub epoch: u64,
    pub next_host: HostId,
}

pub struct KnownNode {
    pub id: HostId,
    pub uid: String,
    pub version: Option<String>,
    pub view: NodeView,
    pub speed: f64,
    pub unready_since: Option<Millis>,
}

pub struct Usage {
    pub node: String,
    pub requests: Amounts,
    pub is_daemon: bool,
}

#[derive(Default)]
struct Used {
    by_all: Amounts,
    by_daemons: Amounts,
}

#[derive(Clone, Debug, Deserialize, kube::Resource)]
#[resource(inherit = k8s_openapi::api::apps::v1::DaemonSet)]
pub struct DaemonSet {
    metadata: ObjectMeta,
    spec: DaemonSetSpec,
}

#[derive(Clone, Debug, Deserialize)]
struct DaemonSetSpec {
    template: Template,
}

#[derive(Clone, Debug, Deserialize)]
struct Template {
    spec: PodNeeds,
}

fn less(mut amounts: Amounts, used: &Amounts) -> Amounts {
    combine(&mut amounts, used, |have, used| have.saturating_sub(used).max(0));
    amounts
}

impl DaemonSet {
    /// What a VM of the type has left once those of the sets that select it have their pods there.
    pub fn left_by<'a>(sets: impl Iterator<Item = &'a Self>, vm_type: &Catalogued) -> Amounts {
        let landing = sets.map(|set| &set.spec.template.spec).filter(|pod| vm_type.admits(&pod.rules()));
        landing.fold(vm_type.allocatable.clone(), |left, pod| less(left, &pod.requests().unwrap_or_default()))
    }
}

impl Cluster {
    pub fn new_host_id(&mut self) -> HostId {
        self.next_host += 1;
        self.next_host - 1
    }

    /// Names this install in the tags of its VMs. No other cluster shares kube-system's UID.
    pub fn install(&self, namespace: &str) -> Option<String> {
        let (uid, _) = self.namespaces.get("kube-system")?;
        let name: String = uid
            .chars()
            .filter(char::is_ascii_alphanumeric)
            .take(12)
            .chain(['-'])
            .chain(namespace.chars())
            .take(63)
            .collect();
        Some(name.trim_end_matches('-').to_owned())
    }

    pub fn set_usage(&mut self, uid: &str, usage: Option<Usage>) {
        let before = self.others.remove(uid);
        for (usage, sign) in before.iter().map(|usage| (usage, -1)).chain(usage.iter().map(|usage| (usage, 1))) {
            let used = self.used.entry(usage.node.clone()).or_default();
            for sum in [Some(&mut used.by_all), usage.is_daemon.then_some(&mut used.by_daemons)].into_iter().flatten() {
                combine(sum, &usage.requests, |sum, amount| sum.saturating_add(sign * amount));
            }
            if used.by_all.get("pods") == Some(&0) {
                self.used.remove(&usage.node);
            }
        }
        self.others.extend(usage.map(|usage| (uid.to_owned(), usage)));
    }

    pub fn forget_pods(&mut self, is_gone: impl Fn(&str) -> bool) {
        let gone: Vec<String> = self.others.keys().filter(|uid| is_gone(uid)).cloned().collect();
        gone.iter().for_each(|uid| self.set_usage(uid, None));
    }

    pub fn used_on(&self, node: &str) -> Option<&Amounts> {
        self.used.get(node).map(|used| &used.by_all)
    }

    /// What a Node has left once the pods that come with it are there.
    pub fn after_daemons(&self, node: &NodeView) -> Amounts {
        less(node.allocatable.clone(), self.used.get(&node.name).map_or(&Amounts::new(), |used| &used.by_daemons))
    }

    /// The same for a VM that is not rented yet.
    pub fn expected_after_daemons(&self, vm_type: &Catalogued) -> Amounts {
        DaemonSet::left_by(self.daemon_sets.values(), vm_type)
    }
}

impl Controller {
    pub fn observe_node(&mut self, change: Change<Node>) {
        let cluster = &mut self.cluster;
        let Change::Applied(node) = change else {
            cluster.epoch += 1;
            return cluster.nodes.retain(|_, node| !change.removes(&node.uid));
        };
        let (name, uid, version) = (node.name_any(), node.uid().unwrap_or_default(), node.resource_version());
        if cluster.nodes.get(&name).is_some_and(|known| !is_newer(&version, &known.version)) {
            return;
        }
        let view = match node.view() {
            Ok(view) => view,
            Err(error) => return warn!(node = name, %error, "skipped a node"),
        };
        let known = cluster.nodes.remove(&name).filter(|known| known.uid == uid);
        let is_same = known
            .as_ref()
            .is_some_and(|known| (&known.view.labels, &known.view.taints) == (&view.labels, &view.taints));
        cluster.epoch += u64::from(!is_same);
        let speed = view.speed().unwrap_or_else(|error| {
            if !is_same {
                warn!(node = name, %error, "taking the node's speed as 1");
            }
            1.0
        });
        let unready_since = (view.is_ready != Some(true))
            .then(|| known.as_ref().and_then(|known| known.unready_since).unwrap_or_else(now));
        let id = known.map_or_else(|| cluster.new_host_id(), |known| known.id);
        cluster.nodes.insert(name, KnownNode { id, uid, version, view, speed, unready_since });
    }

    /// Takes in what a patch returned, unless the watch has reported the Node's deletion meanwhile.
    pub fn refresh_node(&mut self, node: Node) {
        if self.cluster.nodes.contains_key(&node.name_any()) {
            self.observe_node(Change::Applied(node));
        }
    }

    pub fn observe_namespace(&mut self, change: Change<Namespace>) {
        self.cluster.epoch += 1;
        self.cluster.namespaces.retain(|_, (uid, _)| !change.removes(uid));
        if let Change::Applied(namespace) = change {
            self.cluster
                .namespaces
                .insert(namespace.name_any(), (namespace.uid().unwrap_or_default(), namespace.labels().clone()));
        }
    }

    pub fn observe_daemon_set(&mut self, change: Change<DaemonSet>) {
        self.cluster.daemon_sets.retain(|uid, _| !change.removes(uid));
        if let Change::Applied(set) = change {
            self.cluster.daemon_sets.insert(set.uid().unwrap_or_default(), set);
        }
    }
}
