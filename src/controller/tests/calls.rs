//! What the API server and the cloud make of each effect.

use serde_json::{Value, json};

use super::api_server::{ApiServer, BUDGET, CONFIG_MAP, JOB, NODE, PLAIN, POD, RECORD, TYPE, VM, typed};
use super::manifests::{merged, text, unschedulable};
use crate::api::compact::Compact;
use crate::api::{GATE, NODE_ANNOTATION, timestamp};
use crate::cloud::{CloudError, ErrorKind, Instance, Order, State};
use crate::controller::address::Address;
use crate::controller::effects::{AsSeen, CloudCall, Effect, JobCall, PodStart, SweepCall, VmCall};

use crate::controller::pod::Pod;
use crate::controller::replies::{CloudReply, ConfigMapReply, Failure, Found, JobReply, Reply, SweepReply, VmReply};
use crate::planner::Millis;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The API server answers with this code and message.
    Api(u16, &'static str),
    /// The same for a pod's pin, after the pod has been made.
    Pin(u16, &'static str),
    Cloud(ErrorKind),
    /// The call has its effect, and the answer is lost.
    LostAnswer,
    /// The call has its effect, and the controller dies.
    Crash,
}

#[derive(Default)]
pub struct Cloud {
    /// Each with the install in its tags. Those that are gone stay, so that tests can count them.
    pub vms: Vec<(String, Instance)>,
    /// New VMs stay out of listings for this long, and the provider says so.
    pub visibility_lag: Millis,
    /// A deleted VM stays in this state, if it is set.
    pub deletes_to: Option<State>,
    /// An order is accepted with no VM yet, as Karpenter does it.
    pub launches_later: bool,
}

#[derive(Default)]
pub struct Outside {
    pub api: ApiServer,
    pub cloud: Cloud,
    /// A merge patch that admission applies to each pod.
    pub admission: Option<Value>,
    /// The scheduler turns each new pod down with this message.
    pub unschedulable: Option<&'static str>,
    /// Admission refuses the pods that have it.
    pub refused_argument: Option<&'static str>,
    pub now: Millis,
}

fn version_of(object: Value) -> Option<String> {
    Some(text(&object["metadata"]["resourceVersion"]).into())
}

fn preconditions(object: &AsSeen) -> Value {
    json!({"uid": object.uid, "resourceVersion": object.version})
}

impl Cloud {
    pub fn launch(&mut self, install: &str, name: &str, record_uid: &str, now: Millis) -> Instance {
        if let Some((_, earlier)) = self.vms.iter().find(|(_, vm)| vm.record_name == name) {
            return earlier.clone();
        }
        let vm = Instance {
            handle: name.into(),
            record_name: name.into(),
            record_uid: record_uid.into(),
            provider_id: (!self.launches_later).then(|| format!("simulated://simulated-{name}")),
            node_name: None,
            launched: (!self.launches_later).then_some(now),
            state: State::Alive,
            cause: None,
        };
        self.vms.push((install.into(), vm.clone()));
        vm
    }

    pub fn existing(&self) -> impl Iterator<Item = &Instance> {
        self.vms.iter().map(|(_, vm)| vm).filter(|vm| vm.state != State::Gone)
    }

    fn find(&mut self, order: &Order, and_delete: bool, now: Millis) -> Found {
        let is_listed = |vm: &Instance| vm.record_uid == order.uid && vm.launched <= Some(now - self.visibility_lag);
        let mut instances = Vec::new();
        for (_, vm) in self.vms.iter_mut().filter(|(_, vm)| is_listed(vm) && vm.state != State::Gone) {
            if and_delete {
                vm.state = self.deletes_to.unwrap_or(State::Gone);
            }
            instances.push(vm.clone());
        }
        Found { instances, visibility_lag: self.visibility_lag }
    }
}

impl Outside {
    pub fn answer(&mut self, effect: Effect, fault: Option<Fault>) -> Option<Reply> {
        Some(match effect {
            Effect::Job { id, call, .. } => Reply::Job(id, self.answer_job(call, fault)),
            Effect::Vm(id, call) => Reply::Vm(id, self.answer_vm(call, fault)),
            Effect::Cloud(id, call, order) => Reply::Cloud(id, self.answer_cloud(call, &order, fault)),
            Effect::Sweep { place, call, .. } => Reply::Sweep(place, self.answer_sweep(call, fault)),
            Effect::WriteTypeStatus { name, uid, status, .. } => {
                let patch = json!({"metadata": {"uid": uid}, "status": status});
                let written = self.call(fault, |api| api.patch(TYPE, &name, patch));
                Reply::TypeStatus(name, written.map(|_| status))
            }
            Effect::WriteBudgetStatus { name, uid, status } => {
                let patch = json!({"metadata": {"uid": uid}, "status": status});
                let written = self.call(fault, |api| api.patch(BUDGET, &name, patch)).map(|_| status);
                Reply::BudgetStatus { name, uid, written }
            }
            Effect::WriteConfigMap { address, version, text } => {
                Reply::ConfigMap(address, self.write_config_map(address, version, &text, fault))
            }
            Effect::RejectJob(job, status) => {
                self.api.patch(&job.kind?, &job.name?, json!({"status": status})).unwrap();
                return None;
            }
            Effect::DeleteJobRecord(record) => {
                let (kind, name) = (record.kind?, record.name?);
                let _ = self.call(fault, |api| api.delete(&kind, &name, &json!({"uid": record.uid})));
                return None;
            }
            Effect::LiftGate(pod) => {
                let patch = json!({"metadata": {"uid": pod.uid}, "spec": {"schedulingGates": null}});
                let _ = self.call(fault, |api| api.patch(POD, pod.name.as_deref().unwrap(), patch));
                return None;
            }
            Effect::Archive(_) | Effect::Event(_) | Effect::PublishMetrics(_) => return None,
        })
    }

    fn call<T>(
        &mut self,
        fault: Option<Fault>,
        call: impl FnOnce(&mut ApiServer) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        match fault {
            Some(Fault::Api(code, message)) => Err(Failure { code: Some(code), message: message.into() }),
            Some(Fault::LostAnswer) => {
                call(&mut self.api).and(Err(Failure { code: None, message: "timed out".into() }))
            }
            _ => call(&mut self.api),
        }
    }

    fn admitted(&self, manifest: &Compact) -> Value {
        merged(manifest.value(), self.admission.clone().unwrap_or(json!({})))
    }

    fn answer_job(&mut self, call: JobCall, fault: Option<Fault>) -> JobReply {
        let fault = match &call {
            JobCall::DryRun(manifest) | JobCall::StartPod(_, PodStart { manifest, .. }) => {
                let refused =
                    self.refused_argument.filter(|bad| manifest.value()["spec"]["containers"][0]["args"][0] == *bad);
                fault.or(refused.map(|bad| Fault::Api(403, bad)))
            }
            _ => fault,
        };
        match call {
            JobCall::DryRun(manifest) => {
                let admitted = self.admitted(&manifest);
                JobReply::DryRun(self.call(fault, |_| Ok(typed(admitted))))
            }
            JobCall::StartPod(key, start) => {
                let (pod, failure) = self.start_pod(start, fault);
                JobReply::PodStarted(key, pod, failure)
            }
            JobCall::PinPod(key, name, mut pin) => {
                pin["spec"]["schedulingGates"] = Value::Null;
                match &self.unschedulable {
                    Some(message) => pin["status"] = unschedulable(message),
                    None => {
                        pin["spec"]["nodeName"] = pin["metadata"]["annotations"][NODE_ANNOTATION].clone();
                        pin["status"] = json!({"startTime": timestamp(self.now)});
                    }
                }
                JobReply::PodPinned(key, self.call(fault, |api| api.patch(POD, &name, pin)).map(typed))
            }
            JobCall::GetPod(key, name) => {
                JobReply::PodRead(key, self.call(fault, |api| api.get(POD, &name)).map(typed))
            }
            JobCall::DeletePod { key, pod, .. } => {
                let now = self.now;
                JobReply::PodDeleted(key, self.call(fault, |api| api.delete_pod(&pod.name, &preconditions(&pod), now)))
            }
            JobCall::WriteStatus(job, status) => {
                let patch = json!({"metadata": preconditions(&job), "status": status});
                match self.call(fault, |api| api.patch(JOB, &job.name, patch)) {
                    Ok(written) => JobReply::StatusWritten(version_of(written)),
                    Err(failure) => JobReply::StatusNotWritten(failure, self.api.get(JOB, &job.name).ok().map(typed)),
                }
            }
            JobCall::WriteRecord(record) => {
                let (name, now) = (text(&record["metadata"]["name"]).to_owned(), self.now);
                let is_new = record["metadata"]["resourceVersion"].is_null();
                match self
                    .call(fault, |api| if is_new { api.create(record, now) } else { api.patch(RECORD, &name, record) })
                {
                    Ok(written) => JobReply::StatusWritten(version_of(written)),
                    Err(failure) => JobReply::StatusNotWritten(failure, None),
                }
            }
            JobCall::WritePlainStatus(job, status) => {
                let patch = json!({"metadata": preconditions(&job), "status": status});
                JobReply::PlainStatusWritten(self.call(fault, |api| api.patch(PLAIN, &job.name, patch)).map(version_of))
            }
            JobCall::Delete(job) => {
                JobReply::Deleted(self.call(fault, |api| api.delete(JOB, &job.name, &preconditions(&job))))
            }
        }
    }

    /// The scheduler binds a pod as soon as it is pinned, unless it has another gate.
    fn start_pod(&mut self, start: PodStart, fault: Option<Fault>) -> (Option<Box<Pod>>, Option<Failure>) {
        let (name, now) = (start.name.clone(), self.now);
        let manifest = self.admitted(&start.manifest);
        let pod: Box<Pod> = match self.call(fault, |api| api.create(manifest, now).or_else(|_| api.get(POD, &name))) {
            Ok(pod) => typed(pod),
            Err(failure) => return (None, Some(failure)),
        };
        let is_pinned = pod.spec.scheduling_gates.is_none() && pod.spec.node_name.is_none();
        let Some(mut pin) = pod.pin(&start).or(is_pinned.then(|| json!({}))) else { return (Some(pod), None) };
        if let Some(Fault::Pin(code, message)) = fault {
            return (Some(pod), Some(Failure { code: Some(code), message: message.into() }));
        }
        let manifest = start.manifest.value();
        let gates = manifest["spec"]["schedulingGates"].as_array().into_iter().flatten();
        let others: Vec<&Value> = gates.filter(|gate| gate["name"] != GATE).collect();
        pin["spec"]["schedulingGates"] = if others.is_empty() { Value::Null } else { json!(others) };
        match &self.unschedulable {
            _ if !others.is_empty() => {}
            Some(message) => pin["status"] = unschedulable(message),
            None => pin["spec"]["nodeName"] = start.node.into(),
        }
        let bound = self.api.patch(POD, &name, pin).ok().map(typed);
        (if is_pinned { Some(pod) } else { bound }, None)
    }

    fn answer_vm(&mut self, call: VmCall, fault: Option<Fault>) -> VmReply {
        let (name, written) = match call {
            VmCall::CreateRecord { name, spec, status } => {
                let (record, now) =
                    (json!({"kind": VM, "metadata": {"name": name}, "spec": spec, "status": status}), self.now);
                (name, self.call(fault, |api| api.create(record, now)))
            }
            VmCall::WriteRecord { name, version, status } => {
                let patch = json!({"metadata": {"resourceVersion": version}, "status": status});
                (name.clone(), self.call(fault, |api| api.patch(VM, &name, patch)))
            }
            VmCall::DeleteRecord { name } => {
                return VmReply::RecordDeleted(self.call(fault, |api| api.delete(VM, &name, &Value::Null)));
            }
            VmCall::PatchNode { name, patch } => {
                return VmReply::NodePatched(self.call(fault, |api| api.patch(NODE, &name, patch)).map(typed));
            }
            VmCall::DeleteNode { name, uid } => {
                return VmReply::NodeDeleted(self.call(fault, |api| api.delete(NODE, &name, &json!({"uid": uid}))));
            }
        };
        VmReply::Record(self.api.get(VM, &name).ok().map(typed), written.err())
    }

    fn call_cloud<T>(&mut self, fault: Option<Fault>, call: impl FnOnce(&mut Cloud) -> T) -> Result<T, CloudError> {
        if let Some(Fault::Cloud(kind)) = fault {
            return Err(CloudError::new(kind, "as scripted"));
        }
        let outcome = call(&mut self.cloud);
        if fault == Some(Fault::LostAnswer) {
            Err(CloudError::new(ErrorKind::Unavailable, "timed out"))
        } else {
            Ok(outcome)
        }
    }

    fn answer_cloud(&mut self, call: CloudCall, order: &Order, fault: Option<Fault>) -> CloudReply {
        assert!(self.api.get(VM, &order.name).is_ok(), "the cloud was called for a VM with no record");
        let now = self.now;
        match call {
            CloudCall::Launch => CloudReply::Launched(
                self.call_cloud(fault, |cloud| cloud.launch(&order.install, &order.name, &order.uid, now)),
            ),
            CloudCall::Poll => CloudReply::Polled(self.call_cloud(fault, |cloud| cloud.find(order, false, now))),
            CloudCall::Delete => CloudReply::Deleted(self.call_cloud(fault, |cloud| cloud.find(order, true, now))),
        }
    }

    fn answer_sweep(&mut self, call: SweepCall, fault: Option<Fault>) -> SweepReply {
        match call {
            SweepCall::List { install } => {
                let records = self.api.all(VM).map(|record| *typed(record.clone())).collect();
                SweepReply::Listed(self.call_cloud(fault, |cloud| {
                    let ours = cloud.vms.iter().filter(|(tag, vm)| *tag == install && vm.state < State::Deleting);
                    (ours.map(|(_, vm)| vm.clone()).collect(), records)
                }))
            }
            SweepCall::Delete(orphans) => {
                let deleted = self.call_cloud(fault, |cloud| {
                    let doomed = cloud.vms.iter_mut().filter(|(_, vm)| orphans.contains(vm));
                    doomed.for_each(|(_, vm)| vm.state = State::Gone);
                });
                for orphan in orphans.iter().filter(|_| deleted.is_ok()) {
                    let _ = self.api.delete(NODE, &orphan.record_name, &Value::Null);
                }
                SweepReply::Deleted(if deleted.is_ok() { orphans.len() as u32 } else { 0 }, deleted.err())
            }
        }
    }

    fn write_config_map(
        &mut self,
        address: Address,
        version: Option<String>,
        content: &str,
        fault: Option<Fault>,
    ) -> ConfigMapReply {
        let metadata = json!({"name": address.name, "resourceVersion": version});
        let object =
            json!({"apiVersion": "v1", "kind": CONFIG_MAP, "metadata": metadata, "data": {address.key: content}});
        let now = self.now;
        let write = |api: &mut ApiServer| match version {
            Some(_) => api.patch(CONFIG_MAP, address.name, object),
            None => api.create(object, now),
        };
        match self.call(fault, write) {
            Ok(written) => ConfigMapReply::Written(version_of(written)),
            Err(failure) => {
                ConfigMapReply::NotWritten(failure, Ok(self.api.get(CONFIG_MAP, address.name).ok().map(typed)))
            }
        }
    }
}
