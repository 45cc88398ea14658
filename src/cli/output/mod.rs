//! Tables, JSON, schedules and reports.

mod axis;
mod comparison;
mod comparison_page;
mod figures;
mod listing;
mod picture;
mod report;
mod schedule;
mod sizes;
mod table;
mod teams;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use serde::Serialize;
use serde_json::Value;

pub use comparison::Comparison;
pub use figures::{Case, Figures};
pub use listing::{ListFormat, Listing, csv_of};
pub use table::Table;

use self::axis::Axis;
use super::values::Format;
use crate::api::money;
use crate::duration::{briefly, roughly};
use crate::planner::Millis;
use crate::policy::{Basis, Risk};
use crate::simulator::{Scenario, Schedule, Summary, TaskRow};

/// Jobs shown in text and in the report. JSON has them all with `--per-job`.
const MOST_JOBS: usize = 20;
const OWN: &str = "#2a78b5";
const RENTED: &str = "#d9730d";

#[derive(Debug, thiserror::Error)]
#[error("cannot write to standard output")]
pub struct Closed(#[source] pub std::io::Error);

pub fn print(text: &str) -> anyhow::Result<()> {
    print_bytes(text.as_bytes())
}

pub fn print_bytes(bytes: &[u8]) -> anyhow::Result<()> {
    let mut out = std::io::stdout().lock();
    Ok(out.write_all(bytes).and_then(|()| out.flush()).map_err(Closed)?)
}

pub fn note(text: &str) {
    let _ = writeln!(std::io::stderr(), "note: {}", plain(text));
}

/// Keeps users' text from steering the terminal.
pub fn plain(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect()
}

/// Keeps users' text from being read as HTML or SVG. XML allows neither of the two noncharacters.
fn escape(text: &str) -> String {
    let text = plain(text).replace(['\u{fffe}', '\u{ffff}'], " ");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

pub fn or_dash(cell: Option<String>) -> String {
    cell.unwrap_or_else(|| "-".into())
}

/// Every amount has four decimals, so that a column never mixes them and a short VM never looks free.
pub fn price(amount: f64) -> String {
    // An empty sum is minus zero.
    format!("{:.4}", amount + 0.0)
}

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub struct Outputs {
    /// The form of the output
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value = "text")]
    output: Format,
    /// List every job; by default, 20 are listed, late and costly ones first
    #[arg(long)]
    per_job: bool,
    /// Write every task's and VM's start and finish to this CSV file
    #[arg(long, value_name = "FILE.csv")]
    schedule: Option<PathBuf>,
    /// Write a page with the timeline, spend and utilization, or with a comparison, to this file
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

pub struct Results<'a> {
    pub title: &'a str,
    pub scenario: &'a Scenario,
    pub schedule: &'a Schedule,
    pub summary: &'a Summary,
    /// By job.
    pub risks: BTreeMap<usize, Risk>,
    /// A remark on the cost.
    pub quality: String,
    /// Further fields for JSON.
    pub extra: Value,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct JobLine<'a> {
    name: &'a str,
    tasks: u32,
    deadline_seconds: f64,
    /// None if a task never runs.
    finish_seconds: Option<f64>,
    on_time: bool,
    cost: f64,
    declared_runtime_seconds: Option<f64>,
    expected_runtime_seconds: Option<f64>,
    runtime_basis: Option<Basis>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<String>,
    #[serde(flatten)]
    under_caps: Option<UnderCaps>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct UnderCaps {
    capped_finish_seconds: Option<f64>,
    capped_cost: f64,
}

impl JobLine<'_> {
    fn cells(&self) -> Vec<String> {
        let time = |seconds: f64| if seconds < 0.0 { "past".to_owned() } else { roughly((seconds * 1000.0) as i64) };
        let runtime = |seconds: f64| briefly((seconds * 1000.0).round() as i64);
        let state = self.reason.unwrap_or(if self.on_time { "OnTime" } else { "Late" });
        let finish = self.finish_seconds.map_or("never".into(), time);
        vec![
            self.name.into(),
            self.tasks.to_string(),
            time(self.deadline_seconds),
            finish,
            price(self.cost),
            state.into(),
            or_dash(self.declared_runtime_seconds.map(runtime)),
            or_dash(self.expected_runtime_seconds.map(runtime)),
            or_dash(self.runtime_basis.map(|basis| format!("{basis:?}"))),
        ]
    }
}

