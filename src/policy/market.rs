//! The places that a set of tasks can count on: its fastest own nodes, and the types that it may rent.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::job::{Job, PlacesKey, TaskSet};
use super::snapshot::Snapshot;
use crate::planner::{Millis, Resources};

/// A VM type, for tasks of one size.
#[derive(Clone, Copy)]
pub struct Rate {
    /// For an hour of one task's work.
    pub price: f64,
    pub speed: f64,
    pub boot: Millis,
}

pub struct Market {
    /// The speed of the fastest own node, and of the fastest that has room now.
    pub own: Option<f64>,
    pub own_free: Option<f64>,
    /// Best value first. Each is faster, or quicker to boot, than those before it.
    pub firm: Vec<Rate>,
    /// The best interruptible one. With nothing else to rent, those count as firm.
    pub spot: Option<Rate>,
    /// The best price for an hour of one task's work, whether or not the job may rent it. With no type, any will do.
    pub price: f64,
}

impl Market {
    pub fn quickest_boot(&self) -> Millis {
        self.firm.iter().map(|rate| rate.boot).min().unwrap_or(0)
    }

    /// The speed that margins are reckoned at.
    pub fn speed(&self) -> f64 {
        self.firm.first().map(|rate| rate.speed).or(self.own).unwrap_or(1.0)
    }
}

/// Finds each distinct market of a snapshot once.
pub struct Markets<'a> {
    snapshot: &'a Snapshot,
    free: Vec<Resources>,
    known: BTreeMap<(PlacesKey<'a>, bool), Arc<Market>>,
}

impl<'a> Markets<'a> {
    pub fn new(snapshot: &'a Snapshot) -> Self {
        Self { snapshot, free: snapshot.own_nodes().map(|(_, host)| host.free()).collect(), known: BTreeMap::new() }
    }

    pub fn of(&mut self, job: &Job, set: &'a TaskSet) -> Arc<Market> {
        let (snapshot, free, rents) = (self.snapshot, &self.free, job.may_use_vms());
        self.known
            .entry((set.places_key(), rents))
            .or_insert_with(|| Arc::new(find(snapshot, free, set, rents)))
            .clone()
    }
}

fn find(snapshot: &Snapshot, free: &[Resources], set: &TaskSet, rents: bool) -> Market {
    let nodes = || snapshot.own_nodes().zip(free).filter(|((id, host), _)| set.fits_host(*id, host));
    let ceiling = snapshot.max_rent_per_hour.unwrap_or(f64::INFINITY) + 1e-9;
    let offers = snapshot.offers.iter().enumerate().filter(|(index, offer)| {
        let is_allowed = offer.open && offer.terms.available > 0 && offer.terms.billing.price_per_hour <= ceiling;
        rents && is_allowed && set.fits_type(*index, offer)
    });
    let mut rates: Vec<(Rate, bool)> = offers
        .map(|(_, offer)| {
            let (price, speed, boot) = (offer.terms.price_of_work(&set.demand), offer.terms.speed, offer.terms.boot);
            (Rate { price, speed, boot }, offer.interruptible)
        })
        .collect();
    rates.sort_by(|a, b| a.0.price.total_cmp(&b.0.price));
    let has_firm = rates.iter().any(|(_, is_spot)| !is_spot);
    let mut firm: Vec<Rate> = Vec::new();
    for (rate, _) in rates.iter().filter(|(_, is_spot)| !(has_firm && *is_spot)) {
        if !firm.iter().any(|better| better.speed >= rate.speed && better.boot <= rate.boot) {
            firm.push(*rate);
        }
    }
    let fitting = snapshot.offers.iter().enumerate().filter(|(index, offer)| set.fits_type(*index, offer));
    let with_room = nodes().filter(|((_, host), free)| host.open && free.holds(&set.demand));
    Market {
        own: nodes().map(|((_, host), _)| host.speed).reduce(f64::max),
        own_free: with_room.map(|((_, host), _)| host.speed).reduce(f64::max),
        firm,
        price: fitting
            .map(|(_, offer)| offer.terms.price_of_work(&set.demand))
            .reduce(f64::min)
            .unwrap_or(1.0)
            .max(1e-9),
        spot: rates.iter().find(|(_, is_spot)| has_firm && *is_spot).map(|(rate, _)| *rate),
    }
}
