//! Bounds the memory and planning time that one namespace's jobs can take. Jobs past a limit wait their turn outside.

use std::collections::BTreeMap;
use std::ops::{Add, Sub};

use k8s_openapi::api::core::v1::ObjectReference;
use kube::ResourceExt;

use super::kind;
use super::submission::creation_of;
use crate::api::Condition;
use crate::api::job::{BagOfTasksJob, JobSpec};
use crate::api::tasks::Tasks;
use crate::controller::effects::{Effect, Event};
use crate::controller::step::Step;
use crate::planner::{Millis, SECOND};

const MOST_UNFINISHED: usize = 2_000;
const MOST_GROUPS: usize = 50_000;
const MOST_MIB: usize = 64;
/// The controller keeps roughly this much of every job, every group and every argument.
const BYTES_PER_JOB: usize = 2048;
const BYTES_PER_GROUP: usize = 256;
const BYTES_PER_ARGUMENT: usize = 48;

const HELD: &str = "NamespaceLimit";
const CALLED: &str = "Pending";
const CALL_AGAIN: Millis = 10 * SECOND;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    unfinished: usize,
    groups: usize,
    bytes: usize,
}

impl Usage {
    pub fn of(spec: &JobSpec, has_ended: bool) -> Self {
        // The record's two bitmaps are kept twice.
        let tasks: usize = spec.tasks.iter().map(|group| group.size() as usize).sum();
        let bytes = BYTES_PER_JOB + spec.tasks.len() * BYTES_PER_GROUP + tasks / 2;
        if has_ended {
            return Self { bytes, ..Self::default() };
        }
        let overrides = |group: &Tasks| {
            let args = group.args.iter().flatten().chain(group.items()).map(|arg| BYTES_PER_ARGUMENT + arg.len());
            args.chain(group.env.iter().map(|env| env.text().len())).sum::<usize>()
        };
        let text = spec.template.text().len() + spec.tasks.iter().map(overrides).sum::<usize>();
        Self { unfinished: 1, groups: spec.tasks.len(), bytes: bytes + text }
    }

    /// It names the limit that is passed, and what others must do to make room.
    fn excess(self) -> Option<(String, &'static str)> {
        if self.unfinished > MOST_UNFINISHED {
            Some((format!("{MOST_UNFINISHED} unfinished jobs"), "end"))
        } else if self.groups > MOST_GROUPS {
            Some((format!("{MOST_GROUPS} groups in unfinished jobs"), "end"))
        } else {
            (self.bytes > MOST_MIB << 20)
                .then(|| (format!("{MOST_MIB} MiB of jobs, finished ones included"), "are deleted"))
        }
    }
}

impl Add for Usage {
    type Output = Self;
    fn add(self, more: Self) -> Self {
        Self {
            unfinished: self.unfinished + more.unfinished,
            groups: self.groups + more.groups,
            bytes: self.bytes + more.bytes,
        }
    }
}

impl Sub for Usage {
    type Output = Self;
    fn sub(self, less: Self) -> Self {
        Self {
            unfinished: self.unfinished.saturating_sub(less.unfinished),
            groups: self.groups.saturating_sub(less.groups),
            bytes: self.bytes.saturating_sub(less.bytes),
        }
    }
}

/// Only this is kept of a job that waits.
struct Held {
    reference: ObjectReference,
    usage: Usage,
    called: Option<Millis>,
}

#[derive(Default)]
struct Account {
    used: Usage,
    /// The key is the time of creation and the UID.
    line: BTreeMap<(Millis, String), Held>,
}

#[derive(Default)]
pub struct Intake {
    by_namespace: BTreeMap<String, Account>,
}

/// It tells a job that has not been taken in why.
pub fn tell(job: &ObjectReference, reason: &str, message: &str, step: &mut Step) {
    let status = kind::notice(job, Condition::new("OnTrack", false, reason, message, step.now));
    step.emit(Effect::RejectJob(job.clone(), status));
}

impl Intake {
    /// It says whether to take the job in now. One that has a record was taken in before, and may have pods.
    pub fn admits(&mut self, object: &BagOfTasksJob, step: &mut Step) -> bool {
        let account = self.by_namespace.entry(object.namespace().unwrap_or_default()).or_default();
        let (place, usage) = ((creation_of(object), object.uid().unwrap_or_default()), Usage::of(&object.spec, false));
        let status = object.status.as_ref();
        let (state, excess) = (status.and_then(|status| status.state.as_deref()), (account.used + usage).excess());
        // After a restart, the jobs that fill the namespace may come later in the list.
        let has_turn = state == Some(CALLED) || (state != Some(HELD) && account.line.is_empty());
        if status.is_some_and(|status| status.record.is_some()) || (has_turn && excess.is_none()) {
            account.line.remove(&place);
            return true;
        }
        let reference = object.reference();
        if state != Some(HELD) {
            let message = excess.map_or_else(
                || "Older jobs wait for room within the namespace's limits. This one starts after them.".into(),
                |(limit, remedy)| format!("A namespace may have {limit}. This one starts when others {remedy}."),
            );
            step.emit(Effect::Event(Event::warning(reference.clone(), HELD, &message)));
            tell(&reference, HELD, &message, step);
        }
        account.line.entry(place).or_insert(Held { reference, usage, called: None });
        false
    }

    /// It names the limit that the namespace would pass if a job grew so.
    pub fn limit_passed_by(&self, namespace: &str, before: Usage, now: Usage) -> Option<String> {
        (self.by_namespace.get(namespace)?.used - before + now).excess().map(|(limit, _)| limit)
    }

    /// A job has come, grown, ended or gone.
    pub fn recount(&mut self, namespace: &str, before: Usage, now: Usage) {
        if let Some(account) = self.by_namespace.get_mut(namespace) {
            account.used = account.used - before + now;
        }
    }

    pub fn unfinished_in(&self, namespace: &str) -> usize {
        self.by_namespace.get(namespace).map_or(0, |account| account.used.unfinished)
    }

    /// It gives the namespace and the reason of each job in a line.
    pub fn waiting(&self) -> impl Iterator<Item = (&str, &'static str)> {
        self.by_namespace
            .iter()
            .flat_map(|(name, account)| std::iter::repeat_n((name.as_str(), HELD), account.line.len()))
    }

    pub fn forget(&mut self, kind: &str, is_gone: impl Fn(&str) -> bool) {
        for account in self.by_namespace.values_mut() {
            account.line.retain(|(_, uid), held| held.reference.kind.as_deref() != Some(kind) || !is_gone(uid));
        }
    }

    /// It writes to the status of the oldest jobs that there is room for, so that the watch brings them again.
    pub fn call_next(&mut self, step: &mut Step) {
        self.by_namespace.retain(|_, account| account.used != Usage::default() || !account.line.is_empty());
        for account in self.by_namespace.values_mut() {
            let mut promised = account.used;
            for held in account.line.values_mut() {
                promised = promised + held.usage;
                if promised.excess().is_some() {
                    break;
                }
                if held.called.is_none_or(|called| step.is_due(called + CALL_AGAIN)) {
                    tell(&held.reference, CALLED, "The namespace has room for it now.", step);
                    held.called = Some(step.now);
                    step.wake_by(step.now + CALL_AGAIN);
                }
            }
        }
    }
}
