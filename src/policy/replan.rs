//! Looks for the terms whose plan has the best score: starts from full margins, and keeps each change that helps.

use std::collections::{BTreeMap, BTreeSet};

use super::budgets::longest_head_start;
use super::hosts::JobId;
use super::input::{Aim, Terms};
use super::job::Job;
use super::planned::{Planned, Tally};
use super::shares::Shares;
use super::situation::Situation;
use super::targets::Cushion;
use super::tuning::{LONGEST_AVOIDABLE_VM, SLACK_OF_A_TURN, TURN_OF_THE_HOPELESS};
use crate::planner::{Millis, Purpose};

struct Search<'a> {
    situation: &'a Situation<'a>,
    shares: &'a Shares,
    /// Whether jobs that may not rent try to go ahead in this search.
    is_their_turn: bool,
}

/// What one search leaves for the next.
#[derive(Clone, Default)]
pub struct Memory {
    aims: BTreeMap<JobId, Aim>,
    next_turn: Millis,
}

/// Makes one plan when all is well and no VM is due. A hopeless job keeps the aim that it had, or it would be put off from
/// one plan to the next.
pub fn replan(situation: &Situation, shares: &Shares, earlier: &mut Memory) -> Planned {
    let is_new =
        |(id, job): (&JobId, &Job)| job.is_hopeless() && job.waiting_tasks() > 0 && !earlier.aims.contains_key(id);
    let is_their_turn = situation.now >= earlier.next_turn || situation.snapshot.jobs.iter().any(is_new);
    let search = Search { situation, shares, is_their_turn };
    let out_of_the_race = situation
        .snapshot
        .jobs
        .iter()
        .filter(|(id, job)| job.is_hopeless() || job.start_limit.is_some() || situation.is_stranded(**id));
    let is_bare = situation.purpose == Purpose::Quote && situation.forecasts.is_exact();
    let aim_of = |id: &JobId, job: &Job| match earlier.aims.get(id) {
        Some(Aim::Delayed(time)) if *time > situation.now && job.start_limit.is_none() => Aim::Delayed(*time),
        _ => Aim::Yielding,
    };
    let first = Terms {
        aims: out_of_the_race.map(|(id, job)| (*id, aim_of(id, job))).collect(),
        try_spot: false,
        cushion: if is_bare { Cushion::None } else { Cushion::Full },
    };
    let changes = [
        Search::stepping_back,
        Search::thinner,
        Search::with_spot,
        Search::without_margins,
        Search::giving_way,
        Search::going_ahead,
    ];
    let best = changes.into_iter().fold(Planned::new(situation, shares, first), |best, change| {
        let others = change(&search, &best).into_iter().filter(|terms| *terms != best.terms).collect::<Vec<_>>();
        let plans = others.into_iter().map(|terms| Planned::new(situation, shares, terms));
        plans.fold(best, |best, other| if other.score(situation) < best.score(situation) { other } else { best })
    });
    earlier.aims.clone_from(&best.terms.aims);
    if is_their_turn {
        earlier.next_turn = situation.now + TURN_OF_THE_HOPELESS;
    }
    best
}

fn with(planned: &Planned, aims: impl IntoIterator<Item = (JobId, Aim)>) -> Terms {
    let mut terms = planned.terms.clone();
    terms.aims.extend(aims);
    terms
}

fn is_yielding(planned: &Planned, job: JobId) -> bool {
    planned.terms.aims.get(&job) == Some(&Aim::Yielding)
}

fn has_given_way(planned: &Planned, job: JobId) -> bool {
    matches!(planned.terms.aims.get(&job), Some(Aim::Yielding | Aim::Delayed(_)))
}

/// The lives of the VMs that may be launched now, when run times are uncertain.
fn due_lives(Planned { input, plan, .. }: &Planned) -> Vec<Millis> {
    let problem = &input.problem;
    let lives =
        plan.vms.iter().zip(plan.ends(problem).split_off(problem.hosts.len())).map(|(vm, end)| (vm, end - vm.launch));
    let early = |vm_type: usize, life| longest_head_start(&problem.vm_types[vm_type].billing, life, false);
    let due = lives.filter(|(vm, life)| vm.launch <= problem.now + early(vm.vm_type, *life));

    due.map(|(_, life)| life).collect()
}

/// The jobs that miss their targets although they did not give way.
fn failed(planned: &Planned) -> Vec<JobId> {
    if planned.plan.is_punctual(&planned.input.problem) {
        return Vec::new();
    }
    planned
        .tallies()
        .iter()
        .filter(|(job, tally)| tally.missed_work > 0.0 && !has_given_way(planned, **job))
        .map(|(job, _)| *job)
        .collect()
}

