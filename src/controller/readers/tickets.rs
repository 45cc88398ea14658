//! Checks that whoever comes to the port has made a request, and knows its secret.

use std::time::Duration;

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use jiff::Timestamp;
use kube::api::GetParams;
use kube::core::Request;
use kube::{Client, ResourceExt};
use serde_json::json;
use tokio::sync::Semaphore;

use crate::api::is_name;
use crate::api::store_request::{Access, LIFETIME, StoreRequest, hash_of};
use crate::store::query::Ticket;

/// Anyone can bring a ticket, and each costs a call to the API server.
const CHECKS_AT_ONCE: usize = 4;
const CHECK_PATIENCE: Duration = Duration::from_secs(10);

pub struct Refusal(pub StatusCode, pub String);

impl IntoResponse for Refusal {
    /// It looks like the API server's own, so that a client reads both alike.
    fn into_response(self) -> Response {
        let status = json!({"kind": "Status", "apiVersion": "v1", "status": "Failure", "code": self.0.as_u16(), "message": self.1});
        (self.0, [(CONTENT_TYPE, "application/json")], status.to_string()).into_response()
    }
}

pub fn json(text: Vec<u8>) -> Response {
    ([(CONTENT_TYPE, "application/json")], text).into_response()
}

pub struct Tickets {
    client: Client,
    checks: Semaphore,
}

impl Tickets {
    pub fn new(client: Client) -> Self {
        Self { client, checks: Semaphore::new(CHECKS_AT_ONCE) }
    }

    pub async fn check(&self, access: Access, Ticket { namespace, name, secret }: &Ticket) -> Result<(), Refusal> {
        let refusal = || Refusal(StatusCode::FORBIDDEN, "the request has expired, or this is not its secret".into());
        let get = Request::new(access.collection(namespace.as_deref())).get(name, &GetParams::default());
        // The names go into a path, which they must not steer.
        let get = get.ok().filter(|_| is_name(name) && namespace.as_deref().is_none_or(is_name)).ok_or_else(refusal)?;
        if access == Access::Quotes && namespace.is_none() {
            return Err(refusal());
        }
        let _turn = self.checks.acquire().await;
        // The other kinds have the same fields.
        let request = match tokio::time::timeout(CHECK_PATIENCE, self.client.request::<StoreRequest>(get)).await {
            Ok(Ok(request)) => request,
            Ok(Err(kube::Error::Api(status))) if status.code == 404 => return Err(refusal()),
            _ => return Err(Refusal(StatusCode::BAD_GATEWAY, "the controller cannot read the request".into())),
        };
        let expires = request.creation_timestamp().map_or(0, |time| time.0.as_millisecond()) + LIFETIME;
        let is_valid = request.spec.secret_hash == hash_of(secret) && Timestamp::now().as_millisecond() < expires;
        is_valid.then_some(()).ok_or_else(refusal)
    }
}
