//! How the time of replays and quotes grows with their input, as the CPU time of whole processes. It needs Linux.
//!
//!     cargo bench --bench scale -- [CASE]... [--smallest] [--trace FILE --fleet PATH [-- FLAG...]]

use std::ffi::OsString;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, ensure};
use clap::{Parser, ValueEnum};
use fastrand::Rng;
use serde_json::{Value, json};

const OWN_NODES: u64 = 4;
const CORES_PER_NODE: u64 = 16;
/// In milliseconds. The range is wide enough for a million distinct run times.
const RUNTIMES: std::ops::Range<u64> = 60_000..1_260_000;
const FIXED_DEADLINE: u64 = 6 * 3_600_000;
/// The kernel counts CPU time in hundredths of a second, so a quick run is repeated until this much has been used.
const LEAST_SECONDS: f64 = 2.0;
const SEED: u64 = 1;

#[derive(Parser)]
struct Options {
    /// By default, all
    cases: Vec<Case>,
    /// Only the smallest size of each case
    #[arg(long)]
    smallest: bool,
    /// The trace of the case `trace`
    #[arg(long, requires = "fleet", required_if_eq("cases", "trace"))]
    trace: Option<PathBuf>,
    /// Its nodes and VM types
    #[arg(long, requires = "trace")]
    fleet: Option<PathBuf>,
    /// The binary to time
    #[arg(long, env = "BURSTLINE_BINARY", default_value = env!("CARGO_BIN_EXE_burstline"))]
    binary: PathBuf,
    /// Another binary, which also runs the cases `types` and `trace`
    #[arg(long, env = "BURSTLINE_BASELINE")]
    baseline: Option<PathBuf>,
    /// Further flags for the replay of the trace
    #[arg(last = true)]
    flags: Vec<OsString>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Case {
    /// One job, whose deadline grows with it so that half of the work must be rented
    Tasks,
    /// One job with a fixed deadline, so that the number of VMs grows
    Vms,
    /// Jobs of ten tasks that arrive a second apart
    Jobs,
    /// A quote for 300 tasks from a large catalog
    Types,
    /// A replay of --trace on --fleet
    Trace,
}

impl Case {
    fn sizes(self) -> &'static [u64] {
        match self {
            Self::Tasks | Self::Vms => &[10_000, 100_000, 1_000_000],
            Self::Jobs => &[300, 3_000],
            Self::Types => &[500],
            // Its size is the trace's.
            Self::Trace => &[0],
        }
    }

    fn title(self, size: u64) -> String {
        match self {
            Self::Tasks => format!("{size} tasks, half of them rented"),
            Self::Vms => format!("{size} tasks, due in {} h", FIXED_DEADLINE / 3_600_000),
            Self::Jobs => format!("{size} jobs, a second apart"),
            Self::Types => format!("A quote with {size} VM types"),
            Self::Trace => "The trace".into(),
        }
    }

    /// Writes its input into the folder, and returns the arguments that run it.
    fn prepare(self, size: u64, folder: &Path, options: &Options) -> anyhow::Result<Vec<OsString>> {
        let arguments = |command: &str, fleet: PathBuf, trace: PathBuf| -> Vec<OsString> {
            vec![command.into(), "--output=json".into(), "-f".into(), fleet.into(), "--trace".into(), trace.into()]
        };
        let mut rng = Rng::with_seed(SEED);
        let half_rented = size * (RUNTIMES.start + RUNTIMES.end) / 2 / (2 * OWN_NODES * CORES_PER_NODE);
        let (command, types, table) = match self {
            Self::Tasks => ("simulate", five_types(), one_job(size, half_rented, &mut rng)?),
            Self::Vms => ("simulate", five_types(), one_job(size, FIXED_DEADLINE, &mut rng)?),
            Self::Jobs => ("simulate", five_types(), small_jobs(size, &mut rng)?),
            Self::Types => ("plan", varied_types(size, &mut rng), small_jobs(30, &mut rng)?),
            Self::Trace => {
                let (fleet, trace) = options.fleet.clone().zip(options.trace.clone()).context("no trace is given")?;
                return Ok([arguments("simulate", fleet, trace), options.flags.clone()].concat());
            }
        };
        let (fleet, trace) = (folder.join("fleet.json"), folder.join("tasks.csv"));
        let items: Vec<Value> = (0..OWN_NODES).map(own_node).chain(types).collect();
        std::fs::write(&fleet, json!({"kind": "List", "items": items}).to_string())?;
        std::fs::write(&trace, table)?;
        Ok(arguments(command, fleet, trace))
    }
}

fn own_node(number: u64) -> Value {
    let status = json!({"allocatable": {"cpu": CORES_PER_NODE}});
    json!({"kind": "Node", "metadata": {"name": format!("own-{number}")}, "status": status})
}

/// A price is for one core and hour.
fn vm_type(name: String, cores: u32, price: f64, speed: f64, boot_seconds: u32, increment: &str) -> Value {
    let spec = json!({
        "allocatable": {"cpu": cores}, "pricePerHour": price * f64::from(cores), "speed": speed,
        "bootTime": format!("{boot_seconds}s"), "billing": {"increment": increment, "minimum": "1m"},
        "maxVms": 100_000, "namespaceSelector": {}, "provider": {"simulated": {}},
    });
    json!({"apiVersion": "burstline.dev/v1alpha1", "kind": "CloudVmType", "metadata": {"name": name}, "spec": spec})
}

