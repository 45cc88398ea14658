//! Tables whose rows say when something happens, and which effects must follow.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::api_server::{JOB, NODE, POD, VM};
use super::calls::Fault;
use super::manifests::text;
use super::summary;
use super::world::{DAWN, World};
use crate::cloud::State;
use crate::planner::{HOUR, Millis};
use crate::policy::{Action, Eviction};

/// A pod is named by its task and attempt, such as `0-1`. "The VM" is the newest.
#[derive(Clone, Debug)]
pub enum Cue {
    Wait,
    /// Starts a controller, in place of any that runs.
    Start,
    Kill,
    Create(Value),
    /// By kind and name. The name `vm` stands for the VM's.
    Patch(&'static str, &'static str, Value),
    Delete(&'static str, &'static str),
    PodPhase(&'static str, &'static str),
    PodStatus(&'static str, Value),
    /// From now on, for the effects whose summary starts like this.
    Break(&'static str, Fault),
    Mend,
    StallWatch,
    ResumeWatch,
    /// The watch resumes with a fresh list.
    Relist,
    /// The policy rents a VM of the first type for the first job, evicts that job from the VM, or releases the VM.
    Rent,
    Evict,
    Release,
    /// The VM's Node registers.
    Join,
    /// The cloud puts the VM in this state.
    CloudSets(State),
}

/// Seconds from the start, what then happens, and the effects since the row before. Those that came earlier than the
/// row are marked with their time, such as `@1.5`.
pub type Row = (f64, Cue, &'static str);

pub struct Story {
    pub world: World,
    /// Effects whose summary starts like this are left out.
    hidden: Vec<&'static str>,
    /// A status is shown only when its summary changes. These are the last ones, by their first word.
    statuses: BTreeMap<String, String>,
    effects_told: usize,
}

impl Story {
    pub fn with(objects: impl IntoIterator<Item = Value>) -> Self {
        let statuses = [("job", "job"), ("type", "type Available"), ("ledger", "ledger 0")];
        Self {
            world: World::with(objects),
            hidden: vec!["metrics", "event", "sweep", "poll", "history"],
            statuses: statuses.map(|(kind, summary)| (kind.into(), summary.into())).into(),
            effects_told: 0,
        }
    }

    pub fn showing(mut self, kind: &str) -> Self {
        self.hidden.retain(|hidden| *hidden != kind);
        self
    }

    pub fn hiding(mut self, kinds: &[&'static str]) -> Self {
        self.hidden.extend(kinds);
        self
    }

    #[track_caller]
    pub fn tell(mut self, rows: impl IntoIterator<Item = Row>) -> Self {
        let mut faults = Vec::new();
        for (seconds, cue, expected) in rows {
            let now = DAWN + (seconds * 1000.0) as Millis;
            self.world.run_until(now);
            self.apply(cue.clone());
            self.world.run_until(now);
            let actual = self.news(now);
            if actual != expected {
                faults.push(format!("at {seconds} s, {cue:?}\n  expected: {expected}\n  actual:   {actual}"));
            }
        }
        assert!(faults.is_empty(), "\n{}", faults.join("\n"));
        self
    }

    /// Applies a cue and lets time pass, whatever the effects.
    pub fn skip(&mut self, cue: Cue, time: Millis) {
        self.apply(cue);
        self.world.run_for(time);
        self.news(self.world.now());
    }

    /// The message of the last condition of an object.
    pub fn message(&self, kind: &str, name: &str) -> String {
        let object = self.world.outside.api.get(kind, name).unwrap();
        text(&object["status"]["conditions"].as_array().unwrap().last().unwrap()["message"]).into()
    }

    fn news(&mut self, now: Millis) -> String {
        let (mut news, mut last_time) = (Vec::new(), None);
        for (time, effect) in &self.world.effects[self.effects_told..] {
            let words = summary::of(effect);
            let status = self.statuses.get_mut(words.split(' ').next().unwrap());
            let is_repeat = status.is_some_and(|last| std::mem::replace(last, words.clone()) == words);
            if is_repeat || self.hidden.iter().any(|hidden| words.starts_with(hidden)) {
                continue;
            }
            let is_marked = last_time.replace(*time).unwrap_or(now) != *time;
            news.push(if is_marked { format!("@{} {words}", ((time - DAWN) / 100) as f64 / 10.0) } else { words });
        }
        self.effects_told = self.world.effects.len();
        news.join(", ")
    }

    fn vm_name(&self) -> String {
        self.world.outside.cloud.vms.last().unwrap().1.record_name.clone()
    }

    fn full_name(&self, kind: &str, name: &str) -> String {
        let api = &self.world.outside.api;
        match (kind, name) {
            (POD, _) => {
                let job = api.get(JOB, "job").unwrap();
                format!("job-{}-{name}", text(&job["metadata"]["uid"]))
            }
            (VM | NODE, "vm") => self.vm_name(),
            _ => name.into(),
        }
    }

    fn apply(&mut self, cue: Cue) {
        let snapshot = &self.world.snapshot;
        let job = || *snapshot.jobs.keys().next().unwrap();
        let host = || snapshot.vms().last().unwrap().0;
        match cue {
            Cue::Wait => {}
            Cue::Start => self.world.start(),
            Cue::Kill => self.world.kill(),
            Cue::Create(object) => self.world.create(object),
            Cue::Patch(kind, name, patch) => {
                let name = self.full_name(kind, name);
                self.world.outside.api.patch(kind, &name, patch).unwrap();
            }
            Cue::Delete(kind, name) => {
                let name = self.full_name(kind, name);
                self.world.outside.api.delete(kind, &name, &Value::Null).unwrap();
            }
            Cue::PodPhase(pod, phase) => self.apply(Cue::PodStatus(pod, json!({"phase": phase}))),
            Cue::PodStatus(pod, status) => self.apply(Cue::Patch(POD, pod, json!({"status": status}))),
            Cue::Break(effects, fault) => self.world.faults.push((effects, fault)),
            Cue::Mend => self.world.faults.clear(),
            Cue::StallWatch => self.world.is_watch_stalled = true,
            Cue::ResumeWatch => self.world.is_watch_stalled = false,
            Cue::Relist => {
                self.world.outside.api.list_afresh();
                self.world.is_watch_stalled = false;
            }
            Cue::Rent => {
                let (until, payers) = (self.world.now() + HOUR, vec![(job(), 1.0)]);
                self.world.actions = vec![Action::Launch { host: snapshot.next_host, vm_type: 0, until, payers }];
            }
            Cue::Evict => {
                self.world.actions = vec![Action::Evict { host: host(), job: job(), cause: Eviction::Lifetime }]
            }
            Cue::Release => self.world.actions = vec![Action::Release { host: host() }],
            Cue::Join => self.world.join(&self.vm_name()),
            Cue::CloudSets(state) => self.world.outside.cloud.vms.last_mut().unwrap().1.state = state,
        }
    }
}
