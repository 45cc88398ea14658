//! Merges the store's small objects and deletes its old ones, one chore at a time.

use std::collections::BTreeSet;

use tracing::warn;

use crate::controller::backoff::Backoff;
use crate::controller::effects::{ArchiveCall, Chore, Effect};
use crate::controller::step::Step;
use crate::planner::{HOUR, Millis, SECOND};
use crate::store::Error;

/// Each expiry lists all the results.
const EXPIRE_EVERY: Millis = 6 * HOUR;
/// A chore that is left undone only leaves more objects than there need be.
const TRIES: u32 = 8;
const MOST_CHORES: usize = 10_000;

pub struct Upkeep {
    keep_logs: Millis,
    expire_at: Millis,
    chores: BTreeSet<Chore>,
    sent: Option<Chore>,
    backoff: Backoff,
}

impl Upkeep {
    pub fn new(keep_logs: Millis) -> Self {
        Self { keep_logs, expire_at: 0, chores: BTreeSet::new(), sent: None, backoff: Backoff::default() }
    }

    pub fn add(&mut self, chore: Chore) {
        if self.chores.len() < MOST_CHORES {
            self.chores.insert(chore);
        }
    }

    /// `running` gives the UIDs of the jobs that are not over, if those are known yet.
    pub fn review(&mut self, running: impl FnOnce() -> Option<BTreeSet<String>>, step: &mut Step) {
        if step.is_due(self.expire_at)
            && let Some(running) = running()
        {
            self.chores.insert(Chore::Expire(step.now - self.keep_logs, running));
            self.expire_at = step.now + (self.keep_logs / 4).clamp(SECOND, EXPIRE_EVERY);
            step.wake_by(self.expire_at);
        }
        if !self.chores.is_empty() && self.backoff.is_free(step) {
            self.backoff.begin();
            self.sent = self.chores.pop_first();
            self.sent.iter().for_each(|chore| step.emit(Effect::Archive(ArchiveCall::Do(chore.clone()))));
        }
    }

    pub fn take_reply(&mut self, done: Result<(), Error>, step: &mut Step) {
        match (self.sent.take(), done) {
            (Some(chore), Err(_)) if self.backoff.failures() < TRIES => {
                self.chores.insert(chore);
                self.backoff.fail(step);
            }
            (_, done) => {
                done.unwrap_or_else(|error| warn!(%error, "gave up merging or deleting some of the store's objects"));
                self.backoff.succeed(0);
            }
        }
    }
}
