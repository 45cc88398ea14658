//! A job's status: what it says, and when it is written.

use fixedbitset::FixedBitSet;
use tracing::warn;

use super::blockers::REFUSED;
use super::intake::tell;
use super::job::{Job, SentStatus};
use crate::api::job::{BagOfTasksJob, JobStatus};
use crate::api::plain_job::DEADLINE;
use crate::api::{Condition, Invalid, indexes, money, whole_seconds};
use crate::controller::change::is_newer;
use crate::controller::effects::{Effect, Event, JobCall};
use crate::controller::pod::{AWAITS_VOLUME, GATED, UNSCHEDULABLE};
use crate::controller::replies::Failure;
use crate::controller::reports::{Count, Report};
use crate::controller::step::Step;
use crate::duration::{briefly, roughly};
use crate::planner::Millis;
use crate::policy::{Basis, Risk};

/// Whether the deadline will be met, the reason and the message.
type Verdict = (bool, String, String);

impl Job {
    /// None while that is unknown, or no one is waiting for the job.
    pub fn is_on_track(&self, now: Millis) -> Option<bool> {
        self.verdict("", now)
            .filter(|_| !self.spec.suspend && self.spec.has_deadline())
            .map(|(is_on_track, ..)| is_on_track)
    }

    /// `catalog` tells of the VM types that cannot be rented now.
    fn verdict(&self, catalog: &str, now: Millis) -> Option<Verdict> {
        let at_risk = |reason: &str, message: String| Some((false, reason.to_owned(), message));
        if let Some(ending) = &self.ending {
            return match ending.at - self.deadline {
                _ if !ending.is_complete => at_risk(&ending.reason, ending.message.clone()),
                _ if !self.spec.has_deadline() => Some((true, "Finished".into(), "It had no deadline.".into())),
                late if late > 0 => at_risk("FinishedLate", format!("Finished {} after the deadline.", roughly(late))),
                early => {
                    Some((true, "FinishedOnTime".into(), format!("Finished {} before the deadline.", roughly(-early))))
                }
            };
        }
        if let Some(complaint) = self.spec.plain.as_ref().and_then(|rules| rules.complaint.as_ref()) {
            let until = if self.is_refused() { "it does not begin" } else { "it rents nothing" };
            return at_risk("InvalidSpec", format!("Until this is mended, {until}: {complaint}."));
        }
        if self.is_stopped() {
            let how = if self.spec.suspend { "is suspended" } else { "has a parallelism of 0" };
            return at_risk("Suspended", format!("The job {how}, and its deadline does not move."));
        }
        if let Some(blocker) = self.blockers.current.as_ref().or(self.blockers.on_trial.as_ref()) {
            return at_risk(blocker.reason, blocker.message.clone());
        }
        if let Some((group, message)) = self.blockers.groups.first() {
            return at_risk(
                REFUSED,
                format!("The pods of spec.tasks[{group}] are refused, and other groups go on: {message}"),
            );
        }
        let outlook = self.outlook?;
        // Pods that are slow to start are news only if that holds up VMs, or if someone else has to act.
        let needs_more = outlook.risk.is_some() || outlook.cost > self.record.cost();
        let waits_for = self.proof.waits_for.as_ref();
        if let Some((reason, cause)) =
            waits_for.filter(|(reason, _)| needs_more || [GATED, AWAITS_VOLUME].contains(reason))
        {
            return at_risk(reason, cause.clone());
        }
        if !self.spec.has_deadline() && matches!(outlook.risk, None | Some(Risk::Budget { .. } | Risk::Unproven { .. }))
        {
            return match outlook.finish {
                Some(_) => Some((true, "OnTrack".into(), "It has no deadline, so it keeps to own nodes.".into())),
                None => at_risk("NothingFits", format!("No own node can run it, and it needs {DEADLINE} to rent.")),
            };
        }
        let finish =
            outlook.finish.map(|finish| format!(" It should finish at {}.", whole_seconds(finish))).unwrap_or_default();
        let share = if outlook.is_over_share { " Its namespace is over its share of the own nodes." } else { "" };
        let Some(risk) = outlook.risk.or((now > self.deadline).then_some(Risk::Behind)) else {
            let guess = match outlook.runtime.basis {
                Basis::Guess => " That is a guess: no run time is declared, and none has been measured yet.",
                _ => "",
            };
            let plan = if outlook.cost > 0.0 { "with rented VMs" } else { "on own nodes" };
            return Some((true, "OnTrack".into(), format!("The deadline should be met, {plan}.{share}{guess}")));
        };
        let explanation = risk.explain(&|time| whole_seconds(time).to_string());
        let catalog = if matches!(risk, Risk::Capacity | Risk::NothingFits) { catalog } else { "" };
        let is_ruled_out = risk == Risk::NothingFits && !self.placement.obstacles.is_empty();
        let (reason, rules) = (if is_ruled_out { UNSCHEDULABLE } else { risk.reason() }, risk.rules(&self.placement));
        at_risk(reason, format!("{explanation}{rules}{share}{finish}{catalog}"))
    }

