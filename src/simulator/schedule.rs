//! What ran where and when, whether planned or replayed.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Scenario;
use super::months::BudgetUse;
use crate::planner::Millis;
use crate::policy::{Risk, Runtime};

#[derive(Clone, Debug, Default)]
pub struct Schedule {
    pub tasks: Vec<TaskRow>,
    pub vms: Vec<VmRow>,
    /// What each job was charged, under its first bag.
    pub costs: Vec<f64>,
    /// What was expected of each bag's tasks before any had run.
    pub runtimes: Vec<Option<Runtime>>,
    /// In the order of the cluster's budgets.
    pub budgets: Vec<BudgetUse>,
    /// The bags that a RentBudget held back in a replay, with what they were first told.
    pub held_back: BTreeMap<usize, Risk>,
    /// Starts that would have broken a limit.
    pub refused: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct TaskRow {
    pub bag: usize,
    pub index: u32,
    /// Own nodes come first, then the VMs.
    pub host: usize,
    pub start: Millis,
    pub finish: Millis,
    /// Cut short.
    pub lost: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct VmRow {
    pub vm_type: usize,
    pub launch: Millis,
    pub release: Millis,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    pub tasks: u64,
    pub jobs: usize,
    pub jobs_on_time: usize,
    pub cost: f64,
    pub vms: usize,
    pub makespan_seconds: f64,
    pub utilization: f64,
    pub own_utilization: f64,
    #[serde(skip)]
    pub by_job: Vec<JobResult>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct JobResult {
    pub tasks: u32,
    pub unfinished: u32,
    pub deadline: Millis,
    pub finish: Millis,
    pub cost: f64,
    /// Of its first bag.
    pub runtime: Option<Runtime>,
    /// In the controller's quotes: its finish, if it has one, and its cost under its caps.
    pub under_caps: Option<(Option<Millis>, f64)>,
}

impl JobResult {
    pub fn is_on_time(&self) -> bool {
        self.unfinished == 0 && self.finish <= self.deadline
    }
}

impl VmRow {
    pub fn billed(&self, scenario: &Scenario, until: Millis) -> Millis {
        let billing = scenario.cluster.offers[self.vm_type].terms.billing;
        billing.billed(scenario.clock + self.launch, scenario.clock + until.min(self.release))
    }

    pub fn cost_by(&self, scenario: &Scenario, until: Millis) -> f64 {
        scenario.cluster.offers[self.vm_type].terms.billing.price_of(self.billed(scenario, until))
    }
}

impl Schedule {
    pub fn vm(&self, scenario: &Scenario, host: usize) -> Option<&VmRow> {
        self.vms.get(host.checked_sub(scenario.node_names.len())?)
    }

    /// Unique, whatever the nodes are called.
    pub fn host_names(&self, scenario: &Scenario) -> Vec<String> {
        let mut prefix = "vm-".to_owned();
        while scenario.node_names.iter().any(|name| name.starts_with(&prefix)) {
            prefix.insert_str(0, "rented-");
        }
        scenario.node_names.iter().cloned().chain((1..=self.vms.len()).map(|vm| format!("{prefix}{vm}"))).collect()
    }

    pub fn cores(&self, scenario: &Scenario, host: usize) -> f64 {
        match self.vm(scenario, host) {
            Some(vm) => scenario.cluster.offers[vm.vm_type].terms.capacity.cores(),
            None => scenario.cluster.hosts[&(host as u64)].capacity.cores(),
        }
    }

    pub fn summary(&self, scenario: &Scenario) -> Summary {
        let mut by_job = vec![JobResult::default(); scenario.job_names.len()];
        for ((bag, cost), runtime) in scenario.bags.iter().zip(&self.costs).zip(&self.runtimes) {
            let job = &mut by_job[bag.job];
            job.tasks += bag.task_count();
            job.runtime = job.runtime.or(*runtime);
            (job.unfinished, job.deadline, job.cost) = (job.tasks, bag.deadline, job.cost + cost);
        }
        let own = scenario.node_names.len();
        let (mut busy, mut ends) = (vec![0.0; own + self.vms.len()], vec![0; own + self.vms.len()]);
        for row in &self.tasks {
            let bag = &scenario.bags[row.bag];
            busy[row.host] += bag.demand.cores() * (row.finish - row.start) as f64;
            ends[row.host] = row.finish.max(ends[row.host]);
            if !row.lost {
                by_job[bag.job].unfinished -= 1;
                by_job[bag.job].finish = row.finish.max(by_job[bag.job].finish);
            }
        }
        let held = |host: usize| {
            self.cores(scenario, host)
                * self.vm(scenario, host).map_or(ends[host], |vm| vm.billed(scenario, vm.release)) as f64
        };
        let ratio = |part: f64, whole: f64| if whole > 0.0 { part / whole } else { 0.0 };
        Summary {
            tasks: by_job.iter().map(|job| u64::from(job.tasks)).sum(),
            jobs: by_job.len(),
            jobs_on_time: by_job.iter().filter(|job| job.is_on_time()).count(),
            cost: self.vms.iter().fold(0.0, |sum, vm| sum + vm.cost_by(scenario, vm.release)),
            vms: self.vms.len(),
            makespan_seconds: by_job.iter().map(|job| job.finish).max().unwrap_or(0) as f64 / 1000.0,
            utilization: ratio(busy.iter().sum(), (0..busy.len()).map(held).sum()),
            own_utilization: ratio((0..own).map(|host| ratio(busy[host], held(host))).sum(), own as f64),
            by_job,
        }
    }
}
