//! The commands that need no cluster.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

const FLEET: [&str; 4] = ["-f", "examples/quickstart/nodes.yaml", "-f", "examples/quickstart/vm-type.yaml"];
const JOB: &str = include_str!("../examples/quickstart/job.yaml");

/// Exit status, standard output and standard error.
fn burstline(args: &[&[&str]], input: impl AsRef<[u8]>) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_burstline"));
    command.args(args.concat()).env("KUBECONFIG", "/dev/null").env_remove("KUBERNETES_SERVICE_HOST");
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let _ = child.stdin.take().unwrap().write_all(input.as_ref());
    let output = child.wait_with_output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[track_caller]
fn results(args: &[&[&str]], input: impl AsRef<[u8]>) -> Value {
    let (status, out, error) = burstline(&[args, &[&["-o", "json"]]].concat(), input);
    assert_eq!(status, 0, "{out}{error}");
    serde_json::from_str(&out).unwrap()
}

#[test]
fn the_quickstart_is_quoted_without_a_cluster() {
    // Own cores do 56 tasks in time, and one VM does the rest in its first minute.
    let quote = results(&[&["plan", "--exact", "-f", "examples/quickstart"]], "");
    let figures =
        ["tasks", "jobs", "jobsOnTime", "cost", "vms", "lowerBound"].map(|field| quote[field].as_f64().unwrap());
    assert_eq!(figures, [72.0, 1.0, 1.0, 0.1, 1.0, 0.1]);
    assert!(["makespanSeconds", "utilization", "ownUtilization"].iter().all(|field| quote[field].as_f64() > Some(0.0)));
    assert!(burstline(&[&["plan", "-f", "examples/quickstart"]], "").1.contains("optimal"));
}

