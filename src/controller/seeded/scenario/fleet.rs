//! Draws the own nodes and the catalog.

use super::dice::Dice;
use super::ingredient::Ingredient::*;
use super::ingredient::Ingredients;
use crate::controller::seeded::time::{HOUR, MINUTE, SECOND, Time};

pub const ZONES: [&str; 2] = ["east", "west"];
/// What a DaemonSet takes of each node, in thousandths of a CPU.
pub const DAEMON_CPU: i64 = 200;

#[derive(Clone, Debug)]
pub struct Machine {
    /// In thousandths of a CPU, and in MiB.
    pub cpu: i64,
    pub memory: i64,
    pub gpus: i64,
    pub speed: f64,
    pub zone: &'static str,
    pub is_tainted: bool,
}

#[derive(Debug)]
pub struct OwnNode {
    pub name: String,
    pub machine: Machine,
    /// What another workload's pod takes, in thousandths of a CPU.
    pub taken: i64,
    pub is_off_limits: bool,
}

#[derive(Debug)]
pub struct VmType {
    pub name: &'static str,
    pub machine: Machine,
    pub price: f64,
    pub increment: Time,
    pub minimum: Time,
    pub is_on_the_clock: bool,
    pub boot: Time,
    pub join_timeout: Time,
    pub max_vms: usize,
    pub lifetime: Option<Time>,
    pub is_spot: bool,
    pub is_reserved: bool,
}

impl VmType {
    /// What the cloud charges for a VM that lives for this time.
    pub fn bill(&self, from: Time, until: Time) -> f64 {
        let start = if self.is_on_the_clock { from - from % self.increment } else { from };
        let increments = ((until - start).max(1) + self.increment - 1) / self.increment;
        self.price_of((increments * self.increment).max(self.minimum))
    }

    pub fn price_of(&self, time: Time) -> f64 {
        self.price * time as f64 / HOUR as f64
    }

    pub fn smallest_charge(&self) -> f64 {
        self.price_of(self.minimum)
    }
}

/// The CPUs of each own node, before any feature takes some away. Deadlines are drawn against these.
pub fn cpus(dice: Dice) -> Vec<i64> {
    (0..dice.of("nodes").pick(&[1, 1, 2, 2, 3])).map(|at| dice.of("cpus").nth(at).pick(&[2, 4, 4, 8])).collect()
}

/// The longest that any type may take to boot.
pub fn boot(dice: Dice) -> Time {
    dice.of("boot").pick(&[10, 20, 40, 60, 120]) * SECOND
}

/// The jobs of a seed have tasks of about this length, so that they meet.
pub fn usual_runtime(dice: Dice) -> Time {
    dice.of("scale").pick(&[10, 20, 20, 60, 60, 150]) * SECOND
}

fn machine(dice: Dice, cpus: i64, features: Ingredients) -> Machine {
    Machine {
        cpu: cpus * 1000,
        memory: cpus * 4096,
        gpus: dice.of("gpus").pick(&[0, 1, 2]),
        speed: if features.has(MixedSpeeds) { dice.of("speed").pick(&[0.5, 1.0, 1.5, 2.0]) } else { 1.0 },
        zone: dice.of("zone").pick(&ZONES),
        is_tainted: false,
    }
}

pub fn own_nodes(dice: Dice, features: Ingredients) -> Vec<OwnNode> {
    let all = cpus(dice);
    let node = |(at, cpus): (usize, &i64)| {
        let (dice, is_last) = (dice.of("node").nth(at as u64), at + 1 == all.len());
        let taken = dice.of("taken").pick(&[0, 500, 1000, cpus * 1000 - 800]);
        OwnNode {
            name: format!("own-{at}"),
            machine: Machine { is_tainted: features.has(TaintedNode) && is_last, ..machine(dice, *cpus, features) },
            taken: if features.has(OtherPods) { taken } else { 0 },
            is_off_limits: features.has(OffLimitsNode) && at == 1,
        }
    };
    all.iter().enumerate().map(node).filter(|_| !features.has(NoOwnNodes)).collect()
}

pub fn vm_types(world: Dice, features: Ingredients) -> Vec<VmType> {
    let names = [("small", true), ("large", features.has(SecondType)), ("spot", features.has(SpotType))];
    let vm_type = |(name, _): (&'static str, bool)| {
        let dice = world.of(name);
        let cpus = dice.of("cpus").pick(if name == "large" { &[8, 16] } else { &[4, 4, 8] });
        let cents_per_cpu = dice.of("price").within(4..7) - if name == "spot" { 3 } else { 0 };
        let increment = if features.has(HourlyBilling) { HOUR } else { dice.of("step").pick(&[SECOND, MINUTE]) };
        let boot = boot(world) / dice.of("boot").pick(&[1, 1, 2]);
        let lifetime = 2 * boot + MINUTE + dice.of("lifetime").pick(&[2, 4, 8, 20]) * usual_runtime(world);
        VmType {
            name,
            machine: machine(dice, cpus, features),
            price: (cpus * cents_per_cpu) as f64 / 100.0,
            increment,
            minimum: increment.max(MINUTE),
            is_on_the_clock: features.has(ClockBilling) && increment > SECOND,
            boot,
            join_timeout: 2 * boot + MINUTE,
            max_vms: if features.has(FewVms) { dice.of("most").pick(&[1, 2, 3]) } else { 20 },
            lifetime: features.has(MaxLifetime).then_some(lifetime),
            is_spot: name == "spot",
            is_reserved: name == "large" && features.has(ReservedType),
        }
    };
    names.into_iter().filter(|(_, is_drawn)| *is_drawn).map(vm_type).collect()
}
