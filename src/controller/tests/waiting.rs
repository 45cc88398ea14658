//! What a job's status says of why its tasks wait, under the real policy.

use serde_json::{Value, json};

use super::api_server::JOB;
use super::manifests::{job, merged, node, text, vm_type};
use super::world::{DAWN, World};
use crate::controller::effects::{Effect, JobCall};
use crate::planner::{MINUTE, Millis, SECOND};

/// Its tasks take ten minutes.
fn bag(name: &str, count: u32, deadline: &str, spec: Value) -> Value {
    let terms = json!({"deadline": deadline, "tasks": [{"count": count, "runtime": "10m"}]});
    merged(job(0, merged(terms, spec)), json!({"metadata": {"name": name}}))
}

fn begun(objects: Vec<Value>) -> World {
    let mut world =
        World::with(objects.into_iter().chain([json!({"kind": "Namespace", "metadata": {"name": "hidden"}})]));
    world.is_automatic = true;
    world.start();
    world.run_for(5 * SECOND);
    world
}

fn waiting_for(world: &World, name: &str) -> Value {
    world.outside.api.get(JOB, name).unwrap()["status"]["waitingFor"].take()
}

fn minutes(time: &Value) -> Millis {
    (text(time).parse::<jiff::Timestamp>().unwrap().as_millisecond() - DAWN + MINUTE / 2) / MINUTE
}

#[test]
fn each_cause_is_named_with_the_times_of_the_next_and_the_last_start() {
    let (own, small, none) =
        (node("a", 4), vm_type("small", json!({"bootTime": "2m", "joinTimeout": "9m"})), json!({}));
    let (ours, urgent) = (bag("job", 8, "6h", none.clone()), bag("urgent", 24, "2h", none.clone()));
    let theirs = merged(urgent.clone(), json!({"metadata": {"name": "hidden", "namespace": "hidden"}}));
    let with = |spec: Value| merged(ours.clone(), json!({"spec": spec}));
    for (objects, reason, words, on_purpose, starts) in [
        (vec![own.clone(), ours.clone()], "OwnTasks", "its own earlier", false, Some([10, 10])),
        (vec![own.clone(), urgent.clone(), ours.clone()], "OtherWork", "the job urgent", false, Some([60, 70])),
        (
            vec![own.clone(), small.clone(), theirs, ours.clone()],
            "OtherWork",
            "another namespace",
            true,
            Some([60, 70]),
        ),
        (
            vec![own.clone(), small.clone(), urgent.clone(), with(json!({"maxCost": 0}))],
            "OtherWork",
            "urgent",
            false,
            Some([60, 70]),
        ),
        (
            vec![own.clone(), small.clone(), with(json!({"maxParallel": 2}))],
            "Limit",
            "2 under the maxParallel",
            false,
            Some([10, 30]),
        ),
        (
            vec![own.clone(), urgent, with(json!({"after": ["urgent"]}))],
            "Predecessors",
            "for urgent",
            false,
            Some([60, 70]),
        ),
        (vec![small.clone(), bag("job", 1, "6h", none.clone())], "LaterRent", "not due", true, None),
        (vec![small, bag("job", 1, "13m", none)], "Host", "to boot", false, Some([2, 2])),
    ] {
        let wait = waiting_for(&begun(objects), "job");
        assert!(wait["reason"] == reason && wait["onPurpose"] == on_purpose, "{reason}: {wait:#}");
        assert!(text(&wait["message"]).contains(words) && !wait.to_string().contains("hidden"), "{wait:#}");
        let told = [minutes(&wait["nextStart"]), minutes(&wait["lastStart"])];
        assert!(starts.map_or((60..350).contains(&told[0]), |starts| told == starts), "{reason}: {wait:#}");
    }
}

#[test]
fn a_job_that_waits_is_not_written_to_again_and_starts_when_it_was_told() {
    let mut world = begun(vec![node("a", 4), bag("urgent", 24, "2h", json!({})), bag("job", 4, "6h", json!({}))]);
    let writes = |world: &World| {
        let is_ours = |effect: &Effect| matches!(effect, Effect::Job { call: JobCall::WriteStatus(job, _), .. } if job.name == "job");
        world.effects.iter().filter(|(_, effect)| is_ours(effect)).count()
    };
    let (before, told) = (writes(&world), minutes(&waiting_for(&world, "job")["nextStart"]));
    world.run_for(9 * MINUTE);
    assert_eq!(writes(&world), before);
    world.run_until(DAWN + (told - 1) * MINUTE);
    assert_eq!(waiting_for(&world, "job")["reason"], "OtherWork");
    world.run_for(2 * MINUTE);
    let status = world.outside.api.get(JOB, "job").unwrap()["status"].take();
    assert!(status["active"] == 4 && status["waitingFor"].is_null(), "{status:#}");
}

#[test]
fn a_task_that_has_failed_says_when_it_is_tried_again_and_a_suspended_job_gives_no_time() {
    let mut world =
        begun(vec![node("a", 4), bag("job", 1, "6h", json!({})), bag("other", 9, "6h", json!({"maxParallel": 1}))]);
    let pod = world
        .outside
        .api
        .all("Pod")
        .map(|pod| text(&pod["metadata"]["name"]).to_owned())
        .find(|name| name.starts_with("job"));
    let container = json!({"name": "task", "state": {"terminated": {"exitCode": 1}}});
    let failed = json!({"status": {"phase": "Failed", "containerStatuses": [container]}});
    world.outside.api.patch("Pod", &pod.unwrap(), failed).unwrap();
    world.run_for(SECOND);
    assert_eq!(["job", "other"].map(|name| waiting_for(&world, name)["reason"].take()), ["BackOff", "Limit"]);
    world.edit(JOB, "other", json!({"spec": {"suspend": true}}));
    assert_eq!(waiting_for(&world, "other"), Value::Null);
}
