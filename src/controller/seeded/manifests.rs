//! A scenario's objects, as their users would write them.

use serde_json::{Value, json};

use super::json::{merge, push};
use super::scenario::Scenario;
use super::scenario::fleet::{DAEMON_CPU, Machine, OwnNode, VmType, ZONES};
use super::scenario::ingredient::Ingredient::*;
use super::scenario::jobs::{Job, MEMORY, TEAMS};
use super::time::{MINUTE, SECOND, Time};

/// The controller's namespace.
pub const HOME: &str = "burstline-system";
pub const BUDGET: &str = "budget";
/// The exit code of a task that can never succeed.
pub const BROKEN: i32 = 42;
pub const LONG_GRACE: Time = 120 * SECOND;
pub const TOOLS_TASK: &str = "example.com/task";
const OURS: &str = "burstline.dev/v1alpha1";
const ZONE: &str = "topology.kubernetes.io/zone";
const HOST: &str = "kubernetes.io/hostname";

pub fn duration(time: Time) -> String {
    format!("{}s", time as f64 / 1000.0)
}

pub fn object(version: &str, kind: &str, namespace: Option<&str>, name: &str, rest: Value) -> Value {
    let mut object = json!({"apiVersion": version, "kind": kind, "metadata": {"name": name}});
    merge(&mut object, json!({"metadata": {"namespace": namespace}}));
    merge(&mut object, rest);
    object
}

/// All that exists at dawn.
pub fn cluster(scenario: &Scenario) -> Vec<Value> {
    let namespace = |name: &str| {
        let share = (name == TEAMS[0] && scenario.has(Shares)).then_some("3");
        let gives_way = (name == TEAMS[0] && scenario.has(PreemptibleTeam)).then_some("true");
        let annotations = json!({"burstline.dev/share": share, "burstline.dev/preemptible": gives_way});
        object("v1", "Namespace", None, name, json!({"metadata": {"annotations": annotations}}))
    };
    let mut objects = Vec::from(["kube-system", HOME, TEAMS[0], TEAMS[1]].map(namespace));
    objects.extend(scenario.nodes.iter().flat_map(|node| own_node(node, scenario)));
    objects.extend(scenario.vm_types.iter().map(vm_type));
    objects.extend(scenario.budget.iter().map(|budget| {
        let spec = json!({"namespaceSelector": namespaces(budget.namespace), "perMonth": budget.per_month});
        object(OURS, "RentBudget", None, BUDGET, json!({"spec": spec}))
    }));
    objects.extend(scenario.pod_quota.map(|most| {
        object("v1", "ResourceQuota", Some(TEAMS[0]), "few", json!({"spec": {"hard": {"pods": most.to_string()}}}))
    }));
    if scenario.has(DaemonSet) {
        let template = json!({"spec": {"template": {"spec": other_pod_spec(DAEMON_CPU)}}});
        objects.push(object("apps/v1", "DaemonSet", Some("kube-system"), "agent", template));
    }
    if scenario.has(InvalidJob) {
        let spec = json!({"deadline": "1h", "tasks": [{"count": 9}], "template": {"spec": {"containers": []}}});
        objects.push(object(OURS, "BagOfTasksJob", Some(TEAMS[0]), "invalid", json!({"spec": spec})));
    }
    objects.extend(scenario.jobs.iter().filter(|job| job.has(ZonalVolume)).flat_map(volume));
    objects
}

fn namespaces(only: Option<&str>) -> Value {
    only.map_or(json!({}), |name| json!({"matchLabels": {"kubernetes.io/metadata.name": name}}))
}

fn allocatable(machine: &Machine) -> Value {
    let mut amounts = json!({"cpu": format!("{}m", machine.cpu), "memory": format!("{}Mi", machine.memory)});
    merge(&mut amounts, json!({"nvidia.com/gpu": (machine.gpus > 0).then(|| machine.gpus.to_string())}));
    amounts
}

