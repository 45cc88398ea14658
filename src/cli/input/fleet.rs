//! The nodes, VM types and DaemonSets that have been read.

use std::collections::{BTreeSet, HashSet};

use anyhow::ensure;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};
use serde_json::Value;

use super::setting::or_none;
use super::strict::{self, parse};
use crate::api::devices::{self, Devices, ResourceClaim};
use crate::api::nodes::{Node, NodeView};
use crate::api::own_nodes::OwnNodes;
use crate::api::vm_type::{Catalogued, CloudVmType, VmTypeStatus};
use crate::cli::connection::list;
use crate::cli::output::note;
use crate::planner::Millis;
use crate::policy::HostId;
use crate::snapshot::{DaemonSet, Places, SeenNode, SeenType, VmTypes, Workloads};

fn by_name<K: ResourceExt>(objects: Vec<K>) -> impl Iterator<Item = (String, K)> {
    objects.into_iter().map(|object| (object.name_any(), object))
}

#[derive(Default)]
pub struct Fleet {
    /// With their speeds.
    nodes: Vec<(NodeView, f64)>,
    /// Once the fleet has been resized, these are the own nodes that it was given.
    models: Vec<(NodeView, f64)>,
    own_nodes: OwnNodes,
    types: Vec<(Catalogued, VmTypeStatus)>,
    daemon_sets: Vec<DaemonSet>,
    devices: Devices,
}

impl Fleet {
    pub fn has_nodes(&self) -> bool {
        !self.nodes.is_empty()
    }

    pub fn add_node(&mut self, object: Value) -> anyhow::Result<()> {
        let view = parse::<Node>(object)?.view()?;
        ensure!(!view.name.is_empty(), "has no metadata.name");
        ensure!(!self.nodes.iter().any(|(known, _)| known.name == view.name), "is given twice");
        ensure!(view.allocatable.contains_key("cpu") || view.is_ready == Some(false), "has no status.allocatable.cpu");
        let speed = view.speed()?;
        self.nodes.push((view, speed));
        Ok(())
    }

    pub fn add_type(&mut self, object: Value) -> anyhow::Result<()> {
        let status = object["status"].clone();
        let mut vm_type = strict::vm_type(object)?;
        let unread = |error| note(&format!("ignored the status of the VM type {}: {error}", vm_type.name_any()));
        vm_type.status = parse(status).map_err(unread).unwrap_or_default();
        self.enter_type(&vm_type)
    }

    fn enter_type(&mut self, vm_type: &CloudVmType) -> anyhow::Result<()> {
        ensure!(vm_type.metadata.name.is_some(), "has no metadata.name");
        ensure!(!self.has_type(&vm_type.name_any()), "is given twice");
        self.types.push((vm_type.spec.check(&vm_type.name_any())?, vm_type.current_status()));
        Ok(())
    }

    fn has_type(&self, name: &str) -> bool {
        self.types.iter().any(|(known, _)| known.name == name)
    }

    pub fn add_daemon_set(&mut self, object: Value) -> anyhow::Result<()> {
        self.daemon_sets.push(parse(object)?);
        Ok(())
    }

    pub fn add_devices(&mut self, kind: &str, object: Value) -> anyhow::Result<()> {
        let name = object["metadata"]["name"].as_str().unwrap_or_default().to_owned();
        match kind {
            "DeviceClass" => drop(self.devices.classes.insert(name, parse(object)?)),
            "ResourceSlice" => drop(self.devices.slices.insert(name, parse(object)?)),
            _ => self.add_claims([parse(object)?]),
        }
        Ok(())
    }

    fn add_claims(&mut self, claims: impl IntoIterator<Item = ResourceClaim>) {
        self.devices.claims.extend(claims.into_iter().map(|claim| (claim.key(), claim)));
    }

    pub async fn add_devices_of(&mut self, client: &Client) {
        let all = ListParams::default();
        self.devices.classes.extend(by_name(or_none(list(&Api::all(client.clone()), &all).await)));
        if !self.devices.classes.is_empty() {
            self.devices.slices.extend(by_name(or_none(list(&Api::all(client.clone()), &all).await)));
            self.add_claims(or_none(list(&Api::all(client.clone()), &all).await));
        }
    }

    /// This comes once all objects have been read.
    pub fn give_out_devices(&mut self) {
        let by_node = devices::by_node(&self.devices);
        self.nodes.iter_mut().for_each(|(node, _)| node.set_devices(by_node.get(&node.name)));
    }

