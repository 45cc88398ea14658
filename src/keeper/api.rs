//! The keeper's calls. Objects are plain JSON, so a spec reaches the API server as it was written.

use std::time::Duration;

use anyhow::{Context, anyhow};
use http::{Method, Request};
use kube::Client;
use serde_json::{Value, json};

use crate::api::API_VERSION;

const PATIENCE: Duration = Duration::from_secs(30);
/// A field that the CRD lacks is refused. By default it would be dropped, and a limit with it.
const WRITE: &str = "fieldManager=burstline-keeper&fieldValidation=Strict";

pub struct Api {
    client: Client,
    namespace: String,
}

impl Api {
    pub fn new(client: Client, namespace: String) -> Self {
        Self { client, namespace }
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    fn collection(&self, kind: &str) -> String {
        match kind {
            "ConfigMap" => format!("/api/v1/namespaces/{}/configmaps", self.namespace),
            "ClusterRole" => "/apis/rbac.authorization.k8s.io/v1/clusterroles".into(),
            ours => format!("/apis/{API_VERSION}/{}s", ours.to_lowercase()),
        }
    }

    /// There is no answer if the object, or its CRD, is not there.
    async fn call(&self, method: Method, path: String, body: Option<&Value>) -> anyhow::Result<Option<Value>> {
        let format = if method == Method::PATCH { "application/merge-patch+json" } else { "application/json" };
        let request = Request::builder().method(method).uri(path).header("content-type", format);
        let request = request.body(body.map(serde_json::to_vec).transpose()?.unwrap_or_default())?;
        let answer = tokio::time::timeout(PATIENCE, self.client.request(request)).await;
        match answer.context("the API server did not answer")? {
            Ok(object) => Ok(Some(object)),
            Err(kube::Error::Api(status)) if status.code == 404 => Ok(None),
            Err(kube::Error::Api(status)) => Err(anyhow!(status.message)),
            Err(error) => Err(error.into()),
        }
    }

    async fn write(&self, method: Method, path: String, body: &Value) -> anyhow::Result<Value> {
        self.call(method, format!("{path}?{WRITE}"), Some(body)).await?.context("it or its CRD is not there")
    }

    pub async fn get(&self, kind: &str, name: &str) -> anyhow::Result<Option<Value>> {
        let found = self.call(Method::GET, format!("{}/{name}", self.collection(kind)), None).await;
        found.with_context(|| format!("cannot read the {kind} {name}"))
    }

    pub async fn list(&self, kind: &str) -> anyhow::Result<Vec<Value>> {
        let list = self.call(Method::GET, self.collection(kind), None).await;
        let list = list.with_context(|| format!("cannot list the {kind}s"))?;
        Ok(list.and_then(|mut list| list["items"].as_array_mut().map(std::mem::take)).unwrap_or_default())
    }

    /// An object with a `resourceVersion` replaces that version, and one without is created.
    pub async fn put(&self, kind: &str, name: &str, object: &Value) -> anyhow::Result<Value> {
        let (method, path) = match object["metadata"]["resourceVersion"] {
            Value::Null => (Method::POST, self.collection(kind)),
            _ => (Method::PUT, format!("{}/{name}", self.collection(kind))),
        };
        self.write(method, path, object).await.with_context(|| format!("cannot write the {kind} {name}"))
    }

    pub async fn patch(&self, kind: &str, name: &str, patch: &Value) -> anyhow::Result<()> {
        let patched = self.write(Method::PATCH, format!("{}/{name}", self.collection(kind)), patch).await;
        patched.map(drop).with_context(|| format!("cannot write the {kind} {name}"))
    }

    pub async fn delete(&self, kind: &str, name: &str, uid: &Value) -> anyhow::Result<()> {
        let options = json!({"preconditions": {"uid": uid}});
        let deleted = self.call(Method::DELETE, format!("{}/{name}", self.collection(kind)), Some(&options)).await;
        deleted.map(drop).with_context(|| format!("cannot delete the {kind} {name}"))
    }
}
