//! The world's clock. It is tokio's, paused, so it jumps to the next timer whenever every task waits.

use std::cell::Cell;
use std::time::Duration;

use tokio::time::Instant;

/// Milliseconds, since 1970 where it is a point in time.
pub type Time = i64;

pub const SECOND: Time = 1000;
pub const MINUTE: Time = 60 * SECOND;
pub const HOUR: Time = 60 * MINUTE;
pub const NEVER: Time = Time::MAX / 4;

thread_local! {
    static ORIGIN: Cell<Option<(Instant, Time)>> = const { Cell::new(None) };
}

/// Sets this thread's clock.
pub fn begin_at(time: Time) {
    ORIGIN.set(Some((Instant::now(), time)));
}

pub fn now() -> Time {
    let (origin, time) = ORIGIN.get().unwrap();
    time + origin.elapsed().as_millis() as Time
}

pub async fn sleep_until(time: Time) {
    let wait = time - now();
    if wait > 0 {
        tokio::time::sleep(Duration::from_millis(wait as u64)).await;
    }
}

/// Writes a span as `h:mm:ss`.
pub fn span(time: Time) -> String {
    let (sign, seconds) = (if time < 0 { "-" } else { "" }, time.abs() / SECOND);
    format!("{sign}{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}
