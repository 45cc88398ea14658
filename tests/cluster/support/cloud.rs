//! The providers behind one face, with a view of each cloud that does not go through the controller.

use std::path::PathBuf;

use super::cluster_api::{self, MACHINES};
use super::karpenter::{self, CLAIMS, Karpenter, record_uid};
use super::manifests::merged;
use super::*;

const SIMULATED: &str = "/api/v1/namespaces/burstline-system/configmaps";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Provider {
    Simulated,
    Karpenter,
    ClusterApi,
    #[cfg(feature = "ec2")]
    Ec2,
}

pub struct Cloud {
    pub saboteur: Saboteur,
    #[cfg(feature = "ec2")]
    pub moto: Option<moto::Moto>,
    provider: Provider,
    kubeconfig: PathBuf,
    pub port: u16,
    pub karpenter: Option<Karpenter>,
    _manager: Option<Process>,
    pub cluster: Cluster,
}

impl Provider {
    fn name(self) -> &'static str {
        match self {
            Self::Simulated => "simulated",
            Self::Karpenter => "karpenter",
            Self::ClusterApi => "clusterApi",
            #[cfg(feature = "ec2")]
            Self::Ec2 => "ec2",
        }
    }

    /// In seconds. Karpenter drains even an empty Node for five.
    pub fn release_time(self) -> f64 {
        if self == Self::Karpenter { 8.0 } else { 4.0 }
    }

    /// The call after which the cloud has a VM.
    pub fn launch_step(self) -> &'static str {
        match self {
            Self::Simulated => "POST /api/v1/namespaces/burstline-system/configmaps",
            Self::Karpenter => "POST /apis/karpenter.sh",
            Self::ClusterApi => "POST /apis/cluster.x-k8s.io",
            #[cfg(feature = "ec2")]
            Self::Ec2 => "RunInstances",
        }
    }
}

impl Cloud {
    pub async fn new(provider: Provider) -> Self {
        let (cluster, saboteur) = (Cluster::bare().await.prepared(provider.name(), &[]).await, Saboteur::default());
        Self {
            karpenter: if provider == Provider::Karpenter { Some(Karpenter::start(&cluster).await) } else { None },
            _manager: if provider == Provider::ClusterApi { Some(cluster_api::install(&cluster).await) } else { None },
            #[cfg(feature = "ec2")]
            moto: if provider == Provider::Ec2 { Some(moto::Moto::start(&cluster, &saboteur).await) } else { None },
            kubeconfig: Proxy::to_api_server(&cluster, &saboteur).await,
            port: free_port(),
            provider,
            saboteur,
            cluster,
        }
    }

    pub fn vm_type(&self, name: &str, spec: Value) -> Value {
        let settings = match self.provider {
            Provider::Simulated => json!({}),
            Provider::Karpenter => karpenter::settings(karpenter::ROOMY),
            Provider::ClusterApi => cluster_api::settings(),
            #[cfg(feature = "ec2")]
            Provider::Ec2 => self.moto.as_ref().unwrap().settings(),
        };
        let release = format!("{}s", self.provider.release_time());
        vm_type(
            name,
            merged(
                json!({"bootTime": "1s", "releaseTime": release, "provider": {self.provider.name(): settings}}),
                spec,
            ),
        )
    }

    /// Starts a controller, unless one is alive. The saboteur holds it.
    pub fn revive(&self) {
        if !self.saboteur.is_victim_alive() {
            let flags = ["--providers", self.provider.name()];
            self.saboteur.hold(Some(self.cluster.spawn_controller(&self.kubeconfig, &flags, self.port)));
        }
    }

    /// The name, install and record's UID of each VM that the cloud has.
    pub async fn vms(&self) -> Vec<[String; 3]> {
        let collection = match self.provider {
            Provider::Simulated => SIMULATED,
            Provider::Karpenter => CLAIMS,
            Provider::ClusterApi => MACHINES,
            #[cfg(feature = "ec2")]
            Provider::Ec2 => return self.moto.as_ref().unwrap().instances().await,
        };
        let describe = |vm: &Value| {
            let (name, labels) = (&vm["metadata"]["name"], &vm["metadata"]["labels"]);
            [text(name), text(&labels["burstline.dev/install"]), record_uid(vm)].map(String::from)
        };
        self.cluster
            .list(&format!("{collection}?labelSelector=burstline.dev/install"))
            .await
            .iter()
            .map(describe)
            .collect()
    }

    pub async fn our_vms(&self) -> Vec<[String; 3]> {
        self.vms().await.into_iter().filter(|[_, install, _]| install != "another").collect()
    }

    /// A VM that is tagged like ours, but for another install.
    pub async fn plant_foreign_vm(&self) {
        let labels = json!({"burstline.dev/install": "another", "burstline.dev/vm": "foreign", "burstline.dev/vm-uid": "foreign"});
        let metadata = json!({"name": "foreign", "labels": labels});
        let (collection, object) = match self.provider {
            Provider::Simulated => (SIMULATED, json!({"metadata": metadata})),
            Provider::Karpenter => (CLAIMS, karpenter::ignored_claim(metadata)),
            Provider::ClusterApi => (MACHINES, cluster_api::lone_machine(metadata)),
            #[cfg(feature = "ec2")]
            Provider::Ec2 => return self.moto.as_ref().unwrap().plant(&labels).await,
        };
        self.cluster.call("POST", collection, object).await.unwrap();
    }

    /// As a spot interruption or a careless administrator would.
    pub async fn destroy(&self, name: &str) {
        match self.provider {
            Provider::Simulated => self.cluster.delete(SIMULATED, name).await,
            Provider::Karpenter => self.cluster.delete(CLAIMS, name).await,
            Provider::ClusterApi => self.cluster.delete(MACHINES, name).await,
            #[cfg(feature = "ec2")]
            Provider::Ec2 => self.moto.as_ref().unwrap().terminate(name).await,
        }
    }
}

impl Drop for Cloud {
    fn drop(&mut self) {
        self.saboteur.hold(None);
    }
}
