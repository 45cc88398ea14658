//! A sound run, written by hand, passes. Each check fails once that run is spoiled in the way that it looks for.

use super::judge;
use super::verdict::CHECKS;
use super::verdict::Check::{self, *};
use crate::controller::seeded::history::*;
use crate::controller::seeded::scenario::Scenario;
use crate::controller::seeded::scenario::fleet::{Machine, OwnNode, VmType};
use crate::controller::seeded::scenario::ingredient::Ingredient::{self, *};
use crate::controller::seeded::scenario::ingredient::Ingredients;
use crate::controller::seeded::scenario::jobs::{Group, Job};
use crate::controller::seeded::time::{HOUR, MINUTE, NEVER, SECOND};

type Spoil = fn(&mut Scenario, &mut History);

/// Eight tasks of a minute are due in five. There is one own core, and a VM has four and costs 0.01 a minute.
fn scenario() -> Scenario {
    let mut scenario = Scenario::draw(0, Ingredient::all().filter(|it| *it != FirstJob).collect());
    let machine = |cpu| Machine { cpu, memory: 16_384, gpus: 0, speed: 1.0, zone: "east", is_tainted: false };
    scenario.nodes = vec![OwnNode { name: "own".into(), machine: machine(1000), taken: 0, is_off_limits: false }];
    let (vm_type, job) = (scenario.vm_types.remove(0), scenario.jobs.remove(0));
    scenario.vm_types =
        vec![VmType { machine: machine(4000), price: 0.6, increment: MINUTE, boot: 10 * SECOND, ..vm_type }];
    let groups = vec![Group { count: 8, declared: Some(MINUTE) }];
    let job = Job { stages: std::iter::once(0..8).collect(), ..job };
    scenario.jobs = vec![Job { arrives: 0, window: 5 * MINUTE, groups, times: vec![MINUTE; 8], odd_task: 0, ..job }];
    Scenario { dawn: 0, features: scenario.features.with([Store]), ..scenario }
}

/// The own core runs the first four tasks in turn, and one VM runs the others at once.
fn history() -> History {
    let mut history =
        History { calm_since: Some(5 * MINUTE), end: 10 * MINUTE, ledger_total: 0.02, ..History::default() };
    for task in 0..8 {
        let (node, vm, from) =
            if task < 4 { ("own", None, 62 * SECOND * i64::from(task)) } else { ("vm", Some(0), 12 * SECOND) };
        let (until, node) = (from + MINUTE, Some(node.into()));
        let (started, exited, reported) = (Some(from), Some(until), Some(until));
        let (name, log) = (format!("pod-{task}"), Some(format!("task {task} in pod-{task}\n")));
        history.kept_results.push(KeptResult { pod: name.clone(), task, has_succeeded: true, log });
        history.pods.push(PodLife {
            name,
            tasks: vec![task],
            created: from,
            node,
            vm,
            started,
            exited,
            reported,
            ..PodLife::default()
        });
        let (pod, outcome) = (task as usize, Outcome::Succeeded);
        history.attempts.push(Attempt { job: 0, task, pod, from, until, outcome, hangs: false });
    }
    let (name, joined, released) = (String::from("vm"), Some(10 * SECOND), Some(115 * SECOND));
    history.vms.push(VmLife {
        name,
        record_uid: "uid".into(),
        vm_type: 0,
        launched: 0,
        joined,
        released,
        ended: 115 * SECOND,
    });
    let (removed, charges) = (Some(116 * SECOND), [(0, 0.02)].into());
    history.records.insert("vm".into(), RecordLife { created: 0, removed, cost: 0.02, charges, rented_for: vec![0] });
    let status = |seconds: i64, state: &str, succeeded: &[u32]| Status {
        at: seconds * SECOND,
        state: state.into(),
        projected: Some(246 * SECOND),
        cost: 0.02,
        succeeded: succeeded.into(),
        has_ended: state == "Completed",
        ..Status::default()
    };
    let job = scenario().jobs.remove(0).name;
    history.kept_rows.push(KeptRow { job, is_closed: true, outcome: "OnTime".into(), rent: 0.02 });
    let all: Vec<u32> = (0..8).collect();
    let statuses =
        vec![status(1, "OnTrack", &[]), status(73, "OnTrack", &[0, 4, 5, 6, 7]), status(247, "Completed", &all)];
    history.jobs.push(JobLife { created: Some(0), deadline: 5 * MINUTE, total: 8, statuses, ..JobLife::default() });
    history
}

