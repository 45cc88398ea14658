//! An image that runs on the own nodes may not run on another kind of processor, and no manifest has to say so.

use std::collections::BTreeSet;

use super::site::Site;
use crate::api::selectors::Rules;

const ARCH: &str = "kubernetes.io/arch";
const OLD_ARCH: &str = "beta.kubernetes.io/arch";

/// Gives the types that state the own nodes' architecture, and those that state another, each by its position.
/// Both are empty unless there are some of each, and the job leaves the choice open.
pub fn own_and_other_types(sites: &[Site], rules: &Rules) -> (BTreeSet<usize>, BTreeSet<usize>) {
    let stated = Vec::from_iter(sites.iter().filter_map(|site| Some((site.type_position()?, site.labels.get(ARCH)?))));
    if stated.iter().all(|(_, arch)| *arch == stated[0].1) || rules.mention(ARCH) || rules.mention(OLD_ARCH) {
        return Default::default();
    }
    let own = || sites.iter().filter(|site| site.is_own());
    let is_usable = |site: &Site| rules.allow(site.name(), &site.labels, &site.taints);
    let has_usable = own().any(is_usable);
    let known = BTreeSet::from_iter(
        own().filter(|site| !has_usable || is_usable(site)).filter_map(|site| site.labels.get(ARCH)),
    );
    let of = |is_known: bool| {
        BTreeSet::from_iter(stated.iter().filter(|(_, arch)| known.contains(arch) == is_known).map(|(at, _)| *at))
    };
    Some((of(true), of(false))).filter(|(own, other)| !own.is_empty() && !other.is_empty()).unwrap_or_default()
}
