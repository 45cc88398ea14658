//! What a task does when it runs. Nothing that the controller believes has a say in it.

use super::agenda::Event;
use super::context::{Context, take_waiting};
use crate::controller::seeded::history::{Attempt, Outcome, Struck, Victim};
use crate::controller::seeded::manifests::BROKEN;
use crate::controller::seeded::scenario::ingredient::Ingredient::*;
use crate::controller::seeded::scenario::jobs::MEMORY;
use crate::controller::seeded::scenario::mishaps::Mishap;
use crate::controller::seeded::time::{NEVER, Time};

#[derive(Clone, Copy)]
pub struct Fate {
    pub attempt: usize,
    pub ends: Time,
    pub outcome: Outcome,
    pub exit_code: i32,
}

/// Begins the task in the pod, whose container may use this many MiB.
pub fn begin(task: u32, pod: usize, memory: i64, cx: &mut Context) -> Fate {
    let (job_at, now) = (cx.history.pods[pod].job, cx.now);
    let (job, node) = (&cx.scenario.jobs[job_at], Victim::Node(cx.history.pods[pod].node.clone().unwrap()));
    let (dice, is_odd, time) = (job.dice.of("task").nth(task.into()), task == job.odd_task, time_of(task, pod, cx));
    let failures = cx.history.attempts_of(job_at).filter(|it| it.task == task && it.outcome == Outcome::Failed).count();
    let is_hungry = job.has(MemoryHogs) && dice.of("hog").chance(0.3) && memory < 2 * MEMORY;
    let part = (time as f64 * dice.nth(failures as u64).between(0.05..1.0)) as Time;
    let (takes, outcome, exit_code) = if cx.history.suffers(&node, &[BadNode, BadVm], now) {
        (100, Outcome::FailedByNode, 1)
    } else if job.has(AllTasksFail) {
        (500, Outcome::Failed, 1)
    } else if job.has(BrokenTask) && is_odd {
        (part, Outcome::Failed, BROKEN)
    } else if is_hungry || (job.has(EndlessMemory) && is_odd) {
        (part, Outcome::OutOfMemory, 137)
    } else if job.has(FlakyTasks) && failures < dice.of("flaky").pick(&[0, 0, 0, 0, 0, 0, 1, 2]) {
        (part, Outcome::Failed, 1)
    } else {
        (time, Outcome::Succeeded, 0)
    };
    // Most tasks run on own nodes, so half of the hangs wait for one on a VM.
    let is_on_vm = cx.history.pods[pod].vm.is_some();
    let strikes = |it: &Mishap| it.kind == TaskHangs && (is_on_vm || it.dice.of("anywhere").chance(0.5));
    let hang = take_waiting(&mut cx.waiting, |it| outcome == Outcome::Succeeded && strikes(it));
    if let Some(hang) = hang {
        cx.agenda.add(now + hang.lasts, Event::Relent(cx.history.mishaps.len()));
        cx.history.mishaps.push(Struck {
            kind: TaskHangs,
            from: now,
            until: now + hang.lasts,
            victim: Victim::Pod(pod),
        });
    }
    let (attempt, hangs) = (cx.history.attempts.len(), hang.is_some());
    cx.history.attempts.push(Attempt {
        job: job_at,
        task,
        pod,
        from: now,
        until: NEVER,
        outcome: Outcome::Running,
        hangs,
    });
    match hangs {
        true if job.has(TaskTimeout) => {
            Fate { attempt, ends: now + job.timeout(), outcome: Outcome::TimedOut, exit_code: 143 }
        }
        true => Fate { attempt, ends: NEVER, outcome, exit_code },
        false => Fate { attempt, ends: now + takes, outcome, exit_code },
    }
}

fn time_of(task: u32, pod: usize, cx: &Context) -> Time {
    let pod = &cx.history.pods[pod];
    let (job, victim) = (&cx.scenario.jobs[pod.job], Victim::Job(pod.job));
    let machine = match pod.vm {
        Some(vm) => &cx.scenario.vm_types[cx.history.vms[vm].vm_type].machine,
        None => &cx.scenario.nodes.iter().find(|node| Some(&node.name) == pod.node.as_ref()).unwrap().machine,
    };
    let factors = [
        (job.has(Straggler) && task == job.odd_task, 3.0),
        (cx.history.suffers(&victim, &[TasksSlowDown], cx.now), 2.0),
        (cx.history.suffers(&victim, &[TasksSpeedUp], cx.now), 0.5),
    ];
    let factor: f64 = factors.iter().filter(|(applies, _)| *applies).map(|(_, factor)| factor).product();
    (job.times[task as usize] as f64 * factor / machine.speed) as Time
}
