//! Many one-pod Jobs, most of which sleep while they wait or once they are over.

use serde_json::{Value, json};

use super::api_server::{PLAIN, POD, QUOTA, RECORD};
use super::manifests::{merged, node, plain_job, vm_type};
use super::world::{DAWN, World};
use crate::controller::effects::Effect;
use crate::planner::{MINUTE, Millis, SECOND};

/// Their patience is 50 ms.
const JOBS: usize = 200;

fn one_of_many(index: usize, spec: Value) -> Value {
    merged(plain_job(spec), json!({"metadata": {"name": format!("job-{index}")}}))
}

/// They arrive 7 ms apart, and nothing can run them.
fn stranded(spec: Value) -> World {
    let mut world = World::with([]);
    world.start();
    for index in 0..JOBS {
        world.create(one_of_many(index, spec.clone()));
        world.run_for(7);
    }
    world
}

fn count(world: &World, kind: &str, words: &str) -> usize {
    world.outside.api.all(kind).filter(|object| object["status"].to_string().contains(words)).count()
}

#[test]
fn the_alarms_of_many_jobs_ring_together_and_none_is_missed() {
    let mut world = stranded(json!({"activeDeadlineSeconds": 60}));
    world.run_until(DAWN + MINUTE - 1);
    assert_eq!(count(&world, PLAIN, "DeadlineExceeded"), 0);
    world.effects.clear();
    world.run_for(2 * SECOND);
    let first_half = |(at, effect): &(Millis, Effect)| {
        matches!(effect, Effect::Job { id, .. } if (*id as usize) < JOBS / 2).then_some(*at)
    };
    let mut passes = Vec::from_iter(world.effects.iter().filter_map(first_half));
    passes.dedup();
    assert!((1..=JOBS / 5).contains(&passes.len()), "{passes:?}");
    world.run_for(10 * SECOND);
    assert_eq!(count(&world, PLAIN, "DeadlineExceeded"), JOBS);
}

#[test]
fn jobs_that_sleep_tell_of_a_new_type_and_run_on_a_new_node() {
    let mut world = stranded(json!({}));
    world.is_automatic = true;
    world.create(node("tiny", 0));
    world.run_for(20 * SECOND);
    world.create(vm_type("halved", json!({"allocatable": {"cpu": "500m"}})));
    world.run_for(20 * SECOND);
    assert_eq!(count(&world, RECORD, "The VM type halved is ruled out"), JOBS);
    world.create(node("a", 4));
    world.run_for(5 * SECOND);
    assert_eq!(world.count("start"), 4);
}

#[test]
fn a_job_that_is_over_gives_up_its_pod_for_a_new_quota() {
    let mut world = World::with([node("a", 4), one_of_many(0, json!({}))]);
    world.is_automatic = true;
    world.start();
    world.run_for(2 * MINUTE);
    assert_eq!((count(&world, PLAIN, "Complete"), world.outside.api.all(POD).count()), (1, 1));
    let metadata = json!({"name": "few", "namespace": "default"});
    world.submit(json!({"kind": QUOTA, "metadata": metadata, "spec": {"hard": {"count/pods": "5"}}}));
    assert_eq!(world.outside.api.all(POD).count(), 0);
}
