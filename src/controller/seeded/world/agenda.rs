//! What is yet to happen, in order of time.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;

use super::wire::Call;
use crate::controller::seeded::api::store::Key;
use crate::controller::seeded::scenario::mishaps::Mishap;
use crate::controller::seeded::time::{NEVER, Time};

pub enum Event {
    /// A call reaches its server.
    Serve(Call),
    Arrive(usize),
    /// The tool of the run at this position looks at its pods.
    Look(usize),
    /// With how often it has found no victim.
    Strike(Mishap, u32),
    /// The mishap at this position in the history is over.
    Relent(usize),
    /// Someone writes an object back as it was.
    Restore(Key, Arc<Value>),
    StartController,
    KillController,
    BreakWatches {
        and_compact: bool,
    },
    Schedule,
    Pod(usize, PodEvent),
    Node(String, NodeEvent),
    Join(usize),
    /// The garbage collector deletes what the object with this UID owned.
    Collect(String),
    /// Once a minute, users look at their jobs.
    Round,
}

#[derive(Clone, Copy)]
pub enum PodEvent {
    Begin,
    /// The attempt at this position has run its course.
    TaskEnds(usize),
    /// Its containers end, after they were asked to.
    Exit,
    Evict,
}

#[derive(Clone, Copy)]
pub enum NodeEvent {
    /// Its machine stops for good.
    Die,
    /// Its `Ready` condition and taints are brought up to date.
    Refresh,
    /// Its pods have tolerated it for long enough, if it is still not ready.
    EvictPods,
    Remove,
    /// The pods that are left of a Node that is gone are deleted.
    CollectPods,
}

#[derive(Default)]
pub struct Agenda {
    events: BTreeMap<(Time, u64), Event>,
    added: u64,
}

impl Agenda {
    pub fn add(&mut self, time: Time, event: Event) {
        self.added += 1;
        self.events.insert((time, self.added), event);
    }

    pub fn next_time(&self) -> Time {
        self.events.first_key_value().map_or(NEVER, |((time, _), _)| *time)
    }

    pub fn take_due(&mut self, now: Time) -> Option<Event> {
        self.events.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }
}
