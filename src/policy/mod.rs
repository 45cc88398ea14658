//! What to start, rent and release now. As pure as the planner: the controller and the simulator both drive it.

mod agenda;
mod dispatch;
mod estimates;
mod framing;
mod hopeless;
mod leases;
mod outlook;
mod replan;
mod snapshot;
mod targets;

use std::collections::BTreeMap;

pub use estimates::{Errors, Experience, Margin};
pub use hopeless::{Verdict, assess, has_regained_hope};
pub use leases::{Payers, settle};
pub use outlook::{Outlook, Risk};
pub use snapshot::{Host, HostId, Job, JobId, Offer, Placement, Run, Snapshot, TaskGroup, Vm};
pub use targets::first_targets;

use crate::planner::{Algorithm, Millis};
use agenda::Agenda;
use leases::Budgets;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub algorithm: Algorithm,
    /// The share of missed deadlines that margins aim for. With none, estimates are trusted.
    pub risk: Option<f64>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Start one waiting task of the group.
    Start { job: JobId, group: usize, host: HostId },
    /// Rent a VM, to be known as `host`, and commit to it until `until`.
    Launch { host: HostId, vm_type: usize, until: Millis, payers: Payers },
    /// Settle a VM's bill so far, and commit to it until `until`.
    Hold { host: HostId, until: Millis, payers: Payers },
    /// Stop the job's tasks on a VM. They wait again, at no cost to their retries.
    Evict { host: HostId, job: JobId },
    /// Give a VM back. It is idle, but for tasks evicted in the same decision.
    Release { host: HostId },
}

#[derive(Debug, Default)]
pub struct Decision {
    pub actions: Vec<Action>,
    /// Ask again by then, even if nothing has changed.
    pub wake_at: Millis,
    /// How every job stands, whenever a new plan was made.
    pub outlooks: Option<BTreeMap<JobId, Outlook>>,
}

/// Remembers only its last plan, to save making it again. A new policy can take over at any moment.
pub struct Policy {
    settings: Settings,
    agenda: Option<Agenda>,
}

impl Policy {
    pub fn new(settings: Settings) -> Self {
        Self { settings, agenda: None }
    }

    /// The caller must show the actions' effects in its next snapshot, or their failure.
    pub fn decide(&mut self, snapshot: &Snapshot, now: Millis) -> Decision {
        let mut decision = Decision::default();
        let mut budgets = Budgets::new(snapshot);
        self.agenda.take_if(|agenda| agenda.expiry(snapshot) <= now);
        let agenda = match &mut self.agenda {
            Some(agenda) => agenda,
            None => {
                let planned = replan::replan(snapshot, &self.settings, &budgets, now);
                decision.outlooks = Some(outlook::of(snapshot, &self.settings, &budgets, &planned));
                let launched = leases::launch(snapshot, &self.settings, &planned, &mut budgets, &mut decision.actions);
                self.agenda.insert(Agenda::new(snapshot, planned, &launched))
            }
        };
        let started = dispatch::dispatch(snapshot, agenda, &budgets, now, &mut decision.actions);
        let next_lease_event = leases::tend(snapshot, agenda, &started, &mut budgets, now, &mut decision.actions);
        decision.wake_at = next_lease_event.min(agenda.next_review(snapshot)).max(now + 1);
        decision
    }
}
