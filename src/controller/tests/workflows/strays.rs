//! No pod stays behind the gate for want of a plan.

use super::super::api_server::NODE;
use super::super::calls::Fault;
use super::*;
use crate::planner::MINUTE;

#[track_caller]
fn assert_let_go(world: &World, reason: &str) {
    let pod = world.outside.api.get(POD, "p").unwrap();
    assert!(pod["spec"]["schedulingGates"].is_null() && pod["spec"]["affinity"].is_null(), "{pod}");
    assert!(world.count(&format!("event {reason}")) > 0, "{reason}");
}

#[test]
fn a_pod_with_a_bad_annotation_goes_to_the_scheduler() {
    for annotations in [
        json!({"burstline.dev/deadline": "soon"}),
        json!({"burstline.dev/deadline": null}),
        json!({"burstline.dev/runtime": "0s"}),
        json!({"burstline.dev/max-cost": "NaN"}),
        json!({"burstline.dev/maxcost": "1"}),
    ] {
        let mut world = with_one_node();
        world.submit(pod("p", annotated(annotations)));
        assert_let_go(&world, "InvalidAnnotation");
        assert_eq!(world.outside.api.all(RECORD).count(), 0);
    }
}

#[test]
fn a_pod_that_fits_nothing_goes_to_the_scheduler() {
    let mut world = with_one_node();
    world.submit(pod("p", json!({"spec": {"nodeSelector": {"has": "unicorn"}}})));
    assert_let_go(&world, "NothingFits");
}

#[test]
fn a_pod_that_needs_a_vm_and_may_not_rent_goes_to_the_scheduler_by_its_deadline() {
    let mut world = started([quick_type()]);
    world.create(pod("p", annotated(json!({"burstline.dev/deadline": "5m", "burstline.dev/max-cost": "0"}))));
    world.run_for(6 * MINUTE);
    assert!(!is_gated(&world, "p") && world.launches() == 0);
}

#[test]
fn a_pod_whose_record_or_pin_is_refused_goes_to_the_scheduler() {
    for (call, reason) in [("job", "NoRecord"), ("pin", "PinRefused")] {
        let mut world = with_one_node();
        world.faults.push((call, Fault::Api(403, "forbidden")));
        world.submit(pod("p", json!({})));
        world.run_for(MINUTE);
        assert_let_go(&world, reason);
    }
}

#[test]
fn a_gate_is_lifted_again_until_that_has_worked() {
    let mut world = with_one_node();
    world.faults.push(("lift", Fault::Api(500, "busy")));
    world.submit(pod("p", annotated(json!({"burstline.dev/deadline": "soon"}))));
    world.faults.clear();
    world.run_for(10 * SECOND);
    assert_eq!((is_gated(&world, "p"), world.count("event InvalidAnnotation")), (false, 1));
}

#[test]
fn a_pod_whose_node_goes_before_it_is_bound_is_deleted_so_that_its_tool_can_act() {
    let mut world = with_one_node();
    world.outside.unschedulable = Some("Insufficient cpu");
    world.submit(pod("p", json!({})));
    assert!(world.outside.api.get(POD, "p").is_ok());
    world.remove(NODE, "own");
    world.run_for(SECOND);
    assert_eq!((world.outside.api.get(POD, "p").is_ok(), world.count("event Stopped")), (false, 1));
}
