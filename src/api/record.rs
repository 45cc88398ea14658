//! What has become of each task, in a form whose size is bounded.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;

use base64::prelude::{BASE64_STANDARD, Engine};
use fixedbitset::FixedBitSet;
use flate2::Compression;
use flate2::read::{ZlibDecoder, ZlibEncoder};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Invalid, money, timestamp};
use crate::policy::{Histogram, Hope};

/// No job costs this much. A larger amount could add up to infinity, which JSON cannot hold.
const MOST_COST: f64 = 1e18;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StoredRecord {
    /// One bit for each succeeded task, lowest first, compressed with zlib, in base64.
    #[serde(default)]
    pub succeeded: String,
    /// The failed tasks, in the same form.
    #[serde(default)]
    pub failed: String,
    /// Unfinished tasks that have had a pod before.
    #[serde(default)]
    pub retries: Vec<Retry>,
    /// Unfinished tasks that have given way to other jobs, each as often as it has.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub preempted: Vec<u32>,
    /// The jobs that it comes after and that have succeeded. They may be deleted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub predecessors: Vec<String>,
    /// Why a loss was last counted as a task's failure.
    pub last_fault: Option<String>,
    /// For a Job: how many pods count against its backoffLimit.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub failed_pods: u32,
    /// The bytes of memory that the first container now gets, if maxMemory has let that grow.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memory: Option<i64>,
    /// With tasksPerPod: how fast its tasks have run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pace: Option<Pace>,
    /// How many run times have been measured.
    #[serde(default)]
    pub measured: u32,
    /// The sum of their errors, each ln(actual / declared).
    #[serde(default)]
    pub error_sum: f64,
    /// The sum of the errors' squares.
    #[serde(default)]
    pub error_squares: f64,
    /// The errors as bin:weight pairs. A bin is 0.125 wide, and a task weighs 1000.
    pub errors: Option<String>,
    /// The same for the times themselves, each ln(1 + seconds), if the groups declare different ones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub times: Option<String>,
    /// The generation of the spec that was last judged for being hopeless.
    pub judged_generation: Option<i64>,
    /// The earliest that it could finish, if that was found to be past its deadline.
    pub earliest_finish: Option<Timestamp>,
    /// Whether that verdict awaits more measurements.
    pub unproven: Option<bool>,
    /// What VMs whose records are gone have charged.
    #[serde(default)]
    pub closed_cost: f64,
    /// What each of the others has charged.
    #[serde(default)]
    pub open_costs: Vec<OpenCost>,
    /// With a store: what goes into the job's row.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub archive: Option<Tally>,
    /// What it has used, for burstline cost --savings.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub usage: Option<Usage>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Usage {
    /// The CPU that its ended pods asked for, times the seconds that they ran, on own nodes.
    pub own_core_seconds: f64,
    /// The same on VMs.
    pub rented_core_seconds: f64,
    /// How many pods those were.
    pub runs: u32,
    /// The sum of their run times, at speed 1.
    pub run_seconds: f64,
    /// The sum of those times' squares.
    pub run_squares: f64,
    /// By a model, what renting at once for every task without a core would have cost.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rent_at_once: Option<f64>,
    /// Whether it succeeded by its deadline. A job that had none, or was cancelled, does not say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kept_deadline: Option<bool>,
    /// When these figures became final.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub closed: Option<Timestamp>,
}

impl Usage {
    pub fn count_run(&mut self, seconds: f64, speed: f64, cores: f64, is_rented: bool) {
        *if is_rented { &mut self.rented_core_seconds } else { &mut self.own_core_seconds } += seconds * cores;
        self.runs = self.runs.saturating_add(1);
        self.run_seconds += seconds * speed;
        self.run_squares += (seconds * speed).powi(2);
    }

