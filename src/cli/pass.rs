//! The way to the controller's port, with the user's own rights and no key.

use std::time::{Duration, Instant};

use kube::api::{DeleteParams, GetParams, PostParams};
use kube::core::Request;
use kube::{Client, Config, ResourceExt};
use ring::rand::{SystemRandom, generate};
use serde::de::DeserializeOwned;
use serde_json::json;

use super::connection::ask;
use crate::api::API_VERSION;
use crate::api::store_request::{Access, LIFETIME, RequestStatus, StoreRequest, hash_of, hex};
use crate::store::query::Ticket;

const ANSWER_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum Barred {
    #[error("the controller does not offer this, or is of an earlier release")]
    NotOffered,
    #[error("{0}")]
    Forbidden(String),
    #[error("no controller has answered")]
    NoAnswer,
    #[error("{0}")]
    Failed(String),
}

pub struct Pass {
    api_server: Client,
    access: Access,
    /// This client reaches the controller's port under this path.
    port: (Client, String),
    ticket: Ticket,
    made: Instant,
}

async fn make_request(client: &Client, access: Access, namespace: Option<&str>) -> Result<Ticket, Barred> {
    let secret = generate::<[u8; 32]>(&SystemRandom::new()).map_err(|_| Barred::Failed("cannot make a secret".into()));
    let (secret, kind) = (hex(&secret?.expose()), access.kind(namespace));
    let spec = json!({"secretHash": hash_of(&secret)});
    let object = json!({"apiVersion": API_VERSION, "kind": kind, "metadata": {"generateName": "read-"}, "spec": spec});
    let create = async {
        let request =
            Request::new(access.collection(namespace)).create(&PostParams::default(), object.to_string().into());
        // All the kinds have the same fields.
        match client.request::<StoreRequest>(request.map_err(kube::Error::BuildRequest)?).await {
            Err(kube::Error::Api(status)) if status.code == 403 => Ok(Err(Barred::Forbidden(status.message))),
            // An earlier release has no such kind.
            Err(kube::Error::Api(status)) if status.code == 404 && !status.message.starts_with("namespaces") => {
                Ok(Err(Barred::NotOffered))
            }
            created => created.map(Ok),
        }
    };
    let made = ask(&format!("make a {kind}"), create).await.map_err(|error| Barred::Failed(format!("{error:#}")))??;
    Ok(Ticket { namespace: namespace.map(String::from), name: made.name_any(), secret })
}

/// The controller deletes what this leaves.
async fn withdraw(client: &Client, access: Access, ticket: &Ticket) {
    let requests = Request::new(access.collection(ticket.namespace.as_deref()));
    if let Ok(request) = requests.delete(&ticket.name, &DeleteParams::default()) {
        let _ = tokio::time::timeout(ANSWER_PATIENCE, client.request_text(request)).await;
    }
}

async fn await_answer(client: &Client, access: Access, ticket: &Ticket) -> anyhow::Result<Option<RequestStatus>> {
    let (begun, requests) = (Instant::now(), Request::new(access.collection(ticket.namespace.as_deref())));
    while begun.elapsed() < ANSWER_PATIENCE {
        tokio::time::sleep(Duration::from_millis(10) + begun.elapsed() / 4).await;
        let get = client.request::<StoreRequest>(requests.get(&ticket.name, &GetParams::default())?);
        if let Some(answer) = ask("read the controller's answer", get).await?.status {
            return Ok(Some(answer));
        }
    }
    Ok(None)
}

async fn find_port(client: &Client, access: Access, ticket: &Ticket) -> Result<(Client, String), Barred> {
    let failed = |error: anyhow::Error| Barred::Failed(format!("{error:#}"));
    match await_answer(client, access, ticket).await.map_err(failed)?.ok_or(Barred::NoAnswer)? {
        RequestStatus { proxy_path: Some(path), .. } => Ok((client.clone(), path)),
        RequestStatus { address: Some(address), .. } => {
            // It has none of the user's credentials.
            let direct = || Ok(Client::try_from(Config::new(format!("http://{address}").parse()?))?);
            Ok((direct().map_err(failed)?, String::new()))
        }
        _ => Err(Barred::NotOffered),
    }
}

impl Pass {
    pub async fn obtain(client: &Client, access: Access, namespace: Option<&str>) -> Result<Self, Barred> {
        let (made, ticket) = (Instant::now(), make_request(client, access, namespace).await?);
        let port = find_port(client, access, &ticket).await;
        if port.is_err() {
            withdraw(client, access, &ticket).await;
        }
        Ok(Self { api_server: client.clone(), access, port: port?, ticket, made })
    }

    pub async fn give_back(self) {
        withdraw(&self.api_server, self.access, &self.ticket).await;
    }

    /// It makes a new one in good time.
    pub async fn ticket(&mut self) -> Result<Ticket, Barred> {
        if self.made.elapsed() > Duration::from_millis(LIFETIME.unsigned_abs() / 2) {
            withdraw(&self.api_server, self.access, &self.ticket).await;
            self.made = Instant::now();
            self.ticket = make_request(&self.api_server, self.access, self.ticket.namespace.as_deref()).await?;
        }
        Ok(self.ticket.clone())
    }

    /// These words say where the controller is sought.
    pub fn way(&self) -> &'static str {
        if self.port.1.is_empty() { "at its --store-listen address" } else { "through the API server's proxy" }
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        header: Option<(&str, &str)>,
        body: Vec<u8>,
    ) -> kube::Result<T> {
        let (client, base) = &self.port;
        let headers = [("content-type", "application/json")].into_iter().chain(header);
        let request =
            headers.fold(http::Request::post(format!("{base}{path}")), |it, (name, value)| it.header(name, value));
        client.request(request.body(body).map_err(kube::Error::HttpError)?).await
    }
}
