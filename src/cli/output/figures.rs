//! The figures by which replays are compared, and what they mean in words.

use serde::Serialize;

use super::price;
use crate::api::money;
use crate::duration::roughly;
use crate::simulator::{Scenario, Schedule};

/// Of one replay.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Figures {
    pub jobs: usize,
    pub jobs_on_time: usize,
    /// A task of each never ran to its end.
    pub jobs_unfinished: usize,
    /// A task waits from its job's submission to the start of the run that finishes it.
    pub mean_wait_seconds: f64,
    pub p95_wait_seconds: f64,
    pub makespan_seconds: f64,
    pub vms: usize,
    pub cost: f64,
}

/// The three replays of one fleet under one rule for deadlines.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Case {
    pub own_nodes: usize,
    /// None where the jobs have deadlines of their own.
    pub deadline_factor: Option<f64>,
    pub own_nodes_only: Figures,
    pub autoscaler: Figures,
    pub burstline: Figures,
}

/// What more own nodes take off Burstline's rent.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Purchase {
    pub deadline_factor: Option<f64>,
    pub from_nodes: usize,
    pub to_nodes: usize,
    pub rent_saved: f64,
    /// Buying pays if a node costs less than this for each hour of the replay.
    pub break_even_per_node_hour: f64,
}

pub fn seconds(seconds: f64) -> String {
    roughly((seconds * 1000.0) as i64)
}

impl Figures {
    pub const COLUMNS: [&str; 6] = ["ON TIME", "MEAN WAIT", "95% WAIT", "LAST FINISH", "VMS", "COST"];

    pub fn of(scenario: &Scenario, schedule: &Schedule) -> Self {
        let (summary, finished) = (schedule.summary(scenario), schedule.tasks.iter().filter(|row| !row.lost));
        let mut waits = Vec::from_iter(finished.map(|row| row.start - scenario.bags[row.bag].submit));
        let mean = waits.iter().fold(0.0, |sum, wait| sum + *wait as f64) / waits.len().max(1) as f64;
        let rank = (waits.len() * 95).div_ceil(100).checked_sub(1);
        Self {
            jobs: summary.jobs,
            jobs_on_time: summary.jobs_on_time,
            jobs_unfinished: summary.by_job.iter().filter(|job| job.unfinished > 0).count(),
            mean_wait_seconds: mean.round() / 1000.0,
            p95_wait_seconds: rank.map_or(0, |rank| *waits.select_nth_unstable(rank).1) as f64 / 1000.0,
            makespan_seconds: summary.makespan_seconds,
            vms: summary.vms,
            cost: money(summary.cost),
        }
    }

    pub fn cells(&self) -> [String; 6] {
        [
            format!("{} of {} jobs", self.jobs_on_time, self.jobs),
            seconds(self.mean_wait_seconds),
            seconds(self.p95_wait_seconds),
            if self.jobs_unfinished > 0 { "never".into() } else { seconds(self.makespan_seconds) },
            self.vms.to_string(),
            price(self.cost),
        ]
    }
}

impl Case {
    pub fn sides(&self) -> [(&'static str, &Figures); 3] {
        [("Own nodes", &self.own_nodes_only), ("Autoscaler", &self.autoscaler), ("Burstline", &self.burstline)]
    }

    /// A saving that comes with more late jobs says so.
    pub fn verdict(&self) -> String {
        let (theirs, ours) = (self.autoscaler, self.burstline);
        let (before, after) = (theirs.cost, ours.cost);
        let percent = ((after / before - 1.0).abs() * 100.0).round();
        let pays = match after < before {
            _ if before == 0.0 && after > 0.0 => "more".into(),
            _ if before == after => "the same".into(),
            _ if percent == 0.0 => "about the same".into(),
            true => format!("{percent}% less"),
            false => format!("{percent}% more"),
        };
        let jobs = |count: usize| if count == 1 { "1 more job".into() } else { format!("{count} more jobs") };
        match ours.jobs_on_time.abs_diff(theirs.jobs_on_time) {
            0 => format!("Burstline pays {pays}."),
            more if ours.jobs_on_time > theirs.jobs_on_time => {
                format!("Burstline pays {pays}, with {} on time.", jobs(more))
            }
            more => format!("Burstline pays {pays}, with {} late.", jobs(more)),
        }
    }
}

impl Purchase {
    /// From each number of nodes to the next larger one.
    pub fn among(cases: &[Case]) -> Vec<Self> {
        let step = |from: &Case| {
            let is_larger = |to: &&Case| to.deadline_factor == from.deadline_factor && to.own_nodes > from.own_nodes;
            let to = cases.iter().filter(is_larger).min_by_key(|to| to.own_nodes)?;
            let hours = from.burstline.makespan_seconds.max(to.burstline.makespan_seconds).max(1.0) / 3600.0;
            let rent_saved = money(from.burstline.cost - to.burstline.cost);
            Some(Self {
                deadline_factor: from.deadline_factor,
                from_nodes: from.own_nodes,
                to_nodes: to.own_nodes,
                rent_saved,
                break_even_per_node_hour: money(rent_saved / hours / (to.own_nodes - from.own_nodes) as f64),
            })
        };
        cases.iter().filter_map(step).collect()
    }

    pub fn advice(&self) -> String {
        let Self { from_nodes, to_nodes, .. } = self;
        let step = match self.deadline_factor {
            Some(factor) => format!("At a factor of {factor}, going from {from_nodes} to {to_nodes} own nodes"),
            None => format!("Going from {from_nodes} to {to_nodes} own nodes"),
        };
        if self.rent_saved <= 0.0 {
            return format!("{step} saves no rent.");
        }
        let (saved, each) = (price(self.rent_saved), price(self.break_even_per_node_hour));
        format!("{step} saves {saved} of rent. That pays if a node costs under {each} an hour.")
    }
}
