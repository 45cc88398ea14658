//! One NodeClaim per VM, which belongs to no NodePool. Its fixed name makes creation idempotent and deletion exact.

mod claim;
mod reasons;
#[cfg(test)]
mod tests;

use async_trait::async_trait;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Event;
use kube::api::{
    ApiResource, DeleteParams, DynamicObject, GroupVersionKind, ListParams, Patch, PatchParams, PostParams,
    Preconditions,
};
use kube::{Api, Client};
use serde_json::Value;
use tracing::warn;

use super::{CloudError, ErrorKind, Instance, Obstacle, Order, Provider, State, discover, selector, unless_status};
use crate::api::providers::{KarpenterSpec, NodeClassRef};

const NOT_SERVED: &str = "this cluster has no NodeClaims of karpenter.sh/v1";

pub struct Karpenter {
    client: Client,
    spec: KarpenterSpec,
    claims: Api<DynamicObject>,
    events: Api<Event>,
}

fn misconfigured(message: impl Into<String>) -> CloudError {
    CloudError::new(ErrorKind::Misconfigured, message)
}

impl Karpenter {
    pub fn new(client: &Client, spec: &KarpenterSpec) -> Self {
        let claim = ApiResource::from_gvk(&GroupVersionKind::gvk("karpenter.sh", "v1", "NodeClaim"));
        Self {
            client: client.clone(),
            spec: spec.clone(),
            claims: Api::all_with(client.clone(), &claim),
            events: Api::namespaced(client.clone(), "default"),
        }
    }

    /// A claim of that name may be another's. Where NodeClaims are not served, there is none.
    async fn claim_of(&self, order: &Order) -> Result<Option<DynamicObject>, CloudError> {
        let found = unless_status(self.claims.get(&order.name).await, 404)?;
        Ok(found.filter(|found| claim::record_uid(found) == Some(&order.uid)))
    }

    /// No VM depends on a patch, so one that fails must not hold up a poll or a deletion.
    async fn try_patch(&self, name: &str, patch: Value) {
        let patched = self.claims.patch(name, &PatchParams::default(), &Patch::Merge(patch)).await;
        if let Err(error) = unless_status(patched, 404) {
            warn!(vm = name, %error, "cannot patch its NodeClaim");
        }
    }

    async fn obstacle_in_class(&self) -> Result<Option<Obstacle>, CloudError> {
        let NodeClassRef { group, kind, name } = &self.spec.node_class_ref;
        let Some(resource) = discover(&self.client, group, kind).await? else {
            let remedy = "Copy nodeClassRef from one of your NodePools.";
            return Ok(Some(Obstacle::new(format!("this cluster has no kind {kind} in {group}"), remedy)));
        };
        let Some(class) = Api::<DynamicObject>::all_with(self.client.clone(), &resource).get_opt(name).await? else {
            let remedy = format!("In nodeClassRef, name one that kubectl get {} lists.", resource.plural);
            return Ok(Some(Obstacle::new(format!("there is no {kind} {name}"), remedy)));
        };
        let ready = claim::condition(&class, "Ready");
        let why = ready.map_or("Karpenter has not looked at it", |ready| ready["message"].as_str().unwrap_or_default());
        Ok(ready.is_none_or(|ready| ready["status"] != "True").then(|| {
            let remedy = format!("See that Karpenter runs, and what kubectl describe {} {name} says.", resource.plural);
            Obstacle::new(format!("the {kind} {name} is not Ready: {why}"), remedy)
        }))
    }

    /// They outlive the claim. Without them, only the reason is lost.
    async fn warnings_about(&self, name: &str) -> Vec<Event> {
        let fields = format!("involvedObject.kind=NodeClaim,involvedObject.name={name},type=Warning");
        let listed = self.events.list(&ListParams::default().fields(&fields)).await;
        listed
            .inspect_err(|error| warn!(vm = name, %error, "cannot read its Events"))
            .map_or(Vec::new(), |all| all.items)
    }
}

