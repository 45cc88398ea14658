use std::io::Write;

use super::*;

const CLEAN: &str = "job,runtime,deadline,cpus\nré,1.5,5400,0.5\nré,1.5,5400,0.5\nb,1234,7200,2\n";

fn jobs(bytes: impl AsRef<[u8]>) -> Result<Vec<TraceJob>, String> {
    let options = Options { deadline_factor: Some(2.0), per_processor: true, ..Options::default() };
    read(bytes.as_ref(), 1 << 20)
        .and_then(|bytes| parse(bytes, options))
        .map(|trace| trace.jobs)
        .map_err(|error| error.to_string())
}

fn gzipped(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn one(name: &str, submit: Millis, window: Millis, (count, runtime, milli_cpus): (u32, Millis, i64)) -> TraceJob {
    TraceJob {
        name: name.into(),
        namespace: String::new(),
        workload: None,
        submit,
        window,
        tasks: vec![TraceTasks { count, runtime, estimate: Some(runtime), size: Size::new(milli_cpus, 0.0, 0) }],
        at_once: None,
    }
}

#[test]
fn a_table_as_people_save_it_reads_like_a_clean_one() {
    let expected = vec![one("ré", 0, 5_400_000, (2, 1500, 500)), one("b", 0, 7_200_000, (1, 1_234_000, 2000))];
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let texts = [
        CLEAN.to_owned(),
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', ";").replace('.', ","),
        CLEAN.replace(',', ";").replace('.', ",").replace("1234", "1.234"),
        CLEAN.replace(',', " , ").replace("1234", "1 234"),
        CLEAN.replace("1234", "\"1,234\""),
        CLEAN.replace("job,runtime,deadline,cpus", "Our job list,,,\n\n JOB,Run Time,Deadline ,CPUs"),
        CLEAN.replace("\nb", "\n\n,,,\nb").replace("5400", "01:30:00").replace("7200", "2h").replace("1234", "20m 34s"),
        format!("sep=;\n{}", CLEAN.replace(',', ";")),
        "cpus,deadline,note,runtime,job,\n0.5,0-01:30:00,x,1.5,ré,\n0.5,5.4e3,,1.5s,ré,\n2,7200,\"y\nz\",1234,b".into(),
    ];
    let encoded = [
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        gzipped(CLEAN.as_bytes()),
    ];
    for bytes in texts.into_iter().map(String::into_bytes).chain(encoded) {
        assert_eq!(jobs(&bytes).as_ref(), Ok(&expected), "{}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn what_is_wrong_or_ambiguous_is_refused_with_its_line_and_cause() {
    for (rows, complaint) in [
        ("a,01:30,60", "line 2: runtime \"01:30\" is ambiguous"),
        ("a,\"1,234\",60", "line 2: runtime \"1,234\" is ambiguous"),
        ("a,1,5,60", "line 2: has 4 cells"),
        ("\n\na,soon,60", "line 4: runtime \"soon\" is not a time"),
        ("a,-1,60", "is negative"),
        ("a,0,60", "is not positive"),
        ("a,1e30,60", "100 years"),
        ("a,NaN,60", "is not a time"),
        ("a,1,2030-01-01T10:00:00Z", "dates are not read"),
        ("a,1", "line 2: has no deadline"),
        ("a,1,60\na,1,61", "line 3: job \"a\" has the deadline 1m1s here and 1m on line 2"),
        ("\"a,1,60\nb,1,60", "line 2: opens a quote"),
        ("", "holds no task"),
    ] {
        let refusal = jobs(format!("job,runtime,deadline\n{rows}\n")).unwrap_err();
        assert!(refusal.contains(complaint), "{rows}: {refusal}");
    }
    assert!(jobs("job,runtime\na,1\n").unwrap_err().contains("no column \"deadline\""));
    assert!(jobs("job;runtime;deadline\na;1.234;60\n").unwrap_err().contains("ambiguous"));
    assert!(jobs(b"job,runtime,deadline\nr\xe9,1,60\n").unwrap_err().starts_with("line 2: is not valid UTF-8"));
}

#[test]
fn a_table_gives_memory_in_any_clear_unit_and_whole_gpus() {
    let size =
        |cells: &str| jobs(format!("job;runtime;deadline;Memory;GPUs\na;1;9;{cells}")).map(|it| it[0].tasks[0].size);
    for (cells, memory, gpus) in [
        ("100Gi;2", 100 << 30, 2),
        ("1,5 GiB;", 3 << 29, 0),
        ("4GB;0", 4_000_000_000, 0),
        ("2000000;1", 2_000_000, 1),
        (";", 0, 0),
    ] {
        assert_eq!(size(cells), Ok(Size { milli_cpus: 1000, memory, gpus }), "{cells}");
    }
    for (cells, complaint) in
        [("4096;", "give it a unit"), ("4 cores;", "not an amount"), (";0,5", "not a whole number")]
    {
        assert!(size(cells).unwrap_err().contains(complaint), "{cells}");
    }
}

#[test]
fn an_object_or_a_file_with_too_much_in_it_is_refused_before_it_is_taken() {
    let refusal = |text: String| format!("{:#}", each_object(&text, |_| panic!("one is taken")).unwrap_err());
    assert!(refusal(format!(r#"{{"a": [{}0]}}"#, "0,".repeat(2_000_000))).contains("2000000 values in one object"));
    assert!(
        refusal(format!(r#"{{"items": [{}0], "kind": "List"}}"#, "0,".repeat(1_000_000))).contains("1000000 objects")
    );
}

#[test]
fn input_past_a_limit_is_refused() {
    assert!(jobs(gzipped(&vec![b'\n'; 2 << 20])).unwrap_err().contains("limit of 1 MiB"));
    assert!(jobs(format!("{CLEAN}{}", "x".repeat(70_000))).unwrap_err().starts_with("line 5: is longer"));
    assert!(jobs("1 0 0 5 9999999 0 0 0 0 0 1").unwrap_err().contains("limit of 5000000 tasks"));
    assert!(jobs(&gzipped(CLEAN.as_bytes())[..30]).unwrap_err().contains("damaged"));
}

#[test]
fn swf_records_that_ran_whole_become_jobs() {
    let record = |number: u32, runtime: &str, status: i32| {
        format!(" {number} 10 -1 {runtime} 4 1.50 -1 -1 -1 -1 {status} 1 1 1 1 -1 -1 -1\r\n")
    };
    let records = [record(7, "30", -1), record(8, "0", 1), record(9, "30", 3), record(10, "0.5", 5)].concat();
    let trace = parse(
        [b"; Note: caf\xe9, 5\r\n", records.as_bytes()].concat(),
        Options { deadline_factor: Some(2.0), ..Options::default() },
    )
    .unwrap();
    assert_eq!(trace.jobs, [one("7", 10_000, 60_000, (1, 30_000, 1000)), one("10", 10_000, 1000, (1, 500, 1000))]);
    assert!(trace.notes[0].starts_with("skipped 2 records"));
    assert_eq!(jobs(&records).unwrap()[0].tasks[0].count, 4);
    assert!(jobs(format!("{records}11 0 0 x 1 0 0 0 0 0 1")).unwrap_err().starts_with("line 5: field 4"));
    assert!(jobs(format!("{records}11 0 0")).unwrap_err().starts_with("line 5: has 3 fields"));
    assert!(jobs(records.repeat(2)).unwrap_err().contains("repeats the job number"));
    assert!(parse(records.into_bytes(), Options::default()).unwrap_err().to_string().contains("--deadline-factor"));
}

#[test]
fn job_names_that_differ_only_in_case_or_punctuation_get_a_note() {
    let notes = |first: &str, second: &str| {
        parse(format!("job,runtime,deadline\n{first},1,9\n{second},1,9").into(), Options::default()).unwrap().notes
    };
    assert_eq!(notes("nightly", "Nightly."), [r#"line 3: took "Nightly." for another job than "nightly" on line 2"#]);
    assert_eq!(notes("run-1-12", "run-11-2"), [""; 0]);
    for (first, second) in
        [("caf\u{e9}", "cafe\u{301}"), ("\u{d55c}", "\u{1112}\u{1161}\u{11ab}"), ("run1", "run\u{ff11}")]
    {
        assert!(matches!(&notes(first, second)[..], [note] if note.starts_with("line 3: took")), "{first}");
    }
    assert_eq!(notes("caf\u{e9}", "cafe"), [""; 0]);
    assert_eq!(notes("a", "Total:"), [r#"line 3: took "Total:" for a job; remove the row if it is a sum"#]);
}

#[test]
fn a_job_has_one_namespace_and_one_workload() {
    let read = |rows: &str| jobs(format!("job,runtime,deadline,Namespace,Workload\n{rows}"));
    let found = read("a,1,9,x,fit\na,1,9,y,\na,2,9,x,fit").unwrap();
    let facts: Vec<_> = found.iter().map(|job| (&*job.namespace, job.workload.as_deref(), job.tasks.len())).collect();
    assert_eq!(facts, [("x", Some("fit"), 2), ("y", None, 1)]);
    assert_eq!(read("a,1,9,\u{e9},\u{e9}\na,1,9,e\u{301},e\u{301}").unwrap().len(), 1);
    assert!(
        read("a,1,9,x,fit\na,1,9,x,").unwrap_err().starts_with(r#"line 3: job "a" has the workload "" here and "fit""#)
    );
    assert!(read("a,1,9,x,\na,1,9,,").unwrap_err().starts_with(r#"line 3: job "a" has no namespace here"#));
}

#[test]
fn swf_options_make_bags_of_a_users_bursts_with_the_limits_that_they_asked_for() {
    // Number, submit time, run time, requested time and user.
    let records =
        [(1, 0, 10, 600, 7), (2, 50, 5, -1, 8), (4, 200, 40, 60, 7), (3, 100, 10, 600, 7), (5, 301, 1, 60, 7)];
    let anonymous = [(6, 400, 1, 60, -1), (7, 400, 1, 60, -1)];
    let text: String = (records.iter().chain(&anonymous))
        .map(|(number, submit, run, asked, user)| format!("{number} {submit} 0 {run} 1 -1 -1 1 {asked} -1 1 {user}\n"))
        .collect();
    let options = Options {
        deadline_factor: Some(4.0),
        per_processor: false,
        requested_time: true,
        user_namespaces: true,
        bag_gap: Some(100_000),
        min_deadline: 30_000,
        is_factor_implied: false,
    };
    let found = parse(text.into(), options).unwrap().jobs;
    let facts: Vec<_> = found.iter().map(|job| (&*job.name, &*job.namespace, job.submit, job.window)).collect();
    assert_eq!(
        facts[..3],
        [("1", "user-7", 0, 160_000), ("2", "user-8", 50_000, 30_000), ("5", "user-7", 301_000, 30_000)]
    );
    assert_eq!(facts[3..], [("6", "", 400_000, 30_000), ("7", "", 400_000, 30_000)]);
    let groups = |job: &TraceJob| job.tasks.iter().map(|tasks| (tasks.count, tasks.estimate)).collect::<Vec<_>>();
    assert_eq!([groups(&found[0]), groups(&found[1])], [vec![(2, Some(600_000)), (1, Some(60_000))], vec![(1, None)]]);
    assert!(parse("1 0 0 5 1 0 0 0 0 0 1".into(), options).unwrap_err().to_string().contains("has 11 fields"));
}

#[test]
fn no_mangling_of_a_file_panics() {
    let mut rng = fastrand::Rng::with_seed(1);
    let refused = (0..3000).filter(|_| {
        let mut bytes = CLEAN.as_bytes().to_vec();
        for _ in 0..rng.u8(1..5) {
            let (at, noise) = (rng.usize(..bytes.len()), b"\",;\n\r.:-e9 \0\xff\xc3h");
            bytes.splice(at..at + rng.usize(..2), [noise[rng.usize(..noise.len())]]);
        }
        jobs(bytes).is_err()
    });
    assert!((1000..3000).contains(&refused.count()));
}
