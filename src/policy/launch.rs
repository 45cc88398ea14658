//! Launches a plan's VMs, within every cap.

use std::collections::BTreeSet;

use super::Action;
use super::budgets::{Budgets, head_start, lead, leeway, longest_head_start};
use super::hosts::{JobId, Vm};
use super::payers::{Use, paying, shares};
use super::planned::Planned;
use super::proof::FirstVms;
use super::shares::Shares;
use super::snapshot::Snapshot;
use crate::planner::{HostId, Millis, NEVER, SECOND, VmType};

pub struct Launched {
    /// For each of the plan's VMs that is launched now.
    pub ids: Vec<Option<HostId>>,
    /// When the next one is due.
    pub next: Millis,
    /// The jobs whose proof some VM waits for.
    pub held_for_proof: BTreeSet<JobId>,
    pub actions: Vec<Action>,
}

/// Launches the VMs that are due, or will be while the plan rests. Only a fresh plan launches anything.
pub fn launch(snapshot: &Snapshot, planned: &Planned, teams: &Shares, (rest, is_exact): (Millis, bool)) -> Launched {
    let (problem, now) = (&planned.input.problem, planned.input.problem.now);
    let mut launched = Launched { ids: Vec::new(), next: NEVER, held_for_proof: BTreeSet::new(), actions: Vec::new() };
    if planned.plan.vms.is_empty() {
        return launched;
    }
    let mut tasks = vec![Vec::new(); planned.plan.vms.len()];
    for task in planned.plan.assignments.iter().filter(|task| task.host >= problem.hosts.len()) {
        tasks[task.host - problem.hosts.len()].push(task);
    }
    let (mut budgets, mut first_vms, mut host) = (Budgets::new(snapshot), FirstVms::new(snapshot), snapshot.next_host);
    let (mut room, mut rent_left) = snapshot.headroom();
    let unused = problem
        .hosts
        .iter()
        .zip(planned.plan.ends(problem))
        .filter(|(host, end)| *end == now && host.running.is_empty());
    let mut spare: Vec<HostId> =
        unused.filter(|(host, _)| host.rent.is_some()).map(|(host, _)| host.place.id).collect();
    for (vm, tasks) in planned.plan.vms.iter().zip(tasks) {
        let (VmType { billing, boot, capacity, .. }, ahead) = (problem.vm_types[vm.vm_type].clone(), vm.launch - now);
        let life = tasks.iter().map(|task| task.finish).max().unwrap_or(now) - vm.launch;
        // Tasks under a limit cannot start early, so their VM would only idle.
        let is_bound = tasks.iter().any(|task| !problem.set_of(task.group).claims.is_empty());
        let early = match is_bound {
            true => head_start(&billing, life).min(boot / 4 + SECOND),
            false => longest_head_start(&billing, life, is_exact),
        };
        let is_due = ahead <= if billing.on_the_clock { early } else { early.max(rest) };
        let is_allowed = room[vm.vm_type].available > 0 && billing.price_per_hour <= rent_left + 1e-9;
        launched.ids.push(None);
        if !is_due {
            // At the very last moment, the least change in a forecast would call for a second VM.
            launched.next = launched.next.min(vm.launch - if is_exact { 0 } else { early * 3 / 4 });
            continue;
        }
        let sources = || tasks.iter().map(|task| &planned.input.sources[task.group]);
        let uses: Vec<Use> = (sources().zip(&tasks))
            .map(|(source, task)| {
                (source.job, problem.demand(task.group).cores(), task.start - ahead, task.finish - ahead)
            })
            .collect();
        let lead = lead(&billing, is_exact);
        // Under a cap, a VM is of use only if its first tasks can be paid for to their ends.
        let first_start = uses.iter().map(|(_, _, start, _)| *start).min();
        let capped =
            uses.iter().filter(|(job, _, start, _)| Some(*start) == first_start && budgets.left(*job).is_finite());
        let covered = capped.map(|(.., start, end)| end + leeway(&billing, end - start, is_exact)).max();
        let first_end = uses.iter().map(|(.., end)| *end).min();
        let until = billing.paid_until(now, covered.or(first_end).unwrap_or(now) + 2 * lead);
        let payers = shares(&paying(&uses, host, snapshot, teams), now, until);
        let can_stand_in = |id: &HostId| {
            let host = &snapshot.hosts[id];
            let is_alike = |rented: &Vm| {
                rented.vm_type == Some(vm.vm_type)
                    && (host.open || now <= rented.launched + rented.boot)
                    && rented.expires.min(budgets.affordable_until(rented)) > now + life + lead
            };
            host.vm.as_ref().is_some_and(is_alike)
                && host.capacity.holds(&capacity)
                && sources().all(|source| snapshot.jobs[&source.job].set_of(source.group).fits_host(*id, host))
        };
        let mut await_proof = |until: Millis| {
            launched.held_for_proof.extend(sources().map(|source| source.job));
            launched.next = launched.next.min(until);
        };
        // However plans differ from one pass to the next, a VM is never rented while its like stands idle.
        if let Some(at) = spare.iter().position(can_stand_in) {
            launched.ids.pop();
            launched.ids.push(Some(spare.swap_remove(at)));
        } else if uses.iter().all(|(job, .., end)| *end > snapshot.jobs[job].cut_off) {
            continue;
        } else if sources().all(|source| first_vms.is_held(source.job)) {
            await_proof(NEVER);
        } else if !is_exact && let Some(wait) = first_vms.wait(uses.iter().map(|&(job, .., end)| (job, end)), boot) {
            await_proof(now + wait);
        } else if is_allowed && budgets.first_short(&payers, billing.cost(now, until)).is_none() {
            budgets.commit(&payers, billing.cost(now, until));
            payers.iter().for_each(|(job, _)| first_vms.add(*job));
            (room[vm.vm_type].available, rent_left) =
                (room[vm.vm_type].available - 1, rent_left - billing.price_per_hour);
            launched.actions.push(Action::Launch { host, vm_type: vm.vm_type, until, payers });
            launched.ids.pop();
            launched.ids.push(Some(host));
            host += 1;
        } else {
            launched.next = launched.next.min(vm.launch.max(now + SECOND));
        }
    }
    launched
}
