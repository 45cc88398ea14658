use crate::trace::{Options, Size, Trace, parse};

/// As `sacct -P` prints it without `-X`. It has six jobs, with nine allocations that ran.
const EXPORT: &str = "\
JobID|JobName|User|Submit|Start|Elapsed|Timelimit|State|AllocTRES
10|fit|ada|2030-01-01T08:00:00|2030-01-01T08:00:05|01:30:00|02:00:00|COMPLETED|billing=4,cpu=4,mem=1.50G,node=1
10.batch|batch||2030-01-01T08:00:05|2030-01-01T08:00:05|01:30:00||COMPLETED|cpu=4,mem=1.50G,node=1
10.extern|extern||2030-01-01T08:00:05|2030-01-01T08:00:05|01:30:01||COMPLETED|cpu=4,mem=1.50G,node=1
10.0|python||2030-01-01T08:00:06|2030-01-01T08:00:06|01:29:00||COMPLETED|cpu=4,mem=1.50G,node=1
11_0|scan|bob|2030-01-01T08:10:00|2030-01-01T08:10:00|00:10:00|00:10:00|TIMEOUT|cpu=1,mem=500M,node=1
11_[2-9%2]|scan|bob|2030-01-01T08:10:00|Unknown|00:00:00|00:10:00|PENDING|
12|train|ada|2030-01-01T09:00:00|2030-01-01T09:00:00|1-00:00:30|UNLIMITED|CANCELLED by 1000|cpu=8,gres/gpu:a100=2,gres/gpu=2,gres/gpumem=80G,mem=64G,node=1
11_1|scan|bob|2030-01-01T08:10:00|2030-01-01T08:20:00|00:05:00|00:10:00|OUT_OF_MEMORY|cpu=1,mem=500M,node=1
13|typo|bob|2030-01-01T09:01:00|None|00:00:00|Partition_Limit|CANCELLED by 1001|
14+0|mixed|ada|2030-01-01T10:00:00|2030-01-01T10:00:00|00:01:00|01:00:00|FAILED|cpu=2,mem=1G,node=2
14+1|mixed|ada|2030-01-01T10:00:00|2030-01-01T10:00:00|00:01:00|01:00:00|FAILED|cpu=1,mem=1G,node=1
15|again|bob|2030-01-01T11:00:00|2030-01-01T11:00:00|00:02:00|01:00:00|NODE_FAIL|cpu=1,mem=1G,node=1
15|again|bob|2030-01-01T11:02:00|2030-01-01T11:04:00|00:20:00|01:00:00|COMPLETED|cpu=1,mem=1G,node=1
16|true|bob|2030-01-01T11:03:00|2030-01-01T11:03:00|00:00:00|01:00:00|COMPLETED|cpu=1,mem=1G,node=1
";

fn read_with(text: impl Into<Vec<u8>>, options: Options) -> Result<Trace, String> {
    parse(text.into(), Options { deadline_factor: Some(2.0), ..options }).map_err(|error| error.to_string())
}

fn read(text: impl Into<Vec<u8>>) -> Result<Trace, String> {
    read_with(text, Options::default())
}

fn with_cells(change: impl Fn(Vec<&str>) -> String) -> String {
    EXPORT.lines().map(|line| change(line.split('|').collect()) + "\n").collect()
}

#[test]
fn each_allocation_that_ran_is_a_task_and_an_array_is_one_job() {
    let Trace { jobs, notes, .. } = read(EXPORT).unwrap();
    let facts =
        jobs.iter().map(|job| (&*job.name, &*job.namespace, job.submit / 1000, job.window / 1000, job.task_count()));
    assert_eq!(
        Vec::from_iter(facts),
        [
            ("10", "ada", 0, 10_800, 1),
            ("11", "bob", 600, 1200, 2),
            ("12", "ada", 3600, 172_860, 1),
            ("14", "ada", 7200, 120, 2),
            ("15", "bob", 10_800, 2400, 2),
            ("16", "bob", 10_980, 2, 1),
        ]
    );
    let first = |job: usize| (jobs[job].tasks[0].estimate, jobs[job].tasks[0].size);
    assert_eq!(first(0), (Some(7_200_000), Size { milli_cpus: 4000, memory: 3 << 29, gpus: 0 }));
    assert_eq!(first(2), (None, Size { milli_cpus: 8000, memory: 64 << 30, gpus: 2 }));
    assert_eq!(
        notes,
        [
            "made one task, for want of --per-processor, of allocations on several nodes: 1",
            "skipped rows of jobs that never started: 2",
            "skipped steps, such as .batch and .extern: 3",
            "took one second for allocations that ran for less: 1",
        ]
    );
}

