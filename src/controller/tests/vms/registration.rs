//! Joining, and being lost.

use serde_json::json;

use super::{assert_nothing_left, booting, idle, ready};
use crate::cloud::{ErrorKind, State};
use crate::controller::tests::api_server::{NODE, TYPE, VM};
use crate::controller::tests::calls::Fault;
use crate::controller::tests::manifests::{asking, job, merged, readiness, text, vm_type};
use crate::controller::tests::story::Cue::*;
use crate::controller::tests::story::Story;
use crate::controller::tests::summary;
use crate::controller::tests::world::DAWN;
use crate::planner::{HOUR, MINUTE, SECOND};

#[test]
fn a_vm_that_does_not_join_in_time_is_deleted_and_its_type_says_what_it_lacked() {
    let tainted = json!({"spec": {"taints": [{"key": "booting", "effect": "NoSchedule"}]}});
    let gpu = json!({"allocatable": {"nvidia.com/gpu": 1}});
    for (spec, node, fault, cause) in [
        (json!({}), None, None, "no Node with its provider ID appeared"),
        (json!({}), Some(json!({"spec": {"providerID": "another"}})), None, "no Node with its provider ID appeared"),
        (json!({}), Some(readiness(false)), None, "its Node was not Ready"),
        (json!({}), Some(tainted), None, "its Node kept the taint booting, which is not in nodeTaints"),
        (gpu, Some(json!({})), None, "its Node reported no nvidia.com/gpu"),
        (json!({}), Some(json!({})), Some(("label node", Fault::Api(403, "no"))), "its Node could not be labelled"),
    ] {
        let quiet = ["record Booting", "label node", "cordon", "start", "delete", "terminate", "record Released"];
        let mut story = booting(spec).hiding(&quiet);
        story.world.faults.extend(fault);
        story.world.joins_with = node.clone();
        story.skip(if node.is_some() { Join } else { Wait }, 59 * SECOND);
        assert_eq!(story.world.count("record Releasing"), 0, "{cause}");
        story.skip(Wait, SECOND);
        assert!(story.message(TYPE, "small").ends_with(&format!("did not join within 1m: {cause}")), "{cause}");
        story.skip(Wait, MINUTE);
        assert_eq!((story.world.outside.cloud.existing().count(), story.world.outside.api.all(VM).count()), (0, 0));
    }
}

#[test]
fn three_vms_that_never_join_pause_their_type_across_a_restart_until_it_is_edited() {
    let story = booting(json!({})).hiding(&["dry run", "create", "launch", "record", "terminate", "delete"]).tell([
        (61.0, Wait, "type NeverJoined x1"),
        (66.0, Rent, "type Available x1"),
        (126.0, Wait, "type NeverJoined x2"),
        (131.0, Rent, "type Available x2"),
        (191.0, Wait, "type NeverJoined x3"),
        (200.0, Start, ""),
        (3790.0, Wait, ""),
    ]);
    assert!(
        story.message(TYPE, "small").starts_with("Paused after 3 failures") && !story.world.snapshot.offers[0].open
    );
    assert_nothing_left(&story, 3);
    let story = story.tell([(3791.0, Wait, "type Available x3")]);
    assert_eq!(story.world.snapshot.offers[0].terms.available, 1, "one VM must prove it first");
    let story = story.tell([(3800.0, Patch(TYPE, "small", json!({"spec": {"joinTimeout": "5m"}})), "type Available")]);
    assert_eq!(story.world.snapshot.offers[0].terms.available, 10);
}

#[test]
fn a_vm_that_lasts_clears_its_types_failures() {
    booting(json!({}))
        .hiding(&["dry run", "create", "launch", "record", "terminate", "delete", "label", "start"])
        .tell([
            (61.0, Wait, "type NeverJoined x1"),
            (66.0, Rent, "type Available x1"),
            (76.0, Join, ""),
            (77.0, PodPhase("0-0", "Running"), ""),
            (200.0, Wait, "@196.5 type Available"),
        ]);
}

#[test]
fn a_new_leader_gives_an_overdue_vm_a_moment_to_be_found() {
    booting(json!({})).hiding(&["terminate", "delete", "record Released", "type"]).tell([
        (2.0, Kill, ""),
        (500.0, Start, "dry run"),
        (520.0, Wait, "record Releasing NeverJoined $1, record Releasing NeverJoined $1"),
    ]);
}

