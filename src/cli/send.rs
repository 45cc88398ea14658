//! What `submit` and `retry` do with the job that they have written: print it, or create it and perhaps wait.

use std::process::ExitCode;

use clap::Args;
use kube::api::PostParams;
use kube::core::Request;
use kube::{Resource, ResourceExt};
use serde_json::Value;

use super::connection::{Connection, ask, block_on};
use super::follow::Follower;
use super::input::quote_for;
use super::output::{note, print};
use super::wait;
use crate::api::job::BagOfTasksJob;
use crate::api::own_nodes::OwnNodes;

#[derive(Args)]
pub struct Sending {
    /// Print the manifest, and create nothing
    #[arg(long, conflicts_with = "wait")]
    dry_run: bool,
    /// Wait for the job to end; the exit status is 1 if it fails, and 3 if it is late
    #[arg(short, long)]
    wait: bool,
}

impl Sending {
    /// It shows a quote if it is told which nodes to count on.
    pub fn send(
        &self,
        connection: &Connection,
        manifest: Value,
        own_nodes: Option<OwnNodes>,
    ) -> anyhow::Result<ExitCode> {
        let job: BagOfTasksJob = serde_json::from_value(manifest.clone())?;
        job.check(0)?;
        if self.dry_run {
            return print(&serde_saphyr::to_string(&manifest)?).map(|()| ExitCode::SUCCESS);
        }
        if let Some(own_nodes) = own_nodes {
            match quote_for(connection, manifest.clone(), &own_nodes) {
                Ok(quote) => print(&quote)?,
                Err(error) => note(&format!("there is no quote: {error:#}")),
            }
        }
        block_on(async {
            let (client, namespace) = connection.open().await?;
            let url = BagOfTasksJob::url_path(&(), Some(&namespace));
            let request = Request::new(url).create(&PostParams::default(), manifest.to_string().into())?;
            let created: BagOfTasksJob = ask("create the job", client.request(request)).await?;
            print(&format!("bagoftasksjob.burstline.dev/{} created\n", created.name_any()))?;
            if self.wait { wait::for_end(Follower::of(client, created.into())).await } else { Ok(ExitCode::SUCCESS) }
        })
    }
}
