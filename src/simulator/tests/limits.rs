//! Limits on how many tasks run at once, in replays and in quotes.

use fastrand::Rng;

use super::*;
use crate::policy::{Limit, Placement, Scope};
use crate::simulator::schedule::VmRow;

/// It has 4 CPUs at 0.01 a second, is billed by 10 s, and boots in 3 s.
fn quick_offer() -> Offer {
    let mut offer = offer(4, 36.0, 10 * SECOND);
    (offer.terms.boot, offer.terms.billing.minimum, offer.terms.billing.release) =
        (3 * SECOND, 10 * SECOND, 3 * SECOND);
    offer
}

fn under(limit: Limit) -> Arc<Placement> {
    Arc::new(Placement { limits: vec![limit], ..Placement::default() })
}

fn quota(most: i64) -> Limit {
    Limit { most, ..Limit::one_in(Scope::Cluster, format!("{} few", Limit::QUOTA)) }
}

/// Each own node is a zone, and each type is in the zone of its position.
fn zones(nodes: u64, types: usize) -> Limit {
    let scope = Scope::Zone { hosts: (0..nodes).zip(0..).collect(), types: (0..types).zip(0..).collect() };
    let others = (0..nodes).map(|zone| (zone, 0)).collect();
    Limit { least_domains: Some(1), others, ..Limit::one_in(scope, "zones".into()) }
}

/// The most of the chosen tasks that run at once.
fn peak(schedule: &Schedule, is_chosen: impl Fn(&TaskRow) -> bool) -> usize {
    let rows = || schedule.tasks.iter().filter(|row| is_chosen(row));
    rows().map(|row| rows().filter(|other| (other.start..other.finish).contains(&row.start)).count()).max().unwrap_or(0)
}

fn replayed_and_quoted(scenario: &Scenario) -> [Schedule; 2] {
    [replay(scenario, CAREFUL).0, quote(scenario, CAREFUL).unwrap().schedule]
}

#[test]
fn one_task_to_a_host_is_planned_for() {
    let mut scenario = scenario(&[16], vec![quick_offer()]);
    add(&mut scenario, 0, 90 * SECOND, 16, 10 * SECOND).placement = under(Limit::one_in(Scope::Host, "apart".into()));
    for schedule in replayed_and_quoted(&scenario) {
        assert_eq!(on_time(&schedule.summary(&scenario)), [true]);
        assert!((0..=schedule.vms.len()).all(|host| peak(&schedule, |row| row.host == host) <= 1));
    }
}

#[test]
fn under_a_quota_that_rules_the_deadline_out_it_rents_only_what_the_quota_can_use() {
    let mut scenario = scenario(&[4], vec![quick_offer()]);
    add(&mut scenario, 0, 90 * SECOND, 60, 10 * SECOND).placement = under(quota(5));
    for schedule in replayed_and_quoted(&scenario) {
        let at_once =
            |vm: &VmRow| schedule.vms.iter().filter(|other| (other.launch..other.release).contains(&vm.launch)).count();
        assert!(schedule.vms.iter().all(|vm| at_once(vm) == 1));
        assert!(peak(&schedule, |_| true) <= 5 && schedule.tasks.len() == 60);
    }
    assert_eq!(quote(&scenario, CAREFUL).unwrap().risks[&0], Risk::Limited { by_quota: true });
}

#[test]
fn under_a_quota_with_just_enough_room_it_rents_early_enough() {
    let mut scenario = scenario(&[4], vec![quick_offer()]);
    add(&mut scenario, 0, HOUR, 80, 5 * MINUTE).placement = under(quota(8));
    for schedule in replayed_and_quoted(&scenario) {
        assert_eq!((on_time(&schedule.summary(&scenario)), peak(&schedule, |_| true)), (vec![true], 8));
    }
}

#[test]
fn a_quota_with_room_to_spare_changes_nothing() {
    let mut scenario = scenario(&[4], vec![quick_offer()]);
    add(&mut scenario, 0, HOUR, 80, 5 * MINUTE);
    let costs = |scenario: &Scenario| replayed_and_quoted(scenario).map(|schedule| schedule.costs);
    let without = costs(&scenario);
    scenario.bags[0].placement = under(quota(80));
    assert_eq!(costs(&scenario), without);
}

#[test]
fn a_job_at_its_limit_leaves_the_other_cores_to_other_jobs() {
    let mut scenario = scenario(&[8], vec![quick_offer()]);
    add(&mut scenario, 0, HOUR, 8, 10 * MINUTE).placement = under(quota(2));
    add(&mut scenario, 0, 2 * HOUR, 48, 10 * MINUTE);
    let summary = replay(&scenario, EXACT).1;
    assert_eq!((on_time(&summary), summary.cost), (vec![true, true], 0.0));
}

#[test]
fn a_skew_fills_zones_evenly_and_rents_in_all_of_them_or_in_none() {
    for (types, is_on_time) in [(3, true), (1, false)] {
        let mut scenario = scenario(&[8, 2, 2], vec![quick_offer(); types]);
        add(&mut scenario, 0, HOUR, 120, 5 * MINUTE).placement = under(zones(3, types));
        let (schedule, summary) = replay(&scenario, CAREFUL);
        let first = |host| schedule.tasks.iter().filter(|row| row.start == 0 && row.host == host).count();
        assert_eq!([0, 1, 2].map(first), [3, 2, 2]);
        assert_eq!((on_time(&summary), summary.cost > 0.0), (vec![is_on_time], is_on_time));
    }
}

#[test]
fn every_task_runs_and_no_limit_is_passed_whatever_the_mix() {
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let mut scenario = scenario(&[rng.i64(2..9), rng.i64(2..5)], vec![quick_offer(); rng.usize(1..3)]);
        let most = rng.i64(1..12);
        let limits = [quota(most), Limit::one_in(Scope::Host, "apart".into()), zones(2, scenario.type_names.len())];
        let has: Vec<[bool; 3]> = (0..rng.u8(1..5)).map(|_| [rng.bool(), rng.bool(), rng.u8(..4) == 0]).collect();
        for has in &has {
            let limits = limits.iter().zip(has).filter(|(_, has)| **has).map(|(limit, _)| limit.clone()).collect();
            let bag = add(&mut scenario, 0, rng.i64(2..30) * MINUTE, rng.u32(1..20), MINUTE);
            (bag.demand, bag.placement) =
                (Resources::cpus(rng.i64(1..3)), Arc::new(Placement { limits, ..Placement::default() }));
        }
        let algorithm = [Algorithm::Best, Algorithm::Paper, Algorithm::Ffd][rng.usize(..3)];
        let settings = Settings { algorithm, ..CAREFUL };
        let (schedule, summary) = replay(&scenario, settings);
        assert_eq!(schedule.tasks.len() as u64, summary.tasks, "seed {seed}");
        for schedule in [schedule, quote(&scenario, settings).unwrap().schedule] {
            assert!(peak(&schedule, |row| has[row.bag][0]) as i64 <= most, "seed {seed}");
            let on_host = |host| peak(&schedule, |row| has[row.bag][1] && row.host == host);
            assert!((0..2 + schedule.vms.len()).all(|host| on_host(host) <= 1), "seed {seed}");
        }
    }
}