    fn status(&self, catalog: &str, now: Millis) -> JobStatus {
        let [waiting, active, succeeded, failed] = self.counts();
        let earlier = Condition::find(&self.stored.conditions, "OnTrack");
        let mut on_track = self
            .verdict(catalog, now)
            .map(|(holds, reason, message)| Condition::new("OnTrack", holds, &reason, &message, now));
        // What was known while a budget could still have helped is worth keeping; so is anything, until there is a plan.
        let advice = self.outlook.and_then(|outlook| outlook.risk?.earlier_advice());
        let advised = earlier.filter(|earlier| advice.is_some_and(|advice| earlier.message.starts_with(&advice)));
        if on_track.as_ref().is_none_or(|new| advised.is_some_and(|earlier| earlier.reason == new.reason)) {
            on_track = earlier.cloned();
        }
        let ended = self.ending.as_ref().map(|ending| {
            Condition::new(
                if ending.is_complete { "Complete" } else { "Failed" },
                true,
                &ending.reason,
                &ending.message,
                now,
            )
        });
        let conditions: Vec<Condition> = on_track
            .into_iter()
            .chain(ended)
            .map(|condition| condition.following(&self.stored.conditions, self.generation))
            .collect();
        let (cost, finish_time) = (self.record.cost(), self.ending.as_ref().map(|ending| whole_seconds(ending.at)));
        let (projected_finish, projected_cost) = match self.outlook {
            _ if finish_time.is_some() => (finish_time, Some(cost)),
            _ if self.is_stopped() || self.blockers.current.is_some() => (None, None),
            Some(outlook) => (outlook.finish.map(whole_seconds), Some(money(outlook.cost).max(cost))),
            None => (self.stored.projected_finish, self.stored.projected_cost),
        };
        let per_pod = self.runs.as_ref().map_or(1.0, |runs| runs.mean_size);
        let (expected_runtime, runtime_basis) = match self.outlook.map(|outlook| outlook.runtime.per_task(per_pod)) {
            Some(runtime) => (Some(briefly(runtime.expected)), Some(format!("{:?}", runtime.basis))),
            None => (self.stored.expected_runtime.clone(), self.stored.runtime_basis.clone()),
        };
        // A million tasks take milliseconds to list, and most passes change nothing.
        let list = |bits: &FixedBitSet, stored_bits: &FixedBitSet, stored: &Option<String>| {
            let numbers = bits.ones().map(|at| self.numbering.of(at as u32));
            stored
                .clone()
                .filter(|_| bits == stored_bits && self.total() == self.stored.total)
                .or_else(|| indexes::format(numbers, indexes::SHORT))
        };
        JobStatus {
            observed_generation: self.generation,
            state: conditions.last().map(|condition| condition.reason.clone()),
            progress: Some(format!("{succeeded}/{}", self.total())),
            total: self.total(),
            waiting,
            active,
            succeeded,
            failed,
            completed_indexes: list(
                &self.record.succeeded,
                &self.stored_record.succeeded,
                &self.stored.completed_indexes,
            ),
            failed_indexes: list(&self.record.failed, &self.stored_record.failed, &self.stored.failed_indexes),
            failures: self.failures.clone(),
            deadline: self.deadline().map(whole_seconds),
            projected_finish,
            projected_cost,
            declared_runtime: self.groups.mean_declared().map(briefly),
            expected_runtime,
            runtime_basis,
            tasks_per_pod: self.runs.iter().flat_map(|runs| &runs.sizes).copied().max().or(self.stored.tasks_per_pod),
            cost,
            finish_time,
            conditions,
            record: None,
        }
    }

