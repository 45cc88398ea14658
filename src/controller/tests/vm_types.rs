//! Which types a job may rent, and what it says of the others.

use serde_json::{Value, json};

use super::api_server::TYPE;
use super::manifests::node;
use super::mishaps::{assert_says, bag, by_the_second, started};
use crate::planner::{DAY, HOUR, MINUTE};

fn asking_for(requests: Value) -> Value {
    json!({"template": {"spec": {"containers": [{"name": "task", "resources": {"requests": requests}}]}}})
}

#[test]
fn a_type_that_is_silent_on_its_disk_is_rented_and_learns_it_from_its_first_node() {
    // The smaller disk holds two tasks where the CPUs would hold four.
    for (disk, bytes) in [("100G", "100000000000"), ("2G", "2000000000")] {
        let job = bag(200, "1m", "10m", asking_for(json!({"cpu": 1, "ephemeral-storage": "1G"})));
        let mut world = started([node("a", 4), by_the_second(json!({})), job]);
        world.joins_with = Some(json!({"status": {"allocatable": {"ephemeral-storage": disk}}}));
        world.run_for(11 * MINUTE);
        assert_says(&world, "FinishedOnTime", "");
        let learned = world.outside.api.get(TYPE, "small").unwrap()["status"].take();
        assert_eq!((&learned["observedDisk"], &learned["observedAllocatable"]), (&json!(bytes), &Value::Null));
    }
}

#[test]
fn a_disk_that_proves_too_small_is_not_rented_again_for_days() {
    let job = bag(4, "1m", "5m", asking_for(json!({"cpu": 1, "ephemeral-storage": "500G"})));
    let mut world = started([by_the_second(json!({})), job]);
    world.joins_with = Some(json!({"status": {"allocatable": {"ephemeral-storage": "20G"}}}));
    world.run_for(10 * MINUTE);
    for pause in [2 * HOUR, 5 * DAY] {
        world.outside.now += pause;
        world.run_for(MINUTE);
    }
    assert_eq!(world.launches(), 1);
    assert_says(&world, "NothingFits", "");
}
