//! Which pods and VMs are ours, whatever is edited, copied or restored.

use serde_json::{Value, json};

use super::api_server::{JOB, POD, VM};
use super::calls::Fault;
use super::manifests::{job, merged, node, text, vm_type};
use super::story::Cue::*;
use super::story::Story;
use super::world::World;
use crate::planner::{HOUR, MINUTE};

fn running() -> Story {
    Story::with([node("a", 1), job(1, json!({}))])
        .tell([(0.0, Start, "dry run, start 0-0 on a"), (1.0, PodPhase("0-0", "Running"), "")])
}

/// As a backup has it: the API server gives it a new UID.
fn copy_of(story: &Story, kind: &str, patch: Value) -> Value {
    let object = story.world.outside.api.all(kind).next().unwrap().clone();
    merged(merged(object, json!({"metadata": {"uid": null}})), patch)
}

#[test]
fn a_pod_stays_its_tasks_whatever_happens_to_its_labels_or_its_owner() {
    let relabelled = json!({"labels": {"burstline.dev/task": "7", "burstline.dev/attempt": "x"}});
    for metadata in [json!({"labels": null, "annotations": null}), relabelled, json!({"ownerReferences": null})] {
        running().tell([
            (5.0, Patch(POD, "0-0", json!({"metadata": metadata})), ""),
            (60.0, PodPhase("0-0", "Succeeded"), "job Completed done 0"),
        ]);
    }
}

#[test]
fn a_copy_of_a_pod_under_another_name_or_in_another_namespace_is_not_the_task() {
    let story = running();
    let name = text(&copy_of(&story, POD, json!({}))["metadata"]["name"]).to_owned();
    let copy = |metadata: Value| copy_of(&story, POD, json!({"metadata": metadata, "status": {"phase": "Succeeded"}}));
    let (renamed, elsewhere) = (copy(json!({"name": format!("{name}0")})), copy(json!({"namespace": "other"})));
    // This API server knows objects by name alone, so the pod itself has to make way.
    story.tell([
        (5.0, Create(renamed), ""),
        (6.0, Break("start", Fault::Api(500, "busy")), ""),
        (6.0, Delete(POD, "0-0"), "start 0-0 on a"),
        (6.0, Create(elsewhere), ""),
    ]);
}

#[test]
fn a_task_whose_name_is_taken_runs_under_the_next() {
    running().tell([
        (5.0, Kill, ""),
        (5.0, Patch(POD, "0-0", json!({"metadata": {"ownerReferences": null}, "status": {"phase": "Failed"}})), ""),
        (9.0, Start, "dry run, start 0-0 on a, job next 0-1, start 0-1 on a"),
    ]);
}

#[test]
fn a_job_restored_from_a_backup_goes_on_from_its_record() {
    let story = Story::with([node("a", 1), job(2, json!({}))]).tell([
        (0.0, Start, "dry run, start 0-0 on a"),
        (5.0, PodPhase("0-0", "Succeeded"), "start 1-0 on a, job done 0"),
    ]);
    let restored = copy_of(&story, JOB, json!({}));
    story.tell([
        (7.0, Kill, ""),
        (7.0, Delete(POD, "1-0"), ""),
        (7.0, Delete(JOB, "job"), ""),
        (7.0, Create(restored), ""),
        (9.0, Start, "dry run, start 1-0 on a"),
        (20.0, PodPhase("1-0", "Succeeded"), "job Completed done 0-1"),
    ]);
}

#[test]
fn a_vm_whose_record_is_restored_from_a_backup_neither_leaks_nor_hangs_its_job() {
    // Whole, it keeps its VM and its bill. Otherwise that VM is swept, and another does the work.
    for (loss, vms) in [(json!({}), 1), (json!({"status": {"launchUID": null}}), 2), (json!({"status": null}), 2)] {
        let urgent = job(0, json!({"deadline": "30m", "tasks": [{"runtime": "20m"}]}));
        let mut story = Story::with([vm_type("small", json!({})), urgent]);
        story.world.is_automatic = true;
        story.skip(Start, 2 * MINUTE);
        let restored = copy_of(&story, VM, loss);
        [Kill, Delete(VM, "vm"), Create(restored)].into_iter().for_each(|cue| story.skip(cue, 0));
        story.skip(Start, 2 * HOUR);
        let World { outside, .. } = &story.world;
        let status = outside.api.get(JOB, "job").unwrap()["status"].take();
        assert_eq!((text(&status["state"]), outside.cloud.vms.len()), ("Completed", vms));
        assert_eq!((outside.cloud.existing().count(), outside.api.all(VM).count()), (0, 0));
        assert!(vms > 1 || status["cost"] == 1.0, "{status}");
    }
}
