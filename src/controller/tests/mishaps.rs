//! Ordinary mishaps under the real policy: on time, with no wasted rent, and a status that tells the truth.

use serde_json::{Value, json};

use super::api_server::{JOB, NODE, PLAIN, POD, RECORD};
use super::calls::Fault;
use super::manifests::{job, merged, node, readiness, text, vm_type};
use super::plain_jobs::plain;
use super::world::{DAWN, World};
use crate::controller::effects::{Effect, JobCall};
use crate::planner::{HOUR, MINUTE, Millis, SECOND};

const WEBHOOK_DOWN: Fault = Fault::Api(500, "Internal error occurred: failed calling webhook \"example.com\": EOF");

pub fn started(objects: impl IntoIterator<Item = Value>) -> World {
    let mut world = World::with(objects);
    world.is_automatic = true;
    world.start();
    world
}

pub fn bag(count: u32, runtime: &str, deadline: &str, spec: Value) -> Value {
    job(0, merged(json!({"deadline": deadline, "tasks": [{"count": count, "runtime": runtime}]}), spec))
}

fn hourly() -> Value {
    vm_type("small", json!({"maxVms": 100}))
}

pub fn by_the_second(spec: Value) -> Value {
    vm_type("small", merged(json!({"pricePerHour": 3.6, "billing": {"increment": "1s"}, "maxVms": 100}), spec))
}

pub fn status(world: &World, name: &str) -> Value {
    let api = &world.outside.api;
    api.get(JOB, name).unwrap_or_else(|_| api.all(RECORD).next().unwrap().clone())["status"].take()
}

#[track_caller]
pub fn assert_says(world: &World, reason: &str, words: &str) {
    let status = status(world, "job");
    let condition = &status["conditions"][0];
    assert!(condition["reason"] == reason && text(&condition["message"]).contains(words), "{status:#}");
}

fn since_dawn(time: &Value) -> Millis {
    text(time).parse::<jiff::Timestamp>().unwrap().as_millisecond() - DAWN
}

fn task_of(pod: &Value) -> &str {
    text(&pod["metadata"]["labels"]["batch.kubernetes.io/job-completion-index"])
}

fn ended(reason: &str, containers: &[&str]) -> Value {
    let state = |name: &str| match name {
        "task" => json!({"terminated": {"exitCode": 137, "reason": reason}}),
        _ => json!({"terminated": {"exitCode": 0, "reason": "Completed"}}),
    };
    let statuses = Vec::from_iter(containers.iter().map(|name| json!({"name": name, "state": state(name)})));
    json!({"phase": "Failed", "containerStatuses": statuses})
}

fn fails_after(time: Millis, age: Millis) -> Option<Value> {
    Some(if age > time { ended("Error", &["task"]) } else { json!({"phase": "Running"}) })
}

/// The taints come and go later than the condition, as they do in a cluster.
fn silence(world: &mut World, name: &str, time: Millis) {
    let taints = json!([{"key": "node.kubernetes.io/not-ready", "effect": "NoSchedule"}]);
    let changes = [(readiness(false), SECOND), (json!({"spec": {"taints": taints}}), time - SECOND)];
    for (patch, time) in changes.into_iter().chain([(readiness(true), SECOND), (json!({"spec": {"taints": null}}), 0)])
    {
        world.outside.api.patch(NODE, name, patch).unwrap();
        world.run_for(time);
    }
}

pub fn events(world: &World, reason: &str) -> Vec<String> {
    let message = |(_, effect): &(_, Effect)| match effect {
        Effect::Event(event) if event.reason == reason => Some(event.message.clone()),
        _ => None,
    };
    world.effects.iter().filter_map(message).collect()
}

fn live_pods_stopped(world: &World) -> usize {
    let is_stop =
        |effect: &Effect| matches!(effect, Effect::Job { call: JobCall::DeletePod { is_live: true, .. }, .. });
    world.effects.iter().filter(|(_, effect)| is_stop(effect)).count()
}

