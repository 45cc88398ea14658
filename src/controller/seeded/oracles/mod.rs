//! Judges a run by its scenario and its history. Nothing here uses the controller's code.

mod case;
mod honesty;
mod on_time;
mod simple_policy;
pub mod verdict;
mod waste;
