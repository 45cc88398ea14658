//! Follows the job and its VM, and ends both at the first thing that goes wrong.

use std::time::Duration;

use anyhow::Context;
use futures::stream::BoxStream;
use futures::{StreamExt, future};
use kube::api::{DeleteParams, ListParams, Patch, PatchParams, PostParams};
use kube::core::Request;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use serde_json::{Value, json};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{Instant, Interval, interval};

use super::sightings::{Rented, Sightings};
use crate::api::burst_vm::{BurstVm, Phase};
use crate::api::job::{BagOfTasksJob, JobStatus};
use crate::api::nodes::Node;
use crate::api::vm_type::Catalogued;
use crate::api::{Condition, VM_TYPE_LABEL};
use crate::cli::check::findings::Finding;
use crate::cli::connection::{ask, list};
use crate::cli::output::note;
use crate::controller::Pod;
use crate::duration;
use crate::planner::{MINUTE, Millis, SECOND};

/// A job in these states still rents.
const GOING: [&str; 3] = ["OnTrack", "Unproven", "Behind"];
/// A job in these states has a VM, and a pod that cannot run there.
const STUCK: [&str; 2] = ["ImagePullFailed", "PodCannotStart"];
/// A new job's first verdict may come before all that it depends on.
const SETTLING: Millis = 5 * SECOND;
/// Past its type's own timeouts, the pod has this long to run, and the VM this long to go.
const PATIENCE: Millis = 10 * MINUTE;

pub struct Trial {
    client: Client,
    terms: Catalogued,
    jobs: Api<BagOfTasksJob>,
    job: BagOfTasksJob,
    /// The job has paid for these. There is a second only if the first has failed.
    vms: Vec<Sightings>,
    /// A record goes too soon after its VM for a poll to see how it ended.
    records: BoxStream<'static, BurstVm>,
    ticks: Interval,
    signals: [Signal; 2],
    begun: Instant,
}

impl Trial {
    pub async fn begin(client: &Client, namespace: &str, terms: Catalogued, manifest: Value) -> anyhow::Result<Self> {
        let signals = [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?];
        let of_type = watcher::Config::default().labels(&format!("{VM_TYPE_LABEL}={}", terms.name));
        let records = watcher(Api::<BurstVm>::all(client.clone()), of_type).default_backoff().touched_objects();
        let url = BagOfTasksJob::url_path(&(), Some(namespace));
        let request = Request::new(url).create(&PostParams::default(), manifest.to_string().into())?;
        let job: BagOfTasksJob = ask("create the job", client.request(request)).await?;
        note(&format!("waiting for the job {} in {namespace} to rent one {}", job.name_any(), terms.name));
        Ok(Self {
            client: client.clone(),
            terms,
            jobs: Api::namespaced(client.clone(), namespace),
            job,
            vms: Vec::new(),
            records: records.filter_map(|seen| future::ready(seen.ok())).boxed(),
            ticks: interval(Duration::from_secs(1)),
            signals,
            begun: Instant::now(),
        })
    }

    pub async fn run(mut self) -> anyhow::Result<(Vec<Finding>, Option<Rented>)> {
        let outcome = self.await_pod().await;
        let leftover = self.clear_away().await.err().map(|error| {
            let remedy = format!("See kubectl get burstvms, and delete the job {} if it is left.", self.job.name_any());
            Finding::problem(format!("The VM was not seen to go: {error:#}."), remedy)
        });
        let vm = self.vms.first();
        let mut findings = vm.map(|vm| vm.of_boot(&self.terms)).unwrap_or_default();
        findings.push(outcome);
        findings.extend(vm.into_iter().flat_map(|vm| vm.of_release(&self.terms)).chain(leftover));
        Ok((findings, vm.map(Sightings::rented)))
    }

    fn now(&self) -> Millis {
        self.begun.elapsed().as_millis() as Millis
    }

    /// Takes in the records for a second. It fails if the user interrupts.
    async fn wait(&mut self) -> anyhow::Result<()> {
        loop {
            let [interrupt, terminate] = &mut self.signals;
            let record = tokio::select! {
                biased;
                _ = interrupt.recv() => None,
                _ = terminate.recv() => None,
                Some(record) = self.records.next() => Some(record),
                _ = self.ticks.tick() => return Ok(()),
            };
            self.note_record(record.context("the check was interrupted")?).await;
        }
    }

    async fn note_record(&mut self, record: BurstVm) {
        let (name, now, status) = (record.name_any(), self.now(), record.status.unwrap_or_default());
        let is_ours = status.charges.iter().any(|charge| self.job.metadata.uid.as_ref() == Some(&charge.uid));
        if is_ours && self.vms.iter().all(|vm| vm.name() != name) {
            self.vms.push(Sightings::new(name.clone(), now));
        }
        let Some(vm) = self.vms.iter_mut().find(|vm| vm.name() == name) else { return };
        let node = status.node_name.clone().unwrap_or_default();
        if vm.note_status(status, now) {
            let read = ask("read its Node", Api::<Node>::all(self.client.clone()).get(&node)).await;
            match read.and_then(|node| Ok(node.view()?)) {
                Ok(node) => vm.note_size(node.allocatable),
                Err(error) => note(&format!("the VM's size is not known: {error:#}")),
            }
        }
    }

