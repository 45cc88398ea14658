//! What is fuzzed. A target must not panic or hang, and what it accepts must make sense.

use serde_json::{Value, json};

use crate::api::own_nodes::OwnNodes;
use crate::api::quantity::{Quantity, amounts, to_quantities};
use crate::api::rent_budget::RentBudget;
use crate::api::selectors::{Labels, Rules, selects};
use crate::api::{deadline, indexes, timestamp};
use crate::controller::tests::fuzzed;
use crate::controller::tests::manifests::{job, merged, node, plain_job, vm_type};
use crate::planner::MINUTE;
use crate::trace;
use crate::{cli, duration};

pub struct Target {
    pub name: &'static str,
    pub examples: fn() -> Vec<Vec<u8>>,
    /// It says whether the input was accepted.
    pub run: fn(&[u8]) -> bool,
}

pub const TARGETS: [Target; 11] = [
    Target {
        name: "durations",
        examples: || {
            texts(&["0", "90s", "1h30m", "2.5d", "1ms500µs", "2030-01-31T18:00:00+01:00", "Mon 08:00 Europe/London"])
        },
        run: durations,
    },
    Target { name: "quantities", examples: || texts(&["2", "0.5", "100m", "1.5Gi", "1e3", "12E"]), run: quantities },
    Target { name: "selectors", examples: selector_examples, run: selectors },
    Target { name: "indexes", examples: || texts(&["", "7", "0-3,7,9-10", "5,999990-999999"]), run: index_lists },
    Target { name: "records", examples: || jsons(fuzzed::stored_records()), run: fuzzed::resume_from },
    Target { name: "reports", examples: || jsons(fuzzed::launcher_reports()), run: fuzzed::hear_report },
    Target { name: "manifests", examples: manifest_examples, run: cli::quote_manifests },
    Target { name: "swf", examples: || texts(&[SWF]), run: traces },
    Target { name: "tables", examples: || texts(&TABLES), run: traces },
    Target { name: "slurm", examples: || texts(&SLURM), run: traces },
    Target { name: "kubernetes", examples: kubernetes_examples, run: traces },
];

const SWF: &str = "; Version: 2.2\n; MaxProcs: 128\n\
    1 0 5 100 4 -1 -1 4 300 -1 1 7 1 3 1 -1 -1 -1\n\
    2 20 0 1.5 1 -1 -1 1 60 -1 1 7 1 3 1 -1 -1 -1\n\
    3 4000 9 3600 16 -1 -1 16 -1 -1 0 8 1 -1 1 -1 -1 -1\n";
const SLURM: [&str; 3] = [
    "JobID|User|JobName|Submit|Start|Elapsed|Timelimit|State|AllocTRES\n\
     7_1|ada|a|b|2030-01-01T08:00:00|2030-01-01T08:00:05|1-00:10:00|UNLIMITED|TIMEOUT|cpu=4,mem=1.50G,gres/gpu:a100=2\n\
     7_1.batch||batch|2030-01-01T08:00:05|2030-01-01T08:00:05|00:10:00||FAILED|cpu=4\n\
     7_[2-9%2]|ada|a|2030-01-01T08:00:00|Unknown|00:00:00|10:00|PENDING|\n",
    "JobIDRaw,Account,Cluster,Submit,ElapsedRaw,TimelimitRaw,NCPUS,NNodes,ReqMem,ReqGRES\n\
     8,lab,east,1893484800,60,5,2K,2,500Mc,\"gpu:v100:2,mic:1\"\n8,lab,west,1893484900,9,5,1,1,4Gn,\n",
    "JobID|Start|End|State|\n9+0|2030-01-01T08:00:00+01:00|2030-01-01 08:00:00|REQUEUED|\n",
];
const TABLES: [&str; 4] = [
    "job,runtime,deadline,memory,gpus\na,60,600,1.5Gi,2\nb,60,600,4 GB,\n",
    "job,runtime,deadline,cpus\na,1.5,5400,0.5\na,20m 34s,5400,0.5\nb,\"1,234\",2h,2\n",
    "sep=;\njob;runtime;deadline;submit;estimate;count\na;1,5;01:30:00;10;2;3\nb;60;0-02:00:00;20;90;1\n",
    "namespace\tjob\tworkload\tsubmit\truntime\tdeadline\nlab\ta\tnightly\t0\t60\t600\n",
];

fn texts(all: &[&str]) -> Vec<Vec<u8>> {
    all.iter().map(|text| text.as_bytes().to_vec()).collect()
}

