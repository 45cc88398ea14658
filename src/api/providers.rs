//! Each provider's settings in a `CloudVmType`.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Taint;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Invalid;
use super::selectors::Labels;

const INSTANCE_TYPE: &str = "node.kubernetes.io/instance-type";
const CAPACITY_TYPE: &str = "karpenter.sh/capacity-type";
pub const NODE_POOL: &str = "karpenter.sh/nodepool";
/// Karpenter chooses a VM by these labels on every cloud.
const CHOICES: [&str; 11] = [
    INSTANCE_TYPE,
    "kubernetes.io/arch",
    "kubernetes.io/os",
    "node.kubernetes.io/windows-build",
    "topology.kubernetes.io/region",
    "topology.kubernetes.io/zone",
    "beta.kubernetes.io/arch",
    "beta.kubernetes.io/instance-type",
    "beta.kubernetes.io/os",
    "failure-domain.beta.kubernetes.io/region",
    "failure-domain.beta.kubernetes.io/zone",
];

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ProviderSpec {
    /// A NodeClaim, which this cluster's Karpenter launches.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub karpenter: Option<KarpenterSpec>,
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
            ("karpenter", self.karpenter.is_some()),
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
pub struct KarpenterSpec {
    /// The node class that holds the image, the network and the role, as in a NodePool.
    pub node_class_ref: NodeClassRef,
    /// What Karpenter may launch, as in a NodePool. One must list node.kubernetes.io/instance-type. Without one for
    /// karpenter.sh/capacity-type, the VM is on-demand, or spot if the type is interruptible.
    #[schemars(length(max = 50))]
    pub requirements: Vec<Requirement>,
    /// Taints that the Node starts with, and that an agent on it removes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub startup_taints: Vec<Taint>,
    /// A NodeClaim that has no VM by then is withdrawn, since Karpenter launches nothing for others meanwhile. The
    /// default is 30s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub launch_timeout: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct NodeClassRef {
    /// Such as karpenter.k8s.aws.
    #[schemars(pattern(r"^[a-z0-9.-]+$"))]
    pub group: String,
    /// Such as EC2NodeClass.
    #[schemars(pattern(r"^[A-Za-z0-9]+$"))]
    pub kind: String,
    /// The node class's name.
    #[schemars(length(max = 63), pattern(r"^[a-z0-9.-]+$"))]
    pub name: String,
}

/// Karpenter's clouds differ in what they make of a NodeClaim.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KarpenterCloud {
    Aws,
    Azure,
    Other,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Requirement {
    /// A label of the Node.
    #[schemars(length(min = 1))]
    pub key: String,
    /// In, NotIn, Exists, DoesNotExist, Gt or Lt.
    pub operator: Operator,
    /// What the label is compared with.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub values: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Operator {
    In,
    NotIn,
    Exists,
    DoesNotExist,
    Gt,
    Lt,
}

impl Requirement {
    fn exactly(key: &str, value: &str) -> Self {
        Self { key: key.into(), operator: Operator::In, values: vec![value.into()] }
    }

    fn rules_out(&self, value: &str) -> bool {
        let is_listed = self.values.iter().any(|listed| listed == value);
        (self.operator == Operator::In && !is_listed) || (self.operator == Operator::NotIn && is_listed)
    }
}

impl KarpenterSpec {
    pub fn cloud(&self) -> KarpenterCloud {
        match self.node_class_ref.group.as_str() {
            "karpenter.k8s.aws" | "eks.amazonaws.com" => KarpenterCloud::Aws,
            "karpenter.azure.com" => KarpenterCloud::Azure,
            _ => KarpenterCloud::Other,
        }
    }

    /// Any other label means nothing to Karpenter as a requirement, and its CRD refuses some of their domains.
    fn chooses_by(&self, label: &str) -> bool {
        let domains = ["karpenter.sh", "topology.k8s.aws", &self.node_class_ref.group];
        CHOICES.contains(&label) || label.split_once('/').is_some_and(|(domain, _)| domains.contains(&domain))
    }

    /// All that a NodeClaim asks for. Karpenter copies a label to the Node whether or not it is true of the VM, so each
    /// that it can choose by is required too. Left to choose, it would take spot.
    pub fn requirements_with(&self, labels: &Labels, is_interruptible: bool) -> Vec<Requirement> {
        let mut all = self.requirements.clone();
        let choices = labels.iter().filter(|(key, _)| self.chooses_by(key));
        all.extend(choices.map(|(key, value)| Requirement::exactly(key, value)));
        if !all.iter().any(|requirement| requirement.key == CAPACITY_TYPE) {
            all.push(Requirement::exactly(CAPACITY_TYPE, if is_interruptible { "spot" } else { "on-demand" }));
        }
        all
    }

    pub fn may_be_spot(&self, labels: &Labels) -> bool {
        let all = self.requirements_with(labels, false);
        !all.iter().any(|requirement| requirement.key == CAPACITY_TYPE && requirement.rules_out("spot"))
    }

    /// The labels for which the requirements leave one value.
    pub fn certain_labels(&self, labels: &Labels, is_interruptible: bool) -> Labels {
        let only = |Requirement { key, operator, mut values }| {
            (operator == Operator::In && values.len() == 1).then(|| (key, values.remove(0)))
        };
        self.requirements_with(labels, is_interruptible).into_iter().filter_map(only).collect()
    }

    pub fn check(&self, labels: &Labels) -> Result<(), Invalid> {
        let (field, all) = ("spec.provider.karpenter.requirements", self.requirements_with(labels, false));
        let lists_types = |requirement: &Requirement| {
            requirement.key == INSTANCE_TYPE && requirement.operator == Operator::In && !requirement.values.is_empty()
        };
        Invalid::unless(
            all.iter().any(lists_types),
            field,
            &format!("must list the instance types that the price is for, with the key {INSTANCE_TYPE} and In"),
        )?;
        Invalid::unless(
            all.iter().all(|requirement| requirement.key != NODE_POOL),
            field,
            &format!("and spec.nodeLabels must not name {NODE_POOL}: a NodePool would replace and remove the VMs"),
        )?;
        for (key, value) in labels {
            let is_allowed = !all.iter().any(|requirement| requirement.key == *key && requirement.rules_out(value));
            Invalid::unless(is_allowed, field, &format!("rule out {key}: {value}, which is in spec.nodeLabels"))?;
        }
        Ok(())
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
    /// OnDemand or Spot. OnDemand cannot undo a launch template that asks for spot, so such a template is refused unless
    /// the type is interruptible.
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
