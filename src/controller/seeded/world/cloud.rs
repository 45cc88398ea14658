//! A pretend cloud. Its VMs are those in the history.

use serde_json::json;

use super::agenda::{Event, NodeEvent};
use super::context::{Context, take_waiting};
use super::wire::{CloudAnswer, CloudRequest};
use crate::cloud::{CloudError, ErrorKind, Instance, State};
use crate::controller::seeded::history::{Struck, Victim, VmLife};
use crate::controller::seeded::manifests;
use crate::controller::seeded::scenario::Scenario;
use crate::controller::seeded::scenario::ingredient::Ingredient::{self, *};
use crate::controller::seeded::time::{NEVER, SECOND, Time};

pub fn visibility_lag(scenario: &Scenario) -> Time {
    if scenario.has(LateListing) { 20 * SECOND } else { 0 }
}

pub fn serve(request: &CloudRequest, cx: &mut Context) -> CloudAnswer {
    refuse(&Victim::All, &[(CloudDown, ErrorKind::Unavailable), (CloudThrottles, ErrorKind::Throttled)], cx)?;
    let vms = match request {
        CloudRequest::Launch { name, record_uid, vm_type } => match cx.history.vm_named(name) {
            Some(earlier) => vec![earlier],
            None => vec![launch(name, record_uid, vm_type, cx)?],
        },
        CloudRequest::List { record_uid } => {
            let is_listed = |vm: &VmLife| {
                vm.launched + visibility_lag(cx.scenario) <= cx.now
                    && record_uid.as_ref().is_none_or(|uid| *uid == vm.record_uid)
            };
            (0..cx.history.vms.len()).filter(|vm| is_listed(&cx.history.vms[*vm])).collect()
        }
        CloudRequest::Delete { name } => vec![delete(name, cx)],
    };
    Ok(vms.into_iter().map(|vm| instance(&cx.history.vms[vm], cx.now)).collect())
}

fn refuse(victim: &Victim, causes: &[(Ingredient, ErrorKind)], cx: &Context) -> Result<(), CloudError> {
    let cause = causes.iter().find(|(mishap, _)| cx.history.suffers(victim, &[*mishap], cx.now));
    cause.map_or(Ok(()), |(mishap, kind)| Err(CloudError::new(*kind, format!("{mishap:?}"))))
}

fn provider_id(vm: &VmLife) -> String {
    format!("world://{}", vm.name)
}

fn instance(vm: &VmLife, now: Time) -> Instance {
    Instance {
        handle: vm.name.clone(),
        record_name: vm.name.clone(),
        record_uid: vm.record_uid.clone(),
        provider_id: Some(provider_id(vm)),
        node_name: None,
        launched: Some(vm.launched),
        state: match vm.released {
            _ if vm.ended <= now => State::Gone,
            Some(_) => State::Deleting,
            None => State::Alive,
        },
        cause: None,
    }
}

fn launch(name: &str, record_uid: &str, vm_type: &str, cx: &mut Context) -> Result<usize, CloudError> {
    let (now, vm) = (cx.now, cx.history.vms.len());
    let at = cx.scenario.vm_types.iter().position(|known| known.name == vm_type).unwrap();
    refuse(&Victim::VmType(at), &[(NoCapacity, ErrorKind::NoCapacity), (CloudQuota, ErrorKind::Quota)], cx)?;
    let (name, record_uid, terms) = (name.to_owned(), record_uid.to_owned(), &cx.scenario.vm_types[at]);
    let victim = Victim::Node(name.clone());
    cx.history.vms.push(VmLife {
        name,
        record_uid,
        vm_type: at,
        launched: now,
        joined: None,
        released: None,
        ended: NEVER,
    });
    if take_waiting(&mut cx.waiting, |it| it.kind == VmNeverJoins).is_some() {
        cx.history.mishaps.push(Struck { kind: VmNeverJoins, from: now, until: now + terms.join_timeout, victim });
        return Ok(vm);
    }
    let joins = now + (terms.boot as f64 * cx.scenario.dice.of("joins").nth(vm as u64).between(0.8..1.05)) as Time;
    cx.agenda.add(joins, Event::Join(vm));
    if take_waiting(&mut cx.waiting, |it| it.kind == BadVm).is_some() {
        cx.history.mishaps.push(Struck { kind: BadVm, from: joins, until: NEVER, victim });
    }
    Ok(vm)
}

fn delete(name: &str, cx: &mut Context) -> usize {
    let at = cx.history.vm_named(name).unwrap();
    let delays = cx.history.struck(&[SlowRelease]).filter(|struck| struck.from <= cx.now).map(|struck| struck.until);
    let (ends, vm) = (delays.fold(cx.now, Time::max), &mut cx.history.vms[at]);
    if vm.ended == NEVER {
        (vm.released, vm.ended) = (Some(cx.now), ends);
        cx.agenda.add(cx.now, Event::Node(name.into(), NodeEvent::Die));
    }
    at
}

/// Its Node has the taint that the manual asks for, and the controller adds its labels.
pub fn join(vm: usize, cx: &mut Context) {
    let vm = &mut cx.history.vms[vm];
    if vm.ended < NEVER {
        return;
    }
    vm.joined = Some(cx.now);
    let spec =
        json!({"providerID": provider_id(vm), "taints": [{"key": "burstline.dev/rented", "effect": "NoSchedule"}]});
    let machine = &cx.scenario.vm_types[vm.vm_type].machine;
    for object in manifests::node(&vm.name, machine, json!({"spec": spec}), cx.scenario) {
        cx.store.create(object, false, cx.now).unwrap();
    }
}
