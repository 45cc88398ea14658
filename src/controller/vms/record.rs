//! The `BurstVm`: made before the cloud is called, and deleted once the VM is gone and its bill is counted.

use kube::api::{DeleteParams, Patch, PatchParams, PostParams};
use kube::{Api, ResourceExt};
use serde_json::json;
use tracing::{info, warn};

use super::Vm;
use crate::api::burst_vm::{BurstVm, Phase, VmSpec, VmStatus};
use crate::api::vm_type::Catalogued;
use crate::api::{VM_TYPE_LABEL, timestamp};
use crate::controller::now;
use crate::controller::pass::Controller;
use crate::controller::watches::Change;
use crate::controller::writer::{Backoff, Failure, Queue, is_newer};
use crate::planner::{Millis, SECOND};
use crate::policy::{HostId, Payers};

const FINALIZER: &str = "burstline.dev/release";

impl Vm {
    fn new(name: String, terms: Catalogued, install: String, subnet: u32, requested: Millis) -> Self {
        Self {
            name,
            uid: None,
            terms,
            status: VmStatus { launch_time: Some(timestamp(requested)), ..VmStatus::default() },
            stored: VmStatus::default(),
            version: None,
            install,
            subnet,
            requested,
            is_seen: false,
            may_be_recorded: false,
            unanswered_launch: None,
            next_look: 0,
            is_gone: false,
            backoff: Backoff::default(),
            cloud_backoff: Backoff::default(),
        }
    }

    /// Takes in the record as found. Its status wins only if an earlier leader got further with it.
    fn adopt(&mut self, record: BurstVm) {
        if !is_newer(&record.metadata.resource_version, &self.version) {
            return;
        }
        (self.uid, self.version) = (record.uid(), record.resource_version());
        self.stored = record.status.unwrap_or_default();
        let progress = |status: &VmStatus| (status.phase, status.billed_seconds);
        if progress(&self.stored) > progress(&self.status) {
            self.status = self.stored.clone();
        }
    }
}

impl Controller {
    pub fn observe_vm(&mut self, change: Change<BurstVm>) {
        let Change::Applied(record) = change else {
            // If someone strips the finalizer, the sweep deletes the VM.
            return self.vms.retain(|_, vm| !(vm.is_seen && vm.uid.as_ref().is_some_and(|uid| change.removes(uid))));
        };
        let (name, is_deleted) = (record.name_any(), record.metadata.deletion_timestamp.is_some());
        let id = match self.vms.iter().find(|(_, vm)| vm.name == name) {
            Some((id, _)) => *id,
            None => {
                let terms = match record.spec.terms.check(&record.spec.vm_type) {
                    Ok(terms) => terms,
                    Err(invalid) => return warn!(vm = name, %invalid, "skipped a record that cannot be read"),
                };
                let status = record.status.clone().unwrap_or_default();
                let requested = status.launch_time.map_or_else(now, |time| time.as_millisecond());
                let vm = Vm::new(name, terms, record.spec.install.clone(), record.spec.subnet, requested);
                // The last leader may have died in the middle of the launch.
                let unanswered_launch = (status.paid_until.is_none() && status.end_time.is_none()).then(now);
                let id = self.cluster.new_host_id();
                self.sweeper.remember(&vm.terms.spec.provider);
                self.vms.insert(id, Vm { status, unanswered_launch, ..vm });
                self.cluster.epoch += 1;
                id
            }
        };
        if let Some(vm) = self.vms.get_mut(&id) {
            vm.is_seen = true;
            vm.adopt(record);
        }
        if is_deleted {
            self.release_vm(id, "Deleted", now());
        }
    }

    pub fn request_vm(&mut self, id: HostId, position: usize, until: Millis, payers: &Payers, now: Millis) {
        self.cluster.next_host = self.cluster.next_host.max(id + 1);
        let Some(((vm_type, terms), install)) =
            self.offered().nth(position).zip(self.cluster.install(&self.context.options.namespace))
        else {
            return;
        };
        let prefix: String = terms.name.replace('.', "-").chars().take(40).collect();
        let name = format!("{}-{:010x}", prefix.trim_end_matches('-'), fastrand::u64(..1 << 40));
        self.vms.insert(id, Vm::new(name, terms.clone(), install, vm_type.subnet, now));
        self.hold_vm(id, until, payers, now);
        for (job, _) in payers {
            self.jobs.by_id.entry(*job).and_modify(|job| job.blockers.wanted_after = now);
        }
        self.wake = 0;
    }

