//! Leaving, the bill, and the sweep.

use serde_json::json;

use super::{assert_nothing_left, booting, idle, ready, total_in_ledger, unused};
use crate::cloud::{ErrorKind, State};

use crate::controller::tests::api_server::{JOB, VM};
use crate::controller::tests::calls::Fault;
use crate::controller::tests::manifests::INSTALL;
use crate::controller::tests::story::Cue::*;
use crate::controller::tests::world::DAWN;
use crate::planner::{HOUR, MINUTE, SECOND};

#[test]
fn a_pod_that_is_on_a_vm_when_it_leaves_is_stopped_first_and_runs_again_at_no_cost_to_its_retries() {
    let deleted = Patch(VM, "vm", json!({"metadata": {"deletionTimestamp": "2030-01-01T00:00:20Z"}}));
    for (cue, reason) in [(Release, "record Releasing NotNeeded"), (deleted, "record Releasing Deleted")] {
        let story = ready(json!({}))
            .hiding(&["record"])
            .tell([(20.0, cue, "cordon, delete 0-0, terminate, delete node"), (20.25, Wait, "delete record")]);
        assert!(story.world.count(reason) > 0);
        assert_eq!(story.world.snapshot.jobs[&0].waiting_tasks(), 1);
    }
}

#[test]
fn a_vm_waits_for_its_results_and_its_cordon_but_not_for_ever() {
    for broken in ["job", "cordon"] {
        let story = || {
            ready(json!({})).hiding(&["record", "cordon", "delete"]).tell([
                (19.0, Break(broken, Fault::Api(500, "busy")), ""),
                (20.0, PodPhase("0-0", "Succeeded"), ""),
                (20.0, Release, ""),
            ])
        };
        story().tell([(20.1, Mend, ""), (30.0, Wait, "@20.2 terminate")]);
        story().tell([(40.0, Wait, "terminate")]);
    }
}

#[test]
fn a_vm_is_billed_until_the_cloud_stops_billing_and_recorded_until_it_is_gone() {
    for (state, cost) in [(State::Deleting, 2.0), (State::Unbilled, 1.0)] {
        let mut story = unused();
        story.world.outside.cloud.deletes_to = Some(state);
        story.skip(Release, HOUR);
        assert_eq!(story.world.outside.api.all(VM).next().unwrap()["status"]["phase"], "Releasing");
        story.skip(CloudSets(State::Gone), MINUTE);
        assert_nothing_left(&story, 1);
        assert_eq!(total_in_ledger(&story), cost);
    }
}

#[test]
fn a_cloud_that_fails_to_answer_loses_no_vm() {
    let mut story = unused();
    story.skip(Break("poll", Fault::Cloud(ErrorKind::Unavailable)), 10 * MINUTE);
    let status = story.world.outside.api.all(VM).next().unwrap()["status"].clone();
    assert_eq!((&status["phase"], &status["message"]), (&json!("Ready"), &json!("as scripted")));
    story.world.faults = vec![("terminate", Fault::Cloud(ErrorKind::Denied))];
    story.skip(Release, 10 * MINUTE);
    assert_eq!(story.world.outside.api.all(VM).count(), 1);
    story.skip(Mend, MINUTE);
    assert_nothing_left(&story, 1);
}

#[test]
fn a_record_stays_until_its_job_and_the_ledger_have_its_whole_bill() {
    for broken in ["job", "ledger"] {
        let mut story = idle(json!({}));
        story.skip(Break(broken, Fault::Api(500, "busy")), 0);
        story.skip(Rent, SECOND);
        story.skip(Release, MINUTE);
        assert_eq!(story.world.outside.api.all(VM).next().unwrap()["status"]["phase"], "Released", "{broken}");
        story.skip(Mend, MINUTE);
        assert_nothing_left(&story, 1);
        assert_eq!(story.world.outside.api.get(JOB, "job").unwrap()["status"]["record"]["closedCost"], 1.0);
        assert_eq!(total_in_ledger(&story), 1.0);
    }
}

#[test]
fn time_is_charged_as_it_is_billed_and_an_outage_in_full() {
    ready(json!({})).showing("job").showing("ledger").tell([
        (3601.0, Wait, ""),
        (3601.05, Wait, "@3601 record Ready $2, ledger 2, job $2"),
        (3700.0, Kill, ""),
        (15_000.0, Start, "record Ready $5, ledger 5, job $5"),
    ]);
}

#[test]
fn a_task_that_outlasts_a_vms_lifetime_is_kept_off_that_type() {
    for (lifetime, is_barred) in [("10m", true), ("1h", false)] {
        let mut story = ready(json!({"maxLifetime": lifetime})).hiding(&["start"]);
        story = story.tell([(590.0, Evict, "delete 0-0")]);
        assert_eq!(story.world.snapshot.jobs[&0].sets[0].placement.barred_types.contains(&0), is_barred);
    }
}

#[test]
fn a_vm_with_no_record_is_found_by_its_tag_and_deleted_and_another_installs_is_never_touched() {
    let mut story = booting(json!({"joinTimeout": "1h"})).showing("sweep");
    let cloud = &mut story.world.outside.cloud;
    let recorded = cloud.vms[0].1.record_uid.clone();
    for (install, name, record) in
        [(INSTALL, "stray", "lost"), (INSTALL, "twin", &recorded), ("another", "theirs", "x")]
    {
        cloud.launch(install, name, record, DAWN);
    }
    let story = story.tell([
        (30.0, Break("terminate orphan", Fault::Cloud(ErrorKind::Throttled)), ""),
        (60.0, Mend, "sweep, terminate orphan stray twin"),
        (120.0, Wait, "sweep, terminate orphan stray twin"),
        (180.0, Wait, "sweep"),
    ]);
    assert_eq!(story.world.outside.cloud.existing().count(), 2);
}
