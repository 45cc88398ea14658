//! A VM's calls to the API server, for its record and its Node. One is in flight at a time.

use tracing::warn;

use super::rental::Rental;
use crate::api::burst_vm::BurstVm;
use crate::controller::backoff::Backoff;
use crate::controller::effects::{Effect, VmCall};
use crate::controller::replies::VmReply;
use crate::controller::reports::Report;
use crate::controller::step::Step;
use crate::planner::{MINUTE, SECOND};

#[derive(Default)]
pub struct ApiCalls {
    backoff: Backoff,
}

impl ApiCalls {
    pub fn is_free(&self, step: &mut Step) -> bool {
        self.backoff.is_free(step)
    }

    pub fn send(&mut self, rental: &Rental, call: VmCall, step: &mut Step) {
        self.backoff.begin();
        step.emit(Effect::Vm(rental.id, call));
    }

    /// Returns the record, if the reply shows it.
    pub fn take_reply(&mut self, rental: &Rental, reply: VmReply, step: &mut Step) -> Option<Box<BurstVm>> {
        match reply {
            VmReply::Record(record, None) => {
                self.backoff.succeed(0);
                return record;
            }
            VmReply::Record(record, Some(failure)) => {
                if !failure.is_conflict() {
                    warn!(vm = rental.name, %failure, "cannot write the record");
                }
                self.backoff.fail(step);
                return record;
            }
            VmReply::NodePatched(Ok(node)) => {
                self.backoff.succeed(0);
                step.report(Report::NodePatched(node));
            }
            VmReply::NodePatched(Err(failure)) => {
                if !failure.is_race() {
                    warn!(vm = rental.name, %failure, "cannot patch its Node");
                }
                self.backoff.fail(step);
            }
            // The watch reports the deletion, after any events that would bring the record back to mind.
            VmReply::RecordDeleted(Ok(())) => self.backoff.succeed(step.now + MINUTE),
            // The pause is for the watch to show it.
            VmReply::NodeDeleted(Ok(())) => self.backoff.succeed(step.now + SECOND / 4),
            VmReply::RecordDeleted(Err(_)) | VmReply::NodeDeleted(Err(_)) => self.backoff.fail(step),
        }
        None
    }
}
