//! One pass through time. Tasks start in order of urgency: on an own core whenever one is free, and on a VM once they
//! can wait no longer. Every start is checked against what runs at that moment, so the plan keeps every limit and cap.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use super::fleet::Fleet;
use crate::planner::waves::{Pace, yardstick};
use crate::planner::{Assignment, Group, Millis, NEVER, Occupancy, Plan, Problem, Rental, Shape};

/// A VM goes on to a task that will need one within this many boot times, rather than leave it to a new VM.
const BOOTS_AHEAD: Millis = 10;
/// The most urgent lines, whose tasks decide a new VM's size. The rest would seldom get room on it.
const LINES_PER_VM: usize = 64;

/// A VM to offer the tasks: its type, when it is up, and when it should be done.
pub type Suggestion = (usize, Millis, Millis);

#[derive(Clone)]
pub struct Style {
    pub pace: Pace,
    /// By set: whether it is planned in full. The others only take own cores.
    pub is_swept: Vec<bool>,
    /// By job: how much earlier than its waves say it goes ahead and rents.
    pub leads: Vec<Millis>,
    /// Rent for every task that has no core, as an autoscaler does.
    pub is_eager: bool,
    /// By shape: the work that will need VMs anyway, and so may start on one early.
    pub to_rent: Vec<Millis>,
    pub suggestions: Vec<Suggestion>,
}

/// Groups that wait in turn for the same places.
struct Line {
    /// The most urgent last.
    groups: Vec<usize>,
    is_swept: bool,
    rents: bool,
    speed: f64,
    boot: Millis,
    last_deadline: Millis,
}

/// Whether it yields, the last moment for its first task to start, and the line.
type Turn = (bool, Millis, usize);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// A site, and the set whose task ends there.
    Ends(usize, Option<usize>),
    Opens(usize),
    MayClose(usize),
    Suggested(usize),
    Look,
}

pub struct Run<'a> {
    problem: &'a Problem,
    style: &'a Style,
    now: Millis,
    fleet: Fleet<'a>,
    occupancy: Occupancy,
    /// Each limit on skew, with the shapes of the sets that have it.
    skews: BTreeMap<usize, BTreeSet<usize>>,
    lines: Vec<Line>,
    turns: BTreeSet<Turn>,
    events: BinaryHeap<Reverse<(Millis, Event)>>,
    /// Own nodes that are held for a wider task from a time on, by its shape.
    holds: BTreeMap<usize, Option<(Millis, usize)>>,
    left: Vec<u32>,
    to_rent: Vec<Millis>,
    /// By set.
    left_on_own: Vec<u32>,
    assignments: Vec<Assignment>,
}

impl<'a> Run<'a> {
    pub fn plan(problem: &'a Problem, style: &'a Style) -> Plan {
        let mut run = Self::new(problem, style);
        while !run.turns.is_empty() {
            run.take_events();
            while run.start_tasks() && !run.skews.is_empty() {}
            let next_turn = run.turns.range((false, run.now + 1, 0)..(true, Millis::MIN, 0)).next().map(|turn| turn.1);
            match next_turn.into_iter().chain(run.events.peek().map(|Reverse((time, _))| *time)).min() {
                Some(next) if next < NEVER => run.now = next,
                _ => break,
            }
        }
        run.finish()
    }

