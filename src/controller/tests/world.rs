//! The loop, on a clock that moves only when a test says so.

use serde_json::{Value, json};

use super::api_server::{BUDGET, JOB, NODE, POD, VM};
use super::calls::{Fault, Outside};
use super::manifests::{merged, namespaces, node, text};
use super::summary;
use crate::api::own_nodes::OwnNodes;
use crate::cloud::State as CloudState;
use crate::controller::Options;
use crate::controller::address::Unreadable;
use crate::controller::effects::Effect;

use crate::controller::replies::Reply;
use crate::controller::state::State;
use crate::controller::step::Step;
use crate::duration;
use crate::planner::{Algorithm, MINUTE, Millis, NEVER, SECOND};
use crate::policy::{Action, Decision, Policy, Settings, Snapshot};

/// The start of 2030.
pub const DAWN: Millis = 1_893_456_000_000;
const SETTINGS: Settings = Settings { algorithm: Algorithm::Best, risk: Some(0.003) };

/// A controller that is running.
struct Leader {
    state: State,
    policy: Policy,
    replies: Vec<Reply>,
    wake_at: Millis,
}

#[derive(Default)]
pub struct World {
    pub outside: Outside,
    /// Every effect so far, and when it began.
    pub effects: Vec<(Millis, Effect)>,
    /// The last that the policy was shown.
    pub snapshot: Snapshot,
    /// Why the controller has stopped by itself.
    pub refusal: Option<Unreadable>,
    /// Each befalls the effects whose summary starts like this. For a cloud, the VM's type may follow.
    pub faults: Vec<(&'static str, Fault)>,
    pub is_watch_stalled: bool,
    /// Calls take effect at once, and their answers wait.
    pub are_replies_stalled: bool,
    /// The replies to effects whose summary starts like this arrive only once it is unset.
    pub holds_replies: Option<&'static str>,
    held_replies: Vec<Reply>,
    /// For the next pass, in the policy's place.
    pub actions: Vec<Action>,
    /// The real policy decides, pods run for their expected time, and VMs join once they have booted. Without this,
    /// waiting tasks start wherever they fit, and nothing else happens unless the test does it.
    pub is_automatic: bool,
    /// No waiting task starts by itself.
    holds_tasks: bool,
    /// A merge patch for the Node of each VM that joins.
    pub joins_with: Option<Value>,
    /// How much longer than expected each pod runs.
    pub overrun: Millis,
    /// It gives the status that a pod of this age gets, where that is not the usual one.
    pub fate: Option<fn(&Value, Millis) -> Option<Value>>,
    pub own_nodes: OwnNodes,
    leader: Option<Leader>,
    joined: Vec<String>,
}

impl World {
    /// No controller runs until it is started.
    pub fn at(now: Millis, objects: impl IntoIterator<Item = Value>) -> Self {
        let mut world = Self { outside: Outside { now, ..Outside::default() }, ..Self::default() };
        objects.into_iter().for_each(|object| world.create(object));
        world
    }

    pub fn with(objects: impl IntoIterator<Item = Value>) -> Self {
        Self::at(DAWN, namespaces().into_iter().chain(objects))
    }

    pub fn now(&self) -> Millis {
        self.outside.now
    }

    pub fn create(&mut self, object: Value) {
        self.outside.api.create(object, self.outside.now).unwrap();
    }

    pub fn is_led(&self) -> bool {
        self.leader.is_some()
    }

    pub fn kill(&mut self) {
        self.leader = None;
    }

    /// Starts a controller, in place of any that runs.
    pub fn start(&mut self) {
        let options = Options {
            namespace: "default".into(),
            settings: SETTINGS,
            providers: vec!["simulated".into(), "clusterApi".into(), "karpenter".into()],
            max_rent_per_hour: None,
            own_nodes: self.own_nodes.clone(),
            plain_jobs: true,
            runs: true,
            launcher_image: Some(crate::controller::LauncherImage::new("launcher".into(), vec!["amd64".into()])),
            listen: ([127, 0, 0, 1], 0).into(),
            leader_elect: false,
            api_qps: 1,
            store: None,
        };
        let (mut state, mut step) = (State::new(&options), self.step());
        self.outside.api.list_afresh();
        self.outside.api.events.drain(..).for_each(|observation| state.observe(observation, &mut step));
        self.refusal = state.begin(step.now).err();
        let leader = Leader {
            state,
            policy: Policy::new(SETTINGS).with_fresh_outlooks(),
            replies: Vec::new(),
            wake_at: step.now,
        };
        self.leader = self.refusal.is_none().then_some(leader);
        self.execute(step);
    }

