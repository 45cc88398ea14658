//! A model of plain Jobs under a node autoscaler: any task that may start and has no core gets a VM at once.

use std::collections::BTreeMap;

use super::Scenario;
use super::limits::Taken;
use super::lines::Lines;
use crate::planner::{MINUTE, Millis, NEVER, Place, Resources, VmType};
use crate::policy::{Action, Decision, Host, HostId, Job, JobId, Snapshot, TaskSet};

/// How the autoscaler is set up.
#[derive(Clone, Copy)]
pub struct Variant {
    /// This type is rented wherever it fits and its cap allows. With none, nothing is rented.
    favourite: Option<usize>,
    idle_timeout: Millis,
}

impl Variant {
    pub const OWN_NODES_ONLY: Self = Self { favourite: None, idle_timeout: 0 };

    /// Each VM type, released when empty or after ten idle minutes.
    pub fn all(scenario: &Scenario) -> impl Iterator<Item = Self> + use<> {
        let of_type = |at| [0, 10 * MINUTE].map(|idle_timeout| Self { favourite: Some(at), idle_timeout });
        (0..scenario.cluster.offers.len().max(1)).flat_map(of_type)
    }
}

pub struct Eager {
    variant: Variant,
    lines: Lines,
    idle_since: BTreeMap<HostId, Millis>,
}

/// A host with CPU to spare. A VM that this decision launches has none yet.
struct Room<'a> {
    place: Place,
    host: Option<&'a Host>,
    free: Resources,
}

/// One decision. A pod that waits for a VM to boot counts against its limits, as it does in a cluster.
struct Pass<'a> {
    snapshot: &'a Snapshot,
    /// Those that are open come first.
    rooms: Vec<Room<'a>>,
    taken: Taken,
    /// The same with the pods that wait for a VM.
    claimed: Taken,
    types: Vec<VmType>,
    rent_left: f64,
    next_host: HostId,
    actions: Vec<Action>,
    /// How many tasks it has started, by job and group.
    started: BTreeMap<(JobId, usize), u32>,
}

impl Eager {
    pub fn new(variant: Variant) -> Self {
        Self { variant, lines: Lines::default(), idle_since: BTreeMap::new() }
    }

    pub fn decide(&mut self, snapshot: &Snapshot, now: Millis) -> Decision {
        let Variant { favourite, idle_timeout } = self.variant;
        self.lines.follow(snapshot);
        let has_limits = self.lines.has_limits();
        let mut pass = Pass::new(snapshot, has_limits);
        loop {
            let before = pass.actions.len();
            self.lines.visit(snapshot, &mut pass, Pass::has_open_room, |pass, id, job| {
                job.waiting.groups().for_each(|(group, tasks)| pass.start(id, job, group, tasks));
            });
            // Under a skew, a start in one domain can allow one in another.
            if !has_limits || pass.actions.len() == before {
                break;
            }
        }
        if let Some(favourite) = favourite {
            self.lines.visit(snapshot, &mut pass, Pass::has_room_for_rent, |pass, id, job| {
                for (group, tasks) in job.waiting.groups() {
                    let (set, mut from, left) = (job.set_of(group), 0, tasks - pass.started(id, group));
                    _ = (0..left).try_for_each(|_| pass.claim_a_vm(id, job, set, favourite, &mut from, now));
                }
            });
        }
        let is_idle =
            |room: &&Room| room.host.is_some_and(|host| host.vm.is_some() && host.open && room.free == host.capacity);
        let idle = pass.rooms.iter().filter(is_idle).map(|room| room.place.id);
        self.idle_since = idle.map(|id| (id, self.idle_since.get(&id).copied().unwrap_or(now))).collect();
        let mut decision = Decision { actions: pass.actions, wake_at: NEVER, outlooks: None };
        for (host, since) in &self.idle_since {
            if since + idle_timeout <= now {
                decision.actions.push(Action::Release { host: *host });
            } else {
                decision.wake_at = decision.wake_at.min(since + idle_timeout);
            }
        }
        decision
    }
}

impl Room<'_> {
    fn is_open(&self) -> bool {
        self.host.is_some_and(|host| host.open)
    }

    fn fits(&self, set: &TaskSet, snapshot: &Snapshot) -> bool {
        let fits_type = || self.place.vm_type.is_some_and(|at| set.fits_type(at, &snapshot.offers[at]));
        self.free.holds(&set.demand) && self.host.map_or_else(fits_type, |host| set.fits_host(self.place.id, host))
    }
}

