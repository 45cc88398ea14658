//! Makes mishaps happen. Most last a while, and the part that they concern looks them up in the history.

use serde_json::{Value, json};

use super::agenda::{Event, NodeEvent, PodEvent};
use super::context::Context;
use super::recorder::{history_key, ledger_key};
use super::{archive, nodes, users};
use crate::controller::seeded::api::store::{Key, VMS};
use crate::controller::seeded::history::{PodLife, Struck, Victim};
use crate::controller::seeded::json::merge;
use crate::controller::seeded::scenario::ingredient::Ingredient::*;
use crate::controller::seeded::scenario::mishaps::{Cue, Mishap};
use crate::controller::seeded::time::{NEVER, SECOND, Time};

/// A mishap that finds no victim looks again so often, and so many times.
const LOOK_AGAIN: (Time, u32) = (10 * SECOND, 20);
/// After this, another replica leads.
const TAKEOVER: Time = 14 * SECOND;

pub fn give_cue(cue: Cue, cx: &mut Context) {
    for mishap in cx.scenario.mishaps.iter().filter(|mishap| mishap.cue == cue) {
        cx.agenda.add(cx.now + mishap.delay, Event::Strike(*mishap, 0));
    }
}

pub fn strike(mishap: Mishap, tries: u32, cx: &mut Context) {
    let Mishap { kind, lasts, .. } = mishap;
    if matches!(kind, TaskHangs | VmNeverJoins | BadVm) {
        return cx.waiting.push(mishap);
    }
    let Some(victim) = mishap.dice.of("victim").choose(candidates(&mishap, cx)) else {
        if tries < LOOK_AGAIN.1 {
            cx.agenda.add(cx.now + LOOK_AGAIN.0, Event::Strike(mishap, tries + 1));
        }
        return;
    };
    let is_for_good = matches!(kind, BadNode | NodeVanishes | TasksSlowDown | TasksSpeedUp);
    let until = if is_for_good { NEVER } else { cx.now + lasts };
    if lasts > 0 {
        cx.agenda.add(until, Event::Relent(cx.history.mishaps.len()));
    }
    cx.history.mishaps.push(Struck { kind, from: cx.now, until, victim: victim.clone() });
    match victim {
        Victim::All => strike_all(&mishap, cx),
        Victim::Job(job) => strike_job(&mishap, job, cx),
        Victim::Node(node) => strike_node(&mishap, node, cx),
        Victim::Pod(pod) if kind == PodEvicted => cx.agenda.add(cx.now, Event::Pod(pod, PodEvent::Evict)),
        Victim::Pod(pod) => drop(cx.store.delete(&cx.pod_key(pod), &Value::Null, cx.now)),
        Victim::VmType(_) => {}
    }
}

fn candidates(mishap: &Mishap, cx: &Context) -> Vec<Victim> {
    let own = cx.scenario.nodes.iter().map(|node| &node.name).filter(|node| !nodes::has_died(node, cx));
    let vms = || cx.history.vms.iter().filter(|vm| vm.ended == NEVER);
    let joined = vms().filter(|vm| vm.joined.is_some()).map(|vm| &vm.name);
    let jobs = |is_apt: &dyn Fn(usize) -> bool| {
        users::unfinished_jobs(cx).into_iter().filter(|job| is_apt(*job)).map(Victim::Job).collect()
    };
    let all_if = |is_possible: bool| Vec::from_iter(is_possible.then_some(Victim::All));
    match mishap.kind {
        NodeBlip | NodeDrained => own.chain(joined.take(1)).cloned().map(Victim::Node).collect(),
        NodeDown | BadNode | NodeVanishes => own.cloned().map(Victim::Node).collect(),
        VmLost | RecordDeleted => vms().map(|vm| Victim::Node(vm.name.clone())).collect(),
        PodDeleted | PodEvicted => {
            let pods = cx.history.pods.iter().enumerate();
            pods.filter(|(_, pod)| pod.started.is_some() && pod.exited.is_none())
                .map(|(at, _)| Victim::Pod(at))
                .collect()
        }
        TasksSlowDown | TasksSpeedUp | JobDeleted => jobs(&|_| true),
        JobSuspended | JobCancelled => jobs(&|job| !cx.scenario.jobs[job].has(Workflow)),
        DeadlineMoved => jobs(&|job| !cx.scenario.jobs[job].features.has_any(&[NoDeadline, ActiveDeadline, Workflow])),
        JobShrunk => jobs(&|job| users::is_elastic(job, cx)),
        NoCapacity | CloudQuota => (0..cx.scenario.vm_types.len()).map(Victim::VmType).chain([Victim::All]).collect(),
        BudgetCut => all_if(cx.scenario.budget.is_some()),
        LedgerDeleted | LedgerEmptied | LedgerDamaged => {
            let is_whole = !cx.history.suffers(&Victim::All, &[LedgerDamaged], cx.now);
            // The manual promises nothing for a ledger that goes while no controller is there to see it.
            let is_watched =
                cx.history.struck(&[ControllerKilled, ControllerAway]).all(|it| it.until + TAKEOVER < cx.now);
            all_if(is_whole && is_watched && cx.store.get(&ledger_key()).is_ok())
        }
        _ => all_if(true),
    }
}

