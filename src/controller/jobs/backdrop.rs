//! What bears on every job from outside. Those that sleep are woken when it changes.

use super::status::ForRent;
use crate::controller::catalog::Catalog;
use crate::controller::cluster::Cluster;
use crate::planner::{MINUTE, Millis};
use crate::snapshot::TypeSizes;

/// A row in the store is told anew now and then, which is worth no alarm.
const LONGEST_SLEEP: Millis = 5 * MINUTE;

#[derive(Default)]
pub struct Backdrop {
    revision: u64,
    silent_nodes: Vec<(String, Millis)>,
    seen_at: Millis,
    sizes: TypeSizes,
    stoppages: String,
}

impl Backdrop {
    /// It says whether all jobs must be reviewed.
    pub fn note_cluster(&mut self, cluster: &Cluster, catalog: &Catalog, now: Millis) -> bool {
        let revision = cluster.revision() + catalog.revision();
        let silent = Vec::from_iter(cluster.silent_nodes().map(|(node, since)| (node.to_owned(), since)));
        let is_news = revision != self.revision || silent != self.silent_nodes || now >= self.seen_at + LONGEST_SLEEP;
        if is_news {
            (self.revision, self.silent_nodes, self.seen_at) = (revision, silent, now);
        }
        is_news
    }

    /// It says whether every status may have changed.
    pub fn note_rent(&mut self, ForRent { sizes, stoppages, .. }: &ForRent) -> bool {
        let is_news = *sizes != self.sizes || *stoppages != self.stoppages;
        if is_news {
            (self.sizes, self.stoppages) = (sizes.clone(), stoppages.clone());
        }
        is_news
    }
}
