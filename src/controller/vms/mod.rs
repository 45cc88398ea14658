//! A VM's life: record, launch, registration, release.
//!
//! Each step is written to the `BurstVm` before the cloud is asked to take it, and each can be taken twice.

mod billing;
mod launch;
mod record;
mod registration;
mod release;
mod sweep;

pub use sweep::Sweeper;

use super::pass::Controller;
use super::writer::Backoff;
use crate::api::burst_vm::{Phase, VmStatus};
use crate::api::vm_type::Catalogued;
use crate::cloud::{CloudError, Order, Provider};
use crate::planner::Millis;
use crate::policy::HostId;

pub struct Vm {
    pub name: String,
    /// None until the record exists.
    pub uid: Option<String>,
    pub terms: Catalogued,
    pub status: VmStatus,
    /// As the API server has it.
    pub stored: VmStatus,
    version: Option<String>,
    install: String,
    subnet: u32,
    requested: Millis,
    /// The watch has shown the record, and so will show its deletion.
    is_seen: bool,
    /// The record may exist, though no call has confirmed it.
    may_be_recorded: bool,
    /// The last time that a launch may have taken effect without an answer.
    unanswered_launch: Option<Millis>,
    /// When the cloud is next asked about it.
    next_look: Millis,
    /// The cloud has confirmed that it is gone.
    is_gone: bool,
    /// Calls to the API server, and to the cloud. A slow cloud must not keep the bill from being written.
    backoff: Backoff,
    cloud_backoff: Backoff,
}

impl Vm {
    fn order(&self) -> Order {
        let uid = self.uid.clone().unwrap_or_default();
        Order {
            name: self.name.clone(),
            uid,
            install: self.install.clone(),
            subnet: self.subnet,
            terms: self.terms.clone(),
        }
    }
}

impl Controller {
    /// Takes each VM's next step.
    pub fn advance_vms(&mut self, now: Millis) {
        for id in self.vms.keys().copied().collect::<Vec<_>>() {
            let Some(vm) = self.vms.get(&id) else { continue };
            let is_free = vm.backoff.is_free(now, &mut self.wake);
            let (phase, is_phase_stored) = (vm.status.phase, vm.status.phase == vm.stored.phase);
            if vm.uid.is_none() {
                self.create_record(id, is_free, now);
            } else if vm.status != vm.stored && is_free {
                self.write_record(id);
            } else if is_phase_stored {
                match phase {
                    Phase::Requested => self.launch(id, now),
                    Phase::Booting | Phase::Ready => self.look_after(id, is_free, now),
                    Phase::Releasing => self.carry_out_release(id, is_free, now),
                    Phase::Released if is_free => self.delete_record(id),
                    Phase::Released => {}
                }
            }
        }
    }

    /// Calls the VM's provider in the background, unless a call is in flight or has just failed.
    fn ask_cloud<T, Call>(
        &mut self,
        id: HostId,
        now: Millis,
        call: impl FnOnce(std::sync::Arc<dyn Provider>, Order) -> Call + Send + 'static,
        then: impl FnOnce(&mut Self, Result<T, CloudError>) + Send + 'static,
    ) where
        T: Send + 'static,
        Call: Future<Output = Result<T, CloudError>> + Send,
    {
        let Some(vm) = self.vms.get_mut(&id).filter(|vm| vm.cloud_backoff.is_free(now, &mut self.wake)) else { return };
        vm.cloud_backoff.begin();
        let (context, order) = (self.context.clone(), vm.order());
        let call = async move {
            context
                .writer
                .cloud(async { call(context.clouds.connect(&order.terms.spec.provider).await?, order).await })
                .await
        };
        self.spawn(call, move |controller, outcome| {
            let Some(vm) = controller.vms.get_mut(&id) else { return };
            match &outcome {
                Ok(_) => vm.cloud_backoff.succeed(0),
                Err(error) => {
                    tracing::warn!(vm = vm.name, kind = ?error.kind, %error, "the provider failed");
                    controller.context.metrics.count_error(vm.terms.spec.provider.name(), error.kind);
                    vm.cloud_backoff.fail(super::now());
                    vm.status.message.get_or_insert_with(|| error.message.chars().take(1000).collect());
                }
            }
            then(controller, outcome);
        });
    }
}
