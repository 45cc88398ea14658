//! Nodes that have stopped answering. Most are soon back, so a job waits for as long as its deadline can bear.

use super::task_pod::TaskPod;
use super::{Parts, archiving};
use crate::api::nodes::SILENCE_TAINTS;
use crate::api::selectors::Rules;
use crate::controller::catalog::Catalog;
use crate::controller::cluster::{Cluster, LONGEST_SILENCE, NODE_GRACE};
use crate::controller::jobs::tasks::BadEnd;
use crate::controller::pod::{NODE_LOST, Progress, Suspicion};
use crate::controller::reports::RunStage;
use crate::controller::step::Step;
use crate::planner::{Millis, NEVER, SECOND};

/// Kubernetes evicts a pod with these rules from a silent node after this long.
fn toleration(rules: &Rules) -> Millis {
    let of = |taint: &str| {
        let matching = rules.tolerations.iter().filter(|toleration| {
            toleration.key.as_deref().is_none_or(|key| key.is_empty() || key == taint)
                && matches!(toleration.effect.as_deref(), None | Some("" | "NoExecute"))
        });
        let times = matching
            .map(|toleration| toleration.toleration_seconds.map_or(NEVER, |time| time.clamp(0, 1 << 30) * SECOND));
        times.min().unwrap_or(LONGEST_SILENCE)
    };
    SILENCE_TAINTS.into_iter().map(of).max().unwrap_or(LONGEST_SILENCE).max(NODE_GRACE)
}

/// The job can wait this long from `since`, and keep twice as much to spare for doing the work on new VMs.
fn patience(parts: &Parts, catalog: &Catalog, expected: Option<Millis>, since: Millis) -> Millis {
    let ([waiting, active, ..], groups) = (parts.pods.count_tasks(parts.tasks), parts.tasks.list().groups());
    let rounds = (waiting + active).div_ceil(parts.job.spec().max_parallel.unwrap_or(u32::MAX).max(1));
    let work = expected.or(groups.longest_declared()).unwrap_or(0).saturating_mul(rounds.into());
    ((parts.job.deadline() - since - catalog.longest_boot()).saturating_sub(work) / 3).max(NODE_GRACE)
}

/// It gives up the nodes that the job can wait for no longer, and its pods on those and on nodes that are gone.
/// `expected` is a task's run time, if the job has been planned.
pub fn review(parts: &mut Parts, cluster: &Cluster, catalog: &Catalog, expected: Option<Millis>, step: &mut Step) {
    let silent = cluster.silent_nodes().take_while(|_| !parts.tasks.has_ended());
    let given_up = silent.filter(|(_, since)| step.is_due(since + patience(parts, catalog, expected, *since)));
    let given_up = given_up.map(|(node, _)| node.to_owned()).collect();
    parts.gate.avoided_mut().note_given_up(given_up);

    let mut troubled = Vec::new();
    for (key, pod) in parts.pods.iter_mut().filter(|(_, pod)| pod.is_live() && !pod.is_in_a_call()) {
        let Some(name) = pod.place().filter(|_| *pod.progress() != Progress::Gated) else { continue };
        let node = cluster.node(name);
        node.into_iter().for_each(|node| pod.note_node(&node.view, node.unready_since.is_some()));
        troubled.extend(node.is_none_or(|node| node.unready_since.is_some()).then_some((key, node)));
    }
    for (key, node) in troubled {
        let Some(pod) = parts.pods.get(key) else { continue };
        let (is_running, since) = (*pod.progress() == Progress::Running, node.and_then(|node| node.unready_since));
        let tolerated = toleration(&parts.shape.profile().rules);
        let wait = |since: Millis| match is_running && pod.is_wanted() && !pod.is_on_vm() {
            true => patience(parts, catalog, expected, since).min(tolerated),
            false => NODE_GRACE,
        };
        if since.is_some_and(|since| !step.is_due(since + wait(since))) {
            continue;
        }
        // Kubernetes would have waited longer, so a Job must not count it as a failure.
        let is_early = pod.is_wanted() && since.is_some_and(|since| step.now < since + tolerated);
        // A task can bring its node down. One that is deleted was taken away, as spot VMs are.
        let is_suspect = node.is_some() && is_running && pod.later_tasks().is_empty();
        let cause = format!("Its node {} stopped answering.", pod.node().unwrap_or_default());
        let blame = if is_suspect { Suspicion::Possible } else { Suspicion::None };
        let end = BadEnd::loss(NODE_LOST, cause, blame, is_early || pod.is_stopped_by_us());
        if is_running {
            archiving::note_end(parts, key, Err(NODE_LOST), RunStage::Gone("its node was lost"), false, 1.0, step);
        }
        parts.pods.get_mut(key).into_iter().for_each(TaskPod::give_up);
        parts.tasks.enter_bad_end(parts.job, key, end, step.now);
        // That may be the end of the job.
        step.wake_now();
    }
}
