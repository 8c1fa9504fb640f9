//! `cargo xtask`: sets up, builds, tests and demonstrates weir.

mod bench;
mod demo;
mod ebpf;
mod fuzz;
mod markdown;
mod package;
mod picture;
mod reproduce;
mod root;
mod setup;
mod shell;
mod soak;
mod test;
mod vm;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use xshell::Shell;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install all that the other tasks need
    Setup,
    /// Rebuild the committed eBPF object from its sources
    BuildEbpf,
    /// Install what is missing, then run every check and test
    Test,
    /// The same without the scenarios: lints, unit tests and fixtures
    Check,
    /// Show one mechanism's job, without weir and with
    Demo(demo::Demo),
    /// Open a shell on a bench with a running router
    Shell,
    /// Build a Debian package
    Package,
    /// Measure weir beside its peers, and fail if a figure misses its target
    Bench(bench::Bench),
    /// Repeat a paper's experiments, and fail if a figure misses its tolerance
    Reproduce(reproduce::Reproduce),
    /// Fuzz the wire parsers and the state machines behind them
    Fuzz(fuzz::Fuzz),
    /// Run all five mechanisms on one link, through flaps, reloads and restarts
    Soak(soak::Soak),
    /// Run the fixtures and some scenarios on Debian's own kernel, in QEMU
    Vm,
}

#[derive(Clone, Copy, ValueEnum)]
enum Mechanism {
    /// Real footage across a narrow link
    Layered,
    /// ZeroMQ to 16 receivers, with loss
    Repair,
    /// One file to receivers behind three different links
    Priority,
    /// Three videos on one link
    Quality,
    /// Three hosts that all send lines, with loss
    Ordered,
}

fn main() -> ExitCode {
    match run(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(task: Task) -> Result<()> {
    let shell = Shell::new()?;
    shell.change_dir(workspace());
    match task {
        Task::Setup => setup::everything(&shell),
        Task::BuildEbpf => ebpf::refresh(&shell),
        Task::Check => test::check(&shell),
        Task::Demo(demo) => demo.run(&shell),
        Task::Shell => root::prepare(&shell, "debug")?.map_or(Ok(()), |it| shell::run(&it)),
        Task::Package => package::run(&shell),
        Task::Reproduce(reproduce) => reproduce.run(&shell),
        Task::Bench(bench) => bench.run(&shell),
        Task::Fuzz(fuzz) => fuzz.run(&shell),
        Task::Soak(soak) => {
            root::prepare(&shell, "debug")?.map_or(Ok(()), |prepared| soak.run(&prepared))
        }
        Task::Vm => vm::run(&shell),
        Task::Test => test::run(&shell),
    }
}

/// The workspace's directory.
fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap_or(Path::new(".."))
}

/// Where builds go.
fn target() -> PathBuf {
    workspace().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}
