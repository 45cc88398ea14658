//! Asks the API server whether the controller's service account may do all that its settings need.

use futures::{StreamExt, TryStreamExt, stream};
use k8s_openapi::api::authorization::v1::SubjectAccessReview;
use k8s_openapi::api::core::v1::ServiceAccount;
use kube::api::{ApiResource, GroupVersionKind, PostParams};
use kube::{Api, Client};
use serde_json::json;

use super::findings::{Finding, or_ok};
use super::install::Install;
use super::setup::Setup;
use crate::api::providers::{ClusterApiSpec, TemplateRef};
use crate::cli::connection::ask;

/// Each row has an API group, resources and verbs. A resource is followed by a subresource after a slash, or by an
/// object's name after a colon. The cluster tests hold these tables to the chart's roles.
type Rows = &'static [(&'static str, &'static str, &'static str)];

const EVERYWHERE: Rows = &[
    ("burstline.dev", "bagoftasksjobs", "get list watch delete"),
    ("burstline.dev", "cloudvmtypes rentbudgets", "list watch"),
    ("burstline.dev", "bagoftasksjobs/status cloudvmtypes/status rentbudgets/status", "patch"),
    ("burstline.dev", "burstvms", "get list watch create patch delete"),
    ("", "pods", "get list watch create patch delete"),
    ("", "nodes namespaces resourcequotas persistentvolumeclaims persistentvolumes", "list watch"),
    ("storage.k8s.io", "storageclasses", "list watch"),
    ("apps", "daemonsets", "list watch"),
    ("resource.k8s.io", "deviceclasses resourceslices resourceclaims", "list watch"),
    ("events.k8s.io", "events", "create patch"),
    ("burstline.dev", "storerequests clusterstorerequests quoterequests", "get list watch delete"),
    ("burstline.dev", "storerequests/status clusterstorerequests/status quoterequests/status", "patch"),
];
const AT_HOME: Rows = &[
    ("coordination.k8s.io", "leases", "create"),
    ("coordination.k8s.io", "leases:burstline", "get update"),
    ("", "configmaps", "create"),
    ("", "configmaps:burstline-ledger configmaps:burstline-history", "get list watch update"),
    ("", "configmaps:burstline-control", "list watch patch"),
];
const FOR_PLAIN_JOBS: Rows =
    &[("batch", "jobs", "list watch"), ("batch", "jobs/status", "patch"), ("batch", "jobs/finalizers", "update")];
const FOR_RECORDS: Rows = &[("burstline.dev", "jobrecords", "list watch create patch delete")];
/// The hook that drains runs under the controller's account.
const FOR_RUNS: Rows = &[("admissionregistration.k8s.io", "mutatingadmissionpolicybindings:burstline-runs", "patch")];

/// This says what must be allowed on one resource. An empty namespace is all of them.
#[derive(Clone, PartialEq)]
struct Need {
    namespace: String,
    group: String,
    resource: String,
    verbs: &'static str,
}

