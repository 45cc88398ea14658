//! Runs a scenario: the real controller among pretend servers, from event to event.

mod agenda;
mod context;
mod process;
mod wire;
