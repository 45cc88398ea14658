//! A VM's calls to its cloud, and when the next is due. They do not wait for those to the API server, so a slow cloud
//! does not keep the bill from being written.

use tracing::warn;

use super::bill::Bill;
use super::rental::Rental;
use crate::api::burst_vm::Phase;
use crate::cloud::CloudError;
use crate::controller::backoff::Backoff;
use crate::controller::effects::{CloudCall, Effect};
use crate::controller::reports::{Count, Report};
use crate::controller::step::Step;
use crate::planner::{MINUTE, Millis, SECOND};

#[derive(Default)]
pub struct CloudCalls {
    backoff: Backoff,
    last_asked: Millis,
    /// The next poll or deletion is due then.
    next: Millis,
}

impl CloudCalls {
    pub fn is_busy(&self) -> bool {
        self.backoff.is_busy()
    }

    /// This many calls in a row have failed.
    pub fn failures(&self) -> u32 {
        self.backoff.failures()
    }

    pub fn last_asked(&self) -> Millis {
        self.last_asked
    }

    /// Calls the VM's provider, unless a call is in flight or has just failed. The VM's tags hold `uid`.
    pub fn ask(&mut self, call: CloudCall, rental: &Rental, uid: &str, step: &mut Step) {
        if (call == CloudCall::Launch || step.is_due(self.next)) && self.backoff.is_free(step) {
            self.backoff.begin();
            self.last_asked = step.now;
            step.emit(Effect::Cloud(rental.id, call, Box::new(rental.order(uid))));
        }
    }

    pub fn note_answer(&mut self) {
        self.backoff.succeed(0);
    }

    pub fn note_error(&mut self, rental: &Rental, error: &CloudError, step: &mut Step) {
        warn!(vm = rental.name, kind = ?error.kind, %error, "the provider failed");
        let provider = rental.terms.spec.provider.name();
        step.report(Report::Counted(Count::ProviderError { provider, kind: error.kind }));
        self.backoff.fail(step);
    }

    /// The cloud is asked when the boot should be over, often from then until the Node joins, and seldom after.
    pub fn schedule_poll(&mut self, phase: Phase, bill: &Bill, boot: Millis, now: Millis) {
        let (launched, booted) = (bill.launched(), bill.launched() + boot);
        self.next = match phase {
            Phase::Ready => now + MINUTE,
            Phase::Booting if !bill.has_begun() => now + ((now - launched) / 4).clamp(SECOND / 2, 2 * SECOND),
            _ if now < booted => booted.min(now + 30 * SECOND),
            _ => now + (boot / 10).clamp(SECOND, 15 * SECOND),
        };
    }

    pub fn poll_soon(&mut self) {
        self.next = self.next.min(self.last_asked + 2 * SECOND);
    }

    pub fn delete_at_once(&mut self) {
        self.next = 0;
    }

    /// A deletion is repeated until the VM is gone, and less often as the release drags on.
    pub fn schedule_deletion(&mut self, releasing_since: Millis, now: Millis) {
        self.next = now + ((now - releasing_since) / 10).clamp(SECOND / 2, 15 * SECOND);
    }
}
