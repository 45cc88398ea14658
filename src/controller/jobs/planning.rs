//! What the jobs give the policy, and what they keep of its answers.

use std::collections::BTreeMap;

use super::{Job, Jobs};
use crate::planner::{Millis, SECOND};
use crate::policy::{Forecast, JobId, Outlook, Settings, Snapshot, judge, judge_again};

impl Jobs {
    /// The jobs that the policy must know of. One that has ended still holds cores until its pods have stopped.
    pub fn to_plan(&self) -> impl Iterator<Item = (JobId, &Job)> {
        let planned = self.by_id.iter().filter(|(_, job)| job.ending.is_none() || job.live_pods().next().is_some());
        planned.map(|(id, job)| (*id, job))
    }

    /// Small changes in a projection are not worth a write.
    pub fn note_outlooks(&mut self, outlooks: &BTreeMap<JobId, Outlook>, now: Millis) {
        for (id, outlook) in outlooks {
            let Some(job) = self.by_id.get_mut(id).filter(|job| job.ending.is_none() && job.may_be_planned()) else {
                continue;
            };
            let is_alike = |known: &Outlook| {
                let finishes = known.finish.zip(outlook.finish);
                let (was, is) = (known.runtime, outlook.runtime);
                (known.risk, known.is_over_share) == (outlook.risk, outlook.is_over_share)
                    && was.basis == is.basis
                    && (was.expected - is.expected).abs() <= was.expected / 20
                    && (known.cost - outlook.cost).abs() <= known.cost * 0.01
                    && finishes.map_or(known.finish == outlook.finish, |(was, is)| {
                        (was - is).abs() <= 2 * SECOND + (is - now) / 100
                    })
            };
            if !job.outlook.as_ref().is_some_and(is_alike) {
                job.outlook = Some(*outlook);
            }
        }
    }

    /// A job is judged when it arrives and after each edit, and again for as long as its hope is in doubt or lost.
    pub fn judge(&mut self, snapshot: &mut Snapshot, settings: &Settings, now: Millis) {
        let mut verdicts = Vec::new();
        for (id, job) in snapshot.jobs.iter().filter(|(_, job)| job.waiting_tasks() > 0) {
            let Some(known) = self.by_id.get_mut(id) else { continue };
            let hope = if known.record.judged_generation != known.generation {
                let at = if known.is_edited { now } else { job.submitted };
                judge(&Forecast::of(snapshot, *id, job, settings, now), snapshot, job, at)
            } else if known.judged_at.0 != job.measured() || now >= known.judged_at.1 + SECOND {
                judge_again(snapshot, *id, settings, now)
            } else {
                continue;
            };
            known.judged_at = (job.measured(), now);
            if let Some(hope) = hope {
                (known.record.judged_generation, known.record.hope) = (known.generation, hope);
                verdicts.push((*id, hope));
            }
        }
        for (id, hope) in verdicts {
            snapshot.jobs.entry(id).and_modify(|job| job.hope = hope);
        }
    }
}
