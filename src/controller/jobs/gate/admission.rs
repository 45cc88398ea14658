//! When admission is asked about a job's pods by a dry run, and what it has last accepted.

use crate::controller::backoff::Backoff;
use crate::controller::step::Step;
use crate::planner::{Millis, SECOND};

/// A quota's status takes a moment to show that a pod has ended. Past this, it counts something that the plan does not.
const QUOTA_LAG: Millis = 15 * SECOND;

/// A webhook that restarts is back by then.
const BRIEF_OUTAGE: Millis = 30 * SECOND;

#[derive(Default)]
pub struct Admission {
    /// The last dry run that was accepted was sent at this time.
    accepted: Option<Millis>,
    /// A VM waits for a dry run from this time on.
    wanted_after: Millis,
    /// The dry run in flight is about this task, and was sent at this time.
    sent: Option<(u32, Millis)>,
    is_void: bool,
    backoff: Backoff,
    /// From the first of these times to the second, a quota has refused pods that the plan knows it to have room for.
    quota_lag: Option<(Millis, Millis)>,
    outage: Option<Outage>,
}

/// Admission cannot be reached. The job starts no pod and rents nothing, but for a while it keeps its VMs.
pub struct Outage {
    pub message: String,
    /// It has lasted too long to keep VMs idle for.
    pub is_long: bool,
    since: Millis,
    last: Millis,
}

impl Admission {
    pub fn has_accepted(&self) -> bool {
        self.accepted.is_some()
    }

    pub fn has_accepted_since(&self, time: Millis) -> bool {
        self.accepted >= Some(time)
    }

    pub fn wanted_after(&self) -> Millis {
        self.wanted_after
    }

    pub fn want_after(&mut self, time: Millis) {
        self.wanted_after = time;
    }

    /// The pods have changed, so earlier answers say nothing of them.
    pub fn forget_answers(&mut self, now: Millis) {
        (self.accepted, self.wanted_after) = (None, now);
    }

    /// The task that is being asked about may no longer exist, so the answer is about nothing.
    pub fn forget_task(&mut self) {
        self.is_void = self.sent.is_some();
    }

    pub fn may_ask(&self, step: &mut Step) -> bool {
        self.backoff.is_free(step)
    }

    pub fn note_asked(&mut self, task: u32, now: Millis) {
        self.backoff.begin();
        self.sent = Some((task, now));
    }

    pub fn take_question(&mut self) -> Option<(u32, Millis)> {
        if std::mem::take(&mut self.is_void) {
            self.sent = None;
            self.backoff.succeed(0);
        }
        self.sent.take()
    }

    pub fn note_accepted(&mut self, sent: Millis) {
        self.accepted = Some(sent);
    }

    pub fn ask_again_from(&mut self, time: Millis) {
        self.backoff.succeed(time);
    }

    pub fn back_off(&mut self, step: &mut Step) {
        self.backoff.fail(step);
    }

    /// A question that is in flight sets its own pause.
    pub fn pause_until(&mut self, time: Millis) {
        if !self.backoff.is_busy() {
            self.backoff.succeed(time);
        }
    }

    pub fn outage(&self) -> Option<&Outage> {
        self.outage.as_ref()
    }

    /// It returns the pause before the next question.
    pub fn note_outage(&mut self, message: &str, now: Millis) -> Millis {
        let outage = self.outage.get_or_insert_with(|| Outage {
            message: message.into(),
            is_long: false,
            since: now,
            last: now,
        });
        outage.last = now;
        ((now - outage.since) / 10).clamp(SECOND, 15 * SECOND)
    }

    /// A question that was sent at this time has been answered.
    pub fn end_outage(&mut self, sent: Millis) {
        self.outage.take_if(|outage| outage.last <= sent);
    }

    pub fn review_outage(&mut self, step: &mut Step) {
        self.outage.iter_mut().for_each(|outage| outage.is_long = step.is_due(outage.since + BRIEF_OUTAGE));
    }

    pub fn is_quota_at_odds(&self) -> bool {
        self.quota_lag.is_some_and(|(since, last)| last - since > QUOTA_LAG)
    }

    pub fn note_quota_lag(&mut self, now: Millis) {
        let running = self.quota_lag.filter(|(_, last)| now - last <= QUOTA_LAG);
        self.quota_lag = Some((running.map_or(now, |(since, _)| since), now));
    }

    pub fn end_quota_lag(&mut self) {
        self.quota_lag = None;
    }
}
