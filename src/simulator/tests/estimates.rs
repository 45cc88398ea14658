//! Estimates as people give them: limits far too long, none at all, and each team wrong in its own way.

use super::*;
use crate::policy::{Basis, History};
use crate::simulator::schedule::JobResult;

/// Four own CPUs, and VMs of four at 0.01 a second, billed by 10 s, that boot in 3 s.
fn small_cluster() -> Scenario {
    let mut vm = offer(4, 36.0, 10 * SECOND);
    (vm.terms.boot, vm.terms.billing.minimum, vm.terms.billing.release) = (3 * SECOND, 10 * SECOND, 3 * SECOND);
    let mut scenario = scenario(&[4], vec![vm]);
    scenario.cluster.experience = Experience::with_startup(SECOND / 2);
    scenario
}

/// Adds a job a day after the last, so that the two share nothing but what was learned.
fn add_later<'a>(
    scenario: &'a mut Scenario,
    namespace: &str,
    (count, runtime): (u32, Millis),
    estimate: Option<Millis>,
    window: Millis,
) -> &'a mut Bag {
    let bag = add(scenario, scenario.bags.len() as Millis * DAY, window, count, runtime);
    (bag.tasks[0].estimate, bag.workload) = (estimate, Workload::new(namespace.into(), None, "", estimate));
    bag
}

fn last_job(scenario: &Scenario) -> JobResult {
    *replay(scenario, CAREFUL).1.by_job.last().unwrap()
}

#[test]
fn idle_own_cores_are_used_although_a_vm_is_a_little_faster() {
    let mut faster = offer(2, 0.09, HOUR);
    faster.terms.speed = 1.25;
    let mut scenario = scenario(&[16; 4], vec![faster]);
    add(&mut scenario, 0, 90 * MINUTE, 4, HOUR);
    assert_eq!(quote(&scenario, CAREFUL).unwrap().schedule.vms.len(), 0);
    let (_, summary) = replay(&scenario, CAREFUL);
    assert_eq!((summary.jobs_on_time, summary.vms), (1, 0));

    // Below an hour, only a VM makes it.
    for minutes in 50..70 {
        scenario.bags[0].deadline = minutes * MINUTE;
        let (_, summary) = replay(&scenario, CAREFUL);
        assert!(summary.jobs_on_time == 1 && summary.vms <= 2, "{minutes}: {summary:?}");
    }
}

#[test]
fn a_limit_far_too_long_or_no_estimate_costs_little_more_than_a_right_one_and_a_second_run_no_more() {
    for (count, seconds, window) in
        [(60, 10, 90), (40, 10, 90), (80, 5, 60), (120, 10, 180), (48, 20, 120), (100, 2, 45)]
    {
        let (tasks, window) = ((count, seconds * SECOND), window * SECOND);
        let mut right = small_cluster();
        add_later(&mut right, "team", tasks, Some(tasks.1), window);
        for estimate in [Some(100 * tasks.1), None] {
            let mut scenario = small_cluster();
            for _ in 0..2 {
                add_later(&mut scenario, "team", tasks, estimate, window);
            }
            let (_, summary) = replay(&scenario, CAREFUL);
            let [first, second] = [0, 1].map(|job| summary.by_job[job].cost);
            let case =
                format!("{count} × {seconds} s, {estimate:?}: {first}, then {second}; {}", last_job(&right).cost);
            assert_eq!(on_time(&summary), [true, true], "{case}");
            assert!(0.0 < second && second <= first + 1e-9 && first <= 1.2 * last_job(&right).cost, "{case}");
        }
    }
}

#[test]
fn a_job_that_own_cores_can_finish_rents_nothing_whatever_it_declares() {
    for (own, count, window) in [(4, 8, 90 * SECOND), (4, 32, 90 * SECOND), (1, 8, HOUR), (4, 1000, HOUR)] {
        for estimate in [Some(5 * SECOND), Some(DAY), None] {
            let mut scenario = small_cluster();
            scenario.cluster.hosts.get_mut(&0).unwrap().capacity = Resources::cpus(own);
            for _ in 0..2 {
                add_later(&mut scenario, "team", (count, 5 * SECOND), estimate, window);
            }
            let (_, summary) = replay(&scenario, CAREFUL);
            assert_eq!((summary.jobs_on_time, summary.vms), (2, 0), "{count} tasks on {own} CPUs, {estimate:?}");
        }
    }
}

