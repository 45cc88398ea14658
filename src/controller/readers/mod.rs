//! Lets users read the store, with no key to it. Every replica does this, whether or not it leads.
//!
//! A user makes a request that holds the hash of a secret, which the API server allows or refuses. `requests` writes
//! into it where to go, and `port` answers whoever brings the secret.

mod port;
mod requests;

use std::net::SocketAddr;

use anyhow::Context;
use kube::Client;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::api::store_request::{ClusterStoreRequest, RequestStatus, StoreRequest};
use crate::planner::Millis;
use crate::store::Bucket;

pub struct StoreOptions {
    pub bucket: Bucket,
    pub keep_logs: Millis,
    /// This port has nothing but the store, so that the right to reach it does not show the metrics.
    pub listen: SocketAddr,
    /// This Service and port, in the controller's namespace, lead there.
    pub service: Option<String>,
}

/// It all stops when the set is dropped.
pub async fn start(client: &Client, namespace: &str, store: Option<&StoreOptions>) -> anyhow::Result<JoinSet<()>> {
    let (mut tasks, mut answer) = (JoinSet::new(), RequestStatus::default());
    if let Some(StoreOptions { bucket, listen, service, .. }) = store {
        let listener = TcpListener::bind(listen).await;
        let listener =
            listener.with_context(|| format!("cannot listen on {listen}; choose another with --store-listen"))?;
        answer = RequestStatus {
            has_store: true,
            proxy_path: service
                .as_ref()
                .map(|service| format!("/api/v1/namespaces/{namespace}/services/{service}/proxy")),
            address: Some(listener.local_addr()?.to_string()).filter(|_| service.is_none()),
        };
        tasks.spawn(port::serve(listener, client.clone(), bucket.clone()));
    }
    tasks.spawn(requests::answer::<StoreRequest>(client.clone(), answer.clone()));
    tasks.spawn(requests::answer::<ClusterStoreRequest>(client.clone(), answer));
    Ok(tasks)
}
