//! Measures the controller on the local cluster.
//!
//!     cargo bench --bench cluster -- dispatch | memory | latency | store | trace TABLE.csv.gz FIRST_TASK
//!
//! If BURSTLINE_BASELINE is the path of another `burstline`, the first three measure that too.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../tests/cluster/support/mod.rs"]
mod support;

use std::path::{Path, PathBuf};
use std::time::Instant;

use support::*;

const UNTHROTTLED: [(&str, &str); 1] = [("BURSTLINE_MANAGER_FLAGS", "--kube-api-qps 2000 --kube-api-burst 2000")];

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let args: Vec<String> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["dispatch"] => dispatch().await,
        ["store"] => dispatch_with_store().await,
        ["memory"] => {
            for (name, binary) in builds() {
                memory(name, &binary).await;
            }
        }
        ["latency"] => {
            for (name, binary) in builds() {
                latency(name, &binary).await;
            }
        }
        ["trace", table, first] => trace(table, first.parse().unwrap()).await,
        _ => eprintln!(
            "usage: cargo bench --bench cluster -- dispatch | memory | latency | store | trace TABLE.csv.gz FIRST_TASK"
        ),
    }
}

/// This build, and then the baseline if there is one.
fn builds() -> Vec<(&'static str, PathBuf)> {
    let baseline = std::env::var_os("BURSTLINE_BASELINE").filter(|path| !path.is_empty());
    let baseline = baseline.map(|path| std::fs::canonicalize(path).expect("BURSTLINE_BASELINE must name a file"));
    [("Burstline", BINARY.into())].into_iter().chain(baseline.map(|path| ("The baseline", path))).collect()
}

async fn fleet(settings: &[(&str, &str)], nodes: u32, cpus: u32) -> Cluster {
    let nodes: Vec<Value> = (0..nodes).map(|index| node(&format!("own-{index}"), cpus)).collect();
    Cluster::started(settings).await.prepared("simulated", &nodes).await
}

/// 2,000 instant tasks on 20 nodes of 16 CPUs, each contender on a fresh cluster. With no binary, as an Indexed Job.
async fn tasks_per_second(settings: &[(&str, &str)], binary: Option<&PathBuf>, has_store: bool) -> f64 {
    const TASKS: u32 = 2000;
    let (mut cluster, ours) = (fleet(settings, 20, 16).await, job("bag", TASKS, "1ms", "1h", json!({})));
    let mut controller = None;
    if let Some(binary) = binary {
        cluster.binary = binary.clone();
        let flags = ["--store", &cluster.allow_store().await];
        controller = Some(cluster.controller(if has_store { &flags } else { &[] }).await);
    }
    let template = manifests::merged(ours["spec"]["template"].clone(), json!({"spec": {"restartPolicy": "Never"}}));
    let spec = json!({"completions": TASKS, "parallelism": 320, "completionMode": "Indexed", "template": template});
    let theirs = ("/apis/batch/v1/namespaces/default/jobs", json!({"metadata": {"name": "bag"}, "spec": spec}));
    let ((collection, object), begun) = (if controller.is_some() { (JOBS, ours) } else { theirs }, Instant::now());
    cluster.call("POST", collection, object).await.unwrap();
    loop {
        let left = f64::from(TASKS) - number(&cluster.get(&format!("{collection}/bag")).await["status"]["succeeded"]);
        if left == 0.0 {
            let rate = f64::from(TASKS) / begun.elapsed().as_secs_f64();
            assert!(!has_store || cluster.burstline(&["logs", "bag"]).await.lines().count() == TASKS as usize);
            return rate;
        }
        // Contenders at the scheduler's limit differ by less than the longer pause.
        pause(if left > 200.0 { 0.25 } else { 0.02 }).await;
    }
}

async fn dispatch() {
    let (builds, mut rounds) = (builds(), Vec::new());
    let compare = |name: &str, rate: f64, ours: f64| {
        println!("{name}: {rate:.1} tasks/s; Burstline is {:.3} times as fast", ours / rate);
    };
    for _ in 0..3 {
        let (ours, theirs) =
            (tasks_per_second(&[], Some(&builds[0].1), false).await, tasks_per_second(&UNTHROTTLED, None, false).await);
        compare("An unthrottled Indexed Job", theirs, ours);
        rounds.push((ours / theirs, ours));
    }
    rounds.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (ratio, ours) = rounds[1];
    println!("The median round: {ours:.1} tasks/s, {ratio:.3} times the unthrottled Job");
    for (name, binary) in &builds[1..] {
        compare(name, tasks_per_second(&[], Some(binary), false).await, ours);
    }
    compare("A stock Indexed Job", tasks_per_second(&[], None, false).await, ours);
}

