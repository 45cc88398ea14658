//! The cloud's own words reach the record and the type.

use serde_json::json;

use super::{booting, instance, last_words, ready};
use crate::cloud::{ErrorKind, State};
use crate::controller::tests::api_server::{NODE, TYPE};
use crate::controller::tests::calls::Fault;
use crate::controller::tests::story::Cue::*;
use crate::controller::tests::story::Story;
use crate::planner::{MINUTE, SECOND};

fn saying(mut story: Story, cause: &str) -> Story {
    instance(&mut story).cause = Some(cause.into());
    story
}

#[track_caller]
fn assert_blamed(story: &Story, reason: &str, message: &str) {
    assert_eq!(last_words(story), (reason.into(), message.into()));
    assert!(story.message(TYPE, "small").ends_with(message), "{}", story.message(TYPE, "small"));
}

#[test]
fn a_vm_that_times_out_says_what_the_cloud_waited_for() {
    let mut story = saying(booting(json!({})), "no bootstrap data");
    story.skip(Wait, 30 * SECOND);
    assert_eq!(last_words(&story).1, "no bootstrap data");
    story.skip(Wait, 32 * SECOND);
    let message = "a VM did not join within 1m: no Node with its provider ID appeared: no bootstrap data";
    assert_blamed(&story, "NeverJoined", message);
}

#[test]
fn a_vm_that_is_stopped_as_it_boots_says_why() {
    let mut story = saying(booting(json!({})), "bad key");
    story.skip(CloudSets(State::Broken), 12 * SECOND);
    assert_blamed(&story, "NeverJoined", "a VM did not join: the cloud stopped it: bad key");
}

#[test]
fn a_vm_whose_node_goes_before_the_next_poll_says_why() {
    let mut story = saying(ready(json!({})), "host failure");
    story.skip(Delete(NODE, "vm"), 2 * SECOND);
    assert_blamed(&story, "LostEarly", "a VM was lost soon after it joined: its Node went away: host failure");

    let mut story = saying(ready(json!({"interruptible": true})), "reclaimed");
    story.skip(Delete(NODE, "vm"), 2 * SECOND);
    assert_eq!(last_words(&story), ("Lost".into(), "its Node went away: reclaimed".into()));
}

#[test]
fn a_node_that_is_being_deleted_is_asked_about_at_once() {
    let mut story = saying(ready(json!({"interruptible": true})), "reclaimed");
    story.skip(CloudSets(State::Deleting), 5 * SECOND);
    story.skip(Patch(NODE, "vm", json!({"metadata": {"deletionTimestamp": "2030-01-01T00:00:17Z"}})), 0);
    assert_eq!(last_words(&story), ("Lost".into(), "the cloud stopped it: reclaimed".into()));
}

#[test]
fn a_vm_that_joins_drops_what_it_waited_for() {
    let mut story = saying(booting(json!({})), "no address yet");
    story.skip(Wait, 15 * SECOND);
    story.skip(Join, 2 * MINUTE);
    assert_eq!(last_words(&story), (String::new(), String::new()));
}

#[test]
fn an_error_in_releasing_a_lost_vm_shows_beside_the_cause() {
    let mut story = ready(json!({"interruptible": true}));
    story.skip(Break("terminate", Fault::Cloud(ErrorKind::Denied)), 0);
    story.skip(Delete(NODE, "vm"), MINUTE);
    assert_eq!(last_words(&story).1, "its Node went away; as scripted");
}

#[test]
fn a_vm_that_the_cloud_has_no_room_for_after_all_is_a_shortage_and_no_failure_to_join() {
    let mut story = saying(booting(json!({})), "unable to allocate");
    story.skip(CloudSets(State::Refused(ErrorKind::NoCapacity)), 12 * SECOND);
    assert_blamed(&story, "NoCapacity", "no VM was launched: unable to allocate");
}
