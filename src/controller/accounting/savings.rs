//! What the jobs that have ended used, by month and namespace. It is a part of the ledger.
//!
//! A job's record says when its usage was closed. The ledger has every job that was closed by some time, and lists those
//! that it has of the later ones. So each is counted once, wherever the controller is killed.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use crate::api::money;
use crate::api::record::Usage;
use crate::month;
use crate::planner::{MINUTE, Millis};

/// Namespaces are summed under this name, which none can have.
pub const OTHERS: &str = "(others)";
/// This sorts before every month.
pub const EARLIER: &str = "0000-00";
/// This is more than two leaders' clocks differ by.
const LISTED_FOR: Millis = 10 * MINUTE;
/// With these two, it takes at most about 200 kB of the ledger's ConfigMap.
const MOST_LISTED: usize = 500;
const MOST_TOTALS: usize = 800;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Used {
    pub jobs: u32,
    pub own_core_hours: f64,
    pub rented_core_hours: f64,
    pub kept: u32,
    pub missed: u32,
    /// By the model.
    pub rent_at_once: f64,
}

impl From<&Usage> for Used {
    fn from(usage: &Usage) -> Self {
        Self {
            jobs: 1,
            own_core_hours: usage.own_core_seconds / 3600.0,
            rented_core_hours: usage.rented_core_seconds / 3600.0,
            kept: (usage.kept_deadline == Some(true)).into(),
            missed: (usage.kept_deadline == Some(false)).into(),
            rent_at_once: usage.rent_at_once.unwrap_or(0.0),
        }
    }
}

impl AddAssign for Used {
    fn add_assign(&mut self, other: Self) {
        *self = Self {
            jobs: self.jobs.saturating_add(other.jobs),
            own_core_hours: money(self.own_core_hours + other.own_core_hours),
            rented_core_hours: money(self.rented_core_hours + other.rented_core_hours),
            kept: self.kept.saturating_add(other.kept),
            missed: self.missed.saturating_add(other.missed),
            rent_at_once: money(self.rent_at_once + other.rent_at_once),
        };
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Savings {
    /// By month (UTC) and namespace.
    months: BTreeMap<String, BTreeMap<String, Used>>,
    complete_until: Millis,
    /// When each of the later jobs was closed, by its UID.
    listed: BTreeMap<String, Millis>,
}

impl Savings {
    pub fn is_empty(&self) -> bool {
        self.months.is_empty()
    }

    /// Gives the month and the namespace of each total.
    pub fn totals(&self) -> impl Iterator<Item = (&str, &str, Used)> {
        let months = self.months.iter();
        months.flat_map(|(month, all)| {
            all.iter().map(move |(namespace, used)| (month.as_str(), namespace.as_str(), *used))
        })
    }

    pub(super) fn jobs(&self) -> u64 {
        self.totals().map(|(.., used)| u64::from(used.jobs)).sum()
    }

    fn add(&mut self, month: &str, namespace: &str, used: Used) {
        *self.months.entry(month.into()).or_default().entry(namespace.into()).or_default() += used;
    }

    /// Takes the UID, the namespace and the usage of every job that there is. Says whether any was new.
    pub(super) fn count<'a>(&mut self, jobs: impl Iterator<Item = (&'a str, &'a str, &'a Usage)>, now: Millis) -> bool {
        let mut has_changed = false;
        for (uid, namespace, usage) in jobs {
            let Some(closed) = usage.closed.map(|time| time.as_millisecond()) else { continue };
            if closed > self.complete_until && self.listed.get(uid).is_none_or(|listed| *listed < closed) {
                // A new leader closes a job again if its record was not stored.
                if self.listed.insert(uid.into(), closed).is_none() {
                    self.add(&month::name(closed), namespace, usage.into());
                }
                has_changed = true;
            }
        }
        if has_changed {
            self.shorten_list(now);
            self.sum_what_is_too_much();
        }
        has_changed
    }

    fn shorten_list(&mut self, now: Millis) {
        let mut times = Vec::from_iter(self.listed.values().copied());
        times.sort_unstable();
        let crowded = times.iter().rev().nth(MOST_LISTED).map_or(0, |time| (*time).min(now - 1));
        self.complete_until = self.complete_until.max(now - LISTED_FOR).max(crowded);
        self.listed.retain(|_, closed| *closed > self.complete_until);
    }

    /// The oldest months are summed first, and then the namespaces that have used least.
    fn sum_what_is_too_much(&mut self) {
        let excess =
            |savings: &Self| savings.months.values().map(BTreeMap::len).sum::<usize>().saturating_sub(MOST_TOTALS);
        let mut months = Vec::from_iter(self.months.keys().filter(|month| *month != EARLIER).cloned());
        months.pop();
        for month in months {
            if excess(self) > 0 {
                let totals = self.months.remove(&month).unwrap_or_default();
                totals.into_iter().for_each(|(namespace, used)| self.add(EARLIER, &namespace, used));
            }
        }
        while excess(self) > 0 {
            let hours = |used: &Used| used.own_core_hours + used.rented_core_hours;
            let named = self.totals().filter(|(_, namespace, _)| *namespace != OTHERS);
            let Some((month, namespace, used)) = named.min_by(|a, b| hours(&a.2).total_cmp(&hours(&b.2))) else {
                return;
            };
            let (month, namespace) = (month.to_owned(), namespace.to_owned());
            self.months.get_mut(&month).map(|totals| totals.remove(&namespace));
            self.add(&month, OTHERS, used);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::timestamp;
    use crate::planner::DAY;

    fn closed_at(time: Millis) -> Usage {
        Usage {
            own_core_seconds: 3600.0,
            rent_at_once: Some(1.0 / 3.0),
            closed: Some(timestamp(time)),
            ..Usage::default()
        }
    }

    #[test]
    fn a_job_counts_once_even_if_it_is_closed_again_or_stays_for_long() {
        let mut savings = Savings::default();
        let (first, again, other) = (closed_at(DAY), closed_at(2 * DAY), closed_at(40 * DAY));
        assert!(savings.count([("a", "team", &first)].into_iter(), DAY));
        savings.count([("a", "team", &again)].into_iter(), 2 * DAY);
        let both = [("a", "team", &again), ("b", "team", &other)];
        assert!(savings.count(both.into_iter(), 40 * DAY) && !savings.count(both.into_iter(), 41 * DAY));
        let totals = Vec::from_iter(savings.totals().map(|(month, _, used)| (month, used.jobs)));
        assert_eq!((totals, savings.listed.len()), (vec![("1970-01", 1), ("1970-02", 1)], 1));
    }

    #[test]
    fn many_jobs_and_namespaces_keep_their_sum_in_bounded_room() {
        let mut savings = Savings::default();
        for (month, batch) in (1..4).flat_map(|month| (0..4).map(move |batch| (month, batch))) {
            let now = month * 31 * DAY + batch;
            let (usage, names) =
                (closed_at(now), Vec::from_iter((0..220).map(|job| format!("{:063}", now * 1000 + job))));
            savings.count(names.iter().map(|name| (&name[27..], name.as_str(), &usage)), now);
        }
        assert_eq!(savings.jobs(), 12 * 220);
        assert!(serde_json::to_string(&savings).unwrap().len() < 200_000);
    }
}
