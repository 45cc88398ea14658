//! The CustomResourceDefinitions: the derived schemas, with the rules that the API server enforces.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use super::after::{JOB_NAME, MOST_AFTER};
use super::burst_vm::BurstVm;
use super::job::BagOfTasksJob;
use super::plain_job::record::JobRecord;
use super::rent_budget::{MOST_PER_MONTH, RentBudget};
use super::store_request::{ClusterStoreRequest, QuoteRequest, StoreRequest};
use super::tasks::{MOST_GROUPS, MOST_TASKS};
use super::vm_type::CloudVmType;
use crate::policy::MOST_PER_POD;

const DURATION: &str = r"self.matches('^([0-9]*[.]?[0-9]+(ns|us|µs|ms|s|m|h|d))+$')";
const POSITIVE: &str = "self.matches('[1-9]')";
/// CEL does not know days.
const NOT_TOO_LONG: &str =
    "(self.contains('d') ? !self.matches('(^|[a-z])[0-9]{5}') : duration(self) <= duration('87600h'))";
/// Only the controller knows which zones there are. A weekday is none.
const TIME_OF_DAY: &str = "(self.matches('^([A-Za-z]{3,9} +)?([01]?[0-9]|2[0-3]):[0-5][0-9]( +[A-Za-z]{3,9})? +[A-Za-z][-+/_A-Za-z0-9]+$') \
    && !self.matches('(?i) (mon|tue|wed|thu|fri|sat|sun)[a-z]*$'))";
const QUANTITY: &str = r"^\+?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][+-]?[0-9]+)?$";

pub fn definitions() -> Result<[Value; 8], serde_json::Error> {
    let [job, vm_type, vm, budget, record] =
        [BagOfTasksJob::crd(), CloudVmType::crd(), BurstVm::crd(), RentBudget::crd(), JobRecord::crd()]
            .map(serde_json::to_value);
    let [request, cluster_request, quote_request] =
        [StoreRequest::crd(), ClusterStoreRequest::crd(), QuoteRequest::crd()].map(serde_json::to_value);
    let mut definitions = [job?, vm_type?, vm?, budget?, record?, request?, cluster_request?, quote_request?];
    for definition in &mut definitions {
        walk(root(definition), &tidy);
    }
    let [job, vm_type, vm, budget, record, requests @ ..] = &mut definitions;
    for request in requests {
        let hash = field(root(request), "spec.secretHash");
        (hash["pattern"], hash["maxLength"]) = ("^[0-9a-f]{64}$".into(), 64.into());
        rule(hash, "self == oldSelf", "cannot change; make a new request");
    }
    job_rules(root(job));
    vm_type_rules(root(vm_type));
    budget_rules(root(budget));
    // Without the status subresource, one create holds the VM and who pays for it.
    vm["spec"]["versions"][0]["subresources"] = json!({});
    record["spec"]["versions"][0]["subresources"] = json!({});
    rule(field(root(vm), "spec"), "self == oldSelf", "the terms of a rented VM cannot change");
    Ok(definitions)
}

fn root(definition: &mut Value) -> &mut Value {
    &mut definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
}

/// `*` steps into a list.
fn field<'a>(schema: &'a mut Value, path: &str) -> &'a mut Value {
    path.split('.')
        .fold(schema, |schema, step| if step == "*" { &mut schema["items"] } else { &mut schema["properties"][step] })
}

fn walk(schema: &mut Value, visit: &dyn Fn(&mut serde_json::Map<String, Value>)) {
    let Some(schema) = schema.as_object_mut() else { return };
    visit(schema);
    for (key, child) in schema {
        match (key.as_str(), child) {
            ("properties", Value::Object(fields)) => fields.values_mut().for_each(|child| walk(child, visit)),
            ("items" | "additionalProperties", child) => walk(child, visit),
            _ => {}
        }
    }
}

fn tidy(schema: &mut serde_json::Map<String, Value>) {
    // The stock schema refuses `cpu: 0.5`, which every built-in resource takes.
    if schema.get("additionalProperties").is_some_and(|values| values["x-kubernetes-int-or-string"] == true) {
        schema["additionalProperties"] =
            json!({"x-kubernetes-preserve-unknown-fields": true, "pattern": QUANTITY, "minimum": 0});
    }
    // kubectl long printed it as null in every template.
    if let Some(created) = schema.get_mut("properties").and_then(|fields| fields.get_mut("creationTimestamp")) {
        created["nullable"] = true.into();
    }
    // The API server warns of formats that it does not know.
    if schema.get("format").is_some_and(|format| format == "uint32") {
        schema.extend([("format".into(), "int32".into())]);
        schema.entry("maximum").or_insert(i32::MAX.into());
    }
    if let Some(Value::String(description)) = schema.get_mut("description") {
        *description = description.replace('\n', " ");
    }
}

