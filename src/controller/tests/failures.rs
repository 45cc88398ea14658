//! What a bag's spec says of failures, items and tasks at once.

use serde_json::{Value, json};

use super::api_server::{JOB, POD};
use super::manifests::{job, node, text, vm_type};
use super::story::Cue::*;
use super::story::Story;
use super::world::World;
use crate::planner::{MINUTE, SECOND};

pub fn exit(code: i32, reason: &str) -> Value {
    let state = json!({"terminated": {"exitCode": code, "reason": reason, "message": "last words"}});
    json!({"phase": "Failed", "containerStatuses": [{"name": "task", "state": state}]})
}

fn status(world: &World) -> Value {
    world.outside.api.get(JOB, "job").unwrap()["status"].take()
}

#[test]
fn the_first_rule_of_the_pod_failure_policy_that_matches_decides() {
    let on = |action, code| json!({"action": action, "onExitCodes": {"operator": "In", "values": [code]}});
    let evictions = json!({"action": "Count", "onPodConditions": [{"type": "DisruptionTarget"}]});
    let others = json!({"action": "FailJob", "onExitCodes": {"operator": "NotIn", "values": [1]}});
    let policy = json!({"podFailurePolicy": {"rules": [on("Ignore", 75), on("FailIndex", 2), others, evictions]}});
    let mut evicted = exit(137, "Error");
    evicted["conditions"] = json!([{"type": "DisruptionTarget", "status": "True"}]);
    let story = Story::with([node("a", 1), job(2, policy)]).hiding(&["delete"]).tell([
        (0.0, Start, "dry run, start 0-0 on a"),
        (5.0, PodStatus("0-0", exit(75, "Error")), "start 1-0 on a, job next 0-1"),
        (10.0, PodStatus("1-0", exit(2, "Error")), "start 0-1 on a, job failed 1 next 0-1"),
        (15.0, PodStatus("0-1", evicted), "job failed 1 next 0-2!"),
        (17.0, Wait, "start 0-2 on a"),
        (20.0, PodStatus("0-2", exit(9, "Error")), "job PodFailurePolicy failed 0-1"),
    ]);
    assert!(story.message(JOB, "job").contains("exit code 9, which matches podFailurePolicy.rules[2]"));
}

#[test]
fn failures_are_told_by_cause_with_their_items_through_a_restart() {
    let tasks = json!({"backoffLimitPerTask": 0, "tasks": [{"items": ["a", "$(b)", "c"], "indexes": "4,7-8"}]});
    let story = Story::with([node("a", 3), job(0, tasks)]).hiding(&["dry", "start"]).tell([
        (0.0, Start, ""),
        (5.0, PodStatus("0-0", exit(137, "OOMKilled")), "job failed 4"),
        (10.0, PodStatus("1-0", exit(1, "Error")), "job failed 4,7"),
        (15.0, Start, ""),
        (20.0, PodStatus("2-0", exit(1, "Error")), "job TasksFailed failed 4,7-8"),
    ]);
    let second = story.world.outside.api.all(POD).nth(1).unwrap();
    let variables = json!([{"name": "JOB_COMPLETION_INDEX", "value": "7"}, {"name": "TASK_ITEM", "value": "$$(b)"}]);
    assert_eq!((&second["spec"]["containers"][0]["env"], &second["spec"]["hostname"]), (&variables, &json!("job-7")));
    let errors = json!({"reason": "Error", "exitCode": 1, "count": 2, "lastWords": "last words", "indexes": [7, 8], "items": ["$(b)", "c"]});
    let failures = status(&story.world)["failures"].take();
    assert_eq!((&failures[0]["reason"], &failures[1]), (&json!("OOMKilled"), &errors));
}

#[test]
fn a_task_that_is_killed_for_memory_gets_twice_as_much_up_to_the_ceiling_and_is_planned_so() {
    let container = json!({"name": "task", "resources": {"limits": {"memory": "1k"}}});
    let spec = json!({"maxMemory": "3k", "backoffLimitPerTask": 0, "template": {"spec": {"containers": [container]}}});
    let mut own = node("a", 1);
    own["status"]["allocatable"]["memory"] = "4k".into();
    let mut story = Story::with([own, job(1, spec)]);
    story.skip(Start, SECOND);
    for (pod, memory) in [("0-0", 2000), ("0-1", 3000)] {
        story.skip(PodStatus(pod, exit(137, "OOMKilled")), SECOND);
        story.skip(Start, SECOND);
        let newest = story.world.outside.api.all(POD).last().unwrap();
        assert_eq!(newest["spec"]["containers"][0]["resources"]["limits"]["memory"], memory.to_string());
        assert_eq!(story.world.snapshot.jobs[&0].sets[0].demand.0[1], memory * 1000);
    }
    story.tell([(9.0, PodStatus("0-2", exit(137, "OOMKilled")), "job TasksFailed failed 0")]);
}

#[test]
fn max_parallel_is_kept_to_and_nothing_is_rented_that_it_would_leave_idle() {
    let mut world = World::with([node("a", 4), node("b", 4), vm_type("small", json!({}))]);
    world.is_automatic = true;
    for (name, deadline) in [("job", "5m"), ("other", "13m")] {
        let mut limited = job(30, json!({"maxParallel": 3, "deadline": deadline}));
        limited["metadata"]["name"] = name.into();
        world.create(limited);
    }
    world.start();
    world.run_for(10 * SECOND);
    let condition = status(&world)["conditions"][0].take();
    assert!(condition["reason"] == "Limited" && text(&condition["message"]).contains("maxParallel"), "{condition}");
    assert_eq!(world.outside.api.get(JOB, "other").unwrap()["status"]["state"], "OnTrack");
    for _ in 0..9 {
        world.run_for(MINUTE);
        assert_eq!(world.outside.api.all(POD).filter(|pod| pod["status"]["phase"] == "Running").count(), 6);
    }
    assert_eq!(world.count("launch"), 0);
}