    /// Makes each pass that is due until then, and no other.
    pub fn run_until(&mut self, end: Millis) {
        loop {
            self.settle();
            if self.now() >= end {
                return;
            }
            let tick = if self.is_automatic { self.now() + SECOND / 2 } else { NEVER };
            self.outside.now = end.min(tick).min(self.leader.as_ref().map_or(NEVER, |leader| leader.wake_at));
        }
    }

    pub fn run_for(&mut self, time: Millis) {
        self.run_until(self.now() + time);
    }

    pub fn count(&self, prefix: &str) -> usize {
        self.effects.iter().filter(|(_, effect)| summary::of(effect).starts_with(prefix)).count()
    }

    pub fn submit(&mut self, object: Value) {
        self.create(object);
        self.run_for(30 * SECOND);
    }

    pub fn edit(&mut self, kind: &str, name: &str, patch: Value) {
        self.outside.api.patch(kind, name, patch).unwrap();
        self.run_for(5 * SECOND);
    }

    pub fn remove(&mut self, kind: &str, name: &str) {
        self.outside.api.delete(kind, name, &Value::Null).unwrap();
    }

    /// Deletes the job and its pods, as the garbage collector would.
    pub fn withdraw(&mut self, job: &str) {
        self.remove(JOB, job);
        let pods = self.outside.api.all(POD).map(|pod| text(&pod["metadata"]["name"]).to_owned());
        pods.filter(|pod| pod.starts_with(job)).collect::<Vec<_>>().iter().for_each(|pod| self.remove(POD, pod));
    }

    /// Skips ahead to where the idle VMs are due to go, and lets them.
    pub fn release_idle_vms(&mut self) {
        let launched = self.outside.cloud.existing().filter_map(|vm| vm.launched).min().unwrap();
        self.outside.now = launched + 59 * MINUTE;
        self.run_for(3 * MINUTE);
        assert_eq!(self.outside.api.all(VM).count(), 0);
    }

    pub fn launches(&self) -> usize {
        self.outside.cloud.vms.len()
    }

    /// Gives what is spent, held and left.
    pub fn figures(&self, budget: &str) -> [f64; 3] {
        let status = self.outside.api.get(BUDGET, budget).unwrap()["status"].take();
        ["spent", "held", "left"].map(|field| status[field].as_f64().unwrap())
    }

    /// Gives the reason and the message of its first condition.
    pub fn verdict(&self, kind: &str, name: &str) -> String {
        let condition = self.outside.api.get(kind, name).unwrap()["status"]["conditions"][0].take();
        format!("{}: {}", text(&condition["reason"]), text(&condition["message"]))
    }

    /// Registers the Node of the VM with this name, with no label or taint but those in `joins_with`.
    pub fn join(&mut self, name: &str) {
        let vm = self.outside.cloud.existing().find(|vm| vm.record_name == name).unwrap();
        let registered = merged(node(name, 4), json!({"spec": {"providerID": vm.provider_id}}));
        self.joined.push(name.into());
        self.create(merged(registered, self.joins_with.clone().unwrap_or(json!({}))));
    }

    /// The seed is fixed, so that jitter is steady, except where a VM may need a new name.
    fn step(&self) -> Step {
        let records = self.effects.iter().filter(|(_, effect)| matches!(effect, Effect::Vm(..))).count();
        Step::new(self.now(), if self.is_automatic || !self.actions.is_empty() { records as u64 } else { 0 })
    }

    /// Makes passes until none is due. Calls take no time.
    fn settle(&mut self) {
        if self.is_automatic {
            self.play_kubelets();
        }
        for _ in 0..1000 {
            let mut step = self.step();
            let Some(leader) = &mut self.leader else { return };
            if self.holds_replies.is_none() {
                leader.replies.append(&mut self.held_replies);
            }
            let observations =
                if self.is_watch_stalled { Vec::new() } else { std::mem::take(&mut self.outside.api.events) };
            let replies = if self.are_replies_stalled { Vec::new() } else { std::mem::take(&mut leader.replies) };
            let has_news = !(observations.is_empty() && replies.is_empty() && self.actions.is_empty());
            if !has_news && leader.wake_at > step.now {
                return;
            }
            replies.into_iter().for_each(|reply| leader.state.take_reply(reply, &mut step));
            observations.into_iter().for_each(|observation| leader.state.observe(observation, &mut step));
            // As in the real loop, only what a pass itself asks for sets the alarm.
            step.wake_at = NEVER;
            if let Err(refusal) = leader.state.review(&mut step) {
                (self.refusal, self.leader) = (Some(refusal), None);
                return;
            }
            if let Some(snapshot) = leader.state.snapshot(&mut step) {
                let decision = if self.is_automatic {
                    leader.policy.decide(&snapshot, step.now)
                } else {
                    let starts = if self.holds_tasks { Vec::new() } else { first_fit(&snapshot) };
                    let actions = [starts, std::mem::take(&mut self.actions)].concat();
                    Decision { actions, wake_at: NEVER, outlooks: None }
                };
                leader.state.act(decision, &mut step);
                leader.state.write(&snapshot, &mut step);
                self.snapshot = snapshot;
            }
            leader.wake_at = step.wake_at;
            assert!(step.reports.is_empty(), "undelivered: {:?}", step.reports);
            self.execute(step);
        }
        panic!("the controller spins: {:?}", self.effects.last());
    }

