//! What every part of the world is handed.

use super::agenda::Agenda;
use crate::controller::seeded::api::store::{BAGS, JOBS, Key, PODS, Store};
use crate::controller::seeded::history::History;
use crate::controller::seeded::scenario::Scenario;
use crate::controller::seeded::scenario::ingredient::Ingredient;
use crate::controller::seeded::scenario::mishaps::Mishap;
use crate::controller::seeded::time::Time;
use crate::store::faulty::Faulty;

pub struct Context<'a> {
    pub scenario: &'a Scenario,
    pub now: Time,
    pub store: Store,
    /// This is the store of logs, which the controller has only if the scenario says so.
    pub archive: Faulty,
    pub agenda: Agenda,
    pub history: History,
    /// Mishaps that befall the next task to start, or the next VM.
    pub waiting: Vec<Mishap>,
}

impl Context<'_> {
    pub fn job_key(&self, job: usize) -> Key {
        let job = &self.scenario.jobs[job];
        Key::new(if job.has(Ingredient::PlainJob) { JOBS } else { BAGS }, job.namespace, &job.name)
    }

    pub fn pod_key(&self, pod: usize) -> Key {
        let pod = &self.history.pods[pod];
        Key::new(PODS, self.scenario.jobs[pod.job].namespace, &pod.name)
    }
}

pub fn take_waiting(waiting: &mut Vec<Mishap>, strikes: impl Fn(&Mishap) -> bool) -> Option<Mishap> {
    waiting.iter().position(strikes).map(|at| waiting.remove(at))
}
