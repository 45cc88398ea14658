//! Nothing is lost: what becomes of tasks and their results.

use super::case::Case;
use super::simple_policy::{is_sound, own_lanes};
use super::verdict::{Check, Verdict};
use crate::controller::seeded::history::{Attempt, JobLife, Outcome, Victim};
use crate::controller::seeded::manifests::LONG_GRACE;
use crate::controller::seeded::scenario::ingredient::Ingredient::*;
use crate::controller::seeded::scenario::jobs::Job;
use crate::controller::seeded::time::{MINUTE, NEVER, SECOND, Time};

/// So many doublings take a task's memory to the highest `maxMemory` that is drawn.
const DOUBLINGS: usize = 2;

pub fn judge(case: Case, verdict: &mut Verdict) {
    for (at, job, life) in case.jobs() {
        judge_results(case, at, job, life, verdict);
        judge_failures(case, at, job, life, verdict);
        judge_progress(case, at, job, life, verdict);
        judge_parallelism(case, at, job, verdict);
        judge_order(case, at, job, verdict);
        judge_stops(case, at, job, life, verdict);
    }
    judge_pods_on_vms(case, verdict);
}

fn judge_results(case: Case, at: usize, job: &Job, life: &JobLife, verdict: &mut Verdict) {
    let mut first_success = vec![NEVER; job.times.len()];
    for attempt in case.history.attempts_of(at) {
        let (task, created) = (attempt.task, case.history.pods[attempt.pod].created);
        let was_recorded = life.status_at(created).is_some_and(|status| status.succeeded.contains(&task));
        verdict.require(Check::RunsOnce, !was_recorded, || {
            format!("{} ran task {task} again at {}", job.name, case.clock(attempt.from))
        });
        if attempt.outcome == Outcome::Succeeded {
            first_success[task as usize] = first_success[task as usize].min(attempt.until);
        }
    }
    let mut earlier: &[u32] = &[];
    for status in &life.statuses {
        let is_true = status.succeeded.iter().all(|task| first_success[*task as usize] <= status.at);
        let keeps = earlier.iter().all(|task| *task >= life.total || status.succeeded.contains(task));
        let is_whole =
            status.state != "Completed" || job.has(Workflow) || status.succeeded.len() >= life.total as usize;
        verdict.require(Check::TrueResults, is_true && keeps && is_whole, || {
            format!("at {} {} said {} with {:?} done", case.clock(status.at), job.name, status.state, status.succeeded)
        });
        earlier = &status.succeeded;
    }
}

fn judge_failures(case: Case, at: usize, job: &Job, life: &JobLife, verdict: &mut Verdict) {
    let (history, scenario) = (case.history, case.scenario);
    let count = |task: Option<u32>, outcomes: &[Outcome]| {
        let is_meant = |attempt: &&Attempt| task.is_none_or(|task| task == attempt.task);
        history.attempts_of(at).filter(is_meant).filter(|attempt| outcomes.contains(&attempt.outcome)).count()
    };
    // To a Job, a pod that others take away has failed. Its policy ignores all of those but a plain deletion.
    let losses = |task: Option<u32>| {
        let counts = |id| !job.has(FailurePolicy) || case.has_struck(&[PodDeleted, TaskHangs], &Victim::Pod(id));
        let lost =
            history.pods.iter().enumerate().filter(|(id, pod)| pod.job == at && pod.disrupted.is_some() && counts(*id));
        lost.filter(|(_, pod)| job.has(PlainJob) && task.is_none_or(|it| pod.tasks[0] == it)).count()
    };
    let has_sound_node =
        scenario.nodes.iter().any(|node| own_lanes(scenario, job, node) > 0 && is_sound(case, node, NEVER - 1));
    for task in life.statuses.last().into_iter().flat_map(|status| &status.failed).map(|task| Some(*task)) {
        // A bad node may cost a task one try. Its retries should go elsewhere, if they can.
        let by_node = count(task, &[Outcome::FailedByNode]).min(if has_sound_node { 1 } else { usize::MAX });
        let failures = count(task, &[Outcome::Failed, Outcome::TimedOut]) + by_node + losses(task);
        let is_fair = failures > job.retries as usize || !job.can_succeed(task.unwrap());
        verdict.require(Check::FairFailures, is_fair, || {
            format!("{} failed task {} for good after {failures} failures that count", job.name, task.unwrap())
        });
    }
    if life.ending().is_some_and(|ending| ending.state == "BackoffLimitExceeded") {
        let failures = count(None, &[Outcome::Failed, Outcome::TimedOut, Outcome::FailedByNode]) + losses(None);
        verdict.require(Check::FairFailures, failures > job.retries as usize, || {
            format!("{} passed its backoffLimit of {} with {failures} failures that count", job.name, job.retries)
        });
    }
    if !job.can_succeed(job.odd_task) && !job.features.has_any(&[NeverStarts, Workflow]) {
        let pods = history.attempts_of(at).filter(|attempt| attempt.task == job.odd_task);
        // A failure goes uncounted if its pod is lost before the controller has heard of it.
        let heard = pods.filter(|it| it.outcome != Outcome::CutShort && history.pods[it.pod].disrupted.is_none());
        let (tries, most) = (heard.count(), job.retries as usize + 1 + DOUBLINGS + history.mishaps.len());
        verdict.require(Check::BoundedRetries, tries <= most, || {
            format!("{} tried task {} {tries} times, with {} retries", job.name, job.odd_task, job.retries)
        });
    }
}

