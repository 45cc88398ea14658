//! The store keeps each task's result and log, and each job's bill.

use super::case::Case;
use super::verdict::{Check, Verdict};
use crate::controller::seeded::history::{Attempt, KeptResult, Outcome, Victim};
use crate::controller::seeded::scenario::ingredient::Ingredient::{self, *};
use crate::controller::seeded::scenario::ingredient::STORE_MISHAPS;
use crate::controller::seeded::time::{MINUTE, SECOND, Time};

const KILLS: &[Ingredient] = &[ControllerKilled, ControllerAway, LedgerDamaged];
/// These take a pod or its node away, or cut it off.
const REMOVALS: &[Ingredient] =
    &[NodeBlip, NodeDown, NodeDrained, NodeVanishes, VmLost, RecordDeleted, JobDeleted, JobShrunk];
/// These keep the controller from a log for longer than a VM or a job's end waits.
const DELAYS: &[Ingredient] = &[ApiDown, SlowCalls, LostAnswers];

pub fn judge(case: Case, verdict: &mut Verdict) {
    if case.scenario.has(Store) && case.history.calm_since.is_some() {
        judge_results(case, verdict);
        judge_rows(case, verdict);
    }
}

/// Whether one of these had begun soon after this time, and was not long over.
fn is_near(case: Case, kinds: &[Ingredient], time: Time) -> bool {
    case.history.struck(kinds).any(|struck| struck.from < time + MINUTE && time < struck.until.saturating_add(MINUTE))
}

/// The controller was killed while it held more than the store would take.
fn was_killed_in_an_outage(case: Case) -> bool {
    case.history.struck(KILLS).any(|kill| is_near(case, STORE_MISHAPS, kill.from))
}

fn judge_results(case: Case, verdict: &mut Verdict) {
    let history = case.history;
    let is_of =
        |kept: &KeptResult, attempt: &Attempt| kept.task == attempt.task && kept.pod == history.pods[attempt.pod].name;
    for kept in &history.kept_results {
        let is_true = history.attempts.iter().any(|it| is_of(kept, it) && it.outcome == Outcome::Succeeded);
        verdict.require(Check::ResultsKept, is_true || !kept.has_succeeded, || {
            format!("the store says that task {} succeeded in {}", kept.task, kept.pod)
        });
        let own = format!("task {} in {}\n", kept.task, kept.pod);
        // A pod that is stopped may not have begun, and its log may not be read to the end, which it then says.
        let is_cut_short = |log: &str| {
            ["", &own].contains(&log.trim_end_matches("\n[burstline could not read the rest of this log]\n"))
        };
        let is_own = kept.log.as_ref().is_none_or(|log| *log == own || (is_cut_short(log) && !kept.has_succeeded));
        verdict.require(Check::LogsKept, is_own, || format!("the log of {own:?} is {:?}", kept.log));
    }
    for (at, job, life) in case.jobs() {
        for task in life.statuses.last().iter().flat_map(|status| &status.succeeded) {
            let successes = Vec::from_iter(
                history.attempts_of(at).filter(|it| it.task == *task && it.outcome == Outcome::Succeeded),
            );
            let kept = Vec::from_iter(
                history
                    .kept_results
                    .iter()
                    .filter(|kept| kept.has_succeeded && successes.iter().any(|it| is_of(kept, it))),
            );
            let Some(last) = successes.last() else { continue };
            let pod = &history.pods[last.pod];
            let ended = pod.reported.unwrap_or(last.until);
            // A pod that has ended waits for a controller that is away, and is lost with whatever goes meanwhile.
            let outages = history.struck(KILLS).filter(|kill| kill.from < ended + 5 * SECOND && ended < kill.until);
            let seen = outages.map(|kill| kill.until).fold(ended, Time::max);
            let is_removed = pod.disrupted.is_some()
                || history
                    .struck(REMOVALS)
                    .any(|it| it.from < seen + MINUTE && ended < it.until.saturating_add(MINUTE));
            let is_hindered = is_removed || is_near(case, DELAYS, ended) || is_near(case, DELAYS, seen);
            let is_excused = was_killed_in_an_outage(case) || (is_hindered && is_near(case, KILLS, ended));
            verdict.require(Check::ResultsKept, !kept.is_empty() || is_excused, || {
                format!("the store lacks task {task} of {}, which ended at {}", job.name, case.clock(ended))
            });
            let has_log = kept.is_empty() || kept.iter().any(|kept| kept.log.is_some());
            verdict.require(Check::LogsKept, has_log || is_hindered, || {
                format!("the store lacks the log of task {task} of {}, which ended at {}", job.name, case.clock(ended))
            });
        }
    }
}

fn judge_rows(case: Case, verdict: &mut Verdict) {
    for (at, job, life) in case.jobs().filter(|(.., life)| !life.statuses.is_empty() && !was_killed_in_an_outage(case))
    {
        let rows = Vec::from_iter(case.history.kept_rows.iter().filter(|row| row.job == job.name));
        // A kill leaves a second copy of a row, but a run that goes on after its end leaves a second part.
        let mut rents = Vec::from_iter(rows.iter().map(|row| row.rent));
        rents.sort_by(f64::total_cmp);
        let fullest = rents.last().copied().unwrap_or(0.0);
        let is_charged = |rent: f64| (rent - case.charged(at)).abs() < 1e-6;
        let adds_up = is_charged(fullest) || (job.has(Workflow) && is_charged(rents.iter().sum()));
        let is_deleted = life.is_abandoned || case.has_struck(&[JobDeleted], &Victim::Job(at));
        let outcomes: &[&str] = match life.ending().map(|ending| &*ending.state) {
            Some("Completed") => &["OnTime", "Late", "Completed"],
            Some("Cancelled") => &["Cancelled"],
            Some(_) => &["Failed"],
            // Its end may have reached the store, and not its status.
            None if is_deleted => &["Deleted", "OnTime", "Late", "Completed", "Failed", "Cancelled"],
            None => &["Deleted"],
        };
        let is_whole = rows.iter().all(|row| row.is_closed) && rows.iter().any(|row| outcomes.contains(&&*row.outcome));
        verdict.require(Check::RowsAddUp, is_whole && adds_up, || {
            let rows = Vec::from_iter(rows.iter().map(|row| (&row.outcome, row.is_closed, row.rent)));
            format!("{} was charged {:.5}, and its rows are {rows:?}", job.name, case.charged(at))
        });
    }
}
