//! What jobs have used and saved, under the real policy. A VM has four cores, and costs 1 for each started hour.

use serde_json::{Value, json};

use super::api_server::{CONFIG_MAP, JOB};
use super::budgets::started;
use super::calls::Fault;
use super::ledger::metric;
use super::manifests::{job, node, text};
use super::world::World;
use crate::controller::ledger::{self, Ledger};
use crate::controller::savings::Used;
use crate::planner::{HOUR, MINUTE};

fn stored(world: &World) -> Vec<Used> {
    let config_map = world.outside.api.get(CONFIG_MAP, ledger::NAME).unwrap();
    let ledger: Ledger = serde_json::from_str(text(&config_map["data"][ledger::KEY])).unwrap();
    ledger.savings().totals().map(|(.., used)| used).collect()
}

/// Its twelve tasks take the four own cores for half an hour.
fn patient(limit: Value) -> Value {
    job(12, json!({"tasks": [{"count": 12, "runtime": "10m"}], "deadline": "10h", "maxParallel": limit}))
}

#[test]
fn a_job_that_waits_for_own_nodes_saves_the_vms_that_its_limit_would_have_let_it_fill() {
    for (limit, at_once) in [(Value::Null, 2.0), (json!(8), 1.0), (json!(4), 0.0)] {
        let mut world = started([node("a", 4), patient(limit)]);
        world.run_for(HOUR);
        let [used] = stored(&world)[..] else { panic!("{:?}", stored(&world)) };
        assert_eq!((world.launches(), used.rent_at_once, used.kept, used.missed), (0, at_once, 1, 0));
        assert!((used.own_core_hours - 2.0).abs() < 0.02 && used.rented_core_hours == 0.0, "{used:?}");
        assert_eq!(world.outside.api.get(JOB, "job").unwrap()["status"]["record"]["usage"]["rentAtOnce"], at_once);
        assert_eq!(metric(&world, "modelled_cost_at_once_total"), Some(at_once));
    }
}

#[test]
fn a_job_counts_once_whichever_write_a_leader_dies_without() {
    for lost in ["job", "ledger"] {
        let mut world = started([node("a", 4), patient(Value::Null)]);
        world.run_for(29 * MINUTE);
        world.faults.push((lost, Fault::Api(500, "down")));
        world.run_for(2 * MINUTE);
        world.kill();
        world.faults.clear();
        for _ in 0..2 {
            world.run_for(HOUR);
            world.start();
            world.run_for(MINUTE);
        }
        assert!(
            matches!(stored(&world)[..], [Used { jobs: 1, kept: 1, rent_at_once: 2.0, .. }]),
            "{:?}",
            stored(&world)
        );
    }
}

#[test]
fn rented_hours_and_a_missed_deadline_are_counted() {
    let mut world = started([job(4, json!({"tasks": [{"count": 4, "runtime": "10m"}], "deadline": "20m"}))]);
    world.overrun = 20 * MINUTE;
    world.run_for(HOUR);
    let [used] = stored(&world)[..] else { panic!("{:?}", stored(&world)) };
    assert!((used.rented_core_hours - 2.0).abs() < 0.02 && (used.missed, used.rent_at_once) == (1, 1.0), "{used:?}");
}
