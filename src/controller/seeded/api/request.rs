//! A request to the API server, and its answer.

use axum::body::{Body, Bytes};
use futures::StreamExt;
use serde_json::{Value, json};
use tokio::sync::mpsc::UnboundedReceiver;

use super::store::{self, Key, Refusal};
use crate::controller::seeded::time::{self, SECOND, Time};

/// kube asks for watches of this length.
const WATCH_LENGTH: Time = 290 * SECOND;

pub struct Request {
    pub method: http::Method,
    pub path: String,
    pub query: String,
    pub is_strategic: bool,
    pub body: Bytes,
}

impl Request {
    pub async fn read(request: http::Request<kube::client::Body>) -> Self {
        let (head, body) = request.into_parts();
        let kind = head.headers.get("content-type").and_then(|kind| kind.to_str().ok());
        Self {
            path: head.uri.path().into(),
            query: head.uri.query().unwrap_or_default().replace("%3D", "=").replace("%2F", "/"),
            is_strategic: kind.is_some_and(|kind| kind.contains("strategic")),
            method: head.method,
            body: body.collect_bytes().await.unwrap(),
        }
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
    }

    pub fn json(&self) -> Value {
        if self.body.is_empty() { Value::Null } else { serde_json::from_slice(&self.body).unwrap() }
    }

    pub fn is_write(&self) -> bool {
        self.method != http::Method::GET
    }

    pub fn is_event(&self) -> bool {
        self.path.starts_with("/apis/events.k8s.io/")
    }

    /// What the path names. A collection has an empty name.
    pub fn key(&self) -> Key {
        let parts: Vec<&str> = self.path.split('/').skip(if self.path.starts_with("/apis/") { 4 } else { 3 }).collect();
        let (namespace, rest) = match &parts[..] {
            ["namespaces", namespace, rest @ ..] if !rest.is_empty() => (*namespace, rest),
            rest => ("", rest),
        };
        let resource = store::resource(rest[0]).unwrap_or_else(|| panic!("the server has no {}", self.path));
        Key::new(resource, namespace, rest.get(1).unwrap_or(&""))
    }
}

/// Each line of a watch comes with the time at which it arrives.
pub type Lines = UnboundedReceiver<(Time, Bytes)>;

pub enum Answer {
    Whole(u16, Vec<u8>),
    Watch(Lines),
}

impl Answer {
    pub fn of(code: u16, body: &Value) -> Self {
        Self::Whole(code, serde_json::to_vec(body).unwrap())
    }

    pub fn refusing(refusal: &Refusal) -> Self {
        Self::of(refusal.code, &status(refusal))
    }

    pub fn into_response(self) -> http::Response<Body> {
        let (code, body) = match self {
            Self::Whole(code, body) => (code, Body::from(body)),
            Self::Watch(lines) => {
                let end = time::now() + WATCH_LENGTH;
                let lines = futures::stream::unfold(lines, |mut lines| async {
                    let (arrival, line) = lines.recv().await?;
                    time::sleep_until(arrival).await;
                    Some((Ok::<_, std::io::Error>(line), lines))
                });
                (200, Body::from_stream(lines.take_until(time::sleep_until(end))))
            }
        };
        http::Response::builder().status(code).body(body).unwrap()
    }
}

pub fn status(Refusal { code, reason, message }: &Refusal) -> Value {
    json!({"apiVersion": "v1", "kind": "Status", "status": "Failure", "code": code, "reason": reason, "message": message})
}
