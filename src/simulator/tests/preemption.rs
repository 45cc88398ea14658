//! A backlog that gives way.

use std::collections::BTreeMap;

use super::*;
use crate::policy::MOST_STOPS;

/// A backlog of 6-hour tasks on 16 own cores, and then eight urgent jobs.
fn with_backlog(tasks: u32, urgent_cap: Option<f64>) -> Scenario {
    let mut scenario = scenario(&[8, 8], vec![offer(8, 0.4, SECOND)]);
    add(&mut scenario, 0, 30 * DAY, tasks, 6 * HOUR).workload.namespace = "backlog".into();
    scenario.cluster.weights.insert("backlog".into(), 0.0);
    for job in 0..8 {
        add(&mut scenario, HOUR + job * 3 * HOUR, HOUR, 32, 10 * MINUTE).max_cost = urgent_cap;
    }
    scenario.preemptible.insert(0, 5 * SECOND);
    scenario
}

fn stops(schedule: &Schedule) -> BTreeMap<(usize, u32), u32> {
    let mut stops = BTreeMap::new();
    schedule.tasks.iter().filter(|row| row.lost).for_each(|row| *stops.entry((row.bag, row.index)).or_default() += 1);
    stops
}

#[test]
fn urgent_jobs_are_on_time_for_nothing_and_the_backlog_still_ends() {
    for (tasks, cap, settings) in [(16, None, EXACT), (64, None, EXACT), (64, None, CAREFUL), (200, Some(0.0), CAREFUL)]
    {
        let (schedule, summary) = replay(&with_backlog(tasks, cap), settings);
        assert_eq!((summary.jobs_on_time, summary.cost), (9, 0.0), "{tasks} tasks");
        let stops = stops(&schedule);
        assert!(!stops.is_empty() && stops.iter().all(|((bag, _), stops)| *bag == 0 && *stops <= MOST_STOPS));
    }
}

#[test]
fn others_rent_once_all_of_a_backlogs_tasks_have_given_way_twice() {
    let (schedule, summary) = replay(&with_backlog(32, None), CAREFUL);
    assert_eq!((summary.jobs_on_time, stops(&schedule).into_values().max()), (9, Some(MOST_STOPS)));
    assert!(summary.cost > 0.0 && summary.cost < 1.0, "{summary:?}");
}

#[test]
fn nothing_is_stopped_that_has_not_opted_in_or_that_is_in_no_ones_way() {
    let mut scenario = with_backlog(64, None);
    scenario.preemptible.clear();
    let (schedule, summary) = replay(&scenario, CAREFUL);
    assert!(stops(&schedule).is_empty() && summary.cost > 1.0, "{summary:?}");
    let mut scenario = with_backlog(64, None);
    scenario.bags[1..].iter_mut().for_each(|bag| bag.deadline += DAY);
    assert!(stops(&replay(&scenario, CAREFUL).0).is_empty());
}

#[test]
fn only_as_many_tasks_are_stopped_as_are_needed_and_the_newest_first() {
    let mut scenario = scenario(&[4], vec![offer(4, 1.0, HOUR)]);
    (0..4).for_each(|job| _ = add(&mut scenario, job * 10 * MINUTE, 30 * DAY, 1, 6 * HOUR));
    scenario.preemptible.extend((0..4).map(|job| (job, 0)));
    add(&mut scenario, HOUR, 65 * MINUTE, 12, 10 * MINUTE);
    let (schedule, summary) = replay(&scenario, EXACT);
    assert_eq!((Vec::from_iter(stops(&schedule)), summary.cost), (vec![((2, 0), 1), ((3, 0), 1)], 0.0));
}

#[test]
fn a_wide_task_gets_its_room_on_one_node() {
    let mut scenario = scenario(&[4, 4], Vec::new());
    (0..8).for_each(|job| _ = add(&mut scenario, job * MINUTE, 30 * DAY, 1, 6 * HOUR));
    scenario.preemptible.extend((0..8).map(|job| (job, 0)));
    add(&mut scenario, HOUR, HOUR, 1, 10 * MINUTE).demand = Resources::cpus(3);
    let (schedule, summary) = replay(&scenario, CAREFUL);
    assert_eq!((stops(&schedule).len(), summary.jobs_on_time), (3, 9));
}

#[test]
fn a_task_is_spared_where_its_grace_is_too_long_or_its_own_job_would_be_late_for_mere_rent() {
    for (grace, window) in [(2 * HOUR, 30 * DAY), (0, 6 * HOUR + 30 * MINUTE)] {
        let mut scenario = scenario(&[4], vec![offer(4, 1.0, SECOND)]);
        add(&mut scenario, 0, window, 4, 6 * HOUR).max_cost = Some(0.0);
        scenario.preemptible.insert(0, grace);
        add(&mut scenario, HOUR, HOUR, 4, 10 * MINUTE);
        let (schedule, summary) = replay(&scenario, EXACT);
        assert!(stops(&schedule).is_empty() && summary.jobs_on_time == 2, "{summary:?}");
    }
}
