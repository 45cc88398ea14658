//! The runs, by ID, UID, key and record, for as long as their records are kept.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use kube::ResourceExt;

use super::live::ID_BITS;
use super::names::Names;
use super::outline;
use super::run::WorkflowRun;
use crate::api::plain_job::record::JobRecord;
use crate::api::run::{Identity, Reuse, RunSpec};
use crate::controller::change::Change;
use crate::controller::effects::Effect;
use crate::controller::jobs::any_job::AnyJob;
use crate::controller::step::Step;
use crate::planner::{DAY, HOUR, MINUTE, Millis};
use crate::policy::JobId;

/// No bag or Job has an ID as high as this.
const FIRST_ID: JobId = 1 << 62;
/// A record is kept for the first time after its run's end, and for the second if its workflow's next run needs it.
const KEPT: (Millis, Millis) = (7 * DAY, 90 * DAY);
/// A namespace keeps the records of no more ended runs than this.
const MOST_KEPT: usize = 1_000;
/// A run that was stopped between two steps looks whole. So the fullest of so many is taken for a model.
const CANDIDATES: usize = 3;

#[derive(Default)]
pub struct Registry {
    by_id: BTreeMap<JobId, WorkflowRun>,
    /// These three have a UID, a namespace and a key, and a namespace and a record's name.
    by_uid: HashMap<String, JobId>,
    by_key: HashMap<(String, String), JobId>,
    by_record: HashMap<(String, String), JobId>,
    added: JobId,
    /// These runs have their model for good, or have found that there is none.
    modelled: HashSet<JobId>,
    tidy_at: Millis,
}

/// Runs learn from each other if they have the same namespace, workflow and first step.
type Lineage<'a> = (&'a str, &'a str, Option<&'a str>);

fn lineage(run: &WorkflowRun) -> Lineage<'_> {
    (run.namespace(), &run.spec().workflow, run.spec().steps.first().map(|step| &*step.name))
}

pub fn is_of_a_run(id: JobId) -> bool {
    id >= FIRST_ID
}

