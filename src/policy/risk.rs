//! Why a job would be late, and the words for it.

use super::budget_name::BudgetName;
use super::forecast::Forecast;
use super::hope::is_possible_unlimited;
use super::job::{Hope, Job, Placement};
use super::snapshot::{RentBudget, Snapshot};
use super::tuning::TRIAL_TASKS;
use crate::planner::{Limit, Millis, Scope};

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Risk {
    /// No node or VM type can run its tasks.
    NothingFits,
    Hopeless {
        earliest_finish: Millis,
    },
    /// Its expected run time is too long, but may be wrong.
    Unproven {
        earliest_finish: Millis,
        is_by_declared_time: bool,
    },
    /// It is hopeless or unproven, since own nodes are too few and no VM type can run its tasks.
    NoType {
        earliest_finish: Millis,
        is_hopeless: bool,
    },
    /// With the `maxCost` that would meet the deadline, if any still would.
    Budget {
        needed: Option<f64>,
    },
    /// With the `perMonth` that would meet the deadline, if any still would.
    RentBudget {
        name: BudgetName,
        needed: Option<f64>,
        is_valid: bool,
        /// Its `maxCost` or another RentBudget is too low as well.
        is_one_of_several: bool,
    },
    /// Own nodes are too few, and nothing more may be rented.
    Capacity,
    /// Too few of its tasks may run at once.
    Limited {
        by_quota: bool,
    },
    /// Its own limit makes it hopeless or unproven.
    OwnLimit {
        earliest_finish: Millis,
        is_hopeless: bool,
    },
    /// A task runs, or would run, past the deadline wherever it goes.
    Behind,
    /// The jobs that it comes after will leave it too little time.
    StartsTooLate,
}

impl Risk {
    pub fn of_hope(snapshot: &Snapshot, job: &Job, hope: Hope, forecast: &Forecast, now: Millis) -> Option<Self> {
        let (earliest_finish, is_hopeless) = (hope.earliest_finish()?, matches!(hope, Hope::Hopeless(_)));
        Some(if is_possible_unlimited(forecast, snapshot, job, now) {
            Self::OwnLimit { earliest_finish, is_hopeless }
        } else if !snapshot
            .offers
            .iter()
            .enumerate()
            .any(|(at, offer)| job.sets.iter().any(|set| set.fits_type(at, offer)))
        {
            Self::NoType { earliest_finish, is_hopeless }
        } else if is_hopeless {
            Self::Hopeless { earliest_finish }
        } else {
            Self::Unproven { earliest_finish, is_by_declared_time: forecast.lacks_evidence() }
        })
    }

    /// With its times counted from `zero`.
    pub fn counted_from(mut self, zero: Millis) -> Self {
        if let Self::Hopeless { earliest_finish }
        | Self::Unproven { earliest_finish, .. }
        | Self::NoType { earliest_finish, .. }
        | Self::OwnLimit { earliest_finish, .. } = &mut self
        {
            *earliest_finish -= zero;
        }
        self
    }

    /// Names the budget that lacks most, of those that are `too_low` and the `perMonth` that each needs.
    pub fn of_budgets<'a>(
        too_low: impl Iterator<Item = (&'a RentBudget, f64)>,
        would_be_on_time: bool,
        lacks_max_cost: bool,
    ) -> Option<Self> {
        let too_low: Vec<_> = too_low.collect();
        let lack = |(budget, needed): &(&RentBudget, f64)| budget.per_month.map_or(f64::INFINITY, |cap| needed - cap);
        let (budget, needed) = too_low.iter().max_by(|a, b| lack(a).total_cmp(&lack(b)))?;
        Some(Self::RentBudget {
            name: budget.name,
            needed: would_be_on_time.then_some(*needed),
            is_valid: budget.per_month.is_some(),
            is_one_of_several: lacks_max_cost || too_low.len() > 1,
        })
    }

    /// For a cap that no raise would make enough any more: how its earlier explanations began.
    pub fn earlier_advice(&self) -> Option<String> {
        match self {
            Self::Budget { needed: None } => Some("Its maxCost ".into()),
            Self::RentBudget { name, needed: None, is_valid: true, .. } => {
                Some(format!("The RentBudget {name} has too little left"))
            }
            _ => None,
        }
    }

