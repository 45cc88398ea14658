//! Counts how often each feature, mishap, check and known fault came into play.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Display, Formatter, Result};

use super::known::KNOWN;
use super::oracles::verdict::{CHECKS, Check, Finding};
use super::run::Run;
use super::scenario::ingredient::Ingredient;

/// A rarer fault may miss a whole run by chance.
const SURE_TO_SHOW: u32 = 20;

#[derive(Default)]
pub struct Tally {
    seeds: usize,
    shapes: BTreeMap<&'static str, usize>,
    ingredients: BTreeMap<Ingredient, usize>,
    /// In how many seeds each had something to judge, and in how many it failed.
    checks: BTreeMap<Check, (usize, usize)>,
    /// By position in the list: the seeds that showed it, and the first of those for each check.
    known: BTreeMap<usize, BTreeSet<u64>>,
    examples: BTreeMap<(usize, Check), (u64, String)>,
}

impl Tally {
    pub fn count(&mut self, run: &Run) {
        let (has_jobs, rents) = (run.scenario.jobs.len() > 1, !run.history.vms.is_empty());
        let has_mishap = run.ingredients().iter().any(Ingredient::is_mishap);
        let shapes = [
            ("have several jobs", has_jobs),
            ("rent", rents),
            ("meet a mishap", has_mishap),
            ("have all three", has_jobs && rents && has_mishap),
            ("fail no check", run.verdict.findings().is_empty()),
        ];
        self.seeds += 1;
        shapes.into_iter().for_each(|(shape, holds)| *self.shapes.entry(shape).or_default() += usize::from(holds));
        run.ingredients().iter().for_each(|ingredient| *self.ingredients.entry(ingredient).or_default() += 1);
        for check in run.verdict.applied() {
            let (applied, failed) = self.checks.entry(*check).or_default();
            (*applied, *failed) = (*applied + 1, *failed + usize::from(run.verdict.fails(*check)));
        }
    }

    pub fn count_known(&mut self, seed: u64, known: usize, Finding { check, words }: &Finding) {
        self.known.entry(known).or_default().insert(seed);
        let example = self.examples.entry((known, *check)).or_insert((seed, words.clone()));
        if seed < example.0 {
            *example = (seed, words.clone());
        }
    }

    /// The known faults that showed more often than chance explains.
    pub fn grown(&self) -> Vec<&'static str> {
        let has_grown = |(at, seeds): &(&usize, &BTreeSet<u64>)| {
            let expected = f64::from(KNOWN[**at].rate) * self.seeds as f64 / 10_000.0;
            seeds.len() as f64 > expected + 4.0 * expected.sqrt() + 2.0
        };
        self.known.iter().filter(has_grown).map(|(at, _)| KNOWN[*at].fault).collect()
    }

    /// The ingredients, checks and known faults that never came into play.
    pub fn unused(&self) -> Vec<String> {
        let ingredients = Ingredient::all().filter(|it| !self.ingredients.contains_key(it)).map(|it| format!("{it:?}"));
        let checks = CHECKS.iter().filter(|it| !self.checks.contains_key(it)).map(|it| format!("{it:?}"));
        let known = KNOWN.iter().enumerate().filter(|(at, it)| it.rate >= SURE_TO_SHOW && !self.known.contains_key(at));
        ingredients.chain(checks).chain(known.map(|(_, known)| known.fault.into())).collect()
    }
}

fn columns(out: &mut Formatter, title: &str, cells: impl Iterator<Item = String>) -> Result {
    writeln!(out, "\n{title}")?;
    for row in cells.collect::<Vec<_>>().chunks(4) {
        writeln!(out, "  {}", row.join("    "))?;
    }
    Ok(())
}

impl Display for Tally {
    fn fmt(&self, out: &mut Formatter) -> Result {
        let shapes: Vec<String> = self.shapes.iter().map(|(shape, count)| format!("{count} {shape}")).collect();
        writeln!(out, "Of {} seeds, {}.", self.seeds, shapes.join(", "))?;
        for (title, is_mishap) in [("Seeds with each feature", false), ("Seeds with each mishap", true)] {
            let cell =
                |it: Ingredient| format!("{:17}{:6}", format!("{it:?}"), self.ingredients.get(&it).unwrap_or(&0));
            columns(out, title, Ingredient::all().filter(|it| it.is_mishap() == is_mishap).map(cell))?;
        }
        let cell = |check: &Check| {
            let (applied, failed) = self.checks.get(check).unwrap_or(&(0, 0));
            format!("{:17}{:>10}", format!("{check:?}"), format!("{failed}/{applied}"))
        };
        columns(
            out,
            "Seeds that failed each check, of those in which it had something to judge",
            CHECKS.iter().map(cell),
        )?;
        writeln!(out, "\nSeeds with each known fault")?;
        for (at, known) in KNOWN.iter().enumerate() {
            writeln!(out, "{:6}  {}", self.known.get(&at).map_or(0, BTreeSet::len), known.fault)?;
            for ((_, check), (seed, words)) in self.examples.iter().filter(|((of, _), _)| *of == at) {
                writeln!(out, "          seed {seed}, {check:?}: {words}")?;
            }
        }
        Ok(())
    }
}
