//! The metrics' names, and their last samples in Prometheus' format.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use prometheus::core::Collector;
use prometheus::{CounterVec, GaugeVec, Histogram, HistogramOpts, Opts, Registry, TextEncoder};

use super::effects::Samples;

/// Each has a name, a kind, labels and a meaning.
pub const METRICS: [(&str, &str, &[&str], &str); 36] = [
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
    (
        "burstline_modelled_cost_at_once_total",
        "counter",
        &["job_namespace"],
        "By a model, what the jobs that have ended would have cost if VMs had been rented at once.",
    ),
    (
        "burstline_used_core_seconds_total",
        "counter",
        &["job_namespace", "pool"],
        "CPU time that the jobs which have ended held, in the own or the rented pool.",
    ),
    (
        "burstline_deadlines_total",
        "counter",
        &["job_namespace", "outcome"],
        "Deadlines kept or missed. Like the two above, it carries on across changes of leader.",
    ),
    (
        "burstline_ledger_damaged",
        "gauge",
        &[],
        "1 while the ledger cannot be read. That stops all renting, and the counters that come from it are absent.",
    ),
    (
        "burstline_caps_pending",
        "gauge",
        &[],
        "1 while the budgets and types in the chart's values are not all in force. That stops all renting.",
    ),
    ("burstline_budget_per_month", "gauge", &["budget"], "What a RentBudget allows in a month; 0 while it is invalid."),
    ("burstline_budget_spent", "gauge", &["budget"], "What it has been charged in this month, in UTC."),
    ("burstline_budget_held", "gauge", &["budget"], "What is committed to under it, and not charged yet."),
    ("burstline_budget_left", "gauge", &["budget"], "What may still be committed to under it in this month."),
    ("burstline_budget_valid", "gauge", &["budget"], "1 if its spec can be used, and 0 if that stops all its rent."),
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
        "burstline_jobs_over_share",
        "gauge",
        &["job_namespace"],
        "Jobs that rent or wait because their namespace is over its share of the own nodes.",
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
        "Jobs that ended under this leader: on_time, late, failed or cancelled.",
    ),
    (
        "burstline_preemptions_total",
        "counter",
        &["job_namespace", "for_namespace", "saved"],
        "Tasks that this leader stopped to save another job's deadline or rent.",
    ),
    (
        "burstline_preempted_core_seconds_total",
        "counter",
        &["job_namespace", "for_namespace", "saved"],
        "The work that those tasks lost.",
    ),
    ("burstline_job_failed", "gauge", &["job_namespace", "job_name"], "1 for ten minutes after a job has failed."),
    (
        "burstline_gated_pods",
        "gauge",
        &["job_namespace"],
        "The pods of workflow tools that wait behind Burstline's gate.",
    ),
    (
        "burstline_jobs_blocked",
        "gauge",
        &["job_namespace", "reason"],
        "Jobs that are invalid, wait at their namespace's limit, or have no deadline and cannot go on.",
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
    ("burstline_store_up", "gauge", &[], "With a store: 1 unless the last call to it failed."),
    ("burstline_store_backlog", "gauge", &[], "Pods that have ended, and whose results are not in the store yet."),
    ("burstline_store_losses_total", "counter", &["what"], "Each log, result or row that could not be stored."),
    ("burstline_launch_failures_total", "counter", &["vm_type"], "VMs that the cloud refused, or that never joined."),
    ("burstline_orphans_deleted_total", "counter", &[], "VMs of this install that had no record, and were deleted."),
    ("burstline_planning_duration_seconds", "histogram", &[], "The time that one plan takes."),
];

pub struct Metrics {
    planning: Histogram,
    is_ready: AtomicBool,
    /// There are none on a replica that stands by.
    published: Mutex<Option<Published>>,
}

/// These come from the ledger. A rise in them is money or work, which a query finds as the difference between two scrapes.
pub const SPEND: [&str; 5] = [
    "rent_cost_total",
    "namespace_cost_total",
    "modelled_cost_at_once_total",
    "used_core_seconds_total",
    "deadlines_total",
];
/// Prometheus is often run as a pair, and each must see where a series began.
const SCRAPES_OF_FIRST_VALUE: u8 = 2;

#[derive(Default)]
struct Published {
    samples: Samples,
    is_scraped: bool,
    /// A series of spend that begins between scrapes shows its first value for so many more, or its first rise is lost.
    first_values: BTreeMap<(&'static str, Vec<String>), (f64, u8)>,
}

impl Published {
    fn replace(&mut self, samples: Samples) {
        let is_new = |series: &_| self.is_scraped && !self.samples.contains_key(series);
        for (series, value) in samples.iter().filter(|(series, _)| SPEND.contains(&series.0) && is_new(*series)) {
            self.first_values.insert(series.clone(), (*value, SCRAPES_OF_FIRST_VALUE));
        }
        self.first_values.retain(|series, _| samples.contains_key(series));
        self.samples = samples;
    }

    fn scrape(&mut self) -> Samples {
        let mut samples = self.samples.clone();
        self.is_scraped = true;
        self.first_values.retain(|series, (value, scrapes)| {
            samples.insert(series.clone(), *value);
            *scrapes -= 1;
            *scrapes > 0
        });
        samples
    }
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

    pub fn publish(&self, samples: Samples) {
        if let Ok(mut published) = self.published.lock() {
            published.get_or_insert_default().replace(samples);
        }
    }

    pub fn time_plan(&self, took: Duration) {
        self.planning.observe(took.as_secs_f64());
    }

    pub fn render(&self) -> prometheus::Result<String> {
        let (registry, published) =
            (Registry::new(), self.published.lock().ok().and_then(|mut last| last.as_mut().map(Published::scrape)));
        if published.is_some() {
            registry.register(Box::new(self.planning.clone()))?;
        }
        let samples = published.unwrap_or_else(|| [(("leader", Vec::new()), 0.0)].into());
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_series_that_begins_and_rises_between_scrapes_shows_both_scrapers_where_it_began() {
        let metrics = Metrics::new().unwrap();
        let publish = |totals: &[(&str, f64)]| {
            let series = totals.iter().map(|(name, total)| (("namespace_cost_total", vec![name.to_string()]), *total));
            metrics.publish(series.collect());
        };
        let scrape = || {
            let text = metrics.render().unwrap();
            let lines = text.lines().filter(|line| line.starts_with("burstline_namespace_cost_total"));
            Vec::from_iter(lines.map(|line| line.rsplit(' ').next().unwrap().to_owned())).join(" ")
        };
        publish(&[("known", 1.0)]);
        assert_eq!(scrape(), "1");
        publish(&[("known", 1.0), ("new", 0.0)]);
        publish(&[("known", 2.0), ("new", 4.0)]);
        assert_eq!([scrape(), scrape(), scrape()], ["2 0", "2 0", "2 4"]);
    }
}
