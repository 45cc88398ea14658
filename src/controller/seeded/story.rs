//! Tells a run in words: what was drawn, and then what happened.

use std::fmt::Write;

use super::history::{History, Outcome, Status, Victim};
use super::scenario::Scenario;
use super::scenario::fleet::Machine;
use super::scenario::ingredient::Ingredient::*;
use super::time::{NEVER, Time, span};

pub fn tell(scenario: &Scenario, history: &History) -> String {
    let mut lines = happenings(scenario, history);
    lines.retain(|(time, _)| *time <= history.end);
    lines.sort_by_key(|(time, _)| *time);
    let mut story = setting(scenario);
    for (time, line) in lines {
        writeln!(story, "{}.{}  {line}", span(time - scenario.dawn), time % 1000 / 100).unwrap();
    }
    story
}

fn size(Machine { cpu, gpus, speed, zone, is_tainted, .. }: &Machine) -> String {
    let taint = if *is_tainted { ", tainted" } else { "" };
    format!("{} CPUs at speed {speed}, {gpus} GPUs, {zone}{taint}", cpu / 1000)
}

fn setting(scenario: &Scenario) -> String {
    let mut lines = vec![format!("The cluster has {}.", scenario.features)];
    lines.extend(scenario.nodes.iter().map(|node| {
        let limits = if node.is_off_limits { ", off limits" } else { "" };
        format!("{}: {}, {}m taken{limits}", node.name, size(&node.machine), node.taken)
    }));
    lines.extend(scenario.vm_types.iter().map(|it| {
        let life = it.lifetime.map(|time| format!(", lives {}", span(time))).unwrap_or_default();
        let terms = format!("{} an hour by {}, boots in {}", it.price, span(it.increment), span(it.boot));
        format!("{}: {}, {terms}, at most {}{life}", it.name, size(&it.machine), it.max_vms)
    }));
    lines.extend(
        scenario.budget.iter().map(|it| format!("budget: {} for {}", it.per_month, it.namespace.unwrap_or("all"))),
    );
    lines.extend(scenario.rent_ceiling.map(|ceiling| format!("ceiling: {ceiling} an hour")));
    lines.extend(scenario.pod_quota.map(|most| format!("quota: {most} pods")));
    lines.join("\n") + "\n\n"
}

fn happenings(scenario: &Scenario, history: &History) -> Vec<(Time, String)> {
    let (mut lines, clock) = (Vec::new(), |time: Time| span(time - scenario.dawn));
    for (job, life) in scenario.jobs.iter().zip(&history.jobs) {
        let declared = job.groups.iter().map(|group| group.declared.map_or("nothing".into(), span));
        let mut words = vec![
            format!("{} tasks of {}m CPU", job.times.len(), job.cpu),
            format!("up to {} each, declaring {}", span(job.longest()), declared.collect::<Vec<_>>().join(" and ")),
        ];
        words.extend((!job.has(NoDeadline)).then(|| format!("due at {}", clock(job.arrives + job.window))));
        words.extend(job.max_cost.map(|cap| format!("maxCost {cap}")));
        words.extend(job.max_parallel.map(|most| format!("{most} at once")));
        words.extend(job.zone.map(|zone| format!("in {zone}")));
        lines.push((
            job.arrives,
            format!("{}/{} arrives: {} [{}]", job.namespace, job.name, words.join(", "), job.features),
        ));
        let stages = life.tool.iter().flat_map(|tool| tool.stages.iter().enumerate());
        lines.extend(stages.map(|(stage, time)| (*time, format!("the tool of {} shows stage {stage}", job.name))));
        let how = if life.is_abandoned { "is given up by its user" } else { "is deleted" };
        lines.extend(life.deleted.map(|time| (time, format!("{} {how}", job.name))));
        let mut told = &Status::default();
        for status in &life.statuses {
            let shift = (status.projected.unwrap_or(0) - told.projected.unwrap_or(0)).abs();
            if status.state != told.state || shift > job.window / 10 {
                let finish = status.projected.map(|time| format!(", finish {}", clock(time))).unwrap_or_default();
                let figures = format!("{} done, cost {:.3}{finish}", status.done, status.cost);
                lines.push((status.at, format!("{} says {}, {figures}: {}", job.name, status.state, status.message)));
                told = status;
            }
        }
    }
    let task_of =
        |pod: usize| format!("{} task {}", scenario.jobs[history.pods[pod].job].name, history.pods[pod].tasks[0]);
    for attempt in &history.attempts {
        let (job, node) = (&scenario.jobs[attempt.job].name, history.pods[attempt.pod].node.as_ref().unwrap());
        let end = match attempt.outcome {
            Outcome::Running => "does not end".into(),
            outcome => format!("{outcome:?} at {}", clock(attempt.until)),
        };
        lines.push((attempt.from, format!("    {job} task {} runs on {node}, {end}", attempt.task)));
    }
    for (at, pod) in history.pods.iter().enumerate() {
        lines.extend(pod.stopped.map(|time| (time, format!("    the controller deletes the pod of {}", task_of(at)))));
        lines.extend(pod.is_let_go.then(|| (pod.created, format!("    {} is left to the scheduler", task_of(at)))));
        let node = pod.node.as_deref().unwrap_or("no node");
        lines.extend(
            pod.started.is_none().then(|| (pod.created, format!("    {} never starts on {node}", task_of(at)))),
        );
    }
    for vm in &history.vms {
        let rented_for = history.records.get(&vm.name).into_iter().flat_map(|record| &record.rented_for);
        let jobs: Vec<&str> = rented_for.map(|job| scenario.jobs[*job].name.as_str()).collect();
        lines.push((vm.launched, format!("  {} is launched for {}", vm.name, jobs.join(" and "))));
        lines.extend(vm.joined.map(|time| (time, format!("  {} joins", vm.name))));
        let bill = scenario.vm_types[vm.vm_type].bill(vm.launched, vm.ended.min(history.end));
        lines.push((vm.ended, format!("  {} ends, and has cost {bill:.3}", vm.name)));
    }
    for (time, vm_type, until) in &history.pauses {
        lines.push((*time, format!("  {} is paused until {}", scenario.vm_types[*vm_type].name, clock(*until))));
    }
    for struck in &history.mishaps {
        let victim = match &struck.victim {
            Victim::All => String::new(),
            Victim::Job(job) => format!(" of {}", scenario.jobs[*job].name),
            Victim::Pod(pod) => format!(" of {}", task_of(*pod)),
            Victim::Node(node) => format!(" of {node}"),
            Victim::VmType(vm_type) => format!(" of {}", scenario.vm_types[*vm_type].name),
        };
        let length = match (&struck.victim, struck.until) {
            (Victim::Job(job), _) if struck.kind == DeadlineMoved => {
                format!(", to {}", clock(history.jobs[*job].deadline))
            }
            (_, NEVER) => ", for good".into(),
            (_, until) if until > struck.from => format!(", until {}", clock(until)),
            _ => String::new(),
        };
        lines.push((struck.from, format!("MISHAP {:?}{victim}{length}", struck.kind)));
    }
    let is_of_a_job = |event: &str| scenario.jobs.iter().any(|job| event.starts_with(&job.name));
    let events = history.events.iter().filter(|(_, event)| !is_of_a_job(event));
    lines.extend(events.map(|(time, event)| (*time, format!("  Event of {event}"))));
    lines.extend(history.halts.iter().map(|(time, halt, words)| (*time, format!("The controller {halt:?}: {words}"))));
    lines
}