#[test]
fn a_job_with_no_retries_completes_although_its_node_is_silent_for_forty_seconds() {
    // The second deadline cannot bear the wait, so that pod is replaced, which is no failure either.
    for (deadline, pods) in [("1h", 1), ("200s", 2)] {
        let spec = json!({"completions": 1, "backoffLimit": 0});
        let job = plain(json!({"burstline.dev/deadline": deadline, "burstline.dev/runtime": "2m"}), spec);
        let mut world = started([node("a", 1), job]);
        world.run_for(5 * SECOND);
        world.create(node("b", 1));
        silence(&mut world, "a", 40 * SECOND);
        world.run_for(5 * MINUTE);
        assert_says(&world, "FinishedOnTime", "");
        let failed = world.outside.api.get(PLAIN, "job").unwrap()["status"]["failed"].as_u64();
        assert_eq!((world.count("start"), failed), (pods, Some(0)));
    }
}

#[test]
fn a_node_that_blips_buys_no_vm_and_one_that_stays_away_is_replaced_in_time() {
    for (away, rents) in [(5 * SECOND, false), (40 * SECOND, false), (HOUR, true)] {
        let mut world = started([node("a", 16), hourly(), bag(160, "2m", "30m", json!({}))]);
        world.run_for(3 * MINUTE);
        silence(&mut world, "a", away.min(27 * MINUTE));
        world.run_until(DAWN + 31 * MINUTE);
        assert_says(&world, "FinishedOnTime", "");
        assert_eq!(world.launches() > 0, rents, "{away}");
    }
}

#[test]
fn a_job_that_runs_one_task_at_a_time_keeps_its_order_when_a_retry_avoids_a_node() {
    let spec = json!({"completionMode": "Indexed", "completions": 3, "parallelism": 1, "backoffLimit": 1});
    let mut world = started([node("a", 4), node("b", 4), plain(json!({"burstline.dev/runtime": "10s"}), spec)]);
    world.fate = Some(|pod, age| fails_after(0, age).filter(|_| task_of(pod) == "1"));
    world.run_for(5 * MINUTE);
    assert_says(&world, "BackoffLimitExceeded", "");
    assert_eq!((world.count("start 1-"), world.count("start 2-")), (2, 0));
}

#[test]
fn a_burst_is_on_time_although_a_webhook_is_down_twice() {
    let mut world = started([node("a", 4), by_the_second(json!({})), bag(240, "10s", "220s", json!({}))]);
    for begins in [60, 120] {
        world.run_until(DAWN + begins * SECOND);
        world.faults.extend([("start", WEBHOOK_DOWN), ("dry run", WEBHOOK_DOWN)]);
        let launches = world.launches();
        world.run_for(12 * SECOND);
        assert_says(&world, "PodRefused", "failed calling webhook");
        assert_eq!(world.launches(), launches);
        world.faults.clear();
    }
    world.run_for(2 * MINUTE);
    assert_says(&world, "FinishedOnTime", "");
}

#[test]
fn a_webhook_that_stays_down_ends_the_rent() {
    let mut world = started([by_the_second(json!({})), bag(240, "10s", "220s", json!({}))]);
    world.run_for(MINUTE);
    world.faults.extend([("start", WEBHOOK_DOWN), ("dry run", WEBHOOK_DOWN)]);
    world.run_for(2 * MINUTE);
    assert!(world.launches() > 0 && world.outside.cloud.existing().count() == 0);
    world.faults.clear();
    world.run_for(5 * MINUTE);
    assert_eq!(status(&world, "job")["state"], "Completed");
}

