//! Calls to the store, and for pods' logs.

use std::time::Duration;

use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use kube::api::LogParams;
use tokio::time::timeout;
use tracing::warn;

use super::Executor;
use super::limiter::Queue;
use crate::controller::effects::{ArchiveCall, Chore, LogSource};
use crate::controller::log_stream;
use crate::controller::replies::{ArchiveReply, Failure, FetchedLogs};
use crate::store::clip::Collector;
use crate::store::{Bucket, Error, results, rows};

/// A log is read for at most this long.
const LONGEST_READ: Duration = Duration::from_secs(60);

pub async fn call(executor: &Executor, call: ArchiveCall) -> ArchiveReply {
    let bucket = executor.store.as_ref().filter(|_| executor.limiter.is_leader());
    let bucket = bucket.ok_or_else(|| Error::Failed("no longer the leader".into()));
    match call {
        ArchiveCall::ReadLogs { pod, source, follows } => {
            let read = read_logs(executor, &pod, source, follows).await;
            ArchiveReply::LogsRead(pod, read)
        }
        ArchiveCall::AddResults { job, entries, now } => {
            let added = async { results::add(bucket?, &job, &entries, now).await }.await;
            ArchiveReply::ResultsAdded(job, added)
        }
        ArchiveCall::ReadOpenRows => {
            let read = async { rows::read_open(bucket?, None).await }.await;
            read.iter().flat_map(|(_, damaged)| damaged).for_each(|object| warn!(object, "skipped a damaged row"));
            ArchiveReply::RowsRead(read.map(|(rows, _)| rows))
        }
        ArchiveCall::WriteRows { open, closed, now } => {
            ArchiveReply::RowsWritten(async { rows::write(bucket?, &open, &closed, now).await }.await)
        }
        ArchiveCall::Do(chore) => ArchiveReply::ChoreDone(async { carry_out(bucket?, chore).await }.await),
    }
}

async fn carry_out(bucket: &Bucket, chore: Chore) -> Result<(), Error> {
    match chore {
        Chore::Expire(before, running) => results::expire(bucket, before, |uid| running.contains(uid)).await,
        Chore::MergeResults(job, task) => results::tidy(bucket, &job, task).await,
        Chore::MergeRows(job) => rows::tidy(bucket, &job).await,
    }
}

async fn read_logs(executor: &Executor, uid: &str, source: LogSource, follows: bool) -> Result<FetchedLogs, Failure> {
    let pods = Api::<Pod>::namespaced(executor.client.clone(), &source.namespace);
    let params = LogParams { container: Some(source.container), follow: follows, ..LogParams::default() };
    let stream = executor.limiter.call(Queue::Logs, pods.log_stream(&source.pod, &params)).await?;
    let mut collector = Collector::new(source.tasks, source.is_marked);
    let end = log_stream::end_of(Api::namespaced(executor.client.clone(), &source.namespace), &source.pod, uid);
    let end = async { if follows { end.await } else { std::future::pending().await } };
    let read = log_stream::read(stream, end, |chunk| {
        collector.push(chunk);
        Ok(false)
    });
    match timeout(LONGEST_READ, read).await.unwrap_or_else(|elapsed| Err(std::io::Error::from(elapsed))) {
        Err(error) if !follows => Err(Failure { code: Some(502), message: format!("the log broke off: {error}") }),
        read => Ok(FetchedLogs { by_task: collector.finish(), is_whole: read.is_ok() }),
    }
}
