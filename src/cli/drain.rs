use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::Args;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{ListParams, Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::connection::{Connection, ask, list};
use super::output::{note, plain, print};
use super::values;
use crate::api::burst_vm::BurstVm;
use crate::controller::{CONTROL, LEASE, ledger};
use crate::keeper::gates;
use crate::planner::Millis;

/// A launch that was decided just before the drain shows up within this time, and so does a pod that was being gated.
const QUIET: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Drain {
    /// Let the controller rent again
    #[arg(long)]
    undo: bool,
    /// Only send the workflows' pods that wait now to the scheduler, and leave renting as it is
    #[arg(long, conflicts_with = "undo")]
    gates_only: bool,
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

/// It says whether the user may do so.
async fn lift_gates(client: &Client) -> anyhow::Result<bool> {
    let lifted = gates::lift(client).await?;
    if let Some(count @ 1..) = lifted {
        print(&format!("Lifted the gate of {count} pod{}.\n", if count == 1 { "" } else { "s" }))?;
    }
    Ok(lifted.is_some())
}

impl Drain {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let (client, mut namespace) = connection.open().await?;
        if self.gates_only {
            sleep(QUIET).await;
            ensure!(lift_gates(&client).await?, "cannot lift gates without the right to list and patch all pods");
            return print("No workflow's pod waits for Burstline.\n");
        }
        if connection.namespace.is_none() {
            namespace =
                controllers_namespace(&client).await.context("found no controller; give its namespace with -n")?;
        }
        let control = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": CONTROL}, "data": {"draining": (!self.undo).to_string()}});
        let config_maps = Api::<ConfigMap>::namespaced(client.clone(), &namespace);
        let params = PatchParams::apply("burstline-drain").force();
        ask("tell the controller", config_maps.patch(CONTROL, &params, &Patch::Apply(control))).await?;
        if !gates::pause_policy(&client, !self.undo).await? {
            note("the admission policy for runs, if there is one, is left as it was: you may not patch its binding");
        }
        if self.undo {
            return print(&format!("The controller in {namespace} may rent again.\n"));
        }
        print(&format!("The controller in {namespace} rents nothing more, until `burstline drain --undo`.\n"))?;
        let begun = Instant::now();
        sleep(QUIET).await;
        // VMs cost money, so a pod whose gate will not lift must not keep this from waiting for them.
        let first_try = lift_gates(&client).await;
        self.await_last_vm(&client, &namespace, begun).await?;
        // A tool that sets the gate itself has gone on meanwhile.
        if matches!(first_try, Ok(false)) || !lift_gates(&client).await? {
            note("only the controller lifts the gates of workflows' pods: you may not list and patch all pods");
        }
        print("No VM is left.\n")
    }

    async fn await_last_vm(&self, client: &Client, namespace: &str, begun: Instant) -> anyhow::Result<()> {
        let (api, mut reported) = (Api::<BurstVm>::all(client.clone()), None);
        loop {
            let vms = list(&api, &ListParams::default()).await?;
            if vms.is_empty() {
                return Ok(());
            }
            if begun.elapsed() > Duration::from_millis(self.timeout as u64) {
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
            if reported.replace(vms.len()) != Some(vms.len()) {
                print(&format!("Waiting for {} VMs.\n", vms.len()))?;
            }
            sleep(Duration::from_millis(500)).await;
        }
    }
}