#[test]
fn with_no_own_core_one_vm_takes_the_first_measurement() {
    for (estimate, max_cost) in [(None, None), (Some(DAY), None), (Some(DAY), Some(8.0))] {
        let mut scenario = small_cluster();
        scenario.cluster.hosts.get_mut(&0).unwrap().capacity = Resources::cpus(0);
        add_later(&mut scenario, "team", (60, 30 * SECOND), estimate, 10 * MINUTE).max_cost = max_cost;
        let (schedule, summary) = replay(&scenario, CAREFUL);
        let measured = schedule.tasks.iter().map(|row| row.finish).min().unwrap();
        assert!(summary.jobs_on_time == 1 && measured < MINUTE, "{estimate:?}: {summary:?}");
        assert_eq!(schedule.vms.iter().filter(|vm| vm.launch < measured).count(), 1, "{estimate:?}");
    }
}

#[test]
fn a_deadline_that_is_truly_out_of_reach_costs_a_few_tasks_and_nothing_once_that_is_known() {
    let mut scenario = small_cluster();
    for _ in 0..8 {
        add_later(&mut scenario, "team", (100, 10 * MINUTE), Some(10 * MINUTE), 5 * MINUTE);
    }
    let (schedule, summary) = replay(&scenario, CAREFUL);
    let rented = |bag: usize| schedule.tasks.iter().filter(|row| row.bag == bag && row.host > 0).count();
    assert!((1..=16).contains(&rented(0)), "{} tasks were rented for", rented(0));
    assert_eq!((rented(7), summary.by_job[7].cost), (0, 0.0), "{:?}", (0..8).map(rented).collect::<Vec<_>>());
}

#[test]
fn the_nearest_history_counts_most() {
    let mut scenario = scenario(&[64], Vec::new());
    for (namespace, runtime, declared) in [("a", MINUTE, HOUR), ("a", 5 * HOUR, 10 * HOUR), ("b", 50 * MINUTE, HOUR)] {
        for _ in 0..10 {
            add_later(&mut scenario, namespace, (4, runtime), Some(declared), DAY);
        }
    }
    let expected = |namespace: &str, estimate: Option<Millis>, window: Millis| {
        let mut scenario = scenario.clone();
        add_later(&mut scenario, namespace, (1, MINUTE), estimate, window);
        let runtime = last_job(&scenario).runtime.unwrap();
        (runtime.basis, (runtime.expected as f64 / MINUTE as f64).round())
    };
    assert_eq!(expected("a", Some(HOUR), DAY), (Basis::Workload, 1.0));
    assert_eq!(expected("a", Some(HOUR), SECOND), (Basis::Workload, 1.0), "a deadline says nothing of a run time");
    assert!(matches!(expected("b", Some(HOUR), DAY), (Basis::Workload, 47.0..=53.0)));
    assert!(matches!(expected("b", None, DAY), (Basis::Namespace, 35.0..=65.0)));
    assert!(matches!(expected("c", Some(HOUR), DAY), (Basis::Cluster, 45.0..=60.0)));
    assert_eq!(expected("c", None, DAY).0, Basis::Guess);
}

#[test]
fn a_named_workload_keeps_its_history_when_its_declared_time_changes() {
    let expected = |runs: &[(Millis, Millis)], declared: Option<Millis>| {
        let mut scenario = scenario(&[64], Vec::new());
        for (declared, runtime) in
            runs.iter().map(|(declared, runtime)| (Some(*declared), *runtime)).chain([(declared, 1)])
        {
            add_later(&mut scenario, "", (8, runtime), declared, DAY).workload =
                Workload::new("".into(), Some("fit"), "", declared);
        }
        last_job(&scenario).runtime.unwrap().expected as f64 / MINUTE as f64
    };
    let limits = [1, 8, 2, 24, 4].map(|hours| (hours * HOUR, 10 * MINUTE));
    let in_proportion = [1, 8, 2, 24, 4].map(|hours| (hours * HOUR, hours * HOUR / 2));
    let found =
        [expected(&limits, Some(12 * HOUR)), expected(&limits, None), expected(&in_proportion, Some(12 * HOUR))];
    assert!(matches!(found, [9.0..=11.0, 9.0..=11.0, 320.0..=400.0]), "{found:?}");
}

