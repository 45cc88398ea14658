//! RentBudgets under the real policy. A VM costs 1 for each started hour, and a long task needs one to itself.

use serde_json::{Value, json};

use super::api_server::{BUDGET, CONFIG_MAP, JOB};
use super::calls::Fault;
use super::manifests::{asking, job, merged, node, text, vm_type};
use super::summary::ledger_total;
use super::world::{DAWN, World};
use crate::controller::ledger;
use crate::planner::{DAY, HOUR, MINUTE, Millis, SECOND};

const FEBRUARY: Millis = DAWN + 31 * DAY;

pub fn namespace(name: &str, team: &str) -> Value {
    let labels = json!({"team": team, "kubernetes.io/metadata.name": name});
    json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}})
}

pub fn budget(name: &str, per_month: f64, labels: Value) -> Value {
    let spec = json!({"perMonth": per_month, "namespaceSelector": {"matchLabels": labels}});
    json!({"kind": BUDGET, "metadata": {"name": name, "generation": 1}, "spec": spec})
}

pub fn red(per_month: f64) -> Value {
    budget("red", per_month, json!({"team": "red"}))
}

/// It needs this many VMs at once.
pub fn wanting(vms: u32, namespace: &str, name: &str) -> Value {
    let spec = merged(json!({"deadline": "31m", "tasks": [{"count": vms, "runtime": "30m"}]}), asking(4));
    merged(job(0, spec), json!({"metadata": {"name": name, "namespace": namespace}}))
}

/// With the namespaces a and b of the red team, and c of the blue.
fn started_at(now: Millis, objects: impl IntoIterator<Item = Value>) -> World {
    let always = [namespace("a", "red"), namespace("b", "red"), namespace("c", "blue"), vm_type("small", json!({}))];
    let mut world = World::with(always.into_iter().chain(objects));
    (world.is_automatic, world.outside.now) = (true, now);
    world.start();
    world.run_for(30 * SECOND);
    world
}

pub fn started(objects: impl IntoIterator<Item = Value>) -> World {
    started_at(DAWN, objects)
}

#[track_caller]
fn assert_says(verdict: String, words: &str) {
    assert!(verdict.contains(words), "{verdict}");
}

#[test]
fn namespaces_share_a_budget_and_a_job_that_it_stops_is_told_what_would_do() {
    let mut world = started([red(2.5), wanting(2, "a", "first")]);
    assert_eq!((world.launches(), world.figures("red")), (2, [2.0, 0.0, 0.5]));
    world.submit(wanting(1, "c", "free"));
    world.create(wanting(2, "b", "second"));
    world.run_for(5 * SECOND);
    assert_eq!((world.launches(), world.figures("red")), (3, [2.0, 0.0, 0.5]));
    let advice = "OverBudget: The RentBudget red has too little left this month; a perMonth of 4 would meet";
    assert_says(world.verdict(JOB, "second"), advice);
    world.edit(BUDGET, "red", json!({"spec": {"perMonth": 4}}));
    assert_eq!((world.launches(), world.figures("red")), (5, [4.0, 0.0, 0.0]));
    assert_says(world.verdict(JOB, "second"), "OnTrack");
    assert_says(world.verdict(BUDGET, "red"), "Exhausted");
}

#[test]
fn every_budget_that_matches_applies_and_the_job_goes_on_with_own_nodes() {
    let all = budget("all", 1.0, json!({}));
    let mut world = started([all, red(9.0), node("own", 4), wanting(4, "a", "job")]);
    assert_eq!((world.launches(), world.figures("all"), world.figures("red")), (1, [1.0, 0.0, 0.0], [1.0, 0.0, 8.0]));
    assert_says(world.verdict(JOB, "job"), "The RentBudget all has");
    world.run_for(92 * MINUTE);
    assert_says(world.verdict(JOB, "job"), "FinishedLate");
    assert_eq!(world.figures("all"), [1.0, 0.0, 0.0]);
    let writes = world.count("budget") + world.count("ledger");
    world.run_for(5 * MINUTE);
    assert_eq!(world.count("budget") + world.count("ledger"), writes, "at rest it writes nothing");
}

