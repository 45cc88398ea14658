//! One lone Machine per VM. Its fixed name makes creation idempotent and deletion exact.

mod machines;

use async_trait::async_trait;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{ApiResource, DeleteParams, DynamicObject, GroupVersionKind, PostParams, Preconditions};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client, Config, ResourceExt};
use serde_json::{Value, json};

use super::{CloudError, ErrorKind, Instance, Obstacle, Order, Provider, State, discover, selector, unless_status};
use crate::api::providers::{ClusterApiSpec, TemplateRef};
use crate::api::{VM_LABEL, VM_UID_LABEL};
use machines::instance;

const CLUSTER_LABEL: &str = "cluster.x-k8s.io/cluster-name";
const NOT_SERVED: &str = "there are no Machines of cluster.x-k8s.io/v1beta2";
/// Cluster API would otherwise wait for ever at each step of a deletion, and the VM bills meanwhile.
const PATIENCE_SECONDS: u32 = 10;

pub struct ClusterApi {
    /// The cluster that the Machines join, and the one that they are made in.
    home: Client,
    client: Client,
    spec: ClusterApiSpec,
    machines: Api<DynamicObject>,
}

/// An infrastructure or bootstrap object, ready to be created.
struct Cloned {
    api: Api<DynamicObject>,
    reference: Value,
    object: Value,
}

fn misconfigured(message: impl ToString) -> CloudError {
    CloudError::new(ErrorKind::Misconfigured, message.to_string())
}

impl ClusterApi {
    pub async fn connect(home: &Client, namespace: &str, spec: &ClusterApiSpec) -> Result<Self, CloudError> {
        let client = match &spec.kubeconfig_secret {
            Some(name) => {
                management_client(Api::<Secret>::namespaced(home.clone(), namespace).get(name).await?).await?
            }
            None => home.clone(),
        };
        let machine = ApiResource::from_gvk(&GroupVersionKind::gvk("cluster.x-k8s.io", "v1beta2", "Machine"));
        Ok(Self {
            machines: Api::namespaced_with(client.clone(), &spec.namespace, &machine),
            home: home.clone(),
            client,
            spec: spec.clone(),
        })
    }

    async fn serves_machines(&self) -> Result<bool, CloudError> {
        let served = unless_status(self.client.list_api_group_resources("cluster.x-k8s.io/v1beta2").await, 404)?;
        Ok(served.is_some_and(|served| served.resources.iter().any(|resource| resource.name == "machines")))
    }

    async fn clone_template(&self, template: &TemplateRef, order: &Order) -> Result<Cloned, CloudError> {
        let absent = || misconfigured(format!("no kind {} of {} is installed", template.kind, template.api_group));
        let resource = discover(&self.client, &template.api_group, &template.kind).await?.ok_or_else(absent)?;
        let api = |resource: &ApiResource| {
            Api::<DynamicObject>::namespaced_with(self.client.clone(), &self.spec.namespace, resource)
        };
        let source = api(&resource).get(&template.name).await?.data["spec"]["template"].clone();
        // A clone has its template's version, as in Cluster API.
        let kind = template.kind.strip_suffix("Template").unwrap_or(&template.kind);
        let resource = ApiResource::from_gvk(&GroupVersionKind::gvk(&resource.group, &resource.version, kind));
        let (api, api_version) = (api(&resource), resource.api_version);
        let copied = |field: &str| source["metadata"][field].as_object().cloned().unwrap_or_default();
        let (mut labels, mut annotations) = (copied("labels"), copied("annotations"));
        labels.extend(self.labels(order));
        annotations.insert("cluster.x-k8s.io/cloned-from-name".into(), template.name.clone().into());
        annotations.insert(
            "cluster.x-k8s.io/cloned-from-groupkind".into(),
            format!("{}.{}", template.kind, template.api_group).into(),
        );
        let object = json!({
            "apiVersion": api_version,
            "kind": kind,
            "metadata": {"name": order.name, "labels": labels, "annotations": annotations},
            "spec": source["spec"].as_object().cloned().unwrap_or_default(),
        });
        Ok(Cloned { api, reference: json!({"apiGroup": template.api_group, "kind": kind, "name": order.name}), object })
    }

    /// kubeadm's provider writes no bootstrap data for a Machine that has no version. Others do without.
    async fn version(&self) -> Result<Option<String>, CloudError> {
        if self.spec.version.is_some() || self.spec.bootstrap_template.kind != "KubeadmConfigTemplate" {
            return Ok(self.spec.version.clone());
        }
        Ok(Some(self.home.apiserver_version().await?.git_version))
    }

    fn labels(&self, order: &Order) -> serde_json::Map<String, Value> {
        let cluster = (CLUSTER_LABEL.to_owned(), self.spec.cluster_name.clone());
        order.tags().into_iter().chain([cluster]).map(|(key, value)| (key, value.into())).collect()
    }
}

async fn management_client(secret: Secret) -> Result<Client, CloudError> {
    let value =
        secret.data.as_ref().and_then(|data| data.get("value")).and_then(|value| std::str::from_utf8(&value.0).ok());
    // A parser's message could quote the credentials.
    let unreadable =
        || misconfigured(format!("the Secret {} has no kubeconfig under the key \"value\"", secret.name_any()));
    let kubeconfig = value.and_then(|text| Kubeconfig::from_yaml(text).ok()).ok_or_else(unreadable)?;
    let names_a_proxy = kubeconfig.clusters.iter().flat_map(|named| &named.cluster).any(|one| one.proxy_url.is_some());
    let mut config =
        Config::from_custom_kubeconfig(kubeconfig, &KubeConfigOptions::default()).await.map_err(misconfigured)?;
    if !names_a_proxy {
        // HTTPS_PROXY is the way out to EC2. kube would take it too, whatever NO_PROXY says, and then refuse to connect.
        config.proxy_url = None;
    }
    Client::try_from(config).map_err(misconfigured)
}

