//! What the command line asks the controller of the store, and the pages that it gets back.

use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::attempt::Attempt;
use super::row::Row;

pub const TASKS_PATH: &str = "/v1/tasks";
pub const ROWS_PATH: &str = "/v1/rows";

/// A question comes with the proof that its asker made a request that the API server allowed.
#[derive(Serialize, Deserialize)]
pub struct Question<Q> {
    pub ticket: Ticket,
    pub query: Q,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Ticket {
    /// A `ClusterStoreRequest` has none.
    pub namespace: Option<String>,
    pub name: String,
    pub secret: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TaskQuery {
    pub job: String,
    /// With none, it is the latest job of that name.
    pub uid: Option<String>,
    pub tasks: Range<u32>,
    pub logs: Logs,
}

/// This says which attempt at each task comes with its log.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Logs {
    None,
    /// It is the one that succeeded, or else the last.
    OfResult,
    /// It is the last, if none succeeded.
    OfFailure,
    /// They count from 1.
    OfAttempt(usize),
}

#[derive(Default, Serialize, Deserialize)]
pub struct TaskPage {
    /// There is none if the store has no such job.
    pub uid: Option<String>,
    /// They are in order, and each task has all of its own here.
    pub attempts: Vec<Found>,
    pub next: Option<u32>,
    pub damaged: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Found {
    pub attempt: Attempt,
    #[serde(serialize_with = "encode", deserialize_with = "decode")]
    pub log: Option<Bytes>,
    pub log_lost: Option<String>,
}

fn encode<S: Serializer>(log: &Option<Bytes>, out: S) -> Result<S::Ok, S::Error> {
    log.as_ref().map(|log| BASE64_STANDARD.encode(log)).serialize(out)
}

fn decode<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Bytes>, D::Error> {
    let log = Option::<String>::deserialize(input)?.map(|text| BASE64_STANDARD.decode(text).map(Bytes::from));
    log.transpose().map_err(serde::de::Error::custom)
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RowQuery {
    pub job: Option<String>,
    /// Rows that were closed before this may be left out.
    pub since: Option<Timestamp>,
    pub cursor: Cursor,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub enum Cursor {
    #[default]
    Open,
    /// The closed rows go on after this folder.
    After(Option<String>),
}

#[derive(Default, Serialize, Deserialize)]
pub struct RowPage {
    pub rows: Vec<Row>,
    pub next: Option<Cursor>,
    pub damaged: Vec<String>,
}
