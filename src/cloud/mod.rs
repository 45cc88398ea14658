//! The providers. Each is safe to call again after a crash, and touches only what carries its install's tag.

mod cluster_api;
#[cfg(feature = "ec2")]
mod ec2;
mod karpenter;
mod simulated;

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use kube::Client;
use kube::api::ApiResource;

use crate::api::providers::ProviderSpec;
use crate::api::vm_type::Catalogued;
use crate::api::{INSTALL_LABEL, VM_LABEL, VM_TYPE_LABEL, VM_UID_LABEL};
use crate::planner::Millis;

pub const PROVIDERS: [&str; 4] = ["karpenter", "ec2", "clusterApi", "simulated"];

/// One VM to launch, from its record.
#[derive(Clone, Debug, PartialEq)]
pub struct Order {
    pub name: String,
    pub uid: String,
    pub install: String,
    /// Only EC2 has several.
    pub subnet: u32,
    pub terms: Arc<Catalogued>,
}

impl Order {
    fn tags(&self) -> BTreeMap<String, String> {
        let tags = [
            (INSTALL_LABEL, &self.install),
            (VM_LABEL, &self.name),
            (VM_UID_LABEL, &self.uid),
            (VM_TYPE_LABEL, &self.terms.name),
        ];
        tags.into_iter().map(|(key, value)| (key.to_owned(), value.clone())).collect()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Instance {
    /// What the provider deletes it by.
    pub handle: String,
    /// Of its record, from its tags.
    pub record_name: String,
    pub record_uid: String,
    pub provider_id: Option<String>,
    pub node_name: Option<String>,
    pub launched: Option<Millis>,
    pub state: State,
    /// In the cloud's words: why it stopped, or what it still waits for.
    pub cause: Option<String>,
}

impl Instance {
    /// Karpenter accepts an order first, and finds a VM for it later or never. Until then there is no bill.
    pub fn is_launched(&self) -> bool {
        self.launched.is_some() || self.provider_id.is_some()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Alive,
    /// Stopped or failed. It will run no more tasks, and must still be deleted.
    Broken,
    /// The order was accepted, but no VM came of it. What is left of it must still be deleted.
    Refused(ErrorKind),
    /// On its way out, and billed until it is gone.
    Deleting,
    /// On its way out, and no longer billed.
    Unbilled,
    Gone,
}

/// Errors by the reaction that they need.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ErrorKind {
    /// Try another subnet, then another type.
    NoCapacity,
    /// The account's limit: try another type, and this one much later.
    Quota,
    /// The settings cannot work; someone has to mend them.
    Misconfigured,
    Denied,
    /// The call had no effect. Make it again, later.
    Throttled,
    /// The call may or may not have had its effect. Make it again.
    Unavailable,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct CloudError {
    pub kind: ErrorKind,
    pub message: String,
}

impl CloudError {
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }
}

impl From<kube::Error> for CloudError {
    fn from(error: kube::Error) -> Self {
        let kube::Error::Api(status) = &error else { return Self::new(ErrorKind::Unavailable, error.to_string()) };
        let kind = match status.code {
            403 if status.message.contains("exceeded quota") => ErrorKind::Quota,
            401 | 403 => ErrorKind::Denied,
            400 | 404 | 422 => ErrorKind::Misconfigured,
            429 => ErrorKind::Throttled,
            _ => ErrorKind::Unavailable,
        };
        Self::new(kind, &status.message)
    }
}

/// This would keep every VM of a type from launching.
pub struct Obstacle {
    pub fault: String,
    /// It is a whole sentence.
    pub remedy: String,
}

impl Obstacle {
    fn new(fault: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { fault: fault.into(), remedy: remedy.into() }
    }
}

#[async_trait]
pub trait Provider: Send + Sync {
    /// Launches the VM, or returns the one that an earlier call for this order launched.
    async fn launch(&self, order: &Order) -> Result<Instance, CloudError>;

    /// This install's VMs: all of them, or those of one record.
    async fn list(&self, install: &str, record_uid: Option<&str>) -> Result<Vec<Instance>, CloudError>;

    /// What the cloud has of the order.
    async fn find(&self, order: &Order) -> Result<Vec<Instance>, CloudError> {
        self.list(&order.install, Some(&order.uid)).await
    }

    /// How the order's VM stands, and why.
    async fn poll(&self, order: &Order) -> Result<Vec<Instance>, CloudError> {
        self.find(order).await
    }

    /// Begins to delete the VM, and returns how far that has come.
    async fn delete(&self, instance: &Instance) -> Result<State, CloudError>;

    /// Looks for what would keep the order from launching, and launches nothing.
    async fn rehearse(&self, _order: &Order) -> Result<Option<Obstacle>, CloudError> {
        Ok(None)
    }

    /// For this long after a launch, a VM that is not listed may still exist.
    fn visibility_lag(&self) -> Millis {
        0
    }
}

/// Why the provider cannot be used, if it cannot.
pub fn refusal(enabled: &[String], spec: &ProviderSpec) -> Option<String> {
    let name = spec.name();
    if spec.ec2.is_some() && !cfg!(feature = "ec2") {
        Some("this build has no ec2 provider; build it with --features ec2, as the image is".into())
    } else if enabled.iter().any(|enabled| enabled == name) {
        None
    } else {
        Some(format!("the provider {name} is not enabled; add it to --providers, or to the chart's providers"))
    }
}

/// Finds the provider for a type's settings.
#[async_trait]
pub trait Connect: Send + Sync {
    async fn connect(&self, spec: &ProviderSpec) -> Result<Arc<dyn Provider>, CloudError>;
}

/// The providers that this controller may use.
pub struct Clouds {
    client: Client,
    namespace: String,
    enabled: Vec<String>,
    #[cfg(feature = "ec2")]
    aws: ec2::Account,
}

impl Clouds {
    pub fn new(client: Client, namespace: String, enabled: Vec<String>) -> Self {
        Self {
            client,
            namespace,
            enabled,
            #[cfg(feature = "ec2")]
            aws: ec2::Account::default(),
        }
    }
}

#[async_trait]
impl Connect for Clouds {
    async fn connect(&self, spec: &ProviderSpec) -> Result<Arc<dyn Provider>, CloudError> {
        if let Some(refusal) = refusal(&self.enabled, spec) {
            return Err(CloudError::new(ErrorKind::Misconfigured, refusal));
        }
        #[cfg(feature = "ec2")]
        if let Some(spec) = &spec.ec2 {
            return Ok(Arc::new(self.aws.connect(spec).await));
        }
        if let Some(spec) = &spec.karpenter {
            return Ok(Arc::new(karpenter::Karpenter::new(&self.client, spec)));
        }
        Ok(match &spec.cluster_api {
            Some(spec) => Arc::new(cluster_api::ClusterApi::connect(&self.client, &self.namespace, spec).await?),
            None => Arc::new(simulated::Simulated::new(&self.client, &self.namespace)),
        })
    }
}

fn selector(install: &str, record_uid: Option<&str>) -> kube::api::ListParams {
    let one = record_uid.map(|uid| format!(",{VM_UID_LABEL}={uid}")).unwrap_or_default();
    kube::api::ListParams::default().labels(&format!("{INSTALL_LABEL}={install}{one}"))
}

/// Finds a kind in the version that its group prefers, or else in the most stable one that has it.
async fn discover(client: &Client, group: &str, kind: &str) -> Result<Option<ApiResource>, CloudError> {
    let group = match kube::discovery::group(client, group).await {
        Err(kube::Error::Discovery(_)) => return Ok(None),
        found => found?,
    };
    let resources = group.recommended_resources().into_iter().chain(group.resources_by_stability());
    Ok(resources.map(|(resource, _)| resource).find(|resource| resource.kind == kind))
}

/// For calls whose effect may be there already.
fn unless_status<T>(result: kube::Result<T>, code: u16) -> Result<Option<T>, CloudError> {
    match result {
        Err(kube::Error::Api(status)) if status.code == code => Ok(None),
        other => Ok(Some(other?)),
    }
}
