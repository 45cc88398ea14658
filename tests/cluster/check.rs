//! `burstline check`, on an install by Helm that rents through the real Karpenter.

use crate::support::karpenter::{CLAIMS, Karpenter, SMALL, settings};
use crate::support::manifests::merged;
use crate::support::*;

const DEPLOYMENT: &str = "/apis/apps/v1/namespaces/burstline-system/deployments/burstline";

fn kwok_type(name: &str, spec: Value) -> Value {
    let usual = json!({
        "allocatable": {"cpu": "3900m", "memory": "7Gi"}, "bootTime": "10s", "billing": {"minimum": "10m"}, "pricePerHour": 0.6,
        "nodeLabels": {"kubernetes.io/arch": "amd64"}, "provider": {"karpenter": settings(SMALL)},
    });
    vm_type(name, merged(usual, spec))
}

/// No kubelet runs the chart's pod, so the test does, with its service account.
async fn installed() -> (Controller, Karpenter, Cluster) {
    let cluster = Cluster::bare().await;
    let karpenter = Karpenter::start(&cluster).await;
    let values =
        json!({"image": {"repository": "none"}, "providers": ["karpenter"], "ownNodes": "!karpenter.sh/nodepool"});
    let install = "install burstline charts/burstline -n burstline-system --create-namespace -f -";
    stdout(cluster.run("helm", &install.split(' ').collect::<Vec<_>>(), &values.to_string()).await);
    let objects = [node("own", 4), kwok_type("small", json!({})), kwok_type("other", json!({"pricePerHour": 0.7}))];
    let cluster = cluster.admit_controller(&objects).await;
    let flags = ["--providers", "karpenter", "--leader-elect", "true"];
    let controller = cluster.controller(&flags).await;
    eventually("the types", async || cluster.list(TYPES).await.iter().all(|it| it["status"].is_object())).await;
    (controller, karpenter, cluster)
}

/// Returns the report, whose problems must agree with the exit status.
async fn check(cluster: &Cluster, args: &[&str], input: &str) -> Value {
    let output = cluster.run("burstline", &[&["check", "-o", "json"], args].concat(), input).await;
    let report: Value = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    assert_eq!(output.status.code(), Some(i32::from(report["problems"] != 0)), "{report:#}");
    report
}

fn problems<'a>(report: &'a Value, check: &str) -> Vec<&'a str> {
    let findings = report["findings"].as_array().unwrap().iter();
    let problems =
        findings.filter(|it| it["level"] == "problem" && it["check"] == check && !text(&it["remedy"]).is_empty());
    problems.map(|finding| text(&finding["message"])).collect()
}

#[track_caller]
fn assert_names(report: &Value, check: &str, words: &str) {
    assert!(problems(report, check).iter().any(|message| message.contains(words)), "{check}: {words}: {report:#}");
}

/// It stands in for Kubernetes 1.31, and says whether this version can do so.
async fn drop_managed_by(cluster: &Cluster) -> bool {
    let version = "admissionregistration.k8s.io/v1";
    if cluster.get(&format!("/apis/{version}/mutatingadmissionpolicies")).await.is_null() {
        return false;
    }
    let rule = json!({"apiGroups": ["batch"], "apiVersions": ["v1"], "resources": ["jobs"], "operations": ["CREATE"]});
    let removal = json!({"patchType": "JSONPatch", "jsonPatch": {"expression": "[JSONPatch{op: 'remove', path: '/spec/managedBy'}]"}});
    let policy =
        json!({"matchConstraints": {"resourceRules": [rule]}, "mutations": [removal], "reinvocationPolicy": "Never"});
    let object = |kind: &str, spec: Value| json!({"apiVersion": version, "kind": kind, "metadata": {"name": "old"}, "spec": spec});
    let binding = object("MutatingAdmissionPolicyBinding", json!({"policyName": "old"}));
    cluster.apply(&[object("MutatingAdmissionPolicy", policy), binding]).await;
    true
}

