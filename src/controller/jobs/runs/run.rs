//! One run: its parts, and the order in which they act.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::ObjectReference;

use super::following::Parts;
use super::live::{ID_BITS, Live};
use super::names::Names;
use super::outline;
use super::results::Results;
use super::status::Facts;
use super::stored::Stored;
use super::strays::Refusal;
use crate::api::job::{JobStatus, Outcome};
use crate::api::plain_job::record::JobRecord;
use crate::api::record::{Record, Usage};
use crate::api::run::{RunSpec, Terms};
use crate::api::timestamp;
use crate::controller::accounting::at_once::{AtOnce, Outset};
use crate::controller::cluster::Cluster;
use crate::controller::effects::{Effect, Event};
use crate::controller::jobs::any_job::AnyJob;
use crate::controller::jobs::outbox::{Milestones, Outbox};
use crate::controller::jobs::pods::starting::Target;
use crate::controller::jobs::prospects::Prospects;
use crate::controller::replies::JobReply;
use crate::controller::reports::{Count, Report};
use crate::controller::step::Step;
use crate::controller::vms::Admission;
use crate::planner::{MINUTE, Millis, SECOND};
use crate::policy::{JobId, Outlook, Risk, Settings, Snapshot};
use crate::store::JobKey;

/// No tool says that a run is over. It is taken to be once it has had no pod for the first time, or for the second if
/// more are foretold, or if a new run would take its place.
const QUIET: (Millis, Millis) = (30 * SECOND, 5 * MINUTE);

pub struct WorkflowRun {
    id: JobId,
    names: Names,
    spec: RunSpec,
    live: Live,
    results: Results,
    prospects: Prospects,
    stored: Stored,
    idle_since: Option<Millis>,
    ended_at: Option<Millis>,
    /// There is none without a store, or once that has all of the run.
    outbox: Option<Box<Outbox>>,
}

impl WorkflowRun {
    pub fn new(id: JobId, names: Names, spec: RunSpec) -> Self {
        Self {
            id,
            stored: Stored::new(names.namespace(), names.record()),
            names,
            spec,
            live: Live::new(id),
            results: Results::default(),
            prospects: Prospects::default(),
            idle_since: None,
            ended_at: None,
            outbox: None,
        }
    }

    pub fn resume(id: JobId, names: Names, spec: RunSpec, record: &JobRecord) -> Self {
        let (status, mut run) = (record.status.clone().unwrap_or_default(), Self::new(id, names, spec));
        run.results = Results::resume(&status.record.unwrap_or_default(), run.spec.pins);
        run.ended_at = status.finish_time.map(|time| time.as_millisecond());
        run.stored.observe(record);
        run
    }

    pub fn id(&self) -> JobId {
        self.id
    }

    pub fn spec(&self) -> &RunSpec {
        &self.spec
    }

    pub fn ended_at(&self) -> Option<Millis> {
        self.ended_at
    }

    pub fn live(&self) -> &Live {
        &self.live
    }

    pub fn live_mut(&mut self) -> &mut Live {
        &mut self.live
    }

    pub fn results(&self) -> &Results {
        &self.results
    }

    pub fn record_mut(&mut self) -> &mut Record {
        self.results.record_mut()
    }

    pub fn stored(&self) -> &Stored {
        &self.stored
    }

    pub fn stored_mut(&mut self) -> &mut Stored {
        &mut self.stored
    }

