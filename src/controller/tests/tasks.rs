//! A task's life, on own nodes.

use serde_json::{Value, json};

use super::api_server::{JOB, NODE, POD};
use super::calls::Fault;
use super::manifests::{asking, job, merged, node, readiness, unschedulable};
use super::story::Cue::*;
use super::story::{Cue, Story};
use crate::controller::effects::{AsSeen, Effect, JobCall};
use crate::controller::pod::Pod;
use crate::planner::SECOND;

/// One task has been started on the node `a`, which has room for one.
fn started(spec: Value) -> Story {
    Story::with([node("a", 1), job(1, spec)]).tell([(0.0, Start, "dry run, start 0-0 on a")])
}

fn running(spec: Value) -> Story {
    started(spec).tell([(1.0, PodPhase("0-0", "Running"), "")])
}

fn no_retries() -> Value {
    json!({"backoffLimitPerTask": 0})
}

fn edit(spec: Value) -> Cue {
    Patch(JOB, "job", json!({"spec": spec}))
}

fn waiting(reason: &str) -> Value {
    json!({"phase": "Pending", "containerStatuses": [{"state": {"waiting": {"reason": reason, "message": "no good"}}}]})
}

fn out_of_cpu() -> Value {
    json!({"phase": "Failed", "reason": "OutOfcpu"})
}

#[test]
fn a_task_is_admitted_started_timed_and_recorded_and_its_job_expires() {
    let story = Story::with([node("a", 1), job(2, json!({"ttlSecondsAfterFinished": 60}))]).showing("event").tell([
        (0.0, Start, "dry run, start 0-0 on a"),
        (2.0, PodPhase("0-0", "Running"), ""),
        (62.0, PodPhase("0-0", "Succeeded"), "start 1-0 on a, job done 0"),
        (64.0, PodPhase("1-0", "Running"), ""),
        (185.0, PodPhase("1-0", "Succeeded"), "job Completed done 0-1, event Completed"),
    ]);
    let record = story.world.outside.api.get(JOB, "job").unwrap()["status"]["record"].take();
    // One took its minute, and one twice that: ln 2 lies between the bins 5 and 6.
    assert_eq!((&record["measured"], &record["errors"]), (&json!(2), &json!("0:1000 5:455 6:545")));
    assert!((record["errorSum"].as_f64().unwrap() - 2.0_f64.ln()).abs() < 1e-3, "{record}");
    story.tell([(245.0, Wait, "delete job")]);
}

#[test]
fn a_task_that_fails_waits_ever_longer_until_its_retries_are_used_up() {
    running(json!({"backoffLimitPerTask": 2})).tell([
        (10.0, PodPhase("0-0", "Failed"), "job next 0-1!"),
        (12.0, Wait, "start 0-1 on a"),
        (20.0, PodPhase("0-1", "Failed"), "job next 0-2!!"),
        (24.0, Wait, "start 0-2 on a"),
        (30.0, PodPhase("0-2", "Failed"), "job TasksFailed failed 0"),
    ]);
}

#[test]
fn too_many_failed_tasks_stop_the_others() {
    Story::with([node("a", 2), job(9, merged(no_retries(), json!({"maxFailedTasks": 0})))]).tell([
        (0.0, Start, "dry run, start 0-0 on a, start 1-0 on a"),
        (5.0, PodPhase("0-0", "Failed"), "delete 1-0, job TooManyFailedTasks failed 0"),
    ]);
}

#[test]
fn a_task_that_is_stopped_from_outside_runs_again_at_no_cost_to_its_retries() {
    let disrupted = json!({"phase": "Succeeded", "conditions": [{"type": "DisruptionTarget", "status": "True"}]});
    for (cue, effects) in [
        (PodStatus("0-0", json!({"phase": "Failed", "reason": "Evicted"})), "job next 0-1, delete 0-0, start 0-1 on a"),
        (PodStatus("0-0", disrupted), "job next 0-1, delete 0-0, start 0-1 on a"),
        (Delete(POD, "0-0"), "start 0-0 on a"),
    ] {
        running(no_retries()).tell([(10.0, cue, effects)]);
    }
}

