//! The schedule as CSV.

use std::path::Path;

use super::listing::as_text;
use crate::planner::Millis;
use crate::simulator::{Scenario, Schedule};

/// `format!` would take a third of a large plan's whole run.
fn seconds(time: Millis, text: &mut String) -> &str {
    text.clear();
    text.extend([itoa::Buffer::new().format(time / 1000), ".", &itoa::Buffer::new().format(1000 + time % 1000)[1..]]);
    text
}

pub fn write(path: &Path, scenario: &Scenario, schedule: &Schedule) -> csv::Result<()> {
    let mut out = csv::WriterBuilder::new().buffer_capacity(1 << 16).from_path(path)?;
    out.write_record(["kind", "job", "task", "host", "vm_type", "start", "finish"])?;
    let (hosts, mut start, mut finish) = (schedule.host_names(scenario), String::new(), String::new());
    let mut row = |kind: &str, job: &str, task: &str, host: usize, times: (Millis, Millis)| {
        let vm_type = schedule.vm(scenario, host).map_or("", |vm| &scenario.type_names[vm.vm_type]);
        let (start, finish) = (seconds(times.0, &mut start), seconds(times.1, &mut finish));
        out.write_record([kind, &as_text(job), task, &as_text(&hosts[host]), &as_text(vm_type), start, finish])
    };
    for (host, vm) in (scenario.node_names.len()..).zip(&schedule.vms) {
        row("vm", "", "", host, (vm.launch, vm.release))?;
    }
    for task in &schedule.tasks {
        let (kind, job) = (if task.lost { "lost" } else { "task" }, &scenario.job_names[scenario.bags[task.bag].job]);
        row(kind, job, itoa::Buffer::new().format(task.index), task.host, (task.start, task.finish))?;
    }
    Ok(out.flush()?)
}
