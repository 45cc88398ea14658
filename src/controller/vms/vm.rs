//! One VM's phases. Its parts hold all else, and each shows its own fields in the record's status.

use std::sync::Arc;

use kube::ResourceExt;
use tracing::info;

use super::api_calls::ApiCalls;
use super::bill::{Bill, Payer};
use super::cause::Cause;
use super::cloud_calls::CloudCalls;
use super::grace::{Caps, Grace};
use super::launch::Launch;
use super::record::{Record, status_to_resume};
use super::registration::{Registration, labelling};
use super::release::{Reason, Release, cordoning};
use super::rental::Rental;
use super::{Admission, JobsView};
use crate::api::burst_vm::{BurstVm, Charge, Phase, VmStatus};
use crate::api::vm_type::Catalogued;
use crate::api::{Invalid, timestamp};
use crate::cloud::{CloudError, ErrorKind, Instance, State};
use crate::controller::cluster::{Cluster, HostIds, KnownNode};
use crate::controller::effects::{CloudCall, VmCall};
use crate::controller::replies::{CloudReply, Found, VmReply};
use crate::controller::reports::{Count, LaunchFailure, Measurement, Report, TypeNews};
use crate::controller::step::Step;
use crate::duration;
use crate::planner::{MINUTE, Millis};
use crate::policy::{self, HostId, JobId};

/// A VM may exist in these phases.
pub const LIVE_PHASES: [Phase; 4] = [Phase::Requested, Phase::Booting, Phase::Ready, Phase::Releasing];

/// A firm VM that is lost this soon after its boot counts against its type.
const INFANCY: Millis = 2 * MINUTE;

pub struct Vm {
    rental: Rental,
    phase: Phase,
    record: Record,
    bill: Bill,
    launch: Launch,
    registration: Registration,
    release: Release,
    cause: Cause,
    api: ApiCalls,
    cloud: CloudCalls,
}

impl Vm {
    pub(super) fn new(rental: Rental) -> Self {
        let status = VmStatus { launch_time: Some(timestamp(rental.requested)), ..VmStatus::default() };
        Self {
            phase: status.phase,
            record: Record::default(),
            bill: Bill::new(rental.terms.billing, rental.requested, &status),
            launch: Launch::new(rental.requested),
            registration: Registration::default(),
            release: Release::default(),
            cause: Cause::default(),
            api: ApiCalls::default(),
            cloud: CloudCalls::default(),
            rental,
        }
    }

    /// Takes over a record that an earlier leader made.
    pub(super) fn resume(record: &BurstVm, ids: &mut HostIds, now: Millis) -> Result<Self, Invalid> {
        let (spec, status) = (&record.spec, status_to_resume(record, now));
        let terms = Arc::new(spec.terms.check(&spec.vm_type)?);
        let requested = status.launch_time.map_or(now, |time| time.as_millisecond());
        let (name, install) = (record.name_any(), spec.install.clone());
        let mut vm = Self::new(Rental { id: ids.take(), name, terms, install, subnet: spec.subnet, requested });
        vm.restore(&status);
        if !vm.bill.has_begun() && !vm.bill.has_ended() {
            // That leader may have died in the middle of the launch.
            vm.launch.note_unanswered(now);
        }
        Ok(vm)
    }

    fn restore(&mut self, status: &VmStatus) {
        self.phase = status.phase;
        self.bill.restore(status);
        self.launch.restore(status);
        self.registration.restore(status);
        self.release.restore(status);
        self.cause.restore(status);
    }

    fn status(&self) -> VmStatus {
        let mut status = VmStatus { phase: self.phase, ..VmStatus::default() };
        self.bill.show(&mut status);
        self.launch.show(&mut status);
        self.registration.show(&mut status);
        self.release.show(&mut status);
        self.cause.show(&mut status);
        status
    }

    pub fn id(&self) -> HostId {
        self.rental.id
    }

    pub(super) fn name(&self) -> &str {
        &self.rental.name
    }

    pub fn terms(&self) -> &Catalogued {
        &self.rental.terms
    }

    pub(super) fn record(&self) -> &Record {
        &self.record
    }

    /// Its tags, its payers and the ledger know it by this. There is none until the record exists.
    pub(super) fn launch_uid(&self) -> Option<&str> {
        self.launch.uid().or(self.record.uid())
    }