/// Returns what is there, if an earlier call for the same record made it.
async fn create(api: &Api<DynamicObject>, object: Value, order: &Order) -> Result<DynamicObject, CloudError> {
    let object = serde_json::from_value(object).map_err(misconfigured)?;
    let found = match unless_status(api.create(&PostParams::default(), &object).await, 409)? {
        Some(created) => created,
        None => api.get(&order.name).await?,
    };
    let is_ours = found.labels().get(VM_UID_LABEL) == Some(&order.uid);
    if is_ours {
        Ok(found)
    } else {
        Err(misconfigured(format!("the name {} is taken by an object that is not ours", order.name)))
    }
}

#[async_trait]
impl Provider for ClusterApi {
    async fn launch(&self, order: &Order) -> Result<Instance, CloudError> {
        if !self.serves_machines().await? {
            return Err(misconfigured(format!("{NOT_SERVED}; install Cluster API 1.11 or later")));
        }
        let infrastructure = self.clone_template(&self.spec.infrastructure_template, order).await?;
        let bootstrap = self.clone_template(&self.spec.bootstrap_template, order).await?;
        let mut spec = json!({
            "clusterName": self.spec.cluster_name,
            "infrastructureRef": infrastructure.reference,
            "bootstrap": {"configRef": bootstrap.reference},
            "deletion": {
                "nodeDrainTimeoutSeconds": PATIENCE_SECONDS,
                "nodeVolumeDetachTimeoutSeconds": PATIENCE_SECONDS,
                "nodeDeletionTimeoutSeconds": PATIENCE_SECONDS,
            },
        });
        for (field, value) in [("version", self.version().await?), ("failureDomain", self.spec.failure_domain.clone())]
        {
            if let Some(value) = value {
                spec[field] = value.into();
            }
        }
        // The controller has cordoned and cleared the Node by then, and a drain would add 20 s to each bill.
        let annotations = json!({"machine.cluster.x-k8s.io/exclude-node-draining": ""});
        let metadata = json!({"name": order.name, "labels": self.labels(order), "annotations": annotations});
        let machine =
            json!({"apiVersion": "cluster.x-k8s.io/v1beta2", "kind": "Machine", "metadata": metadata, "spec": spec});
        // The Machine comes first and owns the clones, so that a crash at any point leaves nothing that is not found.
        let machine = create(&self.machines, machine, order).await?;
        let owner = json!([{"apiVersion": "cluster.x-k8s.io/v1beta2", "kind": "Machine", "name": order.name, "uid": machine.uid()}]);
        for mut clone in [bootstrap, infrastructure] {
            clone.object["metadata"]["ownerReferences"] = owner.clone();
            create(&clone.api, clone.object, order).await?;
        }
        Ok(instance(&machine))
    }

    async fn list(&self, install: &str, record_uid: Option<&str>) -> Result<Vec<Instance>, CloudError> {
        // Where Machines are not served, there are none.
        let machines = unless_status(self.machines.list(&selector(install, record_uid)).await, 404)?;
        Ok(machines.iter().flatten().filter(|machine| machine.labels().contains_key(VM_LABEL)).map(instance).collect())
    }

    async fn rehearse(&self, order: &Order) -> Result<Option<Obstacle>, CloudError> {
        if !self.serves_machines().await? {
            return Ok(Some(Obstacle::new(NOT_SERVED, "Install Cluster API 1.11 or later.")));
        }
        for template in [&self.spec.infrastructure_template, &self.spec.bootstrap_template] {
            match self.clone_template(template, order).await {
                Err(CloudError { kind: ErrorKind::Misconfigured, message }) => {
                    let remedy = format!("Name templates that the namespace {} has.", self.spec.namespace);
                    return Ok(Some(Obstacle::new(message, remedy)));
                }
                cloned => drop(cloned?),
            }
        }
        Ok(None)
    }

    async fn delete(&self, instance: &Instance) -> Result<State, CloudError> {
        let only_this = Preconditions { uid: Some(instance.handle.clone()), resource_version: None };
        let deleted =
            self.machines.delete(&instance.record_name, &DeleteParams::default().preconditions(only_this)).await;
        Ok(if unless_status(deleted, 404)?.is_some() { State::Deleting } else { State::Gone })
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::ByteString;

    use super::*;

    #[tokio::test]
    async fn a_management_cluster_can_be_used_with_https_proxy_set() {
        // Only a new process can be given an environment.
        if std::env::var_os("HTTPS_PROXY").is_none() {
            let mut again = std::process::Command::new(std::env::current_exe().unwrap());
            let output = again.arg("with_https_proxy_set").env("HTTPS_PROXY", "http://127.0.0.1:9").output().unwrap();
            let said = String::from_utf8_lossy(&output.stdout);
            return assert!(said.contains("ok. 1 passed"), "{said}");
        }
        let kubeconfig = json!({
            "current-context": "it", "contexts": [{"name": "it", "context": {"cluster": "it"}}],
            "clusters": [{"name": "it", "cluster": {"server": "http://127.0.0.1:9"}}],
        });
        let data = [("value".to_owned(), ByteString(kubeconfig.to_string().into_bytes()))];
        let client = management_client(Secret { data: Some(data.into()), ..Secret::default() }).await;
        assert_eq!(client.err().map(|error| error.message), None);
    }
}
