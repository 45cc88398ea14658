use std::time::Duration;

use bytes::Bytes;
use object_store::path::Path;

use super::attempt::{Attempt, Log, State};
use super::faulty::{Faults, Faulty};
use super::query::{Cursor, Found, Logs, RowQuery, TaskQuery};
use super::row::{Rent, Row, Story};
use super::{Bucket, JobKey, Location, results, rows};
use crate::api::job::Outcome;
use crate::api::timestamp;
use crate::planner::{DAY, HOUR, Millis};

const NOW: Millis = 1_900_000_000_000;

fn job(name: &str, uid: &str, created: Millis) -> JobKey {
    JobKey { namespace: "team".into(), name: name.into(), created: timestamp(created), uid: uid.into() }
}

fn ran(task: u32, attempt: i64, state: State) -> (Attempt, Log) {
    let (pod, created) = (format!("pod-{task}-{attempt}"), timestamp(NOW + attempt * 1000));
    let log = Bytes::from(format!("{pod}\n"));
    (Attempt { task, pod_uid: format!("{pod}-uid"), pod, state, created, ..Attempt::default() }, Ok(log))
}

fn query(name: &str, tasks: std::ops::Range<u32>, logs: Logs) -> TaskQuery {
    TaskQuery { job: name.into(), uid: None, tasks, logs }
}

async fn found(bucket: &Bucket, mut query: TaskQuery) -> Vec<Found> {
    let mut all = Vec::new();
    loop {
        let page = results::read(bucket, "team", &query).await.unwrap();
        all.extend(page.attempts);
        let Some(next) = page.next else { return all };
        query.tasks.start = next;
    }
}

async fn logs(bucket: &Bucket, query: TaskQuery) -> String {
    found(bucket, query)
        .await
        .into_iter()
        .filter_map(|it| it.log)
        .map(|log| String::from_utf8(log.into()).unwrap())
        .collect()
}

/// It runs the check in memory, and in a folder with an awkward name.
async fn in_each_store(check: impl AsyncFn(Bucket)) {
    let folder = tempfile::tempdir().unwrap();
    let location: Location = format!("file://{}/a b/ü", folder.path().display()).parse().unwrap();
    check(Faulty::in_memory().bucket()).await;
    check(location.open().unwrap()).await;
}

#[tokio::test]
async fn attempts_come_back_once_and_in_order_however_they_were_written_and_merged() {
    in_each_store(async |bucket| {
        let (job, mut rng) = (job("bag", "a", NOW), fastrand::Rng::with_seed(1));
        let tasks = Vec::from_iter((0..60).map(|at| at * 97));
        let tries = |task: &u32| [ran(*task, 0, State::Failed), ran(*task, 1, State::Succeeded)];
        let expected = Vec::from_iter(tasks.iter().flat_map(tries));
        // A new leader writes some again, and may find their logs gone.
        let again = expected.iter().step_by(3).map(|(attempt, _)| (attempt.clone(), Err("gone".into())));
        let mut written = Vec::from_iter(expected.iter().cloned().chain(again));
        rng.shuffle(&mut written);
        for (at, entries) in written.chunks(7).enumerate() {
            results::add(&bucket, &job, entries, NOW).await.unwrap();
            results::tidy(&bucket, &job, Some(entries[0].0.task)).await.unwrap();
            assert!(found(&bucket, query("bag", 0..u32::MAX, Logs::None)).await.len() > at);
        }
        for _ in 0..2 {
            let all = found(&bucket, query("bag", 0..u32::MAX, Logs::None)).await;
            assert!(
                all.iter()
                    .map(|it| (&it.attempt, &it.log_lost))
                    .eq(expected.iter().map(|(attempt, _)| (attempt, &None)))
            );
            let of_all = String::from_iter(tasks.iter().map(|task| format!("pod-{task}-1\n")));
            assert_eq!(logs(&bucket, query("bag", 0..u32::MAX, Logs::OfResult)).await, of_all);
            assert_eq!(logs(&bucket, query("bag", 2037..2038, Logs::OfAttempt(1))).await, "pod-2037-0\n");
            assert_eq!(logs(&bucket, query("bag", 0..u32::MAX, Logs::OfFailure)).await, "");
            results::tidy(&bucket, &job, None).await.unwrap();
        }
        assert_eq!(bucket.list(&Path::from("v1")).await.unwrap().len(), 3);
    })
    .await;
}

#[tokio::test]
async fn a_job_takes_an_object_for_each_two_thousand_tasks_and_one_log_is_found_without_the_rest() {
    let store = Faulty::in_memory();
    let (bucket, job) = (store.bucket(), job("bag", "a", NOW));
    for first in (0..10_000).step_by(125) {
        let entries = Vec::from_iter(
            (first..first + 125).map(|task| (ran(task, 0, State::Succeeded).0, Ok(vec![b'x'; 1000].into()))),
        );
        results::add(&bucket, &job, &entries, NOW).await.unwrap();
    }
    results::tidy(&bucket, &job, None).await.unwrap();
    store.take_bytes_read();
    assert_eq!(logs(&bucket, query("bag", 7051..7052, Logs::OfResult)).await.len(), 1000);
    let size: usize = store.objects().iter().map(|(_, content)| content.len()).sum();
    assert!(store.objects().len() == 5 && (store.take_bytes_read() as usize) < size / 100);
}