    pub fn parts(&mut self) -> Parts<'_> {
        Parts { run: &mut self.spec, live: &mut self.live, results: &mut self.results }
    }

    fn facts(&self) -> Facts<'_> {
        Facts {
            run: &self.spec,
            record: self.results.record(),
            counts: self.counts(),
            outlook: self.outlook().copied(),
            foretold: self.live.foretold(),
            trouble: self.live.cohorts().find_map(|cohort| cohort.starts().trouble()),
            ended_at: self.ended_at,
            seems_over: self.live.pods() == 0 && !self.has_steps_to_come(),
        }
    }

    /// There is a store.
    pub fn begin_archiving(&mut self) {
        if self.outbox.is_none() && !self.results.record().archive.is_some_and(|tally| tally.is_complete) {
            self.outbox = Some(Box::new(Outbox::new(&self.spec.labels)));
        }
    }

    /// A pod has come, so the run goes on. Its terms can only tighten the run's.
    pub fn welcome(&mut self, terms: &Terms) {
        let deadline = terms.deadline(self.spec.started.as_millisecond()).map(timestamp);
        self.spec.deadline = deadline.into_iter().fold(self.spec.deadline, Ord::min);
        self.spec.max_cost = terms.max_cost().into_iter().chain(self.spec.max_cost).reduce(f64::min);
        if self.ended_at.take().is_some() {
            self.spec.has_resumed = true;
            self.results.reopen();
            self.outbox.iter_mut().for_each(|outbox| outbox.forget_end());
        }
    }

    /// It returns the pods that are to be left to the scheduler, and why. All gated ones are if runs are not `wanted`.
    pub fn review(
        &mut self,
        cluster: &Cluster,
        (is_wanted, at_once): (bool, &mut AtOnce),
        step: &mut Step,
    ) -> Vec<(ObjectReference, Option<Refusal>)> {
        let mut strays = Vec::new();
        let unstored = self.stored.refusal().map(|cause| format!("Its run's JobRecord cannot be stored: {cause}"));
        let [.., succeeded, failed] = self.counts();
        for cohort in self.live.cohorts_mut() {
            cohort.review(if succeeded == 0 { failed } else { 0 }, cluster, step);
            let refusal =
                unstored.as_ref().map(|cause| Refusal::new("NoRecord", cause)).or_else(|| cohort.refusal(step));
            if refusal.is_some() || !is_wanted {
                let gated = cohort.take_gated().into_iter();
                strays.extend(gated.map(|pod| (pod.reference(self.names.namespace()), refusal.clone())));
            }
        }
        if !strays.is_empty() {
            (self.spec.is_partial, self.spec.is_withdrawn) = (true, true);
        }
        self.live.close_empty(step);
        self.live.give_orders(&self.spec, self.stored.exists());
        self.end_if_quiet(at_once, step);
        self.tell_story(step);
        strays
    }

    fn has_steps_to_come(&self) -> bool {
        let mut steps = self.live.model().into_iter().flat_map(|model| &model.steps);
        steps.any(|step| outline::step(&self.spec, &step.name).is_none())
    }

    fn end_if_quiet(&mut self, at_once: &mut AtOnce, step: &mut Step) {
        self.idle_since = (self.live.pods() == 0).then(|| self.idle_since.unwrap_or(step.now));
        let Some(since) = self.idle_since.filter(|_| self.ended_at.is_none()) else { return };
        let may_go_on = self.names.is_shared() || self.has_steps_to_come();
        if step.is_due(since + if may_go_on { QUIET.1 } else { QUIET.0 }) {
            self.ended_at = Some(outline::last_end(&self.spec).filter(|_| !self.spec.is_withdrawn).unwrap_or(since));
            let outcome = self.facts().outcome().filter(|_| !self.spec.has_resumed);
            self.results.close_usage(outcome.and_then(|outcome| outcome.kept_deadline(true)), at_once, step.now);
        }
    }

    fn tell_story(&mut self, step: &mut Step) {
        let Some(mut outbox) = self.outbox.take() else { return };
        let (has_ended, facts, deadline) = (self.has_ended(), self.facts(), self.spec.deadline.as_millisecond());
        outbox.explain_rent(|| facts.why_rented(step.now));
        if outbox.take_turn(Milestones { deadline, has_ended, is_settled: has_ended }, step.now) {
            let said = self.stored.status().and_then(|status| status.late_cause.as_ref());
            let story = Box::new(facts.story(outbox.why_rented(), said));
            let (namespace, name, uid) = (self.namespace().into(), self.name().into(), self.uid().into());
            let job = JobKey { namespace, name, created: self.spec.started, uid };
            step.report(Report::JobTold { job, story, is_settled: has_ended });
        }
        self.outbox = Some(outbox);
    }

    pub fn note_rent(&mut self) {
        self.outbox.iter_mut().for_each(|outbox| outbox.note_rent());
    }

    pub fn note_end_archived(&mut self, is_closed: bool) {
        let has_ended = self.has_ended();
        if self.outbox.take_if(|outbox| is_closed && has_ended && !outbox.has_news()).is_some() {
            self.results.record_mut().archive.get_or_insert_default().is_complete = true;
        }
    }

    /// It adds what can be said only once the snapshot has its hosts.
    pub fn complete(&mut self, snapshot: &mut Snapshot, settings: &Settings, now: Millis) {
        self.live.cohorts_mut().for_each(|cohort| cohort.judge(snapshot, settings, now));
        if let Some(first) = self.live.cohorts().next().and_then(|cohort| snapshot.jobs.get(&cohort.id())) {
            self.results.note_outset(|| Some(Outset::new(snapshot, first.sets.first()?, now)));
        }
    }

    /// The run ends with the last of its parts, and is at risk if one is.
    pub fn note_outlooks(&mut self, outlooks: &BTreeMap<JobId, Outlook>, now: Millis) {
        let mut whole: Option<Outlook> = None;
        // The pods that are there come first, since their risk is the cause of that of the hidden ones.
        for (id, part) in outlooks.range(self.id..self.id + (1 << ID_BITS)).rev() {
            self.live.get_mut(*id).into_iter().for_each(|cohort| cohort.note_outlook(*part, now));
            whole = Some(whole.map_or(*part, |whole| Outlook {
                finish: whole.finish.zip(part.finish).map(|(a, b)| a.max(b)),
                cost: whole.cost + part.cost,
                risk: whole.risk.or(part.risk),
                is_over_share: whole.is_over_share || part.is_over_share,
                ..whole
            }));
        }
        let Some(whole) = whole.filter(|_| self.stored.exists()) else { return };
        let risk = whole.risk.map(|risk| match risk {
            Risk::RentBudget { name, needed, .. } if name.is_of_a_run() => Risk::Budget { needed },
            other => other,
        });
        let cost = (self.results.record().cost() + whole.cost).min(self.spec.max_cost.unwrap_or(f64::INFINITY));
        self.prospects.note_outlook(&Outlook { risk, cost, wait: None, ..whole }, now);
    }

    pub fn start_pod(&mut self, id: JobId, target: &Target, step: &mut Step) {
        if let Some(cohort) = self.live.get_mut(id) {
            cohort.start(target, self.stored.name(), self.spec.pins, step);
            self.spec.pins += 1;
        }
    }

    pub fn take_reply(&mut self, id: JobId, reply: JobReply, step: &mut Step) {
        match (reply, self.live.get_mut(id)) {
            (JobReply::StatusWritten(version), _) => {
                let has_new_state = self.stored.note_written(version, step);
                if has_new_state {
                    self.announce(step);
                }
            }
            (JobReply::StatusNotWritten(failure, _), _) => self.stored.note_failure(&failure, step),
            (JobReply::PodPinned((serial, _), pinned), Some(cohort)) => {
                cohort.note_pin(serial, pinned.as_deref(), step)
            }
            (JobReply::PodDeleted((serial, _), deleted), Some(cohort)) => {
                let is_done = deleted.err().is_none_or(|failure| failure.is_race());
                cohort.pinned_mut(serial).into_iter().for_each(|pod| pod.note_deletion(is_done, step));
            }
            _ => {}
        }
    }

    fn announce(&self, step: &mut Step) {
        let Some((status, headline)) = self.stored.status().and_then(|it| Some((it, it.conditions.last()?))) else {
            return;
        };
        let namespace = self.namespace().to_owned();
        let outcome = status.outcome.filter(|_| !self.spec.has_resumed).map(|outcome| match outcome {
            Outcome::Failed => "failed",
            Outcome::Cancelled => "cancelled",
            Outcome::Late => "late",
            _ => "on_time",
        });
        if status.outcome == Some(Outcome::Failed) {
            step.report(Report::Counted(Count::JobFailed { namespace: namespace.clone(), name: self.name().into() }));
        }
        outcome.into_iter().zip([namespace]).for_each(|(outcome, namespace)| {
            step.report(Report::Counted(Count::JobFinished { namespace, outcome }));
        });
        step.emit(Effect::Event(Event {
            about: self.stored.reference(),
            is_warning: !matches!(headline.reason.as_str(), "OnTrack" | "Completed" | "Cancelled"),
            reason: headline.reason.clone(),
            message: headline.message.clone(),
        }));
    }

    /// It writes the record if that has changed, and at most once in `pause`.
    pub fn write_status(&mut self, stoppages: &str, pause: Millis, step: &mut Step) {
        if !self.has_ended() {
            step.is_due(self.spec.deadline.as_millisecond() + 1);
        }
        if !self.stored.is_free(step) {
            return;
        }
        let (record, none) = (self.results.encode(), JobStatus::default());
        let stored = self.stored.status().unwrap_or(&none);
        if self.has_ended() && stored.finish_time.is_some() && stored.record.as_ref() == Some(&record) {
            return;
        }
        let status = self.facts().status(stored, record, stoppages, step.now);
        if let Some(call) = self.stored.write(&self.names, &self.spec, status, pause) {
            step.emit(Effect::Job { id: self.id, namespace: self.namespace().into(), call });
        }
    }
}

