//! An order as a NodeClaim, and what a NodeClaim and its Events say of the VM.

use jiff::Timestamp;
use k8s_openapi::api::core::v1::Event;
use kube::ResourceExt;
use kube::api::{DynamicObject, ObjectMeta, TypeMeta};
use serde_json::{Value, json};

use super::reasons::kind_of;
use crate::api::nodes::NO_SCALE_DOWN;
use crate::api::providers::{KarpenterCloud, KarpenterSpec, NODE_POOL, NodeClassRef};
use crate::api::selectors::Labels;
use crate::api::{VM_LABEL, VM_UID_LABEL, timestamp};
use crate::cloud::{ErrorKind, Instance, Order, State};
use crate::planner::{MINUTE, Millis, NEVER, SECOND};

/// Tasks may not be evicted, so without a limit they would keep an expired or orphaned VM until they end.
const DRAIN_LIMIT: Millis = 30 * SECOND;
/// AWS warns of an interruption this long before, and Karpenter cuts each pod's grace to the claim's limit.
const SPOT_NOTICE: Millis = 2 * MINUTE;
/// Karpenter ends a drain at this time. It works the time out from the claim's limit, unless the claim has one.
const DRAIN_END: &str = "karpenter.sh/nodeclaim-termination-timestamp";
/// Time for a few of Karpenter's own retries. It provisions for no one while a claim has no VM.
const RETRIES: Millis = 10 * SECOND;

pub fn manifest(spec: &KarpenterSpec, order: &Order) -> DynamicObject {
    let (terms, class) = (&order.terms, &spec.node_class_ref);
    let mut labels = terms.labels();
    labels.extend(order.tags());
    // On AWS, claims share a launch template and a batch only if their labels are equal. These wait for the launch.
    let mut annotations: Labels = labels.extract_if(.., |key, _| [VM_LABEL, VM_UID_LABEL].contains(&&**key)).collect();
    annotations.insert(NO_SCALE_DOWN.into(), "true".into());
    // AWS adds the label after the launch. Before that, NodeOverlays would make it look the pool up, and fail. Without
    // the label, Azure answers only when the VM is up, and its collector cannot see the VM.
    if spec.cloud() == KarpenterCloud::Aws {
        labels.remove(NODE_POOL);
    }
    // Karpenter finalizes only the Nodes that have it.
    labels.insert(format!("{}/{}", class.group, class.kind.to_lowercase()), class.name.clone());
    // The default is 30 days, which plans would not know of.
    let expiry = if terms.lifetime == NEVER { "Never".into() } else { format!("{}s", (terms.lifetime + 999) / SECOND) };
    let drain_limit = if terms.is_interruptible() { SPOT_NOTICE } else { DRAIN_LIMIT };
    DynamicObject {
        types: Some(TypeMeta { api_version: "karpenter.sh/v1".into(), kind: "NodeClaim".into() }),
        metadata: ObjectMeta {
            name: Some(order.name.clone()),
            labels: Some(labels),
            annotations: Some(annotations),
            ..ObjectMeta::default()
        },
        data: json!({"spec": {
            "nodeClassRef": class,
            "requirements": spec.requirements_with(&terms.spec.node_labels, terms.spec.interruptible),
            "taints": terms.taints(),
            "startupTaints": spec.startup_taints,
            "expireAfter": expiry,
            "terminationGracePeriod": format!("{}s", drain_limit / SECOND),
        }}),
    }
}

/// The claims of earlier releases have it only as a label.
pub fn record_uid(claim: &DynamicObject) -> Option<&String> {
    claim.annotations().get(VM_UID_LABEL).or(claim.labels().get(VM_UID_LABEL))
}

/// This patch gives a claim the labels that waited for its launch, once they are due.
pub fn labelling(claim: &DynamicObject, order: &Order) -> Option<Value> {
    let is_due = text(&claim.data["status"]["providerID"]).is_some() && !claim.labels().contains_key(VM_UID_LABEL);
    is_due.then(|| json!({"metadata": {"uid": claim.uid(), "labels": order.tags()}}))
}

/// This patch keeps the release of a spot VM as short as any other. Its tasks have had their grace by then.
pub fn short_drain(uid: &str, now: Timestamp) -> Value {
    let end = timestamp(now.as_second() * SECOND + DRAIN_LIMIT);
    json!({"metadata": {"uid": uid, "annotations": {DRAIN_END: end}}})
}

fn text(value: &Value) -> Option<&str> {
    value.as_str().filter(|text| !text.is_empty())
}

