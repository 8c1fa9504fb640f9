//! A router that carries traffic of every kind for minutes, so that none of its reports is empty.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

use crate::shape::Shape;
use crate::star::Star;
use crate::{Process, Weir, quality, wait_until};

/// The topics of `weir show`.
pub const TOPICS: [&str; 9] =
    ["interfaces", "groups", "streams", "repair", "rtt", "priority", "quality", "drops", "maps"];

/// The commands other than `show` that print a report on the router.
const DIAGNOSES: [&str; 5] = [
    "explain 10.0.0.2 239.1.1.2:5004 --watch 100ms",
    // Nothing is sent to this group, so the report has a list of problems.
    "explain 10.0.0.2 239.9.9.9 --watch 10ms",
    "doctor",
    // No such file exists, so the report has a problem with a cure.
    "doctor --config absent.toml",
    "decisions --once",
];

const CONFIG: &str = r#"forwarding = "xdp"
    interface = [
        { name = "up0", upstream = true }, { name = "down0", rate = "2mbit" }, { name = "down1", rate = "100mbit" },
    ]
    stream = [{ group = "239.1.1.2", layers = "frame-marking" }]
    reliable = [{ group = "239.2.2.1", port = 5556 }, { group = "239.2.2.2", port = 5555 }]
    quality = [{ destination = "10.0.1.2", port = 6000 }]
    metrics = {}"#;

/// One sample of something that a script can read.
pub struct JsonSample {
    /// What asks for the report: the words of a command, or a request to the control socket.
    pub name: String,
    /// The JSON that came back.
    pub content: Value,
}

/// The bench of a busy router. `leaf0` is behind a narrow link, and `leaf1` behind a wide one.
pub fn star(weir: &Path) -> Result<Star> {
    Star::new(weir, "routed", &[2000, 100_000])
}

/// The words of each command that prints a report on the router. Each also takes `--json`.
pub fn commands() -> impl Iterator<Item = String> {
    TOPICS.iter().map(|topic| format!("show {topic}")).chain(DIAGNOSES.map(String::from))
}

/// A router with a layered stream, a pipe, a file and an encoded video under way.
pub struct Busy<'a> {
    star: &'a Star,
    /// The router.
    pub weir: Weir<'a>,
    /// The programs on the hosts, each with the words that it was started with.
    hosts: Vec<(&'static str, Process)>,
}

impl<'a> Busy<'a> {
    /// Starts the router and the hosts on a bench from [`star`], all from the program `binary`.
    pub fn start(star: &'a Star, binary: &Path) -> Result<Self> {
        let bench = &star.bench;
        // The losses keep NAKs coming, and keep some of them waiting in the router for a repair.
        bench.filter(
            "leaf0",
            "input",
            "udp dport 5556 udp length > 1000 numgen inc mod 3 2 drop",
        )?;
        bench.filter("source", "input", "udp dport 5556 numgen inc mod 2 0 drop")?;
        // The wide link takes this file in a second. The narrow one needs a minute of repair rounds.
        File::create(star.input())?.set_len(8_000_000)?;
        fs::rename(quality::footage(bench, 1)?, bench.file("video.y4m"))?;
        let weir = Weir::start(bench, "router", binary, CONFIG)?;
        let start = |node: &str, words: &'static str| {
            let mut command = bench.command_line(node, binary, words);
            anyhow::Ok((
                words,
                Process::start_with(&mut command, File::open(star.input())?.into())?,
            ))
        };
        let mut hosts = vec![
            start("leaf0", "layered recv 239.1.1.2:5004 --json --interval 200ms --duration 5min")?,
            start("leaf0", "video recv 10.0.1.2:6000 --json --interval 200ms --duration 5min")?,
            start("leaf0", "pipe recv 239.2.2.1:5556 --probe-interval 200ms")?,
            start("leaf0", "file recv 239.2.2.2:5555 --output output0 --timeout 5min")?,
            start("leaf1", "file recv 239.2.2.2:5555 --output output1 --timeout 5min")?,
        ];
        wait_until("the joins", || Ok(weir.show("groups")?.len() == 4))?;
        for words in [
            "layered send 239.1.1.2:5004 --duration 5min",
            "video send 10.0.1.2:6000 video.y4m --json --loop --max-rate 500kbit --duration 5min",
            "pipe send 239.2.2.1:5556 --rate 300kbit",
            "file send 239.2.2.2:5555 input --rate 80mbit --receivers 2 --timeout 5min",
        ] {
            hosts.push(start("source", words)?);
        }
        Ok(Self { star, weir, hosts })
    }

    /// What a command of the program `client` prints about the router.
    pub fn ask(&self, client: &Path, words: &str) -> Result<String> {
        let mut process = Process::start(&mut self.weir.command_of(client, words))?;
        // The exit code of `doctor` tells of the machine, which may have a problem of its own.
        let is_answered = process.wait()?.success()
            || words.starts_with("doctor") && !process.stdout().is_empty();
        if !is_answered {
            bail!("`{} {words}` has failed: {}", client.display(), process.stderr());
        }
        Ok(process.stdout())
    }

    /// One sample of all the JSON that the commands of `client` and the hosts print, and of the
    /// metrics.
    pub fn reports(&self, client: &Path) -> Result<Vec<JsonSample>> {
        let mut reports = vec![JsonSample { name: "metrics".into(), content: self.metrics()? }];
        for name in commands() {
            let text = self.ask(client, &format!("{name} --json"))?;
            for content in serde_json::Deserializer::from_str(&text).into_iter() {
                let content = content.with_context(|| format!("`{name}` printed {text}"))?;
                reports.push(JsonSample { name: name.clone(), content });
            }
        }
        for (words, process) in self.hosts.iter().filter(|(words, _)| words.contains("--json")) {
            let name = words.split(' ').take(2).collect::<Vec<_>>().join(" ");
            // The last line may be half written.
            let text = process.stdout();
            let lines = text.lines().filter_map(|line| serde_json::from_str(line).ok());
            reports.extend(lines.map(|content| JsonSample { name: name.clone(), content }));
        }
        Ok(reports)
    }

    /// Sends one line to the control socket, and returns the reply.
    pub fn request(&self, line: &str) -> Result<Value> {
        let mut socket = UnixStream::connect(self.weir.state_dir().join("control.sock"))?;
        socket.write_all(format!("{line}\n").as_bytes())?;
        serde_json::from_str(&std::io::read_to_string(socket)?).context("the reply is not JSON")
    }

    fn metrics(&self) -> Result<Value> {
        let mut socket =
            self.star.bench.enter("router", || Ok(TcpStream::connect("127.0.0.1:9547")?))?;
        socket.write_all(b"GET /metrics HTTP/1.1\r\nHost: router\r\nConnection: close\r\n\r\n")?;
        let mut reply = String::new();
        socket.read_to_string(&mut reply)?;
        Ok(metrics_as_json(&reply))
    }
}

