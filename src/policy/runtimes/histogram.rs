//! Weighted measurements, in a form whose size is bounded.

use std::fmt;
use std::str::FromStr;

use super::STEP;

/// Weights are whole thousandths, so a histogram reads back exactly as it was stored.
const UNIT: f64 = 1000.0;
/// Times of centuries, either way.
const FARTHEST: i16 = 200;

/// Bins in order, with their weights.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Histogram(Vec<(i16, u32)>);

impl Histogram {
    /// Stands in for measurements of which only the sum and the sum of squares are known.
    pub fn from_moments(count: u32, sum: f64, squares: f64) -> Self {
        let (mut histogram, count) = (Self::default(), f64::from(count));
        if count > 0.0 {
            let (mean, spread) = (sum / count, (squares / count - (sum / count).powi(2)).max(0.0).sqrt());
            // The three points that match a normal distribution's first five moments.
            for (offset, share) in [(-1.0, 1.0 / 6.0), (0.0, 2.0 / 3.0), (1.0, 1.0 / 6.0)] {
                histogram.add(mean + offset * spread * 3.0_f64.sqrt(), count * share);
            }
        }
        histogram
    }

    /// The weight is split between the two nearest bins, which keeps the mean.
    pub fn add(&mut self, position: f64, weight: f64) {
        let exact = (position / STEP).clamp((-FARTHEST).into(), (FARTHEST - 1).into());
        let whole = (weight * UNIT).round() as u32;
        let upper = (f64::from(whole) * (exact - exact.floor())).round() as u32;
        self.add_to_bin(exact.floor() as i16, whole.saturating_sub(upper));
        self.add_to_bin(exact.floor() as i16 + 1, upper);
    }

    fn add_to_bin(&mut self, bin: i16, weight: u32) {
        match self.0.binary_search_by_key(&bin, |(bin, _)| *bin) {
            Ok(at) => self.0[at].1 = self.0[at].1.saturating_add(weight),
            Err(at) if weight > 0 => self.0.insert(at, (bin, weight)),
            Err(_) => {}
        }
    }

    /// Scales every weight, and forgets those that round to nothing.
    pub fn fade(&mut self, factor: f64) {
        self.0.iter_mut().for_each(|(_, weight)| *weight = (f64::from(*weight) * factor) as u32);
        self.0.retain(|(_, weight)| *weight > 0);
    }

    /// Positions and weights.
    pub fn iter(&self) -> impl Iterator<Item = (f64, f64)> + Clone {
        self.0.iter().map(|(bin, weight)| (f64::from(*bin) * STEP, f64::from(*weight) / UNIT))
    }

    pub fn bins(&self) -> usize {
        self.0.len()
    }

    pub fn weight(&self) -> f64 {
        self.0.iter().map(|(_, weight)| u64::from(*weight)).sum::<u64>() as f64 / UNIT
    }

    /// The weighted sum of the positions raised to `power`.
    pub fn moment(&self, power: i32) -> f64 {
        self.iter().fold(0.0, |sum, (position, weight)| sum + weight * position.powi(power))
    }

    pub fn mean(&self) -> f64 {
        self.moment(1) / self.weight().max(1.0 / UNIT)
    }

    pub fn variance(&self) -> f64 {
        (self.moment(2) / self.weight().max(1.0 / UNIT) - self.mean().powi(2)).max(0.0)
    }
}

impl fmt::Display for Histogram {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bins = self.0.iter().enumerate();
        bins.try_for_each(|(at, (bin, weight))| write!(out, "{}{bin}:{weight}", if at == 0 { "" } else { " " }))
    }
}

impl FromStr for Histogram {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut histogram = Self::default();
        for pair in text.split_ascii_whitespace() {
            let read = pair.split_once(':').and_then(|(bin, weight)| bin.parse().ok().zip(weight.parse().ok()));
            let (bin, weight) =
                read.filter(|(bin, _)| (-FARTHEST..=FARTHEST).contains(bin)).ok_or("is not a histogram")?;
            histogram.add_to_bin(bin, weight);
        }
        Ok(histogram)
    }
}

impl From<Histogram> for String {
    fn from(histogram: Histogram) -> Self {
        histogram.to_string()
    }
}

impl TryFrom<String> for Histogram {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}
