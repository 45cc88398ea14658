//! A job's status: what it says, and when it is written.

use kube::api::{Patch, PatchParams};
use kube::{Api, Resource, ResourceExt};
use serde_json::json;
use tracing::warn;

use super::Job;
use crate::api::job::{BagOfTasksJob, JobStatus};
use crate::api::record::ranges;
use crate::api::{Condition, Invalid, money, whole_seconds};
use crate::controller::now;
use crate::controller::pass::Controller;
use crate::controller::watches::Change;
use crate::controller::writer::{Queue, is_due};
use crate::duration::roughly;
use crate::planner::{Millis, SECOND};
use crate::policy::{JobId, Risk};

/// Statuses of busy jobs are written about once a second, and less often when there are many.
const PAUSE_PER_JOB: Millis = 25;

/// Whether the deadline will be met, the reason and the message.
type Verdict = (bool, String, String);

impl Job {
    /// None while that is unknown, or no one is waiting for the job.
    pub fn is_on_track(&self, now: Millis) -> Option<bool> {
        self.verdict("", now).filter(|_| !self.spec.suspend).map(|(is_on_track, ..)| is_on_track)
    }

    /// `catalog` tells of the VM types that cannot be rented now.
    fn verdict(&self, catalog: &str, now: Millis) -> Option<Verdict> {
        let at_risk = |reason: &str, message: String| Some((false, reason.to_owned(), message));
        if let Some(ending) = &self.ending {
            return match ending.at - self.deadline {
                _ if !ending.is_complete => at_risk(&ending.reason, ending.message.clone()),
                late if late > 0 => at_risk("FinishedLate", format!("Finished {} after the deadline.", roughly(late))),
                early => {
                    Some((true, "FinishedOnTime".into(), format!("Finished {} before the deadline.", roughly(-early))))
                }
            };
        }
        if self.spec.suspend {
            return at_risk("Suspended", "The job is suspended, and its deadline does not move.".into());
        }
        if let Some(cause) = &self.unplannable {
            return at_risk("InvalidSpec", cause.clone());
        }
        if let Some(blocker) = &self.blockers.current {
            return at_risk(blocker.reason, blocker.message.clone());
        }
        let outlook = self.outlook?;
        let finish =
            outlook.finish.map(|finish| format!(" It should finish at {}.", whole_seconds(finish))).unwrap_or_default();
        let Some(risk) = outlook.risk.or((now > self.deadline).then_some(Risk::Behind)) else {
            let plan = if outlook.cost > 0.0 { "with rented VMs" } else { "on own nodes" };
            return Some((true, "OnTrack".into(), format!("The deadline should be met, {plan}.")));
        };
        let explanation = risk.explain(&|time| whole_seconds(time).to_string());
        let catalog = if matches!(risk, Risk::Capacity | Risk::NothingFits) { catalog } else { "" };
        at_risk(risk.reason(), format!("{explanation}{finish}{catalog}"))
    }

    fn status(&self, catalog: &str, now: Millis) -> JobStatus {
        let [waiting, active, succeeded, failed] = self.counts();
        let earlier = Condition::find(&self.stored.conditions, "OnTrack");
        let mut on_track = self
            .verdict(catalog, now)
            .map(|(holds, reason, message)| Condition::new("OnTrack", holds, &reason, &message, now));
        // What was known while a budget could still have helped is worth keeping; so is anything, until there is a plan.
        let has_no_figure = self.outlook.is_some_and(|outlook| outlook.risk == Some(Risk::Budget { needed: None }));
        if on_track
            .as_ref()
            .is_none_or(|new| has_no_figure && earlier.is_some_and(|earlier| earlier.reason == new.reason))
        {
            on_track = earlier.cloned();
        }
        let ended = self.ending.as_ref().map(|ending| {
            Condition::new(
                if ending.is_complete { "Complete" } else { "Failed" },
                true,
                &ending.reason,
                &ending.message,
                now,
            )
        });
        let conditions: Vec<Condition> = on_track
            .into_iter()
            .chain(ended)
            .map(|condition| condition.following(&self.stored.conditions, self.generation))
            .collect();
        let (cost, finish_time) = (self.record.cost(), self.ending.as_ref().map(|ending| whole_seconds(ending.at)));
        let (projected_finish, projected_cost) = match self.outlook {
            _ if finish_time.is_some() => (finish_time, Some(cost)),
            _ if self.spec.suspend || self.blockers.current.is_some() => (None, None),
            Some(outlook) => (outlook.finish.map(whole_seconds), Some(money(outlook.cost).max(cost))),
            None => (self.stored.projected_finish, self.stored.projected_cost),
        };
        JobStatus {
            observed_generation: self.generation,
            state: conditions.last().map(|condition| condition.reason.clone()),
            progress: Some(format!("{succeeded}/{}", self.total())),
            total: self.total(),
            waiting,
            active,
            succeeded,
            failed,
            completed_indexes: ranges(&self.record.succeeded),
            failed_indexes: ranges(&self.record.failed),
            deadline: Some(whole_seconds(self.deadline)),
            projected_finish,
            projected_cost,
            cost,
            finish_time,
            conditions,
            record: None,
        }
    }
}