pub fn condition<'a>(object: &'a DynamicObject, kind: &str) -> Option<&'a Value> {
    object.data["status"]["conditions"].as_array()?.iter().find(|condition| condition["type"] == kind)
}

/// The reason and the message of a condition that has been tried, and does not hold.
fn complaint<'a>(claim: &'a DynamicObject, kind: &str) -> Option<(&'a str, &'a str)> {
    let unmet = condition(claim, kind).filter(|condition| condition["status"] != "True")?;
    let reason = text(&unmet["reason"]).filter(|reason| *reason != "AwaitingReconciliation")?;
    Some((reason, text(&unmet["message"]).unwrap_or_default()))
}

pub fn instance(claim: &DynamicObject, now: Timestamp) -> Instance {
    let provider_id = text(&claim.data["status"]["providerID"]).map(String::from);
    let created = claim.creation_timestamp().map(|time| time.0.as_millisecond());
    let has_had_retries = created.is_some_and(|created| created + RETRIES <= now.as_millisecond());
    let is_terminating = condition(claim, "InstanceTerminating").is_some_and(|found| found["status"] == "True");
    let (complaint, silence) = match provider_id {
        Some(_) => (complaint(claim, "Registered").or_else(|| complaint(claim, "Initialized")), None),
        // It adds its finalizer first of all.
        None if claim.finalizers().is_empty() => {
            (None, Some("Karpenter has not taken up the NodeClaim; see that it runs, and knows nodeClassRef's kind"))
        }
        None => (complaint(claim, "Launched"), None),
    };
    let state = match complaint {
        _ if is_terminating => State::Unbilled,
        _ if claim.metadata.deletion_timestamp.is_some() => State::Deleting,
        Some((reason, message)) if provider_id.is_none() && has_had_retries => State::Refused(kind_of(reason, message)),
        _ => State::Alive,
    };
    Instance {
        handle: claim.uid().unwrap_or_default(),
        record_name: claim.name_any(),
        record_uid: record_uid(claim).cloned().unwrap_or_default(),
        node_name: text(&claim.data["status"]["nodeName"]).map(String::from),
        // The cloud began to bill at some time between the claim's creation and its answer.
        launched: created.filter(|_| provider_id.is_some()),
        provider_id,
        state,
        cause: complaint.map(|(reason, message)| format!("{reason}: {message}")).or(silence.map(String::from)),
    }
}

/// Every deletion warns of its grace period, which is no cause.
fn first_warning(warnings: &[Event]) -> Option<(&str, &str)> {
    let is_cause = |event: &&Event| event.reason.as_deref() != Some("TerminationGracePeriodExpiring");
    let first = warnings.iter().filter(is_cause).min_by_key(|event| event.creation_timestamp())?;
    Some((first.reason.as_deref()?, first.message.as_deref().unwrap_or_default()))
}

/// Tells of a claim that has a provider ID, and that someone else is deleting.
pub fn taken(found: Instance, warnings: &[Event]) -> Instance {
    let state = match first_warning(warnings).map(|(reason, message)| kind_of(reason, message)) {
        Some(kind @ (ErrorKind::NoCapacity | ErrorKind::Quota)) if found.node_name.is_none() => State::Refused(kind),
        _ => found.state,
    };
    Instance { state, cause: Some(why_taken(warnings)), ..found }
}

fn why_taken(warnings: &[Event]) -> String {
    let said = first_warning(warnings).map(|(reason, message)| format!(" ({reason}: {message})"));
    format!("its NodeClaim was deleted{}", said.unwrap_or_default())
}

/// Karpenter deletes a claim for which there is no capacity, with an Event, and one whose node class is not ready,
/// without.
pub fn vanished(spec: &KarpenterSpec, order: &Order, warnings: &[Event]) -> Instance {
    let NodeClassRef { kind, name, .. } = &spec.node_class_ref;
    let (refusal, cause) = match first_warning(warnings) {
        Some((reason, message)) => (kind_of(reason, message), why_taken(warnings)),
        None => (
            ErrorKind::Misconfigured,
            format!("its NodeClaim is gone, and no Event says why, as when the {kind} {name} is not Ready"),
        ),
    };
    Instance {
        handle: String::new(),
        record_name: order.name.clone(),
        record_uid: order.uid.clone(),
        provider_id: None,
        node_name: None,
        launched: None,
        state: State::Refused(refusal),
        cause: Some(cause),
    }
}
