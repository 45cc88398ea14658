//! What really happened in a run, as plain values. The world writes it, and the oracles and the story read it.
//!
//! Jobs and VM types are known by their positions in the scenario, and pods and VMs by theirs here.

use std::collections::BTreeMap;

use super::scenario::ingredient::Ingredient;
use super::time::{NEVER, Time};

#[derive(Clone, Default)]
pub struct History {
    pub jobs: Vec<JobLife>,
    pub pods: Vec<PodLife>,
    pub attempts: Vec<Attempt>,
    pub vms: Vec<VmLife>,
    /// The `BurstVm`s, by name.
    pub records: BTreeMap<String, RecordLife>,
    pub mishaps: Vec<Struck>,
    /// When a type was paused, which it was, and until when.
    pub pauses: Vec<(Time, usize, Time)>,
    pub events: Vec<(Time, String)>,
    pub halts: Vec<(Time, Halt, String)>,
    /// The controller's last write to the API server.
    pub last_write: (Time, String),
    pub ledger_total: f64,
    /// The store had these at the end.
    pub kept_results: Vec<KeptResult>,
    pub kept_rows: Vec<KeptRow>,
    /// Since when the controller has had nothing to do, if it got so far.
    pub calm_since: Option<Time>,
    pub end: Time,
    pub calls: u64,
    /// Of every call that the controller made, with its time.
    pub digest: u64,
}

/// Why the controller stopped by itself, or had to be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Halt {
    Panicked,
    Exited,
    Spun,
}

#[derive(Clone, Default)]
pub struct JobLife {
    pub created: Option<Time>,
    /// These two follow edits.
    pub deadline: Time,
    pub total: u32,
    pub deleted: Option<Time>,
    /// Its user deleted it because it went nowhere.
    pub is_abandoned: bool,
    pub statuses: Vec<Status>,
    /// Only a run has one.
    pub tool: Option<ToolLife>,
}

#[derive(Clone, Default)]
pub struct ToolLife {
    /// It made the first pod of each stage at these times.
    pub stages: Vec<Time>,
    /// By their names, its pods had our gate from when until when.
    pub gated: BTreeMap<String, (Time, Time)>,
    pub ended: Option<Time>,
}

/// What a job's status said from some time on.
#[derive(Clone, Default, PartialEq)]
pub struct Status {
    pub at: Time,
    pub state: String,
    pub message: String,
    pub projected: Option<Time>,
    pub cost: f64,
    pub succeeded: Vec<u32>,
    pub failed: Vec<u32>,
    /// A run only counts its successes.
    pub done: usize,
    pub has_ended: bool,
}

#[derive(Clone, Default)]
pub struct PodLife {
    pub name: String,
    pub job: usize,
    pub tasks: Vec<u32>,
    /// A tool's pod counts from when it loses our gate.
    pub created: Time,
    /// It has lost that with no pin.
    pub is_let_go: bool,
    /// When its tool saw its end.
    pub seen: Option<Time>,
    pub node: Option<String>,
    /// When it got that node.
    pub bound: Time,
    pub vm: Option<usize>,
    pub started: Option<Time>,
    /// When the controller deleted it, if it had not ended by then.
    pub stopped: Option<Time>,
    /// When someone or something else doomed it.
    pub disrupted: Option<Time>,
    /// When its containers were gone.
    pub exited: Option<Time>,
    /// When the API server had its end, or no longer had it.
    pub reported: Option<Time>,
}

/// One run of one task.
#[derive(Clone)]
pub struct Attempt {
    pub job: usize,
    pub task: u32,
    pub pod: usize,
    pub from: Time,
    pub until: Time,
    pub outcome: Outcome,
    pub hangs: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Running,
    Succeeded,
    Failed,
    TimedOut,
    OutOfMemory,
    FailedByNode,
    CutShort,
}

#[derive(Clone)]
pub struct VmLife {
    /// Its record and its Node have this name too.
    pub name: String,
    pub record_uid: String,
    pub vm_type: usize,
    pub launched: Time,
    pub joined: Option<Time>,
    /// When the controller asked for its deletion.
    pub released: Option<Time>,
    /// When its bill ends.
    pub ended: Time,
}

#[derive(Clone, Default)]
pub struct RecordLife {
    pub created: Time,
    pub removed: Option<Time>,
    pub cost: f64,
    /// By job.
    pub charges: BTreeMap<usize, f64>,
    /// The jobs that it was first rented for.
    pub rented_for: Vec<usize>,
}

#[derive(Clone)]
pub struct KeptResult {
    pub pod: String,
    pub task: u32,
    pub has_succeeded: bool,
    pub log: Option<String>,
}

#[derive(Clone)]
pub struct KeptRow {
    pub job: String,
    pub is_closed: bool,
    pub outcome: String,
    pub rent: f64,
}

/// A mishap that has happened.
#[derive(Clone)]
pub struct Struck {
    pub kind: Ingredient,
    pub from: Time,
    pub until: Time,
    pub victim: Victim,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Victim {
    All,
    Job(usize),
    Pod(usize),
    Node(String),
    VmType(usize),
}

impl History {
    pub fn struck(&self, kinds: &[Ingredient]) -> impl Iterator<Item = &Struck> {
        self.mishaps.iter().filter(move |struck| kinds.contains(&struck.kind))
    }

    /// Whether a mishap of one of these kinds has the victim in its grip at this time.
    pub fn suffers(&self, victim: &Victim, kinds: &[Ingredient], time: Time) -> bool {
        let is_hit = |struck: &Struck| struck.victim == *victim || struck.victim == Victim::All;
        self.struck(kinds).any(|struck| (struck.from..struck.until).contains(&time) && is_hit(struck))
    }

    pub fn vm_named(&self, name: &str) -> Option<usize> {
        self.vms.iter().position(|vm| vm.name == name)
    }

    pub fn attempts_of(&self, job: usize) -> impl Iterator<Item = &Attempt> + Clone {
        self.attempts.iter().filter(move |attempt| attempt.job == job)
    }

    pub fn pods_of(&self, job: usize) -> impl Iterator<Item = &PodLife> + Clone {
        self.pods.iter().filter(move |pod| pod.job == job)
    }
}

impl JobLife {
    pub fn status_at(&self, time: Time) -> Option<&Status> {
        self.statuses[..self.statuses.partition_point(|status| status.at <= time)].last()
    }

    /// The first status that says that it has ended. A run may say so too soon, and go on.
    pub fn ending(&self) -> Option<&Status> {
        match &self.tool {
            None => self.statuses.iter().find(|status| status.has_ended),
            Some(tool) => tool.ended.and(self.statuses.iter().rev().take_while(|status| status.has_ended).last()),
        }
    }

    /// From when it wanted no pod. Its status may say so only once the store has had its time.
    pub fn stopped_at(&self) -> Time {
        self.ending().and_then(|status| status.projected).unwrap_or(NEVER).min(self.over_at())
    }

    /// When it ended or was deleted. A run is over once its tool is done, and its record says so if it has one.
    pub fn over_at(&self) -> Time {
        let said = self.ending().map_or(NEVER, |status| status.at);
        match &self.tool {
            None => said.min(self.deleted.unwrap_or(NEVER)),
            Some(tool) => tool.ended.unwrap_or(NEVER).max(if self.statuses.is_empty() { 0 } else { said }),
        }
    }
}

impl VmLife {
    pub fn exists_at(&self, time: Time) -> bool {
        (self.launched..self.ended).contains(&time)
    }
}
