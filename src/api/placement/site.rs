//! The places where a task might run, and a placement as the rules narrow it down.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use k8s_openapi::api::core::v1::Taint;

use crate::api::nodes::NodeView;
use crate::api::profile::{Profile, TaskProfile};
use crate::api::quantity::Amounts;
use crate::api::selectors::{Labels, selects};
use crate::api::vm_type::Catalogued;
use crate::policy::{Domain, HostId, Limit, Placement, Scope};

pub const HOSTNAME: &str = "kubernetes.io/hostname";

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Host(HostId),
    /// By position in the offers.
    Type(usize),
}

pub struct Site<'a> {
    place: Place,
    /// None for a VM that has not joined, and for a type.
    node: Option<&'a NodeView>,
    /// None for an own node.
    terms: Option<&'a Catalogued>,
    /// `--own-nodes` leaves it out. Its pods still count as neighbours.
    is_off_limits: bool,
    pub(super) labels: Cow<'a, Labels>,
    pub(super) taints: Cow<'a, [Taint]>,
    allocatable: &'a Amounts,
}

/// A pod that is in the cluster.
#[derive(Clone, Copy)]
pub struct Neighbour<'a> {
    pub pod: &'a Profile,
    pub node: Option<&'a str>,
    /// Its job's, if it is a task. The policy counts those against the limits that they share.
    pub task: Option<&'a TaskProfile>,
    pub has_ended: bool,
}

impl<'a> Site<'a> {
    pub fn own(id: HostId, node: &'a NodeView) -> Self {
        let (labels, taints) = (Cow::Borrowed(&node.labels), Cow::Borrowed(&node.taints[..]));
        Self {
            place: Place::Host(id),
            node: Some(node),
            terms: None,
            is_off_limits: false,
            labels,
            taints,
            allocatable: &node.allocatable,
        }
    }

    pub fn off_limits_if(self, is_off_limits: bool) -> Self {
        Self { is_off_limits, ..self }
    }

    pub fn vm(id: HostId, terms: &'a Catalogued, node: Option<&'a NodeView>) -> Self {
        let site = node.map_or_else(|| Self::of_type(0, terms), |node| Self::own(id, node));
        Self { place: Place::Host(id), terms: Some(terms), ..site }
    }

    pub fn of_type(position: usize, terms: &'a Catalogued) -> Self {
        let (labels, taints) = (Cow::Owned(terms.expected_labels()), Cow::Owned(terms.taints()));
        let place = Place::Type(position);
        Self { place, node: None, terms: Some(terms), is_off_limits: false, labels, taints, allocatable: &terms.room }
    }

    pub(super) fn name(&self) -> Option<&'a str> {
        self.node.map(|node| node.name.as_str())
    }

    pub(super) fn is_own(&self) -> bool {
        self.terms.is_none() && !self.is_off_limits
    }

    pub(super) fn is_type(&self) -> bool {
        self.type_position().is_some()
    }

    pub(super) fn type_position(&self) -> Option<usize> {
        if let Place::Type(position) = self.place { Some(position) } else { None }
    }

    /// Every kubelet sets the host name.
    pub(super) fn has_key(&self, key: &str) -> bool {
        key == HOSTNAME || self.labels.contains_key(key)
    }

    /// None if it lacks the label. Each VM of a type will have a host name of its own, so the type has none.
    pub(super) fn value_of(&self, key: &str) -> Option<Cow<'_, str>> {
        match self.place {
            _ if key != HOSTNAME => self.labels.get(key).map(|value| value.as_str().into()),
            Place::Host(id) => Some(id.to_string().into()),
            Place::Type(_) => None,
        }
    }
}

pub struct Draft<'a> {
    pub sites: &'a [Site<'a>],
    pub task: &'a TaskProfile,
    pub neighbours: &'a [Neighbour<'a>],
    pub namespaces: &'a BTreeMap<&'a str, &'a Labels>,
    /// The neighbours that have a node and have not ended, each with its site's position.
    pub placed: Vec<(&'a Neighbour<'a>, usize)>,
    pub limits: Vec<Limit>,
    /// The tasks must join certain hosts, so a VM may be allowed though its type is not.
    pub is_tied_to_hosts: bool,
    is_allowed: Vec<bool>,
    obstacles: BTreeSet<String>,
    type_causes: BTreeMap<usize, String>,
}

