//! The paper's integer model, solved by trying every assignment of tasks to cores.

use crate::planner::{Group, Millis, Problem, run_time};

struct Machine {
    speed: f64,
    price: f64,
    /// When each core is free.
    cores: Vec<Millis>,
}

pub fn least_rent(problem: &Problem) -> f64 {
    let mut tasks = problem.groups.clone();
    tasks.sort_by_key(|task| task.deadline);
    let own = problem.hosts.iter().map(|host| Machine {
        speed: host.speed,
        price: 0.0,
        cores: vec![0; host.capacity.cores() as usize],
    });
    let mut least = f64::INFINITY;
    search(problem, &tasks, &mut own.collect(), &mut least);
    least
}

/// Each core runs its tasks in deadline order, as the model has it.
fn search(problem: &Problem, tasks: &[Group], machines: &mut Vec<Machine>, least: &mut f64) {
    let hours = |machine: &Machine| (*machine.cores.iter().max().unwrap() as f64 / 3_600_000.0).ceil();
    let rent: f64 = machines.iter().map(|machine| hours(machine) * machine.price).sum();
    let Some((task, rest)) = tasks.split_first().filter(|_| rent < *least) else {
        return *least = least.min(rent);
    };
    let mut try_core = |machines: &mut Vec<Machine>, machine: usize, core: usize| {
        let duration = run_time(task.work, machines[machine].speed);
        if machines[machine].cores[core] + duration <= task.deadline {
            machines[machine].cores[core] += duration;
            search(problem, rest, machines, least);
            machines[machine].cores[core] -= duration;
        }
    };
    for machine in 0..machines.len() {
        (0..machines[machine].cores.len()).for_each(|core| try_core(machines, machine, core));
    }
    for offer in &problem.vm_types {
        machines.push(Machine {
            speed: offer.speed,
            price: offer.billing.price_per_hour,
            cores: vec![0; offer.capacity.cores() as usize],
        });
        try_core(machines, machines.len() - 1, 0);
        machines.pop();
    }
}
