//! Finds the cluster as kubectl does.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow};
use clap::Args;
use kube::api::ListParams;
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client, Config};
use serde::de::DeserializeOwned;

use crate::api::is_name;

const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub struct Connection {
    /// The kubeconfig file, instead of $KUBECONFIG, ~/.kube/config or the pod's service account
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The kubeconfig's context, instead of its current one
    #[arg(long, global = true, value_name = "NAME")]
    context: Option<String>,
    /// The jobs' namespace; for run and drain, the controller's own
    #[arg(short, long, global = true, value_name = "NAME", value_parser = name)]
    pub namespace: Option<String>,
}

/// Names go into URLs.
pub fn name(text: &str) -> Result<String, String> {
    if is_name(text) { Ok(text.to_owned()) } else { Err("must be lower-case letters, digits, '-' and '.'".into()) }
}

pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?.block_on(work)
}

impl Connection {
    /// The client, and the namespace that was asked for or is the context's. Like kubectl, it retries while the API
    /// server is busy.
    pub async fn open(&self) -> anyhow::Result<(Client, String)> {
        self.connect(true).await
    }

    /// For the controller, which retries by itself and knows whether a call is still wanted.
    pub async fn open_without_retries(&self) -> anyhow::Result<(Client, String)> {
        self.connect(false).await
    }

    async fn connect(&self, retries: bool) -> anyhow::Result<(Client, String)> {
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        let mut config = match &self.kubeconfig {
            Some(path) => Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await?,
            None if self.context.is_some() => Config::from_kubeconfig(&options).await?,
            None => Config::infer().await.context("found no cluster; set KUBECONFIG or give --kubeconfig")?,
        };
        let namespace = self.namespace.clone().unwrap_or_else(|| config.default_namespace.clone());
        config.default_retry = retries;
        Ok((Client::try_from(config)?, namespace))
    }
}

pub async fn ask<T>(what: &str, call: impl Future<Output = kube::Result<T>>) -> anyhow::Result<T> {
    match tokio::time::timeout(PATIENCE, call).await {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(kube::Error::Api(status)))
            if status.code == 404 && status.details.as_ref().is_none_or(|details| details.name.is_empty()) =>
        {
            Err(anyhow!("cannot {what}: Burstline's CRDs are not installed in this cluster"))
        }
        Ok(Err(kube::Error::Api(status))) => Err(anyhow!("cannot {what}: {}", status.message)),
        Ok(Err(error)) => Err(anyhow::Error::new(error).context(format!("cannot {what}"))),
        Err(_) => Err(anyhow!("cannot {what}: the API server did not answer")),
    }
}

/// It gives none if the user may not make the call.
pub async fn if_allowed<T>(call: impl Future<Output = kube::Result<T>>) -> kube::Result<Option<T>> {
    match call.await {
        Err(kube::Error::Api(status)) if status.code == 403 => Ok(None),
        outcome => outcome.map(Some),
    }
}

pub async fn list<K>(api: &Api<K>, params: &ListParams) -> anyhow::Result<Vec<K>>
where
    K: kube::Resource<DynamicType = ()> + Clone + DeserializeOwned + std::fmt::Debug,
{
    Ok(ask(&format!("list {}", K::plural(&())), api.list(params)).await?.items)
}
