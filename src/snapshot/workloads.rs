//! The pods that are not tasks, which Burstline works around.

use std::collections::{BTreeMap, HashMap};

use crate::api::nodes::NodeView;
use crate::api::placement::Neighbour;
use crate::api::profile::Profile;
use crate::api::quantity::{Amounts, Layout, combine};
use crate::planner::Resources;
use crate::policy::Host;

#[derive(Debug, PartialEq)]
pub struct Other {
    pub pod: Profile,
    pub node: Option<String>,
    pub has_ended: bool,
    pub is_daemon: bool,
}

#[derive(Default)]
pub struct Workloads {
    by_uid: HashMap<String, Other>,
    /// Their requests, summed by node.
    used: HashMap<String, Used>,
}

#[derive(Default)]
struct Used {
    by_all: Amounts,
    by_daemons: Amounts,
    /// Without daemons, which would be back at once.
    by_priority: BTreeMap<i32, Amounts>,
}

impl Workloads {
    pub fn get(&self, uid: &str) -> Option<&Other> {
        self.by_uid.get(uid)
    }

    pub fn uids(&self) -> impl Iterator<Item = &String> {
        self.by_uid.keys()
    }

    pub fn neighbours(&self) -> impl Iterator<Item = Neighbour<'_>> {
        self.by_uid.values().map(|Other { pod, node, has_ended, .. }| Neighbour {
            pod,
            node: node.as_deref(),
            task: None,
            has_ended: *has_ended,
        })
    }

    pub fn set(&mut self, uid: &str, other: Option<Other>) {
        let before = self.by_uid.remove(uid);
        for (other, sign) in before.iter().map(|other| (other, -1)).chain(other.iter().map(|other| (other, 1))) {
            let Some(node) = other.node.as_ref().filter(|_| !other.has_ended) else { continue };
            let used = self.used.entry(node.clone()).or_default();
            let part = if other.is_daemon {
                &mut used.by_daemons
            } else {
                used.by_priority.entry(other.pod.priority).or_default()
            };
            for sum in [&mut used.by_all, part] {
                combine(sum, &other.pod.requests, |sum, amount| sum.saturating_add(sign * amount));
            }
            if used.by_all.get("pods") == Some(&0) {
                self.used.remove(node);
            }
        }
        self.by_uid.extend(other.map(|other| (uid.to_owned(), other)));
    }

    pub fn used_on(&self, node: &str) -> Option<&Amounts> {
        self.used.get(node).map(|used| &used.by_all)
    }

    pub fn daemons_on(&self, node: &str) -> Option<&Amounts> {
        self.used.get(node).map(|used| &used.by_daemons)
    }

    /// An own node with the room that these pods leave to tasks which evict those of a priority below the given one.
    pub fn host_on(&self, node: &NodeView, speed: f64, preempts_below: i32, layout: &Layout) -> Host {
        let used = self.used.get(&node.name);
        let lower = used.into_iter().flat_map(|used| used.by_priority.range(..preempts_below));
        let preemptible = lower.fold(Resources::default(), |sum, (_, used)| sum + layout.vector(used));
        let firm = used.map(|used| layout.vector(&used.by_all)).unwrap_or_default() - preemptible;
        let capacity = layout.vector(&node.allocatable).combine(&firm, |has, firm| (has - firm).max(0));
        Host { capacity, preemptible, speed, open: true, silent_since: None, runs: Vec::new(), vm: None }
    }
}