/// A user gives a job up only when nothing has moved for long, so an own node that fits it was idle all that time.
fn judge_progress(case: Case, at: usize, job: &Job, life: &JobLife, verdict: &mut Verdict) {
    let (scenario, end) = (case.scenario, life.over_at().min(case.history.end));
    let mut nodes = scenario.nodes.iter();
    let room = nodes.find(|node| own_lanes(scenario, job, node) > 0 && is_sound(case, node, end));
    // A tool's pods count against a quota while they wait, and only the tool may delete them.
    let fills_quota = |it: &Job| {
        (scenario.pod_quota.is_some() && it.has(Workflow) && it.namespace == job.namespace)
            && scenario.nodes.iter().all(|node| own_lanes(scenario, it, node) == 0)
    };
    let is_in_the_way =
        case.jobs().any(|(_, it, its)| (it.has(NeverStarts) || fills_quota(it)) && its.over_at() >= end - MINUTE);
    let is_trying = case.history.attempts_of(at).any(|attempt| attempt.from > end - 15 * MINUTE) && life.is_abandoned;
    if let Some(node) =
        room.filter(|_| case.turn_of(at) < end && !is_in_the_way && !is_trying && !job.has(TopologySpread))
    {
        verdict.require(Check::Finishes, !life.is_abandoned && life.over_at() < NEVER, || {
            format!("{} went nowhere until {}, though it fits {}", job.name, case.clock(end), node.name)
        });
    }
}

fn judge_parallelism(case: Case, at: usize, job: &Job, verdict: &mut Verdict) {
    let Some(most) = job.max_parallel else { return };
    let is_given_up = |attempt: &Attempt, time| {
        let pod = &case.history.pods[attempt.pod];
        let node = Victim::Node(pod.node.clone().unwrap());
        pod.stopped.or(pod.disrupted).is_some_and(|since| since <= time)
            || case.has_struck(&[NodeBlip, NodeDown], &node)
    };
    for time in case.history.attempts_of(at).map(|attempt| attempt.from) {
        let running =
            case.history.attempts_of(at).filter(|it| (it.from..it.until).contains(&time) && !is_given_up(it, time));
        let count = running.count();
        verdict.require(Check::Parallelism, count <= most, || {
            format!("{} ran {count} tasks at {}, and allows {most}", job.name, case.clock(time))
        });
    }
}

