//! Which budgets and types are the keeper's, and what each should look like.

use serde_json::{Value, json};

use crate::api::API_VERSION;

/// They are written in this order and deleted in the other, so that no type is ever ahead of its budgets.
pub const KINDS: [&str; 2] = ["RentBudget", "CloudVmType"];
/// Its value is the object's own name, so a copy under another name is not the keeper's.
const FROM_VALUES: &str = "burstline.dev/from-values";
/// By these labels and annotations, Helm and Argo CD would take an object for one of their own.
const MARKS_OF_TOOLS: [&str; 7] = [
    "app.kubernetes.io/instance",
    "app.kubernetes.io/managed-by",
    "app.kubernetes.io/version",
    "argocd.argoproj.io/instance",
    "argocd.argoproj.io/tracking-id",
    "helm.sh/hook",
    "meta.helm.sh/",
];

pub fn name(object: &Value) -> &str {
    object["metadata"]["name"].as_str().unwrap_or_default()
}

/// The charts of 0.1.0 made the objects themselves.
pub fn is_from_earlier_chart(object: &Value, release: &str) -> bool {
    let label = |key: &str| &object["metadata"]["labels"][format!("app.kubernetes.io/{key}")];
    label("name") == "burstline" && label("instance") == release && label("managed-by") == "Helm"
}

/// Such an object is deleted once it has left the values.
pub fn is_kept(object: &Value, release: &str) -> bool {
    object["metadata"]["labels"][FROM_VALUES] == name(object) || is_from_earlier_chart(object, release)
}

/// `owner` is the controller's ClusterRole. Every chart has it, so only an uninstall takes the object with it.
pub fn to_write(kind: &str, wanted: &Value, live: Option<&Value>, owner: Option<&Value>) -> Value {
    let mut metadata = live.map_or_else(|| json!({"name": name(wanted)}), |live| live["metadata"].clone());
    for field in ["labels", "annotations"] {
        if let Some(marks) = metadata.get_mut(field).and_then(Value::as_object_mut) {
            marks.retain(|key, _| !MARKS_OF_TOOLS.iter().any(|mark| key.starts_with(mark)));
        }
    }
    metadata["labels"]["app.kubernetes.io/name"] = "burstline".into();
    metadata["labels"][FROM_VALUES] = name(wanted).into();
    if let Some(owner) = owner {
        let (version, uid) = (&owner["apiVersion"], &owner["metadata"]["uid"]);
        metadata["ownerReferences"] =
            json!([{"apiVersion": version, "kind": owner["kind"], "name": name(owner), "uid": uid}]);
    }
    json!({"apiVersion": API_VERSION, "kind": kind, "metadata": metadata, "spec": wanted["spec"]})
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_keeper_or_this_releases_chart_has_made_is_its_to_delete() {
        let made = to_write("RentBudget", &json!({"metadata": {"name": "lab"}}), None, None);
        let mut copy = made.clone();
        copy["metadata"]["name"] = "copy".into();
        let earlier = json!({"metadata": {"name": "lab", "labels": {
            "app.kubernetes.io/name": "burstline", "app.kubernetes.io/instance": "ours", "app.kubernetes.io/managed-by": "Helm",
        }}});
        assert!(is_kept(&made, "ours") && is_kept(&earlier, "ours"));
        assert!(!is_kept(&copy, "ours") && !is_kept(&earlier, "another"));
        assert!(!is_kept(&json!({"metadata": {"name": "by-hand"}}), "ours"));
    }
}
