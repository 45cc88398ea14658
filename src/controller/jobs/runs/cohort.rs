//! The live pods of one step that ask for the same. The policy plans them as one job.

use std::collections::BTreeMap;

use super::patch;
use super::pod::{GatedPod, PinnedPod};
use super::starts::{Starts, is_vm};
use super::strays::Refusal;
use crate::api::profile::TaskProfile;
use crate::controller::backoff::Backoff;
use crate::controller::change::is_newer;
use crate::controller::cluster::Cluster;
use crate::controller::effects::{AsSeen, Effect, Event, JobCall};
use crate::controller::jobs::any_job::{Circumstances, Plannable};
use crate::controller::jobs::for_policy::stalled_runtime;
use crate::controller::jobs::gate::Exclusions;
use crate::controller::jobs::pods::starting::Target;
use crate::controller::jobs::shape::Shape;
use crate::controller::pod::Pod;
use crate::controller::replies::Failure;
use crate::controller::step::Step;
use crate::planner::{Millis, NEVER, Resources, SECOND};
use crate::policy::{
    self, Eviction, Forecast, Groups, Histogram, Hope, JobId, Outlook, Risk, Run, Settings, Snapshot, TaskSet, Waiting,
    Workload, judge, judge_again,
};
use crate::snapshot::Request;

/// Pods that fit nothing wait this long, in case a node or a type is only just arriving.
const SECOND_LOOK: Millis = 5 * SECOND;

/// A pin that admission refuses is tried so often, which takes half a minute.
const PIN_TRIES: u32 = 7;

/// The run decides this much for each of its cohorts.
#[derive(Clone, Copy, Default)]
pub struct Orders {
    pub deadline: Millis,
    /// Its pods must end by then, for the sake of those that the tool has yet to show.
    pub handover: Millis,
    /// The run's record is stored.
    pub may_start: bool,
    pub is_for_own_nodes: bool,
}

/// The pods of a cohort have this in common. Their labels may differ.
#[derive(PartialEq)]
pub struct Likeness {
    step: String,
    declared: Option<Millis>,
    profile: TaskProfile,
}

impl Likeness {
    pub fn new(step: &str, declared: Option<Millis>, shape: &Shape) -> Self {
        let mut profile = TaskProfile::clone(shape.profile());
        profile.pod.labels.clear();
        Self { step: step.into(), declared, profile }
    }

    pub fn step(&self) -> &str {
        &self.step
    }

    pub fn declared(&self) -> Option<Millis> {
        self.declared
    }
}

pub struct Cohort {
    id: JobId,
    likeness: Likeness,
    workload: Workload,
    groups: Groups,
    shape: Shape,
    /// Its first pod was created at the first time, and the first pod of its stage at the second.
    opened: Millis,
    stage_began: Millis,
    /// Both maps go by the order of arrival.
    gated: BTreeMap<u32, GatedPod>,
    pinned: BTreeMap<u32, PinnedPod>,
    errors: Histogram,
    /// It is None until it has been judged, which was last at this time.
    hope: (Option<Hope>, Millis),
    outlook: Option<Outlook>,
    fits_nothing_since: Option<Millis>,
    starts: Starts,
    /// Admission has refused a pin for this cause.
    pin_refusal: Option<String>,
    /// No pin is tried for a while after one has failed.
    pause: Backoff,
    orders: Orders,
}

impl Cohort {
    pub fn new(
        id: JobId,
        likeness: Likeness,
        workload: Workload,
        shape: Shape,
        (opened, stage_began): (Millis, Millis),
    ) -> Self {
        Self {
            id,
            groups: Groups::new([(1, likeness.declared)].into_iter()),
            likeness,
            workload,
            shape,
            opened,
            stage_began,
            starts: Starts::default(),
            pin_refusal: None,
            gated: BTreeMap::new(),
            pinned: BTreeMap::new(),
            errors: Histogram::default(),
            hope: (None, 0),
            outlook: None,
            fits_nothing_since: None,
            pause: Backoff::default(),
            orders: Orders::default(),
        }
    }

    pub fn id(&self) -> JobId {
        self.id
    }

    pub fn step(&self) -> &str {
        self.likeness.step()
    }

    pub fn likeness(&self) -> &Likeness {
        &self.likeness
    }

    pub fn stage_began(&self) -> Millis {
        self.stage_began
    }

    pub fn starts(&self) -> &Starts {
        &self.starts
    }

    pub fn starts_mut(&mut self) -> &mut Starts {
        &mut self.starts
    }

    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    pub fn shape_mut(&mut self) -> &mut Shape {
        &mut self.shape
    }

    pub fn take_orders(&mut self, orders: Orders) {
        self.orders = orders;
    }

    pub fn waiting(&self) -> u32 {
        self.gated.len() as u32
    }

    pub fn pinned(&self) -> impl ExactSizeIterator<Item = &PinnedPod> {
        self.pinned.values()
    }

    pub fn live(&self) -> u32 {
        (self.gated.len() + self.pinned.len()) as u32
    }

