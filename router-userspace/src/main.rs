//! `weir`: the router, and the commands that inspect and steer it.

mod cli;
mod config;
mod control;
mod daemon;
mod dataplane;
mod diagnose;
mod generate;
mod hosts;
mod import;
mod machine;
#[cfg(test)]
mod manual;
mod metrics;
mod netlink;
mod show;
mod state_dir;
mod status;
mod terminal;
mod top;

fn main() -> std::process::ExitCode {
    cli::run()
}
