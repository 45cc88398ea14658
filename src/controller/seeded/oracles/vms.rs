//! VMs are rented only as allowed, have records, and go again.

use super::case::Case;
use super::on_time::has_lost_trust;
use super::verdict::{Check, Verdict};
use crate::controller::seeded::history::{JobLife, Victim, VmLife};
use crate::controller::seeded::manifests::LONG_GRACE;
use crate::controller::seeded::scenario::fleet::VmType;
use crate::controller::seeded::scenario::ingredient::Ingredient::{self, *};
use crate::controller::seeded::scenario::jobs::TEAMS;
use crate::controller::seeded::time::{MINUTE, NEVER, SECOND, Time};

pub fn judge(case: Case, verdict: &mut Verdict) {
    for (vm, terms) in case.vms() {
        judge_record(case, vm, terms, verdict);
        judge_caps(case, vm, terms, verdict);
        judge_permission(case, vm, terms, verdict);
    }
    for &(time, vm_type, until) in case.history.pauses.iter().filter(|pause| !has_lost_trust(case, pause.1)) {
        verdict.require(Check::ShortPauses, until <= time + 15 * MINUTE + SECOND, || {
            let name = case.scenario.vm_types[vm_type].name;
            format!("{name} was paused from {} until {}", case.clock(time), case.clock(until))
        });
    }
}

fn judge_record(case: Case, vm: &VmLife, terms: &VmType, verdict: &mut Verdict) {
    let record = case.history.records.get(&vm.name);
    let is_covered =
        record.is_some_and(|it| it.created <= vm.launched && it.removed.is_none_or(|time| time >= vm.ended));
    verdict.require(Check::VmHasRecord, is_covered, || format!("{} existed without a record", vm.name));
    let idle = case.history.jobs.iter().map(JobLife::over_at).max().unwrap().max(vm.launched);
    if idle < NEVER {
        let due = case.hindrances(idle, vm.ended).map(|(_, until)| until).fold(idle, Time::max) + LONG_GRACE;
        let is_gone = case.bill(vm) <= terms.bill(vm.launched, due) && record.is_none_or(|it| it.removed.is_some());
        verdict.require(Check::NoLeak, is_gone, || {
            format!("{} or its record stayed, though all jobs were over at {}", vm.name, case.clock(idle))
        });
    }
}

fn judge_caps(case: Case, vm: &VmLife, terms: &VmType, verdict: &mut Verdict) {
    let fleet = || case.vms().filter(|(other, _)| other.exists_at(vm.launched));
    let count = fleet().filter(|(other, _)| other.vm_type == vm.vm_type).count();
    let rent: f64 = fleet().map(|(_, terms)| terms.price).sum();
    let is_within = count <= terms.max_vms && case.scenario.rent_ceiling.is_none_or(|ceiling| rent <= ceiling + 1e-9);
    verdict.require(Check::FleetCaps, is_within, || {
        format!("{} made {count} of its type at {}, and a rent of {rent:.2} an hour", vm.name, case.clock(vm.launched))
    });
    if let Some(lifetime) = terms.lifetime {
        let is_in_time = vm.ended <= vm.launched + lifetime + case.hindrance(vm.launched, vm.ended);
        verdict.require(Check::FleetCaps, is_in_time, || format!("{} outlived its maxLifetime", vm.name));
    }
}

fn judge_permission(case: Case, vm: &VmLife, terms: &VmType, verdict: &mut Verdict) {
    let (ordered, history) = (case.ordered(vm), case.history);
    let is_informed = case.hindrance(ordered - 10 * SECOND, vm.launched) == 0;
    let lasts_throughout = |kind: Ingredient| {
        is_informed && history.struck(&[kind]).any(|it| it.from + SECOND < ordered && it.until > vm.launched)
    };
    for at in case.rented_for(vm) {
        let job = &case.scenario.jobs[*at];
        let is_under_budget = case.scenario.budget.as_ref().is_some_and(|budget| budget.covers(job));
        let bars = [
            (job.has(NoDeadline), "it has no deadline"),
            (terms.is_reserved && job.namespace != TEAMS[1], "the type is not for its namespace"),
            (lasts_throughout(RentStopped), "a drain was in force"),
            (lasts_throughout(LedgerDamaged), "the ledger was damaged"),
            (lasts_throughout(BudgetCut) && is_under_budget, "its budget was 0"),
            (lasts_throughout(AdmissionDown), "admission refused its pods"),
        ];
        let bar = bars.into_iter().find(|(holds, _)| *holds).map(|(_, words)| words);
        verdict.require(Check::MayRent, bar.is_none(), || {
            format!("{} was rented for {} at {}, though {}", vm.name, job.name, case.clock(ordered), bar.unwrap())
        });
    }
    let &[at] = case.rented_for(vm) else { return };
    let has_run = history.pods_of(at).any(|pod| pod.started.is_some_and(|time| time < ordered));
    if !has_run && is_informed {
        let stuck = history.pods_of(at).find(|pod| {
            let is_reachable =
                pod.node.clone().is_some_and(|it| !case.has_struck(&[NodeBlip, NodeDown], &Victim::Node(it)));
            // A pod for which the scheduler has found no room yet is a reason to rent.
            is_reachable
                && pod.bound <= ordered
                && pod.created + 10 * SECOND < ordered
                && [pod.stopped, pod.disrupted, pod.reported].into_iter().flatten().all(|end| end > vm.launched)
        });
        verdict.require(Check::RentFollowsProof, stuck.is_none(), || {
            format!("{} was ordered at {}, while {} did not start", vm.name, case.clock(ordered), stuck.unwrap().name)
        });
    }
}
