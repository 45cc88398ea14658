//! A job's pods.

mod backlog;
mod batches;
mod known;
mod start_queue;
mod task_pod;