    async fn await_pod(&mut self) -> Finding {
        let (name, limit) = (self.job.name_any(), self.terms.launch_timeout + self.terms.join_timeout + PATIENCE);
        while self.now() < limit {
            if self.wait().await.is_err() {
                note("releasing the VM; interrupt again to leave that to the controller");
                return Finding::problem("The check was interrupted.", "Run it again.");
            }
            // The API server may be away for a moment.
            let Ok(found) = ask("read the job", self.jobs.get_opt(&name)).await else { continue };
            let Some(found) = found else { return Finding::problem("The job was deleted.", "Run the check again.") };
            self.job = found;
            if let Some(outcome) = self.outcome() {
                return outcome;
            }
            self.give_more_time().await;
        }
        let message = format!("The pod had not run after {}. {}", duration::roughly(limit), self.verdict());
        Finding::problem(message, "See the controller's log.")
    }

    /// This is the job's status, unless it is of an earlier spec.
    fn status(&self) -> JobStatus {
        let current = self.job.status.clone().filter(|it| it.observed_generation == self.job.metadata.generation);
        current.unwrap_or_default()
    }

    fn verdict(&self) -> String {
        self.status().conditions.last().map(|condition| condition.message.clone()).unwrap_or_default()
    }

    fn outcome(&self) -> Option<Finding> {
        let (status, vm) = (self.status(), self.vms.first().map(Sightings::status));
        let state = status.state.as_deref().unwrap_or_default();
        let mend = "Mend that cause, and run the check again.";
        if Condition::find(&status.conditions, "Complete").is_some() {
            return Some(match vm {
                Some(_) => Finding::ok("The pod ran there, and succeeded."),
                None => Finding::problem("The pod ran on a VM that another job had rented.", "Run the check again."),
            });
        }
        if status.finish_time.is_some() || STUCK.contains(&state) {
            let words =
                status.failures.first().map(|it| format!("{}: {}", it.reason, it.last_words)).unwrap_or_default();
            let remedy = "Mend that cause, or give another image with --image.";
            return Some(Finding::problem(format!("The pod did not succeed. {} {words}", self.verdict()), remedy));
        }
        match vm {
            // A VM that is not needed has run the pod, or else the job's status will say what held it up.
            Some(vm) if vm.phase >= Phase::Releasing && vm.reason.as_deref() != Some("NotNeeded") => {
                let [reason, message] = [&vm.reason, &vm.message].map(|text| text.as_deref().unwrap_or_default());
                Some(Finding::problem(format!("The VM was of no use ({reason}): {message}"), mend))
            }
            Some(vm) if vm.phase < Phase::Released && self.vms.len() == 1 => None,
            Some(_) => Some(Finding::problem(format!("The VM went before the pod had run. {}", self.verdict()), mend)),
            None if state.is_empty() => (self.now() > MINUTE)
                .then(|| Finding::problem("The controller has not taken up the job.", "See the controller's log.")),
            None if GOING.contains(&state) || state == "Hopeless" || self.now() < SETTLING => None,
            None => Some(Finding::problem(format!("Nothing was rented ({state}). {}", self.verdict()), mend)),
        }
    }

    /// Where pods are slow to start, the deadline is out of reach, and nothing would be rented for it.
    async fn give_more_time(&self) {
        if self.vms.is_empty() && self.status().state.as_deref() == Some("Hopeless") {
            let longer = duration::parse(&self.job.spec.deadline).unwrap_or(MINUTE) * 3 / 2;
            let patch = Patch::Merge(json!({"spec": {"deadline": duration::format(longer)}}));
            // The next second brings another try.
            let _ = ask("edit the job", self.jobs.patch(&self.job.name_any(), &PatchParams::default(), &patch)).await;
        }
    }

    /// The controller would keep the VM until its paid time is over, and may have given it other work meanwhile.
    async fn is_shared(&self, vm: &Sightings) -> anyhow::Result<bool> {
        let ours = self.job.metadata.uid.as_deref();
        let has_other_payer = vm.status().charges.iter().any(|it| Some(it.uid.as_str()) != ours && it.share > 0.0);
        let Some(node) = &vm.status().node_name else { return Ok(has_other_payer) };
        let there = ListParams::default().fields(&format!("spec.nodeName={node}"));
        let pods = list(&Api::<Pod>::all(self.client.clone()), &there).await?;
        Ok(has_other_payer || pods.iter().any(|pod| pod.seems_a_task() && !pod.has_ended() && pod.owner() != ours))
    }

    async fn clear_away(&mut self) -> anyhow::Result<()> {
        let absent_is_fine = |error: kube::Error| match error {
            kube::Error::Api(status) if status.code == 404 => Ok(()),
            error => Err(error),
        };
        let (name, background) = (self.job.name_any(), DeleteParams::background());
        let deleting = async { self.jobs.delete(&name, &background).await.map(drop).or_else(absent_is_fine) };
        ask("delete the job", deleting).await?;
        let (records, began, mut dealt_with) = (Api::<BurstVm>::all(self.client.clone()), self.now(), 0);
        // A launch that was decided just before the deletion shows up within two seconds.
        while self.now() < began + 2 * SECOND || !self.vms.iter().all(Sightings::is_gone) {
            let unreleased = self.vms[dealt_with..].iter().filter(|vm| vm.status().phase < Phase::Releasing);
            for vm in unreleased {
                anyhow::ensure!(
                    !self.is_shared(vm).await?,
                    "other jobs use it now, and the controller will release it after them"
                );
                let deleting = async { records.delete(vm.name(), &background).await.map(drop).or_else(absent_is_fine) };
                ask("release the VM", deleting).await?;
            }
            dealt_with = self.vms.len();
            anyhow::ensure!(
                self.now() < began + PATIENCE,
                "its release has taken over {}",
                duration::roughly(PATIENCE)
            );
            self.wait().await?;
        }
        Ok(())
    }
}
