//! The rows that can still change: those of jobs that run, or that a VM can still charge.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use tracing::warn;

use super::RowsView;
use crate::api::timestamp;
use crate::controller::accounting::Bill;
use crate::controller::backoff::Backoff;
use crate::controller::effects::{ArchiveCall, Effect};
use crate::controller::reports::{Count, Report};
use crate::controller::step::Step;
use crate::month;
use crate::planner::{MINUTE, Millis, SECOND};
use crate::store::JobKey;
use crate::store::row::{Rent, Row, Story};

const PAUSE: Millis = SECOND / 4;
/// A job on many VMs is charged many times a second.
const CHARGE_PAUSE: Millis = 2 * SECOND;
const LARGEST_WRITE: usize = 256;
/// A released VM's record, which costs nothing, waits this long for the rows to store its charges.
const CHARGE_PATIENCE: Millis = 2 * MINUTE;
/// While the store is down, the rows of so many jobs that are gone wait for it. Further ones are lost.
const MOST_GONE: usize = 20_000;

struct Open {
    row: Row,
    /// Its job has told this leader of itself. Otherwise it is known only from a charge or from the store.
    is_told: bool,
    is_settled: bool,
    is_dirty: bool,
    /// It has had a charge that is not stored since then.
    charged_at: Option<Millis>,
    /// VMs' records wait for that charge.
    holds_records: bool,
    /// The VM with this UID had billed so many seconds when its charge was last taken.
    taken: HashMap<String, f64>,
    /// Charges alone make no write before this.
    rests_until: Millis,
}

impl Open {
    fn new(row: Row) -> Self {
        Self {
            row,
            is_told: false,
            is_settled: false,
            is_dirty: true,
            charged_at: None,
            holds_records: false,
            taken: HashMap::new(),
            rests_until: 0,
        }
    }
}

/// The write in flight has this job's row.
struct Sent {
    uid: String,
    has_outcome: bool,
    is_closed: bool,
}

#[derive(Default)]
pub struct Rows {
    /// The key is the job's UID.
    open: BTreeMap<String, Open>,
    /// Nothing is written until the rows that earlier leaders left have been read.
    has_resumed: bool,
    sent: Vec<Sent>,
    backoff: Backoff,
}

impl Rows {
    /// It gives the UIDs of the jobs that have an open row, once those are known.
    pub fn open_jobs(&self) -> Option<BTreeSet<String>> {
        self.has_resumed.then(|| self.open.keys().cloned().collect())
    }

    pub fn holds_records_of(&self, job: &str) -> bool {
        self.open.get(job).is_some_and(|open| open.holds_records)
    }

    pub fn tell(&mut self, job: JobKey, mut story: Story, is_settled: bool) {
        let fresh = || Open::new(Row::new(job.clone()));
        let open = self.open.entry(job.uid.clone()).or_insert_with(fresh);
        story.why_rented = open.row.story.why_rented.clone().or(story.why_rented);
        if open.row.story != story {
            (open.is_dirty, open.rests_until) = (true, 0);
        }
        (open.row.job, open.row.story, open.is_told, open.is_settled) = (job, story, true, is_settled);
    }

    pub fn resume(&mut self, earlier: Option<Vec<Row>>, step: &mut Step) {
        let Some(earlier) = earlier else { return self.backoff.fail(step) };
        for row in earlier {
            let Some(open) = self.open.get_mut(&row.job.uid) else {
                self.open.insert(row.job.uid.clone(), Open { is_dirty: false, ..Open::new(row) });
                continue;
            };
            if !open.is_told {
                (open.row.job, open.row.story) = (row.job.clone(), row.story.clone());
            }
            open.row.resume(row);
        }
        self.has_resumed = true;
        self.backoff.succeed(0);
    }

