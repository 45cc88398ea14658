//! What one of a job's tasks needs, and where it may run.

use std::sync::Arc;

use kube::ResourceExt;

use super::gate::{Cause, Denial, Exclusions};
use super::submission::Submission;
use crate::api::Invalid;
use crate::api::needs::PodNeeds;
use crate::api::profile::TaskProfile;
use crate::api::quantity::Amounts;
use crate::api::selectors::pod_labels;
use crate::controller::cluster::{Cluster, KnownNode};
use crate::controller::pod::Pod;
use crate::controller::replies::Failure;
use crate::policy::{Limit, Placement};
use crate::snapshot::Request;

const EXCEEDED: &str = "exceeded quota";

pub struct Shape {
    /// These two are as admitted, once a pod has been.
    profile: Arc<TaskProfile>,
    demand: Amounts,
    placement: Arc<Placement>,
    /// A placement that depends on pods which come and go has none.
    basis: Option<Basis>,
    /// An own node that is in no doubt could take a task. This is worked out only while some node is in doubt.
    has_sound_own_node: bool,
}

/// A placement holds for as long as all that it was worked out from is the same.
pub struct Basis {
    pub revision: u64,
    pub profile: Arc<TaskProfile>,
    pub most_at_once: Option<u32>,
    pub exclusions: Exclusions,
}

pub fn cores_in(demand: &Amounts) -> f64 {
    demand.get("cpu").map_or(0.0, |millis| *millis as f64 / 1000.0)
}

impl Shape {
    /// The task's container may have grown to so many bytes of `memory`.
    pub fn of(job: &Submission, needs: &PodNeeds, memory: Option<i64>) -> Result<Self, Invalid> {
        let mut demand = needs.demand()?;
        if let Some(more @ 1..) = memory.map(|bytes| bytes.saturating_mul(1000) - needs.memory_of(job.task_container()))
        {
            *demand.entry("memory".into()).or_default() += more;
        }
        let labels = pod_labels(&job.spec().template.value(), job.name(), job.uid());
        let profile = Arc::new(TaskProfile::new(job.namespace(), &labels, needs));
        Ok(Self { profile, demand, placement: Arc::default(), basis: None, has_sound_own_node: false })
    }

    /// A pin is left out, since it says nothing of the pod's fellows.
    pub fn of_pod(pod: &Pod) -> Result<Self, Invalid> {
        let mut profile = TaskProfile::new(&pod.namespace().unwrap_or_default(), pod.labels(), &pod.spec);
        profile.rules.affinity.take_if(|_| !pod.has_our_gate());
        let (profile, demand) = (Arc::new(profile), pod.spec.demand()?);
        Ok(Self { profile, demand, placement: Arc::default(), basis: None, has_sound_own_node: false })
    }

    /// A job that neither has nor wants pods evicts none.
    pub fn request(&self, has_or_wants_pods: bool) -> Request<'_> {
        Request {
            namespace: &self.profile.pod.namespace,
            amounts: &self.demand,
            asks_for_no_cpu: !self.profile.pod.requests.contains_key("cpu"),
            placement: self.placement.clone(),
            preempts_below: has_or_wants_pods.then(|| self.profile.preempts_below()),
        }
    }

    pub fn profile(&self) -> &Arc<TaskProfile> {
        &self.profile
    }

    pub fn demand(&self) -> &Amounts {
        &self.demand
    }

    pub fn placement(&self) -> &Arc<Placement> {
        &self.placement
    }

    pub fn has_sound_own_node(&self) -> bool {
        self.has_sound_own_node
    }

    /// It looks for an own node that takes pods, is large enough, and is neither barred nor doubtful.
    pub fn review_own_nodes(&mut self, cluster: &Cluster, is_doubtful: impl Fn(&str) -> bool) {
        let holds = |node: &KnownNode| {
            let (room, others) = (&node.view.allocatable, cluster.workloads().used_on(&node.view.name));
            let has = |amounts: Option<&Amounts>, name: &str| amounts.and_then(|it| it.get(name)).copied().unwrap_or(0);
            self.profile.pod.requests.iter().all(|(name, amount)| has(Some(room), name) - has(others, name) >= *amount)
        };
        let mut own = cluster.nodes().filter(|node| node.is_own() && node.seen().takes_pods());
        self.has_sound_own_node = own.any(|node| {
            !self.placement.barred_hosts.contains(&node.id) && !is_doubtful(&node.view.name) && holds(node)
        });
    }

    pub fn is_placed_on(&self, basis: &Basis) -> bool {
        // A profile is replaced only when it changes, and comparing two takes long.
        self.basis.as_ref().is_some_and(|known| {
            Arc::ptr_eq(&known.profile, &basis.profile)
                && (known.revision, known.most_at_once) == (basis.revision, basis.most_at_once)
                && known.exclusions == basis.exclusions
        })
    }

    /// It says whether the placement is another.
    pub fn place(&mut self, placement: Arc<Placement>, basis: Option<Basis>) -> bool {
        self.basis = basis;
        let is_news = self.placement != placement;
        if is_news {
            self.placement = placement;
        }
        is_news
    }

    /// The placement stands until the next is worked out.
    pub fn change_to(&mut self, other: Self) {
        (self.profile, self.demand) = (other.profile, other.demand);
    }

    /// The job is planned from now on for the pod as admission left it.
    pub fn adopt(&mut self, admitted: &Pod, is_dry_run: bool) {
        let mut profile = TaskProfile::new(&self.profile.pod.namespace, admitted.labels(), &admitted.spec);
        if !is_dry_run {
            // Pinning has changed these.
            (profile.rules, profile.spread) = (self.profile.rules.clone(), self.profile.spread.clone());
        }
        if profile != *self.profile {
            self.profile = Arc::new(profile);
        }
        if let Ok(demand) = admitted.spec.demand() {
            self.demand = demand;
        }
    }

    /// It reads why the API server did not accept a pod of this shape.
    pub fn denial<'a>(&self, failure: &'a Failure) -> Denial<'a> {
        let is_among_limits = |quota: &str| {
            let name = format!("{} {}/{} ", Limit::QUOTA, self.profile.pod.namespace, quota.trim());
            self.placement.limits.iter().any(|limit| limit.name.starts_with(&name))
        };
        let cause = match failure.message.split_once(EXCEEDED) {
            Some((_, rest)) if rest.split([':', ',']).nth(1).is_some_and(is_among_limits) => Cause::KnownQuota,
            _ if failure.message.contains("failed calling webhook") => Cause::Outage,
            _ if !failure.is_refusal() => Cause::Error,
            Some(_) => Cause::OtherQuota,
            None => Cause::Rule,
        };
        Denial { cause, message: &failure.message }
    }
}
