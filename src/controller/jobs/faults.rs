//! What follows from a pod that ends badly: a free retry, one that counts, or the end of its task or its job.

use super::job::Job;
use crate::api::failure_policy::{Action, Fault};
use crate::api::failures;
use crate::controller::effects::PodKey;
use crate::controller::pod::{Blame, Outcome, Pod};
use crate::planner::Millis;

/// Three evictions for using more than was asked for are free, or nine losses whose cause is unknown.
const MOST_SUSPICION: u32 = 9;

pub struct BadEnd {
    pub outcome: Outcome,
    pub blame: Blame,
    pub fault: Fault,
    /// What its first container had, in thousandths of a byte, if that was killed for wanting more.
    pub lacked_memory: Option<i64>,
}

impl BadEnd {
    pub fn of(pod: &Pod, outcome: Outcome) -> Self {
        Self { outcome, blame: pod.blame(), fault: pod.fault(), lacked_memory: pod.lacked_memory() }
    }

    pub fn loss(reason: &str, last_words: String, blame: Blame) -> Self {
        let conditions = vec![("DisruptionTarget".into(), "True".into())];
        let fault = Fault { reason: reason.into(), exit_codes: Vec::new(), conditions, last_words };
        Self { outcome: Outcome::Lost, blame, fault, lacked_memory: None }
    }
}

impl Job {
    /// `is_our_doing` if the controller had stopped the pod.
    pub(super) fn enter_bad_end(&mut self, key: PodKey, mut end: BadEnd, is_our_doing: bool, at: Millis) {
        if self.record.covers(key.0, key.1) || self.has_ended() {
            return;
        }
        if end.lacked_memory.is_some_and(|had| self.grow_memory(had, at)) {
            return self.enter(key, Outcome::Lost, at);
        }
        let has_failed = end.outcome == Outcome::Failed;
        let is_judged = has_failed || !is_our_doing;
        // To a Job, any pod that others end has failed.
        let counts = has_failed || (is_judged && self.spec.plain.is_some());
        if !counts {
            end.fault.exit_codes.clear();
        }
        let policy = self.spec.pod_failure_policy.as_ref().filter(|_| is_judged);
        match policy.and_then(|policy| policy.action_for(&end.fault)) {
            None if counts => self.enter_failure(key, &end.fault, false, at),
            None | Some((Action::Ignore, _)) => self.enter_loss(key, &end, at),
            Some((action, cause)) => {
                if action == Action::FailJob {
                    self.fatal.get_or_insert(format!("Task {} failed: {cause}.", self.numbering.of(key.0)));
                }
                let is_final = action == Action::FailIndex || (action == Action::FailJob && self.spec.plain.is_none());
                self.enter_failure(key, &end.fault, is_final, at);
            }
        }
    }

    /// A loss is free, unless the task of a bag keeps causing them.
    fn enter_loss(&mut self, key: PodKey, end: &BadEnd, at: Millis) {
        let blame = if self.spec.plain.is_some() { Blame::None } else { end.blame };
        let suspicion = self.record.retries.get(&key.0).map_or(0, |retry| retry.suspicion).saturating_add(blame as u32);
        if blame != Blame::None && suspicion > MOST_SUSPICION {
            let Fault { reason, last_words, .. } = &end.fault;
            let cause: String = format!("{reason}: {last_words}").trim().chars().take(500).collect();
            let number = self.numbering.of(key.0);
            self.record.last_fault = Some(format!("Task {number} lost its pod again and again. {cause}"));
            self.enter_failure(key, &end.fault, false, at);
        } else {
            self.enter(key, Outcome::Lost, at);
        }
        self.record.retries.entry(key.0).and_modify(|retry| retry.suspicion = suspicion);
    }

    fn enter_failure(&mut self, key: PodKey, fault: &Fault, is_final: bool, at: Millis) {
        self.enter(key, Outcome::Failed, at);
        if is_final {
            self.record.retries.remove(&key.0);
            self.record.failed.insert(key.0 as usize);
        }
        if self.record.is_settled(key.0) || self.fails_as_a_whole() {
            let item = self.item_of(key.0).map(String::from);
            failures::add(&mut self.failures, fault, self.numbering.of(key.0), item.as_deref());
        }
    }

    /// Says whether the task's next pod has more.
    fn grow_memory(&mut self, had: i64, now: Millis) -> bool {
        let Some(most) = self.max_memory.filter(|most| *most > had) else { return false };
        let wanted = Some(if had > 0 { had.saturating_mul(2).min(most) } else { most } / 1000);
        if wanted > self.record.memory {
            // The plan takes the new size from admission's answer.
            (self.record.memory, self.blockers.admitted_at, self.blockers.wanted_after) = (wanted, None, now);
            self.starts.distrust();
        }
        true
    }
}
