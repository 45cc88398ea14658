//! A pretend API server, which answers the HTTP requests of the controller's own client.

pub mod admission;
pub mod request;
pub mod store;
pub mod watches;

use std::sync::Arc;

use http::Method;
use serde_json::{Value, json};

use super::json::{list, merge};
use super::time::Time;
use admission::Webhook;
use request::{Answer, Request};
use store::{BAGS, BUDGETS, JOBS, Key, NODES, Outcome, PODS, Store, VM_TYPES};
use watches::Watches;

pub fn serve(request: &Request, store: &mut Store, watches: &mut Watches, webhook: Webhook, now: Time) -> Answer {
    if request.is_event() {
        return Answer::Whole(201, request.body.to_vec());
    }
    let key = request.key();
    let outcome = match request.method {
        Method::GET if request.parameter("watch").is_some() => return Answer::Watch(watches.open(request, store, now)),
        Method::GET if key.name.is_empty() => Ok(Arc::new(listing(request, &key, store))),
        Method::GET => store.get(&key),
        Method::POST => create(request, &key, store, webhook, now),
        Method::DELETE => store.delete(&key, &request.json(), now),
        _ => write(request, &key, store),
    };
    match outcome {
        Ok(object) => Answer::of(if request.method == Method::POST { 201 } else { 200 }, &object),
        Err(refusal) => Answer::refusing(&refusal),
    }
}

fn has_status_subresource(key: &Key) -> bool {
    [BAGS, BUDGETS, JOBS, NODES, PODS, VM_TYPES].contains(&key.resource)
}

/// The controller selects only by a label's presence, and by an object's name.
fn listing(request: &Request, scope: &Key, store: &Store) -> Value {
    let name = request.parameter("fieldSelector").and_then(|fields| fields.strip_prefix("metadata.name="));
    let label = request.parameter("labelSelector");
    let items = store.all(scope.resource).filter(|(key, object)| {
        (scope.namespace.is_empty() || key.namespace == scope.namespace)
            && name.is_none_or(|name| key.name == name)
            && label.is_none_or(|label| !object["metadata"]["labels"][label].is_null())
    });
    let items: Vec<&Arc<Value>> = items.map(|(_, object)| object).collect();
    json!({"metadata": {"resourceVersion": store.version().to_string()}, "items": items})
}

fn create(request: &Request, scope: &Key, store: &mut Store, webhook: Webhook, now: Time) -> Outcome {
    let mut object = request.json();
    if !scope.namespace.is_empty() {
        object["metadata"]["namespace"] = scope.namespace.as_str().into();
    }
    // A kubelet registers its Node whole.
    if has_status_subresource(scope) && scope.resource != NODES {
        object["status"] = Value::Null;
    }
    if scope.resource == PODS {
        admission::admit(&mut object, webhook, store)?;
    }
    store.create(object, request.parameter("dryRun").is_some(), now)
}

fn write(request: &Request, key: &Key, store: &mut Store) -> Outcome {
    let mut body = request.json();
    let expected = json!({"uid": body["metadata"]["uid"], "resourceVersion": body["metadata"]["resourceVersion"]});
    if has_status_subresource(key) {
        let is_for_status = request.path.ends_with("/status");
        body.as_object_mut().unwrap().retain(|field, _| (field == "status") == is_for_status);
    }
    store.update(key, &expected, |object| {
        if request.method == Method::PUT {
            object.as_object_mut().unwrap().retain(|field, _| field == "metadata");
        }
        if request.is_strategic {
            lift_gates(object, &mut body);
        }
        merge(object, body);
    })
}

/// Of the lists that a strategic merge patch merges by key, the controller patches only this one.
fn lift_gates(pod: &Value, patch: &mut Value) {
    let lifted = patch["spec"]["schedulingGates"].take();
    let is_lifted =
        |gate: &Value| list(&lifted).iter().any(|it| it["name"] == gate["name"] && it["$patch"] == "delete");
    let left: Vec<&Value> = list(&pod["spec"]["schedulingGates"]).iter().filter(|gate| !is_lifted(gate)).collect();
    if !left.is_empty() {
        patch["spec"]["schedulingGates"] = json!(left);
    }
}