/// Kubernetes' own docs would put the CRD past the 256 KiB that `kubectl apply` can store.
fn strip_nested_docs(schema: &mut Value) {
    let description = schema["description"].take();
    walk(schema, &|schema| drop(schema.remove("description")));
    schema["description"] = description;
}

fn rule(schema: &mut Value, rule: &str, message: &str) {
    let rule = json!({"rule": rule, "message": message});
    match &mut schema["x-kubernetes-validations"] {
        Value::Array(rules) => rules.push(rule),
        none => *none = json!([rule]),
    }
}

fn duration_rule(schema: &mut Value, may_be_zero: bool) {
    schema["maxLength"] = 32.into();
    if may_be_zero {
        rule(
            schema,
            &format!("{DURATION} && {NOT_TOO_LONG}"),
            "must be a duration such as 0s, 90s or 1h30m, of at most 10 years",
        );
    } else {
        rule(
            schema,
            &format!("{DURATION} && {POSITIVE} && {NOT_TOO_LONG}"),
            "must be a positive duration such as 90s, 1h30m or 2d, of at most 10 years",
        );
    }
}

fn name_rule(root: &mut Value) {
    rule(root, "self.metadata.name.size() <= 63", "the name becomes a label value, so shorten it to 63 characters");
}

/// The old list is the beginning of the new. Kubernetes 1.31 can neither slice a list nor count through one, so the
/// positions are spelled out. An item is compared in a list of one, whose cost it can bound.
fn only_grows() -> String {
    let side = MOST_GROUPS.isqrt();
    let (lows, highs) = (Vec::from_iter(0..side), Vec::from_iter((0..MOST_GROUPS).step_by(side)));
    let is_kept = "high + low >= oldSelf.size() || [self[high + low]] == [oldSelf[high + low]]";
    format!(
        "self == oldSelf || (self.size() > oldSelf.size() && {highs:?}.all(high, high >= oldSelf.size() || {lows:?}.all(low, {is_kept})))"
    )
}

fn job_rules(root: &mut Value) {
    name_rule(root);
    rule(
        root,
        "!has(oldSelf.status) || !has(oldSelf.status.finishTime) || self.spec.tasks.size() == oldSelf.spec.tasks.size()",
        "groups cannot be added to a job that has ended; make a new job",
    );
    let spec = field(root, "spec");
    field(spec, "deadline")["maxLength"] = 64.into();
    rule(
        field(spec, "deadline"),
        &format!(
            "self.contains(':') ? {TIME_OF_DAY} || timestamp(self) > timestamp(0) : {DURATION} && {POSITIVE} && {NOT_TOO_LONG}"
        ),
        "must be a positive duration such as 6h or 2d, of at most 10 years, or an RFC 3339 time such as 2030-01-31T18:00:00Z, or a time of day with its zone, such as 08:00 Europe/London",
    );
    rule(field(spec, "maxCost"), "self >= 0.0", "must be 0 or more; leave it out for no cap");
    field(spec, "tasks")["maxItems"] = MOST_GROUPS.into();
    rule(field(spec, "tasks"), "self.size() > 0", "must have a group, such as {count: 10, runtime: 5m}");
    rule(
        field(spec, "tasks"),
        &format!("self.map(group, group.count).sum() <= {MOST_TASKS}"),
        "may have at most 1000000 tasks in all; split the job",
    );
    rule(field(spec, "tasks.*.count"), "self >= 1", "must be at least 1; remove the group instead");
    field(spec, "tasks.*.items")["minItems"] = 1.into();
    let agree = "!has(self.items) || self.count == 1 || self.count == self.items.size()";
    rule(field(spec, "tasks.*"), agree, "has items, so leave its count out");
    let per_pod = format!("type(self) == int ? self >= 1 && self <= {MOST_PER_POD} : self == 'Auto'");
    rule(field(spec, "tasksPerPod"), &per_pod, "must be Auto, or a number from 1 to 10000");
    let one_each =
        |of: &str| format!("(!has({of}.tasksPerPod) || (type({of}.tasksPerPod) == int && {of}.tasksPerPod == 1))");
    let is_fixed = "has(self.tasksPerPod) && has(oldSelf.tasksPerPod) && self.tasksPerPod == oldSelf.tasksPerPod";
    let is_fixed = format!("({} && {}) || ({is_fixed})", one_each("self"), one_each("oldSelf"));
    rule(spec, &is_fixed, "tasksPerPod cannot change on a live job; make a new job");
    rule(
        spec,
        "!has(oldSelf.cancel) || !oldSelf.cancel || (has(self.cancel) && self.cancel)",
        "a cancelled job cannot go on; use burstline retry --unfinished",
    );
    field(spec, "after")["maxItems"] = MOST_AFTER.into();
    let earlier = field(spec, "after.*");
    (earlier["pattern"], earlier["maxLength"]) = (JOB_NAME.into(), 63.into());
    field(spec, "maxMemory")["pattern"] = QUANTITY.into();
    let one_match = "has(self.onExitCodes) != (has(self.onPodConditions) && self.onPodConditions.size() > 0)";
    rule(field(spec, "podFailurePolicy.rules.*"), one_match, "must have either onExitCodes or onPodConditions");
    duration_rule(field(spec, "tasks.*.runtime"), false);
    strip_nested_docs(field(spec, "tasks.*.env"));
    strip_nested_docs(field(spec, "template"));
    // To Kubernetes 1.31, a template that holds a null differs even from itself, and no status could be written.
    let same_template = "self == oldSelf || (oldSelf != oldSelf && self.spec.containers == oldSelf.spec.containers)";
    for (name, is_same) in [("template", same_template), ("backoffLimitPerTask", "self == oldSelf")] {
        rule(field(spec, name), is_same, "cannot change on a live job; make a new job");
    }
    rule(field(spec, "tasks"), &only_grows(), "may only get more groups at its end; for other changes, make a new job");
    field(spec, "template")["required"] = json!(["spec"]);
    let pod = field(spec, "template.spec");
    field(pod, "restartPolicy")["default"] = "Never".into();
    rule(field(pod, "restartPolicy"), "self == 'Never'", "must be Never; set backoffLimitPerTask for retries");
    rule(field(pod, "nodeName"), "self == ''", "Burstline chooses the node; use nodeSelector or affinity instead");
    rule(field(pod, "containers"), "self.size() > 0", "must have a container");
}