fn judge_order(case: Case, at: usize, job: &Job, verdict: &mut Verdict) {
    let Some((other, name)) = &job.after else { return };
    let first_success = |task: u32| {
        let successes =
            case.history.attempts_of(*other).filter(|it| it.task == task && it.outcome == Outcome::Succeeded);
        successes.map(|attempt| attempt.until).min().unwrap_or(NEVER)
    };
    let done = (0..case.history.jobs[*other].total).map(first_success).max().unwrap_or(NEVER);
    let vms = case.vms().filter(|(vm, _)| case.rented_for(vm).contains(&at)).map(|(vm, _)| case.ordered(vm));
    let began = case.history.pods_of(at).map(|pod| pod.created).chain(vms).min().unwrap_or(NEVER);
    verdict.require(Check::InOrder, began >= done, || {
        format!("{} began at {}, before {name} had succeeded", job.name, case.clock(began))
    });
}

fn judge_stops(case: Case, at: usize, job: &Job, life: &JobLife, verdict: &mut Verdict) {
    let is_unexplained = |time: Time| case.is_uneventful(time) && life.stopped_at() >= time + 5 * SECOND;
    let stops = Vec::from_iter(
        case.stops_on_own_nodes(at).filter(|(pod, time)| pod.started.is_some() && is_unexplained(*time)),
    );
    let most = if case.scenario.is_preemptible(job) { 2 } else { 0 };
    for (pod, time) in &stops {
        let count = stops.iter().filter(|(other, _)| other.tasks[0] == pod.tasks[0]).count();
        verdict.require(Check::FairStops, count <= most, || {
            format!("{} had task {} stopped {count} times, once at {}", job.name, pod.tasks[0], case.clock(*time))
        });
    }
}

fn judge_pods_on_vms(case: Case, verdict: &mut Verdict) {
    for attempt in &case.history.attempts {
        let (pod, job) = (&case.history.pods[attempt.pod], &case.scenario.jobs[attempt.job]);
        let (life, Some(vm)) = (&case.history.jobs[attempt.job], pod.vm.map(|vm| &case.history.vms[vm])) else {
            continue;
        };
        let task = || format!("{} task {} on {}", job.name, attempt.task, vm.name);
        // A job that only its declared time rules out is tried on the chance that its tasks are short.
        if attempt.outcome == Outcome::CutShort
            && let Some(stopped) = pod.stopped.filter(|time| case.is_uneventful(*time) && !job.has(OutOfReach))
        {
            verdict.require(Check::NoCutOff, life.stopped_at() < stopped + 5 * SECOND, || {
                format!("{} was stopped at {}", task(), case.clock(stopped))
            });
        } else if attempt.outcome == Outcome::Succeeded && case.is_uneventful(attempt.until) {
            verdict.require(Check::NoCutOff, true, String::new);
        }
        let Some(released) = vm.released.filter(|time| case.hindrance(time - MINUTE, *time) == 0) else { continue };
        let was_heard =
            pod.reported.is_some_and(|time| time < released - SECOND) && pod.stopped.or(pod.disrupted).is_none();
        let has_index = attempt.task < life.total && !job.has(Workflow);
        if attempt.outcome == Outcome::Succeeded && was_heard && life.over_at() > released && has_index {
            let is_recorded = life.status_at(released).is_some_and(|status| status.succeeded.contains(&attempt.task));
            verdict.require(Check::RecordedFirst, is_recorded, || format!("{} was not recorded in time", task()));
        }
        let is_capped = job.max_cost.is_some()
            || case.scenario.budget.as_ref().is_some_and(|budget| budget.covers(job))
            || case.scenario.vm_types[vm.vm_type].lifetime.is_some()
            || case.history.struck(&[RentStopped, RecordDeleted, NodeBlip]).next().is_some();
        if let Some(stopped) = pod.stopped.filter(|_| job.has(LongGrace) && !is_capped) {
            let has_had_it = pod.exited.is_some_and(|time| time < released) || released >= stopped + LONG_GRACE;
            verdict.require(Check::Grace, has_had_it, || {
                format!(
                    "{} was stopped at {}, and lost its VM at {}",
                    task(),
                    case.clock(stopped),
                    case.clock(released)
                )
            });
        }
    }
}
