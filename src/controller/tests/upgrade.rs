//! What the release fa515d3 wrote, under today's controller.
//!
//! The fixtures are what its binary left on a real API server when it was killed: a job half done with a retry pending,
//! a `BurstVm` in each phase, and a ledger that lags behind them. Two of the types are from a second run. Pods and
//! Nodes are cut down to the fields that the controller reads. Never edit them to suit a new release; add its own.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::api_server::{CONFIG_MAP, JOB, NODE, TYPE, VM, typed};
use super::manifests::text;
use super::summary::ledger_total;
use super::world::World;
use crate::api::burst_vm::BurstVm;
use crate::api::job::BagOfTasksJob;
use crate::api::money;
use crate::api::vm_type::CloudVmType;
use crate::controller::effects::{Effect, JobCall, VmCall};
use crate::controller::ledger::{self, Ledger};
use crate::planner::{MINUTE, Millis, SECOND};

const KILLED_AT: Millis = 1_797_819_764_000;

fn fixtures() -> Vec<Value> {
    let files = [
        include_str!("../../../tests/fixtures/0.1.0-fa515d3/jobs.json"),
        include_str!("../../../tests/fixtures/0.1.0-fa515d3/vms.json"),
        include_str!("../../../tests/fixtures/0.1.0-fa515d3/types.json"),
        include_str!("../../../tests/fixtures/0.1.0-fa515d3/ledger.json"),
        include_str!("../../../tests/fixtures/0.1.0-fa515d3/cluster.json"),
    ];
    files.into_iter().flat_map(|file| serde_json::from_str::<Vec<Value>>(file).unwrap()).collect()
}

/// With a VM in the cloud for each record that has one.
fn released_world() -> World {
    let mut world = World::at(KILLED_AT, fixtures());
    world.is_automatic = true;
    for record in fixtures().into_iter().filter(|object| object["kind"] == VM) {
        let BurstVm { metadata, spec, status: Some(status) } = *typed(record) else { panic!("a record has no status") };
        if status.provider_id.is_some() && status.end_time.is_none() {
            let launched = status.launch_time.unwrap().as_millisecond();
            world.outside.cloud.launch(&spec.install, &metadata.name.unwrap(), &metadata.uid.unwrap(), launched);
        }
    }
    world
}

fn stored_ledger(world: &World) -> String {
    text(&world.outside.api.get(CONFIG_MAP, ledger::NAME).unwrap()["data"][ledger::KEY]).into()
}

/// Fields may be added, and 1 is 1.0.
#[track_caller]
fn assert_keeps(written: &Value, found: &Value, path: &str) {
    match found {
        Value::Object(fields) => {
            fields.iter().for_each(|(key, found)| assert_keeps(&written[key], found, &format!("{path}.{key}")))
        }
        Value::Array(items) => items.iter().enumerate().for_each(|(at, found)| assert_keeps(&written[at], found, path)),
        Value::Number(number) => assert_eq!(written.as_f64(), number.as_f64(), "{path}"),
        _ => assert_eq!(written, found, "{path}"),
    }
}

#[test]
fn every_field_that_the_release_stored_is_read() {
    for object in fixtures() {
        let name = text(&object["metadata"]["name"]);
        let read = match text(&object["kind"]) {
            JOB => json!(typed::<BagOfTasksJob>(object.clone())),
            VM => json!(typed::<BurstVm>(object.clone())),
            TYPE => json!(typed::<CloudVmType>(object.clone())),
            CONFIG_MAP => {
                let found = serde_json::from_str(text(&object["data"][ledger::KEY])).unwrap();
                assert_keeps(&json!(Ledger::read(&typed(object.clone())).unwrap()), &found, name);
                continue;
            }
            _ => continue,
        };
        assert_keeps(&read, &object, name);
    }
}

#[test]
fn what_the_release_had_learned_reaches_the_policy() {
    let mut world = released_world();
    world.start();
    world.run_for(0);
    // In order of their names: full, mute, overstated, slow, small, throttled.
    let offers = &world.snapshot.offers;
    assert_eq!(offers.iter().map(|offer| offer.open).collect::<Vec<_>>(), [true, false, true, true, true, true]);
    assert_eq!(offers[2].terms.capacity.cores(), 2.0);
    assert_eq!(world.snapshot.experience.startup(), 697);
    let is_new = |vm: &&Value| !fixtures().iter().any(|old| old["metadata"]["name"] == vm["metadata"]["name"]);
    assert_eq!(world.snapshot.vms().count() - world.outside.api.all(VM).filter(is_new).count(), 4);
}

#[test]
fn the_releases_jobs_are_finished_with_no_task_repeated_and_no_money_forgotten() {
    for outage in [SECOND, 5 * MINUTE] {
        let mut world = released_world();
        world.run_for(outage);
        world.start();
        world.run_for(10 * MINUTE);
        let api = &world.outside.api;
        assert!(
            api.all(JOB).all(|job| job["status"]["state"] == "Completed"),
            "{:?}",
            api.all(JOB).collect::<Vec<_>>()
        );
        assert_eq!([api.all(VM).count(), api.all(NODE).count(), world.outside.cloud.existing().count()], [0, 1, 0]);

        let (mut started, mut bills) = (Vec::new(), BTreeMap::new());
        for record in fixtures().iter().filter(|object| object["kind"] == VM) {
            bills.insert(text(&record["metadata"]["name"]).to_owned(), record["status"]["cost"].as_f64().unwrap());
        }
        for (_, effect) in &world.effects {
            match effect {
                Effect::Job { call: JobCall::StartPod(_, start), .. } => started.push(start.name.as_str()),
                Effect::Vm(_, VmCall::WriteRecord { name, status, .. }) => {
                    assert!(bills.insert(name.clone(), status.cost) <= Some(status.cost), "the bill of {name} fell");
                }
                _ => {}
            }
        }
        // Six tasks were done, two were running, and the first pod of the task 6 had failed.
        let mut half_done: Vec<&str> =
            started.iter().filter_map(|pod| pod.strip_prefix("half-done-64952069-")).collect();
        half_done.sort_unstable();
        assert_eq!((half_done, started.len()), (vec!["10-0", "11-0", "6-1", "9-0"], 6), "{started:?}");

        let billed = money(bills.values().sum());
        let charged = money(api.all(JOB).map(|job| job["status"]["cost"].as_f64().unwrap()).sum());
        assert_eq!([charged, ledger_total(&stored_ledger(&world))], [billed; 2]);
        // Three VMs billed through the outage, at 0.001 a second.
        assert!(billed >= 0.1 + 3.0 * outage as f64 / 1e6, "{billed}");
    }
}

#[test]
fn a_ledger_from_a_later_release_is_refused_and_left_untouched() {
    // A later format need not have today's shape.
    for later in [r#"{"version":99}"#, r#"{"version":99,"months":[],"experience":7}"#] {
        for is_leading in [false, true] {
            let mut world = released_world();
            if is_leading {
                world.start();
                world.run_for(0);
            }
            world.outside.api.patch(CONFIG_MAP, ledger::NAME, json!({"data": {ledger::KEY: later}})).unwrap();
            world.effects.clear();
            if !is_leading {
                world.start();
            }
            world.run_for(MINUTE);
            let refusal = world.refusal.as_ref().unwrap().to_string();
            assert!(refusal.contains("format 99, from a later release") && !refusal.contains("delete"), "{refusal}");
            assert_eq!((stored_ledger(&world).as_str(), &world.effects[..]), (later, &[][..]));
        }
    }
}
