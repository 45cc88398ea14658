//! Devices that drivers publish for dynamic resource allocation. The scheduler meets requests such as
//! `nvidia.com/gpu: 1` from them, although no Node lists them as allocatable.

use std::collections::{BTreeMap, HashMap, HashSet};

use k8s_openapi::api::resource::v1 as resource;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use serde::Deserialize;
use serde_json::Value;

use super::quantity::Amounts;

/// A pod may ask for any class's devices by this prefix and the class's name.
const CLASS_PREFIX: &str = "deviceclass.resource.kubernetes.io/";
/// The scheduler puts this on the claims that it makes for pods' requests.
const MADE_FOR_A_REQUEST: &str = "resource.kubernetes.io/extended-resource-claim";

pub use resource::DeviceClass;

#[derive(Clone, Debug, Deserialize, kube::Resource)]
#[resource(inherit = resource::ResourceSlice)]
pub struct ResourceSlice {
    metadata: ObjectMeta,
    spec: SliceSpec,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct SliceSpec {
    driver: String,
    pool: Pool,
    node_name: Option<String>,
    devices: Option<Vec<Device>>,
}

#[derive(Clone, Debug, Deserialize)]
struct Pool {
    name: String,
    #[serde(default)]
    generation: i64,
}

#[derive(Clone, Debug, Deserialize)]
struct Device {
    name: String,
    /// Each has one value, under the name of its type.
    attributes: Option<BTreeMap<String, BTreeMap<String, Value>>>,
    taints: Option<Vec<Taint>>,
}

#[derive(Clone, Debug, Deserialize)]
struct Taint {
    effect: String,
}

#[derive(Clone, Debug, Deserialize, kube::Resource)]
#[resource(inherit = resource::ResourceClaim)]
pub struct ResourceClaim {
    metadata: ObjectMeta,
    status: Option<resource::ResourceClaimStatus>,
}

impl ResourceClaim {
    /// The devices of any other claim are counted by their pod's requests.
    pub fn is_written_by_a_user(&self) -> bool {
        !self.annotations().contains_key(MADE_FOR_A_REQUEST)
    }

    pub fn key(&self) -> (String, String) {
        (self.namespace().unwrap_or_default(), self.name_any())
    }