#[test]
fn a_task_that_hangs_until_its_vm_expires_holds_up_no_other_and_gets_two_vms() {
    let mut world =
        started([by_the_second(json!({"maxLifetime": "3m", "maxVms": 2})), bag(120, "30s", "15m", json!({}))]);
    world.fate = Some(|pod, _| (task_of(pod) == "0").then(|| json!({"phase": "Running"})));
    world.run_for(15 * MINUTE);
    assert_eq!(status(&world, "job")["succeeded"], 119);
    world.run_for(15 * MINUTE);
    assert_eq!(world.outside.cloud.existing().count(), 0);
    assert!((2..=3).contains(&world.count("start 0-")), "{}", world.count("start 0-"));
}

#[test]
fn a_vm_that_a_drain_takes_from_a_task_is_not_held_against_its_type() {
    let mut world = started([by_the_second(json!({"maxLifetime": "5m"})), bag(1, "4m", "270s", json!({}))]);
    let control = json!({"kind": "ConfigMap", "metadata": {"name": "burstline-control"}, "data": {"draining": "true"}});
    world.run_for(200 * SECOND);
    world.create(merged(control, json!({"apiVersion": "v1"})));
    world.run_for(MINUTE);
    assert_eq!((world.launches(), live_pods_stopped(&world)), (1, 1));
    world.remove("ConfigMap", "burstline-control");
    world.run_for(10 * MINUTE);
    assert_eq!(status(&world, "job")["state"], "Completed");
}

#[test]
fn a_job_whose_tasks_all_fail_at_once_gets_at_most_two_vms_and_says_why() {
    for own in [None, Some(node("a", 4))] {
        let mut world = started([hourly(), bag(100, "5m", "10m", json!({}))].into_iter().chain(own));
        world.fate = Some(|_, age| fails_after(SECOND / 2, age));
        world.run_for(25 * SECOND);
        assert_says(&world, "TasksFailing", "not worth more VMs");
        world.run_for(20 * MINUTE);
        assert!(world.launches() <= 2, "{}", world.launches());
        assert_eq!(status(&world, "job")["state"], "TasksFailed");
    }
}

#[test]
fn a_job_whose_tasks_all_fail_slowly_leaves_its_vms() {
    let mut world = started([node("a", 1), by_the_second(json!({})), bag(200, "1m", "15m", json!({}))]);
    world.fate = Some(|_, age| fails_after(50 * SECOND, age));
    world.run_for(10 * MINUTE);
    assert_says(&world, "TasksFailing", "not worth more VMs");
    assert!(world.outside.cloud.existing().count() == 0 && world.count("start") < 60, "{}", world.count("start"));
}

#[test]
fn retries_keep_off_a_node_that_fails_every_pod_and_an_event_names_it() {
    for (tasks, sound_cpus) in [(24, 4), (24, 1), (1, 4)] {
        let mut world =
            started([node("a", 4), node("b", sound_cpus), bag(tasks, "10s", "20m", json!({"backoffLimitPerTask": 1}))]);
        world.fate = Some(|pod, age| fails_after(0, age).filter(|_| pod["spec"]["nodeName"] == "a"));
        world.run_for(10 * MINUTE);
        assert_eq!(status(&world, "job")["succeeded"], tasks);
        let named = events(&world, "BadNode");
        assert!(tasks == 1 || (named.len() == 1 && named[0].contains("node a ")), "{named:?}");
    }
}

#[test]
fn one_bad_vm_is_replaced_and_a_type_whose_vms_are_all_bad_is_rested() {
    let mut world = started([hourly(), bag(48, "1m", "8m", json!({}))]);
    world.fate = Some(|pod, age| fails_after(0, age).filter(|_| is_first_vm(pod)));
    world.run_for(8 * MINUTE);
    assert_says(&world, "FinishedOnTime", "");
    let mut world = started([node("a", 4), hourly(), bag(96, "1m", "20m", json!({}))]);
    world.fate = Some(|pod, age| fails_after(0, age).filter(|_| pod["spec"]["nodeName"] != "a"));
    world.run_for(30 * MINUTE);
    assert_eq!(status(&world, "job")["succeeded"], 96);
    assert!((1..=10).contains(&world.launches()), "{}", world.launches());
}

