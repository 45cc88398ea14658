//! What the chart, the keeper and `burstline drain` tell a running controller, through one ConfigMap.

use k8s_openapi::api::core::v1::ConfigMap;
use kube::ResourceExt;

use super::change::Change;

pub const NAME: &str = "burstline-control";
/// The chart writes a digest of the budgets and types in its values under the first key. The keeper writes it under
/// the second once the cluster has them.
const CAPS_WANTED: &str = "capsWanted";
pub const CAPS_IN_FORCE: &str = "capsInForce";

#[derive(Default)]
pub struct Control {
    uid: String,
    is_draining: bool,
    are_caps_pending: bool,
    max_rent_per_hour: Option<f64>,
}

impl Control {
    pub fn observe(&mut self, change: &Change<ConfigMap>) {
        match change {
            Change::Applied(object) => *self = Self::read(object),
            gone if gone.removes(&self.uid) => *self = Self::default(),
            _ => {}
        }
    }

    pub fn read(object: &ConfigMap) -> Self {
        let text = |key: &str| object.data.as_ref()?.get(key).map(String::as_str).filter(|text| !text.is_empty());
        // A ceiling that cannot be read allows no rent.
        let ceiling = |text: &str| text.parse().ok().filter(|amount| *amount >= 0.0).unwrap_or(0.0);
        Self {
            uid: object.uid().unwrap_or_default(),
            is_draining: text("draining") == Some("true"),
            are_caps_pending: text(CAPS_WANTED).is_some_and(|wanted| text(CAPS_IN_FORCE) != Some(wanted)),
            max_rent_per_hour: text("maxRentPerHour").map(ceiling),
        }
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining
    }

    /// The cluster's budgets and types may allow more than the chart's values do, so no VM is rented.
    pub fn are_caps_pending(&self) -> bool {
        self.are_caps_pending
    }

    /// It gives the lower of the flag and the chart's value, which is newer while an upgrade has not replaced this pod.
    pub fn max_rent_per_hour(&self, flag: Option<f64>) -> Option<f64> {
        flag.into_iter().chain(self.max_rent_per_hour).reduce(f64::min)
    }

    /// It tells a job what stops all renting.
    pub fn complaint(&self) -> &'static str {
        if self.is_draining {
            " Renting is stopped by burstline drain."
        } else if self.are_caps_pending {
            " Renting is stopped until burstline-keeper has applied the budgets and types in the chart's values."
        } else {
            ""
        }
    }
}
