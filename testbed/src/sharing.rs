//! Three films on one link: at equal rates through a bridge, and at weir's rates.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;

use anyhow::{Result, anyhow};

use crate::FRAME_RATE;
use crate::film::Film::{self, Alternating, Steady};
use crate::film::Shot::{File, Generated, Zoom};
use crate::quality::{Playback, play};
use crate::star::Star;

/// How long each film lasts.
const SECONDS: usize = 20;
/// The most decibels by which the films' PSNRs may differ with weir.
const MOST_SPREAD: f64 = 1.0;
/// If equal rates leave the films' PSNRs this many decibels apart, weir has to help the worst.
const UNFAIR_SPREAD: f64 = 4.0;
/// The decibels that the worst film then has to gain.
const LEAST_GAIN: f64 = 1.0;

/// Three films, and the link that they share.
#[derive(Clone, Copy, Debug)]
pub struct FilmSet {
    /// What tables call the set.
    pub name: &'static str,
    /// The link's rate in kbit/s.
    pub kilobits: u64,
    /// The films, which all start at the same time.
    pub films: [Film; 3],
}

impl FilmSet {
    /// Camera footage of different complexity.
    pub const STEADY: Self = Self {
        name: "steady",
        kilobits: 1200,
        films: [
            Steady(File("cockatoo.mp4")),
            Steady(File("realshort.mp4")),
            Steady(File("newtonscradle.gif")),
        ],
    };
    /// One film changes between a still picture and a busy scene every two seconds.
    pub const CHANGING: Self = Self {
        name: "changing",
        kilobits: 900,
        films: [
            Alternating([File("chelsea.png"), File("cockatoo.mp4")], 50),
            Steady(File("realshort.mp4")),
            Steady(File("newtonscradle.gif")),
        ],
    };
    /// Two films change their scenes, out of step with their key frames.
    /// No constant has been tuned on these shots.
    pub const HELD_OUT: Self = Self {
        name: "held out",
        kilobits: 900,
        films: [
            Alternating([File("astronaut.png"), Generated("life", "s=40x24:seed=1:mold=10")], 33),
            Alternating([Generated("sierpinski", "seed=1"), Generated("gradients", "seed=1")], 76),
            Steady(Zoom("astronaut.png")),
        ],
    };

    /// Sends the films with the binary `weir`, on two benches at once.
    pub fn compare(self, weir: &Path) -> Result<Comparison> {
        let star = |kind| Star::new(weir, kind, &[self.kilobits]);
        let (bridged, routed) = (star("bridged")?, star("routed")?);
        let files = self.films.iter().map(|film| film.make(&routed.bench, SECONDS));
        let files = files.collect::<Result<Vec<_>>>()?;
        let run = |star: &Star, table: Option<&str>, options: &str| {
            let _router = table.map(|table| star.start(table)).transpose()?;
            let leaf = SocketAddrV4::new(Ipv4Addr::new(10, 0, 1, 2), 5004);
            let films = play(&star.bench, weir, leaf, &files, options)?;
            anyhow::Ok(Outcome { films, drops: star.wire(0)?.drops })
        };
        // Like weir's rates, the equal ones add up to 97.5% of the link's.
        let equal_rate = format!("--rate {}kbit", self.kilobits * 975 / 3000);
        std::thread::scope(|scope| {
            let equal = scope.spawn(|| run(&bridged, None, &equal_rate));
            let shared = run(&routed, Some("quality = [{ destination = '10.0.1.2' }]"), "")?;
            let equal =
                equal.join().map_err(|_| anyhow!("the run with equal rates has panicked"))?;
            Ok(Comparison { set: self, equal: equal?, shared })
        })
    }
}

/// What has become of a set's films on one bench.
#[derive(Debug)]
pub struct Outcome {
    /// What stock ffmpeg has received of each film.
    pub films: Vec<Playback>,
    /// The packets that the link has dropped.
    pub drops: u64,
}

impl Outcome {
    /// The PSNR of the worst film, in dB.
    pub fn worst(&self) -> f64 {
        self.films.iter().map(|film| film.psnr).fold(f64::INFINITY, f64::min)
    }

    /// The decibels between the best film and the worst.
    pub fn spread(&self) -> f64 {
        self.films.iter().map(|film| film.psnr).fold(0.0, f64::max) - self.worst()
    }

    /// The frames of all films that have been left out or lost.
    pub fn missing_frames(&self) -> usize {
        self.films.iter().map(|film| (SECONDS * FRAME_RATE).abs_diff(film.frames)).sum()
    }
}

/// One set's outcomes without weir and with.
#[derive(Debug)]
pub struct Comparison {
    /// The set that was sent.
    pub set: FilmSet,
    /// The outcome at equal rates through a bridge.
    pub equal: Outcome,
    /// The outcome at weir's rates.
    pub shared: Outcome,
}

impl Comparison {
    /// A line for each target that has been missed.
    pub fn misses(&self) -> Vec<String> {
        let Self { set, equal, shared } = self;
        let (missing, drops) = (equal.missing_frames() + shared.missing_frames(), shared.drops);
        let (spread, gain) = (shared.spread(), shared.worst() - equal.worst());
        let least_gain = if equal.spread() >= UNFAIR_SPREAD { LEAST_GAIN } else { 0.0 };
        let checks = [
            (missing == 0, format!("{missing} frames are missing")),
            (drops == 0, format!("the link has dropped {drops} packets")),
            (spread <= MOST_SPREAD, format!("the films are {spread:.2} dB apart")),
            (gain >= least_gain, format!("the worst film gains {gain:.2} dB")),
        ];
        let misses = checks.into_iter().filter(|(is_met, _)| !is_met);
        misses.map(|(_, miss)| format!("{}: {miss}", set.name)).collect()
    }
}