impl<'a> Draft<'a> {
    /// Allows the sites that the task's selectors and tolerations do, and that its namespace may pay for.
    pub fn new(
        sites: &'a [Site<'a>],
        task: &'a TaskProfile,
        neighbours: &'a [Neighbour<'a>],
        namespaces: &'a BTreeMap<&'a str, &'a Labels>,
    ) -> Self {
        let no_labels = Labels::new();
        let namespace = namespaces.get(task.pod.namespace.as_str()).copied().unwrap_or(&no_labels);
        let may_pay = |site: &Site| site.terms.is_none_or(|terms| selects(&terms.spec.namespace_selector, namespace));
        let is_allowed = |site: &Site| {
            !site.is_off_limits && may_pay(site) && task.rules.allow(site.name(), &site.labels, &site.taints)
        };
        let type_cause = |site: &Site| {
            let position = site.type_position()?;
            let unselected =
                (!may_pay(site)).then(|| "its namespaceSelector does not select the job's namespace".into());
            Some((position, unselected.or_else(|| task.rules.objection(&site.labels, &site.taints))?))
        };
        let named = sites.iter().enumerate().filter(|_| !neighbours.is_empty());
        let positions: HashMap<&str, usize> = named.filter_map(|(at, site)| Some((site.name()?, at))).collect();
        let live = neighbours.iter().filter(|neighbour| !neighbour.has_ended);
        let placed = live.filter_map(|neighbour| Some((neighbour, *positions.get(neighbour.node?)?))).collect();
        let is_allowed = sites.iter().map(is_allowed).collect();
        Self {
            sites,
            task,
            neighbours,
            namespaces,
            placed,
            limits: Vec::new(),
            is_tied_to_hosts: false,
            is_allowed,
            obstacles: BTreeSet::new(),
            type_causes: sites.iter().filter_map(type_cause).collect(),
        }
    }

    /// Bars the sites for which `holds` does not, and notes the cause if there are any.
    pub fn require(&mut self, cause: &str, holds: impl Fn(&Site) -> bool) {
        let mut has_barred = false;
        for (site, is_allowed) in self.sites.iter().zip(&mut self.is_allowed).filter(|(_, is_allowed)| **is_allowed) {
            *is_allowed = holds(site);
            has_barred |= !*is_allowed;
            if let (Place::Type(position), false) = (site.place, *is_allowed) {
                self.type_causes.insert(position, format!("it conflicts with {cause}"));
            }
        }
        if has_barred {
            self.obstacles.insert(cause.into());
        }
    }

    /// The values that the sites at these positions have for a topology key.
    pub fn values_at(&self, key: &str, positions: impl Iterator<Item = usize>) -> BTreeSet<Cow<'a, str>> {
        positions.filter_map(|at| self.sites[at].value_of(key)).collect()
    }

    /// A topology key as the policy's scope, and each site's domain in it.
    pub fn scope(&self, key: &str) -> (Scope, Vec<Option<Domain>>) {
        if key == HOSTNAME {
            let id = |site: &Site| if let Place::Host(id) = site.place { Some(id) } else { None };
            return (Scope::Host, self.sites.iter().map(id).collect());
        }
        let numbers: BTreeMap<_, Domain> = self.values_at(key, 0..self.sites.len()).into_iter().zip(0..).collect();
        let domains: Vec<_> = self.sites.iter().map(|site| numbers.get(&site.value_of(key)?).copied()).collect();
        let (mut hosts, mut types) = (BTreeMap::new(), BTreeMap::new());
        for (site, domain) in self.sites.iter().zip(&domains).filter_map(|(site, domain)| Some((site, (*domain)?))) {
            match site.place {
                Place::Host(id) => hosts.insert(id, domain),
                Place::Type(position) => types.insert(position, domain),
            };
        }
        (Scope::Zone { hosts, types }, domains)
    }

    /// Each allowed site's position, and how many tasks it holds beside other workloads.
    pub fn lanes(&self) -> Vec<(usize, i64)> {
        let mut used: HashMap<(usize, &str), i64> = HashMap::new();
        for (neighbour, at) in self.placed.iter().filter(|(neighbour, _)| neighbour.task.is_none()) {
            for (name, amount) in &neighbour.pod.requests {
                let used = used.entry((*at, name)).or_default();
                *used = used.saturating_add(*amount);
            }
        }
        let lanes = |at: usize| {
            let copies = self.task.pod.requests.iter().map(|(name, each)| {
                let has = self.sites[at].allocatable.get(name).copied().unwrap_or(0);
                (has - used.get(&(at, name.as_str())).unwrap_or(&0)).max(0) / each.max(&1)
            });
            copies.min().unwrap_or(0)
        };
        let is_open = |node: &NodeView| !node.is_cordoned && node.is_ready != Some(false);
        (0..self.sites.len())
            .filter(|at| self.is_allowed[*at] && self.sites[*at].node.is_none_or(is_open))
            .map(|at| (at, lanes(at)))
            .collect()
    }

    pub fn finish(self) -> Placement {
        let (limits, obstacles, type_causes) = (self.limits, self.obstacles, self.type_causes);
        let mut placement = Placement { limits, obstacles, type_causes, ..Placement::default() };
        placement.limits.sort();
        placement.limits.dedup_by(|a, b| a.name == b.name);
        for (site, is_allowed) in self.sites.iter().zip(self.is_allowed) {
            match (site.place, is_allowed) {
                (Place::Host(id), false) => placement.barred_hosts.insert(id),
                (Place::Type(position), false) => placement.barred_types.insert(position),
                (Place::Host(id), true) if self.is_tied_to_hosts && !site.is_own() => placement.kept_vms.insert(id),
                _ => continue,
            };
        }
        placement
    }
}
