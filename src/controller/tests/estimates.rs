//! What jobs declare, what is learned of them, and what their statuses say of it.

use serde_json::{Value, json};

use super::api_server::{JOB, VM};
use super::manifests::{job, merged, node, text, vm_type};
use super::world::World;
use crate::planner::{HOUR, MINUTE, SECOND};

fn world() -> World {
    let mut world = World::with([node("a", 4), vm_type("small", json!({}))]);
    world.is_automatic = true;
    world.start();
    world
}

/// Its tasks take ten minutes, whatever it declares.
fn bag(name: &str, count: u32, declared: Option<&str>, deadline: &str) -> Value {
    let template = json!({"metadata": {"annotations": {"kwok.burstline.dev/runtime": "10m"}}});
    let spec = json!({"deadline": deadline, "tasks": [{"count": count, "runtime": declared}], "template": template});
    merged(job(0, spec), json!({"metadata": {"name": name}}))
}

fn says(world: &World, job: &str, field: &str) -> String {
    text(&world.outside.api.get(JOB, job).unwrap()["status"][field]).into()
}

#[test]
fn a_workload_is_known_by_its_label_or_else_by_what_it_runs_and_declares() {
    let labelled = json!({"metadata": {"labels": {"burstline.dev/workload": "fit"}}});
    let in_template = json!({"spec": {"template": labelled}});
    let other_image = json!({"spec": {"template": {"spec": {"containers": [{"name": "task", "image": "other"}]}}}});
    let other_limit = json!({"spec": {"tasks": [{"runtime": "5h"}]}});
    for (first, second, basis) in [
        (json!({}), json!({}), "Workload"),
        (json!({}), other_image.clone(), "Namespace"),
        (json!({}), other_limit.clone(), "Namespace"),
        (labelled.clone(), merged(merged(other_image, other_limit), in_template), "Workload"),
        (labelled, json!({}), "Namespace"),
    ] {
        let mut world = world();
        world.create(merged(bag("first", 4, Some("3h"), "1d"), first));
        world.run_for(11 * MINUTE);
        world.start();
        world.create(merged(bag("second", 4, Some("3h"), "1d"), second.clone()));
        world.run_for(5 * SECOND);
        assert_eq!(says(&world, "second", "runtimeBasis"), basis, "{second}");
    }
}

#[test]
fn a_jobs_own_measurements_replace_its_declared_time_and_outlast_a_restart() {
    let mut world = world();
    world.create(bag("job", 12, Some("1d"), "2h"));
    world.run_for(MINUTE);
    let facts = |world: &World| ["state", "declaredRuntime", "runtimeBasis"].map(|field| says(world, "job", field));
    assert_eq!(facts(&world), ["Unproven", "24h", "Declared"]);
    world.run_for(10 * MINUTE);
    world.start();
    world.run_for(MINUTE);
    assert_eq!(facts(&world), ["OnTrack", "24h", "Job"]);
    let expected = crate::duration::parse(&says(&world, "job", "expectedRuntime")).unwrap();
    assert!((9 * MINUTE..11 * MINUTE).contains(&expected), "{expected}");
    world.run_for(HOUR);
    assert_eq!((says(&world, "job", "state").as_str(), world.count("record Booting")), ("Completed", 0));
}

#[test]
fn a_single_task_that_only_its_declared_time_makes_late_is_unproven_while_it_runs() {
    let mut world = world();
    world.create(bag("job", 1, Some("1d"), "1h"));
    world.run_for(5 * MINUTE);
    assert_eq!(says(&world, "job", "state"), "Unproven");
}

#[test]
fn a_job_becomes_hopeless_when_its_own_tasks_show_it_and_then_rents_no_more() {
    let mut world = world();
    world.create(bag("job", 200, None, "12m"));
    world.run_for(MINUTE);
    assert_eq!([says(&world, "job", "state"), says(&world, "job", "runtimeBasis")], ["OnTrack", "Guess"]);
    world.run_for(11 * MINUTE);
    assert_eq!(says(&world, "job", "state"), "Hopeless");
    let rented = world.outside.api.all(VM).count();
    assert!((1..=3).contains(&rented), "{rented} VMs for 12 tasks");
    world.run_for(2 * HOUR);
    let cost = world.outside.api.get(JOB, "job").unwrap()["status"]["cost"].as_f64();
    assert_eq!((world.outside.api.all(VM).count(), cost), (0, Some(rented as f64)));
}

#[test]
fn the_quickstart_is_on_time_with_one_vm_whenever_it_comes_and_however_its_rounds_slip() {
    let terms = json!({"allocatable": {"cpu": 8}, "pricePerHour": 6, "billing": {"increment": "1m"}, "bootTime": "4s"});
    for (overrun, slip, slips_at) in [(0, 0, 0), (500, 0, 0), (0, 500, 20), (0, 500, 30), (0, 1000, 25), (500, 500, 30)]
    {
        let mut world = World::with([node("a", 4), node("b", 4), vm_type("demo", terms.clone())]);
        (world.is_automatic, world.overrun) = (true, overrun);
        world.joins_with = Some(json!({"status": {"allocatable": {"cpu": 8}}}));
        world.start();
        world.create(job(0, json!({"deadline": "75s", "maxCost": 1, "tasks": [{"count": 72, "runtime": "10s"}]})));
        world.run_for(slips_at * SECOND);
        world.overrun += slip;
        world.run_for(3 * MINUTE);
        let status = world.outside.api.get(JOB, "job").unwrap()["status"].take();
        let outcome = (status["conditions"][0]["reason"].as_str(), status["cost"].as_f64());
        assert_eq!(outcome, (Some("FinishedOnTime"), Some(0.1)), "{overrun} and {slip} from {slips_at} s");
    }
}
