//! Calls about a job and its pods.

use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::ObjectReference;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::core::Request;
use kube::{Api, Resource, ResourceExt};
use serde_json::{Value, json};

use super::Executor;
use super::limiter::Queue;
use crate::api::GATE;
use crate::api::compact::Compact;
use crate::api::job::BagOfTasksJob;
use crate::api::plain_job::PlainJob;
use crate::api::plain_job::record::JobRecord;
use crate::controller::effects::{AsSeen, JobCall, PodStart};
use crate::controller::pod::Pod;
use crate::controller::replies::{Failure, JobReply};
use crate::controller::unparsed::Unparsed;

pub async fn call(executor: &Executor, namespace: &str, call: JobCall) -> JobReply {
    let limiter = &executor.limiter;
    let queue = match call {
        JobCall::StartPod(..) | JobCall::PinPod(..) | JobCall::DeletePod { is_live: true, .. } => Queue::Start,
        JobCall::DeletePod { .. } | JobCall::Delete(_) => Queue::Cleanup,
        _ => Queue::Record,
    };
    let _turn = limiter.turn_of(namespace, queue).await;
    let pods = || Api::<Pod>::namespaced(executor.client.clone(), namespace);
    let jobs = || Api::<Unparsed<BagOfTasksJob>>::namespaced(executor.client.clone(), namespace);
    match call {
        JobCall::DryRun(manifest) => JobReply::DryRun(create(executor, namespace, &manifest, true).await.map(Box::new)),
        JobCall::StartPod(key, start) => {
            let (pod, failure) = create_and_pin(executor, namespace, &start).await;
            JobReply::PodStarted(key, pod.map(Box::new), failure)
        }
        JobCall::PinPod(key, name, patch) => {
            let pinned =
                limiter.call(queue, pods().patch(&name, &PatchParams::default(), &Patch::Strategic(patch))).await;
            JobReply::PodPinned(key, pinned.map(Box::new))
        }
        JobCall::GetPod(key, name) => {
            JobReply::PodRead(key, limiter.call(Queue::Record, pods().get(&name)).await.map(Box::new))
        }
        JobCall::DeletePod { key, pod, .. } => {
            let params = DeleteParams::default().preconditions(preconditions(&pod));
            JobReply::PodDeleted(key, limiter.call(queue, pods().delete(&pod.name, &params)).await.map(drop))
        }
        JobCall::WriteStatus(job, status) => {
            let patch = json!({"metadata": {"uid": job.uid, "resourceVersion": job.version}, "status": status});
            match patch_status::<BagOfTasksJob>(executor, queue, namespace, &job.name, patch).await {
                Ok(version) => JobReply::StatusWritten(version),
                Err(failure) => {
                    let found = limiter.call(Queue::Record, jobs().get(&job.name)).await;
                    JobReply::StatusNotWritten(failure, found.ok().and_then(|found| found.parse().ok()).map(Box::new))
                }
            }
        }
        JobCall::WriteRecord(record) => match limiter.call(queue, write_record(executor, namespace, record)).await {
            Ok(written) => JobReply::StatusWritten(written.resource_version()),
            // The watch shows what is there instead.
            Err(failure) => JobReply::StatusNotWritten(failure, None),
        },
        JobCall::WritePlainStatus(job, status) => {
            let patch = json!({"metadata": {"uid": job.uid, "resourceVersion": job.version}, "status": status});
            JobReply::PlainStatusWritten(patch_status::<PlainJob>(executor, queue, namespace, &job.name, patch).await)
        }
        JobCall::Delete(job) => {
            let params = DeleteParams::background().preconditions(preconditions(&job));
            JobReply::Deleted(limiter.call(Queue::Cleanup, jobs().delete(&job.name, &params)).await.map(drop))
        }
    }
}

/// If this fails, the job still has its Event.
pub async fn reject(executor: &Executor, job: ObjectReference, status: Value) {
    let namespace = job.namespace.unwrap_or_default();
    let _turn = executor.limiter.turn_of(&namespace, Queue::Refusal).await;
    let (name, patch) = (job.name.unwrap_or_default(), json!({"metadata": {"uid": job.uid}, "status": status}));
    let _ = match job.kind.as_deref() {
        Some("Job") => patch_status::<PlainJob>(executor, Queue::Refusal, &namespace, &name, patch).await,
        _ => patch_status::<BagOfTasksJob>(executor, Queue::Refusal, &namespace, &name, patch).await,
    };
}