#[test]
fn a_crash_at_any_write_between_a_record_and_the_ledger_frees_no_money() {
    for crash in ["create record", "launch", "record Booting", "ledger", "budget"] {
        let mut world = started([red(2.5)]);
        world.faults.push((crash, Fault::Crash));
        world.submit(wanting(2, "a", "first"));
        assert!(!world.is_led(), "{crash}");
        world.withdraw("first");
        world.create(wanting(5, "b", "second"));
        world.start();
        world.run_for(MINUTE);
        assert_eq!((world.launches(), world.figures("red")), (2, [2.0, 0.0, 0.5]), "{crash}");
    }
}

#[test]
fn charges_that_cannot_be_stored_count_all_the_same() {
    for broken in ["record Booting", "ledger"] {
        let mut world = started([red(2.5)]);
        world.faults.push((broken, Fault::Api(500, "etcd is down")));
        world.submit(wanting(2, "a", "first"));
        world.submit(wanting(2, "b", "second"));
        assert_eq!((world.launches(), world.figures("red")), (2, [2.0, 0.0, 0.5]), "{broken}");
    }
}

#[test]
fn time_that_is_held_for_a_deleted_job_counts_until_its_launch_has_failed_or_is_billed() {
    let mut world = started([red(1.5)]);
    world.faults.push(("launch", Fault::LostAnswer));
    world.create(wanting(1, "a", "first"));
    world.run_for(2 * SECOND);
    world.withdraw("first");
    world.create(wanting(3, "b", "second"));
    world.run_for(5 * SECOND);
    assert_eq!((world.launches(), world.figures("red")), (1, [0.0, 1.0, 0.5]));
    world.faults.clear();
    world.run_for(MINUTE);
    assert_eq!((world.launches(), world.figures("red")), (1, [1.0, 0.0, 0.5]));
}

#[test]
fn spend_stays_when_its_namespace_is_relabelled_or_deleted_and_when_the_budget_is_made_again() {
    let escapes: [fn(&mut World); 2] = [
        |world| world.edit("Namespace", "a", json!({"metadata": {"labels": {"team": "blue"}}})),
        |world| world.remove("Namespace", "a"),
    ];
    for (escape, while_down) in escapes.into_iter().flat_map(|escape| [(escape, false), (escape, true)]) {
        let mut world = started([red(2.5), wanting(2, "a", "first")]);
        world.withdraw("first");
        world.release_idle_vms();
        if while_down {
            world.kill();
        }
        escape(&mut world);
        world.run_for(5 * SECOND);
        world.remove(BUDGET, "red");
        world.run_for(5 * SECOND);
        world.create(red(2.5));
        world.start();
        world.submit(wanting(1, "b", "second"));
        assert_eq!((world.launches(), world.figures("red")), (2, [2.0, 0.0, 0.5]));
    }
}

#[test]
fn a_namespace_that_leaves_is_counted_no_further_until_it_comes_back() {
    let mut world = started([red(1.0), wanting(1, "a", "first")]);
    world.edit("Namespace", "a", json!({"metadata": {"labels": {"team": "blue"}}}));
    world.submit(wanting(2, "a", "second"));
    assert_eq!((world.launches(), world.figures("red")), (3, [1.0, 0.0, 0.0]));
    world.edit("Namespace", "a", json!({"metadata": {"labels": {"team": "red"}}}));
    assert_eq!(world.figures("red"), [3.0, 0.0, 0.0]);
}

#[test]
fn a_new_budget_counts_the_month_so_far_and_an_edited_selector_counts_whom_it_now_selects() {
    let mut world = started([wanting(1, "a", "first"), wanting(2, "c", "second")]);
    let stored = world.outside.api.get(CONFIG_MAP, ledger::NAME).unwrap()["data"][ledger::KEY].take();
    assert!(ledger_total(text(&stored)) == 3.0 && !text(&stored).contains("budgets"));
    world.submit(budget("red", 5.0, json!({})));
    assert_eq!(world.figures("red"), [3.0, 0.0, 2.0]);
    world.edit(BUDGET, "red", json!({"spec": red(5.0)["spec"]}));
    assert_eq!(world.figures("red"), [1.0, 0.0, 4.0]);
    assert_eq!(world.outside.api.get(BUDGET, "red").unwrap()["status"]["namespaces"], 2);

    world.withdraw("second");
    world.remove("Namespace", "c");
    world.submit(budget("late", 5.0, json!({"kubernetes.io/metadata.name": "c"})));
    assert_eq!(world.figures("late"), [2.0, 0.0, 3.0]);
    assert_says(world.verdict(BUDGET, "late"), "SelectsNothing");
}