/// The first VM to get a pod in this test's thread is the bad one.
fn is_first_vm(pod: &Value) -> bool {
    thread_local!(static FIRST: std::cell::OnceCell<Value> = const { std::cell::OnceCell::new() });
    FIRST.with(|first| *first.get_or_init(|| pod["spec"]["nodeName"].clone()) == pod["spec"]["nodeName"])
}

#[test]
fn a_job_is_planned_for_its_active_deadline_if_that_comes_first() {
    let spec = json!({"completions": 24, "parallelism": 24, "activeDeadlineSeconds": 200});
    let mut world = started([node("a", 4), hourly(), plain(json!({"burstline.dev/deadline": "1h"}), spec)]);
    world.run_for(4 * MINUTE);
    assert_says(&world, "FinishedOnTime", "");
    assert!(world.launches() > 0);
}

#[test]
fn no_vm_is_rented_for_a_job_that_fails_before_a_task_could_end_there() {
    let mut world = started([node("a", 1), hourly(), bag(2, "20s", "70s", json!({"whenLate": "Fail"}))]);
    world.overrun = HOUR;
    world.outside.api.patch("CloudVmType", "small", json!({"spec": {"maxVms": 0}})).unwrap();
    world.run_for(65 * SECOND);
    world.outside.api.patch("CloudVmType", "small", json!({"spec": {"maxVms": 5}})).unwrap();
    world.run_for(MINUTE);
    assert_eq!((text(&status(&world, "job")["state"]), world.launches()), ("DeadlineExceeded", 0));
}

fn with_memory(size: &str) -> Value {
    json!({"name": "task", "resources": {"requests": {"cpu": 1, "memory": size}, "limits": {"memory": size}}})
}

fn large_node() -> Value {
    merged(node("a", 4), json!({"status": {"allocatable": {"memory": "64Gi"}}}))
}

#[test]
fn memory_grows_for_the_tasks_container_although_a_proxy_comes_first() {
    let spec = json!({"maxMemory": "4Gi", "backoffLimitPerTask": 0, "template": {"spec": {"containers": [with_memory("1Gi")]}}});
    let mut world = started([large_node(), bag(1, "10s", "1h", spec)]);
    world.outside.admission = Some(json!({"spec": {"containers": [{"name": "proxy"}, with_memory("1Gi")]}}));
    world.fate =
        Some(|pod, _| text(&pod["metadata"]["name"]).ends_with("-0").then(|| ended("OOMKilled", &["proxy", "task"])));
    world.run_for(MINUTE);
    let status = status(&world, "job");
    assert_eq!((text(&status["state"]), status["record"]["memory"].as_i64()), ("Completed", Some(2 << 30)));
}

#[test]
fn a_task_that_is_always_killed_for_memory_fails_whatever_its_max_memory_or_admission_does() {
    for (most, is_held_down) in [("1.2Gi", false), ("1500000001m", false), ("4Gi", true)] {
        let spec = json!({"maxMemory": most, "template": {"spec": {"containers": [with_memory("1Gi")]}}});
        let mut world = started([large_node(), bag(1, "10s", "1h", spec)]);
        world.outside.admission = is_held_down.then(|| json!({"spec": {"containers": [with_memory("1Gi")]}}));
        world.fate = Some(|_, _| Some(ended("OOMKilled", &["task"])));
        world.run_for(15 * MINUTE);
        assert_eq!(status(&world, "job")["state"], "TasksFailed", "{most}");
    }
}

