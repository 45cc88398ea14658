//! The third way in: a pod that has our gate and is no task of ours. It joins a run, or is refused.

use std::collections::{BTreeMap, HashMap};

use k8s_openapi::api::core::v1::Namespace;
use kube::ResourceExt;

use super::following::{self, Claim, Seat};
use super::names::Names;
use super::outline;
use super::registry::Registry;
use super::run::WorkflowRun;
use super::strays::Refusal;
use crate::api::annotations::DEADLINE;
use crate::api::run::{Defaults, Identity, RunSpec, Terms, pin_of};
use crate::api::tasks::MOST_TASKS;
use crate::api::timestamp;
use crate::controller::change::Change;
use crate::controller::cluster::Cluster;
use crate::controller::jobs::any_job::AnyJob;
use crate::controller::pod::Pod;
use crate::planner::Millis;

/// This bounds the time that one namespace's runs can take in a plan.
const MOST_UNFINISHED: usize = 2_000;

#[derive(Default)]
pub struct Intake {
    /// By their UIDs, these pods wait for the next pass, or for the gates of others to be lifted.
    arrivals: BTreeMap<String, Pod>,
    /// Each namespace that has any is here with its UID.
    defaults: HashMap<String, (String, Defaults)>,
    no_defaults: Defaults,
    serial: u32,
    has_store: bool,
}

/// A pin cannot be undone, so it waits until nothing else holds the pod back.
fn is_ready(pod: &Pod) -> bool {
    pod.spec.scheduling_gates.as_ref().is_some_and(|gates| gates.len() == 1)
}

impl Intake {
    pub fn new(has_store: bool) -> Self {
        Self { has_store, ..Self::default() }
    }

    pub fn has_store(&self) -> bool {
        self.has_store
    }

    pub fn observe_namespace(&mut self, change: &Change<Namespace>) {
        let Change::Applied(namespace) = change else {
            return self.defaults.retain(|_, (uid, _)| !change.removes(uid));
        };
        match Defaults::of(&namespace.metadata) {
            Some(defaults) => {
                self.defaults.insert(namespace.name_any(), (namespace.uid().unwrap_or_default(), defaults))
            }
            None => self.defaults.remove(&namespace.name_any()),
        };
    }

    pub fn add(&mut self, uid: &str, pod: &Pod) {
        let mut pod = pod.clone();
        pod.metadata.managed_fields = None;
        self.arrivals.insert(uid.into(), pod);
    }

    pub fn forget(&mut self, uid: &str) {
        self.arrivals.remove(uid);
    }

    pub fn forget_all(&mut self, is_gone: impl Fn(&str) -> bool) {
        self.arrivals.retain(|uid, _| !is_gone(uid));
    }

    pub fn has_arrivals(&self) -> bool {
        self.arrivals.values().any(is_ready)
    }

    pub fn namespaces(&self) -> impl Iterator<Item = &str> {
        self.arrivals.values().filter_map(|pod| pod.metadata.namespace.as_deref())
    }

    /// The oldest comes first, since a run begins with that.
    pub fn take_arrivals(&mut self, even_if_held: bool) -> Vec<(String, Pod)> {
        let mut pods = Vec::from_iter(self.arrivals.extract_if(.., |_, pod| even_if_held || is_ready(pod)));
        pods.sort_by_cached_key(|(_, pod)| (pod.created(), pod.resource_version().map(|it| (it.len(), it))));
        pods
    }

    fn read(&self, pod: &Pod) -> (Identity, Result<Terms, Refusal>) {
        let found = pod.metadata.namespace.as_ref().and_then(|namespace| self.defaults.get(namespace));
        let defaults = found.map_or(&self.no_defaults, |(_, defaults)| defaults);
        let terms = Terms::of(&pod.metadata, defaults);
        let refusal = |invalid| Refusal::new("InvalidAnnotation", format!("The cause: {invalid}."));
        (Identity::of(&pod.metadata, defaults.run()), terms.map_err(refusal))
    }

    fn seat(&mut self, run: &mut WorkflowRun, pod: &Pod, claim: Claim, now: Millis) -> Result<Seat, Refusal> {
        if self.has_store {
            run.begin_archiving();
        }
        self.serial = self.serial.wrapping_add(1);
        following::take_in(run.parts(), (pod, self.serial), claim, now)
    }

    /// It seats a gated pod in its run, which may begin with it.
    pub fn admit(&mut self, pod: &Pod, runs: &mut Registry, now: Millis) -> Result<Seat, Refusal> {
        let (namespace, (identity, terms)) = (pod.namespace().unwrap_or_default(), self.read(pod));
        let terms = terms?;
        let id = match runs.joined_by(&namespace, &identity, now) {
            Some(id) => id,
            None => {
                let lacking = || Refusal::new("InvalidAnnotation", format!("It has no annotation {DEADLINE}."));
                let deadline = terms.deadline(pod.created()).ok_or_else(lacking)?;
                let unfinished = || runs.iter().filter(|run| run.live().pods() > 0 && run.namespace() == namespace);
                if runs.count() >= MOST_UNFINISHED && unfinished().count() >= MOST_UNFINISHED {
                    let cause = format!("A namespace may have {MOST_UNFINISHED} runs with pods at once.");
                    return Err(Refusal::new("NamespaceLimit", cause));
                }
                let spec = RunSpec::new(&identity, pod.labels(), timestamp(pod.created()), timestamp(deadline));
                let names = Names::new(&namespace, &identity.name, &spec);
                runs.id_of(names.uid()).unwrap_or_else(|| runs.add(|id| WorkflowRun::new(id, names, spec)))
            }
        };
        let run = runs.get_mut(id).ok_or_else(|| Refusal::new("NoRecord", "Its run is gone."))?;
        run.welcome(&terms);
        self.seat(run, pod, Claim { step: identity.step, declared: terms.runtime() }, now)
    }

    /// It seats a pod that an earlier leader has pinned, or enters its result.
    pub fn adopt(&mut self, pod: &Pod, runs: &mut Registry, cluster: &Cluster, now: Millis) -> Option<Seat> {
        let (record, number) = pin_of(&pod.metadata).filter(|(_, number)| *number < MOST_TASKS)?;
        let run = runs.get_mut(runs.with_record(pod.metadata.namespace.as_ref()?, record)?)?;
        if run.results().record().is_settled(number) || (pod.has_ended() && run.has_ended()) {
            return None;
        }
        let ((identity, terms), parts) = (self.read(pod), run.parts());
        parts.run.pins = parts.run.pins.max(number + 1);
        if pod.has_ended() {
            let step = identity.step.unwrap_or_else(|| outline::unnamed_stage(parts.run, false));
            outline::note_arrival(parts.run, &step, &pod.spec.demand().unwrap_or_default(), pod.created(), 1);
            following::enter_end(parts.run, parts.results, (pod, number), &step, None, cluster, now);
            return None;
        }
        let terms = terms.unwrap_or_default();
        run.welcome(&terms);
        self.seat(run, pod, Claim { step: identity.step, declared: terms.runtime() }, now).ok()
    }
}
