//! Whole jobs under the real policy.

use serde_json::{Value, json};

use super::api_server::{CONFIG_MAP, JOB, NODE, POD, TYPE, VM};
use super::calls::Fault;
use super::manifests::{asking, job, merged, node, text, vm_type};
use super::world::World;
use crate::api::burst_vm::{Phase, VmStatus};
use crate::cloud::{ErrorKind, State};
use crate::controller::CONTROL;
use crate::controller::effects::{Effect, JobCall, VmCall};
use crate::planner::{HOUR, MINUTE, SECOND};

fn started(objects: impl IntoIterator<Item = Value>) -> World {
    let mut world = World::with(objects);
    world.is_automatic = true;
    world.start();
    world
}

/// Needs one VM at once, and keeps it.
fn long_job(spec: Value) -> Value {
    job(0, merged(json!({"deadline": "70m", "tasks": [{"runtime": "1h"}]}), spec))
}

fn status(world: &World, kind: &str, name: &str) -> Value {
    world.outside.api.get(kind, name).unwrap()["status"].take()
}

/// The type of each record that was made.
fn rented(world: &World) -> Vec<&str> {
    let types = world.effects.iter().filter_map(|(_, effect)| match effect {
        Effect::Vm(_, VmCall::CreateRecord { spec, .. }) => Some(spec.vm_type.as_str()),
        _ => None,
    });
    types.collect()
}

fn named(name: &str, job: Value) -> Value {
    merged(job, json!({"metadata": {"name": name}}))
}

fn bag(count: u32, runtime: &str, deadline: &str, spec: Value) -> Value {
    let tasks = json!([{"count": count, "runtime": runtime}]);
    job(0, merged(json!({"deadline": deadline, "tasks": tasks, "backoffLimitPerTask": 0}), spec))
}

/// It costs 0.001 a second, and boots in 2 s.
fn billed_by(increment: &str) -> Value {
    vm_type("small", json!({"pricePerHour": 3.6, "billing": {"increment": increment}, "bootTime": "2s"}))
}

#[track_caller]
fn assert_on_time(world: &World, job: &str) {
    let status = status(world, JOB, job);
    assert_eq!(status["conditions"][0]["reason"], "FinishedOnTime", "{status:#}");
}

/// The last state of the one VM that was rented, and the seconds from its launch to the start of its release.
fn only_vm(world: &World) -> (&VmStatus, f64) {
    let released = world.effects.iter().find_map(|(_, effect)| match effect {
        Effect::Vm(_, VmCall::WriteRecord { status, .. }) if status.phase == Phase::Released => Some(status),
        _ => None,
    });
    assert_eq!(rented(world).len(), 1);
    let status = released.unwrap();
    (status, status.release_time.unwrap().duration_since(status.launch_time.unwrap()).as_secs_f64())
}

fn series(world: &World) -> usize {
    let published = |(_, effect): &(_, Effect)| {
        if let Effect::PublishMetrics(samples) = effect { Some(samples.len()) } else { None }
    };
    world.effects.iter().rev().find_map(published).unwrap()
}

#[test]
fn an_urgent_job_overtakes_a_patient_one_and_both_are_on_time() {
    let mut world = started([node("a", 4), named("patient", bag(40, "3s", "120s", json!({})))]);
    world.run_for(SECOND);
    world.create(named("urgent", bag(6, "3s", "28s", asking(2))));
    world.run_for(28 * SECOND);
    assert_on_time(&world, "urgent");
    assert!(status(&world, JOB, "patient")["finishTime"].is_null());
    world.run_for(2 * MINUTE);
    assert_on_time(&world, "patient");
}

#[test]
fn a_job_whose_tasks_take_twice_their_estimate_is_on_time() {
    let mut world = started([node("a", 4), billed_by("30s"), bag(52, "4s", "90s", json!({}))]);
    world.overrun = 4 * SECOND;
    world.run_for(2 * MINUTE);
    assert_on_time(&world, "job");
    assert!(!rented(&world).is_empty(), "own nodes alone would take 104 s");
}

