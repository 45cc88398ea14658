//! A label selector as kubectl takes it.

use std::str::FromStr;

use k8s_openapi::api::core::v1::NodeSelectorRequirement;

use super::selectors::{Labels, holds};

/// The default has no terms, and selects everything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selector(Vec<NodeSelectorRequirement>);

impl Selector {
    pub fn matches(&self, labels: &Labels) -> bool {
        self.0.iter().all(|rule| holds(rule, labels.get(&rule.key).map(String::as_str)))
    }

    pub fn terms(&self) -> &[NodeSelectorRequirement] {
        &self.0
    }
}

fn is_name(text: &str) -> bool {
    let is_end = |end: char| end.is_ascii_alphanumeric();
    text.starts_with(is_end) && text.ends_with(is_end) && text.chars().all(|c| is_end(c) || "-_.".contains(c))
}

fn term(text: &str) -> Option<NodeSelectorRequirement> {
    let (key, operator, values) = if let Some((head, list)) = text.split_once('(') {
        let (key, word) = head.trim_end().rsplit_once(char::is_whitespace)?;
        let (_, operator) = [("in", "In"), ("notin", "NotIn")].into_iter().find(|(known, _)| *known == word)?;
        (key, operator, list.strip_suffix(')')?.split(',').collect())
    } else if let Some((key, value)) = text.split_once("!=") {
        (key, "NotIn", vec![value])
    } else if let Some((key, value)) = text.split_once("==").or(text.split_once('=')) {
        (key, "In", vec![value])
    } else {
        text.strip_prefix('!').map_or((text, "Exists", Vec::new()), |key| (key, "DoesNotExist", Vec::new()))
    };
    let (key, values) = (key.trim(), values.into_iter().map(|value| value.trim().to_owned()).collect::<Vec<_>>());
    let is_valid = key.splitn(2, '/').all(is_name) && values.iter().all(|value| value.is_empty() || is_name(value));
    let values = Some(values).filter(|values| !values.is_empty());
    is_valid.then(|| NodeSelectorRequirement { key: key.into(), operator: operator.into(), values })
}

impl FromStr for Selector {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut is_in_list = false;
        let terms = text.split(|c| {
            is_in_list = c == '(' || (is_in_list && c != ')');
            c == ',' && !is_in_list
        });
        let read = |text: &str| {
            term(text.trim()).ok_or_else(|| {
                format!("{text:?} is not a term of a label selector, such as pool=batch, !spot or zone in (a,b)")
            })
        };
        terms.filter(|_| !text.trim().is_empty()).map(read).collect::<Result<_, _>>().map(Self)
    }
}
