//! The caps on money hold, and the bill adds up.

use super::case::Case;
use super::verdict::{Check, Verdict};
use crate::controller::seeded::scenario::NEW_MONTH;
use crate::controller::seeded::time::NEVER;

/// Sums of money that differ by less are the same.
const ROUNDING: f64 = 1e-6;

pub fn judge(case: Case, verdict: &mut Verdict) {
    if !case.history.records.is_empty() {
        judge_caps(case, verdict);
        judge_books(case, verdict);
    }
}

/// By the manual, VMs bill on past a cap while the controller cannot release them.
fn excused(case: Case, job: usize) -> f64 {
    let paid_for = case.vms().filter_map(|(vm, terms)| {
        let record = case.history.records.get(&vm.name).filter(|record| record.charges.contains_key(&job))?;
        Some((case.hindrance(record.created, record.removed.unwrap_or(NEVER)), terms))
    });
    paid_for.filter(|(time, _)| *time > 0).map(|(time, terms)| terms.price_of(time + terms.increment)).sum()
}

fn judge_caps(case: Case, verdict: &mut Verdict) {
    for (at, job, cap) in case.jobs().filter_map(|(at, job, _)| Some((at, job, job.max_cost?))) {
        verdict.require(Check::MoneyCaps, case.charged(at) <= cap + excused(case, at) + ROUNDING, || {
            format!("{} was charged {:.4}, and its maxCost is {cap}", job.name, case.charged(at))
        });
    }
    if let Some(budget) = &case.scenario.budget {
        let covered = || case.jobs().filter(|(_, job, _)| budget.covers(job)).map(|(at, ..)| at);
        let spent: f64 = covered().map(|at| case.charged(at)).sum();
        let months = if case.history.end > NEW_MONTH { 2.0 } else { 1.0 };
        let most = months * budget.per_month + covered().map(|at| excused(case, at)).sum::<f64>();
        verdict.require(Check::MoneyCaps, spent <= most + ROUNDING, || {
            format!("{spent:.4} was spent of a budget of {}", budget.per_month)
        });
    }
}

fn judge_books(case: Case, verdict: &mut Verdict) {
    let history = case.history;
    let mut agree = |said: f64, least: f64, most: f64, what: &str| {
        verdict.require(Check::BillAddsUp, (least - ROUNDING..=most + ROUNDING).contains(&said), || {
            format!("{what} is {said:.5}, and should be from {least:.5} to {most:.5}")
        });
    };
    for (name, record) in history.records.iter().filter(|(_, record)| record.removed.is_some()) {
        // The controller counts a VM as billed until it sees that it is gone.
        let (least, most) = history.vm_named(name).map(|vm| &history.vms[vm]).map_or((0.0, 0.0), |vm| {
            (case.bill(vm), case.scenario.vm_types[vm.vm_type].bill(vm.launched, record.removed.unwrap()))
        });
        agree(record.cost, least, most, &format!("the cost of {name}"));
        agree(record.charges.values().sum(), record.cost, record.cost, &format!("the sum of the charges of {name}"));
    }
    for (_, job, life) in case.jobs() {
        for pair in life.statuses.windows(2) {
            agree(pair[1].cost, pair[0].cost, f64::MAX, &format!("the growing cost of {}", job.name));
        }
    }
    if history.calm_since.is_some() {
        for (at, job, life) in case.jobs().filter(|(.., life)| life.deleted.is_none()) {
            let said = life.statuses.last().map_or(0.0, |status| status.cost);
            agree(said, case.charged(at), case.charged(at), &format!("the final cost of {}", job.name));
        }
        let total = history.records.values().map(|record| record.cost).sum();
        agree(history.ledger_total, total, total, "the ledger's total");
    }
}
