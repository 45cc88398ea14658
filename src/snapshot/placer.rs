//! Where each of several jobs may run.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::api::placement::{Neighbour, Surroundings};
use crate::api::profile::{Profile, TaskProfile};
use crate::policy::{Limit, Placement};

/// Jobs with the same rules get the same `Arc`, by which the policy knows to plan them as one shape.
pub struct Placer<'a> {
    around: &'a Surroundings<'a>,
    everyone: Box<dyn Iterator<Item = Neighbour<'a>> + 'a>,
    /// What `everyone` yields. It is listed only for a job that minds its neighbours, since few do and pods are many.
    all: Vec<Neighbour<'a>>,
    /// Those that bear on any job: they repel others, or take from a quota that a job is under.
    of_concern: Vec<Neighbour<'a>>,
    /// By namespace.
    shared: HashMap<&'a str, Vec<(&'a TaskProfile, Arc<Placement>)>>,
}

impl<'a> Placer<'a> {
    /// `namespaces` must have that of each job that will be placed. `everyone` lists the cluster's pods.
    pub fn new<Pods: Iterator<Item = Neighbour<'a>> + 'a>(
        around: &'a Surroundings<'a>,
        namespaces: impl Iterator<Item = &'a str>,
        everyone: impl Fn() -> Pods,
    ) -> Self {
        let with_quotas: BTreeSet<&str> = around.quotas.iter().map(|quota| quota.namespace()).collect();
        let limited: BTreeSet<&str> = namespaces.filter(|name| with_quotas.contains(name)).collect();
        let concerns = |pod: &Profile| !pod.anti_affinity.is_empty() || limited.contains(pod.namespace.as_str());
        let of_concern = everyone().filter(|other| concerns(other.pod)).collect();
        Self { around, everyone: Box::new(everyone().fuse()), all: Vec::new(), of_concern, shared: HashMap::new() }
    }

    /// `own_limit` is the job's bound on the tasks that it runs at once.
    pub fn place(&mut self, task: &'a TaskProfile, own_limit: Option<Limit>) -> Arc<Placement> {
        let mut placement = self.by_rules(task);
        if let Some(limit) = own_limit {
            Arc::make_mut(&mut placement).limits.push(limit);
        }
        placement
    }

    fn by_rules(&mut self, task: &'a TaskProfile) -> Arc<Placement> {
        if task.minds_neighbours() {
            self.all.extend(&mut self.everyone);
            return Arc::new(self.around.placement(task, &self.all));
        }
        let afresh = || Arc::new(self.around.placement(task, &self.of_concern));
        if !self.around.is_plain(task, &self.of_concern) {
            return afresh();
        }
        let shared = self.shared.entry(&task.pod.namespace).or_default();
        if let Some((_, placement)) = shared.iter().find(|(other, _)| other.has_rules_of(task)) {
            return placement.clone();
        }
        let placement = afresh();
        shared.push((task, placement.clone()));
        placement
    }
}