fn jsons(all: Vec<Value>) -> Vec<Vec<u8>> {
    all.iter().map(|value| value.to_string().into_bytes()).collect()
}

fn durations(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let deadline = deadline::read("deadline", &text, 0, None).map(timestamp);
    let Ok(time) = duration::parse(&text) else { return deadline.is_ok() };
    assert!((0..=duration::LONGEST).contains(&time));
    assert_eq!(duration::parse(&duration::format(time)), Ok(time));
    assert!(duration::parse(&duration::roughly(time)).is_ok_and(|rough| (rough - time).abs() <= MINUTE));
    true
}

fn quantities(input: &[u8]) -> bool {
    let value = serde_json::from_slice(input).unwrap_or_else(|_| String::from_utf8_lossy(input).into());
    let Some(millis) = Quantity(value).millis() else { return false };
    let again = amounts("", &to_quantities(&[("cpu".into(), millis)].into())).unwrap()["cpu"];
    // They pass through floating point, which is exact only up to some gigabytes.
    assert!(millis >= 0 && (again - millis).abs() <= millis >> 32, "{millis} is read back as {again}");
    true
}

fn selector_examples() -> Vec<Vec<u8>> {
    let rules = json!([{"key": "zone", "operator": "In", "values": ["a", "b"]}, {"key": "old", "operator": "Exists"}]);
    let newer = json!([{"key": "generation", "operator": "Gt", "values": ["3"]}]);
    let written = [
        json!({"matchLabels": {"zone": "a"}, "matchExpressions": rules}),
        json!({"nodeSelectorTerms": [{"matchExpressions": newer, "matchFields": rules}]}),
    ];
    [texts(&["!karpenter.sh/nodepool", "zone in (a, b),pool!=web,gpu", "zone==a"]), jsons(written.into())].concat()
}

fn selectors(input: &[u8]) -> bool {
    let labels = Labels::from([("zone".into(), "a".into()), ("generation".into(), "4".into())]);
    let Ok(value) = serde_json::from_slice::<Value>(input) else {
        let Ok(own) = String::from_utf8_lossy(input).parse::<OwnNodes>() else { return false };
        // The controller and the scheduler must take it to mean the same nodes.
        let affinity = json!({"nodeSelectorTerms": [{"matchExpressions": own.terms()}]});
        let rules = Rules { affinity: serde_json::from_value(affinity).ok(), ..Rules::default() };
        assert!(own.terms().is_empty() || own.include(&labels) == rules.select(None, &labels));
        return true;
    };
    Rules { affinity: serde_json::from_value(value.clone()).ok(), ..Rules::default() }.select(Some("node"), &labels);
    let budget = json!({"metadata": {"name": "team"}, "spec": {"perMonth": 1, "namespaceSelector": value}});
    let Ok(budget) = serde_json::from_value::<RentBudget>(budget) else { return false };
    // A selector that cannot be read lets no one spend on a type, and lets no one escape a budget.
    assert!(!selects(&budget.spec.namespace_selector, &labels) || budget.terms().selects(&labels));
    true
}

fn index_lists(input: &[u8]) -> bool {
    let Some(ranges) = indexes::parse(&String::from_utf8_lossy(input), u32::MAX) else { return false };
    let numbers = Vec::from_iter(ranges.into_iter().flatten().take(1000));
    assert!(numbers.is_sorted_by(|a, b| a < b));
    let text = indexes::format(numbers.iter().copied(), usize::MAX).unwrap_or_default();
    assert!(indexes::parse(&text, u32::MAX).unwrap().into_iter().flatten().eq(numbers));
    true
}

