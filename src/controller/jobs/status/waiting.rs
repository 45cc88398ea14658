//! Why a job's tasks wait, and until when.

use super::{Facts, ForRent};
use crate::api::job::WaitingFor;
use crate::api::whole_seconds;
use crate::planner::Millis;
use crate::policy::{Outlook, Placement, Risk, Wait, WaitCause};

fn planned(facts: &Facts, outlook: &Outlook, wait: Wait, for_rent: &ForRent) -> WaitingFor {
    let (reason, mut message): (_, String) = match wait.cause {
        WaitCause::OwnTasks => ("OwnTasks", "Its tasks wait for its own earlier ones.".into()),
        WaitCause::Job(id) => {
            let name = for_rent
                .jobs_ahead
                .get(&id)
                .map_or("another job of its namespace".into(), |it| format!("the job {it}"));
            ("OtherWork", format!("Its tasks wait behind {name}."))
        }
        WaitCause::OtherNamespace => ("OtherWork", "Its tasks wait behind the work of another namespace.".into()),
        WaitCause::Predecessors => ("Predecessors", facts.turn.sentence().trim_start().into()),
        WaitCause::Limit => {
            let limits = Placement { limits: facts.placement.limits.clone(), ..Placement::default() };
            (
                "Limit",
                format!("No more of its tasks may run at once.{}", Risk::Limited { by_quota: false }.rules(&limits)),
            )
        }
        WaitCause::Host => ("Host", "Its tasks wait for a VM to boot, or for a node to answer.".into()),
        WaitCause::LaterRent => ("LaterRent", "Its tasks wait for a VM that is not due to be rented yet.".into()),
    };
    if outlook.is_over_share {
        message += " Its namespace is over its share of the own nodes.";
    }
    let on_purpose = wait.spares_rent && outlook.risk.is_none();
    if on_purpose {
        message += " That is on purpose: the deadline allows it, so nothing is rented to start them sooner.";
    }
    // Tasks that fill gaps start sooner than they are planned to.
    let latest = outlook.finish.map_or(Millis::MAX, |finish| finish - outlook.runtime.expected);
    let [next_start, last_start] = <[_; 2]>::from(wait.starts).map(|time| whole_seconds(time.min(latest)));
    WaitingFor { reason: reason.into(), message, on_purpose, next_start, last_start }
}

fn backing_off(Facts { tasks, .. }: &Facts, now: Millis) -> Option<WaitingFor> {
    let retries =
        tasks.record().retries.values().map(|retry| retry.not_before.as_millisecond().max(tasks.held_until()));
    let due = retries.filter(|time| *time > now);
    Some(WaitingFor {
        reason: "BackOff".into(),
        message: "Its tasks pause before another try.".into(),
        on_purpose: false,
        next_start: whole_seconds(due.clone().min()?),
        last_start: whole_seconds(due.max()?),
    })
}

/// A job that may start no pod has its cause in `OnTrack`, and no time. Until there is a plan, what is `stored` stays.
pub fn of(
    facts: &Facts,
    waiting: u32,
    stored: &Option<WaitingFor>,
    for_rent: &ForRent,
    now: Millis,
) -> Option<WaitingFor> {
    if waiting == 0
        || facts.tasks.are_stopped(facts.job)
        || facts.gate.most_pods().is_some()
        || facts.turn.obstacle().is_some()
    {
        return None;
    }
    let Some(outlook) = &facts.outlook else { return stored.clone() };
    let holds = |wait: &Wait| (wait.cause == WaitCause::Predecessors) != facts.turn.has_come();
    // The policy does not hear of a task that pauses, so its last word may be about tasks that have started since.
    let pausing = facts.tasks.record().retries.values().filter(|retry| retry.not_before.as_millisecond() > now);
    let all_pause = now < facts.tasks.held_until() || pausing.count() >= waiting as usize;
    let wait = outlook.wait.filter(holds).filter(|_| !all_pause);
    wait.map(|wait| planned(facts, outlook, wait, for_rent)).or_else(|| backing_off(facts, now))
}
