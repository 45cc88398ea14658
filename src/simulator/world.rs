//! The discrete-event cluster and cloud. It alone knows true run times and future arrivals.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::sync::Arc;

use fastrand::Rng;

use super::limits::Taken;
use super::months::Months;
use super::schedule::VmRow;
use super::{Scenario, Schedule, TaskRow};
use crate::planner::{MINUTE, Millis, NEVER, Resources, SECOND, run_time};
use crate::policy::{
    self, Action, Decision, Forecast, Groups, Hope, Host, HostId, Job, JobId, MOST_STOPS, News, Payers, Preemption,
    Risk, Run, Runtime, Settings, Snapshot, Vm,
};

const NODE_REPAIR: Millis = 10 * MINUTE;
const COOL_OFF: Millis = 30 * SECOND;
/// A task that is cut short this often is given up, or a replay whose nodes fail faster than tasks end would not end.
const MOST_LOSSES: u32 = 100;

#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    pub seed: u64,
    /// Mean times between failures, for each own node and each interruptible VM.
    pub node_loss_every: Option<Millis>,
    pub interruption_every: Option<Millis>,
    pub launch_failure_rate: f64,
    /// How long finished tasks and lost hosts go unnoticed.
    pub lag: Millis,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Noticed(HostId, usize),
    /// A task that was preempted has gone.
    Stopped(HostId, usize),
    /// A job's first pod has begun its work.
    Proved(JobId),
    Lost(HostId),
    LossNoticed(HostId),
    Opened(HostId),
    Reopened(usize),
    Arrived(usize),
}

#[derive(Clone, Copy)]
struct Task {
    index: u32,
    runtime: Millis,
    losses: u32,
    stops: u32,
}

#[derive(Default)]
struct Site {
    /// The host's number in the schedule.
    row: usize,
    /// The schedule's row and the task behind each of the snapshot's runs, in the same order.
    runs: Vec<(usize, Task)>,
    is_down: bool,
}

pub struct World<'a> {
    scenario: &'a Scenario,
    faults: Faults,
    settings: Settings,
    rng: Rng,
    now: Millis,
    snapshot: Snapshot,
    events: BinaryHeap<Reverse<(Millis, Event)>>,
    sites: BTreeMap<HostId, Site>,
    /// For each live job: its waiting tasks by group, and how many are unfinished.
    queues: BTreeMap<JobId, (Vec<Vec<Task>>, u32)>,
    tasks_left: u64,
    to_arrive: usize,
    /// Jobs whose hope may have changed, with a task's end or a node's return.
    in_doubt: BTreeSet<JobId>,
    taken: Taken,
    /// The live jobs of which a pod has begun.
    proved: BTreeSet<JobId>,
    ended: BTreeSet<JobId>,
    months: Months,
    schedule: Schedule,
}

impl<'a> World<'a> {
    pub fn new(scenario: &'a Scenario, faults: Faults, settings: Settings) -> Self {
        let arrival = |bag: usize| Reverse((scenario.clock + scenario.bags[bag].submit, Event::Arrived(bag)));
        let arriving = || scenario.jobs().filter(|bag| !scenario.misfits.contains(&scenario.bags[*bag].job));
        let now = scenario.clock + scenario.bags.iter().map(|bag| bag.submit).min().unwrap_or(0);
        let mut world = Self {
            scenario,
            faults,
            settings,
            rng: Rng::with_seed(faults.seed),
            now,
            snapshot: Snapshot { next_host: scenario.node_names.len() as HostId, ..scenario.cluster.clone() },
            events: arriving().map(arrival).collect(),
            sites: scenario
                .cluster
                .hosts
                .keys()
                .map(|id| (*id, Site { row: *id as usize, ..Site::default() }))
                .collect(),
            queues: BTreeMap::new(),
            tasks_left: scenario.bags.iter().map(|bag| u64::from(bag.task_count())).sum(),
            to_arrive: arriving().count(),
            in_doubt: BTreeSet::new(),
            taken: Taken::default(),
            proved: BTreeSet::new(),
            ended: BTreeSet::new(),
            months: Months::new(&scenario.cluster, now),
            schedule: Schedule {
                costs: vec![0.0; scenario.bags.len()],
                runtimes: vec![None; scenario.bags.len()],
                ..Schedule::default()
            },
        };
        scenario.cluster.hosts.keys().for_each(|node| world.plan_loss(*node, faults.node_loss_every));
        world
    }

