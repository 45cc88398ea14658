//! Reads manifests as kubectl does, and says where a bad one stands.

use std::path::Path;

use anyhow::{Context, ensure};
use serde_json::Value;

use super::inventory::Inventory;
use super::{label, read};
use crate::{keeper, trace};

const LARGEST: u64 = 128 << 20;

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
    trace::each_object(&text, |object| add(object, reader))
}

fn add(mut document: Value, reader: &mut impl Reader) -> anyhow::Result<()> {
    if document.is_null() {
        return Ok(());
    }
    ensure!(
        !document.is_string(),
        "is not a manifest; give a task table, an SWF trace or what sacct prints with --trace"
    );
    ensure!(document.get("vmTypes").is_none(), "is a file of Helm values; give what helm template makes of it");
    // As `helm template` prints them, the budgets and types are in a ConfigMap.
    if let Some(list) = keeper::listed_in(&document) {
        document = list?;
    }
    let kind = document["kind"].as_str().context("is not a Kubernetes object: it has no kind")?.to_owned();
    let items = document.get_mut("items").filter(|_| kind.ends_with("List")).map(Value::take);
    let Some(Value::Array(items)) = items else {
        let name = document["metadata"]["name"].as_str().unwrap_or_default().to_owned();
        return reader.take(&kind, document).with_context(|| format!("{kind} {name:?}"));
    };
    for (index, item) in items.into_iter().enumerate() {
        let item = trace::as_item(item, &kind, document["apiVersion"].as_str());
        add(item, reader).with_context(|| format!("item {}", index + 1))?;
    }
    Ok(())
}
