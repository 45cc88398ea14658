//! The commands that show a job's tasks, from the job, its pods and the store together.

mod list;
mod live;
mod logs;
mod pod_logs;
mod source;

pub use list::List;
pub use logs::Logs;