#[test]
fn a_task_that_keeps_being_lost_begins_to_wait() {
    let evicted = |pod| PodStatus(pod, json!({"phase": "Failed", "reason": "Evicted"}));
    running(no_retries()).hiding(&["job", "delete"]).tell([
        (10.0, evicted("0-0"), "start 0-1 on a"),
        (20.0, evicted("0-1"), "start 0-2 on a"),
        (30.0, evicted("0-2"), "start 0-3 on a"),
        (40.0, evicted("0-3"), ""),
        (41.0, Wait, "start 0-4 on a"),
        (50.0, evicted("0-4"), ""),
        (52.0, Wait, "start 0-5 on a"),
    ]);
}

#[test]
fn a_pod_that_the_kubelet_rejects_is_planned_again_elsewhere_and_is_no_failure() {
    started(no_retries()).tell([
        (1.0, Create(node("b", 1)), ""),
        (5.0, PodStatus("0-0", out_of_cpu()), "job next 0-1, delete 0-0, start 0-1 on b"),
        (9.0, PodPhase("0-1", "Succeeded"), "job Completed done 0"),
    ]);
}

#[test]
fn a_node_that_rejects_pods_is_avoided_ever_longer_and_three_in_a_row_block_the_job() {
    let story = started(no_retries()).hiding(&["delete"]).tell([
        (5.0, PodStatus("0-0", out_of_cpu()), "job next 0-1"),
        (15.0, Wait, "start 0-1 on a"),
        (20.0, PodStatus("0-1", out_of_cpu()), "job next 0-2"),
        (40.0, Wait, "start 0-2 on a"),
        (50.0, PodStatus("0-2", out_of_cpu()), "job PodCannotStart next 0-3"),
    ]);
    assert!(story.message(JOB, "job").contains("OutOfcpu") && !story.world.snapshot.jobs[&0].may_use_vms());
    let story = story.tell([(90.0, Wait, "start 0-3 on a"), (91.0, PodPhase("0-3", "Running"), "")]);
    assert!(story.world.snapshot.jobs[&0].may_use_vms());
}

#[test]
fn a_task_moves_when_its_node_is_gone_or_silent_for_longer_than_its_pod_tolerates() {
    let moves = "job next 0-1, delete 0-0, start 0-1 on b";
    let beside_b = || running(no_retries()).tell([(2.0, Create(node("b", 1)), "")]);
    beside_b().tell([(10.0, Delete(NODE, "a"), moves)]);
    beside_b().tell([
        (10.0, Patch(NODE, "a", readiness(false)), ""),
        (309.0, Patch(NODE, "a", readiness(true)), ""),
        (330.0, Patch(NODE, "a", readiness(false)), ""),
        (630.0, Wait, moves),
    ]);
    // A deadline that is near leaves a third of the time to spare, and never less than a quarter of a minute.
    for (deadline, moves_at) in [("160s", 40.0), ("80s", 25.0)] {
        let urgent = running(merged(no_retries(), json!({"deadline": deadline})));
        urgent.tell([
            (2.0, Create(node("b", 1)), ""),
            (10.0, Patch(NODE, "a", readiness(false)), ""),
            (moves_at, Wait, moves),
        ]);
    }
}

#[test]
fn a_task_that_was_given_up_with_its_node_may_still_succeed() {
    running(no_retries()).hiding(&["delete 0-0"]).tell([
        (2.0, Create(node("b", 1)), ""),
        (3.0, Break("delete 0-0", Fault::Api(500, "busy")), ""),
        (10.0, Delete(NODE, "a"), "job next 0-1, start 0-1 on b"),
        (20.0, PodPhase("0-0", "Succeeded"), "delete 0-1, job Completed done 0"),
    ]);
}

#[test]
fn a_pod_that_does_not_start_is_withdrawn_after_its_grace_and_its_job_says_why() {
    for (status, seconds, effects, cause) in [
        (unschedulable("no volume"), 13.0, "delete 0-0, job Unschedulable next 0-1", "no volume"),
        (json!({"phase": "Pending"}), 900.0, "delete 0-0, job PodCannotStart next 0-1", "15 minutes"),
    ] {
        let story = started(no_retries()).tell([(1.0, PodStatus("0-0", status), ""), (seconds, Wait, effects)]);
        assert!(story.message(JOB, "job").contains(cause), "{}", story.message(JOB, "job"));
    }
}

