//! Jobs that come after others.

use super::*;
use crate::policy::{Limit, Placement, Scope};

/// `map` and `reduce`, on 4 own CPUs and VMs that boot in 3 s.
fn pair(window: Millis) -> Scenario {
    let mut quick = offer(4, 3.6, SECOND);
    (quick.terms.boot, quick.terms.billing.minimum) = (3 * SECOND, SECOND);
    let mut scenario = scenario(&[4], vec![quick]);
    add(&mut scenario, 0, window, 52, 10 * SECOND);
    add(&mut scenario, 0, window, 1, 40 * SECOND);
    scenario.after.insert(1, vec![0]);
    scenario
}

fn assert_in_order(scenario: &Scenario, schedule: &Schedule) {
    let rows = |bag: usize| schedule.tasks.iter().filter(move |row| row.bag == bag);
    for (job, earlier) in &scenario.after {
        let end = earlier.iter().flat_map(|other| rows(*other)).map(|row| row.finish).max();
        assert!(rows(*job).map(|row| row.start).min() >= end, "job {job} began before those that it comes after");
    }
}

#[test]
fn the_earlier_job_leaves_the_later_one_its_time_in_replays_and_quotes() {
    let scenario = pair(150 * SECOND);
    let eager = simulate_eager(&scenario, Faults::default(), &|_| ());
    assert_in_order(&scenario, &eager);
    for settings in [EXACT, CAREFUL] {
        for schedule in [replay(&scenario, settings).0, quote(&scenario, settings).unwrap().schedule] {
            let summary = schedule.summary(&scenario);
            assert_in_order(&scenario, &schedule);
            assert_eq!(on_time(&summary), [true; 2]);
            assert!(summary.cost > 0.0 && summary.cost < eager.summary(&scenario).cost * 0.7, "{summary:?}");
        }
    }
}

#[test]
fn nothing_is_rented_where_both_fit_own_nodes_or_the_later_one_is_out_of_reach() {
    assert_eq!(replay(&pair(10 * MINUTE), CAREFUL).1.cost, 0.0);
    let mut scenario = pair(10 * MINUTE);
    scenario.bags[1].deadline = 30 * SECOND;
    let (_, summary) = replay(&scenario, EXACT);
    assert_eq!((on_time(&summary), summary.cost), (vec![true, false], 0.0));
    assert!(quote(&scenario, EXACT).unwrap().risks.contains_key(&1));
}

#[test]
fn a_later_run_time_that_may_be_a_limit_gets_half_the_window_unless_the_earlier_job_needs_that() {
    let mut scenario = pair(150 * SECOND);
    scenario.bags[1].tasks[0].estimate = Some(10 * MINUTE);
    assert_eq!(on_time(&replay(&scenario, CAREFUL).1), [true; 2]);
    let mut scenario = pair(HOUR);
    (scenario.bags[0].tasks[0].runtime, scenario.bags[0].tasks[0].estimate) = (40 * SECOND, Some(40 * SECOND));
    scenario.bags[1].deadline = MINUTE;
    assert_eq!(replay(&scenario, CAREFUL).1.cost, 0.0);
}

#[test]
fn a_later_job_that_cannot_rent_or_spread_out_is_left_all_its_rounds() {
    for is_capped in [true, false] {
        let mut scenario = scenario(&[4], vec![offer(4, 1.0, SECOND)]);
        add(&mut scenario, 0, DAY, 80, 10 * MINUTE);
        let later = add(&mut scenario, 0, 4 * HOUR, 48, 10 * MINUTE);
        if is_capped {
            later.max_cost = Some(0.0);
        } else {
            let limit = Limit { most: 4, is_own: true, ..Limit::one_in(Scope::Cluster, "parallelism".into()) };
            later.placement = Arc::new(Placement { limits: vec![limit], ..Placement::default() });
        }
        scenario.after.insert(1, vec![0]);
        assert_eq!(on_time(&replay(&scenario, CAREFUL).1), [true; 2], "capped: {is_capped}");
    }
}

#[test]
fn seeded_graphs_with_a_third_of_their_time_to_spare_are_on_time() {
    for seed in 0..25 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut scenario = scenario(&[rng.i64(2..9)], vec![offer(4, 1.0, *rng.choice(&[SECOND, HOUR]).unwrap())]);
        let mut least: Vec<Millis> = Vec::new();
        for job in 0..rng.usize(2..7) {
            let (earlier, runtime) = (Vec::from_iter((0..job).filter(|_| rng.bool())), rng.i64(2..30) * MINUTE);
            least.push(earlier.iter().map(|other| least[*other]).max().unwrap_or(0) + MINUTE + runtime);
            let window = least[job] * rng.i64(3..12) / 2;
            add(&mut scenario, 0, window, rng.u32(1..40), runtime);
            scenario.after.extend((!earlier.is_empty()).then_some((job, earlier)));
        }
        for settings in [EXACT, CAREFUL] {
            let (schedule, summary) = replay(&scenario, settings);
            assert_in_order(&scenario, &schedule);
            assert_eq!(summary.jobs_on_time, summary.jobs, "seed {seed}, {settings:?}: {:?}", summary.by_job);
        }
    }
}