#[tokio::test]
async fn large_logs_come_in_pages_and_are_not_merged_past_the_limit() {
    let store = Faulty::in_memory();
    let (bucket, job, log) = (store.bucket(), job("bag", "a", NOW), Bytes::from(vec![0xff; 1 << 20]));
    for task in 0..20 {
        results::add(&bucket, &job, &[(ran(task, 0, State::Failed).0, Ok(log.clone()))], NOW).await.unwrap();
    }
    results::tidy(&bucket, &job, None).await.unwrap();
    assert!(store.objects().len() == 2 && store.objects().iter().all(|(_, content)| content.len() <= 16 << 20));
    assert_eq!(results::read(&bucket, "team", &query("bag", 0..99, Logs::OfFailure)).await.unwrap().next, Some(4));
    let all = found(&bucket, query("bag", 0..99, Logs::OfFailure)).await;
    assert!(all.len() == 20 && all.iter().all(|it| it.log.as_ref() == Some(&log)));
}

#[tokio::test]
async fn a_name_means_its_latest_job_in_the_askers_namespace() {
    in_each_store(async |bucket| {
        results::add(&bucket, &job("bag", "z", NOW), &[ran(0, 0, State::Failed)], NOW).await.unwrap();
        results::add(&bucket, &job("bag", "a", NOW + HOUR), &[ran(0, 1, State::Failed)], NOW).await.unwrap();
        assert_eq!(logs(&bucket, query("bag", 0..1, Logs::OfResult)).await, "pod-0-1\n");
        assert_eq!(
            logs(&bucket, TaskQuery { uid: Some("z".into()), ..query("bag", 0..1, Logs::OfResult) }).await,
            "pod-0-0\n"
        );
        for (namespace, name) in [("tea", "bag"), ("other", "../team/bag"), ("team", "ba")] {
            assert_eq!(results::read(&bucket, namespace, &query(name, 0..9, Logs::None)).await.unwrap().uid, None);
        }
    })
    .await;
}

#[tokio::test]
async fn results_expire_together_after_their_jobs_last_unless_it_still_runs() {
    in_each_store(async |bucket| {
        for (name, last) in [("old", NOW), ("long", NOW + 9 * DAY), ("running", NOW)] {
            results::add(&bucket, &job(name, name, NOW), &[ran(0, 0, State::Failed)], NOW).await.unwrap();
            results::add(&bucket, &job(name, name, NOW), &[ran(5000, 0, State::Failed)], last).await.unwrap();
        }
        results::expire(&bucket, NOW + DAY, |uid| uid == "running").await.unwrap();
        assert_eq!(bucket.list(&Path::from("v1")).await.unwrap().len(), 4);
        assert_eq!(found(&bucket, query("old", 0..u32::MAX, Logs::None)).await, []);
    })
    .await;
}

