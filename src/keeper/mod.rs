//! The keeper: it makes the cluster's budgets and VM types equal to those in the chart's values.
//!
//! It runs under a service account of its own, so that the controller, which spends, cannot write its own caps.

mod api;
mod caps;
pub mod gates;
mod objects;
mod uninstall;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
use kube::Client;
use serde_json::json;
use tracing::{info, warn};

pub use caps::listed_in;

use api::Api;
use caps::Caps;
use uninstall::Uninstall;

/// It is no shorter than the time in which a launch that was decided just before a drain shows up.
const EVERY: Duration = Duration::from_secs(3);

/// Runs until it is dropped. It is ready while the cluster has all that the values say.
pub async fn run(client: Client, namespace: String, release: String, listen: SocketAddr) -> anyhow::Result<()> {
    let listener = tokio::net::TcpListener::bind(listen).await.with_context(|| format!("cannot listen on {listen}"))?;
    let is_ready = Arc::new(AtomicBool::new(false));
    let shown = is_ready.clone();
    let ready =
        async move || if shown.load(Ordering::Relaxed) { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    let routes = Router::new().route("/healthz", get("ok\n")).route("/readyz", get(ready));
    tokio::spawn(axum::serve(listener, routes).into_future());

    let (api, mut caps, mut uninstall) = (Api::new(client, namespace), Caps::new(release), Uninstall::default());
    let mut last_complaints = None;
    loop {
        let kept = caps.keep(&api).await;
        is_ready.store(kept.is_ok(), Ordering::Relaxed);
        let outcomes = [kept, uninstall.follow(&api).await];
        let complaints = Vec::from_iter(outcomes.into_iter().filter_map(Result::err).map(|error| format!("{error:#}")));
        if last_complaints.as_ref() != Some(&complaints) {
            complaints.iter().for_each(|complaint| warn!("{complaint}"));
            if complaints.is_empty() {
                info!("the budgets and types of the values are in force");
            }
        }
        last_complaints = Some(complaints);
        tokio::time::sleep(EVERY).await;
    }
}

/// Tells Helm not to delete what an earlier chart made, now that the chart no longer lists it.
pub async fn hand_over(client: Client, namespace: String, release: &str) -> anyhow::Result<()> {
    let api = Api::new(client, namespace);
    for kind in objects::KINDS {
        for object in api.list(kind).await?.iter().filter(|object| objects::is_from_earlier_chart(object, release)) {
            let mark = json!({"metadata": {"annotations": {"helm.sh/resource-policy": "keep"}}});
            api.patch(kind, objects::name(object), &mark).await?;
        }
    }
    Ok(())
}
