//! The objects besides nodes that decide where a job's pods may run.

use k8s_openapi::api::scheduling::v1::PriorityClass;
use k8s_openapi::api::storage::v1::StorageClass;
use kube::api::{ListParams, ObjectMeta};
use kube::{Api, Client, ResourceExt};
use serde_json::Value;

use super::strict::parse;
use crate::api::needs::PodNeeds;
use crate::api::placement::quotas::Quota;
use crate::api::placement::volumes::{Claim, Storage, Volume};
use crate::api::profile::TaskProfile;
use crate::api::selectors::Labels;
use crate::cli::connection::list;
use crate::cli::output::note;
use crate::controller::Pod;
use crate::snapshot::Workloads;

/// As they are read.
#[derive(Default)]
pub struct Objects {
    pods: Vec<Pod>,
    quotas: Vec<Quota>,
    claims: Vec<Claim>,
    volumes: Vec<Volume>,
    classes: Vec<StorageClass>,
    priorities: Vec<PriorityClass>,
    has_all_claims: bool,
}

pub struct Setting {
    pub workloads: Workloads,
    pub quotas: Vec<Quota>,
    pub storage: Storage,
    priorities: Vec<PriorityClass>,
}

pub fn or_none<K>(listed: anyhow::Result<Vec<K>>) -> Vec<K> {
    listed.inspect_err(|error| note(&format!("{error}; planning without them"))).unwrap_or_default()
}

impl Objects {
    /// Other kinds do not bear on a plan.
    pub fn add(&mut self, kind: &str, object: Value) -> anyhow::Result<()> {
        match kind {
            "Pod" => self.pods.push(parse(object)?),
            "ResourceQuota" => self.quotas.push(parse(object)?),
            "PersistentVolumeClaim" => self.claims.push(parse(object)?),
            "PersistentVolume" => self.volumes.push(parse(object)?),
            "StorageClass" => self.classes.push(parse(object)?),
            "PriorityClass" => self.priorities.push(parse(object)?),
            _ => {}
        }
        Ok(())
    }

    /// Lists only what the jobs' pods could be bound by, since a user may have the right to list little else.
    pub async fn add_cluster(&mut self, client: &Client, namespaces: Vec<&str>, has_volumes: bool) {
        let all = ListParams::default();
        self.pods.extend(or_none(list(&Api::all(client.clone()), &all).await));
        self.priorities.extend(or_none(list(&Api::all(client.clone()), &all).await));
        // Claims in the manifests are yet to be made, so they say nothing of what is bound.
        self.has_all_claims = has_volumes && self.claims.is_empty();
        for namespace in namespaces {
            self.quotas.extend(or_none(list(&Api::namespaced(client.clone(), namespace), &all).await));
            if has_volumes {
                let claims = list(&Api::namespaced(client.clone(), namespace), &all).await;
                self.has_all_claims &= claims.is_ok();
                self.claims.extend(or_none(claims));
            }
        }
        if has_volumes {
            self.volumes.extend(or_none(list(&Api::all(client.clone()), &all).await));
            self.classes.extend(or_none(list(&Api::all(client.clone()), &all).await));
        }
    }

    /// `namespace` is for those that name none.
    pub fn settle(mut self, namespace: &str) -> Setting {
        let pods = self.pods.iter_mut().map(|pod| &mut pod.metadata);
        let quotas = self.quotas.iter_mut().map(|quota| &mut quota.metadata);
        let claims = self.claims.iter_mut().map(|claim| &mut claim.metadata);
        for ObjectMeta { namespace: given, .. } in pods.chain(quotas).chain(claims) {
            given.get_or_insert_with(|| namespace.into());
        }
        let mut workloads = Workloads::default();
        for (number, pod) in self.pods.iter_mut().enumerate().filter(|(_, pod)| !pod.seems_a_task()) {
            resolve_priority(&self.priorities, &mut pod.spec);
            workloads.set(&number.to_string(), Some(pod.as_other()));
        }
        let storage = Storage {
            claims: self.claims.into_iter().map(|claim| (claim.key(), claim)).collect(),
            volumes: self.volumes.into_iter().map(|volume| (volume.name_any(), volume)).collect(),
            classes: self.classes.into_iter().map(|class| (class.name_any(), class)).collect(),
            is_partial: !self.has_all_claims,
        };
        Setting { workloads, quotas: self.quotas, storage, priorities: self.priorities }
    }
}

/// As admission would.
fn resolve_priority(classes: &[PriorityClass], spec: &mut PodNeeds) {
    let is_its = |class: &&PriorityClass| match &spec.priority_class_name {
        Some(name) => class.metadata.name.as_ref() == Some(name),
        None => class.global_default == Some(true),
    };
    if let Some(class) = classes.iter().find(is_its).filter(|_| spec.priority.is_none()) {
        (spec.priority, spec.priority_class_name) = (class.value, class.metadata.name.clone());
        spec.preemption_policy = spec.preemption_policy.take().or(class.preemption_policy.clone());
    }
}

impl Setting {
    pub fn profile(&self, namespace: &str, labels: &Labels, mut spec: PodNeeds) -> TaskProfile {
        resolve_priority(&self.priorities, &mut spec);
        TaskProfile::new(namespace, labels, &spec)
    }
}
