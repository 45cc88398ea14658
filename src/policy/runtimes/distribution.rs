//! The probability of each error, for the tasks of one job.

use super::STEP;

/// From no time to about 15 years.
const BINS: usize = 162;

/// A weight for each bin of error. The first bin is the error of a typical task that takes no time.
#[derive(Clone, Debug)]
pub struct Weights {
    /// The bin of no error.
    zero: f64,
    bins: [f64; BINS],
}

impl Weights {
    pub fn none(typical: f64) -> Self {
        Self { zero: (typical / STEP).ceil().min((BINS - 8) as f64), bins: [0.0; BINS] }
    }

    pub fn add(&mut self, error: f64, weight: f64) {
        let exact = (error / STEP + self.zero).clamp(0.0, BINS as f64 - 1.001);
        let (bin, upper) = (exact as usize, exact.fract());
        self.bins[bin] += weight * (1.0 - upper);
        self.bins[bin + 1] += weight * upper;
    }

    pub fn add_all(&mut self, other: &Self, share: f64) {
        self.bins.iter_mut().zip(&other.bins).for_each(|(mine, theirs)| *mine += theirs * share);
    }

    /// Spreads `weight` evenly from no time up to `error`.
    pub fn add_up_to(&mut self, error: f64, weight: f64) {
        let count = ((error / STEP + self.zero) as usize + 1).min(BINS);
        self.bins[..count].iter_mut().for_each(|bin| *bin += weight / count as f64);
    }

    pub fn total(&self) -> f64 {
        self.bins.iter().sum()
    }

    /// Each weight spread out with tails that fall by a factor of e every `width`.
    pub fn blurred(&self, width: f64) -> Self {
        let (decay, mut blurred) = ((-STEP / width).exp(), self.clone());
        let mut carried = 0.0;
        for (bin, weight) in blurred.bins.iter_mut().zip(&self.bins) {
            *bin += carried;
            // The floor keeps far tails from becoming subnormal numbers, which are slow.
            carried = (carried + weight) * decay + 1e-40;
        }
        carried = 0.0;
        for (bin, weight) in blurred.bins.iter_mut().zip(&self.bins).rev() {
            *bin += carried;
            carried = (carried + weight) * decay + 1e-40;
        }
        // What would take less than no time takes none.
        blurred.bins[0] += carried / (1.0 - decay);
        blurred.bins.iter_mut().for_each(|bin| *bin *= (1.0 - decay) / (1.0 + decay));
        blurred
    }

    /// Kaplan and Meier's estimate: each task that is still `running` is shared out over the times that it may yet
    /// take. Without that, the first tasks to finish would make a job look faster than it is. The result sums to 1.
    pub fn with_running(mut self, running: &Self) -> Self {
        let mut at_risk = self.bins;
        let mut later = 0.0;
        for (at_risk, running) in at_risk.iter_mut().zip(&running.bins).rev() {
            later += *at_risk + running;
            *at_risk = later;
        }
        let mut left = 1.0;
        for (bin, at_risk) in self.bins.iter_mut().zip(at_risk) {
            let ends = *bin / at_risk.max(f64::MIN_POSITIVE);
            (*bin, left) = (left * ends, left * (1.0 - ends).max(0.0));
        }
        self
    }
}

#[derive(Clone, Debug)]
pub struct Distribution {
    zero: f64,
    /// The chance of an error above each bin's lower edge. The last is 0.
    survival: [f64; BINS + 1],
}

impl Distribution {
    pub fn new(weights: &Weights) -> Self {
        let (mut survival, total) = ([0.0; BINS + 1], weights.total());
        for bin in (0..BINS).rev() {
            survival[bin] = survival[bin + 1] + weights.bins[bin] / total;
        }
        Self { zero: weights.zero, survival }
    }

    fn error_at(&self, edge: f64) -> f64 {
        (edge - 0.5 - self.zero) * STEP
    }

    pub fn chance_above(&self, error: f64) -> f64 {
        let edge = (error / STEP + self.zero + 0.5).clamp(0.0, BINS as f64 - 1e-6);
        let (bin, upper) = (edge as usize, edge.fract());
        self.survival[bin] * (1.0 - upper) + self.survival[bin + 1] * upper
    }

    /// The error that is passed with this chance.
    pub fn passed_with(&self, chance: f64) -> f64 {
        let bin = self.survival.partition_point(|above| *above > chance).clamp(1, BINS) - 1;
        let within = (self.survival[bin] - chance) / (self.survival[bin] - self.survival[bin + 1]).max(1e-300);
        self.error_at(bin as f64 + within.clamp(0.0, 1.0))
    }

    /// Each bin's upper edge from the median of what is below `most` up to that, the chance of passing it, and its time as a share of that one's.
    pub fn edges_below(&self, most: f64) -> impl Iterator<Item = (f64, f64, f64)> {
        let at_median = 0.5 + self.chance_above(most) / 2.0;
        let start = self.survival.partition_point(|above| *above > at_median).max(2) - 1;
        let (growth, first) = (STEP.exp(), (self.error_at(start as f64) - most).exp());
        let shares = std::iter::successors(Some(first), move |share| Some(share * growth));
        let edges = self.survival.iter().enumerate().skip(start).zip(shares);
        edges
            .map(|((edge, above), share)| (self.error_at(edge as f64), *above, share))
            .take_while(move |edge| edge.0 < most)
    }

    /// The mean time by which a task outlasts one of this error, as a share of that one's time. Times of over a
    /// hundred times as long count as no more, since the far tail of a belief is only a guess.
    pub fn excess_over(&self, error: f64) -> f64 {
        let first = ((error / STEP + self.zero + 0.5).ceil().max(0.0) as usize).min(BINS);
        let (growth, mut factor) = (STEP.exp(), (self.error_at(first as f64) - error).min(STEP).exp());
        let mut sum = 0.0;
        for above in self.survival[first..].iter().take((100_f64.ln() / STEP) as usize) {
            (sum, factor) = (sum + above * factor * STEP, factor * growth);
        }
        sum
    }

    /// The error of the mean time, with the longest `tail` of tasks cut down to a little above the rest. A remote chance
    /// of a task that takes days would otherwise outweigh all that was measured.
    pub fn mean(&self, tail: f64) -> f64 {
        let (most, growth) = ((self.passed_with(tail) + 2.0 * STEP).exp(), STEP.exp());
        let (mut factor, mut sum) = (self.error_at(0.5).exp(), 0.0);
        for pair in self.survival.windows(2) {
            sum += (pair[0] - pair[1]) * factor.min(most);
            factor *= growth;
        }
        sum.ln()
    }
}