    /// Sentences that name the rules behind it, to follow its explanation.
    pub fn rules(&self, placement: &Placement) -> String {
        let limit = |limit: &Limit| match (limit.least_domains, &limit.scope) {
            (Some(_), _) => format!(" It keeps to {}, with a maxSkew of {}.", limit.name, limit.most),
            (None, Scope::Cluster) => {
                format!(" There is room for {} under {}.", limit.most / limit.each.max(1), limit.name)
            }
            (None, _) => format!(" Its tasks are kept apart by {}.", limit.name),
        };
        let obstacles = placement.obstacles.iter().map(|cause| format!(" Places are ruled out by {cause}."));
        let mut limits: Vec<&Limit> = placement.limits.iter().collect();
        limits.sort_by_key(|limit| limit.most / limit.each.max(1));
        match self {
            Self::NothingFits | Self::Hopeless { .. } | Self::NoType { .. } => obstacles.collect(),
            Self::Limited { .. } | Self::OwnLimit { .. } | Self::Capacity => {
                limits.into_iter().map(limit).chain(obstacles).collect()
            }
            _ => String::new(),
        }
    }

    /// As a condition's reason.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::NothingFits => "NothingFits",
            Self::Hopeless { .. } | Self::NoType { is_hopeless: true, .. } => "Hopeless",
            Self::Unproven { .. } | Self::NoType { is_hopeless: false, .. } => "Unproven",
            Self::Budget { .. } | Self::RentBudget { .. } => "OverBudget",
            Self::Capacity => "NotEnoughCapacity",
            Self::Limited { by_quota: true } => "QuotaExceeded",
            Self::Limited { by_quota: false } | Self::OwnLimit { .. } => "Limited",
            Self::Behind | Self::StartsTooLate => "Behind",
        }
    }

    pub fn explain(&self, time: &dyn Fn(Millis) -> String) -> String {
        match *self {
            Self::NothingFits => "No node or VM type can run its tasks; check their requests, selectors and tolerations, and the types' namespaceSelector.".into(),
            Self::Hopeless { earliest_finish } => {
                format!("No rent could meet the deadline, so it keeps to own nodes. The earliest that it could finish is {}.", time(earliest_finish))
            }
            Self::Unproven { earliest_finish, is_by_declared_time } => {
                let source = if is_by_declared_time { "Only its declared" } else { "Its expected" };
                format!(
                    "{source} run time rules the deadline out, and that may be too long. So the deadline is still pursued, with rent for up to {TRIAL_TASKS} tasks at a time. The earliest that it could finish is {}, if that run time is right.",
                    time(earliest_finish)
                )
            }
            Self::NoType { earliest_finish, .. } => format!(
                "Own nodes are too few, and no VM type can run its tasks, so nothing is rented. The earliest that it could finish is {}.",
                time(earliest_finish)
            ),
            Self::Budget { needed: Some(needed) } => {
                format!("Its maxCost is too low; {} would meet the deadline.", rounded_up(needed))
            }
            Self::Budget { needed: None } => "Its maxCost keeps it from renting what the deadline needs.".into(),
            Self::RentBudget { name, is_valid: false, .. } => {
                format!("The RentBudget {name} is invalid, and allows no rent until an administrator mends it.")
            }
            Self::RentBudget { name, needed, is_one_of_several, .. } => {
                let others = if is_one_of_several { " Its maxCost or another RentBudget is too low as well." } else { "" };
                match needed.map(rounded_up) {
                    Some(needed) => format!(
                        "The RentBudget {name} has too little left this month; a perMonth of {needed} would meet the deadline.{others}"
                    ),
                    None => format!("The RentBudget {name} keeps it from renting what the deadline needs.{others}"),
                }
            }
            Self::Capacity => "Own nodes are too few, and maxVms, the cluster's ceiling or the catalog allows no more VMs.".into(),
            Self::Limited { .. } => "Too few of its tasks may run at once.".into(),
            Self::OwnLimit { earliest_finish, is_hopeless } => {
                let rent = match is_hopeless {
                    true => "No rent could meet the deadline, so it keeps to own nodes.".to_owned(),
                    false => format!("In case they are shorter than expected, it may rent for up to {TRIAL_TASKS} tasks at a time."),
                };
                format!("Too few of its tasks may run at once. {rent} The earliest that it could finish is {}.", time(earliest_finish))
            }
            Self::Behind => "A task runs, or would run, past the deadline wherever it goes.".into(),
            Self::StartsTooLate => "The jobs that it comes after will leave it too little time.".into(),
        }
    }
}

/// To three significant digits.
pub fn rounded_up(amount: f64) -> f64 {
    let digits = (2.0 - amount.max(1e-9).log10().floor()).max(0.0);
    (amount * 10_f64.powf(digits) - 1e-6).ceil() / 10_f64.powf(digits)
}
