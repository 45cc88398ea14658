//! Reads manifests, such as those that `helm template` prints.

use std::path::PathBuf;

use anyhow::ensure;
use serde_json::Value;

use super::findings::{Finding, counted, or_ok};
use super::flags::{Flags, controller_in};
use super::setup::{Setup, labelled};
use crate::api::API_VERSION;
use crate::api::nodes::Node;
use crate::cli::input::{Reader, read_path, strict};

/// In bytes. A smaller request is valid, but would pack far too many tasks on a node.
const LEAST_MEMORY: i64 = 1 << 20;

#[derive(Default)]
struct Files {
    setup: Setup,
    jobs: usize,
    faults: Vec<Finding>,
}

/// An object that cannot be used is a finding, so that the others are still checked.
pub fn read(paths: &[PathBuf], is_recursive: bool) -> anyhow::Result<(Setup, Vec<Finding>)> {
    let mut files = Files::default();
    for path in paths {
        read_path(path, is_recursive, &mut files)?;
    }
    let Files { setup, jobs, faults } = files;
    let counts = [(setup.types.len(), "VM type"), (setup.budgets.len(), "budget"), (jobs, "job")];
    ensure!(
        counts.iter().any(|(count, _)| *count > 0) || setup.flags.is_some() || !faults.is_empty(),
        "the files have nothing to check; give VM types, budgets, jobs or what helm template prints"
    );
    let [types, budgets, jobs] = counts.map(|(count, noun)| counted(count, noun));
    Ok((setup, or_ok(faults, format!("They have {types}, {budgets} and {jobs}."))))
}

impl Files {
    fn parse(&mut self, kind: &str, object: Value) -> anyhow::Result<()> {
        let setup = &mut self.setup;
        let job = match kind {
            "BagOfTasksJob" => Some(strict::job(object)?),
            "Job" | "CronJob" => strict::plain_job(object)?,
            _ => return keep(setup, kind, object),
        };
        if let Some(job) = job {
            let bytes = job.check(0)?.needs.demand()?.get("memory").map_or(0, |memory| memory / 1000);
            ensure!(
                !(1..LEAST_MEMORY).contains(&bytes),
                "a task asks for {bytes} bytes of memory; give that a unit, as in 512Mi"
            );
            self.jobs += 1;
        }
        Ok(())
    }
}

fn keep(setup: &mut Setup, kind: &str, object: Value) -> anyhow::Result<()> {
    match kind {
        "CloudVmType" => setup.types.push(strict::vm_type(object)?),
        "RentBudget" => setup.budgets.push(strict::rent_budget(object)?),
        "Node" => {
            let node = strict::parse::<Node>(object)?.view()?;
            match &mut setup.nodes {
                Ok(known) => known.push(node),
                unknown => *unknown = Ok(vec![node]),
            }
        }
        "Namespace" => {
            let (name, labels) = labelled(&strict::parse(object)?);
            match &mut setup.namespaces {
                Ok(known) => drop(known.insert(name, labels)),
                unknown => *unknown = Ok([(name, labels)].into()),
            }
        }
        "Deployment" => setup.flags = controller_in(&object).map(Flags::of_container).or(setup.flags.take()),
        "BurstVm" | "JobRecord" => {}
        _ => ensure!(object["apiVersion"] != API_VERSION, "it is no kind of Burstline's"),
    }
    Ok(())
}

impl Reader for Files {
    fn take(&mut self, kind: &str, object: Value) -> anyhow::Result<()> {
        let name = object["metadata"]["name"].as_str().unwrap_or_default().to_owned();
        if let Err(error) = self.parse(kind, object) {
            let remedy = "Correct it. docs/reference/api.md lists every field.";
            self.faults.push(Finding::problem(format!("The {kind} {name} cannot be used: {error:#}."), remedy));
        }
        Ok(())
    }
}
