//! Turns effects into calls to the API server and the clouds, and their outcomes into replies. It decides nothing.

mod archive;
mod jobs;
mod limiter;
mod sweep;
mod vms;

use std::sync::Arc;

use futures::future::BoxFuture;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{ObjectMeta, Patch, PatchParams, PostParams};
use kube::runtime::events::{self, EventType, Recorder};
use kube::{Api, Client};
use serde_json::json;
use tokio::task::JoinSet;
use tracing::info;

use super::Options;
use super::address::Address;
use super::effects::{Effect, Event};
use super::leader::Fence;
use super::metrics::Metrics;
use super::replies::{ConfigMapReply, Failure, Reply};
use crate::api::rent_budget::{BudgetStatus, RentBudget};
use crate::api::vm_type::{CloudVmType, VmTypeStatus};
use crate::cloud::Connect;
use crate::store::Bucket;
use limiter::{Limiter, Queue};

pub struct Executor {
    client: Client,
    namespace: String,
    limiter: Limiter,
    clouds: Box<dyn Connect>,
    store: Option<Bucket>,
    recorder: Recorder,
    metrics: Arc<Metrics>,
}

impl Executor {
    pub fn new(
        client: Client,
        clouds: Box<dyn Connect>,
        options: &Options,
        fence: Arc<Fence>,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            namespace: options.namespace.clone(),
            limiter: Limiter::new(fence, options.api_qps),
            clouds,
            store: options.store.as_ref().map(|store| store.bucket.clone()),
            recorder: Recorder::new(client.clone(), "burstline".into()),
            client,
            metrics,
        }
    }

    /// Begins the effect in the background. Its call is cancelled if `calls` is dropped.
    pub fn start(self: &Arc<Self>, effect: Effect, calls: &mut JoinSet<Option<Reply>>) {
        // Each is spawned by itself, so that the many pods in flight do not each take the memory of the largest call.
        let this = self.clone();
        let mut spawn = |call: BoxFuture<'static, Option<Reply>>| drop(calls.spawn(call));
        match effect {
            Effect::Job { id, namespace, call } => {
                spawn(Box::pin(async move { Some(Reply::Job(id, jobs::call(&this, &namespace, call).await)) }));
            }
            Effect::Vm(id, call) => spawn(Box::pin(async move { Some(Reply::Vm(id, vms::call(&this, call).await)) })),
            Effect::Cloud(id, call, order) => {
                spawn(Box::pin(async move { Some(Reply::Cloud(id, vms::call_cloud(&this, call, &order).await)) }));
            }
            Effect::Sweep { place, provider, call } => {
                spawn(Box::pin(async move { Some(Reply::Sweep(place, sweep::call(&this, &provider, call).await)) }));
            }
            Effect::WriteTypeStatus { name, uid, status, stale } => spawn(Box::pin(async move {
                let written = this.write_type_status(&name, uid, status, &stale).await;
                Some(Reply::TypeStatus(name, written))
            })),
            Effect::WriteBudgetStatus { name, uid, status } => spawn(Box::pin(async move {
                let written = this.write_budget_status(&name, &uid, status).await;
                Some(Reply::BudgetStatus { name, uid, written })
            })),
            Effect::WriteConfigMap { address, version, text } => spawn(Box::pin(async move {
                Some(Reply::ConfigMap(address, this.write_config_map(address, version, text).await))
            })),
            Effect::RejectJob(job, status) => spawn(Box::pin(async move {
                jobs::reject(&this, job, status).await;
                None
            })),
            Effect::DeleteJobRecord(record) => spawn(Box::pin(async move {
                jobs::delete_record(&this, record).await;
                None
            })),
            Effect::LiftGate(pod) => spawn(Box::pin(async move {
                jobs::lift_gate(&this, pod).await;
                None
            })),
            Effect::Archive(call) => {
                spawn(Box::pin(async move { Some(Reply::Archive(archive::call(&this, call).await)) }))
            }
            Effect::Event(event) => spawn(Box::pin(async move {
                this.publish(event).await;
                None
            })),
            // With no call, it brings on no further pass.
            Effect::PublishMetrics(samples) => self.metrics.publish(samples),
        }
    }

    async fn write_type_status(
        &self,
        name: &str,
        uid: Option<String>,
        status: VmTypeStatus,
        stale: &[String],
    ) -> Result<VmTypeStatus, Failure> {
        let mut patch = json!({"metadata": {"uid": uid}, "status": status});
        // A merge patch keeps the keys of a map that it does not name.
        if let Some(observed) = patch["status"]["observedAllocatable"].as_object_mut() {
            for resource in stale {
                observed.entry(resource).or_insert(json!(null));
            }
        }
        let (api, params) = (Api::<CloudVmType>::all(self.client.clone()), PatchParams::default());
        self.limiter.call(Queue::Record, api.patch_status(name, &params, &Patch::Merge(patch))).await.map(|_| status)
    }

    async fn write_budget_status(&self, name: &str, uid: &str, status: BudgetStatus) -> Result<BudgetStatus, Failure> {
        let patch = Patch::Merge(json!({"metadata": {"uid": uid}, "status": status}));
        let (api, params) = (Api::<RentBudget>::all(self.client.clone()), PatchParams::default());
        self.limiter.call(Queue::Record, api.patch_status(name, &params, &patch)).await.map(|_| status)
    }

    async fn write_config_map(&self, address: Address, version: Option<String>, text: String) -> ConfigMapReply {
        let config_map = ConfigMap {
            metadata: ObjectMeta { name: Some(address.name.into()), resource_version: version, ..Default::default() },
            data: Some([(address.key.to_owned(), text)].into()),
            ..ConfigMap::default()
        };
        let (api, params) = (Api::namespaced(self.client.clone(), &self.namespace), PostParams::default());
        let written = match config_map.metadata.resource_version {
            Some(_) => self.limiter.call(Queue::Record, api.replace(address.name, &params, &config_map)).await,
            None => self.limiter.call(Queue::Record, api.create(&params, &config_map)).await,
        };
        match written {
            Ok(written) => ConfigMapReply::Written(written.metadata.resource_version),
            Err(failure) => {
                let found = self.limiter.call(Queue::Record, api.get_opt(address.name)).await;
                ConfigMapReply::NotWritten(failure, found.map(|found| found.map(Box::new)))
            }
        }
    }

    /// Events are a courtesy, so one that cannot be written is dropped.
    async fn publish(&self, Event { about, is_warning, reason, message }: Event) {
        info!(kind = about.kind, namespace = about.namespace, name = about.name, reason, "{message}");
        let event = events::Event {
            type_: if is_warning { EventType::Warning } else { EventType::Normal },
            reason,
            note: Some(message[..message.floor_char_boundary(1000)].to_owned()),
            action: "Reconcile".into(),
            secondary: None,
        };
        let _turn = self.limiter.turn_of(about.namespace.as_deref().unwrap_or_default(), Queue::Record).await;
        let _ = self.limiter.call(Queue::Record, self.recorder.publish(&event, &about)).await;
    }
}