/// An invalid budget stops all the rent that it could mean, so a slip is better refused here.
fn budget_rules(root: &mut Value) {
    const LABEL_VALUE: &str = "^([A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)?$";
    const LABEL_KEY: &str = "^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$";
    name_rule(root);
    let amount = format!("self >= 0.0 && self <= {MOST_PER_MONTH:e}");
    rule(field(root, "spec.perMonth"), &amount, "must be from 0 to 1000000000000");
    let selector = field(root, "spec.namespaceSelector");
    field(selector, "matchLabels")["additionalProperties"]["pattern"] = LABEL_VALUE.into();
    field(selector, "matchExpressions")["maxItems"] = 64.into();
    let requirement = field(selector, "matchExpressions.*");
    field(requirement, "key")["pattern"] = LABEL_KEY.into();
    field(requirement, "values.*")["pattern"] = LABEL_VALUE.into();
    field(requirement, "operator")["enum"] = json!(["In", "NotIn", "Exists", "DoesNotExist"]);
    rule(
        requirement,
        "(self.operator == 'In' || self.operator == 'NotIn') == (has(self.values) && self.values.size() > 0)",
        "In and NotIn need values, and Exists and DoesNotExist take none",
    );
}

fn vm_type_rules(root: &mut Value) {
    name_rule(root);
    let spec = field(root, "spec");
    field(spec, "allocatable")["required"] = json!(["cpu"]);
    rule(
        field(spec, "speed"),
        "self >= 0.001 && self <= 1000.0",
        "must be from 0.001 to 1000, where 1 is an ordinary core",
    );
    rule(field(spec, "pricePerHour"), "self >= 0.0 && self <= 1e9", "must be from 0 to 1000000000");
    for (path, may_be_zero) in [
        ("billing.increment", false),
        ("billing.minimum", true),
        ("bootTime", true),
        ("joinTimeout", false),
        ("releaseTime", false),
        ("maxLifetime", false),
        ("provider.ec2.visibilityLag", false),
        ("provider.karpenter.launchTimeout", false),
    ] {
        duration_rule(field(spec, path), may_be_zero);
    }
    let one_provider =
        "[has(self.karpenter), has(self.ec2), has(self.clusterApi), has(self.simulated)].exists_one(given, given)";
    rule(field(spec, "provider"), one_provider, "must have exactly one of karpenter, ec2, clusterApi and simulated");
    rule(
        field(spec, "provider.ec2.launchTemplate"),
        "has(self.id) != has(self.name)",
        "must have either an id or a name",
    );
    field(spec, "nodeTaints.*.effect")["enum"] = json!(["NoSchedule", "PreferNoSchedule", "NoExecute"]);
    field(spec, "namespaceSelector.matchExpressions.*.operator")["enum"] =
        json!(["In", "NotIn", "Exists", "DoesNotExist"]);
}
