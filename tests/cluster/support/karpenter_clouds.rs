//! A stand-in for Karpenter's providers for AWS and Azure, which run only against an account. It does with a NodeClaim
//! what their source does, where that differs from the KWOK cloud. The real Karpenter leaves their node classes alone.

use std::sync::Arc;

use kube::Client;

use super::cluster::call;
use super::karpenter::{CLAIMS, settings};
use super::manifests::merged;
use super::*;

pub const AWS: [&str; 2] = ["karpenter.k8s.aws", "EC2NodeClass"];
pub const AZURE: [&str; 2] = ["karpenter.azure.com", "AKSNodeClass"];
/// Azure accepts a VM of this instance type, and then finds no room for it.
pub const SOLD_OUT: &str = "sold-out";
/// Azure has no quota for this one.
pub const OVER_QUOTA: &str = "over-quota";

const POOL: &str = "karpenter.sh/nodepool";
const CRD: &str = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/nodeclaims.karpenter.sh";

pub fn provider([group, kind]: [&str; 2], instance_type: &str) -> Value {
    json!({"karpenter": merged(settings(instance_type), json!({"nodeClassRef": {"group": group, "kind": kind}}))})
}

pub struct KarpenterClouds {
    /// On AWS, each set of labels has a launch template of its own.
    templates: Arc<Mutex<BTreeSet<String>>>,
    task: tokio::task::JoinHandle<()>,
}

impl KarpenterClouds {
    pub async fn start(cluster: &Cluster) -> Self {
        restrict_requirements(cluster).await;
        let (client, templates) = (cluster.client.clone(), Arc::<Mutex<BTreeSet<String>>>::default());
        let made = templates.clone();
        let task = tokio::spawn(async move {
            loop {
                let claims = call(&client, "GET", CLAIMS, Value::Null).await.unwrap_or_default();
                for claim in claims["items"].as_array().into_iter().flatten() {
                    // A call that fails is made again in the next round, as by a controller.
                    let _ = reconcile(&client, claim, &made).await;
                }
                pause(0.3).await;
            }
        });
        Self { templates, task }
    }

    pub fn launch_templates(&self) -> usize {
        self.templates.lock().unwrap().len()
    }
}

impl Drop for KarpenterClouds {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Azure's CRD, and AWS's earlier ones, refuse requirements in these domains.
async fn restrict_requirements(cluster: &Cluster) {
    let mut crd = cluster.get(CRD).await;
    let spec = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
    let rules = &mut spec["properties"]["requirements"]["items"]["properties"]["key"]["x-kubernetes-validations"];
    for domain in ["kubernetes.azure.com", "node-role.kubernetes.io"] {
        let rule =
            json!({"rule": format!("!self.startsWith('{domain}/')"), "message": format!("{domain} is restricted")});
        rules.as_array_mut().unwrap().push(rule);
    }
    cluster.call("PUT", CRD, crd).await.unwrap();
}

async fn reconcile(client: &Client, claim: &Value, templates: &Mutex<BTreeSet<String>>) -> kube::Result<Value> {
    let (name, labels) = (text(&claim["metadata"]["name"]), &claim["metadata"]["labels"]);
    let (path, group) = (format!("{CLAIMS}/{name}"), text(&claim["spec"]["nodeClassRef"]["group"]));
    let (instance_type, has_pool) = (text(&claim["spec"]["requirements"][0]["values"][0]), labels.get(POOL).is_some());
    let set_status =
        async |status: Value| call(client, "PATCH", &format!("{path}/status"), json!({"status": status})).await;
    let set_metadata = async |metadata: Value| call(client, "PATCH", &path, json!({"metadata": metadata})).await;
    let refuse = async |reason: &str, message: &str| {
        let launched = json!({"type": "Launched", "status": "Unknown", "reason": reason, "message": message, "lastTransitionTime": "2030-01-01T00:00:00Z"});
        set_status(json!({"conditions": [launched]})).await
    };
    let is_launched = claim["status"]["providerID"].is_string();
    match group {
        _ if ![AWS[0], AZURE[0]].contains(&group) => Ok(Value::Null),
        _ if claim["metadata"]["deletionTimestamp"].is_string() => set_metadata(json!({"finalizers": null})).await,
        _ if claim["metadata"]["finalizers"].is_null() => {
            set_metadata(json!({"finalizers": ["karpenter.sh/termination"]})).await
        }
        _ if is_launched && instance_type == SOLD_OUT => {
            // The failure comes after the controller has seen the launch, as it does when it takes seconds.
            if labels["burstline.dev/vm"].is_null() {
                return Ok(Value::Null);
            }
            let event = json!({
                "metadata": {"generateName": name}, "involvedObject": {"kind": "NodeClaim", "name": name}, "type": "Warning",
                "reason": "AsyncProvisioningError", "message": "Failed to register: unable to allocate resources in the selected zone",
            });
            call(client, "POST", "/api/v1/namespaces/default/events", event).await?;
            call(client, "DELETE", &path, Value::Null).await
        }
        _ if is_launched && claim["status"]["nodeName"].is_null() => {
            let spec = json!({"providerID": claim["status"]["providerID"], "taints": claim["spec"]["taints"]});
            let joined = merged(node(name, 4), json!({"metadata": {"labels": labels}, "spec": spec}));
            let _ = call(client, "POST", "/api/v1/nodes", joined).await;
            set_status(json!({"nodeName": name})).await
        }
        _ if is_launched => Ok(Value::Null),
        _ if instance_type == OVER_QUOTA => refuse("SubscriptionQuotaReached", "the vCPU quota has been reached").await,
        // It waits for the VM to be provisioned, which outlasts the test.
        _ if group == AZURE[0] && !has_pool => Ok(Value::Null),
        // With NodeOverlays on, it looks up the pool that the label names.
        _ if group == AWS[0] && has_pool => refuse("LaunchFailed", "awaiting nodeoverlay evaluation").await,
        _ => {
            if group == AWS[0] {
                templates.lock().unwrap().insert(labels.to_string());
            }
            // On AWS the label comes back from the instance's tag, so both steps here are one round.
            set_metadata(json!({"labels": {POOL: ""}})).await?;
            set_status(json!({"providerID": format!("stand-in://{name}")})).await
        }
    }
}
