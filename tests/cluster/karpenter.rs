//! Renting through the real Karpenter, beside a NodePool that would rent for any pod that it could.

use crate::support::karpenter::{CLAIMS, Karpenter, ROOMY, SMALL, node_pool, settings};
use crate::support::karpenter_clouds::{AWS, AZURE, KarpenterClouds, OVER_QUOTA, SOLD_OUT, provider};
use crate::support::manifests::{asking, behaving, merged};
use crate::support::pool::Pool;
use crate::support::*;

async fn beside_a_node_pool() -> Cloud {
    let cloud = Cloud::new(Provider::Karpenter).await;
    cloud.cluster.apply(&[node_pool(ROOMY)]).await;
    cloud.cluster.kubectl(&["wait", "--for", "condition=Ready", "nodepool/default", "--timeout", "4m"]).await;
    cloud
}

/// The record, once it has been released.
async fn released(cluster: &Cluster, is_wanted: impl Fn(&Value) -> bool) -> Value {
    let is_it = |vm: &Value| is_wanted(vm) && vm["status"]["phase"] == "Released";
    until("a release", async || cluster.seen.vms().into_iter().find(is_it)).await
}

#[tokio::test]
async fn helm_with_the_example_values_leads_to_a_burst() {
    let cluster = Cluster::bare().await;
    let karpenter = Karpenter::start(&cluster).await;
    // The same file, for the KWOK cloud.
    let local = json!({"vmTypes": {"c7i-xlarge": {"bootTime": "5s", "provider": {"karpenter": settings(SMALL)}}}});
    let install =
        "install burstline charts/burstline -n burstline-system --create-namespace -f examples/karpenter.values -f -";
    stdout(cluster.run("helm", &install.split(' ').collect::<Vec<_>>(), &local.to_string()).await);
    let cluster = cluster.admit_controller(&[node("own", 2)]).await;
    // Or Karpenter would rent for the chart's own pods.
    let bound = "/api/v1/namespaces/burstline-system/pods?fieldSelector=spec.nodeName%3Down,status.phase%3DRunning";
    eventually("the chart's pods", async || cluster.list(bound).await.len() == 3).await;
    crate::chart_pods::keep_once(&cluster, "burstline-system").await;
    cluster.apply(&[node_pool(SMALL)]).await;
    // No kubelet runs the chart's pod, so the test does, with its arguments and its service account.
    let deployment = cluster.get("/apis/apps/v1/namespaces/burstline-system/deployments/burstline").await;
    let args = deployment["spec"]["template"]["spec"]["containers"][0]["args"].as_array().unwrap();
    let flags = args.iter().skip(1).map(text).filter(|flag| !flag.starts_with("--listen"));
    let controller = cluster.controller(&flags.flat_map(|flag| flag.splitn(2, '=')).collect::<Vec<_>>()).await;

    // No own node states an architecture, so this job shows that the values do.
    let on_amd64 = json!({"template": {"spec": {"nodeSelector": {"kubernetes.io/arch": "amd64"}}}});
    cluster.apply(&[job("burst", 9, "10s", "60s", json!({})), job("amd64", 1, "10s", "60s", on_amd64)]).await;
    cluster.assert_on_time("amd64").await;
    cluster.assert_on_time("burst").await;
    assert!(cluster.assert_bill_adds_up(&controller).await > 0.0);
    cluster.seen.assert_each_ran_once("burst", 9);
    assert_eq!(cluster.list(CLAIMS).await, [Value::Null; 0]);
    karpenter.assert_one_claim_for_each_vm(&cluster);
    let claim = karpenter.claims().remove(0).object;
    assert_eq!(claim["metadata"]["labels"]["karpenter.sh/capacity-type"], "on-demand");
    assert_eq!(claim["metadata"]["labels"]["karpenter.sh/nodepool"], "");
    assert_eq!(claim["metadata"]["labels"]["burstline.dev/vm"], claim["metadata"]["name"]);
    assert_eq!(claim["spec"]["taints"], json!([{"key": "burstline.dev/rented", "effect": "NoSchedule"}]));
}

