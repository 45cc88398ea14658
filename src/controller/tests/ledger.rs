//! The ledger and the history through mishaps, under the real policy. A VM costs 1 for each started hour.

use serde_json::{Value, json};

use super::api_server::{BUDGET, CONFIG_MAP, JOB, VM};
use super::budgets::{budget, namespace, red, started, wanting};
use super::calls::Fault;
use super::manifests::{job, node, text};
use super::summary::ledger_total;
use super::world::World;
use crate::controller::effects::Effect;
use crate::controller::{learned, ledger};
use crate::planner::{HOUR, MINUTE, SECOND};

fn stored(world: &World, name: &str) -> String {
    let data = world.outside.api.get(CONFIG_MAP, name).unwrap()["data"].take();
    data.as_object().and_then(|data| data.values().next()).map(text).unwrap_or_default().into()
}

fn overwrite(world: &mut World, name: &str, data: Value) {
    world.outside.api.patch(CONFIG_MAP, name, json!({"data": data})).unwrap();
}

/// Gives the sum of its last samples, if there are any.
pub fn metric(world: &World, wanted: &str) -> Option<f64> {
    let samples = world.effects.iter().rev().find_map(|(_, effect)| match effect {
        Effect::PublishMetrics(samples) => Some(samples),
        _ => None,
    });
    samples.unwrap().iter().filter(|((name, _), _)| *name == wanted).map(|(_, value)| *value).reduce(|a, b| a + b)
}

/// The red team has spent 1 of its 2.5, on a VM whose record is gone.
fn with_a_past() -> World {
    let mut world = started([red(2.5)]);
    world.submit(wanting(1, "a", "first"));
    world.withdraw("first");
    world.release_idle_vms();
    world
}

#[test]
fn a_ledger_that_is_spoiled_under_a_leader_is_written_back_and_no_budget_starts_anew() {
    let older = r#"{"version":1,"months":{"2030-01":{"a":{"small":0.25}}}}"#;
    let texts = ["", "{", "{}", older].map(|text| Some(json!({ledger::KEY: text})));
    for data in [None, Some(Value::Null)].into_iter().chain(texts) {
        let mut world = with_a_past();
        match data.clone() {
            Some(data) => overwrite(&mut world, ledger::NAME, data),
            None => world.remove(CONFIG_MAP, ledger::NAME),
        }
        world.run_for(2 * SECOND);
        assert_eq!(ledger_total(&stored(&world, ledger::NAME)), 1.0, "{data:?}");
        world.start();
        world.submit(wanting(3, "b", "second"));
        assert_eq!((world.launches(), world.figures("red")), (2, [2.0, 0.0, 0.5]), "{data:?}");
    }
}

#[test]
fn a_ledger_that_is_emptied_before_a_write_is_answered_is_written_back_too() {
    let mut world = with_a_past();
    world.are_replies_stalled = true;
    for _ in 0..2 {
        overwrite(&mut world, ledger::NAME, Value::Null);
        world.run_for(2 * SECOND);
    }
    assert_eq!(stored(&world, ledger::NAME), "");
    world.are_replies_stalled = false;
    world.run_for(2 * SECOND);
    assert_eq!(ledger_total(&stored(&world, ledger::NAME)), 1.0);
}

#[test]
fn on_a_damaged_ledger_nothing_is_rented_and_idle_vms_go_until_it_is_restored_or_deleted() {
    for (is_restored, total) in [(true, 3.0), (false, 2.0)] {
        let mut world = with_a_past();
        world.submit(wanting(1, "c", "idle"));
        world.kill();
        world.withdraw("idle");
        let whole = stored(&world, ledger::NAME);
        overwrite(&mut world, ledger::NAME, json!({ledger::KEY: "{"}));
        world.start();
        world.run_for(HOUR);
        let record = world.outside.api.all(VM).next().unwrap();
        assert_eq!((world.outside.cloud.existing().count(), text(&record["status"]["phase"])), (0, "Released"));
        assert_eq!((metric(&world, "ledger_damaged"), metric(&world, "rent_cost_total")), (Some(1.0), None));
        assert!(world.verdict(BUDGET, "red").starts_with("LedgerDamaged") && world.figures("red") == [1.0, 0.0, 0.0]);

        world.create(wanting(1, "c", "waits"));
        world.run_for(5 * SECOND);
        assert!(world.verdict(JOB, "waits").contains("the ledger is damaged"), "{}", world.verdict(JOB, "waits"));
        assert_eq!((world.launches(), stored(&world, ledger::NAME).as_str()), (2, "{"));

        if is_restored {
            overwrite(&mut world, ledger::NAME, json!({ledger::KEY: whole}));
        } else {
            world.remove(CONFIG_MAP, ledger::NAME);
        }
        world.run_for(30 * SECOND);
        assert_eq!((world.launches(), world.outside.api.all(VM).count()), (3, 1));
        assert_eq!(ledger_total(&stored(&world, ledger::NAME)), total);
        assert_eq!((metric(&world, "ledger_damaged"), metric(&world, "rent_cost_total")), (Some(0.0), Some(total)));
    }
}

