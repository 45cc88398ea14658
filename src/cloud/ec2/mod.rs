//! Amazon EC2, through the official SDK and its standard credential chain.

mod api;
mod errors;
mod instances;
mod launch;
mod lookups;
mod pace;
mod proxy;
mod templates;
#[cfg(test)]
mod tests;
mod volumes;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use aws_config::{BehaviorVersion, ConfigLoader, SdkConfig};
use tokio::sync::OnceCell;

use super::{CloudError, Instance, Order, Provider, State};
use crate::api::providers::Ec2Spec;
use crate::duration;
use crate::planner::{MINUTE, Millis};
use api::Api;
use launch::Launcher;
use lookups::Lookups;
use volumes::Leftovers;

/// What all types and VMs share.
#[derive(Default)]
pub struct Account {
    config: OnceCell<Result<SdkConfig, CloudError>>,
    regions: Mutex<BTreeMap<Address, Arc<Region>>>,
}

/// A region's name, and the endpoint that replaces its own.
type Address = (String, Option<String>);

/// EC2 counts an account's calls by region, whichever type they are for.
struct Region {
    api: Api,
    lookups: Lookups,
    launcher: Launcher,
    leftovers: Leftovers,
}

pub struct Ec2 {
    /// If the SDK could not be set up, each call says why.
    region: Result<Arc<Region>, CloudError>,
    spec: Ec2Spec,
}

impl Account {
    pub async fn connect(&self, spec: &Ec2Spec) -> Ec2 {
        let load = || async {
            let loader = config_loader(&spec.region, |name| std::env::var(name).ok())?;
            Ok::<_, CloudError>(loader.load().await)
        };
        let config = self.config.get_or_init(load).await;
        let region = config.as_ref().map(|config| self.region(config, spec)).map_err(CloudError::clone);
        Ec2 { region, spec: spec.clone() }
    }

    fn region(&self, config: &SdkConfig, spec: &Ec2Spec) -> Arc<Region> {
        let new = || {
            Arc::new(Region {
                api: Api::new(config, spec),
                lookups: Lookups::default(),
                launcher: Launcher::default(),
                leftovers: Leftovers::default(),
            })
        };
        lock(&self.regions).entry((spec.region.clone(), spec.endpoint.clone())).or_insert_with(new).clone()
    }
}

/// `region` serves the credential chain; each type names its own for EC2.
fn config_loader(region: &str, variable: impl Fn(&str) -> Option<String>) -> Result<ConfigLoader, CloudError> {
    Ok(aws_config::defaults(BehaviorVersion::latest())
        .http_client(proxy::http_client(variable)?)
        .region(aws_config::Region::new(region.to_owned())))
}

/// No state here is left half changed by a panic.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Ec2 {
    fn region(&self) -> Result<&Region, CloudError> {
        self.region.as_deref().map_err(CloudError::clone)
    }
}

#[async_trait]
impl Provider for Ec2 {
    async fn launch(&self, order: &Order) -> Result<Instance, CloudError> {
        // The token covers a launch that is not listed yet, and the tag an endpoint that ignores tokens.
        let earlier = self.list(&order.install, Some(&order.uid)).await?;
        if let Some(earlier) = earlier.into_iter().min_by_key(|instance| instance.state) {
            return Ok(earlier);
        }
        let region = self.region()?;
        region.launcher.launch(&region.api, &self.spec, order).await
    }

    async fn list(&self, install: &str, record_uid: Option<&str>) -> Result<Vec<Instance>, CloudError> {
        let region = self.region()?;
        if let Some(record_uid) = record_uid {
            return region.lookups.find(&region.api, install, record_uid).await;
        }
        // Only the sweep lists them all, and it is the one call that is sure to come after a VM has gone.
        let all = instances::describe(&region.api, install, None).await?;
        region.leftovers.sweep(&region.api, install, &all).await;
        Ok(all)
    }

    async fn delete(&self, instance: &Instance) -> Result<State, CloudError> {
        let api = &self.region()?.api;
        let request = api.client.terminate_instances().instance_ids(&instance.handle);
        let changes = api.call("TerminateInstances", request.send()).await?;
        Ok(instances::state(changes.terminating_instances().first().and_then(|change| change.current_state())))
    }

    /// AWS advises retrying a lookup for "up to a few minutes".
    fn visibility_lag(&self) -> Millis {
        self.spec.visibility_lag.as_deref().and_then(|text| duration::parse(text).ok()).unwrap_or(5 * MINUTE)
    }
}
