//! The forms in which `sacct` writes its values. An error is a clause about the cell.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::duration::whole_millis;
use crate::planner::Millis;

/// Fewer seconds since 1970 than this are a spreadsheet's count of days, or no time at all.
const EARLIEST_EPOCH: i64 = 100_000_000;

#[derive(Debug, PartialEq)]
pub enum Id<'a> {
    /// The tasks of an array, and the parts of a heterogeneous job, have the same `job`.
    Allocation {
        job: &'a str,
    },
    Step,
    /// The tasks of an array that never started, such as `7_[3-99%4]`.
    Unstarted,
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

pub fn id(cell: &str) -> Result<Id<'_>, String> {
    if cell.split_once("_[").is_some_and(|(job, _)| is_digits(job)) {
        return Ok(Id::Unstarted);
    }
    let (allocation, step) = cell.split_once('.').map_or((cell, None), |(allocation, step)| (allocation, Some(step)));
    let (job, part) = allocation.split_once(['_', '+']).unwrap_or((allocation, "0"));
    let is_step = |step: &str| {
        let (name, part) = step.split_once('+').unwrap_or((step, "0"));
        is_digits(part) && (is_digits(name) || (!name.is_empty() && name.bytes().all(|it| it.is_ascii_alphabetic())))
    };
    if !(is_digits(job) && is_digits(part) && step.is_none_or(is_step)) {
        return Err("is not like 123, 123_4, 123+0 or 123.batch; a spreadsheet may have taken it for a number".into());
    }
    Ok(if step.is_some() { Id::Step } else { Id::Allocation { job } })
}

fn is_any_of(cell: &str, words: &[&str]) -> bool {
    words.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// A time with no offset is taken as it stands, since only differences matter.
pub fn moment(cell: &str) -> Result<Option<Millis>, String> {
    if is_any_of(cell, &["Unknown", "None"]) {
        return Ok(None);
    }
    let dated = || {
        let as_it_stands = || Offset::UTC.to_timestamp(cell.parse::<DateTime>().ok()?).ok();
        let has_seconds = cell.split(['+', 'Z']).next()?.matches(':').count() >= 2;
        cell.parse::<Timestamp>().ok().or_else(as_it_stands).filter(|_| has_seconds)
    };
    let seconds = cell.parse::<i64>().ok().filter(|seconds| *seconds >= EARLIEST_EPOCH);
    let time = seconds.map_or_else(dated, |seconds| Timestamp::from_second(seconds).ok());
    let fix = "is not like 2030-01-31T18:00:00; export it with SLURM_TIME_FORMAT unset, and not through a spreadsheet";
    time.map(|time| Some(time.as_millisecond())).ok_or_else(|| fix.into())
}

fn has_no_length(cell: &str) -> bool {
    is_any_of(cell, &["UNLIMITED", "Partition_Limit", "INVALID", "Unknown", "None"])
}

/// `[days-]hh:mm:ss`, or `mm:ss` in a file that `is_as_written` by Slurm. A spreadsheet would mean `hh:mm` by that.
pub fn length(cell: &str, is_as_written: bool) -> Result<Option<Millis>, String> {
    if has_no_length(cell) {
        return Ok(None);
    }
    let (days, clock) = cell.split_once('-').map_or((None, cell), |(days, clock)| (Some(days), clock));
    let mut parts = clock.split(':').map(plain_number);
    let seconds = match (days.map_or(Some(0.0), plain_number), [(); 4].map(|()| parts.next())) {
        (Some(days), [Some(Some(hours)), Some(Some(minutes)), Some(Some(seconds)), None])
            if minutes < 60.0 && seconds < 60.0 =>
        {
            ((days * 24.0 + hours) * 60.0 + minutes) * 60.0 + seconds
        }
        (_, [Some(Some(minutes)), Some(Some(seconds)), None, _]) if is_as_written && days.is_none() => {
            minutes * 60.0 + seconds
        }
        (_, [Some(Some(_)), Some(Some(_)), None, _]) => return Err("is ambiguous: it could be hh:mm or mm:ss".into()),
        _ => return Err("is not like 01:30:00 or 2-01:30:00".into()),
    };
    whole_millis(seconds * 1000.0).map(Some).map_err(|error| error.to_string())
}

/// A whole number of this unit.
pub fn raw_length(cell: &str, unit: Millis) -> Result<Option<Millis>, String> {
    if has_no_length(cell) {
        return Ok(None);
    }
    whole_millis(whole_number(cell)? * unit as f64).map(Some).map_err(|error| error.to_string())
}

fn plain_number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|_| text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.'))
}

