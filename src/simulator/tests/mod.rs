//! The policy, shown through the simulator.

mod budgets;
mod chains;
mod estimates;
mod fallback;
mod guarantees;
mod limits;
mod preemption;
mod promises;
mod shares;
mod steps;

use std::sync::Arc;

use super::*;
use crate::planner::{Algorithm, Billing, DAY, HOUR, MINUTE, Millis, NEVER, Resources, SECOND, VmType};
use crate::policy::{Experience, Groups, Host, Offer, Risk, Workload};

const EXACT: Settings = Settings { algorithm: Algorithm::Best, risk: None };
const CAREFUL: Settings = Settings { algorithm: Algorithm::Best, risk: Some(0.003) };

fn offer(cpus: i64, price_per_hour: f64, increment: Millis) -> Offer {
    let billing =
        Billing { price_per_hour, increment, minimum: increment.max(MINUTE), on_the_clock: false, release: 5 * SECOND };
    let terms =
        VmType { capacity: Resources::cpus(cpus), speed: 1.0, billing, boot: MINUTE, available: 1000, lifetime: NEVER };
    Offer { terms, open: true, interruptible: false }
}

fn scenario(own: &[i64], offers: Vec<Offer>) -> Scenario {
    let mut scenario = Scenario {
        type_names: (0..offers.len()).map(|index| format!("type-{index}")).collect(),
        ..Scenario::default()
    };
    (scenario.cluster.offers, scenario.cluster.experience) = (offers, Experience::with_startup(0));
    for (id, cpus) in (0..).zip(own) {
        scenario.cluster.hosts.insert(
            id,
            Host {
                capacity: Resources::cpus(*cpus),
                preemptible: Resources::default(),
                speed: 1.0,
                open: true,
                silent_since: None,
                runs: Vec::new(),
                vm: None,
            },
        );
        scenario.node_names.push(format!("own-{id}"));
    }
    scenario
}

fn add(scenario: &mut Scenario, submit: Millis, window: Millis, count: u32, runtime: Millis) -> &mut Bag {
    let (job, tasks) = (scenario.job_names.len(), vec![Tasks { first: 0, count, runtime, estimate: Some(runtime) }]);
    scenario.job_names.push(format!("job-{job}"));
    scenario.bags.push_mut(Bag {
        job,
        workload: Workload::default(),
        submit,
        deadline: submit + window,
        demand: Resources::cpus(1),
        placement: Arc::default(),
        max_cost: None,
        per_pod: None,
        tasks,
    })
}

fn replay(scenario: &Scenario, settings: Settings) -> (Schedule, Summary) {
    let schedule = simulate(scenario, settings, Faults::default(), &|_| ());
    let summary = schedule.summary(scenario);
    (schedule, summary)
}

fn on_time(summary: &Summary) -> Vec<bool> {
    summary.by_job.iter().map(|job| job.is_on_time()).collect()
}

#[test]
fn it_waits_where_an_autoscaler_rents() {
    let mut scenario = scenario(&[4], vec![offer(4, 1.0, HOUR)]);
    add(&mut scenario, 0, 12 * HOUR, 40, 50 * MINUTE);
    assert_eq!(replay(&scenario, CAREFUL).1.cost, 0.0);
    assert_eq!(simulate_eager(&scenario, Faults::default(), &|_| ()).summary(&scenario).cost, 9.0);
}

#[test]
fn it_rents_late_enough_to_find_out_that_estimates_were_too_long() {
    let mut scenario = scenario(&[4], vec![offer(4, 1.0, HOUR)]);
    add(&mut scenario, 0, 12 * HOUR, 400, 10 * MINUTE).tasks[0].runtime = 5 * MINUTE;
    let (_, summary) = replay(&scenario, CAREFUL);
    assert_eq!((summary.jobs_on_time, summary.cost), (1, 0.0));
}

#[test]
fn it_learns_that_estimates_were_too_short_in_time() {
    let mut scenario = scenario(&[4], vec![offer(4, 1.0, SECOND)]);
    add(&mut scenario, 0, 6 * HOUR, 100, 10 * MINUTE).tasks[0].runtime = 30 * MINUTE;
    let (_, summary) = replay(&scenario, CAREFUL);
    assert!(summary.jobs_on_time == 1 && (6.5..9.0).contains(&summary.cost), "{summary:?}");
}

