//! Every call passes here: for the fence, the rate, and a time limit.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep_until, timeout};

use crate::cloud::{CloudError, ErrorKind};
use crate::controller::leader::Fence;
use crate::controller::replies::Failure;

const API_TIMEOUT: Duration = Duration::from_secs(15);
const CLOUD_TIMEOUT: Duration = Duration::from_secs(45);
/// Calls that were not made in this time may be made at once.
const BURST: Duration = Duration::from_secs(1);

/// Each queue has its own calls in flight, so a backlog of deletions never delays a task or a VM.
#[derive(Clone, Copy)]
pub enum Queue {
    Start,
    Record,
    Vm,
    Cleanup,
    /// The API server takes seconds over the status of a huge job.
    Refusal,
    Logs,
}

const IN_FLIGHT: [usize; 6] = [32, 8, 16, 2, 1, 32];

/// There is one for each namespace and queue that has calls to make.
#[derive(Default)]
struct Turns(Mutex<HashMap<(String, usize), Weak<Semaphore>>>);

impl Turns {
    async fn take(&self, namespace: &str, queue: Queue) -> Option<OwnedSemaphorePermit> {
        let turns = {
            let (mut all, key) = (self.0.lock().ok()?, (namespace.to_owned(), queue as usize));
            all.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
                let turns = Arc::new(Semaphore::new(IN_FLIGHT[queue as usize]));
                all.retain(|_, turns| turns.strong_count() > 0);
                all.insert(key, Arc::downgrade(&turns));
                turns
            })
        };
        turns.acquire_owned().await.ok()
    }
}

pub struct Limiter {
    fence: Arc<Fence>,
    queues: [Semaphore; 6],
    turns: Turns,
    clouds: Semaphore,
    interval: Duration,
    next_turn: Mutex<Instant>,
}

impl Limiter {
    pub fn new(fence: Arc<Fence>, per_second: u32) -> Self {
        Self {
            fence,
            queues: IN_FLIGHT.map(Semaphore::new),
            turns: Turns::default(),
            clouds: Semaphore::new(16),
            interval: Duration::from_secs(1) / per_second.max(1),
            next_turn: Mutex::new(Instant::now()),
        }
    }

    /// Held for a namespace's calls, so that however many it has, another's wait behind only one queueful.
    pub async fn turn_of(&self, namespace: &str, queue: Queue) -> Option<OwnedSemaphorePermit> {
        self.turns.take(namespace, queue).await
    }

    pub fn is_leader(&self) -> bool {
        self.fence.is_open()
    }

    fn take_turn(&self) -> Instant {
        let now = Instant::now();
        let Ok(mut next) = self.next_turn.lock() else { return now };
        *next = (*next).max(now.checked_sub(BURST).unwrap_or(now)) + self.interval;
        *next
    }

    pub async fn call<T>(&self, queue: Queue, call: impl Future<Output = kube::Result<T>>) -> Result<T, Failure> {
        let _permit = self.queues[queue as usize].acquire().await;
        sleep_until(self.take_turn()).await;
        let unanswered = |message: String| Failure { code: None, message };
        if !self.fence.is_open() {
            return Err(unanswered("no longer the leader".into()));
        }
        match timeout(API_TIMEOUT, call).await {
            Ok(Ok(value)) => Ok(value),
            Ok(Err(kube::Error::Api(status))) => Err(Failure { code: Some(status.code), message: status.message }),
            Ok(Err(error)) => Err(unanswered(error.to_string())),
            Err(_) => Err(unanswered("the API server did not answer in time".into())),
        }
    }

    pub async fn cloud<T>(&self, call: impl Future<Output = Result<T, CloudError>>) -> Result<T, CloudError> {
        let _permit = self.clouds.acquire().await;
        if !self.fence.is_open() {
            return Err(CloudError::new(ErrorKind::Throttled, "no longer the leader"));
        }
        timeout(CLOUD_TIMEOUT, call)
            .await
            .unwrap_or_else(|_| Err(CloudError::new(ErrorKind::Unavailable, "the cloud did not answer in time")))
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_namespace_with_a_full_queue_waits_and_another_does_not() {
        let turns = Turns::default();
        let take = |namespace| turns.take(namespace, Queue::Record).now_or_never().flatten();
        let mut held: Vec<_> = (0..100).filter_map(|_| take("busy")).collect();
        assert_eq!((held.len(), take("quiet").is_some()), (8, true));
        held.pop();
        assert!(take("busy").is_some());
    }
}
