//! Turns a situation into the planner's problem, on some terms. The controller, replays and quotes all come this way.

use std::collections::{BTreeMap, BTreeSet};

use fixedbitset::FixedBitSet;

use super::budgets::{lead, leeway};
use super::hosts::{JobId, Vm};
use super::job::{Job, PlacesKey};
use super::situation::{Situation, position_of};
use super::snapshot::Snapshot;
use super::targets::{Cushion, Estimate, Targets};
use super::tuning::*;
use crate::planner::{self, Group, Millis, NEVER, Problem, Purpose, Shape, TaskSet, run_time};

/// How much a job gives up when not everything can be had.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Aim {
    Safe,
    NoMargin,
    /// It will be late, and aims for this time instead.
    Delayed(Millis),
    Yielding,
}

#[derive(Clone, Default, PartialEq)]
pub struct Terms {
    pub aims: BTreeMap<JobId, Aim>,
    pub try_spot: bool,
    pub cushion: Cushion,
}

/// What one of the problem's groups stands for.
#[derive(Clone, Copy)]
pub struct Source {
    pub job: JobId,
    /// In a rolling plan, it stands for its whole band.
    pub group: usize,
    /// By position in the situation.
    pub set: usize,
    /// Tasks in each of its items.
    pub chain: u32,
    /// Expected work of one task.
    pub work: Millis,
    /// Its target on any type that is not interruptible.
    pub firm_target: Millis,
    /// It is over its share, and leaves own cores to the tasks that must start by this time.
    pub behind: Millis,
}

pub struct PlanInput {
    /// Its first sets are the situation's.
    pub problem: Problem,
    pub sources: Vec<Source>,
    /// When a job's margin changes although nothing happens.
    pub review: Millis,
}

/// Everything that a shape depends on.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ShapeKey<'a> {
    places: PlacesKey<'a>,
    /// VMs are open to the job at all; and interruptible ones too.
    vms: (bool, bool),
    /// A capped job, and the types that it can afford for this task.
    capped: Option<(JobId, Vec<bool>)>,
    /// A job that keeps off some types, and those types.
    shunning: Option<(JobId, &'a BTreeSet<usize>)>,
}

/// Some of a job's tasks, and the terms on which they are planned.
#[derive(Clone, Copy)]
struct Part<'a> {
    job: &'a Job,
    /// By position in the situation.
    set: usize,
    group: usize,
    aim: Aim,
    rents: bool,
}

struct Builder<'a> {
    situation: &'a Situation<'a>,
    terms: &'a Terms,
    input: PlanInput,
    shapes: BTreeMap<ShapeKey<'a>, usize>,
    /// For each of the situation's sets that has several shapes: the problem's set for each.
    sets: BTreeMap<(usize, usize), usize>,
    /// How many tasks a chain should have, by namespace.
    chains: BTreeMap<&'a str, Millis>,
    /// A VM's type has left the catalog.
    has_retired_vm: bool,
}

pub fn plan_input(situation: &Situation, terms: &Terms) -> PlanInput {
    let snapshot = situation.snapshot;
    let (vm_types, rent_per_hour_left) = snapshot.headroom();
    let problem = Problem {
        now: situation.now,
        jobs: Vec::new(),
        sets: Vec::new(),
        groups: Vec::new(),
        shapes: Vec::new(),
        hosts: situation.hosts.clone(),
        next_host: snapshot.next_host,
        vm_types,
        limits: situation.limits.clone(),
        startup: snapshot.experience.startup(),
        rent_per_hour_left,
        doubt: 0.0,
    };
    let mut builder = Builder {
        situation,
        terms,
        input: PlanInput { problem, sources: Vec::new(), review: NEVER },
        shapes: BTreeMap::new(),
        sets: BTreeMap::new(),
        chains: if situation.purpose == Purpose::Rolling { chains(snapshot) } else { BTreeMap::new() },
        has_retired_vm: snapshot.vms().any(|(.., vm)| vm.vm_type.is_none()),
    };
    (0..situation.sets.len()).for_each(|set| builder.add_set(set));
    snapshot.jobs.iter().filter(|(_, job)| job.waiting_tasks() > 0).for_each(|(id, job)| builder.add_job(*id, job));
    let (mut spread, mut all_work) = (0.0, 1.0);
    for (group, source) in builder.input.problem.groups.iter().zip(&builder.input.sources) {
        let work = f64::from(group.count) * group.work as f64;
        (spread, all_work) = (spread + work * situation.forecasts.of(source.job).spread(), all_work + work);
    }
    if situation.purpose == Purpose::Rolling {
        builder.input.problem.doubt = (spread / all_work * NEEDLESS_BY_SPREAD).min(MOST_NEEDLESS);
    }
    builder.input
}

