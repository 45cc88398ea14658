//! Turns watches into updates for the loop. No object is kept whole, so a relist never holds the cluster twice.

use std::collections::HashSet;
use std::fmt::Debug;

use futures::StreamExt;
use kube::core::DeserializeGuard;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::sync::mpsc::Sender;
use tracing::warn;

use super::pass::{Controller, Update};

/// Objects are known by UID, so one that is made again under its name is another.
pub enum Change<K> {
    Applied(K),
    Deleted {
        uid: String,
        last: Option<K>,
    },
    /// A complete list has been applied; whatever else was known from this watch is gone.
    Listed(HashSet<String>),
}

impl<K> Change<K> {
    /// Whether this change says that the object is gone.
    pub fn removes(&self, known: &str) -> bool {
        match self {
            Self::Applied(_) => false,
            Self::Deleted { uid, .. } => uid == known,
            Self::Listed(uids) => !uids.contains(known),
        }
    }
}

pub async fn watch<K>(
    api: Api<DeserializeGuard<K>>,
    config: watcher::Config,
    updates: Sender<Update>,
    apply: fn(&mut Controller, Change<K>),
) where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let mut events = std::pin::pin!(watcher(api, config).default_backoff());
    let (mut listed, kind) = (HashSet::new(), K::kind(&()));
    let mut is_first_list = true;
    while let Some(event) = events.next().await {
        let object = match event {
            Ok(watcher::Event::Init) => {
                listed.clear();
                continue;
            }
            Ok(watcher::Event::InitApply(object)) => {
                listed.extend(object.uid());
                object.0.map(Change::Applied)
            }
            Ok(watcher::Event::Apply(object)) => object.0.map(Change::Applied),
            Ok(watcher::Event::Delete(object)) => {
                Ok(Change::Deleted { uid: object.uid().unwrap_or_default(), last: object.0.ok() })
            }
            Ok(watcher::Event::InitDone) => Ok(Change::Listed(std::mem::take(&mut listed))),
            Err(error) => {
                let hint = if error.to_string().contains("404") { "; are the CRDs installed?" } else { "" };
                warn!(%kind, %error, "cannot watch{hint}");
                continue;
            }
        };
        let change = match object {
            Ok(change) => change,
            Err(invalid) => {
                warn!(%kind, name = invalid.metadata.name, error = invalid.error, "skipped an object that cannot be read");
                continue;
            }
        };
        let completes_first_list = matches!(change, Change::Listed(_)) && std::mem::take(&mut is_first_list);
        let arrived = super::now();
        let update: Update = Box::new(move |controller| {
            controller.event_time = arrived;
            apply(controller, change);
            controller.unlisted -= usize::from(completes_first_list);
        });
        if updates.send(update).await.is_err() {
            return;
        }
    }
}
