//! `weir`: the router, and the commands that inspect and steer it.

mod cli;
mod config;
mod control;
mod daemon;
mod dataplane;
mod hosts;
mod netlink;
mod show;
mod state_dir;
mod terminal;

fn main() -> std::process::ExitCode {
    cli::run()
}
