//! `RunInstances`, with each setting of a launch template overridden that would keep a VM from starting or ending.

use std::collections::BTreeSet;
use std::sync::Mutex;

use aws_sdk_ec2::operation::run_instances::builders::RunInstancesFluentBuilder;
use aws_sdk_ec2::types::{
    HttpTokensState, InstanceInterruptionBehavior, InstanceMarketOptionsRequest, InstanceMetadataOptionsRequest,
    InstanceMetadataTagsState, LaunchTemplateSpecification, MarketType, ResourceType, ResponseLaunchTemplateData,
    ShutdownBehavior, SpotInstanceType, SpotMarketOptions, Tag, TagSpecification,
};

use super::api::Api;
use super::instances::{FIRM_TAG, SPOT_TEMPLATE, instance};
use super::lock;
use super::templates::{self, Templates};
use crate::api::providers::{Ec2Spec, Market};
use crate::cloud::{CloudError, ErrorKind, Instance, Order};

#[derive(Default)]
pub struct Launcher {
    templates: Templates,
    /// EC2 has refused our tags with these templates.
    tags_in_metadata: Mutex<BTreeSet<templates::Key>>,
}

impl Launcher {
    /// A template, or an account's default, can put tags in the instance's metadata, where no key may have a `/`. That is
    /// turned off only once EC2 has refused, since an override may displace the template's other metadata options.
    pub async fn launch(&self, api: &Api, spec: &Ec2Spec, order: &Order) -> Result<Instance, CloudError> {
        let template = &spec.launch_template;
        // A request can replace a template's market options, but cannot remove them.
        if !order.terms.is_interruptible() && self.templates.read(api, template).await?.is_some_and(asks_for_spot) {
            return Err(CloudError::new(ErrorKind::Misconfigured, SPOT_TEMPLATE));
        }
        let key = templates::key(template);
        let is_known = lock(&self.tags_in_metadata).contains(&key);
        if !is_known {
            match run(api, request(api, spec, order)).await {
                Err(error) if is_about_a_tag_key(&error) => lock(&self.tags_in_metadata).insert(key),
                outcome => return outcome,
            };
        }
        let options = metadata_without_tags(self.templates.read(api, template).await?);
        run(api, request(api, spec, order).metadata_options(options)).await
    }
}

fn asks_for_spot(template: ResponseLaunchTemplateData) -> bool {
    template.instance_market_options().and_then(|options| options.market_type()) == Some(&MarketType::Spot)
}

/// Its code is only InvalidParameterValue.
fn is_about_a_tag_key(error: &CloudError) -> bool {
    error.kind == ErrorKind::Misconfigured && error.message.contains("tag key")
}

async fn run(api: &Api, request: RunInstancesFluentBuilder) -> Result<Instance, CloudError> {
    let launched = api.call("RunInstances", Box::pin(request.send())).await?;
    let none = || CloudError::new(ErrorKind::Unavailable, "RunInstances returned no instance");
    launched.instances().first().map(instance).ok_or_else(none)
}

fn request(api: &Api, spec: &Ec2Spec, order: &Order) -> RunInstancesFluentBuilder {
    let mut tags = spec.tags.clone();
    tags.entry("Name".into()).or_insert_with(|| order.name.clone());
    tags.extend(order.tags());
    tags.extend((!order.terms.is_interruptible()).then(|| (FIRM_TAG.into(), "true".into())));
    let tagged = |resource: ResourceType| {
        let tags = tags.iter().map(|(key, value)| Tag::builder().key(key).value(value).build());
        TagSpecification::builder().resource_type(resource).set_tags(Some(tags.collect())).build()
    };
    let template = LaunchTemplateSpecification::builder()
        .set_launch_template_id(spec.launch_template.id.clone())
        .set_launch_template_name(spec.launch_template.name.clone())
        .set_version(spec.launch_template.version.clone());
    // A persistent request would launch a replacement that has no record.
    let once = SpotMarketOptions::builder()
        .spot_instance_type(SpotInstanceType::OneTime)
        .instance_interruption_behavior(InstanceInterruptionBehavior::Terminate);
    let spot = InstanceMarketOptionsRequest::builder().market_type(MarketType::Spot).spot_options(once.build());
    // Stop protection blocks a termination too, and would keep the VM billing. Spot has neither kind.
    let protection = (spec.market == Market::OnDemand).then_some(false);
    (api.client.run_instances())
        .client_token(&order.uid)
        .min_count(1)
        .max_count(1)
        .launch_template(template.build())
        .instance_type(spec.instance_type.as_str().into())
        .set_subnet_id(spec.subnets.get(order.subnet as usize).cloned())
        .set_instance_market_options((spec.market == Market::Spot).then(|| spot.build()))
        .set_disable_api_termination(protection)
        .set_disable_api_stop(protection)
        // So that a timer in the VM can end its bill with the controller gone.
        .instance_initiated_shutdown_behavior(ShutdownBehavior::Terminate)
        .tag_specifications(tagged(ResourceType::Instance))
        .tag_specifications(tagged(ResourceType::Volume))
}

/// The template's own options, but for the tags.
fn metadata_without_tags(template: Option<ResponseLaunchTemplateData>) -> InstanceMetadataOptionsRequest {
    let options = InstanceMetadataOptionsRequest::builder().instance_metadata_tags(InstanceMetadataTagsState::Disabled);
    // A template that may not be read may insist on tokens, and that must not be lost.
    let Some(template) = template else { return options.http_tokens(HttpTokensState::Required).build() };
    let Some(own) = template.metadata_options() else { return options.build() };
    options
        .set_http_tokens(own.http_tokens().map(|state| state.as_str().into()))
        .set_http_endpoint(own.http_endpoint().map(|state| state.as_str().into()))
        .set_http_protocol_ipv6(own.http_protocol_ipv6().map(|state| state.as_str().into()))
        .set_http_put_response_hop_limit(own.http_put_response_hop_limit())
        .build()
}
