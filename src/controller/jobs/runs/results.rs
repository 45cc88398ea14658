//! What has become of a run's pods, and what they have cost.

use crate::api::record::{Record, StoredRecord, Usage};
use crate::api::{money, timestamp};
use crate::controller::accounting::at_once::{AtOnce, Outset};
use crate::planner::Millis;

#[derive(Default)]
pub struct Results {
    record: Record,
    /// This is the record as it was last encoded, which takes too long to do in each pass.
    encoded: Option<(Record, StoredRecord)>,
    /// It is kept from when its pods could first start until its usage is closed.
    outset: Option<Box<Outset>>,
}

impl Results {
    /// Only counts are lost with bitmaps that are damaged. The cost must stay, for the sake of the cap.
    pub fn resume(stored: &StoredRecord, pins: u32) -> Self {
        let without_bitmaps = || StoredRecord { succeeded: String::new(), failed: String::new(), ..stored.clone() };
        let record = Record::read(stored, pins).or_else(|_| Record::read(&without_bitmaps(), pins));
        Self { record: record.unwrap_or_default(), ..Self::default() }
    }

    pub fn record(&self) -> &Record {
        &self.record
    }

    pub fn record_mut(&mut self) -> &mut Record {
        &mut self.record
    }

    pub fn encode(&mut self) -> StoredRecord {
        self.encoded.take_if(|(record, _)| *record != self.record);
        self.encoded.get_or_insert_with(|| (self.record.clone(), self.record.store())).1.clone()
    }

    /// It says whether this is news.
    pub fn enter(&mut self, number: u32, has_succeeded: bool) -> bool {
        let is_news = !self.record.is_settled(number);
        if is_news {
            let bits = if has_succeeded { &mut self.record.succeeded } else { &mut self.record.failed };
            bits.grow_and_insert(number as usize);
        }
        is_news
    }

    /// The store's row has the sum over the whole run. The usage begins anew if the run resumes.
    pub fn count_time(&mut self, took: Millis, speed: f64, cores: f64, is_rented: bool) {
        let (seconds, tally) = (took as f64 / 1000.0, self.record.archive.get_or_insert_default());
        *if is_rented { &mut tally.rented_core_seconds } else { &mut tally.own_core_seconds } += seconds * cores;
        self.record.usage.get_or_insert_default().count_run(seconds, speed, cores, is_rented);
    }

    pub fn note_outset(&mut self, outset: impl FnOnce() -> Option<Outset>) {
        self.outset = self.outset.take().or_else(|| outset().map(Box::new));
    }

    pub fn close_usage(&mut self, kept_deadline: Option<bool>, at_once: &mut AtOnce, now: Millis) {
        let usage = self.record.usage.get_or_insert_default();
        let rent_at_once = self.outset.take().map(|outset| money(at_once.enter(&outset, usage)));
        *usage = Usage { rent_at_once, kept_deadline, closed: Some(timestamp(now)), ..*usage };
    }

    /// The ledger has counted the usage so far.
    pub fn reopen(&mut self) {
        self.record.usage = None;
        self.record.archive.iter_mut().for_each(|tally| tally.is_complete = false);
    }
}
