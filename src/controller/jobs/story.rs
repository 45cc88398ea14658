//! What a job's row says of it.

use super::outbox::Outbox;
use super::status::{Facts, outcome_of};
use crate::api::{money, whole_seconds};
use crate::duration::{briefly, roughly};
use crate::planner::{HOUR, Millis};
use crate::store::row::Story;

/// It gives the figures on which the job's first VM was decided.
pub fn why_rented(facts: &Facts, now: Millis) -> String {
    let ([waiting, active, ..], left) = (facts.pods.count_tasks(facts.tasks), facts.job.deadline() - now);
    let (tasks, per_pod) = (waiting + active, facts.batches.map_or(1.0, |batches| batches.mean_size()));
    let on_own = facts.pods.live().filter(|(_, pod)| !pod.is_on_vm()).count();
    let each = facts.outlook.map(|outlook| outlook.runtime.per_task(per_pod).expected);
    let of_about = each.map(|each| format!(", of about {} each", briefly(each))).unwrap_or_default();
    let due = if left > 0 { format!("{} to its deadline", roughly(left)) } else { "was past its deadline".into() };
    let at_once =
        each.filter(|_| left > 0).map(|each| (f64::from(tasks) * each as f64 / left as f64).ceil().min(tasks.into()));
    let need = at_once.map(|at_once| format!(" That takes at least {at_once} at once.")).unwrap_or_default();
    let is_over_share = facts.outlook.is_some_and(|outlook| outlook.is_over_share);
    let share = if is_over_share { " Its namespace was over its share of them." } else { "" };
    format!(
        "At {} it had {tasks} tasks left{of_about}, and {due}.{need} Own nodes were running {on_own}.{share}",
        whole_seconds(now)
    )
}

/// `late_cause` is what its status has said.
pub fn of(facts: &Facts, outbox: &Outbox, late_cause: Option<&String>, now: Millis) -> Story {
    let Facts { job, tasks, pods, .. } = facts;
    let ([_, _, succeeded, failed], tally) = (pods.count_tasks(tasks), tasks.record().archive.unwrap_or_default());
    let hours = |is_rented: bool, ended: f64| {
        let running =
            pods.live().filter(|(_, pod)| pod.is_on_vm() == is_rented).filter_map(|(_, pod)| pod.running_since());
        let running = running.map(|since| (now - since).max(0)).sum::<Millis>() as f64 * facts.cores();
        money((ended * 1000.0 + running) / HOUR as f64)
    };
    let outcome = outcome_of(facts);
    Story {
        kind: job.reference().kind.clone().unwrap_or_default(),
        labels: outbox.labels().clone(),
        deadline: job.spec().has_deadline().then(|| whole_seconds(job.deadline())),
        finish: tasks.ending().map(|ending| whole_seconds(ending.at)),
        outcome,
        message: tasks.ending().map(|ending| ending.message.clone()),
        tasks: tasks.list().total(),
        succeeded,
        failed,
        own_core_hours: hours(false, tally.own_core_seconds),
        rented_core_hours: hours(true, tally.rented_core_seconds),
        cost: tasks.record().cost(),
        rent_at_once: tasks.record().usage.and_then(|usage| usage.rent_at_once),
        why_rented: outbox.why_rented().cloned(),
        why_late: super::status::late_cause(outcome, late_cause.cloned()),
        lost_logs: tally.lost_logs,
        lost_results: tally.lost_results,
    }
}