    /// A type in the manifests stands in for the cluster's of the same name.
    pub async fn add_cluster(&mut self, client: &Client) -> anyhow::Result<()> {
        let all = ListParams::default();
        for node in list(&Api::<Node>::all(client.clone()), &all).await? {
            let name = node.name_any();
            let Ok(view) = node.view().map_err(|error| note(&format!("left out the node {name}: {error}"))) else {
                continue;
            };
            let speed = view.speed().map_err(|error| note(&format!("the node {name} has a speed of 1: {error}")));
            self.nodes.push((view, speed.unwrap_or(1.0)));
        }
        for vm_type in list(&Api::<CloudVmType>::all(client.clone()), &all).await? {
            if !self.has_type(&vm_type.name_any()) {
                self.enter_type(&vm_type)
                    .unwrap_or_else(|error| note(&format!("left out the VM type {}: {error}", vm_type.name_any())));
            }
        }
        self.daemon_sets.extend(or_none(list(&Api::all(client.clone()), &all).await));
        Ok(())
    }

    /// Only these nodes are free to use.
    pub fn keep_to(&mut self, own_nodes: &OwnNodes) {
        let own = self.nodes.iter().filter(|(node, _)| node.is_own());
        own.filter_map(|(node, _)| own_nodes.warning(node)).take(1).for_each(|warning| note(&warning));
        self.own_nodes = own_nodes.clone();
    }

    /// Replaces the own nodes that take pods with so many, in the same mix of kinds. A copy has no other workloads.
    pub fn resize(&mut self, count: usize) -> anyhow::Result<()> {
        let usable = HashSet::<String>::from_iter(self.node_names());
        let taken = Vec::from_iter(self.nodes.extract_if(.., |(node, _)| usable.contains(&node.name)));
        if self.models.is_empty() {
            self.models = taken;
        }
        ensure!(count == 0 || !self.models.is_empty(), "--nodes needs a usable own node to copy");
        let model_of = |number: usize| number * self.models.len() / count;
        for number in 0..count {
            let (mut node, speed) = self.models[model_of(number)].clone();
            if number > 0 && model_of(number - 1) == model_of(number) {
                // No real node's name has a space.
                node.name = format!("{} copy {number}", node.name);
                node.labels.entry("kubernetes.io/hostname".into()).and_modify(|label| label.clone_from(&node.name));
            }
            self.nodes.push((node, speed));
        }
        Ok(())
    }

    /// The names of all the resources that a node or a type has.
    pub fn resources(&self) -> BTreeSet<&str> {
        let of_nodes = self.nodes.iter().chain(&self.models).map(|(node, _)| &node.allocatable);
        of_nodes
            .chain(self.types.iter().map(|(terms, _)| &terms.room))
            .flat_map(|it| it.keys())
            .map(String::as_str)
            .collect()
    }

    /// For a replay, whose time is not the cluster's, and in which nothing would end a pause.
    pub fn open_every_type(&mut self) {
        for (_, status) in &mut self.types {
            status.paused_until = None;
            status.forget_failures();
        }
    }

    /// For a quote. Leaves out the types that the controller has no provider for, and tells of those that are paused.
    pub fn heed_statuses(&mut self, now: Millis) {
        for (Catalogued { name, .. }, status) in &self.types {
            if status.is_provider_disabled() {
                note(&format!("left out the VM type {name}, whose provider the controller does not enable"));
            } else if status.is_paused(now) {
                note(&format!("the VM type {name} is paused after failures, so the quote does not count on it"));
            }
        }
        self.types.retain(|(_, status)| !status.is_provider_disabled());
    }

    /// The own nodes that take pods are numbered from 0. The rest count down from the top, where no VM will get to.
    fn seen_nodes(&self) -> impl Iterator<Item = SeenNode<'_>> {
        let mut usable = 0;
        (0..).zip(&self.nodes).map(move |(position, (view, speed))| {
            let node = SeenNode {
                id: HostId::MAX - position,
                view,
                speed: *speed,
                // A Node that is written by hand has no conditions.
                is_ready: view.is_ready != Some(false),
                silent_since: None,
                is_off_limits: view.is_own() && !self.own_nodes.include(&view.labels),
            };
            if !(view.is_own() && node.takes_pods()) {
                return node;
            }
            usable += 1;
            SeenNode { id: usable - 1, ..node }
        })
    }

    pub fn places<'a>(&'a self, workloads: &'a Workloads) -> Places<'a> {
        let types = self.types.iter().map(|(terms, status)| SeenType { terms, status });
        Places::new(self.seen_nodes().collect(), Vec::new(), VmTypes::new(types, self.daemon_sets.iter()), workloads)
    }

    /// Of the own nodes that take pods, in the order of their numbers.
    pub fn node_names(&self) -> Vec<String> {
        let usable = self.seen_nodes().filter(|node| node.view.is_own() && node.takes_pods());
        usable.map(|node| node.view.name.clone()).collect()
    }

    pub fn type_names(&self) -> Vec<String> {
        self.types.iter().map(|(terms, _)| terms.name.clone()).collect()
    }
}
