//! What one job has shown of its run times.

use super::histogram::Histogram;

pub struct Evidence<'a> {
    /// Its usual declared time, on the scale.
    pub typical: f64,
    pub is_declared: bool,
    /// Its groups declare different times.
    pub is_varied: bool,
    /// Of its finished tasks. The times are kept only where they do not follow from the errors.
    pub errors: &'a Histogram,
    pub times: &'a Histogram,
    /// What each running task declares, and how long it has run, on the scale.
    pub running: &'a [(f64, f64)],
}

impl Evidence<'_> {
    /// The finished tasks' times on the scale, and their weights.
    pub fn times(&self) -> impl Iterator<Item = (f64, f64)> + Clone {
        let (measured, shift) = if self.times.bins() > 0 { (self.times, 0.0) } else { (self.errors, self.typical) };
        measured.iter().map(move |(position, weight)| (position + shift, weight))
    }

    /// What a task that declares this is measured from, if declared times have this `say`.
    pub fn origin(&self, declared: f64, say: f64) -> f64 {
        self.typical + say * (declared - self.typical)
    }
}
