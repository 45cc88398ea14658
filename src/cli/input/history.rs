//! Jobs and a fleet that are read once, and replayed with several deadlines and numbers of own nodes.

use super::Input;
use super::inventory::Inventory;
use super::setting::Setting;
use crate::planner::Millis;
use crate::simulator::Scenario;
use crate::trace::{Deadlines, Trace};

pub struct History<'a> {
    input: &'a Input,
    inventory: Inventory,
    setting: Setting,
    trace: Trace,
    deadlines: Vec<Deadlines>,
    has_estimates: bool,
    startup: Option<Millis>,
}

impl<'a> History<'a> {
    pub(super) fn new(
        input: &'a Input,
        mut inventory: Inventory,
        trace: Trace,
        deadlines: Vec<Deadlines>,
        has_estimates: bool,
        startup: Option<Millis>,
    ) -> Self {
        let setting = inventory.settle(&trace, true);
        Self { input, inventory, setting, trace, deadlines, has_estimates, startup }
    }

    /// The rules to try. Jobs that have deadlines of their own need none, and are tried once.
    pub fn deadlines(&self) -> Vec<Option<Deadlines>> {
        if self.trace.spans.is_empty() { vec![None] } else { self.deadlines.iter().copied().map(Some).collect() }
    }

    /// What the trace's reader skipped or assumed.
    pub fn notes(&self) -> &[String] {
        &self.trace.notes
    }

    /// With so many own nodes, or with those that were given.
    pub fn scenario(&mut self, own_nodes: Option<usize>) -> anyhow::Result<Scenario> {
        own_nodes.map_or(Ok(()), |count| self.inventory.resize_fleet(count))?;
        let scenario = self.inventory.settled_scenario(&self.setting, self.trace.clone(), true, self.has_estimates)?;
        self.input.adjust(scenario, self.startup)
    }

    /// The trace's jobs are the scenario's last.
    pub fn set_deadlines(&self, scenario: &mut Scenario, deadlines: Option<Deadlines>) -> anyhow::Result<()> {
        let Some(deadlines) = deadlines else { return Ok(()) };
        let first = scenario.job_names.len() - self.trace.spans.len();
        for bag in scenario.bags.iter_mut().filter(|bag| bag.job >= first) {
            let window = deadlines.window(self.trace.spans[bag.job - first]);
            let too_long = |error| anyhow::anyhow!("the deadline of job {:?} {error}", scenario.job_names[bag.job]);
            bag.deadline = bag.submit + window.map_err(too_long)?;
        }
        Ok(())
    }
}
