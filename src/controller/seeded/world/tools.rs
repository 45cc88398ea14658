//! The workflow tools. Each makes a stage's pods once the last stage has succeeded, and tries failed ones again.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::agenda::Event;
use super::context::Context;
use super::network::webhook;
use crate::controller::seeded::api::admission::admit;
use crate::controller::seeded::api::store::{Key, PODS};
use crate::controller::seeded::history::ToolLife;
use crate::controller::seeded::json::{has_ended, merge, text};
use crate::controller::seeded::manifests;
use crate::controller::seeded::scenario::ingredient::Ingredient::ToolDeletesPods;
use crate::controller::seeded::time::{SECOND, Time};

/// A pod that admission has refused is made again after this long.
const RETRY: Time = 10 * SECOND;

#[derive(Default)]
struct Tool {
    /// These are by task.
    live: BTreeMap<u32, Key>,
    failures: BTreeMap<u32, u32>,
    done: Vec<u32>,
    /// It makes no more pods, and waits for those that there are.
    has_given_up: bool,
}

#[derive(Default)]
pub struct Tools(BTreeMap<usize, Tool>);

/// It is how long the job's tool takes to notice a pod's end.
pub fn lag(job: usize, cx: &Context) -> Time {
    cx.scenario.jobs[job].dice.of("lag").pick(&[200, 2 * SECOND, 10 * SECOND])
}

fn life<'a>(job: usize, cx: &'a mut Context) -> &'a mut ToolLife {
    cx.history.jobs[job].tool.get_or_insert_default()
}

impl Tools {
    pub fn look(&mut self, job: usize, cx: &mut Context) {
        let tool = self.0.entry(job).or_default();
        if life(job, cx).ended.is_some() {
            return;
        }
        if cx.history.jobs[job].deleted.is_some() {
            std::mem::take(&mut tool.live).values().for_each(|pod| drop(cx.store.delete(pod, &Value::Null, cx.now)));
            tool.has_given_up = true;
        }
        tool.collect(job, cx);
        if !tool.has_given_up {
            tool.make_pods(job, cx);
        }
        if tool.live.is_empty() && (tool.has_given_up || tool.done.len() == cx.scenario.jobs[job].times.len()) {
            life(job, cx).ended = Some(cx.now);
        }
    }
}

impl Tool {
    fn collect(&mut self, job: usize, cx: &mut Context) {
        let drawn = &cx.scenario.jobs[job];
        let is_over = |key: &Key| cx.store.get(key).map_or(true, |pod| has_ended(&pod));
        for (task, key) in Vec::from_iter(self.live.extract_if(.., |_, key| is_over(key))) {
            if cx.store.get(&key).is_ok_and(|pod| text(&pod["status"]["phase"]) == "Succeeded") {
                self.done.push(task);
            } else {
                let failures = self.failures.entry(task).or_default();
                *failures += 1;
                self.has_given_up |= *failures > drawn.retries;
            }
            cx.history.pods.iter_mut().filter(|pod| pod.name == key.name).for_each(|pod| pod.seen = Some(cx.now));
            let mark = json!({"metadata": {"labels": {"workflows.argoproj.io/completed": "true"}}});
            match drawn.has(ToolDeletesPods) {
                true => drop(cx.store.delete(&key, &Value::Null, cx.now)),
                false => cx.store.edit(&key, |pod| merge(pod, mark)),
            }
        }
    }

    fn make_pods(&mut self, job: usize, cx: &mut Context) {
        let drawn = &cx.scenario.jobs[job];
        let is_unfinished = |stage: &usize| drawn.stages[*stage].end as usize > self.done.len();
        let Some(stage) = (0..drawn.stages.len()).find(is_unfinished) else { return };
        for task in drawn.stages[stage].clone() {
            if self.live.len() >= drawn.max_parallel.unwrap_or(usize::MAX) {
                return;
            } else if self.done.contains(&task) || self.live.contains_key(&task) {
                continue;
            }
            let mut pod = manifests::tool_pod(drawn, stage, task, self.failures.get(&task).copied().unwrap_or(0));
            if admit(&mut pod, webhook(cx), &cx.store).is_err() {
                // A pod that ends brings another look anyway.
                if self.live.is_empty() {
                    cx.agenda.add(cx.now + RETRY, Event::Look(job));
                }
                return;
            }
            self.live.insert(task, Key::new(PODS, drawn.namespace, text(&pod["metadata"]["name"])));
            cx.store.create(pod, false, cx.now).unwrap();
            let now = cx.now;
            life(job, cx).stages.resize(stage + 1, now);
            if stage == 0 {
                // The deadline counts from the first pod, which admission may have held up.
                cx.history.jobs[job].deadline = drawn.due_if_begun(life(job, cx).stages[0]);
            }
        }
    }
}
