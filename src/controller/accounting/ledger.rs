//! The money: monthly totals by namespace and VM type, in a ConfigMap.
//!
//! The ledger notes how much of each live VM's bill it has taken in, and a VM's record is deleted only once that is
//! all of it. So each amount is counted exactly once, wherever the controller is killed.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::ConfigMap;
use serde::{Deserialize, Serialize};

use super::members::Members;
use super::savings::{EARLIER, OTHERS, Savings};
use crate::api::burst_vm::Charge;
use crate::api::compact::Compact;
use crate::controller::address::{Address, Unreadable};
use crate::month;
use crate::planner::Millis;

pub const NAME: &str = "burstline-ledger";
pub const KEY: &str = "ledger.json";
pub const ADDRESS: Address = Address { name: NAME, key: KEY, format: 1 };
/// A ConfigMap holds 1 MiB. The totals and the budgets' members get this much, and the savings and the live VMs the rest.
const MOST_BYTES: usize = 500_000;
/// Making room frees this much more than it must, so that it is seldom needed.
const SPARE_BYTES: usize = 100_000;
/// An amount takes at most this, with the punctuation of its entry.
const AMOUNT_BYTES: usize = 28;

type ByName<T> = BTreeMap<String, T>;

/// This says how much would be lost if a namespace's totals were summed with others'.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Worth {
    Deleted,
    Existing,
    /// A VM or a budget's selector names it.
    Needed,
}

