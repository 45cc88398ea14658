//! Enters in the history what the API server's objects show.

use std::collections::BTreeMap;

use serde_json::Value;

use super::agenda::Event;
use super::context::Context;
use super::tools;
use crate::controller::seeded::api::store::{
    BAGS, CONFIG_MAPS, Change, JOB_RECORDS, JOBS, Key, PODS, VM_TYPES, VMS, Verb,
};
use crate::controller::seeded::history::{PodLife, RecordLife, Status};
use crate::controller::seeded::json::{has_ended, indexes, instant, is_deleting, list, name, text, uid};
use crate::controller::seeded::manifests::{HOME, TOOLS_TASK};
use crate::controller::seeded::time::NEVER;

pub fn ledger_key() -> Key {
    Key::new(CONFIG_MAPS, HOME, "burstline-ledger")
}

pub fn history_key() -> Key {
    Key::new(CONFIG_MAPS, HOME, "burstline-history")
}

/// The sum of the ledger's totals, which are by month, namespace and type.
pub fn ledger_total(cx: &Context) -> f64 {
    fn sum(totals: &Value) -> f64 {
        totals.as_f64().unwrap_or_else(|| totals.as_object().into_iter().flatten().map(|(_, part)| sum(part)).sum())
    }
    let Ok(ledger) = cx.store.get(&ledger_key()) else { return 0.0 };
    serde_json::from_str(text(&ledger["data"]["ledger.json"])).map_or(0.0, |ledger: Value| sum(&ledger["months"]))
}

#[derive(Default)]
pub struct Recorder {
    /// By UID.
    pods: BTreeMap<String, usize>,
}

impl Recorder {
    /// Returns the position of the pod that has changed, if it is a task's.
    pub fn observe(&mut self, change: &Change, is_by_controller: bool, cx: &mut Context) -> Option<usize> {
        match change.key.resource {
            PODS => return self.observe_pod(change, is_by_controller, cx),
            BAGS | JOBS if change.verb == Verb::Deleted => {
                let job = job_named(&change.key.name, cx)?;
                cx.history.jobs[job].deleted = Some(cx.now);
            }
            BAGS => observe_status(job_named(&change.key.name, cx)?, &change.object["status"], cx),
            JOB_RECORDS => {
                observe_status(job_named(text(&change.object["spec"]["job"]), cx)?, &change.object["status"], cx)
            }
            VMS => observe_record(change, cx),
            VM_TYPES => {
                let vm_type = cx.scenario.vm_types.iter().position(|known| known.name == change.key.name)?;
                let until = instant(&change.object["status"]["pausedUntil"])?;
                if cx.history.pauses.iter().all(|pause| (pause.1, pause.2) != (vm_type, until)) {
                    cx.history.pauses.push((cx.now, vm_type, until));
                }
            }
            _ => {}
        }
        None
    }

    fn observe_pod(&mut self, change: &Change, is_by_controller: bool, cx: &mut Context) -> Option<usize> {
        let (object, metadata) = (&change.object, &change.object["metadata"]);
        let tools_task = metadata["annotations"].get(TOOLS_TASK);
        let made_for = match tools_task {
            Some(_) => observe_tools_pod(change, cx),
            None => job_named(text(&metadata["ownerReferences"][0]["name"]), cx).filter(|_| change.verb == Verb::Added),
        };
        if let Some(job) = made_for {
            let listed = tools_task.or(metadata["annotations"].get("burstline.dev/tasks"));
            let tasks = indexes(listed.unwrap_or(&metadata["labels"]["burstline.dev/task"]));
            self.pods.insert(uid(object).into(), cx.history.pods.len());
            cx.history.pods.push(PodLife {
                name: name(object).into(),
                job,
                tasks,
                created: cx.now,
                is_let_go: tools_task.is_some() && metadata["annotations"].get("burstline.dev/node").is_none(),
                ..PodLife::default()
            });
        }
        let id = *self.pods.get(uid(object))?;
        if let Some(node) = object["spec"]["nodeName"].as_str().filter(|_| cx.history.pods[id].node.is_none()) {
            (cx.history.pods[id].node, cx.history.pods[id].vm) = (Some(node.into()), cx.history.vm_named(node));
            cx.history.pods[id].bound = cx.now;
        }
        let life = &mut cx.history.pods[id];
        if is_deleting(object) && life.reported.or(life.stopped).or(life.disrupted).is_none() {
            *(if is_by_controller { &mut life.stopped } else { &mut life.disrupted }) = Some(cx.now);
        }
        if has_ended(object) || change.verb == Verb::Deleted {
            life.reported.get_or_insert(cx.now);
        }
        Some(id)
    }
}

/// It returns the pod's run, if the pod has just lost our gate.
fn observe_tools_pod(Change { verb, object, .. }: &Change, cx: &mut Context) -> Option<usize> {
    let job = job_named(text(&object["metadata"]["labels"]["app"]), cx)?;
    if *verb == Verb::Deleted || has_ended(object) {
        cx.agenda.add(cx.now + tools::lag(job, cx), Event::Look(job));
    }
    let (_, until) = cx.history.jobs[job].tool.as_mut()?.gated.entry(name(object).into()).or_insert((cx.now, NEVER));
    let is_lifted = *until == NEVER && list(&object["spec"]["schedulingGates"]).is_empty();
    if is_lifted || *verb == Verb::Deleted {
        *until = cx.now.min(*until);
    }
    is_lifted.then_some(job)
}

fn job_named(name: &str, cx: &Context) -> Option<usize> {
    cx.scenario.jobs.iter().position(|job| job.name == name)
}

fn observe_status(job: usize, status: &Value, cx: &mut Context) {
    let statuses = &mut cx.history.jobs[job].statuses;
    let said = Status {
        at: statuses.last().map_or(0, |last| last.at),
        state: text(&status["state"]).into(),
        message: list(&status["conditions"]).last().map_or("", |last| text(&last["message"])).into(),
        projected: instant(&status["projectedFinish"]),
        cost: status["cost"].as_f64().unwrap_or(0.0),
        succeeded: indexes(&status["completedIndexes"]),
        failed: indexes(&status["failedIndexes"]),
        done: status["succeeded"].as_u64().unwrap_or(0) as usize,
        has_ended: !status["finishTime"].is_null(),
    };
    if !status.is_null() && statuses.last() != Some(&said) {
        statuses.push(Status { at: cx.now, ..said });
    }
}

fn observe_record(change: &Change, cx: &mut Context) {
    let status = &change.object["status"];
    let charge = |charge: &Value| Some((job_named(text(&charge["job"]), cx)?, charge["cost"].as_f64()?));
    let charges: BTreeMap<usize, f64> = list(&status["charges"]).iter().filter_map(charge).collect();
    let first =
        || RecordLife { created: cx.now, rented_for: charges.keys().copied().collect(), ..RecordLife::default() };
    let record = cx.history.records.entry(change.key.name.clone()).or_insert_with(first);
    (record.cost, record.charges) = (status["cost"].as_f64().unwrap_or(0.0), charges);
    record.removed = (change.verb == Verb::Deleted).then_some(cx.now);
}
