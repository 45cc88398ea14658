//! Starts the plan's tasks on whatever is free now.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use super::Action;
use super::assumptions::Assumptions;
use super::budgets::{Budgets, lead, leeway};
use super::forecast::Forecasts;
use super::hosts::{Host, JobId, Run, Vm};
use super::queue::{Entry, Queue};
use super::rooms::Rooms;
use super::snapshot::Snapshot;
use super::targets::Targets;
use super::tuning::*;
use crate::planner::{Claim, HostId, Millis, NEVER, Resources, run_time};

#[derive(Default)]
pub struct Dispatched {
    pub actions: Vec<Action>,
    /// The runs that this pass began on VMs.
    pub started: BTreeMap<HostId, Vec<Run>>,
    /// The jobs that fill time on a VM which the plan did not give them.
    pub fillers: Vec<(HostId, JobId)>,
    /// The hosts that have got a task, or have lost one that was planned for them.
    pub touched: BTreeSet<HostId>,
    /// Each of these VMs must be held until then, for the tasks that capped jobs have begun on it.
    pub needed_until: BTreeMap<HostId, Millis>,
    /// These jobs cannot pay for their next task on that VM.
    pub unaffordable: BTreeSet<(HostId, JobId)>,
}

struct Room<'a> {
    id: HostId,
    host: &'a Host,
    free: Resources,
    /// The host is held for a wider task from this time on.
    held_from: Millis,
}

pub struct Dispatcher<'a> {
    snapshot: &'a Snapshot,
    forecasts: &'a Forecasts,
    queue: &'a mut Queue,
    rooms: &'a mut Rooms,
    assumptions: &'a mut Assumptions,
    now: Millis,
    done: Dispatched,
    per_job: BTreeMap<JobId, u32>,
    per_band: BTreeMap<(JobId, usize), u32>,
    /// What is left of the caps once this pass's starts are paid for, if it has made any that cost something.
    budgets: Option<Budgets>,
}