/// Larger ones are a little cheaper by the core, so that the choice among them is not a tie.
fn five_types() -> Vec<Value> {
    let sizes = [(2, 0.052), (4, 0.051), (8, 0.05), (16, 0.049), (32, 0.048)];
    sizes.map(|(cores, price)| vm_type(format!("cpu-{cores}"), cores, price, 1.0, 90, "1s")).into()
}

fn varied_types(count: u64, rng: &mut Rng) -> Vec<Value> {
    let varied = |number| {
        let (cores, speed) = (1 << rng.u32(0..7), f64::from(rng.u32(80..160)) / 100.0);
        let (price, increment) = (speed * (0.04 + 0.03 * rng.f64()), ["1s", "1m", "1h"][rng.usize(0..3)]);
        vm_type(format!("type-{number}"), cores, price, speed, rng.u32(30..300), increment)
    };
    (0..count).map(varied).collect()
}

/// The run times are spread evenly, so that they are distinct and have the same mean at every size.
fn one_job(tasks: u64, deadline: u64, rng: &mut Rng) -> anyhow::Result<String> {
    let runtime = |task| RUNTIMES.start + task * (RUNTIMES.end - RUNTIMES.start) / tasks;
    let mut runtimes: Vec<u64> = (0..tasks).map(runtime).collect();
    rng.shuffle(&mut runtimes);
    let mut table = "job,deadline,runtime\n".to_owned();
    for runtime in runtimes {
        writeln!(table, "big,{},{runtime}ms", deadline / 1000)?;
    }
    Ok(table)
}

/// The own cores could finish about 20 of them in time.
fn small_jobs(jobs: u64, rng: &mut Rng) -> anyhow::Result<String> {
    let mut table = "job,submit,deadline,runtime\n".to_owned();
    for job in 0..jobs {
        let deadline = rng.u32(1800..2400);
        for _ in 0..10 {
            writeln!(table, "job-{job},{job},{deadline},{}", rng.u32(300..900))?;
        }
    }
    Ok(table)
}

/// The user and system time of all the processes that this one has waited for.
fn children_seconds() -> anyhow::Result<f64> {
    let stat = std::fs::read_to_string("/proc/self/stat").context("cannot read the CPU time")?;
    let (_, after_name) = stat.rsplit_once(')').context("cannot read the CPU time")?;
    let ticks = after_name.split_whitespace().skip(13).take(2).map(str::parse::<f64>);
    Ok(ticks.sum::<Result<f64, _>>()? / 100.0)
}

/// The mean CPU time of a run, and what it prints.
fn measure(binary: &Path, arguments: &[OsString]) -> anyhow::Result<(f64, Value)> {
    let (before, mut runs) = (children_seconds()?, 0.0);
    loop {
        let output = Command::new(binary).args(arguments).output();
        let output = output.with_context(|| format!("cannot run {}", binary.display()))?;
        // A quote that ends with 3 is whole, and has a late job.
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(matches!(output.status.code(), Some(0 | 3)), "{}: {} {complaint}", binary.display(), output.status);
        runs += 1.0;
        let seconds = children_seconds()? - before;
        if seconds >= LEAST_SECONDS {
            return Ok((seconds / runs, serde_json::from_slice(&output.stdout)?));
        }
    }
}

fn main() -> anyhow::Result<()> {
    let options = Options::parse_from(std::env::args_os().filter(|argument| argument != "--bench"));
    let folder = tempfile::tempdir()?;
    let is_chosen = |case: &&Case| match options.cases[..] {
        [] => **case != Case::Trace || options.trace.is_some(),
        _ => options.cases.contains(case),
    };
    println!("| Case | On time | VMs | Cost | CPU (s) | Times the size before | Baseline (s) | Times as fast |");
    println!("|---|---|---|---|---|---|---|---|");
    for &case in Case::value_variants().iter().filter(is_chosen) {
        let mut before = None;
        for &size in case.sizes().iter().take(if options.smallest { 1 } else { usize::MAX }) {
            let (title, arguments) = (case.title(size), case.prepare(size, folder.path(), &options)?);
            let (seconds, results) = measure(&options.binary, &arguments)?;
            ensure!(case == Case::Trace || results["vms"] != 0, "{title} rents nothing, so it times the wrong thing");
            let growth = before.replace(seconds).map_or(String::new(), |before| format!("{:.1}", seconds / before));
            let comparison = match options.baseline.as_ref().filter(|_| matches!(case, Case::Types | Case::Trace)) {
                Some(baseline) => {
                    let (theirs, _) = measure(baseline, &arguments)?;
                    format!("{theirs:.3} | {:.1}", theirs / seconds)
                }
                None => "|".into(),
            };
            let (on_time, jobs, vms) = (&results["jobsOnTime"], &results["jobs"], &results["vms"]);
            let cost = results["cost"].as_f64().context("the results have no cost")?;
            println!("| {title} | {on_time} of {jobs} | {vms} | {cost:.2} | {seconds:.3} | {growth} | {comparison} |");
        }
    }
    Ok(())
}
