//! Whether the nodes that count as free are the right ones.

use anyhow::{Context, anyhow};

use super::findings::{Finding, counted};
use super::setup::Setup;
use crate::api::nodes::NodeView;
use crate::api::own_nodes::OwnNodes;
use crate::api::providers::NODE_POOL;

/// `given` replaces the controller's selector.
pub fn check(setup: &Setup, given: Option<&str>) -> anyhow::Result<Finding> {
    let text = given.or(setup.flags.as_ref().map(|flags| flags.own_nodes.as_str()));
    let text = text.context("needs the controller's settings, or --own-nodes")?;
    let set_it =
        format!("Set the chart's ownNodes, or the controller's --own-nodes, to a selector such as '!{NODE_POOL}'.");
    let selector: OwnNodes = match text.parse() {
        Ok(selector) => selector,
        Err(fault) => return Ok(Finding::problem(format!("The selector cannot be read: {fault}."), set_it)),
    };
    let nodes = setup.nodes.as_ref().map_err(|why| anyhow!("{why}"))?;
    let candidates: Vec<&NodeView> = nodes.iter().filter(|node| node.is_own()).collect();
    let own: Vec<&NodeView> = candidates.iter().copied().filter(|node| selector.include(&node.labels)).collect();
    let terms = selector.terms();
    if own.is_empty() && !terms.is_empty() {
        return Ok(Finding::problem(
            format!(
                "The selector '{text}' matches none of {}, so every task would rent.",
                counted(candidates.len(), "node")
            ),
            "Compare it with kubectl get nodes --show-labels.",
        ));
    }
    let is_autoscaled = |node: &&&NodeView| OwnNodes::default().warning(node).is_some();
    if let Some(node) = own.iter().find(is_autoscaled).filter(|_| terms.iter().all(|term| term.key != NODE_POOL)) {
        let message = format!(
            "An autoscaler rents the node {}, yet it counts as free, and tasks would keep it alive.",
            node.name
        );
        // A selector that asks for a label may mean to include it.
        let is_chosen = terms.iter().any(|term| ["In", "Exists"].contains(&term.operator.as_str()));
        return Ok(if is_chosen { Finding::warning(message, set_it) } else { Finding::problem(message, set_it) });
    }
    if terms.is_empty() && setup.types.iter().any(|vm_type| vm_type.spec.provider.karpenter.is_some()) {
        return Ok(Finding::warning(
            "Every node counts as free, and so will those that Karpenter rents for others.",
            set_it,
        ));
    }
    let cores = own.iter().filter_map(|node| node.allocatable.get("cpu")).map(|cpu| *cpu as f64).sum::<f64>() / 1000.0;
    Ok(Finding::ok(format!(
        "Tasks may use {} of {}, with {:.0} cores.",
        own.len(),
        counted(candidates.len(), "node"),
        cores.abs()
    )))
}
