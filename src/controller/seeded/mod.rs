//! The real controller, on a stepped clock, in a world that one seed decides. `hack/seeds` runs it.
//!
//! A seed draws a `scenario`. The `world` runs that and leaves a `history`, which the `oracles` judge.

mod api;
mod conformance;
mod diagnosis;
mod history;
mod json;
mod known;
mod manifests;
mod oracles;
mod run;
mod scenario;
mod scheduler;
mod story;
mod survey;
mod tally;
mod time;
mod world;

use std::str::FromStr;

use run::Run;
use scenario::ingredient::Ingredients;

/// Among so many seeds, every ingredient, check and known fault must come into play.
const ENOUGH_SEEDS: u64 = 10_000;

fn setting<T: FromStr<Err: std::fmt::Display>>(name: &str) -> Option<T> {
    let text = std::env::var(name).ok().filter(|text| !text.is_empty())?;
    Some(text.parse().unwrap_or_else(|error| panic!("{name} is {text:?}: {error}")))
}

/// An unoptimized build has time for only a few.
#[test]
fn seeds_show_no_fault_that_is_not_known() {
    let (first, count) = (setting("BURSTLINE_FIRST_SEED").unwrap_or(0), setting("BURSTLINE_SEEDS").unwrap_or(4));
    let left_out: Ingredients = setting("BURSTLINE_WITHOUT").unwrap_or_default();
    let wanted: Ingredients = setting("BURSTLINE_WITH").unwrap_or_default();
    let survey = survey::survey(first..first + count, left_out, wanted);
    if let Some(path) = setting::<String>("BURSTLINE_DIGESTS") {
        let lines = survey.digests.iter().map(|(seed, digest)| format!("{seed} {digest:016x}\n"));
        std::fs::write(path, lines.collect::<String>()).unwrap();
    }
    println!("\n{}", survey.tally);
    survey.failures.iter().for_each(|(seed, failure)| println!("Seed {seed}, {failure}"));
    assert!(survey.failures.is_empty(), "{} seeds have failed", survey.failures.len());
    if wanted != Ingredients::default() {
        // The rates of the known faults are for seeds that nobody chose.
        return;
    }
    assert_eq!(survey.tally.grown(), [""; 0], "these known faults have become commoner, or hide a new one");
    if count >= ENOUGH_SEEDS && left_out == Ingredients::default() {
        assert_eq!(
            survey.tally.unused(),
            [""; 0],
            "these never came into play; a fault that is mended leaves the list"
        );
    }
}

#[test]
#[ignore = "hack/seeds --replay runs it"]
fn replay() {
    let run = Run::of(setting("BURSTLINE_FIRST_SEED").unwrap_or(0), setting("BURSTLINE_WITHOUT").unwrap_or_default());
    println!("\n{}", story::tell(&run.scenario, &run.history));
    println!("It made {} calls, whose digest is {:016x}.", run.history.calls, run.history.digest);
    run.verdict.findings().iter().for_each(|finding| println!("FAILS {:?}: {}", finding.check, finding.words));
    assert!(run.verdict.findings().is_empty(), "the seed fails");
}
