//! What a comparison takes for granted, for a reader who did not run it.

use crate::cli::output::price;
use crate::duration::roughly;
use crate::simulator::{Faults, Scenario};
use crate::trace::Deadlines;

const MOST_TYPES: usize = 8;
const ALWAYS: [&str; 5] = [
    "Rent is VM time at the prices above, in their currency. Own nodes, disks and traffic cost nothing here.",
    "Jobs arrive when they did, and tasks take as long as they did, scaled by a machine's speed. Tasks are taken to be \
     independent, and able to run on a rented VM.",
    "On own nodes only, tasks start in order of arrival, and a later one goes first where it alone fits.",
    "The autoscaler is a model, not a measurement. It was tried with each VM type, releasing VMs when empty and after \
     ten idle minutes. Of the runs with the fewest late jobs, the cheapest is shown. It ignores caps on cost.",
    "A task's wait runs from its job's submission to its own start. Burstline lets tasks wait on purpose.",
];

fn fleet(scenario: &Scenario) -> [String; 2] {
    let cores = scenario.cluster.hosts.values().fold(0.0, |sum, host| sum + host.capacity.cores());
    let types = scenario.type_names.iter().zip(&scenario.cluster.offers).take(MOST_TYPES).map(|(name, offer)| {
        let terms = &offer.terms;
        let (cores, hourly, most) = (terms.capacity.cores(), price(terms.billing.price_per_hour), terms.available);
        let (step, boot) = (roughly(terms.billing.increment), roughly(terms.boot));
        format!(
            "{name} ({cores} cores for {hourly} an hour, billed in steps of {step}, ready in {boot}, at most {most})"
        )
    });
    let types = match (Vec::from_iter(types).join("; "), scenario.type_names.len().saturating_sub(MOST_TYPES)) {
        (named, _) if named.is_empty() => "No VM type was given, so nothing can be rented.".into(),
        (named, 0) => format!("For rent, and always to be had: {named}."),
        (named, more) => format!("For rent, and always to be had: {named}; and {more} more."),
    };
    let nodes = scenario.node_names.len();
    [format!("The first case has {nodes} own nodes, with {cores} cores for these jobs in all."), types]
}

/// `notes` are those of the trace's reader.
pub fn of(scenario: &Scenario, deadlines: Option<Deadlines>, faults: Faults, notes: &[String]) -> Vec<String> {
    let (jobs, tasks) = (scenario.job_names.len(), scenario.bags.iter().map(|bag| bag.task_count()).sum::<u32>());
    let period = roughly(scenario.bags.iter().map(|bag| bag.submit).max().unwrap_or(0));
    let due = match deadlines {
        None => "Each job has the deadline that was given for it.".into(),
        Some(Deadlines { least, .. }) => format!(
            "The history has no deadlines. A job is taken to be due after the factor times its run time with no wait \
             for cores{}.",
            if least > 0 { format!(", and never in less than {}", roughly(least)) } else { String::new() }
        ),
    };
    let groups = || scenario.bags.iter().flat_map(|bag| &bag.tasks);
    let knowledge = match groups().all(|tasks| tasks.estimate == Some(tasks.runtime)) {
        true => "Burstline is told each task's true run time in advance, which favours it.",
        false => "Burstline is told only the time limits or estimates that jobs had, and learns as tasks end.",
    };
    let has_faults = faults.node_loss_every.or(faults.interruption_every).is_some() || faults.launch_failure_rate > 0.0;
    let mishaps = match has_faults {
        true => "Machines or launches fail at random, at the rates that were asked for.",
        false => "No machine fails, and no spot VM is taken back.",
    };
    let work = format!("There are {jobs} jobs with {tasks} tasks, submitted over {period}.");
    let fixed = ALWAYS.into_iter().chain([knowledge, mishaps]).map(String::from);
    let of_reader = notes.iter().map(|note| format!("Of the history's file: {note}."));
    [work, due].into_iter().chain(fleet(scenario)).chain(fixed).chain(of_reader).collect()
}