#[test]
fn manifests_read_the_same_in_every_form_that_kubectl_takes() {
    let expected = results(&[&["plan", "-f", "examples/quickstart"]], "");
    let texts =
        [include_str!("../examples/quickstart/nodes.yaml"), include_str!("../examples/quickstart/vm-type.yaml"), JOB];
    let yaml = format!("---\n{}---\n# nothing\n---\napiVersion: v1\nkind: Service\n", texts.join("---\n"));
    let mut objects: Vec<Value> = serde_saphyr::from_multiple(&texts.join("---\n")).unwrap();
    let cordoned =
        json!({"metadata": {"name": "off"}, "spec": {"unschedulable": true}, "status": {"allocatable": {"cpu": "64"}}});
    objects.push(json!({"apiVersion": "v1", "kind": "NodeList", "items": [cordoned]}));
    let list = json!({"apiVersion": "v1", "kind": "List", "items": objects});
    for input in [
        yaml.clone().into_bytes(),
        format!("\u{feff}{}", yaml.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect(),
        serde_saphyr::to_string(&list).unwrap().into_bytes(),
        objects.iter().map(|object| format!("{object:#}\n")).collect::<String>().into_bytes(),
    ] {
        assert_eq!(results(&[&["plan", "-f", "-"]], input), expected);
    }
}

#[test]
fn a_bad_manifest_is_refused_with_its_place_and_cause() {
    let bomb: String =
        (1..12).map(|level| format!("a{level}: &a{level} [{}]\n", format!("*a{},", level - 1).repeat(9))).collect();
    for (input, complaint) in [
        (
            format!("kind: Service\n---\n{}", JOB.replace("maxCost", "maxcost")),
            "standard input: line 4: BagOfTasksJob \"frames\": spec.maxcost is not a known field",
        ),
        (JOB.replace("runtime: 10s", "runtime: 8 seconds"), "spec.tasks[0].runtime \"8 seconds\" is not a duration"),
        (JOB.replace("resources:", "resource:"), "spec.template.spec.containers[0].resource is not a known field"),
        (JOB.replace("  deadline", "  dealine"), "spec.dealine is not a known field"),
        (JOB.replace("75s", "2030-01-31"), "RFC 3339"),
        (JOB.replace("runtime: 10s", "runtime: 10"), "needs its unit"),
        (JOB.replace("maxCost: 1", "maxCost: $1"), "a plain number"),
        (include_str!("../examples/history.csv").into(), "--trace"),
        (JOB.replace("count: 72", "count: -1"), "spec.tasks[0].count"),
        (JOB.replace("count: 72", "count: 1000001"), "split the job"),
        (JOB.replace("1Gi", "1GB"), "is not a quantity"),
        (JOB.replace("kind: BagOfTasksJob", "kind: BagOfTaskJob"), "is no kind of Burstline's"),
        (format!("{JOB}---\n{JOB}"), "is given twice"),
        (JOB.replace("  deadline", "\tdeadline"), "line 7"),
        (format!("a0: &a0 x\n{bomb}"), "standard input: passes a limit on nesting or aliases"),
        ("[".repeat(100_000), "standard input"),
        (String::new(), "there is no job"),
    ] {
        let (status, _, error) = burstline(&[&["plan", "-f", "-"], &FLEET], input);
        assert!(status == 1 && error.contains(complaint), "{complaint}: {error}");
    }
    assert!(burstline(&[&["plan", "-f", "-"]], JOB).2.contains("the manifests have no Node"));
}

#[test]
fn the_exit_status_tells_wrong_usage_from_a_deadline_out_of_reach() {
    assert_eq!(burstline(&[&["plan"]], "").0, 2);
    assert_eq!(burstline(&[&["plan", "--trace", "x", "--deadline-factor", "0"]], "").0, 2);
    assert_eq!(burstline(&[&["plan", "--trace", "absent"], &FLEET], "").0, 1);
    let late = JOB.replace("deadline: 75s", "deadline: 5s");
    let (status, out, _) = burstline(&[&["plan", "-f", "-"], &FLEET], &late);
    assert!(status == 3 && out.contains("The earliest that it could finish is in 14s"), "{out}");
    assert_eq!(burstline(&[&["simulate", "-f", "-"], &FLEET], &late).0, 0);
    let (status, out, _) = burstline(&[&["plan", "-f", "-"], &FLEET], JOB.replace("maxCost: 1", "maxCost: 0.01"));
    assert!(status == 3 && out.contains("1 of the jobs only with a higher maxCost"), "{out}");
}

#[test]
fn names_stay_text_in_the_schedule_the_report_and_the_terminal() {
    let folder = tempfile::tempdir().unwrap();
    let [schedule, report] = ["s.csv", "r.html"].map(|name| folder.path().join(name).to_str().unwrap().to_owned());
    let table = "job,runtime,deadline\n\"=SUM(1,2)\",1.5,60\n<script>\u{1b}[2J,1,60\n";
    let (_, out, _) =
        burstline(&[&["plan", "--exact", "--trace", "-", "--schedule", &schedule, "--report", &report], &FLEET], table);
    let [schedule, report] = [schedule, report].map(|path| std::fs::read_to_string(path).unwrap());
    assert!(
        schedule.starts_with("kind,job,task,host,vm_type,start,finish\ntask,\"'=SUM(1,2)\",0,own-1,,0.000,1.500\n"),
        "{schedule}"
    );
    assert!(report.contains("&lt;script&gt;") && !report.contains("<script") && !report.contains("http"));
    assert!(out.contains("<script>") && !out.contains('\u{1b}'));
}

#[test]
fn imported_jobs_plan_as_their_trace_does() {
    let table =
        "job,runtime,deadline,cpus\nMy Job,60,100,4\nMy Job,60,100,4\nmy job,30,100,1\nmy job,20,100,2\n007,50,100,4\n";
    let (status, manifests, notes) = burstline(&[&["import", "-"]], table);
    assert!(status == 0 && notes.contains("becomes 2 jobs"), "{notes}");
    let [imported, direct] = [("-f", manifests.as_str()), ("--trace", table)]
        .map(|(flag, input)| results(&[&["plan", "--exact", flag, "-"], &FLEET], input));
    assert_eq!(
        (&imported["tasks"], &imported["cost"], &imported["jobs"]),
        (&direct["tasks"], &direct["cost"], &json!(4))
    );

    let groups = |count: u32| {
        (1..=count).fold("job,runtime,deadline\n".to_owned(), |table, task| table + &format!("big,{task},1d\n"))
    };
    assert!(burstline(&[&["import", "-"]], groups(9000)).2.contains("--server-side"));
    assert!(burstline(&[&["import", "-"]], groups(10_001)).2.contains("split it"));
}

#[test]
fn a_replay_with_faults_repeats_for_its_seed_and_costs_less_than_an_autoscaler() {
    let replay = |flags: &[&str]| results(&[&["simulate", "--trace", "examples/history.csv"], &FLEET, flags], "");
    let faulty = |seed| replay(&["--node-loss-every", "2h", "--launch-failure-rate", "0.2", "--seed", seed]);
    assert!(faulty("1") == faulty("1") && faulty("1") != faulty("2") && faulty("1")["lostRuns"].as_u64() > Some(0));
    let (ours, eager) = (replay(&[]), replay(&["--policy", "eager"]));
    assert!(ours["jobsOnTime"] == 4 && ours["cost"].as_f64() < eager["cost"].as_f64(), "{ours} {eager}");
}

#[test]
fn a_quote_says_when_it_is_a_guess_or_only_the_declared_time_rules_the_deadline_out() {
    let undeclared = JOB.replace("      runtime: 10s\n", "");
    let (status, out, notes) = burstline(&[&["plan", "-f", "-", "-o", "json"], &FLEET], &undeclared);
    let job = serde_json::from_str::<Value>(&out).unwrap()["byJob"][0].take();
    assert!(status == 0 && notes.contains("only a guess"), "{notes}");
    assert_eq!((&job["declaredRuntimeSeconds"], &job["runtimeBasis"]), (&Value::Null, &json!("Guess")));
    for command in [&["simulate"][..], &["plan", "--exact"]] {
        let (status, _, error) = burstline(&[command, &["-f", "-"], &FLEET], &undeclared);
        assert!(status == 1 && error.contains("job \"frames\" has a group with no runtime"), "{error}");
    }

    let limit = JOB.replace("runtime: 10s", "runtime: 1000s");
    for (flags, reason) in [(&[][..], "Unproven"), (&["--exact"], "Hopeless")] {
        let (status, out, _) = burstline(&[&["plan", "-f", "-"], flags, &FLEET], &limit);
        assert!(status == 3 && out.contains(reason), "{out}");
    }
}

#[test]
fn a_replay_learns_by_namespace_and_workload_and_can_ignore_the_estimates() {
    let table = "job,submit,deadline,estimate,runtime,namespace,workload\n\
        fit,0,2h,1h,60,a,fit\nrefit,1h,2h,90m,60,a,fit\nother,2h,2h,1h,60,a,\nfit,3h,2h,1h,60,b,fit\n";
    let jobs = |flags: &[&str], field: &str| {
        let replay = results(&[&["simulate", "--trace", "-"], &FLEET, flags], table);
        replay["byJob"].as_array().unwrap().iter().map(|job| job[field].clone()).collect::<Vec<_>>()
    };
    assert_eq!(jobs(&[], "name"), ["a/fit", "refit", "other", "b/fit"]);
    assert_eq!(jobs(&[], "runtimeBasis"), ["Declared", "Workload", "Namespace", "Cluster"]);
    assert_eq!(jobs(&[], "declaredRuntimeSeconds"), [3600.0, 5400.0, 3600.0, 3600.0]);
    assert_eq!(jobs(&["--no-estimates"], "runtimeBasis"), ["Guess", "Workload", "Namespace", "Guess"]);
    assert!(jobs(&["--no-estimates"], "declaredRuntimeSeconds").iter().all(Value::is_null));

    let folder = tempfile::tempdir().unwrap();
    let report = folder.path().join("report.html");
    jobs(&["--report", report.to_str().unwrap()], "name");
    assert!(std::fs::read_to_string(report).unwrap().contains("<td>1h</td><td>1h</td><td>Declared</td>"));
    assert!(burstline(&[&["import", "-"]], table).1.contains("burstline.dev/workload: fit"));
}

#[test]
fn the_quickstart_replays_on_one_vm() {
    let replay = results(&[&["simulate", "-f", "examples/quickstart"]], "");
    assert_eq!([&replay["jobsOnTime"], &replay["vms"], &replay["cost"]], [&json!(1), &json!(1), &json!(0.1)]);
}

const OVERNIGHT: [&str; 3] = ["simulate", "-f", "examples/overnight"];

#[test]
fn a_comparison_is_the_two_replays_side_by_side() {
    let (eager, ours) = (results(&[&OVERNIGHT, &["--policy", "eager"]], ""), results(&[&OVERNIGHT], ""));
    let compared = results(&[&OVERNIGHT, &["--compare"]], "");
    assert_eq!((&compared["autoscaler"], &compared["burstline"]), (&eager, &ours));
    for misuse in [&["--picture", "x.svg"][..], &["--compare", "--policy", "eager"], &["--nodes", "2"]] {
        assert_eq!(burstline(&[&OVERNIGHT, misuse], "").0, 2, "{misuse:?}");
    }
}

const SACCT: [&str; 5] = ["simulate", "--trace", "examples/slurm/sacct.txt", "-f", "examples/slurm/fleet.yaml"];

#[test]
fn each_case_of_a_comparison_is_what_a_replay_of_its_own_gives() {
    let rows = Vec::from_iter(include_str!("../examples/slurm/sacct.txt").lines().skip(1));
    let ids = std::collections::HashSet::<_>::from_iter(rows.iter().map(|row| row.split(['_', '|']).next()));
    let compared = results(&[&SACCT, &["--compare", "--nodes", "2,3"]], "");
    assert_eq!(
        (&compared["burstline"]["tasks"], &compared["burstline"]["jobs"]),
        (&json!(rows.len()), &json!(ids.len()))
    );
    let third = "{kind: Node, metadata: {name: third}, status: {allocatable: {cpu: 32, memory: 128Gi}}}";
    for (case, factor, more_nodes) in [(0, "2", ""), (5, "8", third)] {
        let case = &compared["cases"][case];
        for (side, flags) in [
            ("burstline", &[][..]),
            ("autoscaler", &["--policy", "eager"]),
            ("ownNodesOnly", &["--policy", "eager", "--max-rent-per-hour", "0"]),
        ] {
            let alone = results(&[&SACCT, &["--deadline-factor", factor, "-f", "-"], flags], more_nodes);
            for field in ["cost", "jobsOnTime", "vms", "makespanSeconds"] {
                assert_eq!(case[side][field], alone[field], "{side} {field} at {factor}");
            }
        }
    }
    let rent = |case: usize| compared["cases"][case]["burstline"]["cost"].as_f64().unwrap();
    let saved = compared["purchases"][0]["rentSaved"].as_f64().unwrap();
    assert!(saved > 0.0 && (saved - (rent(0) - rent(3))).abs() < 1e-6, "{compared}");
    assert!(burstline(&[&SACCT, &["--deadline-factor", "2,4"]], "").2.contains("only simulate --compare"));
}

#[test]
fn a_comparison_counts_waits_and_its_page_states_its_assumptions_as_text() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("page.html");
    let vm_type = include_str!("../examples/quickstart/vm-type.yaml").replace("demo-8", "\"<b>\"");
    std::fs::write(folder.path().join("type.yaml"), vm_type).unwrap();
    // The eight own cores take the 24 tasks in three waves.
    let table = format!("job,runtime,deadline,<i>\n{}", "<a>,100,1h,\n".repeat(24));
    let flags = ["--report", path.to_str().unwrap(), "-f", folder.path().to_str().unwrap()];
    let compared = results(&[&["simulate", "--compare", "--exact", "--trace", "-"], &FLEET[..2], &flags], table);
    let unaided = &compared["cases"][0]["ownNodesOnly"];
    assert_eq!(
        ["meanWaitSeconds", "p95WaitSeconds", "cost"].map(|field| unaided[field].as_f64().unwrap()),
        [100.0, 200.0, 0.0]
    );
    let page = std::fs::read_to_string(path).unwrap();
    for words in ["Burstline pays 100% less.", "is a model", "true run time", "&lt;b&gt; (8 cores", "&lt;i&gt;"] {
        assert!(page.contains(words), "{words}: {page}");
    }
    assert!(!page.contains("<a>") && !page.contains("<i>") && !page.contains("<script"));
}