#[tokio::test]
async fn a_claim_that_does_not_launch_costs_nothing_says_why_and_holds_up_no_one() {
    let cloud = beside_a_node_pool().await;
    let (cluster, karpenter) = (&cloud.cluster, cloud.karpenter.as_ref().unwrap());
    let class =
        json!({"apiVersion": "karpenter.kwok.sh/v1alpha1", "kind": "KWOKNodeClass", "metadata": {"name": "unready"}});
    cluster.apply(&[class]).await;
    let unready = json!({"type": "Ready", "status": "False", "reason": "No", "message": "", "lastTransitionTime": "2030-01-01T00:00:00Z"});
    let classes = "/apis/karpenter.kwok.sh/v1alpha1/kwoknodeclasses";
    cluster.patch(classes, "unready/status", json!({"status": {"conditions": [unready]}})).await;
    let cases = [
        // The KWOK cloud has no capacity for a class that does not exist.
        ("full", json!({"nodeClassRef": {"name": "absent"}}), "NoCapacity", "InsufficientCapacityError"),
        (
            "unready",
            json!({"nodeClassRef": {"name": "unready"}}),
            "Misconfigured",
            "KWOKNodeClass unready is not Ready",
        ),
        ("stuck", settings("absent"), "Misconfigured", "instance type not found"),
        (
            "ignored",
            json!({"nodeClassRef": {"kind": "Other"}, "launchTimeout": "10s"}),
            "CloudUnavailable",
            "not taken up",
        ),
    ];
    cloud.revive();
    for (name, settings, ..) in &cases {
        let spec =
            json!({"maxVms": 1, "bootTime": "1m", "nodeLabels": {"case": name}, "provider": {"karpenter": settings}});
        let selector = json!({"template": {"spec": {"nodeSelector": {"case": name}}}});
        cluster.apply(&[cloud.vm_type(name, spec), job(name, 1, "1h", "70m", selector)]).await;
    }
    for (name, _, reason, words) in cases {
        let vm = released(cluster, |vm| vm["spec"]["vmType"] == name && vm["status"]["reason"] != "NotNeeded").await;
        assert!(vm["status"]["reason"] == reason && text(&vm["status"]["message"]).contains(words), "{vm:#}");
        let events = format!("/api/v1/events?fieldSelector=involvedObject.name%3D{name},reason%3D{reason}");
        eventually(words, async || json!(cluster.list(&events).await).to_string().contains(words)).await;
    }
    karpenter.assert_one_claim_for_each_vm(cluster);

    // The jobs still want their VMs, and Karpenter gets to rent for others all the same.
    cluster
        .call("POST", PODS, merged(asking(1.0)["template"].take(), json!({"metadata": {"name": "other"}})))
        .await
        .unwrap();
    eventually("a NodePool's claim", async || json!(cluster.list(CLAIMS).await).to_string().contains("\"NodePool\""))
        .await;
    cluster.call("DELETE", JOBS, Value::Null).await.unwrap();
    eventually("the last release", async || cluster.list(VMS).await.is_empty()).await;
    assert_eq!(cloud.our_vms().await, [[""; 3]; 0]);
    assert_eq!(cluster.seen.bill(), 0.0);
}

#[tokio::test]
async fn a_node_that_karpenter_takes_away_is_replaced_once_and_ends_by_itself_with_no_controller() {
    let cloud = beside_a_node_pool().await;
    let (cluster, karpenter) = (&cloud.cluster, cloud.karpenter.as_ref().unwrap());
    let endless = merged(behaving("outcome", "manual"), json!({"backoffLimitPerTask": 0}));
    cluster
        .apply(&[cloud.vm_type("brief", json!({"maxLifetime": "45s"})), job("moves", 1, "10s", "25s", endless)])
        .await;
    cloud.revive();
    let node_of_task = async || cluster.running_pods(1).await.remove(0)["spec"]["nodeName"].take();
    let taken = node_of_task().await;
    cloud.destroy(&cloud.our_vms().await[0][0]).await;
    let lost = released(cluster, |vm| vm["status"]["nodeName"] == taken).await["status"].take();
    assert!(lost["reason"] == "LostEarly" && text(&lost["message"]).contains("its NodeClaim was deleted"), "{lost:#}");
    let first = until("another node", async || Some(node_of_task().await).filter(|node| *node != taken)).await;
    // The controller is away for as long as Karpenter needs to decide on a node for the task.
    cloud.saboteur.hold(None);
    cluster.delete("/api/v1/nodes", text(&first)).await;
    pause(12.0).await;
    cloud.revive();
    released(cluster, |vm| vm["status"]["nodeName"] == first).await;
    eventually("a third node", async || node_of_task().await != first).await;

    cloud.saboteur.hold(None);
    karpenter.await_no_claims().await;
    karpenter.assert_one_claim_for_each_vm(cluster);
    assert_eq!(karpenter.claims().len(), 3);
}

