//! The command line: a file or a folder for each subcommand.

mod budgets;
mod cancel;
mod check;
mod connection;
mod cost;
mod deadlines;
mod drain;
mod follow;
mod generate;
mod history;
mod import;
mod input;
mod jobs;
mod keep;
mod ledger;
mod output;
mod pass;
mod plan;
mod quoter;
mod reader;
mod retry;
mod run;
mod send;
mod service;
mod simulate;
mod status;
mod submit;
mod tasks;
mod values;
mod wait;

#[cfg(test)]
pub use input::quote_manifests;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// Finishes bags of tasks by their deadlines on a Kubernetes cluster, renting VMs only for what would be late.
#[derive(Parser)]
#[command(name = "burstline", version, max_term_width = 110)]
#[command(
    after_help = "Exit status: 0 done; 1 bad input or failure; 2 wrong usage; 3 done, but a deadline is out of reach or was missed."
)]
struct Cli {
    #[command(flatten)]
    connection: connection::Connection,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the controller
    Run(run::Run),
    /// Quote the cost and finish times of jobs, renting nothing
    Plan(plan::Plan),
    /// Show what other deadlines would cost a new or a running job
    Deadlines(deadlines::Deadlines),
    /// Quote and create a job that runs a command for each item of a list, each row of a table, or a number of times
    Submit(Box<submit::Submit>),
    /// Run the failed tasks of a job again
    Retry(retry::Retry),
    /// Wait for a job to end, and exit with its result
    Wait(wait::Wait),
    /// Stop a job for good, and keep its results and its cost
    Cancel(cancel::Cancel),
    /// Replay jobs as they arrive, through the controller's own policy
    Simulate(simulate::Simulate),
    /// Print BagOfTasksJob manifests for a trace
    Import(import::Import),
    /// Show jobs' progress, and why any is at risk
    Status(status::Status),
    /// Print the log of a task, of the failed tasks, or of all in order
    Logs(tasks::Logs),
    /// List a job's tasks, with how each ended and where
    Tasks(tasks::List),
    /// List past and present jobs, or explain one job's bill
    History(history::History),
    /// Show spend by job, label, namespace, VM type, month or budget
    Cost(cost::Cost),
    /// Say what is wrong with an install or with files, and try a VM type by renting one VM
    Check(check::Check),
    /// Stop renting, release every VM and let go of workflows' pods, before an uninstall
    Drain(drain::Drain),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Keep the cluster's budgets and types equal to those in the chart's values
    #[command(hide = true)]
    Keep(keep::Keep),
    /// Write the CRDs and the reference pages into a checkout
    #[command(hide = true)]
    Generate(generate::Generate),
}

/// Runs the command line of the process.
pub fn main() -> ExitCode {
    let Cli { connection, command } = Cli::parse();
    let done = |()| ExitCode::SUCCESS;
    let outcome = match command {
        Command::Run(run) => run.run(&connection).map(done),
        Command::Plan(plan) => plan.run(&connection),
        Command::Deadlines(deadlines) => deadlines.run(&connection).map(done),
        Command::Submit(submit) => submit.run(&connection),
        Command::Retry(retry) => retry.run(&connection),
        Command::Wait(wait) => connection::block_on(wait.run(&connection)),
        Command::Cancel(cancel) => connection::block_on(cancel.run(&connection)).map(done),
        Command::Simulate(simulate) => simulate.run(&connection).map(done),
        Command::Import(import) => import.run(&connection).map(done),
        Command::Status(status) => connection::block_on(status.run(&connection)).map(done),
        Command::Logs(logs) => connection::block_on(logs.run(&connection)),
        Command::Tasks(tasks) => connection::block_on(tasks.run(&connection)).map(done),
        Command::History(history) => connection::block_on(history.run(&connection)).map(done),
        Command::Cost(cost) => connection::block_on(cost.run(&connection)).map(done),
        Command::Check(check) => connection::block_on(check.run(&connection)),
        Command::Drain(drain) => connection::block_on(drain.run(&connection)).map(done),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "burstline", &mut script);
            output::print(&String::from_utf8_lossy(&script)).map(done)
        }
        Command::Keep(keep) => keep.run(&connection).map(done),
        Command::Generate(generate) => generate.run().map(done),
    };
    outcome.unwrap_or_else(|error| {
        // The reader has what it wanted, as with `| head`.
        if error.downcast_ref::<output::Closed>().is_some_and(|closed| closed.0.kind() == ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        let mut causes: Vec<String> = Vec::new();
        for cause in error.chain().map(ToString::to_string) {
            causes.extend((!causes.iter().any(|earlier| earlier.contains(&cause))).then_some(cause));
        }
        let _ = writeln!(std::io::stderr(), "error: {}", output::plain(&causes.join(": ")));
        ExitCode::FAILURE
    })
}
