//! `cargo xtask soak`: all five mechanisms on one link, through flaps, reloads and restarts.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use rustix::process::Signal;
use testbed::mix::{IPV4, Mix};
use testbed::star::Star;
use testbed::video_job::{GROUP, send_with_ffmpeg};
use testbed::{Clip, Codec, Player, Weir, wait_until};

use crate::root::Prepared;

const CONFIG: &str = r#"interface = [
    { name = "up0", upstream = true }, { name = "down0", rate = "4mbit" }, { name = "down1", rate = "20mbit" },
]"#;
/// The bytes by which the controller's memory may grow in the second half of the run, in which the
/// controller is not restarted.
const GROWTH: u64 = 1 << 20;

#[derive(Args)]
pub struct Soak {
    /// How long the soak runs. The second half has no restarts, so that a leak would show
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(2..=600))]
    minutes: u64,
    /// The seed for the random choice of flaps, reloads and restarts
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Soak {
    pub fn run(&self, Prepared { weir: binary, directory }: &Prepared) -> Result<()> {
        let (clip, star) =
            (Clip::get(Codec::H264, directory)?, Star::new(binary, "routed", &[4000, 20_000])?);
        let (bench, length) = (&star.bench, Duration::from_secs(60 * self.minutes));
        let mut weir = Weir::start(bench, "router", binary, &format!("{CONFIG}{}", IPV4.tables))?;
        let (start, mut random) = (Instant::now(), fastrand::Rng::with_seed(self.seed));
        let mut memory = Vec::new();
        while start.elapsed() < length {
            let may_restart = start.elapsed() < length / 2;
            let player = Player::start(bench, "leaf0", GROUP, "H264")?;
            let is_joined = || Ok(weir.show("groups")?.len() == 8);
            let mut mix = Mix::start(bench, binary, &IPV4, 1_000_000, is_joined)?;
            let (mut sender, mut troubles) = (send_with_ffmpeg(bench, &clip)?, Vec::new());
            while !sender.has_finished()? {
                pause(random.u64(500..3000))?;
                troubles.push(make_trouble(&star, &mut weir, may_restart, &mut random)?);
            }
            mix.finish()?;
            let base_losses = mix.layers.trace().base_losses();
            drop(mix);
            let score = clip.score(&clip.decode(&player.finish()?.path)?);
            println!(
                "{:4} s: files whole, {} frames intact, {} damaged, {} kB; {}",
                start.elapsed().as_secs(),
                score.intact,
                score.damaged,
                weir.memory()? >> 10,
                troubles.join(", ")
            );
            ensure!(score.damaged == 0 && score.intact > 0, "the video was not clean");
            ensure!(base_losses == 0.0, "the base layer lost {base_losses} packets");
            memory.extend((!may_restart).then_some(weir.memory()?));
        }
        let growth = memory.last().zip(memory.first()).map_or(0, |(a, b)| a.saturating_sub(*b));
        println!("The controller's memory grew by {} kB in the second half.", growth >> 10);
        ensure!(growth <= GROWTH, "that is more than {} kB", GROWTH >> 10);
        wait_until("all learned state to expire", || {
            let topics = ["groups", "streams", "quality"].map(|topic| weir.show(topic));
            topics.into_iter().try_fold(true, |is_empty, rows| Ok(is_empty && rows?.is_empty()))
        })
    }
}

/// Flaps a link, or reloads, restarts or kills the router. Returns a word for what was done.
fn make_trouble(
    star: &Star,
    weir: &mut Weir<'_>,
    may_restart: bool,
    random: &mut fastrand::Rng,
) -> Result<&'static str> {
    match random.u8(..if may_restart { 4 } else { 2 }) {
        0 => {
            star.bench.run("router", "ip link set down1 down")?;
            pause(random.u64(50..800))?;
            star.bench.run("router", "ip link set down1 up").map(|_| "flap")
        }
        1 => weir.ask("reload").map(|_| "reload"),
        2 => weir.stop(Signal::TERM).and_then(|_| weir.run()).map(|()| "restart"),
        _ => weir.stop(Signal::KILL).and_then(|_| weir.run()).map(|()| "kill"),
    }
}

/// Sleeps, but fails at once on Ctrl-C.
fn pause(milliseconds: u64) -> Result<()> {
    let end = Instant::now() + Duration::from_millis(milliseconds);
    wait_until("a pause to end", || Ok(Instant::now() >= end))
}
