//! Leader election on a Lease.
//!
//! Every change is a compare-and-swap, and the fence stops this replica's writes before another can take over.
//! kube-lease-manager does neither, and two leaders would each spend up to the caps.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};
use tracing::warn;

use super::Options;
use super::metrics::Metrics;

pub const NAME: &str = "burstline";
/// Others take over after seeing no renewal for this long, by their own clocks.
const TERM: Duration = Duration::from_secs(14);
/// The leader stops this long after it sent its last renewal that succeeded.
const SAFE: Duration = Duration::from_secs(10);
const RENEW: Duration = Duration::from_secs(2);
/// After a renewal that failed.
const RETRY: Duration = Duration::from_millis(250);
const POLL: Duration = Duration::from_secs(1);
/// Short enough that a renewal which hangs leaves as long again for the next.
const CALL: Duration = Duration::from_millis(3750);

/// The fence says until when this replica may write.
pub struct Fence {
    origin: Instant,
    open_millis: AtomicI64,
}

impl Fence {
    pub fn is_open(&self) -> bool {
        (self.origin.elapsed().as_millis() as i64) < self.open_millis.load(Ordering::Relaxed)
    }

    fn open_until(&self, end: Instant) {
        self.open_millis.store((end - self.origin).as_millis() as i64, Ordering::Relaxed);
    }
}

pub struct Election {
    /// It is None if there is no election.
    leases: Option<Api<Lease>>,
    identity: String,
    fence: Arc<Fence>,
    /// This version of the Lease was the last seen, and has been since then.
    seen: (Option<String>, Instant),
    /// As this replica last wrote it, so that a renewal takes one call and not two.
    held: Option<Lease>,
    /// The last write that succeeded was sent then.
    renewed: Instant,
}

/// Renewing needs this much of the clock and the API server.
trait Renewer {
    /// Returns the time, which may be later than was asked for.
    async fn sleep_until(&mut self, time: Instant) -> Instant;

    /// Says whether this replica holds the lease, or None if the API server had not said by `limit`.
    async fn try_to_hold(&mut self, limit: Instant) -> Option<bool>;
}

/// Returns once the lease is lost, or may be. Until then, no failed or slow renewal is the last.
async fn renew(renewer: &mut impl Renewer, mut renewed: Instant) {
    let mut next = renewed + RENEW;
    loop {
        let end = renewed + SAFE;
        let sent = renewer.sleep_until(next.min(end)).await;
        if sent >= end {
            return;
        }
        next = match renewer.try_to_hold(end.min(sent + CALL)).await {
            Some(true) => {
                renewed = sent;
                sent + RENEW
            }
            Some(false) => return,
            None => sent + RETRY,
        };
    }
}

impl Election {
    pub fn new(client: &Client, options: &Options) -> Self {
        let host = std::env::var("HOSTNAME").unwrap_or_else(|_| "burstline".into());
        let open_millis = AtomicI64::new(if options.leader_elect { 0 } else { i64::MAX });
        Self {
            leases: options.leader_elect.then(|| Api::namespaced(client.clone(), &options.namespace)),
            identity: format!("{host}_{:08x}", fastrand::u32(..)),
            fence: Arc::new(Fence { origin: Instant::now(), open_millis }),
            seen: (None, Instant::now()),
            held: None,
            renewed: Instant::now(),
        }
    }

    pub fn fence(&self) -> Arc<Fence> {
        self.fence.clone()
    }

    pub async fn acquire(&mut self, metrics: &Metrics) {
        loop {
            let outcome = self.try_to_hold(Instant::now() + SAFE / 2).await;
            // A replica that can read the lease is ready to take over.
            metrics.set_ready(outcome == Some(false));
            if outcome == Some(true) {
                return;
            }
            sleep(POLL).await;
        }
    }

    /// Returns once the lease is lost, or may be.
    pub async fn keep(&mut self) {
        if self.leases.is_none() {
            return std::future::pending().await;
        }
        renew(self, self.renewed).await;
        self.fence.open_until(self.fence.origin);
    }

    /// Lets another replica take over at once.
    pub async fn resign(&mut self) {
        let Some(leases) = &self.leases else { return };
        self.fence.open_until(self.fence.origin);
        let release = async {
            let mut lease = leases.get(NAME).await?;
            if lease.spec.get_or_insert_default().holder_identity.take().as_ref() == Some(&self.identity) {
                leases.replace(NAME, &PostParams::default(), &lease).await?;
            }
            Ok::<(), kube::Error>(())
        };
        if !matches!(timeout(CALL, release).await, Ok(Ok(()))) {
            warn!("could not give up the lease; it will expire");
        }
    }