#[test]
fn a_job_that_loses_a_node_half_way_is_on_time_and_uses_no_retry() {
    let mut world = started([node("a", 2), node("b", 6), billed_by("30s"), bag(88, "5s", "90s", json!({}))]);
    world.run_for(28 * SECOND);
    world.outside.api.delete(NODE, "b", &Value::Null).unwrap();
    world.run_for(2 * MINUTE);
    assert_on_time(&world, "job");
    assert!(!rented(&world).is_empty(), "the node that is left would take 110 s more");
}

#[test]
fn a_job_whose_tasks_overrun_leaves_the_vms_at_its_max_cost_across_a_restart_and_ends_on_own_nodes() {
    let mut world = started([node("a", 2), billed_by("10s"), bag(4, "8s", "18s", json!({"maxCost": 0.025}))]);
    world.overrun = 16 * SECOND;
    world.run_for(5 * SECOND);
    world.start();
    world.run_for(2 * MINUTE);
    assert_eq!((text(&status(&world, JOB, "job")["state"]), only_vm(&world).0.cost), ("Completed", 0.02));
    assert!(world.outside.api.all(POD).all(|pod| pod["spec"]["nodeName"] == "a"));
}

#[test]
fn an_idle_vm_takes_work_for_free_and_goes_just_before_its_boundary() {
    let mut world = started([billed_by("45s"), named("payer", bag(1, "2s", "15s", json!({})))]);
    world.run_for(15 * SECOND);
    world.create(named("rider", bag(4, "2s", "1h", json!({}))));
    world.run_for(MINUTE);
    assert_on_time(&world, "rider");
    assert_eq!(["payer", "rider"].map(|job| status(&world, JOB, job)["cost"].as_f64()), [Some(0.045), Some(0.0)]);
    assert!((35.0..45.0).contains(&only_vm(&world).1), "{:?}", only_vm(&world));
}

#[test]
fn a_vm_keeps_its_terms_when_its_type_is_edited_or_deleted() {
    let mut world = started([billed_by("10s"), bag(1, "20s", "40s", json!({}))]);
    world.run_for(5 * SECOND);
    world.outside.api.patch(TYPE, "small", json!({"spec": {"pricePerHour": 1000}})).unwrap();
    world.run_for(8 * SECOND);
    world.outside.api.delete(TYPE, "small", &Value::Null).unwrap();
    world.run_for(MINUTE);
    assert_on_time(&world, "job");
    assert_eq!((only_vm(&world).0.cost, world.count("start")), (0.03, 1));
}

#[test]
fn no_vm_outlives_its_max_lifetime_and_none_more_is_rented_for_a_task_that_would() {
    let brief = merged(billed_by("1s"), json!({"spec": {"maxLifetime": "20s"}}));
    let mut world = started([brief, bag(1, "5s", "20s", json!({}))]);
    world.overrun = 10 * MINUTE;
    world.run_for(2 * MINUTE);
    assert!((15.0..20.0).contains(&only_vm(&world).1), "{:?}", only_vm(&world));
    assert_eq!(status(&world, JOB, "job")["state"], "NothingFits");
    world.outside.api.patch(TYPE, "small", json!({"spec": {"maxLifetime": "1h"}})).unwrap();
    world.run_for(15 * MINUTE);
    assert_eq!(status(&world, JOB, "job")["state"], "Completed");
}

#[test]
fn the_plan_moves_on_from_a_type_that_is_out_of_capacity() {
    let mut world =
        started([vm_type("cheap", json!({})), vm_type("dear", json!({"pricePerHour": 2})), long_job(json!({}))]);
    world.faults.push(("launch cheap", Fault::Cloud(ErrorKind::NoCapacity)));
    world.run_for(20 * SECOND);
    assert_eq!((rented(&world), world.count("start 0-0 on dear")), (vec!["cheap", "dear"], 1));
    assert_eq!(status(&world, TYPE, "cheap")["conditions"][0]["reason"], "NoCapacity");
}