#[tokio::test]
async fn karpenter_rents_nothing_for_a_task_that_the_scheduler_turns_down() {
    let cloud = beside_a_node_pool().await;
    let (cluster, karpenter) = (&cloud.cluster, cloud.karpenter.as_ref().unwrap());
    // The own nodes can attach no volume, which only the scheduler knows. A new node could.
    let pool = Pool::new(cluster, "attach", &[1, 1]).await;
    for node in [pool.node(0), pool.node(1)] {
        let drivers = json!([{"name": "example.com", "nodeID": node, "allocatable": {"count": 0}}]);
        pool.create(
            "/apis/storage.k8s.io/v1/csinodes",
            json!({"metadata": {"name": node}, "spec": {"drivers": drivers}}),
        )
        .await;
    }
    let csi = json!({"driver": "example.com", "volumeHandle": "data"});
    let volume = json!({"accessModes": ["ReadWriteMany"], "storageClassName": pool.name, "capacity": {"storage": "1Gi"}, "csi": csi});
    pool.create("/api/v1/persistentvolumes", json!({"metadata": {"name": "data"}, "spec": volume})).await;
    pool.claim("data").await;
    let volumes = json!([{"name": "data", "persistentVolumeClaim": {"claimName": "data"}}]);
    let mut bag = pool.bag(1, "1s", "1h", json!({"spec": {"volumes": volumes}}));
    bag["spec"]["template"]["spec"]["nodeSelector"] = json!({});
    cluster.apply(&[bag]).await;
    cloud.revive();

    // A pinned pod is followed by one that may go to any own node. Karpenter says of each that it passes it over.
    for is_pinned in [true, false] {
        eventually("Karpenter to pass a pod over", async || {
            assert_eq!(karpenter.claims().len(), 0);
            let (pods, events) = (cluster.list(&pool.path("pods")).await, cluster.list(&pool.path("events")).await);
            let is_passed_over = |pod: &Value| {
                let mut own = events.iter().filter(|event| event["involvedObject"]["uid"] == pod["metadata"]["uid"]);
                own.any(|event| text(&event["message"]).contains("matchFields is not supported"))
            };
            pods.iter().any(|pod| {
                pod["spec"]["affinity"].to_string().contains("DoesNotExist") != is_pinned && is_passed_over(pod)
            })
        })
        .await;
    }
    assert_eq!(karpenter.claims().len(), 0);
}

