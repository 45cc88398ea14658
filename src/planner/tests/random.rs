//! Problems, written out or drawn from a seed.

use fastrand::Rng;

use crate::planner::*;

pub fn type_of(cpus: i64, billing: Billing) -> VmType {
    VmType { capacity: Resources::cpus(cpus), speed: 1.0, billing, boot: 0, available: 1_000_000, lifetime: NEVER }
}

pub fn hourly(cpus: i64, price_per_hour: f64) -> VmType {
    type_of(cpus, Billing { price_per_hour, increment: HOUR, minimum: HOUR, on_the_clock: false, release: 0 })
}

/// Own nodes by their CPUs, and one-CPU tasks by count, work and deadline.
pub fn problem(own: &[i64], vm_types: Vec<VmType>, tasks: &[(u32, Millis, Millis)]) -> Problem {
    let host =
        |cpus: &i64| Host { capacity: Resources::cpus(*cpus), speed: 1.0, ready: 0, running: Vec::new(), rent: None };
    Problem {
        now: 0,
        groups: tasks
            .iter()
            .map(|&(count, work, deadline)| Group { count, work, deadline, shape: 0, yields: false, hurries: false })
            .collect(),
        shapes: vec![Shape {
            demand: Resources::cpus(1),
            hosts: (0..own.len()).collect(),
            vm_types: (0..vm_types.len()).collect(),
        }],
        hosts: own.iter().map(host).collect(),
        vm_types,
        startup: 0,
        rent_per_hour_left: f64::INFINITY,
        noise: 0.0,
    }
}

/// One-core tasks, hourly billing and no boot time. The first type can finish any task on time.
pub fn papers_model(rng: &mut Rng, tasks: usize) -> Problem {
    let task = |_| {
        let work = rng.i64(MINUTE..3 * HOUR);
        (1, work, work + rng.i64(0..2 * work))
    };
    let tasks: Vec<_> = (0..tasks).map(task).collect();
    let mut types = vec![hourly(2, 1.0)];
    types.extend(rng.bool().then(|| VmType { speed: 0.7 + rng.f64(), ..hourly(rng.i64(1..4), 0.5 + rng.f64()) }));
    let own: Vec<i64> = (0..rng.usize(0..3)).map(|_| rng.i64(1..3)).collect();
    let mut problem = problem(&own, types, &tasks);
    problem.hosts.iter_mut().for_each(|host| host.speed = 0.6 + rng.f64());
    problem
}

fn resources(rng: &mut Rng, scale: i64) -> Resources {
    Resources([rng.i64(1..=4) * scale * 500, rng.i64(0..=4) * scale, 0, rng.i64(0..=3) / 3 * scale, 0, 0, 0, 0])
}

/// Everything that the controller can ask: sizes, rules, running work, rented VMs, caps and any billing.
pub fn live(rng: &mut Rng) -> Problem {
    let now = rng.i64(0..DAY);
    let billing = |rng: &mut Rng| {
        let increment = [SECOND, MINUTE, HOUR][rng.usize(..3)];
        Billing {
            price_per_hour: f64::from(rng.u8(0..20)) / 4.0,
            increment,
            minimum: rng.i64(0..3) * 45 * SECOND,
            on_the_clock: rng.u8(..4) == 0,
            release: 0,
        }
    };
    let speed = |rng: &mut Rng| [0.5, 1.0, 1.0, 2.7][rng.usize(..4)];
    let lifetime = |rng: &mut Rng| if rng.u8(..4) == 0 { rng.i64(MINUTE..3 * HOUR) } else { NEVER };
    let host = |rng: &mut Rng| Host {
        capacity: resources(rng, 3),
        speed: speed(rng),
        ready: now + rng.i64(-1..2) * MINUTE,
        running: (0..rng.u8(..4)).map(|_| (now + rng.i64(1..HOUR), resources(rng, 1))).collect(),
        rent: (rng.u8(..3) == 0).then(|| Rent {
            billing: billing(rng),
            launched: now - rng.i64(0..HOUR),
            held_until: now,
            expires: now + lifetime(rng),
        }),
    };
    let vm_type = |rng: &mut Rng| VmType {
        capacity: resources(rng, 4),
        speed: speed(rng),
        billing: billing(rng),
        boot: rng.i64(0..5 * MINUTE),
        available: [0, 1, 3, 1000][rng.usize(..4)],
        lifetime: lifetime(rng),
    };
    let hosts: Vec<Host> = (0..rng.u8(..5)).map(|_| host(rng)).collect();
    let vm_types: Vec<VmType> = (0..rng.u8(..4)).map(|_| vm_type(rng)).collect();
    let most = |rng: &mut Rng, count: usize| (0..count).filter(|_| rng.u8(..5) > 0).collect();
    let shapes: Vec<Shape> = (0..rng.u8(1..4))
        .map(|_| Shape {
            demand: resources(rng, 1),
            hosts: most(rng, hosts.len()),
            vm_types: most(rng, vm_types.len()),
        })
        .collect();
    let group = |rng: &mut Rng| Group {
        count: rng.u32(1..8),
        work: rng.i64(1..HOUR),
        deadline: now + rng.i64(-MINUTE..5 * HOUR),
        shape: rng.usize(..shapes.len()),
        yields: rng.u8(..8) == 0,
        hurries: rng.u8(..8) == 0,
    };
    let groups = (0..rng.u8(1..8)).map(|_| group(rng)).collect();
    let rent_per_hour_left = if rng.u8(..3) == 0 { rng.f64() * 12.0 } else { f64::INFINITY };
    Problem {
        now,
        groups,
        shapes,
        hosts,
        vm_types,
        startup: rng.i64(0..3) * SECOND,
        rent_per_hour_left,
        noise: rng.f64() * 0.3,
    }
}
