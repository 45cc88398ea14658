//! Finds what each job that comes after others still waits for.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::any_job::AnyJob;
use super::job::Job;
use super::registry::Registry;
use super::turn::{Obstacle, Turn};
use crate::controller::step::Step;
use crate::planner::{Millis, SECOND};
use crate::policy::JobId;

/// A job's end waits this long for those after it to store it, since a TTL may then delete the job at once.
const MOST_DELAY: Millis = 10 * SECOND;

#[derive(Default)]
pub struct Order {
    /// Since when each of these jobs has succeeded, without all that come after it having stored that.
    unheard: HashMap<JobId, Millis>,
}

/// A bag and a Job may have the same name, and both are then meant.
type Named<'a> = HashMap<(&'a str, &'a str), Vec<(JobId, &'a Job)>>;

fn has_succeeded(job: &Job) -> bool {
    job.facts().tasks.ending().is_some_and(|ending| ending.is_complete)
}

fn obstacle_in(name: &str, job: &Job) -> Option<Obstacle> {
    match job.facts().tasks.ending() {
        Some(ending) => (!ending.is_complete).then(|| Obstacle::Failed(name.into(), ending.reason.clone())),
        None => job.is_stopped().then(|| Obstacle::Stopped(name.into())),
    }
}

/// It goes by the jobs that this one names. With it come the names of those that are newly seen to have succeeded.
fn turn_of(job: &Job, named: &Named) -> (Turn, Vec<String>) {
    let (facts, mut turn, mut met) = (job.facts(), Turn::default(), Vec::new());
    for name in facts.job.after().iter().filter(|name| !facts.tasks.record().predecessors.contains(*name)) {
        match named.get(&(job.namespace(), name)) {
            None => turn.block(Obstacle::Missing(name.clone())),
            Some(jobs) if jobs.iter().all(|(_, it)| has_succeeded(it)) => met.push(name.clone()),
            Some(jobs) => {
                for (id, other) in jobs.iter().filter(|(_, it)| !has_succeeded(it)) {
                    turn.wait_for(*id, name);
                    obstacle_in(name, other).into_iter().for_each(|obstacle| turn.block(obstacle));
                }
            }
        }
    }
    (turn, met)
}

/// A job inherits the obstacles of those that it waits for. Those that are never reached lie in a circle, or after one.
fn pass_on(turns: &mut BTreeMap<JobId, Turn>) {
    let (mut followers, mut left) = (HashMap::<JobId, Vec<JobId>>::new(), BTreeMap::new());
    for (id, turn) in turns.iter() {
        let awaited = turn.awaited().filter(|other| turns.contains_key(other));
        left.insert(*id, awaited.map(|other| followers.entry(other).or_default().push(*id)).count());
    }
    let mut ready = Vec::from_iter(left.extract_if(.., |_, left| *left == 0).map(|(id, _)| id));
    while let Some(id) = ready.pop() {
        let obstacle = turns.get(&id).and_then(Turn::obstacle).cloned();
        for follower in followers.remove(&id).unwrap_or_default() {
            turns
                .get_mut(&follower)
                .zip(obstacle.clone())
                .into_iter()
                .for_each(|(turn, obstacle)| turn.block(obstacle));
            left.entry(follower).and_modify(|left| *left -= 1);
            ready.extend(left.extract_if(follower..=follower, |_, left| *left == 0).map(|(id, _)| id));
        }
    }
    left.into_keys().for_each(|id| _ = turns.entry(id).and_modify(|turn| turn.block(Obstacle::Circle)));
}

impl Order {
    pub fn review(&mut self, jobs: &mut Registry, now: Millis) {
        let is_waiting = |job: &Job| {
            let facts = job.facts();
            !job.has_ended()
                && (!facts.turn.has_come() || !facts.job.after().is_subset(&facts.tasks.stored().predecessors))
        };
        let waiting = Vec::from_iter(jobs.current().filter(|(_, job)| is_waiting(job)));
        let namespaces: HashSet<&str> = waiting.iter().map(|(_, job)| job.namespace()).collect();
        let mut named = Named::new();
        for (id, job) in jobs.iter().take_while(|_| !waiting.is_empty()) {
            if namespaces.contains(job.namespace()) {
                named.entry((job.namespace(), job.name())).or_default().push((id, job));
            }
        }
        let (mut turns, mut met, earlier) = (BTreeMap::new(), HashMap::new(), std::mem::take(&mut self.unheard));
        for (id, job) in waiting {
            let (facts, (turn, names)) = (job.facts(), turn_of(job, &named));
            turns.insert(id, turn);
            met.insert(id, names);
            let unstored = facts.job.after().difference(&facts.tasks.stored().predecessors);
            let others = unstored.filter_map(|name| named.get(&(job.namespace(), name))).flatten();
            let ended = others.filter(|(_, it)| has_succeeded(it) && it.facts().tasks.stored_ending().is_none());
            self.unheard.extend(ended.map(|(other, _)| (*other, earlier.get(other).copied().unwrap_or(now))));
        }
        pass_on(&mut turns);
        for (id, turn) in turns {
            jobs.revise(id, |job| job.take_turn(turn, met.remove(&id).unwrap_or_default()));
        }
    }

    /// Whether the job's status must wait for those that come after it.
    pub fn delays(&self, job: JobId, step: &mut Step) -> bool {
        self.unheard.get(&job).is_some_and(|since| !step.is_due(since + MOST_DELAY))
    }
}