    async fn swap(&mut self, leases: &Api<Lease>) -> kube::Result<bool> {
        let found = match self.held.take() {
            Some(held) => Some(held),
            None => leases.get_opt(NAME).await?,
        };
        let exists = found.is_some();
        let mut lease = found.unwrap_or_else(|| Lease {
            metadata: ObjectMeta { name: Some(NAME.into()), ..ObjectMeta::default() },
            spec: None,
        });
        if lease.metadata.resource_version != self.seen.0 {
            self.seen = (lease.metadata.resource_version.clone(), Instant::now());
        }
        let (spec, now) = (lease.spec.get_or_insert_default(), Some(MicroTime(Timestamp::now())));
        match spec.holder_identity.as_deref().unwrap_or_default() {
            holder if holder == self.identity => spec.renew_time = now,
            holder if holder.is_empty() || self.seen.1.elapsed() >= TERM => {
                *spec = LeaseSpec {
                    holder_identity: Some(self.identity.clone()),
                    lease_duration_seconds: Some(TERM.as_secs() as i32),
                    acquire_time: now.clone(),
                    renew_time: now,
                    lease_transitions: Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1))),
                    ..LeaseSpec::default()
                };
            }
            _ => return Ok(false),
        }
        let params = PostParams::default();
        let written =
            if exists { leases.replace(NAME, &params, &lease).await } else { leases.create(&params, &lease).await };
        self.held = Some(written?);
        Ok(true)
    }
}

impl Renewer for Election {
    async fn sleep_until(&mut self, time: Instant) -> Instant {
        sleep_until(time).await;
        Instant::now()
    }

    async fn try_to_hold(&mut self, limit: Instant) -> Option<bool> {
        let Some(leases) = self.leases.clone() else { return Some(true) };
        let sent = Instant::now();
        let outcome = timeout_at(limit, self.swap(&leases)).await.map_err(|_| "timed out".to_owned());
        match outcome.and_then(|outcome| outcome.map_err(|error| error.to_string())) {
            Ok(true) => {
                self.renewed = sent;
                self.fence.open_until(sent + SAFE);
                Some(true)
            }
            Ok(false) => Some(false),
            Err(error) => {
                warn!(%error, "cannot update the leader's Lease");
                None
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    /// Each gives the seconds that the API server takes, and what it says.
    type Answer = (f64, Option<bool>);

    const RENEWED: Answer = (0.0, Some(true));
    const FAILED: Answer = (0.0, None);
    const HANGS: Answer = (60.0, None);
    const TAKEN: Answer = (0.0, Some(false));

    /// On a stepped clock. Its last answer is repeated.
    struct Scripted {
        now: Instant,
        answers: Vec<Answer>,
        calls: usize,
    }

    impl Renewer for Scripted {
        async fn sleep_until(&mut self, time: Instant) -> Instant {
            self.now = self.now.max(time);
            self.now
        }

        async fn try_to_hold(&mut self, limit: Instant) -> Option<bool> {
            let (seconds, answer) = self.answers[self.calls.min(self.answers.len() - 1)];
            let answered = self.now + Duration::from_secs_f64(seconds);
            (self.now, self.calls) = (answered.min(limit), self.calls + 1);
            answer.filter(|_| answered <= limit)
        }
    }

    #[test]
    fn a_term_ends_only_when_another_has_the_lease_or_no_time_is_left_to_renew_it() {
        let slow = (3.5, Some(true));
        for (answers, calls, lasts) in [
            (vec![RENEWED, RENEWED, TAKEN], 3, 6.0),
            (vec![FAILED, RENEWED, TAKEN], 3, 4.25),
            (vec![HANGS, slow, TAKEN], 3, 9.25),
            (vec![slow, slow, slow, slow, TAKEN], 5, 16.0),
            (vec![slow, HANGS, RENEWED, TAKEN], 4, 11.25),
            (vec![HANGS, HANGS, RENEWED, TAKEN], 4, 11.5),
            ([vec![FAILED; 31], vec![RENEWED, TAKEN]].concat(), 33, 11.75),
            (vec![FAILED], 32, 10.0),
            (vec![HANGS], 3, 10.0),
            (vec![slow, HANGS], 3, 12.0),
        ] {
            let begun = Instant::now();
            let mut server = Scripted { now: begun, answers, calls: 0 };
            renew(&mut server, begun).now_or_never().unwrap();
            assert_eq!((server.calls, (server.now - begun).as_secs_f64()), (calls, lasts), "{:?}", server.answers);
        }
    }
}