    pub fn run(mut self, progress: &dyn Fn(f64), mut decide: impl FnMut(&Snapshot, Millis) -> Decision) -> Schedule {
        let tasks = self.tasks_left as f64;
        loop {
            if self.now >= self.months.next_turn {
                self.turn_month();
            }
            while let Some(&Reverse((_, event))) = self.events.peek().filter(|Reverse((time, _))| *time <= self.now) {
                self.events.pop();
                self.handle(event);
            }
            self.judge_again();
            let decision = decide(&self.snapshot, self.now);
            self.snapshot.news = Some(News::default());
            self.note_held_back(&decision);
            let has_acted = !decision.actions.is_empty();
            let failures =
                decision.actions.into_iter().map(|action| self.apply(action)).filter(|is_done| !is_done).count();
            progress(1.0 - self.tasks_left as f64 / tasks);
            // Failing nodes would go on for ever, and so would a wait for a task that nothing can run.
            let is_at_rest = || {
                self.sites.values().all(|site| site.runs.is_empty() && !site.is_down)
                    && self.snapshot.offers.iter().all(|offer| offer.open)
            };
            if decision.wake_at >= NEVER
                && self.to_arrive == 0
                && !has_acted
                && self.snapshot.vms().next().is_none()
                && is_at_rest()
                && !self.months.is_worth_waiting(&self.snapshot, self.schedule.tasks.len())
            {
                break;
            }
            let next_event = self.events.peek().map_or(NEVER, |Reverse((time, _))| *time).min(self.months.next_turn);
            self.now = if failures > 0 { self.now } else { decision.wake_at.min(next_event) };
            if self.now >= NEVER || (self.tasks_left == 0 && self.snapshot.vms().next().is_none()) {
                break;
            }
        }
        Schedule { budgets: self.months.uses, ..self.schedule }
    }

    /// Time that has been billed belongs to the month that ends, and time that is only held to the next.
    fn turn_month(&mut self) {
        let vms: Vec<HostId> = self.snapshot.vms().map(|(id, ..)| id).collect();
        vms.into_iter().for_each(|id| self.settle(id));
        self.months.turn(&mut self.snapshot, self.schedule.tasks.len(), self.now);
        self.snapshot.news = None;
    }

    fn tell_of_host(&mut self, host: HostId) {
        self.snapshot.news.iter_mut().for_each(|news| _ = news.hosts.insert(host));
    }

    fn tell_of_job(&mut self, job: JobId) {
        self.snapshot.news.iter_mut().for_each(|news| _ = news.jobs.insert(job));
    }

    fn note_held_back(&mut self, decision: &Decision) {
        for (job, outlook) in decision.outlooks.iter().filter(|_| !self.snapshot.budgets.all.is_empty()).flatten() {
            if let Some(risk @ Risk::RentBudget { .. }) = outlook.risk {
                self.schedule.held_back.entry(*job as usize).or_insert(risk);
            }
        }
    }

    fn at(&mut self, time: Millis, event: Event) {
        self.events.push(Reverse((time, event)));
    }

    fn plan_loss(&mut self, host: HostId, every: Option<Millis>) {
        if let Some(mean) = every {
            let wait = -(1.0 - self.rng.f64()).ln() * mean as f64;
            self.at(self.now + 1 + wait as Millis, Event::Lost(host));
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Arrived(bag) => self.arrive(bag),
            Event::Noticed(host, row) if !self.schedule.tasks[row].lost => {
                self.end_runs(host, |_, candidate| candidate == row)
            }
            Event::Noticed(..) => {}
            Event::Stopped(host, row) => self.end_runs(host, |_, candidate| candidate == row),
            Event::Proved(id) => {
                self.snapshot.jobs.entry(id).and_modify(|job| job.awaits_proof = false);
                self.tell_of_job(id);
            }
            Event::Lost(host) => {
                let Some(site) = self.sites.get_mut(&host) else { return };
                site.is_down = true;
                site.runs
                    .iter()
                    .for_each(|(row, _)| cut_short(&mut self.schedule.tasks[*row], self.now - self.scenario.clock));
                self.at(self.now + self.faults.lag, Event::LossNoticed(host));
            }
            Event::LossNoticed(id) => {
                self.end_runs(id, |_, _| true);
                match self.snapshot.hosts.get_mut(&id) {
                    Some(Host { vm: Some(_), .. }) => self.release(id, true),
                    Some(node) => {
                        node.open = false;
                        self.at(self.now + NODE_REPAIR, Event::Opened(id));
                    }
                    None => {}
                }
            }
            Event::Opened(id) => {
                self.tell_of_host(id);
                let Some((host, site)) = self.snapshot.hosts.get_mut(&id).zip(self.sites.get_mut(&id)) else { return };
                host.open = true;
                if host.vm.is_none() {
                    site.is_down = false;
                    self.plan_loss(id, self.faults.node_loss_every);
                    self.in_doubt.extend(self.snapshot.jobs.keys());
                }
            }
            Event::Reopened(vm_type) => (self.snapshot.offers[vm_type].open, self.snapshot.news) = (true, None),
        }
    }

