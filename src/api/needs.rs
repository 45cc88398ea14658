//! The part of a pod's spec that planning needs. The rest is never parsed, so newer fields cannot be lost.

use k8s_openapi::api::core::v1::{Affinity, Toleration, TopologySpreadConstraint};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;

use super::quantity::{Amounts, Quantities, Quantity, amounts, combine, to_quantities};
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
    pub termination_grace_period_seconds: Option<i64>,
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
    pub ephemeral: Option<Value>,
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

#[derive(Clone, Debug, Default, Deserialize)]
pub struct Requirements {
    requests: Option<Quantities>,
    limits: Option<Quantities>,
}

/// A running container or pod has been given this, by its status. That differs from its spec while it is resized.
pub struct Granted<'a> {
    pub applied: &'a Option<Requirements>,
    pub allocated: &'a Option<Quantities>,
}

impl Granted<'_> {
    /// The scheduler counts the most of these, and leaves out a wish that the node can never grant.
    fn correct(&self, wished: &mut Option<Requirements>, is_feasible: bool) {
        let Some(applied) = self.applied else { return };
        let mut most = requested(wished).ok().filter(|_| is_feasible).unwrap_or_default();
        for given in [&applied.requests, self.allocated].into_iter().flatten() {
            combine(&mut most, &amounts("", given).unwrap_or_default(), i64::max);
        }
        wished.get_or_insert_default().requests = Some(to_quantities(&most));
    }
}

/// Sets the first container's request in a pod's spec, and its limit if it has one. The pod's own figures rise with them,
/// since the API server refuses a container that has more than its pod.
pub fn give_memory(spec: &mut Value, size: &str) {
    let millis = |quantity: &Value| Quantity(quantity.clone()).millis().unwrap_or(0);
    let Some(container) = spec["containers"].get_mut(0) else { return };
    container["resources"]["requests"]["memory"] = size.into();
    let limit = container.pointer_mut("/resources/limits/memory");
    let raise = limit.map_or(0, |limit| millis(&size.into()) - millis(&std::mem::replace(limit, size.into())));
    if !spec["resources"].is_object() {
        return;
    }
    let of_containers = PodNeeds::deserialize(&*spec).ok().and_then(|needs| needs.total(requested, None).ok());
    let least = of_containers.and_then(|amounts| amounts.get("memory").copied()).unwrap_or(0);
    for (path, raise) in [("/resources/requests/memory", 0), ("/resources/limits/memory", raise.max(0))] {
        if let Some(figure) = spec.pointer_mut(path) {
            *figure = Quantity::of_millis((millis(figure) + raise).max(least)).0;
        }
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
        // The API server makes a pod's limit its request, unless its containers ask for that resource.
        limited(&self.resources)?.into_iter().for_each(|(name, limit)| _ = total.entry(name).or_insert(limit));
        total.insert("pods".into(), 1000);
        Ok(total)
    }

    /// Gives the pod as the scheduler counts it while it runs. `containers` finds a container's status by its name.
    pub fn as_granted<'a>(
        &self,
        pod: Granted,
        containers: impl Fn(&str) -> Option<Granted<'a>>,
        is_feasible: bool,
    ) -> Self {
        let mut needs = self.clone();
        let sidecars = needs.init_containers.iter_mut().flatten().filter(|container| container.is_sidecar());
        for Container { name, resources, .. } in sidecars.chain(&mut needs.containers) {
            containers(name).into_iter().for_each(|granted| granted.correct(resources, is_feasible));
        }
        if needs.resources.as_ref().is_some_and(|given| given.requests.is_some()) {
            pod.correct(&mut needs.resources, is_feasible);
        }
        needs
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

    /// The most memory that this container has been promised or allowed, or 0. With no limit of its own, it has the pod's.
    pub fn memory_of(&self, container: &str) -> i64 {
        let memory = |amounts: Result<Amounts, Invalid>| amounts.ok()?.get("memory").copied();
        let Some(Container { resources, .. }) = self.containers.iter().find(|found| found.name == container) else {
            return 0;
        };
        let allowed = memory(limited(resources)).or_else(|| memory(limited(&self.resources)));
        allowed.max(memory(requested(resources))).unwrap_or(0)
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
    use serde_json::json;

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
        assert_eq!(cpu(json!({"containers": [{}], "resources": {"limits": {"cpu": 3}}})), 3000);
        assert_eq!(cpu(json!({"containers": [asking(1.0)], "resources": {"limits": {"cpu": 3}}})), 1000);
    }

    #[test]
    fn a_pods_memory_rises_with_its_tasks() {
        let memory = |request: u32, limit: u32| {
            let figure = |amount: u32| if amount > 0 { json!({"memory": amount.to_string()}) } else { json!({}) };
            json!({"requests": figure(request), "limits": figure(limit)})
        };
        for (task, pod, had, expected) in [
            (memory(100, 100), memory(110, 150), 100, memory(210, 250)),
            (memory(0, 0), memory(0, 100), 100, memory(0, 210)),
            (memory(50, 0), memory(300, 400), 400, memory(300, 400)),
        ] {
            let containers = json!([{"name": "task", "resources": task}, {"resources": memory(10, 0)}]);
            let mut spec = json!({"containers": containers, "resources": pod});
            assert_eq!(PodNeeds::deserialize(&spec).unwrap().memory_of("task"), had * 1000);
            give_memory(&mut spec, "200");
            assert_eq!(spec["resources"], expected);
        }
    }
}
