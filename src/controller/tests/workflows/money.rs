//! Caps, budgets, drains, and VMs that wait for a tool.

use super::super::api_server::{CONFIG_MAP, NODE, VM};
use super::super::budgets::{namespace, red};
use super::*;
use crate::controller::CONTROL;
use crate::planner::MINUTE;

fn in_namespace(name: &str) -> Value {
    json!({"metadata": {"namespace": name}})
}

#[test]
fn max_cost_is_the_whole_runs_across_its_steps_its_pauses_and_a_restart() {
    let mut world = with_one_node();
    let mut tool = Tool::new("nightly", "240s", &[(60, 10), (60, 10), (60, 10)]);
    tool.annotations["burstline.dev/max-cost"] = "0.9".into();
    tool.run_for(100 * SECOND, &mut world);
    world.run_for(2 * MINUTE);
    world.start();
    tool.run_to_end(&mut world);
    let (outcome, cost) = verdict(&mut world, "nightly");
    assert!(outcome == "Late" && cost > 0.0 && cost <= 0.9 + 1e-9, "{outcome} for {cost}");
    assert_eq!(status(&world, "nightly")["progress"], "180/180");
}

#[test]
fn steps_that_run_side_by_side_share_the_cap_and_are_told_that_it_is_too_low() {
    let mut world = started([node("own", 1), vm_type("small", json!({}))]);
    let terms =
        json!({"burstline.dev/deadline": "40m", "burstline.dev/runtime": "30m", "burstline.dev/max-cost": "1.5"});
    for number in 0..12 {
        let labels = labelled(json!({"burstline.dev/run": "both", "burstline.dev/step": format!("s{}", number % 3)}));
        let terms = merged(terms.clone(), json!({"kwok.burstline.dev/runtime": "30m"}));
        world.create(pod(&format!("p{number}"), merged(labels, annotated(terms))));
    }
    world.run_for(MINUTE);
    assert_eq!((world.launches(), text(&status(&world, "both")["state"])), (1, "OverBudget"));
    assert!(text(&status(&world, "both")["lateCause"]).contains("maxCost"));
}

#[test]
fn a_run_is_bound_by_its_own_namespaces_budget_and_types_whatever_it_is_called() {
    let reserved = vm_type("small", json!({"namespaceSelector": {"matchLabels": {"team": "red"}}}));
    let mut world = started([namespace("a", "red"), namespace("c", "blue"), red(1.5), reserved]);
    let whole_vm = json!({"spec": {"containers": [{"name": "main", "resources": {"requests": {"cpu": 4}}}]}});
    let terms =
        json!({"burstline.dev/deadline": "40m", "burstline.dev/runtime": "30m", "kwok.burstline.dev/runtime": "30m"});
    for (name, namespace) in [("a1", "a"), ("a2", "a"), ("c1", "c")] {
        let parts = [labelled(json!({"burstline.dev/run": "same"})), in_namespace(namespace), annotated(terms.clone())];
        world.create(pod(name, parts.into_iter().fold(whole_vm.clone(), merged)));
    }
    world.run_for(MINUTE);
    assert_eq!((world.launches(), world.figures("red")[0]), (1, 1.0));
    assert_eq!((is_gated(&world, "c1"), node_of(&world, "c1")), (false, String::new()));
    assert_eq!(world.outside.api.all(RECORD).count(), 2);
}