#[test]
fn a_comparison_says_how_many_jobs_fit_nowhere() {
    let export = "JobID|Submit|Elapsed|NCPUS\n1|2030-01-01T08:00:00|01:00:00|256\n2|2030-01-01T09:00:00|01:00:00|2\n";
    let (_, out, notes) = burstline(&[&["simulate", "--compare", "--trace", "-"], &FLEET], export);
    assert!(out.matches("1 of 2 jobs").count() == 9 && notes.contains("1 of the jobs never finish"), "{out}{notes}");
}

#[test]
fn a_tables_memory_and_gpus_decide_where_its_tasks_fit() {
    let tainted = json!({"taints": [{"key": "amd.com/gpu", "effect": "NoSchedule"}]});
    let room = json!({"allocatable": {"cpu": 64, "memory": "64Gi", "amd.com/gpu": 2}});
    let gpu_node = json!({"kind": "Node", "metadata": {"name": "gpu"}, "spec": tainted, "status": room});
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("fleet.yaml");
    std::fs::write(&path, format!("{}---\n{gpu_node}", include_str!("../examples/overnight/cluster.yaml"))).unwrap();
    let replay = |cells: &str| {
        let table = format!("job,runtime,deadline,memory,gpus\n{}", format!("a,1h,10h,{cells}\n").repeat(16));
        results(&[&["simulate", "--exact", "--trace", "-", "-f", path.to_str().unwrap()]], table)["byJob"][0].take()
    };
    let hours = ["1Gi,0", "32Gi,", "1Gi,1", "100Gi,0", ",3"].map(|cells| replay(cells)["finishSeconds"].as_f64());
    assert_eq!(hours.map(|seconds| seconds.map(|it| it / 3600.0)), [Some(1.0), Some(4.0), Some(8.0), None, None]);
}