    pub fn exclusions(&self) -> Exclusions {
        Exclusions { nodes: self.starts.avoided().to_vec(), ..Exclusions::default() }
    }

    pub fn add_gated(&mut self, serial: u32, pod: GatedPod) {
        self.gated.insert(serial, pod);
    }

    pub fn add_pinned(&mut self, serial: u32, pod: PinnedPod) {
        self.gated.remove(&serial);
        self.pinned.insert(serial, pod);
    }

    pub fn pinned_mut(&mut self, serial: u32) -> Option<&mut PinnedPod> {
        self.pinned.get_mut(&serial)
    }

    /// It returns the pod, if that had been pinned.
    pub fn remove(&mut self, serial: u32) -> Option<PinnedPod> {
        self.gated.remove(&serial);
        self.pinned.remove(&serial)
    }

    pub fn take_gated(&mut self) -> Vec<GatedPod> {
        std::mem::take(&mut self.gated).into_values().collect()
    }

    /// So many pods of its step have taken this long at speed 1.
    pub fn measure(&mut self, work: Millis, pods: u32) {
        if pods > 0 {
            self.starts.note_success();
        }
        (0..pods).for_each(|_| self.groups.measure(0, work, 1.0, (&mut self.errors, &mut Histogram::default())));
    }

    fn call(&self, call: JobCall, step: &mut Step) {
        step.emit(Effect::Job { id: self.id, namespace: self.workload.namespace.to_string(), call });
    }

    /// It pins the pod that has waited longest, which gets this number in this record.
    pub fn start(&mut self, target: &Target, record: &str, number: u32, step: &mut Step) {
        let Some((serial, pod)) = self.gated.pop_first() else { return };
        let mark = format!("{record}/{number}");
        let patch = patch::pin(&pod, self.shape.profile(), target, self.groups[0].declared(), &mark);
        self.call(JobCall::PinPod((serial, 0), pod.as_seen().name.clone(), patch), step);
        self.pinned.insert(serial, PinnedPod::new(pod, number, target.node, step.now));
        self.starts.note_pin();
    }

    /// A pod whose pin has failed waits again. If the pin has landed after all, the watch will show that.
    pub fn note_pin(&mut self, serial: u32, pinned: Result<&Pod, &Failure>, step: &mut Step) {
        match (pinned, self.pinned.get_mut(&serial)) {
            (Ok(pod), known) => {
                known.into_iter().for_each(|known| _ = known.observe(pod, step.now));
                self.pause.succeed(0);
            }
            (Err(failure), Some(known)) if !known.is_confirmed() => {
                self.gated.extend(self.pinned.remove(&serial).map(|pod| (serial, pod.unpinned())));
                if self.pause.is_free(step) {
                    self.pause.fail(step);
                }
                self.pin_refusal =
                    (failure.is_refusal() && self.pause.failures() >= PIN_TRIES).then(|| failure.to_string());
            }
            (Err(_), _) => {}
        }
    }

    /// This version of a pod is no newer than the one that is known.
    pub fn is_as_known(&self, serial: u32, pod: &Pod) -> bool {
        let known = self.gated.get(&serial).or(self.pinned.get(&serial).map(PinnedPod::pod));
        known.is_some_and(|known| !is_newer(&pod.metadata.resource_version, &known.as_seen().version))
    }

    /// If the pod has just begun to run, it returns how long that took.
    pub fn observe_pinned(&mut self, serial: u32, pod: &Pod, cluster: &Cluster, now: Millis) -> Option<Millis> {
        let known = self.pinned.get_mut(&serial)?;
        let took = known.observe(pod, now)?;
        self.starts.note_start(is_vm(known.node(), cluster), now);
        Some(took)
    }

    fn stop(pod: &mut PinnedPod, namespace: &str, cause: &str, step: &mut Step) {
        step.emit(Effect::Event(Event::warning(pod.pod().reference(namespace), "Stopped", cause)));
        pod.stop();
        step.wake_now();
    }

    /// A tool may fail its whole run for one lost pod, so a drain waits for them.
    pub fn evict(&mut self, node: &str, cause: Eviction, step: &mut Step) {
        let cause = match cause {
            Eviction::Drain => return,
            Eviction::Cap => "Its run's max-cost, or a RentBudget, cannot pay for its VM any longer.",
            Eviction::Lifetime => "Its VM has reached the maxLifetime of its type.",
        };
        let there = self.pinned.values_mut().filter(|pod| pod.node() == node && !pod.is_stopping());
        there.for_each(|pod| Self::stop(pod, &self.workload.namespace, cause, step));
    }

