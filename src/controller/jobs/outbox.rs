//! What a job has to tell the archive, and what it still waits to hear is stored.

use std::collections::{BTreeMap, BTreeSet};

use crate::api::selectors::Labels;
use crate::controller::effects::PodKey;
use crate::controller::step::Step;
use crate::planner::{MINUTE, Millis, SECOND};

/// A VM, a quota or a job's end waits this long for the store.
const PATIENCE: Millis = 5 * SECOND;
/// A row that has only made progress is written this often.
const RETELL: Millis = 5 * MINUTE;
/// A row keeps this many labels.
const MOST_LABELS: usize = 256;

/// The row is told anew as soon as one of these changes.
#[derive(Clone, Copy, PartialEq)]
pub struct Milestones {
    pub deadline: Millis,
    pub has_ended: bool,
    /// It has ended, and all its pods have stopped and are archived.
    pub is_settled: bool,
}

pub struct Outbox {
    /// These pods ended at these times, and their results are not in the store yet.
    unarchived: BTreeMap<PodKey, Millis>,
    /// These pods are being stopped, and their logs have been asked for.
    followed: BTreeSet<PodKey>,
    labels: Labels,
    has_rented: bool,
    why_rented: Option<String>,
    told: Option<(Milestones, Millis)>,
    /// This leader first had the job's end to store at this time.
    ended_at: Option<Millis>,
    is_end_stored: bool,
}

pub fn checksum(labels: &Labels) -> i32 {
    let mut sum = flate2::Crc::new();
    labels.iter().take(MOST_LABELS).for_each(|(key, value)| sum.update(format!("{key}={value},").as_bytes()));
    sum.sum().cast_signed()
}

impl Outbox {
    pub fn new(labels: &Labels) -> Self {
        let mut outbox = Self {
            unarchived: BTreeMap::new(),
            followed: BTreeSet::new(),
            labels: Labels::new(),
            has_rented: false,
            why_rented: None,
            told: None,
            ended_at: None,
            is_end_stored: false,
        };
        outbox.take_labels(labels);
        outbox
    }

    pub fn labels(&self) -> &Labels {
        &self.labels
    }

    pub fn take_labels(&mut self, labels: &Labels) {
        let kept = labels.iter().take(MOST_LABELS);
        if !kept.clone().eq(&self.labels) {
            (self.labels, self.told) = (kept.map(|(key, value)| (key.clone(), value.clone())).collect(), None);
        }
    }

    /// It says whether this is the first that is heard of the pod's stop.
    pub fn follow(&mut self, key: PodKey) -> bool {
        self.followed.insert(key)
    }

    pub fn keep_following(&mut self, is_live: impl Fn(PodKey) -> bool) {
        self.followed.retain(|key| is_live(*key));
    }

    pub fn note_end(&mut self, key: PodKey, now: Millis) {
        self.unarchived.insert(key, now);
    }

    pub fn note_archived(&mut self, key: PodKey) {
        self.unarchived.remove(&key);
    }

    pub fn is_empty(&self) -> bool {
        self.unarchived.is_empty()
    }

    /// The pod is the only lasting copy of its results.
    pub fn needs(&self, key: PodKey) -> bool {
        self.unarchived.contains_key(&key)
    }

    /// The store gets a moment more for this pod, although its staying has a price.
    pub fn holds(&self, key: PodKey, step: &mut Step) -> bool {
        self.unarchived.get(&key).is_some_and(|since| !step.is_due(since + PATIENCE))
    }

    /// A job that shows its end may be deleted at once, and whoever waited for it reads its logs.
    pub fn holds_end(&mut self, step: &mut Step) -> bool {
        let since = *self.ended_at.get_or_insert(step.now);
        !(self.is_end_stored && self.is_empty() || step.is_due(since + PATIENCE))
    }

    /// The row has yet to be told of an edit.
    pub fn has_news(&self) -> bool {
        self.told.is_none()
    }

    /// The job goes on after all.
    pub fn forget_end(&mut self) {
        (self.told, self.ended_at, self.is_end_stored) = (None, None, false);
    }

    pub fn note_end_stored(&mut self) {
        self.is_end_stored = true;
    }

    pub fn note_rent(&mut self) {
        self.has_rented = true;
    }

    pub fn why_rented(&self) -> Option<&String> {
        self.why_rented.as_ref()
    }

    /// The reason for the first VM stands.
    pub fn explain_rent(&mut self, why: impl FnOnce() -> String) {
        if self.has_rented && self.why_rented.is_none() {
            (self.why_rented, self.told) = (Some(why()), None);
        }
    }

    /// It says whether the row is to be told now.
    pub fn take_turn(&mut self, milestones: Milestones, now: Millis) -> bool {
        let is_due = self.told.is_none_or(|(told, at)| told != milestones || (!told.has_ended && now >= at + RETELL));
        if is_due {
            self.told = Some((milestones, now));
        }
        is_due
    }
}