fn give(scenario: &mut Scenario, feature: Ingredient) {
    scenario.jobs[0].features = Ingredients::from_iter([feature]);
}

fn record(history: &mut History) -> &mut RecordLife {
    history.records.get_mut("vm").unwrap()
}

fn strike(history: &mut History, kind: Ingredient, from: i64, until: i64) {
    history.mishaps.push(Struck { kind, from, until, victim: Victim::All });
}

fn finish_late(_: &mut Scenario, history: &mut History) {
    history.attempts[3].until = 6 * MINUTE;
    history.jobs[0].statuses[2].at = 6 * MINUTE;
}

fn make_a_run<'a>(scenario: &mut Scenario, history: &'a mut History) -> &'a mut ToolLife {
    give(scenario, Workflow);
    history.jobs[0].tool.insert(ToolLife { stages: vec![0], ended: Some(247 * SECOND), ..ToolLife::default() })
}

const SPOILS: &[(Check, Spoil)] = &[
    (NoCrash, |_, it| it.halts.push((0, Halt::Panicked, String::new()))),
    (StaysUp, |_, it| it.halts.push((0, Halt::Exited, String::new()))),
    (Quiet, |_, it| it.last_write.0 = 9 * MINUTE),
    (TrueResults, |_, it| it.attempts[7].outcome = Outcome::CutShort),
    (TrueResults, |_, it| it.jobs[0].statuses[2].succeeded.retain(|task| *task != 3)),
    (RunsOnce, |_, it| it.attempts[3].task = 7),
    (RecordedFirst, |_, it| it.jobs[0].statuses[1].succeeded.truncate(4)),
    (InOrder, |it, _| it.jobs[0].after = Some((0, "itself".into()))),
    (FairStops, |_, it| it.pods[0].stopped = Some(30 * SECOND)),
    (FairFailures, |_, it| it.jobs[0].statuses[2].failed.push(3)),
    (FairFailures, |_, it| it.jobs[0].statuses[2].state = "BackoffLimitExceeded".into()),
    (BoundedRetries, |scenario, it| {
        give(scenario, BrokenTask);
        it.attempts.extend(vec![Attempt { outcome: Outcome::Failed, ..it.attempts[0].clone() }; 9]);
    }),
    (Finishes, |_, it| drop(it.jobs[0].statuses.pop())),
    (Parallelism, |scenario, _| scenario.jobs[0].max_parallel = Some(4)),
    (VmHasRecord, |_, it| record(it).removed = Some(MINUTE)),
    (NoLeak, |_, it| it.vms[0].ended = NEVER),
    (FleetCaps, |scenario, _| scenario.vm_types[0].max_vms = 0),
    (FleetCaps, |scenario, _| scenario.vm_types[0].lifetime = Some(MINUTE)),
    (FleetCaps, |scenario, _| scenario.rent_ceiling = Some(0.5)),
    (MoneyCaps, |scenario, _| scenario.jobs[0].max_cost = Some(0.015)),
    (MayRent, |scenario, _| scenario.vm_types[0].is_reserved = true),
    (MayRent, |_, it| strike(it, RentStopped, -MINUTE, MINUTE)),
    (OwnNodesFirst, |scenario, _| scenario.nodes[0].machine.cpu = 8000),
    (RentFollowsProof, |_, it| {
        it.pods.push(PodLife { created: -MINUTE, node: Some("own".into()), ..PodLife::default() })
    }),
    (BillAddsUp, |_, it| it.ledger_total = 0.01),
    (BillAddsUp, |scenario, _| scenario.vm_types[0].price = 0.7),
    (BillAddsUp, |_, it| it.jobs[0].statuses[1].cost = 0.01),
    (ResultsKept, |_, it| drop(it.kept_results.pop())),
    (ResultsKept, |_, it| {
        it.kept_results.pop();
        strike(it, ControllerKilled, MINUTE, 2 * MINUTE);
    }),
    (ResultsKept, |_, it| it.attempts[7].outcome = Outcome::Failed),
    (LogsKept, |_, it| it.kept_results[7].log = None),
    (LogsKept, |_, it| it.kept_results[7].log = it.kept_results[6].log.clone()),
    (RowsAddUp, |_, it| it.kept_rows[0].rent = 0.01),
    (RowsAddUp, |_, it| it.kept_rows[0].outcome = "Deleted".into()),
    (RowsAddUp, |_, it| it.kept_rows[0].is_closed = false),
    (Grace, |scenario, it| {
        give(scenario, LongGrace);
        (it.pods[7].stopped, it.pods[7].exited) = (Some(MINUTE), it.vms[0].released);
    }),
    (NoCutOff, |_, it| (it.pods[7].stopped, it.attempts[7].outcome) = (Some(MINUTE), Outcome::CutShort)),
    (ShortPauses, |_, it| it.pauses.push((0, 0, HOUR))),
    (OnTime, finish_late),
    (NoWaste, |_, it| it.vms.extend(vec![it.vms[0].clone(); 5])),
    (UsefulVms, |_, it| strike(it, JobSuspended, -MINUTE, MINUTE)),
    (SaysWhy, finish_late),
    (TrueReason, |_, it| it.jobs[0].statuses[0].state = "NothingFits".into()),
    (TrueReason, |_, it| it.jobs[0].statuses[0].state = "PodRefused".into()),
    (NotTooEarly, |_, it| it.jobs[0].statuses[0].projected = Some(MINUTE)),
    (NotTooLate, |_, it| it.jobs[0].statuses[0].projected = Some(HOUR)),
    (TrueResults, |scenario, it| {
        make_a_run(scenario, it);
        it.pods[0].seen = Some(MINUTE);
    }),
    (NotStranded, |scenario, it| {
        make_a_run(scenario, it).gated.insert("pod-3".into(), (0, 3 * MINUTE));
        strike(it, RentStopped, 2 * MINUTE, 4 * MINUTE);
    }),
    (ToolSeesResults, |scenario, it| {
        make_a_run(scenario, it);
        it.pods[7].seen = Some(2 * MINUTE);
    }),
    (LeavesTime, |scenario, it| {
        make_a_run(scenario, it).stages.push(247 * SECOND);
        scenario.jobs[0].stages = vec![0..4, 4..8];
    }),
];

#[test]
fn a_sound_run_passes() {
    let verdict = judge(&scenario(), &history());
    assert!(verdict.findings().is_empty(), "{:?}", verdict.findings());
}

#[test]
fn each_check_fails_on_a_run_that_breaks_it() {
    for (row, (check, spoil)) in SPOILS.iter().enumerate() {
        let (mut scenario, mut history) = (scenario(), history());
        spoil(&mut scenario, &mut history);
        assert!(judge(&scenario, &history).fails(*check), "row {row}, {check:?}");
    }
    let untested: Vec<&Check> = CHECKS.iter().filter(|check| SPOILS.iter().all(|(it, _)| it != *check)).collect();
    assert!(untested.is_empty(), "{untested:?}");
}

#[test]
fn a_mishap_excuses_lateness_only_if_it_leaves_too_little_time() {
    for (until, is_excused) in [(20 * SECOND, false), (4 * MINUTE, true)] {
        let (mut scenario, mut history) = (scenario(), history());
        finish_late(&mut scenario, &mut history);
        strike(&mut history, ControllerAway, 0, until);
        assert_eq!(judge(&scenario, &history).fails(OnTime), !is_excused, "{until}");
    }
}
