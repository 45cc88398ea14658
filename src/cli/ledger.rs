//! Finds and reads the controller's ledger, and what it has learned.

use anyhow::Context;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, Client};

use super::connection::ask;
use super::drain::controllers_namespace;
use crate::controller::learned::{self, Learned};
use crate::controller::ledger::{self, Ledger};

/// The controller keeps both in its own namespace.
pub struct Home {
    name: String,
    config_maps: Api<ConfigMap>,
}

impl Home {
    /// `named` is the namespace, if the user has named it.
    pub async fn find(client: Client, named: Option<String>) -> Self {
        let name = match named {
            Some(name) => name,
            None => controllers_namespace(&client).await.unwrap_or_else(|| client.default_namespace().to_owned()),
        };
        Self { config_maps: Api::namespaced(client, &name), name }
    }

    pub async fn ledger(&self) -> anyhow::Result<Ledger> {
        let found = ask("read the ledger", self.config_maps.get_opt(ledger::NAME)).await?;
        let absent =
            || format!("{} has no ledger: either no job has ended yet, or --controller-namespace is needed", self.name);
        Ok(Ledger::read(&found.with_context(absent)?)?)
    }

    /// Returns None if the controller has stored none apart from its ledger.
    pub async fn learned(&self) -> anyhow::Result<Option<Learned>> {
        let found = ask("read the history", self.config_maps.get_opt(learned::NAME)).await?;
        Ok(found.as_ref().map(Learned::read).transpose()?.flatten())
    }
}
