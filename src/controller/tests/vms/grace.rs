//! Pods get their grace before their VM goes, under the real policy. A VM costs 0.001 a second.

use serde_json::{Value, json};

use crate::controller::CONTROL;
use crate::controller::tests::api_server::{BUDGET, CONFIG_MAP, JOB, NODE, PLAIN, POD, VM};
use crate::controller::tests::budgets::budget;
use crate::controller::tests::manifests::{asking, job, merged, plain_job, readiness, text, vm_type};
use crate::controller::tests::world::World;
use crate::planner::{HOUR, MINUTE, Millis, SECOND};

fn with_grace(seconds: u32) -> Value {
    merged(asking(4), json!({"template": {"spec": {"terminationGracePeriodSeconds": seconds}}}))
}

/// Each of its tasks needs a VM at once, and takes two minutes.
fn bag(tasks: u32, spec: Value) -> Value {
    let defaults = json!({"deadline": "150s", "tasks": [{"count": tasks, "runtime": "2m"}]});
    job(0, merged(merged(defaults, with_grace(120)), spec))
}

/// Its pods have run for a while, and will never end by themselves.
fn running(terms: Value, objects: impl IntoIterator<Item = Value>) -> World {
    let by_second = json!({"pricePerHour": 3.6, "billing": {"increment": "1s"}, "bootTime": "2s"});
    let mut world = World::with([vm_type("small", merged(by_second, terms))].into_iter().chain(objects));
    (world.is_automatic, world.overrun) = (true, 10 * HOUR);
    world.start();
    world.run_for(40 * SECOND);
    assert!(world.launches() > 0 && world.count("start") == world.launches());
    world
}

fn suspend(world: &mut World, kind: &str) {
    world.outside.api.patch(kind, "job", json!({"spec": {"suspend": true}})).unwrap();
}

fn pod_names(world: &World) -> Vec<String> {
    world.outside.api.all(POD).map(|pod| text(&pod["metadata"]["name"]).to_owned()).collect()
}

/// Returns how long the last VM takes to go.
fn time_to_release(world: &mut World) -> Millis {
    let begun = world.now();
    while world.outside.cloud.existing().count() > 0 {
        assert!(world.now() < begun + HOUR, "a VM stays");
        world.run_for(SECOND);
    }
    world.now() - begun
}

fn spent(world: &mut World) -> f64 {
    world.run_for(5 * SECOND);
    world.figures("all")[0]
}

#[test]
fn the_vm_of_a_suspended_job_stays_until_its_pod_has_stopped_also_across_a_restart() {
    let annotations = json!({"burstline.dev/deadline": "150s", "burstline.dev/runtime": "2m"});
    let plain = merged(plain_job(with_grace(120)), json!({"metadata": {"annotations": annotations}}));
    for (kind, object) in [(JOB, bag(1, json!({}))), (PLAIN, plain)] {
        let mut world = running(json!({}), [object]);
        suspend(&mut world, kind);
        world.run_for(30 * SECOND);
        world.start();
        world.run_for(60 * SECOND);
        let record = world.outside.api.all(VM).next().unwrap();
        assert_eq!((text(&record["status"]["phase"]), world.count("terminate")), ("Releasing", 0), "{kind}");
        world.remove(POD, &pod_names(&world)[0]);
        assert_eq!(time_to_release(&mut world), SECOND, "{kind}");
    }
}

#[test]
fn a_pod_that_never_stops_keeps_its_vm_for_its_grace_period_and_its_job_pays() {
    let mut world = running(json!({}), [bag(1, json!({})), budget("all", 9.0, json!({}))]);
    suspend(&mut world, JOB);
    assert_eq!(time_to_release(&mut world), 123 * SECOND);
    let (spent, job) = (spent(&mut world), world.outside.api.get(JOB, "job").unwrap());
    assert!(spent > 0.123 && job["status"]["cost"] == spent, "{spent}");
}

#[test]
fn grace_ends_where_a_cap_does_and_two_vms_do_not_spend_the_same_money() {
    let long = with_grace(3000);
    let capped = merged(long.clone(), json!({"maxCost": 0.6}));
    for (spec, per_month, is_deleted) in [(&capped, 9.0, false), (&capped, 9.0, true), (&long, 0.6, false)] {
        let mut world = running(json!({}), [bag(2, spec.clone()), budget("all", per_month, json!({}))]);
        if is_deleted {
            world.remove(JOB, "job");
            let now = world.now();
            pod_names(&world).iter().for_each(|pod| world.outside.api.delete_pod(pod, &Value::Null, now).unwrap());
        } else {
            suspend(&mut world, JOB);
        }
        let (took, spent) = (time_to_release(&mut world), spent(&mut world));
        assert!(took > 3 * MINUTE && (0.5..=0.6).contains(&spent), "{spent} in {took} ms, {per_month} {is_deleted}");
    }
}

#[test]
fn grace_is_cut_short_by_a_lifetime_a_drain_a_lowered_budget_and_a_silent_node() {
    let drain = json!({"kind": CONFIG_MAP, "metadata": {"name": CONTROL}, "data": {"draining": "true"}});
    for (cause, expected) in [("lifetime", 170..=200), ("drain", 299..=301), ("budget", 0..=2), ("node", 0..=2)] {
        let terms = if cause == "lifetime" { json!({"maxLifetime": "4m"}) } else { json!({}) };
        let mut world = running(terms, [bag(1, with_grace(3000)), budget("all", 9.0, json!({}))]);
        if cause == "drain" {
            world.create(drain.clone());
        } else {
            suspend(&mut world, JOB);
            world.run_for(20 * SECOND);
        }
        let (api, node) = (&mut world.outside.api, world.outside.cloud.vms[0].1.record_name.clone());
        match cause {
            "budget" => drop(api.patch(BUDGET, "all", json!({"spec": {"perMonth": 0}})).unwrap()),
            "node" => drop(api.patch(NODE, &node, readiness(false)).unwrap()),
            _ => {}
        }
        let took = time_to_release(&mut world) / SECOND;
        assert!(expected.contains(&took), "{cause}: {took} s");
    }
}