#[test]
fn an_export_reads_the_same_in_any_order_and_after_a_spreadsheet_or_windows() {
    let quoted =
        |cells: Vec<&str>, delimiter| Vec::from_iter(cells.iter().map(|it| format!("\"{it}\""))).join(delimiter);
    let texts = [
        with_cells(|cells| Vec::from_iter(cells.into_iter().rev()).join("|")),
        with_cells(|cells| cells.join("|") + "|"),
        with_cells(|cells| cells.join("|") + ",,"),
        with_cells(|cells| quoted(cells, ",")),
        with_cells(|cells| quoted(cells, "|")),
        with_cells(|cells| cells.join(";")).replace("\n10.0;", "\n10;").replace("01T", "01 ").replace(";01:", ";1:"),
        with_cells(|cells| cells.join("\t").trim_end().into()),
        format!("\u{feff}Last quarter\r\n\r\n{}", EXPORT.replace('\n', "\r\n")),
        EXPORT.replace("|fit|", "|\"fit | tee log|").replace("|00:10:00|TIME", "|10:00|TIME"),
        EXPORT.repeat(2),
    ];
    let utf16 = format!("\u{feff}{EXPORT}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1 = EXPORT.replace("fit", "f~t").bytes().map(|byte| if byte == b'~' { 0xee } else { byte }).collect();
    for bytes in texts.into_iter().map(String::into_bytes).chain([utf16, latin1]) {
        let shown = String::from_utf8_lossy(&bytes).into_owned();
        assert_eq!(read(bytes).map(|trace| trace.jobs), read(EXPORT).map(|trace| trace.jobs), "{shown}");
    }
}

#[test]
fn sizes_come_from_whichever_columns_have_them() {
    for (columns, cells, (cpus, mebibytes, gpus)) in [
        ("NCPUS|NNodes|ReqMem", "4|2|500Mc", (4, 2000, 0)),
        ("AllocCPUS|NNodes|ReqMem|ReqGRES", "4|2|4Gn|gpu:v100:2", (4, 8192, 4)),
        ("ReqCPUS|ReqMem|AllocGRES", "2K|2048K|gpu:1,mic:3", (2048, 2, 1)),
        ("AllocTRES|ReqTRES|ReqMem", "|cpu=3,gres/gpu:t4=1,gres/gpu:l4=2|0?", (3, 0, 3)),
        ("AllocTRES|ReqTRES", "cpu=2,mem=1T|cpu=1,mem=1G", (2, 1 << 20, 0)),
    ] {
        let trace =
            read(format!("JobIDRaw|Submit|ElapsedRaw|TimelimitRaw|{columns}\n1|1893484800|90|5|{cells}")).unwrap();
        let tasks = trace.jobs[0].tasks[0];
        assert_eq!(tasks.size, Size { milli_cpus: cpus * 1000, memory: mebibytes << 20, gpus }, "{cells}");
        assert_eq!((tasks.runtime, tasks.estimate), (90_000, Some(300_000)));
        assert!(trace.notes[0].starts_with("has no column JobID"));
    }
}

#[test]
fn the_options_for_bags_and_deadlines_apply() {
    let options = Options { bag_gap: Some(180_000), min_deadline: 600_000, per_processor: true, ..Options::default() };
    let jobs = read_with(EXPORT, options).unwrap().jobs;
    let facts = Vec::from_iter(jobs.iter().map(|job| (&*job.name, job.window / 1000, job.task_count())));
    assert_eq!(facts, [("10", 10_800, 4), ("11", 1200, 2), ("12", 172_860, 2), ("14", 600, 3), ("15", 2400, 3)]);
    assert_eq!(jobs[2].tasks[0].size, Size { milli_cpus: 4000, memory: 32 << 30, gpus: 1 });
}

#[test]
fn what_could_be_misread_is_refused_with_its_cause() {
    let (saved, bare) = (with_cells(|cells| cells.join(";")), "JobID|Submit|Elapsed\n1|2030-01-01T08:00:00|00:01:00\n");
    for (text, complaint) in [
        ("JobID|JobName|Partition|Account|AllocCPUS|State|ExitCode\n".into(), "has no Submit or Elapsed"),
        (EXPORT.replace("JobID", "Job"), "line 1: the header has no JobID"),
        (with_cells(|cells| cells.join("   ")), "add -P"),
        (EXPORT.split_once('\n').unwrap().1.into(), "sacct's JobID, Submit and Elapsed"),
        (saved.replace("2030-01-01T08:00:00", "01/02/2030 08:00"), "line 2: Submit \"01/02/2030 08:00\" is not like"),
        (saved.replace("T08:00:00", " 08:00"), "line 2: Submit"),
        (saved.replace("01:30:00", "01:30"), "line 2: Elapsed \"01:30\" is ambiguous"),
        (saved.replace("01:30:00", "0.0625"), "line 2: Elapsed"),
        (saved.replace("\n12;", "\n1.2E+07;"), "may have taken it for a number"),
        (EXPORT.replace("mem=64G", "mem=lots"), "line 8: AllocTRES"),
        (EXPORT[..EXPORT.len() - 40].into(), "line 15: has 6 cells under a header of 9"),
        (format!("{bare}1|2030-01-01T08:00:09|00:00:30\n"), "line 3: repeats the JobID of line 2"),
        (bare.replace("\n1|", "\n1.0|"), "holds no task; skipped steps"),
    ] {
        let refusal = read(text).unwrap_err();
        assert!(refusal.contains(complaint), "{complaint}: {refusal}");
    }
}

#[test]
fn a_task_table_with_a_column_of_slurms_stays_a_task_table() {
    assert_eq!(read("job,runtime,deadline,JobID,Submit,User\na,1,9,5,0,ada").unwrap().jobs[0].window, 9000);
}