#[tokio::test]
async fn a_damaged_object_is_named_and_kept_and_spoils_no_other() {
    in_each_store(async |bucket| {
        let job = job("bag", "a", NOW);
        results::add(&bucket, &job, &[ran(0, 0, State::Failed)], NOW).await.unwrap();
        let first = bucket.list(&Path::from("v1")).await.unwrap().remove(0).location;
        results::add(&bucket, &job, &[ran(1, 0, State::Failed)], NOW).await.unwrap();
        bucket.put(&first.parent().unwrap().join(".DS_Store"), "theirs".into()).await.unwrap();
        let whole = bucket.get(&first).await.unwrap();
        for spoiled in [Bytes::new(), whole.slice(..20), vec![7; whole.len()].into()] {
            bucket.put(&first, spoiled.into()).await.unwrap();
            results::tidy(&bucket, &job, None).await.unwrap();
            let page = results::read(&bucket, "team", &query("bag", 0..9, Logs::OfResult)).await.unwrap();
            assert_eq!((page.damaged, page.attempts.len()), (vec![first.to_string()], 1));
        }
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_down_slow_or_full_says_so_and_loses_nothing_that_it_had() {
    let store = Faulty::in_memory();
    let (bucket, job, sound) = (store.bucket(), job("bag", "a", NOW), Faults::default());
    for (task, faults, words) in [
        (0, Faults { is_down: true, ..sound }, "connection refused"),
        (1, Faults { delay: Duration::from_secs(99), ..sound }, "did not answer in time"),
        (2, Faults { is_full: true, ..sound }, "no space left"),
    ] {
        let entries = [ran(task, 0, State::Succeeded)];
        store.set(faults);
        assert!(results::add(&bucket, &job, &entries, NOW).await.unwrap_err().to_string().contains(words));
        assert!(results::tidy(&bucket, &job, None).await.is_err());
        store.set(sound);
        results::add(&bucket, &job, &entries, NOW).await.unwrap();
    }
    assert_eq!(logs(&bucket, query("bag", 0..9, Logs::OfResult)).await, "pod-0-0\npod-1-0\npod-2-0\n");
}

fn charge(vm: &str, month: &str, cost: f64) -> Rent {
    Rent { vm_type: "small".into(), month: month.into(), vm_seconds: cost * 60.0, cost, vm: Some(vm.into()) }
}

fn row(uid: &str, created: Millis, charges: &[Rent]) -> Row {
    let story = Story { outcome: Some(Outcome::OnTime), ..Story::default() };
    let mut row = Row { story, ..Row::new(job("bag", uid, created)) };
    charges.iter().for_each(|charge| _ = row.take_charge(charge.clone()));
    row
}

#[test]
fn a_charge_counts_once_and_in_its_month_through_a_restart() {
    let stored = row(
        "a",
        NOW,
        &[charge("gone", "2030-01", 4.0), charge("live", "2030-01", 1.0), charge("live", "2030-01", 2.0)],
    );
    let mut fresh = row("a", NOW, &[charge("live", "2030-02", 3.0), charge("new", "2030-02", 0.5)]);
    fresh.resume(stored);
    assert!(!fresh.take_charge(charge("live", "2030-03", 3.0)));
    let sums = Vec::from_iter(fresh.summed().rent.into_iter().map(|rent| (rent.month, rent.cost, rent.vm_seconds)));
    assert_eq!(sums, [("2030-01".into(), 6.0, 360.0), ("2030-02".into(), 1.5, 90.0)]);
}

#[test]
fn the_rows_of_a_run_that_has_gone_on_are_joined_to_its_last_story_and_all_its_rent() {
    let part = |tasks, outcome, cost, charges: &[Rent]| {
        let story = Story { kind: "Run".into(), tasks, outcome: Some(outcome), cost, ..Story::default() };
        Row { story, ..row("a", NOW, charges) }
    };
    let parts = [
        part(5, Outcome::Cancelled, 4.0, &[charge("first", "2030-01", 4.0)]),
        part(8, Outcome::OnTime, 5.0, &[charge("second", "2030-01", 1.0)]),
        part(9, Outcome::Late, 5.5, &[charge("third", "2030-01", 0.5)]),
    ];
    for order in [&[0, 1, 2][..], &[2, 0, 1], &[1, 2, 0], &[0, 0, 1, 2], &[0, 1, 2, 0]] {
        let whole = order.iter().map(|at| parts[*at].clone()).reduce(Row::join).unwrap().summed();
        let rent = Vec::from_iter(whole.rent.iter().map(|rent| rent.cost));
        assert_eq!((whole.story.tasks, whole.story.outcome, rent), (9, Some(Outcome::Late), vec![5.5]), "{order:?}");
    }
}

#[tokio::test]
async fn each_row_is_read_once_in_its_fullest_copy_and_old_hours_are_skipped() {
    in_each_store(async |bucket| {
        let all = Vec::from_iter(
            (0..12_000).map(|at| row(&format!("{at:05}"), NOW + at * 2000, &[charge("vm", "2030-03", 1.0)])),
        );
        rows::write(&bucket, &[all[0].clone(), row("open", NOW, &[])], &[], NOW).await.unwrap();
        rows::write(&bucket, &[], &all, NOW).await.unwrap();
        for _ in 0..4 {
            rows::write(&bucket, &[], &[row("00000", NOW, &[])], NOW + DAY).await.unwrap();
            rows::tidy(&bucket, &all[0].job).await.unwrap();
        }
        let read = async |since| {
            let (mut pages, mut next) = (Vec::new(), Some(Cursor::Open));
            while let Some(cursor) = next {
                let page = rows::read(&bucket, Some("team"), &RowQuery { job: None, since, cursor }).await.unwrap();
                (next, _) = (page.next, pages.push(page.rows));
            }
            pages
        };
        let pages = read(None).await;
        assert!(pages.len() > 2 && pages[0] == [row("open", NOW, &[])]);
        assert!(pages[1..].concat() == Vec::from_iter(all.iter().cloned().map(Row::summed)));
        let recent = read(Some(timestamp(NOW + HOUR))).await.concat();
        assert!(recent.len() < 1802 && recent.contains(&all[0].clone().summed()));
    })
    .await;
}

#[test]
fn a_url_that_would_not_mean_what_it_seems_to_is_refused() {
    for good in ["file:///var/lib/burstline", "s3://bucket", "s3://bucket/a/b/", "gs://bucket/a", "az://container"] {
        assert!(good.parse::<Location>().is_ok(), "{good}");
    }
    for (bad, words) in [
        ("/var/lib/burstline", "must be like"),
        ("http://host/bucket", "must be like"),
        ("file://var/lib", "three slashes"),
        ("file:logs", "three slashes"),
        ("s3://key:secret@bucket", "no key"),
        ("s3://bucket?region=x", "in the environment"),
    ] {
        assert!(bad.parse::<Location>().unwrap_err().contains(words), "{bad}");
    }
}
