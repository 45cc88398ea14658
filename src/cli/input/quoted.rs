//! A quote in the form that the output takes, whether the controller has made it or this command.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, ensure};

use super::asked::Asked;
use crate::api::quotes::{self, QUOTE_PATH, QuotedJob, RentedVm, Stretch};
use crate::cli::connection::{Connection, block_on};
use crate::cli::output::{note, price};
use crate::cli::quoter;
use crate::duration::roughly;
use crate::planner::{Billing, Millis, NEVER, Resources, VmType};
use crate::policy::{BudgetName, Classes, Groups, Host, Offer, RentBudget, Risk, Settings, Waiting};
use crate::simulator::{Bag, BudgetUse, Scenario, Schedule, Summary, TaskRow, VmRow, quote};
use crate::trace::Trace;

pub struct Quoted {
    pub scenario: Scenario,
    pub schedule: Schedule,
    pub summary: Summary,
    /// By job.
    pub risks: BTreeMap<usize, Risk>,
    /// There is none beside other work.
    pub lower_bound: Option<f64>,
    pub counts_other_jobs: bool,
}

pub fn locally(scenario: Scenario, settings: Settings) -> anyhow::Result<Quoted> {
    let quote = quote(&scenario, settings).context("the planner made a plan that cannot run; please report this")?;
    Ok(Quoted {
        summary: quote.schedule.summary(&scenario),
        risks: quote.risks.iter().map(|(bag, risk)| (scenario.bags[*bag].job, *risk)).collect(),
        schedule: quote.schedule,
        lower_bound: Some(quote.lower_bound),
        counts_other_jobs: false,
        scenario,
    })
}

pub fn by_the_controller(asked: &Asked, connection: &Connection) -> anyhow::Result<Quoted> {
    let (namespace, answer): (String, quotes::Quote) = block_on(async {
        let (client, namespace) = asked.connect(connection).await?;
        let answer = quoter::ask(&client, &namespace, QUOTE_PATH, asked.manifests()).await?;
        Ok((namespace, answer))
    })?;
    let mut scenario = asked.inventory(&namespace)?.scenario(Trace::default(), false, true)?;
    let hosts = answer.nodes.len() + answer.vms.len();
    let is_sound = answer.jobs.len() == scenario.bags.len()
        && answer.jobs.iter().flat_map(|job| &job.stretches).all(|stretch| stretch.host < hosts)
        && answer.vms.iter().all(|vm| vm.increment > 0);
    ensure!(is_sound, "the controller's answer does not fit the question");
    answer.remarks.iter().for_each(|remark| note(remark));
    if answer.cost_to_others > 0.0 {
        note(&format!("the other jobs of {namespace} would pay {} more, to make room", price(answer.cost_to_others)));
    }
    let schedule = fill(&mut scenario, namespace, &answer);
    Ok(Quoted {
        summary: summary(schedule.summary(&scenario), &answer.jobs),
        risks: answer.jobs.iter().enumerate().filter_map(|(at, job)| Some((at, job.risk?))).collect(),
        lower_bound: answer.lower_bound,
        counts_other_jobs: true,
        scenario,
        schedule,
    })
}

fn cpus(milli_cpus: i64) -> Resources {
    let mut resources = Resources::default();
    resources.0[0] = milli_cpus;
    resources
}

/// Only its size and its bill are shown.
fn offer(&RentedVm { milli_cpus, price_per_hour, increment, minimum, on_the_clock, .. }: &RentedVm) -> Offer {
    let billing = Billing { price_per_hour, increment, minimum, on_the_clock, release: 0 };
    let terms = VmType { capacity: cpus(milli_cpus), speed: 1.0, billing, boot: 0, available: 0, lifetime: NEVER };
    Offer { terms, open: true, interruptible: false }
}

fn own_node(milli_cpus: i64) -> Host {
    let (capacity, preemptible) = (cpus(milli_cpus), Resources::default());
    Host { capacity, preemptible, speed: 1.0, open: true, silent_since: None, runs: Vec::new(), vm: None }
}

