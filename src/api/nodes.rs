//! Nodes, present or rentable, as places for tasks.

use k8s_openapi::api::core::v1::Taint;
use kube::api::ObjectMeta;
use serde::Deserialize;

use super::quantity::{Amounts, Quantities, amounts};
use super::selectors::Labels;
use super::vm_type::{DEFAULT_PODS, SPEEDS};
use super::{Invalid, RENTED_TAINT, SPEED_LABEL, VM_TYPE_LABEL};

/// An annotation that keeps Cluster Autoscaler from removing a Node.
pub const NO_SCALE_DOWN: &str = "cluster-autoscaler.kubernetes.io/scale-down-disabled";

/// Kubernetes puts these taints on a node that is not ready, or does not answer.
pub const SILENCE_TAINTS: [&str; 2] = ["node.kubernetes.io/not-ready", "node.kubernetes.io/unreachable"];

pub fn marks_silence(taint: &Taint) -> bool {
    SILENCE_TAINTS.contains(&taint.key.as_str())
}

/// The fields of a Node that matter here. Images and the like are most of its size.
#[derive(Clone, Debug, Deserialize, kube::Resource)]
#[resource(inherit = k8s_openapi::api::core::v1::Node)]
pub struct Node {
    pub metadata: ObjectMeta,
    spec: Option<NodeSpec>,
    status: Option<NodeStatus>,
}

#[derive(Clone, Debug, Default, Deserialize)]
struct NodeSpec {
    #[serde(rename = "providerID")]
    provider_id: Option<String>,
    unschedulable: Option<bool>,
    taints: Option<Vec<Taint>>,
}

#[derive(Clone, Debug, Default, Deserialize)]
struct NodeStatus {
    allocatable: Option<Quantities>,
    capacity: Option<Quantities>,
    conditions: Option<Vec<NodeCondition>>,
}

#[derive(Clone, Debug, Deserialize)]
struct NodeCondition {
    #[serde(rename = "type")]
    kind: String,
    /// YAML makes a boolean of a bare `True`.
    status: serde_json::Value,
}

#[derive(Clone, Debug, PartialEq)]
pub struct NodeView {
    pub name: String,
    pub labels: Labels,
    pub taints: Vec<Taint>,
    pub allocatable: Amounts,
    /// These of its resources are devices that a driver publishes, and not in its status.
    pub published: Vec<String>,
    pub provider_id: Option<String>,
    /// None if the node has not said.
    pub is_ready: Option<bool>,
    pub is_cordoned: bool,
    /// Only a finalizer keeps it.
    pub is_deleted: bool,
    pub is_kept_from_scale_down: bool,
}

impl Node {
    pub fn view(self) -> Result<NodeView, Invalid> {
        let (spec, status) = (self.spec.unwrap_or_default(), self.status.unwrap_or_default());
        let mut allocatable =
            amounts("status.allocatable", &status.allocatable.or(status.capacity).unwrap_or_default())?;
        allocatable.entry("pods".into()).or_insert(DEFAULT_PODS);
        let ready = status.conditions.into_iter().flatten().find(|condition| condition.kind == "Ready");
        let is_deleted = self.metadata.deletion_timestamp.is_some();
        let annotations = self.metadata.annotations.unwrap_or_default();
        Ok(NodeView {
            name: self.metadata.name.unwrap_or_default(),
            labels: self.metadata.labels.unwrap_or_default(),
            taints: spec.taints.unwrap_or_default(),
            allocatable,
            published: Vec::new(),
            provider_id: spec.provider_id.filter(|id| !id.is_empty()),
            is_ready: ready.map(|condition| condition.status == "True" || condition.status == true),
            is_cordoned: spec.unschedulable.unwrap_or(false) || is_deleted,
            is_deleted,
            is_kept_from_scale_down: annotations.get(NO_SCALE_DOWN).is_some_and(|value| value == "true"),
        })
    }
}

impl NodeView {
    /// Replaces the published devices. The scheduler looks at them only for a resource that the Node has none of.
    pub fn set_devices(&mut self, devices: Option<&Amounts>) {
        self.published.drain(..).for_each(|name| _ = self.allocatable.remove(&name));
        for (name, amount) in devices.into_iter().flatten() {
            if self.allocatable.get(name).is_none_or(|has| *has == 0) {
                self.allocatable.insert(name.clone(), *amount);
                self.published.push(name.clone());
            }
        }
    }

    pub fn speed(&self) -> Result<f64, Invalid> {
        let Some(label) = self.labels.get(SPEED_LABEL) else { return Ok(1.0) };
        let problem = || {
            Invalid::new(
                format!("the label {SPEED_LABEL}"),
                format!("is {label:?}, and must be a number from 0.001 to 1000"),
            )
        };
        label.parse().ok().filter(|speed| SPEEDS.contains(speed)).ok_or_else(problem)
    }

    /// It bears no mark of having been rented by Burstline.
    pub fn is_own(&self) -> bool {
        !self.is_rented() && !self.labels.contains_key(VM_TYPE_LABEL)
    }

    pub fn is_rented(&self) -> bool {
        self.taints.iter().any(|taint| taint.key == RENTED_TAINT)
    }
}
