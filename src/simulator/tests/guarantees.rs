//! Seeded runs with arrivals, failures, restarts and stale snapshots. The guarantees are checked after every step.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::budgets::add_budget;
use super::*;
use crate::policy::{Action, Decision, Placement, Snapshot};

fn random_scenario(rng: &mut Rng) -> Scenario {
    let random_offer = |rng: &mut Rng| {
        let mut offer = offer(rng.i64(1..9), f64::from(rng.u8(1..9)) / 4.0, [SECOND, MINUTE, HOUR][rng.usize(..3)]);
        offer.terms.available = [1, 3, 100][rng.usize(..3)];
        offer.terms.speed = [1.0, 2.0][rng.usize(..2)];
        offer.terms.billing.on_the_clock = rng.u8(..5) == 0;
        offer.terms.lifetime = if rng.u8(..5) == 0 { 2 * HOUR } else { NEVER };
        Offer { interruptible: rng.u8(..4) == 0, ..offer }
    };
    let mut scenario = scenario(&[4, rng.i64(1..5)], (0..rng.u8(1..4)).map(|_| random_offer(rng)).collect());
    scenario.cluster.experience = Experience::with_startup(rng.i64(0..3) * SECOND);
    scenario.cluster.max_rent_per_hour = (rng.u8(..3) == 0).then(|| rng.f64() * 6.0);
    for _ in 0..rng.u8(1..7) {
        let estimate = rng.i64(10 * SECOND..30 * MINUTE);
        let bag = add(&mut scenario, rng.i64(0..3 * HOUR), estimate * rng.i64(8..80) / 10, rng.u32(1..25), estimate);
        bag.tasks[0].runtime = estimate * rng.i64(5..25) / 10;
        bag.tasks[0].estimate = [Some(estimate), Some(estimate), Some(100 * estimate), None][rng.usize(..4)];
        bag.demand = Resources::cpus([1, 1, 2, 4][rng.usize(..4)]);
        bag.max_cost = (rng.u8(..3) == 0).then(|| f64::from(rng.u8(..8)) / 2.0);
        bag.placement = Arc::new(Placement {
            barred_hosts: rng.bool().then_some(1).into_iter().collect(),
            barred_types: [rng.usize(..6)].into(),
            ..Placement::default()
        });
    }
    scenario
}

/// Puts the jobs in three namespaces under budgets that overlap, a few hours before the month ends.
fn add_random_budgets(scenario: &mut Scenario, rng: &mut Rng) {
    let namespaces = ["a", "b", "c"];
    scenario.bags.iter_mut().for_each(|bag| bag.workload.namespace = namespaces[rng.usize(..3)].into());
    scenario.clock = 31 * DAY - rng.i64(1..8) * HOUR;
    for _ in 0..rng.u8(1..4) {
        let selected: Vec<&str> = namespaces.into_iter().filter(|_| rng.u8(..3) > 0).collect();
        add_budget(scenario, f64::from(rng.u8(..16)) / 2.0, &selected);
    }
}

/// Who is under a budget is taken from the scenario, so that payers whose jobs have ended count too.
fn check_budgets(scenario: &Scenario, snapshot: &Snapshot) {
    for (position, budget) in snapshot.budgets.all.iter().enumerate() {
        let mut held = 0.0;
        for (.., vm) in snapshot.vms() {
            let owed = vm.billing.price_of((vm.billing.billed(vm.launched, vm.held_until) - vm.settled).max(0));
            let under = vm.payers.iter().filter(|(payer, _)| is_under(scenario, *payer as usize, position));
            held += under.map(|(_, share)| share * owed).sum::<f64>();
        }
        assert!(budget.spent + held <= budget.cap() + 1e-9, "every RentBudget holds");
    }
}

fn is_under(scenario: &Scenario, bag: usize, budget: usize) -> bool {
    scenario.budgets_of(&scenario.bags[bag]).is_some_and(|applying| applying.contains(&budget))
}

