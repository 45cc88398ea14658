//! Caps count the catalog's prices, so a slipped decimal point makes them wrong tenfold.

use super::findings::{Finding, or_ok};
use crate::api::vm_type::Catalogued;

/// Clouds' own prices for one size differ by less, and a slipped decimal point makes more.
const FAR: f64 = 5.0;
/// Spot is sold at up to nine tenths off.
const FAR_ACROSS_MARKETS: f64 = 20.0;
/// In thousandths of a byte. This much memory costs about what a core does.
const CORE_OF_MEMORY: f64 = (8_u64 << 30) as f64 * 1000.0;

fn devices(terms: &Catalogued) -> Vec<&String> {
    terms.allocatable.iter().filter(|(name, amount)| name.contains('/') && **amount > 0).map(|(name, _)| name).collect()
}

fn price_for_size(terms: &Catalogued) -> f64 {
    let amount = |name: &str| terms.allocatable.get(name).copied().unwrap_or(0) as f64;
    terms.spec.price_per_hour / (amount("cpu") / 1000.0 + amount("memory") / CORE_OF_MEMORY)
}

/// A type's neighbours have the same kinds of device. None is returned if it has no neighbour.
fn outlier(terms: &Catalogued, all: &[Catalogued]) -> Option<Option<Finding>> {
    let is_neighbour = |other: &&Catalogued| {
        other.name != terms.name && other.spec.price_per_hour > 0.0 && devices(other) == devices(terms)
    };
    let mut neighbours: Vec<&Catalogued> = all.iter().filter(is_neighbour).collect();
    let is_same_market = |other: &&Catalogued| other.is_interruptible() == terms.is_interruptible();
    let far = if neighbours.iter().any(is_same_market) { FAR } else { FAR_ACROSS_MARKETS };
    if far == FAR {
        neighbours.retain(is_same_market);
    }
    let ratio = |other: &Catalogued| price_for_size(terms) / price_for_size(other);
    let gap = |other: &Catalogued| ratio(other).max(1.0 / ratio(other));
    neighbours.sort_by(|a, b| gap(a).total_cmp(&gap(b)));
    // It is an outlier if it is far from more than half of them.
    let middle = neighbours.get(neighbours.len().checked_sub(1)? / 2)?;
    Some((gap(middle) > far).then(|| {
        let (gap, how) = (gap(middle), if ratio(middle) > 1.0 { "dearer" } else { "cheaper" });
        let [price, other] = [terms, middle].map(|it| it.spec.price_per_hour);
        Finding::problem(
            format!(
                "The type {} at {price} an hour is {gap:.0} times {how} for its size than {} at {other}.",
                terms.name, middle.name
            ),
            "Compare its pricePerHour with the cloud's list. If it is right, run this with --skip prices.",
        )
    }))
}

/// `others` are neighbours too, but are not themselves checked.
pub fn check(types: &[Catalogued], others: &[Catalogued]) -> Vec<Finding> {
    let others = others.iter().filter(|other| types.iter().all(|terms| terms.name != other.name));
    let all: Vec<Catalogued> = types.iter().chain(others).cloned().collect();
    let (free, priced): (Vec<_>, Vec<_>) = types.iter().partition(|terms| terms.spec.price_per_hour == 0.0);
    let compared: Vec<Option<Finding>> = priced.iter().filter_map(|terms| outlier(terms, &all)).collect();
    let seen = match compared.len() {
        0 => "No type has another like it to be compared with.",
        _ => "No price is far from those of the other types.",
    };
    let free = free.iter().filter(|terms| terms.spec.provider.simulated.is_none()).map(|terms| {
        let message = format!("The type {} costs nothing, so no maxCost or budget limits it.", terms.name);
        Finding::problem(message, "Set its pricePerHour. If it really is free, run this with --skip prices.")
    });
    or_ok(free.chain(compared.into_iter().flatten()).collect(), seen)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::api::vm_type::VmTypeSpec;

    /// Each type has its cores, its price, and a letter if it is spot or has a GPU. Returns those that are named.
    fn named(types: &[(u32, f64, char)]) -> Vec<usize> {
        let terms = |(at, (cores, price, kind)): (usize, &(u32, f64, char))| {
            let size = json!({"cpu": cores, "memory": format!("{}Gi", cores * 2), "a.b/gpu": u32::from(*kind == 'g')});
            let spec = json!({
                "allocatable": size, "pricePerHour": price, "interruptible": *kind == 's', "maxVms": 1, "namespaceSelector": {},
                "provider": {"ec2": {"region": "a", "instanceType": "a", "launchTemplate": {"name": "a"}}},
            });
            serde_json::from_value::<VmTypeSpec>(spec).unwrap().check(&format!("t{at}")).unwrap()
        };
        let findings = check(&types.iter().enumerate().map(terms).collect::<Vec<_>>(), &[]);
        let is_named = |at: &usize| findings.iter().any(|it| it.message.starts_with(&format!("The type t{at} ")));
        (0..types.len()).filter(is_named).collect()
    }

    #[test]
    fn a_slipped_decimal_point_is_named_and_sizes_spot_and_gpus_are_not() {
        assert_eq!(named(&[(4, 0.18, ' '), (96, 4.3, ' '), (4, 0.02, 's'), (4, 3.0, 'g')]), [0; 0]);
        assert_eq!(named(&[(4, 0.18, ' '), (8, 0.036, ' '), (16, 0.7, ' ')]), [1]);
        assert_eq!(named(&[(4, 1.8, ' '), (8, 0.36, ' '), (16, 0.7, ' '), (4, 0.07, 's')]), [0]);
        assert_eq!(named(&[(4, 0.18, ' '), (4, 18.0, ' ')]), [0, 1]);
        assert_eq!(named(&[(4, 0.18, ' '), (4, 0.0007, 's')]), [0, 1]);
        assert_eq!(named(&[(4, 0.18, ' '), (4, 0.0, ' ')]), [1]);
    }
}
