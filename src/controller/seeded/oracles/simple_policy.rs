//! The yardstick: a policy that knows the run times. It gives each task, longest first, to the first lane on which it
//! is on time, own nodes first, and rents VMs of one type at once for the rest. A lane runs one task at a time.

use super::case::Case;
use crate::controller::seeded::api::admission::PROXY;
use crate::controller::seeded::history::{Attempt, Victim};
use crate::controller::seeded::scenario::Scenario;
use crate::controller::seeded::scenario::fleet::{DAEMON_CPU, Machine, OwnNode, VmType};
use crate::controller::seeded::scenario::ingredient::Ingredient::*;
use crate::controller::seeded::scenario::jobs::{Job, TEAMS};
use crate::controller::seeded::time::{NEVER, SECOND, Time};

/// From the end of one pod on a lane to the start of the next.
const HANDOVER: Time = 2 * SECOND;
const RELEASE: Time = 30 * SECOND;

#[derive(Clone, Copy)]
struct Lane {
    free: Time,
    closes: Time,
    speed: f64,
    vm: Option<usize>,
}

pub struct Plan {
    pub cost: f64,
    pub is_on_time: bool,
}

/// What a job has left to do, and the own lanes that it has for that.
pub struct Work<'a> {
    scenario: &'a Scenario,
    job: &'a Job,
    from: Time,
    until: Time,
    tasks: Vec<Time>,
    own: Vec<Lane>,
    most_lanes: usize,
}

/// How many of the job's tasks the scheduler lets run at once on a machine, of which others take this much CPU.
fn lanes(scenario: &Scenario, job: &Job, machine: &Machine, taken: i64) -> usize {
    if job.zone.is_some_and(|zone| zone != machine.zone) || (machine.is_tainted && !job.has(Toleration)) {
        return 0;
    }
    let free = machine.cpu - taken - if scenario.has(DaemonSet) { DAEMON_CPU } else { 0 };
    let proxy = if scenario.has(Proxy) { PROXY.0 } else { 0 };
    // A task that asks for no CPU is taken to use one, or what there is.
    let by_cpu = if job.cpu == 0 { (free / 1000).max(1) } else { free / (job.cpu + proxy) };
    let by_gpus = if job.has(Gpus) { machine.gpus } else { by_cpu };
    let by_rules = if job.features.has_any(&[AntiAffinity, HostPort]) { 1 } else { by_cpu };
    by_cpu.min(by_gpus).min(by_rules) as usize
}

pub fn own_lanes(scenario: &Scenario, job: &Job, node: &OwnNode) -> usize {
    if node.is_off_limits { 0 } else { lanes(scenario, job, &node.machine, node.taken) }
}

/// The types that the job may rent and fits on, with their positions.
pub fn rentable<'a>(scenario: &'a Scenario, job: &'a Job) -> impl Iterator<Item = (usize, &'a VmType)> {
    scenario.vm_types.iter().enumerate().filter(|(_, vm_type)| {
        (job.max_cost != Some(0.0) && !job.has(NoDeadline))
            && (!vm_type.is_reserved || job.namespace == TEAMS[1])
            && lanes(scenario, job, &vm_type.machine, 0) > 0
    })
}

/// Whether no mishap keeps tasks off the own node at this time.
pub fn is_sound(case: Case, node: &OwnNode, time: Time) -> bool {
    let mishaps = case.history.struck(&[NodeDown, NodeDrained, NodeVanishes, BadNode, TaskHangs]);
    mishaps.filter(|struck| (struck.from..struck.until).contains(&time)).all(|struck| match &struck.victim {
        Victim::Node(name) => *name != node.name,
        Victim::Pod(pod) => case.history.pods[*pod].node.as_ref() != Some(&node.name),
        _ => true,
    })
}

/// For how long other jobs keep the own nodes from this one. A job of its namespace that is due much later may only
/// finish the task that it has begun.
fn wait_for_others(case: Case, at: usize, from: Time, until: Time) -> Time {
    let (scenario, history) = (case.scenario, case.history);
    let can_wait = |other: usize| {
        let (job, life) = (&scenario.jobs[other], &history.jobs[other]);
        let is_due_later = life.deadline > history.jobs[at].deadline + job.times.iter().sum::<Time>() * 2;
        job.namespace == scenario.jobs[at].namespace && (job.has(NoDeadline) || is_due_later)
    };
    let is_in_the_way = |attempt: &&Attempt| attempt.job != at && history.pods[attempt.pod].vm.is_none();
    let (mut busy, mut busy_until, mut longest) = (0, from, 0);
    for attempt in history.attempts.iter().filter(is_in_the_way) {
        let pod = &history.pods[attempt.pod];
        let (start, end) = (pod.created.max(from), (pod.reported.unwrap_or(NEVER) + HANDOVER).min(until));
        longest = longest.max(end - start);
        if !can_wait(attempt.job) {
            busy += (end - start.max(busy_until)).max(0);
            busy_until = busy_until.max(end);
        }
    }
    busy + longest
}