#[test]
fn a_comparison_owns_up_to_late_jobs_and_to_saving_nothing() {
    for (job, verdict) in [
        (JOB.replace("maxCost: 1", "maxCost: 0"), "Burstline pays 100% less, with 1 more job late.\n"),
        (JOB.replace("count: 72", "count: 1"), "Burstline pays the same.\n"),
    ] {
        let (_, out, error) = burstline(&[&["simulate", "--compare", "-f", "-"], &FLEET], job);
        assert!(out.ends_with(verdict), "{out}{error}");
    }
}

#[test]
fn the_report_and_the_picture_mark_each_deadline_or_say_that_it_is_off_the_axis() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("drawn");
    let table = "job,runtime,deadline\n<a>,60,90\nb,60,2m\nc,60,2m\nfar,60,1d\n";
    for (flags, panels) in [(&["--report"][..], 1), (&["--compare", "--picture"], 2)] {
        results(&[&["simulate", "--exact", "--trace", "-"], &FLEET, flags, &[path.to_str().unwrap()]], table);
        let drawn = std::fs::read_to_string(&path).unwrap();
        // The axis runs from 150 to 970, and ends at the last deadline that it shows.
        for mark in ["class=\"due\" d=\"M765.0 ", "class=\"due\" d=\"M970.0 ", ">&lt;a&gt; due<", ">2 jobs due<"] {
            assert_eq!(drawn.matches(mark).count(), panels, "{mark}: {drawn}");
        }
        assert!(drawn.contains("One deadline lies beyond the right edge.") && !drawn.contains("<a>"), "{drawn}");
    }
}

