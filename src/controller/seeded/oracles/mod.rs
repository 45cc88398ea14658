//! Judges a run by its scenario and its history. Nothing here uses the controller's code.

mod archive;
mod case;
mod honesty;
mod money;
mod on_time;
mod runs;
mod simple_policy;
mod tasks;
#[cfg(test)]
mod tests;
pub mod verdict;
mod vms;
mod waste;

use super::history::{Halt, History};
use super::scenario::{NEW_MONTH, Scenario};
use super::time::{MINUTE, SECOND};
use case::Case;
use verdict::{Check, Verdict};

pub fn judge(scenario: &Scenario, history: &History) -> Verdict {
    let (case, mut verdict) = (Case { scenario, history }, Verdict::default());
    for (check, is_exit) in [(Check::NoCrash, false), (Check::StaysUp, true)] {
        let halt = history.halts.iter().find(|(_, halt, _)| (*halt == Halt::Exited) == is_exit);
        verdict.require(check, halt.is_none(), || {
            let (time, halt, words) = halt.unwrap();
            format!("the controller {} at {}: {words}", format!("{halt:?}").to_lowercase(), case.clock(*time))
        });
    }
    // A crash cuts the run short.
    if verdict.fails(Check::NoCrash) {
        return verdict;
    }
    for judge in [
        judge_quiet,
        tasks::judge,
        vms::judge,
        money::judge,
        on_time::judge,
        waste::judge,
        honesty::judge,
        archive::judge,
        runs::judge,
    ] {
        judge(case, &mut verdict);
    }
    verdict
}

fn judge_quiet(case: Case, verdict: &mut Verdict) {
    let (Some(calm), (time, call)) = (case.history.calm_since, &case.history.last_write) else { return };
    // The end of a type's pause is news, and so is a new month.
    let news = case.history.pauses.iter().map(|(.., until)| *until).chain([NEW_MONTH]);
    let is_due = news.into_iter().any(|news| (news - SECOND..news + MINUTE).contains(time));
    verdict.require(Check::Quiet, *time < calm + 2 * MINUTE || is_due, || {
        format!("it had nothing to do from {}, and sent {call} at {}", case.clock(calm), case.clock(*time))
    });
}