#[tokio::test]
async fn a_sound_install_passes_and_each_planted_fault_is_named() {
    let (controller, _karpenter, cluster) = installed().await;
    let sound = check(&cluster, &[], "").await;
    assert_eq!([&sound["problems"], &sound["warnings"], &sound["skipped"]], [0; 3], "{sound:#}");
    drop(controller);

    let of_karpenter = |settings: Value| json!({"provider": {"karpenter": settings}});
    let restricted = json!({"nodeLabels": {"karpenter.sh/mine": "yes"}});
    let faults = [
        (
            "lonely",
            json!({"namespaceSelector": {"matchLabels": {"team": "nobody"}}}),
            "namespaces",
            "selects no namespace (team=nobody)",
        ),
        ("bytes", json!({"allocatable": {"memory": 16}}), "types", "has memory: 16, which is 16 bytes"),
        ("dear", json!({"pricePerHour": 60}), "prices", "at 60 an hour is 100 times dearer"),
        (
            "classless",
            of_karpenter(json!({"nodeClassRef": {"name": "absent"}})),
            "providers",
            "cannot launch: there is no KWOKNodeClass absent",
        ),
        (
            "unready",
            of_karpenter(json!({"nodeClassRef": {"name": "unready"}})),
            "providers",
            "cannot launch: the KWOKNodeClass unready is not Ready: no subnets",
        ),
        (
            "foreign",
            of_karpenter(json!({"nodeClassRef": {"group": "karpenter.k8s.aws"}})),
            "providers",
            "cannot launch: this cluster has no kind",
        ),
        ("refused", restricted, "providers", "cannot launch: its NodeClaim is refused"),
    ];
    let class =
        json!({"apiVersion": "karpenter.kwok.sh/v1alpha1", "kind": "KWOKNodeClass", "metadata": {"name": "unready"}});
    cluster.apply(&[class]).await;
    let unready = json!({"type": "Ready", "status": "False", "reason": "No", "message": "no subnets", "lastTransitionTime": "2030-01-01T00:00:00Z"});
    let classes = "/apis/karpenter.kwok.sh/v1alpha1/kwoknodeclasses";
    cluster.patch(classes, "unready/status", json!({"status": {"conditions": [unready]}})).await;
    let types: Vec<Value> = faults.iter().map(|(name, spec, ..)| kwok_type(name, spec.clone())).collect();
    let in_files = check(&cluster, &["-f", "-"], &json!({"kind": "List", "items": types}).to_string()).await;
    cluster.apply(&types).await;
    let in_install = check(&cluster, &["--skip", "controller"], "").await;
    for report in [&in_files, &in_install] {
        faults.iter().for_each(|(name, _, check, words)| assert_names(report, check, &format!("{name} {words}")));
        assert_eq!(report["problems"], faults.len(), "{report:#}");
    }

    let rented = merged(node("theirs", 4), json!({"metadata": {"labels": {"karpenter.sh/nodepool": "default"}}}));
    cluster.apply(&[rented]).await;
    let with_args = async |args: Value| {
        let mut deployment = cluster.get(DEPLOYMENT).await;
        deployment["metadata"]["resourceVersion"].take();
        deployment["spec"]["template"]["spec"]["containers"][0]["args"] = args;
        cluster.call("PUT", DEPLOYMENT, deployment).await.unwrap();
        check(&cluster, &["--skip", "controller,rights,providers"], "").await
    };
    for (selector, words) in
        [("pool=bacth", "matches none of 2 nodes"), ("!karpenter.sh/nodepol", "rents the node theirs")]
    {
        assert_names(&with_args(json!(["run", "--own-nodes", selector])).await, "own-nodes", words);
    }
    let unset = with_args(json!(["run"])).await;
    assert_names(&unset, "own-nodes", "rents the node theirs");
    assert_names(&unset, "types", "small needs the provider karpenter");

    let without = |path: &str| json!([{"op": "remove", "path": path}]).to_string();
    let field = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/maxMemory";
    cluster.kubectl(&["patch", "crd", "bagoftasksjobs.burstline.dev", "--type=json", "-p", &without(field)]).await;
    cluster.kubectl(&["delete", "crd", "jobrecords.burstline.dev"]).await;
    cluster.kubectl(&["patch", "clusterrole", "burstline", "--type=json", "-p", &without("/rules/0")]).await;
    let report = check(&cluster, &["--rent", "small", "--max-cost", "1"], "").await;
    assert_names(&report, "crds", "jobrecords.burstline.dev is not installed");
    assert_names(&report, "crds", "lacks spec.maxMemory");
    assert_names(&report, "rights", "may not get, list, watch, delete bagoftasksjobs");
    assert_eq!((cluster.list(JOBS).await.len(), &report["rented"]), (0, &Value::Null));
    eventually("the Lease to age", async || !problems(&check(&cluster, &[], "").await, "controller").is_empty()).await;
}

