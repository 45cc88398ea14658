//! Reruns the paper's experiments on SWF traces, and prints Markdown.
//!
//!     cargo bench --bench paper -- [--plots FOLDER] [--speed-only] TRACE...

mod plot;
#[path = "../../src/planner/tests/printed.rs"]
mod printed;
mod runner;

use std::path::{Path, PathBuf};

use anyhow::Context;

use plot::Panel;
use runner::Runner;

const ALGORITHMS: [&str; 3] = ["ffd", "paper", "best"];

fn main() -> anyhow::Result<()> {
    let mut args = std::env::args().skip(1).filter(|arg| arg != "--bench");
    let (mut plots, mut is_speed_only, mut traces) = (None, false, Vec::new());
    while let Some(arg) = args.next() {
        match arg.as_str() {
            "--printed" => return runner::run_printed(&args.collect::<Vec<_>>()),
            "--plots" => plots = args.next().map(PathBuf::from),
            "--speed-only" => is_speed_only = true,
            _ => traces.push(PathBuf::from(arg)),
        }
    }
    anyhow::ensure!(!traces.is_empty(), "usage: cargo bench --bench paper -- [--plots FOLDER] [--speed-only] TRACE...");
    let runner = Runner::new()?;
    for trace in traces {
        let name = trace.file_name().context("a trace is a file")?.to_string_lossy();
        let name = name.split(['-', '.']).take(2).collect::<Vec<_>>().join("-");
        println!("\n### {name}");
        if !is_speed_only {
            let panels = [deadlines(&runner, &trace)?, machines(&runner, &trace)?, tasks(&runner, &trace)?];
            if let Some(folder) = &plots {
                plot::draw(&folder.join(format!("{}.svg", name.to_lowercase())), &panels)?;
            }
        }
        speed(&runner, &trace)?;
    }
    Ok(())
}

fn deadlines(runner: &Runner, trace: &Path) -> anyhow::Result<Panel> {
    println!(
        "\n| α | Algorithm | Rent | Below `paper` | Above the bound | Makespan (h) | Utilization | Own utilization | VMs | Time (s) |"
    );
    println!("|---|---|---|---|---|---|---|---|---|---|");
    let mut panel = Panel::new("α");
    for alpha in 1..=4 {
        let runs = runner.plan_each(trace, alpha, 1)?;
        for (algorithm, run) in ALGORITHMS.iter().zip(&runs) {
            let percent = |field: &str| run.figure(field) * 100.0;
            println!(
                "| {alpha} | {algorithm} | {:.2} | {:.1}% | {:.1}% | {:.1} | {:.1}% | {:.1}% | {} | {:.2} |",
                run.figure("cost"),
                (1.0 - run.figure("cost") / runs[1].figure("cost")) * 100.0,
                run.figure("percentAboveOptimal"),
                run.figure("makespanSeconds") / 3600.0,
                percent("utilization"),
                percent("ownUtilization"),
                run.figure("vms"),
                run.seconds,
            );
        }
        panel.add(alpha.into(), &runs);
    }
    Ok(panel)
}

fn sweep(
    label: &'static str,
    points: impl Iterator<Item = anyhow::Result<(u32, Vec<runner::Run>)>>,
) -> anyhow::Result<Panel> {
    println!(
        "\n| {label} | Rent: ffd | paper | best | bound | Time (s): ffd | paper | best |\n|---|---|---|---|---|---|---|---|"
    );
    let mut panel = Panel::new(label);
    for point in points {
        let (x, runs) = point?;
        let rents = runs.iter().map(|run| run.figure("cost")).chain([runs[2].figure("lowerBound")]);
        let cells: Vec<String> =
            rents.chain(runs.iter().map(|run| run.seconds)).map(|value| format!("{value:.2}")).collect();
        println!("| {x} | {} |", cells.join(" | "));
        panel.add(x.into(), &runs);
    }
    Ok(panel)
}

fn machines(runner: &Runner, trace: &Path) -> anyhow::Result<Panel> {
    sweep("Own machines × (α = 4)", (1..=10).map(|scale| Ok((scale, runner.plan_each(trace, 4, scale)?))))
}

fn tasks(runner: &Runner, trace: &Path) -> anyhow::Result<Panel> {
    let records = runner::records(trace)?;
    let counts = std::iter::once(1000).chain((5000..=35_000).step_by(5000)).filter(|count| *count <= records.len());
    sweep(
        "Tasks (α = 1)",
        counts.map(|count| {
            Ok((count as u32, runner.plan_each(&runner.file("head.swf", &records[..count].join("\n"))?, 1, 1)?))
        }),
    )
}

/// Whole processes that also write the schedule, at α = 4. Short ones are the median of several.
fn speed(runner: &Runner, trace: &Path) -> anyhow::Result<()> {
    let median = |times: usize, flags: &[&str]| -> anyhow::Result<runner::Run> {
        let mut runs = (0..times).map(|_| runner.plan(trace, 4, 1, flags)).collect::<anyhow::Result<Vec<_>>>()?;
        runs.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        Ok(runs.swap_remove(times / 2))
    };
    let (printed, paper, best) = (runner.printed(trace, 4)?, median(9, &["--algorithm", "paper"])?, median(3, &[])?);
    let large = median(3, &["--per-processor"])?;
    println!(
        "\n| At α = 4 | Tasks | Rent | Time (s) | Times faster than printed | Peak memory (MiB) |\n|---|---|---|---|---|---|"
    );
    for (name, run) in
        [("printed", &printed), ("`paper`", &paper), ("`best`", &best), ("`best --per-processor`", &large)]
    {
        let ratio = if run.figure("tasks") == printed.figure("tasks") {
            format!("{:.0}", printed.seconds / run.seconds)
        } else {
            format!("({:.1} times as long as `best`)", run.seconds / best.seconds)
        };
        println!(
            "| {name} | {} | {:.2} | {:.3} | {ratio} | {:.0} |",
            run.figure("tasks"),
            run.figure("cost"),
            run.seconds,
            run.peak_mib
        );
    }
    Ok(())
}
