//! How many of a job's pods a ResourceQuota has room for.

use k8s_openapi::api::core::v1::ScopeSelector;
use kube::api::ObjectMeta;
use serde::Deserialize;

use super::site::Draft;
use crate::api::profile::Profile;
use crate::api::quantity::Quantities;
use crate::policy::{Limit, Scope};

/// Unlike `pods`, it counts those that have ended.
const POD_OBJECTS: &str = "count/pods";

#[derive(Clone, Debug, Deserialize, kube::Resource)]
#[resource(inherit = k8s_openapi::api::core::v1::ResourceQuota)]
pub struct Quota {
    pub metadata: ObjectMeta,
    #[serde(default)]
    spec: Spec,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Spec {
    hard: Quantities,
    scopes: Vec<String>,
    scope_selector: Option<ScopeSelector>,
}

/// In thousandths.
fn charge(pod: &Profile, resource: &str) -> i64 {
    let amount = match resource.split_once('.') {
        _ if resource == POD_OBJECTS => pod.requests.get("pods"),
        Some(("limits", name)) => pod.limits.get(name).filter(|_| !name.contains('/')),
        Some(("requests", name)) => pod.requests.get(name),
        _ => pod.requests.get(resource).filter(|_| !resource.contains('/')),
    };
    amount.copied().unwrap_or(0)
}

fn is_in_scope(pod: &Profile, scope: &str, operator: &str, values: &[String]) -> bool {
    let asks = |name: &str| pod.requests.contains_key(name) || pod.limits.contains_key(name);
    let is_listed = pod.priority_class.as_ref().is_some_and(|class| values.contains(class));
    match (scope, operator) {
        ("Terminating", _) => pod.has_deadline,
        ("NotTerminating", _) => !pod.has_deadline,
        ("BestEffort", _) => !asks("cpu") && !asks("memory"),
        ("NotBestEffort", _) => asks("cpu") || asks("memory"),
        ("CrossNamespacePodAffinity", _) => pod.crosses_namespaces,
        ("PriorityClass", "Exists") => pod.priority_class.is_some(),
        ("PriorityClass", "DoesNotExist") => pod.priority_class.is_none(),
        ("PriorityClass", "In") => is_listed,
        ("PriorityClass", "NotIn") => !is_listed,
        _ => false,
    }
}

impl Quota {
    pub fn namespace(&self) -> &str {
        self.metadata.namespace.as_deref().unwrap_or_default()
    }

    pub fn has_terms_of(&self, other: &Self) -> bool {
        self.spec == other.spec
    }

    /// Whether the pod takes room even after it has ended.
    pub fn counts_ended(&self, pod: &Profile) -> bool {
        self.spec.hard.contains_key(POD_OBJECTS) && self.covers(pod)
    }

    fn covers(&self, pod: &Profile) -> bool {
        let mut rules =
            self.spec.scope_selector.iter().flat_map(|selector| selector.match_expressions.iter().flatten());
        pod.namespace == self.namespace()
            && self.spec.scopes.iter().all(|scope| is_in_scope(pod, scope, "Exists", &[]))
            && rules
                .all(|rule| is_in_scope(pod, &rule.scope_name, &rule.operator, rule.values.as_deref().unwrap_or(&[])))
    }

    /// What other pods use is summed here, since the quota's own status lags behind the tasks that come and go.
    pub(super) fn confine(&self, draft: &mut Draft) {
        let pod = &draft.task.pod;
        for (resource, hard) in self.spec.hard.iter().filter(|_| self.covers(pod)) {
            let (each, Some(most)) = (charge(pod, resource), hard.millis()) else { continue };
            if each == 0 {
                continue;
            }
            let others = draft.neighbours.iter().filter(|other| {
                other.task.is_none() && (!other.has_ended || resource == POD_OBJECTS) && self.covers(other.pod)
            });
            let used = others.map(|other| charge(other.pod, resource)).fold(0, i64::saturating_add);
            let quota = self.metadata.name.as_deref().unwrap_or_default();
            let name = format!("{} {}/{quota} on {resource}", Limit::QUOTA, self.namespace());
            draft.limits.push(Limit { most: (most - used).max(0), each, ..Limit::one_in(Scope::Cluster, name) });
        }
    }
}
