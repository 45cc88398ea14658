//! The job as its user has submitted it, and last edited it.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::ObjectReference;
use kube::ResourceExt;

use super::kind::{Conventions, Kind};
use crate::api::job::{BagOfTasksJob, Checked, JobSpec, Relations, WhenLate};
use crate::api::{WORKLOAD_LABEL, timestamp};
use crate::controller::effects::{AsSeen, Effect, JobCall, PodKey};
use crate::controller::step::Step;
use crate::planner::Millis;
use crate::policy::{JobId, Workload};
use crate::store::JobKey;

pub struct Submission {
    id: JobId,
    uid: String,
    name: String,
    namespace: String,
    reference: ObjectReference,
    kind: Box<dyn Kind>,
    spec: JobSpec,
    generation: Option<i64>,
    is_edited: bool,
    created: Millis,
    deadline: Millis,
    max_memory: Option<i64>,
    relations: Relations,
    time_to_stop: Millis,
    task_container: String,
    workload: Workload,
    workload_label: Option<String>,
}

pub fn creation_of(object: &BagOfTasksJob) -> Millis {
    object.creation_timestamp().map_or(0, |time| time.0.as_millisecond())
}

fn first_container(checked: &Checked) -> String {
    checked.needs.containers.first().map(|first| first.name.clone()).unwrap_or_default()
}

impl Submission {
    pub fn new(id: JobId, object: &BagOfTasksJob, checked: &Checked, kind: Box<dyn Kind>) -> Self {
        let namespace = object.namespace().unwrap_or_default();
        Self {
            id,
            uid: object.uid().unwrap_or_default(),
            name: object.name_any(),
            reference: object.reference(),
            kind,
            spec: object.spec.clone(),
            generation: object.metadata.generation,
            is_edited: object.metadata.generation != Some(1),
            created: creation_of(object),
            deadline: checked.deadline,
            max_memory: checked.max_memory,
            relations: checked.relations.clone(),
            time_to_stop: checked.time_to_stop(),
            task_container: first_container(checked),
            workload: object.workload(&namespace, checked.groups.longest_declared()),
            workload_label: object.labels().get(WORKLOAD_LABEL).cloned(),
            namespace,
        }
    }

    pub fn id(&self) -> JobId {
        self.id
    }

    pub fn uid(&self) -> &str {
        &self.uid
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    pub fn key(&self) -> JobKey {
        let (namespace, name, uid) = (self.namespace.clone(), self.name.clone(), self.uid.clone());
        JobKey { namespace, name, created: timestamp(self.created), uid }
    }

    pub fn reference(&self) -> &ObjectReference {
        &self.reference
    }

    pub fn kind(&self) -> &dyn Kind {
        &*self.kind
    }

    pub fn kind_mut(&mut self) -> &mut dyn Kind {
        &mut *self.kind
    }

    pub fn conventions(&self) -> Conventions {
        self.kind.conventions()
    }

    pub fn spec(&self) -> &JobSpec {
        &self.spec
    }

    pub fn generation(&self) -> Option<i64> {
        self.generation
    }

    pub fn is_edited(&self) -> bool {
        self.is_edited
    }

    pub fn created(&self) -> Millis {
        self.created
    }

    /// This is the earlier of its deadline and its cut-off. A job that has neither is planned for years away.
    pub fn deadline(&self) -> Millis {
        self.kind.cut_off().map_or(self.deadline, |time| time.min(self.deadline))
    }

    /// Nothing that ends after this time is of any use.
    pub fn cut_off(&self) -> Option<Millis> {
        self.kind.cut_off().or((self.spec.when_late == WhenLate::Fail).then_some(self.deadline))
    }

    /// It is in thousandths of a byte.
    pub fn max_memory(&self) -> Option<i64> {
        self.max_memory
    }

    pub fn after(&self) -> &BTreeSet<String> {
        &self.relations.after
    }

    /// Its namespace may say so in its place.
    pub fn is_preemptible(&self) -> bool {
        self.relations.is_preemptible
    }

    pub fn time_to_stop(&self) -> Millis {
        self.time_to_stop
    }

    /// The template's first container runs the task. Admission may put others before it, so it is known by name.
    pub fn task_container(&self) -> &str {
        &self.task_container
    }

    pub fn workload(&self) -> &Workload {
        &self.workload
    }

    /// Its user allows it no pod for now.
    pub fn is_held(&self) -> bool {
        self.spec.suspend || self.spec.max_parallel == Some(0) || self.kind.is_refused()
    }

    fn stem_within(&self, most: usize) -> String {
        let uid: String = self.uid.chars().filter(char::is_ascii_alphanumeric).take(8).collect();
        let name: String = self.name.chars().take(most).collect();
        format!("{}-{uid}", name.trim_end_matches(['.', '-']))
    }

    /// No other job has this name, and it leaves room for a task's numbers in a host name. Earlier releases named all
    /// pods by it.
    pub fn stem(&self) -> String {
        self.stem_within(36)
    }

    /// The names of its new pods begin with this.
    pub fn pod_stem(&self) -> String {
        if self.conventions().names_pods_in_full { self.stem_within(usize::MAX) } else { self.stem() }
    }

    /// One try at a task always has the same name, so creating it twice makes one pod.
    pub fn pod_name(&self, (index, attempt): PodKey) -> String {
        format!("{}-{index}-{attempt}", self.pod_stem())
    }

    pub fn as_seen(&self, version: Option<String>) -> AsSeen {
        AsSeen { name: self.name.clone(), uid: Some(self.uid.clone()), version }
    }

    pub fn call(&self, call: JobCall, step: &mut Step) {
        step.emit(Effect::Job { id: self.id, namespace: self.namespace.clone(), call });
    }

    /// `longest` is the longest run time that it declares.
    pub fn take_labels(&mut self, object: &BagOfTasksJob, longest: Option<Millis>) {
        // An annotation's edit makes no new generation. One that cannot be read must not let the job begin.
        if let Some(relations) =
            object.relations().ok().filter(|_| object.spec.plain.as_ref().is_none_or(|it| it.complaint.is_none()))
        {
            self.relations = relations;
        }
        if self.workload_label.as_ref() != object.labels().get(WORKLOAD_LABEL) {
            self.workload_label = object.labels().get(WORKLOAD_LABEL).cloned();
            self.name_workload(object, longest);
        }
    }

    pub fn name_workload(&mut self, object: &BagOfTasksJob, longest: Option<Millis>) {
        self.workload = object.workload(&self.namespace, longest);
    }

    /// Even an edit that is ignored has been seen.
    pub fn note_generation(&mut self, generation: Option<i64>) {
        self.generation = generation;
    }

    pub fn take_edit(&mut self, spec: &JobSpec, checked: &Checked) {
        (self.deadline, self.max_memory, self.is_edited) = (checked.deadline, checked.max_memory, true);
        (self.spec, self.task_container) = (spec.clone(), first_container(checked));
        self.time_to_stop = checked.time_to_stop();
        self.kind.take_edit(spec);
    }

    /// It drops what only new pods need, and says whether it still had that.
    pub fn drop_template(&mut self) -> bool {
        if self.spec.template.text() == "null" {
            return false;
        }
        self.spec.template = serde_json::Value::Null.into();
        self.spec.tasks.iter_mut().for_each(|group| (group.args, group.env, group.items) = (None, None, None));
        true
    }
}
