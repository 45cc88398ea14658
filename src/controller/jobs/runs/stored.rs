//! A run's `JobRecord`, as the API server has it.

use k8s_openapi::api::core::v1::ObjectReference;
use serde_json::{Value, json};
use tracing::warn;

use super::names::Names;
use crate::api::job::JobStatus;
use crate::api::plain_job::record::{JobRecord, RecordSpec};
use crate::api::run::RunSpec;
use crate::api::{API_VERSION, JOB_LABEL};
use crate::controller::backoff::Backoff;
use crate::controller::change::is_newer;
use crate::controller::effects::JobCall;
use crate::controller::replies::Failure;
use crate::controller::step::Step;
use crate::planner::Millis;

type Content = (RecordSpec, JobStatus);

pub struct Stored {
    namespace: String,
    name: String,
    uid: Option<String>,
    /// A record that is yet to be made has none.
    version: Option<String>,
    content: Option<Content>,
    /// The write in flight holds this, and this pause follows it.
    sent: Option<(Content, Millis)>,
    backoff: Backoff,
    /// The API server will not make the record, for this cause.
    refusal: Option<String>,
}

/// A merge patch keeps each field that it does not name.
fn clear_missing(new: &mut Value, old: &Value) {
    let Some((new, old)) = new.as_object_mut().zip(old.as_object()) else { return };
    for (field, value) in old {
        clear_missing(new.entry(field).or_insert(Value::Null), value);
    }
}

impl Stored {
    pub fn new(namespace: &str, name: String) -> Self {
        let (namespace, backoff) = (namespace.into(), Backoff::default());
        Self { namespace, name, uid: None, version: None, content: None, sent: None, backoff, refusal: None }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn uid(&self) -> Option<&str> {
        self.uid.as_deref()
    }

    pub fn reference(&self) -> ObjectReference {
        ObjectReference {
            api_version: Some(API_VERSION.into()),
            kind: Some("JobRecord".into()),
            namespace: Some(self.namespace.clone()),
            name: Some(self.name.clone()),
            uid: self.uid.clone(),
            ..ObjectReference::default()
        }
    }

    pub fn exists(&self) -> bool {
        self.version.is_some()
    }

    pub fn refusal(&self) -> Option<&str> {
        self.refusal.as_deref()
    }

    pub fn status(&self) -> Option<&JobStatus> {
        self.content.as_ref().map(|(_, status)| status)
    }

    pub fn observe(&mut self, record: &JobRecord) {
        self.uid.clone_from(&record.metadata.uid);
        if is_newer(&record.metadata.resource_version, &self.version) {
            self.version.clone_from(&record.metadata.resource_version);
            // While a write is in flight, this is most likely its echo.
            if !self.backoff.is_busy() {
                self.content = Some((record.spec.clone(), record.status.clone().unwrap_or_default()));
            }
        }
    }

    pub fn note_gone(&mut self) {
        (self.uid, self.version, self.content) = (None, None, None);
    }

    pub fn is_free(&self, step: &mut Step) -> bool {
        self.backoff.is_free(step)
    }

    /// It gives the call that stores this, unless that is stored already.
    pub fn write(&mut self, names: &Names, run: &RunSpec, status: JobStatus, pause: Millis) -> Option<JobCall> {
        let content =
            (RecordSpec { job: names.name().into(), uid: names.uid().into(), run: Some(run.clone()) }, status);
        if self.content.as_ref() == Some(&content) {
            return None;
        }
        let mut record = json!({
            "apiVersion": API_VERSION, "kind": "JobRecord", "spec": content.0, "status": content.1,
            "metadata": {"namespace": self.namespace, "name": self.name, "resourceVersion": self.version},
        });
        record["metadata"]["labels"][JOB_LABEL] = names.name().into();
        clear_missing(&mut record["status"], &json!(self.status()));
        self.backoff.begin();
        self.sent = Some((content, pause));
        Some(JobCall::WriteRecord(record))
    }

    /// It says whether the state in the status has changed.
    pub fn note_written(&mut self, version: Option<String>, step: &Step) -> bool {
        let Some((content, pause)) = self.sent.take() else { return false };
        if is_newer(&version, &self.version) {
            self.version = version;
        }
        self.backoff.succeed(step.now + pause);
        let is_news = self.status().map(|status| &status.state) != Some(&content.1.state);
        (self.content, self.refusal) = (Some(content), None);
        is_news
    }

    pub fn note_failure(&mut self, failure: &Failure, step: &mut Step) {
        if !self.exists() && (failure.is_refusal() || failure.is_not_found()) {
            self.refusal = Some(failure.to_string());
        }
        if !failure.is_race() {
            warn!(namespace = self.namespace, record = self.name, %failure, "cannot write a run's record");
        }
        self.backoff.fail(step);
        self.sent = None;
    }
}
