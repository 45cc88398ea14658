//! The real controller, as a process that can be started and killed. It holds no Lease: there is only ever one.

use std::cell::Cell;
use std::sync::Arc;

use tokio::task::JoinSet;

use super::wire::Wire;
use crate::controller::executor::Executor;
use crate::controller::leader::Election;
use crate::controller::metrics::Metrics;
use crate::controller::seeded::history::Halt;
use crate::controller::seeded::manifests::HOME;
use crate::controller::seeded::scenario::Scenario;
use crate::controller::seeded::scenario::ingredient::Ingredient::Store;
use crate::controller::seeded::time;
use crate::controller::term::{Clock, Controller};
use crate::controller::{Options, StoreOptions};
use crate::planner::{Algorithm, DAY};
use crate::policy::Settings;
use crate::store::faulty::Faulty;

thread_local! {
    static CLOCK_READS: Cell<u64> = const { Cell::new(0) };
}

fn read_clock() -> time::Time {
    CLOCK_READS.set(CLOCK_READS.get() + 1);
    time::now()
}

/// How often the controller has read its clock since the last call, which is a few times in each pass.
pub fn take_clock_reads() -> u64 {
    CLOCK_READS.take()
}

#[derive(Default)]
pub struct Process(JoinSet<anyhow::Result<()>>);

impl Process {
    pub fn is_running(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn start(&mut self, wire: &Wire, scenario: &Scenario, archive: &Faulty) {
        let store = StoreOptions { bucket: archive.bucket(), keep_logs: 30 * DAY };
        let options = Options {
            namespace: HOME.into(),
            settings: Settings { algorithm: Algorithm::Best, risk: Some(0.003) },
            providers: vec!["simulated".into()],
            max_rent_per_hour: scenario.rent_ceiling,
            own_nodes: "pool!=web".parse().unwrap(),
            plain_jobs: true,
            runs: true,
            launcher_image: Some(crate::controller::LauncherImage::new("launcher".into(), vec!["amd64".into()])),
            listen: ([127, 0, 0, 1], 0).into(),
            leader_elect: false,
            api_qps: 300,
            store: scenario.has(Store).then_some(store),
        };
        let (client, metrics) = (wire.client(), Arc::new(Metrics::new().unwrap()));
        let fence = Election::new(&client, &options).fence();
        let executor = Executor::new(client.clone(), Box::new(wire.clone()), &options, fence, metrics.clone());
        let clock = Clock { now: read_clock, is_stepped: true };
        let mut controller = Controller::new(client, &options, Arc::new(executor), metrics, clock);
        self.0.spawn(async move { controller.run(&mut std::pin::pin!(std::future::pending())).await });
    }

    /// The calls that it has already sent still arrive.
    pub fn kill(&mut self) {
        self.0 = JoinSet::new();
    }

    /// Waits until it stops by itself.
    pub async fn halt(&mut self) -> (Halt, String) {
        match self.0.join_next().await {
            None => std::future::pending().await,
            Some(Ok(outcome)) => (Halt::Exited, format!("{:#}", outcome.unwrap_err())),
            Some(Err(panic)) => {
                let panic = panic.into_panic();
                let words = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
                (Halt::Panicked, words.unwrap_or_default().into())
            }
        }
    }
}