#[test]
fn daemon_sets_are_counted_before_a_vm_is_rented() {
    let template = merged(asking(1)["template"].take(), json!({"spec": {"tolerations": [{"operator": "Exists"}]}}));
    let daemons = json!({"kind": "DaemonSet", "metadata": {"name": "agent"}, "spec": {"template": template}});
    let mut world = started([daemons, vm_type("small", json!({})), long_job(asking(4))]);
    world.run_for(10 * MINUTE);
    assert_eq!((rented(&world).len(), text(&status(&world, JOB, "job")["state"])), (0, "NothingFits"));
}

#[test]
fn a_node_that_is_smaller_than_its_type_says_is_rented_once_even_across_a_restart() {
    let mut world = started([vm_type("small", json!({"billing": {"increment": "1m"}})), long_job(asking(4))]);
    world.joins_with = Some(json!({"status": {"allocatable": {"cpu": 2}}}));
    world.run_for(3 * MINUTE);
    world.start();
    world.run_for(3 * MINUTE);
    assert_eq!((rented(&world).len(), world.outside.api.all(VM).count()), (1, 0));
    assert_eq!(status(&world, TYPE, "small")["observedAllocatable"], json!({"cpu": "2"}));
    assert_eq!(status(&world, JOB, "job")["state"], "NothingFits");
    // Once the image is mended, the type gets another chance by itself.
    world.joins_with = None;
    world.run_for(HOUR);
    assert_eq!((world.count("start"), &status(&world, TYPE, "small")["observedAllocatable"]), (1, &Value::Null));
}

#[test]
fn a_gpu_that_vanishes_for_a_moment_is_not_held_against_its_type() {
    let gpus = |count: u32| json!({"allocatable": {"example.com/gpu": count}});
    let container = json!({"name": "task", "resources": {"limits": {"example.com/gpu": 2}}});
    let gpu_job = |name| named(name, bag(1, "20s", "40s", json!({"template": {"spec": {"containers": [container]}}})));
    for dip in [0, 1] {
        let mut world = World::with([merged(billed_by("10s"), json!({"spec": gpus(2)})), gpu_job("first")]);
        (world.is_automatic, world.joins_with) = (true, Some(json!({"status": gpus(2)})));
        world.start();
        world.run_for(15 * SECOND);
        let node = text(&world.outside.api.all(NODE).next().unwrap()["metadata"]["name"]).to_owned();
        for (count, time) in [(dip, 4 * SECOND), (2, MINUTE)] {
            world.outside.api.patch(NODE, &node, json!({"status": gpus(count)})).unwrap();
            world.run_for(time);
        }
        world.create(gpu_job("next"));
        world.run_for(MINUTE);
        assert_on_time(&world, "next");
    }
}

#[test]
fn a_drain_gives_everything_back_and_the_job_says_so() {
    let mut world = started([vm_type("small", json!({})), long_job(json!({}))]);
    world.run_for(MINUTE);
    world.create(
        json!({"apiVersion": "v1", "kind": CONFIG_MAP, "metadata": {"name": CONTROL}, "data": {"draining": "true"}}),
    );
    world.run_for(MINUTE);
    assert!(world.count("record Released Drained") == 1 && world.outside.cloud.existing().count() == 0);
    assert!(text(&status(&world, JOB, "job")["conditions"][0]["message"]).contains("burstline drain"));
}

#[test]
fn with_nothing_to_do_nothing_is_written() {
    let long = job(0, json!({"deadline": "3d", "tasks": [{"count": 8, "runtime": "1h"}]}));
    let mut world = started([node("a", 2), vm_type("small", json!({})), long]);
    world.run_for(MINUTE);
    world.effects.clear();
    world.run_for(10 * MINUTE);
    assert_eq!(world.effects.len(), world.count("metrics") + world.count("sweep"), "{:?}", world.effects);
}