const JOB_COLUMNS: [&str; 9] = ["JOB", "TASKS", "DEADLINE", "FINISH", "COST", "STATE", "DECLARED", "EXPECTED", "BASIS"];

impl Results<'_> {
    /// Unless `all` are wanted, a long list keeps only the late and the costliest jobs.
    fn listed(&self, all: bool) -> Vec<usize> {
        let by_job = &self.summary.by_job;
        let mut shown: Vec<usize> = (0..by_job.len()).collect();
        if !all && shown.len() > MOST_JOBS {
            let is_fine = |job: usize| by_job[job].is_on_time() && !self.risks.contains_key(&job);
            let order = |&a: &usize, &b: &usize| {
                is_fine(a).cmp(&is_fine(b)).then(by_job[b].cost.total_cmp(&by_job[a].cost)).then(a.cmp(&b))
            };
            shown.select_nth_unstable_by(MOST_JOBS, order);
            shown.truncate(MOST_JOBS);
            shown.sort_by(order);
        }
        shown
    }

    fn jobs(&self, all: bool) -> Vec<JobLine<'_>> {
        let line = |index: usize| {
            let (job, risk) = (&self.summary.by_job[index], self.risks.get(&index));
            // Bags are in the order of their jobs.
            let bag = self.scenario.bags.get(self.scenario.bags.partition_point(|bag| bag.job < index));
            let types = self.scenario.ruled_out.get(&index).map_or("", |words| words);
            let rules = |risk: &Risk| bag.map(|bag| risk.rules(&bag.placement)).unwrap_or_default() + types;
            JobLine {
                name: &self.scenario.job_names[index],
                tasks: job.tasks,
                deadline_seconds: job.deadline as f64 / 1000.0,
                finish_seconds: (job.unfinished == 0).then_some(job.finish as f64 / 1000.0),
                on_time: job.is_on_time(),
                cost: money(job.cost),
                declared_runtime_seconds: job
                    .runtime
                    .and_then(|runtime| runtime.declared)
                    .map(|time| time as f64 / 1000.0),
                expected_runtime_seconds: job.runtime.map(|runtime| runtime.expected as f64 / 1000.0),
                runtime_basis: job.runtime.map(|runtime| runtime.basis),
                under_caps: job.under_caps.map(|(finish, cost)| UnderCaps {
                    capped_finish_seconds: finish.map(|time| time as f64 / 1000.0),
                    capped_cost: money(cost),
                }),
                reason: risk.map(Risk::reason),
                message: risk.map(|risk| risk.explain(&|time| format!("in {}", roughly(time))) + &rules(risk)),
            }
        };
        self.listed(all).into_iter().map(line).collect()
    }

    /// From, until and cores.
    fn task_use(&self, row: &TaskRow) -> (Millis, Millis, f64) {
        (row.start, row.finish, self.scenario.bags[row.bag].demand.cores())
    }

    /// A VM is held for its billed time, and an own node all along the axis.
    fn host_use(&self, host: usize, axis: &Axis) -> (Millis, Millis, f64) {
        let Self { scenario, schedule, .. } = self;
        let life = schedule.vm(scenario, host).map(|vm| (vm.launch, vm.launch + vm.billed(scenario, vm.release)));
        let (from, until) = life.unwrap_or(axis.whole());
        (from, until, schedule.cores(scenario, host))
    }

    fn json(&self, all_jobs: bool) -> serde_json::Result<Value> {
        let mut json = serde_json::to_value(self.summary)?;
        json["cost"] = money(self.summary.cost).into();
        json["vmsByType"] = serde_json::to_value(self.vms_by_type())?;
        json["byJob"] = serde_json::to_value(self.jobs(all_jobs))?;
        json["bySize"] = serde_json::to_value(sizes::by_size(self.summary))?;
        json["byNamespace"] = serde_json::to_value(teams::by_namespace(self))?;
        json["byBudget"] = serde_json::to_value(teams::by_budget(self))?;
        self.extra.as_object().into_iter().flatten().for_each(|(key, value)| json[key] = value.clone());
        Ok(json)
    }

    fn vms_by_type(&self) -> BTreeMap<&str, usize> {
        let mut counts = vec![0; self.scenario.type_names.len()];
        self.schedule.vms.iter().for_each(|vm| counts[vm.vm_type] += 1);
        self.scenario.type_names.iter().map(String::as_str).zip(counts).filter(|(_, count)| *count > 0).collect()
    }

    /// Label, figure and remark.
    fn headlines(&self) -> [(&'static str, String, String); 5] {
        let summary = self.summary;
        let types: Vec<String> = self.vms_by_type().iter().map(|(name, count)| format!("{count} × {name}")).collect();
        let proviso = |cap: &str, is_of_cap: fn(&Risk) -> bool| match self
            .risks
            .iter()
            .filter(|(job, risk)| is_of_cap(risk) && summary.by_job[**job].is_on_time())
            .count()
        {
            0 => String::new(),
            jobs => format!("; {jobs} of the jobs only with a higher {cap}"),
        };
        let proviso = proviso("maxCost", |risk| matches!(risk, Risk::Budget { .. }))
            + &proviso("RentBudget", |risk| matches!(risk, Risk::RentBudget { .. }));
        [
            (
                "On time",
                format!("{} of {} jobs", summary.jobs_on_time, summary.jobs),
                format!("{} task{}{proviso}", summary.tasks, if summary.tasks == 1 { "" } else { "s" }),
            ),
            ("Cost", price(summary.cost), self.quality.clone()),
            ("VMs", summary.vms.to_string(), types.join(", ")),
            ("Makespan", roughly((summary.makespan_seconds * 1000.0) as i64), String::new()),
            (
                "Utilization",
                format!("{:.1}%", summary.utilization * 100.0),
                format!("own nodes {:.1}%", summary.own_utilization * 100.0),
            ),
        ]
    }
}

