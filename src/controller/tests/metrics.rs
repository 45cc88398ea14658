//! The series that tell of jobs in trouble, and where those of spend begin.

use serde_json::{Value, json};

use super::api_server::{JOB, PLAIN};
use super::budgets::{namespace, started};
use super::ledger::metric;
use super::manifests::{asking, job, merged, node};
use super::plain_jobs::plain;
use super::world::World;
use crate::controller::effects::Effect;
use crate::planner::{MINUTE, SECOND};

/// Gives the labels of each of its last series.
fn series(world: &World, wanted: &str) -> Vec<String> {
    let samples = world.effects.iter().rev().find_map(|(_, effect)| match effect {
        Effect::PublishMetrics(samples) => Some(samples),
        _ => None,
    });
    samples.unwrap().keys().filter(|(name, _)| *name == wanted).map(|(_, labels)| labels.join(" ")).collect()
}

#[test]
fn a_job_that_cannot_begin_is_counted_until_it_is_mended_or_gone() {
    let mut world = started([node("a", 4), plain(json!({"burstline.dev/deadline": "soon"}), json!({}))]);
    assert_eq!(series(&world, "jobs_blocked"), ["default InvalidSpec"]);
    world.edit(PLAIN, "job", json!({"metadata": {"annotations": {"burstline.dev/deadline": "1h"}}}));
    assert_eq!(metric(&world, "jobs_blocked"), None);

    let mut world = started([node("a", 4), job(1, json!({"deadline": "soon"}))]);
    assert_eq!(series(&world, "jobs_blocked"), ["default InvalidSpec"]);
    world.remove(JOB, "job");
    world.run_for(SECOND);
    assert_eq!(metric(&world, "jobs_blocked"), None);

    // With no deadline, it is never off track.
    let mut world = started([node("a", 4), plain(json!({}), asking(64))]);
    assert_eq!(
        (series(&world, "jobs_blocked"), metric(&world, "job_on_track")),
        (vec!["default NothingFits".into()], None)
    );
    world.edit(PLAIN, "job", json!({"spec": {"suspend": true}}));
    assert_eq!(metric(&world, "jobs_blocked"), None);
}

#[test]
fn a_job_that_has_failed_is_named_for_a_while_even_if_it_is_deleted() {
    let late = job(1, json!({"deadline": "10s", "whenLate": "Fail"}));
    let unusable = merged(plain(json!({}), json!({})), json!({"spec": {"completions": 1_000_000_000}}));
    for (kind, failing) in [(JOB, late), (PLAIN, unusable)] {
        let mut world = started([node("a", 4), failing]);
        world.remove(kind, "job");
        world.run_for(9 * MINUTE);
        assert_eq!(series(&world, "job_failed"), ["default job"], "{kind}");
        world.run_for(2 * MINUTE);
        assert_eq!(metric(&world, "job_failed"), None);
    }
}

#[test]
fn a_namespaces_spend_is_published_as_soon_as_it_exists() {
    let mut world = started([Value::Null; 0]);
    world.create(namespace("new", "red"));
    world.run_for(1);
    assert!(series(&world, "namespace_cost_total").contains(&"new".into()));
}
