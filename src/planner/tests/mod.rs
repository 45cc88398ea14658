//! Every plan here goes through the verifier.

mod exhaustive;
mod limits;
mod printed;
mod random;

use fastrand::Rng;

use super::*;
use random::{hourly, problem, type_of};

const ALGORITHMS: [Algorithm; 3] = [Algorithm::Best, Algorithm::Paper, Algorithm::Ffd];

#[track_caller]
fn checked(problem: &Problem, algorithm: Algorithm, purpose: Purpose) -> Plan {
    let plan = plan(problem, algorithm, purpose);
    assert_eq!(verify(problem, &plan), Ok(()), "{algorithm:?} {purpose:?} {problem:?}");
    plan
}

fn quote(problem: &Problem, algorithm: Algorithm) -> Plan {
    checked(problem, algorithm, Purpose::Quote)
}

#[test]
fn every_plan_of_a_live_cluster_is_feasible_and_best_is_never_worse_than_the_paper() {
    for seed in 0..150 {
        let problem = random::live(&mut Rng::with_seed(seed));
        let [best, paper, _] = ALGORITHMS.map(|algorithm| {
            checked(&problem, algorithm, Purpose::Rolling);
            quote(&problem, algorithm)
        });
        let rank = |plan: &Plan| (plan.missed_among(&problem, |group| !group.yields), plan.missed(&problem));
        assert!(
            rank(&best) < rank(&paper)
                || (rank(&best) == rank(&paper) && best.cost(&problem) <= paper.cost(&problem) + 1e-9),
            "seed {seed}"
        );
        for plan in [&best, &paper] {
            assert!(lower_bound(&problem, plan) <= plan.cost(&problem) + 1e-9, "seed {seed}");
        }
    }
}

#[test]
fn on_small_cases_the_bound_is_below_the_optimum_and_best_is_between_it_and_the_paper() {
    let (mut optimal, mut tight) = (0, 0);
    for seed in 0..120 {
        let problem = random::papers_model(&mut Rng::with_seed(seed), 7);
        let optimum = exhaustive::least_rent(&problem);
        let [best, paper] = [Algorithm::Best, Algorithm::Paper].map(|algorithm| quote(&problem, algorithm));
        let costs = [lower_bound(&problem, &best), optimum, best.cost(&problem), paper.cost(&problem)];
        assert!(best.missed(&problem) == 0 && costs.is_sorted_by(|a, b| *a <= b + 1e-9), "seed {seed}: {costs:?}");
        optimal += u32::from(costs[2] < optimum + 1e-9);
        tight += u32::from(costs[0] > optimum * 0.7 - 1e-9);
    }
    assert!(optimal >= 100 && tight >= 70, "best was optimal {optimal} times, and the bound close {tight} times");
}

#[test]
fn the_indexed_algorithm_makes_the_same_plan_as_the_printed_one() {
    for seed in 0..60 {
        let problem = random::papers_model(&mut Rng::with_seed(seed), 150);
        let machine = |cores: f64, speed: f64, price: f64| printed::Machine { cores: cores as usize, speed, price };
        let tasks: Vec<_> =
            problem.groups.iter().map(|group| printed::Task { work: group.work, deadline: group.deadline }).collect();
        let own: Vec<_> = problem.hosts.iter().map(|host| machine(host.capacity.cores(), host.speed, 0.0)).collect();
        let types: Vec<_> = problem
            .vm_types
            .iter()
            .map(|offer| machine(offer.capacity.cores(), offer.speed, offer.billing.price_per_hour))
            .collect();
        let (expected, cost) = printed::algorithm_1(&tasks, &own, &types).unwrap();
        let plan = quote(&problem, Algorithm::Paper);
        assert_eq!(
            plan.assignments.iter().map(|task| (task.group, task.host, task.start, task.finish)).collect::<Vec<_>>(),
            expected,
            "seed {seed}"
        );
        assert!((plan.cost(&problem) - cost).abs() < 1e-9);
    }
}

#[test]
fn a_plan_is_the_same_every_time() {
    let problem = random::papers_model(&mut Rng::with_seed(1), 80);
    assert_eq!(quote(&problem, Algorithm::Best), quote(&problem, Algorithm::Best));
}

#[test]
fn ffd_appends_the_longest_task_to_the_first_core_on_which_it_is_on_time() {
    let problem = problem(
        &[2],
        vec![hourly(2, 1.0)],
        &[(1, HOUR, 4 * HOUR), (1, 3 * HOUR, 4 * HOUR), (1, 2 * HOUR, 4 * HOUR), (1, MINUTE, MINUTE)],
    );
    let starts: Vec<_> =
        quote(&problem, Algorithm::Ffd).assignments.iter().map(|task| (task.group, task.host, task.start)).collect();
    assert_eq!(starts, [(1, 0, 0), (2, 0, 0), (0, 0, 3 * HOUR), (3, 1, 0)]);
}

