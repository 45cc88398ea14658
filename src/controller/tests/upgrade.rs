//! What the earlier releases wrote, under today's controller.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::api_server::{BUDGET, CONFIG_MAP, JOB, NODE, PLAIN, POD, RECORD, TYPE, VM, typed};
use super::calls::Fault;
use super::manifests::text;
use super::releases::{D7B981F, FA515D3};
use super::summary::ledger_total;
use super::world::World;
use crate::api::burst_vm::BurstVm;
use crate::api::job::BagOfTasksJob;
use crate::api::plain_job::record::JobRecord;
use crate::api::rent_budget::RentBudget;
use crate::api::vm_type::CloudVmType;
use crate::api::{indexes, money};
use crate::controller::effects::{Effect, JobCall, VmCall};
use crate::controller::learned::{self, Learned};
use crate::controller::ledger::{self, Ledger};
use crate::planner::{MINUTE, SECOND};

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
fn every_field_that_a_release_stored_is_read() {
    for object in [FA515D3.objects(), D7B981F.objects()].concat() {
        let name = text(&object["metadata"]["name"]);
        let read = match text(&object["kind"]) {
            JOB => json!(typed::<BagOfTasksJob>(object.clone())),
            VM => json!(typed::<BurstVm>(object.clone())),
            TYPE => json!(typed::<CloudVmType>(object.clone())),
            RECORD => json!(typed::<JobRecord>(object.clone())),
            BUDGET => json!(typed::<RentBudget>(object.clone())),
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
    let mut world = FA515D3.world();
    world.start();
    world.run_for(0);
    // In order of their names: full, mute, overstated, slow, small, throttled.
    let offers = &world.snapshot.offers;
    assert_eq!(offers.iter().map(|offer| offer.open).collect::<Vec<_>>(), [true, false, true, true, true, true]);
    assert_eq!(offers[2].terms.capacity.cores(), 2.0);
    assert_eq!(world.snapshot.experience.startup(), 697);
    let is_new = |vm: &&Value| !FA515D3.objects().iter().any(|old| old["metadata"]["name"] == vm["metadata"]["name"]);
    assert_eq!(world.snapshot.vms().count() - world.outside.api.all(VM).filter(is_new).count(), 4);
}

#[test]
fn the_releases_jobs_are_finished_with_no_task_repeated_and_no_money_forgotten() {
    for outage in [SECOND, 5 * MINUTE] {
        let mut world = FA515D3.world();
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
        for record in FA515D3.objects().iter().filter(|object| object["kind"] == VM) {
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
            let mut world = FA515D3.world();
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

#[test]
fn the_second_releases_jobs_of_every_kind_are_finished_with_no_task_repeated_and_no_money_forgotten() {
    for outage in [SECOND, 5 * MINUTE] {
        let (found, mut world) = (D7B981F.objects(), D7B981F.world());
        let of_kind = |kind: &'static str| found.iter().filter(move |object| object["kind"] == kind);
        let counted: Value = serde_json::from_str(&stored_ledger(&world)).unwrap();
        world.run_for(outage);
        world.start();
        world.run_for(10 * MINUTE);
        let api = &world.outside.api;
        for job in api.all(JOB).chain(api.all(RECORD)) {
            let expected = if job["metadata"]["name"] == "failed" { "TasksFailed" } else { "Completed" };
            assert_eq!(job["status"]["state"], expected, "{job:#}");
        }
        assert_eq!(api.get(PLAIN, "plain").unwrap()["status"]["completedIndexes"], "0-5");
        assert_eq!([api.all(VM).count(), api.all(NODE).count(), world.outside.cloud.existing().count()], [0, 1, 0]);

        // A task gets a new pod if, and only if, it had neither a result nor a pod.
        let tasks_of = |pod: &Value| {
            let (labels, annotations) = (&pod["metadata"]["labels"], &pod["metadata"]["annotations"]);
            let list = annotations["burstline.dev/tasks"].as_str().unwrap_or(text(&labels["burstline.dev/task"]));
            let job = text(&pod["metadata"]["ownerReferences"][0]["name"]).to_owned();
            indexes::parse(list, 1000).unwrap().into_iter().flatten().map(move |task| (job.clone(), task))
        };
        let started = world.effects.iter().filter_map(|(_, effect)| match effect {
            Effect::Job { call: JobCall::StartPod(_, start), .. } => Some(start.manifest.value()),
            _ => None,
        });
        let mut started = Vec::from_iter(started.flat_map(|pod| tasks_of(&pod)));
        let mut wanted = Vec::new();
        for job in of_kind(JOB).chain(of_kind(RECORD)).filter(|job| job["status"]["finishTime"].is_null()) {
            let owner = job["metadata"]["ownerReferences"].get(0).unwrap_or(&job["metadata"]);
            let done = indexes::parse(text(&job["status"]["completedIndexes"]), 1000).unwrap();
            let all = 0..job["status"]["total"].as_u64().unwrap() as u32;
            let left = all.filter(|task| !done.iter().any(|done| done.contains(task)));
            wanted.extend(left.map(|task| (text(&owner["name"]).to_owned(), task)));
        }
        wanted.retain(|task| !of_kind(POD).flat_map(tasks_of).any(|held| held == *task));
        started.sort();
        wanted.sort();
        assert!(started == wanted && wanted.len() > 50, "{started:?}");

        let charged = money(api.all(JOB).map(|job| job["status"]["cost"].as_f64().unwrap()).sum());
        assert_eq!([ledger_total(&stored_ledger(&world)), world.figures("team")[0]], [charged; 2]);
        // Two VMs billed through the outage, at 0.001 a second.
        assert!(charged >= ledger_total(&counted.to_string()) + 2.0 * outage as f64 / 1e6, "{charged}");
    }
}

#[test]
fn what_a_release_learned_leaves_the_ledger_only_once_it_is_safe_in_its_own_config_map() {
    for (release, has_history) in [(FA515D3, false), (D7B981F, true)] {
        for fault in [Fault::Api(403, "an earlier role"), Fault::LostAnswer, Fault::Crash] {
            let mut world = release.world();
            let before: Value = serde_json::from_str(&stored_ledger(&world)).unwrap();
            // No task ends, so nothing more is learned of run times.
            world.is_automatic = false;
            world.outside.api.all(POD).cloned().collect::<Vec<_>>().iter().for_each(|pod| {
                world
                    .outside
                    .api
                    .patch(POD, text(&pod["metadata"]["name"]), json!({"status": {"phase": "Running"}}))
                    .unwrap();
            });
            world.faults.push(("history", fault));
            world.start();
            world.run_for(5 * SECOND);
            let has_moved = world.outside.api.get(CONFIG_MAP, learned::NAME).is_ok();
            assert!(has_moved || stored_ledger(&world).contains("experience"), "{fault:?}");

            world.faults.clear();
            world.start();
            world.run_for(5 * SECOND);
            let moved =
                Learned::read(&typed(world.outside.api.get(CONFIG_MAP, learned::NAME).unwrap())).unwrap().unwrap();
            assert_eq!(json!(moved)["experience"]["startup"], before["experience"]["startup"], "{fault:?}");
            assert_keeps(&json!(moved)["history"], before.get("history").unwrap_or(&json!({})), "history");
            assert_eq!(world.snapshot.history.of("default").is_some(), has_history);

            // Both releases read this format, and need none of its fields.
            let after: Value = serde_json::from_str(&stored_ledger(&world)).unwrap();
            assert!(after["version"] == 1 && after.get("experience").or(after.get("history")).is_none(), "{after}");
            assert!(ledger_total(&after.to_string()) >= ledger_total(&before.to_string()));
        }
    }
}
