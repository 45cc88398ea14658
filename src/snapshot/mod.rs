//! From the cluster's objects to what the policy is told. The controller, quotes and replays all come this way.
//!
//! A caller lists its [`Places`], asks a [`Placer`] where each job may run, and has the places fill the snapshot.

mod daemon_sets;
mod nodes;
mod placer;
mod places;
mod type_sizes;
mod vm_types;
mod workloads;

pub use daemon_sets::DaemonSet;
pub use nodes::{SeenNode, SeenVm};
pub use placer::Placer;
pub use places::{Places, Request};
pub use type_sizes::TypeSizes;
pub use vm_types::{SeenType, VmTypes};
pub use workloads::{Other, Workloads};
