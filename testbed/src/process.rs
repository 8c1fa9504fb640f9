//! Child processes that do not outlive their owner.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use tempfile::NamedTempFile;

use crate::{wait_for, wait_until};

/// The CPU priority of a test's threads, as a nice value. Several tests share the CPUs.
#[derive(Clone, Copy)]
pub enum Urgency {
    /// For a thread that delays frames on a wire, and has to release each on time.
    Wire = -15,
    /// For a test that measures delays or rates.
    Timely = -10,
    /// For a test that takes all the CPU time it can get, and so has to yield to the others.
    Bulky = 15,
}

impl Urgency {
    /// Gives this priority to the calling thread, and so to the threads and processes that the
    /// thread starts later.
    pub fn adopt(self) -> Result<()> {
        Ok(rustix::process::setpriority_process(None, self as i32)?)
    }
}

/// Keeps this thread, and the threads and programs that it starts later, on one CPU.
pub fn stay_on_one_cpu() -> Result<()> {
    let mut cpus = CpuSet::new();
    cpus.set(sched_getcpu());
    Ok(sched_setaffinity(None, &cpus)?)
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

    /// Starts `command` with `stdin` as its input, and keeps what it prints.
    pub fn start_with(command: &mut Command, stdin: Stdio) -> Result<Self> {
        Self::spawn(command, stdin, None)
    }

    /// Starts `command` with `stdin` as its input and `stdout` as its output, and keeps what it logs.
    pub fn start_between(command: &mut Command, stdin: Stdio, stdout: Stdio) -> Result<Self> {
        Self::spawn(command, stdin, Some(stdout))
    }

    fn spawn(command: &mut Command, stdin: Stdio, output: Option<Stdio>) -> Result<Self> {
        let (stdout, stderr) = (NamedTempFile::new()?, NamedTempFile::new()?);
        let output = output.unwrap_or(stdout.reopen()?.into());
        let child = (command.stdin(stdin).stdout(output).stderr(stderr.reopen()?).spawn())
            .with_context(|| {
                format!("cannot start {command:?}; `cargo xtask setup` installs it")
            })?;
        Ok(Self { child, command: format!("{command:?}"), stdout, stderr })
    }

    /// What the program has printed so far, as text.
    pub fn stdout(&self) -> String {
        read(&self.stdout)
    }

    /// What the program has printed so far, byte for byte.
    pub fn stdout_bytes(&self) -> Vec<u8> {
        fs::read(&self.stdout).unwrap_or_default()
    }

    /// The anonymous memory that the program holds, in bytes. Mapped files do not count.
    pub fn memory(&self) -> Result<u64> {
        self.status("RssAnon:")
    }

    /// The most memory that the program has held, in bytes. Its own code counts too.
    pub fn peak_memory(&self) -> Result<u64> {
        self.status("VmHWM:")
    }

    /// The memory that the program holds now, in bytes. Its own code counts too.
    pub fn resident_memory(&self) -> Result<u64> {
        self.status("VmRSS:")
    }

    /// The memory of the BPF maps that the program has open, in bytes.
    pub fn map_memory(&self) -> Result<u64> {
        let mut maps = BTreeMap::new();
        for entry in fs::read_dir(format!("/proc/{}/fdinfo", self.child.id()))? {
            // A descriptor may be closed meanwhile.
            let info = fs::read_to_string(entry?.path()).unwrap_or_default();
            let field = |name| {
                info.lines().find_map(|it| it.strip_prefix(name)?.trim().parse::<u64>().ok())
            };
            maps.extend(field("map_id:").zip(field("memlock:")));
        }
        Ok(maps.values().sum())
    }

    /// How long the program's main thread has run on a CPU, in the kernel or outside.
    pub fn cpu_time(&self) -> Result<Duration> {
        cpu_time(Path::new(&format!("/proc/{}", self.child.id())))
    }

    /// How long all of the program's present threads have run on a CPU.
    pub fn total_cpu_time(&self) -> Result<Duration> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.child.id()))?;
        // A thread may end meanwhile.
        Ok(threads.filter_map(|thread| cpu_time(&thread.ok()?.path()).ok()).sum())
    }

    fn status(&self, field: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix(field));
        Ok(line.context("it has ended")?.trim_end_matches("kB").trim().parse::<u64>()? * 1024)
    }

    /// What the program has logged so far.
    pub fn stderr(&self) -> String {
        read(&self.stderr)
    }

    /// Sends the program a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    /// Whether the program has ended. It is an error if the program has failed.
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

    /// Waits for the program to end, with success or without.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for(&self.command, || Ok(self.child.try_wait()?))
    }

    /// Sends the program `signal`, and waits for it to end.
    pub fn stop(&mut self, signal: Signal) -> Result<ExitStatus> {
        self.signal(signal)?;
        self.wait()
    }

    /// Waits for the program to succeed, and returns what it printed.
    pub fn finish(&mut self) -> Result<String> {
        self.wait()?;
        self.has_finished()?;
        Ok(self.stdout())
    }
}

/// The time on a CPU of the thread whose directory in /proc is `thread`.
fn cpu_time(thread: &Path) -> Result<Duration> {
    let numbers = fs::read_to_string(thread.join("schedstat"))?;
    Ok(Duration::from_nanos(numbers.split(' ').next().unwrap_or_default().parse()?))
}

fn read(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into()
}

impl Drop for Process {
    fn drop(&mut self) {
        // The program may have ended already.
        let _ = (self.child.kill(), self.child.wait());
    }
}