#[test]
fn a_job_whose_image_cannot_be_pulled_keeps_one_pod_and_may_not_rent_even_after_a_restart() {
    for (cause, effects) in
        [("ErrImagePull", "job ImagePullFailed"), ("CreateContainerConfigError", "job PodCannotStart")]
    {
        let story = Story::with([node("a", 2), job(5, no_retries())])
            .hiding(&["job ImagePullFailed next", "job PodCannotStart next"])
            .tell([
                (0.0, Start, "dry run, start 0-0 on a, start 1-0 on a"),
                (5.0, PodStatus("0-0", waiting(cause)), effects),
                (5.0, PodStatus("1-0", waiting(cause)), ""),
                (35.0, Wait, "delete 1-0"),
                (600.0, Start, "dry run"),
            ]);
        assert!(story.message(JOB, "job").contains("no good") && !story.world.snapshot.jobs[&0].may_use_vms());
        story.hiding(&["job"]).tell([(700.0, PodPhase("0-0", "Running"), "start 1-1 on a")]);
    }
}

#[test]
fn one_pod_that_cannot_pull_its_image_holds_up_no_other_task_and_is_tried_elsewhere() {
    Story::with([node("a", 1), node("b", 1), job(3, no_retries())]).tell([
        (0.0, Start, "dry run, start 0-0 on a, start 1-0 on b"),
        (1.0, PodPhase("1-0", "Running"), ""),
        (5.0, PodStatus("0-0", waiting("ErrImagePull")), ""),
        (10.0, PodPhase("1-0", "Succeeded"), "start 2-0 on b, job done 1"),
        (35.0, Wait, "delete 0-0, job ImagePullFailed done 1 next 0-1"),
        (40.0, PodPhase("2-0", "Succeeded"), "start 0-1 on b, job ImagePullFailed done 1-2 next 0-1"),
        (50.0, PodPhase("0-1", "Succeeded"), "job Completed done 0-2"),
    ]);
}

#[test]
fn when_admission_refuses_a_pod_its_job_carries_the_reason_and_tries_again() {
    for (message, effects) in [("no such pods", "job PodRefused"), ("exceeded quota: few", "job QuotaExceeded")] {
        let story = Story::with([node("a", 1), job(1, json!({}))]).hiding(&["dry run"]).tell([
            (0.0, Break("dry run", Fault::Api(403, message)), ""),
            (0.0, Start, effects),
            (10.0, Mend, ""),
        ]);
        assert_eq!(story.message(JOB, "job"), message);
        assert!(!story.world.snapshot.jobs[&0].may_use_vms());
        let story = story.tell([(30.0, Wait, "@18.1 start 0-0 on a")]);
        assert!(story.world.snapshot.jobs[&0].may_use_vms());
    }
}

#[test]
fn when_admission_refuses_the_pin_the_pod_is_deleted_and_the_job_pauses() {
    let story = Story::with([node("a", 1), job(1, json!({}))]).tell([
        (0.0, Break("start", Fault::Pin(422, "no patches")), ""),
        (0.0, Start, "dry run, start 0-0 on a, delete 0-0"),
        (1.0, Mend, "job PodRefused"),
        (10.0, Wait, "dry run, start 0-0 on a"),
    ]);
    assert_eq!(story.message(JOB, "job"), "no patches");
}

#[test]
fn a_start_that_gets_no_answer_keeps_its_core_until_the_pod_has_been_looked_for() {
    for (fault, effects) in [
        (Fault::Api(500, "busy"), "@0.2 get 0-0, start 0-0 on a"),
        // The pod was made, and is still gated.
        (Fault::LostAnswer, "@0.2 delete 0-0, start 0-0 on a"),
    ] {
        Story::with([node("a", 1), job(2, json!({}))]).tell([
            (0.0, Break("start", fault), ""),
            (0.0, Start, "dry run, start 0-0 on a"),
            (0.0, Mend, ""),
            (5.0, Wait, effects),
        ]);
    }
}

#[test]
fn a_watch_that_lags_behind_our_own_writes_causes_no_second_pod() {
    for catch_up in [ResumeWatch, Relist] {
        Story::with([node("a", 4), job(1, json!({}))]).tell([
            (0.0, StallWatch, ""),
            (0.0, Start, "dry run, start 0-0 on a"),
            (30.0, Wait, "get 0-0"),
            (40.0, catch_up, ""),
            (50.0, PodPhase("0-0", "Succeeded"), "job Completed done 0"),
        ]);
    }
}

#[test]
fn a_relist_shows_the_deletion_that_the_watch_missed() {
    running(no_retries()).tell([(5.0, StallWatch, ""), (6.0, Delete(POD, "0-0"), ""), (9.0, Relist, "start 0-0 on a")]);
}

