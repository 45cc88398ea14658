//! Which run a pod joins, how it is pinned, and when a run is over.

use super::super::calls::Fault;
use super::super::manifests::job;
use super::*;
use crate::planner::{DAY, MINUTE};

#[test]
fn one_patch_pins_a_pod_keeps_its_own_rules_and_lets_it_onto_a_rented_node() {
    let mut world = started([quick_type()]);
    let (own, term) = (json!({"key": "mine", "operator": "Exists"}), json!({"key": "a", "operator": "DoesNotExist"}));
    let required = json!({"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [{"matchExpressions": [term]}]}});
    let rules = json!({"spec": {"tolerations": [own], "affinity": {"nodeAffinity": required}}});
    world.submit(pod(
        "p",
        merged(rules, annotated(json!({"burstline.dev/deadline": "100s", "burstline.dev/runtime": "1m"}))),
    ));
    let spec = world.outside.api.get(POD, "p").unwrap()["spec"].take();
    let terms =
        &spec["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]["nodeSelectorTerms"];
    assert_eq!(
        (&terms[0]["matchExpressions"][0], &terms[0]["matchFields"][0]["values"][0]),
        (&term, &spec["nodeName"])
    );
    assert_eq!((&spec["tolerations"][0], &spec["tolerations"][1]["key"]), (&own, &json!("burstline.dev/rented")));
    assert_eq!(world.count("pin"), 1);
}

#[test]
fn karpenter_may_not_evict_a_pinned_pod_unless_its_user_says_so() {
    let (mut world, key) = (with_one_node(), "karpenter.sh/do-not-disrupt");
    for (name, own, expected) in [("silent", None, "true"), ("willing", Some("false"), "false")] {
        world.submit(pod(name, annotated(json!({key: own}))));
        assert_eq!(world.outside.api.get(POD, name).unwrap()["metadata"]["annotations"][key], expected);
    }
}

#[test]
fn a_pod_is_pinned_only_once_ours_is_its_last_gate() {
    let mut world = with_one_node();
    world.submit(pod("p", json!({"spec": {"schedulingGates": [{"name": "theirs"}, {"name": GATE}]}})));
    assert_eq!(world.count("pin"), 0);
    world.edit(POD, "p", json!({"spec": {"schedulingGates": [{"name": GATE}]}}));
    assert_eq!(node_of(&world, "p"), "own");
}

#[test]
fn a_pin_whose_answer_is_lost_is_counted_once() {
    let mut world = with_one_node();
    world.faults.push(("pin", Fault::LostAnswer));
    world.submit(pod("p", json!({})));
    world.run_for(MINUTE);
    assert_eq!((verdict(&mut world, "p").0.as_str(), &status(&world, "p")["progress"]), ("OnTime", &json!("1/1")));
}

#[test]
fn the_gated_pods_of_our_own_jobs_form_no_run() {
    let mut world = with_one_node();
    world.faults.push(("start", Fault::Pin(422, "no patches")));
    world.submit(job(2, json!({})));
    let orphan = json!({"burstline.dev/job": "gone", "burstline.dev/task": "0", "burstline.dev/attempt": "0"});
    world.submit(pod("gone-0-0", labelled(orphan)));
    assert_eq!(
        (world.outside.api.all(RECORD).count(), world.count("lift"), is_gated(&world, "gone-0-0")),
        (0, 0, true)
    );
}

#[test]
fn a_namespace_gives_defaults_and_its_next_run_has_a_deadline_of_its_own() {
    let mut world = with_one_node();
    world.edit(
        "Namespace",
        "default",
        annotated(json!({"burstline.dev/deadline": "2h", "burstline.dev/run": "snake"})),
    );
    let bare = |name: &str| {
        let owner = json!([{"apiVersion": "batch/v1", "kind": "Job", "name": name, "uid": name}]);
        merged(
            pod(name, json!({"metadata": {"ownerReferences": owner}})),
            annotated(json!({"burstline.dev/deadline": null})),
        )
    };
    ["a", "b"].into_iter().for_each(|name| world.submit(bare(name)));
    world.run_for(10 * MINUTE);
    world.submit(bare("c"));
    let runs =
        world.outside.api.all(RECORD).map(|it| (text(&it["status"]["deadline"]), text(&it["status"]["progress"])));
    let mut runs = Vec::from_iter(runs);
    runs.sort_unstable();
    assert_eq!(runs, [("2030-01-01T02:00:06Z", "2/2"), ("2030-01-01T02:11:06Z", "0/1")]);
}

#[test]
fn a_run_that_seemed_over_goes_on_with_its_deadline() {
    let mut world = with_one_node();
    let of_run = labelled(json!({"dag_id": "d", "run_id": "r"}));
    world.submit(pod("first", of_run.clone()));
    world.run_for(5 * MINUTE);
    let before = status(&world, "d-r");
    world.submit(pod("second", of_run));
    let after = status(&world, "d-r");
    assert_eq!((&before["outcome"], &before["deadline"]), (&json!("OnTime"), &after["deadline"]));
    assert_eq!(
        (&after["outcome"], &after["finishTime"], text(&after["progress"])),
        (&Value::Null, &Value::Null, "1/2")
    );
}

#[test]
fn a_run_whose_pods_have_ended_sooner_than_planned_projects_no_more_time() {
    let mut world = with_one_node();
    world.submit(pod("p", annotated(json!({"burstline.dev/runtime": "30m"}))));
    world.run_for(40 * SECOND);
    let waiting = status(&world, "p");
    world.run_for(MINUTE);
    assert_eq!(
        (&waiting["finishTime"], &waiting["projectedFinish"]),
        (&Value::Null, &status(&world, "p")["finishTime"])
    );
}

#[test]
fn a_record_is_deleted_after_a_week_unless_its_workflows_next_run_needs_it() {
    let mut world = with_one_node();
    for name in ["nightly-1", "nightly-2"] {
        Tool::new(name, "1h", &[(1, 10)]).run_to_end(&mut world);
        world.run_for(MINUTE);
    }
    for (days, left) in [(6, 2), (2, 1), (83, 0)] {
        world.outside.now += days * DAY;
        world.run_for(SECOND);
        assert_eq!(world.outside.api.all(RECORD).count(), left);
    }
}

#[test]
fn a_pod_that_only_claims_to_be_pinned_joins_no_run() {
    let mut world = with_one_node();
    world.submit(pod("p", json!({})));
    let mark = format!("{}/7", text(&record(&world, "p")["metadata"]["name"]));
    let bound = json!({"spec": {"schedulingGates": null, "nodeName": "own"}});
    world.submit(pod("forged", merged(bound, annotated(json!({"burstline.dev/run-pod": mark})))));
    assert_eq!(status(&world, "p")["total"], 1);
}
