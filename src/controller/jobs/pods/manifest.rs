//! A task's pod. It is plain JSON, so the template's fields pass through untouched.

use serde_json::{Value, json};

use super::batches::Batches;
use super::launcher::run_with_launcher;
use crate::api::needs::{give_memory, rented_toleration};
use crate::api::selectors::pod_labels;
use crate::api::tasks::{INDEX_VARIABLE, ITEM_VARIABLE, literal};
use crate::api::{ATTEMPT_LABEL, DO_NOT_DISRUPT, GATE, INDEX_LABEL, NODE_ANNOTATION, TASK_LABEL};
use crate::controller::effects::{PodKey, PodStart};
use crate::controller::jobs::kind::TaskTraits;
use crate::controller::jobs::submission::Submission;
use crate::controller::jobs::tasks::{TaskList, Tasks};
use crate::controller::pod::{containers, push};

/// It sets variables, replacing any of the same name. New ones go first or last; `$(NAME)` sees only earlier ones.
fn set_env(container: &mut Value, variables: &[Value], go_first: bool) {
    let mut env = container["env"].as_array().cloned().unwrap_or_default();
    for variable in variables {
        match env.iter().position(|known| known["name"] == variable["name"]) {
            Some(at) => env[at] = variable.clone(),
            None => env.insert(if go_first { 0 } else { env.len() }, variable.clone()),
        }
    }
    container["env"] = env.into();
}

/// It has yet to be gated or pinned. `batch` is in order, from the task that it is named for.
pub fn pod(job: &Submission, tasks: &Tasks, batches: Option<&Batches>, key: PodKey, batch: &[u32]) -> Value {
    let (mut template, number) = (job.spec().template.value(), tasks.list().numbering().of(key.0).to_string());
    let is_indexed = job.conventions().is_indexed;
    let (mut metadata, mut spec) = (metadata(job, key, &number, &template), template["spec"].take());
    push(&mut spec["tolerations"], json!(rented_toleration()));
    if let Some(first) = spec["containers"].get_mut(0).filter(|_| batches.is_none()) {
        give_task(first, job, tasks.list(), key.0);
    }
    tasks.record().memory.into_iter().for_each(|bytes| give_memory(&mut spec, &bytes.to_string()));
    for container in containers(&mut spec) {
        // This keeps a failure's last words.
        if container["terminationMessagePolicy"].is_null() {
            container["terminationMessagePolicy"] = "FallbackToLogsOnError".into();
        }
        if is_indexed && batches.is_none() {
            set_env(container, &[json!({"name": INDEX_VARIABLE, "value": number})], true);
        }
    }
    if let Some(batches) = batches {
        run_with_launcher((job.spec(), tasks.list()), batches, batch, &mut metadata, &mut spec);
    }
    let hostname =
        Some(format!("{}-{number}", job.name())).filter(|name| is_indexed && name.len() <= 63 && !name.contains('.'));
    let failures = tasks.record().retries.get(&key.0).map_or(0, |retry| retry.failures);
    let mut pod = json!({"apiVersion": "v1", "kind": "Pod"});
    (pod["metadata"], pod["spec"]) = (metadata, spec);
    job.kind().finish_pod(&mut pod, &TaskTraits { template: &template, hostname, failures });
    pod
}

pub fn gated(mut pod: Value) -> Value {
    push(&mut pod["spec"]["schedulingGates"], json!({"name": GATE}));
    pod
}

/// The pod must require no node affinity of its own.
pub fn pinned(mut pod: Value, start: &PodStart) -> Value {
    let (annotations, affinity) = start.pin(&[]);
    for (key, value) in annotations.as_object().into_iter().flatten() {
        pod["metadata"]["annotations"][key] = value.clone();
    }
    pod["spec"]["affinity"]["nodeAffinity"] = affinity;
    pod
}

fn metadata(job: &Submission, key: PodKey, number: &str, template: &Value) -> Value {
    let mut labels = pod_labels(template, job.name(), job.uid());
    labels.extend([(TASK_LABEL.into(), number.into()), (ATTEMPT_LABEL.into(), key.1.to_string())]);
    let mut annotations = template["metadata"]["annotations"].as_object().cloned().unwrap_or_default();
    annotations.remove(NODE_ANNOTATION);
    annotations.insert(DO_NOT_DISRUPT.into(), "true".into());
    if job.conventions().is_indexed {
        labels.insert(INDEX_LABEL.into(), number.into());
        annotations.insert(INDEX_LABEL.into(), number.into());
    }
    let (version, kind) = (&job.reference().api_version, &job.reference().kind);
    let owner = json!({"apiVersion": version, "kind": kind, "name": job.name(), "uid": job.uid(), "controller": true});
    json!({
        "name": job.pod_name(key), "namespace": job.namespace(),
        "labels": labels, "annotations": annotations, "ownerReferences": [owner],
    })
}

fn give_task(first: &mut Value, job: &Submission, list: &TaskList, index: u32) {
    let tasks = &job.spec().tasks[list.group_of(index)];
    let env: Option<Vec<Value>> = tasks.env.as_ref().and_then(|env| env.parse().ok());
    set_env(first, &env.unwrap_or_default(), false);
    if let Some(item) = list.item_of(job.spec(), index) {
        set_env(first, &[json!({"name": ITEM_VARIABLE, "value": literal(item)})], true);
    }
    if let Some(args) = &tasks.args {
        first["args"] = json!(args);
    }
}

/// To the scheduler a pinned pod has one domain, which would be too few for ever. The policy keeps `minDomains`.
pub fn for_one_node(mut pod: Value) -> Value {
    let constraints = pod["spec"].get_mut("topologySpreadConstraints").and_then(Value::as_array_mut);
    for constraint in
        constraints.into_iter().flatten().filter(|constraint| constraint["nodeAffinityPolicy"] != "Ignore")
    {
        constraint.as_object_mut().map(|fields| fields.remove("minDomains"));
    }
    pod
}
