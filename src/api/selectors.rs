//! Which nodes a pod may use, by the scheduler's rules.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{NodeSelector, NodeSelectorRequirement, Taint, Toleration};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::core::{Selector, SelectorExt};

use super::JOB_LABEL;

pub type Labels = BTreeMap<String, String>;

/// The labels that all pods of a job have. Templates of Jobs select their own pods by those that a Job would add.
pub fn pod_labels(template: &serde_json::Value, job: &str, uid: &str) -> Labels {
    let of_a_job = [("job-name", job), ("controller-uid", uid)]
        .into_iter()
        .flat_map(|(key, value)| [(key.to_owned(), value), (format!("batch.kubernetes.io/{key}"), value)]);
    let given = template["metadata"]["labels"].as_object().into_iter().flatten();
    let given = given.filter_map(|(key, value)| Some((key.clone(), value.as_str()?)));
    of_a_job.chain(given).chain([(JOB_LABEL.into(), job)]).map(|(key, value)| (key, value.into())).collect()
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rules {
    pub node_selector: Labels,
    pub affinity: Option<NodeSelector>,
    pub tolerations: Vec<Toleration>,
}

impl Rules {
    /// A VM that is not rented yet has no name.
    pub fn allow(&self, name: Option<&str>, labels: &Labels, taints: &[Taint]) -> bool {
        self.select(name, labels) && self.tolerate(taints)
    }

    pub fn select(&self, name: Option<&str>, labels: &Labels) -> bool {
        let term_holds = |term: &k8s_openapi::api::core::v1::NodeSelectorTerm| {
            let expressions = term
                .match_expressions
                .iter()
                .flatten()
                .map(|rule| holds(rule, labels.get(&rule.key).map(String::as_str)));
            let mut checks =
                expressions.chain(term.match_fields.iter().flatten().map(|rule| holds(rule, name))).peekable();
            checks.peek().is_some() && checks.all(|holds| holds)
        };
        self.node_selector.iter().all(|(key, value)| labels.get(key) == Some(value))
            && self.affinity.as_ref().is_none_or(|affinity| affinity.node_selector_terms.iter().any(term_holds))
    }

    pub fn tolerate(&self, taints: &[Taint]) -> bool {
        self.untolerated(taints).is_none()
    }

    fn untolerated<'a>(&self, taints: &'a [Taint]) -> Option<&'a Taint> {
        let hard = || taints.iter().filter(|taint| taint.effect != "PreferNoSchedule");
        hard().find(|taint| !self.tolerations.iter().any(|rule| tolerates(rule, taint)))
    }

    fn expressions(&self) -> impl Iterator<Item = &NodeSelectorRequirement> {
        let terms = self.affinity.iter().flat_map(|affinity| &affinity.node_selector_terms);
        terms.flat_map(|term| term.match_expressions.iter().flatten())
    }

    /// Says whether it selects nodes by this label, or tolerates a taint with this key. To bar some values, as a
    /// launcher's pod does, says nothing for the others.
    pub fn mention(&self, key: &str) -> bool {
        self.node_selector.contains_key(key)
            || self.expressions().any(|rule| rule.key == key && rule.operator != "NotIn")
            || self.tolerations.iter().any(|rule| rule.key.as_deref() == Some(key))
    }

    /// Says why a VM with these labels and taints is not allowed, as a clause about it. An allowed one gets nothing.
    pub fn objection(&self, labels: &Labels, taints: &[Taint]) -> Option<String> {
        let has = |key: &String| match labels.get(key) {
            Some(value) => format!("it has the label {key}={value}"),
            None => format!("it has no label {key}"),
        };
        if let Some((key, value)) = self.node_selector.iter().find(|(key, value)| labels.get(*key) != Some(value)) {
            return Some(format!("{}, and the job's nodeSelector asks for {value:?}", has(key)));
        }
        if !self.select(None, labels) {
            let failing = self.expressions().find(|rule| !holds(rule, labels.get(&rule.key).map(String::as_str)));
            return Some(match failing {
                Some(rule) => format!("{}, which the job's node affinity does not allow", has(&rule.key)),
                None => "the job's node affinity allows only certain nodes".into(),
            });
        }
        self.untolerated(taints).map(|taint| format!("it has the taint {}, which the job does not tolerate", taint.key))
    }
}

