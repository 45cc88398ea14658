//! From the decision to rent until the cloud has a VM.

use serde_json::json;

use super::{assert_nothing_left, idle, last_words, on_ec2, total_in_ledger};
use crate::api::vm_type::{CloudVmType, VmTypeStatus};
use crate::cloud::ErrorKind;
use crate::controller::catalog::Catalog;
use crate::controller::change::Change;
use crate::controller::effects::Effect;
use crate::controller::reports::{LaunchFailure, TypeNews};
use crate::controller::step::Step;
use crate::controller::tests::api_server::{TYPE, VM, typed};
use crate::controller::tests::calls::Fault;
use crate::controller::tests::manifests::vm_type;
use crate::controller::tests::story::Cue::*;
use crate::controller::tests::story::Story;
use crate::controller::tests::summary;
use crate::controller::tests::world::DAWN;
use crate::planner::SECOND;

#[test]
fn a_vm_is_rented_only_once_admission_would_take_another_pod() {
    let story = idle(json!({})).tell([
        (1.0, Break("dry run", Fault::Api(403, "exceeded quota")), ""),
        (2.0, Rent, "dry run, job QuotaExceeded"),
    ]);
    assert_eq!(story.world.snapshot.vms().count(), 0);
    idle(json!({})).hiding(&["dry run", "job", "ledger"]).tell([
        (1.0, Break("dry run", Fault::Api(500, "busy")), ""),
        (2.0, Rent, ""),
        (2.1, Mend, ""),
        (5.0, Wait, "@2.2 create record, launch, record Booting $1"),
    ]);
}

#[test]
fn a_refused_launch_costs_nothing_and_its_type_cools_off_as_long_as_the_cause_deserves() {
    for (kind, effects, pause) in [
        (ErrorKind::NoCapacity, "type NoCapacity x1", 30.0),
        (ErrorKind::Quota, "type QuotaExceeded x1", 60.0),
        (ErrorKind::Misconfigured, "type Misconfigured x1", 60.0),
        (ErrorKind::Denied, "type Denied x1", 60.0),
    ] {
        let story = idle(json!({})).hiding(&["record"]).tell([
            (0.0, Break("launch", Fault::Cloud(kind)), ""),
            (1.0, Rent, "dry run, create record, launch, delete record"),
            (1.5, Wait, effects),
        ]);
        assert!(story.message(TYPE, "small").ends_with("as scripted") && !story.world.snapshot.offers[0].open);
        let story = story.tell([(1.0 + pause, Wait, "type Available x1")]);
        assert!(story.world.snapshot.offers[0].open);
        assert_nothing_left(&story, 0);
        assert!(story.world.effects.iter().all(|(_, effect)| !summary::of(effect).contains('$')));
    }
}

#[test]
fn a_machine_that_was_refused_may_be_half_made_and_is_deleted_all_the_same() {
    let template = json!({"apiGroup": "none", "kind": "NoneTemplate", "name": "none"});
    let machines = json!({"clusterName": "a", "namespace": "a", "infrastructureTemplate": template, "bootstrapTemplate": template});
    idle(json!({"provider": {"simulated": null, "clusterApi": machines}})).hiding(&["record"]).tell([
        (0.0, Break("launch", Fault::Cloud(ErrorKind::Misconfigured)), ""),
        (1.0, Rent, "dry run, create record, launch, terminate, delete record"),
    ]);
}

#[test]
fn a_type_is_out_of_capacity_only_once_each_of_its_subnets_has_been() {
    let object: Box<CloudVmType> = typed(vm_type("small", on_ec2()));
    let terms = object.spec.check("small").unwrap();
    let (mut catalog, mut step) = (Catalog::new(&["ec2".into()]), Step::new(DAWN, 0));
    catalog.observe(Change::Applied(*object), &mut step);
    // The second VM was asked for in the same subnet as the first, and the last before its round was counted.
    for (subnet, failures) in [(0, 0), (0, 0), (1, 1), (0, 1), (1, 1)] {
        let (failure, cause) = (LaunchFailure::NoCapacity, "full".into());
        catalog.note(&terms, TypeNews::Failed { failure, cause, subnet, requested: DAWN - 1 }, DAWN);
        catalog.write_statuses(|_| 0, &mut step);
        catalog.take_reply("small", Ok(VmTypeStatus::default()), &mut step);
        let Some(Effect::WriteTypeStatus { status, .. }) = step.effects.pop() else { panic!("no status was written") };
        assert_eq!(status.failures, failures);
        step.now += SECOND;
    }
}

#[test]
fn an_unanswered_launch_is_tried_eight_times_and_looked_for_and_then_its_type_cools_off() {
    let story = idle(json!({})).hiding(&["launch", "terminate", "record"]).tell([
        (0.0, Break("launch", Fault::Cloud(ErrorKind::Unavailable)), ""),
        (1.0, Rent, "dry run, create record"),
        (60.0, Wait, "@37.5 type CloudUnavailable x1, delete record"),
    ]);
    assert_eq!((story.world.count("launch"), story.world.count("terminate")), (8, 1));
    assert_nothing_left(&story, 0);
}

