//! How the controller is set up, as its Deployment says.

use serde_json::Value;

#[derive(Clone, Debug, PartialEq)]
pub struct Flags {
    pub providers: Vec<String>,
    /// This is the selector as it was written.
    pub own_nodes: String,
    pub plain_jobs: bool,
    pub runs: bool,
    pub leader_elect: bool,
    pub has_store: bool,
}

fn texts(list: &Value) -> Vec<&str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str).collect()
}

/// The container of a Deployment that runs the controller, if it has one.
pub fn controller_in(deployment: &Value) -> Option<&Value> {
    let mut containers = deployment["spec"]["template"]["spec"]["containers"].as_array()?.iter();
    containers.find(|container| container["name"] == "burstline" && texts(&container["args"]).contains(&"run"))
}

impl Flags {
    /// Flags that it does not know are passed over, since the controller may be of another version.
    pub fn of_container(container: &Value) -> Self {
        let words: Vec<&str> = texts(&container["args"])
            .into_iter()
            .flat_map(|arg| arg.splitn(if arg.starts_with("--") { 2 } else { 1 }, '='))
            .collect();
        let values = |flag: &'static str| words.windows(2).filter(move |pair| pair[0] == flag).map(|pair| pair[1]);
        Self {
            providers: values("--providers").flat_map(|list| list.split(',')).map(String::from).collect(),
            own_nodes: values("--own-nodes").next().unwrap_or_default().into(),
            plain_jobs: values("--plain-jobs").next() != Some("false"),
            runs: values("--runs").next() != Some("false"),
            leader_elect: values("--leader-elect").next() != Some("false"),
            has_store: values("--store").next().is_some(),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_flag_is_read_with_an_equals_sign_or_without() {
        for args in [
            json!(["run", "--providers=ec2,karpenter", "--own-nodes=pool=batch", "--plain-jobs=false", "--new"]),
            json!(["run", "--providers", "ec2,karpenter", "--own-nodes", "pool=batch", "--plain-jobs", "false"]),
        ] {
            let (providers, own_nodes) = (vec!["ec2".into(), "karpenter".into()], "pool=batch".into());
            let expected =
                Flags { providers, own_nodes, plain_jobs: false, runs: true, leader_elect: true, has_store: false };
            assert_eq!(Flags::of_container(&json!({"args": args})), expected);
        }
    }
}
