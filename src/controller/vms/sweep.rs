//! Finds VMs that carry this install's tag and have no record, and deletes them.

use kube::ResourceExt;
use tracing::warn;

use crate::api::burst_vm::{BurstVm, Phase};
use crate::api::providers::ProviderSpec;
use crate::cloud::{self, Instance};
use crate::controller::backoff::Backoff;
use crate::controller::effects::{Effect, SweepCall};
use crate::controller::replies::SweepReply;
use crate::controller::reports::{Count, Report};
use crate::controller::step::Step;
use crate::planner::{MINUTE, Millis};

const EVERY: Millis = MINUTE;

pub struct Sweeper {
    /// These providers are enabled.
    providers: Vec<String>,
    /// A type or a record has named each of these under this leader.
    places: Vec<Place>,
}

/// A place is where one listing finds VMs: a region, say.
struct Place {
    provider: Box<ProviderSpec>,
    last_swept: Millis,
    backoff: Backoff,
}

/// A second VM for one record has no record either.
fn is_recorded(instance: &Instance, record: &BurstVm) -> bool {
    let status = record.status.clone().unwrap_or_default();
    let is_another =
        status.provider_id.zip(instance.provider_id.as_ref()).is_some_and(|(recorded, found)| recorded != *found);
    status.launch_uid.or(record.uid()).as_ref() == Some(&instance.record_uid)
        && status.phase != Phase::Released
        && !is_another
}

impl Sweeper {
    pub fn new(providers: &[String]) -> Self {
        Self { providers: providers.to_vec(), places: Vec::new() }
    }

    pub fn remember(&mut self, spec: &ProviderSpec) {
        let address = |spec: &ProviderSpec| {
            let region = spec.ec2.as_ref().map(|ec2| (ec2.region.clone(), ec2.endpoint.clone()));
            let machines = spec.cluster_api.as_ref().map(|api| (api.namespace.clone(), api.kubeconfig_secret.clone()));
            (spec.name(), region, machines)
        };
        let is_known = self.places.iter().any(|known| address(&known.provider) == address(spec));
        if !is_known && cloud::refusal(&self.providers, spec).is_none() {
            self.places.push(Place { provider: Box::new(spec.clone()), last_swept: 0, backoff: Backoff::default() });
        }
    }

    pub fn sweep(&mut self, install: &str, step: &mut Step) {
        for (index, place) in self.places.iter_mut().enumerate() {
            if place.backoff.is_free(step) {
                place.backoff.begin();
                place.last_swept = step.now;
                let call = SweepCall::List { install: install.into() };
                step.emit(Effect::Sweep { place: index, provider: place.provider.clone(), call });
            }
        }
    }

    pub fn take_reply(&mut self, index: usize, reply: SweepReply, step: &mut Step) {
        let Some(place) = self.places.get_mut(index) else { return };
        let error = match reply {
            SweepReply::Listed(Ok((mut orphans, records))) => {
                orphans.retain(|instance| !records.iter().any(|record| is_recorded(instance, record)));
                for orphan in &orphans {
                    warn!(
                        vm = orphan.record_name,
                        provider_id = orphan.provider_id,
                        "deleting a VM that has no record"
                    );
                }
                if !orphans.is_empty() {
                    let call = SweepCall::Delete(orphans);
                    return step.emit(Effect::Sweep { place: index, provider: place.provider.clone(), call });
                }
                None
            }
            SweepReply::Listed(Err(error)) => Some(error),
            SweepReply::Deleted(deleted, error) => {
                step.report(Report::Counted(Count::OrphansDeleted(deleted)));
                error
            }
        };
        place.backoff.succeed(place.last_swept + EVERY);
        if let Some(error) = error {
            let provider = place.provider.name();
            warn!(provider, %error, "cannot look for VMs that have no record");
            step.report(Report::Counted(Count::ProviderError { provider, kind: error.kind }));
        }
    }
}