/// The Node, and the DaemonSet's pod on it if there is one. `extra` is merged into the Node.
pub fn node(name: &str, machine: &Machine, extra: Value, scenario: &Scenario) -> Vec<Value> {
    let status = json!({"allocatable": allocatable(machine), "conditions": [{"type": "Ready", "status": "True"}]});
    let labels = json!({HOST: name, ZONE: machine.zone, "kubernetes.io/os": "linux"});
    let mut node = object("v1", "Node", None, name, json!({"metadata": {"labels": labels}, "status": status}));
    node["status"]["allocatable"]["ephemeral-storage"] = "102400Mi".into();
    merge(&mut node, extra);
    let daemon = scenario.has(DaemonSet).then(|| {
        let mut pod = other_pod(&format!("agent-{name}"), name, DAEMON_CPU);
        let owner = json!({"apiVersion": "apps/v1", "kind": "DaemonSet", "name": "agent", "uid": "agent"});
        push(&mut pod["metadata"]["ownerReferences"], owner);
        pod
    });
    std::iter::once(node).chain(daemon).collect()
}

fn own_node(own: &OwnNode, scenario: &Scenario) -> Vec<Value> {
    let pool = if own.is_off_limits { "web" } else { "batch" };
    let labels = json!({"pool": pool, "burstline.dev/speed": own.machine.speed.to_string()});
    let taints = own.machine.is_tainted.then(|| json!([{"key": "special", "effect": "NoSchedule"}]));
    let mut objects =
        node(&own.name, &own.machine, json!({"metadata": {"labels": labels}, "spec": {"taints": taints}}), scenario);
    objects.extend((own.taken > 0).then(|| other_pod(&format!("server-{}", own.name), &own.name, own.taken)));
    objects
}

fn other_pod_spec(cpu: i64) -> Value {
    let container = json!({"name": "main", "image": "other", "resources": {"requests": {"cpu": format!("{cpu}m")}}});
    json!({"containers": [container], "tolerations": [{"operator": "Exists"}]})
}

fn other_pod(name: &str, node: &str, cpu: i64) -> Value {
    let mut pod = json!({"spec": other_pod_spec(cpu), "status": {"phase": "Running"}});
    pod["spec"]["nodeName"] = node.into();
    object("v1", "Pod", Some("kube-system"), name, pod)
}

fn vm_type(vm_type: &VmType) -> Value {
    let billing = json!({
        "increment": duration(vm_type.increment), "minimum": duration(vm_type.minimum),
        "alignment": if vm_type.is_on_the_clock { "Clock" } else { "Launch" },
    });
    let spec = json!({
        "allocatable": allocatable(&vm_type.machine), "speed": vm_type.machine.speed, "pricePerHour": vm_type.price,
        "billing": billing, "bootTime": duration(vm_type.boot), "joinTimeout": duration(vm_type.join_timeout),
        "maxLifetime": vm_type.lifetime.map(duration), "maxVms": vm_type.max_vms, "interruptible": vm_type.is_spot,
        "namespaceSelector": namespaces(vm_type.is_reserved.then_some(TEAMS[1])),
        "nodeLabels": {ZONE: vm_type.machine.zone}, "provider": {"simulated": {}},
    });
    object(OURS, "CloudVmType", None, vm_type.name, json!({"spec": spec}))
}

fn in_zone(job: &Job) -> Value {
    let others: Vec<&str> = ZONES.into_iter().filter(|zone| Some(*zone) != job.zone).collect();
    json!({"nodeSelectorTerms": [{"matchExpressions": [{"key": ZONE, "operator": "NotIn", "values": others}]}]})
}

fn volume(job: &Job) -> [Value; 2] {
    let volume = json!({"accessModes": ["ReadWriteMany"], "nodeAffinity": {"required": in_zone(job)}});
    let claim = json!({"accessModes": ["ReadWriteMany"], "volumeName": job.name});
    [
        object("v1", "PersistentVolume", None, &job.name, json!({"spec": volume})),
        object("v1", "PersistentVolumeClaim", Some(job.namespace), &job.name, json!({"spec": claim})),
    ]
}

