//! The binary against a real API server and scheduler, with the chart's RBAC. Each test has a control plane of its own.

mod argo_cd;
mod budgets;
mod bursting;
mod caps;
mod chart;
mod chart_pods;
mod check;
mod cluster_api;
mod conformance;
mod control;
mod differential;
#[cfg(feature = "ec2")]
mod ec2;
mod estimates;
mod faults;
mod helm;
mod history;
mod isolation;
mod jobs;
mod karpenter;
mod kueue;
mod ledger;
mod limits;
mod lists;
mod manual;
mod mishaps;
mod monitoring;
mod plain_jobs;
mod refusals;
mod resources;
mod runs;
mod store;
mod support;
mod templates;
mod upgrade;
mod vms;
