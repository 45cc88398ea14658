//! The status that a kubelet writes for a pod at each stage.

use serde_json::{Value, json};

use crate::controller::seeded::json::{list, merge, set_condition, stamp};
use crate::controller::seeded::time::Time;

#[derive(Clone, PartialEq)]
pub enum Stage {
    /// With the reason that its containers give.
    Waiting(&'static str),
    Running,
    /// It has been asked to stop.
    Stopping,
    Ended(Ending),
}

#[derive(Clone, Default, PartialEq)]
pub struct Ending {
    pub at: Time,
    pub exit_code: i32,
    pub is_out_of_memory: bool,
    /// The kubelet's own reason, if it ended the pod.
    pub reason: Option<&'static str>,
    pub last_words: String,
}

pub fn write(pod: &mut Value, stage: &Stage) {
    let state = |container: &Value| match stage {
        Stage::Waiting(reason) => json!({"waiting": {"reason": reason}}),
        Stage::Running | Stage::Stopping => json!({"running": {}}),
        Stage::Ended(end) => {
            // Any other container ends well once the task's has ended.
            let end = if container["name"] == "task" { end } else { &Ending { at: end.at, ..Ending::default() } };
            let reason = match end.exit_code {
                0 => "Completed",
                _ if end.is_out_of_memory => "OOMKilled",
                _ => "Error",
            };
            json!({"terminated": {
                "exitCode": end.exit_code, "reason": reason, "message": end.last_words, "finishedAt": stamp(end.at),
            }})
        }
    };
    let status = |container: &Value| json!({"name": container["name"], "restartCount": 0, "state": state(container)});
    pod["status"]["containerStatuses"] = list(&pod["spec"]["containers"]).iter().map(status).collect();
    let (phase, reason) = match stage {
        Stage::Waiting(_) => ("Pending", None),
        Stage::Running | Stage::Stopping => ("Running", None),
        Stage::Ended(end) => (if end.exit_code == 0 { "Succeeded" } else { "Failed" }, end.reason),
    };
    merge(&mut pod["status"], json!({"phase": phase, "reason": reason}));
    set_condition(pod, json!({"type": "Ready", "status": if phase == "Running" { "True" } else { "False" }}));
    if reason == Some("Evicted") {
        pod["status"]["message"] = "The node was low on resource: ephemeral-storage.".into();
        mark_disrupted(pod, "TerminationByKubelet");
    }
}

pub fn mark_disrupted(pod: &mut Value, reason: &str) {
    set_condition(pod, json!({"type": "DisruptionTarget", "status": "True", "reason": reason}));
}