fn template(job: &Job) -> Value {
    let limits = json!({"memory": format!("{MEMORY}Mi"), "nvidia.com/gpu": job.has(Gpus).then_some("1")});
    let mut container = json!({"name": "task", "image": job.name, "command": ["work"]});
    merge(&mut container, json!({"resources": {"requests": limits, "limits": limits}}));
    merge(&mut container, json!({"resources": {"requests": {"cpu": (job.cpu > 0).then(|| format!("{}m", job.cpu))}}}));
    merge(
        &mut container,
        json!({"resources": {"requests": {"ephemeral-storage": job.has(DiskRequest).then_some("1024Mi")}}}),
    );
    merge(&mut container, json!({"ports": job.has(HostPort).then(|| json!([{"containerPort": 80, "hostPort": 80}]))}));
    let (mut spec, own) = (json!({"restartPolicy": "Never", "containers": [container]}), json!({"app": job.name}));
    let apart = json!([{"labelSelector": {"matchLabels": own}, "topologyKey": HOST}]);
    let spread = json!({
        "maxSkew": 2, "topologyKey": ZONE, "whenUnsatisfiable": "DoNotSchedule", "labelSelector": {"matchLabels": own},
    });
    const REQUIRED: &str = "requiredDuringSchedulingIgnoredDuringExecution";
    let rules = [
        (ZoneSelector, json!({"nodeSelector": {ZONE: job.zone}})),
        (NodeAffinity, json!({"affinity": {"nodeAffinity": {REQUIRED: in_zone(job)}}})),
        (AntiAffinity, json!({"affinity": {"podAntiAffinity": {REQUIRED: apart}}})),
        (TopologySpread, json!({"topologySpreadConstraints": [spread]})),
        (ZonalVolume, json!({"volumes": [{"name": "data", "persistentVolumeClaim": {"claimName": job.name}}]})),
        (Toleration, json!({"tolerations": [{"key": "special", "operator": "Exists"}]})),
        (LongGrace, json!({"terminationGracePeriodSeconds": LONG_GRACE / SECOND})),
        (TaskTimeout, json!({"activeDeadlineSeconds": job.timeout() / SECOND})),
    ];
    rules.into_iter().filter(|(feature, _)| job.has(*feature)).for_each(|(_, rule)| merge(&mut spec, rule));
    json!({"metadata": {"labels": own}, "spec": spec})
}