fn strike_all(mishap: &Mishap, cx: &mut Context) {
    match mishap.kind {
        ApiDown => cx.agenda.add(cx.now, Event::BreakWatches { and_compact: false }),
        WatchesExpire => cx.agenda.add(cx.now, Event::BreakWatches { and_compact: true }),
        ControllerKilled | ControllerAway => cx.agenda.add(cx.now, Event::KillController),
        LedgerDeleted => {
            [ledger_key(), history_key()].iter().for_each(|key| drop(cx.store.delete(key, &Value::Null, cx.now)))
        }
        LedgerEmptied => [ledger_key(), history_key()]
            .iter()
            .for_each(|key| cx.store.edit(key, |it| merge(it, json!({"data": null})))),
        LedgerDamaged => {
            cx.agenda.add(cx.now, Event::KillController);
            cx.agenda.add(cx.now + TAKEOVER, Event::StartController);
            cx.agenda.add(cx.now + mishap.lasts, Event::Restore(ledger_key(), cx.store.get(&ledger_key()).unwrap()));
            cx.store.edit(&ledger_key(), |ledger| ledger["data"]["ledger.json"] = "{\"months\": {".into());
        }
        BudgetCut => users::set_budget(0.0, cx),
        RentStopped => users::set_draining(true, cx),
        StoreDown | StoreSlow | StoreFull => archive::spoil(mishap, cx),
        _ => {}
    }
}

fn strike_job(mishap: &Mishap, job: usize, cx: &mut Context) {
    match mishap.kind {
        DeadlineMoved => users::move_deadline(job, mishap.dice.of("factor").pick(&[0.5, 0.7, 2.0]), cx),
        JobSuspended => users::suspend(job, true, cx),
        JobDeleted => users::delete(job, cx),
        JobCancelled => users::cancel(job, cx),
        JobShrunk => users::shrink(job, cx),
        _ => {}
    }
}

fn strike_node(mishap: &Mishap, node: String, cx: &mut Context) {
    match mishap.kind {
        NodeBlip | NodeDown => {
            if mishap.lasts > nodes::TOLERATION {
                let is_here = |pod: &&mut PodLife| pod.node.as_ref() == Some(&node) && pod.reported.is_none();
                cx.history.pods.iter_mut().filter(is_here).for_each(|pod| pod.disrupted = Some(cx.now));
            }
            cx.agenda.add(cx.now, Event::Node(node, NodeEvent::Refresh));
        }
        NodeDrained => {
            cordon(&node, true, cx);
            nodes::evict_pods(&node, "EvictionByEvictionAPI", cx);
        }
        NodeVanishes => {
            cx.agenda.add(cx.now, Event::Node(node.clone(), NodeEvent::Die));
            cx.agenda.add(cx.now, Event::Node(node, NodeEvent::Remove));
        }
        VmLost => {
            let vm = cx.history.vm_named(&node).unwrap();
            cx.history.vms[vm].ended = cx.now;
            cx.agenda.add(cx.now, Event::Node(node, NodeEvent::Die));
        }
        RecordDeleted => drop(cx.store.delete(&Key::new(VMS, "", &node), &Value::Null, cx.now)),
        _ => {}
    }
}

fn cordon(node: &str, is_cordoned: bool, cx: &mut Context) {
    cx.store.edit(&nodes::key(node), |it| merge(it, json!({"spec": {"unschedulable": is_cordoned.then_some(true)}})));
}

pub fn relent(at: usize, cx: &mut Context) {
    let Struck { kind, victim, .. } = cx.history.mishaps[at].clone();
    if kind != TaskHangs && cx.history.suffers(&victim, &[kind], cx.now) {
        return;
    }
    match (kind, victim) {
        (NodeBlip | NodeDown, Victim::Node(node)) => cx.agenda.add(cx.now, Event::Node(node, NodeEvent::Refresh)),
        (NodeDrained, Victim::Node(node)) => cordon(&node, false, cx),
        (JobSuspended, Victim::Job(job)) => users::suspend(job, false, cx),
        // Its user has lost patience.
        (TaskHangs, Victim::Pod(pod)) if cx.history.pods[pod].exited.is_none() => {
            let _ = cx.store.delete(&cx.pod_key(pod), &Value::Null, cx.now);
        }
        (ControllerKilled | ControllerAway, _) => cx.agenda.add(cx.now, Event::StartController),
        (BudgetCut, _) => users::set_budget(cx.scenario.budget.as_ref().unwrap().per_month, cx),
        (RentStopped, _) => users::set_draining(false, cx),
        (StoreDown | StoreSlow | StoreFull, _) => archive::mend(cx),
        _ => {}
    }
}
