//! The real controller, on a stepped clock, in a world that one seed decides.

mod api;
mod conformance;
mod diagnosis;
mod history;
mod json;
mod known;
mod manifests;
mod oracles;
mod run;
mod scenario;
mod scheduler;
mod story;
mod time;
mod world;
