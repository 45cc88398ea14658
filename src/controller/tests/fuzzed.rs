//! The fuzzer's way in: stored records and the launcher's reports, as the whole controller takes them.

use serde_json::{Value, json};

use super::api_server::{BUDGET, CONFIG_MAP, JOB, POD, RECORD, TYPE, VM};
use super::manifests::{job, node, text};
use super::releases::{D7B981F, FA515D3, Release};
use super::world::World;
use crate::api::burst_vm::VmStatus;
use crate::api::job::JobStatus;
use crate::api::rent_budget::BudgetStatus;
use crate::api::vm_type::VmTypeStatus;
use crate::controller::ledger;
use crate::planner::SECOND;

const RELEASES: [Release; 2] = [FA515D3, D7B981F];

/// Each names an object of a release's, and has its status or the ledger's content.
pub fn stored_records() -> Vec<Value> {
    let mut records = Vec::new();
    for (at, release) in RELEASES.iter().enumerate() {
        for object in release.objects() {
            let (kind, name) = (text(&object["kind"]), text(&object["metadata"]["name"]));
            let stored = match kind {
                JOB | RECORD | VM | TYPE | BUDGET => object["status"].clone(),
                CONFIG_MAP => serde_json::from_str(text(&object["data"][ledger::KEY])).unwrap(),
                _ => continue,
            };
            records.push(json!({"of": format!("{at} {kind} {name}"), "stored": stored}));
        }
    }
    records
}

/// Starts a controller on a release's objects, with this record in place of the release's own.
pub fn resume_from(input: &[u8]) -> bool {
    let Ok(record) = serde_json::from_slice::<Value>(input) else { return false };
    let (stored, [at, kind, name]) = (&record["stored"], &Vec::from_iter(text(&record["of"]).split(' '))[..]) else {
        return false;
    };
    // The watches skip an object that they cannot read.
    let is_readable = match *kind {
        JOB | RECORD => serde_json::from_value::<JobStatus>(stored.clone()).is_ok(),
        VM => serde_json::from_value::<VmStatus>(stored.clone()).is_ok(),
        TYPE => serde_json::from_value::<VmTypeStatus>(stored.clone()).is_ok(),
        BUDGET => serde_json::from_value::<BudgetStatus>(stored.clone()).is_ok(),
        other => other == CONFIG_MAP,
    };
    let release = at.parse::<usize>().ok().and_then(|at| RELEASES.get(at));
    let Some(mut world) = release.filter(|_| is_readable && stored.is_object()).map(Release::world) else {
        return false;
    };
    let patches = match *kind {
        CONFIG_MAP => vec![json!({"data": {ledger::KEY: stored.to_string()}})],
        _ => vec![json!({"status": null}), json!({"status": stored})],
    };
    if patches.into_iter().any(|patch| world.outside.api.patch(kind, name, patch).is_err()) {
        return false;
    }
    world.start();
    world.run_for(SECOND);
    // The running tasks end, and add to what was stored.
    world.outside.now += 30 * SECOND;
    world.run_for(SECOND);
    world.is_led()
}

pub fn launcher_reports() -> Vec<Value> {
    vec![
        json!({"ended": 5, "millis": 300_000, "running": false, "failed": [[1, 3], [4, -1]], "last_words": {"3": "oops"}}),
        json!({"ended": 2, "millis": 1500, "running": true, "failed": [], "last_words": {}}),
    ]
}

/// Two pods of five tasks end in turn with this as their termination message, which any task can overwrite.
pub fn hear_report(input: &[u8]) -> bool {
    let message = String::from_utf8_lossy(input);
    for (phase, reason) in [("Succeeded", ""), ("Failed", ""), ("Failed", "Evicted")] {
        let container = json!({"name": "task", "command": ["work"], "resources": {"requests": {"cpu": 1}}});
        let packed = job(12, json!({"tasksPerPod": 5, "template": {"spec": {"containers": [container]}}}));
        let mut world = World::with([node("a", 1), packed]);
        world.is_automatic = true;
        world.start();
        for _ in 0..2 {
            world.run_for(SECOND);
            let Some(pod) = world.outside.api.all(POD).find(|pod| pod["status"]["phase"] == "Running") else { break };
            let state = json!({"terminated": {"exitCode": i32::from(phase == "Failed"), "message": message}});
            let status =
                json!({"phase": phase, "reason": reason, "containerStatuses": [{"name": "task", "state": state}]});
            let name = text(&pod["metadata"]["name"]).to_owned();
            world.outside.api.patch(POD, &name, json!({"status": status})).unwrap();
        }
        world.run_for(2 * SECOND);
        let status = world.outside.api.get(JOB, "job").unwrap()["status"].take();
        let settled = ["succeeded", "failed"].map(|field| status[field].as_u64().unwrap_or(0));
        assert!(settled.iter().sum::<u64>() <= 10, "two pods have settled more than their tasks: {status}");
    }
    serde_json::from_str::<crate::protocol::Report>(&message).is_ok()
}
