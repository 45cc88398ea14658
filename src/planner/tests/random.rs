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
    let host = |(id, cpus): (HostId, &i64)| Host {
        place: Place { id, vm_type: None },
        capacity: Resources::cpus(*cpus),
        speed: 1.0,
        ready: 0,
        running: Vec::new(),
        rent: None,
        returns_to: None,
    };
    Problem {
        now: 0,
        jobs: vec![Job { deadline: NEVER, cap: f64::INFINITY, slowdown: 0.0 }],
        sets: vec![TaskSet { job: 0, shape: 0, claims: Vec::new(), most_on_own: u32::MAX }],
        limits: [].into(),
        next_host: own.len() as HostId,
        groups: tasks
            .iter()
            .map(|&(count, work, deadline)| Group {
                count,
                work,
                straggle: 0,
                earliest: 0,
                deadline,
                set: 0,
                yields: false,
                hurries: false,
            })
            .collect(),
        shapes: vec![Shape {
            demand: Resources::cpus(1),
            hosts: (0..own.len()).collect(),
            vm_types: (0..vm_types.len()).collect(),
        }],
        hosts: (0..).zip(own).map(host).collect(),
        vm_types,
        startup: 0,
        rent_per_hour_left: f64::INFINITY,
        doubt: 0.0,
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
    let running = |rng: &mut Rng| Running { end: now + rng.i64(1..HOUR), demand: resources(rng, 1), set: None };
    let host = |id: HostId, rng: &mut Rng| Host {
        place: Place { id, vm_type: None },
        returns_to: None,
        capacity: resources(rng, 3),
        speed: speed(rng),
        ready: now + rng.i64(-1..2) * MINUTE,
        running: (0..rng.u8(..4)).map(|_| running(rng)).collect(),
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
    let hosts: Vec<Host> = (0..rng.u64(..5)).map(|id| host(id, rng)).collect();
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
        set: rng.usize(..shapes.len()),
        straggle: 0,
        earliest: now,
        yields: rng.u8(..8) == 0,
        hurries: rng.u8(..8) == 0,
    };
    let groups = (0..rng.u8(1..8)).map(|_| group(rng)).collect();
    let rent_per_hour_left = if rng.u8(..3) == 0 { rng.f64() * 12.0 } else { f64::INFINITY };
    Problem {
        now,
        jobs: vec![Job { deadline: NEVER, cap: f64::INFINITY, slowdown: 0.0 }; shapes.len()],
        sets: (0..shapes.len())
            .map(|shape| TaskSet { job: shape, shape, claims: Vec::new(), most_on_own: u32::MAX })
            .collect(),
        limits: [].into(),
        next_host: hosts.len() as HostId,
        groups,
        shapes,
        hosts,
        vm_types,
        startup: rng.i64(0..3) * SECOND,
        rent_per_hour_left,
        doubt: rng.f64() * 0.3,
    }
}

/// A live cluster with limits of every scope, earliest starts and margins for chains.
pub fn limited(rng: &mut Rng) -> Problem {
    let mut problem = live(rng);
    let (hosts, types) = (problem.hosts.len() as HostId, problem.vm_types.len());
    let limit = |rng: &mut Rng| {
        let zone = Scope::Zone {
            hosts: (0..hosts).map(|host| (host, rng.u64(..2))).collect(),
            types: (1..types).map(|vm_type| (vm_type, rng.u64(..3))).collect(),
        };
        let scope = [Scope::Cluster, Scope::Cluster, Scope::Host, zone][rng.usize(..4)].clone();
        let least_domains = (scope != Scope::Cluster && rng.bool()).then(|| rng.usize(1..4));
        let others =
            (0..hosts.min(2)).filter(|_| scope != Scope::Cluster).map(|at| (at, rng.i64(..2).max(0))).collect();
        Limit { most: rng.i64(1..6), least_domains, others, ..Limit::one_in(scope, "a limit".into()) }
    };
    problem.limits = (0..3).map(|_| limit(rng)).collect();
    for set in &mut problem.sets {
        set.most_on_own = rng.choice([3, u32::MAX, u32::MAX]).unwrap();
        for limit in 0..3 {
            set.claims.extend((rng.u8(..3) == 0).then(|| Claim { limit, each: rng.i64(1..3) }));
        }
    }
    for host in &mut problem.hosts {
        host.running.iter_mut().for_each(|run| run.set = rng.choice(0..problem.sets.len()));
        host.returns_to = host.rent.and_then(|_| rng.choice(0..types));
    }
    problem.jobs.iter_mut().for_each(|job| job.slowdown = f64::from(rng.u8(..3)) / 10.0);
    problem.groups.iter_mut().for_each(|group| group.earliest += rng.i64(-4 * HOUR..HOUR));
    problem
}
