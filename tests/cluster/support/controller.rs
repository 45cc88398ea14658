use std::path::{Path, PathBuf};

use super::*;

/// `burstline run`. Dropping it is `kill -9`.
pub struct Controller {
    pub process: Process,
    pub port: u16,
    log: PathBuf,
}

impl Cluster {
    /// With the simulated provider and no election, unless `flags` say otherwise.
    pub async fn controller(&self, flags: &[&str]) -> Controller {
        let controller = self.spawn_controller(&self.controller_kubeconfig, flags, free_port());
        eventually("the controller", async || http_get(controller.port, "/readyz").await.is_some()).await;
        controller
    }

    pub fn spawn_controller(&self, kubeconfig: &Path, flags: &[&str], port: u16) -> Controller {
        let log = self.folder.path().join("controller.log");
        let mut command = self.command("burstline");
        command.envs(self.controller_env.iter().cloned());
        command.args(["run", "--listen", &format!("127.0.0.1:{port}")]).args(flags).env("KUBECONFIG", kubeconfig);
        for (flag, default) in [("--providers", "simulated"), ("--leader-elect", "false")]
            .into_iter()
            .filter(|(flag, _)| !flags.contains(flag))
        {
            command.args([flag, default]);
        }
        command.stderr(std::fs::File::options().create(true).append(true).open(&log).unwrap());
        Controller { process: Process(command.spawn().unwrap()), port, log }
    }
}

impl Controller {
    pub async fn metrics(&self) -> String {
        http_get(self.port, "/metrics").await.unwrap_or_default()
    }

    /// The sum of the series that start like this.
    pub async fn metric(&self, prefix: &str) -> f64 {
        let metrics = self.metrics().await;
        metrics
            .lines()
            .filter(|line| line.starts_with(prefix))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub fn peak_mib(&self) -> f64 {
        self.process.peak_mib().unwrap()
    }

    #[allow(dead_code, reason = "only benchmarks use it")]
    pub fn cpu_seconds(&self) -> f64 {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.process.0.id())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / 100.0
    }

    pub fn signal(&self, name: &str) {
        self.process.signal(name);
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("The controller's log ends:\n{}", lines[lines.len().saturating_sub(40)..].join("\n"));
        } else {
            // A right that the chart lacks may only slow things down, so it would not fail a test by itself.
            assert_eq!(log.lines().find(|line| line.contains("panicked") || line.contains("\" cannot ")), None);
        }
    }
}
