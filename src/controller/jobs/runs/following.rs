//! Takes a tool's pods into their run, and follows them to their end.

use super::cohort::Likeness;
use super::live::{Live, MOST_COHORTS};
use super::outline::{self, End};
use super::pod::{GatedPod, PinnedPod};
use super::results::Results;
use super::strays::Refusal;
use crate::api::run::{RunSpec, pin_of};
use crate::api::tasks::MOST_TASKS;
use crate::controller::cluster::Cluster;
use crate::controller::jobs::shape::{Shape, cores_in};
use crate::controller::pod::Pod;
use crate::controller::reports::{Measurement, Report};
use crate::controller::step::Step;
use crate::planner::Millis;
use crate::policy::JobId;

/// A pod's end is heard of within this time, as a rule.
const PROMPT: Millis = 3_000;

/// A live pod is in the cohort with this ID, under this number.
pub type Seat = (JobId, u32);

/// These parts of a run are lent to the functions here.
pub struct Parts<'a> {
    pub run: &'a mut RunSpec,
    pub live: &'a mut Live,
    pub results: &'a mut Results,
}

/// A pod says this of itself.
pub struct Claim {
    pub step: Option<String>,
    pub declared: Option<Millis>,
}

/// The pod is gated, or else an earlier leader has pinned it.
pub fn take_in(parts: Parts, (pod, serial): (&Pod, u32), claim: Claim, now: Millis) -> Result<Seat, Refusal> {
    let Parts { run, live, .. } = parts;
    let pin = pin_of(&pod.metadata).filter(|_| !pod.has_our_gate());
    let shape = Shape::of_pod(pod).map_err(|invalid| Refusal::new("InvalidSpec", format!("Its {invalid}.")))?;
    let (pods, demand) = (live.pods(), shape.demand().clone());
    let step = claim.step.unwrap_or_else(|| outline::unnamed_stage(run, pods == 0 && pin.is_none()));
    let too_many = |what: String| Refusal::new("RunLimit", format!("A run may have {what}."));
    if pin.is_none() && run.pins.saturating_add(pods) >= MOST_TASKS {
        return Err(too_many(format!("{MOST_TASKS} pods")));
    }
    let likeness = Likeness::new(&step, claim.declared, &shape);
    let cohort = live.cohort_for(likeness, shape, pod.created(), run);
    let cohort = cohort.ok_or_else(|| too_many(format!("{MOST_COHORTS} different kinds of pod at once")))?;
    match pin {
        Some((_, number)) => cohort.add_pinned(serial, PinnedPod::found(pod, number, now)),
        None => cohort.add_gated(serial, GatedPod::new(pod)),
    }
    outline::note_arrival(run, &step, &demand, pod.created(), pods + 1);
    Ok((cohort.id(), serial))
}

/// It says whether the pod keeps its seat. A gated one that has changed must be taken in again.
pub fn observe(parts: Parts, (id, serial): Seat, pod: &Pod, cluster: &Cluster, step: &mut Step) -> bool {
    let Some(cohort) = parts.live.get_mut(id) else { return false };
    let Some((_, number)) = pin_of(&pod.metadata).filter(|_| !pod.has_our_gate()) else {
        let is_waiting = pod.has_our_gate() && pod.metadata.deletion_timestamp.is_none();
        if is_waiting && cohort.is_as_known(serial, pod) {
            return true;
        }
        cohort.remove(serial);
        parts.run.is_withdrawn |= !is_waiting;
        parts.run.is_partial |= !pod.has_our_gate();
        return false;
    };
    if cohort.pinned_mut(serial).is_none_or(|known| known.number() != number) {
        // The answer to its pin was lost, or the pin was an earlier leader's.
        cohort.add_pinned(serial, PinnedPod::found(pod, number, step.now));
        parts.run.pins = parts.run.pins.max(number.saturating_add(1).min(MOST_TASKS));
    }
    if let Some(took) = cohort.observe_pinned(serial, pod, cluster, step.now) {
        step.report(Report::Measured(Measurement::PodStarted { took }));
    }
    if pod.has_ended() {
        let (name, known) = (cohort.step().to_owned(), cohort.remove(serial));
        let failed = known.iter().filter(|_| !pod.has_succeeded());
        failed.for_each(|known| cohort.starts_mut().note_failure(known, cluster, step.now));
        let running_at = known.and_then(|known| known.running_at());
        let Parts { run, live, results } = parts;
        let work = enter_end(run, results, (pod, number), &name, running_at, cluster, step.now);
        live.get_mut(id).into_iter().zip(work).for_each(|(cohort, work)| cohort.measure(work, 1));
    }
    !pod.has_ended()
}

/// It returns the work that a pod which has succeeded has done, at speed 1, unless that is old news.
pub fn enter_end(
    run: &mut RunSpec,
    results: &mut Results,
    (pod, number): (&Pod, u32),
    name: &str,
    running_at: Option<Millis>,
    cluster: &Cluster,
    now: Millis,
) -> Option<Millis> {
    if number >= MOST_TASKS || !results.enter(number, pod.has_succeeded()) {
        return None;
    }
    let at = pod.finished_at().map_or(now, |time| time.min(now));
    // The kubelet's times are good to the second. The watch is better, unless the node was cut off.
    let by_watch = running_at.filter(|_| now - at < PROMPT).map(|since| now - since);
    let took = by_watch.or(pod.started_at().or(running_at).map(|since| at - since)).unwrap_or(0).max(0);
    let node = pod.node().and_then(|name| cluster.node(name));
    let (speed, cores) = (node.map_or(1.0, |node| node.speed), pod.spec.demand().map_or(0.0, |it| cores_in(&it)));
    results.count_time(took, speed, cores, node.is_none_or(|node| !node.is_own()));
    let work = pod.has_succeeded().then_some((took as f64 * speed) as Millis);
    outline::note_end(run, name, &End { created: pod.created(), at, work });
    work
}

/// A pod that has been pinned and is gone before its end has failed, as far as its tool can tell.
pub fn note_gone(Parts { run, live, results }: Parts, (id, serial): Seat, now: Millis) {
    let Some(cohort) = live.get_mut(id) else { return };
    match cohort.remove(serial).filter(PinnedPod::is_confirmed) {
        Some(pod) if pod.number() < MOST_TASKS && results.enter(pod.number(), false) => {
            outline::note_end(run, cohort.step(), &End { created: pod.pod().created(), at: now, work: None });
        }
        Some(_) => {}
        None => run.is_withdrawn = true,
    }
}
