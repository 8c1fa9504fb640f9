//! Child processes that do not outlive their owner.

use std::fs;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use crate::{wait_for, wait_until};

/// How a test stands against the others that share the CPUs.
#[derive(Clone, Copy)]
pub enum Urgency {
    /// It adds delays.
    Wire = -15,
    /// It measures them.
    Timely = -10,
    /// It takes all the CPU that it can get.
    Bulky = 15,
}

impl Urgency {
    /// Gives it to this thread, and to the threads and processes that this starts.
    pub fn adopt(self) -> Result<()> {
        Ok(rustix::process::setpriority_process(None, self as i32)?)
    }
}

/// Runs `command` to its end, and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    Process::start(command)?.finish()
}

/// A running program, killed when this is dropped.
pub struct Process {
    child: Child,
    command: String,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    /// Starts `command`, and keeps what it prints.
    pub fn start(command: &mut Command) -> Result<Self> {
        Self::start_with(command, Stdio::null())
    }

    /// The same, with something to read.
    pub fn start_with(command: &mut Command, stdin: Stdio) -> Result<Self> {
        let (stdout, stderr) = (NamedTempFile::new()?, NamedTempFile::new()?);
        let child =
            (command.stdin(stdin).stdout(stdout.reopen()?).stderr(stderr.reopen()?).spawn())
                .with_context(|| {
                    format!("cannot start {command:?}; `cargo xtask setup` installs it")
                })?;
        Ok(Self { child, command: format!("{command:?}"), stdout, stderr })
    }

    /// What it has printed so far.
    pub fn stdout(&self) -> String {
        read(&self.stdout)
    }

    /// The same, as it is.
    pub fn stdout_bytes(&self) -> Vec<u8> {
        fs::read(&self.stdout).unwrap_or_default()
    }

    /// The memory of its own that it holds, in bytes.
    pub fn memory(&self) -> Result<u64> {
        self.status("RssAnon:")
    }

    /// The most memory that it has held, its program included.
    pub fn peak_memory(&self) -> Result<u64> {
        self.status("VmHWM:")
    }

    /// How long its main thread has had a CPU, in the kernel or outside.
    pub fn cpu_time(&self) -> Result<Duration> {
        let numbers = fs::read_to_string(format!("/proc/{}/schedstat", self.child.id()))?;
        Ok(Duration::from_nanos(numbers.split(' ').next().unwrap_or_default().parse()?))
    }

    fn status(&self, field: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix(field));
        Ok(line.context("it has ended")?.trim_end_matches("kB").trim().parse::<u64>()? * 1024)
    }

    /// What it has logged so far.
    pub fn stderr(&self) -> String {
        read(&self.stderr)
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    /// Whether it has ended. It is an error if it has failed.
    pub fn has_finished(&mut self) -> Result<bool> {
        let Some(status) = self.child.try_wait()? else { return Ok(false) };
        ensure!(status.success(), "{} ended with {status}:\n{}", self.command, self.stderr());
        Ok(true)
    }

    /// Waits until the program has logged `words`. It is an error if the program ends before that.
    pub fn wait_for_log(&mut self, words: &str) -> Result<()> {
        wait_until(&format!("{} to log {words:?}", self.command), || {
            let has_finished = self.has_finished()?;
            let has_logged = self.stderr().contains(words);
            ensure!(has_logged || !has_finished, "{} has not logged {words:?}", self.command);
            Ok(has_logged)
        })
    }

    /// Waits for it to end, well or not.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for(&self.command, || Ok(self.child.try_wait()?))
    }

    /// Waits for it to succeed, and returns what it printed.
    pub fn finish(&mut self) -> Result<String> {
        self.wait()?;
        self.has_finished()?;
        Ok(self.stdout())
    }
}

fn read(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into()
}

impl Drop for Process {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = (self.child.kill(), self.child.wait());
    }
}
