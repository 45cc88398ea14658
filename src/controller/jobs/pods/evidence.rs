//! Tells the gate how pods fare, and keeps tasks off the places that it then doubts.

use std::collections::BTreeSet;

use super::Parts;
use super::backlog::Backlog;
use super::batches::Batches;
use crate::controller::cluster::Cluster;
use crate::controller::effects::{Effect, Event, PodKey};
use crate::controller::jobs::gate::{Culprit, Gate, Incident, Site};
use crate::controller::jobs::shape::Shape;
use crate::controller::jobs::tasks::Tasks;
use crate::controller::step::Step;
use crate::planner::{Millis, SECOND};

/// A task that fails within this time, or a twentieth of what it declares, has hardly begun.
const QUICK: Millis = 3 * SECOND;

/// The pod's task has failed after so long, if that is known.
pub fn note_failure(
    Parts { tasks, pods, gate, .. }: &mut Parts,
    key: PodKey,
    took: Option<Millis>,
    now: Millis,
) -> Culprit {
    let Some((pod, took)) = pods.get(key).zip(took) else { return Culprit::Task };
    let (is_quick, is_first_try) = (took < QUICK.max(tasks.list().work_of(&[key.0]) / 20), key.1 == 0);
    gate.blame(pod.site(), Incident::Failed { started: pod.started(), took, is_quick, is_first_try }, now)
}

/// Retries keep off a doubtful own node if another could take them. They keep off a doubtful VM unless that would rent
/// one VM after another for a job that has never worked.
fn shuns(tasks: &Tasks, gate: &Gate, shape: &Shape, is_vm: bool) -> bool {
    shape.has_sound_own_node()
        || (is_vm && (gate.proof().lacks_second_opinion() || !tasks.record().succeeded.is_clear()))
}

/// It says of a task whether it may go to this place.
pub fn fitness<'a>(tasks: &'a Tasks, gate: &'a Gate, shape: &Shape, site: Site<'a>) -> impl Fn(u32) -> bool + use<'a> {
    let is_shunned = gate.doubts().is_doubtful(site.node) && shuns(tasks, gate, shape, site.vm_type.is_some());
    move |task| {
        let is_overlong =
            gate.doubts().overlong_tasks().any(|(overlong, it)| overlong == task && Some(it) == site.vm_type);
        !(is_overlong || (is_shunned && tasks.record().retries.contains_key(&task)))
    }
}

/// In some group, all the tasks that could start next are among these. The policy knows only groups, so it must then keep the whole
/// job off the places that are unfit for them.
fn are_all_that_wait(parts: &Parts, chosen: impl Iterator<Item = u32>, now: Millis) -> bool {
    let (list, taken) = (parts.tasks.list(), parts.batches.as_deref().map(Batches::taken));
    let is_waiting = |task: &u32| {
        *task < list.total()
            && parts.pods.can_start(*task, parts.tasks, now)
            && !taken.is_some_and(|taken| taken.contains(*task as usize))
    };
    let groups: Vec<usize> = chosen.filter(is_waiting).map(|task| list.group_of(task)).collect();
    !groups.is_empty() && {
        let waiting = Backlog { tasks: parts.tasks, pods: parts.pods }.waiting(taken, now);
        // Retries go first, so a job that runs one task at a time keeps its order.
        let most = parts.job.spec().max_parallel.unwrap_or(u32::MAX);
        groups.chunk_by(|a, b| a == b).any(|same| same.len() >= waiting[same[0]].min(most) as usize)
    }
}

pub fn review(parts: &mut Parts, cluster: &Cluster, step: &mut Step) {
    if parts.tasks.has_ended() {
        return;
    }
    let works = review_failures(parts, step);
    if parts.gate.doubts().has_doubts() {
        review_nodes(parts, cluster, works, step);
    }
    let (tasks, gate, doubts) = (&*parts.tasks, &*parts.gate, parts.gate.doubts());
    let shunned = doubts.doubtful_nodes().filter(|(_, is_vm)| shuns(tasks, gate, parts.shape, *is_vm));
    let mut nodes: Vec<String> = shunned.map(|(node, _)| node.into()).collect();
    if !nodes.is_empty() && !are_all_that_wait(parts, tasks.record().retries.keys().copied(), step.now) {
        nodes.clear();
    }
    let mut types: BTreeSet<&str> = doubts.short_lived_types(|| tasks.record().succeeded.count_ones(..)).collect();
    if are_all_that_wait(parts, doubts.overlong_tasks().map(|(task, _)| task), step.now) {
        types.extend(doubts.overlong_tasks().map(|(_, vm_type)| vm_type));
    }
    let types = types.into_iter().map(String::from).collect();
    parts.gate.avoided_mut().note_unfit(nodes, types);
}

/// It says whether the job's tasks have been seen to work.
fn review_failures(Parts { tasks, pods, gate, .. }: &mut Parts, step: &mut Step) -> bool {
    let record = tasks.record();
    let has_succeeded = !record.succeeded.is_clear();
    if has_succeeded || (record.retries.is_empty() && record.failed.is_clear()) {
        gate.proof_mut().note_success();
        return has_succeeded;
    }
    let failures = record
        .retries
        .values()
        .map(|retry| retry.failures)
        .fold(record.failed.count_ones(..) as u32, u32::saturating_add);
    let running = pods.iter().filter_map(|(_, pod)| pod.running_since());
    let survivors = running.filter(|since| step.is_due(since + gate.proof().survival())).count() as u32;
    gate.proof_mut().review_failures(failures, survivors);
    survivors > 0
}

fn review_nodes(Parts { job, pods, gate, shape, .. }: &mut Parts, cluster: &Cluster, works: bool, step: &mut Step) {
    shape.review_own_nodes(cluster, |node| gate.doubts().is_doubtful(node));
    let mut has_elsewhere = shape.has_sound_own_node();
    for (pod, since) in pods.iter().filter_map(|(_, pod)| Some((pod, pod.running_since()?))) {
        // Nothing is heard from a silent node, so its pods only seem to last.
        if !pod.was_cut_off() {
            gate.note_sound(pod.site(), pod.started(), Some(step.now - since));
        }
        has_elsewhere |= works && !gate.doubts().is_doubtful(pod.site().node);
    }
    for node in gate.review_blame(|node| cluster.node(node).is_some(), has_elsewhere, works, step.now) {
        let message = format!(
            "The node {node} fails every pod of this job, while they run elsewhere. It is rested, and retries avoid it."
        );
        step.emit(Effect::Event(Event::warning(job.reference().clone(), "BadNode", &message)));
    }
}
