//! A job's pods. `task_pod`, `known`, `batches` and `start_queue` hold the state; each other file is one step of a
//! pod's life, and has none.

pub mod archiving;
mod backlog;
mod batch_results;
mod batches;
pub mod cleanup;
pub mod evidence;
mod known;
mod launcher;
pub mod launcher_image;
mod manifest;
pub mod pending;
pub mod preempting;
pub mod results;
pub mod silence;
mod start_queue;
pub mod starting;
pub mod stopping;
mod task_pod;

pub use backlog::Backlog;
pub use batches::Batches;
pub use known::Pods;
pub use start_queue::StartQueue;
pub use task_pod::TaskPod;

use super::gate::Gate;
use super::outbox::Outbox;
use super::shape::Shape;
use super::submission::Submission;
use super::tasks::Tasks;
use crate::policy::ExtraStartup;

/// A step of a pod's life is lent these parts of its job.
pub struct Parts<'a> {
    pub job: &'a Submission,
    pub tasks: &'a mut Tasks,
    pub pods: &'a mut Pods,
    pub batches: Option<&'a mut Batches>,
    pub starts: &'a mut StartQueue,
    pub extra_startup: &'a mut ExtraStartup,
    pub gate: &'a mut Gate,
    pub shape: &'a mut Shape,
    pub outbox: Option<&'a mut Outbox>,
}