pub fn holds(rule: &NodeSelectorRequirement, value: Option<&str>) -> bool {
    let values = rule.values.as_deref().unwrap_or_default();
    let is_listed = value.is_some_and(|value| values.iter().any(|listed| listed == value));
    match rule.operator.as_str() {
        "In" => is_listed,
        "NotIn" => !is_listed,
        "Exists" => value.is_some(),
        "DoesNotExist" => value.is_none(),
        operator => compares(operator, value, values.first().map(String::as_str)),
    }
}

fn compares(operator: &str, value: Option<&str>, bound: Option<&str>) -> bool {
    let number = |text: Option<&str>| text?.parse::<i64>().ok();
    match (operator, number(value).zip(number(bound))) {
        ("Gt", Some((value, bound))) => value > bound,
        ("Lt", Some((value, bound))) => value < bound,
        _ => false,
    }
}

fn tolerates(rule: &Toleration, taint: &Taint) -> bool {
    let is_any_or =
        |field: &Option<String>, wanted: &str| field.as_deref().is_none_or(|text| text.is_empty() || text == wanted);
    let value_fits = match rule.operator.as_deref().unwrap_or_default() {
        "Exists" => true,
        "" | "Equal" => rule.value.as_deref().unwrap_or_default() == taint.value.as_deref().unwrap_or_default(),
        operator => compares(operator, taint.value.as_deref(), rule.value.as_deref()),
    };
    value_fits && is_any_or(&rule.key, &taint.key) && is_any_or(&rule.effect, &taint.effect)
}

/// A selector that cannot be read selects nothing, so that a typo lets no one spend.
pub fn selects(selector: &LabelSelector, labels: &Labels) -> bool {
    Selector::try_from(selector.clone()).is_ok_and(|selector| selector.matches(labels))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn allows(terms: Value, labels: Value) -> bool {
        let rules =
            Rules { affinity: Some(from_value(json!({"nodeSelectorTerms": terms})).unwrap()), ..Rules::default() };
        rules.allow(Some("node"), &from_value(labels).unwrap(), &[])
    }

    #[test]
    fn terms_are_alternatives_and_their_expressions_must_all_hold() {
        let terms = json!([
            {"matchExpressions": [{"key": "gen", "operator": "Gt", "values": ["3"]}, {"key": "old", "operator": "DoesNotExist"}]},
            {"matchExpressions": [{"key": "zone", "operator": "In", "values": ["a"]}]},
        ]);
        assert!(allows(terms.clone(), json!({"gen": "4"})));
        assert!(allows(terms.clone(), json!({"zone": "a"})));
        assert!(!allows(terms, json!({"gen": "4", "old": ""})));
        assert!(!allows(json!([{}]), json!({})));
        assert!(!allows(
            json!([{"matchFields": [{"key": "metadata.name", "operator": "NotIn", "values": ["node"]}]}]),
            json!({})
        ));
    }

    #[test]
    fn every_hard_taint_needs_a_toleration() {
        let taints: Vec<Taint> = from_value(
            json!([{"key": "gpu", "value": "a", "effect": "NoSchedule"}, {"key": "x", "effect": "PreferNoSchedule"}]),
        )
        .unwrap();
        let allows = |rules| {
            Rules { tolerations: from_value(rules).unwrap(), ..Rules::default() }.allow(None, &Labels::new(), &taints)
        };
        assert!(allows(json!([{"key": "gpu", "value": "a"}])) && allows(json!([{"operator": "Exists"}])));
        assert!(!allows(json!([])) && !allows(json!([{"key": "gpu", "value": "b"}])));
        assert!(!allows(json!([{"key": "gpu", "operator": "Exists", "effect": "NoExecute"}])));
    }
}
