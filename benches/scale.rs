//! How the CPU time and the memory of replays and quotes grow with their input, as whole processes. It needs Linux.
//!
//!     cargo bench --bench scale -- [CASE]... [--smallest] [--trace FILE --fleet PATH [-- FLAG...]]

use std::ffi::OsString;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::Duration;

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
    /// A Slurm export of a year at a million rows, or of a tenth of one
    Export,
    /// The same export under --compare, at one deadline factor
    Compare,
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
            Self::Export | Self::Compare => &[100_000, 1_000_000],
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
            Self::Export => format!("An export of {size} rows"),
            Self::Compare => format!("A comparison on {size} rows"),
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
            Self::Export | Self::Compare => ("simulate", five_types(), export(size, &mut rng)?),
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
        let flags: &[&str] = match self {
            Self::Export => &["--deadline-factor=4", "--min-deadline=30m"],
            Self::Compare => &["--deadline-factor=4", "--min-deadline=30m", "--compare"],
            _ => &[],
        };
        Ok(arguments(command, fleet, trace).into_iter().chain(flags.iter().map(OsString::from)).collect())
    }
}

fn own_node(number: u64) -> Value {
    let status = json!({"allocatable": {"cpu": CORES_PER_NODE, "memory": format!("{}Gi", 4 * CORES_PER_NODE)}});
    json!({"kind": "Node", "metadata": {"name": format!("own-{number}")}, "status": status})
}

/// A price is for one core and hour.
fn vm_type(name: String, cores: u32, price: f64, speed: f64, boot_seconds: u32, increment: &str) -> Value {
    let spec = json!({
        "allocatable": {"cpu": cores, "memory": format!("{}Gi", 4 * cores)}, "pricePerHour": price * f64::from(cores), "speed": speed,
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

/// As `sacct -X -P` prints it. Nine jobs in ten are single, and the arrays have two thirds of the rows. The work is about
/// half of what the own cores could do.
fn export(rows: u64, rng: &mut Rng) -> anyhow::Result<String> {
    let mut text = "JobID|User|Submit|Elapsed|Timelimit|State|AllocTRES\n".to_owned();
    let (mut job, mut written, mut submit) = (0, 0, 1_893_456_000);
    while written < rows {
        let tasks = if rng.u8(0..10) == 0 { rng.u64(2..35).min(rows - written) } else { 1 };
        let (user, cpus, usual) = (rng.u32(0..50), 1 << rng.u32(0..3), rng.u32(60..800));
        (job, written, submit) = (job + 1, written + tasks, submit + rng.i64(0..170));
        let (time, memory) = (jiff::Timestamp::from_second(submit)?.strftime("%FT%T"), cpus * rng.u32(1..5));
        for task in 0..tasks {
            let id = if tasks > 1 { format!("{job}_{task}") } else { job.to_string() };
            let took = usual * rng.u32(80..120) / 100;
            let elapsed = format!("00:{:02}:{:02}", took / 60, took % 60);
            writeln!(text, "{id}|user-{user}|{time}|{elapsed}|00:30:00|COMPLETED|cpu={cpus},mem={memory}G,node=1")?;
        }
    }
    Ok(text)
}

/// It gives the most memory that the process held, in MiB. The kernel keeps that only while the process lives.
fn run(binary: &Path, arguments: &[OsString]) -> anyhow::Result<(Output, f64)> {
    let child = Command::new(binary).args(arguments).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let status = format!("/proc/{}/status", child.id());
    let waiting = std::thread::spawn(|| child.wait_with_output());
    let mut peak = 0.0;
    while !waiting.is_finished() {
        let text = std::fs::read_to_string(&status).unwrap_or_default();
        let kibibytes = text.split_once("VmHWM:").and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
        peak = f64::max(peak, kibibytes.unwrap_or(0.0) / 1024.0);
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok((waiting.join().ok().context("cannot wait for it")??, peak))
}

/// The user and system time of all the processes that this one has waited for.
fn children_seconds() -> anyhow::Result<f64> {
    let stat = std::fs::read_to_string("/proc/self/stat").context("cannot read the CPU time")?;
    let (_, after_name) = stat.rsplit_once(')').context("cannot read the CPU time")?;
    let ticks = after_name.split_whitespace().skip(13).take(2).map(str::parse::<f64>);
    Ok(ticks.sum::<Result<f64, _>>()? / 100.0)
}

/// The mean CPU time of a run, its peak memory, and the results that it prints.
fn measure(binary: &Path, arguments: &[OsString]) -> anyhow::Result<(f64, f64, Value)> {
    let (before, mut runs) = (children_seconds()?, 0.0);
    loop {
        let (output, peak) = run(binary, arguments).with_context(|| format!("cannot run {}", binary.display()))?;
        // A quote that ends with 3 is whole, and has a late job.
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(matches!(output.status.code(), Some(0 | 3)), "{}: {} {complaint}", binary.display(), output.status);
        runs += 1.0;
        let seconds = children_seconds()? - before;
        if seconds >= LEAST_SECONDS {
            let results: Value = serde_json::from_slice(&output.stdout)?;
            return Ok((seconds / runs, peak, results.get("burstline").unwrap_or(&results).clone()));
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
    println!(
        "| Case | On time | VMs | Cost | CPU (s) | Times the size before | Memory (MiB) | Times | Baseline (s) | Times as fast |"
    );
    println!("|---|---|---|---|---|---|---|---|---|---|");
    for &case in Case::value_variants().iter().filter(is_chosen) {
        let mut before = None;
        for &size in case.sizes().iter().take(if options.smallest { 1 } else { usize::MAX }) {
            let (title, arguments) = (case.title(size), case.prepare(size, folder.path(), &options)?);
            let (seconds, memory, results) = measure(&options.binary, &arguments)?;
            ensure!(case == Case::Trace || results["vms"] != 0, "{title} rents nothing, so it times the wrong thing");
            let is_export = matches!(case, Case::Export | Case::Compare);
            ensure!(!is_export || results["tasks"] == size, "{title} has {} tasks", results["tasks"]);
            let ratios = |[time, space]: [f64; 2]| [seconds / time, memory / space].map(|ratio| format!("{ratio:.1}"));
            let [slower, larger] = before.replace([seconds, memory]).map(ratios).unwrap_or_default();
            let growth = format!("{slower} | {memory:.0} | {larger}");
            let comparison = match options.baseline.as_ref().filter(|_| matches!(case, Case::Types | Case::Trace)) {
                Some(baseline) => {
                    let (theirs, ..) = measure(baseline, &arguments)?;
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
