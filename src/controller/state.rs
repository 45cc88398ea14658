//! The parts, and what passes between them. Nothing here or in them waits, reads a clock or calls out.

use std::collections::HashSet;

use k8s_openapi::api::core::v1::{ConfigMap, Namespace};
use k8s_openapi::api::storage::v1::StorageClass;

use super::Options;
use super::accounting::ledger::Worth;
use super::accounting::{Accounting, Bill};
use super::address::Unreadable;
use super::archive::{Archive, RowsView};
use super::budgets::Budgets;
use super::catalog::Catalog;
use super::change::Change;
use super::cluster::{Cluster, HostIds};
use super::control::Control;
use super::devices::DeviceChange;
use super::jobs::{HostsView, Jobs, Target};
use super::pod::Pod;
use super::quotes::{About, Scene};
use super::replies::Reply;
use super::reports::{Count, Report};
use super::sampler::{Sampler, Sources};
use super::snapshot::Hosts;
use super::step::Step;
use super::vms::{Admission, Caps, JobsView, Payer, Vm, Vms};
use crate::api::burst_vm::{BurstVm, Charge};
use crate::api::job::BagOfTasksJob;
use crate::api::nodes::Node;
use crate::api::placement::quotas::Quota;
use crate::api::placement::volumes::{Claim, Volume};
use crate::api::plain_job::PlainJob;
use crate::api::plain_job::record::JobRecord;
use crate::api::rent_budget::RentBudget;
use crate::api::vm_type::CloudVmType;
use crate::planner::Millis;
use crate::policy::{Action, Decision, HostId, Payers, Settings, Snapshot};
use crate::snapshot::{DaemonSet, Other};

/// A new leader waits this long for admission's answers before it plans without them.
const DRY_RUN_GRACE: Millis = 5_000;

/// A change that a watch has shown.
pub enum Observation {
    Job(Box<Change<BagOfTasksJob>>),
    PlainJob(Box<Change<PlainJob>>),
    JobRecord(Box<Change<JobRecord>>),
    Pod(Box<Change<Pod>>),
    Vm(Box<Change<BurstVm>>),
    VmType(Box<Change<CloudVmType>>),
    Budget(Box<Change<RentBudget>>),
    Node(Box<Change<Node>>),
    Namespace(Box<Change<Namespace>>),
    DaemonSet(Box<Change<DaemonSet>>),
    Quota(Box<Change<Quota>>),
    Claim(Box<Change<Claim>>),
    Volume(Box<Change<Volume>>),
    StorageClass(Box<Change<StorageClass>>),
    Devices(Box<DeviceChange>),
    Control(Box<Change<ConfigMap>>),
    Ledger(Box<Change<ConfigMap>>),
    Learned(Box<Change<ConfigMap>>),
}

/// This is all that a leader knows.
pub struct State {
    cluster: Cluster,
    catalog: Catalog,
    jobs: Jobs,
    vms: Vms,
    accounting: Accounting,
    /// There is none without a store.
    archive: Option<Archive>,
    budgets: Budgets,
    sampler: Sampler,
    host_ids: HostIds,
    settings: Settings,
    max_rent_per_hour: Option<f64>,
    takes_runs: bool,
    control: Control,
    led_since: Millis,
    has_planned: bool,
}

impl State {
    pub fn new(options: &Options) -> Self {
        Self {
            cluster: Cluster::new(&options.namespace, options.own_nodes.clone()),
            catalog: Catalog::new(&options.providers),
            jobs: Jobs::new(options.launcher_image.clone(), options.store.is_some()),
            vms: Vms::new(&options.providers),
            accounting: Accounting::new(options.settings.risk),
            archive: options.store.as_ref().map(|store| Archive::new(store.keep_logs)),
            budgets: Budgets::default(),
            sampler: Sampler::new(&options.providers),
            host_ids: HostIds::default(),
            settings: options.settings,
            max_rent_per_hour: options.max_rent_per_hour,
            takes_runs: options.runs,
            control: Control::default(),
            led_since: 0,
            has_planned: false,
        }
    }

