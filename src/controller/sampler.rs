//! Rebuilds the metrics from the parts' state, so a series leaves with its object.

use std::collections::BTreeMap;

use super::accounting::ledger::Ledger;
use super::accounting::savings::Used;
use super::archive::Archive;
use super::budgets::Budgets;
use super::catalog::Catalog;
use super::cluster::Cluster;
use super::control::Control;
use super::effects::{Effect, Samples};
use super::jobs::Jobs;
use super::metrics::SPEND;
use super::reports::Count;
use super::step::Step;
use super::vms::{LIVE_PHASES, Vms};
use crate::cloud::ErrorKind;
use crate::planner::{MINUTE, Millis, SECOND};
use crate::policy::Snapshot;

const EVERY: Millis = SECOND / 2;
/// Every job has series of its own, so among many they are rebuilt at most once in so many unhurried passes.
const PASSES: Millis = 5;
/// A job's failure, and a deleted type's or namespace's spend, stay this long, so that they are scraped.
const LINGER: Millis = 10 * MINUTE;

pub struct Sources<'a> {
    pub cluster: &'a Cluster,
    pub catalog: &'a Catalog,
    pub jobs: &'a Jobs,
    pub vms: &'a Vms,
    pub budgets: &'a Budgets,
    pub control: &'a Control,
    /// There is none while it is damaged.
    pub ledger: Option<&'a Ledger>,
    pub archive: Option<&'a Archive>,
    pub snapshot: &'a Snapshot,
}

#[derive(Default)]
pub struct Sampler {
    /// These count what has happened under this leader.
    counts: Samples,
    /// Each type and namespace last existed at this time.
    last_seen: BTreeMap<(&'static str, String), Millis>,
    /// The job with this namespace and name failed at this time.
    failed: BTreeMap<(String, String), Millis>,
    published_at: Millis,
    /// There were so many types and namespaces then.
    present: [usize; 2],
}

fn add(samples: &mut Samples, name: &'static str, labels: &[&str], value: f64) {
    *samples.entry((name, labels.iter().map(|label| (*label).to_owned()).collect())).or_default() += value;
}

impl Sampler {
    /// Counters start at zero before their first rise, or `increase` would miss it.
    pub fn new(providers: &[String]) -> Self {
        use ErrorKind::{Denied, Misconfigured, NoCapacity, Quota, Throttled, Unavailable};
        let mut counts = Samples::new();
        add(&mut counts, "orphans_deleted_total", &[], 0.0);
        for provider in providers {
            for kind in [NoCapacity, Quota, Misconfigured, Denied, Throttled, Unavailable] {
                add(&mut counts, "provider_errors_total", &[provider, &format!("{kind:?}")], 0.0);
            }
        }
        Self { counts, ..Self::default() }
    }

    pub fn count(&mut self, count: &Count, now: Millis) {
        let counts = &mut self.counts;
        match count {
            Count::JobFinished { namespace, outcome } => add(counts, "jobs_finished_total", &[namespace, outcome], 1.0),
            Count::JobFailed { namespace, name } => _ = self.failed.insert((namespace.clone(), name.clone()), now),
            Count::Preempted { namespaces: [from, to], saved, core_seconds } => {
                add(counts, "preemptions_total", &[from, to, saved], 1.0);
                add(counts, "preempted_core_seconds_total", &[from, to, saved], *core_seconds);
            }
            Count::LaunchFailed { vm_type } => add(counts, "launch_failures_total", &[vm_type], 1.0),
            Count::ProviderError { provider, kind } => {
                add(counts, "provider_errors_total", &[provider, &format!("{kind:?}")], 1.0);
            }
            Count::NotStored(what, count) => add(counts, "store_losses_total", &[what], f64::from(*count)),
            Count::OrphansDeleted(orphans) => add(counts, "orphans_deleted_total", &[], f64::from(*orphans)),
        }
    }

