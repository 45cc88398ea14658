//! Looks at an install, or at files, and says what is wrong and what to do.

mod api_server;
mod catalog;
mod files;
mod findings;
mod flags;
mod install;
mod own_nodes;
mod prices;
mod providers;
mod rent;
mod rights;
mod setup;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, anyhow};
use clap::Args;
use kube::Client;

use super::connection::{self, Connection, ask};
use super::output::note;
use super::values::Format;
use findings::{Finding, Findings, Level, Topic};
use install::Install;
use rent::{Rent, Rented};
use setup::{Setup, all};

#[derive(Args)]
pub struct Check {
    /// Check these manifests in place of the install; with no Node among them, the cluster is asked too, if there is one
    #[arg(short = 'f', long = "filename", value_name = "PATH")]
    files: Vec<PathBuf>,
    /// Read folders' subfolders too
    #[arg(short = 'R', long, requires = "files")]
    recursive: bool,
    /// The selector of the own nodes to check, in place of the controller's
    #[arg(long, value_name = "SELECTOR")]
    own_nodes: Option<String>,
    /// Where the controller runs; by default, where its Lease is
    #[arg(long, value_name = "NAME", value_parser = connection::name, conflicts_with = "files")]
    controller_namespace: Option<String>,
    /// Checks to leave out, separated by commas
    #[arg(long, value_enum, value_name = "LIST", value_delimiter = ',')]
    skip: Vec<Topic>,
    /// The form of the output
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value = "text")]
    output: Format,
    #[command(flatten)]
    rent: Rent,
}

/// Returns the client and the jobs' namespace, once the API server has answered.
async fn reach(connection: &Connection) -> anyhow::Result<(Client, String)> {
    let (client, namespace) = connection.open().await?;
    ask("reach the cluster", client.apiserver_version()).await?;
    Ok((client, namespace))
}

impl Check {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<ExitCode> {
        let mut findings = Findings::new(self.output, self.skip.clone());
        let rented = if self.files.is_empty() {
            self.check_install(connection, &mut findings).await?
        } else {
            self.check_files(connection, &mut findings).await.map(|()| None)?
        };
        findings.finish(rented)?;
        Ok(if findings.count(Level::Problem) > 0 { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }

    async fn check_files(&self, connection: &Connection, findings: &mut Findings) -> anyhow::Result<()> {
        let (mut setup, read) = files::read(&self.files, self.recursive)?;
        findings.run(Topic::Files, async { Ok(read) }).await?;
        let (mut cluster, mut installed) = (None, Setup::default());
        if setup.nodes.is_err() {
            let unreached = |error: &anyhow::Error| note(&format!("checking the files alone: {error}"));
            cluster = reach(connection).await.inspect_err(unreached).ok();
        }
        if let Some((client, _)) = &cluster {
            setup.add_surroundings(client).await;
            // Before an install, there are none to compare prices with.
            installed.types = all(client).await.unwrap_or_default();
        }
        self.check_setup(&setup, &installed, cluster.as_ref(), findings).await
    }

    async fn check_install(&self, connection: &Connection, findings: &mut Findings) -> anyhow::Result<Option<Rented>> {
        let cluster = reach(connection).await?;
        let (client, namespace) = &cluster;
        findings.run(Topic::Crds, api_server::crds(client)).await?;
        let found = Install::find(client, self.controller_namespace.clone()).await;
        let install = || found.as_ref().map(Option::as_ref).map_err(|error| anyhow!("{error:#}"));
        let mut setup = Setup { flags: install().ok().flatten().and_then(Install::flags), ..Setup::default() };
        setup.add_surroundings(client).await;
        let listed = async { Ok::<_, anyhow::Error>((all(client).await?, all(client).await?)) }.await;
        let unlisted = listed.map(|both| (setup.types, setup.budgets) = both).err();

        let controller = async {
            let absent = Finding::problem("None was found.", "Install the chart, or give --controller-namespace.");
            let Some(install) = install()? else { return Ok(vec![absent]) };
            install.check(client).await
        };
        findings.run(Topic::Controller, controller).await?;
        let installed = || install()?.context("needs a controller");
        findings.run(Topic::Rights, async { rights::check(client, installed()?, &setup).await }).await?;
        if let Some(error) = unlisted {
            let remedy = "The other checks need the CRDs, and the right to list VM types and budgets.";
            return findings
                .add(Topic::Types, Finding::problem(format!("This check {error:#}."), remedy))
                .map(|()| None);
        }
        self.check_setup(&setup, &Setup::default(), Some(&cluster), findings).await?;

        if !self.rent.is_asked_for() {
            return Ok(None);
        }
        if findings.count(Level::Problem) > 0 {
            return findings
                .add(Topic::Rent, Finding::skipped("Nothing is rented while there is a problem."))
                .map(|()| None);
        }
        let (seen, rented) =
            self.rent.run(client, namespace, installed()?, &setup).await.context("nothing was rented")?;
        seen.into_iter().try_for_each(|finding| findings.add(Topic::Rent, finding))?;
        Ok(rented)
    }

    /// These checks are the same for files and for an install. The types in `beside` are only compared with.
    async fn check_setup(
        &self,
        setup: &Setup,
        beside: &Setup,
        cluster: Option<&(Client, String)>,
        findings: &mut Findings,
    ) -> anyhow::Result<()> {
        let (cluster, terms) = (|| cluster.context("needs a cluster"), setup.terms());
        let kubernetes = async {
            let ((client, namespace), plain_jobs) = (cluster()?, setup.flags.as_ref().is_none_or(|it| it.plain_jobs));
            Ok(vec![api_server::managed_by(client, namespace, plain_jobs).await?])
        };
        findings.run(Topic::Kubernetes, kubernetes).await?;
        findings.run(Topic::OwnNodes, async { Ok(vec![own_nodes::check(setup, self.own_nodes.as_deref())?]) }).await?;
        findings.run(Topic::Types, async { Ok(catalog::types(setup)) }).await?;
        findings.run(Topic::Namespaces, async { catalog::namespaces(setup) }).await?;
        findings.run(Topic::Prices, async { Ok(prices::check(&terms, &beside.terms())) }).await?;
        findings.run(Topic::Providers, async { providers::check(&cluster()?.0, &terms).await }).await
    }
}