/// If this fails, it is asked for again.
pub async fn delete_record(executor: &Executor, record: ObjectReference) {
    let (namespace, name) = (record.namespace.unwrap_or_default(), record.name.unwrap_or_default());
    let _turn = executor.limiter.turn_of(&namespace, Queue::Cleanup).await;
    let api = Api::<Unparsed<JobRecord>>::namespaced(executor.client.clone(), &namespace);
    let params = DeleteParams::default().preconditions(Preconditions { uid: record.uid, resource_version: None });
    let _ = executor.limiter.call(Queue::Cleanup, api.delete(&name, &params)).await;
}

/// If this fails, it is asked for again.
pub async fn lift_gate(executor: &Executor, pod: ObjectReference) {
    let (namespace, name) = (pod.namespace.unwrap_or_default(), pod.name.unwrap_or_default());
    let _turn = executor.limiter.turn_of(&namespace, Queue::Record).await;
    let api = Api::<Unparsed<Pod>>::namespaced(executor.client.clone(), &namespace);
    let patch =
        json!({"metadata": {"uid": pod.uid}, "spec": {"schedulingGates": [{"name": GATE, "$patch": "delete"}]}});
    let _ =
        executor.limiter.call(Queue::Record, api.patch(&name, &PatchParams::default(), &Patch::Strategic(patch))).await;
}

/// Returns the new version.
async fn patch_status<K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug>(
    executor: &Executor,
    queue: Queue,
    namespace: &str,
    name: &str,
    patch: Value,
) -> Result<Option<String>, Failure> {
    let (api, params) = (Api::<Unparsed<K>>::namespaced(executor.client.clone(), namespace), PatchParams::default());
    let written = executor.limiter.call(queue, api.patch_status(name, &params, &Patch::Merge(patch))).await;
    written.map(|written| written.resource_version())
}

async fn write_record(executor: &Executor, namespace: &str, record: Value) -> kube::Result<Unparsed<JobRecord>> {
    let (url, metadata) = (Request::new(JobRecord::url_path(&(), Some(namespace))), &record["metadata"]);
    let request = match metadata["name"].as_str().filter(|_| metadata["resourceVersion"].is_string()) {
        Some(name) => url.patch(name, &PatchParams::default(), &Patch::Merge(&record)),
        None => url.create(&PostParams::default(), record.to_string().into()),
    };
    executor.client.request(request.map_err(kube::Error::BuildRequest)?).await
}

fn preconditions(object: &AsSeen) -> Preconditions {
    Preconditions { uid: object.uid.clone(), resource_version: object.version.clone() }
}

async fn create(executor: &Executor, namespace: &str, manifest: &Compact, dry_run: bool) -> Result<Pod, Failure> {
    let request = async {
        let (url, params) = (Pod::url_path(&(), Some(namespace)), PostParams { dry_run, ..PostParams::default() });
        let request = Request::new(url).create(&params, manifest.text().into()).map_err(kube::Error::BuildRequest)?;
        executor.client.request(request).await
    };
    executor.limiter.call(if dry_run { Queue::Record } else { Queue::Start }, request).await
}

/// This is one effect and not two, so that a free core does not wait for a pass between them.
async fn create_and_pin(executor: &Executor, namespace: &str, start: &PodStart) -> (Option<Pod>, Option<Failure>) {
    let (api, name) = (Api::<Pod>::namespaced(executor.client.clone(), namespace), &start.name);
    let created = match create(executor, namespace, &start.manifest, false).await {
        Err(failure) if failure.is_conflict() => executor.limiter.call(Queue::Start, api.get(name)).await,
        created => created,
    };
    let pod = match created {
        Ok(pod) if pod.owner() == Some(&start.owner) => pod,
        Ok(someone_elses) => return (Some(someone_elses), None),
        Err(failure) => return (None, Some(failure)),
    };
    let Some(pin) = pod.pin(start) else { return (Some(pod), None) };
    match executor.limiter.call(Queue::Start, api.patch(name, &PatchParams::default(), &Patch::Strategic(pin))).await {
        Ok(pinned) => (Some(pinned), None),
        Err(failure) => (Some(pod), Some(failure)),
    }
}
