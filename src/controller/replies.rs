//! What comes of an effect. After a write that fails, the object is read back, since the write may have happened.

use std::collections::BTreeMap;

use bytes::Bytes;
use k8s_openapi::api::core::v1::ConfigMap;

use super::address::Address;
use super::effects::PodKey;
use super::pod::Pod;
use crate::api::burst_vm::BurstVm;
use crate::api::job::BagOfTasksJob;
use crate::api::nodes::Node;
use crate::api::rent_budget::BudgetStatus;
use crate::api::vm_type::VmTypeStatus;
use crate::cloud::{CloudError, Instance};
use crate::planner::Millis;
use crate::policy::{HostId, JobId};
use crate::store::row::Row;
use crate::store::{self, JobKey};

pub enum Reply {
    Job(JobId, JobReply),
    Vm(HostId, VmReply),
    Cloud(HostId, CloudReply),
    Sweep(usize, SweepReply),
    TypeStatus(String, Result<VmTypeStatus, Failure>),
    BudgetStatus { name: String, uid: String, written: Result<BudgetStatus, Failure> },
    ConfigMap(Address, ConfigMapReply),
    Archive(ArchiveReply),
}

pub enum JobReply {
    DryRun(Result<Box<Pod>, Failure>),
    /// It has the pod, as far as that got, and what stopped it.
    PodStarted(PodKey, Option<Box<Pod>>, Option<Failure>),
    PodPinned(PodKey, Result<Box<Pod>, Failure>),
    PodRead(PodKey, Result<Box<Pod>, Failure>),
    PodDeleted(PodKey, Result<(), Failure>),
    /// It has the job's new version.
    StatusWritten(Option<String>),
    StatusNotWritten(Failure, Option<Box<BagOfTasksJob>>),
    /// It has the Job's new version.
    PlainStatusWritten(Result<Option<String>, Failure>),
    Deleted(Result<(), Failure>),
}

pub enum VmReply {
    /// It has the record as that now is, if that is known, and why it was not created or written.
    Record(Option<Box<BurstVm>>, Option<Failure>),
    RecordDeleted(Result<(), Failure>),
    NodePatched(Result<Box<Node>, Failure>),
    NodeDeleted(Result<(), Failure>),
}

pub enum CloudReply {
    Launched(Result<Instance, CloudError>),
    Polled(Result<Found, CloudError>),
    Deleted(Result<Found, CloudError>),
}

/// A record has launched these, each as it now stands.
pub struct Found {
    pub instances: Vec<Instance>,
    /// For this long after a launch, a VM that is not listed may still exist.
    pub visibility_lag: Millis,
}

pub enum SweepReply {
    Listed(Result<(Vec<Instance>, Vec<BurstVm>), CloudError>),
    /// It has how many were deleted, and the last error.
    Deleted(u32, Option<CloudError>),
}

pub enum ConfigMapReply {
    /// It has the ConfigMap's new version.
    Written(Option<String>),
    NotWritten(Failure, Result<Option<Box<ConfigMap>>, Failure>),
}

pub struct FetchedLogs {
    pub by_task: BTreeMap<u32, Bytes>,
    /// The log was read to its end.
    pub is_whole: bool,
}

pub enum ArchiveReply {
    LogsRead(String, Result<FetchedLogs, Failure>),
    ResultsAdded(JobKey, Result<(), store::Error>),
    RowsRead(Result<Vec<Row>, store::Error>),
    RowsWritten(Result<(), store::Error>),
    ChoreDone(Result<(), store::Error>),
}

/// A call to the API server has failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// There is none if the API server did not answer, and so may have acted.
    pub code: Option<u16>,
    pub message: String,
}

impl Failure {
    pub fn is_not_found(&self) -> bool {
        self.code == Some(404)
    }

    pub fn is_conflict(&self) -> bool {
        self.code == Some(409)
    }

    /// The object has changed or gone, as the watch is about to show.
    pub fn is_race(&self) -> bool {
        self.is_conflict() || self.is_not_found()
    }

    /// Validation, policy or a webhook said no.
    pub fn is_refusal(&self) -> bool {
        matches!(self.code, Some(400 | 403 | 413 | 422)) || self.message.contains("webhook")
    }
}