    fn new(problem: &'a Problem, style: &'a Style) -> Self {
        let mut run = Self {
            problem,
            style,
            now: problem.now,
            fleet: Fleet::new(problem),
            occupancy: Occupancy::new(problem.limits.clone()),
            skews: problem.skews(),
            lines: Vec::new(),
            turns: BTreeSet::new(),
            events: BinaryHeap::new(),
            holds: BTreeMap::new(),
            left: problem.groups.iter().map(|group| group.count).collect(),
            to_rent: style.to_rent.clone(),
            left_on_own: problem.sets.iter().map(|set| set.most_on_own).collect(),
            assignments: Vec::new(),
        };
        for (site, host) in problem.hosts.iter().enumerate() {
            run.at(host.ready, Event::Opens(site));
            for task in &host.running {
                task.set.into_iter().for_each(|set| run.occupancy.count(&problem.sets[set].claims, host.place, 1));
                run.at(task.end, Event::Ends(site, task.set));
            }
        }
        style.suggestions.iter().enumerate().for_each(|(at, (_, ready, _))| run.at(*ready, Event::Suggested(at)));
        let mut lines: BTreeMap<_, Vec<usize>> = BTreeMap::new();
        for (index, group) in problem.groups.iter().enumerate().filter(|(_, group)| group.count > 0) {
            let swept = Some((group.set, group.earliest.max(problem.now))).filter(|_| style.is_swept[group.set]);
            if swept.is_some() || !group.yields {
                lines.entry((problem.sets[group.set].shape, swept, group.yields)).or_default().push(index);
            }
        }
        let yardsticks: Vec<_> = problem.shapes.iter().map(|shape| yardstick(problem, shape, style.pace)).collect();
        for ((shape, swept, _), mut groups) in lines {
            let ((speed, boot), rents) = (yardsticks[shape], problem.rentable(&problem.shapes[shape]).next().is_some());
            groups.sort_by_cached_key(|group| Reverse((run.last_start(*group, speed), *group)));
            let last_deadline = groups.iter().map(|group| problem.groups[*group].deadline).fold(run.now, Millis::max);
            swept.into_iter().for_each(|(_, earliest)| run.at(earliest, Event::Look));
            run.lines.push(Line { groups, is_swept: swept.is_some(), rents, speed, boot, last_deadline });
            run.turns.extend(run.turn_of(run.lines.len() - 1));
        }
        run
    }

    fn at(&mut self, time: Millis, event: Event) {
        self.events.push(Reverse((time, event)));
    }

    fn last_start(&self, group: usize, speed: f64) -> Millis {
        self.problem.latest_start(group, speed) - self.style.leads[self.problem.set_of(group).job]
    }

    fn turn_of(&self, line: usize) -> Option<Turn> {
        let group = *self.lines[line].groups.last()?;
        Some((self.problem.groups[group].yields, self.last_start(group, self.lines[line].speed), line))
    }

    fn take_events(&mut self) {
        while let Some(&Reverse((_, event))) = self.events.peek().filter(|Reverse((time, _))| *time <= self.now) {
            self.events.pop();
            match event {
                Event::Ends(site, set) => {
                    let claims = set.map_or(&[][..], |set| &self.problem.sets[set].claims);
                    self.occupancy.count(claims, self.fleet.site(site).place, -1);
                    self.fleet.end_runs(site, self.now);
                    self.close_later(site);
                }
                Event::Opens(site) => {
                    self.fleet.open(site);
                    self.close_later(site);
                }
                Event::MayClose(site) => self.fleet.close_if_idle(site, self.now),
                Event::Suggested(at) => {
                    let (vm_type, _, until) = self.style.suggestions[at];
                    if self.fleet.earliest_ready(vm_type, self.now) == Some(self.now) {
                        let site = self.fleet.add(vm_type, self.now, until);
                        self.close_later(site);
                    }
                }
                Event::Look => {}
            }
        }
        self.count_domains();
    }

    fn close_later(&mut self, index: usize) {
        let site = self.fleet.site(index);
        if site.rent.is_some() && site.running.is_empty() {
            self.at(site.closes().max(self.now + 1), Event::MayClose(index));
        }
    }

    fn count_domains(&mut self) {
        for (limit, shapes) in &self.skews {
            let is_usable = |site: &usize| shapes.iter().any(|at| self.fleet.allows(&self.problem.shapes[*at], *site));
            self.occupancy.spread_over(*limit, self.fleet.vms().filter(is_usable).map(|vm| self.fleet.site(vm).place));
        }
    }

    /// Says whether any started.
    fn start_tasks(&mut self) -> bool {
        let (before, mut passed) = (self.assignments.len(), None);
        self.occupancy.clear_reservations();
        self.holds.clear();
        loop {
            let after = passed.map_or(std::ops::Bound::Unbounded, std::ops::Bound::Excluded);
            let Some(&turn) = self.turns.range((after, std::ops::Bound::Unbounded)).next() else { break };
            let (yields, last_start, line) = turn;
            let is_due = yields || last_start <= self.now || self.style.is_eager;
            if !is_due && self.fleet.vacant(false).chain(self.fleet.vacant(true)).next().is_none() {
                passed = Some((false, Millis::MAX, 0));
                continue;
            }
            let Some(&group) = self.lines[line].groups.last() else { break };
            match self.site_for(line, group, last_start, is_due) {
                Some(site) => self.start(group, site),
                None if !self.lines[line].is_swept && last_start <= self.now => self.left[group] = 0,
                None => {
                    self.wait(line, group, last_start);
                    passed = Some(turn);
                }
            }
            if self.left[group] == 0 {
                self.turns.remove(&turn);
                self.lines[line].groups.pop();
                self.turns.extend(self.turn_of(line));
            }
        }
        self.assignments.len() > before
    }