impl Controller {
    pub fn write_job_statuses(&mut self, now: Millis) {
        let complaints = self.catalog.iter().filter_map(|(name, vm_type)| {
            Some(format!(" The VM type {name} is unavailable: {}.", vm_type.complaint()?.reason))
        });
        let catalog: String = complaints
            .chain(self.draining.as_ref().map(|_| " Renting is stopped by burstline drain.".into()))
            .collect();
        let live = self.jobs.by_id.values().filter(|job| job.ending.is_none()).count() as Millis;
        let mut writes = Vec::new();
        for (id, job) in &mut self.jobs.by_id {
            let claims_on_track = job.ending.is_none() && job.stored.state.as_deref() == Some("OnTrack");
            job.is_dirty |= claims_on_track && is_due(job.deadline + 1, now, &mut self.wake);
            if job.is_dirty && job.backoff.is_free(now, &mut self.wake) {
                job.is_dirty = false;
                let status = job.status(&catalog, now);
                if status != job.stored || job.record != job.stored_record {
                    writes.push((*id, status));
                }
            }
        }
        for (id, status) in writes {
            self.write_status(id, status, SECOND.max(live * PAUSE_PER_JOB));
        }
    }

    fn write_status(&mut self, id: JobId, status: JobStatus, pause: Millis) {
        let Some(job) = self.jobs.by_id.get_mut(&id) else { return };
        job.backoff.begin();
        let (context, name, record) = (self.context.clone(), job.name.clone(), job.record.clone());
        let api = Api::<BagOfTasksJob>::namespaced(context.client.clone(), &job.namespace);
        let whole = JobStatus { record: Some(record.store()), ..status.clone() };
        // The version keeps a deposed leader from undoing results, and a namesake from getting them.
        let patch = json!({"metadata": {"uid": job.uid, "resourceVersion": job.version}, "status": whole});
        let pause = pause + job.groups.len() as Millis / 4;
        let write = async move {
            match context
                .writer
                .call(Queue::Record, api.patch_status(&name, &PatchParams::default(), &Patch::Merge(patch)))
                .await
            {
                Ok(written) => Ok(written.resource_version()),
                Err(failure) => Err((failure, context.writer.call(Queue::Record, api.get(&name)).await.ok())),
            }
        };
        self.spawn(write, move |controller, written| {
            let Some(job) = controller.jobs.by_id.get_mut(&id) else { return };
            match written {
                Ok(version) => {
                    if crate::controller::writer::is_newer(&version, &job.version) {
                        job.version = version;
                    }
                    // What ended or failed during the write must not wait for the pause.
                    let is_urgent =
                        job.ending.is_some() != status.finish_time.is_some() || job.record.retries != record.retries;
                    job.backoff.succeed(now() + if is_urgent { pause / 10 } else { pause });
                    job.stored_record = record;
                    let before = std::mem::replace(&mut job.stored, status);
                    controller.announce_change(id, &before);
                }
                Err((failure, fresh)) => {
                    if !failure.is_conflict() && !failure.is_not_found() {
                        warn!(namespace = job.namespace, job = job.name, %failure, "cannot write the status");
                    }
                    job.backoff.fail(now());
                    job.is_dirty = true;
                    fresh.into_iter().for_each(|fresh| controller.observe_job(Change::Applied(fresh)));
                }
            }
        });
    }

    fn announce_change(&mut self, id: JobId, before: &JobStatus) {
        let Some(job) = self.jobs.by_id.get(&id).filter(|job| job.stored.state != before.state) else { return };
        let Some(headline) = job.stored.conditions.last().cloned() else { return };
        if let Some(ending) = job.ending.as_ref().filter(|_| job.stored.finish_time.is_some()) {
            let outcome = [(!ending.is_complete, "failed"), (ending.at > job.deadline, "late")]
                .into_iter()
                .find(|(applies, _)| *applies);
            self.context
                .metrics
                .count("jobs_finished_total", &[&job.namespace, outcome.map_or("on_time", |(_, outcome)| outcome)]);
        }
        let is_good = matches!(headline.reason.as_str(), "OnTrack" | "Completed" | "Suspended");
        self.announce(job.reference.clone(), is_good, &headline.reason, &headline.message);
    }

    /// For the few faults that the API server's rules cannot catch.
    pub(super) fn report_invalid(&mut self, object: &BagOfTasksJob, invalid: &Invalid) {
        if object.status.as_ref().is_some_and(|status| status.state.as_deref() == Some("InvalidSpec")) {
            return;
        }
        let condition = Condition::new("OnTrack", false, "InvalidSpec", &invalid.to_string(), now());
        self.announce(object.object_ref(&()), false, &condition.reason, &condition.message);
        let patch = json!({"metadata": {"uid": object.uid()}, "status": {"state": condition.reason, "conditions": [condition]}});
        let (context, name) = (self.context.clone(), object.name_any());
        let api = Api::<BagOfTasksJob>::namespaced(context.client.clone(), &object.namespace().unwrap_or_default());
        let write = async move {
            context
                .writer
                .call(Queue::Record, api.patch_status(&name, &PatchParams::default(), &Patch::Merge(patch)))
                .await
                .is_ok()
        };
        self.spawn(write, |_, _| ());
    }
}
