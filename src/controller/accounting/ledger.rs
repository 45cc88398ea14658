//! Monthly totals by namespace and VM type, and what the cluster has learned. Both live in one ConfigMap.
//!
//! The ledger notes how much of each live VM's bill it has taken in, and a VM's record is deleted only once that is
//! all of it. So each amount is counted exactly once, wherever the controller is killed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use k8s_openapi::api::core::v1::ConfigMap;
use serde::{Deserialize, Serialize};

use super::members::Members;
use crate::api::burst_vm::Charge;
use crate::month;
use crate::planner::Millis;
use crate::policy::{Experience, History};

pub const NAME: &str = "burstline-ledger";
pub const KEY: &str = "ledger.json";
const VERSION: u32 = 1;
/// A ConfigMap holds 1 MiB. Past this many totals, the oldest months are summed as [`EARLIER`].
const MOST_TOTALS: usize = 8_000;
/// Sorts before every month.
const EARLIER: &str = "0000-00";

type ByName<T> = BTreeMap<String, T>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Ledger {
    version: u32,
    /// By month (UTC), namespace and VM type.
    months: ByName<ByName<ByName<f64>>>,
    /// By VM's UID and namespace.
    counted: ByName<ByName<f64>>,
    /// By budget's name. The members outlive their budget, in case that is made again.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    budgets: ByName<Members>,
    experience: StoredExperience,
    history: Arc<History>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct StoredExperience {
    #[serde(flatten)]
    in_use: Experience,
    /// The release fa515d3's one model of errors for the whole cluster. It is kept for a rollback.
    #[serde(flatten)]
    earlier: ByName<serde_json::Value>,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Unreadable {
    #[error(
        "the ConfigMap {NAME} has format {0}, from a later release of Burstline, and this one reads up to {VERSION}; \
         it has been left as it is, so run that release again"
    )]
    Newer(u64),
    #[error("the ConfigMap {NAME} is damaged ({0}); restore it, or delete it to start the totals anew")]
    Damaged(String),
}

impl Ledger {
    pub fn read(config_map: &ConfigMap) -> Result<Self, Unreadable> {
        /// All that every format has in common.
        #[derive(Deserialize)]
        struct Header {
            #[serde(default)]
            version: u64,
        }
        let Some(text) = config_map.data.as_ref().and_then(|data| data.get(KEY)) else { return Ok(Self::default()) };
        let damaged = |error: serde_json::Error| Unreadable::Damaged(error.to_string());
        match serde_json::from_str(text).map_err(damaged)? {
            Header { version } if version > VERSION.into() => Err(Unreadable::Newer(version)),
            _ => serde_json::from_str(text).map_err(damaged),
        }
    }

    pub fn experience(&self) -> &Experience {
        &self.experience.in_use
    }

    pub(super) fn experience_mut(&mut self) -> &mut Experience {
        &mut self.experience.in_use
    }

    pub fn history(&self) -> Arc<History> {
        self.history.clone()
    }

    pub(super) fn history_mut(&mut self) -> &mut History {
        Arc::make_mut(&mut self.history)
    }

    /// Gives the month, the namespace, the VM type and the amount of each total.
    pub fn totals(&self) -> impl Iterator<Item = (&str, &str, &str, f64)> {
        self.months.iter().flat_map(|(month, namespaces)| {
            namespaces.iter().flat_map(move |(namespace, types)| {
                types
                    .iter()
                    .map(move |(vm_type, amount)| (month.as_str(), namespace.as_str(), vm_type.as_str(), *amount))
            })
        })
    }

