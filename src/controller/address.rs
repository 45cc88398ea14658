//! Where a text of the controller's is stored, and how to read it back.

use k8s_openapi::api::core::v1::ConfigMap;
use serde::Deserialize;
use serde::de::DeserializeOwned;

/// This says which ConfigMap holds a text, under which key, and in which format this release writes it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Address {
    pub name: &'static str,
    pub key: &'static str,
    pub format: u32,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Unreadable {
    #[error(
        "the ConfigMap {name} has format {1}, from a later release of Burstline, and this one reads up to {format}; \
         it has been left as it is, so run that release again",
        name = .0.name,
        format = .0.format
    )]
    Newer(Address, u64),
    #[error("the ConfigMap {name} is damaged ({1}); restore it, or delete it to start anew", name = .0.name)]
    Damaged(Address, String),
}

impl Address {
    pub fn text_in<'a>(&self, config_map: &'a ConfigMap) -> Option<&'a str> {
        config_map.data.as_ref()?.get(self.key).map(String::as_str)
    }

    pub fn parse<T: DeserializeOwned>(&self, text: &str) -> Result<T, Unreadable> {
        /// Every format has this much in common.
        #[derive(Deserialize)]
        struct Header {
            #[serde(default)]
            version: u64,
        }
        let damaged = |error: serde_json::Error| Unreadable::Damaged(*self, error.to_string());
        match serde_json::from_str(text).map_err(damaged)? {
            Header { version } if version > self.format.into() => Err(Unreadable::Newer(*self, version)),
            _ => serde_json::from_str(text).map_err(damaged),
        }
    }
}
