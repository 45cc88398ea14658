//! Groups that are added to a bag that has begun.

use serde_json::{Value, json};

use super::api_server::JOB;
use super::calls::Fault;
use super::manifests::{job, merged, node};
use super::world::World;
use crate::planner::{MINUTE, SECOND};

fn begun(spec: Value) -> World {
    let mut world = World::with([node("a", 2), job(0, spec)]);
    world.is_automatic = true;
    world.start();
    world.run_for(5 * SECOND);
    world
}

fn status(world: &World, name: &str) -> Value {
    world.outside.api.get(JOB, name).unwrap()["status"].take()
}

fn assert_completes(mut world: World, tasks: u32) {
    world.run_for(10 * MINUTE);
    let status = status(&world, "job");
    assert!(status["state"] == "Completed" && status["succeeded"] == tasks && status["total"] == tasks, "{status:#}");
}

#[test]
fn a_bag_whose_end_is_not_stored_yet_goes_on_with_what_is_added() {
    let first = json!({"count": 2, "runtime": "20s"});
    let mut world = begun(json!({"tasks": [first]}));
    world.faults.push(("job", Fault::Api(500, "down")));
    world.run_for(40 * SECOND);
    assert!(world.snapshot.jobs.is_empty() && status(&world, "job")["finishTime"].is_null());
    world.edit(JOB, "job", json!({"spec": {"tasks": [first, {"count": 3, "runtime": "5s"}]}}));
    world.faults.clear();
    assert_completes(world, 5);
}

#[test]
fn groups_that_are_cut_into_bands_anew_all_run() {
    let groups = |count: u32| Vec::from_iter((0..count).map(|at| json!({"runtime": format!("{}ms", 2000 + at)})));
    let mut world = begun(json!({"tasks": groups(60)}));
    world.edit(JOB, "job", json!({"spec": {"tasks": groups(90)}}));
    assert_completes(world, 90);
}

#[test]
fn a_faulty_group_spoils_neither_other_edits_nor_a_restart() {
    let (first, sound) = (json!({"count": 4, "runtime": "1m"}), json!({"count": 2, "runtime": "1s"}));
    let mut world = begun(json!({"tasks": [first]}));
    let tasks = json!([first, sound, {"indexes": "1"}, sound]);
    world.edit(JOB, "job", json!({"spec": {"tasks": tasks, "deadline": "2030-01-02T00:00:00Z"}}));
    assert_eq!(status(&world, "job")["deadline"], "2030-01-02T00:00:00Z");
    assert_eq!(world.count("event InvalidSpec"), 1);
    world.start();
    assert_completes(world, 6);
}

#[test]
fn growth_counts_against_the_limits_of_the_namespace() {
    let wide = |groups: usize| json!({"suspend": true, "tasks": vec![json!({}); groups]});
    let mut world = begun(wide(1));
    world.is_automatic = false;
    for (name, groups) in [("a", 10_000), ("b", 10_000), ("c", 10_000), ("d", 10_000), ("e", 1)] {
        world.create(merged(job(0, wide(groups)), json!({"metadata": {"name": name}})));
    }
    for name in ["job", "e"] {
        world.edit(JOB, name, json!({"spec": wide(6_000)}));
    }
    assert_eq!(["job", "e"].map(|name| status(&world, name)["total"].take()), [6_000, 1]);
    assert_eq!(world.count("event NamespaceLimit"), 1);
}
