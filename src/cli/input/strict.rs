//! Reads our resources as strictly as kubectl does, since a misspelt field would silently change a quote.

use std::sync::LazyLock;

use anyhow::{anyhow, bail, ensure};
use kube::CustomResourceExt;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::api::API_VERSION;
use crate::api::job::BagOfTasksJob;
use crate::api::plain_job::{MANAGED_BY, PlainJob};
use crate::api::rent_budget::RentBudget;
use crate::api::vm_type::CloudVmType;

static JOB_SCHEMA: LazyLock<Value> = LazyLock::new(spec_schema::<BagOfTasksJob>);

pub fn job(object: Value) -> anyhow::Result<BagOfTasksJob> {
    check_template(&object)?;
    parse_ours(object, &JOB_SCHEMA)
}

/// Most of a template is never parsed, so nothing else would find what the API server is sure to refuse.
fn check_template(job: &Value) -> anyhow::Result<()> {
    match wrong_type(&job["spec"]["template"], &JOB_SCHEMA["properties"]["template"]) {
        Some((path, wanted)) => bail!("spec.template{path} must be {wanted}"),
        None => Ok(()),
    }
}

/// Returns the path to the first value that is not of its schema's type, and that type in words.
fn wrong_type(given: &Value, schema: &Value) -> Option<(String, &'static str)> {
    let under = |step: String, (rest, wanted): (String, &'static str)| (step + &rest, wanted);
    let (is_right, wanted) = match (schema["type"].as_str()?, given) {
        (_, Value::Null) => return None,
        ("object", Value::Object(fields)) => {
            return fields.iter().find_map(|(key, value)| {
                let schema = schema["properties"].get(key).unwrap_or(&schema["additionalProperties"]);
                wrong_type(value, schema).map(|found| under(format!(".{key}"), found))
            });
        }
        ("array", Value::Array(items)) => {
            let mut items = items.iter().enumerate();
            return items.find_map(|(at, item)| {
                wrong_type(item, &schema["items"]).map(|found| under(format!("[{at}]"), found))
            });
        }
        ("object", _) => (false, "an object, with fields"),
        ("array", _) => (false, "a list"),
        ("string", _) => (given.is_string(), "text; put it in quotes"),
        ("boolean", _) => (given.is_boolean(), "true or false"),
        _ => (given.is_number(), "a number"),
    };
    (!is_right).then(|| (String::new(), wanted))
}

/// A Job as it is, or the next one of a CronJob.
pub fn next_job(mut object: Value) -> Value {
    let outer = object["metadata"].clone();
    if let Some(mut template) =
        object.pointer_mut("/spec/jobTemplate").filter(|found| found.is_object()).map(Value::take)
    {
        let (inner, name) = (&template["metadata"], &outer["name"]);
        let metadata = json!({"name": name, "namespace": outer["namespace"], "labels": inner["labels"], "annotations": inner["annotations"]});
        object = json!({"metadata": metadata, "spec": template["spec"].take()});
    }
    object
}

/// It takes a CronJob too. None if it is not for Burstline.
pub fn plain_job(object: Value) -> anyhow::Result<Option<BagOfTasksJob>> {
    let mut object = next_job(object);
    if object["spec"]["managedBy"] != MANAGED_BY {
        return Ok(None);
    }
    let annotations = object["metadata"]["annotations"].as_object();
    if let Some((key, _)) = annotations.into_iter().flatten().find(|(_, value)| !value.is_string()) {
        bail!("the annotation {key} must be text; put it in quotes");
    }
    check_template(&object)?;
    object["status"] = json!({});
    let job: PlainJob = parse(object)?;
    if let Some(field) = job.unknown_fields().first() {
        bail!("spec.{field} is not a known field");
    }
    let bag = job.as_bag()?;
    if let Some(complaint) = bag.spec.plain.as_ref().and_then(|rules| rules.complaint.clone()) {
        bail!(complaint);
    }
    ensure!(
        bag.spec.tasks[0].count > 0 && bag.spec.max_parallel != Some(0),
        "runs no pod, so there is nothing to plan"
    );
    Ok(Some(bag))
}

pub fn vm_type(object: Value) -> anyhow::Result<CloudVmType> {
    static SCHEMA: LazyLock<Value> = LazyLock::new(spec_schema::<CloudVmType>);
    parse_ours(object, &SCHEMA)
}

pub fn rent_budget(object: Value) -> anyhow::Result<RentBudget> {
    static SCHEMA: LazyLock<Value> = LazyLock::new(spec_schema::<RentBudget>);
    parse_ours(object, &SCHEMA)
}

pub fn parse<T: DeserializeOwned>(object: Value) -> anyhow::Result<T> {
    serde_path_to_error::deserialize(object).map_err(|error| {
        let cause = (error.inner().to_string())
            .replace("expected f64", "expected a plain number")
            .replace("expected u32", "expected a whole number that is not negative")
            .replace("`, expected a string", "`, expected text; a duration needs its unit, as in 600s");
        anyhow!("{}: {cause}", error.path())
    })
}

fn spec_schema<T: CustomResourceExt>() -> Value {
    json!(T::crd())["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"].take()
}

fn parse_ours<T: DeserializeOwned>(mut object: Value, schema: &Value) -> anyhow::Result<T> {
    ensure!(object["apiVersion"] == API_VERSION, "apiVersion must be {API_VERSION}");
    object["status"].take();
    if let Some(path) = unknown_field(&object["spec"], schema) {
        bail!("spec{path} is not a known field");
    }
    parse(object)
}

fn unknown_field(given: &Value, schema: &Value) -> Option<String> {
    match given {
        // The other objects are maps, whose keys are the user's.
        Value::Object(fields) if schema["properties"].is_object() => {
            fields.iter().filter(|(_, value)| !value.is_null()).find_map(|(key, value)| {
                let known = schema["properties"].get(key);
                let rest = known.map_or(Some(String::new()), |schema| unknown_field(value, schema))?;
                Some(format!(".{key}{rest}"))
            })
        }
        Value::Array(items) => items
            .iter()
            .enumerate()
            .find_map(|(at, item)| Some(format!("[{at}]{}", unknown_field(item, &schema["items"])?))),
        _ => None,
    }
}
