//! The kubelets, and the launcher in pods of several tasks. One that is cut off runs on, and reports when it is back.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::agenda::{Event, PodEvent};
use super::context::Context;
use super::nodes::{has_died, is_silent};
use super::pod_status::{self, Ending, Stage};
use super::tasks::{self, Fate};
use crate::controller::seeded::api::store::{Change, Verb};
use crate::controller::seeded::history::{Outcome, Victim};
use crate::controller::seeded::json::{is_deleting, list, quantity, text};
use crate::controller::seeded::manifests::LONG_GRACE;
use crate::controller::seeded::scenario::ingredient::Ingredient::*;
use crate::controller::seeded::time::{NEVER, SECOND, Time};
use crate::protocol::{Plan, Report, TIMED_OUT, expand, plan_variable};

const TERMINATED: i32 = 143;
const PULL_AGAIN: Time = 10 * SECOND;

struct Pod {
    node: String,
    stage: Stage,
    /// The limit of the task's container, in MiB.
    memory: i64,
    task: Option<Fate>,
    /// If it has several tasks.
    launcher: Option<(Plan, Report)>,
}

/// Their pods are known by their positions in the history.
#[derive(Default)]
pub struct Kubelets(BTreeMap<usize, Pod>);

impl Kubelets {
    pub fn observe(&mut self, id: usize, Change { verb, object, .. }: &Change, cx: &mut Context) {
        let life = &mut cx.history.pods[id];
        let Some(node) = life.node.clone() else { return };
        if *verb == Verb::Deleted {
            self.kill(id, cx);
        } else if life.exited.is_none() && !self.0.contains_key(&id) {
            let task = list(&object["spec"]["containers"]).iter().find(|it| it["name"] == "task").unwrap();
            let (memory, launcher) = ((quantity(&task["resources"]["limits"]["memory"]) / 1000) >> 20, launcher(task));
            let delay = cx.scenario.jobs[life.job].dice.of("start").nth(life.tasks[0].into()).within(400..1500);
            cx.agenda.add(cx.now + delay, Event::Pod(id, PodEvent::Begin));
            let is_dead = has_died(&node, cx);
            self.0.insert(id, Pod { node, stage: Stage::Waiting("ContainerCreating"), memory, task: None, launcher });
            if is_dead {
                cx.history.pods[id].disrupted = Some(cx.now);
                self.kill(id, cx);
            }
        } else if is_deleting(object) {
            self.sync(id, cx);
        }
    }

    pub fn handle(&mut self, id: usize, event: PodEvent, cx: &mut Context) {
        let Some(pod) = self.0.get_mut(&id) else { return };
        match (event, &pod.stage) {
            (PodEvent::Begin, Stage::Waiting(_)) => self.begin(id, cx),
            (PodEvent::TaskEnds(attempt), Stage::Running) if pod.task.is_some_and(|task| task.attempt == attempt) => {
                self.end_task(id, cx);
            }
            (PodEvent::Exit, Stage::Stopping) => {
                self.end(id, Ending { exit_code: TERMINATED, ..Ending::default() }, cx)
            }
            (PodEvent::Evict, Stage::Running) => {
                cx.history.pods[id].disrupted.get_or_insert(cx.now);
                self.end(id, Ending { exit_code: 137, reason: Some("Evicted"), ..Ending::default() }, cx);
            }
            _ => return,
        }
        self.sync(id, cx);
    }

    /// The node's machine has stopped, and nothing more is heard of its pods.
    pub fn lose(&mut self, node: &str, cx: &mut Context) {
        for id in self.on(node) {
            let life = &mut cx.history.pods[id];
            life.disrupted = life.disrupted.or(life.reported.is_none().then_some(cx.now));
            self.kill(id, cx);
        }
    }

    pub fn catch_up(&mut self, node: &str, cx: &mut Context) {
        self.on(node).into_iter().for_each(|id| self.sync(id, cx));
    }

    fn on(&self, node: &str) -> Vec<usize> {
        self.0.iter().filter(|(_, pod)| pod.node == node).map(|(id, _)| *id).collect()
    }

    fn kill(&mut self, id: usize, cx: &mut Context) {
        if let Some(mut pod) = self.0.remove(&id) {
            cut_short(&mut pod, cx);
            cx.history.pods[id].exited.get_or_insert(cx.now);
        }
    }

