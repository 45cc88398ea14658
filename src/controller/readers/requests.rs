//! Answers users' requests, and deletes those that their makers have left.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::time::Duration;

use futures::StreamExt;
use jiff::Timestamp;
use kube::api::{DeleteParams, Patch, PatchParams};
use kube::core::Request;
use kube::core::object::HasStatus;
use kube::{Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use serde_json::json;
use tracing::debug;

use crate::api::store_request::{LIFETIME, RequestStatus};
use crate::controller::change::Change;
use crate::controller::watches;
use crate::planner::Millis;

const PATIENCE: Duration = Duration::from_secs(5);
const SWEEP_EVERY: Duration = Duration::from_secs(60);

struct Known {
    requests: Request,
    name: String,
    expires: Millis,
}

/// A call that fails leaves its asker waiting, who then says so.
async fn send(client: &Client, request: Result<http::Request<Vec<u8>>, kube::core::request::Error>) {
    let Ok(request) = request else { return };
    if let Ok(Err(error)) = tokio::time::timeout(PATIENCE, client.request_text(request)).await {
        debug!(%error, "a user's request was not answered or deleted");
    }
}

pub async fn answer<K>(client: Client, answer: RequestStatus)
where
    K: Resource<DynamicType = ()> + HasStatus + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let mut changes = std::pin::pin!(watches::if_allowed::<K>(client.clone()));
    let (mut known, mut sweeps) = (BTreeMap::<String, Known>::new(), tokio::time::interval(SWEEP_EVERY));
    loop {
        let change = tokio::select! {
            Some(change) = changes.next() => change,
            _ = sweeps.tick() => {
                for old in known.values().filter(|it| it.expires < Timestamp::now().as_millisecond()) {
                    send(&client, old.requests.delete(&old.name, &DeleteParams::default())).await;
                }
                continue;
            }
        };
        let Change::Applied(object) = change else {
            known.retain(|uid, _| !change.removes(uid));
            continue;
        };
        let (requests, name) = (Request::new(K::url_path(&(), object.namespace().as_deref())), object.name_any());
        if object.status().is_none() {
            let patch =
                Patch::Merge(json!({"metadata": {"resourceVersion": object.resource_version()}, "status": answer}));
            send(&client, requests.patch_subresource("status", &name, &PatchParams::default(), &patch)).await;
        }
        let expires = object.creation_timestamp().map_or(0, |time| time.0.as_millisecond()) + LIFETIME;
        known.insert(object.uid().unwrap_or_default(), Known { requests, name, expires });
    }
}