#[async_trait]
impl Provider for Karpenter {
    async fn launch(&self, order: &Order) -> Result<Instance, CloudError> {
        let created = match self.claims.create(&PostParams::default(), &claim::manifest(&self.spec, order)).await {
            Err(kube::Error::Api(status)) if status.code == 404 => {
                return Err(misconfigured(format!("{NOT_SERVED}; install Karpenter 1.x")));
            }
            created => unless_status(created, 409)?,
        };
        let found = match created {
            Some(created) => Some(created),
            None => self.claims.get_opt(&order.name).await?,
        };
        match found {
            Some(found) if claim::record_uid(&found) == Some(&order.uid) => {
                Ok(claim::instance(&found, Timestamp::now()))
            }
            Some(_) => Err(misconfigured(format!("the name {} is taken by a NodeClaim that is not ours", order.name))),
            None => Ok(claim::vanished(&self.spec, order, &[])),
        }
    }

    async fn list(&self, install: &str, record_uid: Option<&str>) -> Result<Vec<Instance>, CloudError> {
        // Where NodeClaims are not served, there are none.
        let claims = unless_status(self.claims.list(&selector(install, None)).await, 404)?;
        let instances = claims.iter().flatten().map(|found| claim::instance(found, Timestamp::now()));
        Ok(instances.filter(|found| record_uid.is_none_or(|uid| found.record_uid == uid)).collect())
    }

    async fn find(&self, order: &Order) -> Result<Vec<Instance>, CloudError> {
        Ok(self.claim_of(order).await?.iter().map(|found| claim::instance(found, Timestamp::now())).collect())
    }

    async fn poll(&self, order: &Order) -> Result<Vec<Instance>, CloudError> {
        let found = self.claim_of(order).await?;
        if let Some(patch) = found.as_ref().and_then(|found| claim::labelling(found, order)) {
            self.try_patch(&order.name, patch).await;
        }
        Ok(vec![match found.map(|found| claim::instance(&found, Timestamp::now())) {
            Some(found) if found.state < State::Deleting => found,
            Some(found) if found.is_launched() => claim::taken(found, &self.warnings_about(&order.name).await),
            // Karpenter writes the Event as it deletes the claim, so the next poll is likelier to find it.
            Some(found) => Instance { state: State::Alive, ..found },
            None => claim::vanished(&self.spec, order, &self.warnings_about(&order.name).await),
        }])
    }

    async fn rehearse(&self, order: &Order) -> Result<Option<Obstacle>, CloudError> {
        let dry_run = PostParams { dry_run: true, field_manager: None };
        let refusal = match self.claims.create(&dry_run, &claim::manifest(&self.spec, order)).await {
            Err(kube::Error::Api(status)) if status.code == 404 => {
                return Ok(Some(Obstacle::new(NOT_SERVED, "Install Karpenter 1.x.")));
            }
            tried => tried.err().map(CloudError::from),
        };
        match (self.obstacle_in_class().await?, refusal) {
            (None, Some(CloudError { kind: ErrorKind::Misconfigured, message })) => {
                let remedy = "Correct the type's requirements, nodeLabels or taints.";
                Ok(Some(Obstacle::new(format!("its NodeClaim is refused: {message}"), remedy)))
            }
            (None, Some(error)) => Err(error),
            (in_class, _) => Ok(in_class),
        }
    }

    async fn delete(&self, instance: &Instance) -> Result<State, CloudError> {
        self.try_patch(&instance.record_name, claim::short_drain(&instance.handle, Timestamp::now())).await;
        let only_this = Preconditions { uid: Some(instance.handle.clone()), resource_version: None };
        let params = DeleteParams::default().preconditions(only_this);
        let deleted = unless_status(self.claims.delete(&instance.record_name, &params).await, 404)?;
        Ok(if deleted.is_some() { State::Deleting } else { State::Gone })
    }
}
