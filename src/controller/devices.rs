//! Keeps count of the devices that drivers publish for each node.

use std::collections::HashMap;

use kube::ResourceExt;

use super::change::Change;
use crate::api::devices::{self, DeviceClass, Devices, ResourceClaim, ResourceSlice};
use crate::api::quantity::Amounts;

pub enum DeviceChange {
    Class(Change<DeviceClass>),
    Slice(Change<ResourceSlice>),
    Claim(Change<ResourceClaim>),
}

#[derive(Default)]
pub struct DeviceStock {
    objects: Devices,
    by_node: HashMap<String, Amounts>,
    /// A list brings thousands of changes, so they are counted once for each pass.
    has_news: bool,
}

impl DeviceStock {
    pub fn observe(&mut self, change: DeviceChange) {
        self.has_news = true;
        match change {
            DeviceChange::Class(change) => change.apply_to(&mut self.objects.classes, ResourceExt::name_any),
            DeviceChange::Slice(change) => change.apply_to(&mut self.objects.slices, ResourceExt::name_any),
            DeviceChange::Claim(change) => change.apply_to(&mut self.objects.claims, ResourceClaim::key),
        }
    }

    /// Says whether any node's devices have changed.
    pub fn recount(&mut self) -> bool {
        std::mem::take(&mut self.has_news) && {
            let before = std::mem::replace(&mut self.by_node, devices::by_node(&self.objects));
            before != self.by_node
        }
    }

    pub fn on(&self, node: &str) -> Option<&Amounts> {
        self.by_node.get(node)
    }
}
