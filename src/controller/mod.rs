//! The controller: watches feed one loop, whose passes ask the policy and carry out its actions.
//!
//! `state` and its parts decide, and are pure. `term`, `watches`, `executor`, `leader`, `server`, `readers` and `quotes`
//! do all the waiting.

mod accounting;
mod address;
mod archive;
pub mod attempts;
mod backoff;
mod budgets;
mod catalog;
mod change;
mod cluster;
mod control;
mod devices;
mod effects;
mod executor;
mod jobs;
mod leader;
pub mod log_stream;
mod metrics;
mod pod;
mod quotes;
mod readers;
mod replies;
mod reports;
mod sampler;
#[cfg(test)]
mod seeded;
mod server;
mod snapshot;
mod state;
mod step;
mod streaming;
mod term;
#[cfg(test)]
pub mod tests;
mod unparsed;
mod vms;
mod watches;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context as _;
use kube::Client;
use tokio::sync::Mutex;
use tracing::{info, warn};

pub use accounting::{learned, ledger, savings};
pub use control::{CAPS_IN_FORCE, Control, NAME as CONTROL};
pub use jobs::{ARCHITECTURES, LauncherImage};
pub use leader::NAME as LEASE;
pub use metrics::METRICS;
pub use pod::Pod;
pub use readers::{PortOptions, StoreOptions};

use crate::api::own_nodes::OwnNodes;
use crate::cloud::Clouds;
use crate::policy::Settings;
use executor::Executor;
use leader::Election;
use metrics::Metrics;
use readers::Readers;
use term::{Clock, Controller};

pub struct Options {
    /// This holds the lease, the ledger and the history.
    pub namespace: String,
    pub settings: Settings,
    pub providers: Vec<String>,
    pub max_rent_per_hour: Option<f64>,
    pub own_nodes: OwnNodes,
    pub plain_jobs: bool,
    pub runs: bool,
    pub launcher_image: Option<LauncherImage>,
    pub listen: SocketAddr,
    pub leader_elect: bool,
    pub api_qps: u32,
    pub store: Option<StoreOptions>,
}

/// Runs until `shutdown`. A replica that loses the lease forgets all that it knew, and stands by.
pub async fn run(
    client: Client,
    options: Options,
    port: PortOptions,
    shutdown: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let metrics = Arc::new(Metrics::new()?);
    let listener = tokio::net::TcpListener::bind(options.listen).await;
    let listener = listener
        .with_context(|| format!("cannot listen on {}; choose another address with --listen", options.listen))?;
    info!(address = %listener.local_addr()?, namespace = options.namespace, providers = ?options.providers, "started");
    tokio::spawn(server::serve(listener, metrics.clone()));
    let readers = Readers::start(&client, &options.namespace, port, options.store.as_ref()).await?;

    let election = Election::new(&client, &options);
    let clouds = Box::new(Clouds::new(client.clone(), options.namespace.clone(), options.providers.clone()));
    let executor = Arc::new(Executor::new(client.clone(), clouds, &options, election.fence(), metrics.clone()));
    let election = Arc::new(Mutex::new(election));
    let mut shutdown = std::pin::pin!(shutdown);
    loop {
        metrics.stand_by();
        tokio::select! {
            () = async { election.lock().await.acquire(&metrics).await } => info!("leading"),
            () = &mut shutdown => return Ok(()),
        }
        // In a task of its own, so that a long pass cannot hold up a renewal.
        let mut held = election.clone().lock_owned().await;
        let mut renewals = tokio::spawn(async move { held.keep().await });
        let (inquiries, _requests) = readers.lead();
        let mut controller = Controller::new(client.clone(), &options, executor.clone(), metrics.clone(), Clock::REAL)
            .with_inquiries(inquiries);
        tokio::select! {
            _ = &mut renewals => warn!("lost the lease; standing by"),
            outcome = controller.run(&mut shutdown) => {
                drop(controller);
                renewals.abort();
                election.lock().await.resign().await;
                return outcome;
            }
        }
    }
}