    /// Gives each device's driver, pool and name.
    fn taken(&self) -> impl Iterator<Item = [&str; 3]> {
        let results =
            self.status.iter().filter_map(|status| status.allocation.as_ref()?.devices.as_ref()?.results.as_ref());
        let held = results.flatten().filter(|result| result.admin_access != Some(true) && self.is_written_by_a_user());
        held.map(|result| [&result.driver, &result.pool, &result.device].map(String::as_str))
    }
}

/// One term of a class's selectors says that a device's driver or attribute has this value.
enum Term {
    Driver(Value),
    Attribute { domain: String, name: String, value: Value },
}

impl Term {
    fn read(text: &str) -> Option<Self> {
        let (left, right) = text.split_once("==")?;
        let value = serde_json::from_str(&right.replace('\'', "\"")).ok()?;
        if left.trim() == "device.driver" {
            return Some(Self::Driver(value));
        }
        let (domain, name) = left.trim().strip_prefix("device.attributes[")?.split_once(']')?;
        let bare = |text: &str| text.trim_matches(['\'', '"', '.', '[', ']']).to_owned();
        let name = Some(bare(name)).filter(|name| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_'))?;
        Some(Self::Attribute { domain: bare(domain), name, value })
    }

    fn holds(&self, driver: &str, device: &Device) -> bool {
        match self {
            Self::Driver(value) => value == driver,
            Self::Attribute { domain, name, value } => {
                let named = |name: &str| device.attributes.as_ref()?.get(name)?.values().next();
                named(&format!("{domain}/{name}")).or(named(name).filter(|_| domain == driver)) == Some(value)
            }
        }
    }
}

/// Selectors are in CEL. Drivers' own classes join equalities with `&&`, and only those are read. Any other term is
/// taken to hold: that costs a pod which the scheduler refuses, where the reverse would cost rent.
fn terms_of(class: &DeviceClass) -> Vec<Term> {
    let expressions = class
        .spec
        .iter()
        .flat_map(|spec| spec.selectors.iter().flatten())
        .filter_map(|selector| Some(&selector.cel.as_ref()?.expression));
    let conjunctions = expressions.filter(|text| !["||", "?", "!("].iter().any(|other| text.contains(other)));
    conjunctions.flat_map(|text| text.split("&&")).filter_map(Term::read).collect()
}

#[derive(Default)]
pub struct Devices {
    /// These two go by name.
    pub classes: BTreeMap<String, DeviceClass>,
    pub slices: BTreeMap<String, ResourceSlice>,
    pub claims: BTreeMap<(String, String), ResourceClaim>,
}

/// Counts, by node, the devices that pods' requests can get.
pub fn by_node(Devices { classes, slices, claims }: &Devices) -> HashMap<String, Amounts> {
    let mut oldest_first = Vec::from_iter(classes.values().rev());
    oldest_first.sort_by_key(|class| class.creation_timestamp());
    // Of two classes for one resource, the scheduler takes the later, and then the first by name.
    let resources = BTreeMap::from_iter(oldest_first.into_iter().flat_map(|class| {
        let names = class
            .spec
            .iter()
            .filter_map(|spec| spec.extended_resource_name.clone())
            .chain([CLASS_PREFIX.to_owned() + &class.name_any()]);
        names.map(|name| (name, terms_of(class)))
    }));
    let taken: HashSet<[&str; 3]> = claims.values().flat_map(ResourceClaim::taken).collect();
    let mut generations = HashMap::new();
    for SliceSpec { driver, pool, .. } in slices.values().map(|slice| &slice.spec) {
        let latest = generations.entry((driver, &pool.name)).or_insert(pool.generation);
        *latest = pool.generation.max(*latest);
    }
    let mut stock = HashMap::<String, Amounts>::new();
    for SliceSpec { driver, pool, node_name, devices } in slices.values().map(|slice| &slice.spec) {
        let Some(node) = node_name.as_ref().filter(|_| generations[&(driver, &pool.name)] == pool.generation) else {
            continue;
        };
        let is_free = |device: &&Device| {
            !taken.contains(&[driver, &pool.name, &device.name].map(String::as_str))
                && device.taints.iter().flatten().all(|taint| taint.effect == "None")
        };
        for device in devices.iter().flatten().filter(is_free) {
            for (name, _) in resources.iter().filter(|(_, terms)| terms.iter().all(|term| term.holds(driver, device))) {
                *stock.entry(node.clone()).or_default().entry(name.clone()).or_default() += 1000;
            }
        }
    }
    stock
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    /// Of the devices `a` to `d`, the third is a partition and the fourth is tainted. An older slice lists one more.
    fn count(expression: &str, claim: Value) -> i64 {
        let spec =
            json!({"extendedResourceName": "example.com/gpu", "selectors": [{"cel": {"expression": expression}}]});
        let device = |name: &str, kind: &str| json!({"name": name, "attributes": {"type": {"string": kind}, "other.com/lanes": {"int": 16}}});
        let mut listed = json!([device("a", "gpu"), device("b", "gpu"), device("c", "mig"), device("d", "gpu")]);
        listed[3]["taints"] = json!([{"key": "hot", "effect": "NoSchedule"}]);
        let slice = |(generation, devices): (i64, Value)| {
            let spec = json!({"driver": "example.com", "nodeName": "n", "pool": {"name": "n", "generation": generation}, "devices": devices});
            (generation.to_string(), from_value(json!({"metadata": {}, "spec": spec})).unwrap())
        };
        let devices = Devices {
            classes: [("gpu".into(), from_value(json!({"metadata": {"name": "gpu"}, "spec": spec})).unwrap())].into(),
            slices: [(1, json!([device("old", "gpu")])), (2, listed)].map(slice).into(),
            claims: [(Default::default(), from_value(claim).unwrap())].into(),
        };
        by_node(&devices).get("n").map_or(0, |stock| stock["example.com/gpu"] / 1000)
    }

    #[test]
    fn a_node_has_the_current_devices_that_the_class_selects() {
        for (expression, expected) in [
            ("device.driver == 'example.com'", 3),
            ("device.driver == 'other.com'", 0),
            ("device.driver == \"example.com\" &&\n device.attributes['example.com'].type == 'gpu'", 2),
            ("device.attributes[\"other.com\"][\"lanes\"] == 16", 3),
            ("device.attributes['other.com'].type == 'gpu'", 0),
            ("device.attributes['example.com'].type == 'mig' && device.attributes['other.com'].lanes > 4", 1),
            ("device.driver == 'other.com' || true", 3),
        ] {
            assert_eq!(count(expression, json!({"metadata": {}})), expected, "{expression}");
        }
    }

    #[test]
    fn a_claim_takes_its_devices_unless_a_pods_requests_count_them() {
        let results = json!([{"request": "r", "driver": "example.com", "pool": "n", "device": "a"}]);
        let claim = |annotations: Value| json!({"metadata": {"annotations": annotations}, "status": {"allocation": {"devices": {"results": results}}}});
        assert_eq!([json!({}), json!({MADE_FOR_A_REQUEST: "true"})].map(|marks| count("true", claim(marks))), [2, 3]);
    }
}