#[test]
fn amounts_have_the_same_decimals_whatever_their_size() {
    let out = burstline(&[&OVERNIGHT, &["--policy", "eager"]], "").1;
    let costs = Vec::from_iter(out.lines().skip(1).take(3).map(|line| line.split_whitespace().nth(4).unwrap()));
    assert!(costs.contains(&"0.0000") && costs.iter().any(|cost| cost.parse::<f64>().unwrap() > 10.0), "{out}");
    assert!(costs.iter().all(|cost| cost.split_once('.').unwrap().1.len() == 4), "{out}");
}

#[test]
fn the_readmes_first_look_prints_what_it_shows() {
    let shown = include_str!("../README.md").split("```console\n$ burstline ").nth(1).unwrap();
    let (command, shown) = shown.split("```").next().unwrap().split_once('\n').unwrap();
    assert_eq!(burstline(&[&Vec::from_iter(command.split(' '))], "").1, shown);
    assert!(shown.ends_with("% less.\n"), "{shown}");
}

#[test]
fn completions_know_the_subcommands() {
    assert!(burstline(&[&["completions", "bash"]], "").1.contains("simulate"));
}

#[test]
fn a_quote_counts_only_the_nodes_that_are_free_to_use_and_warns_of_an_autoscalers() {
    let metadata = json!({"name": "rented", "labels": {"karpenter.sh/nodepool": "default"}});
    let node = json!({"apiVersion": "v1", "kind": "Node", "metadata": metadata, "status": {"allocatable": {"cpu": 64, "memory": "99Gi"}}});
    let plan = |flags: &[&str]| {
        burstline(
            &[&["plan", "--exact", "-f", "examples/quickstart", "-f", "-", "-o", "json"], flags],
            node.to_string(),
        )
    };
    let cost = |out: &str| serde_json::from_str::<Value>(out).unwrap()["cost"].as_f64().unwrap();
    let (_, out, warning) = plan(&[]);
    assert!(cost(&out) == 0.0 && warning.contains("--own-nodes"), "{out}{warning}");
    let (_, out, warning) = plan(&["--own-nodes", "!karpenter.sh/nodepool"]);
    assert_eq!((cost(&out), warning.as_str()), (0.1, ""));
    assert!(plan(&["--own-nodes", "a b"]).2.contains("label selector"));
}