    pub fn observe(&mut self, observation: Observation, step: &mut Step) {
        match observation {
            Observation::Job(change) => self.jobs.observe(*change, step),
            Observation::PlainJob(change) => self.jobs.observe_plain(*change, &self.cluster, step),
            Observation::JobRecord(change) => self.jobs.observe_record(*change),
            Observation::Pod(change) => {
                let startup = self.accounting.learned().experience.startup();
                if !self.jobs.observe_pod(&change, &self.cluster, startup, step) {
                    self.cluster.observe_pod(&change);
                }
                let run = if let Change::Applied(pod) = &*change { self.jobs.run_of(pod) } else { None };
                self.vms.observe_pod(&change, run.map(|run| (run.name(), run.uid())), &self.cluster, step.now);
            }
            Observation::Vm(change) => self.vms.observe(*change, &mut self.host_ids, step),
            Observation::VmType(change) => self.catalog.observe(*change, step),
            Observation::Node(change) => self.cluster.observe_node(*change, &mut self.host_ids, step.now),
            Observation::Budget(change) => self.budgets.observe(*change),
            Observation::Namespace(change) => {
                self.budgets.observe_namespace(&change);
                self.jobs.observe_namespace(&change);
                self.cluster.observe_namespace(*change);
            }
            Observation::DaemonSet(change) => self.cluster.observe_daemon_set(*change),
            Observation::Quota(change) => self.cluster.observe_quota(*change),
            Observation::Claim(change) => self.cluster.observe_claim(*change),
            Observation::Volume(change) => self.cluster.observe_volume(*change),
            Observation::StorageClass(change) => self.cluster.observe_storage_class(*change),
            Observation::Devices(change) => self.cluster.observe_devices(*change),
            Observation::Control(change) => self.control.observe(&change),
            Observation::Ledger(change) => self.accounting.observe_ledger(*change),
            Observation::Learned(change) => self.accounting.observe_learned(*change),
        }
        self.deliver_reports(step);
    }

    pub fn take_reply(&mut self, reply: Reply, step: &mut Step) {
        match reply {
            Reply::Job(id, reply) => self.jobs.take_reply(id, reply, step),
            Reply::Vm(id, reply) => self.vms.take_reply(id, reply, step),
            Reply::Cloud(id, reply) => self.vms.take_cloud_reply(id, reply, step),
            Reply::Sweep(place, reply) => self.vms.take_sweep_reply(place, reply, step),
            Reply::TypeStatus(name, written) => self.catalog.take_reply(&name, written, step),
            Reply::BudgetStatus { name, uid, written } => self.budgets.take_reply(&name, &uid, written, step),
            Reply::ConfigMap(address, reply) => self.accounting.take_reply(address, reply, step),
            Reply::Archive(reply) => {
                if let Some(archive) = &mut self.archive {
                    archive.take_reply(reply, step);
                }
            }
        }
        self.deliver_reports(step);
    }

    /// A term begins once every watch has delivered its first list.
    pub fn begin(&mut self, now: Millis) -> Result<(), Unreadable> {
        self.led_since = now;
        self.accounting.begin()
    }

    pub fn is_idle(&self) -> bool {
        self.jobs.is_idle() && self.vms.iter().next().is_none()
    }

    /// News that frees no core may wait this long after a pass.
    pub fn patience(&self) -> Millis {
        self.jobs.patience()
    }

