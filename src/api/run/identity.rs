//! Which run a pod belongs to, which step of it, and which workflow that is a run of.

use kube::api::ObjectMeta;

use super::{RUN, STEP};
use crate::api::WORKLOAD_LABEL;

const ARGO_RUN: &str = "workflows.argoproj.io/workflow";
/// The names of workflows and steps are cut to this, so that a record stays small.
const LONGEST: usize = 100;

/// This says whether a later run may have the same key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reuse {
    Never,
    /// A user has chosen the name, and may choose it again tomorrow.
    ByName,
    /// All runs of the namespace have it.
    Always,
}

#[derive(Debug, PartialEq)]
pub struct Identity {
    /// The pods of one run have this in common, and no other pod of their namespace has it.
    pub key: String,
    /// It is fit for a label.
    pub name: String,
    pub workflow: String,
    pub step: Option<String>,
    pub reuse: Reuse,
}

/// What a tool's labels say.
struct Tool {
    key: String,
    name: String,
    workflow: String,
    step: Option<String>,
}

/// It takes off what `generateName`, a schedule or a counter has added.
fn stem(name: &str) -> &str {
    let is_added = |end: &str| {
        // Kubernetes draws its suffixes from consonants and digits.
        let is_drawn = end.len() == 5 && !end.contains(['a', 'e', 'i', 'o', 'u', 'y']);
        is_drawn || end.bytes().all(|byte| byte.is_ascii_digit())
    };
    name.rsplit_once('-').filter(|(_, end)| is_added(end)).map_or(name, |(stem, _)| stem)
}

/// Steps that differ only by a number at their end are written by a loop.
fn unnumbered(step: &str) -> &str {
    Some(step.trim_end_matches(|c: char| c.is_ascii_digit() || "-_".contains(c)))
        .filter(|it| !it.is_empty())
        .unwrap_or(step)
}

/// A node's name begins with its workflow's, and has each loop's item and each try in round brackets.
fn argo_step(node: &str, workflow: &str) -> String {
    let (mut step, mut depth) = (String::new(), 0_usize);
    for letter in node.strip_prefix(workflow).unwrap_or(node).chars() {
        match letter {
            '(' => depth += 1,
            ')' => depth = depth.saturating_sub(1),
            _ if depth == 0 => step.push(letter),
            _ => {}
        }
    }
    let is_looped = node.contains(':');
    if is_looped { &step } else { unnumbered(&step) }.trim_start_matches('.').to_owned()
}

fn tool_of(pod: &ObjectMeta) -> Option<Tool> {
    let label = |key: &str| pod.labels.as_ref()?.get(key).map(String::as_str).filter(|value| !value.is_empty());
    if let Some(name) = label(ARGO_RUN) {
        let owner = pod.owner_references.iter().flatten().find(|owner| owner.kind == "Workflow");
        let node = pod.annotations.as_ref().and_then(|all| all.get("workflows.argoproj.io/node-name"));
        Some(Tool {
            key: format!("argo/{name}/{}", owner.map_or("", |owner| &owner.uid)),
            name: name.into(),
            workflow: format!("argo/{}", stem(name)),
            step: node.map(|node| argo_step(node, name)),
        })
    } else if let Some(session) = label("nextflow.io/sessionId") {
        // A run that is resumed keeps its session, and gets a new name. No label names the pipeline.
        let name = label("nextflow.io/runName").unwrap_or(session);
        let step = label("nextflow.io/processName").map(String::from);
        Some(Tool { key: format!("nextflow/{session}/{name}"), name: name.into(), workflow: "nextflow".into(), step })
    } else if let Some((dag, run)) = label("dag_id").zip(label("run_id")) {
        let step = label("task_id").map(|task| unnumbered(task).into());
        let (key, workflow) = (format!("airflow/{dag}/{run}"), format!("airflow/{dag}"));
        Some(Tool { key, name: format!("{dag}-{run}"), workflow, step })
    } else {
        let name = label("tekton.dev/pipelineRun")?;
        Some(Tool {
            key: format!("tekton/{name}/{}", label("tekton.dev/pipelineRunUID").unwrap_or_default()),
            name: name.into(),
            workflow: format!("tekton/{}", stem(label("tekton.dev/pipeline").unwrap_or(name))),
            step: label("tekton.dev/pipelineTask").map(|task| unnumbered(task).into()),
        })
    }
}

fn as_name(text: &str) -> String {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let name: String = Vec::from_iter(words).join("-").to_ascii_lowercase().chars().take(63).collect();
    Some(name.trim_end_matches('-')).filter(|name| !name.is_empty()).unwrap_or("run").into()
}

