//! How a user asks to read the store, or for quotes. Whoever may make one of these may have what it covers.

use kube::{CustomResource, Resource};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::planner::{MINUTE, Millis};

/// A request is honoured for this long, and is then deleted.
pub const LIFETIME: Millis = 10 * MINUTE;

/// What proves the asker's right.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "burstline.dev", version = "v1alpha1", kind = "StoreRequest", namespaced, status = "RequestStatus")]
#[kube(doc = "Lets its maker read this namespace's logs, results and rows for ten minutes. The command line makes it.")]
#[serde(rename_all = "camelCase")]
pub struct RequestSpec {
    /// The SHA-256 of a secret that only the asker knows, in hex.
    pub secret_hash: String,
}

/// What proves the asker's right.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "burstline.dev", version = "v1alpha1", kind = "ClusterStoreRequest", status = "RequestStatus")]
#[kube(doc = "Lets its maker read the rows of all namespaces for ten minutes. The command line makes it.")]
#[serde(rename_all = "camelCase")]
pub struct ClusterRequestSpec {
    /// The SHA-256 of a secret that only the asker knows, in hex.
    pub secret_hash: String,
}

/// What proves the asker's right.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "burstline.dev", version = "v1alpha1", kind = "QuoteRequest", namespaced, status = "RequestStatus")]
#[kube(doc = "Lets its maker get quotes for this namespace's jobs for ten minutes. The command line makes it.")]
#[serde(rename_all = "camelCase")]
pub struct QuoteRequestSpec {
    /// The SHA-256 of a secret that only the asker knows, in hex.
    pub secret_hash: String,
}

/// Where to bring the secret. Written by the controller.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RequestStatus {
    /// Whether the controller has a store.
    pub has_store: bool,
    /// The path at which the API server's proxy reaches the controller.
    pub proxy_path: Option<String>,
    /// Where a controller that has no Service listens.
    pub address: Option<String>,
}

pub fn hash_of(secret: &str) -> String {
    hex(ring::digest::digest(&ring::digest::SHA256, secret.as_bytes()).as_ref())
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A request gives one of these in its namespace, or with none, in all.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Store,
    Quotes,
}

impl Access {
    pub fn kind(self, namespace: Option<&str>) -> &'static str {
        match (self, namespace) {
            (Self::Quotes, _) => "QuoteRequest",
            (Self::Store, Some(_)) => "StoreRequest",
            (Self::Store, None) => "ClusterStoreRequest",
        }
    }

    /// This is the path of such requests.
    pub fn collection(self, namespace: Option<&str>) -> String {
        match (self, namespace) {
            (Self::Quotes, _) => QuoteRequest::url_path(&(), namespace),
            (Self::Store, Some(_)) => StoreRequest::url_path(&(), namespace),
            (Self::Store, None) => ClusterStoreRequest::url_path(&(), None),
        }
    }
}
