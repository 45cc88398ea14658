//! Kubernetes quantities, and their place in the planner's fixed-size vectors.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Invalid;
use crate::planner::Resources;

pub const DISK: &str = "ephemeral-storage";

/// As written: the API server takes `0.5` as well as `"500m"`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Quantity(pub serde_json::Value);

impl schemars::JsonSchema for Quantity {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Quantity".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({"x-kubernetes-int-or-string": true})
    }
}

pub type Quantities = BTreeMap<String, Quantity>;

/// By resource name, in thousandths.
pub type Amounts = BTreeMap<String, i64>;

impl Quantity {
    pub fn of_millis(millis: i64) -> Self {
        Self(if millis % 1000 == 0 { (millis / 1000).to_string() } else { format!("{millis}m") }.into())
    }

    /// In thousandths, rounded up, and at most about a petabyte.
    pub fn millis(&self) -> Option<i64> {
        let value = match &self.0 {
            serde_json::Value::String(text) => parse(text)?,
            other => other.as_f64()?,
        };
        (value >= 0.0).then(|| (value * 1000.0 - 1e-6).ceil().min(1e18) as i64)
    }
}

fn parse(text: &str) -> Option<f64> {
    const BINARY: [&str; 6] = ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];
    const DECIMAL: [&str; 10] = ["n", "u", "m", "", "k", "M", "G", "T", "P", "E"];
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let suffix = &text[number.len()..];
    let binary = BINARY.iter().position(|known| *known == suffix).map(|power| 1024_f64.powi(power as i32 + 1));
    let decimal = DECIMAL.iter().position(|known| *known == suffix).map(|power| 1000_f64.powi(power as i32 - 3));
    Some(number.parse::<f64>().ok()? * binary.or(decimal)?)
}

pub fn amounts(field: &str, quantities: &Quantities) -> Result<Amounts, Invalid> {
    let amount = |(name, quantity): (&String, &Quantity)| {
        let problem = || {
            Invalid::new(
                format!("{field}.{name}"),
                format!("{} is not a quantity; write it like 2, 500m or 4Gi", quantity.0),
            )
        };
        Ok((name.clone(), quantity.millis().ok_or_else(problem)?))
    };
    quantities.iter().map(amount).collect()
}

/// Writes an amount for people, in the largest unit that is exact, or else roughly.
pub fn readable(millis: i64) -> String {
    let units = [
        ("Ti", 1 << 40),
        ("T", 1_000_000_000_000),
        ("Gi", 1 << 30),
        ("G", 1_000_000_000),
        ("Mi", 1 << 20),
        ("M", 1_000_000),
    ];
    let within =
        || units.into_iter().map(|(unit, size): (_, i64)| (unit, size * 1000)).filter(|(_, size)| millis >= *size);
    match within().find(|(_, size)| millis % size == 0).or(within().next()) {
        Some((unit, size)) => format!("{}{unit}", (millis as f64 / size as f64 * 100.0).floor() / 100.0),
        None => (millis as f64 / 1000.0).to_string(),
    }
}

pub fn to_quantities(amounts: &Amounts) -> Quantities {
    amounts.iter().map(|(name, millis)| (name.clone(), Quantity::of_millis(*millis))).collect()
}

/// A Node joins only once it has its devices, so one with none has lost them for the moment.
pub fn is_absent_device(name: &str, amount: i64) -> bool {
    name.contains('/') && amount == 0
}

pub fn combine(into: &mut Amounts, other: &Amounts, each: impl Fn(i64, i64) -> i64) {
    for (name, amount) in other {
        match into.get_mut(name) {
            Some(have) => *have = each(*have, *amount),
            None => drop(into.insert(name.clone(), each(0, *amount))),
        }
    }
}

pub fn less(mut amounts: Amounts, used: &Amounts) -> Amounts {
    combine(&mut amounts, used, |have, used| have.saturating_sub(used).max(0));
    amounts
}

/// Which resource each position of [`Resources`] stands for: CPU, memory, pods, and whatever else jobs ask for.
#[derive(Clone, Debug, PartialEq)]
pub struct Layout(Vec<String>);