#[tokio::test]
async fn a_spot_interruption_leaves_a_task_its_grace_and_a_job_that_ignores_disruptions_its_retries() {
    let cloud = beside_a_node_pool().await;
    let (cluster, karpenter) = (&cloud.cluster, cloud.karpenter.as_ref().unwrap());
    let ignoring =
        json!({"rules": [{"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]}]});
    // The controller deletes a pod whose grace fits in the notice, and Karpenter at once deletes one whose grace does not.
    let cases = [
        ("fits", 90, &ignoring, 90..=90),
        ("longer", 600, &ignoring, 100..=120),
        ("counts", 90, &Value::Null, 90..=90),
    ];
    let mut objects = vec![cloud.vm_type("spot", json!({"interruptible": true, "maxVms": 1}))];
    for (name, grace, policy, _) in &cases {
        let pod = json!({"template": {"spec": {"restartPolicy": "Never", "terminationGracePeriodSeconds": grace}}});
        let behaviour = merged(behaving("outcome", "manual"), behaving("stops-in", "10s"));
        let spec = json!({"managedBy": "burstline.dev/controller", "backoffLimit": 0, "podFailurePolicy": policy});
        let annotations = json!({"burstline.dev/deadline": "10m", "burstline.dev/runtime": "9m"});
        let spec = [asking(1.0), pod, behaviour].into_iter().fold(spec, merged);
        objects.push(json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": name, "annotations": annotations}, "spec": spec}));
    }
    cluster.apply(&objects).await;
    cloud.revive();
    let taken = cluster.running_pods(3).await.remove(0)["spec"]["nodeName"].take();
    // This is what Karpenter does on the notice.
    cloud.destroy(&cloud.our_vms().await[0][0]).await;

    let pods_of = async |name: &str| cluster.list(&format!("{PODS}?labelSelector=job-name%3D{name}")).await;
    for (name, _, _, expected) in &cases {
        let given = async || pods_of(name).await.first()?["metadata"]["deletionGracePeriodSeconds"].as_i64();
        let given = until("a pod's deletion", given).await;
        assert!(expected.contains(&given), "{name} was given {given} s");
    }
    let status = async |name: &str| {
        cluster.get(&format!("/apis/batch/v1/namespaces/default/jobs/{name}")).await["status"].take()
    };
    for name in ["fits", "longer"] {
        eventually("another try", async || {
            assert_eq!(number(&status(name).await["failed"]), 0.0, "{name}");
            pods_of(name)
                .await
                .iter()
                .any(|pod| pod["status"]["phase"] == "Running" && pod["spec"]["nodeName"] != taken)
        })
        .await;
    }
    eventually("the failure", async || status("counts").await.to_string().contains("BackoffLimitExceeded")).await;

    // A release of our own is not drawn out by the time that a notice gets.
    cluster
        .call("DELETE", "/apis/batch/v1/namespaces/default/jobs?propagationPolicy=Background", Value::Null)
        .await
        .unwrap();
    karpenter.await_no_claims().await;
    let last = karpenter.claims().into_iter().max_by_key(|claim| claim.created).unwrap().object["metadata"].take();
    let drain =
        time(&last["annotations"]["karpenter.sh/nodeclaim-termination-timestamp"]) - time(&last["deletionTimestamp"]);
    assert!((0.0..=30.0).contains(&drain), "{last:#}");
}

#[tokio::test]
async fn stand_ins_for_aws_and_azure_launch_our_claims_and_azures_shortages_are_named() {
    let cloud = Cloud::new(Provider::Karpenter).await;
    let (cluster, clouds) = (&cloud.cluster, KarpenterClouds::start(&cloud.cluster).await);
    let cases = [
        ("aws", AWS, "large", "node-role.kubernetes.io/batch", 2),
        ("azure", AZURE, "large", "kubernetes.azure.com/accelerator", 1),
        ("full", AZURE, SOLD_OUT, "case", 1),
        ("quota", AZURE, OVER_QUOTA, "case", 1),
    ];
    for (name, class, instance_type, label, vms) in cases {
        let spec = json!({"maxVms": vms, "nodeLabels": {label: name}, "provider": provider(class, instance_type)});
        let on_it = merged(asking(3.0), json!({"template": {"spec": {"nodeSelector": {label: name}}}}));
        cluster.apply(&[cloud.vm_type(name, spec), job(name, vms, "1h", "65m", on_it)]).await;
    }
    let no_pool = json!([{"matchExpressions": [{"key": "karpenter.sh/nodepool", "operator": "DoesNotExist"}]}]);
    let affinity =
        json!({"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": no_pool}}});
    cluster.apply(&[job("averse", 1, "1h", "65m", json!({"template": {"spec": {"affinity": affinity}}}))]).await;
    cloud.revive();

    cluster.running_pods(3).await;
    assert_eq!(clouds.launch_templates(), 1);
    for (name, reason) in [("full", "NoCapacity"), ("quota", "QuotaExceeded")] {
        let vm = released(cluster, |vm| vm["spec"]["vmType"] == name).await;
        assert_eq!(vm["status"]["reason"], reason, "{vm:#}");
    }
    let averse = cluster.status("averse").await;
    assert!(averse["conditions"][0]["status"] == "False" && averse["projectedFinish"].is_null(), "{averse:#}");
    assert!(cluster.seen.vms().iter().all(|vm| !vm["status"]["charges"].to_string().contains("averse")));
    cluster.call("DELETE", JOBS, Value::Null).await.unwrap();
    cluster.assert_all_released().await;
    assert_eq!(cloud.our_vms().await, [[""; 3]; 0]);
}
