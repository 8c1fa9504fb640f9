//! One clip, played to several receivers that are each behind a narrow link of their own.

use std::path::Path;

use anyhow::Result;

use crate::video_job::{self, GROUP, Reception};
use crate::{Bench, Clip, Process, Weir};

/// How long each link queues, in milliseconds.
pub const BUFFER_MS: u64 = 500;

/// The bench of `star.sh`, with receivers `leaf0`, `leaf1` and so on.
pub struct Narrows {
    /// The namespaces of the source, the router, the links and the receivers.
    pub bench: Bench,
    /// The rate of the link to each receiver, in kbit/s.
    pub kilobits: Vec<u64>,
}

impl Narrows {
    /// A bench, "routed" or "bridged", whose links carry these percentages of the rate of `clip`.
    pub fn new(kind: &str, clip: &Clip, percents: &[u64]) -> Result<Self> {
        Self::for_rate(kind, clip.kilobits, percents)
    }

    /// A bench, "routed" or "bridged", whose links carry these percentages of a rate in kbit/s.
    pub fn for_rate(kind: &str, kilobits: u64, percents: &[u64]) -> Result<Self> {
        let (bench, kilobits) = (Bench::new()?, percents.iter().map(|it| kilobits * it / 100));
        let kilobits: Vec<_> = kilobits.collect();
        let rates: Vec<_> = kilobits.iter().map(u64::to_string).collect();
        bench.script("star.sh", &format!("{kind} {}", rates.join(" ")))?;
        for (leaf, rate) in rates.iter().enumerate() {
            bench.script("bench.sh", &format!("shape wire{leaf}:out {rate} {BUFFER_MS}"))?;
        }
        Ok(Self { bench, kilobits })
    }

    /// The names of the receivers' nodes.
    pub(crate) fn leaves(&self) -> Vec<String> {
        (0..self.kilobits.len()).map(|leaf| format!("leaf{leaf}")).collect()
    }

    /// A config that states each link's rate and buffer, and has weir recognise the codec by
    /// itself.
    pub fn config(&self, forwarding: &str) -> String {
        let link = |(leaf, rate)| {
            format!(r#"{{ name = "down{leaf}", rate = "{rate}kbit", buffer = "{BUFFER_MS}ms" }}"#)
        };
        let links: Vec<_> = self.kilobits.iter().enumerate().map(link).collect();
        format!(
            r#"forwarding = "{forwarding}"
            interface = [{{ name = "up0", upstream = true }}, {}]
            stream = [{{ group = "{}", layers = "auto" }}]"#,
            links.join(", "),
            GROUP.ip()
        )
    }

    /// Starts the router with [`Self::config`].
    pub fn start(&self, binary: &Path, forwarding: &str) -> Result<Weir<'_>> {
        Weir::start(&self.bench, "router", binary, &self.config(forwarding))
    }

    /// Has `send` play `clip` to every receiver. `watch` is called often while the clip plays.
    pub fn play_with(
        &self,
        clip: &Clip,
        weir: Option<&Weir<'_>>,
        send: impl FnOnce() -> Result<Process>,
        watch: impl FnMut() -> Result<()>,
    ) -> Result<Vec<Reception>> {
        video_job::play_to(&self.bench, &self.leaves(), clip, weir, send, watch)
    }

    /// Has the program that encoded `clip` play it to every receiver.
    pub fn play(&self, clip: &Clip, weir: Option<&Weir<'_>>) -> Result<Vec<Reception>> {
        self.play_with(clip, weir, || video_job::send(&self.bench, clip), || Ok(()))
    }
}
