//! Finds VMs that carry this install's tag and have no record, and deletes them.

use std::sync::Arc;

use kube::api::{DeleteParams, ListParams};
use kube::{Api, ResourceExt};
use tracing::warn;

use crate::api::VM_TYPE_LABEL;
use crate::api::burst_vm::{BurstVm, Phase};
use crate::api::nodes::Node;
use crate::api::providers::ProviderSpec;
use crate::cloud::{CloudError, ErrorKind, Instance, State};
use crate::controller::Context;
use crate::controller::pass::Controller;
use crate::controller::writer::{Backoff, Queue};
use crate::planner::{MINUTE, Millis};

const EVERY: Millis = MINUTE;

/// Every place that a type or a record has named under this leader.
#[derive(Default)]
pub struct Sweeper {
    places: Vec<(ProviderSpec, Backoff)>,
}

impl Sweeper {
    pub fn remember(&mut self, spec: &ProviderSpec) {
        let place = |spec: &ProviderSpec| {
            let region = spec.ec2.as_ref().map(|ec2| (ec2.region.clone(), ec2.endpoint.clone()));
            (region, spec.cluster_api.as_ref().map(|api| (api.namespace.clone(), api.kubeconfig_secret.clone())))
        };
        if !self.places.iter().any(|(known, _)| place(known) == place(spec)) {
            self.places.push((spec.clone(), Backoff::default()));
        }
    }
}

/// A second VM for one record has no record either.
fn is_recorded(instance: &Instance, record: &BurstVm) -> bool {
    let status = record.status.clone().unwrap_or_default();
    let is_another =
        status.provider_id.zip(instance.provider_id.as_ref()).is_some_and(|(recorded, found)| recorded != *found);
    record.uid().as_ref() == Some(&instance.record_uid) && status.phase != Phase::Released && !is_another
}

async fn sweep(context: Arc<Context>, spec: ProviderSpec, install: String) -> Result<(), CloudError> {
    let unavailable =
        |failure: crate::controller::writer::Failure| CloudError::new(ErrorKind::Unavailable, failure.message);
    let cloud = context.writer.cloud(context.clouds.connect(&spec)).await?;
    let mut found = context.writer.cloud(cloud.list(&install, None)).await?;
    found.retain(|instance| instance.state < State::Deleting);
    if found.is_empty() {
        return Ok(());
    }
    // A record is made before its VM, so a fresh list made after the VMs' has every one. A cache might not.
    let (records, nodes) = (Api::<BurstVm>::all(context.client.clone()), Api::<Node>::all(context.client.clone()));
    let records = context.writer.call(Queue::Vm, records.list(&ListParams::default())).await.map_err(unavailable)?;
    let mut outcome = Ok(());
    for orphan in found.iter().filter(|instance| !records.iter().any(|record| is_recorded(instance, record))) {
        warn!(vm = orphan.record_name, provider_id = orphan.provider_id, "deleting a VM that has no record");
        if let Err(error) = context.writer.cloud(cloud.delete(orphan)).await {
            outcome = Err(error);
            continue;
        }
        context.metrics.count("orphans_deleted_total", &[]);
        let rented = context
            .writer
            .call(Queue::Vm, nodes.list(&ListParams::default().labels(VM_TYPE_LABEL)))
            .await
            .map_err(unavailable)?;
        let views = rented.into_iter().filter_map(|node| node.view().ok());
        for node in views.filter(|node| node.provider_id.is_some() && node.provider_id == orphan.provider_id) {
            context
                .writer
                .call(Queue::Vm, nodes.delete(&node.name, &DeleteParams::default()))
                .await
                .map_err(unavailable)?;
        }
    }
    outcome
}

impl Controller {
    pub fn sweep(&mut self, now: Millis) {
        let Some(install) = self.cluster.install(&self.context.options.namespace) else { return };
        for at in 0..self.sweeper.places.len() {
            let (spec, backoff) = &mut self.sweeper.places[at];
            if !backoff.is_free(now, &mut self.wake) || self.context.clouds.refusal(spec).is_some() {
                continue;
            }
            backoff.begin();
            let (provider, sweep) = (spec.name(), sweep(self.context.clone(), spec.clone(), install.clone()));
            self.spawn(sweep, move |controller, swept| {
                controller.sweeper.places[at].1.succeed(now + EVERY);
                if let Err(error) = swept {
                    warn!(provider, %error, "cannot look for VMs that have no record");
                    controller.context.metrics.count_error(provider, error.kind);
                }
            });
        }
    }
}