impl Search<'_> {
    /// Jobs that went ahead go back to the end of the queue, rather than make others rent.
    fn stepping_back(&self, planned: &Planned) -> Vec<Terms> {
        let ahead = planned.terms.aims.iter().filter(|(_, aim)| matches!(aim, Aim::Delayed(_)));
        let terms = with(planned, ahead.map(|(job, _)| (*job, Aim::Yielding)));
        Vec::from_iter(
            Some(terms).filter(|terms| *terms != planned.terms && self.is_their_turn && !planned.plan.vms.is_empty()),
        )
    }

    /// The last VM may not be worth a few seconds of cushion.
    fn thinner(&self, planned: &Planned) -> Vec<Terms> {
        let is_worth_a_try = !self.situation.forecasts.is_exact()
            && planned.plan.vms.len() == 1
            && due_lives(planned).iter().any(|life| *life <= LONGEST_AVOIDABLE_VM);
        Vec::from_iter(is_worth_a_try.then(|| Terms { cushion: Cushion::Thin, ..planned.terms.clone() }))
    }

    fn with_spot(&self, planned: &Planned) -> Vec<Terms> {
        let has_spot = self.situation.sets.iter().any(|set| set.market.spot.is_some());
        let is_worth_a_try = has_spot && planned.plan.cost(&planned.input.problem) > 0.0;
        Vec::from_iter(is_worth_a_try.then(|| Terms { try_spot: true, ..planned.terms.clone() }))
    }

    /// The jobs that fail and are late for all that.
    fn late(&self, planned: &Planned) -> Vec<JobId> {
        let mut late = failed(planned);
        late.retain(|job| planned.tallies()[job].is_late(self.situation.snapshot.jobs[job].deadline));
        late
    }

    /// Where a job is late, those that fail give up their margins, or all that compete with them do.
    fn without_margins(&self, planned: &Planned) -> Vec<Terms> {
        if self.late(planned).is_empty() {
            return Vec::new();
        }
        let failed = failed(planned);
        let all = self.competing(planned, &failed).into_iter().map(|(job, _)| job).collect::<Vec<_>>();
        let choices = if all == failed { vec![failed] } else { vec![failed, all] };
        choices.into_iter().map(|jobs| with(planned, jobs.into_iter().map(|job| (job, Aim::NoMargin)))).collect()
    }

    /// The late jobs give way. Or by Moore and Hodgson's rule: in deadline order, whenever work is missed, the largest
    /// job so far does.
    fn giving_way(&self, planned: &Planned) -> Vec<Terms> {
        let (jobs, late) = (&self.situation.snapshot.jobs, self.late(planned));
        if late.is_empty() {
            return Vec::new();
        }
        let mut competing = self.competing(planned, &late);
        competing.sort_by_key(|(job, _)| jobs[job].deadline);
        let (mut by_size, mut largest, mut shortfall) = (BTreeSet::new(), Vec::new(), 0.0);
        for (job, tally) in competing {
            by_size.insert((tally.work as u64, job));
            shortfall += if late.binary_search(&job).is_ok() { tally.missed_work } else { 0.0 };
            while shortfall > 0.0
                && let Some((work, job)) = by_size.pop_last()
            {
                shortfall -= work as f64;
                largest.push(job);
            }
        }
        let choices = if largest.len() < late.len() { vec![late, largest] } else { vec![late] };
        choices.into_iter().map(|jobs| with(planned, jobs.into_iter().map(|job| (job, Aim::Yielding)))).collect()
    }

    /// A job that gave way need not wait for jobs with time to spare. It aims for when it would end if only more
    /// urgent jobs went first.
    fn going_ahead(&self, planned: &Planned) -> Vec<Terms> {
        let Situation { snapshot, forecasts, budgets, sets, now, .. } = self.situation;
        let may_gain = |job: &JobId| !snapshot.jobs[job].is_hopeless() || self.is_their_turn;
        // The planner puts tasks that miss their targets last, but a job that cannot rent its way out aims anew.
        let cannot_rent = |id: &JobId| {
            let first = sets.get(sets.partition_point(|set| set.job < *id));
            budgets.left(*id).is_finite() || first.is_some_and(|set| set.market.firm.is_empty())
        };
        let stranded: BTreeSet<JobId> = self.late(planned).into_iter().filter(cannot_rent).collect();
        let is_behind = |job: &JobId| is_yielding(planned, *job) || stranded.contains(job);
        if !planned.input.sources.iter().any(|source| is_behind(&source.job) && may_gain(&source.job)) {
            return Vec::new();
        }
        let mut by_deadline: Vec<(&JobId, &Tally)> = planned.tallies().iter().collect();
        by_deadline.sort_by_key(|(job, _)| snapshot.jobs[job].deadline);
        let last = by_deadline.iter().map(|(_, tally)| tally.finish).fold(*now, Millis::max);
        let (all_work, mut work_ahead) = (by_deadline.iter().map(|(_, tally)| tally.work).sum::<f64>(), 0.0);
        let own = planned.input.problem.hosts.iter().filter(|host| host.rent.is_none());
        let cores_free = own.flat_map(|host| &host.running).map(|run| run.end).fold(*now, Millis::max);
        let delayed = by_deadline.into_iter().filter_map(|(id, tally)| {
            work_ahead += tally.work;
            let job = Some(&snapshot.jobs[id]).filter(|job| is_behind(id) && job.start_limit.is_none())?;
            let longest = job.waiting.bands().map(|(group, _)| job.groups[group].runtime).max()?;
            let turn = now + ((last - now) as f64 * work_ahead / all_work * (1.0 + SLACK_OF_A_TURN)) as Millis;
            // With no VM to be had, its turn cannot come before the tasks that run have made room.
            let wait = if cannot_rent(id) && !job.is_hopeless() { cores_free - now } else { 0 };
            let target = turn + wait + forecasts.of(*id).expected(longest);
            (target < tally.finish).then_some((*id, Aim::Delayed(target)))
        });
        vec![with(planned, delayed)]
    }

    /// The jobs that can give something up for those that fail. One within its share gives up nothing for another
    /// namespace.
    fn competing<'p>(&self, planned: &'p Planned, failed: &[JobId]) -> Vec<(JobId, &'p Tally)> {
        let team_of = |job: &JobId| self.shares.of(*job).map(|member| member.team);
        let failing: BTreeSet<_> = failed.iter().map(team_of).collect();
        let is_immune = |job: &JobId| planned.within_share.contains(job) && !failing.contains(&team_of(job));
        let competing = planned.tallies().iter().filter(|(job, _)| !has_given_way(planned, **job) && !is_immune(job));
        competing.map(|(job, tally)| (*job, tally)).collect()
    }
}
