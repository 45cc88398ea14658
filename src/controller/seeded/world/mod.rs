//! Runs a scenario: the real controller among pretend servers, from event to event.

mod agenda;
mod archive;
mod cloud;
mod context;
mod kubelets;
mod mishaps;
mod network;
mod nodes;
mod pod_status;
mod process;
mod recorder;
mod tasks;
mod tools;
mod users;
mod wire;

use serde_json::Value;

use super::api::store::{BAGS, Change, JOBS, NODES, Store, Verb};
use super::history::{Halt, History, JobLife, Victim};
use super::scenario::Scenario;
use super::scenario::ingredient::Ingredient::{ControllerAway, ControllerKilled};
use super::scenario::mishaps::Cue;
use super::scheduler::Scheduler;
use super::time::{self, HOUR, MINUTE, NEVER, SECOND, Time};
use super::{json, manifests};
use crate::store::faulty::Faulty;
use agenda::{Agenda, Event, NodeEvent};
use context::Context;
use kubelets::Kubelets;
use network::Network;
use process::Process;
use recorder::Recorder;
use tools::Tools;
use wire::{Call, Wire};

/// A run goes on for this long after all is done, to see the controller fall silent.
pub const CALM: Time = 5 * MINUTE;
/// It waits this long for the last VM to go, which is more than any billing increment.
const LAST_RELEASE: Time = 70 * MINUTE;
/// No job that makes progress takes this long.
const LONGEST_RUN: Time = 48 * HOUR;
/// The kubelet starts a controller that has exited again after this long.
const RESTART: Time = 20 * SECOND;
/// A controller that reads its clock this often in a minute, beyond what its calls explain, makes pass after pass.
const SPINNING: u64 = 10_000;
const READS_PER_CALL: u64 = 100;

pub fn run(scenario: &Scenario) -> History {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        time::begin_at(scenario.dawn);
        // The controller and kube take their jitter from this thread's generator.
        fastrand::seed(scenario.dice.of("jitter").within(0..i64::MAX) as u64);
        let (wire, mut calls) = Wire::new(cloud::visibility_lag(scenario));
        let mut world = World::new(scenario, wire);
        while world.cx.history.end == 0 {
            let next = world.cx.agenda.next_time();
            tokio::select! {
                biased;
                Some(call) = calls.recv() => world.accept(call),
                (halt, words) = world.process.halt() => world.note_halt(halt, words),
                () = time::sleep_until(next) => world.advance(),
            }
        }
        world.cx.history
    })
}

struct World<'a> {
    cx: Context<'a>,
    wire: Wire,
    process: Process,
    network: Network,
    scheduler: Scheduler,
    kubelets: Kubelets,
    tools: Tools,
    recorder: Recorder,
    cues_given: Vec<Cue>,
    /// As of the last round.
    calls: u64,
}

impl<'a> World<'a> {
    fn new(scenario: &'a Scenario, wire: Wire) -> Self {
        let history = History { jobs: vec![JobLife::default(); scenario.jobs.len()], ..History::default() };
        let (now, mut store, mut agenda) = (scenario.dawn, Store::default(), Agenda::default());
        manifests::cluster(scenario).into_iter().for_each(|object| drop(store.create(object, false, now).unwrap()));
        scenario.jobs.iter().enumerate().for_each(|(at, job)| agenda.add(job.arrives, Event::Arrive(at)));
        agenda.add(now, Event::StartController);
        agenda.add(now + MINUTE, Event::Round);
        process::take_clock_reads();
        Self {
            cx: Context { scenario, now, store, archive: Faulty::in_memory(), agenda, history, waiting: Vec::new() },
            wire,
            process: Process::default(),
            network: Network::default(),
            scheduler: Scheduler::default(),
            kubelets: Kubelets::default(),
            tools: Tools::default(),
            recorder: Recorder::default(),
            cues_given: Vec::new(),
            calls: 0,
        }
    }

    fn accept(&mut self, call: Call) {
        self.cx.now = time::now();
        self.network.accept(call, &mut self.cx);
    }

    fn note_halt(&mut self, halt: Halt, words: String) {
        self.cx.now = time::now();
        self.cx.history.halts.push((self.cx.now, halt, words));
        match halt {
            Halt::Exited => self.cx.agenda.add(self.cx.now + RESTART, Event::StartController),
            Halt::Panicked | Halt::Spun => self.end(),
        }
    }

    fn advance(&mut self) {
        self.cx.now = time::now();
        while let Some(event) = self.cx.agenda.take_due(self.cx.now) {
            let mut is_by_controller = matches!(event, Event::Serve(_));
            self.handle(event);
            // What the others do about a change makes further ones.
            while let changes = self.cx.store.take_changes()
                && !changes.is_empty()
            {
                changes.iter().for_each(|change| self.spread(change, is_by_controller));
                is_by_controller = false;
            }
            self.give_cues();
        }
    }

