//! Runs a scenario: the real controller among pretend servers, from event to event.

mod agenda;
mod cloud;
mod context;
mod kubelets;
mod mishaps;
mod network;
mod nodes;
mod pod_status;
mod process;
mod recorder;
mod tasks;
mod users;
mod wire;