#[tokio::test]
async fn a_kubernetes_that_drops_managed_by_is_named() {
    let cluster = Cluster::started(&[("BURSTLINE_MANAGED_BY", "false")]).await;
    if cluster.get("/version").await["minor"] != "31" && !drop_managed_by(&cluster).await {
        return println!("SKIPPED: this version of Kubernetes cannot be made to drop managedBy.");
    }
    eventually("managedBy to be dropped", async || {
        let report = check(&cluster, &["-f", "examples/job.yaml"], "").await;
        problems(&report, "kubernetes").iter().any(|message| message.contains("drops a Job's managedBy"))
    })
    .await;
    let bare = check(&cluster, &[], "").await;
    assert_eq!((problems(&bare, "crds").len(), problems(&bare, "controller")), (8, vec!["None was found."]));
}

#[tokio::test]
async fn one_vm_is_rented_measured_and_released_and_none_is_left_by_a_failure_or_an_interruption() {
    let (controller, karpenter, cluster) = installed().await;
    let too_little = check(&cluster, &["--rent", "small", "--max-cost", "0.01"], "").await;
    assert_names(&too_little, "rent", "Nothing was rented (OverBudget)");

    let report = check(&cluster, &["--rent", "small", "--max-cost", "0.2"], "").await;
    let rented = &report["rented"];
    assert_eq!((&report["problems"], &rented["allocatable"]["cpu"]), (&json!(0), &json!("3900m")), "{report:#}");
    // Karpenter drains even an empty Node for five seconds, which it counts from the whole second before.
    assert!(
        number(&rented["bootSeconds"]) > 0.0 && (4.0..120.0).contains(&number(&rented["releaseSeconds"])),
        "{rented}"
    );
    assert_close(number(&rented["cost"]), 0.1);
    assert_eq!((karpenter.claims().len(), cluster.list(CLAIMS).await.len(), cluster.list(JOBS).await.len()), (1, 0, 0));
    cluster.assert_all_released().await;
    let ledger = cluster.burstline_json(&["cost", "--by", "vm-type", "-A"]).await;
    assert_close(number(&ledger["total"]), 0.1);

    for signal in ["-INT", "-KILL"] {
        let (claims, mut command) = (karpenter.claims().len(), cluster.command("burstline"));
        command.args(["check", "--rent", "small", "--max-cost", "0.2"]).stdout(std::process::Stdio::null());
        // With a short minimum, the controller does not keep the VM for its paid time.
        cluster.patch(TYPES, "small", json!({"spec": {"billing": {"minimum": "1s"}}})).await;
        let mut running = Process(command.spawn().unwrap());
        eventually("a claim", async || karpenter.claims().len() > claims).await;
        stdout(cluster.run("kill", &[signal, &running.0.id().to_string()], "").await);
        eventually("its end", async || running.0.try_wait().unwrap().is_some()).await;
        if signal == "-INT" {
            assert_eq!((cluster.list(CLAIMS).await.len(), cluster.list(JOBS).await.len()), (0, 0));
        }
        cluster.assert_all_released().await;
        assert_eq!((karpenter.claims().len(), cluster.list(CLAIMS).await.len()), (claims + 1, 0));
    }

    cluster.patch(TYPES, "other", json!({"spec": {"provider": {"karpenter": settings("absent")}}})).await;
    let failed = check(&cluster, &["--rent", "other", "--max-cost", "0.2"], "").await;
    assert_names(&failed, "rent", "instance type not found");
    assert_eq!((karpenter.claims().len(), cluster.list(CLAIMS).await.len()), (4, 0));
    drop(controller);
}