fn needs(namespace: &str, rows: &[(&str, &str, &'static str)]) -> Vec<Need> {
    let of_row = |&(group, resources, verbs): &(&str, &str, &'static str)| {
        let need = |it: &str| Need { namespace: namespace.into(), group: group.into(), resource: it.into(), verbs };
        resources.split(' ').map(need).collect::<Vec<_>>()
    };
    rows.iter().flat_map(of_row).collect()
}

fn for_machines(spec: &ClusterApiSpec, home: &str) -> Vec<Need> {
    if let Some(secret) = &spec.kubeconfig_secret {
        return needs(home, &[("", &format!("secrets:{secret}"), "get")]);
    }
    let mut all = needs(&spec.namespace, &[("cluster.x-k8s.io", "machines", "get list create delete")]);
    for TemplateRef { api_group, kind, .. } in [&spec.infrastructure_template, &spec.bootstrap_template] {
        let plural = |kind: &str| ApiResource::from_gvk(&GroupVersionKind::gvk(api_group, "", kind)).plural;
        let (templates, clones) = (plural(kind), plural(kind.strip_suffix("Template").unwrap_or(kind)));
        all.extend(needs(&spec.namespace, &[(api_group, &templates, "get"), (api_group, &clones, "get create")]));
    }
    all
}

/// Where the controller's settings are not known, it is taken to use the providers of its types.
fn needed(setup: &Setup, home: &str) -> Vec<Need> {
    let of_types = || setup.types.iter().map(|vm_type| vm_type.spec.provider.name().to_owned()).collect();
    let providers: Vec<String> = setup.flags.as_ref().map_or_else(of_types, |flags| flags.providers.clone());
    let has = |provider: &str| providers.iter().any(|enabled| enabled == provider);
    let groups: [(bool, &str, Rows); 11] = [
        (true, "", EVERYWHERE),
        (true, home, AT_HOME),
        (setup.flags.as_ref().is_none_or(|flags| flags.plain_jobs), "", FOR_PLAIN_JOBS),
        (setup.flags.as_ref().is_none_or(|flags| flags.plain_jobs || flags.runs), "", FOR_RECORDS),
        (setup.flags.as_ref().is_none_or(|flags| flags.runs), "", FOR_RUNS),
        (setup.flags.as_ref().is_some_and(|flags| flags.has_store), "", &[("", "pods/log", "get")]),
        (!providers.is_empty(), "", &[("", "nodes", "patch delete")]),
        (has("karpenter"), "", &[("karpenter.sh", "nodeclaims", "get list create patch delete")]),
        (has("karpenter"), "default", &[("", "events", "list")]),
        (has("simulated"), "", &[("", "nodes", "get create")]),
        (has("simulated"), home, &[("", "configmaps", "get list update delete")]),
    ];
    let mut all: Vec<Need> = groups.iter().filter(|group| group.0).flat_map(|group| needs(group.1, group.2)).collect();
    let machines = setup.types.iter().filter_map(|vm_type| vm_type.spec.provider.cluster_api.as_ref());
    for need in machines.filter(|_| has("clusterApi")).flat_map(|spec| for_machines(spec, home)) {
        if !all.contains(&need) {
            all.push(need);
        }
    }
    all
}

async fn refused_verbs(client: &Client, install: &Install, need: &Need) -> anyhow::Result<Vec<&'static str>> {
    let (home, reviews) = (install.namespace(), Api::<SubjectAccessReview>::all(client.clone()));
    let user = format!("system:serviceaccount:{home}:{}", install.service_account());
    let groups = ["system:authenticated", "system:serviceaccounts", &format!("system:serviceaccounts:{home}")];
    let (resource, name) = need.resource.split_once(':').unwrap_or((&need.resource, ""));
    let (resource, part) = resource.split_once('/').unwrap_or((resource, ""));
    let mut refused = Vec::new();
    for verb in need.verbs.split(' ') {
        let asked = json!({"namespace": need.namespace, "group": need.group, "resource": resource, "subresource": part, "name": name, "verb": verb});
        let review =
            serde_json::from_value(json!({"spec": {"user": user, "groups": groups, "resourceAttributes": asked}}))?;
        let answer = ask("ask what the controller may do", reviews.create(&PostParams::default(), &review)).await?;
        refused.extend(answer.status.is_none_or(|status| !status.allowed).then_some(verb));
    }
    Ok(refused)
}

fn describe(Need { namespace, group, resource, .. }: &Need, verbs: &[&str]) -> String {
    let optional = |before: &str, text: &str| if text.is_empty() { String::new() } else { format!("{before}{text}") };
    let (resource, name) = resource.split_once(':').unwrap_or((resource, ""));
    let (group, name, namespace) = (optional(" of ", group), optional(" named ", name), optional(" in ", namespace));
    format!("{} {resource}{group}{name}{namespace}", verbs.join(", "))
}

pub async fn check(client: &Client, install: &Install, setup: &Setup) -> anyhow::Result<Vec<Finding>> {
    let (home, account) = (install.namespace(), install.service_account());
    let remedy = "Apply the chart's roles again, with helm upgrade and values that name each provider in use.";
    let accounts = Api::<ServiceAccount>::namespaced(client.clone(), home);
    if ask("read the service account", accounts.get_opt(account)).await?.is_none() {
        let message = format!("There is no service account {account} in {home}.");
        return Ok(vec![if setup.flags.is_some() {
            Finding::problem(message, remedy)
        } else {
            Finding::skipped(message)
        }]);
    }
    let needs = needed(setup, home);
    let answers = stream::iter(&needs).map(|need| refused_verbs(client, install, need)).buffered(8);
    let answers: Vec<Vec<&str>> = answers.try_collect().await?;
    let lacking = needs.iter().zip(answers).filter(|(_, verbs)| !verbs.is_empty());
    let lacking: Vec<String> = lacking.map(|(need, verbs)| describe(need, &verbs)).collect();
    let problem = || Finding::problem(format!("The controller may not {}.", lacking.join("; ")), remedy);
    let seen = format!("The service account {account} may do all that the controller needs.");
    Ok(or_ok((!lacking.is_empty()).then(problem).into_iter().collect(), seen))
}