#[test]
fn a_vm_that_is_lost_counts_against_its_type_only_if_it_was_firm_and_young() {
    let spot = json!({"interruptible": true});
    for (spec, (seconds, cue), noticed, reason, is_held_against) in [
        (json!({}), (30.0, Delete(NODE, "vm")), 30.0, "LostEarly", true),
        (json!({}), (30.0, Patch(NODE, "vm", readiness(false))), 45.0, "LostEarly", true),
        (json!({}), (30.0, CloudSets(State::Broken)), 71.0, "LostEarly", true),
        (json!({}), (150.0, CloudSets(State::Gone)), 191.0, "Lost", false),
        (spot, (30.0, Delete(NODE, "vm")), 30.0, "Lost", false),
    ] {
        let mut story = ready(spec).tell([(seconds, Wait, "")]);
        story.skip(cue, ((noticed - seconds) * 1000.0) as i64);
        let released =
            story.world.effects.iter().find(|(_, effect)| summary::of(effect).starts_with("record Releasing"));
        let (time, effect) = released.unwrap();
        assert_eq!((*time, summary::of(effect)), (story.world.now(), format!("record Releasing {reason} $1")));
        assert_eq!(story.world.snapshot.offers[0].open, !is_held_against, "{reason}");
        story.skip(Wait, MINUTE);
        assert_nothing_left(&story, 1);
        assert_eq!(story.world.snapshot.jobs[&0].waiting_tasks(), 1, "its task has lost no retry");
    }
}

#[test]
fn the_end_of_an_interruptible_vm_is_learned_from() {
    let mut story = ready(json!({"interruptible": true}));
    story.world.run_until(DAWN + SECOND + HOUR / 2);
    story.skip(Delete(NODE, "vm"), 0);
    // The first guess is one interruption in eight hours.
    assert_eq!(story.world.snapshot.experience.time_between_interruptions(), 8.5 * HOUR as f64 / 2.0);
}

#[test]
fn a_vm_that_the_cloud_stops_while_it_boots_never_joined() {
    booting(json!({})).hiding(&["record Released", "delete"]).tell([
        (5.0, CloudSets(State::Broken), ""),
        (
            11.0,
            Wait,
            "record Releasing NeverJoined $1, type NeverJoined x1, terminate, record Releasing NeverJoined $1",
        ),
    ]);
}

#[test]
fn a_new_vm_keeps_room_for_a_daemon_sets_pod_that_has_not_been_seen_yet() {
    let pod = merged(asking(1)["template"].take(), json!({"spec": {"tolerations": [{"operator": "Exists"}]}}));
    let set = json!({"kind": "DaemonSet", "metadata": {"name": "agent"}, "spec": {"template": pod}});
    let mut story = Story::with([set, vm_type("small", json!({})), job(8, json!({}))]);
    for cue in [Start, Rent, Join] {
        story.skip(cue, 5 * SECOND);
    }
    assert_eq!(story.world.count("start"), 3);

    // Once it is there, it does not count twice.
    let node = text(&story.world.outside.api.all(NODE).next().unwrap()["metadata"]["name"]).to_owned();
    let owner = json!({"apiVersion": "apps/v1", "kind": "DaemonSet", "name": "agent", "uid": "agent"});
    let metadata = json!({"name": "agent", "namespace": "default", "ownerReferences": [owner]});
    story.skip(Create(merged(pod, json!({"kind": "Pod", "metadata": metadata, "spec": {"nodeName": node}}))), SECOND);
    assert_eq!(story.world.snapshot.vms().next().unwrap().1.capacity.cores(), 3.0);
}

#[test]
fn twenty_minutes_with_no_capacity_do_not_lengthen_the_pause_for_a_vm_that_does_not_join() {
    let mut story = idle(json!({}));
    story.skip(Break("launch", Fault::Cloud(ErrorKind::NoCapacity)), 0);
    for pause in [30, 60, 120, 240, 300, 300, 300] {
        story.skip(Rent, (pause - 1) * SECOND);
        assert!(!story.world.snapshot.offers[0].open, "{pause}");
        story.skip(Wait, 2 * SECOND);
    }
    assert_eq!(story.world.snapshot.offers[0].terms.available, 10, "refusals cost nothing, so no VM need prove it");
    story.skip(Mend, 0);
    story.skip(Start, SECOND);
    story.skip(Rent, 61 * SECOND);
    assert!(story.message(TYPE, "small").starts_with("Cooling off") && !story.world.snapshot.offers[0].open);
    story.skip(Wait, 5 * SECOND);
    assert!(story.world.snapshot.offers[0].open);
    let status = story.world.outside.api.get(TYPE, "small").unwrap()["status"].take();
    let causes = json!([{"reason": "NoCapacity", "count": 7}, {"reason": "NeverJoined", "count": 1}]);
    assert_eq!((&status["failures"], &status["failuresByCause"]), (&json!(8), &causes));
}

#[test]
fn one_bad_vm_in_each_batch_never_pauses_its_type() {
    for is_lost_later in [false, true] {
        let mut story = ready(json!({"maxVms": 100}));
        story.skip(Wait, MINUTE);
        for _ in 0..4 {
            for cue in [Rent, Join, Rent, Join, Rent] {
                story.skip(cue, SECOND);
            }
            if is_lost_later {
                story.skip(Join, SECOND);
                story.skip(Delete(NODE, "vm"), SECOND);
            }
            story.skip(Wait, MINUTE);
        }
        let reason = if is_lost_later { "LostEarly" } else { "NeverJoined" };
        assert_eq!(story.world.count(&format!("record Released {reason}")), 4);
        assert_eq!(story.world.count("type"), story.world.count("type Available"), "{reason}");
    }
}