/// A VM now costs 0.001 a second.
fn bill_by_the_second(world: &mut World) {
    world.edit("CloudVmType", "small", json!({"spec": {"pricePerHour": 3.6, "billing": {"increment": "1s"}}}));
}

#[test]
fn lowering_a_budget_gives_back_time_that_is_only_held() {
    let mut world = started([red(5.0)]);
    bill_by_the_second(&mut world);
    world.submit(wanting(1, "a", "job"));
    world.run_for(2 * MINUTE);
    assert!(world.figures("red")[1] > 1.0);
    world.edit(BUDGET, "red", json!({"spec": {"perMonth": 0.3}}));
    world.run_for(5 * MINUTE);
    let [spent, held, _] = world.figures("red");
    assert!((0.25..=0.3).contains(&spent) && held == 0.0 && world.outside.cloud.existing().count() == 0, "{spent}");
}

#[test]
fn held_time_crosses_the_turn_of_the_month_and_a_job_that_was_stopped_rents_again() {
    let mut world = started_at(FEBRUARY - 5 * MINUTE, [red(2.0)]);
    bill_by_the_second(&mut world);
    world.submit(wanting(1, "a", "job"));
    world.run_until(FEBRUARY - SECOND);
    let [january, _, left] = world.figures("red");
    world.run_until(FEBRUARY + 2 * SECOND);
    let [spent, held, _] = world.figures("red");
    assert!(january > 0.2 && spent < 0.04 && (january + spent + held + left - 2.0).abs() < 1e-6, "{spent} {held}");

    let mut world = started_at(FEBRUARY - 2 * HOUR, [red(1.0)]);
    world.submit(wanting(1, "a", "first"));
    world.withdraw("first");
    world.release_idle_vms();
    world.submit(wanting(1, "b", "second"));
    // Only the controller's own alarm can bring the next pass.
    world.is_automatic = false;
    world.run_until(FEBRUARY - SECOND);
    world.is_automatic = true;
    world.run_for(SECOND / 2);
    assert_eq!(world.launches(), 1);
    world.run_for(5 * SECOND);
    assert_eq!((world.launches(), world.figures("red")), (2, [1.0, 0.0, 0.0]));
    assert_eq!(world.outside.api.get(BUDGET, "red").unwrap()["status"]["month"], "2030-02");
}

#[test]
fn an_invalid_budget_stops_the_rent_of_all_that_it_could_mean_until_it_is_mended() {
    let slip = budget("red", 9.0, json!({"team": "red", "cost centre": "7"}));
    let mut world = started([slip, wanting(1, "c", "free")]);
    world.create(wanting(1, "a", "job"));
    world.run_for(5 * SECOND);
    assert_eq!(world.launches(), 1);
    assert_says(world.verdict(BUDGET, "red"), "\"cost centre\", which is not a label's key");
    assert_says(world.verdict(JOB, "job"), "OverBudget: The RentBudget red is invalid");
    world.edit(BUDGET, "red", json!({"spec": {"namespaceSelector": {"matchLabels": {"cost centre": null}}}}));
    assert_eq!((world.launches(), world.figures("red")), (2, [1.0, 0.0, 8.0]));
}

#[test]
fn nothing_is_rented_for_a_namespace_that_the_watch_has_yet_to_show() {
    let mut world = started([red(1.0)]);
    world.create(wanting(2, "new", "job"));
    world.run_for(5 * SECOND);
    assert_eq!(world.launches(), 0);
    world.submit(namespace("new", "red"));
    assert_eq!(world.launches(), 1);
}
