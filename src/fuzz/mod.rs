//! A seeded mutation fuzzer for what we parse ourselves. `hack/fuzz` searches, and the tests replay what it has found.
//!
//! Stable Rust gives no coverage to steer by, so the search builds on the inputs that a target accepts.

mod mutate;
mod targets;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use targets::{TARGETS, Target};

/// The pool keeps this many accepted inputs beside the examples.
const POOL: usize = 256;
/// No input is longer than some kilobytes, so one that takes this long has hung.
const HANG: Duration = Duration::from_secs(20);
/// Shortening a finding may take this long.
const SHORTENING: Duration = Duration::from_secs(2);

/// The hook leaves the place and the message of the last panic here.
static PANIC: Mutex<Option<(String, String)>> = Mutex::new(None);
/// This target has been at this input since then.
static RUNNING: Mutex<Option<(&str, Vec<u8>, Instant)>> = Mutex::new(None);

fn findings_of(target: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests", "findings", target].iter().collect()
}

fn save(target: &str, input: &[u8], words: &str) {
    let mut digest = flate2::Crc::new();
    digest.update(input);
    let path = findings_of(target).join(format!("{:08x}", digest.sum()));
    std::fs::create_dir_all(findings_of(target)).and_then(|()| std::fs::write(&path, input)).unwrap();
    println!("{}: {words}", path.display());
}

/// Says whether the input was accepted, or else where the target panicked and with which message.
fn attempt(target: &Target, input: &[u8]) -> Result<bool, (String, String)> {
    *RUNNING.lock().unwrap() = Some((target.name, input.to_vec(), Instant::now()));
    let outcome = std::panic::catch_unwind(|| (target.run)(input));
    *RUNNING.lock().unwrap() = None;
    outcome.map_err(|_| PANIC.lock().unwrap().take().unwrap_or_default())
}

/// Drops ever smaller pieces while the panic stays in the same place.
fn shortened(target: &Target, mut input: Vec<u8>, place: &str) -> Vec<u8> {
    let (begun, mut size) = (Instant::now(), input.len() / 2);
    while size > 0 {
        let mut at = 0;
        while at + size <= input.len() && begun.elapsed() < SHORTENING {
            let shorter = [&input[..at], &input[at + size..]].concat();
            if attempt(target, &shorter).is_err_and(|(found, _)| found == place) {
                input = shorter;
            } else {
                at += size;
            }
        }
        size /= 2;
    }
    input
}

/// Returns how many places have panicked.
fn search_in(target: &Target, seed: u64, time: Duration) -> usize {
    let (mut rng, mut pool, begun) = (fastrand::Rng::with_seed(seed), (target.examples)(), Instant::now());
    let (examples, mut findings, mut tried, mut accepted) = (pool.len(), BTreeMap::new(), 0_u64, 0_u64);
    while begun.elapsed() < time {
        let parents = if rng.bool() { examples } else { pool.len() };
        let input = mutate::mutated(&pool[rng.usize(..parents)], &pool[rng.usize(..pool.len())], &mut rng);
        tried += 1;
        match attempt(target, &input) {
            Ok(false) => {}
            Ok(true) => {
                accepted += 1;
                if pool.len() == examples + POOL {
                    pool.swap_remove(rng.usize(examples..pool.len()));
                }
                pool.push(input);
            }
            Err((place, message)) => drop(findings.entry(place).or_insert((input, message))),
        }
    }
    let took = begun.elapsed().as_secs_f64();
    println!("{}: {tried} inputs in {took:.1} s, {accepted} accepted, {} findings", target.name, findings.len());
    for (place, (input, message)) in &findings {
        save(target.name, &shortened(target, input.clone(), place), &format!("{place}: {message}"));
    }
    findings.len()
}

/// Nothing can stop a thread that hangs, so this saves its input and ends the process.
fn watch_for_hangs() {
    loop {
        std::thread::sleep(Duration::from_secs(1));
        if let Some((target, input, _)) = RUNNING.lock().unwrap().take_if(|(.., since)| since.elapsed() > HANG) {
            save(target, &input, "it hangs");
            std::process::exit(1);
        }
    }
}

#[test]
#[ignore = "hack/fuzz runs it"]
fn search() {
    let setting = |name: &str| std::env::var(format!("BURSTLINE_FUZZ_{name}")).ok().filter(|text| !text.is_empty());
    let number = |name: &str| setting(name).map(|text| text.parse::<u64>().unwrap());
    let (seed, time) =
        (number("SEED").unwrap_or(fastrand::u64(..)), Duration::from_secs(number("SECONDS").unwrap_or(1)));
    let chosen = Vec::from_iter(TARGETS.iter().filter(|target| setting("TARGET").is_none_or(|it| it == target.name)));
    assert!(!chosen.is_empty(), "the targets are {:?}", TARGETS.map(|target| target.name));
    println!("\nThe seed is {seed}.");
    std::thread::spawn(watch_for_hangs);
    std::panic::set_hook(Box::new(|panic| {
        let place = panic.location().map(ToString::to_string).unwrap_or_default();
        *PANIC.lock().unwrap() = Some((place, panic.payload_as_str().unwrap_or_default().chars().take(300).collect()));
    }));
    let findings: usize = chosen.iter().map(|target| search_in(target, seed, time)).sum();
    drop(std::panic::take_hook());
    assert_eq!(findings, 0, "mend each, and commit its input under a name that says what it is");
}

#[test]
fn every_target_accepts_its_examples() {
    for target in &TARGETS {
        for example in (target.examples)() {
            assert!((target.run)(&example), "{}: {}", target.name, String::from_utf8_lossy(&example));
        }
    }
}

#[test]
fn no_finding_panics_any_more() {
    let (mut replayed, mut failed) = (0, Vec::new());
    for target in &TARGETS {
        for path in std::fs::read_dir(findings_of(target.name)).into_iter().flatten().map(|it| it.unwrap().path()) {
            let input = std::fs::read(&path).unwrap();
            failed.extend(std::panic::catch_unwind(|| (target.run)(&input)).is_err().then_some(path));
            replayed += 1;
        }
    }
    assert!(replayed > 0 && failed.is_empty(), "{failed:?} of {replayed}");
}
