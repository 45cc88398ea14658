//! Whether each type's provider has what a launch needs, as far as the cluster shows it.

use std::sync::Arc;

use kube::Client;

use super::findings::Finding;
use crate::api::vm_type::Catalogued;
use crate::cli::connection::ask;
use crate::cloud::{Clouds, Connect, Obstacle, Order, PROVIDERS};

const EKS_TAG: &str = "kubernetes.io/cluster/";

/// The tag may be in the launch template, which only the controller's credentials can read.
fn eks_tag(terms: &Catalogued, kubernetes: &str) -> Option<Finding> {
    let tags = &terms.spec.provider.ec2.as_ref()?.tags;
    (kubernetes.contains("-eks-") && !tags.keys().any(|key| key.starts_with(EKS_TAG))).then(|| {
        Finding::warning(
            format!("The type {} lacks the tag {EKS_TAG}NAME: owned, which EKS requires of a node.", terms.name),
            "Add it to provider.ec2.tags, with your cluster's name, unless the launch template has it.",
        )
    })
}

async fn rehearse(clouds: &Clouds, terms: &Catalogued) -> Finding {
    let (name, spec) = (&terms.name, &terms.spec.provider);
    // This command leaves the controller's credentials alone, and the user's own would prove nothing.
    if spec.ec2.is_some() || spec.cluster_api.as_ref().is_some_and(|api| api.kubeconfig_secret.is_some()) {
        return Finding::skipped(format!(
            "The type {name} is rented outside this cluster. Only --rent {name} tries that."
        ));
    }
    let [order_name, uid, install] = ["burstline-check"; 3].map(String::from);
    let order = Order { name: order_name, uid, install, subnet: 0, terms: Arc::new(terms.clone()) };
    match async { clouds.connect(spec).await?.rehearse(&order).await }.await {
        Ok(None) => Finding::ok(format!("The provider {} has what the type {name} needs.", spec.name())),
        Ok(Some(Obstacle { fault, remedy })) => {
            Finding::problem(format!("The type {name} cannot launch: {fault}."), remedy)
        }
        Err(error) => Finding::skipped(format!("The type {name} could not be tried: {error}.")),
    }
}

pub async fn check(client: &Client, types: &[Catalogued]) -> anyhow::Result<Vec<Finding>> {
    let clouds = Clouds::new(client.clone(), client.default_namespace().into(), PROVIDERS.map(String::from).into());
    let (kubernetes, mut findings) =
        (ask("read the version", client.apiserver_version()).await?.git_version, Vec::new());
    for terms in types {
        findings.push(rehearse(&clouds, terms).await);
        findings.extend(eks_tag(terms, &kubernetes));
    }
    Ok(findings)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::vm_type::CloudVmType;

    #[test]
    fn the_examples_have_the_tag_that_eks_requires_and_a_type_without_it_is_named_only_there() {
        let examples = include_str!("../../../examples/catalog/ec2.yaml");
        for CloudVmType { mut spec, .. } in serde_saphyr::from_multiple(examples).unwrap() {
            assert_eq!(eks_tag(&spec.check("it").unwrap(), "v1.34.1-eks-1234567"), None);
            spec.provider.ec2.as_mut().unwrap().tags.clear();
            assert!(eks_tag(&spec.check("it").unwrap(), "v1.34.1-eks-1234567").is_some());
            assert_eq!(eks_tag(&spec.check("it").unwrap(), "v1.34.1+k3s1"), None);
        }
    }
}