#[test]
fn a_launch_that_stays_throttled_gives_up_its_record_and_its_money_and_does_not_blame_its_type() {
    let story = idle(json!({})).hiding(&["launch", "record"]).tell([
        (0.0, Break("launch", Fault::Cloud(ErrorKind::Throttled)), ""),
        (1.0, Rent, "dry run, create record"),
        (60.0, Wait, "@37.5 delete record"),
    ]);
    assert_eq!((story.world.count("launch"), story.world.count("terminate")), (8, 0));
    assert_eq!(last_words(&story), ("Throttled".into(), "as scripted".into()));
    assert!(story.world.snapshot.offers[0].open && story.world.snapshot.vms().count() == 0);
    assert_nothing_left(&story, 0);
}

#[test]
fn throttled_tries_do_not_count_among_the_unanswered() {
    let story = idle(json!({})).hiding(&["launch", "record", "job", "ledger"]).tell([
        (0.0, Break("launch", Fault::Cloud(ErrorKind::Throttled)), ""),
        (1.0, Rent, "dry run, create record"),
        (30.0, Mend, ""),
        (30.0, Break("launch", Fault::Cloud(ErrorKind::Unavailable)), ""),
        (40.0, Mend, ""),
        (80.0, Wait, ""),
    ]);
    assert_eq!((story.world.count("launch"), story.world.outside.cloud.existing().count()), (9, 1));
}

#[test]
fn a_launch_whose_answer_is_lost_is_repeated_and_makes_one_vm() {
    let story = idle(json!({})).hiding(&["job", "ledger"]).tell([
        (0.0, Break("launch", Fault::LostAnswer), ""),
        (1.0, Rent, "dry run, create record, launch, record Requested"),
        (1.1, Mend, ""),
        (5.0, Wait, "@1.2 launch, record Booting $1"),
    ]);
    assert_eq!(story.world.outside.cloud.vms.len(), 1);
}

#[test]
fn a_vm_that_is_not_listed_yet_is_not_taken_for_gone_and_is_billed_when_it_appears() {
    let mut story = idle(json!({})).hiding(&["job", "ledger", "terminate"]);
    story.world.outside.cloud.visibility_lag = 30 * SECOND;
    let story = story.tell([
        (0.0, Break("launch", Fault::LostAnswer), ""),
        (1.0, Rent, "dry run, create record, launch, record Requested"),
        (1.0, Release, "record Releasing NotNeeded"),
        (30.0, Wait, ""),
        (40.0, Wait, "@33.3 record Releasing NotNeeded $1, record Released NotNeeded $1, delete record"),
    ]);
    assert_nothing_left(&story, 1);
    assert_eq!(total_in_ledger(&story), 1.0);
}

#[test]
fn a_record_whose_creation_got_no_answer_is_read_back_and_not_made_twice() {
    idle(json!({})).hiding(&["job", "ledger"]).tell([
        (0.0, Break("create record", Fault::LostAnswer), ""),
        (1.0, Rent, "dry run, create record, launch"),
        (5.0, Wait, "@1.2 record Booting $1"),
    ]);
}

#[test]
fn a_watch_that_lags_behind_our_own_writes_causes_no_second_vm_and_undoes_no_phase() {
    let story = idle(json!({})).hiding(&["job", "ledger"]).tell([
        (0.0, StallWatch, ""),
        (1.0, Rent, "dry run, create record, launch, record Booting $1"),
        (5.0, Wait, ""),
    ]);
    assert_eq!(story.world.snapshot.vms().count(), 1);
    let story = story.tell([(6.0, ResumeWatch, "")]);
    assert_eq!(story.world.snapshot.vms().count(), 1);
}

#[test]
fn a_controller_that_dies_just_after_the_cloud_accepted_a_launch_adopts_that_one_vm() {
    let story = idle(json!({})).tell([
        (0.0, Break("launch", Fault::Crash), ""),
        (1.0, Rent, "dry run, create record, launch"),
        (5.0, Start, "dry run, launch, record Booting $1, ledger 1, job $1"),
    ]);
    let record = story.world.outside.api.all(VM).next().unwrap();
    assert_eq!(
        (story.world.outside.cloud.vms.len(), &record["status"]["launchTime"]),
        (1, &json!("2030-01-01T00:00:01Z"))
    );
}

#[test]
fn a_type_whose_provider_is_not_enabled_is_neither_offered_nor_swept() {
    let disabled = vm_type("small", on_ec2());
    let story =
        Story::with([disabled]).showing("sweep").tell([(0.0, Start, "type ProviderDisabled"), (600.0, Wait, "")]);
    assert!(story.world.snapshot.offers.is_empty());
}

#[test]
fn a_slow_answer_to_a_listing_from_before_a_vm_was_visible_does_not_show_that_it_is_gone() {
    for (is_released, call) in [(false, "poll"), (true, "terminate")] {
        let mut story = idle(json!({"joinTimeout": "1h"}));
        story.world.outside.cloud.visibility_lag = 30 * SECOND;
        story.skip(Rent, SECOND);
        story.skip(if is_released { Release } else { Wait }, 20 * SECOND);
        let calls = story.world.count(call);
        story.world.are_replies_stalled = true;
        story.skip(Wait, 20 * SECOND);
        assert_eq!(story.world.count(call), calls + 1);
        story.world.are_replies_stalled = false;
        story.skip(Wait, 10 * SECOND);
        if is_released {
            assert_nothing_left(&story, 1);
            assert_eq!(story.world.count("terminate orphan"), 0);
        } else {
            assert_eq!(story.world.count("record Releasing"), 0);
        }
    }
}
