//! A job's status tells the truth.

use super::case::Case;
use super::on_time::has_lost_trust;
use super::simple_policy::{is_sound, own_lanes, rentable};
use super::verdict::{Check, Verdict};
use super::waste::{ENOUGH_FAILURES, shown_to_fail};
use crate::controller::seeded::history::JobLife;
use crate::controller::seeded::scenario::fleet::{OwnNode, VmType};
use crate::controller::seeded::scenario::ingredient::Ingredient::*;
use crate::controller::seeded::scenario::jobs::Job;
use crate::controller::seeded::time::{MINUTE, SECOND, Time};

/// A status may take this long to follow the facts.
const LAG: Time = 30 * SECOND;
/// No pod of a sound job takes nearly this long to start.
const STUCK: Time = 3 * MINUTE;

pub fn judge(case: Case, verdict: &mut Verdict) {
    // What is left to the scheduler has no status.
    for (at, job, life) in case.jobs().filter(|(at, ..)| !case.is_let_go(*at)) {
        judge_silence(case, at, job, life, verdict);
        judge_reason(case, at, job, life, verdict);
        judge_projection(case, at, job, life, verdict);
    }
}

fn judge_silence(case: Case, at: usize, job: &Job, life: &JobLife, verdict: &mut Verdict) {
    let pods = case.history.pods_of(at);
    let first_start = pods.clone().filter_map(|pod| pod.started).min();
    let stuck = pods.filter(|pod| pod.stopped.or(pod.reported).is_none_or(|end| end > pod.created + STUCK + LAG));
    let stuck = stuck.map(|pod| pod.created + STUCK).find(|time| first_start.is_none_or(|start| start > time + LAG));
    let troubles = [
        (stuck, "its first pod had not started for minutes".to_owned()),
        (shown_to_fail(case, at), format!("{ENOUGH_FAILURES} of its tasks had failed and none succeeded")),
        (
            (!job.features.has_any(&[NoDeadline, ActiveDeadline])).then_some(life.deadline),
            "its deadline had passed".to_owned(),
        ),
    ];
    let over_at = if job.has(Workflow) { life.stopped_at() } else { life.over_at() };
    for (since, trouble) in troubles {
        let is_fair = |since: &Time| over_at > since + LAG && case.hindrance(*since, since + LAG) == 0;
        let Some(time) = since.filter(is_fair).map(|since| since + LAG) else { continue };
        let state = life.status_at(time).map_or("nothing", |status| &status.state);
        verdict.require(Check::SaysWhy, !["OnTrack", "nothing", ""].contains(&state), || {
            format!("{} said {state} at {}, when {trouble}", job.name, case.clock(time))
        });
    }
}

fn judge_reason(case: Case, at: usize, job: &Job, life: &JobLife, verdict: &mut Verdict) {
    // A reason is looked at once it is given, and again after each mishap.
    let changes = life.statuses.chunk_by(|one, next| one.state == next.state).map(|same| same[0].at);
    for since in changes.chain(case.troubles().map(|(_, until)| until)) {
        let (Some(status), until) = (life.status_at(since), since + LAG) else { continue };
        let has_changed = life.statuses.iter().any(|it| (since..=until).contains(&it.at) && it.state != status.state);
        let is_troubled = case.troubles().any(|(from, settled)| from < until && settled > since);
        if has_changed || is_troubled || life.over_at().min(case.history.end) < until || job.has(TopologySpread) {
            continue;
        }
        let mut types = lasting_types(case, job).into_iter();
        let objection = match status.state.as_str() {
            "PodRefused" => Some("admission took its pods".into()),
            "NothingFits" => {
                let fits = |node: &&OwnNode| own_lanes(case.scenario, job, node) > 0 && is_sound(case, node, until);
                let own = case.scenario.nodes.iter().find(fits).map(|node| node.name.as_str());
                own.or(types.next().map(|(_, terms)| terms.name)).map(|place| format!("it fits {place}"))
            }
            "NotEnoughCapacity" if is_free_to_rent(case, at, since, until) => {
                let is_paused =
                    |vm_type| case.history.pauses.iter().any(|it| it.1 == vm_type && it.0 < until && it.2 > since);
                types
                    .find(|(vm_type, _)| !is_paused(*vm_type))
                    .map(|(_, terms)| format!("{} was to be had", terms.name))
            }
            _ => continue,
        };
        verdict.require(Check::TrueReason, objection.is_none(), || {
            format!("{} said {} at {}, though {}", job.name, status.state, case.clock(until), objection.unwrap())
        });
    }
}