    fn begin(&mut self, id: usize, cx: &mut Context) {
        let pod = self.0.get_mut(&id).unwrap();
        if cx.scenario.jobs[cx.history.pods[id].job].has(NeverStarts) {
            return;
        }
        if is_silent(&pod.node, cx) {
            cx.agenda.add(cx.now + SECOND, Event::Pod(id, PodEvent::Begin));
        } else if cx.history.suffers(&Victim::All, &[RegistryDown], cx.now) {
            pod.stage = Stage::Waiting("ImagePullBackOff");
            cx.agenda.add(cx.now + PULL_AGAIN, Event::Pod(id, PodEvent::Begin));
        } else {
            (pod.stage, cx.history.pods[id].started) = (Stage::Running, Some(cx.now));
            begin_task(pod, id, 0, cx);
        }
    }

    fn end_task(&mut self, id: usize, cx: &mut Context) {
        let pod = self.0.get_mut(&id).unwrap();
        let Fate { attempt, outcome, exit_code, .. } = pod.task.take().unwrap();
        (cx.history.attempts[attempt].until, cx.history.attempts[attempt].outcome) = (cx.now, outcome);
        let mut ending = Ending { exit_code, is_out_of_memory: outcome == Outcome::OutOfMemory, ..Ending::default() };
        match &mut pod.launcher {
            None => ending.reason = (outcome == Outcome::TimedOut).then_some("DeadlineExceeded"),
            // The kernel kills the launcher with the task.
            Some(_) if ending.is_out_of_memory => {}
            Some((plan, report)) => {
                let (life, code) =
                    (&cx.history.pods[id], if outcome == Outcome::TimedOut { TIMED_OUT } else { exit_code });
                report.failed.extend((code != 0).then_some((report.ended, code)));
                (report.ended, report.running) = (report.ended + 1, false);
                report.millis = (cx.now - life.started.unwrap()) as u64;
                let (next, has_time) =
                    (report.ended as usize, plan.stop_after_millis.is_none_or(|it| report.millis <= it));
                if next < life.tasks.len() && has_time {
                    return begin_task(pod, id, next, cx);
                }
                ending.exit_code = i32::from(next < life.tasks.len() || !report.failed.is_empty());
            }
        }
        self.end(id, ending, cx);
    }

    fn end(&mut self, id: usize, ending: Ending, cx: &mut Context) {
        let pod = self.0.get_mut(&id).unwrap();
        cut_short(pod, cx);
        let report = pod.launcher.as_ref().filter(|_| cx.history.pods[id].started.is_some());
        let last_words = report.map(|(_, report)| json!(report).to_string()).unwrap_or_default();
        pod.stage = Stage::Ended(Ending { at: cx.now, last_words, ..ending });
        cx.history.pods[id].exited = Some(cx.now);
    }

    /// Heeds the pod's deletion and writes its status, if the kubelet can reach the API server.
    fn sync(&mut self, id: usize, cx: &mut Context) {
        let (Some(pod), key) = (self.0.get_mut(&id).filter(|pod| !is_silent(&pod.node, cx)), cx.pod_key(id)) else {
            return;
        };
        let is_doomed = cx.store.get(&key).is_ok_and(|object| is_deleting(&object));
        match pod.stage {
            Stage::Waiting(_) if is_doomed => self.end(id, Ending { exit_code: 137, ..Ending::default() }, cx),
            Stage::Running if is_doomed => {
                cut_short(pod, cx);
                pod.stage = Stage::Stopping;
                let is_slow = cx.scenario.jobs[cx.history.pods[id].job].has(LongGrace);
                cx.agenda.add(cx.now + if is_slow { LONG_GRACE / 2 } else { SECOND }, Event::Pod(id, PodEvent::Exit));
            }
            _ => {}
        }
        let stage = &self.0[&id].stage;
        cx.store.edit(&key, |object| pod_status::write(object, stage));
        if is_doomed && matches!(stage, Stage::Ended(_)) {
            let _ = cx.store.delete(&key, &json!({"gracePeriodSeconds": 0}), cx.now);
        }
    }
}

fn launcher(container: &Value) -> Option<(Plan, Report)> {
    let variable = list(&container["env"]).iter().find(|variable| variable["name"] == plan_variable(0))?;
    Some((serde_json::from_str(&expand(text(&variable["value"]), |_| None)).unwrap(), Report::default()))
}

fn begin_task(pod: &mut Pod, id: usize, place: usize, cx: &mut Context) {
    let fate = tasks::begin(cx.history.pods[id].tasks[place], id, pod.memory, cx);
    pod.task = Some(fate);
    pod.launcher.iter_mut().for_each(|(_, report)| report.running = true);
    if fate.ends < NEVER {
        cx.agenda.add(fate.ends, Event::Pod(id, PodEvent::TaskEnds(fate.attempt)));
    }
}

fn cut_short(pod: &mut Pod, cx: &mut Context) {
    if let Some(Fate { attempt, .. }) = pod.task.take() {
        (cx.history.attempts[attempt].until, cx.history.attempts[attempt].outcome) = (cx.now, Outcome::CutShort);
    }
}
