//! Shows a plain Job's progress in its own status, as Kubernetes' controller would.

use fixedbitset::FixedBitSet;
use tracing::warn;

use super::{PodCounts, Shown};
use crate::api::indexes;
use crate::api::job_rules::{Completion, JobRules};
use crate::api::plain_job::status::{PlainStatus, to_the_second};
use crate::controller::backoff::Backoff;
use crate::controller::change::is_newer;

use crate::controller::replies::Failure;
use crate::controller::step::Step;
use crate::planner::Millis;

pub struct OwnStatus {
    version: Option<String>,
    stored: PlainStatus,
    /// This status is being written, and this pause follows it.
    sent: Option<(PlainStatus, Millis)>,
    backoff: Backoff,
}

impl OwnStatus {
    pub fn new(version: Option<String>, stored: PlainStatus) -> Self {
        Self { version, stored, sent: None, backoff: Backoff::default() }
    }

    pub fn has_success(&self) -> bool {
        self.stored.succeeded > 0
    }

    /// It says whether this version is news.
    pub fn observe(&mut self, version: Option<String>, status: &PlainStatus) -> bool {
        let is_news = is_newer(&version, &self.version);
        if is_news {
            (self.version, self.stored) = (version, status.clone());
        }
        is_news
    }

    /// The status keeps the index lists that it already has, since they change only with the counts.
    fn wanted(&self, rules: &JobRules, since: Option<Millis>, shown: &Shown, now: Millis) -> PlainStatus {
        let (PodCounts { active, ready, terminating }, record) = (shown.pods, shown.record);
        let mut status = PlainStatus { active, ready, terminating, ..self.stored.clone() };
        // Only an Indexed Job that shrinks may count fewer than before.
        let floor = if rules.completion == Completion::Indexed { 0 } else { status.succeeded };
        status.succeeded = floor.max(record.succeeded.count_ones(..) as u32);
        status.failed = status.failed.max(record.failed_pods);
        status.remove("OnTrack");
        if let Some(ending) = shown.ending {
            let reason = match rules.success_rule(&record.succeeded) {
                _ if !ending.is_complete => &ending.reason,
                Some(_) => "SuccessPolicy",
                None => "CompletionsReached",
            };
            status.start_time = status.start_time.or(since.map(to_the_second));
            status.end(ending.is_complete, reason, &ending.message, now);
        } else if shown.is_suspended {
            status.set("Suspended", true, "JobSuspended", "The Job is suspended.", now);
            status.start_time = None;
        } else if let Some(since) = since {
            if status.holds("Suspended").is_some() {
                status.set("Suspended", false, "JobResumed", "The Job has been resumed.", now);
                status.start_time = None;
            }
            status.start_time.get_or_insert(to_the_second(since));
        }
        status
    }

    /// The Job has been active `since` then.
    pub fn write(
        &mut self,
        rules: &JobRules,
        since: Option<Millis>,
        shown: &Shown,
        pause: Millis,
        step: &mut Step,
    ) -> Option<(Option<String>, PlainStatus)> {
        if self.stored.is_finished() || self.backoff.is_busy() {
            return None;
        }
        let mut status = self.wanted(rules, since, shown, step.now);
        let is_urgent = status.conditions != self.stored.conditions && self.backoff.failures() == 0;
        if status == self.stored || !(is_urgent || self.backoff.is_free(step)) {
            return None;
        }
        let list = |bits: &FixedBitSet| indexes::format(bits.ones().map(|at| at as u32), usize::MAX);
        let is_indexed = rules.completion == Completion::Indexed;
        status.completed_indexes = is_indexed.then(|| list(&shown.record.succeeded)).flatten();
        status.failed_indexes = rules.has_limit_per_index.then(|| list(&shown.record.failed).unwrap_or_default());
        self.backoff.begin();
        self.sent = Some((status.clone(), pause));
        Some((self.version.clone(), status))
    }

    pub fn note_written(&mut self, written: Result<Option<String>, Failure>, step: &mut Step) {
        let Some((status, pause)) = self.sent.take() else { return };
        match written {
            Ok(version) => {
                self.observe(version, &status);
                self.backoff.succeed(step.now + pause);
            }
            Err(failure) => {
                if !failure.is_race() {
                    warn!(%failure, "cannot write the status of a Job");
                }
                self.backoff.fail(step);
            }
        }
    }
}
