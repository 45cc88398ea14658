//! The part of a pod's spec that planning needs. The rest is never parsed, so newer fields cannot be lost.

use k8s_openapi::api::core::v1::{Affinity, Toleration, TopologySpreadConstraint};
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::quantity::{Amounts, Quantities, amounts, combine};
use super::selectors::{Labels, Rules};
use super::{Invalid, RENTED_TAINT};

/// In bytes. A sandbox and the runtime's own process take about this much.
const LEAST_MEMORY: i64 = 4 << 20;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PodNeeds {
    #[serde(default)]
    pub containers: Vec<Container>,
    init_containers: Option<Vec<Container>>,
    overhead: Option<Quantities>,
    resources: Option<Requirements>,
    node_selector: Option<Labels>,
    pub affinity: Option<Affinity>,
    tolerations: Option<Vec<Toleration>>,
    pub node_name: Option<String>,
    pub restart_policy: Option<String>,
    pub scheduling_gates: Option<Vec<Gate>>,
    pub topology_spread_constraints: Option<Vec<TopologySpreadConstraint>>,
    pub priority: Option<i32>,
    pub priority_class_name: Option<String>,
    pub preemption_policy: Option<String>,
    pub active_deadline_seconds: Option<i64>,
    pub resource_claims: Option<Vec<IgnoredAny>>,
    pub volumes: Option<Vec<Volume>>,
    host_network: Option<bool>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Volume {
    #[serde(default)]
    pub name: String,
    pub persistent_volume_claim: Option<ClaimSource>,
    pub ephemeral: Option<serde_json::Value>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ClaimSource {
    pub claim_name: String,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Port {
    container_port: Option<i32>,
    host_port: Option<i32>,
    #[serde(rename = "hostIP")]
    host_ip: Option<String>,
    protocol: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct HostPort {
    /// Such as `8080/TCP`.
    pub name: String,
    /// None for all of the node's.
    address: Option<String>,
}

impl HostPort {
    pub fn clashes_with(&self, other: &Self) -> bool {
        self.name == other.name && (self.address.is_none() || other.address.is_none() || self.address == other.address)
    }
}

#[derive(Clone, Debug, Deserialize)]
pub struct Gate {
    pub name: String,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Container {
    #[serde(default)]
    pub name: String,
    resources: Option<Requirements>,
    restart_policy: Option<String>,
    ports: Option<Vec<Port>>,
}

impl Container {
    fn is_sidecar(&self) -> bool {
        self.restart_policy.as_deref() == Some("Always")
    }
}

#[derive(Clone, Debug, Deserialize)]
struct Requirements {
    requests: Option<Quantities>,
    limits: Option<Quantities>,
}

/// Sets a container's request, and its limit if it has one.
pub fn give_memory(container: &mut serde_json::Value, size: &str) {
    let resources = &mut container["resources"];
    resources["requests"]["memory"] = size.into();
    if let Some(limit) = resources.pointer_mut("/limits/memory") {
        *limit = size.into();
    }
}

/// A limit with no request is also the request.
fn requested(requirements: &Option<Requirements>) -> Result<Amounts, Invalid> {
    let mut requested = Amounts::new();
    for (field, quantities) in
        requirements.iter().flat_map(|given| [("limits", &given.limits), ("requests", &given.requests)])
    {
        if let Some(quantities) = quantities {
            requested.extend(amounts(&format!("resources.{field}"), quantities)?);
        }
    }
    Ok(requested)
}

fn limited(requirements: &Option<Requirements>) -> Result<Amounts, Invalid> {
    let limits = requirements.as_ref().and_then(|given| given.limits.as_ref());
    limits.map_or(Ok(Amounts::new()), |limits| amounts("resources.limits", limits))
}

impl PodNeeds {
    /// What the scheduler sets aside for the pod.
    pub fn requests(&self) -> Result<Amounts, Invalid> {
        let mut total = self.total(requested, self.resources.as_ref().and_then(|given| given.requests.as_ref()))?;
        total.insert("pods".into(), 1000);
        Ok(total)
    }

    /// As a quota counts them.
    pub fn limits(&self) -> Result<Amounts, Invalid> {
        self.total(limited, self.resources.as_ref().and_then(|given| given.limits.as_ref()))
    }

    fn total(
        &self,
        of: fn(&Option<Requirements>) -> Result<Amounts, Invalid>,
        for_the_pod: Option<&Quantities>,
    ) -> Result<Amounts, Invalid> {
        let (mut total, mut while_starting) = (Amounts::new(), Amounts::new());
        for container in self.init_containers.iter().flatten() {
            let mut with_sidecars = of(&container.resources)?;
            combine(&mut with_sidecars, &total, i64::saturating_add);
            combine(&mut while_starting, &with_sidecars, i64::max);
            if container.is_sidecar() {
                total = with_sidecars;
            }
        }
        for container in &self.containers {
            combine(&mut total, &of(&container.resources)?, i64::saturating_add);
        }
        combine(&mut total, &while_starting, i64::max);
        if let Some(for_the_pod) = for_the_pod {
            total.extend(amounts("resources", for_the_pod)?);
        }
        if let Some(overhead) = &self.overhead {
            combine(&mut total, &amounts("overhead", overhead)?, i64::saturating_add);
        }
        total.retain(|_, amount| *amount > 0);
        Ok(total)
    }

    /// The most memory that this container has been promised or allowed, or 0.
    pub fn memory_of(&self, container: &str) -> i64 {
        let named = self.containers.iter().filter(|found| found.name == container);
        let sizes = named.flat_map(|found| [requested(&found.resources), limited(&found.resources)]);
        sizes.filter_map(|amounts| amounts.ok()?.get("memory").copied()).max().unwrap_or(0)
    }

    /// A memory limit with no unit is in bytes, and no container runtime starts with so few.
    pub fn starved_container(&self) -> Option<(&str, i64)> {
        self.containers.iter().chain(self.init_containers.iter().flatten()).find_map(|container| {
            let bytes = limited(&container.resources).ok()?.get("memory")? / 1000;
            (1..LEAST_MEMORY).contains(&bytes).then_some((container.name.as_str(), bytes))
        })
    }

    pub fn host_ports(&self) -> Vec<HostPort> {
        let sidecars = self.init_containers.iter().flatten().filter(|container| container.is_sidecar());
        let ports = sidecars.chain(&self.containers).flat_map(|container| container.ports.iter().flatten());
        let on_host = |port: &Port| {
            let shared = port.container_port.filter(|_| self.host_network == Some(true));
            let number = port.host_port.filter(|number| *number > 0).or(shared)?;
            Some(HostPort {
                name: format!("{number}/{}", port.protocol.as_deref().unwrap_or("TCP")),
                address: port.host_ip.clone().filter(|address| !matches!(address.as_str(), "" | "0.0.0.0")),
            })
        };
        ports.filter_map(on_host).collect()
    }

    /// What a task is planned at: its requests, and one CPU if it asks for none.
    pub fn demand(&self) -> Result<Amounts, Invalid> {
        let mut demand = self.requests()?;
        demand.entry("cpu".into()).or_insert(1000);
        Ok(demand)
    }

    pub fn rules(&self) -> Rules {
        let node_affinity = self.affinity.as_ref().and_then(|affinity| affinity.node_affinity.as_ref());
        Rules {
            node_selector: self.node_selector.clone().unwrap_or_default(),
            affinity: node_affinity
                .and_then(|affinity| affinity.required_during_scheduling_ignored_during_execution.clone()),
            tolerations: self.tolerations.clone().unwrap_or_default(),
        }
    }

    /// The rules of a task's pod, which may always go to a rented node.
    pub fn task_rules(&self) -> Rules {
        let mut rules = self.rules();
        if !rules.tolerations.contains(&rented_toleration()) {
            rules.tolerations.push(rented_toleration());
        }
        rules
    }
}

pub fn rented_toleration() -> Toleration {
    Toleration {
        key: Some(RENTED_TAINT.into()),
        operator: Some("Exists".into()),
        effect: Some("NoSchedule".into()),
        ..Toleration::default()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn cpu(spec: Value) -> i64 {
        serde_json::from_value::<PodNeeds>(spec).unwrap().demand().unwrap()["cpu"]
    }

    fn asking(cpu: f64) -> Value {
        json!({"resources": {"requests": {"cpu": cpu}}})
    }

    #[test]
    fn sidecars_and_overhead_add_to_the_containers() {
        let sidecar = json!({"restartPolicy": "Always", "resources": {"limits": {"cpu": "500m"}}});
        assert_eq!(
            cpu(json!({"containers": [asking(1.0)], "initContainers": [sidecar], "overhead": {"cpu": "100m"}})),
            1600
        );
        assert_eq!(cpu(json!({"containers": [asking(1.0)], "initContainers": [sidecar, asking(2.0)]})), 2500);
        assert_eq!(cpu(json!({"containers": [asking(1.0)], "initContainers": [asking(2.0), sidecar]})), 2000);
    }

    #[test]
    fn a_pod_level_request_wins_and_none_means_one_cpu() {
        assert_eq!(cpu(json!({"containers": [asking(1.0)], "resources": {"requests": {"cpu": 3}}})), 3000);
        assert_eq!(cpu(json!({"containers": [{}]})), 1000);
    }
}
