//! Keeps the ledger: counts what VMs charge, and stores it. What is learned is kept apart, in `learned`.

pub mod at_once;
mod config_map;
pub mod learned;
pub mod ledger;
pub mod members;
pub mod savings;

use k8s_openapi::api::core::v1::ConfigMap;
use tracing::{error, warn};

use super::address::{Address, Unreadable};
use super::change::Change;
use super::replies::ConfigMapReply;
use super::reports::Measurement;
use super::step::Step;
use crate::api::burst_vm::Charge;
use crate::api::record::Usage;
use config_map::{KeptConfigMap, News};
use learned::{Learned, Learner};
use ledger::{Ledger, Worth};
use members::Members;

/// A bill has a VM's charges, as its record has them.
pub struct Bill<'a> {
    /// This is the record's UID.
    pub vm: &'a str,
    pub vm_type: &'a str,
    pub billed_seconds: f64,
    pub charges: &'a [Charge],
}

pub struct Accounting {
    ledger: Ledger,
    stored: Ledger,
    /// The write in flight holds this.
    sent: Option<Ledger>,
    config_map: KeptConfigMap,
    /// This leader has read the totals, or has found that there are none.
    knows_totals: bool,
    /// The ConfigMap cannot be read for this reason, and this leader cannot mend it.
    unreadable: Option<Unreadable>,
    learner: Learner,
}

impl Accounting {
    pub fn new(risk: Option<f64>) -> Self {
        Self {
            ledger: Ledger::default(),
            stored: Ledger::default(),
            sent: None,
            config_map: KeptConfigMap::new(ledger::ADDRESS),
            knows_totals: false,
            unreadable: None,
            learner: Learner::new(risk),
        }
    }

    /// The API server has this, or had it until someone else spoiled it.
    pub fn stored(&self) -> &Ledger {
        &self.stored
    }

    /// This has all that has been counted, stored or not.
    pub fn latest(&self) -> &Ledger {
        &self.ledger
    }

    pub fn learned(&self) -> &Learned {
        self.learner.learned()
    }

    /// The ledger was damaged before this leader could read it. Nothing is counted or written until it is restored or
    /// deleted, and the VMs' records keep their charges.
    pub fn is_damaged(&self) -> bool {
        matches!(self.unreadable, Some(Unreadable::Damaged(..)))
    }

    /// The watch has delivered its first list.
    pub fn begin(&mut self) -> Result<(), Unreadable> {
        self.knows_totals |= self.unreadable.is_none();
        self.check_format()
    }

    /// A leader must not undo what a later release has stored.
    pub fn check_format(&self) -> Result<(), Unreadable> {
        self.unreadable.clone().filter(|_| !self.is_damaged()).map_or(Ok(()), Err)
    }

    pub fn observe_ledger(&mut self, change: Change<ConfigMap>) {
        let news = self.config_map.observe(change);
        self.take_in(news);
    }

    pub fn observe_learned(&mut self, change: Change<ConfigMap>) {
        self.learner.observe(change);
    }

    pub fn take_reply(&mut self, address: Address, reply: ConfigMapReply, step: &mut Step) {
        if address == learned::ADDRESS {
            return self.learner.take_reply(reply, step);
        }
        if let Some(sent) = self.sent.take().filter(|_| matches!(reply, ConfigMapReply::Written(_))) {
            self.stored = sent;
        }
        let news = self.config_map.take_reply(reply, step);
        self.take_in(news);
    }

    fn take_in(&mut self, news: Option<News>) {
        let found: Option<Result<Ledger, Unreadable>> = match news {
            None => return,
            Some(News::Nothing) => None,
            Some(News::Text(text)) => Some(ledger::ADDRESS.parse(&text)),
        };
        self.unreadable = None;
        match found {
            Some(Err(fault @ Unreadable::Newer(..))) => self.unreadable = Some(fault),
            Some(Err(fault)) if !self.knows_totals => {
                error!("{fault}; until then, no VM is rented");
                self.unreadable = Some(fault);
            }
            Some(Ok(found)) if !found.has_less_than(&self.stored) => {
                self.learner.inherit(&found);
                // Whatever this lacks is counted again from the VMs' records.
                (self.ledger, self.stored) = (found.clone(), found);
            }
            _ if self.stored == Ledger::default() => {}
            _ => {
                warn!(name = ledger::NAME, "the ConfigMap has lost totals; writing them back");
                self.config_map.mark_dirty();
            }
        }
        self.knows_totals |= self.unreadable.is_none();
    }

    pub fn learn(&mut self, measurement: Measurement) {
        // `burstline cost` tells a cluster that has rented nothing from a wrong namespace by the ConfigMap.
        if matches!(measurement, Measurement::JobEnded { .. }) && !self.config_map.exists() {
            self.config_map.mark_dirty();
        }
        self.learner.learn(measurement);
    }

    /// Takes in the bills of all VMs that have a record.
    pub fn count(&mut self, bills: &[Bill], step: &Step) {
        if self.is_damaged() {
            return;
        }
        for bill in bills {
            if self.ledger.count(bill.vm, bill.vm_type, bill.charges, step.now) {
                self.config_map.mark_dirty();
            }
        }
        self.ledger.forget_all_but(&bills.iter().map(|bill| bill.vm).collect());
    }

    /// Takes the UID, the namespace and the usage of every job.
    pub fn count_usage<'a>(&mut self, jobs: impl Iterator<Item = (&'a str, &'a str, &'a Usage)>, step: &Step) {
        if !self.is_damaged() && self.ledger.savings_mut().count(jobs, step.now) {
            self.config_map.mark_dirty();
        }
    }

    pub fn enter_members(&mut self, changed: Vec<(String, Members)>) {
        if !changed.is_empty() {
            self.config_map.mark_dirty();
            self.ledger.enter_members(changed);
        }
    }

    /// Says whether the next write would make the ledger too large.
    pub fn needs_room(&self) -> bool {
        self.config_map.is_dirty() && self.ledger.needs_room()
    }

    pub fn make_room(&mut self, worth_of: impl Fn(&str) -> Worth) {
        self.ledger.make_room(worth_of);
    }

    /// Writes whichever of the two ConfigMaps has changed.
    pub fn write(&mut self, step: &mut Step) {
        self.learner.write(step);
        if self.ledger.holds_learned() && self.learner.is_safely_stored() {
            self.ledger.drop_learned();
            self.config_map.mark_dirty();
        }
        if !self.is_damaged() && self.config_map.write(|| self.ledger.store(), step) {
            self.sent = Some(self.ledger.clone());
        }
    }
}
