//! The controller's CPU time for many one-pod Jobs, and for a tenth as many.
//!
//!     cargo bench --bench jobs -- [waiting] [undeclared] [moving] [finished] [one-run] [many-runs] [JOBS...]
//!
//! If BURSTLINE_BASELINE is the path of another `burstline`, that is measured in place of this build.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../tests/cluster/support/mod.rs"]
mod support;

use std::time::Instant;

use futures::{StreamExt, stream};
use support::*;

const PLAIN: &str = "/apis/batch/v1/namespaces/default/jobs";
const RECORDS: &str = "/apis/burstline.dev/v1alpha1/namespaces/default/jobrecords";
/// In the fullest namespace a status is written at most every 50 s, so this sees each job's turn.
const WATCHED_SECONDS: f64 = 60.0;

#[derive(Clone, Copy, PartialEq)]
enum Case {
    /// Four run for an hour, and the others wait.
    Waiting,
    /// The same, with no run time declared.
    Undeclared,
    /// Run times and deadlines differ, and a Job ends every few seconds.
    Moving,
    /// All end at once and are kept. Then a bag's tasks end every few seconds.
    Finished,
    /// They are gated pods that wait, all of one run or each a run of its own.
    OneRun,
    ManyRuns,
}

const CASES: [(&str, Case); 6] = [
    ("waiting", Case::Waiting),
    ("undeclared", Case::Undeclared),
    ("moving", Case::Moving),
    ("finished", Case::Finished),
    ("one-run", Case::OneRun),
    ("many-runs", Case::ManyRuns),
];

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let args: Vec<String> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    let (sizes, names): (Vec<_>, Vec<_>) = args.iter().partition(|arg| arg.parse::<usize>().is_ok());
    assert!(names.iter().all(|name| CASES.iter().any(|case| case.0 == *name)), "no such case among {names:?}");
    let sizes = if sizes.is_empty() { vec![200, 2000] } else { sizes.iter().flat_map(|size| size.parse()).collect() };
    println!("| Case | Jobs | Intake (s) | Its CPU (s) | Ratio | Then, CPU (%) | Records written | Refill (ms) |");
    println!("|---|---|---|---|---|---|---|---|");
    for (name, case) in CASES.into_iter().filter(|case| names.is_empty() || names.iter().any(|name| *name == case.0)) {
        let mut first = None;
        for jobs in &sizes {
            let Figures { took, cpu, share, written, refill } = measure(case, *jobs).await;
            let ratio = cpu / *first.get_or_insert(cpu);
            println!("| {name} | {jobs} | {took:.0} | {cpu:.2} | {ratio:.1} | {share:.1} | {written} | {refill} |");
        }
    }
}

fn one_pod_job(case: Case, index: usize) -> Value {
    let mut rng = fastrand::Rng::with_seed(index as u64);
    let (runtime, deadline) = match case {
        Case::Waiting | Case::Undeclared | Case::OneRun | Case::ManyRuns => ("1h".into(), "2000h".into()),
        Case::Moving => (format!("{}s", rng.u32(5..20)), format!("{}m", rng.u32(240..600))),
        Case::Finished => ("1ms".into(), String::from("4h")),
    };
    let mut annotations = json!({"burstline.dev/deadline": deadline});
    let mut template = manifests::behaving("runtime", &runtime)["template"].take();
    template["spec"] = manifests::asking(1.0)["template"]["spec"].take();
    template["spec"]["restartPolicy"] = "Never".into();
    if case != Case::Undeclared {
        annotations["burstline.dev/runtime"] = runtime.into();
    }
    json!({
        "metadata": {"name": format!("job-{index}"), "annotations": annotations},
        "spec": {"managedBy": "burstline.dev/controller", "template": template},
    })
}

/// It gives a collection, and the object to create there.
fn submission(case: Case, index: usize) -> (&'static str, Value) {
    let mut job = one_pod_job(case, index);
    if !matches!(case, Case::OneRun | Case::ManyRuns) {
        return (PLAIN, job);
    }
    let labels = json!({"burstline.dev/run": if case == Case::OneRun { "all".into() } else { format!("run-{index}") }});
    let rest = json!({"metadata": {"labels": labels}, "spec": {"schedulingGates": [{"name": lab::GATE}]}});
    let pod = manifests::merged(job["spec"]["template"].take(), json!({"metadata": job["metadata"]}));
    (PODS, manifests::merged(pod, rest))
}

struct Figures {
    took: f64,
    cpu: f64,
    share: f64,
    written: usize,
    refill: String,
}

async fn measure(case: Case, jobs: usize) -> Figures {
    let cpus = if case == Case::Finished { 32 } else { 4 };
    let mut cluster = Cluster::with(&[node("own", cpus), vm_type("small", json!({}))]).await;
    cluster.seen.stop();
    if let Some(baseline) = std::env::var_os("BURSTLINE_BASELINE").filter(|path| !path.is_empty()) {
        cluster.binary = std::fs::canonicalize(baseline).expect("BURSTLINE_BASELINE must name a file");
    }
    let controller = cluster.controller(&[]).await;
    let refill = async {
        match case {
            Case::Moving => refills::measure(&cluster, "burstline.dev/job", 20).await.at(0.5).as_millis().to_string(),
            _ => String::new(),
        }
    };
    let (figures, refill) = tokio::join!(submit_and_watch(&cluster, &controller, case, jobs), refill);
    Figures { refill, ..figures }
}

async fn submit_and_watch(cluster: &Cluster, controller: &Controller, case: Case, jobs: usize) -> Figures {
    let (begun, before) = (Instant::now(), controller.cpu_seconds());
    let create = async |index| {
        let (collection, object) = submission(case, index);
        cluster.call("POST", collection, object).await.unwrap();
    };
    stream::iter(0..jobs).for_each_concurrent(8, create).await;
    let field = if case == Case::Finished { "finishTime" } else { "projectedFinish" };
    loop {
        let has_answer = |record: &&Value| !record["status"][field].is_null();
        let pods_of = |record: &Value| number(&record["status"]["total"]) as usize;
        let answered: usize = cluster.list(RECORDS).await.iter().filter(has_answer).map(pods_of).sum();
        // A Job that waits outside for room in its namespace has no record.
        let held = async || controller.metric("burstline_jobs_blocked").await as usize;
        if answered == jobs || (case != Case::Finished && answered >= 2000 && answered + held().await >= jobs) {
            break;
        }
        assert!(begun.elapsed().as_secs() < 1800, "only {answered} of {jobs} Jobs have a {field}");
        pause(jobs as f64 / 500.0).await;
    }
    let (took, cpu) = (begun.elapsed().as_secs_f64(), controller.cpu_seconds() - before);
    if case == Case::Finished {
        let tasks: Value = (0..100).map(|index| json!({"runtime": format!("{}s", 5 + index % 15)})).collect();
        let bag = job("bag", 0, "", "4h", json!({"tasks": tasks, "maxParallel": 4}));
        cluster.call("POST", JOBS, bag).await.unwrap();
    }
    let (versions, begun, before) = (generations(cluster).await, Instant::now(), controller.cpu_seconds());
    pause(WATCHED_SECONDS).await;
    let share = (controller.cpu_seconds() - before) / begun.elapsed().as_secs_f64() * 100.0;
    let written = generations(cluster).await - versions;
    Figures { took, cpu, share, written, refill: String::new() }
}

/// A record has no status subresource, so each write makes a generation.
async fn generations(cluster: &Cluster) -> usize {
    cluster.list(RECORDS).await.iter().map(|record| number(&record["metadata"]["generation"]) as usize).sum()
}
