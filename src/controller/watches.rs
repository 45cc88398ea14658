//! Turns watches into observations. No object is kept whole, so a relist never holds the cluster twice.

use std::collections::HashSet;
use std::fmt::Debug;

use futures::{Stream, StreamExt};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::sync::mpsc::{Receiver, Sender, channel};
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::change::Change;
use super::state::Observation;
use super::streaming;
use super::unparsed::Unparsed;
use crate::planner::Millis;

/// Watches wait when the loop is this far behind, which bounds memory during a relist.
const QUEUE: usize = 512;

/// They end when this is dropped.
pub struct Watches {
    client: Client,
    namespace: String,
    clock: fn() -> Millis,
    sender: Sender<Arrival>,
    receiver: Receiver<Arrival>,
    tasks: JoinSet<()>,
    /// Watches that have yet to deliver their first list.
    unlisted: usize,
}

struct Arrival {
    at: Millis,
    observation: Observation,
    ends_first_list: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Crd {
    Required,
    Optional,
    /// It is optional, and so is the right to list it.
    IfAllowed,
}

type Wrap<K> = fn(Box<Change<K>>) -> Observation;

impl Watches {
    pub fn new(client: Client, namespace: &str, clock: fn() -> Millis) -> Self {
        let (client, (sender, receiver)) = (streaming::with_current_lists(client), channel(QUEUE));
        Self { client, namespace: namespace.into(), clock, sender, receiver, tasks: JoinSet::new(), unlisted: 0 }
    }

    pub fn all<K>(&mut self, wrap: Wrap<K>)
    where
        K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
    {
        self.forward(changes(Api::all(self.client.clone()), watcher::Config::default(), Crd::Required), wrap);
    }

    /// An upgrade may not have installed this kind yet. Until it is, there are none, and the watch keeps trying.
    pub fn all_if_installed<K>(&mut self, wrap: Wrap<K>)
    where
        K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
    {
        self.forward(changes(Api::all(self.client.clone()), watcher::Config::default(), Crd::Optional), wrap);
    }

    /// Nothing else depends on this kind, so an install with an earlier release's role still runs.
    pub fn if_allowed<K>(&mut self, wrap: Wrap<K>, is_wanted: fn(&K) -> bool)
    where
        K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
    {
        let wanted =
            changes(Api::all(self.client.clone()), watcher::Config::default(), Crd::IfAllowed).filter(move |change| {
                std::future::ready(match change {
                    Change::Applied(object) | Change::Deleted { last: Some(object), .. } => is_wanted(object),
                    _ => true,
                })
            });
        self.forward(wanted, wrap);
    }

    pub fn config_map(&mut self, name: &str, wrap: Wrap<ConfigMap>) {
        self.one_config_map(name, Crd::Required, wrap);
    }

    /// The controller runs without this one while it has an earlier release's role, which does not name it.
    pub fn config_map_if_allowed(&mut self, name: &str, wrap: Wrap<ConfigMap>) {
        self.one_config_map(name, Crd::IfAllowed, wrap);
    }

    fn one_config_map(&mut self, name: &str, crd: Crd, wrap: Wrap<ConfigMap>) {
        let only_this = watcher::Config::default().fields(&format!("metadata.name={name}"));
        self.forward(changes(Api::namespaced(self.client.clone(), &self.namespace), only_this, crd), wrap);
    }

    pub fn have_listed(&self) -> bool {
        self.unlisted == 0
    }

    /// Waits for observations, and returns each with the time of its arrival. None is lost if the wait is cancelled.
    pub async fn receive(&mut self) -> Vec<(Millis, Observation)> {
        let mut arrivals = Vec::new();
        self.receiver.recv_many(&mut arrivals, QUEUE).await;
        self.unlisted -= arrivals.iter().filter(|arrival| arrival.ends_first_list).count();
        arrivals.into_iter().map(|arrival| (arrival.at, arrival.observation)).collect()
    }

    fn forward<K: Send + 'static>(&mut self, changes: impl Stream<Item = Change<K>> + Send + 'static, wrap: Wrap<K>) {
        self.unlisted += 1;
        let (sender, clock) = (self.sender.clone(), self.clock);
        self.tasks.spawn(async move {
            let (mut changes, mut is_first_list) = (std::pin::pin!(changes), true);
            while let Some(change) = changes.next().await {
                let ends_first_list = matches!(change, Change::Listed(_)) && std::mem::take(&mut is_first_list);
                let arrival = Arrival { at: clock(), observation: wrap(Box::new(change)), ends_first_list };
                if sender.send(arrival).await.is_err() {
                    return;
                }
            }
        });
    }
}

/// It watches a kind outside the loop. An install with an earlier release's CRDs or role has none of it.
pub fn if_allowed<K>(client: Client) -> impl Stream<Item = Change<K>> + Send
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
{
    changes(Api::all(streaming::with_current_lists(client)), watcher::Config::default(), Crd::IfAllowed)
}

fn changes<K>(api: Api<Unparsed<K>>, config: watcher::Config, mut crd: Crd) -> impl Stream<Item = Change<K>> + Send
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let (mut listed, mut is_missing) = (HashSet::new(), false);
    streaming::events(api, config)
        .default_backoff()
        .filter_map(move |event| std::future::ready(change(event, &mut listed, &mut crd, &mut is_missing)))
}

/// `listed` holds the UIDs of the list in progress.
fn change<K: Resource<DynamicType = ()> + DeserializeOwned>(
    event: watcher::Result<watcher::Event<Unparsed<K>>>,
    listed: &mut HashSet<String>,
    crd: &mut Crd,
    is_missing: &mut bool,
) -> Option<Change<K>> {
    let kind = K::kind(&());
    let object = match event {
        Ok(watcher::Event::Init) => {
            listed.clear();
            return None;
        }
        Ok(watcher::Event::InitApply(object)) => {
            listed.extend(object.uid());
            object
        }
        Ok(watcher::Event::Apply(object)) => object,
        Ok(watcher::Event::Delete(object)) => {
            return Some(Change::Deleted { uid: object.uid().unwrap_or_default(), last: object.parse().ok() });
        }
        Ok(watcher::Event::InitDone) => {
            // From here on, no error can pass for an empty list.
            *crd = Crd::Required;
            return Some(Change::Listed(std::mem::take(listed)));
        }
        Err(watcher::Error::InitialListFailed(kube::Error::Api(status)))
            if (status.code == 404 && *crd != Crd::Required) || (status.code == 403 && *crd == Crd::IfAllowed) =>
        {
            let is_news = !std::mem::replace(is_missing, true);
            return is_news.then(|| {
                info!(%kind, code = status.code, "not installed or not allowed; running without, until it is");
                Change::Listed(HashSet::new())
            });
        }
        Err(error) => {
            let hint = if error.to_string().contains("404") { "; are the CRDs installed?" } else { "" };
            warn!(%kind, %error, "cannot watch{hint}");
            return None;
        }
    };
    let skip = |error: &_| warn!(%kind, name = object.name_any(), %error, "skipped an object that cannot be read");
    object.parse().inspect_err(skip).ok().map(Change::Applied)
}
