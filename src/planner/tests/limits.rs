//! Limits, caps and earliest starts, which hold over time.

use super::*;

/// Puts all the tasks under one limit on the whole cluster.
fn limit_to(problem: &mut Problem, most: i64) {
    problem.limits = [Limit { most, ..Limit::one_in(Scope::Cluster, "the quota".into()) }].into();
    problem.sets[0].claims = vec![Claim { limit: 0, each: 1 }];
}

#[test]
fn every_plan_keeps_every_limit() {
    let mut planned = 0;
    for seed in 0..400 {
        let problem = random::limited(&mut Rng::with_seed(seed));
        planned += checked(&problem, ALGORITHMS[seed as usize % 3], Purpose::Rolling).assignments.len();
        planned += if seed % 10 == 0 { quote(&problem, Algorithm::Best).assignments.len() } else { 0 };
    }
    assert!(planned > 2000, "{planned}");
}

#[test]
fn a_chain_rents_as_late_as_its_margin_allows() {
    let mut problem = problem(&[], vec![hourly(2, 1.0)], &[(20, 30 * MINUTE, 10 * HOUR)]);
    limit_to(&mut problem, 2);
    for (slowdown, launch) in [(0.0, 5 * HOUR), (0.2, 4 * HOUR + 6 * MINUTE)] {
        problem.jobs[0].slowdown = slowdown;
        let plan = checked(&problem, Algorithm::Best, Purpose::Rolling);
        assert!(plan.missed(&problem) == 0 && plan.cost(&problem) <= 5.0 + 1e-9, "{plan:?}");
        assert!((launch - HOUR..=launch).contains(&plan.vms[0].launch), "{plan:?}");
    }
}

#[test]
fn a_vm_that_has_gone_makes_room_for_another() {
    let short_lived = VmType { available: 1, lifetime: HOUR, ..hourly(1, 1.0) };
    let mut problem = problem(&[], vec![short_lived], &[(3, HOUR, 4 * HOUR)]);
    for algorithm in ALGORITHMS {
        let plan = quote(&problem, algorithm);
        assert_eq!((plan.missed(&problem), plan.vms.len()), (0, 3));
    }
    (problem.vm_types[0].available, problem.rent_per_hour_left) = (100, 1.5);
    assert_eq!(quote(&problem, Algorithm::Best).missed(&problem), 0);
}

#[test]
fn a_group_waits_for_its_earliest_start() {
    let mut problem = problem(&[1], vec![hourly(1, 1.0)], &[(2, HOUR, 3 * HOUR), (1, HOUR, 4 * HOUR)]);
    problem.groups[0].earliest = 2 * HOUR;
    let plan = quote(&problem, Algorithm::Best);
    let starts: Vec<_> = plan.assignments.iter().map(|task| (task.group, task.start)).collect();
    assert_eq!((starts, plan.cost(&problem)), (vec![(1, 0), (0, 2 * HOUR), (0, 2 * HOUR)], 1.0));
}

#[test]
fn the_verifier_catches_a_broken_limit_and_an_early_start() {
    let mut problem = problem(&[2], Vec::new(), &[(2, HOUR, HOUR)]);
    let side_by_side = quote(&problem, Algorithm::Best);
    limit_to(&mut problem, 1);
    assert_eq!(verify(&problem, &side_by_side), Err(Flaw::Limit("the quota".into())));
    let skew =
        Limit { least_domains: Some(1), others: [(0, 0), (9, 0)].into(), ..Limit::one_in(Scope::Host, "skew".into()) };
    problem.limits = [skew].into();
    assert_eq!(verify(&problem, &side_by_side), Err(Flaw::Limit("skew".into())));
    problem.groups[0].earliest = 1;
    assert!(verify(&problem, &side_by_side).unwrap_err().to_string().contains("too early"));
}