const BUDGET: &str = "apiVersion: burstline.dev/v1alpha1\nkind: RentBudget\nmetadata: {name: lab}\n\
    spec: {perMonth: 0.05, namespaceSelector: {matchLabels: {team: lab}}}\n";

fn in_the_lab(namespace: &str) -> String {
    format!("{BUDGET}---\napiVersion: v1\nkind: Namespace\nmetadata: {{name: {namespace}, labels: {{team: lab}}}}\n")
}

#[test]
fn a_quote_names_the_budget_that_is_too_low_and_starts_from_its_status() {
    let plan = |manifests: &str| burstline(&[&["plan", "-f", "-", "-f", "examples/quickstart"]], manifests);
    let (status, out, _) = plan(&in_the_lab("default"));
    assert!(status == 3 && out.contains("RentBudget lab has too little left this month; a perMonth of 0.1 "), "{out}");
    assert!(out.contains("1 of the jobs only with a higher RentBudget"), "{out}");
    assert_eq!(plan(&in_the_lab("other")).0, 0);

    let with_status = |month: &str| {
        let status = format!("status: {{month: '{month}', spent: 0.75, held: 0.2}}\n---");
        plan(&in_the_lab("default").replace("0.05", "1").replace("---", &status))
    };
    assert_eq!(with_status("2001-01").0, 0);
    let month = || jiff::Timestamp::now().strftime("%Y-%m").to_string();
    let (before, out) = (month(), with_status(&month()).1);
    assert!(out.contains("a perMonth of 1.05 ") || before != month(), "{out}");
}

#[test]
fn a_replay_keeps_to_its_budgets_and_shows_each_namespace() {
    let folder = tempfile::tempdir().unwrap();
    let trace = folder.path().join("trace.csv");
    let rows = ["first,0,75,10,<a>\n", "second,1h,75,10,b\n"].map(|row| row.repeat(72)).concat();
    std::fs::write(&trace, format!("job,submit,deadline,runtime,namespace\n{rows}")).unwrap();
    let args = [&["simulate", "--exact", "-f", "-", "--trace", trace.to_str().unwrap()][..], &FLEET];
    let replay = results(&args, in_the_lab("b"));
    let line = |namespace, on_time, cost| json!({"namespace": namespace, "jobs": 1, "jobsOnTime": on_time, "tasks": 72, "cost": cost});
    assert_eq!(replay["byNamespace"], json!([line("<a>", 1, 0.1), line("b", 0, 0.0)]));
    assert_eq!((&replay["byJob"][1]["reason"], &replay["byBudget"][0]["cost"]), (&json!("OverBudget"), &json!(0.0)));
    let out = burstline(&args, in_the_lab("b")).1;
    assert!(out.contains("NAMESPACE  JOBS  ON TIME  TASKS  COST\n<a>        1     1        72     0.1000"), "{out}");
    assert!(out.contains("\nlab     0.0500"), "{out}");
}

