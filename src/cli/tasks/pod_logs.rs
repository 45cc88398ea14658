//! A task's log from a pod that still exists.

use std::collections::BTreeMap;

use bytes::Bytes;
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use kube::api::LogParams;

use super::live::LivePod;
use crate::cli::connection::ask;
use crate::controller::log_stream;
use crate::store::attempt::Attempt;
use crate::store::clip::{Collector, Unmarker};

pub struct PodLogs {
    pods: Api<Pod>,
    /// These are the logs of the pod with this UID, which is read once for all its tasks.
    last: Option<(String, BTreeMap<u32, Bytes>)>,
}

impl PodLogs {
    pub fn new(pods: Api<Pod>) -> Self {
        Self { pods, last: None }
    }

    /// It hands on the log until that ends, or until a moment after `take` has said that it has enough.
    async fn stream(
        &self,
        (attempt, pod): (&Attempt, &LivePod),
        follow: bool,
        take: impl FnMut(&[u8]) -> anyhow::Result<bool>,
    ) -> anyhow::Result<()> {
        let params = LogParams { container: Some(pod.container.clone()), follow, ..LogParams::default() };
        let stream = ask("read the pod's log", self.pods.log_stream(&attempt.pod, &params)).await?;
        let pods = Api::namespaced(self.pods.clone().into_client(), self.pods.namespace().unwrap_or_default());
        let end = log_stream::end_of(pods, &attempt.pod, &attempt.pod_uid);
        log_stream::read(stream, async { if follow { end.await } else { std::future::pending().await } }, take).await
    }

    /// It is cut as the store would cut it.
    pub async fn read(&mut self, attempt: &Attempt, pod: &LivePod) -> anyhow::Result<Bytes> {
        if self.last.as_ref().is_none_or(|(uid, _)| *uid != attempt.pod_uid) {
            let mut collector = Collector::new(pod.tasks.clone(), pod.is_marked);
            let collect = |chunk: &[u8]| {
                collector.push(chunk);
                Ok(false)
            };
            self.stream((attempt, pod), false, collect).await?;
            self.last = Some((attempt.pod_uid.clone(), collector.finish()));
        }
        Ok(self.last.as_ref().and_then(|(_, logs)| logs.get(&attempt.task)).cloned().unwrap_or_default())
    }

    /// It hands on the task's lines as they come, until the task has ended.
    pub async fn follow(
        &self,
        attempt: &Attempt,
        pod: &LivePod,
        mut write: impl FnMut(&[u8]) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut unmarker = Unmarker::default();
        let take = |chunk: &[u8]| {
            let (mut own, mut has_moved_on) = (Vec::new(), false);
            if pod.is_marked {
                unmarker.push(chunk, |task, piece| {
                    own.extend(if task == Some(attempt.task) { piece } else { &[] });
                    has_moved_on |= task > Some(attempt.task);
                });
            }
            write(if pod.is_marked { &own } else { chunk }).map(|()| has_moved_on)
        };
        self.stream((attempt, pod), true, take).await
    }
}