impl Default for Layout {
    fn default() -> Self {
        Self(["cpu", "memory", "pods"].map(String::from).into())
    }
}

impl Layout {
    /// Namespaces take turns at the positions. A resource that nothing offers gets none.
    pub fn for_jobs<'a>(
        demands: impl Iterator<Item = (&'a str, &'a Amounts)>,
        is_offered: impl Fn(&str) -> bool,
    ) -> Self {
        let (mut layout, mut wanted) = (Self::default(), BTreeMap::<&str, BTreeSet<&str>>::new());
        for (namespace, demand) in demands {
            layout.beyond(demand).for_each(|(name, _)| _ = wanted.entry(namespace).or_default().insert(name));
        }
        let offered = |names: BTreeSet<&'a str>| (0..).zip(names.into_iter().filter(|name| is_offered(name)));
        for (_, name) in wanted.into_values().flat_map(offered).collect::<BTreeSet<(usize, &str)>>() {
            if layout.0.len() < Resources::KINDS && !layout.0.iter().any(|known| known == name) {
                layout.0.push(name.into());
            }
        }
        layout
    }

    /// One resource, in the place of CPU.
    pub fn of_only(name: &str) -> Self {
        Self(vec![name.into()])
    }

    /// What the demand has that has no position.
    pub fn beyond<'a>(&self, demand: &'a Amounts) -> impl Iterator<Item = (&'a str, i64)> {
        let unplaced = demand.iter().filter(|(name, amount)| **amount > 0 && !self.0.contains(name));
        unplaced.map(|(name, amount)| (name.as_str(), *amount))
    }

    /// A demand for what nothing offers fits nowhere.
    pub fn demand(&self, demand: &Amounts, is_offered: impl Fn(&str) -> bool) -> Resources {
        let mut vector = self.vector(demand);
        if !self.beyond(demand).all(|(name, _)| is_offered(name)) {
            vector.0[2] = i64::MAX;
        }
        vector
    }

    pub fn vector(&self, amounts: &Amounts) -> Resources {
        Resources(std::array::from_fn(|kind| self.0.get(kind).and_then(|name| amounts.get(name)).copied().unwrap_or(0)))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn reads_every_form_that_kubernetes_does() {
        let forms =
            [json!(2), json!(0.5), json!("100m"), json!("1.5Ki"), json!("1e3"), json!("2k"), json!("1u"), json!(0.07)];
        assert_eq!(
            forms.map(|form| Quantity(form).millis().unwrap()),
            [2000, 500, 100, 1_536_000, 1_000_000, 2_000_000, 1, 70]
        );
    }

    #[test]
    fn a_job_that_asks_for_what_nothing_offers_leaves_the_layout_to_others() {
        let node = Amounts::from([("pods".into(), 110_000), ("gpu".into(), 1000)]);
        let demands: [Amounts; 2] =
            [(0..9).map(|kind| (format!("a-{kind}"), 1)).collect(), [("gpu".into(), 1000)].into()];
        let is_offered = |name: &str| node.contains_key(name);
        let layout = Layout::for_jobs(demands.iter().map(|demand| ("default", demand)), is_offered);
        let [odd, gpu] = demands.map(|demand| layout.demand(&demand, is_offered));
        assert!(!layout.vector(&node).holds(&odd) && layout.vector(&node).copies_of(&gpu) == 1);
    }

    #[test]
    fn writes_amounts_as_people_do() {
        let texts = ["1.5", "8", "4Gi", "20G", "1536Mi", "18933856256"];
        let written = texts.map(|text| readable(Quantity(json!(text)).millis().unwrap()));
        assert_eq!(written, ["1.5", "8", "4Gi", "20G", "1536Mi", "17.63Gi"]);
    }

    #[test]
    fn refuses_the_rest() {
        for form in [json!("lots"), json!("4GB"), json!(-1), json!(""), json!(null), json!("NaN"), json!([1])] {
            assert_eq!(Quantity(form.clone()).millis(), None, "{form}");
        }
    }
}