impl AnyJob for WorkflowRun {
    fn uid(&self) -> &str {
        self.names.uid()
    }

    fn name(&self) -> &str {
        self.names.name()
    }

    fn namespace(&self) -> &str {
        self.names.namespace()
    }

    fn deadline(&self) -> Option<Millis> {
        Some(self.spec.deadline.as_millisecond())
    }

    fn outlook(&self) -> Option<&Outlook> {
        self.prospects.outlook()
    }

    fn has_ended(&self) -> bool {
        self.ended_at.is_some()
    }

    fn counts(&self) -> [u32; 4] {
        let (record, waiting) = (self.results.record(), self.live.waiting());
        let [succeeded, failed] = [&record.succeeded, &record.failed].map(|bits| bits.count_ones(..) as u32);
        [waiting, self.live.pods() - waiting, succeeded, failed]
    }

    fn is_on_track(&self, now: Millis) -> Option<bool> {
        self.facts().verdict("", now).map(|(is_on_track, ..)| is_on_track)
    }

    fn blocked_by(&self, _: Millis) -> Option<String> {
        None
    }

    fn left_of_max_cost(&self) -> f64 {
        self.spec.max_cost.map_or(f64::INFINITY, |cap| cap - self.results.record().cost())
    }

    /// Its pods have been admitted already.
    fn admission(&self, _: Millis) -> Admission {
        let wanting = self.live.cohorts().filter(|cohort| cohort.waiting() > 0 && !cohort.starts().is_blocked());
        match wanting.map(|cohort| cohort.starts().awaits_proof()).min() {
            None => Admission::Unwanted,
            Some(true) => Admission::Unproven,
            Some(false) => Admission::Granted,
        }
    }

    fn stored_charge(&self, vm: &str) -> f64 {
        let record = self.stored.status().and_then(|status| status.record.as_ref());
        record.and_then(|record| record.open_costs.iter().find(|open| open.vm == vm)).map_or(0.0, |open| open.cost)
    }

    fn usage(&self) -> Option<&Usage> {
        self.results.record().usage.as_ref()
    }

    fn is_being_archived(&self) -> bool {
        self.outbox.is_some()
    }
}
