//! Rents one VM through the installed controller, as a job of one task. So caps, budgets, the ledger and the sweep cover
//! it, and if this command is killed, the controller still ends it.

mod job;
mod sightings;
mod trial;

use anyhow::{Context, bail, ensure};
use clap::Args;
use kube::{Client, ResourceExt};

pub use sightings::Rented;

use super::findings::Finding;
use super::install::Install;
use super::setup::{Setup, all};
use crate::api::burst_vm::BurstVm;
use crate::api::selectors::selects;
use crate::cli::{connection, values};
use job::Image;
use trial::Trial;

#[derive(Args)]
#[command(next_help_heading = "Renting one VM")]
pub struct Rent {
    /// If there is no problem, rent one VM of this type, run one pod there, and release it; this costs money
    #[arg(long = "rent", value_name = "TYPE", value_parser = connection::name, requires = "max_cost", conflicts_with = "files")]
    vm_type: Option<String>,
    /// The most that this may cost, at the type's price
    #[arg(long, value_name = "N", value_parser = values::positive, requires = "vm_type")]
    max_cost: Option<f64>,
    /// The pod runs `true` in this image; by default it prints the version in the controller's
    #[arg(long, value_name = "IMAGE", requires = "vm_type")]
    image: Option<String>,
}

impl Rent {
    pub fn is_asked_for(&self) -> bool {
        self.vm_type.is_some()
    }

    /// The job runs in `namespace`. An error means that nothing was rented.
    pub async fn run(
        &self,
        client: &Client,
        namespace: &str,
        install: &Install,
        setup: &Setup,
    ) -> anyhow::Result<(Vec<Finding>, Option<Rented>)> {
        let (name, max_cost) = self.vm_type.as_ref().zip(self.max_cost).context("--rent needs --max-cost")?;
        let vm_type = setup.types.iter().find(|vm_type| vm_type.name_any() == *name);
        let vm_type = vm_type.with_context(|| format!("there is no VM type {name}"))?;
        let terms = vm_type.spec.check(name)?;
        if let Ok(namespaces) = &setup.namespaces {
            let mut allowed = namespaces.iter().filter(|(_, labels)| selects(&terms.spec.namespace_selector, labels));
            if !allowed.clone().any(|(allowed, _)| allowed == namespace) {
                let example = allowed.next().map(|(allowed, _)| format!(", such as {allowed}")).unwrap_or_default();
                bail!("the type {name} does not select the namespace {namespace}; give one with -n{example}");
            }
        }
        let vms = all::<BurstVm>(client).await?;
        ensure!(
            vms.iter().all(|vm| vm.spec.vm_type != *name),
            "a VM of the type {name} is running, and the pod would go there; try again when there is none"
        );
        let image = match &self.image {
            Some(image) => Image::Given(image),
            None => install.image().map(|(name, pull_secrets)| Image::Controllers { name, pull_secrets })?,
        };
        let boot = vm_type.current_status().boot_time().unwrap_or(terms.boot);
        let manifest = job::manifest(&terms, boot, max_cost, &image);
        Trial::begin(client, namespace, terms, manifest).await?.run().await
    }
}