#[test]
fn jobs_that_come_and_go_leave_no_series_behind() {
    let mut world = started([node("a", 1)]);
    let mut after_each = Vec::new();
    for name in ["first", "second", "third"] {
        world.create(named(name, job(1, json!({}))));
        world.run_for(10 * SECOND);
        let while_running = series(&world);
        world.run_for(MINUTE);
        assert!(status(&world, JOB, name)["state"] == "Completed" && series(&world) < while_running);
        world.outside.api.delete(JOB, name, &Value::Null).unwrap();
        world.run_for(SECOND);
        after_each.push(series(&world));
    }
    assert_eq!(after_each, [after_each[0]; 3]);
}

#[test]
fn a_huge_job_whose_tasks_all_fail_keeps_a_small_status() {
    let mut world = World::with([node("a", 100), node("b", 100), job(1_000_000, json!({"backoffLimitPerTask": 1000}))]);
    world.start();
    world.run_for(0);
    // The clock stands still, so no retry is ever due.
    for _ in 0..15 {
        let pods = world.outside.api.all(POD).filter(|pod| pod["status"].is_null());
        for name in pods.map(|pod| text(&pod["metadata"]["name"]).to_owned()).collect::<Vec<_>>() {
            world.outside.api.patch(POD, &name, json!({"status": {"phase": "Failed"}})).unwrap();
        }
        world.run_for(0);
    }
    assert!((2000..=2200).contains(&world.count("start")), "{}", world.count("start"));
    let size = |(_, effect): &(_, Effect)| match effect {
        Effect::Job { call: JobCall::WriteStatus(_, status), .. } => json!(status).to_string().len(),
        _ => 0,
    };
    assert!((100_000..300_000).contains(&world.effects.iter().map(size).max().unwrap()));
}

#[test]
fn a_job_is_on_time_through_a_crash_at_its_launch_however_the_provider_answers() {
    // These stand for the simulated provider, for EC2, and for Karpenter and Cluster API.
    for (launches_later, lag, deletes_to) in
        [(false, 0, None), (false, 20 * SECOND, Some(State::Unbilled)), (true, 0, Some(State::Deleting))]
    {
        let mut world = started([node("a", 1), billed_by("1s"), bag(5, "12s", "45s", json!({}))]);
        let cloud = &mut world.outside.cloud;
        (cloud.launches_later, cloud.visibility_lag, cloud.deletes_to) = (launches_later, lag, deletes_to);
        world.faults.push(("launch", Fault::Crash));
        for _ in 0..45 {
            world.run_for(SECOND);
            if !world.is_led() {
                world.start();
            }
            let now = world.now();
            for (_, order) in world.outside.cloud.vms.iter_mut().filter(|(_, vm)| vm.launched.is_none()) {
                (order.provider_id, order.launched) = (Some("late://vm".into()), Some(now));
            }
        }
        assert_on_time(&world, "job");
        assert_eq!((world.faults.len(), world.launches(), world.count("start")), (0, 1, 5), "{deletes_to:?}");
    }
}

#[test]
fn while_tasks_run_as_planned_and_a_job_fits_nowhere_nothing_is_written() {
    let mut world = started([node("a", 2), billed_by("1s"), named("done", bag(2, "1s", "5m", json!({})))]);
    world.run_for(5 * SECOND);
    world.create(named("long", bag(8, "1h", "3d", json!({}))));
    world.create(named("unfit", bag(1, "1s", "1h", asking(64))));
    world.run_for(5 * SECOND);
    assert_eq!((world.count("start"), &status(&world, JOB, "unfit")["state"]), (4, &json!("NothingFits")));
    world.effects.clear();
    world.run_for(30 * MINUTE);
    world.effects.retain(|(_, effect)| !matches!(effect, Effect::Sweep { .. } | Effect::PublishMetrics(_)));
    assert_eq!(world.effects, []);
}
