//! Creates and pins task pods, and asks admission beforehand whether it would take them.

use std::sync::Arc;

use kube::api::{Patch, PatchParams, PostParams};
use kube::core::Request;
use kube::{Api, Resource};
use serde_json::Value;
use tracing::warn;

use super::blockers::{QUOTA, REFUSED};
use super::job::{PodKey, TaskPod};
use super::{Job, manifest};
use crate::api::quantity::Amounts;
use crate::controller::pass::Controller;
use crate::controller::pod::{Pod, Progress};
use crate::controller::writer::{Failure, Queue};
use crate::controller::{Context, now};
use crate::planner::{Millis, SECOND, run_time};
use crate::policy::{HostId, JobId};

struct Order {
    namespace: String,
    manifest: Value,
    node: String,
    expected: Millis,
    demand: Amounts,
}

/// The pod, as far as it got, and what stopped it.
type Outcome = (Option<Pod>, Option<Failure>);

async fn create(
    context: &Context,
    queue: Queue,
    namespace: &str,
    manifest: &Value,
    dry_run: bool,
) -> Result<Pod, Failure> {
    let request = async {
        let (url, params) = (Pod::url_path(&(), Some(namespace)), PostParams { dry_run, ..PostParams::default() });
        let request =
            Request::new(url).create(&params, manifest.to_string().into_bytes()).map_err(kube::Error::BuildRequest)?;
        context.client.request(request).await
    };
    context.writer.call(queue, request).await
}

async fn create_and_pin(context: Arc<Context>, order: Order) -> Outcome {
    let api = Api::<Pod>::namespaced(context.client.clone(), &order.namespace);
    let name = order.manifest["metadata"]["name"].as_str().unwrap_or_default();
    let created = match create(&context, Queue::Start, &order.namespace, &order.manifest, false).await {
        Err(failure) if failure.is_conflict() => context.writer.call(Queue::Start, api.get(name)).await,
        created => created,
    };
    let pod = match created {
        Ok(pod)
            if pod
                .task()
                .is_some_and(|(owner, ..)| order.manifest["metadata"]["ownerReferences"][0]["uid"] == owner) =>
        {
            pod
        }
        Ok(_) => {
            return (
                None,
                Some(Failure {
                    code: Some(422),
                    message: format!("the name {name} is taken by a pod of someone else's"),
                }),
            );
        }
        Err(failure) => return (None, Some(failure)),
    };
    // A pod that admission has resized may not fit where it was planned.
    if pod.progress() != Progress::Gated || pod.spec.demand().as_ref() != Ok(&order.demand) {
        return (Some(pod), None);
    }
    let patch = Patch::Strategic(manifest::pin(&pod, &order.node, order.expected));
    match context.writer.call(Queue::Start, api.patch(name, &PatchParams::default(), &patch)).await {
        Ok(pinned) => (Some(pinned), None),
        Err(failure) => (Some(pod), Some(failure)),
    }
}

impl Job {
    /// Plans from now on for the pod as admission left it.
    fn adopt_shape(&mut self, admitted: &Pod) {
        let rules = admitted.spec.task_rules();
        if admitted.node().is_none() && rules != self.rules {
            (self.rules, self.placed_at) = (rules, None);
        }
        if let Ok(demand) = admitted.spec.demand() {
            self.demand = demand;
        }
    }

    fn note_refusal(&mut self, failure: &Failure, index: u32) {
        let reason = if failure.message.contains("exceeded quota") { QUOTA } else { REFUSED };
        let admitted = self.live_pods().filter(|(_, pod)| pod.progress != Progress::Gated).count() as u32;
        let has_spent = self.record.cost() > 0.0;
        self.blockers.block(reason, failure.message.clone(), admitted, has_spent, now());
        self.blockers.current.iter_mut().for_each(|blocker| blocker.index = Some(index));
        self.is_dirty = true;
    }

    fn note_start(&mut self, key: PodKey, (pod, failure): Outcome) {
        if let Some(known) = self.pods.get_mut(&key) {
            known.backoff.succeed(0);
        }
        if let Some(failure) = &failure {
            if failure.is_refusal() {
                self.note_refusal(failure, key.0);
                // A pin that is refused passes the dry run, so only a pause keeps this from spinning.
                if !self.blockers.dry_run.is_busy() && pod.is_some() {
                    self.blockers.dry_run.succeed(now() + 10 * SECOND);
                }
            } else {
                warn!(namespace = self.namespace, job = self.name, task = key.0, %failure, "cannot start a task");
            }
        }
        match (pod, self.pods.get_mut(&key)) {
            (Some(pod), Some(_)) => {
                self.adopt_shape(&pod);
                self.observe(key, &pod, false, None, now());
            }
            // If it was made after all, the watch will show it. Until it is looked for, its core stays taken.
            (None, Some(known)) if !failure.is_some_and(|failure| failure.is_refusal()) => known.backoff.fail(now()),
            (None, Some(known)) if !known.is_seen => self.forget_pod(key),
            _ => {}
        }
    }
}

impl Controller {
    pub fn start_task(&mut self, id: JobId, group: usize, host: HostId, now: Millis) {
        let rented = self.vms.get(&host).and_then(|vm| Some((vm.status.node_name.clone()?, vm.terms.spec.speed)));
        let own = || {
            self.cluster.nodes.values().find(|node| node.id == host).map(|node| (node.view.name.clone(), node.speed))
        };
        let Some(((node, speed), job)) = rented.or_else(own).zip(self.jobs.by_id.get_mut(&id)) else { return };
        let Some(index) = job.next_task(group, now) else { return };
        let key = (index, job.record.attempt(index));
        let mut pod = TaskPod::new(Some(node.clone()), now);
        pod.backoff.begin();
        job.pods.insert(key, pod);
        job.is_dirty = true;
        let expected = run_time(job.groups[group].runtime, speed);
        let order = Order {
            namespace: job.namespace.clone(),
            manifest: manifest::pod(job, key),
            node,
            expected,
            demand: job.demand.clone(),
        };
        self.spawn(create_and_pin(self.context.clone(), order), move |controller, outcome| {
            if let Some(job) = controller.jobs.by_id.get_mut(&id) {
                job.note_start(key, outcome);
            }
        });
    }

    /// A dry run shows a pod's admitted size, or why it would be refused, before a core or money is set aside.
    pub(super) fn dry_run(&mut self, id: JobId, now: Millis) {
        let Some(job) = self.jobs.by_id.get_mut(&id) else { return };
        let refused = job.blockers.current.as_ref().and_then(|blocker| blocker.index);
        let Some(index) = refused.or_else(|| job.any_unsettled()) else { return job.blockers.note_admitted(now) };
        job.blockers.dry_run.begin();
        let (context, namespace, manifest) =
            (self.context.clone(), job.namespace.clone(), manifest::pod(job, (index, u32::MAX >> 12)));
        let dry_run = async move { create(&context, Queue::Record, &namespace, &manifest, true).await };
        self.spawn(dry_run, move |controller, admitted| {
            let Some(job) = controller.jobs.by_id.get_mut(&id) else { return };
            match admitted {
                Ok(pod) => {
                    job.adopt_shape(&pod);
                    job.blockers.note_admitted(now);
                    job.blockers.dry_run.succeed(if job.blockers.current.is_some() { now + 2 * SECOND } else { 0 });
                    job.is_dirty = true;
                }
                Err(failure) => {
                    job.blockers.dry_run.fail(crate::controller::now());
                    if failure.is_refusal() {
                        job.note_refusal(&failure, index);
                    }
                }
            }
        });
    }
}
