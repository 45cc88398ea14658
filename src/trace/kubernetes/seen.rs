//! The little that is kept of each Job and pod in an export.

use anyhow::Context;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;

use crate::api::WORKLOAD_LABEL;
use crate::api::needs::PodNeeds;
use crate::duration::{self, LONGEST};
use crate::planner::{Millis, SECOND};
use crate::trace::{Size, is_gpu};

/// An object that is deleted and made again under its name has another UID.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub namespace: String,
    pub name: String,
    pub uid: String,
}

pub struct SeenJob {
    pub created: Millis,
    /// None for a work queue.
    pub completions: Option<u32>,
    pub parallelism: u32,
    pub succeeded: u32,
    /// From its start to its end, if it has ended.
    pub took: Option<Millis>,
    pub estimate: Option<Millis>,
    pub size: Size,
    pub workload: Option<String>,
}

pub struct SeenPod {
    pub created: Millis,
    pub index: Option<u32>,
    pub has_succeeded: bool,
    /// None unless it has run and ended.
    pub took: Option<Millis>,
    pub size: Size,
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().into()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn count(object: &Value, part: &str, field: &str) -> anyhow::Result<Option<u32>> {
    Option::deserialize(&object[part][field]).with_context(|| format!("{part}.{field} is not a count"))
}

/// A container that could not start has the first second of 1970.
fn moment(value: &Value) -> anyhow::Result<Option<Millis>> {
    let time = Option::<Timestamp>::deserialize(value).with_context(|| format!("{value} is not a time"))?;
    Ok(time.map(Timestamp::as_millisecond).filter(|time| *time > 0))
}

fn creation_of(object: &Value) -> anyhow::Result<Millis> {
    moment(&object["metadata"]["creationTimestamp"])?
        .context("has no metadata.creationTimestamp, so it is not from a cluster; give manifests with -f")
}

/// Kubernetes keeps whole seconds, so what took none took up to one.
fn between(start: Option<Millis>, end: Option<Millis>) -> Option<Millis> {
    Some(end? - start?).filter(|time| (0..=LONGEST).contains(time)).map(|time| time.max(SECOND))
}

fn size_of(spec: &Value) -> anyhow::Result<Size> {
    let demand = PodNeeds::deserialize(spec).context("its pod's spec cannot be read")?.demand()?;
    let of = |name: &str| demand.get(name).copied().unwrap_or(0);
    let gpus: f64 = demand.iter().filter(|(name, _)| is_gpu(name)).map(|(_, amount)| *amount as f64).sum();
    Ok(Size::new(of("cpu"), of("memory") as f64 / 1000.0, (gpus / 1000.0).ceil() as u32))
}

fn owner<'a>(object: &'a Value, kind: &str) -> Option<&'a Value> {
    list(&object["metadata"]["ownerReferences"]).find(|owner| owner["kind"] == kind)
}

impl Key {
    pub fn of(object: &Value) -> Self {
        let metadata = &object["metadata"];
        Self { namespace: text(&metadata["namespace"]), name: text(&metadata["name"]), uid: text(&metadata["uid"]) }
    }

    /// A pod that has outlived its Job has only the labels.
    pub fn of_owner(pod: &Value) -> Option<Self> {
        let (namespace, labels) = (text(&pod["metadata"]["namespace"]), &pod["metadata"]["labels"]);
        if let Some(owner) = owner(pod, "Job") {
            return Some(Self { namespace, name: text(&owner["name"]), uid: text(&owner["uid"]) });
        }
        let label = |name: &str| labels.get(format!("batch.kubernetes.io/{name}")).or(labels.get(name)).map(text);
        Some(Self { namespace, name: label("job-name")?, uid: label("controller-uid").unwrap_or_default() })
    }
}

impl SeenJob {
    pub fn of(job: &Value) -> anyhow::Result<Self> {
        let (metadata, pod, status) = (&job["metadata"], &job["spec"]["template"]["spec"], &job["status"]);
        let failure = list(&status["conditions"]).find(|it| it["type"] == "Failed" && it["status"] == "True");
        let end = failure.map_or(&status["completionTime"], |failure| &failure["lastTransitionTime"]);
        let declared =
            metadata["annotations"]["burstline.dev/runtime"].as_str().and_then(|it| duration::parse(it).ok());
        let limit = pod["activeDeadlineSeconds"].as_i64().map(|seconds| seconds.saturating_mul(SECOND));
        Ok(Self {
            created: creation_of(job)?,
            completions: count(job, "spec", "completions")?,
            parallelism: count(job, "spec", "parallelism")?.unwrap_or(1).max(1),
            succeeded: count(job, "status", "succeeded")?.unwrap_or(0),
            took: between(moment(&status["startTime"])?, moment(end)?),
            estimate: declared.or(limit).filter(|time| (1..=LONGEST).contains(time)),
            size: size_of(pod)?,
            workload: metadata["labels"].get(WORKLOAD_LABEL).or(owner(job, "CronJob").map(|it| &it["name"])).map(text),
        })
    }
}

impl SeenPod {
    pub fn of(pod: &Value) -> anyhow::Result<Self> {
        let (status, mut starts, mut ends) = (&pod["status"], Vec::new(), Vec::new());
        for container in list(&status["initContainerStatuses"]).chain(list(&status["containerStatuses"])) {
            starts.extend(moment(&container["state"]["terminated"]["startedAt"])?);
            ends.extend(moment(&container["state"]["terminated"]["finishedAt"])?);
        }
        let has_succeeded = status["phase"] == "Succeeded";
        let admitted = moment(&status["startTime"])?.filter(|_| has_succeeded);
        let took = between(starts.into_iter().min().or(admitted), ends.into_iter().max());
        let index = &pod["metadata"]["annotations"]["batch.kubernetes.io/job-completion-index"];
        Ok(Self {
            created: creation_of(pod)?,
            index: index.as_str().and_then(|index| index.parse().ok()),
            has_succeeded,
            took: took.filter(|_| has_succeeded || status["phase"] == "Failed"),
            size: size_of(&pod["spec"])?,
        })
    }
}
