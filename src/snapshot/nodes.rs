//! Nodes and VMs, as whoever asks for a snapshot has seen them.

use crate::api::nodes::NodeView;
use crate::api::vm_type::Catalogued;
use crate::planner::Millis;
use crate::policy::HostId;

#[derive(Clone, Copy)]
pub struct SeenNode<'a> {
    pub id: HostId,
    pub view: &'a NodeView,
    pub speed: f64,
    pub is_ready: bool,
    /// It stopped being ready at this time, and may well be back soon.
    pub silent_since: Option<Millis>,
    /// Burstline did not rent it, and `--own-nodes` leaves it out.
    pub is_off_limits: bool,
}

impl SeenNode<'_> {
    pub fn takes_pods(&self) -> bool {
        self.is_ready && !self.view.is_cordoned && !self.is_off_limits
    }
}

/// A VM that has not been released.
#[derive(Clone, Copy)]
pub struct SeenVm<'a> {
    pub id: HostId,
    /// Those that it was rented on, which its type may no longer have.
    pub terms: &'a Catalogued,
    pub node: Option<SeenNode<'a>>,
    pub is_ready: bool,
    pub is_leaving: bool,
}
