//! Finds the controller, and sees that it leads.

use std::time::Duration;

use anyhow::Context;
use jiff::Timestamp;
use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{ConfigMap, ServiceAccount};
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};
use serde_json::{Value, json};

use super::findings::{Finding, or_ok};
use super::flags::{Flags, controller_in};
use crate::cli::connection::{ask, list};
use crate::cli::drain::controllers_namespace;
use crate::controller::{CONTROL, Control, LEASE};

/// The chart gives its Deployment and its service account this name.
const NAME: &str = "burstline";
/// In seconds. A leader renews its Lease several times in this long.
const LEASE_PATIENCE: i64 = 6;

pub struct Install {
    namespace: String,
    /// A controller that runs outside the cluster has none.
    deployment: Option<Value>,
}

impl Install {
    /// `named` is the controller's namespace, if the user has named it.
    pub async fn find(client: &Client, named: Option<String>) -> anyhow::Result<Option<Self>> {
        let by_name = ListParams::default().fields(&format!("metadata.name={NAME}"));
        let mut home = named;
        if home.is_none() {
            home = controllers_namespace(client).await;
        }
        if home.is_none() {
            let accounts = list(&Api::<ServiceAccount>::all(client.clone()), &by_name).await?;
            home = accounts.first().and_then(ResourceExt::namespace);
        }
        let Some(namespace) = home else { return Ok(None) };
        let deployments = Api::<Deployment>::namespaced(client.clone(), &namespace);
        let deployment = ask("read the controller's Deployment", deployments.get_opt(NAME)).await?;
        Ok(Some(Self { namespace, deployment: deployment.map(|found| json!(found)) }))
    }

    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    fn pod(&self) -> Option<&Value> {
        Some(&self.deployment.as_ref()?["spec"]["template"]["spec"])
    }

    fn container(&self) -> Option<&Value> {
        controller_in(self.deployment.as_ref()?)
    }

    pub fn flags(&self) -> Option<Flags> {
        self.container().map(Flags::of_container)
    }

    pub fn service_account(&self) -> &str {
        self.pod().map_or(NAME, |pod| pod["serviceAccountName"].as_str().unwrap_or("default"))
    }

    /// Gives the controller's image, and the Secrets that it is pulled with.
    pub fn image(&self) -> anyhow::Result<(&str, &Value)> {
        let found = self.container().and_then(|container| container["image"].as_str()).zip(self.pod());
        found.map(|(image, pod)| (image, &pod["imagePullSecrets"])).context("found no image to run; give --image")
    }

    /// This machine's clock may be wrong, so a Lease that looks old gets the time to be renewed.
    async fn leader(&self, client: &Client) -> anyhow::Result<Option<String>> {
        let (leases, mut first) = (Api::<Lease>::namespaced(client.clone(), &self.namespace), None);
        for _ in 0..=LEASE_PATIENCE {
            let lease = ask("read the Lease", leases.get_opt(LEASE)).await?.and_then(|lease| lease.spec);
            let holder = lease.and_then(|lease| lease.holder_identity.zip(lease.renew_time));
            let Some((holder, renewed)) = holder.filter(|(holder, _)| !holder.is_empty()) else { return Ok(None) };
            let age = Timestamp::now().as_second() - renewed.0.as_second();
            if age.abs() <= LEASE_PATIENCE || *first.get_or_insert(renewed.0) != renewed.0 {
                return Ok(Some(holder));
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        Ok(None)
    }

    pub async fn check(&self, client: &Client) -> anyhow::Result<Vec<Finding>> {
        let (namespace, leader, mut findings) = (&self.namespace, self.leader(client).await?, Vec::new());
        match self.flags() {
            _ if leader.is_some() => {}
            Some(flags) if flags.leader_elect => findings.push(Finding::problem(
                format!("No controller in {namespace} holds the Lease, so nothing is run or released."),
                format!("See kubectl -n {namespace} describe pods, and kubectl -n {namespace} logs deployment/{NAME}."),
            )),
            Some(_) => findings.push(Finding::skipped("The controller holds no Lease, so it cannot be seen to run.")),
            None => findings.push(Finding::warning(
                format!("The namespace {namespace} has no Deployment {NAME}, and no controller holds a Lease there."),
                "That is right only for a controller that runs outside the cluster, with --leader-elect false.",
            )),
        }
        let config_maps = Api::<ConfigMap>::namespaced(client.clone(), namespace);
        let control = ask("read the drain switch", config_maps.get_opt(CONTROL)).await?;
        let control = control.as_ref().map(Control::read).unwrap_or_default();
        if control.are_caps_pending() {
            findings.push(Finding::problem(
                "The budgets and types in the chart's values are not in force, so nothing is rented.",
                format!("See kubectl -n {namespace} logs -l app.kubernetes.io/component=keeper."),
            ));
        }
        if control.is_draining() {
            findings
                .push(Finding::problem("A drain is in force, so nothing is rented.", "Run burstline drain --undo."));
        }
        Ok(or_ok(findings, format!("It runs in {namespace}, and {} leads.", leader.unwrap_or_default())))
    }
}