    fn execute(&mut self, step: Step) {
        for effect in step.effects {
            let Some(leader) = &mut self.leader else { return };
            let words = match &effect {
                Effect::Cloud(.., order) => format!("{} {}", summary::of(&effect), order.terms.name),
                _ => summary::of(&effect),
            };
            let fault = self.faults.iter().find(|(start, _)| words.starts_with(start)).map(|(_, fault)| *fault);
            self.effects.push((step.now, effect.clone()));
            let is_held = self.holds_replies.is_some_and(|start| words.starts_with(start));
            if is_held { &mut self.held_replies } else { &mut leader.replies }
                .extend(self.outside.answer(effect, fault));
            if fault == Some(Fault::Crash) {
                self.faults.retain(|(_, fault)| *fault != Fault::Crash);
                self.kill();
            }
        }
    }

    fn play_kubelets(&mut self) {
        let (now, api) = (self.now(), &mut self.outside.api);
        for pod in api.all(POD).filter(|pod| pod["spec"]["nodeName"].is_string()).cloned().collect::<Vec<_>>() {
            let began = pod["status"].get("startTime").unwrap_or(&pod["metadata"]["creationTimestamp"]);
            let created: jiff::Timestamp = text(began).parse().unwrap();
            let annotations = &pod["metadata"]["annotations"];
            let runtime = annotations.get("kwok.burstline.dev/runtime");
            let expected = duration::parse(text(runtime.unwrap_or(&annotations["burstline.dev/expected-runtime"])));
            let is_live = !["Succeeded", "Failed"].contains(&text(&pod["status"]["phase"]));
            if let Some(status) =
                self.fate.filter(|_| is_live).and_then(|fate| fate(&pod, now - created.as_millisecond()))
            {
                if status != pod["status"] {
                    api.patch(POD, text(&pod["metadata"]["name"]), json!({"status": status})).unwrap();
                }
                continue;
            }
            let phase = match text(&pod["status"]["phase"]) {
                "" => "Running",
                "Running" if now >= created.as_millisecond() + expected.unwrap() + self.overrun => "Succeeded",
                _ => continue,
            };
            api.patch(POD, text(&pod["metadata"]["name"]), json!({"status": {"phase": phase}})).unwrap();
        }
        let has_booted = |name: &str, launched: Option<Millis>| {
            let boot =
                api.get(VM, name).ok().and_then(|vm| duration::parse(text(&vm["spec"]["terms"]["bootTime"])).ok());
            let node = api.get(VM, name).map(|vm| text(&vm["status"]["nodeName"]).to_owned()).unwrap_or_default();
            boot.is_some_and(|boot| launched <= Some(now - boot))
                && api.get(NODE, name).or(api.get(NODE, &node)).is_err()
        };
        let alive = self.outside.cloud.existing().filter(|vm| vm.state == CloudState::Alive);
        let booted =
            alive.filter(|vm| !self.joined.contains(&vm.record_name) && has_booted(&vm.record_name, vm.launched));
        booted.map(|vm| vm.record_name.clone()).collect::<Vec<_>>().iter().for_each(|name| self.join(name));
    }
}

/// What the policy is shown of these objects once admission has answered, with no task started.
pub fn snapshot_of(objects: Vec<Value>, own_nodes: OwnNodes) -> Snapshot {
    let mut world = World { own_nodes, holds_tasks: true, ..World::with(objects) };
    world.start();
    world.run_for(SECOND);
    world.snapshot
}

/// Starts waiting tasks on the first open hosts that have room.
fn first_fit(snapshot: &Snapshot) -> Vec<Action> {
    let mut actions = Vec::new();
    let mut left: Vec<u32> =
        snapshot.jobs.values().map(|job| job.waiting_tasks().min(job.start_limit.unwrap_or(u32::MAX))).collect();
    for (host_id, host) in snapshot.hosts.iter().filter(|(_, host)| host.open) {
        let mut free = host.free();
        for ((id, job), left) in
            snapshot.jobs.iter().zip(&mut left).filter(|((_, job), _)| job.sets[0].fits_host(*host_id, host))
        {
            while *left > 0 && free.holds(&job.sets[0].demand) {
                (free, *left) = (free - job.sets[0].demand, *left - 1);
                actions.push(Action::Start { job: *id, group: 0, host: *host_id });
            }
        }
    }
    actions
}
