//! Pods that run several tasks.

use serde_json::{Value, json};

use super::api_server::{JOB, POD, VM};
use super::manifests::{job, merged, node, text, vm_type};
use super::story::Cue::*;
use super::story::Story;
use super::world::World;
use crate::planner::{MINUTE, SECOND};
use crate::protocol::Plan;

fn packed(per_pod: Value, spec: Value) -> Value {
    let container = json!({"name": "task", "command": ["work"], "resources": {"requests": {"cpu": 1}}});
    job(10, merged(json!({"tasksPerPod": per_pod, "template": {"spec": {"containers": [container]}}}), spec))
}

/// The status of a pod whose launcher has said this.
fn reported(reason: &str, ended: u32, running: bool, failed: Value) -> Value {
    let report = json!({"ended": ended, "millis": ended * 60_000, "running": running, "failed": failed, "last_words": {"3": "oops"}});
    let state = json!({"terminated": {"exitCode": 1, "message": report.to_string()}});
    json!({"phase": "Failed", "reason": reason, "containerStatuses": [{"name": "task", "state": state}]})
}

fn tasks_of(story: &Story, pod: &str) -> String {
    let pod = story.world.outside.api.all(POD).find(|found| text(&found["metadata"]["name"]).ends_with(pod)).unwrap();
    text(&pod["metadata"]["annotations"]["burstline.dev/tasks"]).into()
}

fn status(world: &World) -> Value {
    world.outside.api.get(JOB, "job").unwrap()["status"].take()
}

#[test]
fn results_and_retries_stay_per_task_through_an_eviction_and_a_restart() {
    let story =
        Story::with([node("a", 1), packed(json!(5), json!({"backoffLimitPerTask": 1}))]).hiding(&["delete"]).tell([
            (0.0, Start, "dry run, start 0-0 on a"),
            (
                5.0,
                PodStatus("0-0", reported("", 5, false, json!([[1, 3]]))),
                "start 5-0 on a, job done 0,2-4 next 1-1!",
            ),
            (9.0, Kill, ""),
            (10.0, PodStatus("5-0", reported("Evicted", 2, true, json!([]))), ""),
            (15.0, Start, "dry run, start 1-1 on a, job done 0,2-6 next 1-1! next 7-1"),
        ]);
    let story = story.tell([
        (
            20.0,
            PodStatus("1-1", reported("", 1, false, json!([[0, 3]]))),
            "start 7-1 on a, job done 0,2-6 failed 1 next 7-1",
        ),
        (25.0, PodPhase("7-1", "Succeeded"), "job TasksFailed done 0,2-9 failed 1"),
    ]);
    assert_eq!(tasks_of(&story, "-7-1"), "7-9");
    let failure = json!({"reason": "Error", "exitCode": 3, "count": 1, "lastWords": "oops", "indexes": [1]});
    assert_eq!(status(&story.world)["failures"], json!([failure]));
}

#[test]
fn a_run_that_keeps_dying_with_no_report_shrinks_and_blames_no_task_until_one_stands_alone() {
    let silent =
        json!({"phase": "Failed", "containerStatuses": [{"name": "task", "state": {"terminated": {"exitCode": 137}}}]});
    let mut story = Story::with([node("a", 2), packed(json!(10), json!({"backoffLimitPerTask": 0}))]);
    story.skip(Start, 5 * SECOND);
    for (pod, tasks) in [("0-0", "0-9"), ("0-1", "0-9"), ("0-2", "0-1"), ("0-3", "0")] {
        assert_eq!((tasks_of(&story, pod).as_str(), &status(&story.world)["failed"]), (tasks, &json!(0)));
        story.skip(PodStatus(pod, silent.clone()), 5 * SECOND);
    }
    assert_eq!((tasks_of(&story, "-1-0").as_str(), &status(&story.world)["failedIndexes"]), ("1", &json!("0")));
}

#[test]
fn a_run_spans_groups_and_its_pod_has_their_items_args_and_secrets_and_their_summed_time() {
    let secret = json!({"secretKeyRef": {"name": "keys", "key": "a"}});
    let tasks = json!([
        {"items": ["$(a)", "b"], "runtime": "10s"},
        {"runtime": "12s", "args": ["$(FROM_FILE)"], "env": [{"name": "KEY", "valueFrom": secret}]},
    ]);
    let mut story = Story::with([node("a", 1), packed(json!(3), json!({"tasks": tasks}))]);
    story.skip(Start, SECOND);
    let pod = story.world.outside.api.all(POD).next().unwrap();
    assert_eq!(pod["metadata"]["annotations"]["burstline.dev/expected-runtime"], "32s");
    let env = &pod["spec"]["containers"][0]["env"];
    assert_eq!((&env[0]["value"], &env[1]["valueFrom"]), (&json!("$(FROM_FILE)"), &secret));
    let plan: Plan =
        serde_json::from_str(&crate::protocol::expand(text(&env[2]["value"]), |_| Some(String::new()))).unwrap();
    assert_eq!((&plan.stretches[0].items[0][..], &plan.stretches[1].numbers[..]), ("$(a)", &[(2, 2)][..]));
    assert_eq!(pod["spec"]["initContainers"][0]["image"], "launcher");
}

