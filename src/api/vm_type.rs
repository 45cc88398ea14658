use jiff::Timestamp;
use k8s_openapi::api::core::v1::Taint;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::providers::{KarpenterCloud, KarpenterSpec, Market, NODE_POOL, ProviderSpec};
use super::quantity::{Amounts, DISK, Layout, Quantities, Quantity, amounts, is_absent_device};
use super::selectors::{Labels, Rules};
use super::{Condition, Invalid, RENTED_TAINT, SPEED_LABEL, VM_TYPE_LABEL, duration_field, positive_duration};
use crate::duration;
use crate::planner::{Billing, MINUTE, Millis, NEVER, SECOND, VmType};
use crate::policy::Offer;

/// What a kubelet allows unless it is told otherwise.
pub const DEFAULT_PODS: i64 = 110_000;
/// A disk of unknown size is taken to be of 16 TiB, which holds any task, until a Node shows what it has.
const UNKNOWN_DISK: i64 = (16 << 40) * 1000;
pub const SPEEDS: std::ops::RangeInclusive<f64> = 0.001..=1000.0;
/// After this many rounds of failures of one cause that costs money, a type is paused, and not just cooling off.
pub const FAILURES_BEFORE_PAUSE: u32 = 3;
/// With these causes, the cloud has billed for a VM that was of no use.
const COSTLY_CAUSES: [&str; 2] = ["NeverJoined", "LostEarly"];
/// The reason of the condition of a type whose provider the controller has not been told to use.
pub const PROVIDER_DISABLED: &str = "ProviderDisabled";
const NO_LOAD_BALANCERS: &str = "node.kubernetes.io/exclude-from-external-load-balancers";

/// A kind of VM that Burstline may rent. An edit applies to the VMs rented after it.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "burstline.dev", version = "v1alpha1", kind = "CloudVmType", category = "burstline")]
#[kube(status = "VmTypeStatus", doc = "A kind of VM that Burstline may rent, written by an administrator.")]
#[kube(printcolumn(name = "Price", type_ = "number", json_path = ".spec.pricePerHour"))]
#[kube(printcolumn(name = "VMs", type_ = "integer", json_path = ".status.vms"))]
#[kube(printcolumn(name = "Max", type_ = "integer", json_path = ".spec.maxVms"))]
#[kube(printcolumn(name = "State", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[serde(rename_all = "camelCase")]
pub struct VmTypeSpec {
    /// What the VM's Node will report as allocatable: cpu, memory and any other resource, such as GPUs.
    /// If ephemeral-storage is left out, it is learned from the first Node.
    pub allocatable: Quantities,
    /// How fast one of its cores is, relative to speed 1.
    #[serde(default = "one")]
    pub speed: f64,
    /// The price of one VM for an hour, in the one currency that the whole cluster uses.
    pub price_per_hour: f64,
    /// How the cloud rounds a VM's life.
    #[serde(default)]
    pub billing: BillingSpec,
    /// From launch until the Node is ready. Burstline corrects it from what it sees.
    #[serde(default = "two_minutes")]
    pub boot_time: String,
    /// A VM that has not joined by then is deleted. The default is three boot times, and at least 10m.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub join_timeout: Option<String>,
    /// How long before a billing boundary a release begins, so that it ends in time. The default is a tenth of an
    /// increment, from 3s to 30s; with karpenter, which drains the Node first, from 15s to 1m, but at least 45s on AWS
    /// and 2m on Azure; with clusterApi, whose VMs bill until they are gone, from 30s to 3m.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub release_time: Option<String>,
    /// No VM lives longer, and no task is planned on it past that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_lifetime: Option<String>,
    /// The most VMs of this type that may exist at once.
    pub max_vms: u32,
    /// The namespaces whose jobs may spend money on this type. {} is all of them.
    pub namespace_selector: LabelSelector,
    /// The cloud may take the VM back, so it gets only tasks that have time to be redone. Spot implies it.
    #[serde(default)]
    pub interruptible: bool,
    /// Labels that its Node has or is given, for tasks' selectors.
    #[serde(default)]
    pub node_labels: Labels,
    /// Taints that its Node has or is given, besides burstline.dev/rented.
    #[serde(default)]
    pub node_taints: Vec<Taint>,
    /// Where the VM comes from: exactly one of karpenter, ec2, clusterApi and simulated.
    pub provider: ProviderSpec,
}

fn one() -> f64 {
    1.0
}

fn two_minutes() -> String {
    "2m".into()
}

