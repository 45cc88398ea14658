//! `burstline cancel`.

use anyhow::ensure;
use clap::Args;
use kube::Api;
use kube::api::{Patch, PatchParams};
use serde_json::json;

use super::connection::{self, Connection, ask};
use super::follow::Follower;
use super::jobs::{RUN, left_to_its_tool};
use super::output::print;
use crate::api::job::BagOfTasksJob;
use crate::api::plain_job::{CANCEL, PlainJob};

#[derive(Args)]
pub struct Cancel {
    /// A BagOfTasksJob or a plain Job
    #[arg(value_parser = connection::name)]
    job: String,
}

/// So many times it looks for the job's end, a second apart.
const LOOKS: u32 = 30;

impl Cancel {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let (client, namespace) = connection.open().await?;
        let mut follower = Follower::named(client.clone(), &namespace, &self.job).await?;
        let (job, name, params) = (follower.job(), &self.job, PatchParams::default());
        if job.status.finish_time.is_some() {
            return print(&format!("{name} has already ended.\n"));
        } else if job.kind == RUN {
            return Err(left_to_its_tool(name, "cancel it"));
        } else if job.kind == "Job" {
            let patch = Patch::Merge(json!({"metadata": {"uid": job.uid, "annotations": {CANCEL: "true"}}}));
            ask("cancel the Job", Api::<PlainJob>::namespaced(client, &namespace).patch(name, &params, &patch)).await?;
        } else {
            let patch = Patch::Merge(json!({"metadata": {"uid": job.uid}, "spec": {"cancel": true}}));
            let bags = Api::<BagOfTasksJob>::namespaced(client, &namespace);
            let is_known = ask("cancel the job", bags.patch(name, &params, &patch)).await?.spec.cancel;
            ensure!(is_known, "this cluster's Burstline is too old to cancel a job; delete it, or upgrade");
        }
        // A retry may follow at once, and needs the job to have ended.
        for _ in 0..LOOKS {
            follower.advance().await?;
            if let status = &follower.job().status
                && status.finish_time.is_some()
            {
                let how = if status.state.as_deref() == Some("Cancelled") { "is cancelled" } else { "had just ended" };
                return print(&format!("{name} {how}, with {} of {} tasks done.\n", status.succeeded, status.total));
            }
        }
        anyhow::bail!("{name} is marked as cancelled, but no controller has stopped it yet")
    }
}