/// Data frames write `4.0`. `1.000` may be a thousand, so it is refused.
fn whole_number(cell: &str) -> Result<f64, String> {
    let digits = Some(cell.strip_suffix(".0").unwrap_or(cell)).filter(|digits| is_digits(digits));
    digits.and_then(plain_number).ok_or_else(|| "is not a whole number in plain digits".into())
}

/// Slurm shortens a large count, as in `2K` for 2,048.
pub fn count(cell: &str) -> Result<u32, String> {
    let shortened = cell.strip_suffix('K').and_then(plain_number).map(|number| (number * 1024.0).round());
    let count = shortened.map_or_else(|| whole_number(cell), Ok)?;
    if count > 1e8 { Err("is more than any cluster has".into()) } else { Ok(count as u32) }
}

/// In bytes. Its units are powers of 1,024, and the usual one is M.
pub fn memory(cell: &str) -> Result<f64, String> {
    let number = cell.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = Some(&cell[number.len()..]).filter(|unit| !unit.is_empty()).unwrap_or("M");
    let power = (1..).zip(["K", "M", "G", "T", "P"]).find(|(_, known)| known.eq_ignore_ascii_case(unit));
    let bytes = plain_number(number).zip(power).map(|(number, (power, _))| number * 1024_f64.powi(power));
    bytes.ok_or_else(|| "is not an amount of memory like 4000M or 1.50G".into())
}

/// Older releases end `ReqMem` with `c` for each CPU or `n` for each node. They write `0?` where it is not known.
pub fn requested_memory(cell: &str, cpus: u32, nodes: u32) -> Result<f64, String> {
    let each = [('c', cpus), ('n', nodes), ('?', 1)].into_iter();
    let (amount, times) = each.filter_map(|(mark, times)| Some((cell.strip_suffix(mark)?, times))).next().unzip();
    Ok(memory(amount.unwrap_or(cell))? * f64::from(times.unwrap_or(1)))
}

/// What a list such as `billing=4,cpu=4,gres/gpu=1,mem=16G,node=1` has.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tres {
    pub cpus: Option<u32>,
    pub memory: Option<f64>,
    pub gpus: Option<u32>,
    pub nodes: Option<u32>,
}

pub fn tres(cell: &str) -> Result<Tres, String> {
    let (mut found, mut by_model) = (Tres::default(), None);
    for entry in cell.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
        let (name, amount) = entry.split_once('=').ok_or("is not a list like cpu=4,mem=16G")?;
        let blame = |cause: String| format!("has a {name} that {cause}");
        match name {
            "cpu" => found.cpus = Some(count(amount).map_err(blame)?),
            "mem" => found.memory = Some(memory(amount).map_err(blame)?),
            "node" => found.nodes = Some(count(amount).map_err(blame)?),
            "gres/gpu" => found.gpus = Some(count(amount).map_err(blame)?),
            // These name the same GPUs again, if the sum is there too.
            _ if name.starts_with("gres/gpu:") => {
                by_model = Some(count(amount).map_err(blame)?.saturating_add(by_model.unwrap_or(0)))
            }
            _ => {}
        }
    }
    Ok(Tres { gpus: found.gpus.or(by_model), ..found })
}

/// The GPUs in a list such as `gpu:2`, `gpu:v100:2` or `gpu`.
pub fn gres(cell: &str) -> Result<u32, String> {
    let gpus = |entry: &str| {
        let mut parts = entry.split('(').next().unwrap_or_default().split([':', '/']).map(str::trim);
        parts.find(|part| *part == "gpu")?;
        Some(parts.next_back().filter(|last| is_digits(last)).map_or(Ok(1), count))
    };
    cell.split(',').filter_map(gpus).try_fold(0, |sum: u32, gpus| Ok(sum.saturating_add(gpus?)))
}
