use super::{Group, Millis, NEVER, Problem, Purpose, Resources};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plan {
    pub vms: Vec<Rental>,
    /// A task that no host can run has no assignment.
    pub assignments: Vec<Assignment>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rental {
    pub vm_type: usize,
    pub launch: Millis,
}

/// One task of a group. Hosts are numbered as in the problem, and the plan's new VMs follow them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Assignment {
    pub group: usize,
    pub host: usize,
    pub start: Millis,
    pub finish: Millis,
}

/// How long a VM is expected to wait for its slowest task, given what each lane or task would add alone. Stragglers
/// that overlap hold it only once, so this is less than their sum.
pub fn overhang(straggles: impl Iterator<Item = f64>) -> Millis {
    let (sum, longest) = straggles.fold((0.0, 0.0_f64), |(sum, longest), each| (sum + each, longest.max(each)));
    (sum.powf(0.7) * longest.powf(0.3)) as Millis
}

impl Plan {
    pub fn rental(&self, problem: &Problem, host: usize) -> Option<&Rental> {
        self.vms.get(host.checked_sub(problem.hosts.len())?)
    }

    pub fn capacity(&self, problem: &Problem, host: usize) -> Resources {
        match self.rental(problem, host) {
            Some(vm) => problem.vm_types[vm.vm_type].capacity,
            None => problem.hosts[host].capacity,
        }
    }

    /// When each host's last planned task finishes.
    pub fn ends(&self, problem: &Problem) -> Vec<Millis> {
        let mut ends = vec![problem.now; problem.hosts.len() + self.vms.len()];
        for task in &self.assignments {
            ends[task.host] = ends[task.host].max(task.finish);
        }
        ends
    }

    /// What the plan adds to each host's bill.
    pub fn host_costs(&self, problem: &Problem) -> Vec<f64> {
        let cost = |(host, end): (usize, Millis)| match self.rental(problem, host) {
            Some(vm) => problem.vm_types[vm.vm_type].billing.cost(vm.launch, end),
            None => problem.hosts[host].rent.map_or(0.0, |rent| rent.extra_cost(end)),
        };
        self.ends(problem).into_iter().enumerate().map(cost).collect()
    }

    pub fn cost(&self, problem: &Problem) -> f64 {
        self.host_costs(problem).iter().fold(0.0, |sum, cost| sum + cost)
    }

    /// With what stragglers are expected to add, and less the chance that a VM which is put off turns out needless.
    pub fn expected_cost(&self, problem: &Problem) -> f64 {
        // For each host: its tasks' straggles in all, and the least CPU of any.
        let mut hosts = vec![(0, i64::MAX); problem.hosts.len() + self.vms.len()];
        for task in
            self.assignments.iter().filter(|task| problem.hosts.get(task.host).is_none_or(|it| it.rent.is_some()))
        {
            let (sum, cpu) = &mut hosts[task.host];
            (*sum, *cpu) =
                (*sum + problem.groups[task.group].straggle, problem.demand(task.group).milli_cpus().min(*cpu));
        }
        let expected = |(host, ((sum, cpu), end)): (usize, ((Millis, i64), Millis))| {
            let (billing, cost, wait) = match self.rental(problem, host) {
                Some(vm) => {
                    let billing = problem.vm_types[vm.vm_type].billing;
                    (billing, billing.cost(vm.launch, end), vm.launch - problem.now)
                }
                None => problem.hosts[host].rent.map(|rent| (rent.billing, rent.extra_cost(end), 0))?,
            };
            let lanes = (self.capacity(problem, host).milli_cpus() / cpu).clamp(1, 1024) as usize;
            let held = if sum > 0 { overhang(std::iter::repeat_n(sum as f64 / lanes as f64, lanes)) } else { 0 };
            Some((cost + billing.price_of(held)) * (1.0 - problem.chance_of_needless(wait, end - problem.now - wait)))
        };
        hosts.into_iter().zip(self.ends(problem)).enumerate().filter_map(expected).fold(0.0, |sum, cost| sum + cost)
    }

