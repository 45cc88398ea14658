//! Whose rent a budget has counted this month, so that no namespace takes its spend away by leaving.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

/// A budget's members are only namespaces that have had a job or a bill.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Members {
    month: String,
    /// This is a digest of the selector that chose them.
    selector: u32,
    /// All their rent counts. One that is deleted stays, if it has spent something.
    #[serde(rename = "members")]
    current: BTreeSet<String>,
    /// These were relabelled, and had spent this much by then. One name stands for those that the ledger has summed.
    former: BTreeMap<String, f64>,
}

/// This says how the namespaces stand with one budget now.
pub trait Standing {
    /// Returns None if there is no such namespace.
    fn is_selected(&self, namespace: &str) -> Option<bool>;

    /// Returns this month's spend, or None if it has no job, no bill and no time held.
    fn spent(&self, namespace: &str) -> Option<f64>;
}

impl Members {
    pub fn month(&self) -> &str {
        &self.month
    }

    pub fn has(&self, namespace: &str) -> bool {
        self.current.contains(namespace)
    }

    pub fn former(&self) -> impl Iterator<Item = (&str, f64)> {
        self.former.iter().map(|(namespace, spent)| (namespace.as_str(), *spent))
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &String> {
        self.current.iter().chain(self.former.keys())
    }

    /// The ledger no longer tells what the namespace has `spent`, so the budget keeps its part of that under the name
    /// `others`. Says whether it had one.
    pub(super) fn sum_as(&mut self, others: &str, namespace: &str, spent: f64) -> bool {
        let counted = if self.current.remove(namespace) { Some(spent) } else { self.former.remove(namespace) };
        counted.map(|counted| *self.former.entry(others.into()).or_default() += counted).is_some()
    }

    /// Brings the members up to date, and borrows them if they were. `active` are the selected namespaces that have a
    /// job or a bill.
    pub fn updated(&self, month: &str, selector: u32, active: &[&str], standing: &impl Standing) -> Cow<'_, Self> {
        let mut members = Cow::Borrowed(self);
        let has_left = |namespace: &&String| standing.is_selected(namespace) == Some(false);
        if self.month != month {
            // A deleted namespace's last VM may bill into the new month.
            let current = self.current.iter().filter(|name| !has_left(name) && standing.spent(name).is_some());
            let current = current.cloned().collect();
            members = Cow::Owned(Self { month: month.into(), selector, current, former: BTreeMap::new() });
        } else {
            // There is nothing to remember of one that has spent nothing and has no job left.
            for namespace in self.current.iter().filter(|name| has_left(name) || standing.spent(name).is_none()) {
                members.to_mut().current.remove(namespace);
                // An administrator who edits the selector means to drop it, perhaps to undo a slip.
                let spent = standing.spent(namespace).filter(|spent| self.selector == selector && *spent > 0.0);
                members.to_mut().former.extend(spent.map(|spent| (namespace.clone(), spent)));
            }
        }
        if members.selector != selector {
            members.to_mut().selector = selector;
        }
        for namespace in active {
            if !members.has(namespace) {
                members.to_mut().current.insert((*namespace).into());
                members.to_mut().former.remove(*namespace);
            }
        }
        members
    }
}
