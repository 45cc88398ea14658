//! All that the controller can do to the world, as plain values.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::ObjectReference;
use serde_json::Value;

use super::address::Address;
use crate::api::burst_vm::{VmSpec, VmStatus};
use crate::api::compact::Compact;
use crate::api::job::JobStatus;
use crate::api::own_nodes::OwnNodes;
use crate::api::plain_job::status::PlainStatus;
use crate::api::providers::ProviderSpec;
use crate::api::quantity::Amounts;
use crate::api::rent_budget::BudgetStatus;
use crate::api::vm_type::VmTypeStatus;
use crate::cloud::{Instance, Order};
use crate::planner::Millis;
use crate::policy::{HostId, JobId};
use crate::store::JobKey;
use crate::store::attempt::{Attempt, Log};
use crate::store::row::Row;

/// A task's number, and the attempt.
pub type PodKey = (u32, u32);

/// The key is a metric's name, less its prefix, and its label values.
pub type Samples = BTreeMap<(&'static str, Vec<String>), f64>;

#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    Job {
        id: JobId,
        namespace: String,
        call: JobCall,
    },
    Vm(HostId, VmCall),
    Cloud(HostId, CloudCall, Box<Order>),
    Sweep {
        place: usize,
        provider: Box<ProviderSpec>,
        call: SweepCall,
    },
    /// `stale` names the observed resources that the last status had.
    WriteTypeStatus {
        name: String,
        uid: Option<String>,
        status: VmTypeStatus,
        stale: Vec<String>,
    },
    WriteBudgetStatus {
        name: String,
        uid: String,
        status: BudgetStatus,
    },
    /// It creates the ledger's or the history's ConfigMap, or replaces this version of it.
    WriteConfigMap {
        address: Address,
        version: Option<String>,
        text: String,
    },
    /// It tells a job that cannot be run why, with this patch of its status.
    RejectJob(ObjectReference, Value),
    DeleteJobRecord(ObjectReference),
    /// It leaves a tool's pod to the scheduler.
    LiftGate(ObjectReference),
    Archive(ArchiveCall),
    Event(Event),
    PublishMetrics(Samples),
}

#[derive(Clone, Debug, PartialEq)]
pub enum JobCall {
    /// It asks admission about a pod.
    DryRun(Compact),
    StartPod(PodKey, PodStart),
    /// It sends the tool's pod of this name to its node, with this patch.
    PinPod(PodKey, String, Value),
    GetPod(PodKey, String),
    /// A live pod's deletion frees a core, so it does not wait behind those of finished ones.
    DeletePod {
        key: PodKey,
        pod: AsSeen,
        is_live: bool,
    },
    WriteStatus(AsSeen, Box<JobStatus>),
    /// It creates a Job's `JobRecord`, or changes the version that it names.
    WriteRecord(Value),
    WritePlainStatus(AsSeen, Box<PlainStatus>),
    Delete(AsSeen),
}

/// It creates a pod, or finds the one that an earlier call made. A gated one is pinned if admission left its demand alone.
#[derive(Clone, Debug, PartialEq)]
pub struct PodStart {
    pub manifest: Compact,
    pub name: String,
    /// Its job's UID.
    pub owner: String,
    pub node: String,
    /// The scheduler may choose any own node instead.
    pub is_unpinned: bool,
    pub own_nodes: OwnNodes,
    /// This is the declared run time at the node's speed.
    pub expected: Option<Millis>,
    pub demand: Amounts,
}

/// These calls to the API server concern one VM.
#[derive(Clone, Debug, PartialEq)]
pub enum VmCall {
    CreateRecord { name: String, spec: Box<VmSpec>, status: VmStatus },
    WriteRecord { name: String, version: Option<String>, status: VmStatus },
    DeleteRecord { name: String },
    PatchNode { name: String, patch: Value },
    DeleteNode { name: String, uid: String },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CloudCall {
    Launch,
    /// It lists what the record has launched.
    Poll,
    /// It deletes all of that.
    Delete,
}

#[derive(Clone, Debug, PartialEq)]
pub enum SweepCall {
    /// It lists the install's VMs that are not on their way out, and then the records.
    List { install: String },
    /// It deletes these VMs and their Nodes.
    Delete(Vec<Instance>),
}

/// These calls go to the store, or read a log for it.
#[derive(Clone, Debug, PartialEq)]
pub enum ArchiveCall {
    /// It names the pod's UID. A call that `follows` reads on until the container has stopped.
    ReadLogs {
        pod: String,
        source: LogSource,
        follows: bool,
    },
    AddResults {
        job: JobKey,
        entries: Vec<(Attempt, Log)>,
        now: Millis,
    },
    ReadOpenRows,
    WriteRows {
        open: Vec<Row>,
        closed: Vec<Row>,
        now: Millis,
    },
    Do(Chore),
}

#[derive(Clone, Debug, PartialEq)]
pub struct LogSource {
    pub namespace: String,
    pub pod: String,
    pub container: String,
    /// These are the numbers of its tasks, in order.
    pub tasks: Vec<u32>,
    /// A launcher has marked each line with its task.
    pub is_marked: bool,
}

/// Nothing waits for these.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Chore {
    /// It deletes the results of the jobs whose last is older than this, but for those with these UIDs.
    Expire(Millis, BTreeSet<String>),
    /// It merges the objects around this task, or all of the job's.
    MergeResults(JobKey, Option<u32>),
    MergeRows(JobKey),
}

/// An object that a call may change only if it still has this UID and version, as far as they are given.
#[derive(Clone, Debug, PartialEq)]
pub struct AsSeen {
    pub name: String,
    pub uid: Option<String>,
    pub version: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub about: ObjectReference,
    pub is_warning: bool,
    pub reason: String,
    pub message: String,
}

impl Event {
    pub fn warning(about: ObjectReference, reason: &str, message: &str) -> Self {
        Self { about, is_warning: true, reason: reason.into(), message: message.into() }
    }
}