#[tokio::test]
async fn every_right_in_the_charts_roles_is_asked_about() {
    let cluster = Cluster::bare().await.prepared("karpenter,simulated", &[]).await;
    cluster.apply(&[vm_type("pretend", json!({})), kwok_type("small", json!({}))]).await;
    assert_eq!(problems(&check(&cluster, &[], "").await, "rights"), [""; 0]);
    let (rbac, labelled) = ("/apis/rbac.authorization.k8s.io/v1", "app.kubernetes.io/name");
    let listed = async |kind: &str| cluster.list(&format!("{rbac}/{kind}?labelSelector={labelled}")).await;
    let roles = [listed("clusterroles").await, listed("roles").await].concat();
    cluster.kubectl(&["delete", "clusterrolebindings,rolebindings", "-A", "-l", labelled]).await;

    let each = |list: &Value| list.as_array().into_iter().flatten().map(|it| text(it).to_owned()).collect::<Vec<_>>();
    let rules: Vec<Value> = roles.iter().flat_map(|role| role["rules"].as_array().unwrap().clone()).collect();
    assert!(rules.len() > 10);
    // The authorizer takes a moment to forget a binding.
    pause(2.0).await;
    let report = check(&cluster, &[], "").await;
    let lacking: Vec<Vec<&str>> = problems(&report, "rights")[0]
        .split("; ")
        .map(|one| one.trim_end_matches('.').split([' ', ',']).collect())
        .collect();
    for rule in rules {
        for (resource, verb) in
            each(&rule["resources"]).iter().flat_map(|it| each(&rule["verbs"]).into_iter().map(move |verb| (it, verb)))
        {
            let is_named =
                lacking.iter().any(|words| words.contains(&resource.as_str()) && words.contains(&verb.as_str()));
            assert!(is_named, "src/cli/check/rights.rs does not ask whether the controller may {verb} {resource}");
        }
    }
}

#[tokio::test]
async fn files_are_checked_with_no_cluster() {
    let run = async |args: &[&str], input: Value| {
        let mut command = std::process::Command::new(BINARY);
        command.current_dir(ROOT).env("KUBECONFIG", "/dev/null").env_remove("KUBERNETES_SERVICE_HOST");
        command.arg("check").args(args);
        let ended = output(command, input.to_string()).await;
        (ended.status.code().unwrap(), String::from_utf8([ended.stdout, ended.stderr].concat()).unwrap())
    };
    let (status, said) = run(&["-f", "examples/catalog"], Value::Null).await;
    assert!(status == 0 && said.contains("0 problems, 0 warnings, 4 skipped"), "{said}");

    let items = [
        node("own", 1),
        json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "lab"}}),
        vm_type("misspelt", json!({"maxVMs": 1})),
        vm_type(
            "cores",
            json!({"allocatable": {"cpu": 3920}, "namespaceSelector": {"matchLabels": {"team": "a\u{1b}"}}}),
        ),
        job(
            "tiny",
            1,
            "1s",
            "1m",
            json!({"template": {"spec": {"containers": [{"name": "a", "image": "a", "resources": {"requests": {"memory": 512}}}]}}}),
        ),
    ];
    let (status, said) = run(&["-f", "-", "--own-nodes", "pool=none"], json!({"kind": "List", "items": items})).await;
    for words in [
        "spec.maxVMs is not a known field",
        "counts whole cores",
        "selects no namespace",
        "tiny cannot be used",
        "matches none of 1 node",
    ] {
        assert!(status == 1 && said.contains(words) && !said.contains('\u{1b}'), "{words}: {said}");
    }
    for (args, status, words) in [
        (&["-f", "examples/karpenter.values"][..], 1, "give what helm template makes of it"),
        (&["-f", "-"], 1, "nothing to check"),
        (&["--rent", "small"], 2, "--max-cost"),
        (&[], 1, "found no cluster"),
    ] {
        let (found, said) = run(args, Value::Null).await;
        assert!(found == status && said.contains(words), "{args:?}: {said}");
    }
}
