//! One pass: read what the values want, write what differs, delete what has left them, and tell the controller.

use std::collections::BTreeMap;

use anyhow::{Context, bail, ensure};
use serde_json::{Value, json};
use tracing::info;

use super::api::Api;
use super::objects::{self, KINDS, name};
use crate::controller::{CAPS_IN_FORCE, CONTROL};

/// The chart writes this ConfigMap.
const NAME: &str = "burstline-caps";
const KEY: &str = "caps.json";

/// Gives the List of budgets and types, if this is the chart's ConfigMap of them.
pub fn listed_in(config_map: &Value) -> Option<serde_json::Result<Value>> {
    config_map["data"][KEY].as_str().filter(|_| name(config_map) == NAME).map(serde_json::from_str)
}

fn wanted_in(config_map: &Value) -> anyhow::Result<Vec<Value>> {
    let list = listed_in(config_map).with_context(|| format!("it has no {KEY}"))??;
    let items = list["items"].as_array().context("it is not a List")?;
    for item in items {
        // A name goes into a URL.
        let is_plain = name(item).chars().all(|c| c.is_ascii_alphanumeric() || "-.".contains(c));
        ensure!(is_plain && !name(item).is_empty(), "{:?} is not a name", name(item));
        ensure!(KINDS.iter().any(|kind| item["kind"] == *kind), "{} is neither a budget nor a type", name(item));
    }
    Ok(items.clone())
}

pub struct Caps {
    release: String,
    /// By UID, the spec that was sent and the spec that came back, which has the CRD's defaults as well.
    written: BTreeMap<String, [Value; 2]>,
}

fn uid(object: &Value) -> &str {
    object["metadata"]["uid"].as_str().unwrap_or_default()
}

impl Caps {
    pub fn new(release: String) -> Self {
        Self { release, written: BTreeMap::new() }
    }

    pub async fn keep(&mut self, api: &Api) -> anyhow::Result<()> {
        // The objects are read before the values. So during a rollout, the keeper that has older values has older
        // versions of the objects too, and cannot undo the other's writes.
        let mut live = Vec::new();
        for kind in KINDS {
            live.push((kind, api.list(kind).await?));
        }
        self.written.retain(|known, _| live.iter().flat_map(|(_, all)| all).any(|object| uid(object) == known));
        let values = api.get("ConfigMap", NAME).await?.with_context(|| format!("the ConfigMap {NAME} is missing"))?;
        let owner = api.get("ClusterRole", "burstline").await?;
        let outcome = match wanted_in(&values) {
            Ok(wanted) => self.apply(api, &wanted, &live, owner.as_ref()).await,
            Err(error) => Err(error.context(format!("cannot use the ConfigMap {NAME}"))),
        };
        let in_force = values["data"]["digest"].as_str().filter(|_| outcome.is_ok()).unwrap_or_default();
        if api.get("ConfigMap", CONTROL).await?.is_some_and(|control| control["data"][CAPS_IN_FORCE] != in_force) {
            api.patch("ConfigMap", CONTROL, &json!({"data": {CAPS_IN_FORCE: in_force}})).await?;
        }
        outcome
    }

    /// One that is refused does not hold up the others. Nothing is deleted then, as it may have been meant to take over.
    async fn apply(
        &mut self,
        api: &Api,
        wanted: &[Value],
        live: &[(&str, Vec<Value>)],
        owner: Option<&Value>,
    ) -> anyhow::Result<()> {
        let mut refusals = Vec::new();
        for (kind, all) in live {
            for one in wanted.iter().filter(|one| one["kind"] == *kind) {
                let found = all.iter().find(|object| name(object) == name(one));
                let written = self.write(api, kind, &objects::to_write(kind, one, found, owner), found).await;
                refusals.extend(written.err().map(|error| format!("{error:#}")));
            }
        }
        if !refusals.is_empty() {
            bail!("{}", refusals.join("; "));
        }
        for (kind, all) in live.iter().rev() {
            let is_wanted = |object| wanted.iter().any(|one| one["kind"] == *kind && name(one) == name(object));
            for object in all.iter().filter(|object| objects::is_kept(object, &self.release) && !is_wanted(object)) {
                api.delete(kind, name(object), &object["metadata"]["uid"]).await?;
                info!(kind, name = name(object), "deleted, since it has left the values");
            }
        }
        Ok(())
    }

    async fn write(&mut self, api: &Api, kind: &str, object: &Value, live: Option<&Value>) -> anyhow::Result<()> {
        let is_done = live.is_some_and(|live| {
            let specs = self.written.get(uid(live)).map(<[Value; 2]>::each_ref);
            live["metadata"] == object["metadata"] && specs == Some([&object["spec"], &live["spec"]])
        });
        if is_done {
            return Ok(());
        }
        let stored = match (api.put(kind, name(object), object).await, live) {
            // The controller writes a busy object's status about once a second, which makes a new version of it.
            (Err(error), Some(live)) => {
                let is_same = |now: &Value| uid(now) == uid(live) && now["spec"] == live["spec"];
                let now = api.list(kind).await?.into_iter().find(is_same).ok_or(error)?;
                let mut again = object.clone();
                again["metadata"]["resourceVersion"] = now["metadata"]["resourceVersion"].clone();
                api.put(kind, name(object), &again).await?
            }
            (stored, _) => stored?,
        };
        if live.is_none_or(|live| live["spec"] != stored["spec"]) {
            info!(kind, name = name(object), "set to what the values say");
        }
        self.written.insert(uid(&stored).into(), [object["spec"].clone(), stored["spec"].clone()]);
        Ok(())
    }
}
