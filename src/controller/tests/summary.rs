//! Each effect in a few words, for tables.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::ConfigMap;

use crate::api::burst_vm::VmStatus;
use crate::api::job::JobStatus;
use crate::api::money;
use crate::api::vm_type::VmTypeStatus;
use crate::controller::effects::{CloudCall, Effect, JobCall, SweepCall, VmCall};
use crate::controller::ledger::{self, Ledger};

pub fn of(effect: &Effect) -> String {
    match effect {
        Effect::Job { call, .. } => match call {
            JobCall::DryRun(_) => "dry run".into(),
            JobCall::StartPod((task, attempt), start) => {
                // A VM's name ends in a random number.
                format!("start {task}-{attempt} on {}", start.node.split('-').next().unwrap())
            }
            JobCall::PinPod(_, name, _) => format!("pin {name}"),
            JobCall::GetPod((task, attempt), _) => format!("get {task}-{attempt}"),
            JobCall::DeletePod { key: (task, attempt), .. } => format!("delete {task}-{attempt}"),
            JobCall::WriteStatus(_, status) => of_job(status),
            JobCall::WriteRecord(record) => of_job(&serde_json::from_value(record["status"].clone()).unwrap()),
            JobCall::WritePlainStatus(..) => "mirror".into(),
            JobCall::Delete(_) => "delete job".into(),
        },
        Effect::Vm(_, VmCall::CreateRecord { .. }) => "create record".into(),
        Effect::Vm(_, VmCall::WriteRecord { status, .. }) => of_vm(status),
        Effect::Vm(_, VmCall::DeleteRecord { .. }) => "delete record".into(),
        Effect::Vm(_, VmCall::PatchNode { patch, .. }) if patch["spec"]["unschedulable"] == true => "cordon".into(),
        Effect::Vm(_, VmCall::PatchNode { .. }) => "label node".into(),
        Effect::Vm(_, VmCall::DeleteNode { .. }) => "delete node".into(),
        Effect::Cloud(_, CloudCall::Launch, _) => "launch".into(),
        Effect::Cloud(_, CloudCall::Poll, _) => "poll".into(),
        Effect::Cloud(_, CloudCall::Delete, _) => "terminate".into(),
        Effect::Sweep { call: SweepCall::List { .. }, .. } => "sweep".into(),
        Effect::Sweep { call: SweepCall::Delete(orphans), .. } => {
            orphans.iter().fold("terminate orphan".into(), |words, orphan| format!("{words} {}", orphan.record_name))
        }
        Effect::WriteTypeStatus { status, .. } => of_type(status),
        Effect::WriteBudgetStatus { status, .. } => format!("budget {} spent {} held", status.spent, status.held),
        Effect::WriteConfigMap { address: ledger::ADDRESS, text, .. } => format!("ledger {}", ledger_total(text)),
        Effect::WriteConfigMap { .. } => "history".into(),
        Effect::RejectJob(_, status) => format!("reject job {}", status["conditions"][0]["reason"].as_str().unwrap()),
        Effect::DeleteJobRecord(_) => "delete job record".into(),
        Effect::LiftGate(pod) => format!("lift {}", pod.name.as_deref().unwrap()),
        Effect::Event(event) => format!("event {}", event.reason),
        Effect::Archive(_) => "archive".into(),
        Effect::PublishMetrics(_) => "metrics".into(),
    }
}

pub fn ledger_total(text: &str) -> f64 {
    let config_map =
        ConfigMap { data: Some(BTreeMap::from([(ledger::KEY.into(), text.into())])), ..ConfigMap::default() };
    money(Ledger::read(&config_map).unwrap().totals().map(|(.., amount)| amount).sum())
}

fn words(all: impl IntoIterator<Item = Option<String>>) -> String {
    all.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

/// A retry that follows the task's own failures has a `!` for each.
fn of_job(status: &JobStatus) -> String {
    let retries = status.record.iter().flat_map(|record| &record.retries);
    let retries = retries.map(|retry| {
        Some(format!("next {}-{}{}", retry.index, retry.attempt, "!".repeat(retry.failures.min(99) as usize)))
    });
    let results = [
        Some("job".into()),
        status.state.clone(),
        status.completed_indexes.as_ref().map(|tasks| format!("done {tasks}")),
        status.failed_indexes.as_ref().map(|tasks| format!("failed {tasks}")),
        (status.cost > 0.0).then(|| format!("${}", status.cost)),
    ];
    words(results.into_iter().chain(retries))
}

fn of_vm(status: &VmStatus) -> String {
    let cost = (status.cost > 0.0).then(|| format!("${}", status.cost));
    words([Some(format!("record {:?}", status.phase)), status.reason.clone(), cost])
}

fn of_type(status: &VmTypeStatus) -> String {
    let cpus = status.observed_allocatable.as_ref().and_then(|observed| observed.get("cpu")?.millis());
    words([
        Some(format!("type {}", status.conditions[0].reason)),
        (status.failures > 0).then(|| format!("x{}", status.failures)),
        status.observed_boot_time.as_ref().map(|time| format!("boots in {time}")),
        cpus.map(|millis| format!("has {} CPUs", millis / 1000)),
    ])
}