    fn arrive(&mut self, index: usize) {
        let bag = &self.scenario.bags[index];
        let bags = self.scenario.bags_of(index);
        let mut by_estimate: BTreeMap<(usize, Option<Millis>), Vec<Task>> = BTreeMap::new();
        for (set, tasks) in
            bags.iter().enumerate().flat_map(|(set, bag)| bag.tasks.iter().rev().map(move |tasks| (set, tasks)))
        {
            let each = (tasks.first..tasks.first + tasks.count).rev();
            let each = each.map(|index| Task { index, runtime: tasks.runtime, losses: 0, stops: 0 });
            by_estimate.entry((set, tasks.estimate)).or_default().extend(each);
        }
        let groups = by_estimate.iter().map(|((set, estimate), tasks)| (tasks.len() as u32, *estimate, *set));
        let mut job = self.scenario.job(index, Groups::in_sets(groups));
        job.after.retain(|other| !self.ended.contains(other));
        let forecast = Forecast::of(&self.snapshot, index as JobId, &job, &self.settings, self.now);
        job.hope = self.judge(&forecast, &job);
        self.schedule.runtimes[index] = Some(Runtime::of(&job, &forecast));
        self.queues.insert(index as JobId, (by_estimate.into_values().collect(), job.waiting_tasks()));
        self.snapshot.jobs.insert(index as JobId, job);
        if let Some(budgets) = self.scenario.budgets_of(bag) {
            Months::enrol(&mut self.snapshot, index as JobId, budgets.clone());
        }
        self.tell_of_job(index as JobId);
        self.to_arrive -= 1;
    }

    /// A job that waits for others is judged when they have ended.
    fn judge(&self, forecast: &Forecast, job: &Job) -> Hope {
        job.after
            .is_empty()
            .then(|| policy::judge(forecast, &self.snapshot, job, self.now))
            .flatten()
            .unwrap_or_default()
    }

    fn release_followers(&mut self, ended: JobId) {
        self.ended.insert(ended);
        for id in self.scenario.after.keys().map(|id| *id as JobId) {
            let Some(mut job) = self.snapshot.jobs.get(&id).filter(|job| job.after.contains(&ended)).cloned() else {
                continue;
            };
            job.after.retain(|other| *other != ended);
            job.hope = self.judge(&Forecast::of(&self.snapshot, id, &job, &self.settings, self.now), &job);
            self.snapshot.jobs.insert(id, job);
            self.tell_of_job(id);
        }
    }

    fn judge_again(&mut self) {
        while let Some(id) = self.in_doubt.pop_first() {
            if let Some(hope) = policy::judge_again(&self.snapshot, id, &self.settings, self.now) {
                self.snapshot.jobs.entry(id).and_modify(|job| job.hope = hope);
                self.tell_of_job(id);
            }
        }
    }