    pub fn take_charges(&mut self, bills: &[Bill], now: Millis) {
        for (bill, charge) in bills.iter().flat_map(|bill| bill.charges.iter().map(move |charge| (bill, charge))) {
            let open = self.open.entry(charge.uid.clone()).or_insert_with(|| {
                let (namespace, name, uid) = (charge.namespace.clone(), charge.job.clone(), charge.uid.clone());
                let job = JobKey { namespace, name, created: timestamp(now / 1000 * 1000), uid };
                Open::new(Row::new(job))
            });
            if open.taken.get(bill.vm) == Some(&bill.billed_seconds) {
                continue;
            }
            open.taken.insert(bill.vm.into(), bill.billed_seconds);
            let total: f64 = bill.charges.iter().map(|charge| charge.cost).sum();
            let vm_seconds = bill.billed_seconds * if total > 0.0 { charge.cost / total } else { charge.share };
            let (vm_type, vm) = (bill.vm_type.into(), Some(bill.vm.into()));
            if open.row.take_charge(Rent { vm_type, month: month::name(now), vm_seconds, cost: charge.cost, vm }) {
                (open.is_dirty, open.holds_records) = (true, true);
                open.charged_at = Some(now);
            }
        }
        let mut renting = self.open.values_mut().filter(|open| self.has_resumed && !open.taken.is_empty()).peekable();
        let live: HashSet<&str> =
            if renting.peek().is_some() { bills.iter().map(|bill| bill.vm).collect() } else { HashSet::new() };
        for open in renting {
            if open.taken.extract_if(|vm, _| !live.contains(vm.as_str())).count() > 0 {
                open.row.sum_rent(|vm| live.contains(vm));
            }
        }
    }

    /// A job that `has_results` on their way to the store keeps its row open.
    pub fn write(&mut self, view: &impl RowsView, has_results: impl Fn(&JobKey) -> bool, step: &mut Step) {
        self.review(view, step);
        let is_final = |uid: &str, open: &Open| open.is_settled && !view.is_billed(uid) && !has_results(&open.row.job);
        let mut is_due =
            |uid: &str, open: &Open| is_final(uid, open) || (open.is_dirty && step.is_due(open.rests_until));
        let has_work = !self.has_resumed || self.open.iter().any(|(uid, open)| is_due(uid, open));
        if !has_work || !self.backoff.is_free(step) {
            return;
        }
        self.backoff.begin();
        if !self.has_resumed {
            return step.emit(Effect::Archive(ArchiveCall::ReadOpenRows));
        }
        let (mut rows, mut closed) = (Vec::new(), Vec::new());
        let due = self.open.iter_mut().map(|(uid, open)| (is_final(uid, open), uid, open));
        let due = due.filter(|(is_final, _, open)| *is_final || (open.is_dirty && open.rests_until <= step.now));
        for (is_closed, uid, open) in due.take(LARGEST_WRITE) {
            (open.is_dirty, open.rests_until) = (false, step.now + CHARGE_PAUSE);
            self.sent.push(Sent { uid: uid.clone(), has_outcome: open.row.story.outcome.is_some(), is_closed });
            if is_closed { &mut closed } else { &mut rows }
                .push(Row { updated: timestamp(step.now), ..open.row.clone() });
        }
        step.emit(Effect::Archive(ArchiveCall::WriteRows { open: rows, closed, now: step.now }));
    }

    fn review(&mut self, view: &impl RowsView, step: &mut Step) {
        let mut gone = 0;
        self.open.retain(|uid, open| {
            open.holds_records = open.charged_at.is_some_and(|time| !step.is_due(time + CHARGE_PATIENCE));
            if view.has_job(uid) {
                return true;
            }
            // Until the store has answered, it may hold more of a job that is known only from a charge.
            if !open.is_settled && (open.is_told || self.has_resumed) {
                open.row.story.end_by_deletion(step.now);
                (open.is_settled, open.is_dirty, open.rests_until) = (true, true, 0);
            }
            gone += 1;
            if gone > MOST_GONE {
                warn!(namespace = open.row.job.namespace, job = open.row.job.name, "lost a job's row");
                step.report(Report::Counted(Count::NotStored("row", 1)));
            }
            gone <= MOST_GONE
        });
    }

    /// It returns the jobs whose rows are now closed.
    pub fn take_reply(&mut self, is_written: bool, step: &mut Step) -> Vec<JobKey> {
        let mut closed = Vec::new();
        for Sent { uid, has_outcome, is_closed } in self.sent.drain(..) {
            let Some(open) = self.open.get_mut(&uid) else { continue };
            open.is_dirty |= !is_written;
            if !open.is_dirty {
                (open.charged_at, open.holds_records) = (None, false);
            }
            let is_closed = is_closed && !open.is_dirty;
            closed.extend(is_closed.then(|| self.open.remove(&uid)).flatten().map(|open| open.row.job));
            if is_written && has_outcome {
                step.report(Report::EndArchived { job: uid, is_closed });
            }
        }
        if is_written {
            self.backoff.succeed(step.now + PAUSE)
        } else {
            self.backoff.fail(step)
        }
        closed
    }
}
