//! What the chart and the keeper tell a running controller.

use serde_json::{Value, json};

use super::api_server::{CONFIG_MAP, JOB};
use super::budgets::{started, wanting};
use super::ledger::metric;
use crate::controller::CONTROL;

fn control(data: Value) -> Value {
    json!({"kind": CONFIG_MAP, "metadata": {"name": CONTROL, "namespace": "default"}, "data": data})
}

#[test]
fn nothing_is_rented_until_the_caps_of_the_values_are_in_force() {
    let mut world = started([control(json!({"capsWanted": "new", "capsInForce": "old"})), wanting(1, "a", "job")]);
    assert_eq!((world.launches(), metric(&world, "caps_pending")), (0, Some(1.0)));
    assert!(world.verdict(JOB, "job").contains("burstline-keeper"), "{}", world.verdict(JOB, "job"));
    world.edit(CONFIG_MAP, CONTROL, json!({"data": {"capsInForce": "new"}}));
    assert_eq!((world.launches(), metric(&world, "caps_pending")), (1, Some(0.0)));
}

#[test]
fn the_ceiling_of_the_values_holds_without_a_restart() {
    for (ceiling, launches) in [("", 3), ("2", 2), ("0", 0), ("NaN", 0), ("much", 0)] {
        let world = started([control(json!({"capsWanted": "", "maxRentPerHour": ceiling})), wanting(3, "a", "job")]);
        assert_eq!(world.launches(), launches, "{ceiling:?}");
    }
}
