//! Turns a snapshot into the planner's problem.

use std::collections::BTreeMap;
use std::sync::Arc;

use fixedbitset::FixedBitSet;

use super::budgets::{Budgets, lead};
use super::targets::Targets;
use super::{Errors, Host, HostId, Job, JobId, Margin, Placement, Run, Settings, Snapshot, Vm};
use crate::planner::{self, Group, Millis, Problem, Rent, Resources, SECOND, Shape, run_time};

/// Past this many waiting tasks, equal ones are planned in chains, which bounds a plan's time and memory.
const MOST_ITEMS: u64 = 20_000;
/// A chain takes at most this share of the time left, so the job can still spread out.
const CHAINS_PER_WINDOW: Millis = 8;

/// How much a job gives up when not everything can be had.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stance {
    Safe,
    NoMargin,
    /// It will be late, and aims for this time instead.
    Delayed(Millis),
    Yielding,
}

#[derive(Clone, Default)]
pub struct Terms {
    pub stances: BTreeMap<JobId, Stance>,
    pub try_spot: bool,
}

/// What one of the problem's groups stands for.
#[derive(Clone, Copy)]
pub struct Source {
    pub job: JobId,
    pub group: usize,
    /// Tasks in each of its items.
    pub chain: u32,
    /// Expected work of one task.
    pub work: Millis,
}

pub struct PlanInput {
    pub problem: Problem,
    pub sources: Vec<Source>,
    pub host_ids: Vec<HostId>,
    pub beliefs: Beliefs,
}

/// Every job's margin at one moment.
#[derive(Clone)]
pub struct Beliefs {
    margins: BTreeMap<JobId, Margin>,
    pub startup: Millis,
    pub is_exact: bool,
}

impl Beliefs {
    pub fn new(snapshot: &Snapshot, settings: &Settings, now: Millis) -> Self {
        let startup = snapshot.experience.startup();
        let Some(risk) = settings.risk else { return Self { margins: BTreeMap::new(), startup, is_exact: true } };
        let mut so_far: BTreeMap<JobId, Vec<f64>> = BTreeMap::new();
        for host in snapshot.hosts.values() {
            for (run, declared) in host.runs.iter().filter_map(|run| Some((run, declared(snapshot, host, run)?))) {
                so_far.entry(run.job).or_default().push(Errors::of(declared, now - run.started - startup));
            }
        }
        let margin = |(id, job): (&JobId, &Job)| {
            let so_far = so_far.get(id).map_or(&[][..], Vec::as_slice);
            let unfinished = job.waiting_tasks() + so_far.len() as u32;
            (*id, Margin::new(&snapshot.experience, &job.errors, so_far, unfinished, job.work(), risk))
        };
        Self { margins: snapshot.jobs.iter().map(margin).collect(), startup, is_exact: false }
    }

    pub fn margin(&self, job: JobId) -> Margin {
        self.margins.get(&job).copied().unwrap_or(Margin::NONE)
    }

    /// A run that belongs to no job is being stopped.
    pub fn end(&self, snapshot: &Snapshot, host: &Host, run: &Run, now: Millis) -> Millis {
        let begun = run.started + self.startup;
        declared(snapshot, host, run)
            .map_or(now + 5 * SECOND, |declared| begun + self.margin(run.job).expected_after(declared, now - begun))
    }
}

pub fn declared(snapshot: &Snapshot, host: &Host, run: &Run) -> Option<Millis> {
    Some(run_time(snapshot.jobs.get(&run.job)?.groups.get(run.group)?.runtime, host.speed))
}

/// Everything that a shape depends on.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ShapeKey {
    placement: *const Placement,
    demand: Resources,
    /// VMs are open to the job at all; and interruptible ones too.
    vms: (bool, bool),
    /// A capped job, and the types that it can afford for this task.
    capped: Option<(JobId, Vec<bool>)>,
}

struct Builder<'a> {
    snapshot: &'a Snapshot,
    budgets: &'a Budgets,
    input: PlanInput,
    shapes: BTreeMap<ShapeKey, usize>,
}

pub fn plan_input(snapshot: &Snapshot, beliefs: &Beliefs, budgets: &Budgets, terms: &Terms, now: Millis) -> PlanInput {
    let usable =
        || snapshot.hosts.iter().filter(|(_, host)| host.is_usable() && !(snapshot.draining && host.vm.is_some()));
    let (vm_types, rent_per_hour_left) = snapshot.headroom();
    let problem = Problem {
        now,
        groups: Vec::new(),
        shapes: Vec::new(),
        hosts: usable().map(|(_, host)| planner_host(snapshot, beliefs, budgets, host, now)).collect(),
        vm_types,
        startup: beliefs.startup,
        rent_per_hour_left,
        noise: if beliefs.is_exact { 0.0 } else { snapshot.experience.task_spread() },
    };
    let input = PlanInput {
        problem,
        sources: Vec::new(),
        host_ids: usable().map(|(id, _)| *id).collect(),
        beliefs: beliefs.clone(),
    };
    let mut builder = Builder { snapshot, budgets, input, shapes: BTreeMap::new() };
    let waiting: u64 = snapshot.jobs.values().map(|job| u64::from(job.waiting_tasks())).sum();
    for (id, job) in snapshot.jobs.iter().filter(|(_, job)| job.waiting_tasks() > 0) {
        builder.add_job(*id, job, terms, waiting.div_ceil(MOST_ITEMS) as Millis);
    }
    builder.input
}