/// It gives the scenario, which has only the jobs, as much of the cluster as the answer tells.
fn fill(scenario: &mut Scenario, namespace: String, answer: &quotes::Quote) -> Schedule {
    let (mut schedule, cost) = (Schedule::default(), answer.jobs.iter().map(|job| job.needed.cost).sum());
    scenario.clock = answer.now;
    for (id, node) in (0..).zip(&answer.nodes) {
        scenario.node_names.push(node.name.clone().unwrap_or_else(|| format!("(node {id})")));
        scenario.cluster.hosts.insert(id, own_node(node.milli_cpus));
    }
    for vm in &answer.vms {
        let vm_type = scenario.type_names.iter().position(|name| *name == vm.vm_type).unwrap_or_else(|| {
            scenario.type_names.push(vm.vm_type.clone());
            scenario.cluster.offers.push(offer(vm));
            scenario.type_names.len() - 1
        });
        schedule.vms.push(VmRow { vm_type, launch: vm.launch, release: vm.release });
    }
    for budget in &answer.budgets {
        let name = BudgetName::new(&budget.name);
        scenario.cluster.budgets.all.push(RentBudget { name, per_month: budget.per_month, spent: budget.used });
        schedule.budgets.push(BudgetUse { cost, most_in_a_month: cost });
    }
    scenario.budgeted.insert(namespace, (0..answer.budgets.len()).collect());
    for (at, (bag, job)) in scenario.bags.iter_mut().zip(&answer.jobs).enumerate() {
        (bag.deadline, bag.placement) = (job.deadline, Arc::default());
        scenario.ruled_out.insert(at, (under_caps(job) + &job.rules).into());
        schedule.tasks.extend(rows(at, bag, &job.stretches));
        schedule.costs.push(job.needed.cost);
        schedule.runtimes.push(Some(job.runtime));
    }
    schedule
}

fn under_caps(QuotedJob { needed, under_caps, .. }: &QuotedJob) -> String {
    match under_caps.finish {
        _ if needed == under_caps => String::new(),
        Some(finish) => {
            format!(" Under its caps, it should finish in {}, for {}.", roughly(finish), price(under_caps.cost))
        }
        None => " Under its caps, it would not finish.".into(),
    }
}

/// The controller plans equal tasks together, and this numbers them.
fn rows(at: usize, bag: &Bag, stretches: &[Stretch]) -> Vec<TaskRow> {
    let groups = Groups::new(bag.tasks.iter().map(|tasks| (tasks.count, tasks.estimate)));
    let (mut waiting, mut rows) = (Waiting::all(&groups), Vec::new());
    // For each class, its groups from the last to the first.
    let mut members = BTreeMap::<usize, Vec<usize>>::new();
    for (group, class) in Classes::new(&groups).of_group.into_iter().enumerate().rev() {
        members.entry(class).or_default().push(group);
    }
    for &Stretch { group, tasks, host, start, finish } in stretches {
        let mut next = || {
            let found = match bag.per_pod.and(members.get_mut(&group)) {
                Some(members) => {
                    while members.pop_if(|group| waiting.of(*group) == 0).is_some() {}
                    *members.last()?
                }
                None if group < groups.len() && waiting.of(group) > 0 => group,
                None => waiting.next_in(groups.get(group)?.band(), 0)?,
            };
            waiting.take(found);
            Some(bag.tasks[found].first + bag.tasks[found].count - waiting.of(found) - 1)
        };
        let numbers: Vec<u32> = (0..tasks).map_while(|_| next()).collect();
        let after = |done: usize| start + ((finish - start) as f64 * done as f64 / numbers.len() as f64) as Millis;
        let row = |(done, &index): (usize, &u32)| TaskRow {
            bag: at,
            index,
            host,
            start: after(done),
            finish: after(done + 1),
            lost: false,
        };
        rows.extend(numbers.iter().enumerate().map(row));
    }
    rows
}

/// Jobs pay only their part of a VM that they share, and may end sooner than their rows by filling others' paid time.
fn summary(mut summary: Summary, jobs: &[QuotedJob]) -> Summary {
    for (result, job) in summary.by_job.iter_mut().zip(jobs) {
        result.finish = job.needed.finish.unwrap_or(result.finish);
        result.unfinished = if job.needed.finish.is_some() { 0 } else { result.unfinished.max(1) };
        result.under_caps = Some((job.under_caps.finish, job.under_caps.cost));
    }
    summary.cost = summary.by_job.iter().map(|job| job.cost).sum();
    summary.jobs_on_time = summary.by_job.iter().filter(|job| job.is_on_time()).count();
    summary.makespan_seconds = summary.by_job.iter().map(|job| job.finish).max().unwrap_or(0) as f64 / 1000.0;
    summary
}
