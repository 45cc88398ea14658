//! Follows one job to its end, also if it is deleted the moment that it has ended.

use std::fmt::Debug;
use std::time::{Duration, Instant};

use anyhow::bail;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use kube::api::{WatchEvent, WatchParams};
use kube::{Api, Client};
use serde::de::DeserializeOwned;
use tokio::time::{sleep, timeout};

use super::connection::ask;
use super::jobs::{self, Listed};
use crate::api::job::BagOfTasksJob;
use crate::api::plain_job::PlainJob;
use crate::api::plain_job::record::JobRecord;

const EVERY: Duration = Duration::from_secs(1);
/// The API server may be away for this long before a wait is given up.
const PATIENCE: Duration = Duration::from_secs(300);

/// The job is read once a second, which needs no right to watch. A watch sees an end that falls between two reads.
pub struct Follower {
    client: Client,
    job: Listed,
    ending: BoxFuture<'static, Listed>,
    answered: Instant,
}

async fn watch_for_end<K>(api: Api<K>, job: Listed) -> Listed
where
    K: Clone + Debug + DeserializeOwned + Into<Listed>,
{
    let (params, mut version) =
        (WatchParams::default().fields(&format!("metadata.name={}", job.object)), &*job.version);
    loop {
        if let Ok(events) = api.watch(&params, version).await {
            let mut events = std::pin::pin!(events);
            while let Some(Ok(event)) = events.next().await {
                if let WatchEvent::Added(found) | WatchEvent::Modified(found) | WatchEvent::Deleted(found) = event
                    && let found = found.into()
                    && (found.uid == job.uid && found.status.finish_time.is_some())
                {
                    return found;
                }
            }
        }
        version = "0";
        sleep(EVERY / 10).await;
    }
}

impl Follower {
    pub fn of(client: Client, job: Listed) -> Self {
        let ending = match job.kind {
            jobs::BAG => {
                watch_for_end(Api::<BagOfTasksJob>::namespaced(client.clone(), &job.namespace), job.clone()).boxed()
            }
            _ => watch_for_end(Api::<JobRecord>::namespaced(client.clone(), &job.namespace), job.clone()).boxed(),
        };
        Self { client, job, ending, answered: Instant::now() }
    }

    /// A plain Job that has just been made gets its record in a moment.
    pub async fn named(client: Client, namespace: &str, name: &str) -> anyhow::Result<Self> {
        let plain = Api::<PlainJob>::namespaced(client.clone(), namespace);
        loop {
            let is_coming = |job: PlainJob| job.is_ours() && !job.status.is_finished();
            let may_come = ask("get the Job", plain.get_opt(name)).await.ok().flatten().is_some_and(is_coming);
            match jobs::named(&client, namespace, name).await {
                Err(_) if may_come => sleep(EVERY / 10).await,
                found => return Ok(Self::of(client, found?)),
            }
        }
    }

    pub fn job(&self) -> &Listed {
        &self.job
    }

    /// It waits a second, or less if the job ends.
    pub async fn advance(&mut self) -> anyhow::Result<()> {
        let mut is_gone = false;
        self.job = loop {
            if let Ok(ended) = timeout(EVERY, &mut self.ending).await {
                break ended;
            } else if is_gone {
                bail!("the job has been deleted");
            }
            match jobs::again(&self.client, &self.job).await {
                Ok(Some(found)) => break found,
                Ok(None) => is_gone = true,
                Err(_) if self.answered.elapsed() < PATIENCE => {}
                Err(error) => return Err(error),
            }
        };
        self.answered = Instant::now();
        Ok(())
    }
}
