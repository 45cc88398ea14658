//! The paper's Algorithm 1 as printed, in O(T²): the tests' oracle, and the benchmark's yardstick.
//! It shares no code with the planner. Times are milliseconds.

#[derive(Clone, Copy)]
pub struct Task {
    pub work: i64,
    pub deadline: i64,
}

#[derive(Clone, Copy)]
pub struct Machine {
    pub cores: usize,
    pub speed: f64,
    pub price: f64,
}

/// Task, machine, start and finish. VMs are numbered after the own machines.
pub type Assignment = (usize, usize, i64, i64);

fn duration(task: &Task, speed: f64) -> i64 {
    ((task.work as f64 / speed + 0.5) as i64).max(1)
}

/// The assignments and the rent. None where the paper has no answer, because no type passes C1.
pub fn algorithm_1(tasks: &[Task], own: &[Machine], types: &[Machine]) -> Option<(Vec<Assignment>, f64)> {
    let capacity = |machine: &Machine| machine.cores as f64 * machine.speed;
    let mut unassigned: Vec<(usize, Task)> = tasks.iter().copied().enumerate().collect();
    let mut unused: Vec<usize> = (0..own.len()).collect();
    let (mut assignments, mut rent, mut vms) = (Vec::new(), 0.0, 0);
    while !unassigned.is_empty() {
        let largest =
            (0..unused.len()).min_by(|&a, &b| capacity(&own[unused[b]]).total_cmp(&capacity(&own[unused[a]])));
        let (number, machine) = match largest.map(|at| unused.remove(at)) {
            Some(number) => (number, own[number]),
            None => {
                let c1 = |vm: &&Machine| unassigned.iter().all(|(_, task)| duration(task, vm.speed) <= task.deadline);
                let c2_c3 = |a: &&Machine, b: &&Machine| {
                    (capacity(b) / b.price).total_cmp(&(capacity(a) / a.price)).then(a.price.total_cmp(&b.price))
                };
                vms += 1;
                (own.len() + vms - 1, *types.iter().filter(c1).min_by(c2_c3)?)
            }
        };
        let mut cores = vec![0; machine.cores];
        loop {
            // Slack, then the longer task, then the earlier one; and where they are.
            let mut closest = ((i64::MAX, 0, 0), 0, 0);
            for (core, free) in cores.iter().enumerate() {
                for (at, (index, task)) in unassigned.iter().enumerate() {
                    let slack = task.deadline - (free + duration(task, machine.speed));
                    if (0..=closest.0.0).contains(&slack) && (slack, -task.work, *index) < closest.0 {
                        closest = ((slack, -task.work, *index), at, core);
                    }
                }
            }
            let ((slack, ..), at, core) = closest;
            if slack == i64::MAX {
                break;
            }
            let (index, task) = unassigned.swap_remove(at);
            assignments.push((index, number, cores[core], cores[core] + duration(&task, machine.speed)));
            cores[core] += duration(&task, machine.speed);
        }
        rent += (*cores.iter().max()? as f64 / 3_600_000.0).ceil() * machine.price;
    }
    Some((assignments, rent))
}