#[test]
fn another_teams_wrong_estimates_cost_a_newcomer_little_and_a_team_with_a_history_nothing() {
    let cost = |has_history: bool, others: Option<(Millis, Millis)>| {
        let mut scenario = small_cluster();
        if has_history {
            add_later(&mut scenario, "ours", (1, 5 * SECOND), Some(5 * SECOND), HOUR);
        }
        for (runtime, declared) in others.into_iter().cycle().take(50) {
            add_later(&mut scenario, "theirs", (4, runtime), Some(declared), 10 * SECOND);
        }
        add_later(&mut scenario, "ours", (60, 10 * SECOND), Some(10 * SECOND), 90 * SECOND);
        let job = last_job(&scenario);
        assert!(job.is_on_time(), "{others:?}");
        job.cost
    };
    for others in [(15 * SECOND, 10), (HOUR, SECOND), (SECOND, DAY)] {
        assert_eq!(cost(true, Some(others)), cost(true, None), "{others:?}");
        assert!(cost(false, Some(others)) <= 1.15 * cost(false, None), "{others:?}");
    }
}

#[test]
fn what_is_learned_stays_small_reads_back_whole_and_crowds_no_one_out() {
    let (mut history, mut rng) = (History::default(), fastrand::Rng::with_seed(1));
    let mut scenario = scenario(&[], Vec::new());
    let mut teach = |history: &mut History, namespace: String, declared: Millis| {
        let bag = add_later(&mut scenario, &namespace, (60, 1), Some(declared), DAY);
        let mut job = bag.as_job(Groups::new([(60, Some(declared))].into_iter()), 0);
        (0..60).for_each(|_| {
            job.groups.measure(0, 1.1_f64.powi(rng.i32(70..200)) as Millis, 1.0, (&mut job.errors, &mut job.times))
        });
        job.teach(history, Some(0), 0.003);
    };
    teach(&mut history, "quiet".into(), HOUR);
    let before = history.of("quiet").cloned();
    (1..1500).for_each(|job| teach(&mut history, format!("noisy-{}", job % 10), job * MINUTE));
    assert_eq!(history.of("quiet").cloned(), before);

    (1..500).for_each(|job| teach(&mut history, format!("{job:063}"), HOUR));
    let stored = serde_json::to_string(&history).unwrap();
    assert!(stored.len() < 300_000 && history.of(&format!("{:063}", 499)).is_some(), "{} bytes", stored.len());
    assert_eq!(serde_json::from_str::<History>(&stored).unwrap(), history);
}

#[test]
fn unlike_work_does_not_outweigh_a_declared_time() {
    for earlier in [10 * SECOND, MINUTE, 5 * HOUR] {
        let mut scenario = small_cluster();
        add_later(&mut scenario, "team", (4, earlier), Some(earlier), DAY);
        add_later(&mut scenario, "team", (4, 10 * MINUTE), Some(10 * MINUTE), DAY);
        let expected = last_job(&scenario).runtime.unwrap().expected;
        assert!((9 * MINUTE..=11 * MINUTE).contains(&expected), "{expected} after {earlier}");
    }
}

#[test]
fn a_job_whose_groups_declare_limits_that_say_nothing_is_not_given_up_for_them() {
    let mut scenario = small_cluster();
    let limits = [1, 2, 4, 200, 400].into_iter().zip((0..).step_by(12));
    add_later(&mut scenario, "team", (1, 1), None, 3 * MINUTE).tasks = limits
        .map(|(minutes, first)| Tasks { first, count: 12, runtime: 20 * SECOND, estimate: Some(minutes * MINUTE) })
        .collect();
    assert!(last_job(&scenario).is_on_time());
}
