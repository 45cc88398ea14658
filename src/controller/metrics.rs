//! Metrics are rebuilt from the controller's state, so a series leaves with its object.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use prometheus::core::Collector;
use prometheus::{CounterVec, GaugeVec, Histogram, HistogramOpts, Opts, Registry, TextEncoder};

use super::pass::Controller;
use crate::api::burst_vm::Phase;
use crate::cloud::ErrorKind;
use crate::planner::{MINUTE, Millis, SECOND};
use crate::policy::Snapshot;

/// Name, kind, labels and meaning.
pub const METRICS: [(&str, &str, &[&str], &str); 17] = [
    ("burstline_leader", "gauge", &[], "1 on the replica that leads and 0 on the others, which export nothing else."),
    (
        "burstline_rent_cost_total",
        "counter",
        &["vm_type"],
        "All rent ever charged. It carries on across restarts and changes of leader.",
    ),
    (
        "burstline_namespace_cost_total",
        "counter",
        &["job_namespace"],
        "The same rent, by the namespace that it was charged to.",
    ),
    ("burstline_rent_per_hour", "gauge", &["vm_type"], "The hourly price of the VMs that exist now."),
    ("burstline_vms", "gauge", &["vm_type", "phase"], "VMs by phase."),
    (
        "burstline_vm_type_available",
        "gauge",
        &["vm_type"],
        "1 if the type can be rented, 0 if it is cooling off, paused or disabled.",
    ),
    ("burstline_oldest_release_seconds", "gauge", &["vm_type"], "How long the oldest unfinished release has taken."),
    (
        "burstline_utilization_ratio",
        "gauge",
        &["pool"],
        "CPU that tasks hold, over CPU that they could hold, in the own or the rented pool.",
    ),
    (
        "burstline_tasks",
        "gauge",
        &["job_namespace", "state"],
        "Tasks of unfinished jobs: waiting, active, succeeded or failed.",
    ),
    (
        "burstline_jobs_finished_total",
        "counter",
        &["job_namespace", "outcome"],
        "Jobs that ended under this leader: on_time, late or failed.",
    ),
    (
        "burstline_job_on_track",
        "gauge",
        &["job_namespace", "job_name"],
        "1 if an unfinished job should meet its deadline, else 0. Absent while suspended.",
    ),
    (
        "burstline_job_slack_seconds",
        "gauge",
        &["job_namespace", "job_name"],
        "An unfinished job's deadline less its projected finish.",
    ),
    (
        "burstline_job_projected_cost",
        "gauge",
        &["job_namespace", "job_name"],
        "What an unfinished job should cost in all.",
    ),
    (
        "burstline_provider_errors_total",
        "counter",
        &["provider", "kind"],
        "Failed calls to a cloud, by the reaction that they need.",
    ),
    ("burstline_launch_failures_total", "counter", &["vm_type"], "VMs that the cloud refused, or that never joined."),
    ("burstline_orphans_deleted_total", "counter", &[], "VMs of this install that had no record, and were deleted."),
    ("burstline_planning_duration_seconds", "histogram", &[], "The time that one plan takes."),
];

/// A deleted type's or namespace's spend stays this long, so that its last rise is scraped.
const LINGER: Millis = 10 * MINUTE;

