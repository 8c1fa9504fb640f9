//! The command line. Each command that is more than one call has a module of its own, here or in `hosts`.

mod check;
mod config_args;
mod decisions;
mod detach;
mod doctor;
mod explain;
mod import;
mod show;
mod top;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use self::config_args::ConfigArgs;
use self::decisions::Decisions;
use self::doctor::Doctor;
use self::explain::Explain;
use self::import::Import;
use self::show::Show;
use self::top::Top;
use crate::control::{self, Request, Setting};
use crate::generate::Generate;
use crate::state_dir::StateDir;
use crate::{daemon, hosts, terminal};

/// A multicast router that drops what matters least when a link is full.
#[derive(Parser)]
#[command(name = "weir", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Where a router keeps its control socket and pins, and `file recv` its progress on a device
    #[arg(
        long,
        global = true,
        value_name = "DIR",
        env = "WEIR_STATE_DIR",
        default_value = "/run/weir"
    )]
    state_dir: PathBuf,
    /// How much to log: error, warn, info, or debug for each decision and dropped packet
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

#[derive(Subcommand)]
enum Command {
    /// Attach to the configured interfaces and control them
    Run(ConfigArgs),
    /// Read a config and report what is wrong with it
    Check(ConfigArgs),
    /// Print the config that does the same as an igmpproxy.conf or an smcroute.conf
    Import(Import),
    /// Have the router read its config again; a bad one changes nothing
    Reload,
    /// Stop the router and take its programs off the interfaces
    Detach,
    /// Show the state of a running router
    Show(Show),
    /// Watch links, streams and repairs live
    Top(Top),
    /// Follow the router's decisions, each with its reason
    Decisions(Decisions),
    /// Tell where some traffic leaves, and why not elsewhere
    Explain(Explain),
    /// Check this machine, its interfaces and the running router
    Doctor(Doctor),
    /// Change a running router, until it reloads or restarts
    #[command(subcommand)]
    Set(Setting),
    /// Send or receive a test stream of constant-rate layers
    #[command(subcommand)]
    Layered(hosts::layered::Command),
    /// Send files or a disk to many receivers, each at its own link's speed
    #[command(subcommand)]
    File(hosts::file::Command),
    /// Carry stdin to many stdouts, reliably
    #[command(subcommand)]
    Pipe(hosts::pipe::Command),
    /// Send video that looks as good as the others on its way, or measure it
    #[command(subcommand)]
    Video(hosts::video::Command),
    /// Exchange lines among many hosts, in one order for all
    #[command(subcommand)]
    Ordered(hosts::ordered::Command),
    /// Make manual pages or shell completions
    #[command(subcommand)]
    Generate(Generate),
}

pub fn run() -> ExitCode {
    let cli = Cli::parse();
    if let Command::Show(show) = &cli.command
        && let Err(error) = show.check_usage()
    {
        Cli::command().error(clap::error::ErrorKind::ArgumentConflict, error).exit();
    }
    // Only weir's own log lines are shown. Libraries report through the errors that they return.
    let ours =
        Targets::new().with_targets([("weir", cli.log_level), ("router_ebpf", cli.log_level)]);
    let format = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    tracing_subscriber::registry().with(format.with_filter(ours)).init();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let result = runtime.map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(execute(cli));
        // A read of stdin cannot be cancelled, and would keep the process alive.
        runtime.shutdown_background();
        result
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if terminal::is_reader_gone(&error) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "weir: {}", terminal::harmless(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

async fn execute(cli: Cli) -> Result<()> {
    let state_dir = StateDir::new(cli.state_dir);
    match cli.command {
        Command::Run(config) => daemon::run(&config.into(), state_dir).await,
        Command::Check(config) => check::run(&config.into()).await,
        Command::Import(import) => import.run().await,
        Command::Layered(command) => command.run().await,
        Command::File(command) => command.run(&state_dir).await,
        Command::Pipe(command) => command.run().await,
        Command::Video(command) => command.run().await,
        Command::Ordered(command) => command.run().await,
        Command::Reload => control::ask(&state_dir, &Request::Reload).await,
        Command::Detach => detach::run(&state_dir).await,
        Command::Top(top) => top.run(&state_dir).await,
        Command::Decisions(decisions) => decisions.run(&state_dir).await,
        Command::Explain(explain) => explain.run(&state_dir).await,
        Command::Doctor(doctor) => doctor.run(&state_dir).await,
        Command::Generate(generate) => generate.run(Cli::command()),
        Command::Show(show) => show.run(&state_dir).await,
        Command::Set(setting) => control::ask(&state_dir, &Request::Set(setting)).await,
    }
}
