//! Checks of the VM types and the budgets that need nothing but their specs and the namespaces.

use anyhow::anyhow;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::ResourceExt;
use kube::core::Selector;

use super::findings::{Finding, counted, or_ok};
use super::setup::Setup;
use crate::api::Condition;
use crate::api::selectors::selects;
use crate::api::vm_type::{Catalogued, CloudVmType};

const ARCH: &str = "kubernetes.io/arch";
/// In thousandths of a byte. No kubelet runs in less.
const LEAST_BYTES: i64 = (128 << 20) * 1000;
/// In thousandths. The largest VMs have about half as many.
const MOST_CPU: i64 = 1_900_000;

pub fn types(setup: &Setup) -> Vec<Finding> {
    if setup.types.is_empty() {
        return vec![Finding::warning(
            "There is no VM type, so nothing is rented.",
            "docs/catalog.md shows how to add one.",
        )];
    }
    let findings = setup.types.iter().flat_map(|vm_type| {
        let name = vm_type.name_any();
        match vm_type.spec.check(&name) {
            Ok(terms) => [size(&terms), Vec::from_iter(availability(vm_type, setup).or(architecture(&terms)))].concat(),
            Err(invalid) => {
                vec![Finding::problem(format!("The type {name} cannot be used: {invalid}."), "Correct its spec.")]
            }
        }
    });
    or_ok(findings.collect(), format!("Nothing is amiss in {}.", counted(setup.types.len(), "VM type")))
}

fn size(terms: &Catalogued) -> Vec<Finding> {
    let (name, mut findings) = (&terms.name, Vec::new());
    let written = |resource: &str| terms.spec.allocatable[resource].0.to_string().replace('"', "");
    for resource in ["memory", "ephemeral-storage"] {
        if let Some(amount) = terms.allocatable.get(resource).filter(|amount| (1..LEAST_BYTES).contains(*amount)) {
            findings.push(Finding::problem(
                format!("The type {name} has {resource}: {}, which is {} bytes.", written(resource), amount / 1000),
                "Give it a unit, as in 16Gi or 6800Mi.",
            ));
        }
    }
    if terms.allocatable.get("cpu").is_some_and(|cpu| *cpu > MOST_CPU) {
        let message = format!("The type {name} has cpu: {}, which counts whole cores.", written("cpu"));
        findings.push(Finding::problem(message, "Write thousandths of a core with an m, as in 3920m."));
    }
    if terms.allocatable.get("memory").is_none_or(|memory| *memory == 0) {
        let message = format!("The type {name} states no memory, so no task that asks for some rents it.");
        findings.push(Finding::warning(message, "Add memory to its allocatable."));
    }
    findings
}

fn availability(vm_type: &CloudVmType, setup: &Setup) -> Option<Finding> {
    let (name, provider) = (vm_type.name_any(), vm_type.spec.provider.name());
    if setup.flags.as_ref().is_some_and(|flags| !flags.providers.iter().any(|enabled| enabled == provider)) {
        let message = format!("The type {name} needs the provider {provider}, which is not enabled.");
        return Some(Finding::problem(message, "Add it to the chart's providers, or to --providers."));
    }
    let status = vm_type.current_status();
    if let Some(ready) = Condition::find(&status.conditions, "Ready").filter(|ready| !ready.holds()) {
        let message = format!("The type {name} is not Ready ({}): {}", ready.reason, ready.message);
        return Some(Finding::problem(message, "Mend that cause. An edit of the type's spec ends a pause."));
    }
    let closed =
        || Finding::warning(format!("The type {name} has maxVms: 0."), "Raise it, if the type is to be rented.");
    (vm_type.spec.max_vms == 0).then(closed)
}

fn architecture(terms: &Catalogued) -> Option<Finding> {
    (terms.spec.provider.simulated.is_none() && !terms.expected_labels().contains_key(ARCH)).then(|| {
        Finding::warning(
            format!(
                "The type {} states no architecture, so tasks and DaemonSets that select one pass it by.",
                terms.name
            ),
            format!("Add {ARCH} to its nodeLabels."),
        )
    })
}

fn written(selector: &LabelSelector) -> String {
    Selector::try_from(selector.clone()).map_or_else(|error| format!("unreadable: {error}"), |it| it.to_string())
}

pub fn namespaces(setup: &Setup) -> anyhow::Result<Vec<Finding>> {
    let namespaces = setup.namespaces.as_ref().map_err(|why| anyhow!("{why}"))?;
    let is_void = |selector: &LabelSelector| !namespaces.values().any(|labels| selects(selector, labels));
    let remedy = "Label a namespace to match, or correct the selector. {} selects them all.";
    let types = setup.types.iter().filter(|it| is_void(&it.spec.namespace_selector)).map(|it| {
        let (name, selector) = (it.name_any(), written(&it.spec.namespace_selector));
        let message = format!("The type {name} selects no namespace ({selector}), so no job can rent it.");
        Finding::problem(message, remedy)
    });
    // A budget may be made ahead of its team's namespace.
    let budgets = setup.budgets.iter().filter(|it| is_void(&it.spec.namespace_selector)).map(|it| {
        let (name, selector) = (it.name_any(), written(&it.spec.namespace_selector));
        Finding::warning(format!("The budget {name} selects no namespace ({selector}), so it caps nothing."), remedy)
    });
    Ok(or_ok(types.chain(budgets).collect(), "Each type and budget selects a namespace."))
}