#[test]
fn a_job_made_again_under_its_name_does_not_count_the_old_pods_which_still_hold_their_cores() {
    let story = Story::with([node("a", 2), job(2, json!({}))]).tell([
        (0.0, Start, "dry run, start 0-0 on a, start 1-0 on a"),
        (5.0, PodPhase("0-0", "Succeeded"), "job done 0"),
        (10.0, Delete(JOB, "job"), ""),
        (10.0, Create(job(2, json!({}))), "dry run, job, start 0-0 on a"),
        (20.0, Start, "dry run"),
    ]);
    assert_eq!(story.world.outside.api.get(JOB, "job").unwrap()["status"]["succeeded"], 0);
}

#[test]
fn nothing_follows_from_a_result_until_it_is_stored() {
    let evicted = json!({"phase": "Failed", "reason": "Evicted"});
    running(no_retries()).tell([
        (5.0, Break("job", Fault::Api(500, "busy")), ""),
        (10.0, PodStatus("0-0", evicted), "job next 0-1"),
        (60.0, Mend, ""),
        (90.0, Wait, "@81 delete 0-0, start 0-1 on a"),
    ]);
}

#[test]
fn a_restart_at_any_point_neither_repeats_a_task_nor_forgets_a_failure() {
    running(json!({})).tell([(10.0, Start, ""), (60.0, PodPhase("0-0", "Succeeded"), "job Completed done 0")]);
    running(json!({})).tell([
        (10.0, Kill, ""),
        (60.0, PodPhase("0-0", "Succeeded"), ""),
        (70.0, Start, "job Completed done 0"),
    ]);
    running(json!({})).tell([
        (10.0, Break("job next", Fault::Crash), ""),
        (20.0, PodPhase("0-0", "Failed"), "job next 0-1!"),
        (21.0, Start, "dry run"),
        (22.0, Wait, "start 0-1 on a"),
    ]);
    // Between a pod's creation and its pin.
    Story::with([node("a", 1), job(1, json!({}))]).tell([
        (0.0, Break("start", Fault::LostAnswer), ""),
        (0.0, Start, "dry run, start 0-0 on a"),
        (0.0, Mend, ""),
        (0.0, Start, "delete 0-0, start 0-0 on a"),
    ]);
}

#[test]
fn a_job_can_be_suspended_resumed_and_cut_short() {
    running(no_retries()).tell([
        (10.0, edit(json!({"suspend": true})), "delete 0-0, job Suspended"),
        (20.0, edit(json!({"suspend": false})), "start 0-0 on a"),
        (30.0, edit(json!({"deadline": "1m", "whenLate": "Fail"})), ""),
        (60.0, Wait, "delete 0-0, job DeadlineExceeded"),
    ]);
}

#[test]
fn a_job_goes_on_past_its_deadline_and_says_how_late_it_was() {
    let story = running(json!({"deadline": "1m"})).tell([(90.0, PodPhase("0-0", "Succeeded"), "job Completed done 0")]);
    let on_track = story.world.outside.api.get(JOB, "job").unwrap()["status"]["conditions"][0].take();
    assert_eq!([&on_track["reason"], &on_track["message"]], ["FinishedLate", "Finished 30s after the deadline."]);
}

#[test]
fn a_live_pod_is_deleted_only_as_it_was_last_seen() {
    let story = running(no_retries());
    let seen = story.world.outside.api.all(POD).next().unwrap()["metadata"].clone();
    let [name, uid, version] = ["name", "uid", "resourceVersion"].map(|field| seen[field].as_str().map(String::from));
    let call = JobCall::DeletePod { key: (0, 0), pod: AsSeen { name: name.unwrap(), uid, version }, is_live: true };
    let deletion = Effect::Job { id: 0, namespace: "default".into(), call };
    let story = story.tell([(10.0, edit(json!({"suspend": true})), "delete 0-0, job Suspended")]);
    assert!(story.world.effects.contains(&(story.world.now(), deletion)));
}

#[test]
fn only_the_last_few_finished_pods_are_kept() {
    Story::with([node("a", 5), job(5, json!({}))]).hiding(&["start", "job"]).tell([
        (0.0, Start, "dry run"),
        (10.0, PodPhase("2-0", "Succeeded"), ""),
        (20.0, PodPhase("0-0", "Succeeded"), ""),
        (30.0, PodPhase("1-0", "Succeeded"), ""),
        (40.0, PodPhase("3-0", "Succeeded"), "delete 2-0"),
        (50.0, PodPhase("4-0", "Succeeded"), "delete 0-0"),
    ]);
}