/// Turns a page of Prometheus metrics into JSON, with a field for each metric's type and labels.
fn metrics_as_json(page: &str) -> Value {
    let mut metrics = json!({});
    for line in page.lines() {
        if let Some((name, kind)) = line.strip_prefix("# TYPE ").and_then(|it| it.split_once(' ')) {
            metrics[name]["type"][kind] = true.into();
        } else if let Some((name, labels)) = line.split_once('{').filter(|_| !line.starts_with('#'))
        {
            for (label, _) in labels.split(',').filter_map(|pair| pair.split_once('=')) {
                metrics[name]["labels"][label] = true.into();
            }
        }
    }
    metrics
}

/// The fields that these samples have.
pub fn shape_of(samples: &[JsonSample]) -> Shape {
    let mut shape = Shape::default();
    samples.iter().for_each(|report| _ = shape.add(&report.name, &report.content));
    shape
}

/// Takes samples until they have shown every field of `released`, each with its released type.
/// Many fields appear only once the traffic has run for a while, or only now and then.
pub fn require_shape(
    released: &Shape,
    mut sample: impl FnMut() -> Result<Vec<JsonSample>>,
) -> Result<()> {
    let mut present = Shape::default();
    wait_until("every released field", || {
        sample()?.iter().for_each(|report| _ = present.add(&report.name, &report.content));
        Ok(present.breaks(released).is_empty())
    })
    .map_err(|error| {
        let breaks = present.breaks(released);
        let first = breaks[..breaks.len().min(10)].join("; ");
        anyhow::anyhow!("{error:#}; {} fields differ: {first}", breaks.len())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_metric_with_another_name_type_or_label_is_a_break() {
        let page = "# HELP a_total Text {x=y}\n# TYPE a_total counter\na_total{interface=\"up0\",reason=\"b\"} 1\n";
        let shape = |page: &str| {
            let mut shape = Shape::default();
            shape.add("metrics", &metrics_as_json(page));
            shape
        };
        let breaks = |from: &str, to: &str| shape(&page.replace(from, to)).breaks(&shape(page));
        assert_eq!(breaks("up0", "down0"), [""; 0]);
        assert_eq!(breaks("counter", "gauge"), ["metrics.a_total.type.counter is missing"]);
        assert_eq!(breaks("reason", "cause"), ["metrics.a_total.labels.reason is missing"]);
        assert_eq!(breaks("a_total", "b_total")[0], "metrics.a_total is missing");
    }
}
