//! Delimited text as people save it: with any separator, and with titles and empty rows around a header.

use csv::{ReaderBuilder, StringRecord};
use icu_normalizer::ComposingNormalizerBorrowed;

use super::TraceError;

/// Titles and notes may stand above the header, but not without end.
pub(super) const HEADER_WITHIN: usize = 50;

/// A table is known by its header.
pub struct Sheet {
    line: usize,
    delimiter: u8,
    cells: StringRecord,
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).from_reader(text.as_bytes())
}

/// The csv crate takes a quote that follows a space literally.
pub(super) fn clean(cell: &str) -> &str {
    let bare = cell.trim();
    bare.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).filter(|_| cell.starts_with(' ')).unwrap_or(bare)
}

/// Without case, spaces or punctuation, and in one Unicode form.
pub(super) fn folded(name: &str) -> String {
    ComposingNormalizerBorrowed::new_nfkc()
        .normalize(name)
        .chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

impl Sheet {
    /// The header is the first row with the highest score, under whichever separator gives that.
    pub(super) fn find<Score: Ord>(text: &str, score: impl Fn(&Self) -> Option<Score>) -> Option<Self> {
        let rows = (1..).zip(text.lines()).take(HEADER_WITHIN).flat_map(|(line, row)| {
            b",;\t|".iter().filter_map(move |&delimiter| {
                Some(Self { line, delimiter, cells: reader(row, delimiter).records().next()?.ok()? })
            })
        });
        let scored = rows.filter_map(|sheet| Some((score(&sheet)?, sheet)));
        scored.min_by(|a, b| b.0.cmp(&a.0)).map(|(_, sheet)| sheet)
    }

    /// The header has the most of these names, and then the most cells.
    pub fn with_names(text: &str, names: &[&str]) -> Option<Self> {
        Self::find(text, |sheet| {
            let known = names.iter().filter(|name| !sheet.columns_named(name).is_empty()).count();
            Some((known, sheet.names().filter(|name| !name.is_empty()).count())).filter(|(_, cells)| *cells > 0)
        })
    }

    pub(super) fn line(&self) -> usize {
        self.line
    }

    pub(super) fn delimiter(&self) -> u8 {
        self.delimiter
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(clean)
    }

    /// Case, spaces and punctuation count only where they tell two columns apart.
    pub fn columns_named(&self, name: &str) -> Vec<usize> {
        let find = |is_it: &dyn Fn(&str) -> bool| {
            Vec::from_iter((0..).zip(self.names()).filter(|(_, it)| !it.is_empty() && is_it(it)).map(|(at, _)| at))
        };
        let (exact, loosely) = (find(&|it| it == name), folded(name));
        if exact.is_empty() && !loosely.is_empty() { find(&|it| folded(it) == loosely) } else { exact }
    }

    /// Spaces belong to a cell, unless the header has them around its cells too.
    pub fn as_written<'r>(&self, row: &'r StringRecord, column: usize) -> Option<&'r str> {
        let is_padded = self.cells.iter().any(|cell| cell != cell.trim());
        row.get(column).map(|cell| if is_padded { clean(cell) } else { cell })
    }

    /// It says why the row's cells would not be those that its writer meant.
    pub fn check(&self, row: &StringRecord) -> Result<(), String> {
        if row.iter().skip(self.cells.len()).any(|cell| !cell.trim().is_empty()) {
            return Err(format!(
                "has {} cells under a header of {}; quote a cell that holds the delimiter",
                row.len(),
                self.cells.len()
            ));
        }
        if row.iter().next_back().is_some_and(|cell| cell.ends_with('\n')) {
            return Err("opens a quote that is never closed".into());
        }
        Ok(())
    }

    /// Visits each row of data, with its line.
    pub fn each_row(
        &self,
        text: &str,
        mut visit: impl FnMut(usize, &StringRecord) -> Result<(), TraceError>,
    ) -> Result<(), TraceError> {
        let body = text.splitn(self.line + 1, '\n').nth(self.line).unwrap_or_default();
        let (mut rows, mut row) = (reader(body, self.delimiter), StringRecord::new());
        while rows.read_record(&mut row).map_err(|error| TraceError::File(error.to_string()))? {
            // A record's position is that of any empty lines before it.
            let (line, byte) =
                row.position().map_or((0, 0), |position| (position.line() as usize, position.byte() as usize));
            let line = self.line + line + body.as_bytes()[byte..].iter().take_while(|byte| **byte == b'\n').count();
            if row != self.cells && row.iter().any(|cell| !cell.trim().is_empty()) {
                visit(line, &row)?;
            }
        }
        Ok(())
    }
}
