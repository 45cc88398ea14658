//! Rent follows proof: jobs whose pods do not start, under the real policy.

use serde_json::{Value, json};

use super::api_server::{JOB, POD, QUOTA, VM};
use super::calls::Fault;
use super::manifests::{job, merged, node, text, vm_type};
use super::world::World;
use crate::controller::effects::{Effect, JobCall};
use crate::planner::{MINUTE, Millis, SECOND};

/// 60 tasks of 10 s, due in 90 s. A VM has 4 CPUs at 0.01 a second, is billed by 10 s, and boots in 3 s.
fn urgent(own_cpus: u32, spec: Value) -> World {
    let quick = vm_type("small", json!({"pricePerHour": 36, "billing": {"increment": "10s"}, "bootTime": "3s"}));
    let bag = job(0, merged(json!({"deadline": "90s", "tasks": [{"count": 60, "runtime": "10s"}]}), spec));
    let mut world = World::with([quick, bag].into_iter().chain((own_cpus > 0).then(|| node("a", own_cpus))));
    world.is_automatic = true;
    world
}

fn run(world: &mut World, time: Millis) -> Value {
    if !world.is_led() {
        world.start();
    }
    world.run_for(time);
    world.outside.api.get(JOB, "job").unwrap()["status"].take()
}

#[track_caller]
fn assert_says(status: &Value, reason: &str, cause: &str) {
    let message = text(&status["conditions"][0]["message"]);
    assert!(status["state"] == reason && message.contains(cause), "{status:#}");
}

/// For a while, lets each pod that is held go on to its node.
fn release_pods(world: &mut World, age: Millis, time: Millis) {
    for _ in 0..time / SECOND {
        let is_held = |pod: &&Value| {
            let created: jiff::Timestamp = text(&pod["metadata"]["creationTimestamp"]).parse().unwrap();
            pod["spec"]["nodeName"].is_null() && created.as_millisecond() + age <= world.now()
        };
        for pod in world.outside.api.all(POD).filter(is_held).cloned().collect::<Vec<_>>() {
            let spec =
                json!({"schedulingGates": null, "nodeName": pod["metadata"]["annotations"]["burstline.dev/node"]});
            world
                .outside
                .api
                .patch(POD, text(&pod["metadata"]["name"]), json!({"spec": spec, "status": null}))
                .unwrap();
        }
        world.run_for(SECOND);
    }
}

#[test]
fn a_gate_that_no_one_lifts_costs_at_most_one_round_and_the_job_resumes_when_it_is_lifted() {
    for (own_cpus, most) in [(4, 0.0), (0, 0.5)] {
        let mut world =
            urgent(own_cpus, json!({"template": {"spec": {"schedulingGates": [{"name": "example.com/ok"}]}}}));
        let status = run(&mut world, 10 * MINUTE);
        assert_says(&status, "SchedulingGated", "example.com/ok");
        assert!(status["cost"].as_f64().unwrap() <= most, "{status:#}");
        assert_eq!((world.outside.api.all(VM).count(), world.outside.api.all(POD).count()), (0, 1));
        release_pods(&mut world, 0, 3 * MINUTE);
        assert_eq!(run(&mut world, 0)["state"], "Completed");
    }
}

#[test]
fn a_job_that_keeps_off_its_only_node_for_a_while_does_not_say_that_nothing_fits() {
    let bag = job(0, json!({"deadline": "1h", "tasks": [{"count": 6, "runtime": "10s"}]}));
    let mut world = World::with([node("a", 1), bag]);
    world.is_automatic = true;
    assert_eq!(run(&mut world, 25 * SECOND)["state"], "OnTrack");
    world.outside.unschedulable = Some("Insufficient cpu");
    let statuses = Vec::from_iter((0..120).map(|_| run(&mut world, SECOND)));
    assert_eq!(statuses.iter().find(|status| status["state"] == "NothingFits"), None);
    let keeping_off = statuses.iter().find(|status| status["projectedFinish"].is_null()).unwrap();
    assert_eq!(keeping_off["state"], "Unschedulable", "{keeping_off:#}");
    world.outside.unschedulable = None;
    assert_eq!(run(&mut world, 10 * MINUTE)["state"], "Completed");
}

#[test]
fn a_cause_that_is_not_modelled_is_tried_ever_more_rarely_on_one_vm_until_it_is_gone() {
    for own_cpus in [4, 0] {
        let mut world = urgent(own_cpus, json!({}));
        world.outside.unschedulable = Some("no licence");
        let status = run(&mut world, 80 * SECOND);
        assert_says(&status, "Unschedulable", "no licence");
        let (cost, launches) = (status["cost"].as_f64().unwrap(), world.count("launch"));
        assert!(cost <= 0.5, "{own_cpus}: {cost}");
        run(&mut world, 10 * MINUTE);
        assert!((1..=3).contains(&(world.count("launch") - launches)), "{}", world.count("launch"));
        world.outside.unschedulable = None;
        // The third pause is 32 minutes.
        assert_eq!(run(&mut world, 40 * MINUTE)["state"], "Completed");
    }
}