fn check_state(snapshot: &Snapshot, now: Millis, costs: &mut BTreeMap<u64, f64>) {
    let (left, rent_left) = snapshot.headroom();
    assert!(rent_left > -1e-6, "the ceiling holds");
    for (index, offer) in snapshot.offers.iter().enumerate() {
        let vms = snapshot.vms().filter(|(.., vm)| vm.vm_type == Some(index)).count() as u32;
        assert!(vms <= offer.terms.available && left[index].available <= offer.terms.available - vms, "maxVms holds");
    }
    for (_, _, vm) in snapshot.vms() {
        assert!(now <= vm.held_until && now <= vm.expires, "no VM lives past what it was held for");
        assert!(
            (vm.payers.iter().map(|(_, share)| share).sum::<f64>() - 1.0).abs() < 1e-9,
            "someone pays for all of it"
        );
    }
    for (id, job) in &snapshot.jobs {
        let owed = |vm: &crate::policy::Vm| {
            vm.billing.price_of((vm.billing.billed(vm.launched, vm.held_until) - vm.settled).max(0))
        };
        let shares = snapshot.vms().flat_map(|(.., vm)| {
            vm.payers.iter().filter(|(payer, _)| payer == id).map(move |(_, share)| share * owed(vm))
        });
        assert!(job.cost + shares.sum::<f64>() <= job.max_cost.unwrap_or(f64::MAX) + 1e-9, "maxCost holds");
        assert!(costs.insert(*id, job.cost).unwrap_or(0.0) <= job.cost, "a cost only grows");
    }
    assert!(snapshot.hosts.values().all(|host| host.free().milli_cpus() >= 0), "no host is oversubscribed");
}

fn check_decision(snapshot: &Snapshot, decision: &Decision) {
    for action in &decision.actions {
        match action {
            Action::Start { job, host, .. } => {
                let (job, place) = (&snapshot.jobs[job], &snapshot.hosts[host]);
                assert!(
                    place.open && job.sets[0].fits_host(*host, place) && (place.vm.is_none() || job.may_use_vms()),
                    "placement holds"
                );
            }
            Action::Launch { payers, vm_type, .. } => {
                let is_allowed = |job: &crate::policy::Job| {
                    job.may_use_vms() && job.sets[0].fits_type(*vm_type, &snapshot.offers[*vm_type])
                };
                assert!(
                    payers.iter().all(|(job, _)| is_allowed(&snapshot.jobs[job])),
                    "nothing is rented for a job that may not rent"
                );
            }
            Action::Release { host } => {
                let is_evicted = |id| {
                    decision
                        .actions
                        .iter()
                        .any(|it| matches!(it, Action::Evict { host: on, job, .. } if on == host && *job == id))
                };
                assert!(
                    snapshot.hosts[host].runs.iter().all(|run| is_evicted(run.job)),
                    "no VM goes from under a task"
                );
            }
            _ => {}
        }
    }
}

fn run(seed: u64, adjust: fn(&mut Scenario, &mut Rng)) -> (Scenario, Schedule) {
    let mut rng = Rng::with_seed(seed);
    let mut scenario = random_scenario(&mut rng);
    adjust(&mut scenario, &mut Rng::with_seed(!seed));
    let faults = Faults {
        seed,
        node_loss_every: rng.bool().then_some(5 * HOUR),
        interruption_every: Some(2 * HOUR),
        launch_failure_rate: [0.0, 0.3][rng.usize(..2)],
        lag: [0, 5 * SECOND][rng.usize(..2)],
    };
    let algorithm = [Algorithm::Best, Algorithm::Best, Algorithm::Paper, Algorithm::Ffd][rng.usize(..4)];
    let settings = Settings { algorithm, risk: (rng.u8(..4) > 0).then_some(0.003) };
    let (mut policy, mut costs, mut steps) = (Policy::new(settings), BTreeMap::new(), 0);
    let schedule = World::new(&scenario, faults, settings).run(&|_| (), |snapshot, now| {
        steps += 1;
        assert!(steps < 100_000, "it comes to rest");
        if rng.u8(..20) == 0 {
            policy = Policy::new(settings);
        }
        check_state(snapshot, now, &mut costs);
        check_budgets(&scenario, snapshot);
        let decision = policy.decide(snapshot, now);
        check_decision(snapshot, &decision);
        decision
    });
    (scenario, schedule)
}

