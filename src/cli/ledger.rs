//! Finds and reads the controller's ledger, and what it has learned.

use anyhow::Context;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::ListParams;
use kube::{Api, Client};

use super::connection::{ask, if_allowed};
use super::drain::controllers_namespace;
use crate::controller::LEASE;
use crate::controller::learned::{self, Learned};
use crate::controller::ledger::{self, Ledger};

/// The controller keeps both in its own namespace.
pub struct Home {
    name: String,
    /// The user may not look for the controller, so this is only their own namespace.
    is_a_guess: bool,
    config_maps: Api<ConfigMap>,
}

impl Home {
    /// `named` is the namespace, if the user has named it.
    pub async fn find(client: Client, named: Option<String>) -> Self {
        let found = if named.is_some() { named } else { controllers_namespace(&client).await };
        let (leases, of_ours) =
            (Api::<Lease>::all(client.clone()), ListParams::default().fields(&format!("metadata.name={LEASE}")));
        let is_a_guess =
            found.is_none() && matches!(ask("list leases", if_allowed(leases.list(&of_ours))).await, Ok(None));
        let name = found.unwrap_or_else(|| client.default_namespace().to_owned());
        Self { config_maps: Api::namespaced(client, &name), name, is_a_guess }
    }

    pub async fn ledger(&self) -> anyhow::Result<Ledger> {
        let found = ask("read the ledger", if_allowed(self.config_maps.get_opt(ledger::NAME))).await?;
        let found = found.filter(|found| found.is_some() || !self.is_a_guess);
        let found = found.context(
            "you may not read the controller's ledger; an administrator can add you to the chart's rbac.planners",
        )?;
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