impl<'a> Dispatcher<'a> {
    pub fn new(
        snapshot: &'a Snapshot,
        forecasts: &'a Forecasts,
        (queue, rooms, assumptions): (&'a mut Queue, &'a mut Rooms, &'a mut Assumptions),
        now: Millis,
    ) -> Self {
        let (done, per_job, per_band) = Default::default();
        Self { snapshot, forecasts, queue, rooms, assumptions, now, done, per_job, per_band, budgets: None }
    }

    /// A host that has not `changed` has been offered every task already, unless a limit was in the way.
    pub fn dispatch(mut self, changed: &BTreeSet<HostId>, budgets: &Budgets) -> Dispatched {
        let (snapshot, rooms) = (self.snapshot, &*self.rooms);
        let room = |id: &HostId| {
            snapshot.hosts.get(id).map(|host| Room { id: *id, host, free: host.free(), held_from: NEVER })
        };
        let has_news = rooms.has_limits() || !changed.is_disjoint(rooms.vacant(false));
        let is_wanted = (has_news && !self.queue.is_empty()) || self.assumptions.has_unplanned();
        let mut own: Vec<Room> = rooms.vacant(false).iter().take_while(|_| is_wanted).filter_map(room).collect();
        let is_blocked = |id: &&HostId| !changed.contains(id) && self.queue.pending_on(**id).next().is_some();
        let blocked = rooms.vacant(true).iter().take_while(|_| rooms.has_limits()).filter(is_blocked);
        let vms = changed.intersection(rooms.vacant(true)).chain(blocked);
        let mut rented: Vec<Room> =
            vms.take_while(|_| !snapshot.draining && !self.queue.is_empty()).filter_map(room).collect();
        loop {
            let before = self.done.actions.len();
            self.fill_own(&mut own);
            rented.iter_mut().for_each(|room| self.follow_plan(room, budgets));
            for room in &mut rented {
                if let Some(vm) = room.host.vm.as_ref().filter(|_| self.queue.pending_on(room.id).next().is_none()) {
                    self.fill_paid_time(room, vm, budgets);
                }
            }
            if self.done.actions.len() == before || !self.rooms.has_skews() {
                own.iter().for_each(|room| self.assumptions.note_idle(room.id, room.host, &room.free));
                return self.done;
            }
        }
    }

    /// The group whose task would start for the entry, if any may.
    fn next_group(&self, index: usize) -> Option<usize> {
        let entry =
            Some(self.queue.entry(index)).filter(|entry| entry.left > 0 && !self.assumptions.is_frozen(entry.job))?;
        let job = self.snapshot.jobs.get(&entry.job).filter(|job| !job.is_paused)?;
        let band = job.groups.get(entry.group)?.band();
        let may_start = job.start_limit.is_none_or(|limit| *self.per_job.get(&entry.job).unwrap_or(&0) < limit);
        job.waiting.next_in(band, *self.per_band.get(&(entry.job, band)).unwrap_or(&0)).filter(|_| may_start)
    }

    fn finish_on(&self, index: usize, room: &Room) -> Millis {
        self.now + self.snapshot.experience.startup() + run_time(self.queue.entry(index).work, room.host.speed)
    }

    fn has_room(&self, index: usize, room: &Room) -> bool {
        let entry = self.queue.entry(index);
        room.free.holds(&self.queue.shapes()[entry.shape].demand) && {
            let job = &self.snapshot.jobs[&entry.job];
            let set = job.set_of(entry.group);
            // Only a plan may send a task to a type that its job falls back on.
            let is_open = |vm: &Vm| {
                let is_fallback = |at: usize| set.placement.fallback_types.contains(&at);
                let pays = || vm.payers.iter().any(|(payer, _)| *payer == entry.job);
                job.may_use_vms() && (!vm.vm_type.is_some_and(is_fallback) || entry.host == Some(room.id) || pays())
            };
            set.fits_host(room.id, room.host) && room.host.vm.as_ref().is_none_or(is_open)
        }
    }

    /// A task that starts ahead of the plan leaves room under its limits for those that were to go first, unless they
    /// will inherit the room of a task that runs on their host.
    fn is_within_limits(&self, index: usize, room: &Room) -> bool {
        let (entry, occupancy) = (self.queue.entry(index), self.rooms.occupancy());
        let claims_of = |set: usize| &self.queue.sets()[set].claims;
        let inherits = |other: &Entry| {
            let host = other.host.and_then(|host| self.snapshot.hosts.get(&host));
            host.is_some_and(|host| host.runs.iter().any(|run| run.job == other.job))
        };
        let is_stuck = |other: &Entry| {
            self.snapshot.jobs.get(&other.job).is_none_or(|job| {
                job.is_paused || job.start_limit == Some(0) || (other.host.is_none() && other.start <= self.now)
            })
        };
        let leaves_room = |claim: &Claim| {
            let until = entry.start.min(self.finish_on(index, room));
            let ahead = self.queue.pending_under(claim.limit).map(|other| self.queue.entry(other));
            let ahead =
                ahead.take_while(|other| other.start < until).filter(|other| !inherits(other) && !is_stuck(other));
            let claims = ahead.flat_map(|other| claims_of(other.set)).filter(|other| other.limit == claim.limit);
            let mut wanted = *claim;
            claims.into_iter().all(|other| {
                wanted.each = wanted.each.saturating_add(other.each);
                occupancy.tasks_left(&[wanted]) > 0
            })
        };
        occupancy.admits(claims_of(entry.set), room.host.place(room.id), NEVER)
            && (entry.start <= self.now || claims_of(entry.set).iter().all(leaves_room))
    }

    fn can_take(&self, index: usize, room: &Room) -> bool {
        self.has_room(index, room) && self.is_within_limits(index, room)
    }

    /// A host other than the planned one must not make the task later than the plan or its target. Under a limit, the
    /// time until the target belongs to the tasks that follow.
    fn is_as_good(&self, index: usize, room: &Room) -> bool {
        let entry = self.queue.entry(index);
        let target = if self.is_chained(index) { Millis::MIN } else { entry.target };
        entry.host == Some(room.id)
            || self.finish_on(index, room) <= target.max(entry.finish + (self.now - entry.start).max(0))
    }

    fn is_chained(&self, index: usize) -> bool {
        !self.queue.sets()[self.queue.entry(index).set].claims.is_empty()
    }

    /// An own core that is free now comes first, unless a VM makes the deadline materially more likely.
    fn is_good_enough(&self, index: usize, room: &Room) -> bool {
        self.is_as_good(index, room) || {
            let entry = self.queue.entry(index);
            let (job, forecast) = (&self.snapshot.jobs[&entry.job], self.forecasts.of(entry.job));
            let targets = Targets::new(self.snapshot, job, &self.queue.sets()[entry.set].market, forecast, self.now);
            !forecast.is_exact()
                && !self.is_chained(index)
                && targets.is_good_enough(job.groups[entry.group].runtime, 0, room.host.speed)
        }
    }

    fn start(&mut self, index: usize, group: usize, room: &mut Room) {
        let entry = self.queue.entry(index);
        let (job, demand) = (entry.job, self.queue.shapes()[entry.shape].demand);
        room.free -= demand;
        self.rooms.count(self.queue, entry.set, room.host.place(room.id));
        self.done.touched.extend(entry.host.into_iter().chain([room.id]));
        self.queue.take(index);
        self.assumptions.note_start(job);
        *self.per_job.entry(job).or_default() += 1;
        *self.per_band.entry((job, self.snapshot.jobs[&job].groups[group].band())).or_default() += 1;
        if room.host.vm.is_some() {
            self.done.started.entry(room.id).or_default().push(Run::new(job, group, self.now, demand));
        }
        self.done.actions.push(Action::Start { job, group, host: room.id });
    }

    /// Own cores take tasks in the plan's order, whichever core the plan had in mind.
    fn fill_own(&mut self, rooms: &mut Vec<Room>) {
        // The next entry of each set that is under way, and how many of the set's have found no room.
        let (mut followers, mut from) = (BinaryHeap::<Reverse<(usize, usize)>>::new(), 0);
        while !rooms.is_empty() {
            let follower = followers.peek().map(|next| next.0);
            let next =
                follower.into_iter().chain(self.queue.head_from(from).map(|head| (head, 0))).min_by_key(|next| next.0);
            let Some((index, mut refused)) = next else { return };
            if follower == next {
                followers.pop();
            }
            from = index + 1;
            while let Some(group) = self.next_group(index) {
                let Some(at) = self.own_room_for(index, rooms) else { break };
                self.start(index, group, &mut rooms[at]);
                if rooms[at].free.milli_cpus() < self.rooms.least_cpu() {
                    rooms.remove(at);
                }
            }
            let entry = self.queue.entry(index);
            if entry.left > 0 {
                let may_start = self.next_group(index).is_some();
                let planned = rooms.iter_mut().find(|room| Some(room.id) == entry.host);
                let is_held = planned.filter(|room| may_start && self.is_within_limits(index, room)).map(|room| {
                    room.held_from = room.held_from.min(entry.start);
                });
                let is_at_limit = self.rooms.occupancy().tasks_left(&self.queue.sets()[entry.set].claims) == 0;
                refused += match is_held {
                    _ if is_at_limit || !self.snapshot.jobs.contains_key(&entry.job) => TRIES,
                    None if may_start && rooms.iter().any(|room| self.can_take(index, room)) => 0,
                    _ => 1,
                };
            }
            followers
                .extend(self.queue.next_in_set(index).filter(|_| refused < TRIES).map(|next| Reverse((next, refused))));
        }
    }

    fn own_room_for(&self, index: usize, rooms: &[Room]) -> Option<usize> {
        let entry = self.queue.entry(index);
        let planned = rooms.iter().position(|room| Some(room.id) == entry.host);
        let suits = |&at: &usize| {
            let room = &rooms[at];
            self.can_take(index, room)
                && self.is_good_enough(index, room)
                && self.finish_on(index, room) <= room.held_from
        };
        // Like the scheduler, it evicts other pods only where there is no room without.
        let evicts =
            |at: usize| !(rooms[at].free - rooms[at].host.preemptible).holds(&self.queue.shapes()[entry.shape].demand);
        let mut suitable = planned.into_iter().chain(0..rooms.len()).filter(suits).peekable();
        let first = suitable.peek().copied();
        suitable.find(|at| !evicts(*at)).or(first)
    }

    /// A task that a limit holds back must not hold up those of other jobs.
    fn follow_plan(&mut self, room: &mut Room, budgets: &Budgets) {
        while room.free.milli_cpus() >= self.rooms.least_cpu() {
            let startable = |index: usize| Some((index, self.next_group(index)?));
            let next = self
                .queue
                .pending_on(room.id)
                .filter_map(startable)
                .filter(|(index, _)| !self.done.unaffordable.contains(&(room.id, self.queue.entry(*index).job)))
                .find(|(index, _)| self.is_within_limits(*index, room));
            match next.filter(|(index, _)| self.has_room(*index, room)) {
                Some((index, group)) if self.reserve(index, room, budgets) => self.start(index, group, room),
                Some((index, _)) => _ = self.done.unaffordable.insert((room.id, self.queue.entry(index).job)),
                None => return,
            }
        }
    }

    /// Sets money aside for the task to end on the VM, and says whether the job's caps allow that.
    fn reserve(&mut self, index: usize, room: &Room, budgets: &Budgets) -> bool {
        let (job, is_exact, finish) =
            (self.queue.entry(index).job, self.forecasts.is_exact(), self.finish_on(index, room));
        let Some(vm) = room.host.vm.as_ref().filter(|_| budgets.left(job).is_finite()) else { return true };
        let needed = finish + leeway(&vm.billing, finish - self.now, is_exact) + lead(&vm.billing, is_exact);
        let pays = vm.payers.iter().any(|(payer, _)| *payer == job);
        let held = self.done.needed_until.get(&room.id).copied().unwrap_or(self.now);
        let held = if pays { held.max(vm.held_until) } else { held };
        let more = vm.billing.cost(vm.launched, needed) - vm.billing.cost(vm.launched, held);
        if more <= 0.0 {
            return true;
        }
        let (budgets, alone) = (self.budgets.get_or_insert_with(|| budgets.clone()), vec![(job, 1.0)]);
        let is_affordable = budgets.first_short(&alone, more).is_none();
        if is_affordable {
            budgets.commit(&alone, more);
            self.done.needed_until.insert(room.id, needed);
        }
        is_affordable
    }

    /// Gives a VM with nothing planned the longest tasks that end within the time that it will be billed for anyway.
    fn fill_paid_time(&mut self, room: &mut Room, vm: &Vm, budgets: &Budgets) {
        if self.queue.is_empty() || room.free.milli_cpus() < self.rooms.least_cpu() {
            return;
        }
        let (forecasts, lead) = (self.forecasts, lead(&vm.billing, self.forecasts.is_exact()));
        let runs = room.host.runs.iter().chain(self.done.started.get(&room.id).into_iter().flatten());
        let ends = runs.map(|run| forecasts.early_end(self.snapshot, room.host, run, self.now) + lead);
        let billed_until = vm.billing.paid_until(vm.launched, ends.fold(self.now, Millis::max));
        let free_until = billed_until.min(vm.expires).min(budgets.affordable_until(vm)) - lead;
        let shapes = self.queue.shapes().len();
        let most_work = (free_until - self.now - self.snapshot.experience.startup()) as f64 * room.host.speed;
        for (spare_rent, shape) in
            [true, false].into_iter().flat_map(|kind| (0..shapes).map(move |shape| (kind, shape)))
        {
            // Only the plan knows which tasks have time to be redone.
            let is_safe = !vm.interruptible || self.queue.has_allowed(shape, room.id);
            while is_safe && room.free.holds(&self.queue.shapes()[shape].demand) {
                let suits = |index: usize| {
                    let (entry, group) = (self.queue.entry(index), self.next_group(index)?);
                    let job = &self.snapshot.jobs[&entry.job];
                    let overrun =
                        || forecasts.of(entry.job).overrun(job.groups[group].runtime, most_work as Millis) as f64;
                    let cores = self.queue.shapes()[shape].demand.cores();
                    let worth =
                        entry.work as f64 * cores * if spare_rent { WORTH_OF_FILLER.0 } else { WORTH_OF_FILLER.1 };
                    let is_likely = || {
                        forecasts.of(entry.job).passed_with(job.groups[group].runtime, FILLER_RISK) as f64 <= most_work
                    };
                    let is_cheap = || (overrun() - FREE_OVERRUN as f64) * room.host.capacity.cores() <= worth;
                    let fits = || job.is_unproven() || (is_likely() && is_cheap());
                    (self.can_take(index, room) && self.is_as_good(index, room) && fits()).then_some((index, group))
                };
                let longest_within = |share: f64| {
                    self.queue
                        .longest_within(shape, spare_rent, (most_work * share) as Millis)
                        .take(TRIES)
                        .find_map(suits)
                };
                let Some((index, group)) = FILLER_LENGTHS.into_iter().find_map(longest_within) else { break };
                self.done.fillers.push((room.id, self.queue.entry(index).job));
                self.start(index, group, room);
            }
        }
    }
}
