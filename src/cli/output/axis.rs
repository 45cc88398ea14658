//! The time axis of the report's charts and of the comparison's picture, with its ticks and deadlines.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::{Results, escape};
use crate::duration::roughly;
use crate::planner::{DAY, HOUR, MINUTE, Millis, SECOND};

pub const WIDTH: f64 = 1000.0;
pub const LEFT: f64 = 150.0;
pub const PLOT: f64 = WIDTH - LEFT - 30.0;
pub const SLICES: usize = 200;
/// The axis grows to at most this many times the work's length to show a deadline. More would squeeze the work.
const MOST_STRETCH: Millis = 2;
/// A character of a label takes at most about this width.
const LETTER: f64 = 7.0;

pub struct Axis {
    start: Millis,
    span: Millis,
    /// Set when most tasks end in the first sliver of the time.
    is_logarithmic: bool,
    /// The jobs that are due at each time.
    deadlines: BTreeMap<Millis, Vec<String>>,
}

pub fn slice_x(slice: usize) -> f64 {
    LEFT + PLOT * slice as f64 / SLICES as f64
}

pub fn shortened(text: &str) -> String {
    if text.chars().count() > 22 { text.chars().take(21).chain(['…']).collect() } else { text.to_owned() }
}

impl Axis {
    /// It spans all these runs of one scenario, and marks the deadlines of the jobs that any of them lists.
    pub fn of(runs: &[&Results]) -> Self {
        let start = runs.iter().flat_map(|run| &run.scenario.bags).map(|bag| bag.submit).min().unwrap_or(0);
        let mut ends = Vec::from_iter(runs.iter().flat_map(|run| &run.schedule.tasks).map(|row| row.finish - start));
        ends.sort_unstable();
        let releases = runs.iter().flat_map(|run| &run.schedule.vms).map(|vm| vm.release - start);
        let work = releases.chain(ends.last().copied()).fold(SECOND, Millis::max);

        let mut deadlines: BTreeMap<Millis, Vec<String>> = BTreeMap::new();
        let listed = runs.iter().flat_map(|run| run.listed(false).into_iter().map(move |job| (job, run)));
        for (job, run) in BTreeMap::from_iter(listed) {
            deadlines.entry(run.summary.by_job[job].deadline).or_default().push(run.scenario.job_names[job].clone());
        }
        let near = deadlines.keys().map(|time| time - start).filter(|time| *time <= work * MOST_STRETCH);
        let is_logarithmic = ends.get(ends.len() / 2).is_some_and(|median| *median < work / 50);
        Self { start, span: near.fold(work, Millis::max), is_logarithmic, deadlines }
    }

    pub fn whole(&self) -> (Millis, Millis) {
        (self.start, self.start + self.span)
    }

    pub fn x(&self, time: Millis) -> f64 {
        let scaled =
            |time: Millis| if self.is_logarithmic { (time as f64 / SECOND as f64).ln_1p() } else { time as f64 };
        LEFT + PLOT * scaled((time - self.start).clamp(0, self.span)) / scaled(self.span)
    }

    pub fn slice_start(&self, slice: usize) -> Millis {
        let (share, span) = (slice as f64 / SLICES as f64, self.span as f64);
        self.start
            + if self.is_logarithmic {
                (share * (span / SECOND as f64).ln_1p()).exp_m1() * SECOND as f64
            } else {
                share * span
            } as Millis
    }

    /// The mean number of cores in each slice of time, given from, until and cores.
    pub fn mean_cores(&self, uses: impl Iterator<Item = (Millis, Millis, f64)>) -> Vec<f64> {
        let edges: Vec<Millis> = (0..=SLICES).map(|slice| self.slice_start(slice)).collect();
        let mut means = vec![0.0; SLICES];
        for (from, until, cores) in uses {
            let first = edges.partition_point(|edge| *edge <= from).saturating_sub(1);
            for (mean, slice) in means[first.min(SLICES)..]
                .iter_mut()
                .zip(edges[first..].windows(2))
                .take_while(|(_, slice)| slice[0] < until)
            {
                *mean +=
                    cores * (until.min(slice[1]) - from.max(slice[0])) as f64 / (slice[1] - slice[0]).max(1) as f64;
            }
        }
        means
    }

    fn ticks(&self) -> Vec<Millis> {
        if self.is_logarithmic {
            return [0, SECOND, 10 * SECOND, MINUTE, 10 * MINUTE, HOUR, 6 * HOUR, DAY, 7 * DAY, 30 * DAY, 365 * DAY]
                .into();
        }
        let units = [(SECOND, &[1, 5, 10, 30][..]), (MINUTE, &[1, 5, 15]), (HOUR, &[1, 3, 6]), (DAY, &[1, 2, 7, 30])];
        let mut steps = units.into_iter().flat_map(|(unit, counts)| counts.iter().map(move |count| count * unit));
        let step = steps.find(|step| self.span / step <= 10).unwrap_or((self.span / 8 / DAY).max(1) * DAY);
        (0..=10).map(|tick| tick * step).collect()
    }

    /// Grid lines down to `height`, with their times below.
    pub fn grid(&self, height: f64) -> String {
        let mut svg = String::new();
        for tick in self.ticks().into_iter().filter(|tick| *tick <= self.span) {
            let (x, label) = (self.x(self.start + tick), roughly(tick));
            let _ = write!(
                svg,
                "<path class=\"grid\" d=\"M{x:.1} 0V{height}\"/><text class=\"time\" x=\"{x:.1}\" y=\"{}\">{label}</text>",
                height + 16.0
            );
        }
        svg
    }

    /// Dashed lines down to `height`. Each has its jobs' name above it, if the last name leaves room.
    pub fn deadline_marks(&self, height: f64) -> String {
        let (mut svg, mut taken) = (String::new(), 0.0);
        for (time, jobs) in self.deadlines.range(self.start..=self.start + self.span) {
            let (x, title) = (self.x(*time), format!("{}: due at {}", jobs.join(", "), roughly(time - self.start)));
            let _ =
                write!(svg, "<path class=\"due\" d=\"M{x:.1} -18V{height}\"><title>{}</title></path>", escape(&title));
            let label = match &jobs[..] {
                [job] => format!("{} due", shortened(job)),
                _ => format!("{} jobs due", jobs.len()),
            };
            if x - LETTER * label.chars().count() as f64 >= taken {
                let _ = write!(svg, "<text x=\"{:.1}\" y=\"-7\">{}</text>", x - 5.0, escape(&label));
            }
            taken = x;
        }
        svg
    }

    /// What a reader cannot see from the axis itself, in sentences that each begin with a space.
    pub fn remarks(&self) -> String {
        let scale = if self.is_logarithmic { " Time runs on a logarithmic scale." } else { "" };
        match self.deadlines.range(self.start + self.span + 1..).map(|(_, jobs)| jobs.len()).sum() {
            0 => scale.into(),
            1 => format!("{scale} One deadline lies beyond the right edge."),
            later => format!("{scale} {later} deadlines lie beyond the right edge."),
        }
    }
}
