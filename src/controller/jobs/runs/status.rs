//! What a run's status and its row say.

use super::outline;
use crate::api::job::{JobStatus, Outcome};
use crate::api::record::{Record, StoredRecord};
use crate::api::run::RunSpec;
use crate::api::{Condition, money, whole_seconds};
use crate::controller::jobs::status::late_cause;
use crate::duration::{briefly, roughly};
use crate::planner::Millis;
use crate::policy::{Outlook, Risk};
use crate::store::row::{RUN_KIND, Story};

/// A status follows from these alone.
pub struct Facts<'a> {
    pub run: &'a RunSpec,
    pub record: &'a Record,
    pub counts: [u32; 4],
    pub outlook: Option<Outlook>,
    /// An earlier run foretells so many more pods. There is no number on a first run.
    pub foretold: Option<u32>,
    /// A condition's reason, and why a pod does not start.
    pub trouble: Option<(&'static str, &'a str)>,
    pub ended_at: Option<Millis>,
    /// It has no pod, and none is known to come.
    pub seems_over: bool,
}

impl Facts<'_> {
    fn deadline(&self) -> Millis {
        self.run.deadline.as_millisecond()
    }

    pub fn outcome(&self) -> Option<Outcome> {
        self.ended_at.map(|end| match outline::failed_step(self.run) {
            Some(_) => Outcome::Failed,
            None if self.run.is_withdrawn => Outcome::Cancelled,
            None if end > self.deadline() => Outcome::Late,
            None => Outcome::OnTime,
        })
    }

    /// It has the reason and the message.
    fn ending(&self) -> Option<(&'static str, String)> {
        let [.., succeeded, failed] = self.counts;
        Some(match self.outcome()? {
            Outcome::Failed => {
                let step = outline::failed_step(self.run).unwrap_or_default();
                ("TasksFailed", format!("{failed} of its pods failed, and no later one of {step:?} succeeded."))
            }
            Outcome::Cancelled => ("Cancelled", "Its last pods were deleted, or left to the scheduler.".into()),
            _ => ("Completed", format!("{succeeded} of its pods succeeded, and its tool has made no more.")),
        })
    }

    /// It has whether the deadline will be met, the reason and the message. A run with no plan yet has none.
    pub fn verdict(&self, stoppages: &str, now: Millis) -> Option<(bool, &'static str, String)> {
        if let Some((end, (reason, message))) = self.ended_at.zip(self.ending()) {
            return Some(match end - self.deadline() {
                _ if reason != "Completed" => (false, reason, message),
                late @ 1.. => (false, "FinishedLate", format!("Finished {} after the deadline.", roughly(late))),
                early => (true, "FinishedOnTime", format!("Finished {} before the deadline.", roughly(-early))),
            });
        }
        if let Some((reason, cause)) = self.trouble {
            return Some((false, reason, format!("Its renting is held up. {cause}")));
        }
        let (outlook, is_live) = (self.outlook?, self.counts[0] + self.counts[1] > 0);
        let rest = match self.foretold {
            None => " No earlier run shows what follows the pods that are there, so time is kept in hand.".into(),
            Some(0) => String::new(),
            Some(pods) => format!(" An earlier run suggests that {pods} more pods will follow."),
        };
        Some(match outlook.risk.or((is_live && now > self.deadline()).then_some(Risk::Behind)) {
            None => {
                let plan = if outlook.cost > 0.0 { "with rented VMs" } else { "on own nodes" };
                (true, "OnTrack", format!("The deadline should be met, {plan}.{rest}"))
            }
            Some(Risk::StartsTooLate) => (false, "Behind", format!("Its later steps will have too little time.{rest}")),
            Some(risk) => {
                let catalog = if matches!(risk, Risk::Capacity | Risk::NothingFits) { stoppages } else { "" };
                let explanation = risk.explain(&|time| whole_seconds(time).to_string());
                (false, risk.reason(), format!("{explanation}{rest}{catalog}"))
            }
        })
    }

    /// What is not known yet stays as it is `stored`.
    pub fn status(&self, stored: &JobStatus, record: StoredRecord, stoppages: &str, now: Millis) -> JobStatus {
        let [waiting, active, succeeded, failed] = self.counts;
        let (total, cost, outcome) = (self.counts.iter().sum(), self.record.cost(), self.outcome());
        let verdict = self.verdict(stoppages, now);
        let on_track = verdict.map(|(holds, reason, message)| Condition::new("OnTrack", holds, reason, &message, now));
        let earlier = Condition::find(&stored.conditions, "OnTrack").filter(|_| stored.finish_time.is_none());
        let on_track = on_track.or(earlier.cloned());
        let cause = match &on_track {
            Some(condition) if outcome.is_none() => (!condition.holds()).then(|| {
                stored.late_cause.clone().unwrap_or_else(|| format!("{}: {}", condition.reason, condition.message))
            }),
            _ => stored.late_cause.clone(),
        };
        let ended = self.ending().map(|(reason, message)| {
            Condition::new(if reason == "Completed" { "Complete" } else { "Failed" }, true, reason, &message, now)
        });
        let conditions =
            Vec::from_iter(on_track.into_iter().chain(ended).map(|it| it.following(&stored.conditions, None)));
        let finish_time = self.ended_at.map(whole_seconds);
        let (projected_finish, projected_cost) = match self.outlook {
            _ if finish_time.is_some() => (finish_time, Some(cost)),
            _ if self.seems_over => (outline::last_end(self.run).map(whole_seconds), Some(cost)),
            Some(outlook) => (outlook.finish.map(whole_seconds), Some(money(outlook.cost).max(cost))),
            None => (stored.projected_finish, stored.projected_cost),
        };
        let runtime = self.outlook.map(|outlook| outlook.runtime);
        JobStatus {
            state: conditions.last().map(|condition| condition.reason.clone()),
            progress: Some(format!("{succeeded}/{total}")),
            total,
            waiting,
            active,
            succeeded,
            failed,
            deadline: Some(whole_seconds(self.deadline())),
            projected_finish,
            projected_cost,
            declared_runtime: runtime.and_then(|runtime| runtime.declared).map(briefly),
            expected_runtime: runtime.map(|runtime| briefly(runtime.expected)),
            runtime_basis: runtime.map(|runtime| format!("{:?}", runtime.basis)),
            cost,
            finish_time,
            outcome,
            late_cause: late_cause(outcome, cause),
            conditions,
            record: Some(record),
            ..JobStatus::default()
        }
    }

    /// It gives the figures on which the run's first VM was decided.
    pub fn why_rented(&self, now: Millis) -> String {
        let (pods, left) = (self.counts[0] + self.counts[1], roughly((self.deadline() - now).max(0)));
        let more = self.foretold.map_or("an unknown number".into(), |pods| pods.to_string());
        format!("At {} it had {pods} pods, {more} more to come, and {left} to its deadline.", whole_seconds(now))
    }

    /// `said` is the cause of lateness that its status has given.
    pub fn story(&self, why_rented: Option<&String>, said: Option<&String>) -> Story {
        let ([.., succeeded, failed], tally) = (self.counts, self.record.archive.unwrap_or_default());
        Story {
            kind: RUN_KIND.into(),
            labels: self.run.labels.clone(),
            deadline: Some(whole_seconds(self.deadline())),
            finish: self.ended_at.map(whole_seconds),
            outcome: self.outcome(),
            message: self.ending().map(|(_, message)| message),
            tasks: self.counts.iter().sum(),
            succeeded,
            failed,
            own_core_hours: money(tally.own_core_seconds / 3600.0),
            rented_core_hours: money(tally.rented_core_seconds / 3600.0),
            cost: self.record.cost(),
            rent_at_once: self.record.usage.and_then(|usage| usage.rent_at_once),
            why_rented: why_rented.cloned(),
            why_late: late_cause(self.outcome(), said.cloned()),
            lost_logs: 0,
            lost_results: 0,
        }
    }
}
