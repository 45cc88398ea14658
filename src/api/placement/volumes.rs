//! Which nodes can reach a pod's volumes, and how many pods may use them at once.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::VolumeNodeAffinity;
use k8s_openapi::api::storage::v1::StorageClass;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::neighbours::{gather, join};
use super::site::{Draft, HOSTNAME, Neighbour, Site};
use crate::api::selectors::Rules;
use crate::policy::{Limit, Scope};

const DEFAULT_CLASS: &str = "storageclass.kubernetes.io/is-default-class";
const NO_PROVISIONER: &str = "kubernetes.io/no-provisioner";
/// Older volumes say where they are by these labels, with `__` between several values.
const ZONE_LABELS: [&str; 2] = ["topology.kubernetes.io/zone", "topology.kubernetes.io/region"];

#[derive(Clone, Debug, Deserialize, kube::Resource)]
#[resource(inherit = k8s_openapi::api::core::v1::PersistentVolumeClaim)]
pub struct Claim {
    pub metadata: ObjectMeta,
    #[serde(default)]
    spec: ClaimSpec,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct ClaimSpec {
    access_modes: Vec<String>,
    storage_class_name: Option<String>,
    volume_name: Option<String>,
}

#[derive(Clone, Debug, Deserialize, kube::Resource)]
#[resource(inherit = k8s_openapi::api::core::v1::PersistentVolume)]
pub struct Volume {
    pub metadata: ObjectMeta,
    #[serde(default)]
    spec: VolumeSpec,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct VolumeSpec {
    access_modes: Vec<String>,
    storage_class_name: Option<String>,
    node_affinity: Option<VolumeNodeAffinity>,
    csi: Option<IgnoredAny>,
}

#[derive(Default)]
pub struct Storage {
    /// By namespace and name.
    pub claims: BTreeMap<(String, String), Claim>,
    pub volumes: BTreeMap<String, Volume>,
    pub classes: BTreeMap<String, StorageClass>,
    /// Claims that are not listed may exist, as when a quote is made from files.
    pub is_partial: bool,
}

impl Claim {
    pub fn key(&self) -> (String, String) {
        (self.namespace().unwrap_or_default(), self.name_any())
    }

    fn volume_name(&self) -> Option<&String> {
        self.spec.volume_name.as_ref().filter(|name| !name.is_empty())
    }
}

impl Volume {
    fn reaches(&self, site: &Site) -> bool {
        let affinity = self.spec.node_affinity.as_ref().and_then(|affinity| affinity.required.clone());
        let is_in = |key: &&str| match (self.labels().get(*key), site.labels.get(*key)) {
            (Some(allowed), Some(value)) => allowed.split("__").any(|allowed| allowed == value),
            (allowed, _) => allowed.is_none(),
        };
        let has_no_zone = !ZONE_LABELS.iter().any(|key| site.labels.contains_key(*key));
        Rules { affinity, ..Rules::default() }.select(site.name(), &site.labels)
            && (has_no_zone || ZONE_LABELS.iter().all(is_in))
    }
}

fn waits_for_a_pod(class: &StorageClass) -> bool {
    class.volume_binding_mode.as_deref() == Some("WaitForFirstConsumer")
}

fn users<'a>(draft: &Draft<'a>, claim: &'a String) -> impl Iterator<Item = &'a Neighbour<'a>> + use<'a> {
    let namespace = &draft.task.pod.namespace;
    let uses = move |other: &&Neighbour| other.pod.namespace == *namespace && other.pod.claims.contains(claim);
    draft.neighbours.iter().filter(|other| !other.has_ended && other.node.is_some()).filter(uses)
}

impl Storage {
    fn claim(&self, namespace: &str, name: &str) -> Option<&Claim> {
        self.claims.get(&(namespace.to_owned(), name.to_owned()))
    }

    fn class(&self, name: Option<&String>) -> Option<&StorageClass> {
        let is_default = |class: &&StorageClass| class.annotations().get(DEFAULT_CLASS).is_some_and(|is| is == "true");
        match name {
            Some(name) => self.classes.get(name),
            None => self.classes.values().filter(is_default).max_by_key(|class| class.creation_timestamp()),
        }
    }

    /// Whether a volume of the class can be made for the site, or has been.
    fn provides(&self, class: &StorageClass, site: &Site) -> bool {
        if class.provisioner == NO_PROVISIONER {
            let mut made = self.volumes.values().filter(|volume| volume.spec.storage_class_name == class.metadata.name);
            return made.any(|volume| volume.reaches(site));
        }
        let terms = class.allowed_topologies.as_deref().unwrap_or_default();
        terms.is_empty()
            || terms.iter().any(|term| {
                let mut rules = term.match_label_expressions.iter().flatten();
                rules.all(|rule| site.labels.get(&rule.key).is_some_and(|value| rule.values.contains(value)))
            })
    }

    pub(super) fn confine(&self, draft: &mut Draft) {
        let task = draft.task;
        for (volume, class) in &task.ephemeral {
            if let Some(class) = self.class(class.as_ref()) {
                draft.require(&format!("the storage class of the volume {volume}"), |site| self.provides(class, site));
            }
        }
        for name in &task.pod.claims {
            let cause = format!("the PersistentVolumeClaim {}/{name}", task.pod.namespace);
            let claim = self.claim(&task.pod.namespace, name);
            let Some(claim) = claim.filter(|claim| claim.metadata.deletion_timestamp.is_none()) else {
                draft.require(&format!("{cause}, which does not exist"), |_| self.is_partial);
                continue;
            };
            let mut is_for_one = claim.spec.access_modes.iter().any(|mode| mode == "ReadWriteOncePod");
            match (claim.volume_name(), self.class(claim.spec.storage_class_name.as_ref())) {
                (Some(volume), _) => {
                    let volume = self.volumes.get(volume);
                    draft.require(&cause, |site| volume.is_none_or(|volume| volume.reaches(site)));
                }
                (None, Some(class)) if waits_for_a_pod(class) => {
                    draft.require(&cause, |site| self.provides(class, site));
                    // The first pod decides where the volume is, and so where the others may run.
                    is_for_one |= !self.is_partial;
                }
                (None, _) => draft.require(&format!("{cause}, which is not bound"), |_| self.is_partial),
            }
            if is_for_one {
                let is_taken = users(draft, name).any(|user| user.task.is_none());
                draft.limits.push(Limit { most: (!is_taken).into(), ..Limit::one_in(Scope::Cluster, cause) });
            }
        }
    }

    /// The scheduler would send pods to other nodes, but a disk is attached to one at a time, and they would wait there.
    pub(super) fn keep_attached(&self, draft: &mut Draft) {
        let pod = &draft.task.pod;
        for name in &pod.claims {
            let volume = self.claim(&pod.namespace, name).and_then(|claim| self.volumes.get(claim.volume_name()?));
            if !volume.is_some_and(|volume| volume.spec.csi.is_some() && volume.spec.access_modes == ["ReadWriteOnce"])
            {
                continue;
            }
            let cause = format!("the ReadWriteOnce claim {}/{name}", pod.namespace);
            let node = users(draft, name).filter_map(|user| user.node).min();
            match draft.sites.iter().position(|site| node.is_some() && site.name() == node) {
                Some(at) => join(draft, &cause, HOSTNAME, &[at]),
                None => gather(draft, &cause, &[HOSTNAME]),
            }
        }
    }
}