    pub fn node_name(&self) -> Option<&str> {
        self.registration.node_name()
    }

    fn node<'a>(&self, cluster: &'a Cluster) -> Option<&'a KnownNode> {
        self.registration.find(self.launch.provider_id(), cluster)
    }

    /// This is only to be shown. Other parts decide by the questions below, so that a new phase does not concern them.
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// It takes tasks.
    pub fn is_ready(&self) -> bool {
        self.phase == Phase::Ready
    }

    /// Only its record is left.
    pub fn is_released(&self) -> bool {
        self.phase == Phase::Released
    }

    pub fn is_leaving(&self) -> bool {
        self.phase >= Phase::Releasing
    }

    /// The cloud has accepted the order, and has no VM for it yet. The phase is stored by now, so an order that
    /// vanishes is not placed again.
    fn is_awaiting_launch(&self) -> bool {
        self.phase == Phase::Booting && !self.bill.has_begun()
    }

    fn has_lasted(&self, now: Millis) -> bool {
        now > self.bill.launched() + self.terms().boot + INFANCY
    }

    pub fn releasing_since(&self) -> Option<Millis> {
        self.release.since()
    }

    /// The amounts add up to what has been charged and is not in the record yet.
    pub fn unstored_charges(&self) -> impl Iterator<Item = (&Charge, f64)> {
        self.bill.beyond(self.record.stored())
    }

    /// Gives each payer, and its part of the time that is held and not charged yet.
    pub fn held_costs(&self) -> impl Iterator<Item = (&Charge, f64)> {
        self.bill.held_costs().filter(|_| !self.is_released())
    }

    /// `vm_type` is its type's position in the offers.
    pub fn for_policy<'a>(
        &'a self,
        vm_type: Option<usize>,
        boot: Millis,
        id_of: impl FnMut(&'a Charge) -> JobId,
    ) -> policy::Vm {
        policy::Vm { vm_type, boot, leaving: self.is_leaving(), ..self.bill.for_policy(self.terms(), id_of) }
    }

    pub(super) fn hold<'a>(&mut self, until: Millis, payers: impl Iterator<Item = Payer<'a>>, now: Millis) {
        self.bill.hold(until, payers, now);
    }

    pub(super) fn observe(&mut self, found: BurstVm, step: &mut Step) {
        let is_deleted = found.metadata.deletion_timestamp.is_some();
        self.record.note_seen();
        self.adopt(found);
        if is_deleted {
            self.begin_release(Reason::Deleted, step);
        }
    }

    /// The status of the record wins only if an earlier leader got further with it.
    fn adopt(&mut self, found: BurstVm) {
        let progress = (self.phase, self.bill.billed_seconds());
        if self.record.update(found) && (self.record.stored().phase, self.record.stored().billed_seconds) > progress {
            self.restore(&self.record.stored().clone());
        }
    }

    pub(super) fn take_reply(&mut self, reply: VmReply, step: &mut Step) {
        if let Some(found) = self.api.take_reply(&self.rental, reply, step) {
            self.adopt(*found);
        }
    }

    pub(super) fn take_cloud_reply(&mut self, reply: CloudReply, step: &mut Step) {
        match reply {
            CloudReply::Launched(Ok(instance)) => self.note_launch(&instance, step.now),
            CloudReply::Launched(Err(error)) => self.note_launch_failure(&error, step),
            CloudReply::Polled(Ok(found)) => self.note_poll(found, step),
            CloudReply::Deleted(Ok(found)) => self.note_deletion(&found, step),
            CloudReply::Polled(Err(error)) | CloudReply::Deleted(Err(error)) => self.note_cloud_error(&error, step),
        }
    }

    fn note_cloud_error(&mut self, error: &CloudError, step: &mut Step) {
        // Errors may differ from try to try, and each change of the message is a write.
        if self.cloud.failures() == 0 {
            self.cause.show_error(&error.message);
        }
        self.cloud.note_error(&self.rental, error, step);
    }

    fn note_launch(&mut self, instance: &Instance, now: Millis) {
        self.cloud.note_answer();
        if instance.is_launched() {
            self.bill.begin(instance.launched, now);
        }
        self.cause.clear_message();
        self.launch.note_acceptance(instance, self.record.uid(), now);
        self.phase = self.phase.max(Phase::Booting);
        self.schedule_poll(now);
    }

    fn note_launch_failure(&mut self, error: &CloudError, step: &mut Step) {
        self.note_cloud_error(error, step);
        if self.launch.note_failure(error.kind, self.cloud.failures(), step.now) {
            return;
        }
        self.cloud.note_answer();
        if self.launch.unanswered().is_none() {
            // It was refused outright, so there is no bill.
            self.bill.end(step.now);
            self.release.note_refusal(self.terms().spec.provider.cluster_api.is_some());
        }
        self.give_up(Reason::of_refusal(error.kind), error.message.clone(), step);
    }

    fn note_poll(&mut self, found: Found, step: &mut Step) {
        self.cloud.note_answer();
        if self.is_leaving() {
            return;
        }
        let instance = self.launch.pick(found.instances);
        if let Some(instance) = instance.as_ref().filter(|instance| instance.is_launched()) {
            self.launch.note_listed();
            self.bill.begin(instance.launched, step.now);
        }
        self.schedule_poll(step.now);
        // What a VM that works still waits for is no cause of a later loss.
        let is_working = |instance: &Instance| self.is_ready() && instance.state == State::Alive;
        let cause = instance.as_ref().filter(|instance| !is_working(instance)).and_then(|found| found.cause.clone());
        self.cause.set(cause);
        match instance {
            _ if self.is_awaiting_launch() => self.note_unlaunched(instance.map(|instance| instance.state), step),
            Some(instance) if instance.state == State::Alive => {
                self.launch.set_provider_id(instance.provider_id);
                self.registration.note_name(instance.node_name);
            }
            // Azure gives a VM its ID first, and may then find no room for it.
            Some(Instance { state: State::Refused(kind @ (ErrorKind::NoCapacity | ErrorKind::Quota)), .. })
                if !self.is_ready() =>
            {
                self.note_unlaunched(Some(State::Refused(kind)), step);
            }
            None if self.cloud.last_asked() < self.bill.launched() + found.visibility_lag => {}
            _ => self.note_loss("the cloud stopped it", step),
        }
    }

    /// `state` is that of the order, if it is still listed.
    fn note_unlaunched(&mut self, state: Option<State>, step: &mut Step) {
        let kind = match state {
            Some(State::Alive) => return,
            Some(State::Refused(kind)) => kind,
            _ => ErrorKind::Unavailable,
        };
        let cause = self.cause.explain("no VM was launched");
        self.give_up(Reason::of_refusal(kind), cause, step);
    }

    fn note_deletion(&mut self, found: &Found, step: &mut Step) {
        if let Some(news) = self.cause.note_deletion(&found.instances) {
            self.rental.tell_catalog(news, step);
        }
        self.cloud.note_answer();
        self.cloud.schedule_deletion(self.release.since().unwrap_or(0), step.now);
        if let Some(instance) = found.instances.iter().find(|instance| instance.is_launched()) {
            self.launch.note_listed();
            if !self.bill.has_ended() {
                self.bill.begin(instance.launched, step.now);
            }
            if self.launch.provider_id().is_none() {
                self.launch.set_provider_id(instance.provider_id.clone());
            }
        }
        let launched = self.launch.unanswered().or(self.bill.is_running().then(|| self.bill.launched()));
        if !self.release.note_deletion(found, launched, self.cloud.last_asked()) {
            self.bill.end(step.now);
        }
    }

    /// Brings its phase and its bill up to date.
    pub(super) fn review(&mut self, cluster: &Cluster, led_since: Millis, step: &mut Step) {
        self.bill.settle_if_due(self.phase == Phase::Releasing && self.cloud.is_busy(), step);
        let adopted = self.record.adopted_by(led_since);
        if self.is_awaiting_launch() {
            self.await_launch(adopted, step);
        } else if self.phase == Phase::Booting {
            self.await_node(cluster, adopted, step);
        }
        if self.is_ready() {
            self.check_node(cluster, step);
        }
    }

    fn await_launch(&mut self, adopted: Millis, step: &mut Step) {
        let timeout = self.terms().launch_timeout;
        if self.launch.is_overdue(timeout, adopted, step) {
            let cause = self.cause.explain(&format!("no VM was launched within {}", duration::format(timeout)));
            self.give_up(Reason::Failed(LaunchFailure::CloudUnavailable), cause, step);
        }
    }

    fn await_node(&mut self, cluster: &Cluster, adopted: Millis, step: &mut Step) {
        let Some(awaited) = self.registration.await_node(self.node(cluster), &self.rental.terms) else {
            return self.note_join(step);
        };
        let timeout = self.terms().join_timeout;
        if step.is_due(adopted.max(self.bill.launched() + timeout)) {
            let seen = format!("a VM did not join within {}: {awaited}", duration::format(timeout));
            let cause = self.cause.explain(&seen);
            self.give_up(Reason::Failed(LaunchFailure::NeverJoined), cause, step);
        }
    }

    fn note_join(&mut self, step: &mut Step) {
        info!(vm = self.name(), node = self.node_name(), "joined");
        self.phase = Phase::Ready;
        self.cause.set(None);
        self.schedule_poll(step.now);
        // A VM that joined while no one was watching says nothing of boot times.
        if self.record.is_ours() {
            let (took, requested) = (step.now - self.bill.launched(), self.rental.requested);
            self.rental.tell_catalog(TypeNews::Joined { took, requested }, step);
        }
    }

    fn check_node(&mut self, cluster: &Cluster, step: &mut Step) {
        let Some(node) = self.node(cluster).filter(|node| !node.is_lost(step)) else {
            return self.note_loss("its Node went away", step);
        };
        if node.view.is_deleted {
            // Whoever takes the VM away waits for its tasks, and the cloud may know why.
            self.cloud.poll_soon();
        }
        let actual = self.registration.measure(node, cluster, step.now);
        let expected = cluster.expected_after_daemons(self.terms());
        let proven = self.has_lasted(step.now).then_some(self.rental.requested);
        self.rental.tell_catalog(TypeNews::Running { actual, expected, proven }, step);
    }

    fn note_loss(&mut self, seen: &str, step: &mut Step) {
        let cause = self.cause.explain(seen);
        let (reason, cause) = if self.phase == Phase::Booting {
            (Reason::Failed(LaunchFailure::NeverJoined), format!("a VM did not join: {cause}"))
        } else if self.terms().is_interruptible() || self.has_lasted(step.now) {
            (Reason::Lost, cause)
        } else {
            (Reason::Failed(LaunchFailure::LostEarly), format!("a VM was lost soon after it joined: {cause}"))
        };
        self.give_up(reason, cause, step);
    }

    /// Releases a VM that is of no use. A failure is held against its type.
    fn give_up(&mut self, reason: Reason, cause: String, step: &mut Step) {
        if let Reason::Failed(failure) = reason {
            if self.is_leaving() {
                return;
            }
            let Rental { subnet, requested, .. } = self.rental;
            step.report(Report::Counted(Count::LaunchFailed { vm_type: self.terms().name.clone() }));
            self.rental.tell_catalog(TypeNews::Failed { failure, cause: cause.clone(), subnet, requested }, step);
        }
        self.cause.set(Some(cause));
        self.begin_release(reason, step);
    }

    /// The policy has no more use for it.
    pub(super) fn dismiss(&mut self, reason: Reason, step: &mut Step) {
        if !self.registration.was_just_taken(step) {
            self.begin_release(reason, step);
        }
    }

    fn begin_release(&mut self, reason: Reason, step: &mut Step) {
        if self.is_leaving() {
            return;
        }
        if reason.is_by_choice() {
            self.cause.drop_text();
        }
        info!(vm = self.name(), reason = reason.word(), "releasing");
        if self.terms().is_interruptible() && self.bill.is_running() {
            let (life, was_interrupted) = (step.now - self.bill.launched(), reason == Reason::Lost);
            step.report(Report::Measured(Measurement::SpotVmEnded { life, was_interrupted }));
        }
        if self.is_ready() && reason == Reason::NotNeeded {
            self.rental.tell_catalog(TypeNews::Served { requested: self.rental.requested }, step);
        }
        self.phase = Phase::Releasing;
        self.release.begin(reason, step.now);
        self.cloud.delete_at_once();
    }

    /// While it is being released, this decides in each pass whether it stays for its pods.
    pub(super) fn give_grace(&mut self, grace: &mut Grace, cluster: &Cluster, caps: &impl Caps, step: &mut Step) {
        if self.phase != Phase::Releasing {
            return;
        }
        let latest = self.bill.launched() + self.terms().lifetime - self.terms().billing.release;
        // No pod stops on a Node whose kubelet is silent.
        let node = self.node(cluster).filter(|node| node.unready_since.is_none() && self.bill.is_running());
        let waits = node.zip(self.release.patience(latest));
        if !waits.is_some_and(|(node, patience)| grace.keeps(&node.view.name, &patience, &mut self.bill, caps, step)) {
            self.release.end_grace();
        }
    }

    /// Takes its next step. Returns false if it is no longer wanted and cannot have a record.
    pub(super) fn advance(&mut self, cluster: &Cluster, jobs: &impl JobsView, step: &mut Step) -> bool {
        let (is_free, has_record, status) = (self.api.is_free(step), self.record.uid().is_some(), self.status());
        if !has_record && is_free {
            match self.admission(jobs) {
                Admission::Unwanted | Admission::Unproven => {
                    step.wake_now();
                    return false;
                }
                Admission::Awaited => {}
                Admission::Granted => self.api.send(&self.rental, self.record.create(&self.rental, status), step),
            }
        } else if status != *self.record.stored() && is_free {
            self.api.send(&self.rental, self.record.write(&self.rental, status), step);
        } else if has_record && self.phase == self.record.stored().phase {
            match self.phase {
                Phase::Requested => self.ask_cloud(CloudCall::Launch, step),
                Phase::Booting | Phase::Ready => self.poll_and_label(cluster, is_free, step),
                Phase::Releasing => self.carry_out_release(cluster, jobs, is_free, step),
                Phase::Released if is_free => self.delete_record(jobs, step),
                Phase::Released => {}
            }
        }
        true
    }

    /// A record waits for admission to say that it would take another pod of each payer's. One that may exist already
    /// must be seen through.
    fn admission(&self, jobs: &impl JobsView) -> Admission {
        if self.record.is_ours() {
            return Admission::Granted;
        }
        if self.phase != Phase::Requested {
            return Admission::Unwanted;
        }
        let admissions = self.bill.payers().map(|payer| jobs.admission(&payer.uid, self.rental.requested));
        admissions.min().unwrap_or(Admission::Granted)
    }

    fn poll_and_label(&mut self, cluster: &Cluster, is_free: bool, step: &mut Step) {
        self.ask_cloud(CloudCall::Poll, step);
        if is_free
            && self.phase == Phase::Booting
            && let Some(call) = self.node(cluster).and_then(|node| labelling(node, self.terms()))
        {
            self.api.send(&self.rental, call, step);
        }
    }

    fn carry_out_release(&mut self, cluster: &Cluster, jobs: &impl JobsView, is_free: bool, step: &mut Step) {
        if self.cloud.is_busy() || (self.release.is_gone() && !is_free) {
            return;
        }
        let node = self.node(cluster);
        if self.release.is_gone() {
            return self.finish_release(node, step);
        }
        if let Some(call) = node.and_then(cordoning).filter(|_| is_free) {
            self.api.send(&self.rental, call, step);
        }
        if node.is_none_or(|node| self.release.clear(node, jobs, step)) {
            self.ask_cloud(CloudCall::Delete, step);
        }
    }

    /// Not every cluster removes the Node of a VM that is gone.
    fn finish_release(&mut self, node: Option<&KnownNode>, step: &mut Step) {
        if let Some(node) = node {
            let call = VmCall::DeleteNode { name: node.view.name.clone(), uid: node.uid.clone() };
            return self.api.send(&self.rental, call, step);
        }
        info!(vm = self.name(), cost = self.bill.cost(), "released");
        self.phase = Phase::Released;
        step.wake_now();
    }

    fn delete_record(&mut self, jobs: &impl JobsView, step: &mut Step) {
        if jobs.are_stored(self.launch_uid().unwrap_or_default(), &self.record.stored().charges) {
            self.api.send(&self.rental, VmCall::DeleteRecord { name: self.name().into() }, step);
        }
    }

    fn schedule_poll(&mut self, now: Millis) {
        self.cloud.schedule_poll(self.phase, &self.bill, self.rental.terms.boot, now);
    }

    fn ask_cloud(&mut self, call: CloudCall, step: &mut Step) {
        let uid = self.launch.uid().or(self.record.uid()).unwrap_or_default();
        self.cloud.ask(call, &self.rental, uid, step);
    }
}
