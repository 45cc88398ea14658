use super::{HOUR, Millis};

/// How a cloud turns a VM's life into money.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Billing {
    pub price_per_hour: f64,
    /// Positive.
    pub increment: Millis,
    pub minimum: Millis,
    /// Increments are counted on the clock, so a VM launched at 10:59 owes a second hour at 11:00.
    pub on_the_clock: bool,
    /// How long a VM goes on billing once its release has begun.
    pub release: Millis,
}

impl Billing {
    fn origin(&self, launched: Millis) -> Millis {
        if self.on_the_clock { launched - launched.rem_euclid(self.increment) } else { launched }
    }

    /// The time billed for a VM that lives from `launched` to `until`.
    pub fn billed(&self, launched: Millis, until: Millis) -> Millis {
        let held = (until - self.origin(launched)).max(1);
        (((held - 1) / self.increment + 1) * self.increment).max(self.minimum)
    }

    /// The last moment at which the bill is still what it is at `until`.
    pub fn paid_until(&self, launched: Millis, until: Millis) -> Millis {
        self.origin(launched) + self.billed(launched, until) / self.increment * self.increment
    }

    pub fn cost(&self, launched: Millis, until: Millis) -> f64 {
        self.price_of(self.billed(launched, until))
    }

    pub fn price_of(&self, time: Millis) -> f64 {
        time as f64 / HOUR as f64 * self.price_per_hour
    }

    /// The least time that any VM is billed for.
    pub fn shortest(&self) -> Millis {
        self.minimum.max(self.increment)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::planner::{MINUTE, SECOND};

    fn billing(increment: Millis, minimum: Millis, on_the_clock: bool) -> Billing {
        Billing { price_per_hour: 1.0, increment, minimum, on_the_clock, release: 0 }
    }

    #[test]
    fn a_started_hour_is_a_whole_hour() {
        let hourly = billing(HOUR, HOUR, false);
        assert_eq!([0, HOUR, HOUR + 1].map(|life| hourly.cost(5, 5 + life)), [1.0, 1.0, 2.0]);
    }

    #[test]
    fn the_minimum_applies_to_short_lives_only() {
        let by_second = billing(SECOND, MINUTE, false);
        assert_eq!([1, 60_001].map(|life| by_second.billed(0, life)), [MINUTE, 61 * SECOND]);
    }

    #[test]
    fn clock_hours_count_from_the_top_of_the_hour() {
        let by_clock = billing(HOUR, HOUR, true);
        assert_eq!(by_clock.cost(59 * MINUTE, 61 * MINUTE), 2.0);
        assert_eq!(by_clock.paid_until(59 * MINUTE, 59 * MINUTE), HOUR);
    }

    #[test]
    fn paid_time_ends_where_the_bill_next_rises() {
        let uneven = billing(MINUTE, 90 * SECOND, false);
        for until in [0, 59 * SECOND, 61 * SECOND, HOUR] {
            let end = uneven.paid_until(0, until);
            assert_eq!(uneven.billed(0, end), uneven.billed(0, until));
            assert!(uneven.billed(0, end + 1) > uneven.billed(0, until));
        }
    }
}