fn manifest_examples() -> Vec<Vec<u8>> {
    let ours = |object: Value| merged(object, json!({"apiVersion": "burstline.dev/v1alpha1"}));
    let apart = json!([{"topologyKey": "zone", "labelSelector": {"matchLabels": {"app": "a"}}}]);
    let container = json!({
        "name": "task", "command": ["work"], "ports": [{"containerPort": 80, "hostPort": 80}],
        "resources": {"requests": {"cpu": "500m"}, "limits": {"memory": "1Gi"}},
    });
    let pod = json!({
        "containers": [container], "initContainers": [{"name": "first"}], "priority": 1, "activeDeadlineSeconds": 600,
        "affinity": {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": apart}},
        "topologySpreadConstraints": [{"topologyKey": "zone", "maxSkew": 1, "minDomains": 1, "whenUnsatisfiable": "DoNotSchedule"}],
    });
    let template = json!({"metadata": {"labels": {"app": "a"}}, "spec": pod});
    let groups = json!([{"count": 8, "runtime": "10m", "indexes": "2-9"}, {"items": ["a", "b"], "runtime": "1s"}]);
    let bag = json!({"template": template, "tasks": groups, "maxCost": 5, "maxParallel": 4, "maxMemory": "2Gi", "tasksPerPod": 2});
    let plain = plain_job(json!({
        "completionMode": "Indexed", "completions": 9, "parallelism": 3, "activeDeadlineSeconds": 900,
        "successPolicy": {"rules": [{"succeededIndexes": "0-3", "succeededCount": 2}]},
        "template": {"metadata": {"annotations": {"a": "b"}}},
    }));
    let cron = json!({"kind": "CronJob", "metadata": {"name": "cron"}, "spec": {"jobTemplate": plain}});
    let billing = json!({"increment": "1m", "minimum": "10m", "alignment": "Clock"});
    let terms = json!({"billing": billing, "speed": 2, "maxLifetime": "2h", "nodeLabels": {"zone": "a"}});
    let budget =
        json!({"kind": "RentBudget", "metadata": {"name": "team"}, "spec": {"perMonth": 9, "namespaceSelector": {}}});
    let quota =
        json!({"kind": "ResourceQuota", "metadata": {"name": "few"}, "spec": {"hard": {"pods": "6", "cpu": 9}}});
    let fleet = [node("own", 1), ours(vm_type("small", terms)), ours(budget), quota];
    let lists =
        [ours(job(0, bag)), plain, cron].map(|job| json!({"kind": "List", "items": ([&fleet[..], &[job]].concat())}));
    let quickstart = [
        include_str!("../../examples/quickstart/nodes.yaml"),
        include_str!("../../examples/quickstart/vm-type.yaml"),
        include_str!("../../examples/quickstart/job.yaml"),
    ];
    [jsons(lists.into()), texts(&[&quickstart.join("\n---\n")])].concat()
}

fn kubernetes_examples() -> Vec<Vec<u8>> {
    let (early, late) = ("2030-01-01T08:00:00Z", "2030-01-01T08:10:00Z");
    let limits = json!({"cpu": "500m", "memory": "1Gi", "nvidia.com/gpu": 1});
    let spec = json!({"containers": [{"resources": {"limits": limits}}], "activeDeadlineSeconds": 900});
    let job = json!({
        "kind": "Job", "metadata": {"name": "a", "namespace": "lab", "uid": "1", "creationTimestamp": early},
        "spec": {"completions": 5, "parallelism": 2, "template": {"spec": spec}},
        "status": {"succeeded": 5, "startTime": early, "completionTime": late},
    });
    let owners = json!([{"kind": "Job", "name": "a", "uid": "1"}]);
    let ran = json!([{"state": {"terminated": {"startedAt": early, "finishedAt": late}}}]);
    let pod = json!({
        "kind": "Pod", "metadata": {"name": "a-0", "namespace": "lab", "creationTimestamp": early, "ownerReferences": owners},
        "spec": spec, "status": {"phase": "Succeeded", "containerStatuses": ran},
    });
    let list = json!({"kind": "List", "items": [job, pod]});
    [texts(&[&serde_saphyr::to_string(&list).unwrap()]), jsons(vec![job, list])].concat()
}

fn traces(input: &[u8]) -> bool {
    let simple = trace::Options { deadline_factor: Some(2.0), ..trace::Options::default() };
    let bagged = trace::Options {
        per_processor: true,
        requested_time: true,
        user_namespaces: true,
        bag_gap: Some(MINUTE),
        min_deadline: MINUTE,
        ..simple
    };
    let read = |options| trace::read(input, 1 << 20).and_then(|bytes| trace::parse(bytes, options)).ok();
    let jobs = Vec::from_iter([simple, bagged].into_iter().filter_map(read).flat_map(|trace| trace.jobs));
    let is_time = |time: i64| (1..=duration::LONGEST).contains(&time);
    for job in &jobs {
        assert!((0..=duration::LONGEST).contains(&job.submit) && is_time(job.window), "{job:?}");
        for tasks in &job.tasks {
            assert!(tasks.count > 0 && tasks.size.milli_cpus > 0 && tasks.size.memory >= 0, "{job:?}");
            assert!(is_time(tasks.runtime) && tasks.estimate.is_none_or(is_time), "{job:?}");
        }
    }
    !jobs.is_empty()
}
