//! Cuts a plan of the whole cluster down to what one namespace may see of it.

use std::collections::BTreeMap;

use super::inquiry::Scene;
use crate::api::quotes::{Budget, OwnNode, Projection, Quote, QuotedJob, RentedVm, Stretch};
use crate::controller::jobs::Guest;
use crate::planner::{Millis, Plan, Problem};
use crate::policy::{HostId, JobId, LiveQuote, Outlook, Quoted, quote_beside};

/// The own nodes and the guests' VMs, numbered for the answer.
struct Hosts {
    /// By position in the plan.
    numbers: BTreeMap<usize, usize>,
    nodes: Vec<OwnNode>,
    vms: Vec<RentedVm>,
}

fn rented(scene: &Scene, problem: &Problem, plan: &Plan, host: usize, end: Millis) -> Option<RentedVm> {
    let (name, billing, launch) = match plan.rental(problem, host) {
        Some(vm) => (scene.type_names.get(vm.vm_type), problem.vm_types[vm.vm_type].billing, vm.launch),
        None => (scene.host_names.get(&problem.hosts[host].place.id), problem.hosts[host].rent?.billing, scene.now),
    };
    Some(RentedVm {
        vm_type: name.cloned().unwrap_or_default(),
        milli_cpus: plan.capacity(problem, host).milli_cpus(),
        price_per_hour: billing.price_per_hour,
        increment: billing.increment,
        minimum: billing.minimum,
        on_the_clock: billing.on_the_clock,
        launch: launch - scene.now,
        release: end - scene.now,
    })
}

fn hosts(scene: &Scene, LiveQuote { jobs, problem, plan, sources, .. }: &LiveQuote) -> Hosts {
    let mut hosts = Hosts { numbers: BTreeMap::new(), nodes: Vec::new(), vms: Vec::new() };
    let sets = Vec::from_iter(jobs.keys().filter_map(|id| scene.snapshot.jobs.get(id)).flat_map(|job| &job.sets));
    let is_allowed = |id: &HostId| sets.iter().any(|set| !set.placement.barred_hosts.contains(id));
    for (at, host) in problem.hosts.iter().enumerate().filter(|(_, host)| host.rent.is_none()) {
        let name = Some(host.place.id).filter(is_allowed).and_then(|id| scene.host_names.get(&id)).cloned();
        hosts.numbers.insert(at, hosts.nodes.len());
        hosts.nodes.push(OwnNode { name, milli_cpus: host.capacity.milli_cpus() });
    }
    let mut ends: BTreeMap<usize, Millis> = BTreeMap::new();
    for task in plan.assignments.iter().filter(|task| jobs.contains_key(&sources[task.group].0)) {
        ends.entry(task.host).and_modify(|end| *end = task.finish.max(*end)).or_insert(task.finish);
    }
    for (host, vm) in ends.into_iter().filter_map(|(host, end)| Some((host, rented(scene, problem, plan, host, end)?)))
    {
        hosts.numbers.insert(host, hosts.nodes.len() + hosts.vms.len());
        hosts.vms.push(vm);
    }
    hosts
}

fn job(scene: &Scene, guest: &Guest, quote: &LiveQuote, hosts: &Hosts) -> Option<QuotedJob> {
    let (Quoted { needed, under_caps }, now) = (quote.jobs.get(&guest.id)?, scene.now);
    let projection =
        |outlook: &Outlook| Projection { finish: outlook.finish.map(|time| time - now), cost: outlook.cost };
    let stretches = quote.plan.assignments.iter().filter_map(|task| {
        let (_, group, chain) = Some(quote.sources[task.group]).filter(|(job, ..)| *job == guest.id)?;
        let tasks = chain.saturating_mul(guest.pod_sizes.get(group).copied().unwrap_or(1));
        Some(Stretch {
            group,
            tasks,
            host: *hosts.numbers.get(&task.host)?,
            start: task.start - now,
            finish: task.finish - now,
        })
    });
    let planned = scene.snapshot.jobs.get(&guest.id)?;
    let placement = &planned.sets.first()?.placement;
    let share = if needed.is_over_share { " Its namespace is over its share of the own nodes." } else { "" };
    Some(QuotedJob {
        deadline: planned.deadline - now,
        needed: projection(needed),
        under_caps: projection(under_caps),
        risk: needed.risk.map(|risk| risk.counted_from(now)),
        rules: needed.risk.map(|risk| risk.rules(placement)).unwrap_or_default() + share + &guest.ruled_out,
        runtime: needed.runtime.per_task(guest.mean_pod_size),
        stretches: stretches.collect(),
    })
}

pub fn quote(scene: &Scene) -> Quote {
    let asked: Vec<JobId> = scene.guests.iter().map(|guest| guest.id).collect();
    let quote = quote_beside(scene.snapshot.clone(), &asked, &scene.settings, scene.now);
    let hosts = hosts(scene, &quote);
    let budgets = quote.budgets.iter();
    Quote {
        now: scene.now,
        jobs: scene.guests.iter().filter_map(|guest| job(scene, guest, &quote, &hosts)).collect(),
        nodes: hosts.nodes,
        vms: hosts.vms,
        budgets: budgets
            .map(|it| Budget { name: it.name.to_string(), per_month: it.per_month, used: it.spent })
            .collect(),
        lower_bound: quote.lower_bound,
        cost_to_others: quote.cost_to_others,
        remarks: scene.guests.iter().flat_map(|guest| guest.remarks.clone()).collect(),
    }
}