    /// The first step of a pass brings jobs, VMs, bills and budgets up to date. An error ends the controller.
    pub fn review(&mut self, step: &mut Step) -> Result<(), Unreadable> {
        self.accounting.check_format()?;
        self.cluster.review(step);
        self.jobs.review(&self.cluster, &self.catalog, self.takes_runs && !self.control.is_draining(), step);
        self.vms.review(&self.cluster, self.led_since, step);
        self.deliver_reports(step);
        self.catalog.review(step);
        // Before the snapshot, which must show every stored charge against its job's cap.
        let bills = self.vms.records().map(|(vm, vm_type, status)| Bill {
            vm,
            vm_type,
            billed_seconds: status.billed_seconds,
            charges: &status.charges,
        });
        let bills: Vec<Bill> = bills.collect();
        self.jobs.take_charges(&bills.iter().map(|bill| (bill.vm, bill.charges)).collect());
        self.accounting.count(&bills, step);
        let usages = self.jobs.iter().filter_map(|job| Some((job.uid(), job.namespace(), job.usage()?)));
        self.accounting.count_usage(usages, step);
        if let Some(archive) = &mut self.archive {
            archive.review(&bills, &JobsOfRows { jobs: &self.jobs, billed: self.vms.billed_jobs().collect() }, step);
        }
        let ledger = (!self.accounting.is_damaged()).then(|| self.accounting.latest());
        let members = self.budgets.review(&self.cluster, &self.jobs, &self.vms, ledger, step);
        self.accounting.enter_members(members);
        if self.accounting.needs_room() {
            self.make_room_in_ledger();
        }
        self.accounting.write(step);
        self.vms.give_grace(&self.cluster, &CapsOfJobs { jobs: &self.jobs, budgets: &self.budgets }, step);
        self.deliver_reports(step);
        Ok(())
    }

    fn make_room_in_ledger(&mut self) {
        let paying: HashSet<&str> =
            self.vms.iter().flat_map(Vm::held_costs).map(|(payer, _)| &*payer.namespace).collect();
        self.accounting.make_room(|namespace| match self.cluster.labels_of(namespace) {
            _ if paying.contains(namespace) || self.budgets.single_out(namespace) => Worth::Needed,
            Some(_) => Worth::Existing,
            None => Worth::Deleted,
        });
    }

    /// The second says what the policy is to be asked. With no snapshot, the pass ends.
    pub fn snapshot(&mut self, step: &mut Step) -> Option<Snapshot> {
        // Until admission has answered, a job has no tasks to plan, and its VMs would look idle.
        self.has_planned = self.has_planned || self.jobs.have_answers() || step.is_due(self.led_since + DRY_RUN_GRACE);
        let hosts = Hosts { cluster: &self.cluster, catalog: &self.catalog, vms: &self.vms };
        self.has_planned.then(|| {
            let empty = Snapshot {
                next_host: self.host_ids.next(),
                experience: self.accounting.learned().experience,
                history: self.accounting.learned().history.clone(),
                max_rent_per_hour: self.control.max_rent_per_hour(self.max_rent_per_hour),
                draining: self.control.is_draining(),
                ..Snapshot::default()
            };
            let mut snapshot = hosts.fill(empty, &mut self.jobs, &self.budgets, step.now);
            let may_rent = !self.accounting.is_damaged() && !self.control.are_caps_pending();
            snapshot.offers.iter_mut().for_each(|offer| offer.open &= may_rent);
            self.jobs.complete(&mut snapshot, &self.settings, step.now);
            snapshot
        })
    }

    /// Every job that has come is in the snapshot with its tasks.
    pub fn knows_all_work(&self) -> bool {
        self.has_planned && self.jobs.have_answers()
    }

    /// It takes a snapshot for a quote, and leaves no trace of that. `now` is the last pass's, so no job is judged anew.
    pub fn scene(&mut self, namespace: &str, about: About, now: Millis) -> Result<Scene, String> {
        let named = match about {
            About::New(objects) => self.jobs.receive_guests(namespace, objects, now).map(|()| None)?,
            About::Named(name) => Some(name),
        };
        let snapshot = self.snapshot(&mut Step::new(now, 0));
        let hosts = Hosts { cluster: &self.cluster, catalog: &self.catalog, vms: &self.vms };
        let (snapshot, mut guests) = self.jobs.dismiss_guests(snapshot, &hosts.types().sizes(), now)?;
        guests.extend(named.map(|name| self.jobs.as_guest(namespace, &name, &snapshot)).transpose()?);
        let (host_names, type_names) = (hosts.names(), hosts.type_names().map(String::from).collect());
        Ok(Scene { snapshot, settings: self.settings, now, guests, host_names, type_names })
    }

