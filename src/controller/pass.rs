//! The loop. It alone owns the state: watches and finished calls send it updates, and a batch of them makes a pass.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::{ConfigMap, ObjectReference};
use kube::core::DeserializeGuard;
use kube::runtime::events::{Event, EventType, Recorder};
use kube::runtime::watcher;
use kube::{Api, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::sync::mpsc::{Receiver, Sender, channel};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{debug, info};

use super::catalog::VmType;
use super::cluster::Cluster;
use super::jobs::Jobs;
use super::ledger::Accounting;
use super::vms::{Sweeper, Vm};
use super::watches::{Change, watch};
use super::writer::{Queue, is_due};
use super::{CONTROL, Context, now};
use crate::planner::{Millis, NEVER};
use crate::policy::{Action, HostId, Policy};

pub type Update = Box<dyn FnOnce(&mut Controller) + Send>;

/// Passes rest this long, or as long as they took, so that a burst of events makes one pass.
const LEAST_REST: Duration = Duration::from_millis(15);
const MOST_REST: Duration = Duration::from_millis(100);
/// Watches wait when the loop is this far behind, which bounds memory during a relist.
const QUEUE: usize = 512;
const DRY_RUN_GRACE: Millis = 5_000;
const SHUTDOWN_GRACE: Duration = Duration::from_secs(3);

pub struct Controller {
    pub context: Arc<Context>,
    pub cluster: Cluster,
    pub jobs: Jobs,
    pub catalog: BTreeMap<String, VmType>,
    pub vms: BTreeMap<HostId, Vm>,
    pub accounting: Accounting,
    pub sweeper: Sweeper,
    pub draining: Option<String>,
    /// Watches that have yet to deliver their first list.
    pub unlisted: usize,
    /// When the next pass is due, whatever happens.
    pub wake: Millis,
    /// When the watch event in hand arrived, which may be a long pass ago.
    pub event_time: Millis,
    pub led_since: Millis,
    policy: Option<Policy>,
    updates: (Sender<Update>, Receiver<Update>),
    watches: JoinSet<()>,
    calls: JoinSet<Update>,
    recorder: Recorder,
}

impl Controller {
    pub fn new(context: Arc<Context>) -> Self {
        Self {
            recorder: Recorder::new(context.client.clone(), "burstline".into()),
            context,
            cluster: Cluster::default(),
            jobs: Jobs::default(),
            catalog: BTreeMap::new(),
            vms: BTreeMap::new(),
            accounting: Accounting::default(),
            sweeper: Sweeper::default(),
            draining: None,
            unlisted: 0,
            wake: NEVER,
            event_time: 0,
            led_since: 0,
            policy: None,
            updates: channel(QUEUE),
            watches: JoinSet::new(),
            calls: JoinSet::new(),
        }
    }

    pub async fn run(&mut self, shutdown: &mut Pin<&mut impl Future<Output = ()>>) -> anyhow::Result<()> {
        tokio::select! {
            outcome = self.lead() => return outcome,
            () = shutdown => info!("shutting down"),
        }
        // Nothing is lost without this. It only spares the next leader some half-made pods.
        let _ = timeout(SHUTDOWN_GRACE, async { while self.calls.join_next().await.is_some() {} }).await;
        Ok(())
    }

    async fn lead(&mut self) -> anyhow::Result<()> {
        // Each term lists afresh, so it never acts on a cache that is older than the last leader's writes.
        self.watch_all(Self::observe_job);
        self.watch_all(Self::observe_node);
        self.watch_all(Self::observe_type);
        self.watch_all(Self::observe_namespace);
        self.watch_all(Self::observe_daemon_set);
        self.watch_config_map(CONTROL, Self::observe_control);
        self.watch_config_map(super::ledger::NAME, Self::observe_ledger);
        self.await_lists().await?;
        self.watch_all(Self::observe_vm);
        self.watch_all(Self::observe_pod);
        self.await_lists().await?;
        self.accounting.check()?;
        self.context.metrics.set_ready(true);
        self.led_since = now();
        loop {
            let begun = Instant::now();
            self.pass().await?;
            let rested = Instant::now() + begun.elapsed().clamp(LEAST_REST, MOST_REST);
            self.absorb(sleep(Duration::from_millis((self.wake - now()).clamp(0, 3_600_000) as u64))).await?;
            while Instant::now() < rested {
                self.absorb(sleep_until(rested)).await?;
            }
        }
    }

    async fn await_lists(&mut self) -> anyhow::Result<()> {
        while self.unlisted > 0 {
            self.absorb(std::future::pending()).await?;
        }
        Ok(())
    }

    /// Waits for news, or for `patience` to end, and applies all that has come.
    async fn absorb(&mut self, patience: impl Future<Output = ()>) -> anyhow::Result<()> {
        let mut updates = Vec::new();
        tokio::select! {
            _ = self.updates.1.recv_many(&mut updates, QUEUE) => {}
            Some(finished) = self.calls.join_next() => updates.push(finished?),
            () = patience => {}
        }
        while let Some(finished) = self.calls.try_join_next() {
            updates.push(finished?);
        }
        updates.into_iter().for_each(|update| update(self));
        Ok(())
    }

    async fn pass(&mut self) -> anyhow::Result<()> {
        let now = now();
        self.wake = NEVER;
        self.review_jobs(now);
        self.observe_vms(now);
        // Before the snapshot, which must show every stored charge against its job's cap.
        self.count_charges(now);
        // Until admission has answered, a job has no tasks to plan, and its VMs would look idle.
        if self.policy.is_none()
            && !self.jobs.have_answers()
            && !is_due(self.led_since + DRY_RUN_GRACE, now, &mut self.wake)
        {
            return Ok(());
        }
        let snapshot = self.snapshot(now);
        let mut policy = self.policy.take().unwrap_or_else(|| Policy::new(self.context.options.settings));
        let begun = Instant::now();
        let (policy, snapshot, decision) = tokio::task::spawn_blocking(move || {
            let decision = policy.decide(&snapshot, now);
            (policy, snapshot, decision)
        })
        .await?;
        self.policy = Some(policy);
        self.wake = self.wake.min(decision.wake_at);
        if let Some(outlooks) = decision.outlooks {
            self.context.metrics.planning.observe(begun.elapsed().as_secs_f64());
            self.jobs.note_outlooks(&outlooks, now);
        }
        for action in decision.actions {
            debug!(?action, "decided");
            match action {
                Action::Start { job, group, host } => self.start_task(job, group, host, now),
                Action::Launch { host, vm_type, until, payers } => self.request_vm(host, vm_type, until, &payers, now),
                Action::Hold { host, until, payers } => self.hold_vm(host, until, &payers, now),
                Action::Evict { host, job } => self.evict(host, job, now),
                Action::Release { host } => {
                    self.release_vm(host, if self.draining.is_some() { "Drained" } else { "NotNeeded" }, now)
                }
            }
        }
        self.advance_vms(now);
        self.write_job_statuses(now);
        self.write_type_statuses(now);
        self.sweep(now);
        self.publish_metrics(&snapshot, now);
        Ok(())
    }

    /// Runs a call in the background, and `then` in the loop once it has ended.
    pub fn spawn<T: Send + 'static>(
        &mut self,
        call: impl Future<Output = T> + Send + 'static,
        then: impl FnOnce(&mut Self, T) + Send + 'static,
    ) {
        self.calls.spawn(async move {
            let outcome = call.await;
            Box::new(move |controller: &mut Self| then(controller, outcome)) as Update
        });
    }

    /// Events are a courtesy, so one that cannot be written is dropped.
    pub fn announce(&mut self, about: ObjectReference, is_good: bool, reason: &str, message: &str) {
        info!(kind = about.kind, namespace = about.namespace, name = about.name, reason, "{message}");
        let event = Event {
            type_: if is_good { EventType::Normal } else { EventType::Warning },
            reason: reason.into(),
            note: Some(message[..message.floor_char_boundary(1000)].to_owned()),
            action: "Reconcile".into(),
            secondary: None,
        };
        let (context, recorder) = (self.context.clone(), self.recorder.clone());
        self.spawn(
            async move { context.writer.call(Queue::Record, recorder.publish(&event, &about)).await },
            |_, _| (),
        );
    }

    fn watch_all<K>(&mut self, apply: fn(&mut Self, Change<K>))
    where
        K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
    {
        self.unlisted += 1;
        let api = Api::<DeserializeGuard<K>>::all(self.context.client.clone());
        self.watches.spawn(watch(api, watcher::Config::default().page_size(200), self.updates.0.clone(), apply));
    }

    fn watch_config_map(&mut self, name: &str, apply: fn(&mut Self, Change<ConfigMap>)) {
        self.unlisted += 1;
        let api = Api::namespaced(self.context.client.clone(), &self.context.options.namespace);
        self.watches.spawn(watch(
            api,
            watcher::Config::default().fields(&format!("metadata.name={name}")),
            self.updates.0.clone(),
            apply,
        ));
    }

    fn observe_control(&mut self, change: Change<ConfigMap>) {
        if let Change::Applied(control) = &change {
            let is_draining =
                control.data.as_ref().and_then(|data| data.get("draining")).is_some_and(|value| value == "true");
            self.draining = control.uid().filter(|_| is_draining);
        }
        self.draining.take_if(|uid| change.removes(uid));
    }
}
