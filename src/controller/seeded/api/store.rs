//! The API server's objects, with versions, preconditions, grace periods and finalizers.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::controller::seeded::json::{self, has_ended, is_deleting, list, stamp, text};
use crate::controller::seeded::time::{SECOND, Time};

pub const BAGS: &str = "bagoftasksjobs";
pub const BUDGETS: &str = "rentbudgets";
pub const CLAIMS: &str = "persistentvolumeclaims";
pub const CONFIG_MAPS: &str = "configmaps";
pub const JOBS: &str = "jobs";
pub const JOB_RECORDS: &str = "jobrecords";
pub const NAMESPACES: &str = "namespaces";
pub const NODES: &str = "nodes";
pub const PODS: &str = "pods";
pub const QUOTAS: &str = "resourcequotas";
pub const VMS: &str = "burstvms";
pub const VM_TYPES: &str = "cloudvmtypes";
pub const VOLUMES: &str = "persistentvolumes";
const OTHERS: [&str; 5] = ["daemonsets", "deviceclasses", "resourceclaims", "resourceslices", "storageclasses"];

/// The resource of this name in a URL, if the server has it.
pub fn resource(name: &str) -> Option<&'static str> {
    let ours = [BAGS, BUDGETS, JOB_RECORDS, VMS, VM_TYPES];
    let built_in = [CLAIMS, CONFIG_MAPS, JOBS, NAMESPACES, NODES, PODS, QUOTAS, VOLUMES];
    ours.into_iter().chain(built_in).chain(OTHERS).find(|known| *known == name)
}

/// The namespace is empty for a resource that has none.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub resource: &'static str,
    pub namespace: String,
    pub name: String,
}

impl Key {
    pub fn new(resource: &'static str, namespace: &str, name: &str) -> Self {
        Self { resource, namespace: namespace.into(), name: name.into() }
    }

    pub fn of(object: &Value) -> Self {
        let kind = text(&object["kind"]).to_lowercase();
        let resource = resource(&format!("{kind}s")).unwrap_or_else(|| panic!("the server has no {kind}"));
        Self::new(resource, text(&object["metadata"]["namespace"]), json::name(object))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    Added,
    Modified,
    Deleted,
}

#[derive(Clone)]
pub struct Change {
    pub verb: Verb,
    pub key: Key,
    pub version: u64,
    pub object: Arc<Value>,
}

#[derive(Debug)]
pub struct Refusal {
    pub code: u16,
    pub reason: &'static str,
    pub message: String,
}

pub type Outcome = Result<Arc<Value>, Refusal>;

fn refusal(code: u16, reason: &'static str, key: &Key) -> Refusal {
    Refusal { code, reason, message: format!("{} \"{}\": {reason}", key.resource, key.name) }
}

#[derive(Default)]
pub struct Store {
    objects: BTreeMap<Key, Arc<Value>>,
    version: u64,
    changes: Vec<Change>,
}

impl Store {
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Returns what has changed since the last call, in order.
    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    pub fn all(&self, resource: &'static str) -> impl Iterator<Item = (&Key, &Arc<Value>)> {
        self.objects.range(Key::new(resource, "", "")..).take_while(move |(key, _)| key.resource == resource)
    }

    pub fn get(&self, key: &Key) -> Outcome {
        self.objects.get(key).cloned().ok_or_else(|| refusal(404, "NotFound", key))
    }

    pub fn create(&mut self, mut object: Value, is_dry_run: bool, now: Time) -> Outcome {
        let key = Key::of(&object);
        if !key.namespace.is_empty() {
            self.get(&Key::new(NAMESPACES, "", &key.namespace))?;
        }
        if self.objects.contains_key(&key) {
            return Err(refusal(409, "AlreadyExists", &key));
        }
        // The controller names things after the start of a UID, so that is where they must differ.
        let uid = format!("{:08x}-0000-4000-8000-000000000000", (self.version as u32 + 1).wrapping_mul(0x9e37_79b1));
        let mut whole = json!({"metadata": {"uid": uid, "creationTimestamp": stamp(now)}});
        if !object["spec"].is_null() && key.resource != NODES {
            whole["metadata"]["generation"] = 1.into();
        }
        if key.resource == NAMESPACES {
            object["metadata"]["labels"]["kubernetes.io/metadata.name"] = key.name.as_str().into();
        }
        json::merge(&mut whole, object);
        Ok(if is_dry_run { Arc::new(whole) } else { self.commit(Verb::Added, key, whole) })
    }