impl Outputs {
    pub fn write(&self, results: &Results) -> anyhow::Result<()> {
        let cannot_write = |path: &PathBuf| format!("cannot write {}", path.display());
        if let Some(path) = &self.schedule {
            schedule::write(path, results.scenario, results.schedule).with_context(|| cannot_write(path))?;
        }
        if let Some(path) = &self.report {
            std::fs::write(path, report::render(results)).with_context(|| cannot_write(path))?;
        }
        if self.output == Format::Json {
            return print(&format!("{:#}\n", results.json(self.per_job)?));
        }
        let jobs = results.jobs(self.per_job);
        let mut table = Table::new(&JOB_COLUMNS);
        jobs.iter().for_each(|job| table.push(job.cells()));
        let mut text = table.to_string();
        if jobs.len() < results.summary.jobs {
            text += &format!("... and {} more; --per-job lists them all\n", results.summary.jobs - jobs.len());
        }
        for (name, message) in jobs.iter().filter_map(|job| Some((job.name, job.message.as_ref()?))) {
            text += &format!("\n{}: {message}\n", plain(name));
        }
        text += &sizes::text(results.summary);
        text += &teams::text(results);
        text.push('\n');
        for (label, figure, remark) in results.headlines() {
            text += &format!(
                "{label:<12} {figure}{}\n",
                if remark.is_empty() { remark } else { format!(" ({})", plain(&remark)) }
            );
        }
        print(&text)
    }
}
