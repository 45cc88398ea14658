//! Reads a container's log as it comes.

use std::time::Duration;

use futures::{AsyncBufRead, AsyncBufReadExt};
use kube::Api;
use tokio::time::{sleep, timeout};

use super::pod::Pod;

/// A container's last lines can come after the news of its end, and a task's after the next task's first.
const STRAGGLERS: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_secs(2);

/// It returns once the pod with this UID has ended or gone. A followed log does not always end then, as on a lost node.
pub async fn end_of(pods: Api<Pod>, name: &str, uid: &str) {
    let is_live = |pod: Pod| !pod.has_ended() && pod.metadata.uid.as_deref() == Some(uid);
    loop {
        sleep(LOOK_EVERY).await;
        if let Ok(Ok(found)) = timeout(LOOK_EVERY, pods.get_opt(name)).await
            && !found.is_some_and(is_live)
        {
            return;
        }
    }
}

/// It hands on the log until that ends, or falls silent once `end` has come. If `take` says that it has enough, the end
/// has come too, and only a moment more is read.
pub async fn read<E: From<std::io::Error>>(
    stream: impl AsyncBufRead,
    end: impl Future<Output = ()>,
    mut take: impl FnMut(&[u8]) -> Result<bool, E>,
) -> Result<(), E> {
    let (mut stream, mut end) = (std::pin::pin!(stream), std::pin::pin!(end));
    let (mut has_ended, mut stop_at) = (false, None);
    loop {
        let chunk = tokio::select! {
            biased;
            chunk = stream.fill_buf() => chunk?,
            () = &mut end, if !has_ended => {
                has_ended = true;
                continue;
            }
            () = sleep(STRAGGLERS), if has_ended => return Ok(()),
        };
        let (length, now) = (chunk.len(), tokio::time::Instant::now());
        if length == 0 || stop_at.is_some_and(|time| now > time) {
            return Ok(());
        }
        if take(chunk)? {
            (has_ended, stop_at) = (true, stop_at.or(Some(now + STRAGGLERS)));
        }
        stream.consume_unpin(length);
    }
}