#[test]
fn punctuality_and_cost_are_given_by_size_of_job() {
    // Each size has jobs at its bounds. Those that are due in a second are late, and the last has to rent.
    let jobs = [(1, "1h"), (1, "1h"), (1, "1"), (2, "1h"), (9, "1"), (10, "1h"), (99, "1h"), (100, "75")];
    let rows = (0..).zip(jobs).map(|(job, (tasks, deadline))| format!("j{job},{job}h,{deadline},10\n").repeat(tasks));
    let table = format!("job,submit,deadline,runtime\n{}", rows.collect::<String>());
    let args = [&["simulate", "--exact", "--trace", "-"][..], &FLEET];
    let replay = results(&args, &table);
    let line = |least, most: Option<u32>, jobs, on_time, cost: &Value| json!({"minTasks": least, "maxTasks": most, "jobs": jobs, "jobsOnTime": on_time, "cost": cost});
    let (free, rent) = (&json!(0.0), &replay["cost"]);
    let expected = [
        line(1, Some(1), 3, 2, free),
        line(2, Some(9), 2, 1, free),
        line(10, Some(99), 2, 2, free),
        line(100, None, 1, 1, rent),
    ];
    assert!(rent.as_f64() > Some(0.0));
    assert_eq!(replay["bySize"], json!(expected));

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("report.html");
    let text_and_report = |args: &[&[&str]], input: &str| {
        let out = burstline(&[args, &[&["--report", path.to_str().unwrap()]]].concat(), input).1;
        (out, std::fs::read_to_string(&path).unwrap())
    };
    let (out, report) = text_and_report(&args, &table);
    let top = "SIZE         JOBS  ON TIME  PERCENT  COST\n1 task       3     2        66.6%    0.0000\n";
    assert!(out.contains(top) && out.contains("\n100 or more  1     1        100.0%"), "{out}");
    assert!(report.contains("<td>2 to 9</td><td>2</td><td>1</td><td>50.0%</td>"), "{report}");

    let one_size = [&["plan", "--exact", "-f", "examples/quickstart"][..]];
    let (out, report) = text_and_report(&one_size, "");
    assert!(out.contains("On time") && !out.contains("SIZE") && !report.contains("SIZE"), "{out}");
    let expected = [
        line(1, Some(1), 0, 0, free),
        line(2, Some(9), 0, 0, free),
        line(10, Some(99), 1, 1, &json!(0.1)),
        line(100, None, 0, 0, free),
    ];
    assert_eq!(results(&one_size, "")["bySize"], json!(expected));
}

#[test]
fn a_bad_budget_is_refused_with_its_cause() {
    for (input, complaint) in [
        (BUDGET.replace("0.05", "-1"), "spec.perMonth must be from 0"),
        (BUDGET.replace("0.05", "$5"), "a plain number"),
        (BUDGET.replace("perMonth", "perWeek"), "spec.perWeek is not a known field"),
        (BUDGET.replace(", namespaceSelector: {matchLabels: {team: lab}}", ""), "missing field `namespaceSelector`"),
        (BUDGET.replace("{matchLabels: {team: lab}}", "{team: lab}"), "namespaceSelector.team is not a known field"),
        (BUDGET.replace("team: lab", "team: the lab"), "not a label's value"),
        (BUDGET.replace("name: lab", &format!("name: {}", "é".repeat(40))), "at most 63"),
        (format!("{BUDGET}---\n{BUDGET}"), "is given twice"),
    ] {
        let (status, _, error) = burstline(&[&["plan", "-f", "-", "-f", "examples/quickstart"]], input);
        assert!(status == 1 && error.contains(complaint), "{complaint}: {error}");
    }
}

const PLAIN: &str = include_str!("../examples/job.yaml");

#[test]
fn a_plain_job_is_quoted_within_its_parallelism_and_so_is_a_cron_jobs_next() {
    let finish =
        |manifest: &str| results(&[&["plan", "--exact", "-f", "-"], &FLEET], manifest)["makespanSeconds"].take();
    let small = PLAIN.replace("completions: 500", "completions: 16");
    assert_eq!(
        (finish(&small), finish(&small.replace("parallelism: 500", "parallelism: 2"))),
        (json!(1200.0), json!(4800.0))
    );
    let template = small[small.find("metadata").unwrap()..].replace('\n', "\n    ");
    let cron = format!(
        "apiVersion: batch/v1\nkind: CronJob\nmetadata: {{name: often}}\nspec:\n  jobTemplate:\n    {template}"
    );
    assert_eq!(finish(&cron), json!(1200.0));
    for (input, complaint) in [
        (PLAIN.replace("6h", "soon"), "annotation burstline.dev/deadline"),
        (PLAIN.replace("\"25\"", "25"), "put it in quotes"),
        (PLAIN.replace("parallelism", "paralelism"), "spec.paralelism is not a known field"),
        (PLAIN.replace("managedBy: burstline.dev", "managedBy: example.com"), "skipped a Job"),
    ] {
        let (status, _, error) = burstline(&[&["plan", "-f", "-"], &FLEET], input);
        assert!(status == 1 && error.contains(complaint), "{complaint}: {error}");
    }
}

#[test]
fn other_deadlines_are_priced_without_a_cluster_from_the_soonest_to_a_free_one() {
    let listed = results(&[&["deadlines", "-f", "examples/quickstart"]], "");
    let rows = listed["deadlines"].as_array().unwrap();
    let costs = Vec::from_iter(rows.iter().map(|row| row["cost"].as_f64().unwrap()));
    assert!(costs.len() >= 3 && costs.is_sorted_by(|a, b| a >= b) && costs[costs.len() - 1] == 0.0, "{listed:#}");
    let given = Vec::from_iter(rows.iter().filter(|row| row["given"] == true).map(|row| &row["cost"]));
    assert_eq!(given, [&results(&[&["plan", "-f", "examples/quickstart"]], "")["cost"]]);
    assert!(burstline(&[&["deadlines", "-f", "examples/overnight"]], "").2.contains("exactly one"));
}

