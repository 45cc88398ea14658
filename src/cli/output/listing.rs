//! A list of any length, printed as it comes.

use std::borrow::Cow;

use clap::ValueEnum;
use serde_json::Value;

use super::{Table, print};

/// So many rows are aligned, and printed, together.
const CHUNK: usize = 2_000;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum ListFormat {
    Text,
    Json,
    Csv,
}

/// A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
pub fn as_text(cell: &str) -> Cow<'_, str> {
    let is_formula = cell.starts_with(['\t', '\r']) || cell.trim_start().starts_with(['=', '+', '-', '@']);
    if is_formula { format!("'{cell}").into() } else { cell.into() }
}

/// It gives these fields of each object as a line of CSV, after one with their names if there `is_header`.
pub fn csv_of(fields: &[&str], objects: &[Value], is_header: bool) -> anyhow::Result<String> {
    let mut out = csv::Writer::from_writer(Vec::new());
    if is_header {
        out.write_record(fields.iter().map(|field| as_text(field).into_owned()))?;
    }
    for object in objects {
        out.write_record(fields.iter().map(|field| match &object[field] {
            Value::Null => String::new(),
            Value::String(text) => as_text(text).into_owned(),
            other => other.to_string(),
        }))?;
    }
    Ok(String::from_utf8(out.into_inner()?)?)
}

pub struct Listing<'a> {
    format: ListFormat,
    headers: &'a [&'a str],
    /// CSV has these fields of the JSON.
    fields: &'a [&'a str],
    rows: Vec<Vec<String>>,
    objects: Vec<Value>,
    has_begun: bool,
}

impl<'a> Listing<'a> {
    pub fn new(format: ListFormat, headers: &'a [&'a str], fields: &'a [&'a str]) -> Self {
        Self { format, headers, fields, rows: Vec::new(), objects: Vec::new(), has_begun: false }
    }

    pub fn push(&mut self, cells: impl FnOnce() -> Vec<String>, object: impl FnOnce() -> Value) -> anyhow::Result<()> {
        if self.rows.len() + self.objects.len() == CHUNK {
            self.flush()?;
        }
        if self.format == ListFormat::Text {
            self.rows.push(cells())
        } else {
            self.objects.push(object())
        }
        Ok(())
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        let (is_first, objects) = (!std::mem::replace(&mut self.has_begun, true), std::mem::take(&mut self.objects));
        print(&match self.format {
            ListFormat::Csv => csv_of(self.fields, &objects, is_first)?,
            ListFormat::Json => {
                let lines = Vec::from_iter(objects.iter().map(|object| format!("\n  {object}")));
                format!("{}{}", if is_first { "[" } else { "," }, lines.join(","))
            }
            ListFormat::Text => {
                let mut table = Table::new(self.headers);
                self.rows.drain(..).for_each(|row| table.push(row));
                table.to_string().split_inclusive('\n').skip(usize::from(!is_first)).collect()
            }
        })
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        self.flush()?;
        if self.format == ListFormat::Json { print("\n]\n") } else { Ok(()) }
    }
}
