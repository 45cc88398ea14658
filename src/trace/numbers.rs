//! Numbers and times as spreadsheets write them.

use crate::duration::{self, DurationError};
use crate::planner::Millis;

#[derive(Clone, Copy)]
pub struct Notation {
    /// The decimal mark, if some cell leaves no doubt of it.
    proven: Option<char>,
    /// The one that goes with the file's delimiter.
    usual: char,
}

/// Whether `text` is digits grouped in threes by `mark`.
fn is_grouped(text: &str, mark: impl Fn(char) -> bool) -> bool {
    let mut groups = text.split(mark);
    let is_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    groups.next().is_some_and(|head| (1..=3).contains(&head.len()) && is_digits(head) && !head.starts_with('0'))
        && groups.all(|group| group.len() == 3 && is_digits(group))
}

fn other(mark: char) -> char {
    if mark == '.' { ',' } else { '.' }
}

impl Notation {
    pub fn new(delimiter: u8) -> Self {
        Self { proven: None, usual: if delimiter == b';' { ',' } else { '.' } }
    }

    /// Learns from a cell such as `1,5` or `1.234,5`. `1,234` proves nothing.
    pub fn observe(&mut self, cell: &str) {
        if self.proven.is_none() && !cell.contains(|c: char| c.is_alphabetic() || c == ':') {
            self.proven = Self::proven_by(cell);
        }
    }

    fn proven_by(cell: &str) -> Option<char> {
        let last = cell.chars().rfind(|c| matches!(c, '.' | ','))?;
        if cell.matches(last).count() > 1 {
            Some(other(last))
        } else {
            (!is_grouped(cell, |c| c == last)).then_some(last)
        }
    }

    pub fn number(&self, cell: &str) -> Result<f64, String> {
        let mark = Self::proven_by(cell).or(self.proven).unwrap_or(self.usual);
        if Self::proven_by(cell).or(self.proven).is_none() && cell.contains(other(mark)) {
            return Err(format!(
                "is ambiguous: write it without a thousands separator, or with {mark:?} as its decimal mark"
            ));
        }
        let is_separator = |c: char| c == other(mark) || c.is_whitespace() || matches!(c, '\'' | '’');
        let (whole, fraction) = cell.split_once(mark).unwrap_or((cell, ""));
        let parsed = if !cell.contains(|c| c == ',' || is_separator(c)) {
            cell.parse::<f64>().ok()
        } else if !whole.contains(is_separator) || is_grouped(whole, is_separator) {
            format!("{}.{fraction}", whole.replace(is_separator, "")).parse().ok().filter(|_| !cell.is_empty())
        } else {
            None
        };
        match parsed.filter(|value| value.is_finite()) {
            Some(value) if value < 0.0 => Err("is negative".into()),
            Some(value) => Ok(value),
            None => Err("is not a number".into()),
        }
    }

    /// A quantity such as `4Gi` or `500M`, with or without a `B`.
    pub fn bytes(&self, cell: &str) -> Result<f64, String> {
        let number = cell.trim_end_matches(char::is_alphabetic);
        let unit = cell[number.len()..].to_ascii_uppercase();
        let unit = unit.strip_suffix('B').unwrap_or(&unit);
        let (prefix, base) = unit.strip_suffix('I').map_or((unit, 1000_f64), |prefix| (prefix, 1024.0));
        let power = ["", "K", "M", "G", "T", "P"].iter().position(|known| *known == prefix);
        let power = power.ok_or("is not an amount of memory like 512Mi or 4Gi")?;
        match self.number(number.trim_end())? * base.powi(power as i32) {
            // Other schedulers mean megabytes or gigabytes by a bare number.
            bytes if bytes > 0.0 && bytes < 1e6 => Err("is less than a megabyte; give it a unit, as in 4Gi".into()),
            bytes => Ok(bytes),
        }
    }

    /// Seconds, a duration such as `1h 30m`, or `hh:mm:ss`.
    pub fn time(&self, cell: &str) -> Result<Millis, String> {
        let explain = |error: DurationError| match error {
            DurationError::Malformed => "is not a time; write seconds, a duration like 1h30m, or hh:mm:ss".to_owned(),
            DurationError::TooLong => error.to_string(),
        };
        if cell.contains(':') {
            return clock_time(cell).and_then(|seconds| duration::whole_millis(seconds * 1000.0).map_err(explain));
        }
        if cell.ends_with(char::is_alphabetic) {
            if cell.contains(',') && self.proven.unwrap_or(self.usual) != ',' {
                return Err("is ambiguous: write it without a comma".into());
            }
            let compact: String = cell.chars().filter(|c| !c.is_whitespace()).collect();
            return duration::parse(&compact.replace(',', ".").to_lowercase()).map_err(explain);
        }
        duration::whole_millis(self.number(cell)? * 1000.0).map_err(explain)
    }
}

/// `hh:mm:ss`, or `days-hh:mm:ss` as Slurm writes it.
fn clock_time(cell: &str) -> Result<f64, String> {
    let (days, clock) = cell.split_once('-').unwrap_or(("0", cell));
    let read = |part: &str| {
        let is_plain = part.bytes().all(|byte| byte.is_ascii_digit() || matches!(byte, b'.' | b','));
        part.replace(',', ".").parse::<f64>().ok().filter(|_| is_plain)
    };
    match (read(days), &clock.split(':').map(read).collect::<Vec<_>>()[..]) {
        (Some(days), &[Some(hours), Some(minutes), Some(seconds)]) if minutes < 60.0 && seconds < 60.0 => {
            Ok(((days * 24.0 + hours) * 60.0 + minutes) * 60.0 + seconds)
        }
        (Some(_), [Some(_), Some(_)]) => Err("is ambiguous: it could be hh:mm or mm:ss; write hh:mm:ss".into()),
        _ => Err("is not hh:mm:ss; times count from time zero, so dates are not read".into()),
    }
}
