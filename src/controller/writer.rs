//! Every call that changes something passes here: for the lease, the rate, and a time limit.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until, timeout};

use super::leader::Fence;
use crate::cloud::{CloudError, ErrorKind};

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

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// None if the API server did not answer, and so may have acted.
    pub code: Option<u16>,
    pub message: String,
}

impl Failure {
    pub fn is_not_found(&self) -> bool {
        self.code == Some(404)
    }

    pub fn is_conflict(&self) -> bool {
        self.code == Some(409)
    }

    /// Validation, policy or a webhook said no.
    pub fn is_refusal(&self) -> bool {
        matches!(self.code, Some(400 | 403 | 413 | 422)) || self.message.contains("webhook")
    }
}

pub struct Writer {
    fence: Arc<Fence>,
    queues: [Semaphore; 4],
    clouds: Semaphore,
    interval: Duration,
    next_turn: Mutex<Instant>,
}

impl Writer {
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

/// One call at a time for an object, and ever longer pauses after failures.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backoff {
    is_busy: bool,
    failures: u32,
    not_before: i64,
}

impl Backoff {
    /// If it is only too early, moves `wake` up to the right time.
    pub fn is_free(&self, now: i64, wake: &mut i64) -> bool {
        !self.is_busy && is_due(self.not_before, now, wake)
    }

    pub fn is_busy(&self) -> bool {
        self.is_busy
    }

    pub fn failures(&self) -> u32 {
        self.failures
    }

    pub fn begin(&mut self) {
        self.is_busy = true;
    }

    pub fn succeed(&mut self, not_before: i64) {
        *self = Self { is_busy: false, failures: 0, not_before };
    }

    pub fn fail(&mut self, now: i64) {
        let pause = (250_i64 << self.failures.min(7)).min(30_000);
        *self =
            Self { is_busy: false, failures: self.failures + 1, not_before: now + pause + fastrand::i64(0..pause / 4) };
    }

    pub fn hurry(&mut self) {
        if self.failures == 0 {
            self.not_before = 0;
        }
    }
}

pub fn is_due(time: i64, now: i64, wake: &mut i64) -> bool {
    if time > now {
        *wake = time.min(*wake);
    }
    time <= now
}

/// Resource versions of one kind are ordered. A stale watch event must not undo what a write returned.
pub fn is_newer(version: &Option<String>, than: &Option<String>) -> bool {
    let number = |version: &Option<String>| version.as_deref()?.parse::<u128>().ok();
    number(version).zip(number(than)).map_or(version != than, |(version, than)| version > than)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_with_each_failure_up_to_half_a_minute() {
        let mut backoff = Backoff::default();
        for least in [250, 500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000] {
            let mut wake = i64::MAX;
            backoff.fail(0);
            assert!(!backoff.is_free(0, &mut wake) && (least..least * 5 / 4 + 1).contains(&wake), "{wake}");
        }
    }
}