    fn handle(&mut self, event: Event) {
        let cx = &mut self.cx;
        match event {
            Event::Serve(call) => self.network.serve(call, cx),
            Event::Arrive(job) => users::submit(job, cx),
            Event::Look(job) => self.tools.look(job, cx),
            Event::Strike(..) if cx.history.calm_since.is_some() => {}
            Event::Strike(mishap, tries) => mishaps::strike(mishap, tries, cx),
            Event::Relent(mishap) => mishaps::relent(mishap, cx),
            Event::Restore(key, earlier) => cx.store.edit(&key, |object| *object = Value::clone(&earlier)),
            Event::StartController => {
                let is_down = cx.history.suffers(&Victim::All, &[ControllerKilled, ControllerAway], cx.now);
                if !is_down && !self.process.is_running() {
                    self.process.start(&self.wire, cx.scenario, &cx.archive);
                }
            }
            Event::KillController => self.process.kill(),
            Event::BreakWatches { and_compact } => self.network.break_watches(and_compact, cx),
            Event::Schedule => self.scheduler.run_round(&mut cx.store, cx.now),
            Event::Pod(pod, event) => self.kubelets.handle(pod, event, cx),
            Event::Node(node, event) => {
                nodes::handle(&node, event, cx);
                match event {
                    NodeEvent::Die => self.kubelets.lose(&node, cx),
                    NodeEvent::Refresh => self.kubelets.catch_up(&node, cx),
                    _ => {}
                }
            }
            Event::Join(vm) => cloud::join(vm, cx),
            Event::Collect(owner) => nodes::collect_orphans(&owner, cx),
            Event::Round => self.make_round(),
        }
    }

    fn spread(&mut self, change: &Change, is_by_controller: bool) {
        let cx = &mut self.cx;
        self.network.announce(change, cx);
        if let Some(time) = self.scheduler.observe(change, cx.now) {
            cx.agenda.add(time + 5, Event::Schedule);
        }
        if let Some(pod) = self.recorder.observe(change, is_by_controller, cx) {
            self.kubelets.observe(pod, change, cx);
        }
        match (change.verb, change.key.resource) {
            (Verb::Deleted, NODES) => {
                cx.agenda.add(cx.now + nodes::QUARANTINE, Event::Node(change.key.name.clone(), NodeEvent::CollectPods));
            }
            (Verb::Deleted, BAGS | JOBS) => {
                // A pod whose creation was under way is collected later.
                for delay in [50, 30 * SECOND] {
                    cx.agenda.add(cx.now + delay, Event::Collect(json::uid(&change.object).into()));
                }
            }
            _ => {}
        }
    }

    fn give_cues(&mut self) {
        let vms = &self.cx.history.vms;
        let has_released = vms.iter().any(|vm| vm.released.is_some());
        for (cue, is_due) in [(Cue::Dawn, true), (Cue::FirstLaunch, !vms.is_empty()), (Cue::FirstRelease, has_released)]
        {
            if is_due && !self.cues_given.contains(&cue) {
                self.cues_given.push(cue);
                mishaps::give_cue(cue, &mut self.cx);
            }
        }
    }

    fn make_round(&mut self) {
        let calls = self.cx.history.calls - std::mem::replace(&mut self.calls, self.cx.history.calls);
        let reads = process::take_clock_reads();
        if reads > SPINNING + READS_PER_CALL * calls {
            return self
                .note_halt(Halt::Spun, format!("it read its clock {reads} times in a minute, for {calls} calls"));
        }
        users::abandon_stuck_jobs(&mut self.cx);
        let (history, now) = (&mut self.cx.history, self.cx.now);
        let mishaps = history.mishaps.iter().map(|struck| struck.until).filter(|until| *until < NEVER);
        let over_at = history.jobs.iter().map(JobLife::over_at).chain(mishaps).max().unwrap_or(0);
        let has_vms =
            history.vms.iter().any(|vm| vm.ended > now) || history.records.values().any(|it| it.removed.is_none());
        history.calm_since = (over_at <= now && !has_vms).then(|| history.calm_since.unwrap_or(now));
        let end = history.calm_since.map_or(over_at + LAST_RELEASE, |since| since + CALM);
        if now >= end.min(self.cx.scenario.dawn + LONGEST_RUN) {
            self.end();
        }
        self.cx.agenda.add(now + MINUTE, Event::Round);
    }

    fn end(&mut self) {
        archive::record(&mut self.cx);
        (self.cx.history.ledger_total, self.cx.history.end) = (recorder::ledger_total(&self.cx), self.cx.now);
    }
}
