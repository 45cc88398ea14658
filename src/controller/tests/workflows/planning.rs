//! Time for the stages that a tool has yet to show.

use super::*;
use crate::planner::MINUTE;

const THREE_STAGES: [(usize, u32); 3] = [(60, 10), (1, 20), (60, 10)];

#[test]
fn a_workflow_is_on_time_for_half_of_what_renting_at_once_costs_on_its_first_run_and_its_second() {
    let mut world = with_one_node();
    for name in ["nightly-1", "nightly-2"] {
        Tool::new(name, "240s", &THREE_STAGES).run_to_end(&mut world);
    }
    for name in ["nightly-1", "nightly-2"] {
        let (outcome, cost) = verdict(&mut world, name);
        assert!(outcome == "OnTime" && cost <= 3.0, "{name}: {outcome} for {cost}");
        assert_eq!(status(&world, name)["progress"], "121/121");
    }
}

#[test]
fn a_run_that_own_nodes_can_finish_rents_only_until_its_workflow_is_known() {
    let (mut world, stages) = (with_one_node(), [(40, 60), (4, 60)]);
    Tool::new("nightly-1", "15m", &stages).run_to_end(&mut world);
    let (outcome, cost) = verdict(&mut world, "nightly-1");
    assert!(outcome == "OnTime" && cost > 0.0, "{outcome} for {cost}");

    // The next leader knows the first run only from its record.
    world.start();
    let mut second = Tool::new("nightly-2", "15m", &stages);
    second.run_for(2 * MINUTE, &mut world);
    let message = world.verdict(RECORD, text(&record(&world, "nightly-2")["metadata"]["name"]));
    assert!(message.contains("on own nodes") && message.contains("4 more pods"), "{message}");
    second.run_to_end(&mut world);
    assert_eq!(verdict(&mut world, "nightly-2"), ("OnTime".into(), 0.0));
}

#[test]
fn a_stage_whose_vms_are_slow_to_boot_still_leaves_time_in_hand() {
    let slow = vm_type(
        "small",
        json!({"bootTime": "2m", "joinTimeout": "5m", "maxVms": 20, "billing": {"increment": "1s", "minimum": "1s"}}),
    );
    let mut world = started([node("own", 4), slow]);
    let mut tool = Tool::new("nightly-1", "7m", &[(190, 30)]);
    tool.annotations["burstline.dev/runtime"] = "30s".into();
    let begun = world.now();
    tool.run_to_end(&mut world);
    // That is half of the window, a quarter of the rest, and the tool's last look.
    assert!(world.now() - begun <= 266 * SECOND, "{} ms", world.now() - begun);
}

#[test]
fn a_long_last_step_is_left_its_time_once_it_is_known() {
    let (mut world, stages) = (with_one_node(), [(40, 60), (1, 600)]);
    Tool::new("nightly-1", "1h", &stages).run_to_end(&mut world);
    Tool::new("nightly-2", "15m", &stages).run_to_end(&mut world);
    assert_eq!(verdict(&mut world, "nightly-2").0, "OnTime");
}

#[test]
fn a_tool_that_shows_few_pods_at_once_is_not_left_to_catch_up_at_the_end() {
    let mut world = with_one_node();
    for name in ["nightly-1", "nightly-2"] {
        Tool { most_at_once: 16, ..Tool::new(name, "20m", &[(120, 60)]) }.run_to_end(&mut world);
        let (outcome, cost) = verdict(&mut world, name);
        // All the work on VMs would cost 18.
        assert!(outcome == "OnTime" && cost < 14.0, "{name}: {outcome} for {cost}");
    }
}

#[test]
fn a_run_that_has_failed_is_no_model_for_the_next() {
    let mut world = with_one_node();
    world.fate = Some(|pod, _| (pod["metadata"]["name"] == "nightly-1-3").then(|| json!({"phase": "Failed"})));
    Tool::new("nightly-1", "240s", &[(4, 10)]).run_for(20 * SECOND, &mut world);
    assert_eq!(verdict(&mut world, "nightly-1").0, "Failed");
    Tool::new("nightly-2", "240s", &THREE_STAGES).run_to_end(&mut world);
    assert_eq!(verdict(&mut world, "nightly-2").0, "OnTime");
}

#[test]
fn a_restart_at_any_time_counts_each_pod_once_and_keeps_the_deadline() {
    for seconds in [2, 14, 96, 118, 150] {
        let (mut world, mut tool) = (with_one_node(), Tool::new("nightly-1", "240s", &THREE_STAGES));
        tool.run_for(seconds * SECOND, &mut world);
        world.kill();
        tool.run_for(14 * SECOND, &mut world);
        world.start();
        tool.run_to_end(&mut world);
        let (outcome, cost) = verdict(&mut world, "nightly-1");
        assert!(outcome == "OnTime" && cost <= 3.0, "after {seconds} s: {outcome} for {cost}");
        assert_eq!(status(&world, "nightly-1")["progress"], "121/121", "after {seconds} s");
        assert_eq!(world.outside.api.all(RECORD).count(), 1);
    }
}
