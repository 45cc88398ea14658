//! What a run is known by. It has no object of its user's to take a UID from.

use ring::digest::{SHA256, digest};

use crate::api::run::RunSpec;

pub struct Names {
    namespace: String,
    name: String,
    uid: String,
    is_shared: bool,
}

impl Names {
    /// Two leaders that see the same first pod make the same UID, and no record can claim another namespace's.
    pub fn new(namespace: &str, name: &str, run: &RunSpec) -> Self {
        let sum = digest(&SHA256, format!("{namespace}\0{}\0{}", run.key, run.started).as_bytes());
        let hex: String = sum.as_ref().iter().take(16).map(|byte| format!("{byte:02x}")).collect();
        let uid = [0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &hex[part]).join("-");
        Self { namespace: namespace.into(), name: name.into(), uid, is_shared: run.key.starts_with("namespace/") }
    }

    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn uid(&self) -> &str {
        &self.uid
    }

    /// The namespace's next run will have the same key.
    pub fn is_shared(&self) -> bool {
        self.is_shared
    }

    pub fn record(&self) -> String {
        format!("{}-run-{}", format!("{:.36}", self.name).trim_end_matches('-'), &self.uid[24..])
    }
}
