//! The jobs in the manifests as the controller is asked about them, and whether it is the one to ask.

use std::collections::BTreeSet;

use anyhow::{Context, ensure};
use kube::Client;
use serde_json::Value;

use super::inventory::Inventory;
use super::manifests::Reader;
use super::strict;
use crate::api::after::AFTER;
use crate::api::compact::Compact;
use crate::api::plain_job::MANAGED_BY;
use crate::api::quotes::{MOST_JOBS, Manifest};
use crate::cli::connection::Connection;
use crate::cli::output::note;

/// With one of these, the manifests describe a fleet that is not the controller's.
const OF_THE_FLEET: [&str; 2] = ["Node", "CloudVmType"];
/// These bear on a plan, and the controller knows only those that have been applied.
const OF_THE_SETTING: [&str; 11] = [
    "RentBudget",
    "Pod",
    "DaemonSet",
    "ResourceQuota",
    "PersistentVolumeClaim",
    "PersistentVolume",
    "StorageClass",
    "PriorityClass",
    "DeviceClass",
    "ResourceSlice",
    "ResourceClaim",
];

#[derive(Default)]
pub struct Asked {
    /// Each is a bag or a Job. There is at most one more than the controller takes.
    jobs: Vec<(&'static str, Compact)>,
    is_local: bool,
    /// This is the first kind of the setting that the manifests have.
    unapplied: Option<String>,
}

/// It reads manifests for either kind of quote.
pub struct Both<'a>(pub &'a mut Asked, pub &'a mut Inventory);

impl Reader for Both<'_> {
    fn take(&mut self, kind: &str, object: Value) -> anyhow::Result<()> {
        self.0.note(kind, &object);
        self.1.add(kind, object)
    }
}

impl Asked {
    pub fn keep_local(&mut self) {
        self.is_local = true;
    }

    fn note(&mut self, kind: &str, object: &Value) {
        self.is_local |= OF_THE_FLEET.contains(&kind);
        self.unapplied = self.unapplied.take().or(OF_THE_SETTING.contains(&kind).then(|| kind.into()));
        let (kind, mut job) = match kind {
            _ if self.is_local || self.jobs.len() > MOST_JOBS => return,
            "BagOfTasksJob" => ("BagOfTasksJob", object.clone()),
            "Job" | "CronJob" => ("Job", strict::next_job(object.clone())),
            _ => return,
        };
        if kind != "Job" || job["spec"]["managedBy"] == MANAGED_BY {
            job.as_object_mut().map(|fields| fields.remove("status"));
            self.jobs.push((kind, job.into()));
        }
    }

    pub fn manifests(&self) -> Vec<Manifest> {
        let manifest = |(kind, job): &(&str, Compact)| match *kind {
            "Job" => Manifest::Job(job.clone()),
            _ => Manifest::Bag(job.clone()),
        };
        self.jobs.iter().map(manifest).collect()
    }

    /// It has the jobs and nothing else, so it is not told which others they come after.
    pub fn inventory(&self, namespace: &str) -> anyhow::Result<Inventory> {
        let mut inventory = Inventory::new(Some(namespace.into()));
        for (kind, mut job) in self.jobs.iter().map(|(kind, job)| (kind, job.value())) {
            for (object, key) in [("/spec", "after"), ("/metadata/annotations", AFTER)] {
                job.pointer_mut(object).and_then(Value::as_object_mut).map(|fields| fields.remove(key));
            }
            inventory.add(kind, job)?;
        }
        Ok(inventory)
    }

    /// It gives the client, and the jobs' namespace.
    pub async fn connect(&self, connection: &Connection) -> anyhow::Result<(Client, String)> {
        ensure!(self.jobs.len() <= MOST_JOBS, "the controller quotes at most {MOST_JOBS} jobs at once");
        let (client, usual) = connection.open().await?;
        let named = self.jobs.iter().map(|(_, job)| job.value()["metadata"]["namespace"].as_str().map(String::from));
        let or_usual = |name: Option<String>| name.filter(|it| !it.is_empty()).unwrap_or_else(|| usual.clone());
        let mut namespaces = BTreeSet::from_iter(named.map(or_usual));
        let namespace = namespaces.pop_first().filter(|_| namespaces.is_empty());
        let namespace = namespace.context("the controller quotes for one namespace at a time")?;
        ensure!(crate::api::is_name(&namespace), "{namespace:?} is not a namespace's name");
        Ok((client, namespace))
    }

    /// It takes the answer that suits the manifests, or if that cannot be had, the other. A note says what it leaves out.
    pub fn answer<T>(
        &self,
        live: impl FnOnce() -> anyhow::Result<T>,
        local: impl FnOnce() -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        const ALONE: &str = "so this quote is made locally, and does not count the cluster's other jobs";
        if self.is_local || self.jobs.is_empty() {
            return local();
        }
        let Some(kind) = &self.unapplied else {
            return live().or_else(|cause| {
                let answer = local().with_context(|| format!("{cause:#}, and no quote can be made locally"))?;
                note(&format!("{cause:#}; {ALONE}"));
                Ok(answer)
            });
        };
        match local() {
            Ok(answer) => {
                note(&format!("the manifests have a {kind}, {ALONE}"));
                Ok(answer)
            }
            Err(cause) => {
                let answer = live().map_err(|_| cause)?;
                note(&format!("the controller has made this quote, and knows the {kind} only if it has been applied"));
                Ok(answer)
            }
        }
    }
}
