//! The controller: watches feed one loop, whose passes ask the policy and carry out its actions.

mod catalog;
mod cluster;
mod jobs;
mod leader;
pub mod ledger;
mod metrics;
mod pass;
mod pod;
mod server;
mod snapshot;
mod vms;
mod watches;
mod writer;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context as _;
use kube::Client;
use tracing::{info, warn};

pub use cluster::DaemonSet;
pub use leader::NAME as LEASE;
pub use metrics::METRICS;
pub use pod::Pod;

use crate::cloud::Clouds;
use crate::planner::Millis;
use crate::policy::Settings;
use leader::Election;
use metrics::Metrics;
use pass::Controller;
use writer::Writer;

/// `draining: "true"` in this ConfigMap stops all renting.
pub const CONTROL: &str = "burstline-control";

pub struct Options {
    /// Holds the lease and the ledger.
    pub namespace: String,
    pub settings: Settings,
    pub providers: Vec<String>,
    pub max_rent_per_hour: Option<f64>,
    pub listen: SocketAddr,
    pub leader_elect: bool,
    pub api_qps: u32,
}

/// What a term of leadership and its background calls share.
struct Context {
    options: Options,
    client: Client,
    writer: Writer,
    clouds: Clouds,
    metrics: Arc<Metrics>,
}

fn now() -> Millis {
    jiff::Timestamp::now().as_millisecond()
}

/// Runs until `shutdown`. A replica that loses the lease forgets all that it knew, and stands by.
pub async fn run(client: Client, options: Options, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
    let metrics = Arc::new(Metrics::new()?);
    let listener = tokio::net::TcpListener::bind(options.listen).await;
    let listener = listener
        .with_context(|| format!("cannot listen on {}; choose another address with --listen", options.listen))?;
    info!(address = %listener.local_addr()?, namespace = options.namespace, providers = ?options.providers, "started");
    tokio::spawn(server::serve(listener, metrics.clone()));

    let mut election = Election::new(&client, &options);
    let context = Arc::new(Context {
        writer: Writer::new(election.fence(), options.api_qps),
        clouds: Clouds::new(client.clone(), options.namespace.clone(), options.providers.clone()),
        options,
        client,
        metrics,
    });
    let mut shutdown = std::pin::pin!(shutdown);
    loop {
        context.metrics.stand_by();
        tokio::select! {
            () = election.acquire(&context.metrics) => info!("leading"),
            () = &mut shutdown => return Ok(()),
        }
        let mut controller = Controller::new(context.clone());
        tokio::select! {
            () = election.keep() => warn!("lost the lease; standing by"),
            outcome = controller.run(&mut shutdown) => {
                drop(controller);
                election.resign().await;
                return outcome;
            }
        }
    }
}