/// By name, less its prefix, and label values.
type Samples = BTreeMap<(&'static str, Vec<String>), f64>;

#[derive(Default)]
struct Published {
    samples: Samples,
    counts: Samples,
    /// When each type and namespace last existed.
    last_seen: BTreeMap<(&'static str, String), Millis>,
    at: Millis,
}

pub struct Metrics {
    pub planning: Histogram,
    is_ready: AtomicBool,
    /// None on a replica that stands by.
    published: Mutex<Option<Published>>,
}

fn add(samples: &mut Samples, name: &'static str, labels: &[&str], value: f64) {
    *samples.entry((name, labels.iter().map(|label| (*label).to_owned()).collect())).or_default() += value;
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let [.., (name, _, _, help)] = METRICS;
        let planning = Histogram::with_opts(
            HistogramOpts::new(name, help).buckets(prometheus::exponential_buckets(0.001, 4.0, 8)?),
        )?;
        Ok(Self { planning, is_ready: AtomicBool::new(false), published: Mutex::new(None) })
    }

    pub fn set_ready(&self, is_ready: bool) {
        self.is_ready.store(is_ready, Ordering::Relaxed);
    }

    pub fn is_ready(&self) -> bool {
        self.is_ready.load(Ordering::Relaxed)
    }

    pub fn stand_by(&self) {
        if let Ok(mut published) = self.published.lock() {
            *published = None;
        }
    }

    pub fn count(&self, name: &'static str, labels: &[&str]) {
        if let Ok(mut published) = self.published.lock() {
            add(&mut published.get_or_insert_default().counts, name, labels, 1.0);
        }
    }

    pub fn count_error(&self, provider: &str, kind: ErrorKind) {
        self.count("provider_errors_total", &[provider, &format!("{kind:?}")]);
    }

    pub fn render(&self) -> prometheus::Result<String> {
        let (registry, mut samples) = (Registry::new(), Samples::new());
        add(&mut samples, "leader", &[], 0.0);
        if let Some(published) = self.published.lock().ok().as_ref().and_then(|published| published.as_ref()) {
            samples = published.samples.clone();
            published.counts.iter().for_each(|(key, count)| *samples.entry(key.clone()).or_default() += count);
            registry.register(Box::new(self.planning.clone()))?;
        }
        for (name, kind, labels, help) in METRICS {
            let series = samples.iter().filter(|((short, _), _)| name.strip_prefix("burstline_") == Some(short));
            let collector: Box<dyn Collector> = if kind == "counter" {
                let counters = CounterVec::new(Opts::new(name, help), labels)?;
                for ((_, values), value) in series {
                    counters.get_metric_with_label_values(values)?.inc_by(value.max(0.0));
                }
                Box::new(counters)
            } else if kind == "gauge" {
                let gauges = GaugeVec::new(Opts::new(name, help), labels)?;
                for ((_, values), value) in series {
                    gauges.get_metric_with_label_values(values)?.set(*value);
                }
                Box::new(gauges)
            } else {
                continue;
            };
            registry.register(collector)?;
        }
        TextEncoder::new().encode_to_string(&registry.gather())
    }
}

impl Controller {
    pub fn publish_metrics(&mut self, snapshot: &Snapshot, now: Millis) {
        let metrics = self.context.metrics.clone();
        let Ok(mut published) = metrics.published.lock() else { return };
        let published = published.get_or_insert_default();
        if !super::writer::is_due(published.at + SECOND / 2, now, &mut self.wake) {
            return;
        }
        let mut samples = Samples::new();
        add(&mut samples, "leader", &[], 1.0);
        add(&mut samples, "orphans_deleted_total", &[], 0.0);
        self.sample_vms(&mut samples, now);
        self.sample_jobs(&mut samples, now);
        for (pool, is_rented) in [("own", false), ("rented", true)] {
            let hosts = || snapshot.hosts.values().filter(|host| host.vm.is_some() == is_rented);
            let held: f64 = hosts().flat_map(|host| &host.runs).map(|run| run.demand.cores()).sum();
            let capacity: f64 = hosts().map(|host| host.capacity.cores()).sum();
            add(&mut samples, "utilization_ratio", &[pool], if held > 0.0 { held / capacity.max(held) } else { 0.0 });
        }
        for provider in &self.context.options.providers {
            use ErrorKind::{Denied, Misconfigured, NoCapacity, Quota, Throttled, Unavailable};
            for kind in [NoCapacity, Quota, Misconfigured, Denied, Throttled, Unavailable] {
                add(&mut samples, "provider_errors_total", &[provider, &format!("{kind:?}")], 0.0);
            }
        }

        let types =
            self.catalog.keys().chain(self.vms.values().map(|vm| &vm.terms.name)).map(|name| ("type", name.clone()));
        let present = types.chain(self.cluster.namespaces.keys().map(|name| ("namespace", name.clone())));
        published.last_seen.retain(|_, seen| *seen + LINGER > now);
        published.last_seen.extend(present.map(|key| (key, now)));
        let is_recent = |kind: &'static str, name: &str| published.last_seen.contains_key(&(kind, name.to_owned()));
        for (_, namespace, vm_type, amount) in self.accounting.stored.totals() {
            for (name, kind, label) in
                [("rent_cost_total", "type", vm_type), ("namespace_cost_total", "namespace", namespace)]
            {
                if is_recent(kind, label) {
                    add(&mut samples, name, &[label], amount);
                }
            }
        }
        published.counts.retain(|(name, labels), _| match *name {
            "jobs_finished_total" => is_recent("namespace", &labels[0]),
            "launch_failures_total" => is_recent("type", &labels[0]),
            _ => true,
        });
        (published.samples, published.at) = (samples, now);
    }

    /// Counters start at zero before their first rise, or `increase` would miss it.
    fn sample_vms(&self, samples: &mut Samples, now: Millis) {
        for (name, vm_type) in &self.catalog {
            add(samples, "vm_type_available", &[name], f64::from(u8::from(vm_type.complaint().is_none())));
            for metric in ["rent_cost_total", "rent_per_hour", "launch_failures_total", "oldest_release_seconds"] {
                add(samples, metric, &[name], 0.0);
            }
            for phase in [Phase::Requested, Phase::Booting, Phase::Ready, Phase::Releasing] {
                add(samples, "vms", &[name, &format!("{phase:?}")], 0.0);
            }
        }
        for vm in self.vms.values().filter(|vm| vm.status.phase != Phase::Released) {
            add(samples, "vms", &[&vm.terms.name, &format!("{:?}", vm.status.phase)], 1.0);
            add(samples, "rent_per_hour", &[&vm.terms.name], vm.terms.billing.price_per_hour);
            let releasing = vm.status.release_time.map_or(0.0, |since| (now - since.as_millisecond()) as f64 / 1000.0);
            let oldest = samples.entry(("oldest_release_seconds", vec![vm.terms.name.clone()])).or_default();
            *oldest = oldest.max(releasing);
        }
    }

    fn sample_jobs(&self, samples: &mut Samples, now: Millis) {
        let mut namespaces: BTreeMap<&str, [u64; 4]> = BTreeMap::new();
        for job in self.jobs.by_id.values() {
            let counts = namespaces.entry(&job.namespace).or_default();
            if job.ending.is_some() {
                continue;
            }
            counts.iter_mut().zip(job.counts()).for_each(|(sum, count)| *sum += u64::from(count));
            let labels = [job.namespace.as_str(), job.name.as_str()];
            if let Some(is_on_track) = job.is_on_track(now) {
                add(samples, "job_on_track", &labels, f64::from(u8::from(is_on_track)));
            }
            if let Some(outlook) = &job.outlook {
                add(samples, "job_projected_cost", &labels, outlook.cost);
                outlook.finish.into_iter().for_each(|finish| {
                    add(samples, "job_slack_seconds", &labels, (job.deadline - finish) as f64 / 1000.0)
                });
            }
        }
        for (namespace, counts) in namespaces {
            add(samples, "namespace_cost_total", &[namespace], 0.0);
            for (state, count) in ["waiting", "active", "succeeded", "failed"].into_iter().zip(counts) {
                add(samples, "tasks", &[namespace, state], count as f64);
            }
            ["on_time", "late", "failed"]
                .into_iter()
                .for_each(|outcome| add(samples, "jobs_finished_total", &[namespace, outcome], 0.0));
        }
    }
}
