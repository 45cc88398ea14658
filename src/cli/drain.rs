use std::time::Duration;

use anyhow::{Context, bail};
use clap::Args;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{ListParams, Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::connection::{Connection, ask, list};
use super::output::{plain, print};
use super::values;
use crate::api::burst_vm::BurstVm;
use crate::controller::{CONTROL, LEASE, ledger};
use crate::planner::Millis;

/// A launch that was decided just before the drain shows up within this time.
const QUIET: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Drain {
    /// Let the controller rent again
    #[arg(long)]
    undo: bool,
    /// How long to wait for the last VM
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = values::positive_time)]
    timeout: Millis,
}

/// Where the latest leader was, or else where one has left its ledger or been installed, if the user may look.
pub async fn controllers_namespace(client: &Client) -> Option<String> {
    let named = |name: &str| ListParams::default().fields(&format!("metadata.name={name}"));
    let leases = list(&Api::<Lease>::all(client.clone()), &named(LEASE)).await.unwrap_or_default();
    if let Some(lease) = leases.iter().max_by_key(|lease| lease.spec.as_ref().map(|spec| &spec.renew_time)) {
        return lease.namespace();
    }
    for name in [ledger::NAME, CONTROL] {
        if let [only] = &list(&Api::<ConfigMap>::all(client.clone()), &named(name)).await.ok()?[..] {
            return only.namespace();
        }
    }
    None
}

impl Drain {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let (client, mut namespace) = connection.open().await?;
        if connection.namespace.is_none() {
            namespace =
                controllers_namespace(&client).await.context("found no controller; give its namespace with -n")?;
        }
        let control = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": CONTROL}, "data": {"draining": (!self.undo).to_string()}});
        let config_maps = Api::<ConfigMap>::namespaced(client.clone(), &namespace);
        let params = PatchParams::apply("burstline-drain").force();
        ask("tell the controller", config_maps.patch(CONTROL, &params, &Patch::Apply(control))).await?;
        if self.undo {
            return print(&format!("The controller in {namespace} may rent again.\n"));
        }
        print(&format!("The controller in {namespace} rents nothing more, until `burstline drain --undo`.\n"))?;
        let (begun, api) = (Instant::now(), Api::<BurstVm>::all(client));
        let mut reported = None;
        loop {
            let vms = list(&api, &ListParams::default()).await?;
            if vms.is_empty() && begun.elapsed() >= QUIET {
                return print("No VM is left.\n");
            }
            if begun.elapsed() > QUIET.max(Duration::from_millis(self.timeout as u64)) {
                let describe = |vm: &BurstVm| {
                    let status = vm.status.clone().unwrap_or_default();
                    plain(&format!("{} ({:?}) {}", vm.name_any(), status.phase, status.message.unwrap_or_default()))
                        .trim_end()
                        .to_owned()
                };
                let first: Vec<String> = vms.iter().take(5).map(describe).collect();
                bail!(
                    "{} VMs are left, such as {}; check that the controller in {namespace} is running",
                    vms.len(),
                    first.join(", ")
                );
            }
            if !vms.is_empty() && reported.replace(vms.len()) != Some(vms.len()) {
                print(&format!("Waiting for {} VMs.\n", vms.len()))?;
            }
            sleep(Duration::from_millis(500)).await;
        }
    }
}
