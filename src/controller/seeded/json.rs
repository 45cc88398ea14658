//! Reads and writes Kubernetes' JSON. The controller has its own readers, and a fault in those must not cancel out.

use serde_json::{Value, json};

use super::time::Time;

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub fn name(object: &Value) -> &str {
    text(&object["metadata"]["name"])
}

pub fn uid(object: &Value) -> &str {
    text(&object["metadata"]["uid"])
}

pub fn is_deleting(object: &Value) -> bool {
    !object["metadata"]["deletionTimestamp"].is_null()
}

pub fn has_ended(pod: &Value) -> bool {
    matches!(text(&pod["status"]["phase"]), "Succeeded" | "Failed")
}

/// Applies a JSON merge patch.
pub fn merge(base: &mut Value, patch: Value) {
    let Value::Object(fields) = patch else { return *base = patch };
    if !base.is_object() {
        *base = json!({});
    }
    for (key, value) in fields {
        if value.is_null() {
            base.as_object_mut().unwrap().remove(&key);
        } else {
            merge(&mut base[key], value);
        }
    }
}

pub fn push(items: &mut Value, item: Value) {
    match items {
        Value::Array(items) => items.push(item),
        none => *none = json!([item]),
    }
}

/// Replaces the object's condition of the same type.
pub fn set_condition(object: &mut Value, condition: Value) {
    let conditions = &mut object["status"]["conditions"];
    match list(conditions).iter().position(|known| known["type"] == condition["type"]) {
        Some(at) => conditions[at] = condition,
        None => push(conditions, condition),
    }
}

/// Whether the object has every label of a `matchLabels` or a `nodeSelector`.
pub fn has_labels(object: &Value, wanted: &Value) -> bool {
    wanted.as_object().into_iter().flatten().all(|(key, value)| object["metadata"]["labels"][key] == *value)
}

/// Reads a quantity in thousandths. One that is absent is 0.
pub fn quantity(value: &Value) -> i64 {
    let Some(text) = value.as_str() else { return (value.as_f64().unwrap_or(0.0) * 1000.0) as i64 };
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let scale = match unit {
        "m" => 1,
        "" => 1000,
        "Ki" => 1000 << 10,
        "Mi" => 1000 << 20,
        "Gi" => 1000_i64 << 30,
        _ => panic!("the world does not know the unit of {text}"),
    };
    (number.parse::<f64>().unwrap() * scale as f64).ceil() as i64
}

/// Reads a list such as `0-3,7`.
pub fn indexes(value: &Value) -> Vec<u32> {
    let ranges = text(value).split(',').filter(|range| !range.is_empty());
    let ends = ranges.map(|range| range.split_once('-').unwrap_or((range, range)));
    ends.flat_map(|(first, last)| first.parse().unwrap()..=last.parse().unwrap()).collect()
}

/// The API server keeps whole seconds.
pub fn stamp(time: Time) -> Value {
    jiff::Timestamp::from_second(time / 1000).unwrap().to_string().into()
}

pub fn instant(value: &Value) -> Option<Time> {
    value.as_str().map(|text| text.parse::<jiff::Timestamp>().unwrap().as_millisecond())
}