impl Identity {
    /// The namespace may name a run for the pods that name none.
    pub fn of(pod: &ObjectMeta, default_run: Option<&str>) -> Self {
        let ours = |key: &str| {
            let found = [&pod.labels, &pod.annotations].into_iter().flatten().find_map(|values| values.get(key));
            found.map(|value| value.trim()).filter(|value| !value.is_empty())
        };
        let owner = pod.owner_references.iter().flatten().max_by_key(|owner| owner.controller);
        let (name, uid) = (pod.name.as_deref().unwrap_or_default(), pod.uid.as_deref().unwrap_or_default());
        let (name, uid) = owner.map_or((name, uid), |owner| (&owner.name, &owner.uid));
        let tool = tool_of(pod);
        let (key, name, reuse) = match (ours(RUN), &tool, default_run) {
            (Some(name), ..) => (format!("named/{name:.LONGEST$}"), name, Reuse::ByName),
            (None, Some(tool), _) => (tool.key.clone(), tool.name.as_str(), Reuse::Never),
            (None, None, Some(name)) => (format!("namespace/{name:.LONGEST$}"), name, Reuse::Always),
            (None, None, None) => (format!("owner/{uid}"), name, Reuse::Never),
        };
        let workflow = ours(WORKLOAD_LABEL).or(tool.as_ref().map(|tool| &*tool.workflow)).unwrap_or(stem(name));
        let step = ours(STEP).or(tool.as_ref().and_then(|tool| tool.step.as_deref())).filter(|step| !step.is_empty());
        Self {
            key,
            name: as_name(name),
            workflow: format!("{workflow:.LONGEST$}"),
            step: step.map(|step| format!("{step:.LONGEST$}")),
            reuse,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn identity(metadata: Value) -> Identity {
        Identity::of(&serde_json::from_value(metadata).unwrap(), None)
    }

    fn of_argo(workflow: &str, uid: &str, node: &str) -> Identity {
        identity(json!({
            "labels": {ARGO_RUN: workflow}, "annotations": {"workflows.argoproj.io/node-name": format!("{workflow}{node}")},
            "ownerReferences": [{"apiVersion": "argoproj.io/v1alpha1", "kind": "Workflow", "name": workflow, "uid": uid}],
        }))
    }

    #[test]
    fn the_items_and_tries_of_an_argo_step_are_one_step() {
        for (node, step) in [
            ("[0].map(17:a (b))", "[0].map"),
            ("[0].map(2:x)(1)", "[0].map"),
            ("[2].part-41", "[2].part"),
            (".stage1(0:0)", "stage1"),
            (".outer(3:{\"a\":1})[1].inner(0:z)", "outer[1].inner"),
        ] {
            assert_eq!(of_argo("nightly-x7k2p", "u", node).step.as_deref(), Some(step), "{node}");
        }
    }

    #[test]
    fn runs_of_one_workflow_have_keys_of_their_own_even_under_one_name() {
        let first = of_argo("nightly-x7k2p", "1", "");
        for (name, uid) in [("nightly-x7k2p", "2"), ("nightly-1893456000", "3"), ("nightly", "4")] {
            let other = of_argo(name, uid, "");
            assert!(other.key != first.key && other.workflow == first.workflow, "{name}");
        }
        assert_ne!(of_argo("nightly-audit", "5", "").workflow, first.workflow);
    }

    #[test]
    fn our_label_comes_before_a_tools_and_those_before_the_owner() {
        let owner = json!([{"apiVersion": "batch/v1", "kind": "Job", "name": "nf-1", "uid": "j"}]);
        let of = |labels: Value| identity(json!({"name": "p", "uid": "p", "ownerReferences": owner, "labels": labels}));
        let airflow = of(json!({"dag_id": "My_DAG", "run_id": "manual__2030-01-01T0000-ab", "task_id": "load_7"}));
        assert_eq!((&*airflow.name, airflow.step.as_deref()), ("my-dag-manual-2030-01-01t0000-ab", Some("load")));
        let named = of(json!({RUN: "tonight", "nextflow.io/sessionId": "s", "nextflow.io/processName": "ALIGN"}));
        assert_eq!((&*named.key, named.step.as_deref()), ("named/tonight", Some("ALIGN")));
        assert_eq!(of(json!({"dag_id": "alone"})).key, "owner/j");
        assert_eq!(identity(json!({"name": "p", "uid": "p"})).key, "owner/p");
    }
}
