//! The commands of the manual, read from its pages.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::plain_jobs::{PLAIN, holds, ours};
use crate::support::manifests::{behaving, merged};
use crate::support::*;

const MARK: &str = "=== the command has ended ===";

fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```").skip(1).step_by(2).filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

/// Each command of the page's transcripts, with the lines that it is shown to print.
fn transcript(page: &str) -> Vec<(String, Vec<&str>)> {
    let mut steps: Vec<(String, Vec<&str>)> = Vec::new();
    for line in blocks(page, "console").flat_map(str::lines) {
        match (line.strip_prefix("$ "), steps.last_mut()) {
            (Some(command), _) => steps.push((command.into(), Vec::new())),
            (None, Some((command, _))) if command.ends_with('\\') => *command += &format!("\n{line}"),
            (None, Some((_, shown))) => shown.extend((!["", "..."].contains(&line)).then_some(line)),
            (None, None) => panic!("a transcript begins with {line:?}"),
        }
    }
    steps
}

/// A line's words, without the figures and progress bars that differ from run to run.
fn wording(line: &str) -> Vec<&str> {
    let varies = |word: &str| word.trim_start_matches('(').starts_with(|c: char| c.is_ascii_digit() || c == '[');
    line.split_whitespace().map(|word| if varies(word) { "_" } else { word }).collect()
}

/// A shell with a control plane of its own. Dropping it ends all that the shell has started.
struct Shell {
    process: Process,
    cluster: String,
}

impl Drop for Shell {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.process.0), Signal::KILL);
        let _ =
            Command::new(format!("{ROOT}/hack/cluster")).arg("down").env("BURSTLINE_CLUSTER", &self.cluster).output();
    }
}

#[tokio::test]
async fn the_worked_example_runs_and_prints_what_its_page_shows() {
    let (steps, folder) = (transcript(include_str!("../../docs/getting-started.md")), tempfile::tempdir().unwrap());
    let (log, scratch) = (folder.path().join("output"), format!("{}/", folder.path().display()));
    let script = steps.iter().map(|(command, _)| format!("{}\necho '{MARK}'\n", command.replace("/tmp/", &scratch)));
    // The page's `cargo install` would make the same binary, slowly.
    let installed = std::path::Path::new(BINARY).parent().unwrap().display();
    let (cluster, file) = (format!("test-{}-manual", std::process::id()), std::fs::File::create(&log).unwrap());
    // This builds the programs, which may take longer than a step is given.
    stdout(Command::new(format!("{ROOT}/hack/cluster")).arg("env").output().unwrap());
    let mut bash = Command::new("bash");
    bash.args(["-ec", &String::from_iter(script)]).current_dir(ROOT).process_group(0);
    bash.env("PATH", format!("{installed}:{}", std::env::var("PATH").unwrap()));
    bash.env("BURSTLINE_CLUSTER", &cluster).env("KUBECONFIG", "/dev/null").env("KUBECACHEDIR", folder.path());
    bash.env("AWS_EC2_METADATA_DISABLED", "true").stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file);
    let mut shell = Shell { process: Process(bash.spawn().unwrap()), cluster };

    let mut printed = Vec::new();
    for (at, (command, shown)) in steps.iter().enumerate() {
        let output = until(command, async || {
            let has_exited = shell.process.0.try_wait().unwrap().is_some();
            let all = std::fs::read_to_string(&log).unwrap();
            let parts = Vec::from_iter(all.split(MARK));
            assert!(parts.len() > at + 1 || !has_exited, "`{command}` failed:\n{}", parts[at]);
            (parts.len() > at + 1).then(|| parts[at].to_owned())
        })
        .await;
        let mut lines = output.lines().map(wording);
        for line in shown {
            assert!(lines.any(|found| found == wording(line)), "`{command}` did not print\n{line}\nbut\n{output}");
        }
        printed.push((command.as_str(), output));
    }

    // The story rests on these figures.
    let of = |wanted: &str| &printed.iter().find(|(command, _)| command.starts_with(wanted)).unwrap().1;
    let cost = |job: &str| {
        let row = of("burstline cost").lines().find(|row| row.split_whitespace().nth(1) == Some(job)).unwrap();
        row.split_whitespace().last().unwrap().parse::<f64>().unwrap()
    };
    assert!(cost("scans") >= 0.1 && cost("scans-retry-1") == 0.0, "{}", of("burstline cost"));
    assert!(of("burstline status scans").contains("2 of 48 tasks failed") && of("burstline retry").contains("All 2 "));
}

#[tokio::test]
async fn the_recipes_for_waiting_end_with_the_jobs_result() {
    let cluster = Cluster::with(&[node("own", 4)]).await;
    let _controller = cluster.controller(&[]).await;
    let recipes = blocks(include_str!("../../docs/watching.md"), "sh").filter(|block| block.contains("kubectl wait"));
    let recipes = Vec::from_iter(recipes);
    assert_eq!(recipes.len(), 2);
    for (outcome, status) in [("succeed", 0), ("fail", 1)] {
        let ending = |spec| merged(behaving("outcome", outcome), spec);
        let bag = job(outcome, 1, "2s", "1h", ending(json!({"backoffLimitPerTask": 0})));
        let plain = ours(outcome, json!({"burstline.dev/runtime": "2s"}), ending(json!({"backoffLimit": 0})));
        cluster.apply(&[bag, plain]).await;
        for recipe in &recipes {
            let script = recipe.replace("squares", outcome).replace("nightly", outcome);
            let waited = cluster.run("timeout", &["200", "bash", "-c", &script], "").await;
            assert_eq!(waited.status.code(), Some(status), "{script}{waited:?}");
            assert!(status == 0 || String::from_utf8_lossy(&waited.stderr).contains("condition not met"), "{waited:?}");
        }
    }
}

#[tokio::test]
async fn the_example_job_outlives_a_drain_that_fails_it_without_its_policy() {
    let cluster = Cluster::with(&[node("own", 16)]).await;
    let _controller = cluster.controller(&[]).await;
    let example: Value = serde_saphyr::from_str(include_str!("../../examples/job.yaml")).unwrap();
    let example = merged(example, json!({"spec": {"parallelism": 8}}));
    let mut bare = merged(example.clone(), json!({"metadata": {"name": "bare"}}));
    bare["spec"]["podFailurePolicy"].take();
    cluster.apply(&[example, bare]).await;
    cluster.running_pods(16).await;
    cluster.kubectl(&["drain", "own"]).await;

    let status = async |job: &str| cluster.get(&format!("{PLAIN}/{job}")).await["status"].take();
    eventually("the bare Job to fail", async || holds(&status("bare").await, "Failed")).await;
    assert!(status("bare").await.to_string().contains("BackoffLimitExceeded"));
    cluster.kubectl(&["uncordon", "own"]).await;
    cluster.running_pods(8).await;
    let survivor = status("nightly").await;
    assert!(!holds(&survivor, "Failed") && number(&survivor["failed"]) == 0.0, "{survivor:#}");
}
