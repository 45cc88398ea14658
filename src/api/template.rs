//! The shape of a pod template. It is kept as plain JSON, and pods are made by writing into it.

use serde_json::Value;

use super::Invalid;

/// These parts are read or written as objects. A `*` stands for each item of a list, and parents come first.
const OBJECTS: [&str; 23] = [
    "",
    "metadata",
    "metadata.labels",
    "metadata.annotations",
    "spec",
    "spec.affinity",
    "spec.affinity.nodeAffinity",
    "spec.containers.*",
    "spec.containers.*.env.*",
    "spec.containers.*.resources",
    "spec.containers.*.resources.limits",
    "spec.containers.*.resources.requests",
    "spec.containers.*.volumeMounts.*",
    "spec.initContainers.*",
    "spec.initContainers.*.env.*",
    "spec.initContainers.*.resources",
    "spec.initContainers.*.resources.limits",
    "spec.initContainers.*.resources.requests",
    "spec.schedulingGates.*",
    "spec.securityContext",
    "spec.tolerations.*",
    "spec.topologySpreadConstraints.*",
    "spec.volumes.*",
];

/// A template that passes can be indexed at all those parts, which would panic on a value of another type.
pub fn check_shape(template: &Value) -> Result<(), Invalid> {
    let misfit = OBJECTS.iter().find_map(|path| misfit(template, &Vec::from_iter(path.split_terminator('.'))));
    misfit.map_or(Ok(()), |(path, problem)| Err(Invalid::new(format!("spec.template{path}"), problem)))
}

/// Returns the path from `value` to the first part that has the wrong type, and what is wrong. Any part may be absent.
fn misfit(value: &Value, path: &[&str]) -> Option<(String, &'static str)> {
    let under = |step: String, (rest, problem): (String, &'static str)| (step + &rest, problem);
    match (value, path) {
        (Value::Null, _) | (Value::Object(_), []) => None,
        (Value::Array(items), ["*", rest @ ..]) => items
            .iter()
            .enumerate()
            .find_map(|(at, item)| Some((at, misfit(item, rest)?)))
            .map(|(at, found)| under(format!("[{at}]"), found)),
        (_, ["*", ..]) => Some((String::new(), "must be a list")),
        (Value::Object(fields), [field, rest @ ..]) => {
            misfit(fields.get(*field)?, rest).map(|found| under(format!(".{field}"), found))
        }
        _ => Some((String::new(), "must be an object, with fields")),
    }
}
