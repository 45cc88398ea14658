//! Measures reading the store, through a controller on the local cluster.
//!
//!     cargo bench --bench store
//!
//! The store is written here, as docs/reference/store.md describes it.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../tests/cluster/support/mod.rs"]
mod support;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Instant;

use flate2::write::GzEncoder;
use support::*;

const WRITTEN: &str = "20300201T000000Z_0000000000000000";
const TIME: &str = "2030-01-01T00:00:00Z";

fn packed(lines: impl Iterator<Item = String>) -> Vec<u8> {
    let mut packed = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    lines.for_each(|line| writeln!(packed, "{line}").unwrap());
    packed.finish().unwrap()
}

fn put(path: PathBuf, content: &[u8]) {
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(path, content).unwrap();
}

/// Each task's log is its number, padded to a kilobyte.
fn write_results(store: &Path, job: &str, tasks: usize) {
    for first in (0..tasks).step_by(2000) {
        let shard = first..tasks.min(first + 2000);
        let line = |task: usize| {
            let (pod, start) = (format!("{job}-{task}-0"), (task - first) * 1024);
            let rest = json!({
                "pod": pod, "podUid": format!("{:032x}", fastrand::u128(..)), "state": "Succeeded", "exitCode": 0, "host": "own",
                "created": TIME, "started": TIME, "finished": TIME, "log": {"start": start, "end": start + 1024},
            });
            format!("{{\"task\":{task},{}", &rest.to_string()[1..])
        };
        let (index, logs) =
            (packed(shard.clone().map(line)), String::from_iter(shard.map(|task| format!("{task:<1023}\n"))));
        let path = format!("v1/tasks/default/{job}/20300101T000000Z_uid/{first:07}/{WRITTEN}_{}.results", index.len());
        put(store.join(path), &[index, logs.into()].concat());
    }
}

/// The jobs are spread evenly over the hours of January 2030, and each has cost 0.25.
fn write_rows(store: &Path, namespace: &str, jobs: usize) {
    for hour in 0..744 {
        let row = |job: usize| {
            let row = json!({
                "namespace": namespace, "name": format!("job-{job}"), "uid": format!("{job:032x}"), "created": TIME, "finish": TIME,
                "outcome": "OnTime", "labels": {"project": format!("project-{}", job % 20)}, "whyRented": "x".repeat(150),
                "rent": [{"vmType": "small", "month": "2030-01", "vmSeconds": 250, "cost": 0.25}],
            });
            row.to_string()
        };
        let path = format!("v1/jobs/{namespace}/203001{:02}T{:02}/{WRITTEN}.jsonl.gz", 1 + hour / 24, hour % 24);
        put(store.join(path), &packed((hour * jobs / 744..(hour + 1) * jobs / 744).map(row)));
    }
}

/// It gives the median milliseconds of each job's lookups. They take turns, so that noise meets both alike.
async fn lookups(cluster: &Cluster, jobs: [(&str, usize); 2]) -> [f64; 2] {
    let mut times = [Vec::new(), Vec::new()];
    for round in 0..202 {
        let ((job, tasks), begun) = (jobs[round % 2], Instant::now());
        let task = fastrand::usize(..tasks).to_string();
        assert_eq!(cluster.burstline(&["logs", job, &task]).await.trim(), task);
        times[round % 2].push(begun.elapsed().as_secs_f64() * 1000.0);
    }
    times.map(|mut times| {
        times.sort_by(f64::total_cmp);
        times[times.len() / 2]
    })
}

/// It gives the command's peak memory in MiB, and its seconds.
async fn sum(cluster: &Cluster, namespace: &str, jobs: usize) -> (f64, f64) {
    let (mut command, begun, mut peak) = (cluster.command("burstline"), Instant::now(), 0.0);
    command.args(["cost", "-n", namespace, "--by", "label=project", "--month", "2030-01", "-o", "json"]);
    let mut process = Process(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
    while process.0.try_wait().unwrap().is_none() {
        peak = process.peak_mib().unwrap_or(peak);
        pause(0.005).await;
    }
    let answer: Value = serde_json::from_reader(process.0.stdout.take().unwrap()).unwrap();
    assert_close(number(&answer["total"]), jobs as f64 / 4.0);
    (peak, begun.elapsed().as_secs_f64())
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let cluster = Cluster::with(&[]).await;
    let url = cluster.allow_store().await;
    let (store, controller) = (Path::new(&url["file://".len()..]), cluster.controller(&["--store", &url]).await);
    let jobs = [("small", 100), ("large", 100_000)];
    jobs.into_iter().for_each(|(job, tasks)| write_results(store, job, tasks));
    let [small, large] = lookups(&cluster, jobs).await;
    println!("One log of 100: {small:.1} ms. One of 100,000: {large:.1} ms, {:.2} times as long", large / small);
    for jobs in [10_000, 100_000, 400_000] {
        let namespace = format!("month-of-{jobs}");
        cluster.kubectl(&["create", "namespace", &namespace]).await;
        write_rows(store, &namespace, jobs);
        let (peak, seconds) = sum(&cluster, &namespace, jobs).await;
        println!(
            "{jobs} jobs: {seconds:.1} s; peaks of {peak:.0} MiB in the command, {:.0} in the controller",
            controller.peak_mib()
        );
    }
}
