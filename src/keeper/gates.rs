//! Lets the pods of workflow tools go to the scheduler, with no help from the controller.

use std::time::Duration;

use anyhow::{Context, anyhow};
use futures::{StreamExt, stream};
use k8s_openapi::api::core::v1::Pod;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, ListParams, Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use serde_json::json;

use crate::api::GATE;
use crate::api::run::is_own_task;

/// The chart's MutatingAdmissionPolicy and its binding have this name.
const POLICY: &str = "burstline-runs";
const PATIENCE: Duration = Duration::from_secs(60);
/// A page of whole pods has to fit in the keeper's memory.
const PAGE: u32 = 200;
const PATCHES_AT_ONCE: usize = 16;

enum Answer<T> {
    Done(T),
    Forbidden(String),
    Gone,
}

async fn ask<T>(call: impl Future<Output = kube::Result<T>>) -> anyhow::Result<Answer<T>> {
    match tokio::time::timeout(PATIENCE, call).await.context("the API server did not answer")? {
        Ok(value) => Ok(Answer::Done(value)),
        Err(kube::Error::Api(status)) => match status.code {
            403 => Ok(Answer::Forbidden(status.message)),
            404 => Ok(Answer::Gone),
            _ => Err(anyhow!(status.message)),
        },
        Err(error) => Err(error.into()),
    }
}

/// Stops the chart's policy from gating new pods, or lets it go on. It says whether the caller may do that.
pub async fn pause_policy(client: &Client, is_paused: bool) -> anyhow::Result<bool> {
    let label = |operator: &str| json!({"key": "burstline.dev/draining", "operator": operator});
    let no_pod = json!({"objectSelector": {"matchExpressions": [label("Exists"), label("DoesNotExist")]}});
    let patch = Patch::Merge(json!({"spec": {"matchResources": is_paused.then_some(no_pod)}}));
    let params = PatchParams { field_manager: Some("burstline-drain".into()), ..PatchParams::default() };
    for version in ["v1", "v1beta1"] {
        let kind = GroupVersionKind::gvk("admissionregistration.k8s.io", version, "MutatingAdmissionPolicyBinding");
        let bindings = Api::<DynamicObject>::all_with(client.clone(), &ApiResource::from_gvk(&kind));
        match ask(bindings.patch(POLICY, &params, &patch)).await.context("cannot patch the policy that gates pods")? {
            Answer::Done(_) => break,
            Answer::Forbidden(_) => return Ok(false),
            Answer::Gone => {}
        }
    }
    Ok(true)
}

/// Our own tasks have the same gate. Without it one would run on any node, outside its job's plan.
fn is_held_for_a_tool(pod: &Pod) -> bool {
    !is_own_task(&pod.metadata)
        && pod.spec.iter().flat_map(|spec| &spec.scheduling_gates).flatten().any(|gate| gate.name == GATE)
}

/// It says whether the pod was still there.
async fn lift_one(client: Client, pod: Pod) -> anyhow::Result<bool> {
    let (namespace, name) = (pod.namespace().unwrap_or_default(), pod.name_any());
    let gates = json!([{"name": GATE, "$patch": "delete"}]);
    let patch = Patch::Strategic(json!({"metadata": {"uid": pod.uid()}, "spec": {"schedulingGates": gates}}));
    let pods = Api::<Pod>::namespaced(client, &namespace);
    let outcome = match ask(pods.patch_metadata(&name, &PatchParams::default(), &patch)).await {
        Ok(Answer::Done(_)) => Ok(true),
        Ok(Answer::Gone) => Ok(false),
        Ok(Answer::Forbidden(message)) => Err(anyhow!(message)),
        Err(error) => Err(error),
    };
    outcome.with_context(|| format!("cannot lift the gate of the pod {namespace}/{name}"))
}

/// Lifts our gate from every pod but our own tasks', and counts them. There is no count if the caller may not list
/// pods. One pod that cannot be patched does not hold back the others.
pub async fn lift(client: &Client) -> anyhow::Result<Option<usize>> {
    let (pods, mut params) = (Api::<Pod>::all(client.clone()), ListParams::default().fields("spec.nodeName="));
    let (mut count, mut failure) = (0, None);
    params.limit = Some(PAGE);
    loop {
        let Answer::Done(page) = ask(pods.list(&params)).await.context("cannot list the pods that wait")? else {
            return Ok(None);
        };
        params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
        let patches = page.items.into_iter().filter(is_held_for_a_tool).map(|pod| lift_one(client.clone(), pod));
        for outcome in stream::iter(patches).buffer_unordered(PATCHES_AT_ONCE).collect::<Vec<_>>().await {
            match outcome {
                Ok(was_there) => count += usize::from(was_there),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        if params.continue_token.is_none() {
            return failure.map_or(Ok(Some(count)), Err);
        }
    }
}
