//! A tool's pod, while it waits behind the gate and once it has been pinned.

use k8s_openapi::api::core::v1::ObjectReference;
use kube::ResourceExt;

use crate::api::DO_NOT_DISRUPT;
use crate::controller::backoff::Backoff;
use crate::controller::change::is_newer;
use crate::controller::cluster::Cluster;
use crate::controller::effects::AsSeen;
use crate::controller::jobs::gate::START_GRACE;
use crate::controller::pod::{CANNOT_START, Pod, Progress};
use crate::controller::step::Step;
use crate::planner::{MINUTE, Millis, SECOND};

/// A VM is paid for so long for a pod that cannot start, and so long for one that is merely slow to.
const PATIENCE: (Millis, Millis) = (2 * MINUTE, START_GRACE);
/// A pod that has been stuck for less may only have come before the node's last pod had gone.
const SETTLING: Millis = 10 * SECOND;

pub struct GatedPod {
    seen: AsSeen,
    created: Millis,
    /// Its user has said whether Karpenter may evict it.
    speaks_to_karpenter: bool,
}

impl GatedPod {
    pub fn new(pod: &Pod) -> Self {
        let seen = AsSeen { name: pod.name_any(), uid: pod.uid(), version: pod.resource_version() };
        Self { seen, created: pod.created(), speaks_to_karpenter: pod.annotations().contains_key(DO_NOT_DISRUPT) }
    }

    pub fn as_seen(&self) -> &AsSeen {
        &self.seen
    }

    pub fn created(&self) -> Millis {
        self.created
    }

    pub fn speaks_to_karpenter(&self) -> bool {
        self.speaks_to_karpenter
    }

    pub fn reference(&self, namespace: &str) -> ObjectReference {
        ObjectReference {
            api_version: Some("v1".into()),
            kind: Some("Pod".into()),
            namespace: Some(namespace.into()),
            name: Some(self.seen.name.clone()),
            uid: self.seen.uid.clone(),
            ..ObjectReference::default()
        }
    }
}

pub struct PinnedPod {
    pod: GatedPod,
    /// The run's record has its result under this.
    number: u32,
    node: String,
    pinned_at: Millis,
    /// It is `Gated` until the pin is known to have landed.
    progress: Progress,
    since: Millis,
    /// This leader saw it begin to run at this time.
    running_at: Option<Millis>,
    is_bound: bool,
    is_stopping: bool,
    /// There is none unless the controller has yet to delete it.
    deletion: Option<Backoff>,
}

impl PinnedPod {
    pub fn new(pod: GatedPod, number: u32, node: &str, now: Millis) -> Self {
        Self {
            pod,
            number,
            node: node.into(),
            pinned_at: now,
            progress: Progress::Gated,
            since: now,
            running_at: None,
            is_bound: false,
            is_stopping: false,
            deletion: None,
        }
    }

    /// It was pinned before this leader heard of that.
    pub fn found(pod: &Pod, number: u32, now: Millis) -> Self {
        let node = pod.node().map_or("", String::as_str);
        let mut found = Self::new(GatedPod::new(pod), number, node, now);
        found.pinned_at = pod.started_at().map_or(now, |time| time.min(now));
        (found.progress, found.is_bound) = (pod.progress(), pod.spec.node_name.is_some());
        found.is_stopping = pod.metadata.deletion_timestamp.is_some();
        found
    }

    pub fn pod(&self) -> &GatedPod {
        &self.pod
    }

    pub fn unpinned(self) -> GatedPod {
        self.pod
    }

    pub fn number(&self) -> u32 {
        self.number
    }

    pub fn node(&self) -> &str {
        &self.node
    }

    pub fn is_confirmed(&self) -> bool {
        self.progress != Progress::Gated
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping
    }

    pub fn pinned_at(&self) -> Millis {
        self.pinned_at
    }

    pub fn running_at(&self) -> Option<Millis> {
        self.running_at
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    pub fn running_since(&self) -> Option<Millis> {
        self.running_at.or((self.progress == Progress::Running).then_some(self.pinned_at))
    }

    /// To the policy, a pod that has not begun has all its work ahead of it.
    pub fn started(&self, now: Millis) -> Millis {
        self.pinned_at.max(self.running_since().unwrap_or(now) - 5 * SECOND)
    }

    /// It takes in what the API server says. If the pod has just begun to run, it returns how long that took.
    pub fn observe(&mut self, pod: &Pod, now: Millis) -> Option<Millis> {
        if !is_newer(&pod.metadata.resource_version, &self.pod.seen.version) {
            return None;
        }
        (self.pod, self.is_bound) = (GatedPod::new(pod), pod.spec.node_name.is_some());
        self.is_stopping |= pod.metadata.deletion_timestamp.is_some();
        pod.node().into_iter().for_each(|node| self.node.clone_from(node));
        let before = std::mem::replace(&mut self.progress, pod.progress());
        if std::mem::discriminant(&before) == std::mem::discriminant(&self.progress) {
            return None;
        }
        self.since = now;
        let has_begun = self.progress == Progress::Running && self.running_at.is_none();
        self.running_at = self.running_at.or(has_begun.then_some(now));
        has_begun.then_some(now - self.pinned_at)
    }

    /// It gives a condition's reason and the cause, once the pod has been unable to start for a while.
    pub fn trouble(&self, step: &mut Step) -> Option<(&'static str, &str)> {
        match &self.progress {
            Progress::Stuck(reason, cause) if step.is_due(self.since + SETTLING) => Some((reason, cause)),
            Progress::Queued | Progress::Starting if step.is_due(self.since + PATIENCE.1) => {
                Some((CANNOT_START, "a pod has not started for a long time; see its events"))
            }
            _ => None,
        }
    }

    /// No scheduler can bind it any more, and Kubernetes collects only the pods that are bound.
    pub fn has_lost_its_node(&self, cluster: &Cluster) -> bool {
        self.is_confirmed() && !self.is_bound && cluster.node(&self.node).is_none()
    }

    pub fn wastes_a_vm(&self, cluster: &Cluster, step: &mut Step) -> bool {
        self.trouble(step).is_some()
            && cluster.node(&self.node).is_some_and(|node| !node.is_own())
            && step.is_due(self.since + PATIENCE.0)
    }

    pub fn stop(&mut self) {
        if !std::mem::replace(&mut self.is_stopping, true) {
            self.deletion = Some(Backoff::default());
        }
    }

    /// It says whether the call to delete the pod is to be made now.
    pub fn begin_deletion(&mut self, step: &mut Step) -> bool {
        self.deletion.as_mut().filter(|call| call.is_free(step)).map(Backoff::begin).is_some()
    }

    pub fn note_deletion(&mut self, is_done: bool, step: &mut Step) {
        self.deletion.take_if(|_| is_done);
        self.deletion.iter_mut().for_each(|call| call.fail(step));
    }
}