#[test]
fn tasks_are_planned_at_the_size_that_admission_gives_them() {
    let sidecar = json!({"restartPolicy": "Always", "resources": {"requests": {"cpu": 1}}});
    let with_sidecar = merged(asking(2)["template"].take(), json!({"spec": {"initContainers": [sidecar]}}));
    let mut story = Story::with([node("a", 7), job(9, json!({}))]);
    story.world.outside.admission = Some(with_sidecar);
    let mut story = story.tell([(0.0, Start, "dry run, start 0-0 on a, start 1-0 on a")]);
    // A pod that comes back larger than its dry run is not pinned, and its size counts from then on.
    story.world.outside.admission = Some(asking(5)["template"].take());
    story.tell([
        (10.0, PodPhase("0-0", "Succeeded"), "start 2-0 on a, job done 0, delete 2-0"),
        (20.0, PodPhase("1-0", "Succeeded"), "start 2-0 on a, job done 0-1"),
    ]);
}

#[test]
fn a_pod_keeps_fields_that_are_newer_than_this_client() {
    let story = started(json!({"template": {"spec": {"fieldFromTheFuture": 1}}}));
    let Some((_, Effect::Job { call: JobCall::StartPod(_, start), .. })) = story
        .world
        .effects
        .iter()
        .find(|(_, effect)| matches!(effect, Effect::Job { call: JobCall::StartPod(..), .. }))
    else {
        panic!("no pod was started");
    };
    assert_eq!(start.manifest.value()["spec"]["fieldFromTheFuture"], 1);
    let pin = start.manifest.parse::<Pod>().unwrap().pin(start).unwrap();
    assert_eq!(pin["spec"].as_object().unwrap().keys().collect::<Vec<_>>(), ["affinity", "schedulingGates"]);
}

#[test]
fn a_job_that_cannot_be_read_is_told_so_once_and_holds_up_no_other() {
    let damaged =
        merged(job(1, json!({})), json!({"metadata": {"name": "bad"}, "status": {"record": {"succeeded": "AAAA"}}}));
    Story::with([node("a", 1), damaged, job(1, json!({}))])
        .tell([(0.0, Start, "reject job InvalidSpec, dry run, start 0-0 on a"), (10.0, Start, "")]);
}

#[test]
fn a_pod_has_the_labels_of_an_indexed_jobs_and_its_host_name_where_that_is_valid() {
    let long = "n".repeat(62);
    for (name, hostname) in [("job", json!("job-0")), ("v1.2", Value::Null), (&long, Value::Null)] {
        let named = merged(job(1, json!({})), json!({"metadata": {"name": name}}));
        let story = Story::with([node("a", 1), named]).tell([(0.0, Start, "dry run, start 0-0 on a")]);
        let pod = story.world.outside.api.all(POD).next().unwrap();
        let (metadata, index) = (&pod["metadata"], "batch.kubernetes.io/job-completion-index");
        assert_eq!([&metadata["labels"][index], &metadata["annotations"][index]], ["0", "0"]);
        assert_eq!([&metadata["labels"]["job-name"], &metadata["labels"]["batch.kubernetes.io/job-name"]], [name; 2]);
        assert_eq!(pod["spec"]["hostname"], hostname);
    }
}

#[test]
fn a_task_that_keeps_causing_its_own_eviction_fails_and_its_job_says_why() {
    let low = "The node was low on resource: memory. ";
    let greedy = format!("{low}Container task was using 9Gi, request is 1Gi, has larger consumption of memory. ");
    for (message, evictions) in [(greedy.as_str(), 5), (low, 11)] {
        let mut story = started(json!({"backoffLimitPerTask": 1}));
        let disrupted = json!([{"type": "DisruptionTarget", "status": "True", "reason": "TerminationByKubelet"}]);
        let evicted =
            json!({"status": {"phase": "Failed", "reason": "Evicted", "message": message, "conditions": disrupted}});
        for second in 0..150 {
            let api = &mut story.world.outside.api;
            let live = api.all(POD).find(|pod| pod["status"].is_null()).map(|pod| pod["metadata"]["name"].clone());
            live.iter().for_each(|name| drop(api.patch(POD, name.as_str().unwrap(), evicted.clone())));
            // The count outlives a controller.
            story.skip(if second == 2 { Start } else { Wait }, SECOND);
        }
        assert_eq!(story.world.count("start"), evictions);
        assert!(story.message(JOB, "job").contains(message.trim()), "{}", story.message(JOB, "job"));
    }
}
