use std::net::SocketAddr;

use clap::Args;
use clap::builder::PossibleValuesParser;

use super::connection::{Connection, block_on};
use super::service;
use super::values::{self, Algorithm, DEFAULT_RISK, Format};
use crate::api::own_nodes::OwnNodes;
use crate::cloud::PROVIDERS;
use crate::controller::{self, ARCHITECTURES, LauncherImage, Options, PortOptions, StoreOptions};
use crate::planner::Millis;
use crate::policy::Settings;
use crate::store::Location;

#[derive(Args)]
pub struct Run {
    /// The planner
    #[arg(long, value_enum, default_value = "best")]
    algorithm: Algorithm,
    /// Where to serve /metrics, /healthz and /readyz
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = service::address)]
    listen: SocketAddr,
    /// The providers that it may rent from, separated by commas; by default none
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = PossibleValuesParser::new(PROVIDERS))]
    providers: Vec<String>,
    /// A label selector for the nodes that are free to use, such as '!karpenter.sh/nodepool'; by default all
    #[arg(long, value_name = "SELECTOR")]
    own_nodes: Option<OwnNodes>,
    /// Run the batch/v1 Jobs whose managedBy is burstline.dev/controller
    #[arg(long, value_name = "BOOL", default_value_t = true, action = clap::ArgAction::Set)]
    plain_jobs: bool,
    /// Plan the pods of workflow tools that have the gate burstline.dev/planned; with false, that gate is only lifted
    #[arg(long, value_name = "BOOL", default_value_t = true, action = clap::ArgAction::Set)]
    runs: bool,
    /// The image that has /burstline-launcher, for jobs with tasksPerPod; without it they are refused
    #[arg(long, value_name = "IMAGE")]
    launcher_image: Option<String>,
    /// The architectures that it is built for, separated by commas; by default this program's. Such jobs keep to them
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = PossibleValuesParser::new(ARCHITECTURES))]
    #[arg(env = "BURSTLINE_ARCHITECTURES", hide_env_values = true)]
    launcher_architectures: Vec<String>,
    /// The cluster's ceiling on the summed hourly price of all its VMs
    #[arg(long, value_name = "N", value_parser = values::amount)]
    max_rent_per_hour: Option<f64>,
    /// The share of missed deadlines that margins aim for; less is safer and costs more
    #[arg(long, value_name = "P", default_value = DEFAULT_RISK, value_parser = values::risk)]
    risk: f64,
    /// Where to keep tasks' logs and results, and jobs' rows: file:///PATH, s3://BUCKET, gs://BUCKET or az://CONTAINER
    #[arg(long, value_name = "URL")]
    store: Option<Location>,
    /// How long logs and results stay in the store after a job's last task
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = values::positive_time)]
    keep_logs: Millis,
    /// Where to serve quotes and the store to those who have asked the API server for them
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0", value_parser = service::address)]
    store_listen: SocketAddr,
    /// The Service in the controller's namespace, and its port, by which the API server reaches that address
    #[arg(long, value_name = "NAME:PORT")]
    store_service: Option<String>,
    /// The most calls a second to the API server
    #[arg(long, value_name = "N", default_value_t = 300, value_parser = clap::value_parser!(u32).range(1..))]
    api_qps: u32,
    /// Whether to hold a Lease; turn it off only if no second controller can ever run
    #[arg(long, value_name = "BOOL", default_value_t = true, action = clap::ArgAction::Set)]
    leader_elect: bool,
    /// The form of the log on standard error; RUST_LOG sets its level
    #[arg(long, value_enum, value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

impl Run {
    pub fn run(self, connection: &Connection) -> anyhow::Result<()> {
        service::start_log(self.log_format);
        block_on(async {
            let shutdown = service::shutdown()?;
            let (client, namespace) = connection.open_without_retries().await?;
            let bucket = self.store.as_ref().map(Location::open).transpose()?;
            let port = PortOptions { listen: self.store_listen, service: self.store_service };
            let options = Options {
                namespace,
                settings: Settings { algorithm: self.algorithm.into(), risk: Some(self.risk) },
                providers: self.providers,
                max_rent_per_hour: self.max_rent_per_hour,
                own_nodes: self.own_nodes.unwrap_or_default(),
                plain_jobs: self.plain_jobs,
                runs: self.runs,
                launcher_image: self.launcher_image.map(|name| LauncherImage::new(name, self.launcher_architectures)),
                listen: self.listen,
                leader_elect: self.leader_elect,
                api_qps: self.api_qps,
                store: bucket.map(|bucket| StoreOptions { bucket, keep_logs: self.keep_logs }),
            };
            controller::run(client, options, port, shutdown).await
        })
    }
}
