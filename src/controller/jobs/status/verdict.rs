//! Whether a job will meet its deadline, and if not, why.

use super::{Facts, ForRent};
use crate::api::annotations::DEADLINE;
use crate::api::whole_seconds;
use crate::controller::jobs::gate::{REFUSED, Stall};
use crate::controller::pod::{AWAITS_VOLUME, GATED, UNSCHEDULABLE};
use crate::duration::roughly;
use crate::planner::Millis;
use crate::policy::{Basis, Risk};

pub const FINISH: &str = " It should finish at ";

/// It has whether the deadline will be met, the reason and the message.
type Verdict = (bool, String, String);

/// A job that has no plan yet has no verdict.
pub fn of(facts: &Facts, for_rent: &ForRent, now: Millis) -> Option<Verdict> {
    let Facts { job, tasks, gate, turn, demand, placement, outlook, .. } = facts;
    let at_risk = |reason: &str, message: String| Some((false, reason.to_owned(), message));
    if let Some(ending) = tasks.ending() {
        return match ending.at - job.deadline() {
            _ if !ending.is_complete => at_risk(&ending.reason, ending.message.clone()),
            _ if !job.spec().has_deadline() => Some((true, "Finished".into(), "It had no deadline.".into())),
            late if late > 0 => at_risk("FinishedLate", format!("Finished {} after the deadline.", roughly(late))),
            early => {
                Some((true, "FinishedOnTime".into(), format!("Finished {} before the deadline.", roughly(-early))))
            }
        };
    }
    if let Some(complaint) = job.kind().complaint() {
        let until = if job.kind().is_refused() { "it does not begin" } else { "it rents nothing" };
        return at_risk("InvalidSpec", format!("Until this is mended, {until}: {complaint}."));
    }
    if job.is_held() {
        let how = if job.spec().suspend { "is suspended" } else { "has a parallelism of 0" };
        return at_risk("Suspended", format!("The job {how}, and its deadline does not move."));
    }
    if let Some((reason, message)) = turn.complaint() {
        return at_risk(reason, message);
    }
    if let Some(outage) = gate.outage() {
        return at_risk(REFUSED, outage.message.clone());
    }
    if let Some(blocker) = gate.unresolved_blocker() {
        return at_risk(blocker.reason, blocker.message.clone());
    }
    if gate.proof().only_fails() {
        let message = "Its tasks keep failing and none has succeeded, so it is not worth more VMs. See its failed pods' logs; any edit of the job gives it another try.";
        return at_risk("TasksFailing", message.into());
    }
    if let Some((group, message)) = gate.refusals().first() {
        return at_risk(
            REFUSED,
            format!("The pods of spec.tasks[{group}] are refused, and other groups go on: {message}"),
        );
    }
    let outlook = (*outlook)?;
    // Pods that are slow to start are news if that holds up VMs, if someone else has to act, or if it lasts.
    let needs_more = outlook.risk.is_some() || outlook.cost > tasks.record().cost();
    let is_news = |stall: &&Stall| needs_more || stall.is_long || [GATED, AWAITS_VOLUME].contains(&stall.reason);
    if let Some(stall) = gate.proof().waits_for().filter(is_news) {
        return at_risk(stall.reason, stall.message.clone());
    }
    let kept_off = gate.exclusions();
    if outlook.risk == Some(Risk::NothingFits) && (kept_off.own_nodes || !kept_off.nodes.is_empty()) {
        let message = "The nodes that fit its tasks have lately had no room for them, or have not run them well. It will try them again.";
        return at_risk(UNSCHEDULABLE, message.into());
    }
    let waits = turn.sentence();
    if !job.spec().has_deadline()
        && matches!(
            outlook.risk,
            None | Some(Risk::Budget { .. } | Risk::Unproven { .. } | Risk::NoType { is_hopeless: false, .. })
        )
    {
        return match outlook.finish {
            Some(_) => Some((true, "OnTrack".into(), format!("It has no deadline, so it keeps to own nodes.{waits}"))),
            None => at_risk("NothingFits", format!("No own node can run it, and it needs {DEADLINE} to rent.")),
        };
    }
    let finish = outlook.finish.map(|finish| format!("{FINISH}{}.", whole_seconds(finish))).unwrap_or_default();
    let share = if outlook.is_over_share { " Its namespace is over its share of the own nodes." } else { "" };
    let may_rent = job.spec().max_cost != Some(0.0);
    let types = if may_rent { for_rent.sizes.ruled_out(demand, placement) } else { String::new() };
    let Some(risk) = outlook.risk.or((now > job.deadline()).then_some(Risk::Behind)) else {
        let guess = match outlook.runtime.basis {
            Basis::Guess => " That is a guess: no run time is declared, and none has been measured yet.",
            _ => "",
        };
        let plan = if outlook.cost > 0.0 { "with rented VMs" } else { "on own nodes" };
        return Some((
            true,
            "OnTrack".into(),
            format!("The deadline should be met, {plan}.{waits}{share}{guess}{types}"),
        ));
    };
    let explanation = risk.explain(&|time| whole_seconds(time).to_string());
    let catalog = if matches!(risk, Risk::Capacity | Risk::NothingFits) { for_rent.stoppages.as_str() } else { "" };
    let is_ruled_out = risk == Risk::NothingFits && !placement.obstacles.is_empty();
    let (reason, rules) = (if is_ruled_out { UNSCHEDULABLE } else { risk.reason() }, risk.rules(placement));
    at_risk(reason, format!("{explanation}{waits}{rules}{share}{finish}{types}{catalog}"))
}
