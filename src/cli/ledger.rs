//! Finds and reads the controller's ledger.

use anyhow::Context;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, Client};

use super::connection::ask;
use super::drain::controllers_namespace;
use crate::controller::ledger::{Ledger, NAME};

/// `home` is the controller's namespace, if the user has named it.
pub async fn read(client: Client, home: Option<String>) -> anyhow::Result<Ledger> {
    let home = match home {
        Some(home) => home,
        None => controllers_namespace(&client).await.unwrap_or_else(|| client.default_namespace().to_owned()),
    };
    let found = ask("read the ledger", Api::<ConfigMap>::namespaced(client, &home).get_opt(NAME)).await?;
    let absent = || format!("{home} has no ledger: either no job has ended yet, or --controller-namespace is needed");
    Ok(Ledger::read(&found.with_context(absent)?)?)
}
