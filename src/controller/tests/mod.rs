//! The controller's state on a stepped clock, with a pretend API server and cloud in the executor's place.

mod added_groups;
mod api_server;
mod budgets;
mod calls;
mod control;
mod crowds;
mod dispatch;
mod estimates;
mod failures;
pub mod fuzzed;
mod isolation;
mod ledger;
pub mod manifests;
mod metrics;
mod mishaps;
mod ownership;
mod plain_jobs;
mod planned;
mod proof;
mod releases;
mod runs;
mod savings;
mod shapes;
mod story;
mod summary;
mod tasks;
mod upgrade;
mod vm_types;
mod vms;
mod waiting;
mod workflows;
mod world;

pub use world::snapshot_of;
