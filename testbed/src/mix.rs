//! All five mechanisms at once, from the node `source` to `leaf0` and `leaf1`.

use std::fs::{self, File};
use std::io::{PipeWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};

use crate::layered::{self, Receiver};
use crate::star::noise;
use crate::{Bench, Process, output, quality, wait_until};

const LEAVES: [&str; 2] = ["leaf0", "leaf1"];
const LINES: usize = 50;

/// The addresses that the mix uses, all of one IP version.
pub struct Addressing {
    /// The group and port of the layered stream.
    layers: &'static str,
    /// The group and port of the pipe.
    pipe: &'static str,
    /// The group and port of the file transfer.
    file: &'static str,
    /// The group and port of the ordered messages.
    ordered: &'static str,
    /// The address of the node `source`.
    source: &'static str,
    /// The address and port on `leaf0` that the encoded video goes to.
    video: &'static str,
    /// The tables that the router's config needs for this traffic.
    pub tables: &'static str,
}

/// The addresses for a bench on which `source` is 10.0.0.2 and `leaf0` is 10.0.1.2.
pub const IPV4: Addressing = Addressing {
    layers: "239.1.1.2:5004",
    pipe: "239.2.2.1:5556",
    file: "239.2.2.2:5555",
    ordered: "239.4.4.4:7000",
    source: "10.0.0.2",
    video: "10.0.1.2:6000",
    tables: r#"
        stream = [{ group = "239.1.1.1", layers = "h264" }, { group = "239.1.1.2", layers = "frame-marking" }]
        reliable = [{ group = "239.2.2.1", port = 5556 }, { group = "239.2.2.2", port = 5555 }]
        quality = [{ destination = "10.0.1.2", port = 6000 }]"#,
};

/// The addresses for a bench on which `bench.sh ipv6` has made `source` fd00::2 and `leaf0`
/// fd00:1::2.
pub const IPV6: Addressing = Addressing {
    layers: "[ff0e::12]:5004",
    pipe: "[ff0e::21]:5556",
    file: "[ff0e::22]:5555",
    ordered: "[ff0e::44]:7000",
    source: "fd00::2",
    video: "[fd00:1::2]:6000",
    tables: r#"
        stream = [{ group = "ff0e::12", layers = "frame-marking" }]
        reliable = [{ group = "ff0e::21", port = 5556 }, { group = "ff0e::22", port = 5555 }]
        quality = [{ destination = "fd00:1::2", port = 6000 }]"#,
};

/// A member of the ordered group, and the pipe that feeds it lines.
struct Speaker {
    process: Process,
    stdin: PipeWriter,
}

/// One round of traffic of all five mechanisms, under way.
pub struct Mix<'a> {
    bench: &'a Bench,
    /// The receiver of the layered stream, at `leaf0`.
    pub layers: Receiver,
    /// The sender of the encoded video.
    pub video: Process,
    pipes: Vec<Process>,
    files: Vec<Process>,
    members: Vec<Speaker>,
    _others: Vec<Process>,
}

impl<'a> Mix<'a> {
    /// Starts the traffic, with a file of `size` bytes. The senders start once `is_joined` says
    /// that the router knows all the members.
    pub fn start(
        bench: &'a Bench,
        weir: &Path,
        addressing: &Addressing,
        size: usize,
        is_joined: impl FnMut() -> Result<bool>,
    ) -> Result<Self> {
        let Addressing { layers, pipe, file, ordered, source, video: viewer, .. } = *addressing;
        let command = |node: &str, words: &str| {
            let mut command = bench.command(node, weir);
            command.args(words.split_whitespace());
            command
        };
        let [input, piped, group] = ["input", "piped", "group.toml"].map(|name| bench.file(name));
        fs::write(&input, noise(size))?;
        fs::write(&piped, noise(200_000))?;
        fs::write(&group, format!("group = '{ordered}'\nserver = [{{ address = '{source}' }}]"))?;
        let mut others = vec![Process::start(command("source", "ordered serve").arg(&group))?];
        let (mut pipes, mut files, mut members) = (Vec::new(), Vec::new(), Vec::new());
        for leaf in LEAVES {
            // In the first round there is no file to remove.
            let _ = fs::remove_file(bench.file(leaf));
            pipes.push(Process::start(&mut command(leaf, &format!("pipe recv {pipe}")))?);
            files.push(Process::start(
                command(leaf, &format!("file recv {file} -o")).arg(bench.file(leaf)),
            )?);
            let (mut join, (reader, writer)) =
                (command(leaf, &format!("ordered join --count {}", 2 * LINES)), std::io::pipe()?);
            let process = Process::start_with(join.arg(&group), reader.into())?;
            members.push(Speaker { process, stdin: writer });
        }
        let receiver = Receiver::start(bench, LEAVES[0], weir, layers, "")?;
        others.push(Process::start(&mut command(
            LEAVES[0],
            &format!("video recv {viewer} --duration 5min"),
        ))?);
        wait_until("the joins", is_joined)?;
        wait_until("the ordered group", || {
            Ok(members.iter().all(|it| it.process.stderr().contains("joined")))
        })?;
        let mut video =
            command("source", &format!("video send {viewer} --json --loop --max-rate 500kbit"));
        let video =
            Process::start(video.args(["--duration", "5min"]).arg(quality::footage(bench, 2)?))?;
        others.push(layered::send(bench, "source", weir, layers, "")?);
        let mut send = command("source", &format!("pipe send {pipe} --rate 400kbit --linger 30s"));
        others.push(Process::start_with(&mut send, Stdio::from(File::open(piped)?))?);
        others.push(Process::start(
            command("source", &format!("file send {file} --rate 10mbit --receivers 2")).arg(input),
        )?);
        for (index, Speaker { stdin, .. }) in members.iter_mut().enumerate() {
            (0..LINES).try_for_each(|line| writeln!(stdin, "{index} {line}"))?;
        }
        Ok(Self { bench, layers: receiver, video, pipes, files, members, _others: others })
    }

    /// Waits until the pipes, the files and the ordered lines have arrived, and fails unless all are whole.
    pub fn finish(&mut self) -> Result<()> {
        for ((leaf, pipe), file) in LEAVES.into_iter().zip(&mut self.pipes).zip(&mut self.files) {
            pipe.finish()?;
            ensure!(
                pipe.stdout_bytes() == fs::read(self.bench.file("piped"))?,
                "the pipe to {leaf} is not whole"
            );
            file.finish()?;
            output(Command::new("cmp").arg(self.bench.file("input")).arg(self.bench.file(leaf)))?;
        }
        let logs = self
            .members
            .iter_mut()
            .map(|member| member.process.finish())
            .collect::<Result<Vec<_>>>()?;
        ensure!(
            logs.iter().all(|log| Some(log) == logs.first()),
            "the members have different logs"
        );
        Ok(())
    }
}