    pub fn publish(&mut self, sources: &Sources, step: &mut Step) {
        // A new one's spend is published at once, before it can rise.
        let present = [sources.catalog.availability().count(), sources.cluster.namespaces().count()];
        let pause = EVERY.max(PASSES * sources.jobs.patience());
        if std::mem::replace(&mut self.present, present) == present && !step.is_due(self.published_at + pause) {
            return;
        }
        let now = step.now;
        self.published_at = now;
        let types = sources.catalog.availability().map(|(name, _)| name);
        let types = types.chain(sources.vms.iter().map(|vm| vm.terms().name.as_str())).map(|name| ("type", name));
        let present = types.chain(sources.cluster.namespaces().map(|name| ("namespace", name)));
        self.last_seen.retain(|_, seen| *seen + LINGER > now);
        self.last_seen.extend(present.map(|(kind, name)| ((kind, name.to_owned()), now)));
        let is_recent = |kind: &'static str, name: &str| self.last_seen.contains_key(&(kind, name.to_owned()));
        self.counts.retain(|(name, labels), _| match *name {
            "jobs_finished_total" => is_recent("namespace", &labels[0]),
            "preemptions_total" | "preempted_core_seconds_total" => {
                labels.iter().take(2).all(|name| is_recent("namespace", name))
            }
            "launch_failures_total" => is_recent("type", &labels[0]),
            _ => true,
        });

        let mut samples = self.counts.clone();
        add(&mut samples, "leader", &[], 1.0);
        add(&mut samples, "caps_pending", &[], f64::from(u8::from(sources.control.are_caps_pending())));
        self.failed.retain(|_, at| !step.is_due(*at + LINGER));
        self.failed.keys().for_each(|(namespace, name)| add(&mut samples, "job_failed", &[namespace, name], 1.0));
        sources.cluster.namespaces().for_each(|name| add(&mut samples, "namespace_cost_total", &[name], 0.0));
        sources.archive.into_iter().for_each(|archive| sample_store(&mut samples, archive));
        sample_vms(&mut samples, sources, now);
        sample_jobs(&mut samples, sources.jobs, now);
        sample_budgets(&mut samples, sources.budgets);
        sample_utilization(&mut samples, sources.snapshot);
        for (_, namespace, vm_type, amount) in sources.ledger.into_iter().flat_map(Ledger::totals) {
            if is_recent("type", vm_type) {
                add(&mut samples, "rent_cost_total", &[vm_type], amount);
            }
            if is_recent("namespace", namespace) {
                add(&mut samples, "namespace_cost_total", &[namespace], amount);
            }
        }
        for (_, namespace, used) in sources.ledger.into_iter().flat_map(|ledger| ledger.savings().totals()) {
            if is_recent("namespace", namespace) {
                sample_usage(&mut samples, namespace, used);
            }
        }
        add(&mut samples, "ledger_damaged", &[], f64::from(u8::from(sources.ledger.is_none())));
        if sources.ledger.is_none() {
            // A counter that fell to zero and came back would show all rent as new.
            samples.retain(|(name, _), _| !SPEND.contains(name));
        }
        step.emit(Effect::PublishMetrics(samples));
    }
}

fn sample_usage(samples: &mut Samples, namespace: &str, used: Used) {
    add(samples, "modelled_cost_at_once_total", &[namespace], used.rent_at_once);
    add(samples, "used_core_seconds_total", &[namespace, "own"], used.own_core_hours * 3600.0);
    add(samples, "used_core_seconds_total", &[namespace, "rented"], used.rented_core_hours * 3600.0);
    add(samples, "deadlines_total", &[namespace, "kept"], used.kept.into());
    add(samples, "deadlines_total", &[namespace, "missed"], used.missed.into());
}

fn sample_store(samples: &mut Samples, archive: &Archive) {
    add(samples, "store_up", &[], f64::from(u8::from(!archive.is_failing())));
    add(samples, "store_backlog", &[], archive.backlog() as f64);
    ["log", "result", "row"].into_iter().for_each(|what| add(samples, "store_losses_total", &[what], 0.0));
}

fn sample_vms(samples: &mut Samples, sources: &Sources, now: Millis) {
    for (name, is_available) in sources.catalog.availability() {
        add(samples, "vm_type_available", &[name], f64::from(u8::from(is_available)));
        for metric in ["rent_cost_total", "rent_per_hour", "launch_failures_total", "oldest_release_seconds"] {
            add(samples, metric, &[name], 0.0);
        }
        LIVE_PHASES.iter().for_each(|phase| add(samples, "vms", &[name, &format!("{phase:?}")], 0.0));
    }
    for vm in sources.vms.iter().filter(|vm| !vm.is_released()) {
        let terms = vm.terms();
        add(samples, "vms", &[&terms.name, &format!("{:?}", vm.phase())], 1.0);
        add(samples, "rent_per_hour", &[&terms.name], terms.billing.price_per_hour);
        let releasing = vm.releasing_since().map_or(0.0, |since| (now - since) as f64 / 1000.0);
        let oldest = samples.entry(("oldest_release_seconds", vec![terms.name.clone()])).or_default();
        *oldest = oldest.max(releasing);
    }
}

fn sample_jobs(samples: &mut Samples, jobs: &Jobs, now: Millis) {
    let mut namespaces: BTreeMap<&str, [u64; 4]> = BTreeMap::new();
    for job in jobs.iter() {
        let counts = namespaces.entry(job.namespace()).or_default();
        if job.has_ended() {
            continue;
        }
        counts.iter_mut().zip(job.counts()).for_each(|(sum, count)| *sum += u64::from(count));
        let labels = [job.namespace(), job.name()];
        if let Some(is_on_track) = job.is_on_track(now) {
            add(samples, "job_on_track", &labels, f64::from(u8::from(is_on_track)));
        }
        if let Some(reason) = job.blocked_by(now) {
            add(samples, "jobs_blocked", &[job.namespace(), &reason], 1.0);
        }
        if let Some(outlook) = job.outlook() {
            add(samples, "job_projected_cost", &labels, outlook.cost);
            add(samples, "jobs_over_share", &[job.namespace()], f64::from(u8::from(outlook.is_over_share)));
            if let Some((deadline, finish)) = job.deadline().zip(outlook.finish) {
                add(samples, "job_slack_seconds", &labels, (deadline - finish) as f64 / 1000.0);
            }
        }
    }
    jobs.gated().into_iter().for_each(|(namespace, pods)| add(samples, "gated_pods", &[namespace], pods.into()));
    jobs.left_out().for_each(|(namespace, reason)| add(samples, "jobs_blocked", &[namespace, reason], 1.0));
    for (namespace, counts) in namespaces {
        add(samples, "namespace_cost_total", &[namespace], 0.0);
        sample_usage(samples, namespace, Used::default());
        for (state, count) in ["waiting", "active", "succeeded", "failed"].into_iter().zip(counts) {
            add(samples, "tasks", &[namespace, state], count as f64);
        }
        for outcome in ["on_time", "late", "failed", "cancelled"] {
            add(samples, "jobs_finished_total", &[namespace, outcome], 0.0);
        }
    }
}

fn sample_budgets(samples: &mut Samples, budgets: &Budgets) {
    for budget in budgets.iter() {
        let metrics = ["budget_per_month", "budget_spent", "budget_held", "budget_left"];
        for (metric, amount) in metrics.into_iter().zip(budget.figures()) {
            add(samples, metric, &[budget.name()], amount);
        }
        add(samples, "budget_valid", &[budget.name()], f64::from(u8::from(budget.is_valid())));
    }
}

fn sample_utilization(samples: &mut Samples, snapshot: &Snapshot) {
    for (pool, is_rented) in [("own", false), ("rented", true)] {
        let hosts = || snapshot.hosts.values().filter(|host| host.vm.is_some() == is_rented);
        let held: f64 = hosts().flat_map(|host| &host.runs).map(|run| run.demand.cores()).sum();
        let capacity: f64 = hosts().map(|host| host.capacity.cores()).sum();
        add(samples, "utilization_ratio", &[pool], if held > 0.0 { held / capacity.max(held) } else { 0.0 });
    }
}
