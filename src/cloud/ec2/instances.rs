//! EC2's instances as ours.

use aws_sdk_ec2::types::{self, Filter, InstanceLifecycleType, InstanceState, InstanceStateName, StateReason, Tag};

use super::api::Api;
use crate::api::{INSTALL_LABEL, VM_LABEL, VM_UID_LABEL};
use crate::cloud::{CloudError, Instance, State};

/// An instance has this tag if plans count on its not being taken back.
pub const FIRM_TAG: &str = "burstline.dev/firm";
pub const SPOT_TEMPLATE: &str = "the launch template asks for spot, which market: OnDemand cannot undo; \
    remove its market options, or set market: Spot";

pub fn tagged(key: &str, values: Vec<String>) -> Filter {
    Filter::builder().name(format!("tag:{key}")).set_values(Some(values)).build()
}

/// Empty if there is none.
pub fn tag<'a>(tags: &'a [Tag], key: &str) -> &'a str {
    tags.iter().find(|tag| tag.key() == Some(key)).and_then(Tag::value).unwrap_or_default()
}

/// The install's instances: all of them, or those of these records.
pub async fn describe(api: &Api, install: &str, record_uids: Option<Vec<String>>) -> Result<Vec<Instance>, CloudError> {
    let mut filters = vec![tagged(INSTALL_LABEL, vec![install.to_owned()])];
    filters.extend(record_uids.map(|uids| tagged(VM_UID_LABEL, uids)));
    let pages = api.client.describe_instances().set_filters(Some(filters)).max_results(500).into_paginator();
    let reservations = api.call("DescribeInstances", pages.items().send().try_collect()).await?;
    let instances = reservations.iter().flat_map(|reservation| reservation.instances()).map(instance);
    Ok(instances.filter(|instance| !instance.record_uid.is_empty()).collect())
}

pub fn state(state: Option<&InstanceState>) -> State {
    match state.and_then(InstanceState::name) {
        Some(InstanceStateName::Terminated) => State::Gone,
        Some(InstanceStateName::ShuttingDown) => State::Unbilled,
        Some(InstanceStateName::Stopping | InstanceStateName::Stopped) => State::Broken,
        _ => State::Alive,
    }
}

/// The message usually begins with the code.
fn cause(reason: &StateReason) -> Option<String> {
    let (code, message) = (reason.code().unwrap_or_default(), reason.message().unwrap_or_default());
    let cause = match message {
        "" => code.to_owned(),
        _ if message.starts_with(code) => message.to_owned(),
        _ => format!("{code}: {message}"),
    };
    (!cause.is_empty()).then_some(cause)
}

pub fn instance(found: &types::Instance) -> Instance {
    let (id, state) = (found.instance_id().unwrap_or_default(), state(found.state()));
    let zone = found.placement().and_then(|placement| placement.availability_zone());
    // Only this shows it if the template may not be read.
    let is_spot = found.instance_lifecycle() == Some(&InstanceLifecycleType::Spot);
    let (state, cause) = match state {
        State::Alive if is_spot && tag(found.tags(), FIRM_TAG) == "true" => (State::Broken, Some(SPOT_TEMPLATE.into())),
        // While it lives, the reason only repeats its state.
        State::Alive => (state, None),
        _ => (state, found.state_reason().and_then(cause)),
    };
    Instance {
        handle: id.to_owned(),
        record_name: tag(found.tags(), VM_LABEL).to_owned(),
        record_uid: tag(found.tags(), VM_UID_LABEL).to_owned(),
        provider_id: Some(format!("aws:///{}/{id}", zone.unwrap_or_default())),
        // Private DNS names repeat across VPCs and time, so only the provider ID may identify a Node.
        node_name: None,
        launched: found.launch_time().and_then(|time| time.to_millis().ok()),
        state,
        cause,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_instance_that_has_stopped_says_why() {
        use InstanceStateName::{Pending, ShuttingDown, Stopped, Terminated};
        let limit = "Client.VolumeLimitExceeded: Volume limit exceeded";
        for (name, code, message, expected) in [
            (Terminated, "Client.VolumeLimitExceeded", limit, Some(limit)),
            (ShuttingDown, "Client.VolumeLimitExceeded", "Volume limit exceeded", Some(limit)),
            (Stopped, "Server.ScheduledStop", "", Some("Server.ScheduledStop")),
            (Terminated, "", "", None),
            (Pending, "pending", "pending", None),
        ] {
            let found = types::Instance::builder()
                .state(InstanceState::builder().name(name).build())
                .state_reason(StateReason::builder().code(code).message(message).build());
            assert_eq!(instance(&found.build()).cause.as_deref(), expected);
        }
    }
}