impl<'a> Pass<'a> {
    fn new(snapshot: &'a Snapshot, has_limits: bool) -> Self {
        let usable = snapshot.hosts.iter().filter(|(_, host)| host.is_usable());
        let rooms = usable.map(|(id, host)| Room { place: host.place(*id), host: Some(host), free: host.free() });
        let mut rooms: Vec<Room> = rooms.filter(|room| room.free.milli_cpus() > 0).collect();
        rooms.sort_by_key(|room| !room.is_open());
        let ((types, rent_left), next_host) = (snapshot.headroom(), snapshot.next_host);
        let [taken, claimed] =
            [(); 2].map(|()| if has_limits { Taken::in_snapshot(snapshot) } else { Taken::default() });
        Self {
            snapshot,
            rooms,
            taken,
            claimed,
            types,
            rent_left,
            next_host,
            actions: Vec::new(),
            started: BTreeMap::new(),
        }
    }

    fn started(&self, job: JobId, group: usize) -> u32 {
        self.started.get(&(job, group)).copied().unwrap_or(0)
    }

    fn has_open_room(&self, set: &TaskSet) -> bool {
        self.rooms.iter().take_while(|room| room.is_open()).any(|room| room.fits(set, self.snapshot))
    }

    fn can_launch(&self, set: &TaskSet, vm_type: usize) -> bool {
        let terms = &self.types[vm_type];
        let is_affordable = terms.available > 0 && terms.billing.price_per_hour <= self.rent_left;
        is_affordable && set.fits_type(vm_type, &self.snapshot.offers[vm_type])
    }

    fn has_room_for_rent(&self, set: &TaskSet) -> bool {
        (0..self.types.len()).any(|vm_type| self.can_launch(set, vm_type))
            || self.rooms.iter().rev().take_while(|room| !room.is_open()).any(|room| room.fits(set, self.snapshot))
    }

    /// Starts as many of the group's `waiting` tasks as can run now.
    fn start(&mut self, id: JobId, job: &Job, group: usize, waiting: u32) {
        let (set, mut tasks) = (job.set_of(group), waiting - self.started(id, group));
        for room in self.rooms.iter_mut().take_while(|room| room.is_open()) {
            while tasks > 0
                && room.fits(set, self.snapshot)
                && self.taken.in_the_way(self.snapshot, job, set, room.place).is_none()
            {
                (room.free, tasks) = (room.free - set.demand, tasks - 1);
                self.taken.count(set, room.place, 1);
                self.claimed.count(set, room.place, 1);
                self.actions.push(Action::Start { job: id, group, host: room.place.id });
            }
        }
        if tasks < waiting {
            self.started.insert((id, group), waiting - tasks);
        }
    }

    /// Finds one task room on a VM that is booting, from the room at `from` on, or launches one for it.
    fn claim_a_vm(
        &mut self,
        id: JobId,
        job: &Job,
        set: &TaskSet,
        favourite: usize,
        from: &mut usize,
        now: Millis,
    ) -> Option<()> {
        let admits = |place: Place| self.claimed.in_the_way(self.snapshot, job, set, place).is_none();
        let suits = |room: &Room| !room.is_open() && room.fits(set, self.snapshot) && admits(room.place);
        if !set.placement.limits.is_empty() {
            *from = 0;
        }
        *from += self.rooms[*from..].iter().take_while(|room| !suits(room)).count();
        if *from == self.rooms.len() {
            let place = |vm_type: usize| Place { id: self.next_host, vm_type: Some(vm_type) };
            let is_allowed = |&at: &usize| self.can_launch(set, at) && admits(place(at));
            let vm_type = (favourite..self.types.len()).chain(0..favourite).find(is_allowed)?;
            self.rooms.push(Room { place: place(vm_type), host: None, free: self.types[vm_type].capacity });
            self.actions.push(Action::Launch { host: self.next_host, vm_type, until: now, payers: vec![(id, 1.0)] });
            self.types[vm_type].available -= 1;
            self.rent_left -= self.types[vm_type].billing.price_per_hour;
            self.next_host += 1;
        }
        self.rooms[*from].free -= set.demand;
        self.claimed.count(set, self.rooms[*from].place, 1);
        Some(())
    }
}
