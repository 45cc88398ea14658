//! The part of a pod's spec that planning needs. The rest is never parsed, so newer fields cannot be lost.

use k8s_openapi::api::core::v1::{Affinity, Toleration};
use serde::Deserialize;

use super::quantity::{Amounts, Quantities, amounts, combine};
use super::selectors::{Labels, Rules};
use super::{Invalid, RENTED_TAINT};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PodNeeds {
    #[serde(default)]
    pub containers: Vec<Container>,
    init_containers: Option<Vec<Container>>,
    overhead: Option<Quantities>,
    resources: Option<Requirements>,
    node_selector: Option<Labels>,
    affinity: Option<Affinity>,
    tolerations: Option<Vec<Toleration>>,
    pub node_name: Option<String>,
    pub restart_policy: Option<String>,
    pub scheduling_gates: Option<Vec<Gate>>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Gate {
    pub name: String,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Container {
    resources: Option<Requirements>,
    restart_policy: Option<String>,
}

#[derive(Clone, Debug, Deserialize)]
struct Requirements {
    requests: Option<Quantities>,
    limits: Option<Quantities>,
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

impl PodNeeds {
    /// What the scheduler sets aside for the pod.
    pub fn requests(&self) -> Result<Amounts, Invalid> {
        let (mut total, mut while_starting) = (Amounts::new(), Amounts::new());
        for container in self.init_containers.iter().flatten() {
            let mut with_sidecars = requested(&container.resources)?;
            combine(&mut with_sidecars, &total, i64::saturating_add);
            combine(&mut while_starting, &with_sidecars, i64::max);
            if container.restart_policy.as_deref() == Some("Always") {
                total = with_sidecars;
            }
        }
        for container in &self.containers {
            combine(&mut total, &requested(&container.resources)?, i64::saturating_add);
        }
        combine(&mut total, &while_starting, i64::max);
        if let Some(for_the_pod) = self.resources.as_ref().and_then(|resources| resources.requests.as_ref()) {
            total.extend(amounts("resources.requests", for_the_pod)?);
        }
        if let Some(overhead) = &self.overhead {
            combine(&mut total, &amounts("overhead", overhead)?, i64::saturating_add);
        }
        total.retain(|_, amount| *amount > 0);
        total.insert("pods".into(), 1000);
        Ok(total)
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
