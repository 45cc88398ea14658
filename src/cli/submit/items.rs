//! A list of inputs, as people save one.

use std::path::Path;

use anyhow::{Context, bail, ensure};

use crate::api::tasks::{LARGEST_LISTS, Tasks};
use crate::cli::input::{label, read};
use crate::cli::output::note;
use crate::trace::{self, TraceError};

/// UTF-16 and Windows' line ends can make a list that fits several times as large.
const LARGEST: u64 = 8 << 20;
const WAY_ROUND: &str = "has more than the 1 MiB of items that fit in one job. Cut it up with `split -C 512k`, and \
    submit each part; or put it on a volume, and with --count have each task read its own line";

pub fn read_items(path: &Path, is_null_separated: bool) -> anyhow::Result<Vec<String>> {
    let items = match read(path, LARGEST) {
        Err(TraceError::File(problem)) if problem.contains("larger than") => Err(anyhow::anyhow!(WAY_ROUND)),
        bytes => bytes.map_err(Into::into).and_then(|bytes| split(bytes, is_null_separated)),
    };
    items.with_context(|| label(path))
}

/// Blank lines are skipped. All else is kept, spaces at either end too.
fn split(bytes: Vec<u8>, is_null_separated: bool) -> anyhow::Result<Vec<String>> {
    let items: Vec<String> = if is_null_separated {
        let text = String::from_utf8(bytes).ok().context("is not valid UTF-8, which Kubernetes needs")?;
        text.split('\0').filter(|item| !item.is_empty()).map(String::from).collect()
    } else {
        let text = trace::decode(bytes)?;
        ensure!(!text.contains('\0'), "has NUL characters; if they separate the items, add -0");
        // Files that were joined each keep their byte order mark.
        let lines = text.lines().map(|line| line.trim_start_matches('\u{feff}'));
        lines.filter(|line| !line.trim().is_empty()).map(String::from).collect()
    };
    ensure!(!items.is_empty(), "has no item; give one on each line, or use --count");
    if let Some(item) = items.iter().find(|item| !is_null_separated && item.trim() != *item) {
        note(&format!("the item {item:?} has a space at its end, which is kept"));
    }
    if (Tasks { items: Some(items[..].into()), ..Tasks::counting(1, None) }).list_bytes() > LARGEST_LISTS {
        bail!(WAY_ROUND);
    }
    Ok(items)
}
