pub mod argo;
mod cloud;
mod cluster;
mod cluster_api;
mod controller;
pub mod karpenter;
pub mod karpenter_clouds;
pub mod lab;
pub mod manifests;
#[cfg(feature = "ec2")]
pub mod moto;
pub mod pool;
mod proxy;
#[allow(dead_code, reason = "only benchmarks use it")]
pub mod refills;
pub mod s3;
mod witness;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::process::{Child, Command, Output, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};

pub use cloud::{Cloud, Provider};
pub use cluster::{Cluster, JOBS, PODS, TYPES, VMS, call, from_lib};
pub use controller::Controller;
pub use manifests::{job, node, vm_type};
pub use proxy::{Proxy, Saboteur};
pub use serde_json::{Value, json};

pub const BINARY: &str = env!("CARGO_BIN_EXE_burstline");
pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub async fn pause(seconds: f64) {
    tokio::time::sleep(Duration::from_secs_f64(seconds)).await;
}

/// The limit is generous: it is there to end a test that has failed, not to time one.
pub async fn until<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let begun = Instant::now();
    loop {
        if let Some(found) = check().await {
            return found;
        }
        assert!(begun.elapsed() < Duration::from_secs(240), "gave up waiting for {what}");
        pause(0.2).await;
    }
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    until(what, async || holds().await.then_some(())).await;
}

/// Off the runtime, which keeps the test's proxies and watches going meanwhile.
pub async fn output(mut command: Command, input: String) -> Output {
    let run = move || {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let _ = std::io::Write::write_all(&mut child.stdin.take().unwrap(), input.as_bytes());
        child.wait_with_output().unwrap()
    };
    tokio::task::spawn_blocking(run).await.unwrap()
}

#[track_caller]
pub fn stdout(output: Output) -> String {
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{text}{}", String::from_utf8_lossy(&output.stderr));
    text
}

pub fn free_port() -> u16 {
    // A program that is slow to start, or is being restarted, has not bound the port that it was given.
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    // Below the range that the kernel hands to outgoing connections, and above that of hack/cluster.
    std::iter::repeat_with(|| fastrand::u16(30_000..32_700))
        .find(|port| GIVEN.lock().unwrap().insert(*port) && std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

/// kube's client is also a plain HTTP client.
pub fn http_client(port: u16) -> kube::Client {
    let mut config = kube::Config::new(format!("http://127.0.0.1:{port}").parse().unwrap());
    config.default_retry = false;
    config.try_into().unwrap()
}

pub async fn http_get(port: u16, path: &str) -> Option<String> {
    // A client is costly to make, and a test keeps to one thread.
    thread_local!(static CLIENTS: RefCell<BTreeMap<u16, kube::Client>> = RefCell::default());
    let client = CLIENTS.with_borrow_mut(|clients| clients.entry(port).or_insert_with(|| http_client(port)).clone());
    client.request_text(axum::http::Request::get(path).body(Vec::new()).unwrap()).await.ok()
}

/// Killed when dropped.
pub struct Process(pub Child);

impl Process {
    /// Only Linux says, and only while it runs.
    pub fn peak_mib(&self) -> Option<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).ok()?;
        Some(status.split("VmHWM:").nth(1)?.split_whitespace().next()?.parse::<f64>().ok()? / 1024.0)
    }

    pub fn signal(&self, name: &str) {
        stdout(Command::new("kill").args([name, &self.0.id().to_string()]).output().unwrap());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_default()
}

/// In seconds.
pub fn time(value: &Value) -> f64 {
    text(value).parse::<jiff::Timestamp>().unwrap().as_millisecond() as f64 / 1000.0
}

#[track_caller]
pub fn assert_close(actual: f64, expected: f64) {
    assert!((actual - expected).abs() < 1e-6, "{actual} is not {expected}");
}
