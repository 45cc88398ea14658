//! Says which VM types a job cannot use, and why.

use crate::api::quantity::{Amounts, readable};
use crate::policy::Placement;

/// A status must stay short, however large the catalog is.
const MOST_NAMED: usize = 16;

/// It has each type's name and what its VMs have left for tasks, in the order of the offers.
#[derive(Clone, Default, PartialEq)]
pub struct TypeSizes(Vec<(String, Amounts)>);

impl FromIterator<(String, Amounts)> for TypeSizes {
    fn from_iter<I: IntoIterator<Item = (String, Amounts)>>(types: I) -> Self {
        Self(types.into_iter().collect())
    }
}

fn lack(room: &Amounts, demand: &Amounts) -> Option<String> {
    let has = |name: &String| room.get(name).copied().unwrap_or(0);
    let (name, asked) = demand.iter().find(|(name, asked)| **asked > has(name))?;
    Some(match has(name) {
        0 => format!("it has no {name}"),
        has => format!("it has {} of {name} for tasks, and each asks for {}", readable(has), readable(*asked)),
    })
}

impl TypeSizes {
    /// Gives a sentence for each type that cannot run a task of this demand and placement. Each begins with a space.
    pub fn ruled_out(&self, demand: &Amounts, placement: &Placement) -> String {
        let mut sentences = self.0.iter().enumerate().filter_map(|(position, (name, room))| {
            let cause = placement.type_causes.get(&position).cloned().or_else(|| lack(room, demand))?;
            Some(format!(" The VM type {name} is ruled out: {cause}."))
        });
        let named: String = sentences.by_ref().take(MOST_NAMED).collect();
        match sentences.count() {
            0 => named,
            more => format!("{named} So are {more} more."),
        }
    }
}