fn bytes_of(namespace: &str, types: &ByName<f64>) -> usize {
    namespace.len() + 6 + types.keys().map(|name| name.len() + AMOUNT_BYTES).sum::<usize>()
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Ledger {
    version: u32,
    /// The totals are by month (UTC), namespace and VM type.
    months: ByName<ByName<ByName<f64>>>,
    /// What they include of each VM's bill is by its UID and the namespace.
    counted: ByName<ByName<f64>>,
    /// These are by budget's name. The members outlive their budget, in case that is made again.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    budgets: ByName<Members>,
    #[serde(skip_serializing_if = "Savings::is_empty")]
    savings: Savings,
    /// Earlier releases kept what they learned in these two. They stay until it has been stored in its own ConfigMap.
    #[serde(skip_serializing_if = "Option::is_none")]
    experience: Option<Compact>,
    #[serde(skip_serializing_if = "Option::is_none")]
    history: Option<Compact>,
}

impl Ledger {
    pub fn read(config_map: &ConfigMap) -> Result<Self, Unreadable> {
        ADDRESS.text_in(config_map).map_or(Ok(Self::default()), |text| ADDRESS.parse(text))
    }

    /// Gives their experience and their history.
    pub(super) fn learned_by_earlier_releases(&self) -> [Option<&Compact>; 2] {
        [self.experience.as_ref(), self.history.as_ref()]
    }

    pub(super) fn holds_learned(&self) -> bool {
        self.experience.is_some() || self.history.is_some()
    }

    pub(super) fn drop_learned(&mut self) {
        (self.experience, self.history) = (None, None);
    }

    /// Totals only grow, so a ledger that has less than an earlier one has lost some.
    pub(super) fn has_less_than(&self, earlier: &Self) -> bool {
        let sum = |ledger: &Self| ledger.totals().map(|(.., amount)| amount).sum::<f64>();
        sum(self) < sum(earlier) * (1.0 - 1e-12) || self.savings.jobs() < earlier.savings.jobs()
    }

    pub fn savings(&self) -> &Savings {
        &self.savings
    }

    pub(super) fn savings_mut(&mut self) -> &mut Savings {
        &mut self.savings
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

    /// Gives each namespace with its sum.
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

    /// Gives what each namespace has been charged for the VM, beyond what has been counted.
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

    /// Gives the ConfigMap's text, in this release's format.
    pub(super) fn store(&mut self) -> serde_json::Result<String> {
        self.version = ADDRESS.format;
        serde_json::to_string(self)
    }

    /// This is no less than the totals and the members take as text.
    fn bytes(&self) -> usize {
        let totals = self.months.values().flatten().map(|(namespace, types)| bytes_of(namespace, types));
        let members = self.budgets.values().flat_map(Members::names).map(|name| name.len() + AMOUNT_BYTES);
        totals.chain(members).sum()
    }

    pub(super) fn needs_room(&self) -> bool {
        self.bytes() > MOST_BYTES
    }

    /// Gives up detail, beginning with what is worth least. No sum changes: not the whole, a type's or a budget's.
    pub(super) fn make_room(&mut self, worth_of: impl Fn(&str) -> Worth) {
        let is_too_large = |ledger: &Self| ledger.bytes() > MOST_BYTES - SPARE_BYTES;
        self.sum_namespaces(|namespace| worth_of(namespace) == Worth::Deleted);
        while is_too_large(self) && self.sum_oldest_month() {}
        self.sum_namespaces(|namespace| worth_of(namespace) < Worth::Needed);
    }

    /// Sums those that may be as [`OTHERS`], the smallest first, until there is room.
    fn sum_namespaces(&mut self, may_go: impl Fn(&str) -> bool) {
        let mut excess = self.bytes().saturating_sub(MOST_BYTES - SPARE_BYTES);
        let mut candidates: Vec<(f64, String, String)> = Vec::new();
        for month in self.months.keys() {
            let spenders = self.spent_in(month).filter(|(namespace, _)| *namespace != OTHERS && may_go(namespace));
            candidates.extend(spenders.map(|(namespace, spent)| (spent, month.clone(), namespace.to_owned())));
        }
        candidates.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (spent, month, namespace) in candidates {
            if excess == 0 {
                return;
            }
            let types = self.months.get_mut(&month).and_then(|totals| totals.remove(&namespace)).unwrap_or_default();
            types.iter().for_each(|(vm_type, amount)| self.add(&month, OTHERS, vm_type, *amount));
            let budgets = self.budgets.values_mut().filter(|members| members.month() == month);
            let listed: usize = budgets.map(|members| usize::from(members.sum_as(OTHERS, &namespace, spent))).sum();
            excess = excess.saturating_sub(bytes_of(&namespace, &types) + listed * (namespace.len() + AMOUNT_BYTES));
        }
    }

    /// Says whether there was one to sum as [`EARLIER`]. The latest never is.
    fn sum_oldest_month(&mut self) -> bool {
        let mut months = self.months.keys().filter(|month| *month != EARLIER);
        let (Some(oldest), Some(_)) = (months.next().cloned(), months.next()) else { return false };
        for (namespace, types) in self.months.remove(&oldest).unwrap_or_default() {
            types.iter().for_each(|(vm_type, amount)| self.add(EARLIER, &namespace, vm_type, *amount));
        }
        true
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
        ledger.make_room(|_| Worth::Existing);
        assert_eq!(ledger.totals().map(|(.., amount)| amount).sum::<f64>(), 24_000.0);
        assert!(serde_json::to_string(&ledger).unwrap().len() < 500_000 && ledger.months.contains_key("2039-12"));
        assert!(ledger.totals().all(|(_, namespace, ..)| namespace != OTHERS));
    }

    #[test]
    fn deleted_namespaces_are_summed_first_and_others_only_if_that_is_not_enough() {
        for worth in [Worth::Deleted, Worth::Existing] {
            let mut ledger = Ledger::default();
            ledger.add("2030-01", "team", "small", 0.25);
            ledger.add("2030-02", "named", "small", 0.25);
            (0..15_000).for_each(|run| ledger.add("2030-02", &format!("{run:063}"), "small", 0.5));
            assert!(ledger.needs_room());
            ledger.make_room(|name| match name {
                "team" => Worth::Existing,
                "named" => Worth::Needed,
                _ => worth,
            });
            assert!(!ledger.needs_room() && ledger.store().unwrap().len() < MOST_BYTES);
            assert_eq!(ledger.spent_in("2030-02").map(|(_, spent)| spent).sum::<f64>(), 7500.25);
            assert!(ledger.spent_in("2030-02").any(|total| total == ("named", 0.25)));
            assert_eq!(ledger.spent_in("2030-01").eq([("team", 0.25)]), worth == Worth::Deleted);
        }
    }
}
