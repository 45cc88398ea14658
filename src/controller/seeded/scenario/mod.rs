//! What a seed decides before its run begins, as plain values.

pub mod dice;
pub mod fleet;
pub mod ingredient;
pub mod jobs;
pub mod mishaps;

use super::time::{HOUR, Time};
use dice::Dice;
use fleet::{OwnNode, VmType};
use ingredient::Ingredient::{self, *};
use ingredient::Ingredients;
use jobs::{Job, TEAMS};
use mishaps::Mishap;

/// The start of February 2030.
pub const NEW_MONTH: Time = 1_896_134_400_000;

const CHANCES: &[(Ingredient, f64)] = &[
    (TwoTeams, 0.5),
    (Shares, 0.15),
    (PreemptibleTeam, 0.05),
    (NoOwnNodes, 0.05),
    (MixedSpeeds, 0.15),
    (TaintedNode, 0.08),
    (OffLimitsNode, 0.1),
    (OtherPods, 0.25),
    (DaemonSet, 0.15),
    (PodQuota, 0.06),
    (Proxy, 0.08),
    (SecondType, 0.4),
    (SpotType, 0.15),
    (ReservedType, 0.15),
    (HourlyBilling, 0.3),
    (ClockBilling, 0.1),
    (FewVms, 0.15),
    (MaxLifetime, 0.15),
    (LateListing, 0.2),
    (RentCeiling, 0.08),
    (Budget, 0.25),
    (Store, 0.3),
    (MonthTurns, 0.05),
    (InvalidJob, 0.05),
    (FirstJob, 1.0),
    (SecondJob, 0.8),
    (ThirdJob, 0.4),
    (FourthJob, 0.15),
];

#[derive(Debug)]
pub struct RentBudget {
    /// It covers every namespace if it names none.
    pub namespace: Option<&'static str>,
    pub per_month: f64,
}

impl RentBudget {
    pub fn covers(&self, job: &Job) -> bool {
        self.namespace.is_none_or(|namespace| namespace == job.namespace)
    }
}

pub struct Scenario {
    pub dawn: Time,
    pub features: Ingredients,
    pub nodes: Vec<OwnNode>,
    pub vm_types: Vec<VmType>,
    pub budget: Option<RentBudget>,
    pub rent_ceiling: Option<f64>,
    /// The most pods that the first team may have at once.
    pub pod_quota: Option<usize>,
    pub jobs: Vec<Job>,
    pub mishaps: Vec<Mishap>,
    pub dice: Dice,
}

impl Scenario {
    pub fn draw(seed: u64, left_out: Ingredients) -> Self {
        let dice = Dice::new(seed, left_out);
        let (features, busy) = (dice.draw(CHANCES), jobs::size(dice, 0).2);
        let early = if features.has(MonthTurns) { busy / 2 } else { 100 * HOUR + dice.of("dawn").within(0..HOUR) };
        let dawn = NEW_MONTH - early / 1000 * 1000;
        let drawn = [FirstJob, SecondJob, ThirdJob, FourthJob].into_iter().enumerate();
        let jobs = drawn.filter(|(_, job)| features.has(*job));
        let mut jobs = Vec::from_iter(jobs.map(|(at, _)| jobs::draw(dice, at, dawn, features.has(TwoTeams))));
        jobs::relate(&mut jobs);
        Self {
            dawn,
            features,
            nodes: fleet::own_nodes(dice, features),
            vm_types: fleet::vm_types(dice, features),
            budget: features.has(Budget).then(|| RentBudget {
                namespace: dice.of("covered").pick(&[None, Some(TEAMS[0])]),
                per_month: dice.of("budget").pick(&[0.02, 0.1, 0.5, 2.0, 50.0]),
            }),
            rent_ceiling: features.has(RentCeiling).then(|| dice.of("ceiling").pick(&[0.3, 0.6, 1.5])),
            pod_quota: features.has(PodQuota).then(|| dice.of("quota").pick(&[2, 6, 12])),
            jobs,
            mishaps: mishaps::draw(dice, busy, fleet::boot(dice), features.has(Store)),
            dice,
        }
    }

    pub fn has(&self, feature: Ingredient) -> bool {
        self.features.has(feature)
    }

    pub fn is_preemptible(&self, job: &Job) -> bool {
        let is_of_the_team = self.has(PreemptibleTeam) && job.namespace == TEAMS[0];
        job.features.has_any(&[Preemptible, Backlog]) || (is_of_the_team && !job.has(Workflow))
    }

    /// The features of the cluster and of its jobs, with the mishaps that are drawn with a job.
    pub fn all_features(&self) -> Ingredients {
        self.features.with(self.jobs.iter().flat_map(|job| job.features.iter()))
    }
}