pub fn job(job: &Job) -> Value {
    let rules = json!([
        {"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]},
        {"action": "FailJob", "onExitCodes": {"operator": "In", "values": [BROKEN]}},
    ]);
    let common = json!({"spec": {
        "template": template(job), "ttlSecondsAfterFinished": job.has(Ttl).then_some(30),
        "podFailurePolicy": job.has(FailurePolicy).then(|| json!({"rules": rules})),
    }});
    let mut object = if job.has(PlainJob) { plain_job(job) } else { bag(job) };
    merge(&mut object, common);
    object
}

/// It is labelled as Nextflow or Argo would, and has our gate. The world knows its task by an annotation of its own.
pub fn tool_pod(job: &Job, stage: usize, task: u32, attempt: u32) -> Value {
    let labels = match job.has(ToolDeletesPods) {
        true => json!({
            "nextflow.io/sessionId": job.name, "nextflow.io/runName": job.name,
            "nextflow.io/processName": format!("step{stage}"), "burstline.dev/workload": job.workflow,
        }),
        false => json!({"workflows.argoproj.io/workflow": job.name, "burstline.dev/workload": job.workflow}),
    };
    let annotations = json!({
        "burstline.dev/deadline": if job.has(BadAnnotation) { "soon".into() } else { deadline(job) },
        "burstline.dev/runtime": job.groups[0].declared.map(duration),
        "burstline.dev/max-cost": job.max_cost.map(|cap| cap.to_string()),
        "workflows.argoproj.io/node-name": format!("{}[{stage}].work({task}:item)({attempt})", job.name),
        TOOLS_TASK: task.to_string(),
    });
    let mut pod = object("v1", "Pod", Some(job.namespace), &format!("{}-{task}-{attempt}", job.name), template(job));
    let gates = json!([{"name": "burstline.dev/planned"}]);
    merge(
        &mut pod,
        json!({"metadata": {"labels": labels, "annotations": annotations}, "spec": {"schedulingGates": gates}}),
    );
    pod
}

fn deadline(job: &Job) -> String {
    // India is five and a half hours ahead of UTC all year.
    let minutes = ((job.arrives + job.window) / MINUTE + 330) % (24 * 60);
    match job.has(ClockDeadline) {
        true => format!("{:02}:{:02} Asia/Kolkata", minutes / 60, minutes % 60),
        false => duration(job.stated_window()),
    }
}

fn bag(job: &Job) -> Value {
    let groups = job.groups.iter().map(|group| {
        let items: Vec<String> = (0..group.count).map(|item| format!("{item}.csv")).collect();
        let mut tasks = if job.has(Items) { json!({"items": items}) } else { json!({"count": group.count}) };
        merge(&mut tasks, json!({"runtime": group.declared.map(duration)}));
        tasks
    });
    let per_pod = job.fixed_per_pod().map_or(json!("Auto"), Value::from);
    let max_memory = job.dice.of("memory").pick(&["2Gi", "1.2Gi"]);
    let spec = json!({
        "deadline": deadline(job), "tasks": groups.collect::<Vec<_>>(), "maxCost": job.max_cost,
        "maxParallel": job.max_parallel, "backoffLimitPerTask": job.retries,
        "maxFailedTasks": job.has(MaxFailedTasks).then_some(2), "whenLate": job.has(FailWhenLate).then_some("Fail"),
        "after": job.after.as_ref().map(|(_, name)| [name]),
        "preemptible": job.features.has_any(&[Preemptible, Backlog]).then_some(true),
        "tasksPerPod": job.has(TasksPerPod).then_some(per_pod),
        "maxMemory": job.features.has_any(&[MemoryHogs, EndlessMemory]).then_some(max_memory),
    });
    object(OURS, "BagOfTasksJob", Some(job.namespace), &job.name, json!({"spec": spec}))
}

/// With the defaults that the API server would fill in.
fn plain_job(job: &Job) -> Value {
    let annotations = json!({
        "burstline.dev/deadline": (!job.has(NoDeadline)).then(|| deadline(job)),
        "burstline.dev/runtime": job.groups[0].declared.map(duration),
        "burstline.dev/after": job.after.as_ref().map(|(_, name)| name),
        "burstline.dev/preemptible": job.features.has_any(&[Preemptible, Backlog]).then_some("true"),
        "burstline.dev/max-cost": job.max_cost.map(|cap| cap.to_string()),
    });
    let spec = json!({
        "managedBy": "burstline.dev/controller", "completions": job.times.len(), "suspend": false,
        "parallelism": job.max_parallel.unwrap_or(job.times.len()),
        "completionMode": if job.has(NonIndexed) { "NonIndexed" } else { "Indexed" },
        "backoffLimit": if job.has(LimitPerIndex) { i32::MAX as u32 } else { job.retries },
        "backoffLimitPerIndex": job.has(LimitPerIndex).then_some(job.retries),
        "activeDeadlineSeconds": job.active_deadline().map(|time| time / SECOND),
        "podReplacementPolicy": if job.has(FailurePolicy) { "Failed" } else { "TerminatingOrFailed" },
    });
    let rest = json!({"metadata": {"annotations": annotations}, "spec": spec});
    object("batch/v1", "Job", Some(job.namespace), &job.name, rest)
}
