//! Which budgets select each namespace. Selectors are matched only when a namespace or a budget has changed.

use std::collections::{BTreeSet, HashMap};

use crate::api::rent_budget::BudgetTerms;
use crate::controller::cluster::Cluster;
use crate::policy::Applying;

#[derive(Default)]
pub struct Selection {
    by_namespace: HashMap<String, Applying>,
    /// Each budget selects this many namespaces.
    counts: Vec<u32>,
    /// These namespaces have changed. It is None if all must be matched again.
    changed: Option<BTreeSet<String>>,
}

impl Selection {
    /// Returns None if there is no such namespace.
    pub fn of(&self, namespace: &str) -> Option<&Applying> {
        self.by_namespace.get(namespace)
    }

    pub fn count(&self, budget: usize) -> u32 {
        self.counts.get(budget).copied().unwrap_or(0)
    }

    pub fn forget(&mut self, namespace: String) {
        if let Some(changed) = &mut self.changed {
            changed.insert(namespace);
        }
    }

    pub fn forget_all(&mut self) {
        *self = Self::default();
    }

    pub fn refresh(&mut self, budgets: &[&BudgetTerms], cluster: &Cluster) {
        let changed = self.changed.replace(BTreeSet::new());
        self.counts.resize(budgets.len(), 0);
        for namespace in changed.unwrap_or_else(|| cluster.namespaces().map(String::from).collect()) {
            let earlier = self.by_namespace.remove(&namespace).unwrap_or_default();
            earlier.iter().for_each(|budget| self.counts[*budget] -= 1);
            let Some(labels) = cluster.labels_of(&namespace) else { continue };
            let applying: Applying = (0..budgets.len()).filter(|budget| budgets[*budget].selects(labels)).collect();
            applying.iter().for_each(|budget| self.counts[*budget] += 1);
            self.by_namespace.insert(namespace, applying);
        }
    }
}