#[test]
fn a_drain_lifts_every_gate_and_waits_for_the_pods_that_run_on_vms() {
    let mut world = with_one_node();
    let mut tool = Tool::new("nightly", "50m", &[(60, 600)]);
    tool.annotations["burstline.dev/runtime"] = "600s".into();
    let on_vms = |world: &World| {
        let pods = world.outside.api.all(POD).filter(|pod| pod["status"]["phase"] == "Running");
        pods.filter(|pod| pod["spec"]["nodeName"] != "own")
            .map(|pod| text(&pod["spec"]["nodeName"]).to_owned())
            .collect::<Vec<_>>()
    };
    while on_vms(&world).is_empty() {
        assert!(!tool.look(&mut world), "nothing was rented");
        world.run_for(20 * SECOND);
    }
    let running = on_vms(&world);
    assert!(tool.made.iter().any(|(_, name)| is_gated(&world, name)));

    world.create(json!({"kind": CONFIG_MAP, "metadata": {"name": CONTROL}, "data": {"draining": "true"}}));
    world.create(pod("later", json!({})));
    tool.run_for(8 * MINUTE, &mut world);
    assert!(!tool.made.iter().any(|(_, name)| is_gated(&world, name)) && !is_gated(&world, "later"));
    assert_eq!(on_vms(&world), running);
    assert!(running.iter().all(|node| world.outside.api.get(NODE, node).is_ok()));
    tool.run_for(4 * MINUTE, &mut world);
    assert_eq!(world.outside.api.all(VM).count(), 0);
}

#[test]
fn a_vm_stays_for_a_tool_to_see_a_result_and_longer_for_it_to_read_a_failure() {
    for (has_failed, least, most) in [(false, 15, 35), (true, 60, 80)] {
        let mut world = started([quick_type()]);
        if has_failed {
            world.fate = Some(|_, age| (age >= MINUTE).then(|| json!({"phase": "Failed"})));
        }
        world.create(pod("p", annotated(json!({"burstline.dev/deadline": "100s", "burstline.dev/runtime": "1m"}))));
        while !["Succeeded", "Failed"].contains(&text(&world.outside.api.get(POD, "p").unwrap()["status"]["phase"])) {
            world.run_for(SECOND);
        }
        world.run_for((least - 2) * SECOND);
        assert_eq!(world.outside.cloud.existing().count(), 1);
        world.run_for((most - least) * SECOND);
        assert_eq!((world.outside.cloud.existing().count(), world.count("delete 1-0")), (0, 0));
    }
}

#[test]
fn pods_that_cannot_pull_their_image_do_not_keep_vms_or_get_more() {
    let mut world = started([quick_type()]);
    world.fate = Some(|_, _| {
        let waiting = json!({"waiting": {"reason": "ImagePullBackOff", "message": "no such image"}});
        Some(json!({"phase": "Pending", "containerStatuses": [{"name": "main", "state": waiting}]}))
    });
    let terms = annotated(json!({"burstline.dev/deadline": "30m", "burstline.dev/runtime": "1m"}));
    (0..80).for_each(|at| {
        world.create(pod(&format!("p{at}"), merged(labelled(json!({"burstline.dev/run": "r"})), terms.clone())))
    });
    world.run_for(MINUTE);
    let launches = world.launches();
    assert_eq!(status(&world, "r")["state"], "ImagePullFailed");
    world.run_for(10 * MINUTE);
    assert_eq!((world.launches(), world.outside.cloud.existing().count()), (launches, 0));
    assert!(world.outside.api.all(POD).all(|pod| pod["spec"]["schedulingGates"].is_null()));
}

#[test]
fn a_step_whose_pods_only_fail_gets_few_vms_and_its_other_pods_are_not_stranded() {
    let mut world = started([quick_type()]);
    world.fate = Some(|_, age| Some(json!({"phase": if age < 20 * SECOND { "Running" } else { "Failed" }})));
    let terms = annotated(json!({"burstline.dev/deadline": "1h", "burstline.dev/runtime": "1m"}));
    for at in 0..200 {
        world.create(pod(&format!("p{at}"), merged(labelled(json!({"burstline.dev/run": "r"})), terms.clone())));
    }
    world.run_for(61 * MINUTE);
    assert!(world.count("event TasksFailing") > 0 && world.count("pin") < 50, "{} pins", world.count("pin"));
    assert!(world.outside.api.all(POD).all(|pod| pod["spec"]["schedulingGates"].is_null()));
}
