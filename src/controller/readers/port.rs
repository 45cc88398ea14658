//! Serves pages of the store to whoever has a request's secret.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use jiff::Timestamp;
use kube::api::GetParams;
use kube::core::Request;
use kube::{Client, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::api::is_name;
use crate::api::store_request::{LIFETIME, StoreRequest, collection, hash_of};
use crate::store::query::{Question, ROWS_PATH, RowQuery, TASKS_PATH, TaskQuery, Ticket};
use crate::store::{self, Bucket, results, rows};

/// So many pages are made at once, which bounds the memory that readers can take.
const PAGES_AT_ONCE: usize = 4;
/// Anyone can bring a ticket, and each costs a call to the API server.
const CHECKS_AT_ONCE: usize = 4;
const CHECK_PATIENCE: Duration = Duration::from_secs(10);
const LARGEST_QUESTION: usize = 8 << 10;

struct Port {
    client: Client,
    bucket: Bucket,
    checks: Semaphore,
    pages: Semaphore,
}

struct Refusal(StatusCode, String);

impl IntoResponse for Refusal {
    /// It looks like the API server's own, so that a client reads both alike.
    fn into_response(self) -> Response {
        let status = json!({"kind": "Status", "apiVersion": "v1", "status": "Failure", "code": self.0.as_u16(), "message": self.1});
        (self.0, [(CONTENT_TYPE, "application/json")], status.to_string()).into_response()
    }
}

pub async fn serve(listener: TcpListener, client: Client, bucket: Bucket) {
    let port = Port { client, bucket, checks: Semaphore::new(CHECKS_AT_ONCE), pages: Semaphore::new(PAGES_AT_ONCE) };
    let routes = Router::new().route(TASKS_PATH, post(tasks)).route(ROWS_PATH, post(job_rows));
    // It returns no error: axum tries again after one.
    let _ =
        axum::serve(listener, routes.layer(DefaultBodyLimit::max(LARGEST_QUESTION)).with_state(Arc::new(port))).await;
}

async fn check(port: &Port, Ticket { namespace, name, secret }: &Ticket) -> Result<(), Refusal> {
    let refusal = || Refusal(StatusCode::FORBIDDEN, "the request has expired, or this is not its secret".into());
    let get = Request::new(collection(namespace.as_deref())).get(name, &GetParams::default());
    // The names go into a path, which they must not steer.
    let get = get.ok().filter(|_| is_name(name) && namespace.as_deref().is_none_or(is_name)).ok_or_else(refusal)?;
    let _turn = port.checks.acquire().await;
    // The cluster's kind has the same fields.
    let request = match tokio::time::timeout(CHECK_PATIENCE, port.client.request::<StoreRequest>(get)).await {
        Ok(Ok(request)) => request,
        Ok(Err(kube::Error::Api(status))) if status.code == 404 => return Err(refusal()),
        _ => return Err(Refusal(StatusCode::BAD_GATEWAY, "the controller cannot read the request".into())),
    };
    let expires = request.creation_timestamp().map_or(0, |time| time.0.as_millisecond()) + LIFETIME;
    let is_valid = request.spec.secret_hash == hash_of(secret) && Timestamp::now().as_millisecond() < expires;
    is_valid.then_some(()).ok_or_else(refusal)
}

/// It gives the namespace that the ticket is good for, which is none if that is all.
async fn admit<Q: DeserializeOwned>(port: &Port, body: &[u8]) -> Result<(Option<String>, Q), Refusal> {
    let question = serde_json::from_slice(body).map_err(|error| Refusal(StatusCode::BAD_REQUEST, error.to_string()));
    let Question { ticket, query } = question?;
    check(port, &ticket).await.map(|()| (ticket.namespace, query))
}

async fn page<P: Serialize>(
    port: &Port,
    read: impl Future<Output = Result<P, store::Error>>,
) -> Result<Response, Refusal> {
    let _turn = port.pages.acquire().await;
    let page = read.await.map_err(|error| error.to_string());
    let text = page.and_then(|page| serde_json::to_vec(&page).map_err(|error| error.to_string()));
    let text = text.map_err(|error| Refusal(StatusCode::BAD_GATEWAY, format!("the store is failing: {error}")))?;
    Ok(([(CONTENT_TYPE, "application/json")], text).into_response())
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