fn planner_host(snapshot: &Snapshot, beliefs: &Beliefs, budgets: &Budgets, host: &Host, now: Millis) -> planner::Host {
    let running: Vec<_> = host.runs.iter().map(|run| (beliefs.end(snapshot, host, run, now), run.demand)).collect();
    let rent = |vm: &Vm| {
        // The planner's boundaries come early by the time that a release takes.
        let lead = lead(&vm.billing, beliefs.is_exact);
        Rent {
            billing: vm.billing,
            launched: if vm.billing.on_the_clock { vm.launched } else { vm.launched - lead },
            held_until: running.iter().map(|(end, _)| *end).fold(now, Millis::max),
            expires: vm.expires.min(budgets.affordable_until(vm)) - lead,
        }
    };
    // The longer a VM is overdue, the less is expected of it.
    let booted = |vm: &Vm| (vm.launched + vm.boot).max(2 * now - vm.launched - vm.boot + 1);
    let ready = host.vm.as_ref().filter(|_| !host.open).map_or(now, booted);
    planner::Host { capacity: host.capacity, speed: host.speed, ready, rent: host.vm.as_ref().map(rent), running }
}

impl Builder<'_> {
    fn add_job(&mut self, id: JobId, job: &Job, terms: &Terms, wanted_chain: Millis) {
        let (now, startup, margin) =
            (self.input.problem.now, self.input.problem.startup, self.input.beliefs.margin(id));
        let own_shape = self.shape(id, job, (false, false), 0);
        let own_hosts = self.input.problem.shapes[own_shape].hosts.ones();
        let own_speed = own_hosts.map(|host| self.input.problem.hosts[host].speed).reduce(f64::max);
        let targets = Targets::new(self.snapshot, job, own_speed, margin, now);
        let stance = terms.stances.get(&id).copied().unwrap_or(Stance::Safe);
        for (group, waiting) in job.waiting_groups() {
            let work = margin.expected(job.groups[group].runtime);
            let on_spot = if terms.try_spot && stance == Stance::Safe { targets.on_spot(work) } else { None };
            let deadline = match stance {
                Stance::Safe => on_spot.unwrap_or_else(|| targets.safe(work)),
                Stance::NoMargin | Stance::Yielding => targets.bare(work),
                Stance::Delayed(target) => targets.bare(work).max(target),
            };
            let shape = self.shape(id, job, (job.may_use_vms(), on_spot.is_some() || !targets.avoids_spot()), work);
            let longest_chain = (deadline - now) / CHAINS_PER_WINDOW / (work + startup);
            // However short the time, a job is cut into a bounded number of chains.
            let chain = wanted_chain.min(longest_chain.max(wanted_chain / 4)).clamp(1, Millis::from(waiting)) as u32;
            for (count, chain) in
                [(waiting / chain, chain), (1, waiting % chain)].into_iter().filter(|(_, chain)| *chain > 0)
            {
                let chained = work.saturating_mul(chain.into()).saturating_add(startup * Millis::from(chain - 1));
                self.input.problem.groups.push(Group {
                    count,
                    work: chained,
                    deadline,
                    shape,
                    yields: stance == Stance::Yielding,
                    hurries: deadline > targets.wanted(work),
                });
                self.input.sources.push(Source { job: id, group, chain, work });
            }
        }
    }

    fn shape(&mut self, id: JobId, job: &Job, (vms, spot): (bool, bool), work: Millis) -> usize {
        let (snapshot, problem) = (self.snapshot, &mut self.input.problem);
        let left = self.budgets.left(id);
        let affords = |terms: &planner::VmType| {
            let life = terms.boot + problem.startup + run_time(work, terms.speed) + 2 * lead(&terms.billing, false);
            terms.billing.cost(problem.now, problem.now + life) <= left
        };
        let capped = (vms && left.is_finite()).then(|| (id, problem.vm_types.iter().map(affords).collect()));
        let key = ShapeKey { placement: Arc::as_ptr(&job.placement), demand: job.demand, vms: (vms, spot), capped };
        if let Some(shape) = self.shapes.get(&key) {
            return *shape;
        }
        let is_affordable = |index: usize| key.capped.as_ref().is_none_or(|(_, types)| types[index]);
        let admits = |vm: &Vm| {
            let pays = vm.payers.iter().any(|(payer, _)| *payer == id);
            vms && (spot || !vm.interruptible) && (pays || vm.vm_type.map_or(left.is_infinite(), is_affordable))
        };
        let mut shape = Shape {
            demand: job.demand,
            hosts: FixedBitSet::with_capacity(problem.hosts.len()),
            vm_types: FixedBitSet::with_capacity(problem.vm_types.len()),
        };
        for (index, id) in self.input.host_ids.iter().enumerate() {
            let host = &snapshot.hosts[id];
            shape.hosts.set(index, host.vm.as_ref().is_none_or(admits) && job.fits_host(*id, host));
        }
        for (index, offer) in snapshot.offers.iter().enumerate() {
            shape.vm_types.set(
                index,
                vms && (spot || !offer.interruptible) && job.fits_type(index, offer) && is_affordable(index),
            );
        }
        let index = problem.shapes.iter().position(|known| *known == shape).unwrap_or_else(|| {
            problem.shapes.push(shape);
            problem.shapes.len() - 1
        });
        self.shapes.insert(key, index);
        index
    }
}
