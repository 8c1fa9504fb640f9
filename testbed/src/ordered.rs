//! `weir ordered serve` and `weir ordered join` on the nodes of a bench.

use std::fs;
use std::io::{PipeWriter, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::{Bench, Process, wait_until};

/// A group file on a bench.
pub struct GroupFile<'a> {
    bench: &'a Bench,
    file: PathBuf,
}

/// A member that has joined its group, and prints each message as a line of JSON.
pub struct MemberProcess {
    process: Process,
    stdin: PipeWriter,
}

impl<'a> GroupFile<'a> {
    /// Writes a group file with this `text`.
    pub fn new(bench: &'a Bench, text: &str) -> Result<Self> {
        let file = bench.file("group.toml");
        fs::write(&file, text)?;
        Ok(Self { bench, file })
    }

    /// The file in which the group's sequence server keeps its state.
    pub fn state(&self) -> PathBuf {
        self.bench.file("sequencer.state")
    }

    /// The command `weir ordered VERB` for this group on `node`.
    pub fn command(&self, node: &str, weir: &Path, verb: &str) -> Command {
        let mut command = self.bench.command(node, weir);
        command.args(["ordered", verb]).arg(&self.file);
        command
    }

    /// Starts the server that has an address of `node`, and waits until it serves.
    pub fn serve(&self, node: &str, weir: &Path) -> Result<Process> {
        let mut command = self.command(node, weir, "serve");
        let mut server = Process::start(command.arg("--state").arg(self.state()))?;
        server.wait_for_log("serving")?;
        Ok(server)
    }

    /// Starts a member on `node`, and waits until it has joined.
    pub fn join(&self, node: &str, weir: &Path) -> Result<MemberProcess> {
        let (mut command, (reader, stdin)) = (self.command(node, weir, "join"), std::io::pipe()?);
        let mut process = Process::start_with(command.arg("--json"), reader.into())?;
        process.wait_for_log("joined")?;
        Ok(MemberProcess { process, stdin })
    }
}

impl MemberProcess {
    /// Has the member send one message.
    pub fn say(&mut self, text: &str) -> Result<()> {
        Ok(writeln!(self.stdin, "{text}")?)
    }

    /// Waits until the member has printed at least `count` messages, and returns all of them.
    pub fn messages(&mut self, count: usize) -> Result<Vec<Value>> {
        wait_until(&format!("{count} ordered messages"), || {
            ensure!(!self.process.has_finished()?, "the member has ended");
            Ok(self.process.stdout().matches('\n').count() >= count)
        })?;
        let text = self.process.stdout();
        let whole_lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        Ok(whole_lines.map(serde_json::from_str).collect::<Result<_, _>>()?)
    }
}
