//! Jobs that can never make up for waiting, and quotes that replays bear out.

use super::*;
use crate::policy::{Action, Decision, Limit, Placement, Run, Scope, Snapshot, Vm};

/// 8 CPUs at 0.40 an hour, billed by the second, and booting in 90 s.
fn usual_offer() -> Offer {
    let mut offer = offer(8, 0.4, SECOND);
    (offer.terms.boot, offer.terms.billing.release) = (90 * SECOND, 15 * SECOND);
    offer
}

fn cluster(own: i64, offers: Vec<Offer>) -> Scenario {
    let mut scenario = scenario(&[own], offers);
    scenario.cluster.experience = Experience::default();
    scenario
}

fn at_most(most: i64, name: String, is_own: bool) -> Arc<Placement> {
    let limit = Limit { most, is_own, ..Limit::one_in(Scope::Cluster, name) };
    Arc::new(Placement { limits: vec![limit], ..Placement::default() })
}

/// Jobs of tasks of ten minutes beside 16 own cores, in so many namespaces.
fn crowd((jobs, tasks, window): (usize, u32, Millis), namespaces: usize) -> Scenario {
    let mut scenario = cluster(16, vec![usual_offer()]);
    for job in 0..jobs {
        let namespace = format!("team-{}", job % namespaces);
        add(&mut scenario, 0, window, tasks, 10 * MINUTE).workload = Workload::new(namespace.into(), None, "", None);
    }
    scenario
}

fn ten_at_once(mut scenario: Scenario, is_own: bool) -> Scenario {
    scenario.bags.iter_mut().for_each(|bag| bag.placement = at_most(10, format!("limit-{}", bag.job), is_own));
    scenario
}

#[test]
fn jobs_under_limits_are_on_time_for_little_more_than_without() {
    for case in [(4, 40, HOUR), (8, 200, 5 * HOUR), (20, 200, 5 * HOUR)] {
        for (namespaces, is_own) in [(case.0, true), (1, true), (case.0, false)] {
            for settings in [CAREFUL, EXACT] {
                let free = replay(&crowd(case, namespaces), settings).1.cost;
                let (_, limited) = replay(&ten_at_once(crowd(case, namespaces), is_own), settings);
                let name = format!("{case:?} in {namespaces}, {settings:?}: {} against {free}", limited.cost);
                assert!(limited.jobs_on_time == case.0 && limited.cost <= 1.15 * free, "{name}: {limited:?}");
            }
        }
    }
}

#[test]
fn a_chain_keeps_time_in_hand_for_slower_tasks_whatever_bounds_it() {
    for bound in ["its own limit", "a quota", "maxVms", "the ceiling"] {
        for own in [0, 4] {
            let mut scenario = cluster(own, vec![usual_offer()]);
            let bag = add(&mut scenario, 0, 5 * HOUR, if own == 0 { 160 } else { 240 }, 10 * MINUTE);
            // The later half is slower, so the first measurements do not show it.
            let half = Tasks { count: bag.tasks[0].count / 2, ..bag.tasks[0] };
            bag.tasks = vec![half, Tasks { first: half.count, runtime: 11 * MINUTE, ..half }];
            match bound {
                "maxVms" => scenario.cluster.offers[0].terms.available = 1,
                "the ceiling" => scenario.cluster.max_rent_per_hour = Some(0.5),
                _ => bag.placement = at_most(8 + own, bound.into(), bound == "its own limit"),
            }
            let (_, summary) = replay(&scenario, CAREFUL);
            assert_eq!(summary.jobs_on_time, 1, "{bound}, beside {own} own cores: {summary:?}");
        }
    }
}

#[test]
fn a_job_that_its_own_limit_makes_impossible_is_told_so_and_rents_nothing() {
    let mut scenario = cluster(4, vec![usual_offer()]);
    add(&mut scenario, 0, HOUR, 200, 10 * MINUTE).placement = at_most(10, "parallelism".into(), true);
    let quoted = quote(&scenario, EXACT).unwrap();
    assert_eq!(quoted.risks[&0], Risk::OwnLimit { earliest_finish: 200 * MINUTE, is_hopeless: true });
    assert_eq!((quoted.schedule.vms.len(), replay(&scenario, EXACT).1.vms), (0, 0));
    // A declared time may be only a limit, so one round of tasks shows that it is not.
    let (schedule, _) = replay(&scenario, CAREFUL);
    assert!(schedule.tasks.iter().filter(|row| row.host > 0).count() <= 16);
}

#[test]
fn the_autoscaler_obeys_limits_and_the_world_refuses_a_start_that_does_not() {
    let scenario = ten_at_once(crowd((20, 200, 5 * HOUR), 1), true);
    let schedule = simulate_eager(&scenario, Faults::default(), &|_| ());
    let summary = schedule.summary(&scenario);
    assert!(schedule.refused == 0 && (12_000.0..12_200.0).contains(&summary.makespan_seconds), "{summary:?}");

    let start = Action::Start { job: 0, group: 0, host: 0 };
    let mut actions = vec![start; 16];
    let schedule = World::new(&scenario, Faults::default(), EXACT).run(&|_| (), |_, _| Decision {
        actions: std::mem::take(&mut actions),
        wake_at: NEVER,
        outlooks: None,
    });
    assert_eq!((schedule.tasks.len(), schedule.refused), (10, 6));
}

