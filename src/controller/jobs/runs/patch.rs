//! The one patch that sends a tool's pod to its node.

use k8s_openapi::api::core::v1::Toleration;
use serde_json::{Value, json};

use super::pod::GatedPod;
use crate::api::profile::TaskProfile;
use crate::api::run::PIN_ANNOTATION;
use crate::api::{DO_NOT_DISRUPT, GATE};
use crate::controller::jobs::pods::starting::Target;
use crate::controller::pod::pin_to;
use crate::planner::{Millis, run_time};

/// A VM may be cordoned between the pin and the binding. It then waits for the pod, which can go nowhere else.
fn cordon_toleration() -> Toleration {
    Toleration {
        key: Some("node.kubernetes.io/unschedulable".into()),
        operator: Some("Exists".into()),
        effect: Some("NoSchedule".into()),
        ..Toleration::default()
    }
}

/// It is a strategic merge patch, which holds only for this version of the pod. `mark` names the pod in its record.
pub fn pin(pod: &GatedPod, profile: &TaskProfile, target: &Target, declared: Option<Millis>, mark: &str) -> Value {
    let terms = profile.rules.affinity.as_ref().map_or(&[][..], |affinity| &affinity.node_selector_terms);
    // Only the scheduler knows which node has a free device for a claim.
    let any_of = (profile.has_device_claims && target.vm_type.is_none()).then_some(target.own_nodes);
    let expected = declared.map(|time| run_time(time, target.speed));
    let (mut annotations, affinity) = pin_to(target.node, any_of, expected, terms);
    annotations[PIN_ANNOTATION] = mark.into();
    if !pod.speaks_to_karpenter() {
        annotations[DO_NOT_DISRUPT] = "true".into();
    }
    let seen = pod.as_seen();
    let mut patch = json!({
        "metadata": {"uid": seen.uid, "resourceVersion": seen.version, "annotations": annotations},
        "spec": {"affinity": {"nodeAffinity": affinity}, "schedulingGates": [{"name": GATE, "$patch": "delete"}]},
    });
    if target.vm_type.is_some() {
        // The list is replaced whole. The profile has the pod's own, and the one for rented nodes.
        let tolerations = profile.rules.tolerations.iter().cloned().chain([cordon_toleration()]);
        patch["spec"]["tolerations"] = json!(Vec::from_iter(tolerations));
    }
    patch
}
