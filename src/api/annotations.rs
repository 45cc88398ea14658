//! The annotations that give terms to a plain Job or to a run.

use super::Invalid;

pub const DEADLINE: &str = "burstline.dev/deadline";
pub const RUNTIME: &str = "burstline.dev/runtime";
pub const MAX_COST: &str = "burstline.dev/max-cost";

pub fn read_max_cost(field: &str, text: &str) -> Result<f64, Invalid> {
    let cap = text.parse().ok().filter(|cap: &f64| cap.is_finite() && *cap >= 0.0);
    cap.ok_or_else(|| Invalid::new(field, format!("{text:?} is not a number, 0 or more")))
}
