//! Asks the leading controller about jobs of one namespace.

use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use kube::Client;
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use tokio::time::{sleep, timeout};

use super::pass::{Barred, Pass};
use crate::api::quotes::{LARGEST_QUESTION, PING_PATH, TICKET_HEADER, TRY_AGAIN};
use crate::api::store_request::Access;

/// A firewall may drop what is sent to the port, and every submission would wait for that.
const PING_PATIENCE: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(60);

async fn converse<T: DeserializeOwned>(pass: &mut Pass, path: &str, question: Vec<u8>) -> anyhow::Result<T> {
    let (ticket, way, begun) = (serde_json::to_string(&pass.ticket().await?)?, pass.way(), Instant::now());
    let unreachable = || format!("cannot reach the controller {way}");
    let ping = timeout(PING_PATIENCE, pass.post::<IgnoredAny>(PING_PATH, None, Vec::new())).await;
    ping.with_context(unreachable)?.with_context(unreachable)?;
    loop {
        match timeout(PATIENCE, pass.post(path, Some((TICKET_HEADER, &ticket)), question.clone())).await {
            // The proxy picks a replica at random each time.
            Ok(Err(kube::Error::Api(status))) if status.code == TRY_AGAIN && begun.elapsed() < PATIENCE => {
                sleep(Duration::from_millis(fastrand::u64(20..60)) + begun.elapsed() / 10).await;
            }
            Ok(Err(kube::Error::Api(status))) => bail!("{}", status.message),
            Ok(answer) => return answer.with_context(|| format!("cannot read the controller's answer {way}")),
            Err(_) => bail!("the controller did not answer {way}"),
        }
    }
}

pub async fn ask<T: DeserializeOwned>(
    client: &Client,
    namespace: &str,
    path: &str,
    question: impl Serialize,
) -> anyhow::Result<T> {
    let question = serde_json::to_vec(&question)?;
    ensure!(question.len() <= LARGEST_QUESTION, "the controller takes at most 2 MiB of jobs at once");
    let mut pass = Pass::obtain(client, Access::Quotes, Some(namespace)).await.map_err(|cause| match cause {
        Barred::Forbidden(_) => {
            anyhow!("asking the controller takes the role edit or burstline-job-editor in {namespace}")
        }
        cause => cause.into(),
    })?;
    let answer = converse(&mut pass, path, question).await;
    pass.give_back().await;
    answer
}