#[test]
fn on_a_damaged_ledger_own_nodes_and_busy_vms_work_on_but_no_budget_buys_more_time() {
    let mut world = started([red(100.0)]);
    world.edit("CloudVmType", "small", json!({"spec": {"billing": {"increment": "1m"}}}));
    world.submit(wanting(1, "a", "capped"));
    world.submit(wanting(1, "c", "free"));
    world.kill();
    overwrite(&mut world, ledger::NAME, json!({ledger::KEY: "{"}));
    world.create(node("own", 1));
    world.create(job(2, json!({})));
    world.start();
    world.run_for(3 * MINUTE);
    assert_eq!((world.launches(), world.outside.cloud.existing().count()), (2, 1));
    world.run_for(30 * MINUTE);
    for name in ["job", "free"] {
        assert!(world.verdict(JOB, name).starts_with("FinishedOnTime"), "{}", world.verdict(JOB, name));
    }
}

/// Each has a name of the greatest length and a VM of its own, whose record has 0.5 to be counted.
fn come_and_go(world: &mut World, record: &Value, runs: std::ops::Range<u32>) {
    let names = Vec::from_iter(runs.map(|run| format!("{run:063}")));
    let charge = |name: &String| json!({"namespace": name, "job": "ci", "uid": name, "share": 0.0, "cost": 0.5});
    let status = json!({"phase": "Released", "charges": Value::from_iter(names.iter().map(charge))});
    for (at, name) in names.iter().enumerate() {
        world.create(namespace(name, if at % 2 == 0 { "red" } else { "blue" }));
    }
    world.create(json!({"kind": VM, "metadata": {"name": names[0]}, "spec": record["spec"], "status": status}));
    world.run_for(3 * SECOND);
    names.iter().for_each(|name| world.remove("Namespace", name));
    world.run_for(SECOND);
}

#[test]
fn the_ledger_stays_bounded_and_every_total_right_while_fifteen_thousand_namespaces_come_and_go() {
    let one = json!({"kubernetes.io/metadata.name": format!("{:063}", 1)});
    let mut world = started([red(1e6), budget("all", 1e6, json!({})), budget("one", 1e6, one)]);
    world.submit(wanting(1, "a", "first"));
    let record = world.outside.api.all(VM).next().unwrap().clone();
    world.is_automatic = false;
    for first in (0..15_000).step_by(500) {
        come_and_go(&mut world, &record, first..first + 500);
        assert!(stored(&world, ledger::NAME).len() < 600_000 && world.outside.api.all(VM).count() == 1, "{first}");
        world.effects.clear();
    }
    world.start();
    world.create(budget("late", 1e6, json!({})));
    world.run_for(2 * SECOND);
    assert_eq!(ledger_total(&stored(&world, ledger::NAME)), 7501.0);
    assert_eq!(["red", "all", "late", "one"].map(|name| world.figures(name)[0]), [3751.0, 7501.0, 7501.0, 0.5]);
    assert!(stored(&world, ledger::NAME).contains(r#""a":{"small":1.0}"#), "a namespace that exists keeps its own");
}

#[test]
fn a_budget_forgets_a_namespace_that_has_gone_without_renting() {
    let mut world = started([red(1.0), node("own", 4), namespace("brief", "red")]);
    world.submit(wanting(1, "brief", "job"));
    assert!(stored(&world, ledger::NAME).contains("brief"));
    world.withdraw("job");
    world.remove("Namespace", "brief");
    world.run_for(2 * SECOND);
    assert!(!stored(&world, ledger::NAME).contains("brief") && world.launches() == 0);
}

#[test]
fn a_history_that_cannot_be_written_holds_up_no_money() {
    let mut world = started([red(2.5)]);
    world.faults.push(("history", Fault::Api(413, "too large")));
    world.submit(wanting(1, "a", "job"));
    world.run_for(HOUR);
    assert!(world.count("history") > 1 && !stored(&world, ledger::NAME).contains("history"));
    assert_eq!((ledger_total(&stored(&world, ledger::NAME)), world.outside.api.all(VM).count()), (1.0, 0));
}

#[test]
fn a_spoiled_history_is_written_back_or_learned_again_and_a_later_releases_is_left_alone() {
    for (data, is_restarted) in [("{", false), ("{", true), (r#"{"version":99}"#, true)] {
        let mut world = started([node("own", 4), job(4, json!({}))]);
        world.run_for(MINUTE);
        let whole = stored(&world, learned::NAME);
        overwrite(&mut world, learned::NAME, json!({learned::KEY: data}));
        if is_restarted {
            world.start();
        }
        world.run_for(2 * SECOND);
        assert_eq!(stored(&world, learned::NAME), if is_restarted { data } else { &whole });
        assert_eq!(world.snapshot.history.of("default").is_some(), !is_restarted);

        world.submit(wanting(2, "c", "later"));
        world.run_for(31 * MINUTE);
        assert!(world.launches() > 0 && world.snapshot.history.of("c").is_some());
        assert_eq!(stored(&world, learned::NAME) == data, data.contains("99"));
    }
}
