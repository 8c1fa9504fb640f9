//! The real router on one node of a bench.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use rustix::process::Signal;
use serde_json::Value;

use crate::{Bench, Process, output, wait_until};

/// A running router, detached when this is dropped.
pub struct Weir<'a> {
    bench: &'a Bench,
    node: String,
    /// The name of the router's state directory among the files of the bench.
    state: String,
    binary: PathBuf,
    log_level: &'static str,
    process: Option<Process>,
}

impl<'a> Weir<'a> {
    /// A router that has its config, and is not running yet.
    pub fn new(bench: &'a Bench, node: &str, binary: &Path, config: &str) -> Result<Self> {
        let weir = Self {
            bench,
            node: node.into(),
            state: node.into(),
            binary: binary.into(),
            log_level: "debug",
            process: None,
        };
        fs::write(weir.config(), config)?;
        Ok(weir)
    }

    /// Gives the router a state directory of another name, so that a second router can be on the
    /// same node.
    #[must_use]
    pub fn with_state(mut self, name: &str) -> Self {
        self.state = name.into();
        self
    }

    /// Has the router log at its default level instead of at `debug`.
    #[must_use]
    pub fn without_debugging(mut self) -> Self {
        self.log_level = "info";
        self
    }

    /// Starts a router, and waits until it answers.
    pub fn start(bench: &'a Bench, node: &str, binary: &Path, config: &str) -> Result<Self> {
        let mut weir = Self::new(bench, node, binary, config)?;
        weir.run()?;
        Ok(weir)
    }

    /// Starts the controller, and waits until it answers.
    pub fn run(&mut self) -> Result<()> {
        let mut process = Process::start(self.run_command().args(["--log-level", self.log_level]))?;
        wait_until("weir to start", || {
            Ok(!process.has_finished()? && process.stderr().contains("running with"))
        })?;
        self.process = Some(process);
        Ok(())
    }

    /// Ends the controller with `signal`.
    pub fn stop(&mut self, signal: Signal) -> Result<std::process::ExitStatus> {
        self.process.take().context("weir is not running")?.stop(signal)
    }

    /// Ends the controller, and starts `binary` in its place on the same state directory.
    pub fn upgrade(&mut self, binary: &Path) -> Result<()> {
        self.stop(Signal::TERM)?;
        self.binary = binary.into();
        self.run()
    }

    /// The process of the controller.
    pub fn process(&self) -> Result<&Process> {
        self.process.as_ref().context("weir is not running")
    }

    /// Sends the controller a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        self.process()?.signal(signal)
    }

    /// The path of the router's config file.
    pub fn config(&self) -> PathBuf {
        self.bench.file(&format!("{}.toml", self.node))
    }

    /// The path of the router's state directory.
    pub fn state_dir(&self) -> PathBuf {
        self.bench.file(&self.state)
    }

    /// A `weir` command with these words, for this router.
    pub fn command(&self, words: &str) -> Command {
        self.command_of(&self.binary, words)
    }

    /// A command for this router that is run by `client`, which may be another version of weir.
    pub fn command_of(&self, client: &Path, words: &str) -> Command {
        let mut command = self.bench.command(&self.node, client);
        command.args(words.split_whitespace()).arg("--state-dir").arg(self.state_dir());
        command
    }

    /// The `weir run` command that starts this router.
    pub fn run_command(&self) -> Command {
        let mut command = self.command("run");
        command.arg("--config").arg(self.config());
        command
    }

    /// Runs a `weir` command, and returns what it printed.
    pub fn ask(&self, words: &str) -> Result<String> {
        output(&mut self.command(words))
    }

    /// The entries of `weir show TOPIC --json`.
    pub fn show(&self, topic: &str) -> Result<Vec<Value>> {
        let mut report: Value = serde_json::from_str(&self.ask(&format!("show {topic} --json"))?)?;
        Ok(serde_json::from_value(report[topic].take())?)
    }

    /// What `weir show interfaces` says about the interface `name`.
    pub fn interface(&self, name: &str) -> Result<Value> {
        self.show("interfaces")?
            .into_iter()
            .find(|it| it["name"] == name)
            .context("no such interface")
    }

    /// What `weir show streams` says about the stream to `group` at `interface`; null if nothing.
    pub fn output(&self, group: &str, interface: &str) -> Result<Value> {
        let streams = self.show("streams")?;
        let outputs = streams
            .iter()
            .filter(|it| it["group"] == group)
            .filter_map(|it| it["outputs"].as_array());
        Ok(outputs.flatten().find(|it| it["interface"] == interface).cloned().unwrap_or_default())
    }

    /// How many packets `interface` has counted for `reason`.
    pub fn drops(&self, interface: &str, reason: &str) -> Result<u64> {
        let mut drops = self.show("drops")?.into_iter();
        let found = drops.find(|it| it["interface"] == interface && it["reason"] == reason);
        found.and_then(|it| it["packets"].as_u64()).context("no such counter")
    }

    /// Whether `group` has members on `interface`.
    pub fn has_members(&self, interface: &str, group: &str) -> Result<bool> {
        Ok(self
            .show("groups")?
            .iter()
            .any(|it| it["interface"] == interface && it["group"] == group))
    }

    /// The memory that the controller holds, in bytes.
    pub fn memory(&self) -> Result<u64> {
        self.process()?.memory()
    }

    /// What the controller has logged.
    pub fn log(&self) -> String {
        self.process.as_ref().map(Process::stderr).unwrap_or_default()
    }
}

impl Drop for Weir<'_> {
    fn drop(&mut self) {
        // The controller is killed first, so that `detach` works however far the controller had
        // got.
        self.process = None;
        if !self.command("detach").output().is_ok_and(|output| output.status.success()) {
            eprintln!("could not detach the weir on {}", self.node);
        }
    }
}