    /// The third hands each of the policy's actions to the part that it concerns.
    pub fn act(&mut self, decision: Decision, step: &mut Step) {
        step.wake_by(decision.wake_at);
        if let Some(outlooks) = &decision.outlooks {
            self.jobs.note_outlooks(outlooks, step.now);
            self.budgets.note_outlooks(outlooks, &self.jobs, step.now);
        }
        for action in decision.actions {
            tracing::debug!(?action, "decided");
            match action {
                Action::Start { job, group, host } => {
                    let hosts = Hosts { cluster: &self.cluster, catalog: &self.catalog, vms: &self.vms };
                    if let Some((node, speed)) = hosts.node_of(host) {
                        let vm_type = self.vms.get(host).map(|vm| vm.terms().name.as_str());
                        self.jobs.start_task(
                            job,
                            group,
                            Target { node, speed, vm_type, own_nodes: self.cluster.own_nodes() },
                            step,
                        );
                    }
                }
                Action::Launch { host, vm_type, until, payers } => self.rent(host, vm_type, until, &payers, step),
                Action::Hold { host, until, payers } => {
                    payers.iter().for_each(|(job, _)| self.jobs.note_rent(*job));
                    self.vms.hold(host, until, named(&self.jobs, &payers), step.now);
                }
                Action::Evict { host, job, cause } => {
                    if let Some(vm) = self.vms.get(host) {
                        self.jobs.evict(job, vm.node_name(), vm.terms(), cause, step);
                    }
                }
                Action::Preempt(preemption) => {
                    let hosts = Hosts { cluster: &self.cluster, catalog: &self.catalog, vms: &self.vms };
                    hosts
                        .node_of(preemption.host)
                        .into_iter()
                        .for_each(|(node, _)| self.jobs.preempt(preemption, node, step));
                }
                Action::Release { host } => self.vms.release(host, self.control.is_draining(), step),
            }
        }
        self.deliver_reports(step);
    }

    /// The last makes the writes that follow from all that has changed.
    pub fn write(&mut self, snapshot: &Snapshot, step: &mut Step) {
        self.vms.note_caps(&CapsOfJobs { jobs: &self.jobs, budgets: &self.budgets });
        let jobs = JobsOfVms { jobs: &self.jobs, accounting: &self.accounting, archive: self.archive.as_ref() };
        self.vms.advance(&self.cluster, &jobs, step);
        self.deliver_reports(step);
        let damage =
            if self.accounting.is_damaged() { " Renting is stopped, since the ledger is damaged." } else { "" };
        let sizes = Hosts { cluster: &self.cluster, catalog: &self.catalog, vms: &self.vms }.types().sizes();
        self.jobs.write_statuses(sizes, self.catalog.complaints() + self.control.complaint() + damage, step);
        self.catalog.write_statuses(|name| self.vms.count_of(name), step);
        self.budgets.write_statuses(step);
        self.vms.sweep(&self.cluster, step);
        let Self { cluster, catalog, jobs, vms, accounting, budgets, control, archive, .. } = self;
        let ledger = (!accounting.is_damaged()).then(|| accounting.stored());
        let archive = archive.as_ref();
        self.sampler
            .publish(&Sources { cluster, catalog, jobs, vms, budgets, control, ledger, archive, snapshot }, step);
    }

    fn rent(&mut self, host: HostId, position: usize, until: Millis, payers: &Payers, step: &mut Step) {
        self.host_ids.reserve(host);
        let Some(((vm_type, terms), install)) = self.catalog.offered().nth(position).zip(self.cluster.install()) else {
            return;
        };
        self.vms.request(host, terms.clone(), install, vm_type.next_subnet(), step);
        self.vms.hold(host, until, named(&self.jobs, payers), step.now);
        for (job, _) in payers.iter() {
            self.jobs.note_rent(*job);
            self.jobs.repeat_dry_run(*job, step.now);
        }
    }