    /// Whoever may write a status could make sums that JSON cannot hold.
    fn bounded(mut self) -> Self {
        let sums =
            [&mut self.own_core_seconds, &mut self.rented_core_seconds, &mut self.run_seconds, &mut self.run_squares];
        sums.into_iter().chain(&mut self.rent_at_once).for_each(|sum| *sum = sum.clamp(0.0, MOST_COST));
        self
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Tally {
    /// The CPU that its ended pods asked for, times the seconds that they ran, on own nodes.
    pub own_core_seconds: f64,
    /// The same on VMs.
    pub rented_core_seconds: f64,
    /// The attempts whose logs could not be stored.
    pub lost_logs: u32,
    /// The attempts whose results could not be stored either.
    pub lost_results: u32,
    /// Whether the job has ended, and the store has all of it.
    pub is_complete: bool,
    /// A checksum of the labels that its row had then.
    pub labels: i32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Pace {
    /// The milliseconds that the measured tasks declared together.
    pub declared: i64,
    /// Those that they took, at speed 1.
    pub took: i64,
}

impl Pace {
    pub fn ratio(self) -> f64 {
        self.took.max(1) as f64 / self.declared.max(1) as f64
    }
}

fn is_zero(count: &u32) -> bool {
    *count == 0
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Retry {
    /// The task's number.
    pub index: u32,
    /// The number of its next pod, from 0.
    pub attempt: u32,
    /// How many of its pods have failed.
    pub failures: u32,
    /// How strongly its lost pods point at the task itself. Past 9, each further loss of that kind is a failure.
    #[serde(rename = "strikes", default, skip_serializing_if = "is_zero")]
    pub suspicion: u32,
    /// When its back-off ends.
    pub not_before: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct OpenCost {
    /// The BurstVm's UID.
    pub vm: String,
    /// Its charge so far.
    pub cost: f64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Record {
    pub succeeded: FixedBitSet,
    pub failed: FixedBitSet,
    pub retries: BTreeMap<u32, Retry>,
    /// How often each of these tasks has given way.
    pub preempted: BTreeMap<u32, u32>,
    pub predecessors: BTreeSet<String>,
    pub last_fault: Option<String>,
    pub failed_pods: u32,
    pub memory: Option<i64>,
    pub pace: Option<Pace>,
    pub errors: Histogram,
    pub times: Histogram,
    pub judged_generation: Option<i64>,
    pub hope: Hope,
    pub closed_cost: f64,
    pub open_costs: BTreeMap<String, f64>,
    pub archive: Option<Tally>,
    pub usage: Option<Usage>,
}

impl StoredRecord {
    /// The release fa515d3 kept only the sums.
    fn errors(&self) -> Histogram {
        let stored = self.errors.as_ref().and_then(|text| text.parse().ok());
        stored.unwrap_or_else(|| Histogram::from_moments(self.measured, self.error_sum, self.error_squares))
    }
}

impl Record {
    pub fn read(stored: &StoredRecord, tasks: u32) -> Result<Self, Invalid> {
        Ok(Self {
            succeeded: decode(&stored.succeeded, tasks)?,
            failed: decode(&stored.failed, tasks)?,
            retries: stored
                .retries
                .iter()
                .filter(|retry| retry.index < tasks)
                .map(|retry| (retry.index, *retry))
                .collect(),
            preempted: stored.preempted.iter().filter(|task| **task < tasks).fold(
                BTreeMap::new(),
                |mut stops, task| {
                    *stops.entry(*task).or_default() += 1;
                    stops
                },
            ),
            predecessors: stored.predecessors.iter().cloned().collect(),
            last_fault: stored.last_fault.clone(),
            failed_pods: stored.failed_pods,
            memory: stored.memory.filter(|bytes| *bytes > 0),
            pace: stored.pace,
            errors: stored.errors(),
            times: stored.times.as_ref().and_then(|text| text.parse().ok()).unwrap_or_default(),
            judged_generation: stored.judged_generation,
            hope: match (stored.earliest_finish.map(|time| time.as_millisecond()), stored.unproven) {
                (finish, Some(true)) => Hope::Unproven(finish),
                (finish, _) => finish.map_or(Hope::Possible, Hope::Hopeless),
            },
            closed_cost: stored.closed_cost.clamp(0.0, MOST_COST),
            open_costs: stored
                .open_costs
                .iter()
                .map(|open| (open.vm.clone(), open.cost.clamp(0.0, MOST_COST)))
                .collect(),
            archive: stored.archive,
            usage: stored.usage.map(Usage::bounded),
        })
    }

    pub fn store(&self) -> StoredRecord {
        StoredRecord {
            succeeded: encode(&self.succeeded),
            failed: encode(&self.failed),
            retries: self.retries.values().copied().collect(),
            preempted: self
                .preempted
                .iter()
                .flat_map(|(task, stops)| std::iter::repeat_n(*task, *stops as usize))
                .collect(),
            predecessors: self.predecessors.iter().cloned().collect(),
            last_fault: self.last_fault.clone(),
            failed_pods: self.failed_pods,
            memory: self.memory,
            pace: self.pace,
            measured: self.errors.weight().round() as u32,
            error_sum: self.errors.moment(1),
            error_squares: self.errors.moment(2),
            errors: (self.errors.bins() > 0).then(|| self.errors.to_string()),
            times: (self.times.bins() > 0).then(|| self.times.to_string()),
            judged_generation: self.judged_generation,
            earliest_finish: self.hope.earliest_finish().map(timestamp),
            unproven: matches!(self.hope, Hope::Unproven(_)).then_some(true),
            closed_cost: self.closed_cost,
            open_costs: self.open_costs.iter().map(|(vm, cost)| OpenCost { vm: vm.clone(), cost: *cost }).collect(),
            archive: self.archive,
            usage: self.usage,
        }
    }

    /// The job now has so many tasks. Those that remain keep their results.
    pub fn resize(&mut self, tasks: u32) {
        if let Ok(resized) = Self::read(&self.store(), tasks) {
            *self = resized;
        }
    }

    /// Takes in results that another leader recorded. Results are only ever added, so their order does not matter.
    pub fn absorb(&mut self, other: &Self) {
        self.succeeded.union_with(&other.succeeded);
        self.failed.union_with(&other.failed);
        self.failed.difference_with(&self.succeeded);
        self.predecessors.extend(other.predecessors.iter().cloned());
        (self.failed_pods, self.memory) = (self.failed_pods.max(other.failed_pods), self.memory.max(other.memory));
        for retry in other
            .retries
            .values()
            .filter(|retry| retry.attempt > self.attempt(retry.index))
            .copied()
            .collect::<Vec<_>>()
        {
            self.retries.insert(retry.index, retry);
        }
        let (succeeded, failed) = (&self.succeeded, &self.failed);
        self.retries.retain(|index, _| !succeeded.contains(*index as usize) && !failed.contains(*index as usize));
    }

    pub fn is_settled(&self, index: u32) -> bool {
        self.succeeded.contains(index as usize) || self.failed.contains(index as usize)
    }

    pub fn attempt(&self, index: u32) -> u32 {
        self.retries.get(&index).map_or(0, |retry| retry.attempt)
    }

    /// Whether the record has no more to learn from this pod.
    pub fn covers(&self, index: u32, attempt: u32) -> bool {
        self.is_settled(index) || attempt < self.attempt(index)
    }

    /// The VM with this UID has charged so much by now.
    pub fn take_charge(&mut self, vm: &str, cost: f64) {
        if cost > self.open_costs.get(vm).copied().unwrap_or(0.0) {
            self.open_costs.insert(vm.to_owned(), cost);
        }
    }

    /// The charges of VMs whose records are gone are summed.
    pub fn close_charges(&mut self, is_gone: impl Fn(&str) -> bool) {
        for (_, cost) in self.open_costs.extract_if(.., |vm, _| is_gone(vm)) {
            self.closed_cost += cost;
        }
    }

    pub fn cost(&self) -> f64 {
        money(self.closed_cost + self.open_costs.values().sum::<f64>())
    }
}

fn encode(bits: &FixedBitSet) -> String {
    if bits.is_clear() {
        return String::new();
    }
    let bytes: Vec<u8> =
        bits.as_slice().iter().flat_map(|block| block.to_le_bytes()).take(bits.len().div_ceil(8)).collect();
    let mut packed = Vec::new();
    // Reading from memory cannot fail.
    let _ = ZlibEncoder::new(&bytes[..], Compression::fast()).read_to_end(&mut packed);
    BASE64_STANDARD.encode(packed)
}

fn decode(text: &str, tasks: u32) -> Result<FixedBitSet, Invalid> {
    let damaged = || {
        Invalid::new("status.record", "is damaged, so finished tasks cannot be told from others; make the job again")
    };
    let (packed, mut bytes) = (BASE64_STANDARD.decode(text).map_err(|_| damaged())?, Vec::new());
    if !packed.is_empty() {
        ZlibDecoder::new(&packed[..]).take(tasks.div_ceil(8).into()).read_to_end(&mut bytes).map_err(|_| damaged())?;
    }
    let mut bits = FixedBitSet::with_capacity(tasks as usize);
    bits.extend((0..(tasks as usize).min(bytes.len() * 8)).filter(|index| bytes[index / 8] >> (index % 8) & 1 == 1));
    Ok(bits)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_million_tasks_with_random_failures_stay_far_below_the_limit_of_etcd() {
        let mut record = Record::read(&StoredRecord::default(), 1_000_000).unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        (0..1_000_000)
            .for_each(|index| if rng.bool() { record.succeeded.insert(index) } else { record.failed.insert(index) });
        let stored = record.store();
        assert!(serde_json::to_string(&stored).unwrap().len() < 400_000);
        assert_eq!(Record::read(&stored, 1_000_000).unwrap(), record);
    }

    #[test]
    fn the_stored_form_is_zlib_in_base64_with_the_lowest_bit_first() {
        let stored = StoredRecord { succeeded: "eJxjZQIAAA4ACA==".into(), ..StoredRecord::default() };
        assert_eq!(Record::read(&stored, 10).unwrap().succeeded.ones().collect::<Vec<_>>(), [0, 2, 9]);
    }

    #[test]
    fn a_damaged_record_is_an_error_and_not_a_fresh_start() {
        assert!(Record::read(&StoredRecord { succeeded: "AAAA".into(), ..StoredRecord::default() }, 10).is_err());
    }
}