impl<'a> Work<'a> {
    /// `tasks` are run times at speed 1, to be done in this time.
    pub fn new(case: Case<'a>, at: usize, mut tasks: Vec<Time>, from: Time, until: Time) -> Self {
        let (scenario, job) = (case.scenario, &case.scenario.jobs[at]);
        tasks.sort_unstable_by_key(|time| -time);
        let tasks = tasks.chunks(job.fixed_per_pod().unwrap_or(1)).map(|pod| pod.iter().sum()).collect();
        let quota = scenario.pod_quota.filter(|_| job.namespace == TEAMS[0]);
        let most_lanes = job.max_parallel.into_iter().chain(quota).min().unwrap_or(usize::MAX);
        let free = from + wait_for_others(case, at, from, until);
        let sound = scenario.nodes.iter().filter(|node| is_sound(case, node, from));
        let own = sound.flat_map(|node| {
            vec![Lane { free, closes: until, speed: node.machine.speed, vm: None }; own_lanes(scenario, job, node)]
        });
        Self { scenario, job, from, until, tasks, own: own.take(most_lanes).collect(), most_lanes }
    }

    pub fn fits_own_nodes(&self) -> bool {
        let mut lanes = self.own.clone();
        self.tasks.iter().all(|task| place(*task, &mut lanes))
    }

    /// A task that can be on time nowhere runs on a VM as soon as it can.
    pub fn plan(&self, vm_type: &VmType, most_vms: usize) -> Plan {
        let closes = self.until.min(vm_type.lifetime.map_or(NEVER, |lifetime| self.from + lifetime - RELEASE));
        let (mut lanes, mut vms, mut is_on_time) = (self.own.clone(), 0, true);
        let per_vm = self::lanes(self.scenario, self.job, &vm_type.machine, 0);
        for task in &self.tasks {
            if place(*task, &mut lanes) {
                continue;
            }
            // Under a limit on its tasks, an own lane gives way if there is no other room.
            let room = self.most_lanes.saturating_sub(lanes.len()).max(usize::from(vms == 0));
            let has_idle_lane = lanes.iter().any(|lane| lane.vm.is_some() && lane.free == self.from + vm_type.boot);
            if vms < most_vms && room > 0 && !has_idle_lane {
                is_on_time &= lanes.len() < self.most_lanes;
                let lane = Lane { free: self.from + vm_type.boot, closes, speed: vm_type.machine.speed, vm: Some(vms) };
                lanes.extend(vec![lane; per_vm.min(room)]);
                vms += 1;
                if place(*task, &mut lanes) {
                    continue;
                }
            }
            is_on_time = false;
            if let Some(lane) = lanes.iter_mut().filter(|lane| lane.vm.is_some()).min_by_key(|lane| lane.free) {
                lane.free = end_on(lane, *task);
            }
        }
        let end_of = |vm: usize| lanes.iter().filter(|lane| lane.vm == Some(vm)).map(|lane| lane.free).max().unwrap();
        Plan { cost: (0..vms).map(|vm| vm_type.bill(self.from, end_of(vm) + RELEASE)).sum(), is_on_time }
    }
}

fn end_on(lane: &Lane, task: Time) -> Time {
    lane.free + HANDOVER + (task as f64 / lane.speed) as Time
}

fn place(task: Time, lanes: &mut [Lane]) -> bool {
    let lane = lanes.iter_mut().find(|lane| end_on(lane, task) <= lane.closes);
    lane.map(|lane| lane.free = end_on(lane, task)).is_some()
}

/// What the job's unfinished tasks really take from this time on, leaving out those that can never succeed.
pub fn tasks_left(case: Case, at: usize, time: Time) -> Vec<(u32, Time)> {
    let (job, history) = (&case.scenario.jobs[at], case.history);
    let is_shrunk = history.struck(&[JobShrunk]).any(|it| it.victim == Victim::Job(at) && it.from <= time);
    let total = if is_shrunk { history.jobs[at].total } else { job.times.len() as u32 };
    let slowdown = if history.suffers(&Victim::Job(at), &[TasksSlowDown], time) { 2 } else { 1 };
    let left = (0..total).filter(|task| job.can_succeed(*task) && case.done_at(at, *task) > time);
    let straggle = |task: u32| if job.has(Straggler) && task == job.odd_task { 3 } else { 1 };
    left.map(|task| (task, job.times[task as usize] * slowdown * straggle(task))).collect()
}

/// How many VMs of the type the caps leave the job, beside those that others held and those that were of no use.
pub fn vms_left(case: Case, at: usize, vm_type: usize, from: Time, until: Time) -> usize {
    let in_the_way = case.vms().filter(|(vm, _)| {
        let is_spoiled = case.has_struck(&[BadVm, NodeDrained], &Victim::Node(vm.name.clone()))
            || case
                .history
                .attempts
                .iter()
                .any(|it| it.hangs && case.history.pods[it.pod].node.as_ref() == Some(&vm.name));
        vm.launched < until && vm.ended > from && (is_spoiled || case.rented_for(vm) != [at])
    });
    let (count, rent) = in_the_way
        .fold((0, 0.0), |(count, rent), (vm, terms)| (count + usize::from(vm.vm_type == vm_type), rent + terms.price));
    let terms = &case.scenario.vm_types[vm_type];
    let by_ceiling =
        case.scenario.rent_ceiling.map_or(usize::MAX, |most| ((most - rent) / terms.price - 1e-6) as usize);
    terms.max_vms.saturating_sub(count).min(by_ceiling)
}