    /// Takes the chosen runs off a host. Those that had not finished wait again.
    fn end_runs(&mut self, id: HostId, chosen: impl Fn(&Run, usize) -> bool) {
        self.tell_of_host(id);
        let Some((host, site)) = self.snapshot.hosts.get_mut(&id).zip(self.sites.get_mut(&id)) else { return };
        let mut ended = Vec::new();
        for at in (0..site.runs.len()).rev() {
            if !chosen(&host.runs[at], site.runs[at].0) {
                continue;
            }
            let (run, (row, task)) = (host.runs.swap_remove(at), site.runs.swap_remove(at));
            let row = &mut self.schedule.tasks[row];
            cut_short(row, self.now - self.scenario.clock);
            let Some((job, (queues, unfinished))) =
                self.snapshot.jobs.get_mut(&run.job).zip(self.queues.get_mut(&run.job))
            else {
                continue;
            };
            self.taken.count(job.set_of(run.group), host.place(id), -1);
            self.snapshot.news.iter_mut().for_each(|news| _ = news.jobs.insert(run.job));
            if row.lost && task.losses < MOST_LOSSES {
                queues[run.group].push(Task { losses: task.losses + 1, ..task });
                job.waiting.put_back(run.group);
                continue;
            }
            job.groups.measure(run.group, task.runtime, 1.0, (&mut job.errors, &mut job.times));
            self.in_doubt.insert(run.job);
            self.tasks_left -= 1;
            *unfinished -= 1;
            if *unfinished == 0 {
                if let Some(risk) = self.settings.risk {
                    // No margin would have saved a job that its budget made late.
                    let is_excused =
                        self.now > job.deadline && self.schedule.held_back.contains_key(&(run.job as usize));
                    job.teach(Arc::make_mut(&mut self.snapshot.history), (!is_excused).then_some(self.now), risk);
                }
                self.snapshot.jobs.remove(&run.job);
                self.queues.remove(&run.job);
                self.proved.remove(&run.job);
                ended.push(run.job);
            }
        }
        ended.into_iter().filter(|_| !self.scenario.after.is_empty()).for_each(|job| self.release_followers(job));
    }

    /// The task goes to the end of its job's line, and its pod holds the core until it has stopped.
    fn preempt(&mut self, Preemption { host: id, job, .. }: Preemption) {
        let Some((host, site)) = self.snapshot.hosts.get(&id).zip(self.sites.get_mut(&id)) else { return };
        let willing = host.runs.iter().zip(&mut site.runs).filter(|(run, _)| run.job == job && !run.is_protected);
        let Some((&run, (row, task))) = willing.max_by_key(|(run, _)| run.started) else { return };
        task.stops += 1;
        let (row, task, takes) = (*row, *task, self.snapshot.jobs.get(&job).and_then(|job| job.stops_within));
        self.end_runs(id, |_, candidate| candidate == row);
        if !self.schedule.tasks[row].lost {
            return;
        }
        self.queues.entry(job).and_modify(|(queues, _)| {
            let line = &mut queues[run.group];
            line.pop().into_iter().for_each(|last| line.insert(0, last));
        });
        self.snapshot.hosts.entry(id).and_modify(|host| host.runs.push(Run::stopping(run.demand, self.now, takes)));
        self.sites.entry(id).and_modify(|site| site.runs.push((row, task)));
        self.at(self.now + takes.unwrap_or(0), Event::Stopped(id, row));
    }

    /// Returns false if the policy should hear at once that the action had no effect, or side effects.
    fn apply(&mut self, action: Action) -> bool {
        match action {
            Action::Start { job, group, host } => self.start(job, group, host),
            Action::Launch { host, vm_type, until, payers } => return self.launch(host, vm_type, until, payers),
            Action::Hold { host, until, payers } => {
                self.settle(host);
                self.tell_of_host(host);
                if let Some(vm) = self.snapshot.hosts.get_mut(&host).and_then(|host| host.vm.as_mut()) {
                    (vm.held_until, vm.payers) = (until, payers);
                }
            }
            Action::Evict { host, job, .. } => {
                self.end_runs(host, |run, _| run.job == job);
                return false;
            }
            Action::Preempt(preemption) => {
                self.preempt(preemption);
                return false;
            }
            Action::Release { host } => {
                let frees_a_cap = self.snapshot.max_rent_per_hour.is_some()
                    || !self.snapshot.budgets.all.is_empty()
                    || self.snapshot.offers.iter().any(|offer| {
                        offer.terms.available as usize <= self.sites.len() - self.scenario.node_names.len()
                    });
                self.release(host, false);
                return !frees_a_cap;
            }
        }
        true
    }

