//! The paths of the store's objects.

use jiff::Timestamp;
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use crate::api::timestamp;
use crate::planner::Millis;

/// Another format would go beside this folder, so no release can misread what a later one wrote.
const FORMAT: &str = "v1";
/// The results of so many tasks share a folder, which bounds what is read to find one of them.
pub const SHARD: u32 = 2_000;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct JobKey {
    pub namespace: String,
    pub name: String,
    pub created: Timestamp,
    pub uid: String,
}

/// Each part is escaped, so no name can lead out of its folder.
fn path(parts: &[&str]) -> Path {
    std::iter::once(FORMAT).chain(parts.iter().copied()).collect()
}

fn compact(time: Timestamp) -> String {
    time.strftime("%Y%m%dT%H%M%SZ").to_string()
}

pub fn all_results() -> Path {
    path(&["tasks"])
}

/// This holds a folder for each job that has had the name, the latest last.
pub fn namesakes(namespace: &str, name: &str) -> Path {
    path(&["tasks", namespace, name])
}

pub fn results_of(job: &JobKey) -> Path {
    namesakes(&job.namespace, &job.name).join(format!("{}_{}", compact(job.created), job.uid))
}

pub fn uid_in(job_folder: &Path) -> Option<&str> {
    Some(job_folder.filename()?.split_once('_')?.1)
}

pub fn shard_of(job_folder: &Path, task: u32) -> Path {
    job_folder.clone().join(format!("{:07}", task / SHARD * SHARD))
}

pub fn first_task_of(shard: &Path) -> Option<u32> {
    shard.filename()?.parse().ok()
}

pub fn open_rows(namespace: Option<&str>) -> Path {
    path(&[&["open"], namespace.as_slice()].concat())
}

pub fn open_row(job: &JobKey) -> Path {
    open_rows(Some(&job.namespace)).join(format!("{}.json", job.uid))
}

pub fn closed_rows(namespace: Option<&str>) -> Path {
    path(&[&["jobs"], namespace.as_slice()].concat())
}

/// The hour of a job's creation never changes, so all copies of its row meet in one folder.
pub fn hour_of(job: &JobKey) -> Path {
    closed_rows(Some(&job.namespace)).join(job.created.strftime("%Y%m%dT%H").to_string())
}

/// No two objects get the same name, whoever writes them.
pub fn new_object(folder: &Path, written: Millis, ending: &str) -> Path {
    folder.clone().join(format!("{}_{:016x}{ending}", compact(timestamp(written)), fastrand::u64(..)))
}

/// The name says when the object was written, which a copy of the store keeps. Others' files have no such name.
pub fn written(object: &Path) -> Option<Millis> {
    let time: Timestamp = object.filename()?.split_once('_')?.0.parse().ok()?;
    Some(time.as_millisecond())
}

pub fn folder_of(object: &Path) -> Path {
    object.parent().unwrap_or_default()
}
