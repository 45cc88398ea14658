//! The types that can be rented, as their specs promise and as their statuses correct that.

use super::daemon_sets::DaemonSet;
use super::type_sizes::TypeSizes;
use crate::api::nodes::NodeView;
use crate::api::placement::Site;
use crate::api::quantity::{Amounts, Layout};
use crate::api::vm_type::{Catalogued, VmTypeStatus};
use crate::planner::{Millis, Resources};
use crate::policy::Offer;

#[derive(Clone, Copy)]
pub struct SeenType<'a> {
    pub terms: &'a Catalogued,
    pub status: &'a VmTypeStatus,
}

pub struct VmTypes<'a> {
    /// In the order of the offers.
    types: Vec<SeenType<'a>>,
    daemon_sets: Vec<&'a DaemonSet>,
}

impl<'a> VmTypes<'a> {
    pub fn new(types: impl Iterator<Item = SeenType<'a>>, daemon_sets: impl Iterator<Item = &'a DaemonSet>) -> Self {
        Self { types: types.collect(), daemon_sets: daemon_sets.collect() }
    }

    pub(super) fn have(&self, resource: &str) -> bool {
        self.types.iter().any(|vm_type| vm_type.terms.room.contains_key(resource))
    }

    pub(super) fn sites(&self) -> impl Iterator<Item = Site<'a>> {
        self.types.iter().enumerate().map(|(position, vm_type)| Site::of_type(position, vm_type.terms))
    }

    pub fn sizes(&self) -> TypeSizes {
        self.types.iter().map(|seen| (seen.terms.name.clone(), self.room(seen.terms, Some(seen.status)))).collect()
    }

    pub(super) fn offers(&self, layout: &Layout, now: Millis) -> Vec<Offer> {
        let offer = |&SeenType { terms, status }: &SeenType| {
            let mut offer = terms.offer(layout);
            offer.open = !status.is_paused(now);
            offer.terms.capacity = layout.vector(&self.room(terms, Some(status)));
            offer.terms.boot = status.boot_time().unwrap_or(terms.boot);
            if status.is_on_probation() {
                offer.terms.available = offer.terms.available.min(1);
            }
            offer
        };
        self.types.iter().map(offer).collect()
    }

    /// For a VM whose Node is not ready. What was seen of its type counts only if that has not been edited since.
    pub(super) fn expected_capacity(&self, terms: &Catalogued, layout: &Layout) -> Resources {
        let unedited = self.types.iter().find(|vm_type| vm_type.terms == terms);
        layout.vector(&self.room(terms, unedited.map(|vm_type| vm_type.status)))
    }

    /// A new Node's DaemonSet pods are made, bound and seen some time after it is Ready. This is the room to keep for
    /// them, beyond what those that have been `seen` there take.
    pub(super) fn kept_for_daemons(&self, node: &NodeView, seen: Option<&Amounts>, layout: &Layout) -> Resources {
        if self.daemon_sets.is_empty() {
            return Resources::default();
        }
        let left = layout.vector(&DaemonSet::left_on(self.daemon_sets.iter().copied(), node));
        let seen = seen.map(|seen| layout.vector(seen)).unwrap_or_default();
        (layout.vector(&node.allocatable) - left).combine(&seen, |wanted, seen| (wanted - seen).max(0))
    }

    /// Less the DaemonSets that will land there, and no more than such a Node has been seen to have.
    fn room(&self, terms: &Catalogued, status: Option<&VmTypeStatus>) -> Amounts {
        let mut expected = DaemonSet::left_by(self.daemon_sets.iter().copied(), terms);
        for (name, observed) in status.into_iter().flat_map(VmTypeStatus::allocatable) {
            expected.entry(name).and_modify(|amount| *amount = observed.min(*amount));
        }
        expected
    }
}
