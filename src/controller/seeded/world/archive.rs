//! Pods' logs, the store's mishaps, and what the store holds in the end. That is read as the manual describes it.

use std::io::Read;
use std::time::Duration;

use flate2::read::GzDecoder;
use serde_json::Value;

use super::context::Context;
use super::nodes::{has_died, is_silent};
use crate::controller::seeded::api::request::Answer;
use crate::controller::seeded::api::store::{Key, Refusal};
use crate::controller::seeded::history::{KeptResult, KeptRow};
use crate::controller::seeded::json::{list, text};
use crate::controller::seeded::scenario::ingredient::Ingredient::*;
use crate::controller::seeded::scenario::mishaps::Mishap;
use crate::store::faulty::Faults;

/// Each task prints one line as it begins.
pub fn log_of(pod: &Key, cx: &Context) -> Answer {
    let object = match cx.store.get(pod) {
        Ok(object) => object,
        Err(refusal) => return Answer::refusing(&refusal),
    };
    let node = text(&object["spec"]["nodeName"]);
    if has_died(node, cx) || is_silent(node, cx) {
        return Answer::refusing(&Refusal {
            code: 500,
            reason: "InternalError",
            message: "no route to the kubelet".into(),
        });
    }
    let id = cx.history.pods.iter().rposition(|life| life.name == pod.name).unwrap();
    let is_marked = object["metadata"]["annotations"].get("burstline.dev/tasks").is_some();
    let line = |task: u32| {
        format!("{}task {task} in {}\n", if is_marked { format!("[{task}] ") } else { String::new() }, pod.name)
    };
    let lines = cx.history.attempts.iter().filter(|attempt| attempt.pod == id).map(|attempt| line(attempt.task));
    Answer::Whole(200, lines.collect::<String>().into())
}

pub fn spoil(mishap: &Mishap, cx: &Context) {
    // The longest is past the controller's patience.
    let delay =
        Duration::from_secs(if mishap.kind == StoreSlow { mishap.dice.of("slowness").pick(&[2, 8, 45]) } else { 0 });
    cx.archive.set(Faults { is_down: mishap.kind == StoreDown, is_full: mishap.kind == StoreFull, delay });
}

pub fn mend(cx: &Context) {
    cx.archive.set(Faults::default());
}

fn lines_of(packed: &[u8]) -> Vec<Value> {
    let mut lines = String::new();
    GzDecoder::new(packed).read_to_string(&mut lines).unwrap();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn record(cx: &mut Context) {
    let row = |row: &Value, is_closed: bool| KeptRow {
        job: text(&row["name"]).into(),
        is_closed,
        outcome: text(&row["outcome"]).into(),
        rent: list(&row["rent"]).iter().filter_map(|rent| rent["cost"].as_f64()).sum(),
    };
    for (path, content) in cx.archive.objects() {
        if let Some(name) = path.strip_suffix(".results") {
            let (index, logs) = content.split_at(name.rsplit('_').next().unwrap().parse().unwrap());
            cx.history.kept_results.extend(lines_of(index).iter().map(|line| {
                let place = |end: &str| Some(line["log"][end].as_u64()? as usize);
                KeptResult {
                    pod: text(&line["pod"]).into(),
                    task: line["task"].as_u64().unwrap() as u32,
                    has_succeeded: line["state"] == "Succeeded",
                    log: place("start")
                        .zip(place("end"))
                        .map(|(start, end)| String::from_utf8_lossy(&logs[start..end]).into()),
                }
            }));
        } else if path.starts_with("v1/open/") {
            cx.history.kept_rows.push(row(&serde_json::from_slice(&content).unwrap(), false));
        } else {
            cx.history.kept_rows.extend(lines_of(&content).iter().map(|line| row(line, true)));
        }
    }
}
