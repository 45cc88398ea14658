//! Watches, which begin with a streamed list or resume from a version.

use axum::body::Bytes;
use serde_json::{Value, json};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use super::request::{Lines, Request, status};
use super::store::{Change, Key, Refusal, Store, Verb};
use crate::controller::seeded::time::Time;

struct Watch {
    /// An empty namespace or name matches all.
    scope: Key,
    lines: UnboundedSender<(Time, Bytes)>,
}

#[derive(Default)]
pub struct Watches {
    open: Vec<Watch>,
    log: Vec<(u64, Key, Bytes)>,
    /// No watch can resume from before this version.
    oldest: u64,
}

fn covers(scope: &Key, key: &Key) -> bool {
    let matches = |wanted: &String, found: &String| wanted.is_empty() || wanted == found;
    scope.resource == key.resource && matches(&scope.namespace, &key.namespace) && matches(&scope.name, &key.name)
}

fn line(kind: &str, object: &Value) -> Bytes {
    let mut line = format!("{{\"type\":\"{kind}\",\"object\":").into_bytes();
    serde_json::to_writer(&mut line, object).unwrap();
    line.extend(b"}\n");
    line.into()
}

impl Watches {
    pub fn open(&mut self, request: &Request, store: &Store, now: Time) -> Lines {
        let name = request.parameter("fieldSelector").and_then(|fields| fields.strip_prefix("metadata.name="));
        let (scope, (lines, receiver)) =
            (Key { name: name.unwrap_or("").into(), ..request.key() }, unbounded_channel());
        let send = |line: Bytes| lines.send((now, line)).unwrap();
        let since = request.parameter("resourceVersion").and_then(|version| version.parse::<u64>().ok());
        match since {
            None => {
                let listed = store.all(scope.resource).filter(|(key, _)| covers(&scope, key));
                listed.for_each(|(_, object)| send(line("ADDED", object)));
                let annotations = json!({"k8s.io/initial-events-end": "true"});
                let metadata = json!({"resourceVersion": store.version().to_string(), "annotations": annotations});
                send(line("BOOKMARK", &json!({"apiVersion": "v1", "kind": "Bookmark", "metadata": metadata})));
            }
            Some(since) if since < self.oldest => {
                let message = format!("too old resource version: {since}");
                send(line("ERROR", &status(&Refusal { code: 410, reason: "Expired", message })));
                return receiver;
            }
            Some(since) => {
                let missed = &self.log[self.log.partition_point(|(version, ..)| *version <= since)..];
                missed.iter().filter(|(_, key, _)| covers(&scope, key)).for_each(|(.., line)| send(line.clone()));
            }
        }
        self.open.retain(|watch| !watch.lines.is_closed());
        self.open.push(Watch { scope, lines });
        receiver
    }

    pub fn announce(&mut self, change: &Change, arrival: Time) {
        let kind = match change.verb {
            Verb::Added => "ADDED",
            Verb::Modified => "MODIFIED",
            Verb::Deleted => "DELETED",
        };
        let line = line(kind, &change.object);
        self.open
            .retain(|watch| !covers(&watch.scope, &change.key) || watch.lines.send((arrival, line.clone())).is_ok());
        self.log.push((change.version, change.key.clone(), line));
    }

    pub fn break_off(&mut self) {
        self.open.clear();
    }

    /// Forgets the changes so far, as etcd's compaction does, so that watches which resume have to list again.
    pub fn compact(&mut self, store: &Store) {
        self.log.clear();
        self.oldest = store.version();
    }
}
