//! Go's durations, with `d` for days too.

use std::fmt::Write;

use crate::planner::{DAY, HOUR, MINUTE, Millis, SECOND};

/// The longest duration or time that any input may hold.
pub const LONGEST: Millis = 100 * 365 * DAY;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum DurationError {
    #[error("is not a duration; write it like 90s, 1h30m or 2d")]
    Malformed,
    #[error("is longer than the limit of 100 years")]
    TooLong,
}

pub fn parse(text: &str) -> Result<Millis, DurationError> {
    if text == "0" {
        return Ok(0);
    }
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    let (mut rest, mut total) = (text, 0.0);
    loop {
        let (number, tail) = rest.split_at(rest.find(|c| !is_numeric(c)).ok_or(DurationError::Malformed)?);
        let (unit, tail) = tail.split_at(tail.find(is_numeric).unwrap_or(tail.len()));
        let scale = match unit {
            "ns" => 1e-6,
            "us" | "µs" => 1e-3,
            "ms" => 1.0,
            "s" => SECOND as f64,
            "m" => MINUTE as f64,
            "h" => HOUR as f64,
            "d" => DAY as f64,
            _ => return Err(DurationError::Malformed),
        };
        total += number.parse::<f64>().map_err(|_| DurationError::Malformed)? * scale;
        if tail.is_empty() {
            return whole_millis(total);
        }
        rest = tail;
    }
}

/// Rounds a number that is not negative. What is positive stays positive.
pub fn whole_millis(millis: f64) -> Result<Millis, DurationError> {
    if millis > LONGEST as f64 {
        return Err(DurationError::TooLong);
    }
    Ok(((millis + 0.5) as Millis).max(Millis::from(millis > 0.0)))
}

/// As Go reads it: without days.
pub fn format(millis: Millis) -> String {
    let mut text = String::new();
    for (amount, unit) in
        [(millis / HOUR, 'h'), (millis % HOUR / MINUTE, 'm')].into_iter().filter(|(amount, _)| *amount > 0)
    {
        let _ = write!(text, "{amount}{unit}");
    }
    if millis % MINUTE > 0 || text.is_empty() {
        let _ = write!(text, "{}s", (millis % MINUTE).max(0) as f64 / 1000.0);
    }
    text
}

/// For people: to the second, or to the minute from an hour up.
pub fn roughly(millis: Millis) -> String {
    let unit = if millis >= HOUR { MINUTE } else { SECOND };
    let rounded = (millis + unit / 2) / unit * unit;
    match (rounded / DAY, rounded % DAY) {
        (0 | 1, _) => format(rounded),
        (days, 0) => format!("{days}d"),
        (days, rest) => format!("{days}d{}", format(rest)),
    }
}

/// A run time for people, as Go reads it: to the second, but for short ones.
pub fn briefly(millis: Millis) -> String {
    let unit = if millis >= 10 * SECOND {
        SECOND
    } else if millis >= SECOND {
        100
    } else {
        1
    };
    format((millis + unit / 2) / unit * unit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_go_durations_and_days() {
        let read = ["90s", "1h30m", "0.5s", ".5s", "2d12h", "1us", "0"].map(|text| parse(text).unwrap());
        assert_eq!(read, [90_000, 5_400_000, 500, 500, 60 * HOUR, 1, 0]);
    }

    #[test]
    fn refuses_everything_else() {
        for text in ["", "10", "s", "-5s", "1 h", "1hh", "1.2.3s", "1h30", "1w", "é"] {
            assert_eq!(parse(text), Err(DurationError::Malformed), "{text}");
        }
        assert_eq!(parse("99999999999999999999d"), Err(DurationError::TooLong));
    }

    #[test]
    fn writes_what_it_reads() {
        for text in ["0s", "0.001s", "1m30s", "49h", "1h0.25s"] {
            assert_eq!(format(parse(text).unwrap()), text);
        }
        assert_eq!(roughly(3 * DAY + 90 * MINUTE + 10), "3d1h30m");
        assert_eq!([12, 2345, 10_400, HOUR + 1499].map(briefly), ["0.012s", "2.3s", "10s", "1h1s"]);
    }
}
