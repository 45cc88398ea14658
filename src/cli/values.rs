//! Parsers and choices that several subcommands share.

use clap::ValueEnum;
use jiff::Timestamp;

use crate::api::deadline::{self, TimeOfDay, zone_named};
use crate::api::quantity::Quantity;
use crate::api::timestamp;
use crate::duration;
use crate::planner::{self, Millis};

pub const DEFAULT_RISK: &str = "0.003";

#[derive(Clone, Copy, ValueEnum)]
pub enum Algorithm {
    /// Least rent, then the highest use of own nodes
    Best,
    /// The paper's Algorithm 1
    Paper,
    /// First Fit Decreasing, the paper's baseline
    Ffd,
}

impl From<Algorithm> for planner::Algorithm {
    fn from(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Best => Self::Best,
            Algorithm::Paper => Self::Paper,
            Algorithm::Ffd => Self::Ffd,
        }
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

fn number(text: &str, is_valid: impl Fn(f64) -> bool, expected: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|value: &f64| value.is_finite() && is_valid(*value))
        .ok_or_else(|| format!("must be {expected}"))
}

pub fn positive(text: &str) -> Result<f64, String> {
    number(text, |value| value > 0.0, "a positive number")
}

pub fn amount(text: &str) -> Result<f64, String> {
    number(text, |value| value >= 0.0, "a number, 0 or more")
}

pub fn risk(text: &str) -> Result<f64, String> {
    number(text, |value| (1e-6..=0.5).contains(&value), "from 0.000001 to 0.5")
}

pub fn rate(text: &str) -> Result<f64, String> {
    number(text, |value| (0.0..1.0).contains(&value), "at least 0 and below 1")
}

pub fn time(text: &str) -> Result<Millis, String> {
    duration::parse(text).map_err(|error| error.to_string())
}

pub fn positive_time(text: &str) -> Result<Millis, String> {
    Some(time(text)?).filter(|time| *time > 0).ok_or_else(|| "must be positive".into())
}

/// It takes a time ago, a date in UTC, or an RFC 3339 time.
pub fn past_time(text: &str) -> Result<Timestamp, String> {
    let ago = || Some(timestamp(Timestamp::now().as_millisecond() - duration::parse(text).ok()?));
    let time = text.parse().or_else(|_| format!("{text}T00:00Z").parse()).ok().or_else(ago);
    time.ok_or_else(|| "must be like 7d, 2030-01-31 or 2030-01-31T18:00:00Z".into())
}

/// TZ comes first, as for other programs. It may be a name, or the path of a zone's file.
fn own_zone() -> Option<String> {
    let set = std::env::var("TZ").ok().filter(|zone| !zone.is_empty());
    let zone = set.or_else(|| iana_time_zone::get_timezone().ok())?;
    let name = zone.rsplit("zoneinfo/").next()?.trim_start_matches(':');
    zone_named(name).map(|_| name.to_owned())
}

/// A time of day with no zone gets the user's own.
pub fn deadline(text: &str) -> Result<String, String> {
    let zone = TimeOfDay::parse(text).filter(|daily| !daily.has_zone()).and_then(|_| own_zone());
    let text = zone.map_or(text.to_owned(), |zone| format!("{text} {zone}"));
    deadline::read("it", &text, 0, None).map(|_| text.trim().to_owned()).map_err(|error| error.to_string())
}

pub fn quantity(text: &str) -> Result<String, String> {
    Quantity(text.into())
        .millis()
        .map(|_| text.into())
        .ok_or_else(|| "must be a quantity such as 2, 500m or 4Gi".into())
}
