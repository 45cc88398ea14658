//! One run of one task, and its log.

use bytes::Bytes;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// Where two accounts of an attempt differ, the later of these holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum State {
    /// This is never stored.
    #[default]
    Running,
    /// It was cut short from outside.
    Stopped,
    Failed,
    Succeeded,
}

/// A task and a pod's UID identify it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Attempt {
    pub task: u32,
    pub item: Option<String>,
    pub pod: String,
    pub pod_uid: String,
    pub state: State,
    pub exit_code: Option<i32>,
    pub reason: Option<String>,
    pub message: Option<String>,
    pub host: Option<String>,
    pub vm_type: Option<String>,
    /// These are its pod's times, which tasks that share a pod have in common.
    pub created: Timestamp,
    pub started: Option<Timestamp>,
    pub finished: Option<Timestamp>,
}

impl Attempt {
    /// Attempts sort by task, and then by age. Of two pods of one second, the retry has the later name.
    pub fn order(&self) -> (u32, Timestamp, usize, &str) {
        (self.task, self.created, self.pod.len(), &self.pod)
    }
}

/// An attempt has its log, or the reason why that was lost.
pub type Log = Result<Bytes, String>;
