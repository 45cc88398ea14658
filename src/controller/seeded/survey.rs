//! Runs many seeds, on all cores.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use super::diagnosis::{Diagnosis, diagnose};
use super::known::KNOWN;
use super::run::Run;
use super::scenario::Scenario;
use super::scenario::ingredient::Ingredients;
use super::tally::Tally;

/// Shrinking takes many runs, so only the first failures get it.
const MOST_SHRUNK: usize = 20;
/// One seed in so many is run twice, to show that it repeats.
const REPEAT_EVERY: u64 = 50;

#[derive(Default)]
pub struct Survey {
    pub tally: Tally,
    /// These two are by seed.
    pub digests: BTreeMap<u64, u64>,
    pub failures: BTreeMap<u64, String>,
}

/// Runs only the seeds that draw all that is `wanted`.
pub fn survey(seeds: Range<u64>, left_out: Ingredients, wanted: Ingredients) -> Survey {
    let seeds = seeds.filter(|seed| {
        let scenario = Scenario::draw(*seed, left_out);
        let drawn = scenario.all_features().with(scenario.mishaps.iter().map(|mishap| mishap.kind));
        wanted.iter().all(|ingredient| drawn.has(ingredient))
    });
    let (seeds, survey) = (Mutex::new(seeds), Mutex::new(Survey::default()));
    let next = || seeds.lock().unwrap().next();
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(seed) = next() {
                    if std::panic::catch_unwind(|| examine(seed, left_out, &survey)).is_err() {
                        survey.lock().unwrap().failures.insert(seed, "the world itself panicked".into());
                    }
                }
            });
        }
    });
    survey.into_inner().unwrap()
}

fn examine(seed: u64, left_out: Ingredients, survey: &Mutex<Survey>) {
    let (run, lock) = (Run::of(seed, left_out), || survey.lock().unwrap());
    lock().tally.count(&run);
    lock().digests.insert(seed, run.history.digest);
    if seed.is_multiple_of(REPEAT_EVERY) && Run::of(seed, left_out).history.digest != run.history.digest {
        lock().failures.insert(seed, "a second run had other effects".into());
    }
    let Diagnosis { known, unknown } = diagnose(run, KNOWN);
    known.iter().for_each(|(known, finding)| lock().tally.count_known(seed, *known, finding));
    if let Some((run, finding)) = unknown {
        let may_shrink = lock().failures.len() < MOST_SHRUNK;
        let run = if may_shrink { run.shrunk(finding.check) } else { run };
        let words = &run.verdict.findings().iter().find(|found| found.check == finding.check).unwrap().words;
        let failure =
            format!("{:?}: {words}\n    with {}\n    {}", finding.check, run.ingredients(), run.replay_command());
        lock().failures.insert(seed, failure);
    }
}
