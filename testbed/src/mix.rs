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

/// The addresses of one family.
pub struct Plan {
    /// Of the layered stream, the pipe, the file and the ordered group.
    groups: [&'static str; 4],
    source: &'static str,
    /// Of `leaf0`, which the encoded video goes to.
    video: &'static str,
    /// What the config needs for all this.
    pub tables: &'static str,
}

/// For a bench with 10.0.0.2 and 10.0.1.2.
pub const IPV4: Plan = Plan {
    groups: ["239.1.1.2:5004", "239.2.2.1:5556", "239.2.2.2:5555", "239.4.4.4:7000"],
    source: "10.0.0.2",
    video: "10.0.1.2:6000",
    tables: r#"
        stream = [{ group = "239.1.1.1", layers = "h264" }, { group = "239.1.1.2", layers = "frame-marking" }]
        reliable = [{ group = "239.2.2.1", port = 5556 }, { group = "239.2.2.2", port = 5555 }]
        quality = [{ destination = "10.0.1.2", port = 6000 }]"#,
};

/// For the same after `bench.sh ipv6`.
pub const IPV6: Plan = Plan {
    groups: ["[ff0e::12]:5004", "[ff0e::21]:5556", "[ff0e::22]:5555", "[ff0e::44]:7000"],
    source: "fd00::2",
    video: "[fd00:1::2]:6000",
    tables: r#"
        stream = [{ group = "ff0e::12", layers = "frame-marking" }]
        reliable = [{ group = "ff0e::21", port = 5556 }, { group = "ff0e::22", port = 5555 }]
        quality = [{ destination = "fd00:1::2", port = 6000 }]"#,
};

/// One round of traffic, under way.
pub struct Mix<'a> {
    bench: &'a Bench,
    /// The layered stream at `leaf0`.
    pub layers: Receiver,
    /// The sender of the encoded video.
    pub video: Process,
    pipes: Vec<Process>,
    files: Vec<Process>,
    members: Vec<(Process, PipeWriter)>,
    _others: Vec<Process>,
}

impl<'a> Mix<'a> {
    /// Starts it, with a file of `size` bytes. `is_joined` says whether the router knows the members.
    pub fn start(
        bench: &'a Bench,
        weir: &Path,
        plan: &Plan,
        size: usize,
        is_joined: impl FnMut() -> Result<bool>,
    ) -> Result<Self> {
        let [layers, pipe, file, ordered] = plan.groups;
        let command = |node: &str, words: &str| {
            let mut command = bench.command(node, weir);
            command.args(words.split_whitespace());
            command
        };
        let [input, piped, group] = ["input", "piped", "group.toml"].map(|name| bench.file(name));
        fs::write(&input, noise(size))?;
        fs::write(&piped, noise(200_000))?;
        fs::write(
            &group,
            format!("group = '{ordered}'\nserver = [{{ address = '{}' }}]", plan.source),
        )?;
        let mut others = vec![Process::start(command("source", "ordered serve").arg(&group))?];
        let (mut pipes, mut files, mut members) = (Vec::new(), Vec::new(), Vec::new());
        for leaf in LEAVES {
            // There is none in the first round.
            let _ = fs::remove_file(bench.file(leaf));
            pipes.push(Process::start(&mut command(leaf, &format!("pipe recv {pipe}")))?);
            files.push(Process::start(
                command(leaf, &format!("file recv {file} -o")).arg(bench.file(leaf)),
            )?);
            let (mut join, (reader, writer)) =
                (command(leaf, &format!("ordered join --count {}", 2 * LINES)), std::io::pipe()?);
            members.push((Process::start_with(join.arg(&group), reader.into())?, writer));
        }
        let receiver = Receiver::start(bench, LEAVES[0], weir, layers, "")?;
        others.push(Process::start(&mut command(
            LEAVES[0],
            &format!("video recv {} --duration 5min", plan.video),
        ))?);
        wait_until("the joins", is_joined)?;
        wait_until("the ordered group", || {
            Ok(members.iter().all(|it| it.0.stderr().contains("joined")))
        })?;
        let mut video = command(
            "source",
            &format!("video send {} --json --loop --max-rate 500kbit", plan.video),
        );
        let video = Process::start(video.args(["--duration", "5min"]).arg(quality::footage(
            bench,
            quality::CLIPS[1],
            2,
        )?))?;
        others.push(layered::send(bench, "source", weir, layers, "")?);
        let mut send = command("source", &format!("pipe send {pipe} --rate 400kbit --linger 30s"));
        others.push(Process::start_with(&mut send, Stdio::from(File::open(piped)?))?);
        others.push(Process::start(
            command("source", &format!("file send {file} --rate 10mbit --receivers 2")).arg(input),
        )?);
        for (index, (_, stdin)) in members.iter_mut().enumerate() {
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
            .map(|(member, _)| member.finish())
            .collect::<Result<Vec<_>>>()?;
        ensure!(logs[0] == logs[1], "the members have different logs");
        Ok(())
    }
}
