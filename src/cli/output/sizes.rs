//! Punctuality and cost by size of job. Most jobs are single tasks, so the total hides how the big ones fare.

use serde::Serialize;

use super::{Table, price};
use crate::api::money;
use crate::simulator::Summary;

/// The fewest and the most tasks of each size.
const SIZES: [(u32, Option<u32>); 4] = [(1, Some(1)), (2, Some(9)), (10, Some(99)), (100, None)];
pub const COLUMNS: [&str; 5] = ["SIZE", "JOBS", "ON TIME", "PERCENT", "COST"];

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct SizeLine {
    min_tasks: u32,
    max_tasks: Option<u32>,
    jobs: usize,
    jobs_on_time: usize,
    cost: f64,
}

impl SizeLine {
    /// None if no job has this size.
    fn cells(&self) -> Option<Vec<String>> {
        let size = match (self.min_tasks, self.max_tasks) {
            (_, Some(1)) => "1 task".to_owned(),
            (least, Some(most)) => format!("{least} to {most}"),
            (least, None) => format!("{least} or more"),
        };
        // It is rounded down, so that one late job among thousands never shows as 100%.
        let tenths = (self.jobs_on_time * 1000).checked_div(self.jobs)?;
        let percent = format!("{}.{}%", tenths / 10, tenths % 10);
        Some(vec![size, self.jobs.to_string(), self.jobs_on_time.to_string(), percent, price(self.cost)])
    }
}

pub fn by_size(summary: &Summary) -> [SizeLine; 4] {
    SIZES.map(|(min_tasks, max_tasks)| {
        let sizes = min_tasks..=max_tasks.unwrap_or(u32::MAX);
        let jobs = || summary.by_job.iter().filter(|job| sizes.contains(&job.tasks));
        SizeLine {
            min_tasks,
            max_tasks,
            jobs: jobs().count(),
            jobs_on_time: jobs().filter(|job| job.is_on_time()).count(),
            cost: money(jobs().map(|job| job.cost).sum()),
        }
    })
}

/// A row for each size that has jobs. None for a single size, whose row would repeat the totals.
pub fn rows(summary: &Summary) -> Option<Vec<Vec<String>>> {
    let rows: Vec<_> = by_size(summary).iter().filter_map(SizeLine::cells).collect();
    (rows.len() > 1).then_some(rows)
}

pub fn text(summary: &Summary) -> String {
    let Some(rows) = rows(summary) else { return String::new() };
    let mut table = Table::new(&COLUMNS);
    rows.into_iter().for_each(|row| table.push(row));
    format!("\n{table}")
}