    /// What jobs would spend past their caps.
    pub fn overspend(&self, problem: &Problem) -> f64 {
        if problem.jobs.iter().all(|job| job.cap.is_infinite()) {
            return 0.0;
        }
        let mut left: Vec<f64> = problem.jobs.iter().map(|job| job.cap.max(0.0)).collect();
        for (task, cost) in self.assignments.iter().zip(self.task_costs(problem)) {
            left[problem.set_of(task.group).job] -= cost;
        }
        left.into_iter().map(|left| (-left - 1e-9).max(0.0)).sum()
    }

    /// Each assignment's share of the cost, by its CPU time on its host.
    pub fn task_costs(&self, problem: &Problem) -> impl Iterator<Item = f64> {
        let (costs, busy) = (self.host_costs(problem), self.busy(problem));
        self.assignments.iter().map(move |task| costs[task.host] * task.core_time(problem) / busy[task.host].max(1e-9))
    }

    fn busy(&self, problem: &Problem) -> Vec<f64> {
        let mut busy = vec![0.0; problem.hosts.len() + self.vms.len()];
        for task in &self.assignments {
            busy[task.host] += task.core_time(problem);
        }
        busy
    }

    /// The paper's Σuₖ/P: the mean, over own nodes, of how busy each is until its last task ends.
    pub fn own_utilization(&self, problem: &Problem) -> f64 {
        let (busy, ends) = (self.busy(problem), self.ends(problem));
        let own = || (0..problem.hosts.len()).filter(|&host| problem.hosts[host].rent.is_none());
        let held = |host: usize| problem.hosts[host].capacity.cores() * (ends[host] - problem.now) as f64;
        let sum: f64 = own().filter(|&host| busy[host] > 0.0).map(|host| busy[host] / held(host)).sum();
        sum / own().count().max(1) as f64
    }

    /// Tasks that finish after their deadline, or never.
    pub fn missed(&self, problem: &Problem) -> u64 {
        self.missed_among(problem, |_| true)
    }

    /// Whether all the tasks that are planned to their deadlines meet them.
    pub fn is_punctual(&self, problem: &Problem) -> bool {
        self.missed_among(problem, |group| !group.yields) == 0
    }

    pub(super) fn missed_among(&self, problem: &Problem, counts: impl Fn(&Group) -> bool) -> u64 {
        let tasks: u64 = problem.groups.iter().filter(|group| counts(group)).map(|group| u64::from(group.count)).sum();
        let on_time =
            self.assignments.iter().filter(|task| task.is_on_time(problem) && counts(&problem.groups[task.group]));
        tasks - on_time.count() as u64
    }

    /// Moves each new VM and its tasks later, as far as their deadlines allow, and never to a higher bill.
    /// A quote moves a VM only where that is cheaper, which takes billing on the clock. The first `fixed` VMs stay.
    pub(super) fn postpone(&mut self, problem: &Problem, purpose: Purpose, fixed: usize) {
        let ends = self.ends(problem);
        let mut shifts = vec![NEVER; ends.len()];
        for task in &self.assignments {
            let group = &problem.groups[task.group];
            shifts[task.host] = shifts[task.host].min(if group.hurries { 0 } else { group.deadline - task.finish });
        }
        shifts[..problem.hosts.len() + fixed].fill(0);
        for (host, vm) in (problem.hosts.len()..).zip(&mut self.vms) {
            let billing = problem.vm_types[vm.vm_type].billing;
            let slack = shifts[host].max(0);
            let to_boundary = (slack - (vm.launch + slack).rem_euclid(billing.increment)).max(0);
            let choices = if purpose == Purpose::Rolling { [slack, to_boundary, 0] } else { [0, to_boundary, slack] };
            let billed = |shift: &Millis| billing.billed(vm.launch + shift, ends[host] + shift);
            shifts[host] = choices.into_iter().min_by_key(billed).unwrap_or(0);
            vm.launch += shifts[host];
        }
        for task in &mut self.assignments {
            task.start += shifts[task.host];
            task.finish += shifts[task.host];
        }
    }
}

impl Assignment {
    pub fn is_on_time(&self, problem: &Problem) -> bool {
        self.finish <= problem.groups[self.group].deadline
    }

    fn core_time(&self, problem: &Problem) -> f64 {
        problem.demand(self.group).cores() * (self.finish - self.start) as f64
    }
}