impl Registry {
    pub fn iter(&self) -> impl Iterator<Item = &WorkflowRun> {
        self.by_id.values()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut WorkflowRun> {
        self.by_id.values_mut()
    }

    pub fn count(&self) -> usize {
        self.by_id.len()
    }

    /// The ID may be that of any part of the run.
    pub fn get(&self, id: JobId) -> Option<&WorkflowRun> {
        self.by_id.get(&(id >> ID_BITS << ID_BITS))
    }

    pub fn get_mut(&mut self, id: JobId) -> Option<&mut WorkflowRun> {
        self.by_id.get_mut(&(id >> ID_BITS << ID_BITS))
    }

    pub fn id_of(&self, uid: &str) -> Option<JobId> {
        self.by_uid.get(uid).copied()
    }

    pub fn with_record(&self, namespace: &str, record: &str) -> Option<JobId> {
        self.by_record.get(&(namespace.into(), record.into())).copied()
    }

    /// It finds the run that a new pod joins. A name that a user has chosen is free again an hour after both the run's
    /// end and its deadline.
    pub fn joined_by(&self, namespace: &str, pod: &Identity, now: Millis) -> Option<JobId> {
        let run = self.get(*self.by_key.get(&(namespace.into(), pod.key.clone()))?)?;
        let is_over = run.ended_at().is_some_and(|end| match pod.reuse {
            Reuse::Never => false,
            Reuse::ByName => now > end.max(run.spec().deadline.as_millisecond()) + HOUR,
            Reuse::Always => true,
        });
        (!is_over).then_some(run.id())
    }

    pub fn add(&mut self, make: impl FnOnce(JobId) -> WorkflowRun) -> JobId {
        let run = make(FIRST_ID + (self.added << ID_BITS));
        let (id, key) = (run.id(), (run.namespace().to_owned(), run.spec().key.clone()));
        if self.by_key.get(&key).and_then(|id| self.get(*id)).is_none_or(|it| it.spec().started < run.spec().started) {
            self.by_key.insert(key, id);
        }
        self.by_uid.insert(run.uid().into(), id);
        self.by_record.insert((run.namespace().into(), run.stored().name().into()), id);
        self.by_id.insert(id, run);
        self.added += 1;
        id
    }

    fn remove(&mut self, id: JobId) {
        let Some(run) = self.by_id.remove(&id) else { return };
        let key = (run.namespace().to_owned(), run.spec().key.clone());
        if self.by_key.get(&key) == Some(&id) {
            self.by_key.remove(&key);
        }
        self.by_uid.remove(run.uid());
        self.by_record.remove(&(key.0, run.stored().name().into()));
        self.modelled.remove(&id);
    }

    /// It returns the run that the record has brought back, if it has. A run that goes on makes its record again.
    pub fn observe_record(&mut self, change: &Change<JobRecord>) -> Option<&mut WorkflowRun> {
        let (Change::Applied(record) | Change::Deleted { last: Some(record), .. }) = change else {
            let is_gone = |run: &&WorkflowRun| run.stored().uid().is_some_and(|uid| change.removes(uid));
            Vec::from_iter(self.iter().filter(is_gone).map(WorkflowRun::id))
                .into_iter()
                .for_each(|id| self.note_gone(id));
            return None;
        };
        let (namespace, spec) = (record.namespace()?, record.spec.run.clone()?.bounded());
        match (self.with_record(&namespace, &record.name_any()), change) {
            (Some(id), Change::Applied(_)) => self.get_mut(id)?.stored_mut().observe(record),
            (Some(id), _) => self.note_gone(id),
            (None, Change::Applied(_)) => {
                let names = Names::new(&namespace, &record.spec.job, &spec);
                let is_sound = names.record() == record.name_any() && self.id_of(names.uid()).is_none();
                let id = is_sound.then(|| self.add(|id| WorkflowRun::resume(id, names, spec, record)))?;
                return self.get_mut(id);
            }
            (None, _) => {}
        }
        None
    }

    fn note_gone(&mut self, id: JobId) {
        match self.get_mut(id) {
            Some(run) if !run.has_ended() => run.stored_mut().note_gone(),
            _ => self.remove(id),
        }
    }

    fn model_for(&self, (namespace, workflow, first): Lineage) -> Option<&WorkflowRun> {
        let first = first?;
        let is_fit = |other: &&WorkflowRun| {
            (other.spec().workflow == workflow && other.namespace() == namespace && other.live().pods() == 0)
                && (outline::is_whole(other.spec()) && outline::step(other.spec(), first).is_some())
        };
        let mut fit = Vec::from_iter(self.iter().filter(is_fit));
        fit.sort_by_key(|other| other.spec().started);
        fit.into_iter().rev().take(CANDIDATES).rev().max_by_key(|other| other.spec().steps.len())
    }

    /// An earlier run that has no pod may only be between two steps, so it is a model for good only once it has ended.
    pub fn find_models(&mut self) {
        let wanting = self.iter().filter(|run| run.live().pods() > 0 && !self.modelled.contains(&run.id()));
        let mut found = HashMap::<Lineage, (Option<Arc<RunSpec>>, bool)>::new();
        let find = |run| {
            let model = found.entry(lineage(run)).or_insert_with(|| {
                let model = self.model_for(lineage(run));
                (model.map(|model| model.spec().clone().into()), model.is_none_or(WorkflowRun::has_ended))
            });
            (run.id(), model.clone())
        };
        for (id, (model, is_final)) in Vec::from_iter(wanting.map(find)) {
            self.get_mut(id).into_iter().zip([model]).for_each(|(run, model)| run.live_mut().take_model(model));
            self.modelled.extend(is_final.then_some(id));
        }
    }

    /// It deletes old records, and asks again until the watch shows that they are gone.
    pub fn tidy(&mut self, step: &mut Step) {
        if self.by_id.is_empty() || !step.is_due(self.tidy_at) {
            return;
        }
        self.tidy_at = step.now + 10 * MINUTE;
        step.wake_by(self.tidy_at);
        let mut ended = Vec::from_iter(self.iter().filter_map(|run| Some((run.ended_at()?, run))));
        ended.sort_by_key(|(end, _)| std::cmp::Reverse(*end));
        let (mut taught, mut kept, mut unstored) = (HashSet::new(), HashMap::<&str, usize>::new(), Vec::new());
        for (end, run) in ended.into_iter().filter(|(_, run)| run.results().record().open_costs.is_empty()) {
            let is_needed = outline::is_whole(run.spec()) && taught.insert(lineage(run));
            let count = kept.entry(run.namespace()).or_default();
            *count += 1;
            if !run.stored().exists() {
                unstored.push(run.id());
            } else if step.now > end + if is_needed { KEPT.1 } else { KEPT.0 } || *count > MOST_KEPT {
                step.emit(Effect::DeleteJobRecord(run.stored().reference()));
            }
        }
        unstored.into_iter().for_each(|id| self.remove(id));
    }
}
