//! SeaweedFS on loopback, as a real S3 server that checks its keys.

use std::io::Write;

use super::*;

pub struct S3 {
    pub port: u16,
    master: String,
    weed: String,
    process: Process,
    _folder: tempfile::TempDir,
}

impl S3 {
    /// It has the bucket `logs`. There is none on a machine that lacks micromamba, which is said aloud.
    pub async fn start() -> Option<Self> {
        let weed = from_lib("need_s3_server", "WEED");
        if weed.is_empty() {
            // The test harness would swallow eprintln!.
            std::io::stderr()
                .write_all(b"SKIPPED: the tests against S3 need micromamba, to install SeaweedFS.\n")
                .unwrap();
            return None;
        }
        let (folder, [port, master, master_grpc]) = (tempfile::tempdir().unwrap(), [(); 3].map(|()| free_port()));
        let identity =
            json!({"name": "test", "credentials": [{"accessKey": "key", "secretKey": "secret"}], "actions": ["Admin"]});
        std::fs::write(folder.path().join("s3.json"), json!({"identities": [identity]}).to_string()).unwrap();
        let mut command = Command::new(&weed);
        command.args(["server", "-s3", "-s3.config=s3.json", "-s3.port.iceberg=0", "-dir=.", "-ip=127.0.0.1"]);
        command.args([
            "-master.volumeSizeLimitMB=64",
            "-volume.max=20",
            "-volume.minFreeSpace=0",
            "-master.telemetry=false",
        ]);
        command.args([
            format!("-s3.port={port}"),
            format!("-master.port={master}"),
            format!("-master.port.grpc={master_grpc}"),
        ]);
        let others = ["volume.port", "volume.port.grpc", "filer.port", "filer.port.grpc", "s3.port.grpc"];
        command.args(others.map(|flag| format!("-{flag}={}", free_port())));
        command.args(["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"]);
        let process =
            Process(command.current_dir(&folder).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        let s3 = Self { port, master: format!("127.0.0.1:{master}.{master_grpc}"), weed, process, _folder: folder };
        eventually("the S3 server", async || http_get(port, "/healthz").await.is_some()).await;
        s3.shell("s3.bucket.create -name logs").await;
        Some(s3)
    }

    /// Runs commands of SeaweedFS's own shell.
    pub async fn shell(&self, commands: &str) -> String {
        let mut command = Command::new(&self.weed);
        command.args(["shell", "-master", &self.master]);
        stdout(output(command, format!("{commands}\n")).await)
    }

    pub fn signal(&self, name: &str) {
        self.process.signal(name);
    }

    /// These variables let a controller use the server at this port, or a proxy in front of it.
    pub fn variables(port: u16) -> Vec<(&'static str, String)> {
        let fixed = [("AWS_ACCESS_KEY_ID", "key"), ("AWS_SECRET_ACCESS_KEY", "secret"), ("AWS_ALLOW_HTTP", "true")];
        let endpoint = ("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{port}"));
        fixed.into_iter().map(|(name, value)| (name, value.into())).chain([endpoint]).collect()
    }
}