async fn dispatch_with_store() {
    let (binary, mut ratios) = (PathBuf::from(BINARY), Vec::new());
    for _ in 0..3 {
        let (with, without) =
            (tasks_per_second(&[], Some(&binary), true).await, tasks_per_second(&[], Some(&binary), false).await);
        println!("With a store: {with:.1} tasks/s. Without: {without:.1}");
        ratios.push(with / without);
    }
    ratios.sort_by(f64::total_cmp);
    println!("The median round: {:.3} times as fast with a store", ratios[1]);
}

/// A million tasks that need VMs, in one group and in ten thousand, until 1,000 are done.
async fn memory(name: &str, binary: &Path) {
    for groups in [1, 10_000] {
        let mut cluster = fleet(&[], 20, 16).await;
        cluster.binary = binary.into();
        cluster.apply(&[vm_type("small", json!({"maxVms": 20}))]).await;
        let controller = cluster.controller(&[]).await;
        let idle = controller.peak_mib();
        let tasks: Vec<Value> = (0..groups)
            .map(|group| json!({"count": 1_000_000 / groups, "runtime": format!("{}ms", 10_000 + group)}))
            .collect();
        cluster.call("POST", JOBS, job("huge", 0, "", "12h", json!({"tasks": tasks}))).await.unwrap();
        cluster.status_when("huge", |status| number(&status["succeeded"]) >= 1000.0).await;
        let peak = controller.peak_mib();
        println!(
            "{name}, {groups} groups: peak {peak:.0} MiB, {:.1} times the idle controller's; {} VMs",
            peak / idle,
            cluster.seen.vms().len()
        );
    }
}

/// 1,000 jobs on 500 nodes of 2 CPUs: from seeing a pod succeed to seeing the next one bound to its node.
async fn latency(name: &str, binary: &Path) {
    let mut cluster = fleet(&UNTHROTTLED, 500, 2).await;
    cluster.binary = binary.into();
    let mut rng = fastrand::Rng::with_seed(1);
    for index in 0..1000 {
        let (runtime, deadline) = (format!("{}s", rng.u32(70..190)), format!("{}m", rng.u32(240..300)));
        cluster.call("POST", JOBS, job(&format!("job-{index}"), 20, &runtime, &deadline, json!({}))).await.unwrap();
    }
    let controller = cluster.controller(&[]).await;
    let refills = refills::measure(&cluster, "burstline.dev/job", 800).await;
    println!(
        "{name}, {} freed cores: median {:.2?}, 99th percentile {:.2?}, most {:.2?}; peak {:.0} MiB",
        refills.0.len(),
        refills.at(0.5),
        refills.at(0.99),
        refills.at(1.0),
        controller.peak_mib()
    );
}

/// 300 consecutive tasks of a gzipped table with the columns job, submit, deadline, estimate and runtime, in seconds.
/// Times are scaled so that the last deadline is five minutes away, with no task under 1 s and no deadline under 30 s.
async fn trace(table: &str, first: usize) {
    let mut rows = csv::Reader::from_reader(flate2::read::GzDecoder::new(std::fs::File::open(table).unwrap()));
    let rows: Vec<(String, f64, f64, f64, f64)> =
        rows.deserialize().skip(first).take(300).map(Result::unwrap).collect();
    let zero = rows[0].1;
    let scale = rows.iter().map(|(_, submit, deadline, ..)| submit + deadline - zero).fold(0.0, f64::max) / 300.0;
    let cluster = Cluster::with(&[node("own", 16), vm_type("small", json!({"maxVms": 100}))]).await;
    let (controller, begun) = (cluster.controller(&[]).await, Instant::now());
    let bags: Vec<_> = rows.chunk_by(|a, b| a.0 == b.0).collect();
    for (index, bag) in bags.iter().enumerate() {
        pause(((bag[0].1 - zero) / scale - begun.elapsed().as_secs_f64()).max(0.0)).await;
        let tasks: Vec<Value> =
            bag.iter().map(|row| json!({"runtime": format!("{:.3}s", (row.3 / scale).max(1.0))})).collect();
        let deadline = format!("{:.3}s", (bag[0].2 / scale).max(30.0));
        cluster
            .call("POST", JOBS, job(&format!("bag-{index}"), 0, "", &deadline, json!({"tasks": tasks})))
            .await
            .unwrap();
    }
    let mut on_time = 0;
    for index in 0..bags.len() {
        on_time +=
            u32::from(cluster.finished(&format!("bag-{index}")).await["conditions"][0]["reason"] == "FinishedOnTime");
    }
    let bill = cluster.assert_bill_adds_up(&controller).await;
    println!(
        "{} tasks, {scale:.0} times faster: {on_time} of {} jobs on time; {} VMs, bill {bill:.3}",
        rows.len(),
        bags.len(),
        cluster.seen.vms().len()
    );
}
