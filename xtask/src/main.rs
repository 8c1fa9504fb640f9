//! `cargo xtask`: sets up, builds, tests and demonstrates weir.

mod bench;
mod circles;
mod compat;
mod demo;
mod ebpf;
mod fuzz;
mod markdown;
mod mechanism;
mod package;
mod paths;
mod picture;
mod reproduce;
mod root;
mod setup;
mod shell;
mod soak;
mod test;
mod vm;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use xshell::Shell;

use self::mechanism::Mechanism;
use self::paths::{target, workspace};

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install all that the other tasks need
    Setup,
    /// Rebuild the committed eBPF object from its sources
    BuildEbpf,
    /// Install what is missing, then run every check and test
    Test,
    /// Run the lints, the unit tests and the fixtures, but not the scenarios
    Check,
    /// Fail if the modules of a crate import each other in a circle
    Circles(circles::Circles),
    /// Check that what works with the released version works with this one
    Compat(compat::Compat),
    /// Show one mechanism's job, without weir and with
    Demo(demo::Demo),
    /// Open a shell on a bench with a running router
    Shell,
    /// Build a Debian package
    Package,
    /// Measure weir beside its peers, and fail if a figure misses its target
    Bench(bench::Benchmark),
    /// Repeat the papers' experiments, and fail if a value is worse than recorded
    Reproduce(reproduce::Reproduce),
    /// Fuzz the wire parsers and the state machines behind them
    Fuzz(fuzz::Fuzz),
    /// Run all five mechanisms on one link, through flaps, reloads and restarts
    Soak(soak::Soak),
    /// Run the fixtures and some scenarios on Debian's own kernel, in QEMU
    Vm(vm::Vm),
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
        Task::Circles(circles) => circles.run(&shell),
        Task::Compat(compat) => compat.run(&shell),
        Task::Demo(demo) => demo.run(&shell),
        Task::Shell => root::prepare(&shell, "debug")?.map_or(Ok(()), |it| shell::run(&it)),
        Task::Package => package::run(&shell),
        Task::Reproduce(reproduce) => reproduce.run(&shell),
        Task::Bench(bench) => bench.run(&shell),
        Task::Fuzz(fuzz) => fuzz.run(&shell),
        Task::Soak(soak) => {
            root::prepare(&shell, "debug")?.map_or(Ok(()), |prepared| soak.run(&prepared))
        }
        Task::Vm(vm) => vm.run(&shell),
        Task::Test => test::run(&shell),
    }
}
