//! Each provider's settings in a `CloudVmType`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ProviderSpec {
    /// An Amazon EC2 instance.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ec2: Option<Ec2Spec>,
    /// A Cluster API Machine.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster_api: Option<ClusterApiSpec>,
    /// A KWOK node that runs nothing and costs nothing, for trials.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub simulated: Option<SimulatedSpec>,
}

impl ProviderSpec {
    fn given(&self) -> impl Iterator<Item = &'static str> {
        let all = [
            ("ec2", self.ec2.is_some()),
            ("clusterApi", self.cluster_api.is_some()),
            ("simulated", self.simulated.is_some()),
        ];
        all.into_iter().filter(|(_, is_given)| *is_given).map(|(name, _)| name)
    }

    pub fn count(&self) -> usize {
        self.given().count()
    }

    /// How many places there are to try before the type counts as out of capacity.
    pub fn subnets(&self) -> u32 {
        self.ec2.as_ref().map_or(1, |ec2| ec2.subnets.len().max(1) as u32)
    }

    pub fn name(&self) -> &'static str {
        self.given().next().unwrap_or("none")
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Ec2Spec {
    /// Such as eu-west-1.
    #[schemars(length(min = 1))]
    pub region: String,
    /// Such as c7i.large.
    #[schemars(length(min = 1))]
    pub instance_type: String,
    /// Holds the image, the instance profile, the security groups and the user data that joins the cluster.
    pub launch_template: LaunchTemplate,
    /// Subnet IDs, tried in turn when one has no capacity. Without any, the launch template decides.
    /// EC2 refuses them if the template defines network interfaces.
    #[serde(default)]
    pub subnets: Vec<String>,
    /// Tags for the instance and its volumes, besides Burstline's own.
    #[serde(default)]
    pub tags: BTreeMap<String, String>,
    /// OnDemand or Spot.
    #[serde(default)]
    pub market: Market,
    /// Replaces the region's EC2 endpoint: a VPC endpoint, say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
    /// How long a new instance may be missing from EC2's listings. A launch that got no answer keeps its record, and
    /// its place under maxVms, for this long. The default is 5m.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub visibility_lag: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LaunchTemplate {
    /// Its ID. Give this or its name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// Its name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// A version number in quotes, $Latest or $Default, which is the default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Market {
    #[default]
    OnDemand,
    Spot,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClusterApiSpec {
    /// The Cluster that the Machines join.
    #[schemars(length(min = 1, max = 63))]
    pub cluster_name: String,
    /// The namespace of that Cluster and of the templates.
    #[schemars(length(min = 1, max = 63), pattern(r"^[a-z0-9-]+$"))]
    pub namespace: String,
    /// The Machines' Kubernetes version, such as v1.36.3.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
    /// The Machines' failure domain.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure_domain: Option<String>,
    /// The infrastructure machine template to clone for each Machine.
    pub infrastructure_template: TemplateRef,
    /// The bootstrap config template to clone for each Machine.
    pub bootstrap_template: TemplateRef,
    /// A Secret in the controller's namespace whose key "value" holds a kubeconfig for the management cluster.
    /// Without it, the Machines are made in this cluster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kubeconfig_secret: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TemplateRef {
    /// Such as infrastructure.cluster.x-k8s.io.
    #[schemars(pattern(r"^[a-z0-9.-]+$"))]
    pub api_group: String,
    /// The template's kind, which ends in Template.
    #[schemars(pattern(r"^[A-Za-z0-9]+Template$"))]
    pub kind: String,
    /// The template's name.
    #[schemars(pattern(r"^[a-z0-9.-]+$"))]
    pub name: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SimulatedSpec {
    /// Makes the simulated cloud misbehave, to rehearse alerts and recovery.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fault: Option<SimulatedFault>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum SimulatedFault {
    NoCapacity,
    Quota,
    Denied,
    Throttled,
    NeverJoins,
    HalfSize,
}