#[test]
fn a_wide_task_has_cores_held_for_it_and_short_tasks_use_them_meanwhile() {
    let mut scenario = scenario(&[4], Vec::new());
    add(&mut scenario, 0, DAY, 1, HOUR);
    add(&mut scenario, 1, 2 * HOUR, 1, 50 * MINUTE).demand = Resources::cpus(4);
    add(&mut scenario, 2, DAY, 20, 2 * HOUR);
    add(&mut scenario, 2, DAY, 3, 40 * MINUTE);
    let (_, summary) = replay(&scenario, EXACT);
    assert_eq!(on_time(&summary), [true; 4]);
    assert!(summary.by_job[3].finish < HOUR);
}

#[test]
fn when_not_all_can_be_on_time_the_largest_gives_way_but_does_not_wait_for_the_patient() {
    let mut scenario = scenario(&[2], Vec::new());
    add(&mut scenario, 0, 55 * MINUTE, 10, 10 * MINUTE);
    for _ in 0..4 {
        add(&mut scenario, 0, HOUR, 2, 10 * MINUTE);
    }
    add(&mut scenario, 0, 7 * DAY, 100, 10 * MINUTE);
    let (_, summary) = replay(&scenario, CAREFUL);
    assert_eq!(on_time(&summary), [false, true, true, true, true, true]);
    assert!(summary.by_job[0].finish < 2 * HOUR, "{summary:?}");
}

#[test]
fn a_job_that_cannot_rent_gets_the_own_cores_and_another_rents_instead() {
    let mut scenario = scenario(&[2], vec![offer(2, 1.0, HOUR)]);
    add(&mut scenario, 0, 50 * MINUTE, 2, 40 * MINUTE);
    add(&mut scenario, 0, HOUR, 2, 40 * MINUTE).max_cost = Some(0.0);
    let (_, summary) = replay(&scenario, EXACT);
    assert_eq!((on_time(&summary), summary.by_job[1].cost), (vec![true, true], 0.0));
}

#[test]
fn the_budget_that_a_job_is_told_it_needs_is_enough_to_rent_with() {
    let mut scenario = scenario(&[], vec![offer(1, 3.6, SECOND)]);
    let mut decide = |max_cost: f64| {
        let bag = add(&mut scenario, 0, 170 * SECOND, 1, 100 * SECOND);
        bag.max_cost = Some(max_cost);
        let job = bag.as_job(Groups::new([(1, Some(100 * SECOND))].into_iter()), 0);
        scenario.cluster.jobs.insert(0, job);
        Policy::new(CAREFUL).decide(&scenario.cluster, 0)
    };
    // This pays for the boot and the task, but not for the release.
    let risk = decide(0.165).outlooks.unwrap()[&0].risk;
    let Some(Risk::Budget { needed: Some(needed) }) = risk else { panic!("{risk:?}") };
    assert!(matches!(decide(needed + 1e-9).actions[..], [crate::policy::Action::Launch { .. }]), "{needed}");
}

#[test]
fn a_hopeless_job_rents_nothing_and_one_that_falls_behind_rents_on_without_a_vm_for_each_task() {
    let mut scenario = scenario(&[1], vec![offer(1, 1.0, HOUR)]);
    add(&mut scenario, 0, HOUR, 3, 2 * HOUR);
    assert_eq!(replay(&scenario, EXACT).1.cost, 0.0);

    scenario.bags[0].tasks[0] = Tasks { first: 0, count: 300, runtime: MINUTE, estimate: Some(MINUTE) };
    scenario.cluster.offers[0].terms.available = 2;
    let (_, summary) = replay(&scenario, CAREFUL);
    assert!(summary.jobs_on_time == 0 && summary.makespan_seconds < 6600.0 && summary.cost <= 4.0, "{summary:?}");
}

#[test]
fn tasks_out_of_margin_are_not_put_off_from_one_plan_to_the_next() {
    let mut scenario = scenario(&[1], vec![offer(2, 1.0, SECOND)]);
    add(&mut scenario, 0, 2 * DAY, 1, DAY);
    // Each arrival makes a new plan.
    for job in 0..90 {
        add(&mut scenario, job * 20 * SECOND, 10 * MINUTE, 16, 20 * SECOND);
    }
    let (schedule, summary) = replay(&scenario, CAREFUL);
    assert_eq!(summary.jobs_on_time, summary.jobs);
    let idle = (0..schedule.vms.len()).filter(|vm| !schedule.tasks.iter().any(|row| row.host == vm + 1)).count();
    assert!(idle * 5 < schedule.vms.len(), "{idle} of {} VMs ran nothing", schedule.vms.len());
}

