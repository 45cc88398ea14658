//! A `batch/v1` Job's edits, restarts and record. tests/cluster compares its outcomes with Kubernetes' own.

use serde_json::{Value, json};

use super::api_server::{NODE, PLAIN, POD, RECORD};
use super::calls::Fault;
use super::failures::exit;
use super::manifests::{asking, job, merged, node, text, vm_type};
use super::world::World;
use crate::planner::{MINUTE, SECOND};

pub fn plain(annotations: Value, spec: Value) -> Value {
    let indexed = json!({"managedBy": "burstline.dev/controller", "completionMode": "Indexed", "completions": 4, "parallelism": 4});
    let annotations = merged(json!({"burstline.dev/runtime": "1m"}), annotations);
    let metadata = json!({"name": "job", "namespace": "default", "generation": 1, "annotations": annotations});
    json!({"kind": PLAIN, "metadata": metadata, "spec": merged(merged(indexed, asking(1)), spec)})
}

fn started(cpus: u32, job: Value) -> World {
    let mut world = World::with([node("a", cpus), vm_type("small", json!({})), job]);
    world.is_automatic = true;
    world.start();
    world.run_for(5 * SECOND);
    world
}

fn status(world: &World) -> Value {
    world.outside.api.get(PLAIN, "job").unwrap()["status"].take()
}

fn record(world: &World) -> Value {
    world.outside.api.all(RECORD).next().unwrap().clone()
}

fn edit(world: &mut World, patch: Value) {
    world.outside.api.patch(PLAIN, "job", patch).unwrap();
    world.run_for(5 * SECOND);
}

#[track_caller]
fn assert_completes(world: &mut World, indexes: &str, pods: usize) {
    world.run_for(10 * MINUTE);
    let status = status(world);
    assert!(status["conditions"].to_string().contains("\"Complete\"") && status["failed"] == 0, "{status:#}");
    assert_eq!((text(&status["completedIndexes"]), world.count("start")), (indexes, pods));
}

#[test]
fn another_controllers_job_is_never_touched_and_a_bag_of_the_same_name_is_another_job() {
    let mut world = started(8, plain(json!({}), json!({"managedBy": null})));
    assert_eq!((world.count("dry run"), status(&world)), (0, Value::Null));
    let mut both = started(8, plain(json!({}), json!({})));
    both.create(job(2, json!({})));
    both.outside.api.list_afresh();
    assert_completes(&mut both, "0-3", 6);
    world.run_for(MINUTE);
    assert_eq!(world.outside.api.all(RECORD).count(), 0);
}

#[test]
fn it_rents_only_with_a_deadline_and_an_annotation_can_give_it_one() {
    let mut world = started(1, plain(json!({}), json!({"completions": 12, "parallelism": 12})));
    world.run_for(MINUTE);
    assert_eq!((world.count("launch"), &record(&world)["status"]["deadline"]), (0, &Value::Null));
    edit(&mut world, json!({"metadata": {"annotations": {"burstline.dev/deadline": "6m"}}}));
    assert_completes(&mut world, "0-11", 12);
    assert!(world.count("launch") > 0 && record(&world)["status"]["conditions"][0]["reason"] == "FinishedOnTime");
}

#[test]
fn a_bad_annotation_holds_a_new_job_back_and_keeps_a_running_one_on_own_nodes() {
    for (key, value) in [("max-cost", "$5"), ("max-cost", "NaN"), ("maxCost", "5"), ("runtime", "10"), ("deadline", "")]
    {
        let bad = json!({"burstline.dev/deadline": "2m", format!("burstline.dev/{key}"): value});
        let world = started(4, plain(bad, json!({})));
        assert_eq!((world.count("start"), world.count("event InvalidAnnotation")), (0, 1), "{key}");
        assert!(text(&record(&world)["status"]["conditions"][0]["message"]).contains(key));
    }
    let mut world = started(1, plain(json!({}), json!({})));
    edit(
        &mut world,
        json!({"metadata": {"annotations": {"burstline.dev/deadline": "3m", "burstline.dev/max-cost": "?"}}}),
    );
    world.start();
    assert_completes(&mut world, "0-3", 4);
    assert_eq!(world.count("launch"), 0);
}