#[test]
fn a_cheaper_type_that_boots_too_slowly_makes_no_job_late() {
    for available in [1000, 0] {
        let mut slow = usual_offer();
        (slow.terms.billing.price_per_hour, slow.terms.boot, slow.terms.available) = (0.3, 10 * MINUTE, available);
        let mut scenario = cluster(4, vec![usual_offer(), slow]);
        add(&mut scenario, 0, 10 * MINUTE, 100, MINUTE);
        for settings in [CAREFUL, EXACT] {
            assert!(quote(&scenario, settings).unwrap().risks.is_empty());
            assert_eq!(replay(&scenario, settings).1.jobs_on_time, 1, "{available}");
        }
    }
}

#[test]
fn the_max_cost_that_a_quote_advises_is_enough() {
    let mut scenario = cluster(4, vec![usual_offer()]);
    add(&mut scenario, 0, HOUR, 100, 10 * MINUTE).max_cost = Some(0.1);
    let Risk::Budget { needed: Some(needed) } = quote(&scenario, CAREFUL).unwrap().risks[&0] else { panic!() };
    scenario.bags[0].max_cost = Some(needed);
    let (schedule, summary) = replay(&scenario, CAREFUL);
    assert!(needed < 0.9 && summary.jobs_on_time == 1, "{needed}: {summary:?}");
    assert!(schedule.tasks.iter().all(|row| !row.lost) && quote(&scenario, CAREFUL).unwrap().risks.is_empty());
}

#[test]
fn a_quote_counts_on_a_spot_type_as_the_policy_does() {
    let mut spot = Offer { interruptible: true, ..usual_offer() };
    spot.terms.billing.price_per_hour /= 3.0;
    let mut scenario = cluster(4, vec![usual_offer(), spot]);
    add(&mut scenario, 0, 10 * HOUR, 1000, 10 * MINUTE);
    for settings in [CAREFUL, EXACT] {
        let (quoted, paid) = (quote(&scenario, settings).unwrap(), replay(&scenario, settings).1.cost);
        let cost = quoted.schedule.summary(&scenario).cost;
        assert!(quoted.lower_bound <= paid * 1.02 && (0.85..1.15).contains(&(cost / paid)), "{cost}, then {paid}");
    }
}

#[test]
fn a_job_of_several_sizes_has_one_cap() {
    let mut scenario = cluster(0, vec![offer(4, 1.0, HOUR)]);
    for (cpus, first) in [(1, 0), (4, 4)] {
        let bag = add(&mut scenario, 0, HOUR, 4 / cpus as u32, 50 * MINUTE);
        (bag.job, bag.demand, bag.tasks[0].first, bag.max_cost) = (0, Resources::cpus(cpus), first, Some(1.5));
    }
    scenario.job_names.truncate(1);
    assert_eq!(quote(&scenario, EXACT).unwrap().risks[&0], Risk::Budget { needed: Some(2.0) });
    assert_eq!(replay(&scenario, EXACT).1.cost, 1.0);
    scenario.bags[0].max_cost = Some(2.0);
    assert_eq!(on_time(&replay(&scenario, EXACT).1), [true]);
}

#[test]
fn a_quote_starts_from_hosts_that_are_busy() {
    let mut scenario = cluster(4, vec![usual_offer()]);
    add(&mut scenario, 0, 9 * HOUR, 4, HOUR);
    add(&mut scenario, 0, 30 * MINUTE, 4, 10 * MINUTE);
    let rented_with = |running: usize| {
        let mut snapshot = scenario.cluster.clone();
        for (id, bag) in scenario.bags.iter().enumerate() {
            let groups = Groups::new([(4, bag.tasks[0].estimate)].into_iter());
            snapshot.jobs.insert(id as u64, scenario.job(id, groups));
        }
        let run = Run::new(0, 0, 0, Resources::cpus(1));
        snapshot.hosts.get_mut(&0).unwrap().runs = vec![run; running];
        (0..running).for_each(|_| snapshot.jobs.get_mut(&0).unwrap().waiting.take(0));
        let quoted = crate::policy::quote(Snapshot { next_host: 1, ..snapshot }, &EXACT, MINUTE).unwrap();
        assert!(quoted.risks.is_empty() && quoted.plan.assignments.len() == 8 - running);
        quoted.plan.vms.len()
    };
    assert_eq!([0, 2, 4].map(rented_with), [0, 0, 1]);
}

#[test]
fn a_job_that_a_leaving_vm_kept_from_renting_rents_once_that_has_gone() {
    let mut scenario = scenario(&[], vec![usual_offer()]);
    scenario.cluster.offers[0].terms.available = 1;
    add(&mut scenario, 0, 12 * MINUTE, 1, 10 * MINUTE);
    let (mut snapshot, VmType { billing, boot, capacity, .. }) = (scenario.cluster.clone(), usual_offer().terms);
    snapshot.jobs.insert(0, scenario.job(0, Groups::new([(1, Some(10 * MINUTE))].into_iter())));
    let (launched, expires, held_until, settled, payers) = (-HOUR, NEVER, 0, HOUR, Vec::new());
    let vm = Vm {
        vm_type: Some(0),
        billing,
        launched,
        boot,
        expires,
        interruptible: false,
        held_until,
        settled,
        payers,
        leaving: true,
    };
    let host = Host {
        capacity,
        preemptible: Resources::default(),
        speed: 1.0,
        open: false,
        silent_since: None,
        runs: Vec::new(),
        vm: Some(vm),
    };
    (snapshot.hosts, snapshot.next_host) = ([(0, host)].into(), 1);
    let mut policy = Policy::new(CAREFUL);
    assert_eq!(policy.decide(&snapshot, 0).actions, []);
    snapshot.hosts.clear();
    assert!(matches!(policy.decide(&snapshot, SECOND).actions[..], [Action::Launch { .. }]));
}
