//! Runs a scenario: the real controller among pretend servers, from event to event.

mod agenda;
mod context;
mod kubelets;
mod nodes;
mod pod_status;
mod process;
mod tasks;
mod wire;
