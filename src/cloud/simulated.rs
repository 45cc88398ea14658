//! A pretend cloud. A VM is a ConfigMap, so it outlives the controller as a real one would, and its Node is KWOK's.

use async_trait::async_trait;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::{ConfigMap, Node};
use kube::api::{DeleteParams, ObjectMeta, PostParams};
use kube::{Api, Client, ResourceExt};
use serde_json::json;

use super::{CloudError, ErrorKind, Instance, Order, Provider, State, selector, unless_status};
use crate::api::nodes::NO_SCALE_DOWN;
use crate::api::providers::SimulatedFault;
use crate::api::quantity::{DISK, to_quantities};
use crate::api::{VM_LABEL, VM_UID_LABEL};
use crate::planner::{Millis, NEVER};

pub struct Simulated {
    vms: Api<ConfigMap>,
    nodes: Api<Node>,
}

impl Simulated {
    pub fn new(client: &Client, namespace: &str) -> Self {
        Self { vms: Api::namespaced(client.clone(), namespace), nodes: Api::all(client.clone()) }
    }

    /// Nothing runs in this cloud, so a VM that has booted joins when it is next looked at.
    async fn join_if_booted(&self, vm: &mut ConfigMap) -> Result<(), CloudError> {
        if time(vm, "joins").is_none_or(|joins| Timestamp::now().as_millisecond() < joins) {
            return Ok(());
        }
        let Some(manifest) = vm.data.as_mut().and_then(|data| data.remove("node")) else { return Ok(()) };
        let node = serde_json::from_str(&manifest)
            .map_err(|error| CloudError::new(ErrorKind::Misconfigured, error.to_string()))?;
        unless_status(self.nodes.create(&PostParams::default(), &node).await, 409)?;
        self.vms.replace(&vm.name_any(), &PostParams::default(), vm).await?;
        Ok(())
    }
}

fn time(vm: &ConfigMap, key: &str) -> Option<Millis> {
    vm.data.as_ref()?.get(key)?.parse().ok()
}

fn instance(vm: &ConfigMap) -> Instance {
    let label = |key: &str| vm.labels().get(key).cloned().unwrap_or_default();
    Instance {
        handle: vm.name_any(),
        record_name: label(VM_LABEL),
        record_uid: label(VM_UID_LABEL),
        provider_id: Some(format!("simulated://{}", vm.name_any())),
        node_name: None,
        launched: time(vm, "launched"),
        state: if vm.metadata.deletion_timestamp.is_some() { State::Deleting } else { State::Alive },
        cause: None,
    }
}

#[async_trait]
impl Provider for Simulated {
    async fn launch(&self, order: &Order) -> Result<Instance, CloudError> {
        let fault = order.terms.spec.provider.simulated.as_ref().and_then(|spec| spec.fault);
        let refuse = |kind| Err(CloudError::new(kind, format!("the simulated cloud is set to answer {kind:?}")));
        let (now, mut allocatable) = (Timestamp::now().as_millisecond(), order.terms.allocatable.clone());
        // Every kubelet reports a disk. This one is of 100 GiB.
        allocatable.entry(DISK.into()).or_insert((100 << 30) * 1000);
        let mut joins = now + order.terms.boot;
        match fault {
            Some(SimulatedFault::NoCapacity) => return refuse(ErrorKind::NoCapacity),
            Some(SimulatedFault::Quota) => return refuse(ErrorKind::Quota),
            Some(SimulatedFault::Denied) => return refuse(ErrorKind::Denied),
            Some(SimulatedFault::Throttled) => return refuse(ErrorKind::Throttled),
            Some(SimulatedFault::NeverJoins) => joins = NEVER,
            Some(SimulatedFault::HalfSize) => drop(allocatable.entry("cpu".into()).and_modify(|cpu| *cpu /= 2)),
            None => {}
        }
        let (name, resources) = (format!("simulated-{}", order.name), to_quantities(&allocatable));
        let mut labels = order.terms.labels();
        labels.entry("kubernetes.io/os".into()).or_insert_with(|| "linux".into());
        labels.insert("kubernetes.io/hostname".into(), order.name.clone());
        let annotations = json!({"kwok.x-k8s.io/node": "fake", NO_SCALE_DOWN: "true"});
        let node = json!({
            "apiVersion": "v1",
            "kind": "Node",
            "metadata": {"name": order.name, "labels": labels, "annotations": annotations},
            "spec": {"providerID": format!("simulated://{name}"), "taints": order.terms.taints()},
            "status": {"allocatable": resources, "capacity": resources},
        });
        let data = [("launched", now.to_string()), ("joins", joins.to_string()), ("node", node.to_string())];
        let vm = ConfigMap {
            metadata: ObjectMeta { name: Some(name.clone()), labels: Some(order.tags()), ..ObjectMeta::default() },
            data: Some(data.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()),
            ..ConfigMap::default()
        };
        Ok(match unless_status(self.vms.create(&PostParams::default(), &vm).await, 409)? {
            Some(created) => instance(&created),
            None => instance(&self.vms.get(&name).await?),
        })
    }

    async fn list(&self, install: &str, record_uid: Option<&str>) -> Result<Vec<Instance>, CloudError> {
        let mut vms = self.vms.list(&selector(install, record_uid)).await?.items;
        for vm in vms.iter_mut().filter(|_| record_uid.is_some()) {
            self.join_if_booted(vm).await?;
        }
        Ok(vms.iter().map(instance).collect())
    }

    async fn delete(&self, instance: &Instance) -> Result<State, CloudError> {
        // The VM may have joined a moment ago, too late for the controller to have seen its Node.
        let node = self.nodes.get_opt(&instance.record_name).await?;
        if node.is_some_and(|node| node.spec.and_then(|spec| spec.provider_id) == instance.provider_id) {
            unless_status(self.nodes.delete(&instance.record_name, &DeleteParams::default()).await, 404)?;
        }
        let left = unless_status(self.vms.delete(&instance.handle, &DeleteParams::default()).await, 404)?;
        Ok(if left.is_some_and(|left| left.is_left()) { State::Deleting } else { State::Gone })
    }
}
