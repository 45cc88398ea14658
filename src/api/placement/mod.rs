//! Where a job's pods may run, and how many at once, by the rules of the scheduler and of admission.
//!
//! The controller and the quote both ask this, so they know the same limits.

mod architecture;
mod neighbours;
pub mod quotas;
mod site;
#[cfg(test)]
mod tests;
pub mod volumes;

use std::collections::BTreeMap;

pub use site::{Neighbour, Site};

use super::profile::{Profile, TaskProfile};
use super::selectors::Labels;
use crate::policy::Placement;
use quotas::Quota;
use site::Draft;
use volumes::Storage;

pub struct Surroundings<'a> {
    /// Every own node, VM and VM type.
    pub sites: Vec<Site<'a>>,
    /// Each namespace's labels.
    pub namespaces: BTreeMap<&'a str, &'a Labels>,
    pub quotas: Vec<&'a Quota>,
    pub storage: &'a Storage,
}

impl Surroundings<'_> {
    /// Of the `neighbours`, a task that does not mind them needs only those that are in its namespace or repel it.
    pub fn placement(&self, task: &TaskProfile, neighbours: &[Neighbour]) -> Placement {
        let mut draft = Draft::new(&self.sites, task, neighbours, &self.namespaces);
        self.storage.confine(&mut draft);
        neighbours::keep_ports_apart(&mut draft);
        neighbours::keep_apart(&mut draft);
        neighbours::spread(&mut draft);
        neighbours::keep_together(&mut draft);
        self.storage.keep_attached(&mut draft);
        self.quotas.iter().for_each(|quota| quota.confine(&mut draft));
        let (preferred_types, fallback_types) = architecture::own_and_other_types(&self.sites, &task.rules);
        Placement { preferred_types, fallback_types, ..draft.finish() }
    }

    /// Whether its placement follows from its namespace and its rules alone, and so can be shared.
    pub fn is_plain(&self, task: &TaskProfile, neighbours: &[Neighbour]) -> bool {
        !task.minds_neighbours()
            && !self.quotas.iter().any(|quota| quota.namespace() == task.pod.namespace)
            && !neighbours.iter().any(|other| self.repels(other.pod, &task.pod))
    }

    /// Whether the one pod's anti-affinity keeps the other away.
    pub fn repels(&self, pod: &Profile, other: &Profile) -> bool {
        pod.anti_affinity.iter().any(|term| neighbours::term_selects(term, pod, other, &self.namespaces))
    }
}
