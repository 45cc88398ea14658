//! What was asked for. None of it changes in a VM's life.

use std::sync::Arc;

use crate::api::burst_vm::VmSpec;
use crate::api::vm_type::Catalogued;
use crate::cloud::Order;
use crate::controller::reports::{Report, TypeNews};
use crate::controller::step::Step;
use crate::planner::Millis;
use crate::policy::HostId;

pub struct Rental {
    pub id: HostId,
    pub name: String,
    pub terms: Arc<Catalogued>,
    pub install: String,
    pub subnet: u32,
    pub requested: Millis,
}

impl Rental {
    pub fn spec(&self) -> VmSpec {
        VmSpec {
            vm_type: self.terms.name.clone(),
            terms: self.terms.spec.clone(),
            install: self.install.clone(),
            subnet: self.subnet,
        }
    }

    /// The cloud tags the VM with `uid`.
    pub fn order(&self, uid: &str) -> Order {
        Order {
            name: self.name.clone(),
            uid: uid.into(),
            install: self.install.clone(),
            subnet: self.subnet,
            terms: self.terms.clone(),
        }
    }

    pub fn tell_catalog(&self, news: TypeNews, step: &mut Step) {
        step.report(Report::OfType(self.terms.clone(), news));
    }
}
