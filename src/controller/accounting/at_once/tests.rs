//! The model against the simulator's autoscaler, on the same work.

use std::sync::Arc;

use fastrand::Rng;

use super::*;
use crate::planner::{Algorithm, Billing, HOUR, MINUTE, NEVER, Resources};
use crate::policy::{Host, Offer, Placement, Settings, Workload};
use crate::simulator::{Bag, Faults, Scenario, Tasks, simulate, simulate_eager};

/// Two own nodes of 16 cores, and VMs of 8 and of 4.
fn lab(increment: Millis, available: u32) -> Scenario {
    let mut scenario = Scenario::default();
    for (id, cpus, price_per_hour) in [(0, 8, 0.4), (1, 4, 0.22)] {
        let (capacity, preemptible) = (Resources::cpus(16), Resources::default());
        let node =
            Host { capacity, preemptible, speed: 1.0, open: true, silent_since: None, runs: Vec::new(), vm: None };
        let billing = Billing { price_per_hour, increment, minimum: MINUTE, on_the_clock: false, release: 0 };
        let terms = VmType {
            capacity: Resources::cpus(cpus),
            speed: 1.25,
            billing,
            boot: 2 * MINUTE,
            available,
            lifetime: NEVER,
        };
        scenario.cluster.hosts.insert(id, node);
        scenario.cluster.offers.push(Offer { terms, open: true, interruptible: false });
        scenario.node_names.push(format!("own-{id}"));
        scenario.type_names.push(format!("type-{id}"));
    }
    scenario.cluster.next_host = 2;
    scenario
}

fn add(scenario: &mut Scenario, submit: Millis, cpus: i64, runtimes: Vec<Millis>, limit: Option<(Scope, i64)>) {
    let job = scenario.job_names.len();
    let limits = Vec::from_iter(limit.map(|(scope, most)| Limit { most, ..Limit::one_in(scope, job.to_string()) }));
    let tasks = (0..).zip(runtimes).map(|(first, runtime)| Tasks { first, count: 1, runtime, estimate: Some(runtime) });
    scenario.job_names.push(job.to_string());
    scenario.bags.push(Bag {
        job,
        workload: Workload::default(),
        submit,
        deadline: submit + 24 * HOUR,
        demand: Resources::cpus(cpus),
        placement: Arc::new(Placement { limits, ..Placement::default() }),
        max_cost: None,
        per_pod: None,
        tasks: tasks.collect(),
    });
}

/// The model's rent and the autoscaler's. Jobs are entered in the order in which they end under Burstline.
fn rents(scenario: &Scenario) -> (f64, f64) {
    let settings = Settings { algorithm: Algorithm::Best, risk: None };
    let ends = simulate(scenario, settings, Faults::default(), &|_| ()).summary(scenario).by_job;
    let (mut bags, mut model) = (Vec::from_iter(&scenario.bags), AtOnce::default());
    bags.sort_by_key(|bag| ends[bag.job].finish);
    let enter = |bag: &Bag| {
        let mut usage = Usage::default();
        bag.tasks.iter().for_each(|tasks| usage.count_run(tasks.runtime as f64 / 1000.0, 1.0, 1.0, false));
        model.enter(&Outset::new(&scenario.cluster, &bag.set(), bag.submit), &usage)
    };
    (bags.into_iter().map(enter).sum(), simulate_eager(scenario, Faults::default(), &|_| ()).summary(scenario).cost)
}

#[test]
fn one_job_of_equal_tasks_costs_what_the_autoscaler_pays_under_each_limit() {
    for (tasks, runtime, available, limit) in [
        (30, 20 * MINUTE, 100, None),
        (200, 20 * MINUTE, 100, None),
        (200, 30 * SECOND, 100, None),
        (400, 20 * MINUTE, 3, None),
        (200, 20 * MINUTE, 100, Some((Scope::Cluster, 20))),
        (200, 20 * MINUTE, 100, Some((Scope::Cluster, 48))),
        (20, 20 * MINUTE, 100, Some((Scope::Host, 2))),
    ] {
        for increment in [SECOND, HOUR] {
            let mut scenario = lab(increment, available);
            add(&mut scenario, 0, 1, vec![runtime; tasks], limit.clone());
            let (model, eager) = rents(&scenario);
            assert!((model - eager).abs() <= 0.05 * eager, "{tasks} under {limit:?}, by {increment}: {model}, {eager}");
        }
    }
}

#[test]
fn jobs_that_compete_for_own_nodes_cost_about_what_the_autoscaler_pays() {
    for increment in [SECOND, HOUR] {
        let ratio = |seed: u64| {
            let (mut rng, mut scenario, mut submit) = (Rng::with_seed(seed), lab(increment, 100), 0);
            for _ in 0..20 {
                let (usual, tasks) = (rng.i64(5..60) * MINUTE, [1, 4, 20, 60][rng.usize(..4)]);
                let runtimes = (0..tasks).map(|_| usual * rng.i64(60..140) / 100).collect();
                let limit = (rng.u8(..4) == 0).then(|| (Scope::Cluster, rng.i64(4..30)));
                submit += rng.i64(0..HOUR);
                add(&mut scenario, submit, 1 << rng.u8(..3), runtimes, limit);
            }
            let (model, eager) = rents(&scenario);
            model / eager
        };
        let ratios = Vec::from_iter((0..10).map(ratio));
        println!("billed by {increment} ms: {ratios:.2?}");
        assert!(ratios.iter().all(|ratio| (0.75..1.25).contains(ratio)), "{ratios:.2?}");
    }
}
