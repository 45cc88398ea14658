//! The store of tasks' logs and results, and of jobs' rows. `docs/reference/store.md` describes its format.
//!
//! Apart from an open row, no object is ever changed, and whatever is written twice is read once. So a write can always be
//! repeated, and a kill at any moment leaves a store that can be read.

pub mod attempt;
mod bucket;
pub mod clip;
#[cfg(test)]
pub mod faulty;
mod layout;
mod open;
pub mod query;
pub mod results;
pub mod row;
pub mod rows;
mod segment;
#[cfg(test)]
mod tests;

pub use bucket::{Bucket, Error};
pub use layout::JobKey;
pub use open::Location;
