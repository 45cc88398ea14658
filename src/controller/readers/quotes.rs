//! Serves quotes to whoever has a `QuoteRequest`'s secret.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, Bytes, to_bytes};
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use axum::routing::post;
use futures::StreamExt;
use serde::Serialize;
use tokio::time::timeout;

use super::tickets::{Refusal, Tickets, json};
use crate::api::quotes::{
    DEADLINES_PATH, LARGEST_QUESTION, Manifest, PING_PATH, QUOTE_PATH, Subject, TICKET_HEADER, TRY_AGAIN,
};
use crate::api::store_request::Access;
use crate::controller::quotes::{self, About, Desk, Scene, Unanswered};
use crate::policy::{self, Choices};
use crate::store::query::Ticket;

const UPLOAD_PATIENCE: Duration = Duration::from_secs(20);
/// A search for other deadlines begins no plan after this time, since other namespaces may be waiting.
const LONGEST_SEARCH: Duration = Duration::from_secs(8);

struct Port {
    tickets: Arc<Tickets>,
    desk: Arc<Desk>,
}

pub fn routes(tickets: Arc<Tickets>, desk: Arc<Desk>) -> Router {
    let routes = Router::new().route(QUOTE_PATH, post(quote)).route(DEADLINES_PATH, post(deadlines));
    routes.route(PING_PATH, post("{}")).with_state(Arc::new(Port { tickets, desk }))
}

impl From<Unanswered> for Refusal {
    fn from(cause: Unanswered) -> Self {
        let code = StatusCode::from_u16(TRY_AGAIN).ok().filter(|_| !matches!(cause, Unanswered::Refused(_)));
        Self(code.unwrap_or(StatusCode::BAD_REQUEST), cause.to_string())
    }
}

async fn answer<T: Serialize + 'static>(
    port: &Port,
    (headers, body): (HeaderMap, Body),
    read: fn(&Bytes) -> anyhow::Result<About>,
    planned: fn(Scene) -> Option<T>,
) -> Result<Response, Refusal> {
    let admitted = async {
        port.desk.leader()?;
        let ticket = headers.get(TICKET_HEADER).and_then(|text| serde_json::from_slice::<Ticket>(text.as_bytes()).ok());
        let ticket = ticket.ok_or_else(|| Refusal(StatusCode::FORBIDDEN, "a quote needs a ticket".into()))?;
        port.tickets.check(Access::Quotes, &ticket).await?;
        Ok::<_, Refusal>(port.desk.join(&ticket.namespace.unwrap_or_default())?)
    };
    let place = match admitted.await {
        Ok(place) => place,
        Err(refusal) => {
            // An asker that is still writing would see a broken connection, and not the refusal.
            let mut parts = body.into_data_stream();
            let _ = timeout(UPLOAD_PATIENCE, async { while let Some(Ok(_)) = parts.next().await {} }).await;
            return Err(refusal);
        }
    };
    let too_large = || Refusal(StatusCode::BAD_REQUEST, "the jobs take over 2 MiB, or were too slow to arrive".into());
    let question = timeout(UPLOAD_PATIENCE, to_bytes(body, LARGEST_QUESTION)).await;
    let question = question.ok().and_then(Result::ok).ok_or_else(too_large)?;
    let written = move |scene| {
        serde_json::to_vec(&planned(scene).ok_or("the job has no plan")?).map_err(|error| error.to_string())
    };
    Ok(json(place.ask(move || read(&question).map_err(|error| format!("{error:#}")), written).await?))
}

async fn quote(State(port): State<Arc<Port>>, headers: HeaderMap, body: Body) -> Result<Response, Refusal> {
    let read = |question: &Bytes| About::new_jobs(&serde_json::from_slice::<Vec<Manifest>>(question)?);
    answer(&port, (headers, body), read, |scene| Some(quotes::quote(&scene))).await
}

async fn deadlines(State(port): State<Arc<Port>>, headers: HeaderMap, body: Body) -> Result<Response, Refusal> {
    let read = |question: &Bytes| match serde_json::from_slice(question)? {
        Subject::New(manifest) => About::new_jobs(&[manifest]),
        Subject::Named(name) => Ok(About::Named(name)),
    };
    let planned = |Scene { snapshot, settings, now, guests, .. }| {
        let begun = Instant::now();
        let (guest, has_time) = (guests.into_iter().next()?, || begun.elapsed() < LONGEST_SEARCH);
        Some(Choices { remarks: guest.remarks, ..policy::deadlines(snapshot, guest.id, &settings, now, &has_time)? })
    };
    answer(&port, (headers, body), read, planned).await
}