fn seeds() -> u64 {
    std::env::var("BURSTLINE_POLICY_RUNS").map_or(150, |runs| runs.parse().unwrap())
}

#[test]
fn the_guarantees_hold_at_every_step() {
    check_runs(seeds(), |_, _| ());
}

#[test]
fn they_hold_under_budgets_too() {
    let runs = check_runs(seeds(), add_random_budgets);
    let bound = runs.iter().filter(|schedule| !schedule.held_back.is_empty()).count();
    let renewed = runs.iter().filter(|run| run.budgets.iter().any(|used| used.cost > used.most_in_a_month + 1e-6));
    assert!(bound * 5 > runs.len() && renewed.count() * 20 > runs.len(), "budgets bound only {bound} runs");
}

#[test]
fn a_budget_that_is_never_near_its_end_changes_no_decision() {
    for seed in 0..seeds() / 15 {
        let (_, free) = run(seed, |_, _| ());
        let (_, capped) = run(seed, |scenario, _| add_budget(scenario, 1e9, &[""]));
        assert!(capped.held_back.is_empty() && (capped.budgets[0].cost > 0.0) != capped.vms.is_empty(), "seed {seed}");
        assert_eq!(format!("{:?}", (free.tasks, free.vms)), format!("{:?}", (capped.tasks, capped.vms)), "seed {seed}");
    }
}

fn check_runs(seeds: u64, adjust: fn(&mut Scenario, &mut Rng)) -> Vec<Schedule> {
    let mut runs = Vec::new();
    let (mut vms, mut unused) = (0, 0);
    // In run 1029, launches fail while other VMs of the type are booting.
    for seed in (0..seeds).chain([1029]) {
        let (scenario, schedule) =
            std::panic::catch_unwind(|| run(seed, adjust)).unwrap_or_else(|_| panic!("seed {seed}"));
        let summary = schedule.summary(&scenario);
        let mut done: Vec<_> = schedule.tasks.iter().filter(|row| !row.lost).map(|row| (row.bag, row.index)).collect();
        done.sort_unstable();
        assert!(
            done.windows(2).all(|pair| pair[0] != pair[1]) && done.len() as u64 == summary.tasks,
            "seed {seed}: each task succeeds once"
        );
        assert!(schedule.vms.iter().all(|vm| vm.release < NEVER), "seed {seed}: every VM is released");
        assert!((schedule.costs.iter().sum::<f64>() - summary.cost).abs() < 1e-6, "seed {seed}: the bill adds up");
        assert!(
            scenario
                .bags
                .iter()
                .zip(&schedule.costs)
                .all(|(bag, cost)| *cost <= bag.max_cost.unwrap_or(f64::MAX) + 1e-9),
            "seed {seed}"
        );
        for (position, used) in schedule.budgets.iter().enumerate() {
            let costs = schedule.costs.iter().enumerate().filter(|(bag, _)| is_under(&scenario, *bag, position));
            let cost: f64 = costs.map(|(_, cost)| cost).sum();
            assert!((cost - used.cost).abs() < 1e-6, "seed {seed}: a budget counts all that its jobs pay");
        }
        let idle =
            (2..2 + schedule.vms.len()).filter(|host| !schedule.tasks.iter().any(|row| row.host == *host)).count();
        assert!(idle <= 10 + schedule.vms.len() / 3, "seed {seed}: {idle} of {} VMs ran nothing", schedule.vms.len());
        (vms, unused) = (vms + schedule.vms.len(), unused + idle);
        runs.push(schedule);
    }
    assert!(vms > seeds as usize && unused * 10 < vms, "{unused} of {vms} VMs ran nothing");
    runs
}
