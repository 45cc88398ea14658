//! Reads manifests as kubectl does, and says where a bad one stands.

use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use serde_json::Value;
use serde_saphyr::Spanned;

use super::inventory::Inventory;
use super::{label, read};
use crate::{keeper, trace};

const LARGEST: u64 = 128 << 20;
const DEEPEST: usize = 64;
/// Aliases may repeat this many parser events in all, which stops an alias bomb at once.
const MOST_REPLAYED: usize = 1_000_000;

/// Each object in the manifests is handed to this.
pub trait Reader {
    fn take(&mut self, kind: &str, object: Value) -> anyhow::Result<()>;
}

impl Reader for Inventory {
    fn take(&mut self, kind: &str, object: Value) -> anyhow::Result<()> {
        self.add(kind, object)
    }
}

pub fn read_path(path: &Path, is_recursive: bool, reader: &mut impl Reader) -> anyhow::Result<()> {
    if !path.is_dir() {
        return read_file(path, reader).with_context(|| label(path));
    }
    let entries = std::fs::read_dir(path)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>, _>>());
    let mut entries = entries.with_context(|| label(path))?;
    entries.sort();
    for entry in entries {
        // Editors and macOS leave hidden files beside the real ones.
        let is_hidden = entry.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        let is_manifest = entry
            .extension()
            .is_some_and(|found| ["yaml", "yml", "json"].iter().any(|known| found.eq_ignore_ascii_case(known)));
        if !is_hidden && if entry.is_dir() { is_recursive && !entry.is_symlink() } else { is_manifest } {
            read_path(&entry, is_recursive, reader)?;
        }
    }
    Ok(())
}

fn read_file(path: &Path, reader: &mut impl Reader) -> anyhow::Result<()> {
    read_bytes(read(path, LARGEST)?, reader)
}

pub fn read_bytes(bytes: Vec<u8>, reader: &mut impl Reader) -> anyhow::Result<()> {
    let text = trace::decode(bytes)?;
    for (line, document) in documents(&text)? {
        add(document, reader).with_context(|| format!("line {line}"))?;
    }
    Ok(())
}

/// Each with its first line.
fn documents(text: &str) -> anyhow::Result<Vec<(usize, Value)>> {
    if text.trim_start().starts_with('{') {
        // Several JSON objects may follow each other, which is not YAML.
        let (mut stream, mut found) = (serde_json::Deserializer::from_str(text).into_iter::<Value>(), Vec::new());
        let (mut line, mut counted) = (1, 0);
        loop {
            let start = text.len() - text[stream.byte_offset()..].trim_start().len();
            line += text[counted..start].matches('\n').count();
            counted = start;
            match stream.next() {
                Some(Ok(document)) => found.push((line, document)),
                // YAML may follow, as after a line of dashes.
                Some(Err(_)) if found.is_empty() || text[start..].starts_with(['-', '#', '.']) => break,
                Some(Err(error)) => bail!(error),
                None => return Ok(found),
            }
        }
    }
    let mut options = serde_saphyr::Options::default();
    (options.with_snippet, options.strict_booleans) = (false, true);
    options.alias_limits.max_total_replayed_events = MOST_REPLAYED;
    if let Some(budget) = &mut options.budget {
        // The file's size already bounds these, and a large cluster's nodes pass their defaults.
        (budget.max_documents, budget.max_nodes, budget.max_events) = (usize::MAX, usize::MAX, usize::MAX);
        (budget.max_total_scalar_bytes, budget.max_depth, budget.enforce_alias_anchor_ratio) =
            (LARGEST as usize, DEEPEST, false);
    }
    let found = serde_saphyr::from_multiple_with_options::<Spanned<Value>>(text, options).map_err(|error| {
        anyhow!(error.to_string().replace("budget breached", "passes a limit on nesting or aliases"))
    })?;
    Ok(found.into_iter().map(|document| (document.referenced.line() as usize, document.value)).collect())
}

fn add(mut document: Value, reader: &mut impl Reader) -> anyhow::Result<()> {
    if document.is_null() {
        return Ok(());
    }
    ensure!(!document.is_string(), "is not a manifest; give a task table or an SWF trace with --trace");
    ensure!(document.get("vmTypes").is_none(), "is a file of Helm values; give what helm template makes of it");
    // As `helm template` prints them, the budgets and types are in a ConfigMap.
    if let Some(list) = keeper::listed_in(&document) {
        document = list?;
    }
    let kind = document["kind"].as_str().context("is not a Kubernetes object: it has no kind")?.to_owned();
    let (Some(of), Some(Value::Array(items))) = (kind.strip_suffix("List"), document.get_mut("items").map(Value::take))
    else {
        let name = document["metadata"]["name"].as_str().unwrap_or_default().to_owned();
        return reader.take(&kind, document).with_context(|| format!("{kind} {name:?}"));
    };
    for (index, mut item) in items.into_iter().enumerate() {
        // The API server leaves the kind off the items of a NodeList.
        if let Some(item) = item.as_object_mut().filter(|_| !of.is_empty()) {
            item.entry("kind").or_insert(of.into());
            item.entry("apiVersion").or_insert(document["apiVersion"].clone());
        }
        add(item, reader).with_context(|| format!("item {}", index + 1))?;
    }
    Ok(())
}
