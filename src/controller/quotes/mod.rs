//! Quotes against the live cluster. The loop only lends a snapshot that has the new jobs in it, and `desk` plans elsewhere.

mod answer;
mod desk;
mod inquiry;

pub use answer::quote;
pub use desk::{Desk, Unanswered};
pub use inquiry::{About, Inquiry, Scene};