#[test]
fn tasks_that_ask_for_no_cpu_run_one_at_a_time_on_a_node_with_less_than_one() {
    let modest = json!({"template": {"spec": {"containers": [{"name": "task"}]}}});
    let tight = merged(node("a", 0), json!({"status": {"allocatable": {"cpu": "800m"}}}));
    let whole_cpu = merged(bag(1, "10s", "1h", json!({"maxCost": 0})), json!({"metadata": {"name": "other"}}));
    let mut world = started([tight, hourly(), bag(3, "10s", "1h", modest), whole_cpu]);
    world.run_for(15 * SECOND);
    assert_eq!(world.count("start"), 2);
    world.run_for(MINUTE);
    assert_says(&world, "FinishedOnTime", "");
    assert_eq!((world.count("start"), world.launches()), (3, 0));
}

#[test]
fn no_task_is_cut_off_by_a_cap_however_much_of_a_round_it_leaves() {
    for cap in [0.3, 0.5, 0.64, 0.9] {
        let mut world = started([node("a", 4), by_the_second(json!({})), bag(80, "1m", "6m", json!({"maxCost": cap}))]);
        world.run_for(25 * MINUTE);
        let status = status(&world, "job");
        assert_eq!(
            (text(&status["state"]), world.count("start"), live_pods_stopped(&world)),
            ("Completed", 80, 0),
            "{cap}"
        );
        assert!((cap - 0.15..=cap).contains(&status["cost"].as_f64().unwrap()), "{cap}: {status:#}");
    }
}

#[test]
fn a_capped_job_projects_its_finish_under_the_cap() {
    let large = by_the_second(json!({"allocatable": {"cpu": 8}, "pricePerHour": 0.4}));
    let mut world = World::with([node("a", 8), large, bag(400, "10m", "2h", json!({"maxCost": 0.5}))]);
    (world.is_automatic, world.joins_with) = (true, Some(json!({"status": {"allocatable": {"cpu": 8}}})));
    world.start();
    for _ in 0..3 {
        world.run_for(8 * MINUTE);
        assert_says(&world, "OverBudget", "maxCost");
        let projected = since_dawn(&status(&world, "job")["projectedFinish"]);
        assert!((7 * HOUR..8 * HOUR).contains(&projected), "{} minutes", projected / MINUTE);
    }
}

#[test]
fn an_urgent_job_that_may_not_rent_is_projected_on_the_first_free_cores() {
    let backlog = merged(bag(200, "5m", "24h", json!({})), json!({"metadata": {"name": "backlog"}}));
    let mut world = started([node("a", 4), hourly(), backlog]);
    world.run_for(MINUTE);
    world.submit(bag(8, "1m", "4m", json!({"maxCost": 0})));
    let projected = since_dawn(&status(&world, "job")["projectedFinish"]);
    world.run_for(10 * MINUTE);
    let finished = since_dawn(&status(&world, "job")["finishTime"]);
    assert!((projected - finished).abs() < MINUTE, "{projected} and {finished}");
}

#[test]
fn a_job_whose_pods_never_start_says_why() {
    for (memory, reason, words) in [("4000", "PodCannotStart", "4000 bytes"), ("1Gi", "PodsStarting", "their events")] {
        let spec = json!({"template": {"spec": {"containers": [with_memory(memory)]}}});
        let mut world = started([large_node(), hourly(), bag(2, "10s", "1h", spec)]);
        world.fate = Some(|_, _| Some(json!({"phase": "Pending"})));
        world.run_for(70 * SECOND);
        assert_says(&world, reason, words);
    }
}

#[test]
fn an_elastic_job_may_shrink_while_its_pods_are_refused() {
    let mut world = World::with([node("a", 4), plain(json!({}), json!({}))]);
    world.faults.push(("start", Fault::Api(403, "denied")));
    world.is_automatic = true;
    world.holds_replies = Some("start");
    world.start();
    world.run_for(SECOND);
    world.edit(PLAIN, "job", json!({"spec": {"completions": 1, "parallelism": 1}}));
    world.faults.clear();
    world.holds_replies = None;
    world.run_for(5 * MINUTE);
    assert_eq!((text(&status(&world, "job")["state"]), world.outside.api.all(POD).count()), ("Completed", 1));
}