#[test]
fn with_no_own_node_two_vms_go_ahead_unless_the_deadline_cannot_wait_for_them() {
    for (deadline, first_round) in [("60s", 2), ("18s", 8)] {
        let count = if first_round == 2 { 100 } else { 32 };
        let mut world = urgent(0, json!({"deadline": deadline, "tasks": [{"count": count, "runtime": "10s"}]}));
        while world.count("launch") == 0 {
            run(&mut world, SECOND);
        }
        assert_eq!(world.count("launch"), first_round);
        assert_eq!(run(&mut world, 2 * MINUTE)["conditions"][0]["reason"], "FinishedOnTime");
        assert!(world.count("launch") > 2);
    }
}

#[test]
fn once_the_scheduler_turns_a_pinned_pod_down_it_chooses_among_the_own_nodes() {
    let mut world = urgent(1, json!({}));
    world.outside.unschedulable = Some("no such device here");
    world.create(node("b", 1));
    run(&mut world, 30 * SECOND);
    let is_unpinned = |(_, effect): &(_, Effect)| match effect {
        Effect::Job { call: JobCall::StartPod(_, start), .. } => Some(start.is_unpinned),
        _ => None,
    };
    assert_eq!(world.effects.iter().filter_map(is_unpinned).take(3).collect::<Vec<_>>(), [false, false, true]);
}

#[test]
fn a_volume_on_its_way_is_waited_for_and_nothing_more_is_rented_meanwhile() {
    for (own_cpus, wait) in [(4, 20 * SECOND), (4, 5 * MINUTE), (0, 20 * SECOND)] {
        let mut world = urgent(own_cpus, json!({"tasks": [{"count": 4, "runtime": "10s"}], "deadline": "40s"}));
        world.outside.unschedulable = Some("pod has unbound immediate PersistentVolumeClaims");
        assert_says(&run(&mut world, 15 * SECOND), "VolumePending", "PersistentVolumeClaims");
        assert!(own_cpus == 0 || world.count("launch") == 0);
        release_pods(&mut world, wait, wait + MINUTE);
        assert_eq!((text(&run(&mut world, 0)["state"]), world.count("start")), ("Completed", 4));
    }
}

#[test]
fn a_group_that_admission_refuses_holds_up_no_other_and_runs_once_it_is_admitted() {
    for bad in 0..3 {
        let group = |at| json!({"count": 16, "runtime": "10s", "args": [if at == bad { "bad" } else { "good" }]});
        let mut world = urgent(4, json!({"tasks": [group(0), group(1), group(2)], "deadline": "60s"}));
        world.outside.refused_argument = Some("bad");
        let status = run(&mut world, MINUTE);
        assert_says(&status, "PodRefused", "bad");
        assert!(status["succeeded"] == 32 && world.count("launch") > 0, "{status:#}");
        world.outside.refused_argument = None;
        assert_eq!(run(&mut world, 3 * MINUTE)["state"], "Completed");
    }
}

#[test]
fn other_pods_take_from_a_quota_as_they_come_but_only_in_its_namespace() {
    let mut world = urgent(4, json!({}));
    let metadata = |name: &str, namespace: &str| json!({"name": name, "namespace": namespace});
    for namespace in ["default", "other"] {
        world.create(json!({"kind": QUOTA, "metadata": metadata(namespace, namespace), "spec": {"hard": {"pods": 6}}}));
    }
    assert_says(&run(&mut world, 5 * SECOND), "QuotaExceeded", "room for 6");
    for (name, namespace) in [("near", "default"), ("far", "other")] {
        let spec = json!({"nodeName": "a", "containers": [{}]});
        let lasting = json!({"annotations": {"kwok.burstline.dev/runtime": "1h"}});
        world.create(json!({"kind": POD, "metadata": merged(metadata(name, namespace), lasting), "spec": spec}));
        assert_says(&run(&mut world, 3 * SECOND), "QuotaExceeded", "room for 5");
    }
}

#[test]
fn a_quota_is_planned_for_and_its_lag_stops_nothing_unless_it_lasts() {
    let quota =
        json!({"kind": QUOTA, "metadata": {"name": "few", "namespace": "default"}, "spec": {"hard": {"pods": 5}}});
    let mut world = urgent(4, json!({}));
    world.create(quota);
    assert_says(&run(&mut world, 15 * SECOND), "QuotaExceeded", "room for 5 under the ResourceQuota default/few");
    let full = Fault::Api(403, "exceeded quota: few, requested: pods=1");
    world.faults.extend([("start", full), ("dry run", full)]);
    assert_says(&run(&mut world, 10 * SECOND), "QuotaExceeded", "room for 5");
    assert_eq!(world.count("launch"), 1);
    assert_says(&run(&mut world, MINUTE), "QuotaExceeded", "requested: pods=1");
    world.faults.clear();
    assert_eq!(run(&mut world, 5 * MINUTE)["state"], "Completed");
}

#[test]
fn pods_of_lower_priority_than_every_job_count_as_room() {
    let never = json!({"template": {"spec": {"preemptionPolicy": "Never"}}});
    for (priority, spec, is_room) in [(-1, json!({}), true), (0, json!({}), false), (-1, never, false)] {
        let mut world = urgent(4, merged(json!({"tasks": [{"count": 4, "runtime": "5s"}], "deadline": "60s"}), spec));
        let filler =
            json!({"nodeName": "a", "priority": priority, "containers": [{"resources": {"requests": {"cpu": 4}}}]});
        let status = json!({"phase": "Unknown"});
        world.create(json!({"kind": POD, "metadata": {"name": "filler"}, "spec": filler, "status": status}));
        assert_eq!((text(&run(&mut world, MINUTE)["state"]), world.count("launch") == 0), ("Completed", is_room));
    }
}
