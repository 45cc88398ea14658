//! One budget, and its status.

use kube::ResourceExt;
use tracing::warn;

use super::usage::Usage;
use crate::api::rent_budget::{BudgetStatus, BudgetTerms, RentBudget};
use crate::api::{Condition, money};
use crate::controller::backoff::Backoff;
use crate::controller::change::is_newer;
use crate::controller::effects::Effect;
use crate::controller::replies::Failure;
use crate::controller::step::Step;
use crate::planner::Millis;
use crate::policy;

pub struct Budget {
    uid: String,
    object: RentBudget,
    terms: BudgetTerms,
    selector_digest: u32,
    /// It is not known while the ledger is damaged.
    usage: Option<Usage>,
    backoff: Backoff,
}

impl Budget {
    pub(super) fn new(mut object: RentBudget) -> Self {
        object.metadata.managed_fields = None;
        let (uid, terms) = (object.uid().unwrap_or_default(), object.terms());
        let selector_digest = terms.selector_digest();
        Self { uid, object, terms, selector_digest, usage: Some(Usage::default()), backoff: Backoff::default() }
    }

    pub fn name(&self) -> &str {
        &self.terms.name
    }

    pub(super) fn uid(&self) -> &str {
        &self.uid
    }

    pub(super) fn terms(&self) -> &BudgetTerms {
        &self.terms
    }

    pub(super) fn selector_digest(&self) -> u32 {
        self.selector_digest
    }

    pub(super) fn for_policy(&self) -> policy::RentBudget {
        self.terms.for_policy(self.usage.map_or(self.cap(), |usage| usage.spent))
    }

    /// Takes in the same object as a watch shows it, unless that is stale. Says whether its selector has changed.
    pub(super) fn update(&mut self, object: RentBudget) -> bool {
        if !is_newer(&object.metadata.resource_version, &self.object.metadata.resource_version) {
            return false;
        }
        let is_reselected = self.object.spec.namespace_selector != object.spec.namespace_selector;
        *self = Self { backoff: self.backoff, ..Self::new(object) };
        is_reselected
    }

    pub(super) fn set_usage(&mut self, usage: Option<Usage>) {
        self.usage = usage;
    }

    pub fn is_valid(&self) -> bool {
        self.terms.per_month.is_ok()
    }

    fn cap(&self) -> f64 {
        self.terms.per_month.as_ref().copied().unwrap_or(0.0)
    }

    /// This is negative once more is spent and held than it allows.
    pub(super) fn left(&self) -> f64 {
        self.usage.map_or(f64::NEG_INFINITY, |Usage { spent, held }| self.cap() - spent - held)
    }

    /// Gives what it allows in a month, and what is spent, held and left. With no ledger, the last status has to do.
    pub fn figures(&self) -> [f64; 4] {
        let last_spent = self.object.status.as_ref().map_or(0.0, |status| status.spent);
        match self.usage {
            Some(Usage { spent, held }) => [self.cap(), spent, held, (self.cap() - spent - held).max(0.0)].map(money),
            None => [self.cap(), last_spent, 0.0, 0.0].map(money),
        }
    }

    fn status(&self, month: &str, namespaces: u32, now: Millis) -> BudgetStatus {
        let [cap, spent, held, left] = self.figures();
        let (is_ready, reason, message) = match &self.terms.per_month {
            Err(invalid) => (
                false,
                "InvalidSpec",
                format!("Until it is mended, no namespace that it could mean may rent: {invalid}."),
            ),
            Ok(_) if self.usage.is_none() => (
                false,
                "LedgerDamaged",
                "What is spent is not known, so nothing may be rented until the ledger is restored or deleted.".into(),
            ),
            Ok(_) if left == 0.0 => (
                false,
                "Exhausted",
                format!(
                    "All of {cap} is spent or held. Jobs keep to own nodes until perMonth is raised or the month ends."
                ),
            ),
            Ok(_) if namespaces == 0 => (true, "SelectsNothing", "No namespace matches its selector.".into()),
            Ok(_) => (true, "Available", "Its namespaces may rent.".into()),
        };
        let generation = self.object.metadata.generation;
        let earlier = self.object.status.as_ref().map_or(&[][..], |status| &status.conditions);
        let conditions = vec![Condition::new("Ready", is_ready, reason, &message, now).following(earlier, generation)];
        let month = Some(month.to_owned());
        BudgetStatus { observed_generation: generation, month, spent, held, left, namespaces, conditions }
    }

    pub(super) fn write_status(&mut self, month: &str, namespaces: u32, step: &mut Step) {
        let status = self.status(month, namespaces, step.now);
        if self.object.status.as_ref() != Some(&status) && self.backoff.is_free(step) {
            self.backoff.begin();
            step.emit(Effect::WriteBudgetStatus { name: self.terms.name.clone(), uid: self.uid.clone(), status });
        }
    }

    pub(super) fn note_status(&mut self, written: Result<BudgetStatus, Failure>, pause: Millis, step: &mut Step) {
        match written {
            Ok(status) => {
                self.object.status = Some(status);
                self.backoff.succeed(step.now + pause);
            }
            Err(failure) => {
                if !failure.is_race() {
                    warn!(budget = self.name(), %failure, "cannot write the status");
                }
                self.backoff.fail(step);
            }
        }
    }
}
