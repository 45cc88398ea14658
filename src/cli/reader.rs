//! Reads the store through the controller, with the user's own rights and no key.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use jiff::Timestamp;
use kube::api::{DeleteParams, GetParams, PostParams};
use kube::core::Request;
use kube::{Client, Config, ResourceExt};
use ring::rand::{SystemRandom, generate};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::connection::ask;
use super::output::note;
use crate::api::API_VERSION;
use crate::api::store_request::{LIFETIME, RequestStatus, StoreRequest, collection, hash_of, hex};
use crate::store::query::{Cursor, Question, ROWS_PATH, RowPage, RowQuery, TASKS_PATH, TaskPage, TaskQuery, Ticket};
use crate::store::row::Row;

const ANSWER_PATIENCE: Duration = Duration::from_secs(5);

/// The store cannot be read for one of these causes.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Unavailable {
    #[error(
        "Burstline has no store, so it keeps no logs, results or history; turn one on with the chart's value `store`, \
         or with `burstline run --store URL`"
    )]
    NoStore,
    #[error("you may not read the store here: that takes the role view or burstline-log-reader ({0})")]
    Forbidden(String),
    #[error("no controller has answered, so the store cannot be read; see whether one is running")]
    NoAnswer,
    #[error("{0}")]
    Failed(String),
}

pub struct Reader {
    api_server: Client,
    /// This client reaches the controller's port under this path.
    port: (Client, String),
    ticket: Ticket,
    made: Instant,
}

async fn make_request(client: &Client, namespace: Option<&str>) -> Result<Ticket, Unavailable> {
    let secret =
        generate::<[u8; 32]>(&SystemRandom::new()).map_err(|_| Unavailable::Failed("cannot make a secret".into()));
    let (secret, kind) =
        (hex(&secret?.expose()), if namespace.is_some() { "StoreRequest" } else { "ClusterStoreRequest" });
    let spec = json!({"secretHash": hash_of(&secret)});
    let object = json!({"apiVersion": API_VERSION, "kind": kind, "metadata": {"generateName": "read-"}, "spec": spec});
    let create = async {
        let request = Request::new(collection(namespace)).create(&PostParams::default(), object.to_string().into());
        match client.request::<StoreRequest>(request.map_err(kube::Error::BuildRequest)?).await {
            Err(kube::Error::Api(status)) if status.code == 403 => Ok(Err(Unavailable::Forbidden(status.message))),
            // An earlier release has no such kind, and no store.
            Err(kube::Error::Api(status)) if status.code == 404 && !status.message.starts_with("namespaces") => {
                Ok(Err(Unavailable::NoStore))
            }
            created => created.map(Ok),
        }
    };
    let made = ask("ask for the store", create).await.map_err(|error| Unavailable::Failed(format!("{error:#}")))??;
    Ok(Ticket { namespace: namespace.map(String::from), name: made.name_any(), secret })
}

/// The controller deletes what this leaves.
async fn withdraw(client: &Client, ticket: &Ticket) {
    if let Ok(request) =
        Request::new(collection(ticket.namespace.as_deref())).delete(&ticket.name, &DeleteParams::default())
    {
        let _ = tokio::time::timeout(ANSWER_PATIENCE, client.request_text(request)).await;
    }
}

async fn await_answer(client: &Client, ticket: &Ticket) -> anyhow::Result<Option<RequestStatus>> {
    let (begun, requests) = (Instant::now(), Request::new(collection(ticket.namespace.as_deref())));
    while begun.elapsed() < ANSWER_PATIENCE {
        tokio::time::sleep(Duration::from_millis(10) + begun.elapsed() / 4).await;
        let get = client.request::<StoreRequest>(requests.get(&ticket.name, &GetParams::default())?);
        if let Some(answer) = ask("read the controller's answer", get).await?.status {
            return Ok(Some(answer));
        }
    }
    Ok(None)
}

async fn find_port(client: &Client, ticket: &Ticket) -> Result<(Client, String), Unavailable> {
    let failed = |error: anyhow::Error| Unavailable::Failed(format!("{error:#}"));
    match await_answer(client, ticket).await.map_err(failed)?.ok_or(Unavailable::NoAnswer)? {
        RequestStatus { proxy_path: Some(path), .. } => Ok((client.clone(), path)),
        RequestStatus { address: Some(address), .. } => {
            // It has none of the user's credentials.
            let direct = || Ok(Client::try_from(Config::new(format!("http://{address}").parse()?))?);
            Ok((direct().map_err(failed)?, String::new()))
        }
        _ => Err(Unavailable::NoStore),
    }
}

fn note_damage(objects: &[String]) {
    objects.iter().for_each(|object| note(&format!("the store's object {object} is damaged, and is left out")));
}

impl Reader {
    /// With no namespace, it reads the rows of all.
    pub async fn open(client: &Client, namespace: Option<&str>) -> Result<Self, Unavailable> {
        let (made, ticket) = (Instant::now(), make_request(client, namespace).await?);
        let port = find_port(client, &ticket).await;
        if port.is_err() {
            withdraw(client, &ticket).await;
        }
        Ok(Self { api_server: client.clone(), port: port?, ticket, made })
    }

    pub async fn close(self) {
        withdraw(&self.api_server, &self.ticket).await;
    }

    async fn page<P: DeserializeOwned>(&mut self, path: &str, query: impl Serialize) -> anyhow::Result<P> {
        if self.made.elapsed() > Duration::from_millis(LIFETIME.unsigned_abs() / 2) {
            withdraw(&self.api_server, &self.ticket).await;
            self.made = Instant::now();
            self.ticket = make_request(&self.api_server, self.ticket.namespace.as_deref()).await?;
        }
        let (client, base) = &self.port;
        let question = serde_json::to_vec(&Question { ticket: self.ticket.clone(), query })?;
        let request =
            http::Request::post(format!("{base}{path}")).header("content-type", "application/json").body(question)?;
        let way = if base.is_empty() { "at its --store-listen address" } else { "through the API server's proxy" };
        match tokio::time::timeout(Duration::from_secs(120), client.request(request)).await {
            Ok(Err(kube::Error::Api(status))) => Err(anyhow!("cannot read the store: {}", status.message)),
            Ok(page) => page.with_context(|| format!("cannot reach the controller {way}")),
            Err(_) => Err(anyhow!("cannot read the store: the controller did not answer {way}")),
        }
    }

    pub async fn tasks(&mut self, query: &TaskQuery) -> anyhow::Result<TaskPage> {
        self.page(TASKS_PATH, query).await.inspect(|page: &TaskPage| note_damage(&page.damaged))
    }

    /// It gives each row once, holding only a page and the rows that are still open. Those come last.
    pub async fn rows(
        &mut self,
        job: Option<String>,
        since: Option<Timestamp>,
        mut take: impl FnMut(Row) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let (mut open, mut next) = (HashMap::<String, Row>::new(), Some(Cursor::Open));
        while let Some(cursor) = next {
            let is_open = cursor == Cursor::Open;
            let page: RowPage = self.page(ROWS_PATH, RowQuery { job: job.clone(), since, cursor }).await?;
            note_damage(&page.damaged);
            for row in page.rows {
                match open.remove(&row.job.uid) {
                    _ if is_open => drop(open.insert(row.job.uid.clone(), row)),
                    other => take(other.into_iter().fold(row, Row::join))?,
                }
            }
            next = page.next;
        }
        let mut open = Vec::from_iter(open.into_values());
        open.sort_by(|a, b| (a.job.created, &a.job).cmp(&(b.job.created, &b.job)));
        open.into_iter().try_for_each(take)
    }
}
