//! Every call passes here: for the fence, the rate, and a time limit.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Semaphore;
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
}

pub struct Limiter {
    fence: Arc<Fence>,
    queues: [Semaphore; 4],
    clouds: Semaphore,
    interval: Duration,
    next_turn: Mutex<Instant>,
}

impl Limiter {
    pub fn new(fence: Arc<Fence>, per_second: u32) -> Self {
        Self {
            fence,
            queues: [32, 8, 16, 2].map(Semaphore::new),
            clouds: Semaphore::new(16),
            interval: Duration::from_secs(1) / per_second.max(1),
            next_turn: Mutex::new(Instant::now()),
        }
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