#[test]
fn best_mixes_sizes_and_keeps_one_tight_task_from_choosing_the_type_for_all() {
    let fast = VmType { speed: 2.0, ..hourly(1, 5.0) };
    let problem =
        problem(&[], vec![hourly(8, 6.0), hourly(1, 1.0), fast], &[(9, HOUR, HOUR), (1, 10 * HOUR, 9 * HOUR)]);
    // Five fast hours for the long task, and one VM of each other type. The paper's first VM must be the fast one.
    assert_eq!(quote(&problem, Algorithm::Best).cost(&problem), 25.0 + 6.0 + 1.0);
    assert_eq!(quote(&problem, Algorithm::Paper).cost(&problem), 30.0 + 6.0);
}

#[test]
fn paid_time_on_a_rented_vm_is_filled_before_another_is_rented() {
    let mut problem = problem(&[2], vec![hourly(2, 1.0)], &[(4, 20 * MINUTE, HOUR)]);
    problem.hosts[0].rent =
        Some(Rent { billing: problem.vm_types[0].billing, launched: -10 * MINUTE, held_until: 0, expires: NEVER });
    for purpose in [Purpose::Quote, Purpose::Rolling] {
        assert_eq!(checked(&problem, Algorithm::Best, purpose).cost(&problem), 0.0);
    }
}

#[test]
fn a_rolling_plan_rents_as_late_as_the_deadline_allows() {
    let problem = problem(&[], vec![VmType { boot: MINUTE, ..hourly(2, 1.0) }], &[(2, 30 * MINUTE, 6 * HOUR)]);
    for algorithm in ALGORITHMS {
        let plan = checked(&problem, algorithm, Purpose::Rolling);
        assert!(plan.missed(&problem) == 0 && plan.vms[0].launch >= 4 * HOUR + 59 * MINUTE, "{algorithm:?} {plan:?}");
    }
}

#[test]
fn a_vm_billed_on_the_clock_waits_for_the_top_of_the_hour() {
    let mut problem = problem(
        &[],
        vec![type_of(1, Billing { on_the_clock: true, ..hourly(1, 1.0).billing })],
        &[(1, 40 * MINUTE, 3 * HOUR)],
    );
    problem.now = 50 * MINUTE;
    assert_eq!(quote(&problem, Algorithm::Best).cost(&problem), 1.0);
}

#[test]
fn a_deadline_out_of_reach_makes_a_late_plan_that_rents_nothing_for_it() {
    let problem = problem(&[1], vec![hourly(2, 1.0)], &[(3, 2 * HOUR, HOUR)]);
    for algorithm in ALGORITHMS {
        let plan = quote(&problem, algorithm);
        assert_eq!((plan.missed(&problem), plan.assignments.len(), plan.vms.len()), (3, 3, 0));
    }
}

#[test]
fn the_verifier_catches_each_kind_of_flaw() {
    let mut problem = problem(&[1], vec![VmType { available: 1, ..hourly(1, 1.0) }], &[(2, HOUR, HOUR)]);
    let good = quote(&problem, Algorithm::Paper);
    let flaw = |problem: &Problem, spoil: fn(&mut Plan)| {
        let mut plan = good.clone();
        spoil(&mut plan);
        verify(problem, &plan).unwrap_err().to_string()
    };
    assert!(flaw(&problem, |plan| plan.assignments.push(plan.assignments[0])).contains("more assignments"));
    assert!(flaw(&problem, |plan| plan.assignments[0].finish -= 1).contains("too fast"));
    assert!(flaw(&problem, |plan| plan.vms[0].launch += 1).contains("too early"));
    assert!(flaw(&problem, |plan| plan.assignments[0].host = 1).contains("oversubscribed"));
    assert!(flaw(&problem, |plan| plan.vms.push(plan.vms[0])).contains("for nothing"));
    problem.rent_per_hour_left = 0.5;
    assert!(flaw(&problem, |_| ()).contains("ceiling"));
    problem.vm_types[0].available = 0;
    assert!(flaw(&problem, |_| ()).contains("too many"));
    problem.hosts[0].running.push(Running { end: 1, demand: Resources::cpus(1), set: None });
    assert!(flaw(&problem, |_| ()).contains("oversubscribed"));
    problem.shapes[0].hosts.clear();
    assert!(flaw(&problem, |_| ()).contains("not allowed"));
}