fn one_hour() -> String {
    "1h".into()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct BillingSpec {
    /// A VM's life is rounded up to a multiple of this: 1s, 1m or 1h, say.
    #[serde(default = "one_hour")]
    pub increment: String,
    /// The least time that a VM is billed for. The default is one increment.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub minimum: Option<String>,
    /// Increments count from the VM's Launch, or on the Clock (UTC).
    #[serde(default)]
    pub alignment: Alignment,
}

impl Default for BillingSpec {
    fn default() -> Self {
        Self { increment: one_hour(), minimum: None, alignment: Alignment::Launch }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Alignment {
    #[default]
    Launch,
    Clock,
}

/// How the type stands. Written by the controller; an edit of the spec clears what was learned.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VmTypeStatus {
    /// The generation of the spec that this describes.
    pub observed_generation: Option<i64>,
    /// VMs of this type that exist now.
    #[serde(default)]
    pub vms: u32,
    /// Ready says whether the type can be rented, and if not, why.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// Rounds of launches that have failed since a VM last joined.
    #[serde(default)]
    pub failures: u32,
    /// The same rounds by cause. Each cause's own count decides how long it pauses the type.
    #[serde(default)]
    pub failures_by_cause: Vec<FailureCount>,
    /// Nothing of this type is rented before this time.
    pub paused_until: Option<Timestamp>,
    /// How long its VMs have really taken to join.
    pub observed_boot_time: Option<String>,
    /// What a Node of this type had left for tasks, where that was less than expected.
    pub observed_allocatable: Option<Quantities>,
    /// The ephemeral-storage that a Node of this type had left for tasks, if the spec states none.
    pub observed_disk: Option<Quantity>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct FailureCount {
    /// The reason that the Ready condition gave, such as NoCapacity.
    pub reason: String,
    /// How many rounds have failed for it.
    pub count: u32,
}

impl VmTypeStatus {
    /// After failures that cost money, one VM must prove the type before more are rented.
    pub fn is_on_probation(&self) -> bool {
        // Earlier releases did not store the causes, so any of their failures may have cost money.
        let explained = self.failures_by_cause.iter().fold(0, |sum: u32, cause| sum.saturating_add(cause.count));
        let costly = self.failures_by_cause.iter().filter(|cause| COSTLY_CAUSES.contains(&cause.reason.as_str()));
        let mut counts = costly.map(|cause| cause.count).chain([self.failures.saturating_sub(explained)]);
        counts.any(|count| count >= FAILURES_BEFORE_PAUSE)
    }

    /// Returns how many rounds have now failed for this reason.
    pub fn count_failure(&mut self, reason: &str) -> u32 {
        self.failures = self.failures.saturating_add(1);
        let Some(cause) = self.failures_by_cause.iter_mut().find(|cause| cause.reason == reason) else {
            self.failures_by_cause.push(FailureCount { reason: reason.into(), count: 1 });
            return 1;
        };
        cause.count = cause.count.saturating_add(1);
        cause.count
    }

    pub fn forget_failures(&mut self) {
        (self.failures, self.failures_by_cause) = (0, Vec::new());
    }

    pub fn is_paused(&self, now: Millis) -> bool {
        self.paused_until.is_some_and(|until| now < until.as_millisecond())
    }

    pub fn is_provider_disabled(&self) -> bool {
        self.conditions.iter().any(|condition| condition.reason == PROVIDER_DISABLED)
    }

    pub fn boot_time(&self) -> Option<Millis> {
        duration::parse(self.observed_boot_time.as_ref()?).ok()
    }

    /// What its Nodes have had left for tasks, where that was less than expected.
    pub fn allocatable(&self) -> Amounts {
        let observed = self.observed_allocatable.as_ref().and_then(|observed| amounts("", observed).ok());
        let disk = self.observed_disk.as_ref().and_then(Quantity::millis).map(|amount| (DISK.to_owned(), amount));
        observed.into_iter().flatten().filter(|(name, amount)| !is_absent_device(name, *amount)).chain(disk).collect()
    }
}

impl CloudVmType {
    /// An edit of the spec clears what was learned.
    pub fn current_status(&self) -> VmTypeStatus {
        let observed_generation = self.metadata.generation;
        let status = self.status.clone().filter(|status| status.observed_generation == observed_generation);
        let mut status = status.unwrap_or(VmTypeStatus { observed_generation, ..VmTypeStatus::default() });
        if status.failures == 0 {
            // An earlier release, after a rollback, clears only the sum.
            status.forget_failures();
        }
        status
    }
}

/// A spec that has been checked and read.
#[derive(Clone, Debug, PartialEq)]
pub struct Catalogued {
    pub name: String,
    pub spec: VmTypeSpec,
    pub allocatable: Amounts,
    /// This is `allocatable`, with an ample disk if that has none.
    pub room: Amounts,
    pub billing: Billing,
    pub boot: Millis,
    /// For a launch that is accepted before there is a VM.
    pub launch_timeout: Millis,
    pub join_timeout: Millis,
    pub lifetime: Millis,
}

impl VmTypeSpec {
    pub fn check(&self, name: &str) -> Result<Catalogued, Invalid> {
        let mut allocatable = amounts("spec.allocatable", &self.allocatable)?;
        allocatable.entry("pods".into()).or_insert(DEFAULT_PODS);
        Invalid::unless(
            allocatable.get("cpu").is_some_and(|cpu| *cpu > 0),
            "spec.allocatable.cpu",
            "must be positive",
        )?;
        Invalid::unless(SPEEDS.contains(&self.speed), "spec.speed", "must be from 0.001 to 1000")?;
        Invalid::unless(
            (0.0..=1e9).contains(&self.price_per_hour),
            "spec.pricePerHour",
            "must be from 0 to 1000000000",
        )?;
        Invalid::unless(
            self.provider.count() == 1,
            "spec.provider",
            "must have exactly one of karpenter, ec2, clusterApi and simulated",
        )?;
        let optional =
            |field: &str, text: &Option<String>| text.as_ref().map(|text| positive_duration(field, text)).transpose();
        if let Some(ec2) = &self.provider.ec2 {
            optional("spec.provider.ec2.visibilityLag", &ec2.visibility_lag)?;
        }
        let mut launch_timeout = None;
        if let Some(karpenter) = &self.provider.karpenter {
            karpenter.check(&self.node_labels)?;
            launch_timeout = optional("spec.provider.karpenter.launchTimeout", &karpenter.launch_timeout)?;
        }
        let increment = positive_duration("spec.billing.increment", &self.billing.increment)?;
        let minimum =
            self.billing.minimum.as_ref().map_or(Ok(increment), |text| duration_field("spec.billing.minimum", text))?;
        let boot = duration_field("spec.bootTime", &self.boot_time)?;
        let (least, most) = match self.provider.karpenter.as_ref().map(KarpenterSpec::cloud) {
            // The drain waits for up to 30 s for DaemonSets' pods and for volumes.
            Some(KarpenterCloud::Aws) => (45 * SECOND, MINUTE),
            // After the drain, the claim shows nothing until the VM has been deleted.
            Some(KarpenterCloud::Azure) => (2 * MINUTE, 3 * MINUTE),
            Some(KarpenterCloud::Other) => (15 * SECOND, MINUTE),
            None if self.provider.cluster_api.is_some() => (30 * SECOND, 3 * MINUTE),
            None => (3 * SECOND, 30 * SECOND),
        };
        let release = optional("spec.releaseTime", &self.release_time)?.unwrap_or((increment / 10).clamp(least, most));
        let mut room = allocatable.clone();
        room.entry(DISK.into()).or_insert(UNKNOWN_DISK);
        Ok(Catalogued {
            name: name.into(),
            spec: self.clone(),
            allocatable,
            room,
            billing: Billing {
                price_per_hour: self.price_per_hour,
                increment,
                minimum,
                on_the_clock: self.billing.alignment == Alignment::Clock,
                release,
            },
            boot,
            launch_timeout: launch_timeout.unwrap_or(30 * SECOND),
            join_timeout: optional("spec.joinTimeout", &self.join_timeout)?.unwrap_or((3 * boot).max(10 * MINUTE)),
            lifetime: optional("spec.maxLifetime", &self.max_lifetime)?.unwrap_or(NEVER),
        })
    }
}

impl Catalogued {
    pub fn is_interruptible(&self) -> bool {
        let ProviderSpec { karpenter, ec2, .. } = &self.spec.provider;
        self.spec.interruptible
            || karpenter.as_ref().is_some_and(|karpenter| karpenter.may_be_spot(&self.spec.node_labels))
            || ec2.as_ref().is_some_and(|ec2| ec2.market == Market::Spot)
    }

    pub fn offer(&self, layout: &Layout) -> Offer {
        let terms = VmType {
            capacity: layout.vector(&self.room),
            speed: self.spec.speed,
            billing: self.billing,
            boot: self.boot,
            available: self.spec.max_vms,
            lifetime: self.lifetime,
        };
        Offer { terms, open: true, interruptible: self.is_interruptible() }
    }

    /// The labels that the controller puts on its Node.
    pub fn labels(&self) -> Labels {
        let ours = [
            (VM_TYPE_LABEL, self.name.clone()),
            (SPEED_LABEL, self.spec.speed.to_string()),
            (NO_LOAD_BALANCERS, "true".into()),
        ];
        // Karpenter's clouds know their VMs by this label. With no value, it names no NodePool.
        let no_pool = self.spec.provider.karpenter.as_ref().map(|_| (NODE_POOL, String::new()));
        let ours = ours.into_iter().chain(no_pool).map(|(key, value)| (key.into(), value));
        self.spec.node_labels.clone().into_iter().chain(ours).collect()
    }

    pub fn taints(&self) -> Vec<Taint> {
        let rented = Taint { key: RENTED_TAINT.into(), effect: "NoSchedule".into(), ..Taint::default() };
        self.spec.node_taints.iter().filter(|taint| taint.key != RENTED_TAINT).cloned().chain([rented]).collect()
    }

    /// The labels that its Node is known to have.
    pub fn expected_labels(&self) -> Labels {
        let mut labels = self.labels();
        if let Some(karpenter) = &self.spec.provider.karpenter {
            labels.extend(karpenter.certain_labels(&self.spec.node_labels, self.spec.interruptible));
        }
        // Nearly every DaemonSet selects it, and every kubelet sets it.
        labels.entry("kubernetes.io/os".into()).or_insert_with(|| "linux".into());
        labels
    }

    pub fn admits(&self, rules: &Rules) -> bool {
        rules.allow(None, &self.expected_labels(), &self.taints())
    }
}
