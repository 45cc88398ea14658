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
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::warn;

use super::Options;
use super::metrics::Metrics;

pub const NAME: &str = "burstline";
/// Others take over after seeing no renewal for this long, by their own clocks.
const TERM: Duration = Duration::from_secs(14);
/// The leader stops this long after it sent its last renewal that succeeded.
const SAFE: Duration = Duration::from_secs(10);
const RENEW: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_secs(1);
const CALL: Duration = Duration::from_secs(5);

/// Until when this replica may write.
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
    /// None if there is no election.
    leases: Option<Api<Lease>>,
    identity: String,
    fence: Arc<Fence>,
    /// The Lease's last version that was seen, and since when.
    seen: (Option<String>, Instant),
    safe_until: Instant,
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
            safe_until: Instant::now(),
        }
    }

    pub fn fence(&self) -> Arc<Fence> {
        self.fence.clone()
    }

    pub async fn acquire(&mut self, metrics: &Metrics) {
        loop {
            let outcome = self.try_to_hold().await;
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
        loop {
            let safe_until = self.safe_until;
            let renewal = async {
                sleep(RENEW).await;
                self.try_to_hold().await
            };
            if matches!(timeout_at(safe_until, renewal).await, Err(_) | Ok(Some(false))) {
                return self.fence.open_until(self.fence.origin);
            }
        }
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

    /// None if the API server did not say.
    async fn try_to_hold(&mut self) -> Option<bool> {
        let Some(leases) = self.leases.clone() else { return Some(true) };
        let sent = Instant::now();
        let outcome = timeout(CALL, self.swap(&leases)).await.map_err(|_| "timed out".to_owned());
        match outcome.and_then(|outcome| outcome.map_err(|error| error.to_string())) {
            Ok(true) => {
                self.safe_until = sent + SAFE;
                self.fence.open_until(self.safe_until);
                Some(true)
            }
            Ok(false) => Some(false),
            Err(error) => {
                warn!(%error, "cannot update the leader's Lease");
                None
            }
        }
    }

    async fn swap(&mut self, leases: &Api<Lease>) -> kube::Result<bool> {
        let found = leases.get_opt(NAME).await?;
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
        if exists { leases.replace(NAME, &params, &lease).await } else { leases.create(&params, &lease).await }
            .map(|_| true)
    }
}
