//! Which of a scenario's jobs come after which, and which give way.

use std::collections::{HashMap, HashSet};

use anyhow::bail;

use crate::api::job::Checked;
use crate::cli::output::note;
use crate::policy::time_to_stop;
use crate::simulator::Scenario;

/// `jobs` are the scenario's first, with their namespaces and names. All jobs of the `preemptible` namespaces give way.
pub fn add(
    jobs: &[(&str, &str, &Checked)],
    preemptible: &HashSet<String>,
    scenario: &mut Scenario,
) -> anyhow::Result<()> {
    let positions: HashMap<(&str, &str), usize> =
        jobs.iter().map(|(namespace, name, _)| (*namespace, *name)).zip(0..).collect();
    for (at, (namespace, name, checked)) in jobs.iter().enumerate() {
        for other in &checked.relations.after {
            match positions.get(&(namespace, other)) {
                Some(position) => scenario.after.entry(at).or_default().push(*position),
                None => note(&format!(
                    "{name} comes after {other}, which is not among these jobs and is taken to have succeeded"
                )),
            }
        }
    }
    let stops_within = |first: usize| {
        let checked = jobs.get(first).map(|(.., checked)| checked);
        let is_offered = checked.is_some_and(|checked| checked.relations.is_preemptible)
            || preemptible.contains(&*scenario.bags[first].workload.namespace);
        is_offered.then(|| (first, checked.map_or(time_to_stop(None), |checked| checked.time_to_stop())))
    };
    scenario.preemptible = scenario.jobs().filter_map(stops_within).collect();
    match in_a_circle(scenario) {
        Some(job) => bail!("the job {:?} comes after itself, by way of the jobs that it comes after", jobs[job].1),
        None => Ok(()),
    }
}

fn in_a_circle(Scenario { after, .. }: &Scenario) -> Option<usize> {
    // Each job that has been reached, and whether it is on the present path.
    let mut seen: HashMap<usize, bool> = HashMap::new();
    for first in after.keys() {
        let mut path = vec![(*first, 0)];
        while let Some((job, next)) = path.pop() {
            let earlier = after.get(&job).and_then(|earlier| earlier.get(next));
            seen.insert(job, earlier.is_some());
            path.extend(earlier.map(|_| (job, next + 1)));
            match earlier.map(|other| (*other, seen.get(other))) {
                Some((other, Some(true))) => return Some(other),
                Some((other, None)) => path.push((other, 0)),
                _ => {}
            }
        }
    }
    None
}