    fn site_for(&mut self, line: usize, group: usize, last_start: Millis, is_due: bool) -> Option<usize> {
        let (problem, &Line { is_swept, rents, speed, boot, .. }) = (self.problem, &self.lines[line]);
        let Group { set, deadline, earliest, .. } = problem.groups[group];
        if earliest > self.now || self.occupancy.tasks_left(&problem.sets[set].claims) == 0 {
            return None;
        }
        if !is_swept {
            return self.vacancy(group, false, deadline, |_, _| true);
        }
        // A task that is behind takes any place that is no worse than a new VM.
        let (booted, duration) = (problem.now + boot, problem.duration(group, speed));
        let in_time = deadline.max(self.now.max(booted) + duration);
        let is_near = last_start <= self.now + duration + BOOTS_AHEAD * boot;
        let is_welcome = |site: usize, finish: Millis| {
            let site = self.fleet.site(site);
            let is_paid = site.rent.is_some_and(|rent| rent.extra_cost(finish) == 0.0);
            is_due || is_near || is_paid || finish <= site.wanted_until
        };
        let on_vm = || {
            (is_due || self.to_rent[problem.sets[set].shape] > 0)
                .then(|| self.vacancy(group, true, in_time, is_welcome))?
        };
        let found = self.vacancy(group, false, in_time, |_, _| true).or_else(on_vm);
        if found.is_some() || !is_due {
            return found;
        }
        let is_overdue = self.now >= booted.max(last_start) || problem.groups[group].yields;
        if self.now < booted {
            self.at(booted, Event::Look);
        }
        rents.then(|| self.rent(line, group, in_time)).flatten().or_else(|| {
            let anywhere = |are_rented| self.vacancy(group, are_rented, NEVER, |_, _| true);
            let found = is_overdue.then(|| anywhere(false).or_else(|| anywhere(true)))?;
            found.or_else(|| rents.then(|| self.rent(line, group, NEVER))?)
        })
    }

    /// The first own node that suits, or the VM whose bill grows least.
    fn vacancy(
        &self,
        group: usize,
        are_rented: bool,
        by: Millis,
        is_welcome: impl Fn(usize, Millis) -> bool,
    ) -> Option<usize> {
        let (shape, claims) = (self.problem.shape_of(group), &self.problem.set_of(group).claims);
        (are_rented || self.left_on_own[self.problem.groups[group].set] > 0).then_some(())?;
        let mut offers = self.fleet.vacant(are_rented).filter_map(|index| {
            let site = self.fleet.site(index);
            (site.free.holds(&shape.demand) && self.fleet.allows(shape, index)).then_some(())?;
            let finish = self.now + self.problem.duration(group, site.speed);
            let suits = finish <= by.min(site.rent.map_or(NEVER, |rent| rent.expires))
                && self.holds.values().flatten().all(|(from, held)| *held != index || finish <= *from)
                && self.occupancy.admits(claims, site.place, finish)
                && is_welcome(index, finish);
            suits.then(|| (site.rent.map_or(0.0, |rent| rent.extra_cost(finish)), index))
        });
        let mut best = offers.next()?;
        while best.0 > 0.0
            && let Some(offer) = offers.next()
        {
            best = if offer.0 < best.0 { offer } else { best };
        }
        Some(best.1)
    }

    /// Adds a VM that is up now, of the type that does the urgent work for the least.
    fn rent(&mut self, line: usize, group: usize, by: Millis) -> Option<usize> {
        let (problem, now, mut best, mut later) = (self.problem, self.now, None, NEVER);
        for vm_type in problem.rentable(problem.shape_of(group)) {
            let offer = &problem.vm_types[vm_type];
            let finish = now + problem.duration(group, offer.speed);
            let suits = finish <= by.min(now - offer.boot + offer.lifetime)
                && self.occupancy.admits(&problem.set_of(group).claims, self.fleet.next_place(vm_type), finish);
            match self.fleet.earliest_ready(vm_type, now).filter(|_| suits) {
                Some(ready) if ready > now => later = later.min(ready),
                Some(_) => {
                    let until = finish.max(self.lines[line].last_deadline);
                    let work = self.cores_wanted(vm_type, group, finish) * offer.speed * (until - now) as f64;
                    let price = offer.billing.cost(now - offer.boot, until) / work;
                    best = best.filter(|(least, _)| *least <= price).or(Some((price, vm_type)));
                }
                None => {}
            }
        }
        let Some((_, vm_type)) = best else {
            self.events.extend((later < NEVER).then_some(Reverse((later, Event::Look))));
            return None;
        };
        let site = self.fleet.add(vm_type, now, Millis::MIN);
        self.count_domains();
        Some(site)
    }

