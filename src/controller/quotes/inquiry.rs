//! What the loop is asked for, and what it hands back.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::api::job::BagOfTasksJob;
use crate::api::plain_job::PlainJob;
use crate::api::quotes::{MOST_JOBS, Manifest};
use crate::api::tasks::{MOST_GROUPS, MOST_TASKS};
use crate::controller::jobs::Guest;
use crate::planner::Millis;
use crate::policy::{HostId, Settings, Snapshot};

pub enum About {
    New(Vec<BagOfTasksJob>),
    /// This job of the namespace has not ended.
    Named(String),
}

pub struct Inquiry {
    pub namespace: String,
    pub about: About,
    pub made: Instant,
    /// The loop also says how long it was kept from its work.
    pub reply: oneshot::Sender<(Result<Scene, String>, Duration)>,
}

/// The snapshot has every namespace's jobs, so it never leaves the controller.
pub struct Scene {
    pub snapshot: Snapshot,
    pub settings: Settings,
    pub now: Millis,
    /// In the order in which they were asked about.
    pub guests: Vec<Guest>,
    /// An own node has its own name here, and a VM its type's.
    pub host_names: BTreeMap<HostId, String>,
    pub type_names: Vec<String>,
}

fn as_bag(manifest: &Manifest) -> anyhow::Result<BagOfTasksJob> {
    Ok(match manifest {
        Manifest::Bag(bag) => bag.parse()?,
        Manifest::Job(job) => job.parse::<PlainJob>()?.as_bag()?,
    })
}

impl About {
    /// Together they may be as large as one job, so a quote is no more work than a job's arrival.
    pub fn new_jobs(manifests: &[Manifest]) -> anyhow::Result<Self> {
        anyhow::ensure!((1..=MOST_JOBS).contains(&manifests.len()), "a quote takes from 1 to {MOST_JOBS} jobs");
        let jobs = manifests.iter().map(as_bag).collect::<anyhow::Result<Vec<_>>>()?;
        let groups = || jobs.iter().flat_map(|job| &job.spec.tasks);
        anyhow::ensure!(
            groups().count() <= MOST_GROUPS
                && groups().map(|it| u64::from(it.size())).sum::<u64>() <= MOST_TASKS.into(),
            "a quote takes at most {MOST_TASKS} tasks in {MOST_GROUPS} groups"
        );
        Ok(Self::New(jobs))
    }
}
