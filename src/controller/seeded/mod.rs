//! The real controller, on a stepped clock, in a world that one seed decides.

mod api;
mod conformance;
mod history;
mod json;
mod manifests;
mod oracles;
mod scenario;
mod scheduler;
mod story;
mod time;
mod world;