#[test]
fn spot_is_used_while_there_is_time_to_redo_and_firm_capacity_after() {
    let spot = Offer { interruptible: true, ..offer(2, 0.3, SECOND) };
    let mut scenario = scenario(&[], vec![offer(2, 1.0, SECOND), spot]);
    add(&mut scenario, 0, 4 * HOUR, 60, 30 * MINUTE);
    add(&mut scenario, DAY, 40 * MINUTE, 10, 30 * MINUTE);
    let faults = Faults { seed: 3, interruption_every: Some(3 * HOUR), ..Faults::default() };
    let schedule = simulate(&scenario, EXACT, faults, &|_| ());
    let summary = schedule.summary(&scenario);
    assert!(
        summary.jobs_on_time == 2 && summary.by_job[0].cost < 9.0 && schedule.tasks.iter().any(|row| row.lost),
        "{summary:?}"
    );
    assert!(schedule.vms.iter().filter(|vm| vm.launch >= DAY).all(|vm| vm.vm_type == 0));
}

#[test]
fn a_finished_task_does_not_cost_a_new_plan_and_a_million_make_a_bounded_one() {
    let mut scenario = scenario(&[64], vec![offer(4, 1.0, HOUR)]);
    add(&mut scenario, 0, 2 * DAY, 20_000, MINUTE);
    let (mut policy, mut plans) = (Policy::new(CAREFUL), 0);
    World::new(&scenario, Faults::default(), CAREFUL).run(&|_| (), |snapshot, now| {
        let decision = policy.decide(snapshot, now);
        plans += u32::from(decision.outlooks.is_some());
        decision
    });
    assert!(plans < 30, "{plans} plans");

    let mut cluster = scenario.cluster.clone();
    cluster.jobs.insert(0, scenario.bags[0].as_job(Groups::new([(1_000_000, Some(SECOND))].into_iter()), 0));
    let decision = Policy::new(EXACT).decide(&cluster, 0);
    assert_eq!(decision.actions.len(), 64);
    assert!(decision.outlooks.unwrap()[&0].finish.is_some_and(|finish| (15_625_000..15_700_000).contains(&finish)));
}

#[test]
fn a_node_that_is_resized_costs_a_new_plan_only_if_it_had_or_has_room_for_a_task() {
    for (was, is, plans) in [(1, 0, false), (0, 1, false), (1, 2, true), (2, 1, true), (2, 3, true)] {
        let mut scenario = scenario(&[was], vec![]);
        add(&mut scenario, 0, DAY, 1, MINUTE).demand = Resources::cpus(2);
        let (mut cluster, mut policy) = (scenario.cluster.clone(), Policy::new(EXACT));
        cluster.jobs.insert(0, scenario.bags[0].as_job(Groups::new([(1, Some(MINUTE))].into_iter()), 0));
        cluster.jobs.get_mut(&0).unwrap().waiting.take(0);
        policy.decide(&cluster, 0);
        cluster.hosts.values_mut().for_each(|host| host.capacity = Resources::cpus(is));
        assert_eq!(policy.decide(&cluster, 1).outlooks.is_some(), plans, "from {was} to {is}");
    }
}

#[test]
fn a_quote_names_each_deadline_that_is_out_of_reach_and_why() {
    let mut scenario = scenario(&[1], vec![offer(2, 1.0, HOUR)]);
    add(&mut scenario, 0, HOUR, 1, 2 * HOUR);
    add(&mut scenario, 0, HOUR, 1, MINUTE).demand = Resources::cpus(8);
    add(&mut scenario, 0, HOUR, 5, 50 * MINUTE).max_cost = Some(0.5);
    add(&mut scenario, 0, DAY, 1, MINUTE);
    let risks: Vec<_> = quote(&scenario, EXACT).unwrap().risks.into_iter().collect();
    assert_eq!(
        risks,
        [
            (0, Risk::Hopeless { earliest_finish: 2 * HOUR }),
            (1, Risk::NothingFits),
            (2, Risk::Budget { needed: Some(2.0) })
        ]
    );
}
