use std::net::SocketAddr;

use clap::Args;

use super::connection::{Connection, block_on};
use super::service;
use super::values::Format;
use crate::keeper;

#[derive(Args)]
pub struct Keep {
    /// The name of the Helm release
    #[arg(long, value_name = "NAME")]
    release: String,
    /// Only tell Helm not to delete the budgets and types that a chart of 0.1.0 has made, and exit
    #[arg(long)]
    hand_over: bool,
    /// Where to serve /healthz and /readyz
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = service::address)]
    listen: SocketAddr,
    /// The form of the log on standard error; RUST_LOG sets its level
    #[arg(long, value_enum, value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

impl Keep {
    pub fn run(self, connection: &Connection) -> anyhow::Result<()> {
        service::start_log(self.log_format);
        block_on(async {
            let (client, namespace) = connection.open().await?;
            if self.hand_over {
                return keeper::hand_over(client, namespace, &self.release).await;
            }
            let shutdown = service::shutdown()?;
            tokio::select! {
                outcome = keeper::run(client, namespace, self.release, self.listen) => outcome,
                () = shutdown => Ok(()),
            }
        })
    }
}
