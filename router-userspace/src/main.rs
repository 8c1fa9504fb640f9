//! `weir`: the router, and the commands that inspect and steer it.

mod cli;
mod config;
mod control;
mod daemon;
mod dataplane;
mod decisions;
mod diagnose;
mod generate;
mod hosts;
#[cfg(test)]
mod manual;
mod metrics;
mod netlink;
mod show;
mod state_dir;
mod terminal;
mod top;

fn main() -> std::process::ExitCode {
    cli::run()
}