    fn deliver_reports(&mut self, step: &mut Step) {
        for report in std::mem::take(&mut step.reports) {
            match report {
                Report::Measured(measurement) => self.accounting.learn(self.budgets.excuse(measurement)),
                Report::OfType(terms, news) => self.catalog.note(&terms, news, step.now),
                Report::NodeLeaving(node) => self.jobs.clear_node(&node, step),
                Report::NodePatched(node) => self.cluster.refresh_node(*node, &mut self.host_ids, step.now),
                Report::PodDisowned { uid, node, pod } => {
                    let other = Other { pod: *pod, node: Some(node), has_ended: false, is_daemon: false };
                    self.cluster.set_other(&uid, Some(other));
                }
                Report::TypeEdited(name) => self.jobs.forgive_type(&name),
                Report::ProviderSeen(provider) => self.vms.remember_place(&provider),
                Report::PodRan(run) => {
                    if let Some(archive) = &mut self.archive {
                        archive.add(*run, step);
                    }
                }
                Report::JobTold { job, story, is_settled } => {
                    if let Some(archive) = &mut self.archive {
                        archive.tell(job, *story, is_settled, step);
                    }
                }
                Report::PodArchived { job, key, loss } => {
                    for (what, count) in loss.iter().flat_map(|loss| [("log", loss.logs), ("result", loss.results)]) {
                        self.sampler.count(&Count::NotStored(what, count), step.now);
                    }
                    self.jobs.note_pod_archived(&job, key, loss, step);
                }
                Report::EndArchived { job, is_closed } => self.jobs.note_end_archived(&job, is_closed),
                Report::Counted(count) => self.sampler.count(&count, step.now),
            }
        }
    }
}

fn named<'a>(jobs: &'a Jobs, payers: &'a Payers) -> impl Iterator<Item = Payer<'a>> {
    payers.iter().filter_map(|(id, share)| {
        let job = jobs.get(*id)?;
        Some(Payer { namespace: job.namespace(), name: job.name(), uid: job.uid(), share: *share })
    })
}

struct CapsOfJobs<'a> {
    jobs: &'a Jobs,
    budgets: &'a Budgets,
}

impl Caps for CapsOfJobs<'_> {
    fn left_of_max_cost(&self, job: &str) -> Option<f64> {
        self.jobs.by_uid(job).map(|job| job.left_of_max_cost())
    }

    fn left_in_budgets(&self, namespace: &str) -> f64 {
        self.budgets.left_for(namespace)
    }
}

struct JobsOfRows<'a> {
    jobs: &'a Jobs,
    billed: HashSet<&'a str>,
}

impl RowsView for JobsOfRows<'_> {
    fn has_job(&self, uid: &str) -> bool {
        self.jobs.by_uid(uid).is_some_and(|job| job.is_being_archived())
    }

    fn is_billed(&self, uid: &str) -> bool {
        self.billed.contains(uid)
    }
}

struct JobsOfVms<'a> {
    jobs: &'a Jobs,
    accounting: &'a Accounting,
    archive: Option<&'a Archive>,
}

impl JobsView for JobsOfVms<'_> {
    fn admission(&self, job: &str, since: Millis) -> Admission {
        self.jobs.by_uid(job).map_or(Admission::Unwanted, |job| job.admission(since))
    }

    fn is_clear(&self, node: &str, step: &mut Step) -> bool {
        self.jobs.is_clear(node, step)
    }

    fn are_stored(&self, vm: &str, charges: &[Charge]) -> bool {
        self.accounting.stored().has_counted(vm, charges)
            && self.jobs.have_stored(vm, charges)
            && self.archive.is_none_or(|archive| archive.has_stored(charges))
    }
}