#[test]
fn a_template_that_the_launcher_cannot_serve_is_refused_with_the_reason() {
    let mount = json!({"command": ["work"], "volumeMounts": [{"subPathExpr": "$(JOB_COMPLETION_INDEX)"}]});
    for (container, words) in [(json!({"name": "task"}), "needs a command"), (mount, "needs tasksPerPod: 1")] {
        let mut story =
            Story::with([packed(json!("Auto"), json!({"template": {"spec": {"containers": [container]}}}))]);
        story.skip(Start, SECOND);
        assert!(story.message(JOB, "job").contains(words));
    }
}

#[test]
fn auto_uses_every_core_in_few_pods_and_rents_only_for_the_work_itself() {
    for (count, deadline, pods, rents) in [(50_000, "2m", 16..100, false), (600_000, "5m", 100..400, true)] {
        let spec = json!({"deadline": deadline, "tasks": [{"count": count, "runtime": "10ms"}]});
        let mut world = World::with([node("a", 16), vm_type("small", json!({})), packed(json!("Auto"), spec)]);
        world.is_automatic = true;
        world.start();
        world.run_for(5 * MINUTE);
        assert_eq!(status(&world)["conditions"][0]["reason"], "FinishedOnTime", "{count}");
        assert!(
            pods.contains(&world.count("start")) && (world.count("launch") > 0) == rents,
            "{}",
            world.count("start")
        );
    }
}

#[test]
fn auto_goes_by_what_it_has_measured() {
    let spec = json!({"deadline": "100d", "tasks": [{"count": 5000, "runtime": "1h"}]});
    let mut story = Story::with([node("a", 1), packed(json!("Auto"), spec)]);
    story.skip(Start, SECOND);
    let mut quick = reported("", 1, false, json!([]));
    quick["containerStatuses"][0]["state"]["terminated"]["message"] =
        r#"{"ended":1,"millis":100,"running":false,"failed":[],"last_words":{}}"#.into();
    story.skip(PodStatus("0-0", merged(quick, json!({"phase": "Succeeded"}))), SECOND);
    story.skip(Start, 5 * SECOND);
    assert_eq!((tasks_of(&story, "-1-0").as_str(), &status(&story.world)["tasksPerPod"]), ("1-600", &json!(600)));
}

#[test]
fn a_launcher_goes_only_to_nodes_and_types_that_can_run_it_and_names_no_user() {
    let labelled = |name, labels: Value| merged(node(name, 8), json!({"metadata": {"labels": labels}}));
    let either =
        ["x", "y"].map(|zone| json!({"matchExpressions": [{"key": "zone", "operator": "NotIn", "values": [zone]}]}));
    let required = json!({"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": either}});
    for affinity in [Value::Null, json!({"nodeAffinity": required})] {
        let mut world = World::with([
            labelled("arm", json!({"kubernetes.io/arch": "arm64"})),
            labelled("windows", json!({"kubernetes.io/arch": "amd64", "kubernetes.io/os": "windows"})),
            merged(node("fit", 1), json!({"metadata": {"labels": {"kubernetes.io/arch": "amd64"}}})),
            vm_type("cheap", json!({"pricePerHour": 0.1, "nodeLabels": {"kubernetes.io/arch": "arm64"}})),
            vm_type("silent", json!({})),
            packed(json!(2), json!({"deadline": "3m", "template": {"spec": {"affinity": affinity}}})),
        ]);
        world.is_automatic = true;
        world.start();
        world.run_for(MINUTE);
        let vms = Vec::from_iter(world.outside.api.all(VM));
        assert!(!vms.is_empty() && vms.iter().all(|vm| vm["spec"]["vmType"] == "silent"), "{vms:?}");
        let pods = Vec::from_iter(world.outside.api.all(POD));
        let nodes = Vec::from_iter(pods.iter().map(|pod| text(&pod["spec"]["nodeName"])));
        assert!(nodes.contains(&"fit") && !nodes.contains(&"arm") && !nodes.contains(&"windows"), "{nodes:?}");
        let security = &pods[0]["spec"]["initContainers"][0]["securityContext"];
        assert!(security["runAsNonRoot"] == true && !pods[0].to_string().contains("runAsUser"), "{security}");
    }
}
