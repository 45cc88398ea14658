//! Reads the store through the controller, with the user's own rights and no key.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, anyhow};
use jiff::Timestamp;
use kube::Client;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::output::note;
use super::pass::{Barred, Pass};
use crate::api::store_request::Access;
use crate::store::query::{Cursor, Question, ROWS_PATH, RowPage, RowQuery, TASKS_PATH, TaskPage, TaskQuery};
use crate::store::row::Row;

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

impl From<Barred> for Unavailable {
    fn from(cause: Barred) -> Self {
        match cause {
            Barred::NotOffered => Self::NoStore,
            Barred::Forbidden(message) => Self::Forbidden(message),
            Barred::NoAnswer => Self::NoAnswer,
            Barred::Failed(message) => Self::Failed(message),
        }
    }
}

pub struct Reader(Pass);

fn note_damage(objects: &[String]) {
    objects.iter().for_each(|object| note(&format!("the store's object {object} is damaged, and is left out")));
}

impl Reader {
    /// With no namespace, it reads the rows of all.
    pub async fn open(client: &Client, namespace: Option<&str>) -> Result<Self, Unavailable> {
        Ok(Self(Pass::obtain(client, Access::Store, namespace).await?))
    }

    pub async fn close(self) {
        self.0.give_back().await;
    }

    async fn page<P: DeserializeOwned>(&mut self, path: &str, query: impl Serialize) -> anyhow::Result<P> {
        let ticket = self.0.ticket().await.map_err(Unavailable::from)?;
        let (question, way) = (serde_json::to_vec(&Question { ticket, query })?, self.0.way());
        match tokio::time::timeout(Duration::from_secs(120), self.0.post(path, None, question)).await {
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
