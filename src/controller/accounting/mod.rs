//! Keeps the ledger: counts what VMs charge, learns from what is measured, and stores both.

pub mod ledger;
pub mod members;

use std::sync::Arc;

use k8s_openapi::api::core::v1::ConfigMap;
use tracing::warn;

use super::backoff::Backoff;
use super::change::{Change, is_newer};
use super::effects::Effect;
use super::replies::LedgerReply;
use super::reports::Measurement;
use super::step::Step;
use crate::api::burst_vm::Charge;
use crate::planner::SECOND;
use crate::policy::{Experience, History};
use ledger::{Ledger, Unreadable};
use members::Members;

/// A VM's charges, as its record has them.
pub struct Bill<'a> {
    /// The record's UID.
    pub vm: &'a str,
    pub vm_type: &'a str,
    pub charges: &'a [Charge],
}

#[derive(Default)]
pub struct Accounting {
    ledger: Ledger,
    stored: Ledger,
    /// What the write in flight holds.
    sent: Option<Ledger>,
    is_dirty: bool,
    /// None while there is no ConfigMap.
    version: Option<String>,
    /// Why the ConfigMap, as last seen, could not be read.
    unreadable: Option<Unreadable>,
    backoff: Backoff,
    risk: Option<f64>,
}

impl Accounting {
    pub fn new(risk: Option<f64>) -> Self {
        Self { risk, ..Self::default() }
    }

    /// As the API server has it.
    pub fn stored(&self) -> &Ledger {
        &self.stored
    }

    /// With all that has been counted, stored or not.
    pub fn latest(&self) -> &Ledger {
        &self.ledger
    }

    pub fn experience(&self) -> &Experience {
        self.ledger.experience()
    }

    pub fn history(&self) -> Arc<History> {
        self.ledger.history()
    }

    /// Starting without the totals would overwrite them.
    pub fn check_readable(&self) -> Result<(), Unreadable> {
        self.unreadable.clone().map_or(Ok(()), Err)
    }

    /// A leader mends a ledger that is damaged under it, from what it knows. It must not undo a later release's.
    pub fn check_format(&self) -> Result<(), Unreadable> {
        self.check_readable().or_else(|fault| if matches!(fault, Unreadable::Newer(_)) { Err(fault) } else { Ok(()) })
    }

    pub fn observe(&mut self, change: Change<ConfigMap>) {
        match change {
            Change::Applied(found)
                if is_newer(&found.metadata.resource_version, &self.version) && !self.backoff.is_busy() =>
            {
                self.version = found.metadata.resource_version.clone();
                match Ledger::read(&found) {
                    // Whatever this lacks is counted again from the VMs' records.
                    Ok(ledger) => (self.ledger, self.stored, self.unreadable) = (ledger.clone(), ledger, None),
                    Err(fault) => (self.unreadable, self.is_dirty) = (Some(fault), true),
                }
            }
            Change::Deleted { .. } => (self.version, self.is_dirty) = (None, true),
            _ => {}
        }
    }

    /// Only a job's end is worth a write of its own. The rest is stored with the next.
    pub fn learn(&mut self, measurement: Measurement) {
        let experience = self.ledger.experience_mut();
        match measurement {
            Measurement::PodStarted { took } => experience.learn_startup(took),
            Measurement::JobEnded { job, completed_at } => {
                if let Some(risk) = self.risk {
                    job.teach(self.ledger.history_mut(), completed_at, risk);
                }
                self.is_dirty = true;
            }
            Measurement::SpotVmEnded { life, was_interrupted } => experience.learn_from_spot(life, was_interrupted),
        }
    }

    /// Takes in the bills of all VMs that have a record.
    pub fn count(&mut self, bills: &[Bill], step: &Step) {
        for bill in bills {
            self.is_dirty |= self.ledger.count(bill.vm, bill.vm_type, bill.charges, step.now);
        }
        self.ledger.forget_all_but(&bills.iter().map(|bill| bill.vm).collect());
    }

    pub fn enter_members(&mut self, changed: Vec<(String, Members)>) {
        self.is_dirty |= !changed.is_empty();
        self.ledger.enter_members(changed);
    }

    /// Writes the ledger if it has changed.
    pub fn write(&mut self, step: &mut Step) {
        if !self.is_dirty || !self.backoff.is_free(step) {
            return;
        }
        self.is_dirty = false;
        match self.ledger.store() {
            Ok(text) => {
                self.backoff.begin();
                self.sent = Some(self.ledger.clone());
                step.emit(Effect::WriteLedger { version: self.version.clone(), text });
            }
            Err(error) => warn!(%error, "cannot write the ledger"),
        }
    }

    pub fn take_reply(&mut self, reply: LedgerReply, step: &mut Step) {
        let Some(sent) = self.sent.take() else { return };
        match reply {
            LedgerReply::Written(version) => {
                (self.version, self.stored) = (version, sent);
                self.backoff.succeed(step.now + SECOND);
            }
            LedgerReply::NotWritten(error, found) => {
                warn!(%error, "cannot write the ledger");
                self.backoff.fail(step);
                self.is_dirty = true;
                match found {
                    Ok(Some(found)) => self.observe(Change::Applied(*found)),
                    Ok(None) => self.version = None,
                    Err(_) => {}
                }
            }
        }
    }
}