    fn is_all_stored(&self) -> bool {
        self.version.is_some() && self.record == self.stored_record
    }

    /// The job's end, or a task's next try, waits for this write.
    fn is_urgent(&self) -> bool {
        self.has_ended() != self.stored.finish_time.is_some()
            || self.record.retries.values().any(|retry| retry.attempt != self.stored_record.attempt(retry.index))
    }

    /// Writes the status if it has changed, and at most once in `pause`.
    pub(super) fn write_status(&mut self, catalog: &str, pause: Millis, step: &mut Step) {
        if self.stored.finish_time.is_some()
            && self.stored.observed_generation == self.generation
            && self.is_all_stored()
        {
            return;
        }
        if !self.has_ended() && self.stored.state.as_deref() == Some("OnTrack") {
            step.is_due(self.deadline + 1);
        }
        if !self.is_hurried && self.is_urgent() {
            self.backoff.hurry();
        }
        if !self.backoff.is_free(step) {
            return;
        }
        let status = self.status(catalog, step.now);
        if status == self.stored && self.is_all_stored() {
            return;
        }
        self.backoff.begin();
        let whole = JobStatus { record: Some(self.record.store()), ..status.clone() };
        // The version keeps a deposed leader from undoing results, and a namesake from getting them.
        let call = match self.mirror {
            Some(_) => JobCall::WriteRecord(self.record_with(whole)),
            None => JobCall::WriteStatus(self.as_seen(), Box::new(whole)),
        };
        self.call(call, step);
        // Each write sends the whole spec to every watcher.
        let items: usize = self.spec.tasks.iter().map(|group| group.items().len()).sum();
        let pause = pause + (self.groups.len() / 4 + items / 20) as Millis;
        self.sent_status = Some(Box::new(SentStatus { status, record: self.record.clone(), pause }));
    }

    pub(super) fn note_status_written(&mut self, version: Option<String>, step: &mut Step) {
        let Some(SentStatus { status, record, pause }) = self.sent_status.take().map(|sent| *sent) else { return };
        if is_newer(&version, &self.version) {
            self.version = version;
        }
        // What ended or failed during the write must not wait for the pause.
        let is_urgent = self.has_ended() != status.finish_time.is_some() || self.record.retries != record.retries;
        self.backoff.succeed(step.now + if is_urgent { pause / 10 } else { pause });
        let has_changed = status.state != self.stored.state;
        (self.stored, self.stored_record) = (status, record);
        self.is_hurried = self.is_urgent();
        if has_changed {
            self.announce(step);
        }
    }

    pub(super) fn note_status_failure(&mut self, failure: &Failure, step: &mut Step) {
        if self.version.is_none() && !failure.is_conflict() && self.backoff.failures() == 0 {
            let message = format!("It starts no pod until its JobRecord can be stored: {failure}");
            step.emit(Effect::Event(Event::warning(self.reference.clone(), "NoRecord", &message)));
        }
        if !failure.is_race() {
            warn!(namespace = self.namespace, job = self.name, %failure, "cannot write the status");
        }
        self.backoff.fail(step);
        self.sent_status = None;
    }

    fn announce(&self, step: &mut Step) {
        let Some(headline) = self.stored.conditions.last() else { return };
        if let Some(ending) = self.ending.as_ref().filter(|_| self.stored.finish_time.is_some()) {
            let outcome = match ending.at > self.deadline {
                _ if !ending.is_complete => "failed",
                true => "late",
                false => "on_time",
            };
            step.report(Report::Counted(Count::JobFinished { namespace: self.namespace.clone(), outcome }));
        }
        step.emit(Effect::Event(Event {
            about: self.reference.clone(),
            is_warning: !matches!(headline.reason.as_str(), "OnTrack" | "Completed" | "Suspended"),
            reason: headline.reason.clone(),
            message: headline.message.clone(),
        }));
    }
}

/// For the few faults that the API server's rules cannot catch.
pub fn reject(object: &BagOfTasksJob, invalid: &Invalid, step: &mut Step) {
    if object.status.as_ref().is_some_and(|status| status.state.as_deref() == Some("InvalidSpec")) {
        return;
    }
    step.emit(Effect::Event(Event::warning(object.reference(), "InvalidSpec", &invalid.to_string())));
    tell(&object.reference(), "InvalidSpec", &invalid.to_string(), step);
}
