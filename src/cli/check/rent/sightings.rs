//! What was seen of the VM, and how that compares with its type.

use serde::Serialize;

use crate::api::burst_vm::{Phase, VmStatus};
use crate::api::quantity::{Amounts, Quantities, to_quantities};
use crate::api::vm_type::Catalogued;
use crate::cli::check::findings::Finding;
use crate::cli::output::price;
use crate::duration::{self, roughly};
use crate::planner::Millis;

pub struct Sightings {
    name: String,
    status: VmStatus,
    /// Its record was first seen then, by this machine's clock.
    requested: Millis,
    boot: Option<Millis>,
    size: Option<Amounts>,
}

/// This is the JSON form.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Rented {
    vm: String,
    boot_seconds: Option<f64>,
    release_seconds: Option<f64>,
    allocatable: Option<Quantities>,
    cost: f64,
}

/// `amount` is in thousandths.
fn in_units(resource: &str, amount: i64) -> String {
    match resource {
        "memory" | "ephemeral-storage" => format!("{resource}: {}Mi", (amount / 1000) >> 20),
        _ if amount % 1000 == 0 => format!("{resource}: {}", amount / 1000),
        _ => format!("{resource}: {amount}m"),
    }
}

impl Sightings {
    pub fn new(name: String, now: Millis) -> Self {
        Self { name, status: VmStatus::default(), requested: now, boot: None, size: None }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn status(&self) -> &VmStatus {
        &self.status
    }

    pub fn is_gone(&self) -> bool {
        self.status.phase == Phase::Released
    }

    /// Says whether the VM has just joined.
    pub fn note_status(&mut self, status: VmStatus, now: Millis) -> bool {
        let has_joined = status.phase == Phase::Ready && self.boot.is_none();
        self.boot = self.boot.or(has_joined.then_some(now - self.requested));
        self.status = status;
        has_joined
    }

    pub fn note_size(&mut self, allocatable: Amounts) {
        self.size = Some(allocatable);
    }

    /// It lasts until the cloud stops billing.
    fn release(&self) -> Option<Millis> {
        let (began, ended) = self.status.release_time.zip(self.status.end_time).filter(|_| self.boot.is_some())?;
        Some(ended.as_millisecond() - began.as_millisecond())
    }

    pub fn rented(&self) -> Rented {
        let seconds = |time: Millis| time as f64 / 1000.0;
        Rented {
            vm: self.name.clone(),
            boot_seconds: self.boot.map(seconds),
            release_seconds: self.release().map(seconds),
            allocatable: self.size.as_ref().map(to_quantities),
            cost: self.status.cost,
        }
    }

    pub fn of_boot(&self, terms: &Catalogued) -> Vec<Finding> {
        let boot = self.boot.map(|took| timed(&format!("The VM {} joined", self.name), took, "bootTime", terms.boot));
        boot.into_iter().chain(self.size.as_ref().map(|size| sized(size, terms))).collect()
    }

    pub fn of_release(&self, terms: &Catalogued) -> Vec<Finding> {
        let release = self.release().map(|took| timed("It was released", took, "releaseTime", terms.billing.release));
        let bill = format!("It cost {} at the type's price, and is gone.", price(self.status.cost));
        release.into_iter().chain(self.is_gone().then(|| Finding::ok(bill))).collect()
    }
}

fn timed(what: &str, took: Millis, field: &str, stated: Millis) -> Finding {
    let message = format!("{what} in {}. The type's {field} is {}.", roughly(took), duration::format(stated));
    if took <= stated { Finding::ok(message) } else { Finding::warning(message, format!("Raise {field}.")) }
}

fn sized(size: &Amounts, terms: &Catalogued) -> Finding {
    let had = size.iter().filter(|(_, amount)| **amount > 0).map(|(resource, amount)| in_units(resource, *amount));
    let message = format!("Its Node had {}.", had.collect::<Vec<_>>().join(", "));
    // A VM that has joined has its devices, although a driver's do not show in its Node.
    let is_short =
        |(resource, stated): &(&String, &i64)| size.get(*resource).map_or(!resource.contains('/'), |had| had < stated);
    let short: Vec<String> =
        terms.allocatable.iter().filter(is_short).map(|(it, stated)| in_units(it, *stated)).collect();
    if short.is_empty() {
        return Finding::ok(message);
    }
    Finding::warning(
        message,
        format!("Plans count on {}. Put the Node's figures in the type's allocatable.", short.join(", ")),
    )
}