    /// How much of a new VM would be used by the group and the other tasks that must start before `until`.
    fn cores_wanted(&self, vm_type: usize, first: usize, until: Millis) -> f64 {
        let (problem, capacity) = (self.problem, self.problem.vm_types[vm_type].capacity);
        let mut free = capacity;
        for line in self.turns.iter().take(LINES_PER_VM).map(|turn| &self.lines[turn.2]).filter(|line| line.is_swept) {
            let Some(&head) = line.groups.last() else { continue };
            let (shape, set): (&Shape, _) = (problem.shape_of(head), problem.set_of(head));
            let most = free.copies_of(&shape.demand).min(problem.most_on_a_host(set));
            let most = (most as i64).min(self.occupancy.tasks_left(&set.claims));
            let is_due = |group: &&usize| {
                self.style.is_eager || problem.groups[**group].yields || self.last_start(**group, line.speed) < until
            };
            let due = line.groups.iter().rev().take(most as usize).take_while(is_due);
            let tasks = due.map(|group| i64::from(self.left[*group])).sum::<i64>().min(most);
            if shape.vm_types.contains(vm_type) {
                free = free.combine(&shape.demand, |free, each| free - each.saturating_mul(tasks));
            }
        }
        (capacity - free).cores().max(problem.demand(first).cores())
    }

    /// Keeps less urgent tasks from taking the room that this one will need.
    fn wait(&mut self, line: usize, group: usize, last_start: Millis) {
        let (set, shape) = (self.problem.set_of(group), self.problem.shape_of(group));
        let earliest = self.problem.groups[group].earliest;
        // A task that can run nowhere would keep the room for ever.
        if shape.hosts.is_clear() && self.problem.rentable(shape).next().is_none() {
            return;
        }
        self.occupancy.reserve(&set.claims, last_start.max(earliest), self.left[group]);
        if earliest <= self.now && self.occupancy.tasks_left(&set.claims) > 0 && !self.holds.contains_key(&set.shape) {
            let is_too_full = |site: &usize| !self.fleet.site(*site).free.holds(&shape.demand);
            let nodes = self.fleet.vacant(false).filter(|site| shape.hosts.contains(*site)).filter(is_too_full);
            let soonest = nodes.filter_map(|site| Some((self.fleet.room_from(site, &shape.demand)?, site))).min();
            self.holds.insert(set.shape, soonest.filter(|(from, _)| *from <= last_start || !self.lines[line].rents));
        }
    }

    fn start(&mut self, group: usize, host: usize) {
        let (set, site) = (self.problem.groups[group].set, self.fleet.site(host));
        let finish = (self.now + self.problem.duration(group, site.speed)).min(NEVER);
        self.occupancy.count(&self.problem.sets[set].claims, site.place, 1);
        match site.rent {
            Some(_) => self.to_rent[self.problem.sets[set].shape] -= self.problem.groups[group].work,
            None => self.left_on_own[set] -= 1,
        }
        self.fleet.start(host, finish, *self.problem.demand(group));
        self.left[group] -= 1;
        self.assignments.push(Assignment { group, host, start: self.now, finish });
        self.at(finish, Event::Ends(host, Some(set)));
    }

    /// Leaves out the VMs that got no task, and launches each of the others just in time for its first.
    fn finish(mut self) -> Plan {
        let (hosts, mut vms) = (self.problem.hosts.len(), Vec::new());
        let mut numbers = vec![None; self.fleet.added().len()];
        for task in self.assignments.iter_mut().filter(|task| task.host >= hosts) {
            let vm_type = self.fleet.site(task.host).place.vm_type.unwrap_or(0);
            task.host = *numbers[task.host - hosts].get_or_insert_with(|| {
                vms.push(Rental { vm_type, launch: task.start - self.problem.vm_types[vm_type].boot });
                hosts + vms.len() - 1
            });
        }
        Plan { vms, assignments: self.assignments }
    }
}
