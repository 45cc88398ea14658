//! Just enough of an API server: objects as JSON, versions, preconditions and a watch.

use std::collections::{BTreeMap, HashSet};

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::manifests::{merged, text};
use crate::api::timestamp;
use crate::controller::change::Change;
use crate::controller::devices::DeviceChange;
use crate::controller::replies::Failure;
use crate::controller::state::Observation;
use crate::controller::{CONTROL, learned, ledger};
use crate::planner::{Millis, SECOND};

pub const JOB: &str = "BagOfTasksJob";
pub const PLAIN: &str = "Job";
pub const RECORD: &str = "JobRecord";
pub const POD: &str = "Pod";
pub const VM: &str = "BurstVm";
pub const TYPE: &str = "CloudVmType";
pub const BUDGET: &str = "RentBudget";
pub const NODE: &str = "Node";
pub const QUOTA: &str = "ResourceQuota";
pub const CLAIM: &str = "PersistentVolumeClaim";
pub const CONFIG_MAP: &str = "ConfigMap";

#[derive(Default)]
pub struct ApiServer {
    /// By kind and name.
    objects: BTreeMap<(String, String), Value>,
    version: u64,
    /// What the watches have yet to deliver.
    pub events: Vec<Observation>,
}

pub fn typed<T: DeserializeOwned>(object: Value) -> Box<T> {
    serde_json::from_value(object).unwrap()
}

fn failure(code: u16, name: &str) -> Failure {
    Failure { code: Some(code), message: format!("{code} for {name}") }
}

/// `name` matters only for ConfigMaps, which are watched one by one.
fn observation(kind: &str, name: &str, change: Change<Value>) -> Observation {
    fn of<K: DeserializeOwned>(change: Change<Value>) -> Box<Change<K>> {
        Box::new(match change {
            Change::Applied(object) => Change::Applied(*typed(object)),
            Change::Deleted { uid, last } => Change::Deleted { uid, last: last.map(|last| *typed(last)) },
            Change::Listed(uids) => Change::Listed(uids),
        })
    }
    match (kind, name) {
        (JOB, _) => Observation::Job(of(change)),
        (PLAIN, _) => Observation::PlainJob(of(change)),
        (RECORD, _) => Observation::JobRecord(of(change)),
        (POD, _) => Observation::Pod(of(change)),
        (VM, _) => Observation::Vm(of(change)),
        (TYPE, _) => Observation::VmType(of(change)),
        (BUDGET, _) => Observation::Budget(of(change)),
        (NODE, _) => Observation::Node(of(change)),
        ("Namespace", _) => Observation::Namespace(of(change)),
        ("DaemonSet", _) => Observation::DaemonSet(of(change)),
        (QUOTA, _) => Observation::Quota(of(change)),
        (CLAIM, _) => Observation::Claim(of(change)),
        ("PersistentVolume", _) => Observation::Volume(of(change)),
        ("DeviceClass", _) => Observation::Devices(Box::new(DeviceChange::Class(*of(change)))),
        ("ResourceSlice", _) => Observation::Devices(Box::new(DeviceChange::Slice(*of(change)))),
        (CONFIG_MAP, CONTROL) => Observation::Control(of(change)),
        (CONFIG_MAP, ledger::NAME) => Observation::Ledger(of(change)),
        (CONFIG_MAP, learned::NAME) => Observation::Learned(of(change)),
        _ => panic!("nothing watches the {kind} {name}"),
    }
}

impl ApiServer {
    pub fn all<'a>(&'a self, kind: &'a str) -> impl Iterator<Item = &'a Value> {
        self.objects.values().filter(move |object| object["kind"] == kind)
    }

    pub fn get(&self, kind: &str, name: &str) -> Result<Value, Failure> {
        self.objects.get(&(kind.into(), name.into())).cloned().ok_or_else(|| failure(404, name))
    }

    /// An object that has a UID and a creation time keeps them.
    pub fn create(&mut self, object: Value, now: Millis) -> Result<Value, Failure> {
        let name = text(&object["metadata"]["name"]);
        if self.get(text(&object["kind"]), name).is_ok() {
            return Err(failure(409, name));
        }
        let fresh = json!({"metadata": {"uid": format!("uid{}", self.version), "creationTimestamp": timestamp(now)}});
        Ok(self.store(merged(fresh, object)))
    }

    /// A merge patch, whose UID and version are preconditions.
    pub fn patch(&mut self, kind: &str, name: &str, patch: Value) -> Result<Value, Failure> {
        let before = self.get_as_seen(kind, name, &patch["metadata"])?;
        let mut object = merged(before.clone(), patch);
        if let Some(generation) = before["metadata"]["generation"].as_u64().filter(|_| object["spec"] != before["spec"])
        {
            object["metadata"]["generation"] = json!(generation + 1);
        }
        Ok(self.store(object))
    }

    pub fn delete(&mut self, kind: &str, name: &str, preconditions: &Value) -> Result<(), Failure> {
        let last = self.get_as_seen(kind, name, preconditions)?;
        self.objects.remove(&(kind.into(), name.into()));
        let uid = text(&last["metadata"]["uid"]).to_owned();
        self.events.push(observation(kind, name, Change::Deleted { uid, last: Some(last) }));
        Ok(())
    }

    /// A running pod that states a grace period stays until the test removes it.
    pub fn delete_pod(&mut self, name: &str, preconditions: &Value, now: Millis) -> Result<(), Failure> {
        let pod = self.get_as_seen(POD, name, preconditions)?;
        match pod["spec"]["terminationGracePeriodSeconds"].as_i64().filter(|_| pod["status"]["phase"] == "Running") {
            Some(_) if !pod["metadata"]["deletionTimestamp"].is_null() => Ok(()),
            Some(grace) => {
                let patch = json!({"metadata": {"deletionTimestamp": timestamp(now + grace * SECOND)}});
                self.patch(POD, name, patch).map(drop)
            }
            None => self.delete(POD, name, preconditions),
        }
    }

    /// What the watches deliver when they start, or start again, in place of the events that they missed.
    pub fn list_afresh(&mut self) {
        let mut events = Vec::new();
        for kind in [
            JOB,
            RECORD,
            PLAIN,
            NODE,
            TYPE,
            BUDGET,
            "Namespace",
            "DaemonSet",
            QUOTA,
            CLAIM,
            "PersistentVolume",
            CONFIG_MAP,
            VM,
            POD,
        ] {
            let mut uids = HashSet::new();
            for object in self.all(kind) {
                uids.insert(text(&object["metadata"]["uid"]).to_owned());
                events.push(observation(kind, text(&object["metadata"]["name"]), Change::Applied(object.clone())));
            }
            events.push(observation(kind, CONTROL, Change::Listed(uids)));
        }
        self.events = events;
    }

    fn get_as_seen(&self, kind: &str, name: &str, seen: &Value) -> Result<Value, Failure> {
        let object = self.get(kind, name)?;
        let is_stale = |field: &str| !seen[field].is_null() && seen[field] != object["metadata"][field];
        if is_stale("uid") || is_stale("resourceVersion") { Err(failure(409, name)) } else { Ok(object) }
    }

    fn store(&mut self, mut object: Value) -> Value {
        self.version += 1;
        object["metadata"]["resourceVersion"] = self.version.to_string().into();
        let (kind, name) = (text(&object["kind"]), text(&object["metadata"]["name"]));
        self.events.push(observation(kind, name, Change::Applied(object.clone())));
        self.objects.insert((kind.into(), name.into()), object.clone());
        object
    }
}
