//! A VM's life, and its bill. The test stands in for the policy.

mod causes;
mod grace;
mod launch;
mod orders;
mod registration;
mod release;

use serde_json::{Value, json};

use super::api_server::{CONFIG_MAP, JOB, NODE, VM};
use super::calls::Fault;
use super::manifests::{job, vm_type};
use super::story::Cue::*;
use super::story::Story;
use super::summary;
use crate::cloud::Instance;
use crate::controller::effects::{Effect, VmCall};
use crate::controller::ledger;
use crate::planner::SECOND;

/// A job of one task waits, and there is one type, on these terms.
fn idle(spec: Value) -> Story {
    Story::with([vm_type("small", spec), job(1, json!({"backoffLimitPerTask": 0}))]).tell([(0.0, Start, "dry run")])
}

/// From here on, the job's and the ledger's copies of the bill are not shown.
fn booting(spec: Value) -> Story {
    idle(spec).hiding(&["job", "ledger"]).tell([(1.0, Rent, "dry run, create record, launch, record Booting $1")])
}

fn ready(spec: Value) -> Story {
    booting(spec).tell([
        (11.0, Join, "record Booting $1, label node, start 0-0 on small, record Ready $1"),
        (12.0, PodPhase("0-0", "Running"), ""),
    ])
}

/// Its task is done.
fn unused() -> Story {
    ready(json!({})).tell([(20.0, PodPhase("0-0", "Succeeded"), "")])
}

fn on_ec2() -> Value {
    let ec2 =
        json!({"region": "none", "instanceType": "none", "launchTemplate": {"name": "none"}, "subnets": ["a", "b"]});
    json!({"provider": {"simulated": null, "ec2": ec2}})
}

/// The newest VM, as the cloud has it.
fn instance(story: &mut Story) -> &mut Instance {
    &mut story.world.outside.cloud.vms.last_mut().unwrap().1
}

/// The reason and the message that were last written to a record.
fn last_words(story: &Story) -> (String, String) {
    let status = story.world.effects.iter().rev().find_map(|(_, effect)| match effect {
        Effect::Vm(_, VmCall::WriteRecord { status, .. }) => Some(status.clone()),
        _ => None,
    });
    status.map(|status| (status.reason.unwrap_or_default(), status.message.unwrap_or_default())).unwrap()
}

fn total_in_ledger(story: &Story) -> f64 {
    let config_map = story.world.outside.api.get(CONFIG_MAP, ledger::NAME).unwrap();
    summary::ledger_total(config_map["data"][ledger::KEY].as_str().unwrap())
}

#[track_caller]
fn assert_nothing_left(story: &Story, launched: usize) {
    let outside = &story.world.outside;
    let left = [outside.cloud.existing().count(), outside.api.all(VM).count(), outside.api.all(NODE).count()];
    assert_eq!((outside.cloud.vms.len(), left), (launched, [0; 3]));
}

#[test]
fn each_phase_is_stored_before_the_cloud_acts_on_it_and_the_bill_before_the_record_goes() {
    let story = idle(json!({})).showing("poll").tell([
        (1.0, Rent, "dry run, create record, launch, record Booting $1, ledger 1, job $1"),
        (11.0, Wait, "poll"),
        (12.0, Wait, "poll"),
        (
            12.5,
            Join,
            "record Booting $1, label node, start 0-0 on small, record Ready $1, type Available boots in 10.7s",
        ),
        (13.0, PodPhase("0-0", "Running"), ""),
        (72.5, Wait, "poll"),
        (80.0, PodPhase("0-0", "Succeeded"), "job Completed done 0 $1"),
        (90.0, Release, "record Releasing NotNeeded $1, cordon, terminate, record Releasing NotNeeded $1, delete node"),
        (90.25, Wait, "record Released NotNeeded $1, delete record"),
    ]);
    assert_nothing_left(&story, 1);
    assert_eq!(story.world.snapshot.offers[0].terms.boot, 10_700);
}

#[test]
fn a_crash_after_any_step_of_a_vms_life_leaves_one_vm_one_bill_and_nothing_behind() {
    for step in [
        "create record",
        "launch",
        "record Booting",
        "ledger",
        "job $1",
        "label node",
        "start",
        "record Ready",
        "job Completed",
        "record Releasing",
        "cordon",
        "terminate",
        "delete node",
        "record Released",
        "delete record",
    ] {
        let mut story = idle(json!({}));
        story.world.faults.push((step, Fault::Crash));
        for cue in [Rent, Join, PodPhase("0-0", "Succeeded"), Release] {
            story.skip(cue, 5 * SECOND);
            if !story.world.is_led() {
                story.skip(Start, 5 * SECOND);
            }
        }
        assert!(story.world.faults.is_empty(), "{step} never came");
        assert_nothing_left(&story, 1);
        let status = story.world.outside.api.get(JOB, "job").unwrap()["status"].take();
        assert_eq!((&status["state"], status["cost"].as_f64()), (&json!("Completed"), Some(1.0)), "{step}");
        assert_eq!((total_in_ledger(&story), story.world.count("start")), (1.0, 1), "{step}");
    }
}
