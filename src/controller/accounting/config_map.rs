//! A ConfigMap that holds one text, which only the leader writes.

use std::collections::HashSet;

use k8s_openapi::api::core::v1::ConfigMap;
use tracing::warn;

use crate::controller::address::Address;
use crate::controller::backoff::Backoff;
use crate::controller::change::{Change, is_newer};
use crate::controller::effects::Effect;
use crate::controller::replies::ConfigMapReply;
use crate::controller::step::Step;
use crate::planner::SECOND;

/// The ConfigMap holds this, and no answer to a write of ours has said so.
pub enum News {
    /// It has been deleted or emptied.
    Nothing,
    Text(String),
}

pub struct KeptConfigMap {
    address: Address,
    /// There is none while there is no ConfigMap.
    version: Option<String>,
    is_dirty: bool,
    backoff: Backoff,
    /// The watch showed this during a write. Only the answer can tell whether it was that write.
    put_off: Option<Change<ConfigMap>>,
}

impl KeptConfigMap {
    pub fn new(address: Address) -> Self {
        Self { address, version: None, is_dirty: false, backoff: Backoff::default(), put_off: None }
    }

    pub fn exists(&self) -> bool {
        self.version.is_some()
    }

    pub fn is_dirty(&self) -> bool {
        self.is_dirty
    }

    pub fn is_up_to_date(&self) -> bool {
        !self.is_dirty && !self.backoff.is_busy()
    }

    pub fn mark_dirty(&mut self) {
        self.is_dirty = true;
    }

    pub fn observe(&mut self, change: Change<ConfigMap>) -> Option<News> {
        match change {
            Change::Listed(uids) if !uids.is_empty() => None,
            change if self.backoff.is_busy() => {
                self.put_off = Some(change);
                None
            }
            Change::Applied(found) if is_newer(&found.metadata.resource_version, &self.version) => {
                self.version.clone_from(&found.metadata.resource_version);
                Some(self.address.text_in(&found).map_or(News::Nothing, |text| News::Text(text.into())))
            }
            Change::Applied(_) => None,
            Change::Deleted { .. } | Change::Listed(_) => self.version.take().map(|_| News::Nothing),
        }
    }

    /// Writes what `text` gives, if a write is due. Says whether it did.
    pub fn write(&mut self, text: impl FnOnce() -> serde_json::Result<String>, step: &mut Step) -> bool {
        if !self.is_dirty || !self.backoff.is_free(step) {
            return false;
        }
        self.is_dirty = false;
        let Ok(text) = text().inspect_err(|error| warn!(name = self.address.name, %error, "cannot write")) else {
            return false;
        };
        self.backoff.begin();
        step.emit(Effect::WriteConfigMap { address: self.address, version: self.version.clone(), text });
        true
    }

    pub fn take_reply(&mut self, reply: ConfigMapReply, step: &mut Step) -> Option<News> {
        let read_back = match reply {
            ConfigMapReply::Written(version) => {
                self.version = version;
                self.backoff.succeed(step.now + SECOND);
                None
            }
            ConfigMapReply::NotWritten(error, found) => {
                warn!(name = self.address.name, %error, "cannot write the ConfigMap");
                self.backoff.fail(step);
                self.is_dirty = true;
                let listed = |found: Option<Box<ConfigMap>>| match found {
                    Some(found) => Change::Applied(*found),
                    None => Change::Listed(HashSet::new()),
                };
                found.ok().and_then(|found| self.observe(listed(found)))
            }
        };
        self.put_off.take().and_then(|change| self.observe(change)).or(read_back)
    }
}