    /// It stops the pods that can never run, or that a VM is paid for in vain. The run has had so many `failures`, if
    /// it has had no success.
    pub fn review(&mut self, failures: u32, cluster: &Cluster, step: &mut Step) {
        let (mut deletions, namespace) = (Vec::new(), &*self.workload.namespace);
        self.starts.review(self.pinned.values(), failures, cluster, step);
        for (serial, pod) in &mut self.pinned {
            if !pod.is_stopping() && pod.has_lost_its_node(cluster) {
                Self::stop(pod, namespace, "The node that it is pinned to is gone, so it could never run.", step);
            } else if !pod.is_stopping() && pod.wastes_a_vm(cluster, step) {
                Self::stop(pod, namespace, "It does not start, and its VM costs money meanwhile.", step);
            }
            if pod.begin_deletion(step) {
                let pod = AsSeen { version: None, ..pod.pod().as_seen().clone() };
                deletions.push(JobCall::DeletePod { key: (*serial, 0), pod, is_live: true });
            }
        }
        deletions.into_iter().for_each(|call| self.call(call, step));
        self.pause.is_free(step);
    }

    pub fn note_outlook(&mut self, outlook: Outlook, now: Millis) {
        let fits_nothing = outlook.risk == Some(Risk::NothingFits);
        self.fits_nothing_since = fits_nothing.then(|| self.fits_nothing_since.unwrap_or(now));
        self.outlook = Some(outlook);
    }

    /// It says why its gated pods should wait no longer, if no plan has a place for them.
    pub fn refusal(&self, step: &mut Step) -> Option<Refusal> {
        if let Some(cause) = &self.pin_refusal {
            return Some(Refusal::new("PinRefused", cause));
        }
        let outlook = self.outlook.filter(|_| !self.gated.is_empty() && self.orders.may_start)?;
        if self.fits_nothing_since.is_some_and(|since| step.is_due(since + SECOND_LOOK)) {
            let risk = Risk::NothingFits;
            let cause = risk.explain(&|_| String::new()) + &risk.rules(self.shape.placement());
            return Some(Refusal::new(risk.reason(), cause));
        }
        let is_held = self.pinned.is_empty() && (self.starts.is_blocked() || self.starts.most_vms() == Some(0));
        let cause = if is_held && (outlook.finish.is_none() || step.is_due(self.orders.deadline)) {
            "No own node has room for it, and nothing is rented while the pods of its step do not start or only fail."
        } else if outlook.finish.is_some() {
            return None;
        } else if step.is_due(self.orders.deadline.max(self.opened + SECOND_LOOK)) {
            "No own node can run it, no VM could be rented for it, and its run's deadline has passed."
        } else {
            return None;
        };
        Some(Refusal::new("NoPlace", cause))
    }

    /// It is judged when it first waits, and again for as long as its hope is in doubt or lost.
    pub fn judge(&mut self, snapshot: &mut Snapshot, settings: &Settings, now: Millis) {
        let Some(planned) = snapshot.jobs.get(&self.id).filter(|planned| planned.waiting_tasks() > 0) else { return };
        let hope = match self.hope {
            (None, _) => {
                judge(&Forecast::of(snapshot, self.id, planned, settings, now), snapshot, planned, self.opened)
            }
            (Some(_), at) if now >= at + SECOND => judge_again(snapshot, self.id, settings, now),
            _ => return,
        };
        self.hope = (hope.or(self.hope.0), now);
        snapshot.jobs.entry(self.id).and_modify(|planned| planned.hope = self.hope.0.unwrap_or_default());
    }

    pub fn as_job(&self, set: TaskSet, now: Millis) -> policy::Job {
        let Orders { deadline, handover, may_start, is_for_own_nodes } = self.orders;
        policy::Job {
            submitted: self.opened,
            deadline,
            handover,
            cut_off: NEVER,
            workload: self.workload.clone(),
            sets: vec![set],
            groups: self.groups.clone(),
            waiting: Waiting::new(&self.groups, vec![if may_start { self.waiting() } else { 0 }]),
            max_cost: is_for_own_nodes.then_some(0.0),
            cost: 0.0,
            hope: self.hope.0.unwrap_or_default(),
            start_limit: self.starts.is_blocked().then_some(u32::MAX),
            is_paused: !self.pause.is_free(&mut Step::new(now, 0)),
            awaits_proof: self.starts.awaits_proof(),
            most_vms: self.starts.most_vms(),
            after: Vec::new(),
            stops_within: None,
            extra_startup: 0,
            errors: self.errors.clone(),
            times: Histogram::default(),
        }
    }
}

impl Plannable for Cohort {
    fn request(&self) -> Request<'_> {
        self.shape.request(true)
    }

    fn runs(&self, demand: Resources, now: Millis) -> Vec<(&str, Run)> {
        let run = |pod: &PinnedPod| match pod.is_stopping() {
            true => Run::stopping(demand, now, None),
            false => {
                let declared = || self.groups[0].declared().unwrap_or(0);
                let runtime = stalled_runtime(pod.progress(), now - pod.pinned_at(), declared);
                Run { runtime, ..Run::new(self.id, 0, pod.started(now), demand) }
            }
        };
        self.pinned.values().map(|pod| (pod.node(), run(pod))).collect()
    }

    fn for_policy(&self, set: TaskSet, _: &dyn Circumstances, now: Millis) -> policy::Job {
        self.as_job(set, now)
    }
}