    /// By namespace.
    pub fn spent_in(&self, month: &str) -> impl Iterator<Item = (&str, f64)> + use<'_> {
        let namespaces = self.months.get(month).into_iter().flatten();
        namespaces.map(|(namespace, types)| (namespace.as_str(), types.values().sum()))
    }

    pub fn members(&self, budget: &str) -> Option<&Members> {
        self.budgets.get(budget)
    }

    /// They are all of one month, and the members of other months go.
    pub(super) fn enter_members(&mut self, changed: Vec<(String, Members)>) {
        if let Some((_, latest)) = changed.first() {
            self.budgets.retain(|_, members| members.month() == latest.month());
        }
        self.budgets.extend(changed);
    }

    fn add(&mut self, month: &str, namespace: &str, vm_type: &str, amount: f64) {
        *self
            .months
            .entry(month.into())
            .or_default()
            .entry(namespace.into())
            .or_default()
            .entry(vm_type.into())
            .or_default() += amount;
    }

    /// What each namespace has been charged for the VM, beyond what has been counted.
    fn uncounted<'a>(&self, vm: &str, charges: &'a [Charge]) -> Vec<(&'a str, f64)> {
        let mut sums: BTreeMap<&str, f64> = BTreeMap::new();
        charges.iter().for_each(|charge| *sums.entry(&charge.namespace).or_default() += charge.cost);
        let counted =
            |namespace: &str| self.counted.get(vm).and_then(|counted| counted.get(namespace)).copied().unwrap_or(0.0);
        sums.into_iter()
            .map(|(namespace, sum)| (namespace, sum - counted(namespace)))
            .filter(|(_, more)| *more > 1e-12)
            .collect()
    }

    pub fn has_counted(&self, vm: &str, charges: &[Charge]) -> bool {
        self.uncounted(vm, charges).is_empty()
    }

    /// Says whether any of it was new.
    pub(super) fn count(&mut self, vm: &str, vm_type: &str, charges: &[Charge], now: Millis) -> bool {
        let uncounted = self.uncounted(vm, charges);
        for &(namespace, more) in &uncounted {
            self.add(&month::name(now), namespace, vm_type, more);
            *self.counted.entry(vm.into()).or_default().entry(namespace.into()).or_default() += more;
        }
        !uncounted.is_empty()
    }

    pub(super) fn forget_all_but(&mut self, vms: &BTreeSet<&str>) {
        self.counted.retain(|uid, _| vms.contains(uid.as_str()));
    }

    /// The ConfigMap's text, in this release's format.
    pub(super) fn store(&mut self) -> serde_json::Result<String> {
        self.version = VERSION;
        self.compact();
        serde_json::to_string(self)
    }

    fn compact(&mut self) {
        while self.totals().count() > MOST_TOTALS && self.months.len() > 2 {
            let Some(oldest) = self.months.keys().find(|month| *month != EARLIER).cloned() else { return };
            for (namespace, types) in self.months.remove(&oldest).unwrap_or_default() {
                types.iter().for_each(|(vm_type, amount)| self.add(EARLIER, &namespace, vm_type, *amount));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::planner::DAY;

    fn charges(cost: f64) -> [Charge; 1] {
        [Charge { namespace: "team".into(), job: "job".into(), uid: "uid".into(), share: 1.0, cost }]
    }

    #[test]
    fn each_amount_is_counted_once_in_the_month_that_it_is_charged() {
        let mut ledger = Ledger::default();
        assert!(ledger.count("vm", "small", &charges(1.0), 0));
        assert!(!ledger.count("vm", "small", &charges(1.0), 0));
        assert!(!ledger.has_counted("vm", &charges(3.0)));
        ledger.count("vm", "small", &charges(3.0), 40 * DAY);
        assert_eq!(
            ledger.totals().collect::<Vec<_>>(),
            [("1970-01", "team", "small", 1.0), ("1970-02", "team", "small", 2.0)]
        );
    }

    #[test]
    fn old_months_are_summed_before_the_config_map_fills_up() {
        let mut ledger = Ledger::default();
        for (month, namespace) in (0..120).flat_map(|month| (0..200).map(move |namespace| (month, namespace))) {
            ledger.add(
                &format!("{}-{:02}", 2030 + month / 12, month % 12 + 1),
                &format!("namespace-{namespace}"),
                "small",
                1.0,
            );
        }
        ledger.compact();
        assert_eq!(ledger.totals().map(|(.., amount)| amount).sum::<f64>(), 24_000.0);
        assert!(serde_json::to_string(&ledger).unwrap().len() < 500_000 && ledger.months.contains_key("2039-12"));
    }
}
