//! Tells known faults from new ones.
//!
//! A failure is put down to a known cause only if it goes away when the seed is run again without that cause. That run
//! is judged in turn, so a known fault cannot cover for another in the same seed.

use super::known::Known;
use super::oracles::verdict::Finding;
use super::run::Run;

pub struct Diagnosis {
    /// By their positions in the list.
    pub known: Vec<(usize, Finding)>,
    /// With the run that shows it.
    pub unknown: Option<(Run, Finding)>,
}

pub fn diagnose(mut run: Run, list: &[Known]) -> Diagnosis {
    let mut known = Vec::new();
    while let Some(rerun) = without_a_cause(&run, list, &mut known) {
        run = rerun;
    }
    for finding in run.verdict.findings().to_vec() {
        match list.iter().position(|it| it.causes.is_empty() && it.checks.contains(&finding.check)) {
            Some(at) => known.push((at, finding)),
            None => return Diagnosis { known, unknown: Some((run, finding)) },
        }
    }
    Diagnosis { known, unknown: None }
}

/// Runs the seed again without a known cause of one of its findings, if it has such a cause.
fn without_a_cause(run: &Run, list: &[Known], known: &mut Vec<(usize, Finding)>) -> Option<Run> {
    let (ingredients, mut first) = (run.ingredients(), None);
    for finding in run.verdict.findings() {
        let is_suspect =
            |(_, it): &(usize, &Known)| it.checks.contains(&finding.check) && ingredients.has_any(it.causes);
        for (at, suspect) in list.iter().enumerate().filter(is_suspect) {
            let rerun = run.without(suspect.causes.iter().copied().collect());
            if !rerun.verdict.fails(finding.check) {
                known.push((at, finding.clone()));
                return Some(rerun);
            }
            first.get_or_insert(rerun);
        }
    }
    // Several causes may each be enough, so the search goes on without the first.
    first
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::controller::seeded::oracles::verdict::Check::{self, NoLeak, Quiet};
    use crate::controller::seeded::scenario::ingredient::Ingredient::{self, FirstJob, SecondJob};

    /// What is known and what is not, of a run with only its first job that is said to have failed `Quiet`.
    fn diagnosed(causes: &'static [Ingredient], checks: &'static [Check]) -> (usize, bool) {
        let mut run = Run::of(1, Ingredient::all().filter(|it| *it != FirstJob).collect());
        run.verdict.require(Quiet, false, String::new);
        let diagnosis = diagnose(run, &[Known { fault: "", causes, checks, rate: 0 }]);
        (diagnosis.known.len(), diagnosis.unknown.is_some())
    }

    #[test]
    fn a_failure_is_known_only_with_its_check_and_its_cause() {
        assert_eq!(diagnosed(&[FirstJob], &[Quiet]), (1, false));
        assert_eq!(diagnosed(&[SecondJob], &[Quiet]), (0, true));
        assert_eq!(diagnosed(&[FirstJob], &[NoLeak]), (0, true));
    }
}
