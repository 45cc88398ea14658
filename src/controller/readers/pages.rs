//! Serves pages of the store to whoever has a request's secret.

use std::sync::Arc;

use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::post;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;

use super::tickets::{Refusal, Tickets, json};
use crate::api::is_name;
use crate::api::store_request::Access;
use crate::store::query::{Question, ROWS_PATH, RowQuery, TASKS_PATH, TaskQuery};
use crate::store::{self, Bucket, results, rows};

/// So many pages are made at once, which bounds the memory that readers can take.
const PAGES_AT_ONCE: usize = 4;
const LARGEST_QUESTION: usize = 8 << 10;

struct Port {
    tickets: Arc<Tickets>,
    bucket: Bucket,
    pages: Semaphore,
}

pub fn routes(tickets: Arc<Tickets>, bucket: Bucket) -> Router {
    let port = Port { tickets, bucket, pages: Semaphore::new(PAGES_AT_ONCE) };
    let routes = Router::new().route(TASKS_PATH, post(tasks)).route(ROWS_PATH, post(job_rows));
    routes.layer(DefaultBodyLimit::max(LARGEST_QUESTION)).with_state(Arc::new(port))
}

/// It gives the namespace that the ticket is good for, which is none if that is all.
async fn admit<Q: DeserializeOwned>(port: &Port, body: &[u8]) -> Result<(Option<String>, Q), Refusal> {
    let question = serde_json::from_slice(body).map_err(|error| Refusal(StatusCode::BAD_REQUEST, error.to_string()));
    let Question { ticket, query } = question?;
    port.tickets.check(Access::Store, &ticket).await.map(|()| (ticket.namespace, query))
}

async fn page<P: Serialize>(
    port: &Port,
    read: impl Future<Output = Result<P, store::Error>>,
) -> Result<Response, Refusal> {
    let _turn = port.pages.acquire().await;
    let page = read.await.map_err(|error| error.to_string());
    let text = page.and_then(|page| serde_json::to_vec(&page).map_err(|error| error.to_string()));
    let text = text.map_err(|error| Refusal(StatusCode::BAD_GATEWAY, format!("the store is failing: {error}")))?;
    Ok(json(text))
}

async fn tasks(State(port): State<Arc<Port>>, body: Bytes) -> Result<Response, Refusal> {
    let (namespace, query) = admit::<TaskQuery>(&port, &body).await?;
    let namespace = namespace.filter(|_| is_name(&query.job));
    let namespace =
        namespace.ok_or(Refusal(StatusCode::BAD_REQUEST, "tasks need a namespace and a job's name".into()))?;
    page(&port, results::read(&port.bucket, &namespace, &query)).await
}

async fn job_rows(State(port): State<Arc<Port>>, body: Bytes) -> Result<Response, Refusal> {
    let (namespace, query) = admit::<RowQuery>(&port, &body).await?;
    page(&port, rows::read(&port.bucket, namespace.as_deref(), &query)).await
}
