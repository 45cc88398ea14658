//! Burstline finishes bags of tasks by their deadlines on a Kubernetes cluster, and rents VMs only for what would
//! otherwise be late.
//!
//! Its interfaces are its resources, its command line and its metrics. The library exposes only the command line.

#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::unreachable))]

mod api;
mod cli;
mod cloud;
mod controller;
mod duration;
#[cfg(test)]
mod fuzz;
mod keeper;
mod month;
mod planner;
mod policy;
#[path = "launcher/protocol.rs"]
mod protocol;
mod simulator;
mod snapshot;
mod store;
mod trace;

pub use cli::main;