/// The items are shared out evenly, so that one namespace's million tasks do not coarsen another's plan.
fn chains(snapshot: &Snapshot) -> BTreeMap<&str, Millis> {
    let mut waiting: BTreeMap<&str, u64> = BTreeMap::new();
    if snapshot.jobs.values().map(|job| u64::from(job.waiting_tasks())).sum::<u64>() > MOST_ITEMS {
        for job in snapshot.jobs.values() {
            *waiting.entry(&job.workload.namespace).or_default() += u64::from(job.waiting_tasks());
        }
    }
    let mut fewest_first = Vec::from_iter(waiting);
    fewest_first.sort_by_key(|(_, tasks)| *tasks);
    let (mut items_left, mut chains) = (MOST_ITEMS, BTreeMap::new());
    for (sharing, (namespace, tasks)) in (1..=fewest_first.len() as u64).rev().zip(fewest_first) {
        let items = tasks.min(items_left / sharing);
        items_left -= items;
        chains.insert(namespace, tasks.div_ceil(items.max(1)) as Millis);
    }
    chains
}

impl<'a> Builder<'a> {
    fn targets(&self, job: &'a Job, set: usize) -> Targets<'a> {
        let Situation { snapshot, forecasts, sets, now, .. } = self.situation;
        Targets::new(snapshot, job, &sets[set].market, forecasts.of(sets[set].job), *now).with(self.terms.cushion)
    }

    fn aim(&self, job: JobId) -> Aim {
        self.terms.aims.get(&job).copied().unwrap_or(Aim::Safe)
    }

    fn add_set(&mut self, set: usize) {
        let (sets, placed) = (&self.situation.sets, &self.situation.sets[set]);
        let job = &self.situation.snapshot.jobs[&placed.job];
        if set == 0 || sets[set - 1].job != placed.job {
            let slowdown = if self.aim(placed.job) == Aim::Safe { self.targets(job, set).slowdown() } else { 0.0 };
            let slowdown = if self.situation.purpose == Purpose::Rolling && self.aim(placed.job) == Aim::Safe {
                slowdown.max(SLOWDOWN_FOR_NEW_PLANS)
            } else {
                slowdown
            };
            self.input.problem.jobs.push(planner::Job {
                cap: self.situation.budgets.left(placed.job),
                slowdown: if self.terms.cushion == Cushion::Thin { slowdown / 2.0 } else { slowdown },
                deadline: job.deadline,
            });
        }
        let shape = self.shape(job, set, (job.may_use_vms(), placed.market.spot.is_none()), 0);
        let job = self.input.problem.jobs.len() - 1;
        self.input.problem.sets.push(TaskSet { job, shape, claims: placed.claims.clone(), most_on_own: u32::MAX });
    }

    fn add_job(&mut self, id: JobId, job: &'a Job) {
        let Situation { forecasts, sets, purpose, now, .. } = self.situation;
        let forecast = forecasts.of(id);
        let mut may_rent_for = match job.is_unproven() {
            true if *now < job.deadline => TRIAL_TASKS.saturating_sub(forecasts.running(id)),
            true => 0,
            false => u32::MAX,
        };
        let mut is_untried = job.errors.bins() == 0 && !forecast.is_running() && !forecast.is_exact();
        let (by_band, by_group) = (job.waiting.bands(), job.waiting.groups());
        let is_rolling = *purpose == Purpose::Rolling;
        for (group, waiting) in by_band.take_while(|_| is_rolling).chain(by_group.take_while(|_| !is_rolling)) {
            let Some(set) = position_of(sets, id, job.groups[group].set) else { continue };
            let part = Part { job, set, group, aim: self.aim(id), rents: job.may_use_vms() };
            let targets = self.targets(job, set);
            let mut whole = targets.estimate(job.groups[group].runtime);
            if is_rolling && job.set_of(group).placement.limits.iter().any(|limit| limit.least_domains.is_some()) {
                whole.allowance = whole.allowance.saturating_add((whole.work as f64 * WAIT_UNDER_A_SKEW) as Millis);
            }
            let (task, review) = targets.until_measured(whole);
            self.input.review = self.input.review.min(review);
            let on_trial = waiting.min(may_rent_for);
            may_rent_for -= on_trial;
            let is_worth_a_test = targets.is_guessing() || job.waiting_tasks() > 2;
            let first = u32::from(on_trial > 0 && is_worth_a_test && std::mem::take(&mut is_untried));
            let rest = Part { aim: Aim::Yielding, rents: false, ..part };
            for (part, tasks, task) in [
                (part, first, targets.first_task(whole)),
                (part, on_trial - first, task),
                (rest, waiting - on_trial, task),
            ] {
                if tasks > 0 {
                    self.add_tasks(part, &targets, tasks, &task);
                }
            }
        }
    }

    fn add_tasks(&mut self, part: Part<'a>, targets: &Targets, tasks: u32, task: &Estimate) {
        let (Part { job, group, aim, rents, .. }, placed) = (part, &self.situation.sets[part.set]);
        let (now, startup, work) = (self.input.problem.now, self.input.problem.startup, task.work);
        let firm_target = match aim {
            Aim::Safe => targets.safe(task),
            Aim::Yielding if self.situation.is_stranded(placed.job) => job.deadline,
            Aim::NoMargin | Aim::Yielding => targets.bare(task),
            Aim::Delayed(target) => targets.bare(task).max(target),
        };
        let on_spot = if self.terms.try_spot && aim == Aim::Safe { targets.on_spot(task) } else { None };
        let deadline = on_spot.unwrap_or(firm_target);
        let shape = self.shape(job, part.set, (rents, on_spot.is_some() || placed.market.spot.is_none()), work);
        let set = self.set_with(part.set, shape);
        let longest_chain = ((deadline - now) as f64 * LONGEST_CHAIN) as Millis / (work + startup);
        // However short the time, a job is cut into a bounded number of chains.
        let wanted = self.chains.get(&*job.workload.namespace).copied().unwrap_or(1);
        let chain = wanted.min(longest_chain.max(wanted / 4)).clamp(1, Millis::from(tasks)) as u32;
        let straggle = self.situation.forecasts.of(placed.job).straggle(task.declared);
        for (count, chain) in [(tasks / chain, chain), (1, tasks % chain)].into_iter().filter(|(_, chain)| *chain > 0) {
            let whole = work.saturating_mul(chain.into()).saturating_add(startup * Millis::from(chain - 1));
            // The next plan cuts other chains, which would not fit if this one had left them until the last moment.
            let to_spare = (deadline - now - placed.market.quickest_boot() - startup).saturating_sub(whole).max(0);
            let in_hand = if aim == Aim::Safe { (whole - work).min(to_spare) } else { 0 };
            self.input.problem.groups.push(Group {
                count,
                work: whole,
                straggle,
                earliest: now,
                deadline: deadline - in_hand,
                set,
                yields: aim == Aim::Yielding,
                hurries: deadline > targets.wanted(task) || (aim == Aim::Safe && in_hand < whole - work),
            });
            let (job, set, behind) = (placed.job, part.set, Millis::MIN);
            self.input.sources.push(Source { job, group, set, chain, work, firm_target, behind });
        }
    }

    fn set_with(&mut self, set: usize, shape: usize) -> usize {
        let sets = &mut self.input.problem.sets;
        if sets[set].shape == shape {
            return set;
        }
        *self.sets.entry((set, shape)).or_insert_with(|| {
            sets.push(TaskSet { shape, ..sets[set].clone() });
            sets.len() - 1
        })
    }

    fn shape(&mut self, job: &'a Job, set: usize, (vms, spot): (bool, bool), work: Millis) -> usize {
        let (snapshot, problem) = (self.situation.snapshot, &mut self.input.problem);
        let (id, set) = (self.situation.sets[set].job, &job.sets[self.situation.sets[set].set]);
        let (left, is_exact) = (self.situation.budgets.left(id), self.situation.forecasts.is_exact());
        let affords = |terms: &planner::VmType| {
            let length = problem.startup + run_time(work, terms.speed);
            let life = terms.boot + length + leeway(&terms.billing, length, is_exact) + 2 * lead(&terms.billing, false);
            terms.billing.cost(problem.now, problem.now + life) <= left
        };
        let capped = (vms && left.is_finite()).then(|| (id, problem.vm_types.iter().map(affords).collect()));
        // Jobs whose caps rule nothing out share a shape, or a RentBudget would make one for each.
        let capped = capped.filter(|(_, types): &(_, Vec<bool>)| types.contains(&false) || self.has_retired_vm);
        let shunned = set.shunned_types(&snapshot.offers, &problem.vm_types, problem.rent_per_hour_left);
        let key =
            ShapeKey { places: set.places_key(), vms: (vms, spot), capped, shunning: shunned.map(|types| (id, types)) };
        if let Some(shape) = self.shapes.get(&key) {
            return *shape;
        }
        let is_wanted = |index: usize| {
            key.capped.as_ref().is_none_or(|(_, types)| types[index])
                && shunned.is_none_or(|types| !types.contains(&index))
        };
        let admits = |vm: &Vm| {
            let pays = vm.payers.iter().any(|(payer, _)| *payer == id);
            vms && (spot || !vm.interruptible) && (pays || vm.vm_type.map_or(left.is_infinite(), is_wanted))
        };
        let mut shape = Shape {
            demand: set.demand,
            hosts: FixedBitSet::with_capacity(problem.hosts.len()),
            vm_types: FixedBitSet::with_capacity(problem.vm_types.len()),
        };
        for (index, id) in problem.hosts.iter().map(|host| host.place.id).enumerate() {
            let host = &snapshot.hosts[&id];
            shape.hosts.set(index, host.vm.as_ref().is_none_or(admits) && set.fits_host(id, host));
        }
        for (index, offer) in snapshot.offers.iter().enumerate() {
            let is_open = vms && (spot || !offer.interruptible) && is_wanted(index);
            shape.vm_types.set(index, is_open && set.fits_type(index, offer));
        }
        let index = problem.shapes.iter().position(|known| *known == shape).unwrap_or_else(|| {
            problem.shapes.push(shape);
            problem.shapes.len() - 1
        });
        self.shapes.insert(key, index);
        index
    }
}
