//! Seeded templates, each run as an Indexed Job and as a bag, in two pools that are alike.

use std::collections::BTreeMap;

use fastrand::Rng;
use futures::{StreamExt, join, stream};

use crate::support::manifests::merged;
use crate::support::pool::{HOST, Pool, ZONE, anti_affinity, own_pods, required, spread};
use crate::support::*;

const TASKS: u32 = 6;
const NODES: [u32; 4] = [2, 2, 4, 2];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Feature {
    Apart(&'static str),
    Together(&'static str),
    Spread(&'static str),
    SpreadOverTooFewZones,
    NearAnotherPod,
    RepelledByAnotherPod,
    HostPort,
    LocalVolume,
    PodQuota,
    ObjectQuota,
    CpuQuotaWithDefaults,
    Gate,
    AbsentScheduler,
    AbsentClaim,
    AbsentServiceAccount,
    NearAnAbsentPod,
    FullQuota,
}

use Feature::*;

/// One of each row at most, since those of a row would overwrite or contradict each other.
const CHOICES: [&[Feature]; 4] = [
    &[Apart(HOST), Apart(ZONE), Together(HOST), Together(ZONE), Spread(HOST), Spread(ZONE), SpreadOverTooFewZones],
    &[HostPort, RepelledByAnotherPod],
    &[LocalVolume, NearAnotherPod],
    &[PodQuota, ObjectQuota, CpuQuotaWithDefaults],
];
const OBSTACLES: [Feature; 6] = [Gate, AbsentScheduler, AbsentClaim, AbsentServiceAccount, NearAnAbsentPod, FullQuota];

fn features(seed: u64) -> Vec<Feature> {
    let mut rng = Rng::with_seed(seed);
    // The rules between pods take turns, so that the default seeds run them all.
    let in_turn = CHOICES[0].get((seed - seed / 3) as usize % (CHOICES[0].len() + 1));
    let by_chance = CHOICES[1..].iter().filter_map(|row| row.get(rng.usize(..row.len() * 2)));
    let mut chosen: Vec<Feature> = in_turn.into_iter().chain(by_chance).copied().collect();
    // The scheduler's first choice may doom a Job whose pods must stay together or be even, and then the two differ.
    if matches!(chosen.first(), Some(Together(_) | Spread(_) | SpreadOverTooFewZones)) {
        chosen.retain(|feature| !matches!(feature, NearAnotherPod | LocalVolume | RepelledByAnotherPod));
    }
    if seed % 3 == 2 {
        chosen.retain(|feature| !CHOICES[3].contains(feature));
        chosen.push(OBSTACLES[seed as usize / 3 % OBSTACLES.len()]);
    }
    chosen
}

/// Makes what the feature needs, and returns its part of the pod's spec.
async fn prepare(pool: &Pool<'_>, feature: Feature) -> Value {
    let near = |app: &str| required("podAffinity", ZONE, json!({"matchLabels": {"app": app}}));
    let claiming = json!({"volumes": [{"name": "data", "persistentVolumeClaim": {"claimName": "data"}}]});
    match feature {
        Apart(key) => return anti_affinity(key),
        Together(key) => return required("podAffinity", key, own_pods()),
        Spread(key) => return spread(key),
        SpreadOverTooFewZones => {
            let mut spec = spread(ZONE);
            spec["topologySpreadConstraints"][0]["minDomains"] = 4.into();
            return spec;
        }
        NearAnotherPod => {
            pool.add_pod("cache", 2, json!({"metadata": {"labels": {"app": "cache"}}})).await;
            return near("cache");
        }
        RepelledByAnotherPod => pool.add_pod("loner", 0, json!({"spec": anti_affinity(HOST)})).await,
        HostPort => {
            let ports = json!([{"containerPort": 80, "hostPort": 8080}]);
            return json!({"initContainers": [{"name": "proxy", "image": "none", "restartPolicy": "Always", "ports": ports}]});
        }
        LocalVolume => {
            pool.provide_volume("data", Some(2)).await;
            pool.claim("data").await;
            return claiming;
        }
        PodQuota => pool.limit(json!({"pods": "4"})).await,
        ObjectQuota => pool.limit(json!({"count/pods": "8"})).await,
        CpuQuotaWithDefaults => {
            let limits =
                json!({"limits": [{"type": "Container", "default": {"cpu": "1"}, "defaultRequest": {"cpu": "100m"}}]});
            pool.create(&pool.path("limitranges"), json!({"metadata": {"name": "defaults"}, "spec": limits})).await;
            pool.limit(json!({"limits.cpu": "4"})).await;
        }
        Gate => return json!({"schedulingGates": [{"name": "example.com/ok"}]}),
        AbsentScheduler => return json!({"schedulerName": "absent"}),
        AbsentClaim => return claiming,
        AbsentServiceAccount => return json!({"serviceAccountName": "absent"}),
        NearAnAbsentPod => return near("absent"),
        FullQuota => pool.limit(json!({"pods": "0"})).await,
    }
    json!({})
}

async fn prepared<'a>(cluster: &'a Cluster, name: String, features: &[Feature]) -> (Pool<'a>, Value) {
    let pool = Pool::new(cluster, &name, &NODES).await;
    let mut template = json!({"metadata": {"annotations": {"kwok.burstline.dev/runtime": "2s"}}, "spec": {}});
    for feature in features {
        template["spec"] = merged(template["spec"].take(), prepare(&pool, *feature).await);
    }
    (pool, template)
}

/// The scheduler and admission enforce the other rules on a pinned pod too. A skew is Burstline's to keep: no domain
/// may get a pod while it is further ahead than that of the emptiest.
fn assert_spread(pool: &Pool, key: &str, has_floor: bool) {
    let pods = pool.cluster.seen.pods(&pool.name);
    let domain = |pod: &Value| {
        let at = (0..NODES.len()).find(|at| pod["spec"]["nodeName"] == pool.node(*at)).unwrap();
        if key == ZONE { at % 3 } else { at }
    };
    let mut counts: BTreeMap<usize, usize> = (0..if key == ZONE { 3 } else { NODES.len() }).map(|at| (at, 0)).collect();
    pods.iter().for_each(|pod| *counts.entry(domain(pod)).or_default() += 1);
    let floor = if has_floor { *counts.values().min().unwrap() } else { 0 };
    assert!(counts.values().all(|count| count - floor <= 1), "{}: {counts:?}", pool.name);
}

async fn compare(cluster: &Cluster, seed: u64) {
    let features = features(seed);
    println!("seed {seed}: {features:?}");
    let ((theirs, template), (ours, mut same)) =
        join!(prepared(cluster, format!("job-{seed}"), &features), prepared(cluster, format!("bag-{seed}"), &features));
    let spec = json!({"completionMode": "Indexed", "completions": TASKS, "parallelism": TASKS, "template": theirs.template(template)});
    theirs.create(&theirs.path("jobs"), json!({"metadata": {"name": "job"}, "spec": spec})).await;
    let succeeded = async || number(&cluster.list(&theirs.path("jobs")).await[0]["status"]["succeeded"]);
    if features.iter().any(|feature| OBSTACLES.contains(feature)) {
        let ours = ours.with_vms().await;
        ours.submit(60, "10s", "90s", same).await;
        ours.assert_stuck_cheaply("\"status\":\"False\"").await;
        assert_eq!((succeeded().await, cluster.seen.pods(&ours.name).len()), (0.0, 0), "seed {seed}");
        return ours.withdraw().await;
    }
    let skew = features.iter().find_map(|feature| match feature {
        Spread(key) => Some((*key, true)),
        SpreadOverTooFewZones => Some((ZONE, false)),
        _ => None,
    });
    if skew.is_some() {
        same["metadata"]["annotations"]["kwok.burstline.dev/outcome"] = "manual".into();
    }
    ours.submit(TASKS, "2s", "1h", same).await;
    if let Some((key, has_floor)) = skew {
        // No pod ends until the first wave has been judged.
        ours.running(2).await;
        ours.status_when(|status| number(&status["active"]) == cluster.seen.pods(&ours.name).len() as f64).await;
        assert_spread(&ours, key, has_floor);
        eventually("the bag", async || {
            for pod in ours.running(0).await {
                let path = format!("{}/status", text(&pod["metadata"]["name"]));
                cluster.patch(&ours.path("pods"), &path, json!({"status": {"phase": "Succeeded"}})).await;
            }
            ours.status_when(|_| true).await["state"] == "Completed"
        })
        .await;
    }
    eventually(&format!("the Job of seed {seed}"), async || succeeded().await == f64::from(TASKS)).await;
    ours.assert_completes_with_no_pod_withdrawn().await;
}

#[tokio::test]
async fn a_bag_completes_what_a_job_does_and_pays_little_for_what_a_job_cannot_start() {
    let seeds = std::env::var("BURSTLINE_TEMPLATE_RUNS").map_or(12, |runs| runs.parse().unwrap());
    let cluster = Cluster::with(&[]).await;
    let _controller = cluster.controller(&[]).await;
    stream::iter(0..seeds).for_each_concurrent(8, |seed| compare(&cluster, seed)).await;
}