    /// Changes an object that still has the UID and the version in `expected`, as far as those are given.
    pub fn update(&mut self, key: &Key, expected: &Value, change: impl FnOnce(&mut Value)) -> Outcome {
        let before = self.get(key)?;
        if is_stale(&before, expected, "resourceVersion") {
            return Err(refusal(409, "Conflict", key));
        } else if is_stale(&before, expected, "uid") {
            return Err(refusal(422, "Invalid", key));
        }
        let mut object = Value::clone(&before);
        change(&mut object);
        for field in ["uid", "resourceVersion", "creationTimestamp"] {
            object["metadata"][field] = before["metadata"][field].clone();
        }
        if object == *before {
            return Ok(before);
        }
        if let Some(generation) = before["metadata"]["generation"].as_u64()
            && object["spec"] != before["spec"]
        {
            object["metadata"]["generation"] = (generation + 1).into();
        }
        Ok(self.commit(if is_finalized(&object) { Verb::Deleted } else { Verb::Modified }, key.clone(), object))
    }

    /// Changes an object, if it is there.
    pub fn edit(&mut self, key: &Key, change: impl FnOnce(&mut Value)) {
        let _ = self.update(key, &Value::Null, change);
    }

    /// `options` are `DeleteOptions`. The object stays while it has grace left, or finalizers.
    pub fn delete(&mut self, key: &Key, options: &Value, now: Time) -> Outcome {
        let before = self.get(key)?;
        if ["uid", "resourceVersion"].iter().any(|field| is_stale(&before, &options["preconditions"], field)) {
            return Err(refusal(409, "Conflict", key));
        }
        let is_running = key.resource == PODS && before["spec"]["nodeName"].is_string() && !has_ended(&before);
        let asked = options["gracePeriodSeconds"].as_i64().or(before["spec"]["terminationGracePeriodSeconds"].as_i64());
        let grace = if is_running { asked.unwrap_or(0) } else { 0 };
        if before["metadata"]["deletionGracePeriodSeconds"].as_i64().is_some_and(|given| given <= grace) {
            return Ok(before);
        }
        let mut object = Value::clone(&before);
        if key.resource != PODS && list(&object["metadata"]["finalizers"]).is_empty() {
            return Ok(self.commit(Verb::Deleted, key.clone(), object));
        }
        object["metadata"]["deletionTimestamp"] = stamp(now + grace * SECOND);
        object["metadata"]["deletionGracePeriodSeconds"] = grace.into();
        let marked = self.commit(Verb::Modified, key.clone(), object);
        Ok(if is_finalized(&marked) { self.commit(Verb::Deleted, key.clone(), Value::clone(&marked)) } else { marked })
    }

    fn commit(&mut self, verb: Verb, key: Key, mut object: Value) -> Arc<Value> {
        self.version += 1;
        object["metadata"]["resourceVersion"] = self.version.to_string().into();
        let object = Arc::new(object);
        match verb {
            Verb::Deleted => self.objects.remove(&key),
            _ => self.objects.insert(key.clone(), object.clone()),
        };
        self.changes.push(Change { verb, key, version: self.version, object: object.clone() });
        object
    }
}

fn is_stale(object: &Value, expected: &Value, field: &str) -> bool {
    !expected[field].is_null() && expected[field] != object["metadata"][field]
}

fn is_finalized(object: &Value) -> bool {
    let metadata = &object["metadata"];
    is_deleting(object) && metadata["deletionGracePeriodSeconds"] == 0 && list(&metadata["finalizers"]).is_empty()
}
