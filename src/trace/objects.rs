//! Kubernetes objects in JSON or YAML. They are kept as text, and only one at a time becomes a tree.

use std::fmt::{self, Formatter};

use anyhow::{Context, anyhow, bail, ensure};
use serde::de::{DeserializeSeed, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_saphyr::Spanned;

use crate::api::compact::Compact;

const DEEPEST: usize = 64;
/// Aliases may repeat this many parser events in all, which stops an alias bomb at once.
const MOST_REPLAYED: usize = 1_000_000;
/// In one object. As a tree, a value can take 700 bytes. No API server would store so large an object.
const MOST_VALUES: usize = 2_000_000;
/// In one file. What is kept of an object takes some kilobytes, however short its text.
const MOST_OBJECTS: usize = 1_000_000;

/// Each has its first line. One more than the limit is kept, which is enough to refuse them.
#[derive(Default)]
struct Documents(Vec<(usize, Compact)>);

impl Extend<Spanned<Compact>> for Documents {
    fn extend<I: IntoIterator<Item = Spanned<Compact>>>(&mut self, more: I) {
        let room = (MOST_OBJECTS + 1).saturating_sub(self.0.len());
        self.0.extend(more.into_iter().take(room).map(|found| (found.referenced.line() as usize, found.value)));
    }
}

/// None if the text is YAML. Several JSON objects may follow each other, which is not YAML.
fn json_documents(text: &str) -> anyhow::Result<Option<Documents>> {
    if !text.trim_start().starts_with('{') {
        return Ok(None);
    }
    let (mut stream, mut found) = (serde_json::Deserializer::from_str(text).into_iter::<Compact>(), Vec::new());
    let (mut line, mut counted) = (1, 0);
    while found.len() <= MOST_OBJECTS {
        let start = text.len() - text[stream.byte_offset()..].trim_start().len();
        line += text[counted..start].matches('\n').count();
        counted = start;
        match stream.next() {
            Some(Ok(document)) => found.push((line, document)),
            Some(Err(error)) if error.is_eof() => bail!("is cut short: {error}"),
            // YAML may follow, as after a line of dashes.
            Some(Err(_)) if found.is_empty() || text[start..].starts_with(['-', '#', '.']) => return Ok(None),
            Some(Err(error)) => bail!(error),
            None => break,
        }
    }
    Ok(Some(Documents(found)))
}

fn yaml_documents(text: &str) -> anyhow::Result<Documents> {
    let mut options = serde_saphyr::Options::default();
    (options.with_snippet, options.strict_booleans) = (false, true);
    options.alias_limits.max_total_replayed_events = MOST_REPLAYED;
    if let Some(budget) = &mut options.budget {
        // The file's size already bounds these, and a large cluster's nodes pass their defaults.
        (budget.max_documents, budget.max_nodes, budget.max_events) = (usize::MAX, usize::MAX, usize::MAX);
        (budget.max_total_scalar_bytes, budget.max_depth, budget.enforce_alias_anchor_ratio) =
            (text.len().max(128 << 20), DEEPEST, false);
    }
    serde_saphyr::from_str_multiple_with_options::<Spanned<Compact>, Documents>(text, options)
        .map_err(|error| anyhow!(error.to_string().replace("budget breached", "passes a limit on nesting or aliases")))
}

/// Each value but the first follows a comma or an opening bracket.
fn values_in(json: &str) -> usize {
    let (mut values, mut is_in_text, mut bytes) = (1, false, json.bytes());
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_in_text = !is_in_text,
            b'\\' => _ = bytes.next(),
            b',' | b'[' | b'{' if !is_in_text => values += 1,
            _ => {}
        }
    }
    values
}

fn tree(object: &Compact) -> anyhow::Result<Value> {
    let is_small = object.text().len() <= MOST_VALUES || values_in(object.text()) <= MOST_VALUES;
    ensure!(is_small, "passes the limit of {MOST_VALUES} values in one object");
    Ok(object.parse()?)
}

/// kubectl writes a list's kind after its items, so this is read first. The items are only counted.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ListHead {
    kind: String,
    api_version: Option<String>,
    items: Vec<IgnoredAny>,
}

/// Hands on a list's items, until the function refuses one.
struct Items<'a>(&'a mut dyn FnMut(Compact) -> bool);

impl<'de> DeserializeSeed<'de> for Items<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Items<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut Formatter) -> fmt::Result {
        formatter.write_str("a list")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        while let Some(key) = fields.next_key::<String>()? {
            match key.as_str() {
                "items" => fields.next_value_seed(Items(&mut *self.0))?,
                _ => _ = fields.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element()? {
            if !self.0(item) {
                return Err(A::Error::custom("an item is refused"));
            }
        }
        Ok(())
    }
}

impl ListHead {
    fn of(document: &Compact) -> Option<Self> {
        document.parse::<Self>().ok().filter(|head| head.kind.ends_with("List") && document.text().starts_with('{'))
    }

    fn each_item(&self, list: &Compact, take: &mut impl FnMut(Value) -> anyhow::Result<()>) -> anyhow::Result<()> {
        let (mut number, mut outcome) = (0, Ok(()));
        let mut take_item = |item: Compact| {
            number += 1;
            outcome = tree(&item).and_then(|item| take(as_item(item, &self.kind, self.api_version.as_deref())));
            outcome.is_ok()
        };
        let read = Items(&mut take_item).deserialize(&mut serde_json::Deserializer::from_str(list.text()));
        outcome.with_context(|| format!("item {number}"))?;
        Ok(read?)
    }
}

/// The API server leaves the kind off the items of a list such as a `NodeList`.
pub fn as_item(mut item: Value, list_kind: &str, api_version: Option<&str>) -> Value {
    if let Some((fields, kind)) = item.as_object_mut().zip(list_kind.strip_suffix("List").filter(|it| !it.is_empty())) {
        fields.entry("kind").or_insert(kind.into());
        fields.entry("apiVersion").or_insert(api_version.into());
    }
    item
}

/// Takes each document, or each item of one that is a list. An error says where it stands.
pub fn each_object(text: &str, mut take: impl FnMut(Value) -> anyhow::Result<()>) -> anyhow::Result<()> {
    let Documents(documents) = json_documents(text)?.map_or_else(|| yaml_documents(text), Ok)?;
    let heads = Vec::from_iter(documents.iter().map(|(_, document)| ListHead::of(document)));
    let objects: usize = heads.iter().map(|head| head.as_ref().map_or(1, |head| head.items.len().max(1))).sum();
    ensure!(objects <= MOST_OBJECTS, "passes the limit of {MOST_OBJECTS} objects in one file");
    for ((line, document), head) in documents.into_iter().zip(heads) {
        let taken = match head {
            Some(head) => head.each_item(&document, &mut take),
            None => tree(&document).and_then(&mut take),
        };
        taken.with_context(|| format!("line {line}"))?;
    }
    Ok(())
}
