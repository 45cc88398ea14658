//! The pods that come with every node, and so take room on a VM before any task.

use kube::api::ObjectMeta;
use serde::Deserialize;

use crate::api::needs::PodNeeds;
use crate::api::nodes::NodeView;
use crate::api::quantity::{Amounts, less};
use crate::api::selectors::Rules;
use crate::api::vm_type::Catalogued;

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

impl DaemonSet {
    /// Says what a VM of the type has left once the sets that select it have their pods there.
    pub fn left_by<'a>(sets: impl Iterator<Item = &'a Self>, vm_type: &Catalogued) -> Amounts {
        left_of(&vm_type.room, sets, |rules| vm_type.admits(rules))
    }

    /// Says the same of a Node, whether or not those pods have come yet.
    pub fn left_on<'a>(sets: impl Iterator<Item = &'a Self>, node: &NodeView) -> Amounts {
        left_of(&node.allocatable, sets, |rules| rules.allow(Some(&node.name), &node.labels, &node.taints))
    }
}

/// A pod that does not fit takes nothing. Small ones are taken to come first, so that no large one hides them.
fn left_of<'a>(
    allocatable: &Amounts,
    sets: impl Iterator<Item = &'a DaemonSet>,
    admits: impl Fn(&Rules) -> bool,
) -> Amounts {
    let landing = sets.map(|set| &set.spec.template.spec).filter(|pod| admits(&pod.rules()));
    let mut requests: Vec<Amounts> = landing.filter_map(|pod| pod.requests().ok()).collect();
    requests.sort_by_key(|asked| ["cpu", "memory"].map(|name| asked.get(name).copied()));
    requests.iter().fold(allocatable.clone(), |left, asked| {
        // A type need not state its memory, but it has no device that it does not state.
        let has = |(name, amount): (&String, &i64)| left.get(name).map_or(!name.contains('/'), |has| has >= amount);
        if asked.iter().all(has) { less(left, asked) } else { left }
    })
}