#[test]
fn an_annotation_may_be_on_the_template_too_but_not_only_there() {
    let terms = json!({"burstline.dev/deadline": "1h"});
    let on_template = json!({"template": {"metadata": {"annotations": terms}}});
    assert_eq!(started(4, plain(json!({}), on_template.clone())).count("event InvalidAnnotation"), 1);
    let mut world = started(4, plain(terms, on_template));
    edit(&mut world, json!({"metadata": {"annotations": {"burstline.dev/deadline": "2h"}}}));
    assert_completes(&mut world, "0-3", 4);
    assert_eq!(world.count("event InvalidAnnotation"), 0);
}

#[test]
fn pods_have_their_jobs_whole_name_and_those_that_an_earlier_release_named_are_still_its_own() {
    let name = "nf-0123456789abcdef0123456789abcdef-a-long-process";
    let mut world = started(1, merged(plain(json!({}), json!({})), json!({"metadata": {"name": name}})));
    let names =
        |world: &World| Vec::from_iter(world.outside.api.all(POD).map(|pod| text(&pod["metadata"]["name"]).to_owned()));
    let [new] = &names(&world)[..] else { panic!("{:?}", names(&world)) };
    assert!(new.starts_with(name), "{new}");

    world.kill();
    let mut pod = world.outside.api.get(POD, new).unwrap();
    world.outside.api.delete(POD, new, &Value::Null).unwrap();
    pod["metadata"]["name"] = new.replace(name, name[..36].trim_end_matches('-')).into();
    world.create(pod);
    world.start();
    world.run_for(10 * SECOND);
    assert_eq!((names(&world).len(), world.count("start")), (1, 1));
    world.edit(PLAIN, name, json!({"spec": {"suspend": true}}));
    world.run_for(MINUTE);
    assert_eq!(names(&world), [""; 0]);
}

#[test]
fn no_task_repeats_if_the_record_is_deleted_with_or_without_a_controller() {
    let mut world = started(1, plain(json!({}), json!({})));
    for is_led in [true, false] {
        world.run_for(MINUTE + 5 * SECOND);
        let name = text(&record(&world)["metadata"]["name"]).to_owned();
        world.outside.api.delete(RECORD, &name, &Value::Null).unwrap();
        if !is_led {
            world.start();
        }
    }
    assert_completes(&mut world, "0-3", 4);
}

#[test]
fn no_pod_starts_until_the_record_can_be_stored() {
    let mut world = World::with([node("a", 4), plain(json!({}), json!({}))]);
    world.is_automatic = true;
    world.faults.push(("job", Fault::Api(403, "exceeded quota")));
    world.start();
    world.run_for(MINUTE);
    assert_eq!((world.count("start"), world.count("event NoRecord")), (0, 1));
    world.faults.clear();
    assert_completes(&mut world, "0-3", 4);
}

#[test]
fn it_follows_edits_of_its_size_and_pods_that_it_stops_are_no_failures() {
    let mut world = started(8, plain(json!({}), json!({"backoffLimit": 0})));
    for (spec, active) in [
        (json!({"parallelism": 1}), 1),
        (json!({"parallelism": 0}), 0),
        (json!({"parallelism": 6, "completions": 6}), 6),
        (json!({"parallelism": 2, "completions": 2}), 2),
    ] {
        edit(&mut world, json!({"spec": spec}));
        assert_eq!((status(&world)["active"].take(), world.outside.api.all(POD).count()), (json!(active), active));
    }
    assert_completes(&mut world, "0-1", 10);
}

