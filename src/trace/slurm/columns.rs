//! Finds an export's columns, and cuts its rows into their cells.

use crate::trace::TraceError;
use crate::trace::sheet::{Sheet, folded};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Column {
    JobID,
    JobIDRaw,
    Cluster,
    User,
    Account,
    Partition,
    State,
    Submit,
    Eligible,
    Start,
    End,
    Elapsed,
    ElapsedRaw,
    Timelimit,
    TimelimitRaw,
    AllocCPUS,
    Ncpus,
    ReqCPUS,
    AllocNodes,
    NNodes,
    ReqMem,
    AllocTRES,
    ReqTRES,
    AllocGRES,
    ReqGRES,
}
use Column::*;

const ALL: [Column; 25] = [
    JobID,
    JobIDRaw,
    Cluster,
    User,
    Account,
    Partition,
    State,
    Submit,
    Eligible,
    Start,
    End,
    Elapsed,
    ElapsedRaw,
    Timelimit,
    TimelimitRaw,
    AllocCPUS,
    Ncpus,
    ReqCPUS,
    AllocNodes,
    NNodes,
    ReqMem,
    AllocTRES,
    ReqTRES,
    AllocGRES,
    ReqGRES,
];

/// Users write these, and `sacct` does not quote a bar in them.
const FREE_TEXT: [&str; 11] = [
    "jobname",
    "constraints",
    "comment",
    "admincomment",
    "systemcomment",
    "submitline",
    "workdir",
    "extra",
    "stdin",
    "stdout",
    "stderr",
];

pub struct Columns {
    sheet: Sheet,
    /// By [`Column`].
    positions: [Option<usize>; ALL.len()],
    free_text: Vec<usize>,
    /// A row needs this many cells to reach all the columns that are read.
    needed: usize,
    width: usize,
}

/// One reading of a row's cells.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    columns: &'a Columns,
    cells: &'a [&'a str],
    /// The cell at this position held so many bars.
    torn: (usize, usize),
}

fn positions_in(names: &[String]) -> [Option<usize>; ALL.len()] {
    ALL.map(|column| names.iter().position(|name| name.eq_ignore_ascii_case(&format!("{column:?}"))))
}

fn names_in(sheet: &Sheet) -> Vec<String> {
    sheet.names().map(folded).collect()
}

/// A few names could be those of a task table that lacks a column.
fn score(names: &[String]) -> Option<usize> {
    let positions = positions_in(names);
    let (known, has_id) = (positions.iter().flatten().count(), positions[..2].iter().any(Option::is_some));
    (known >= if has_id { 2 } else { 3 } && !names.iter().any(|name| name == "runtime")).then_some(known)
}

impl Columns {
    /// None if the text is not from `sacct`.
    pub fn find(text: &str) -> Result<Option<Self>, TraceError> {
        let Some(sheet) = Sheet::find(text, |sheet| score(&names_in(sheet))) else {
            let words = |line: &str| Vec::from_iter(line.split_whitespace().map(folded));
            return match text.lines().next().and_then(|line| score(&words(line))) {
                Some(_) => Err(TraceError::File("is sacct's table for people, which cuts values short; add -P".into())),
                None => Ok(None),
            };
        };
        let names = names_in(&sheet);
        let positions = positions_in(&names);
        let free_text = (0..names.len()).filter(|at| FREE_TEXT.contains(&names[*at].as_str())).collect();
        let needed = positions.iter().flatten().max().map_or(0, |last| last + 1);
        Ok(Some(Self { sheet, positions, free_text, needed, width: names.len() }))
    }

    pub fn line(&self) -> usize {
        self.sheet.line()
    }

    pub fn has_any(&self, columns: &[Column]) -> bool {
        columns.iter().any(|column| self.positions[*column as usize].is_some())
    }

    /// It still has the delimiter that `sacct -P` gave it.
    pub fn is_as_written(&self) -> bool {
        self.sheet.delimiter() == b'|'
    }

    /// Visits what `read` makes of each row, with its line.
    pub fn each_row<T: PartialEq>(
        &self,
        text: &str,
        read: impl Fn(Row) -> Result<T, String>,
        mut visit: impl FnMut(usize, T) -> Result<(), TraceError>,
    ) -> Result<(), TraceError> {
        let mut take = |line: usize, cells: &[&str]| {
            visit(line, self.only_reading(cells, &read).map_err(|cause| TraceError::Line(line, cause))?)
        };
        let header = text.lines().nth(self.line() - 1).unwrap_or_default();
        if !self.is_as_written() || header.contains('"') {
            return self.sheet.each_row(text, |line, row| {
                self.sheet.check(row).map_err(|cause| TraceError::Line(line, cause))?;
                // A spreadsheet may leave out the empty cells at the end of a row.
                take(line, &Vec::from_iter(row.iter().chain(std::iter::repeat("")).take(self.width)))
            });
        }
        // A spreadsheet that has not split the rows at their bars pads them with its own delimiter.
        let bare = |row| str::trim_end_matches(row, [',', ';', '\t', ' ']);
        let mut cells = Vec::new();
        for (line, row) in (1..).zip(text.lines().map(bare)).skip(self.line()) {
            if row.trim_start_matches('\u{feff}') != bare(header) && row.contains(|c: char| c != '|' && c != ' ') {
                cells.clear();
                cells.extend(row.split('|'));
                take(line, &cells)?;
            }
        }
        Ok(())
    }

    /// Surplus cells come from bars in free text. The row stands if it makes sense in only one way.
    fn only_reading<T: PartialEq>(&self, cells: &[&str], read: impl Fn(Row) -> Result<T, String>) -> Result<T, String> {
        let misfit = |fix: &str| format!("has {} cells under a header of {}; {fix}", cells.len(), self.width);
        let surplus = cells.len().saturating_sub(self.width);
        if cells.len() < self.needed {
            return Err(misfit("the file is cut short, or a column such as SubmitLine holds a line break"));
        }
        if surplus == 0 || (self.free_text.is_empty() && cells[self.width..].iter().all(|cell| cell.is_empty())) {
            return read(Row { columns: self, cells, torn: (0, 0) });
        }
        let reading = |at: &usize| read(Row { columns: self, cells, torn: (*at, surplus) }).ok();
        let mut readings = self.free_text.iter().filter_map(reading);
        let only = readings.next().filter(|first| readings.all(|other| other == *first));
        only.ok_or_else(|| misfit("leave out the column that holds a bar, such as JobName or Constraints"))
    }
}

impl<'a> Row<'a> {
    /// None if it is empty or the export lacks it.
    pub fn cell(self, column: Column) -> Option<&'a str> {
        let position = self.columns.positions[column as usize]?;
        let cell = self.cells.get(position + if position > self.torn.0 { self.torn.1 } else { 0 })?;
        Some(cell.trim().trim_matches('"')).filter(|cell| !cell.is_empty())
    }

    /// Reads the first of these columns that the row fills in.
    pub fn read<T>(self, columns: &[Column], read: impl Fn(&'a str) -> Result<T, String>) -> Result<Option<T>, String> {
        let Some((column, cell)) = columns.iter().find_map(|column| Some((column, self.cell(*column)?))) else {
            return Ok(None);
        };
        let blame = |cause| format!("{column:?} {:?} {cause}", String::from_iter(cell.chars().take(60)));
        read(cell).map(Some).map_err(blame)
    }
}
