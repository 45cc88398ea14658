//! What each release left on a real API server when its binary was killed. `hack/fixtures` records that.
//!
//! Never edit the fixtures to suit a new release; add its own.

use serde_json::Value;

use super::api_server::{VM, typed};
use super::world::World;
use crate::api::burst_vm::BurstVm;
use crate::planner::Millis;

pub struct Release {
    folder: &'static str,
    killed_at: Millis,
}

/// It has a job half done with a retry pending, a `BurstVm` in each phase, and a ledger that lags behind them. Two of
/// the types are from a second run. Pods and Nodes are cut down to the fields that the controller reads.
pub const FA515D3: Release = Release { folder: "0.1.0-fa515d3", killed_at: 1_797_819_764_000 };

/// It has bags that have ended and that are half done, one of them with `tasksPerPod`, a plain Job with its record, a
/// budget, a simulated VM and one of Karpenter's, and a ledger with its history.
pub const D7B981F: Release = Release { folder: "0.1.0-d7b981f", killed_at: 1_798_200_231_000 };

impl Release {
    pub fn objects(&self) -> Vec<Value> {
        let folder = format!("{}/tests/fixtures/{}", env!("CARGO_MANIFEST_DIR"), self.folder);
        let mut files = Vec::from_iter(std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));
        files.retain(|file| file.extension().is_some_and(|ending| ending == "json"));
        files.sort();
        let read = |file| serde_json::from_slice::<Vec<Value>>(&std::fs::read(file).unwrap()).unwrap();
        files.into_iter().flat_map(read).collect()
    }

    /// The cloud has a VM for each record that had one. No controller runs yet.
    pub fn world(&self) -> World {
        let objects = self.objects();
        let mut world = World::at(self.killed_at, objects.clone());
        world.is_automatic = true;
        for record in objects.into_iter().filter(|object| object["kind"] == VM) {
            let BurstVm { metadata, spec, status } = *typed(record);
            let (status, cloud) = (status.unwrap(), &mut world.outside.cloud);
            if status.provider_id.is_some() && status.end_time.is_none() {
                let launched = status.launch_time.unwrap().as_millisecond();
                cloud.launch(&spec.install, &metadata.name.unwrap(), &metadata.uid.unwrap(), launched);
                cloud.vms.last_mut().unwrap().1.provider_id = status.provider_id;
            }
        }
        world
    }
}
