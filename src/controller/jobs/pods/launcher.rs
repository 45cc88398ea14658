//! Makes a pod run several tasks: the launcher takes the place of its first container's command.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::batches::Batches;
use crate::api::job::JobSpec;
use crate::api::tasks::{INDEX_VARIABLE, ITEM_VARIABLE, literal};
use crate::api::{INDEX_LABEL, TASK_LABEL, TASKS_ANNOTATION, indexes};
use crate::controller::jobs::tasks::TaskList;
use crate::controller::pod::push;
use crate::protocol::{PREFIX, Plan, Source, Stretch, expand, plan_variable};

/// The init container and the volume have this name.
const NAME: &str = "burstline-launcher";
const FOLDER: &str = "/.burstline";
const INSTALLED: &str = "/.burstline/launcher";
/// Linux allows a variable 128 KiB.
const LONGEST_PART: usize = 100 << 10;
/// The kubelet cuts a termination message at the first, and all of a pod's together at the second.
const MESSAGE_BYTES: (usize, usize) = (4096, 12 << 10);

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn words(value: &Value) -> Vec<String> {
    list(value).iter().filter_map(Value::as_str).map(String::from).collect()
}

/// `variable` is where the kubelet puts a value that it has looked up.
fn source(entry: &Value, variable: &str) -> Source {
    let field = entry["valueFrom"]["fieldRef"]["fieldPath"].as_str().unwrap_or_default();
    match entry["valueFrom"] {
        Value::Null => Source::Text(entry["value"].as_str().unwrap_or_default().into()),
        _ if field.contains(INDEX_LABEL) || field.contains(TASK_LABEL) => Source::Number,
        _ => Source::Variable(variable.into()),
    }
}

/// It does what `manifest::set_env` does for a pod of one task.
fn set(env: &mut Vec<(String, Source)>, name: &str, source: Source, goes_first: bool) {
    match env.iter().position(|(known, _)| known == name) {
        Some(at) => env[at].1 = source,
        None => env.insert(if goes_first { 0 } else { env.len() }, (name.into(), source)),
    }
}

/// A group's Secrets and the like are looked up under names of the launcher's, which are added to `lookups`.
fn stretch((job, all): (&JobSpec, &TaskList), first: &Value, tasks: &[u32], lookups: &mut Vec<Value>) -> Stretch {
    let group = &job.tasks[all.group_of(tasks[0])];
    let name = |entry: &Value| entry["name"].as_str().unwrap_or_default().to_owned();
    let mut env = list(&first["env"]).iter().map(|entry| (name(entry), source(entry, &name(entry)))).collect();
    for entry in list(&group.env.as_ref().map(|env| env.value()).unwrap_or_default()) {
        let variable = format!("{PREFIX}FROM_{}", lookups.len());
        let source = source(entry, &variable);
        if let Source::Variable(_) = source {
            lookups.push(json!({"name": variable, "valueFrom": entry["valueFrom"]}));
        }
        set(&mut env, &name(entry), source, false);
    }
    if group.items.is_some() {
        set(&mut env, ITEM_VARIABLE, Source::Item, true);
    }
    set(&mut env, INDEX_VARIABLE, Source::Number, true);
    let numbers: Vec<u32> = tasks.iter().map(|task| all.numbering().of(*task)).collect();
    Stretch {
        numbers: numbers.chunk_by(|a, b| a + 1 == *b).map(|range| (range[0], range[range.len() - 1])).collect(),
        items: tasks.iter().filter_map(|task| all.item_of(job, *task)).map(String::from).collect(),
        args: group.args.clone().unwrap_or_else(|| words(&first["args"])),
        env,
    }
}

fn referred_to(plan: &Plan) -> BTreeSet<String> {
    let values = plan.stretches.iter().flat_map(|stretch| &stretch.env);
    let values = values.filter_map(|(_, source)| if let Source::Text(text) = source { Some(text) } else { None });
    let mut names = BTreeSet::new();
    for text in plan.command.iter().chain(plan.stretches.iter().flat_map(|stretch| &stretch.args)).chain(values) {
        expand(text, |name| names.replace(name.to_owned()));
    }
    names
}