#[test]
fn its_back_off_and_its_count_of_failures_outlast_a_restart() {
    let mut world = started(1, plain(json!({}), json!({"backoffLimit": 1})));
    let fail = |world: &mut World| {
        let name = text(&world.outside.api.all(POD).last().unwrap()["metadata"]["name"]).to_owned();
        world.outside.api.patch(POD, &name, json!({"status": exit(1, "Error")})).unwrap();
        world.run_for(SECOND);
        world.start();
        world.run_for(8 * SECOND);
    };
    fail(&mut world);
    assert_eq!(world.count("start"), 1);
    world.run_for(3 * SECOND);
    fail(&mut world);
    let status = status(&world);
    assert_eq!((&status["failed"], &status["conditions"][1]["reason"]), (&json!(2), &json!("BackoffLimitExceeded")));
    assert_eq!(record(&world)["status"]["failures"][0]["lastWords"], "last words");
}

#[test]
fn a_job_that_kueue_manages_too_is_warned_once_and_runs() {
    let queued = json!({"metadata": {"labels": {"kueue.x-k8s.io/queue-name": "team"}}});
    let mut world = started(4, merged(plain(json!({}), json!({})), queued));
    world.run_for(2 * MINUTE);
    assert_eq!((world.count("event ManagedByKueue"), &status(&world)["succeeded"]), (1, &json!(4)));
}

#[test]
fn a_job_that_names_a_run_is_told_that_it_runs_alone() {
    let named = json!({"metadata": {"labels": {"burstline.dev/run": "tonight"}}});
    for job in [merged(plain(json!({}), json!({})), named.clone()), plain(json!({}), json!({"template": named}))] {
        let mut world = started(4, job);
        world.run_for(2 * MINUTE);
        assert_eq!((world.count("event NotGrouped"), &status(&world)["succeeded"]), (1, &json!(4)));
        assert_eq!(world.outside.api.all(RECORD).count(), 1);
    }
}

#[test]
fn a_job_that_is_queued_and_names_a_run_gets_both_warnings() {
    let labels = json!({"kueue.x-k8s.io/queue-name": "team", "burstline.dev/run": "tonight"});
    let world = started(4, merged(plain(json!({}), json!({})), json!({"metadata": {"labels": labels}})));
    assert_eq!((world.count("event ManagedByKueue"), world.count("event NotGrouped")), (1, 1));
}

#[test]
fn a_record_with_no_owner_is_deleted_once_its_job_is_gone_even_if_the_first_try_fails() {
    let mut world = started(4, plain(json!({}), json!({})));
    let name = text(&record(&world)["metadata"]["name"]).to_owned();
    world.edit(RECORD, &name, json!({"metadata": {"ownerReferences": []}}));
    assert_eq!(world.count("delete job record"), 0);
    world.faults.push(("delete job record", Fault::Api(500, "down")));
    world.remove(PLAIN, "job");
    world.run_for(5 * SECOND);
    world.faults.clear();
    world.run_for(2 * MINUTE);
    assert_eq!((world.count("delete job record"), world.outside.api.all(RECORD).count()), (2, 0));
}

#[test]
fn a_pod_that_is_deleted_with_its_node_is_disrupted_and_one_that_is_deleted_alone_is_not() {
    let ignoring = json!({"rules": [{"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget"}]}]});
    for (policy, is_node_deleted, failed) in [(&ignoring, true, 0), (&ignoring, false, 1), (&Value::Null, true, 1)] {
        let spec = json!({"completions": 1, "parallelism": 1, "podFailurePolicy": policy});
        let mut world = started(1, plain(json!({}), spec));
        let api = &mut world.outside.api;
        if is_node_deleted {
            api.patch(NODE, "a", json!({"metadata": {"deletionTimestamp": "2030-01-01T00:00:05Z"}})).unwrap();
        }
        let name = text(&api.all(POD).next().unwrap()["metadata"]["name"]).to_owned();
        api.delete(POD, &name, &Value::Null).unwrap();
        world.run_for(5 * SECOND);
        assert_eq!(status(&world)["failed"], failed, "{policy} {is_node_deleted}");
    }
}
