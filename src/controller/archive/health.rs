//! Whether the store works.

use tracing::{info, warn};

use crate::store::Error;

#[derive(Default)]
pub struct Health {
    /// The last call failed for this cause.
    fault: Option<String>,
}

impl Health {
    pub fn fault(&self) -> Option<&str> {
        self.fault.as_deref()
    }

    /// Only a change is worth a line in the log.
    pub fn note(&mut self, error: Option<&Error>) {
        match (&self.fault, error) {
            (None, Some(error)) => warn!(%error, "the store is failing; results wait in their pods and in memory"),
            (Some(_), None) => info!("the store works again"),
            _ => {}
        }
        self.fault = error.map(Error::to_string);
    }
}