/// It has the first container's size, so that it passes the same quotas and adds nothing to the pod's.
fn installer(image: &str, spec: &Value) -> Value {
    let mut resources = spec["containers"][0]["resources"].clone();
    resources.as_object_mut().into_iter().for_each(|fields| drop(fields.remove("claims")));
    for amounts in resources.as_object_mut().into_iter().flatten().filter_map(|(_, amounts)| amounts.as_object_mut()) {
        amounts.retain(|name, _| !name.contains('/'));
    }
    let security = json!({
        "runAsNonRoot": spec["securityContext"]["runAsUser"] != 0, "allowPrivilegeEscalation": false,
        "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}, "seccompProfile": {"type": "RuntimeDefault"},
    });
    json!({
        "name": NAME, "image": image, "command": ["/burstline-launcher", "install", INSTALLED], "resources": resources,
        "securityContext": security, "volumeMounts": [{"name": NAME, "mountPath": FOLDER}],
    })
}

pub fn run_with_launcher(
    (job, all): (&JobSpec, &TaskList),
    batches: &Batches,
    tasks: &[u32],
    metadata: &mut Value,
    spec: &mut Value,
) {
    let numbers = tasks.iter().map(|task| all.numbering().of(*task));
    metadata["annotations"][TASKS_ANNOTATION] = indexes::format(numbers, usize::MAX).into();
    let (first, mut lookups) = (&spec["containers"][0], Vec::new());
    let stretches = tasks.chunk_by(|a, b| all.group_of(*a) == all.group_of(*b));
    let containers = list(&spec["containers"]).len() + list(&spec["initContainers"]).len();
    let mut plan = Plan {
        command: words(&first["command"]),
        stretches: stretches.map(|tasks| stretch((job, all), first, tasks, &mut lookups)).collect(),
        timeout_seconds: spec["activeDeadlineSeconds"].as_u64(),
        grace_seconds: spec["terminationGracePeriodSeconds"].as_u64().unwrap_or(30),
        stop_after_millis: batches.stop_after().map(i64::unsigned_abs),
        report_path: first["terminationMessagePath"].as_str().unwrap_or("/dev/termination-log").into(),
        // The launcher has a container of its own, and admission may add two.
        report_bytes: MESSAGE_BYTES.0.min(MESSAGE_BYTES.1 / (containers + 3)).max(256),
        ..Plan::default()
    };
    // These come first, so the kubelet expands them from envFrom and services alone. The image's variables do not count.
    let mut env = Vec::new();
    for (at, name) in referred_to(&plan).into_iter().enumerate() {
        env.push(json!({"name": format!("{PREFIX}OUTER_{at}"), "value": format!("$({name})")}));
        plan.outer.insert(name, format!("{PREFIX}OUTER_{at}"));
    }
    env.extend(list(&first["env"]).iter().cloned().chain(lookups));
    let text = serde_json::to_string(&plan).unwrap_or_default();
    let (mut rest, mut parts) = (text.as_str(), 0..);
    while let Some(number) = parts.next().filter(|_| !rest.is_empty()) {
        let part;
        (part, rest) = rest.split_at(rest.floor_char_boundary(LONGEST_PART));
        env.push(json!({"name": plan_variable(number), "value": literal(part)}));
    }
    if let Some(each) = plan.timeout_seconds {
        let all = each.saturating_add(plan.grace_seconds).saturating_mul(tasks.len() as u64 + 1);
        spec["activeDeadlineSeconds"] = all.min(i32::MAX as u64).into();
    }
    let inits = [&[installer(batches.image().name(), spec)], list(&spec["initContainers"])].concat();
    spec["initContainers"] = inits.into();
    batches.image().confine(spec);
    push(&mut spec["volumes"], json!({"name": NAME, "emptyDir": {}}));
    let first = &mut spec["containers"][0];
    (first["command"], first["args"], first["env"]) = (json!([INSTALLED]), json!(["run"]), env.into());
    push(&mut first["volumeMounts"], json!({"name": NAME, "mountPath": FOLDER, "readOnly": true}));
}
