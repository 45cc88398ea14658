//! The calls of a sweep for VMs that have no record.

use kube::Api;
use kube::api::{DeleteParams, ListParams};

use super::Executor;
use super::limiter::Queue;
use crate::api::VM_TYPE_LABEL;
use crate::api::burst_vm::BurstVm;
use crate::api::nodes::Node;
use crate::api::providers::ProviderSpec;
use crate::cloud::{CloudError, ErrorKind, Instance, State};
use crate::controller::effects::SweepCall;
use crate::controller::replies::{Failure, SweepReply};

pub async fn call(executor: &Executor, provider: &ProviderSpec, call: SweepCall) -> SweepReply {
    match call {
        SweepCall::List { install } => SweepReply::Listed(list(executor, provider, &install).await),
        SweepCall::Delete(orphans) => {
            let mut deleted = 0;
            let error = delete(executor, provider, &orphans, &mut deleted).await.err();
            SweepReply::Deleted(deleted, error)
        }
    }
}

fn unavailable(failure: Failure) -> CloudError {
    CloudError::new(ErrorKind::Unavailable, failure.message)
}

async fn list(
    executor: &Executor,
    provider: &ProviderSpec,
    install: &str,
) -> Result<(Vec<Instance>, Vec<BurstVm>), CloudError> {
    let limiter = &executor.limiter;
    let cloud = limiter.cloud(executor.clouds.connect(provider)).await?;
    let mut found = limiter.cloud(cloud.list(install, None)).await?;
    found.retain(|instance| instance.state < State::Deleting);
    if found.is_empty() {
        return Ok((found, Vec::new()));
    }
    // A record is made before its VM, so a fresh list made after the VMs' has every one. A cache might not.
    let records = Api::<BurstVm>::all(executor.client.clone());
    Ok((found, limiter.call(Queue::Vm, records.list(&ListParams::default())).await.map_err(unavailable)?.items))
}

async fn delete(
    executor: &Executor,
    provider: &ProviderSpec,
    orphans: &[Instance],
    deleted: &mut u32,
) -> Result<(), CloudError> {
    let (limiter, nodes) = (&executor.limiter, Api::<Node>::all(executor.client.clone()));
    let cloud = limiter.cloud(executor.clouds.connect(provider)).await?;
    let (rented, mut outcome) = (ListParams::default().labels(VM_TYPE_LABEL), Ok(()));
    for orphan in orphans {
        if let Err(error) = limiter.cloud(cloud.delete(orphan)).await {
            outcome = Err(error);
            continue;
        }
        *deleted += 1;
        let listed = limiter.call(Queue::Vm, nodes.list(&rented)).await.map_err(unavailable)?;
        let views = listed.into_iter().filter_map(|node| node.view().ok());
        for node in views.filter(|node| node.provider_id.is_some() && node.provider_id == orphan.provider_id) {
            limiter.call(Queue::Vm, nodes.delete(&node.name, &DeleteParams::default())).await.map_err(unavailable)?;
        }
    }
    outcome
}