/// The firm types that the job may rent, and whose VMs live long enough for its tasks.
fn lasting_types<'a>(case: Case<'a>, job: &'a Job) -> Vec<(usize, &'a VmType)> {
    let is_steady =
        job.is_well_declared() && !job.has(Straggler) && case.history.struck(&[TasksSlowDown]).next().is_none();
    let lasts = |terms: &VmType| {
        let longest = job.longest() * job.fixed_per_pod().unwrap_or(1) as Time;
        let needed = terms.boot + (1.5 * longest as f64 / terms.machine.speed) as Time + LAG;
        terms.lifetime.is_none_or(|lifetime| is_steady && lifetime > needed)
    };
    rentable(case.scenario, job)
        .filter(|(at, terms)| !terms.is_spot && lasts(terms) && !has_lost_trust(case, *at))
        .collect()
}

/// Whether the job had tasks waiting in this time, with no cap on it and no VM in the whole cluster.
fn is_free_to_rent(case: Case, at: usize, from: Time, until: Time) -> bool {
    let (scenario, job) = (case.scenario, &case.scenario.jobs[at]);
    let is_capped = job.max_cost.or(scenario.rent_ceiling).is_some() || scenario.budget.iter().any(|it| it.covers(job));
    !is_capped
        && !scenario.has(FewVms)
        && case.history.vms.iter().all(|vm| vm.launched > until + STUCK || vm.ended < from)
        && case.history.pods_of(at).any(|pod| pod.created > until + STUCK)
}

/// The job gives up all its VMs after this time, and rents again later.
fn pauses_its_rent(case: Case, at: usize, time: Time) -> bool {
    let vms = || case.vms().map(|(vm, _)| vm).filter(|vm| case.rented_for(vm).contains(&at) && vm.ended > time);
    vms().any(|next| {
        vms().any(|vm| vm.ended < next.launched)
            && vms().all(|vm| vm.ended < next.launched || vm.launched >= next.launched)
    })
}

fn judge_projection(case: Case, at: usize, job: &Job, life: &JobLife, verdict: &mut Verdict) {
    let Some(finish) = life.ending().filter(|ending| ending.state == "Completed").map(|ending| ending.at) else {
        return;
    };
    // A run says so only after a while.
    let finish = if job.has(Workflow) { life.stopped_at() } else { finish };
    // After these, what has been measured stays wrong for long.
    if case.history.struck(&[TasksSlowDown, TasksSpeedUp, TaskHangs, BadNode, BadVm]).any(|struck| struck.from < finish)
    {
        return;
    }
    let others =
        || case.jobs().filter(|(other, it, its)| *other == at || (its.over_at() > job.arrives && it.arrives < finish));
    // The manual lists these as limits of a projection.
    let is_unforeseeable = |it: &Job| {
        let is_limited = it.max_parallel.or(case.scenario.pod_quota).is_some();
        let hides_pods = it.has(Workflow) && (is_limited || it.features.has_any(&[Stages, BadAnnotation]));
        it.has(TopologySpread) || (it.groups.len() > 1 && !it.is_well_declared()) || hides_pods
    };
    let late = others().filter(|(.., its)| its.over_at() > its.deadline).count();
    if others().any(|(at, it, _)| is_unforeseeable(it) || case.is_let_go(at)) || (finish > life.deadline && late > 1) {
        return;
    }

    let news = others().flat_map(|(other, it, its)| {
        let surprises = case.surprises(other).into_iter().map(|(from, until)| (from, until.min(its.over_at())));
        // A job that ends before its tasks have frees its cores unforeseen.
        let failure = its.ending().filter(|ending| ending.state != "Completed").map(|ending| (ending.at, ending.at));
        // No one knows when pods that do not start will give their cores up.
        let stall = it.has(NeverStarts).then(|| (it.arrives, its.over_at().min(finish)));
        surprises.chain([(it.arrives, it.arrives)]).chain(stall).chain(failure)
    });
    let calm =
        news.chain(case.troubles()).filter(|(from, _)| *from < finish).map(|(_, until)| until).max().unwrap() + LAG;
    let longest = case.jobs().map(|(_, job, _)| job.longest()).max().unwrap();
    let boot = case.scenario.vm_types.iter().map(|terms| terms.boot).max().unwrap();
    for time in [calm, (calm + finish) / 2].into_iter().filter(|_| calm < finish) {
        let status = life.status_at(time).filter(|status| status.state != "Unproven");
        let Some(projected) = status.and_then(|status| status.projected) else { continue };
        // Near is within a factor of two of the time that is left, give or take a boot and a task.
        let (said, real) = ((projected - time).max(0), finish - time);
        let check = if said < real { Check::NotTooEarly } else { Check::NotTooLate };
        if check == Check::NotTooEarly && finish <= life.deadline && pauses_its_rent(case, at, time) {
            continue;
        }
        verdict.require(check, said.max(real) <= 2 * said.min(real) + longest + boot + LAG, || {
            let [time, projected, finish] = [time, projected, finish].map(|time| case.clock(time));
            format!("at {time} {} projected {projected}, and it finished at {finish}", job.name)
        });
    }
}
