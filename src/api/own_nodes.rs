//! Which of the cluster's nodes are free to use, and each namespace's weight in sharing them.

use std::str::FromStr;

use k8s_openapi::api::core::v1::{Namespace, NodeSelectorRequirement};
use kube::ResourceExt;

use super::label_selector::Selector;
use super::nodes::NodeView;
use super::selectors::Labels;
use super::{Invalid, SHARE_ANNOTATION};

/// Karpenter labels the nodes that it rents. The Cluster Autoscaler only taints those that it wants to give back.
const KARPENTER_LABEL: &str = "karpenter.sh/nodepool";
const AUTOSCALER_TAINT: &str = "DeletionCandidateOfClusterAutoscaler";
const MOST_WEIGHT: f64 = 1e9;

/// Its weight in the sharing of the own nodes, if it states one.
pub fn weight_of(namespace: &Namespace) -> Result<Option<f64>, Invalid> {
    let read = |text: &String| {
        let weight = text.trim().parse().ok().filter(|weight| (0.0..=MOST_WEIGHT).contains(weight));
        weight.ok_or_else(|| {
            Invalid::new(SHARE_ANNOTATION, format!("is {text:?}; write a number from 0 to {MOST_WEIGHT}"))
        })
    };
    namespace.annotations().get(SHARE_ANNOTATION).map(read).transpose()
}

/// The default selects every node.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct OwnNodes(Selector);

impl OwnNodes {
    pub fn include(&self, labels: &Labels) -> bool {
        self.0.matches(labels)
    }

    pub fn terms(&self) -> &[NodeSelectorRequirement] {
        self.0.terms()
    }

    /// For a node that an autoscaler rented, when no selector says whether it is free.
    pub fn warning(&self, node: &NodeView) -> Option<String> {
        let is_rented =
            node.labels.contains_key(KARPENTER_LABEL) || node.taints.iter().any(|taint| taint.key == AUTOSCALER_TAINT);
        (is_rented && self.terms().is_empty()).then(|| {
            format!(
                "an autoscaler rents the node {}, yet it counts as free, and tasks would keep it alive; \
                 set --own-nodes, or the chart's ownNodes, to a selector such as '!{KARPENTER_LABEL}'",
                node.name
            )
        })
    }
}

impl FromStr for OwnNodes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_selectors_as_kubectl_does() {
        let labels = Labels::from([("a.b/pool".into(), "batch".into()), ("zone".into(), String::new())]);
        let includes = |text: &str| text.parse::<OwnNodes>().unwrap().include(&labels);
        for text in ["", " ", "zone", "!spot", "a.b/pool=batch", "a.b/pool == batch, zone=", "x!=1", "x notin (1)"] {
            assert!(includes(text), "{text}");
        }
        assert!(includes("a.b/pool in (web, batch),!spot") && includes("a.b/pool in(batch)"));
        for text in ["!zone", "spot", "a.b/pool!=batch", "zone,a.b/pool notin (web,batch)", "x in (1)"] {
            assert!(!includes(text), "{text}");
        }
        for text in ["a,", "=b", "a b", "a=b=c", "a in b", "a in (b", "a of (b)", "!a=b", "a/b/c", "{a: b}"] {
            assert!(text.parse::<OwnNodes>().is_err(), "{text}");
        }
    }
}