    /// First waits for admission to say that it would take another pod of each payer's.
    pub(super) fn create_record(&mut self, id: HostId, is_free: bool, now: Millis) {
        let Some(vm) = self.vms.get_mut(&id).filter(|_| is_free) else { return };
        if !vm.may_be_recorded {
            let (mut is_wanted, mut is_admitted) = (vm.status.phase == Phase::Requested, true);
            for charge in vm.status.charges.iter().filter(|charge| charge.share > 0.0) {
                let job = self
                    .jobs
                    .by_uid(&charge.uid)
                    .filter(|job| job.blockers.current.is_none() && job.ending.is_none() && !job.spec.suspend);
                is_wanted &= job.is_some();
                is_admitted &= job.is_some_and(|job| job.blockers.admitted_at >= Some(vm.requested));
            }
            if !is_wanted {
                self.wake = now;
                return drop(self.vms.remove(&id));
            }
            if !is_admitted {
                return;
            }
        }
        vm.backoff.begin();
        vm.may_be_recorded = true;
        let spec = VmSpec {
            vm_type: vm.terms.name.clone(),
            terms: vm.terms.spec.clone(),
            install: vm.install.clone(),
            subnet: vm.subnet,
        };
        let mut record = BurstVm { status: Some(vm.status.clone()), ..BurstVm::new(&vm.name, spec) };
        record.finalizers_mut().push(FINALIZER.into());
        record.labels_mut().insert(VM_TYPE_LABEL.into(), vm.terms.name.clone());
        info!(vm = vm.name, payers = ?vm.status.charges.iter().map(|charge| &charge.job).collect::<Vec<_>>(), "renting");
        self.change_record(id, move |api, _| async move { api.create(&PostParams::default(), &record).await });
    }

    pub(super) fn write_record(&mut self, id: HostId) {
        let Some(vm) = self.vms.get_mut(&id) else { return };
        vm.backoff.begin();
        let patch = Patch::Merge(json!({"metadata": {"resourceVersion": vm.version}, "status": vm.status}));
        self.change_record(id, move |api, name| async move { api.patch(&name, &PatchParams::default(), &patch).await });
    }

    pub(super) fn delete_record(&mut self, id: HostId) {
        let Some(vm) = self.vms.get_mut(&id) else { return };
        let uid = vm.uid.clone().unwrap_or_default();
        if !self.accounting.stored.has_counted(&uid, &vm.stored.charges)
            || !vm.stored.charges.iter().all(|charge| self.jobs.has_stored(&uid, charge))
        {
            return;
        }
        vm.backoff.begin();
        let (context, name) = (self.context.clone(), vm.name.clone());
        let delete = async move {
            let api = Api::<BurstVm>::all(context.client.clone());
            let Some(record) =
                context.writer.call(Queue::Vm, api.delete(&name, &DeleteParams::default())).await?.left()
            else {
                return Ok(());
            };
            let others: Vec<&String> = record.finalizers().iter().filter(|finalizer| *finalizer != FINALIZER).collect();
            let patch =
                Patch::Merge(json!({"metadata": {"resourceVersion": record.resource_version(), "finalizers": others}}));
            context.writer.call(Queue::Vm, api.patch(&name, &PatchParams::default(), &patch)).await.map(drop)
        };
        self.spawn(delete, move |controller, deleted: Result<(), Failure>| {
            let Some(vm) = controller.vms.get_mut(&id) else { return };
            match deleted {
                // The watch reports the deletion, after any events that would bring the record back to mind.
                Ok(()) => vm.backoff.succeed(now() + 60 * SECOND),
                Err(failure) if failure.is_not_found() && !vm.is_seen => drop(controller.vms.remove(&id)),
                Err(_) => vm.backoff.fail(now()),
            }
        });
    }

    /// After a failure the record is read back, since the call may have had its effect.
    fn change_record<Call>(&mut self, id: HostId, call: impl FnOnce(Api<BurstVm>, String) -> Call + Send + 'static)
    where
        Call: Future<Output = kube::Result<BurstVm>> + Send,
    {
        let Some(vm) = self.vms.get(&id) else { return };
        let (context, name) = (self.context.clone(), vm.name.clone());
        let change = async move {
            let api = Api::<BurstVm>::all(context.client.clone());
            match context.writer.call(Queue::Vm, call(api.clone(), name.clone())).await {
                Ok(record) => (Some(record), None),
                Err(failure) => (context.writer.call(Queue::Vm, api.get(&name)).await.ok(), Some(failure)),
            }
        };
        self.spawn(change, move |controller, (record, failure)| {
            let Some(vm) = controller.vms.get_mut(&id) else { return };
            match failure {
                Some(failure) => {
                    if !failure.is_conflict() {
                        warn!(vm = vm.name, %failure, "cannot write the record");
                    }
                    vm.backoff.fail(now());
                }
                None => vm.backoff.succeed(0),
            }
            record.into_iter().for_each(|record| vm.adopt(record));
        });
    }
}
