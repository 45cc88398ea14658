//! Whether the API server keeps what the controller and its users write. It drops unknown fields in silence.

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::api::PostParams;
use kube::{Api, Client};
use serde_json::{Value, json};

use super::findings::{Finding, or_ok};
use crate::api::crd;
use crate::api::plain_job::MANAGED_BY;
use crate::cli::connection::ask;

/// Kubernetes keeps a Job's `managedBy` by default from this minor version on.
const KEEPS_MANAGED_BY: u32 = 32;

/// Returns the path of the first field that `wanted` has and `found` lacks. Pod templates follow Kubernetes' version.
fn lacking_field(wanted: &Value, found: &Value) -> Option<String> {
    let mut fields = wanted["properties"].as_object().into_iter().flatten().filter(|(name, _)| *name != "template");
    let in_fields = fields.find_map(|(name, field)| match found["properties"].get(name) {
        Some(found) => lacking_field(field, found).map(|rest| format!(".{name}{rest}")),
        None => Some(format!(".{name}")),
    });
    in_fields.or_else(|| lacking_field(wanted.get("items")?, &found["items"]))
}

fn fault_of(wanted: &Value, found: Option<Value>) -> Option<String> {
    let Some(found) = found else { return Some("is not installed".into()) };
    let wanted = &wanted["spec"]["versions"][0];
    let mut versions = found["spec"]["versions"].as_array().into_iter().flatten();
    let Some(version) = versions.find(|version| version["name"] == wanted["name"] && version["served"] == true) else {
        return Some(format!("does not serve {}", wanted["name"]));
    };
    if !found["metadata"]["deletionTimestamp"].is_null() {
        return Some("is being deleted".into());
    }
    let field = lacking_field(&wanted["schema"]["openAPIV3Schema"], &version["schema"]["openAPIV3Schema"])?;
    Some(format!("is older than this command: it lacks {}", field.trim_start_matches('.')))
}

pub async fn crds(client: &Client) -> anyhow::Result<Vec<Finding>> {
    let (api, mut findings) = (Api::<CustomResourceDefinition>::all(client.clone()), Vec::new());
    for wanted in crd::definitions()? {
        let name = wanted["metadata"]["name"].as_str().unwrap_or_default();
        let found = ask("read the CRDs", api.get_opt(name)).await?.map(|found| json!(found));
        let remedy = "Install or upgrade the chart, or run kubectl apply --server-side -f crds.";
        findings.extend(fault_of(&wanted, found).map(|it| Finding::problem(format!("The CRD {name} {it}."), remedy)));
    }
    Ok(or_ok(findings, "All are installed, with every field of this version."))
}

/// A dry run shows what this server does, whatever its feature gates are. If none is allowed, its version must do.
pub async fn managed_by(client: &Client, namespace: &str, runs_plain_jobs: bool) -> anyhow::Result<Finding> {
    let version = ask("read the version", client.apiserver_version()).await?;
    let pod = json!({"restartPolicy": "Never", "containers": [{"name": "none", "image": "none"}]});
    let spec = json!({"managedBy": MANAGED_BY, "suspend": true, "template": {"spec": pod}});
    let job = serde_json::from_value(json!({"metadata": {"generateName": "burstline-check-"}, "spec": spec}))?;
    let (jobs, dry_run) =
        (Api::<Job>::namespaced(client.clone(), namespace), PostParams { dry_run: true, field_manager: None });
    let is_kept = match ask("try a Job", jobs.create(&dry_run, &job)).await {
        Ok(tried) => tried.spec.is_some_and(|spec| spec.managed_by.is_some()),
        Err(_) => version.minor.trim_end_matches('+').parse::<u32>()? >= KEEPS_MANAGED_BY,
    };
    let version = version.git_version;
    let drops = format!("{version} drops a Job's managedBy, so such a Job runs with no deadline and no cap.");
    Ok(match (is_kept, runs_plain_jobs) {
        (true, _) => Finding::ok(format!("{version} keeps a Job's managedBy.")),
        (false, false) => Finding::warning(drops, "Write each job as a BagOfTasksJob."),
        (false, true) => Finding::problem(
            drops,
            "Use Kubernetes 1.32 or later. Or set the chart's plainJobs to false, and write each job as a BagOfTasksJob.",
        ),
    })
}
