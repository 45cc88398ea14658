//! Lets users read the store and get quotes, with no key and no right beyond their namespace.
//!
//! A user makes a request that holds the hash of a secret, which the API server allows or refuses. `requests` writes
//! into it where to go, and the port answers whoever brings the secret. Every replica serves the store, and the leader
//! serves quotes.

mod pages;
mod quotes;
mod requests;
mod tickets;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use kube::Client;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::quotes::{Desk, Inquiry};
use crate::api::store_request::{ClusterStoreRequest, QuoteRequest, RequestStatus, StoreRequest};
use crate::planner::Millis;
use crate::store::Bucket;
use tickets::Tickets;

pub struct StoreOptions {
    pub bucket: Bucket,
    pub keep_logs: Millis,
}

/// This port is for users alone, so that the right to reach it does not show the metrics.
pub struct PortOptions {
    pub listen: SocketAddr,
    /// This Service and port, in the controller's namespace, lead there.
    pub service: Option<String>,
}

/// It all stops when this is dropped.
pub struct Readers {
    client: Client,
    way: RequestStatus,
    desk: Arc<Desk>,
    _tasks: JoinSet<()>,
}

impl Readers {
    pub async fn start(
        client: &Client,
        namespace: &str,
        PortOptions { listen, service }: PortOptions,
        store: Option<&StoreOptions>,
    ) -> anyhow::Result<Self> {
        let listener = TcpListener::bind(listen).await;
        let listener =
            listener.with_context(|| format!("cannot listen on {listen}; choose another with --store-listen"))?;
        let way = RequestStatus {
            has_store: store.is_some(),
            address: Some(listener.local_addr()?.to_string()).filter(|_| service.is_none()),
            proxy_path: service.map(|service| format!("/api/v1/namespaces/{namespace}/services/{service}/proxy")),
        };
        let (tickets, desk) = (Arc::new(Tickets::new(client.clone())), Arc::new(Desk::default()));
        let pages = store.map(|store| pages::routes(tickets.clone(), store.bucket.clone())).unwrap_or_default();
        let (routes, mut tasks) = (quotes::routes(tickets, desk.clone()).merge(pages), JoinSet::new());
        // It returns no error: axum tries again after one.
        tasks.spawn(async { drop(axum::serve(listener, routes).await) });
        let to_the_store = if way.has_store { way.clone() } else { RequestStatus::default() };
        tasks.spawn(requests::answer::<StoreRequest>(client.clone(), to_the_store.clone()));
        tasks.spawn(requests::answer::<ClusterStoreRequest>(client.clone(), to_the_store));
        Ok(Self { client: client.clone(), way, desk, _tasks: tasks })
    }

    /// This replica serves quotes until both are dropped.
    pub fn lead(&self) -> (mpsc::Receiver<Inquiry>, JoinSet<()>) {
        let (inquiries, mut tasks) = (self.desk.open(), JoinSet::new());
        tasks.spawn(requests::answer::<QuoteRequest>(self.client.clone(), self.way.clone()));
        (inquiries, tasks)
    }
}
