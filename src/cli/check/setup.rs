//! What is checked: the objects in files, and those in the cluster.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Namespace;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};
use serde::de::DeserializeOwned;

use super::flags::Flags;
use crate::api::nodes::{Node, NodeView};
use crate::api::rent_budget::{NAME_LABEL, RentBudget};
use crate::api::selectors::Labels;
use crate::api::vm_type::{Catalogued, CloudVmType};
use crate::cli::connection::list;

/// Nodes and namespaces are either known, or there is a reason why not.
pub struct Setup {
    pub types: Vec<CloudVmType>,
    pub budgets: Vec<RentBudget>,
    pub flags: Option<Flags>,
    pub nodes: Result<Vec<NodeView>, String>,
    pub namespaces: Result<BTreeMap<String, Labels>, String>,
}

/// The API server gives each namespace its name as a label.
pub fn labelled(namespace: &Namespace) -> (String, Labels) {
    let mut labels = namespace.labels().clone();
    labels.insert(NAME_LABEL.into(), namespace.name_any());
    (namespace.name_any(), labels)
}

pub async fn all<K>(client: &Client) -> anyhow::Result<Vec<K>>
where
    K: kube::Resource<DynamicType = ()> + Clone + DeserializeOwned + std::fmt::Debug,
{
    list(&Api::<K>::all(client.clone()), &ListParams::default()).await
}

impl Default for Setup {
    fn default() -> Self {
        let needs = |kind: &str| format!("needs a cluster, or {kind} among the files");
        let (types, budgets) = Default::default();
        Self { types, budgets, flags: None, nodes: Err(needs("Nodes")), namespaces: Err(needs("Namespaces")) }
    }
}

impl Setup {
    /// A namespace in the files stands in for the cluster's of the same name.
    pub async fn add_surroundings(&mut self, client: &Client) {
        let views = |nodes: Vec<Node>| nodes.into_iter().filter_map(|node| node.view().ok()).collect();
        self.nodes = all(client).await.map(views).map_err(|error| format!("{error:#}"));
        let given = self.namespaces.clone().unwrap_or_default();
        let joined = |found: Vec<Namespace>| found.iter().map(labelled).chain(given).collect();
        self.namespaces = all(client).await.map(joined).map_err(|error| format!("{error:#}"));
    }

    /// The types that can be read. The others are a problem of their own.
    pub fn terms(&self) -> Vec<Catalogued> {
        self.types.iter().filter_map(|vm_type| vm_type.spec.check(&vm_type.name_any()).ok()).collect()
    }
}
