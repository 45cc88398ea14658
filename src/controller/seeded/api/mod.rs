//! A pretend API server, which answers the HTTP requests of the controller's own client.

pub mod store;
