//! `cargo xtask bench`: weir beside its peers, in one run.

mod ceiling;
mod clip_table;
mod contender;
mod controller;
mod figure;
pub mod file;
mod forwarding;
mod mpegts;
mod ordered;
mod peers;
mod pipe;
mod profile;
pub mod quality;
mod rig;
mod verdicts;
mod video;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use xshell::Shell;

use crate::{ebpf, root, setup};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Subject {
    /// The cost of forwarding a packet in each mode, beside a bridge, bare XDP and a relay
    Forwarding,
    /// The time that single verdicts take
    Verdicts,
    /// The controller's CPU and memory
    Controller,
    /// The highest rate of `weir pipe`, beside ZeroMQ
    Pipe,
    /// The throughput and the latency of `weir ordered`, beside corosync
    Ordered,
    /// 4 MB to receivers behind 40, 10 and 4 Mbit/s, beside udpcast and uftp
    File,
    /// Stock encoders across links at 85, 60 and 40% of their rate, beside a bridge
    Video,
    /// The same for MPEG-TS with sound
    MpegTs,
    /// Sets of three films on one link, beside equal rates through a bridge
    Quality,
}

#[derive(Args)]
pub struct Benchmark {
    /// What to measure; by default all but `file`, `video`, `mpeg-ts` and `quality`, which have tables of their own
    subject: Option<Subject>,
    /// How often each contender runs; they take turns [default: 61, or 3 where a run takes seconds]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..))]
    runs: Option<u8>,
    /// How many packets reach the router together, in the rows for batches
    #[arg(long, default_value_t = 32, value_parser = clap::value_parser!(u8).range(1..=32))]
    burst: u8,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Also log where the data plane spends its time in each case
    #[arg(long)]
    profile: bool,
}

impl Benchmark {
    pub fn run(&self, shell: &Shell) -> Result<()> {
        let [short, long] = [61, 3].map(|default| usize::from(self.runs.unwrap_or(default)));
        let has_own_table = matches!(
            self.subject,
            Some(Subject::File | Subject::Video | Subject::MpegTs | Subject::Quality)
        );
        ensure!(!(has_own_table && self.json), "this subject has no JSON; leave out --json");
        let is_chosen = |subject| self.subject.is_none_or(|chosen| chosen == subject);
        if !root::is_prepared() {
            match self.subject {
                Some(Subject::Video) => setup::gstreamer(shell)?,
                Some(Subject::MpegTs) => setup::dissector(shell)?,
                Some(Subject::Quality | Subject::Ordered) => {}
                _ => setup::peers(shell)?,
            }
            if is_chosen(Subject::Ordered) {
                setup::corosync(shell)?;
            }
            if self.profile {
                setup::profiler(shell)?;
            }
            if !has_own_table && self.subject != Some(Subject::Ordered) {
                ebpf::build_baselines(shell)?;
            }
        }
        let Some(prepared) = root::prepare(shell, "release")? else { return Ok(()) };
        match self.subject {
            Some(Subject::File) => return file::run(&prepared.weir, long),
            Some(Subject::Video) => return video::run(&prepared),
            Some(Subject::MpegTs) => return mpegts::run(&prepared),
            Some(Subject::Quality) => return quality::run(&prepared.weir, long),
            _ => {}
        }
        let mut figures = Vec::new();
        if is_chosen(Subject::Forwarding) {
            let (runs, batch, profiles) = (short, self.burst.into(), self.profile);
            figures = forwarding::Table { runs, batch, profiles, figures }.measure(&prepared)?;
        }
        if is_chosen(Subject::Verdicts) {
            figures.extend(verdicts::measure(&prepared, short, self.profile)?);
        }
        if is_chosen(Subject::Controller) {
            figures.extend(controller::measure(&prepared, long)?);
        }
        if is_chosen(Subject::Pipe) {
            figures.extend(pipe::measure(&prepared.weir, long)?);
        }
        if is_chosen(Subject::Ordered) {
            figures.extend(ordered::measure(&prepared.weir, long)?);
        }
        figure::print(&figures, self.json);
        let misses = figures.iter().filter(|figure| figure.is_miss()).count();
        ensure!(misses == 0, "{misses} of {} figures miss their target", figures.len());
        Ok(())
    }
}
