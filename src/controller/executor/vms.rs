//! Calls about a VM: to its cloud, and for its record and its Node.

use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, ResourceExt};
use serde_json::json;

use super::Executor;
use super::limiter::Queue;
use crate::api::VM_TYPE_LABEL;
use crate::api::burst_vm::BurstVm;
use crate::api::nodes::Node;
use crate::cloud::{CloudError, Order, State};
use crate::controller::effects::{CloudCall, VmCall};
use crate::controller::replies::{CloudReply, Failure, Found, VmReply};

const FINALIZER: &str = "burstline.dev/release";

pub async fn call(executor: &Executor, call: VmCall) -> VmReply {
    let (records, nodes) = (Api::<BurstVm>::all(executor.client.clone()), Api::<Node>::all(executor.client.clone()));
    let (limiter, patching) = (&executor.limiter, PatchParams::default());
    let (name, written) = match call {
        VmCall::CreateRecord { name, spec, status } => {
            let labels = [(VM_TYPE_LABEL.to_owned(), spec.vm_type.clone())];
            let mut record = BurstVm { status: Some(status), ..BurstVm::new(&name, *spec) };
            (record.metadata.finalizers, record.metadata.labels) = (Some(vec![FINALIZER.into()]), Some(labels.into()));
            (name, limiter.call(Queue::Vm, records.create(&PostParams::default(), &record)).await)
        }
        VmCall::WriteRecord { name, version, status } => {
            let patch = Patch::Merge(json!({"metadata": {"resourceVersion": version}, "status": status}));
            let written = limiter.call(Queue::Vm, records.patch(&name, &patching, &patch)).await;
            (name, written)
        }
        VmCall::DeleteRecord { name } => return VmReply::RecordDeleted(delete_record(executor, &records, &name).await),
        VmCall::PatchNode { name, patch } => {
            let patched = limiter.call(Queue::Vm, nodes.patch(&name, &patching, &Patch::Merge(patch))).await;
            return VmReply::NodePatched(patched.map(Box::new));
        }
        VmCall::DeleteNode { name, uid } => {
            let params =
                DeleteParams::default().preconditions(Preconditions { uid: Some(uid), resource_version: None });
            return VmReply::NodeDeleted(limiter.call(Queue::Vm, nodes.delete(&name, &params)).await.map(drop));
        }
    };
    match written {
        Ok(record) => VmReply::Record(Some(Box::new(record)), None),
        Err(failure) => {
            VmReply::Record(limiter.call(Queue::Vm, records.get(&name)).await.ok().map(Box::new), Some(failure))
        }
    }
}

async fn delete_record(executor: &Executor, api: &Api<BurstVm>, name: &str) -> Result<(), Failure> {
    let Some(record) = executor.limiter.call(Queue::Vm, api.delete(name, &DeleteParams::default())).await?.left()
    else {
        return Ok(());
    };
    let others: Vec<&String> = record.finalizers().iter().filter(|finalizer| *finalizer != FINALIZER).collect();
    let patch = Patch::Merge(json!({"metadata": {"resourceVersion": record.resource_version(), "finalizers": others}}));
    executor.limiter.call(Queue::Vm, api.patch(name, &PatchParams::default(), &patch)).await.map(drop)
}

pub async fn call_cloud(executor: &Executor, call: CloudCall, order: &Order) -> CloudReply {
    let limiter = &executor.limiter;
    match call {
        CloudCall::Launch => {
            let launch = async { executor.clouds.connect(&order.terms.spec.provider).await?.launch(order).await };
            CloudReply::Launched(limiter.cloud(launch).await)
        }
        CloudCall::Poll => CloudReply::Polled(limiter.cloud(find(executor, order, false)).await),
        CloudCall::Delete => CloudReply::Deleted(limiter.cloud(find(executor, order, true)).await),
    }
}

async fn find(executor: &Executor, order: &Order, and_delete: bool) -> Result<Found, CloudError> {
    let cloud = executor.clouds.connect(&order.terms.spec.provider).await?;
    let mut instances = if and_delete { cloud.find(order).await? } else { cloud.poll(order).await? };
    for instance in instances.iter_mut().filter(|instance| and_delete && instance.state < State::Deleting) {
        instance.state = cloud.delete(instance).await?;
    }
    Ok(Found { instances, visibility_lag: cloud.visibility_lag() })
}
