use serde_json::{Value, json};

use crate::trace::{Options, Size, Trace, parse};

fn at(minute: u32) -> String {
    format!("2030-01-01T08:{minute:02}:00Z")
}

fn asking(limits: Value) -> Value {
    json!({"containers": [{"name": "task", "resources": {"limits": limits}}]})
}

/// It took 30 minutes.
fn job(name: &str, created: u32, completions: u32, parallelism: u32) -> Value {
    json!({
        "apiVersion": "batch/v1", "kind": "Job",
        "metadata": {"name": name, "namespace": "lab", "uid": name, "creationTimestamp": at(created)},
        "spec": {"completions": completions, "parallelism": parallelism, "template": {"spec": asking(json!({"cpu": 2}))}},
        "status": {"succeeded": completions, "startTime": at(created), "completionTime": at(created + 30)},
    })
}

fn pod(job: &str, name: &str, phase: &str, minutes: u32) -> Value {
    let owners = json!([{"kind": "Job", "name": job, "uid": job}]);
    let ran = json!([{"state": {"terminated": {"startedAt": at(10), "finishedAt": at(10 + minutes)}}}]);
    json!({
        "apiVersion": "v1", "kind": "Pod",
        "metadata": {"name": name, "namespace": "lab", "creationTimestamp": at(9), "ownerReferences": owners},
        "spec": asking(json!({"cpu": "500m", "memory": "1Gi", "amd.com/gpu": 1})),
        "status": {"phase": phase, "containerStatuses": ran},
    })
}

fn export() -> Value {
    let (mut web, mut waiting) = (pod("", "web", "Running", 0), job("waiting", 3, 1, 1));
    web["metadata"]["ownerReferences"][0]["kind"] = "ReplicaSet".into();
    waiting["status"] = json!({});
    let items = [
        job("some", 1, 4, 4),
        job("none", 2, 6, 2),
        waiting,
        pod("some", "a", "Succeeded", 5),
        pod("some", "b", "Failed", 1),
        pod("some", "c", "Succeeded", 7),
        pod("gone", "d", "Succeeded", 3),
        web,
    ];
    json!({"apiVersion": "v1", "items": items, "kind": "List"})
}

fn read(text: impl Into<Vec<u8>>) -> Result<Trace, String> {
    parse(text.into(), Options { deadline_factor: Some(2.0), ..Options::default() }).map_err(|error| error.to_string())
}

#[test]
fn a_job_has_all_its_completions_and_says_what_stands_in_for_pods_that_are_gone() {
    let Trace { jobs, notes, .. } = read(export().to_string()).unwrap();
    let facts = jobs.iter().map(|job| {
        let minutes = Vec::from_iter(job.tasks.iter().map(|tasks| (tasks.count, tasks.runtime / 60_000)));
        (&*job.name, job.submit / 60_000, job.window / 60_000, job.at_once, minutes)
    });
    assert_eq!(
        Vec::from_iter(facts),
        [
            ("some", 0, 14, None, vec![(1, 5), (3, 7)]),
            ("none", 1, 60, Some(2), vec![(6, 10)]),
            ("gone", 8, 6, None, vec![(1, 3)]),
        ]
    );
    assert_eq!(jobs[0].tasks[1].size, Size { milli_cpus: 500, memory: 1 << 30, gpus: 1 });
    assert_eq!(jobs[1].tasks[0].size, Size { milli_cpus: 2000, memory: 0, gpus: 0 });
    for ending in ["an end: 1", "no Job: 1", "failed: 1", "gone or unfinished: 2", "all gone: 6", "that are gone: 1"] {
        assert!(notes.iter().any(|note| note.ends_with(ending)), "{ending}: {notes:?}");
    }
}

#[test]
fn an_export_reads_the_same_as_yaml_in_pieces_and_after_windows() {
    let (list, items) = (export(), export()["items"].as_array().unwrap().clone());
    let powershell =
        format!("\u{feff}{list:#}").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts = [
        serde_saphyr::to_string(&list).unwrap(),
        items.iter().rev().map(|item| format!("---\n{}", serde_saphyr::to_string(item).unwrap())).collect(),
        format!("{}\n{list:#}", list.to_string().replace("Succeeded", "Running")),
    ];
    for bytes in texts.into_iter().map(String::into_bytes).chain([powershell]) {
        assert_eq!(read(bytes).map(|trace| trace.jobs), read(list.to_string()).map(|trace| trace.jobs));
    }
}

#[test]
fn a_damaged_export_is_refused_with_its_place_and_cause() {
    let text = export().to_string();
    for (text, complaint) in [
        (text[..text.len() / 2].to_owned(), "is cut short"),
        (text.replace(&at(15), "today"), "line 1: item 4: Pod \"a\": \"today\" is not a time"),
        (text.replace("creationTimestamp", "created"), "give manifests with -f"),
        (text.replace("\"completions\":4", "\"completions\":4000000000"), "limit of 5000000 tasks"),
        (r#"{"jobs": [], "meta": {}}"#.into(), "sacct -P"),
    ] {
        let refusal = read(text).unwrap_err();
        assert!(refusal.contains(complaint), "{complaint}: {refusal}");
    }
}
