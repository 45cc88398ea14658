//! Runs and measures whole processes.

use std::fmt::Write;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::printed::{self, Machine, Task};

/// The paper's table of its 15 machines is lost. These are an assumption: count, cores and speed.
const OWN: [(usize, usize, f64); 4] = [(3, 32, 2.6), (4, 16, 2.4), (4, 8, 2.33), (4, 4, 2.0)];
/// The paper's c3.large.
const VM: Machine = Machine { cores: 2, speed: 2.7, price: 0.105 };

fn own_machines(scale: u32) -> impl Iterator<Item = Machine> {
    OWN.into_iter().flat_map(move |(count, cores, speed)| {
        std::iter::repeat_n(Machine { cores, speed, price: 0.0 }, count * scale as usize)
    })
}

pub struct Run {
    output: Value,
    pub seconds: f64,
    pub peak_mib: f64,
}

impl Run {
    pub fn figure(&self, field: &str) -> f64 {
        self.output[field].as_f64().unwrap_or(f64::NAN)
    }
}

pub struct Runner(tempfile::TempDir);

impl Runner {
    pub fn new() -> anyhow::Result<Self> {
        Ok(Self(tempfile::tempdir()?))
    }

    pub fn file(&self, name: &str, text: &str) -> anyhow::Result<PathBuf> {
        std::fs::write(self.0.path().join(name), text)?;
        Ok(self.0.path().join(name))
    }

    pub fn plan_each(&self, trace: &Path, alpha: u32, scale: u32) -> anyhow::Result<Vec<Run>> {
        crate::ALGORITHMS.iter().map(|algorithm| self.plan(trace, alpha, scale, &["--algorithm", algorithm])).collect()
    }

    pub fn plan(&self, trace: &Path, alpha: u32, scale: u32, flags: &[&str]) -> anyhow::Result<Run> {
        let node = |(index, machine): (usize, Machine)| {
            let metadata =
                json!({"name": format!("own-{index}"), "labels": {"burstline.dev/speed": machine.speed.to_string()}});
            json!({"kind": "Node", "metadata": metadata, "status": {"allocatable": {"cpu": machine.cores}}})
        };
        let spec = json!({
            "allocatable": {"cpu": VM.cores}, "speed": VM.speed, "pricePerHour": VM.price, "bootTime": "0s",
            "maxVms": 1_000_000, "namespaceSelector": {}, "provider": {"simulated": {}},
        });
        let vm_type = json!({"apiVersion": "burstline.dev/v1alpha1", "kind": "CloudVmType", "metadata": {"name": "c3-large"}, "spec": spec});
        let items: Vec<Value> = own_machines(scale).enumerate().map(node).chain([vm_type]).collect();
        let fleet = self.file("fleet.json", &json!({"kind": "List", "items": items}).to_string())?;
        let mut command = Command::new(env!("CARGO_BIN_EXE_burstline"));
        command
            .args(["plan", "--exact", "-o", "json", "--deadline-factor", &(f64::from(alpha) / 2.0).to_string()])
            .args(flags);
        measure(
            command
                .arg("-f")
                .arg(fleet)
                .arg("--trace")
                .arg(trace)
                .arg("--schedule")
                .arg(self.0.path().join("schedule.csv")),
        )
    }

    pub fn printed(&self, trace: &Path, alpha: u32) -> anyhow::Result<Run> {
        let mut command = Command::new(std::env::current_exe()?);
        measure(command.arg("--printed").arg(trace).arg(alpha.to_string()).arg(self.0.path().join("printed.csv")))
    }
}

fn measure(command: &mut Command) -> anyhow::Result<Run> {
    let begun = Instant::now();
    let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let (status, (running, ended)) = (format!("/proc/{}/status", child.id()), channel::<()>());
    let memory = std::thread::spawn(move || {
        let mut peak = f64::NAN;
        while ended.recv_timeout(Duration::from_millis(10)) == Err(RecvTimeoutError::Timeout) {
            let text = std::fs::read_to_string(&status).unwrap_or_default();
            let kib = text.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next()?.parse::<f64>().ok());
            peak = peak.max(kib.unwrap_or(f64::NAN) / 1024.0);
        }
        peak
    });
    let output = child.wait_with_output()?;
    let seconds = begun.elapsed().as_secs_f64();
    drop(running);
    anyhow::ensure!(
        output.status.success(),
        "{command:?}: {} {}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(Run { output: serde_json::from_slice(&output.stdout)?, seconds, peak_mib: memory.join().unwrap_or(f64::NAN) })
}

fn runtime(record: &str) -> Option<f64> {
    let fields: Vec<&str> = record.split_whitespace().collect();
    let is_whole = !["2", "3", "4"].contains(fields.get(10)?) && !record.trim_start().starts_with(';');
    fields[3].parse().ok().filter(|seconds| is_whole && *seconds > 0.0)
}

/// The records that are jobs.
pub fn records(trace: &Path) -> anyhow::Result<Vec<String>> {
    let mut bytes = std::fs::read(trace)?;
    if bytes.starts_with(&[0x1f, 0x8b]) {
        flate2::read::MultiGzDecoder::new(&std::mem::take(&mut bytes)[..]).read_to_end(&mut bytes)?;
    }
    Ok(String::from_utf8_lossy(&bytes).lines().filter(|line| runtime(line).is_some()).map(String::from).collect())
}

/// The printed algorithm as a process: trace, α and the schedule's path.
pub fn run_printed(args: &[String]) -> anyhow::Result<()> {
    let [trace, alpha, schedule] = args else { anyhow::bail!("--printed takes a trace, α and a file") };
    let factor = alpha.parse::<f64>()? / 2.0;
    let task = |seconds: f64| Task {
        work: (seconds * 1000.0).round() as i64,
        deadline: (seconds * factor * 1000.0).round() as i64,
    };
    let tasks: Vec<Task> = records(trace.as_ref())?.iter().filter_map(|record| runtime(record)).map(task).collect();
    let own: Vec<Machine> = own_machines(1).collect();
    let (assignments, cost) =
        printed::algorithm_1(&tasks, &own, &[VM]).ok_or_else(|| anyhow::anyhow!("no VM type passes C1"))?;
    let mut rows = String::new();
    for (task, host, start, finish) in assignments {
        writeln!(rows, "{task},{host},{start},{finish}")?;
    }
    std::fs::write(schedule, rows)?;
    println!("{}", json!({"tasks": tasks.len(), "cost": cost}));
    Ok(())
}