const SUBMIT: [&str; 7] = ["submit", "list", "--image", "busybox", "--deadline", "1h", "--dry-run"];

#[test]
fn a_list_of_items_as_people_save_it_gives_the_same_job() {
    let items = ["a b.txt", " ü $(HOME) \"q\" ", "no", "007", "# x: [y"];
    let clean = items.join("\n");
    let (_, manifest, _) = burstline(&[&SUBMIT, &["--", "wc"]], &clean);
    assert_eq!(serde_saphyr::from_str::<Value>(&manifest).unwrap()["spec"]["tasks"], json!([{"items": items}]));
    assert_eq!(results(&[&["plan", "-f", "-"], &FLEET], &manifest)["tasks"], 5);
    let windows = format!("\u{feff}{}\r\n\r\n", items.join("\r\n"));
    for saved in [windows.encode_utf16().flat_map(u16::to_le_bytes).collect(), windows.into_bytes()] {
        assert_eq!(burstline(&[&SUBMIT, &["--", "wc"]], saved).1, manifest);
    }
    assert_eq!(burstline(&[&SUBMIT, &["-0", "--", "wc"]], items.join("\0") + "\0").1, manifest);
    for (input, complaint) in [
        (b"\n \n".to_vec(), "has no item"),
        (b"one\0two\0".to_vec(), "add -0"),
        (b"one\ncaf\xe9\n".to_vec(), "line 2"),
        (vec![b'x'; 70_000], "items[0] is longer than 64 KiB"),
        (b"some/file.txt\n".repeat(80_000), "split -C"),
    ] {
        let (status, _, error) = burstline(&[&SUBMIT], input);
        assert!(status == 1 && error.contains(complaint), "{complaint}: {error}");
    }
}

#[test]
fn quotes_and_replays_know_that_short_tasks_share_pods() {
    let job = JOB.replace("count: 72", "count: 20000").replace("runtime: 10s", "runtime: 10ms").replace("75s", "5m");
    for command in ["plan", "simulate"] {
        let with = |size: &str| {
            results(&[&[command, "-f", "-"], &FLEET], job.replace("maxCost: 1", &format!("tasksPerPod: {size}")))
        };
        for packed in [with("Auto"), with("500")] {
            assert_eq!(
                (&packed["tasks"], &packed["jobsOnTime"], &packed["cost"]),
                (&json!(20_000), &json!(1), &json!(0.0))
            );
            assert_eq!(packed["byJob"][0]["declaredRuntimeSeconds"], 0.01);
        }
    }
    let (status, _, error) = burstline(&[&["plan", "-f", "-"], &FLEET], job.replace("maxCost: 1", "tasksPerPod: 0"));
    assert!(status == 1 && error.contains("must be Auto, or a number"), "{error}");
}

#[test]
fn json_documents_between_dashes_are_read_as_kubectl_reads_them() {
    let job: Value = serde_saphyr::from_str(JOB).unwrap();
    let other = job.to_string().replace("frames", "others");
    for input in
        [format!("{job}\n---\n{other}\n"), format!("{job:#}\n# A remark.\n---\n{}", JOB.replace("frames", "others"))]
    {
        assert_eq!(results(&[&["simulate", "-f", "-"], &FLEET], input)["jobs"], 2);
    }
}

#[test]
fn submit_refuses_an_item_only_where_a_shell_would_run_it_and_notes_what_may_be_a_slip() {
    let submit = |command: &[&str], items: &str| {
        burstline(&[&["submit", "--image=x", "--deadline=1h", "--dry-run", "--"], command], items)
    };
    assert_eq!(submit(&["bash", "convert.sh", "-scale", "{}"], "a").0, 0);
    assert!(submit(&["bash", "-c", "-o", "pipefail", "cat {}"], "a").2.contains("as code"));
    for (command, items, note) in [("{1}", "a", "give --table"), ("{}", "a \n", "space at its end")] {
        let (status, _, error) = submit(&["echo", command], items);
        assert!(status == 0 && error.contains(note), "{error}");
    }
}