    /// Refuses a start that would break a limit.
    fn start(&mut self, job_id: JobId, group: usize, id: HostId) {
        self.tell_of_host(id);
        let Some((job, host)) = self.snapshot.jobs.get(&job_id).zip(self.snapshot.hosts.get(&id)) else { return };
        if self.taken.in_the_way(&self.snapshot, job, job.set_of(group), host.place(id)).is_some() {
            self.schedule.refused += 1;
            return self.tell_of_job(job_id);
        }
        let Some((host, site)) = self.snapshot.hosts.get_mut(&id).zip(self.sites.get_mut(&id)) else { return };
        let Some((job, (queues, _))) = self.snapshot.jobs.get_mut(&job_id).zip(self.queues.get_mut(&job_id)) else {
            return;
        };
        let Some(task) = queues[group].pop() else { return };
        job.waiting.take(group);
        self.taken.count(job.set_of(group), host.place(id), 1);
        let startup = self.scenario.cluster.experience.startup();
        // As in the controller, no VM is launched for a job while its first pods are starting.
        if startup > 0 && self.proved.insert(job_id) {
            job.awaits_proof = true;
            self.events.push(Reverse((self.now + startup, Event::Proved(job_id))));
        }
        let (row, start) = (self.schedule.tasks.len(), self.now - self.scenario.clock);
        let duration = if site.is_down { 0 } else { startup + run_time(task.runtime, host.speed) };
        let (bag, finish) = (job_id as usize + job.groups[group].set, start + duration);
        self.schedule.tasks.push(TaskRow { bag, index: task.index, host: site.row, start, finish, lost: site.is_down });
        let run = Run::new(job_id, group, self.now, job.set_of(group).demand);
        host.runs.push(Run { is_protected: task.stops >= MOST_STOPS, ..run });
        site.runs.push((row, task));
        self.at(self.now + duration + self.faults.lag, Event::Noticed(id, row));
    }

    fn launch(&mut self, id: HostId, vm_type: usize, held_until: Millis, payers: Payers) -> bool {
        self.snapshot.next_host = id + 1;
        let offer = &mut self.snapshot.offers[vm_type];
        if !offer.open || self.rng.f64() < self.faults.launch_failure_rate {
            if std::mem::take(&mut offer.open) {
                self.at(self.now + COOL_OFF, Event::Reopened(vm_type));
            }
            self.snapshot.news = None;
            return false;
        }
        let (terms, interruptible, now) = (offer.terms.clone(), offer.interruptible, self.now);
        let vm = Vm {
            vm_type: Some(vm_type),
            billing: terms.billing,
            launched: now,
            boot: terms.boot,
            expires: now + terms.lifetime,
            interruptible,
            held_until,
            settled: 0,
            payers,
            leaving: false,
        };
        self.snapshot.hosts.insert(
            id,
            Host {
                capacity: terms.capacity,
                preemptible: Resources::default(),
                speed: terms.speed,
                open: false,
                silent_since: None,
                runs: Vec::new(),
                vm: Some(vm),
            },
        );
        self.sites
            .insert(id, Site { row: self.scenario.node_names.len() + self.schedule.vms.len(), ..Site::default() });
        self.schedule.vms.push(VmRow { vm_type, launch: now - self.scenario.clock, release: NEVER });
        self.at(now + terms.boot, Event::Opened(id));
        self.plan_loss(id, self.faults.interruption_every.filter(|_| interruptible));
        self.settle(id);
        self.tell_of_host(id);
        true
    }

    fn settle(&mut self, id: HostId) {
        let Some(vm) = self.snapshot.hosts.get_mut(&id).and_then(|host| host.vm.as_mut()) else { return };
        let amount = policy::settle(&vm.billing, vm.launched, &mut vm.settled, self.now);
        for (payer, share) in &vm.payers {
            self.schedule.costs[*payer as usize] += amount * share;
            self.snapshot.jobs.entry(*payer).and_modify(|job| job.cost += amount * share);
            self.months.charge(&mut self.snapshot.budgets, *payer, amount * share);
        }
    }

    fn release(&mut self, id: HostId, interrupted: bool) {
        self.end_runs(id, |_, _| true);
        self.settle(id);
        let Some((host, site)) = self.snapshot.hosts.remove(&id).zip(self.sites.remove(&id)) else { return };
        self.schedule.vms[site.row - self.scenario.node_names.len()].release = self.now - self.scenario.clock;
        if let Some(vm) = host.vm.filter(|vm| vm.interruptible) {
            self.snapshot.experience.learn_from_spot(self.now - vm.launched, interrupted);
        }
    }
}

fn cut_short(row: &mut TaskRow, now: Millis) {
    if row.finish > now {
        (row.finish, row.lost) = (now, true);
    }
}
